"""The logarithmic quantizer of Ren and Dimarogonas."""

from __future__ import annotations

import dataclasses
import math
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import is_traced, standard_promotion
from jaxsym._types import Array

Values = TypeVar("Values", jax.Array, np.ndarray)


@dataclasses.dataclass(frozen=True)
class LogQuantizer:
    """The paper's quantizer, which rounds a number to the level of its cell. Call it for that level.

    With `a` the `deadzone` and `r = (1 + eta) / (1 - eta)`, it has one cell `[-a, a]` with level 0, and then cells `(a
    r^k, a r^(k+1)]` with level `(1 + eta) a r^k`. Negative values are mirrored. `eta` lies between 0 and 1.
    """

    eta: float
    deadzone: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "eta", _checks.density("eta", self.eta))
        object.__setattr__(self, "deadzone", _checks.positive("deadzone", self.deadzone))

    @classmethod
    def from_first_level(cls, eta: float, d: float, lattice_dimension: int = 1) -> LogQuantizer:
        """The quantizer of the paper's Definition 4, with the density `eta` and the first level `d`.

        For the paper's lattice in several dimensions, `d` is divided by the root of `lattice_dimension`.
        """
        first = _checks.positive("d", d) / math.sqrt(_checks.count("lattice_dimension", lattice_dimension))
        return cls(eta, first / (1 + _checks.density("eta", eta)))

    @property
    def ratio(self) -> float:
        return (1 + self.eta) / (1 - self.eta)

    @property
    def theta(self) -> float:
        """Outside the dead zone, a point is at most `theta * abs(level)` from its level."""
        return self.eta / (1 - self.eta)

    @standard_promotion()
    def index(self, z: ArrayLike) -> Array:
        """The signed number of the cell of `z`, as a float. The dead zone is cell 0."""
        if is_traced(z):
            return log_index(jnp, jnp.asarray(z), self.deadzone, self.ratio)
        return log_index(np, _checks.floats("z", z), self.deadzone, self.ratio)

    @standard_promotion()
    def level(self, index: ArrayLike) -> Array:
        xp = jnp if is_traced(index) else np
        return xp.sign(index) * (1 + self.eta) * self.deadzone * self.ratio ** (xp.abs(index) - 1.0)

    def __call__(self, z: ArrayLike) -> Array:
        return self.level(self.index(z))


def log_index(xp: ModuleType, z: Values, deadzone: float | Array, ratio: float | Array) -> Values:
    size = xp.maximum(xp.abs(z), deadzone)
    guess = xp.ceil((xp.log(size) - xp.log(deadzone)) / xp.log(ratio))
    # The logarithm can be one cell off next to an edge, so the edges themselves decide.
    above, below = size > deadzone * ratio**guess, size <= deadzone * ratio ** (guess - 1)
    return xp.sign(z) * (guess + above - below)
