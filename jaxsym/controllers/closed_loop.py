"""The true motion of a plant: under one input, and in a loop with a controller."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array, Floats
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.stepper import Stepper
from jaxsym.geometry.grid import Grid
from jaxsym.plants.adaptive import Accuracy, Batched, integrate
from jaxsym.plants.system import Jump, System
from jaxsym.programs.snapshot import as_function, make_jaxpr

Agent: TypeAlias = Callable[..., jax.Array]  # from the measured state, and any rows of its own, to a wish


def accuracy_on(grid: Grid, tau: float, tolerance: float, least_steps: int) -> Accuracy:
    """Errors are measured against the state, but at least the narrowest cell and at most the side of the grid."""
    narrowest = np.array([axis.widths.min() for axis in grid.axes])
    return Accuracy(tolerance, narrowest, grid.sides, tau / least_steps, 10 * tolerance**0.5 * tau, 2)


class Motion:
    """A system as it is now, traced afresh from the user's function.

    A push is all that the controller does not choose: the disturbance, then any uncertain `w`, then any offset of the
    input within `input_slack`.
    """

    def __init__(self, system: System, grid: Grid, channels: int, input_slack: Floats | None = None) -> None:
        self.system, self.grid = system, grid
        disturbance = grid.per_axis("disturbance", system.disturbance)
        w = np.zeros((2, 0)) if system.uncertain is None else np.array([system.uncertain.lo, system.uncertain.hi])
        slack = input_slack if input_slack is not None and input_slack.any() else np.zeros(0)
        self._lo, self._hi = np.concatenate([[-disturbance, disturbance], w, [-slack, slack]], axis=1)
        self._offsets_from = grid.ndim + w.shape[1]
        sizes = [grid.ndim, channels] if system.uncertain is None else [grid.ndim, channels, w.shape[1]]
        self._f: Callable[..., jax.Array] = as_function(make_jaxpr("f", system, *sizes))
        self._jump = None if system.jump is None else as_function(make_jaxpr("jump", Jump.of(system), *sizes))

    @property
    def push_size(self) -> int:
        return len(self._lo)

    @property
    def is_pushed(self) -> bool:
        return bool((self._lo < self._hi).any())

    def pushes(self, shares: Floats) -> Floats:
        """From numbers (..., push_size) that are -1 and 1 at the ends of each range."""
        return np.clip(self._lo * (1 - shares) / 2 + self._hi * (1 + shares) / 2, self._lo, self._hi)

    def applied(self, u: Array, push: Array) -> Array:
        """The input that the plant gets."""
        return u + push[..., self._offsets_from :] if self.push_size > self._offsets_from else u

    def _arguments(self, u: jax.Array, push: jax.Array) -> list[Array]:
        w = [] if self.system.uncertain is None else [push[self.grid.ndim : self._offsets_from]]
        return [self.applied(u, push), *w]

    def f(self, x: jax.Array, u: jax.Array, push: jax.Array) -> jax.Array:
        return self._f(x, *self._arguments(u, push)) + push[: self.grid.ndim]

    def period(
        self,
        thorough: bool,
        accuracy: Accuracy,
        x: jax.Array,
        u: jax.Array,
        pushes: jax.Array,
        durations: jax.Array,
        earlier: tuple[jax.Array, float] | None = None,
    ) -> tuple[jax.Array, jax.Array]:
        """The states (pieces, n) after each piece of one period, and whether the integrator ran out of attempts.

        A piece has its own push and duration. A discrete plant's period is one piece.
        `earlier` is another input that acts at the start of the period, and for how long.
        """
        if self._jump is not None:
            x = jnp.asarray(self.grid.snap(self._jump(x, *self._arguments(earlier[0] if earlier else u, pushes[0]))))
        if self.system.discrete:
            return jnp.asarray(self.grid.snap(self.f(x, u, pushes[0])))[None], jnp.zeros((), bool)
        inputs = jnp.broadcast_to(u, (len(durations), len(u)))
        if earlier is not None:  # each piece is split in two, one of which is mostly empty
            early = jnp.clip(earlier[1] - (jnp.cumsum(durations) - durations), 0, durations)
            durations, pushes = jnp.stack([early, durations - early], axis=1).ravel(), jnp.repeat(pushes, 2, axis=0)
            inputs = jnp.tile(jnp.stack([earlier[0], u]), (len(early), 1))

        def piece(x: jax.Array, given: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            u, push, duration = given
            x, ran_out = integrate(lambda y: self.f(y, u, push), x, duration, accuracy, thorough)
            # A state that settles on a face of the grid must not fall off it by the integrator's error.
            on_grid = jnp.clip(x, self.grid.lo, self.grid.hi)
            x = jnp.where(
                (jnp.abs(x - on_grid) <= 10 * accuracy.allowed(x)) & ~np.array(self.grid.periodic), on_grid, x
            )
            return x, (x, ran_out)

        path, ran_out = jax.lax.scan(piece, x, (inputs, pushes, durations))[1]
        path = path if earlier is None else path[1::2]
        return path.at[-1].set(self.grid.snap(path[-1])), ran_out.any()


class History(NamedTuple):
    """What happened at each of the T + 1 samples of each run. A run is NaN once it has no input or no solution."""

    states: np.ndarray  # (runs, T + 1, n)
    memories: np.ndarray  # (runs, T + 1, ...): as they were given to the controller
    inputs: np.ndarray  # (runs, T + 1, m): NaN outside the winning set
    between: np.ndarray  # (runs, T + 1, pieces - 1, n): states on the way to the next sample


def closed_loop(
    motion: Motion, controller: Stepper, runs: int, tau: float | None = None, agent: Agent | None = None
) -> Batched[History]:
    """A function of an accuracy and, for each run: the start (n,), the memory, the measurement errors (T + 1, n), the
    pushes (T + 1, pieces, ...) and the durations (T + 1, pieces). No period follows the last sample.

    `tau` is the period, if it is not the controller's own. Any further arguments (T + 1, ...) go to the `agent`.
    """
    table = controller if isinstance(controller, Machine) else None
    actuator, whole, rest = None if table is None else table.actuator, 0, 0.0
    # f is only ever given one of the controller's inputs.
    idle = controller.input_range[0] if table is None else table.inputs[0] if table.law is None else np.zeros(())
    if actuator is not None and controller.tau is not None:
        period = tau or controller.tau
        whole, share = divmod(actuator.late * Fraction(controller.tau) / Fraction(period), 1)
        rest = float(share) * period

    def run(
        thorough: bool, accuracy: Accuracy, start: jax.Array, memory: jax.Array, *noise: jax.Array
    ) -> tuple[History, jax.Array]:
        def sample(
            carry: tuple[jax.Array, ...], given: tuple[jax.Array, ...]
        ) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
            (x, memory, sent), (error, push, duration, *rows) = carry, given
            wish = None if agent is None else agent(x + error, *rows)
            updated, u = map(jnp.asarray, controller.step(memory, x + error, wanted=wish))
            lost = jnp.isnan(u).any()
            applied = jnp.where(lost, idle.copy(), u)  # and a lost run takes no time
            sent = jnp.concatenate([applied[None], sent[:-1]])  # the latest first
            earlier = (sent[whole + 1], rest) if rest else None
            path, ran_out = motion.period(
                thorough, accuracy, x, sent[whole], push, jnp.where(lost, 0, duration), earlier
            )
            path = jnp.where(lost | ~jnp.isfinite(path), jnp.nan, path)
            return (path[-1], updated, sent), (x, memory, u, path[:-1], ran_out)

        memory, sent = (
            memory if table is None else memory.astype(jnp.int32),
            jnp.zeros((whole + 2, controller.channels)),
        )
        if table is not None and actuator is not None:
            sent += jnp.asarray(table.inputs.copy())[table.packing.unpack(memory).input]
        first: tuple[jax.Array, ...] = start, memory, sent
        *history, ran_out = jax.lax.scan(sample, first, (*noise[:2], noise[2].at[-1].set(0), *noise[3:]))[1]
        return History._make(history), ran_out.any()

    return Batched(run, runs)
