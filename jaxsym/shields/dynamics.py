"""The plant and the user's law, as a shield's compiled code reads them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import links
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Detours, Link
from jaxsym.enclosures.substep import Motion
from jaxsym.plants.integrator import rk4_step
from jaxsym.programs.evaluation import LARGEST_FUSED, evaluate
from jaxsym.programs.pieces import TABLE_OPS

STATIC = {"static": True}  # for a field that shapes the code. All others are its arguments.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the user's. Its points are (axes, P)."""

    enclosure: Enclosure = dataclasses.field(metadata=STATIC)
    table: Interval  # (rows, 1, 1)
    noise: Array  # (outputs,)

    @property
    def motion(self) -> Motion:
        return Motion(self.enclosure, self.table, list(self.noise), [], None, [])

    @property
    def is_plain(self) -> bool:
        """Whether it is small, and searches no table."""
        program = self.enclosure.rate
        return program.cost <= 4 * LARGEST_FUSED and not any(node.op in TABLE_OPS for node in program.nodes)

    @property
    def has_plain_enclosure(self) -> bool:
        """Whether no part of that is so large that it runs in layers."""
        parts = self.enclosure.at_center, self.enclosure.on_box, self.enclosure.strays
        return self.is_plain and all(part is None or part.cost <= LARGEST_FUSED for part in parts)

    def at(self, x: Array) -> Array:
        """With no bound on its rounding."""
        values = evaluate(self.enclosure.rate, list(x), list((self.table.lo / 2 + self.table.hi / 2)[:, 0]))
        return jnp.stack([jnp.broadcast_to(value, x.shape[1:]) for value in values])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """One period of the plant. It acts on the state and the input together, (n + m, P)."""

    held: Traced
    tau: Array
    steps: Array  # into which a period is split at first
    discrete: bool = dataclasses.field(metadata=STATIC)

    def estimate(self, start: Array, steps: Array) -> Array:
        """With no disturbance, and no bound on its error."""
        if self.discrete:
            return self.held.at(start)
        return lax.fori_loop(0, steps, lambda _, z: rk4_step(self.held.at, z, self.tau / steps), start)

    def enclose(self, about: Array, radius: Array, steps: Array) -> tuple[Link, Detours | None]:
        if self.discrete:
            return links.of_function(self.held.motion, about, radius), None
        return links.of_flow(self.held.motion, about, radius, self.tau, steps)
