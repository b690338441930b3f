"""A plant, as users describe it."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym.following.call import call
from jaxsym.geometry.sets import Box
from jaxsym.plants import python_control
from jaxsym.programs.arguments import check_order, check_two_needed

Function: TypeAlias = Callable[..., ArrayLike | Sequence[ArrayLike]]  # of vectors


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """The plant `x' = f(x, u) + d`, where `d` is an unknown disturbance.

    - `f`: a function of the state and the input, which are 1-D arrays. It returns one rate per axis. It may use NumPy,
      `math`, `if` or `jax.numpy`, but may not draw random numbers or remember anything.
    - `disturbance`: a bound on `abs(d)`: one number, or one per axis. By default 0.
    - `discrete`: if true, `f(x, u) + d` is the next state and not a rate. `tau` then only scales reported times.
    - `uncertain`: a `Box`. The function is then `f(x, u, w)`, and `w` is any signal within the box, such as a mass or a
      wind. This wins more than the same doubt as a `disturbance`, since it uses how `w` enters `f`.
    - `jump`: a function `jump(x, u)`, or `jump(x, u, w)` for an uncertain plant. At each sample, once the controller
      has read the state, the state becomes its value. Use it for a change of mode, or a reset.
    - `state_labels`, `input_labels`: names, for pictures.
    - `period`: a discrete plant's sampling period. If it is given, `tau` must equal it.

    jaxsym works in float64, and changes no global setting of JAX. A constant made with `jnp.array` outside `f` is
    float32 by JAX's default: make it with NumPy to keep all its digits.

    >>> import numpy as np, jaxsym as js
    >>> def pendulum(x, u, w):
    ...     return [x[1], -9.81 * np.sin(x[0]) + u[0] / w[0]]
    >>> js.System(pendulum, disturbance=[0, 0.1], uncertain=js.Box([0.9], [1.1]))
    System(pendulum, disturbance=[0.0, 0.1], uncertain=Box([0.9], [1.1]))
    """

    f: Function
    disturbance: ArrayLike | None = None
    discrete: bool = False
    uncertain: Box | None = None
    jump: Function | None = None
    state_labels: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)
    input_labels: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)
    period: float | None = dataclasses.field(default=None, kw_only=True)  # of a discrete plant: `tau` must equal it

    name: ClassVar[str] = "f"  # of the function, in messages

    def __post_init__(self) -> None:
        python_control.refuse_unconverted(self.f)
        if not callable(self.f):
            raise TypeError(f"{self.name} must be a function {self.name}(x, u), but got {self.f!r:.80}.")
        if self.uncertain is not None:
            _check_uncertain(self.name, self.f, self.uncertain)
        check_order(self.name, self.f, "x, u" if self.uncertain is None else "x, u, w")
        if self.jump is not None:
            Jump.of(self)  # which checks it
        if self.disturbance is not None:
            object.__setattr__(self, "disturbance", _checks.magnitudes("disturbance", self.disturbance))
        for field in ("state_labels", "input_labels"):
            names = getattr(self, field)
            if names is not None:
                if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
                    raise TypeError(f"{field} must be a list of names, but got {names!r:.80}.")
                object.__setattr__(self, field, tuple(names))
        if self.period is not None:
            if not self.discrete:
                raise ValueError("Only a discrete plant has a period. Pass discrete=True, or leave period out.")
            object.__setattr__(self, "period", _checks.positive("period", self.period))

    @classmethod
    def from_control(
        cls, plant: object, params: Mapping[str, object] | None = None, disturbance: ArrayLike | None = None
    ) -> System:
        """The plant of a python-control model, with the names of its states and inputs, and its period.

        - `plant`: a `StateSpace`, a time-invariant `NonlinearIOSystem`, or an interconnection of them. Its outputs are
          ignored, since a controller reads the state.
        - `params`: values that override the plant's own parameters.
        - `disturbance`: a bound on what may be added to each rate: one number, or one per axis.
        """
        return cls(disturbance=disturbance, **python_control.convert(plant, params)._asdict())

    def check_period(self, tau: float) -> None:
        if self.period is not None and not math.isclose(tau, self.period, rel_tol=1e-9):
            raise ValueError(
                f"The plant is sampled with period {self.period}, but tau is {tau}. Pass tau={self.period}, or "
                "sample the plant again. To keep an input for several periods, use holds."
            )

    @classmethod
    def switched(
        cls, modes: Sequence[Function], disturbance: ArrayLike | None = None, discrete: bool = False
    ) -> System:
        """A plant whose input picks its dynamics. Give the model the inputs `range(len(modes))`.

        - `modes`: functions of `x`. Under the input `k`, the rate is `modes[k](x)`.
        - `disturbance`: a bound on what may be added to each rate: one number, or one per axis.
        - `discrete`: if true, the functions give the next state and not a rate.
        """
        if not modes or not all(map(callable, modes)):
            raise TypeError("modes must be a list of functions of x, one for each mode.")
        modes = tuple(modes)

        def switch(x: jax.Array, u: jax.Array) -> jax.Array:
            branches = [functools.partial(_as_vector, "f", mode) for mode in modes]
            rate = jax.lax.switch(u[0].astype(jnp.int32), branches, x)
            return jnp.where(jnp.any(u[0] == np.arange(len(branches))), rate, jnp.nan)

        return cls(switch, disturbance, discrete)

    def __call__(self, x: jax.Array, u: jax.Array, w: jax.Array | None = None) -> jax.Array:
        """The value of `f` as an array. An uncertain `w` is the middle of its box, unless it is given."""
        if self.uncertain is None:
            check_two_needed(self.name, self.f)
            return _as_vector(self.name, self.f, x, u)
        if w is None:
            w = jnp.asarray(self.uncertain.lo / 2 + self.uncertain.hi / 2, jnp.result_type(x, float))
        return _as_vector(self.name, self.f, x, u, w)

    def __repr__(self) -> str:
        disturbance = "" if self.disturbance is None else f", disturbance={np.asarray(self.disturbance).tolist()}"
        discrete = ", discrete" if self.discrete else ""
        uncertain = "" if self.uncertain is None else f", uncertain={self.uncertain!r}"
        jump = "" if self.jump is None else f", jump={getattr(self.jump, '__name__', '...')}"
        return f"System({getattr(self.f, '__name__', 'f')}{disturbance}{discrete}{uncertain}{jump})"


class Jump(System):
    """A system's jump, as a discrete plant of its own."""

    name = "jump"

    @classmethod
    def of(cls, system: System) -> Jump:
        assert system.jump is not None
        return cls(system.jump, discrete=True, uncertain=system.uncertain)


def _check_uncertain(name: str, f: Function, box: object) -> None:
    if not isinstance(box, Box):
        raise TypeError(f"uncertain must be a Box(lo, hi), with one entry for each of w, but got {box!r:.80}.")
    if not box.lo.size:
        raise ValueError("The uncertain box is empty. Give lo and hi an entry for each of w, or leave uncertain out.")
    if not np.isfinite([box.lo, box.hi]).all():
        raise ValueError(f"uncertain must be bounded, but got {box!r}. Give finite ends.")
    try:
        inspect.signature(f).bind("x", "u", "w")
    except ValueError:  # it has no signature to read
        pass
    except TypeError:
        raise TypeError(f"With uncertain=, {name} takes three arguments. Write `def {name}(x, u, w):`.") from None


def _as_vector(name: str, function: Function, x: jax.Array, *rest: jax.Array) -> jax.Array:
    value = call(name, function, x, *rest)
    wanted = f"{name} must return one number per axis, shape {x.shape}"
    try:
        result = jnp.asarray(value)
    except (TypeError, ValueError):
        shapes = [np.shape(entry) for entry in value] if isinstance(value, list | tuple) else value
        raise ValueError(f"{wanted}, but returned {shapes}. Note that u is an array: write u[0].") from None
    if jnp.iscomplexobj(result):
        raise ValueError(f"{wanted}, but returned complex numbers. Return their real parts.")
    if result.size != x.size or (result.ndim > 1 and max(result.shape) != x.size):  # a column or a row is a vector
        raise ValueError(f"{wanted}, but returned shape {result.shape}. Make {name} and the grid agree.")
    return result.astype(jnp.result_type(x)).reshape(x.shape)
