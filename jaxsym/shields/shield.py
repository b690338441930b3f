"""The shield that users hold."""

from __future__ import annotations

import math
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._checks import listed
from jaxsym._runtime import float64, is_traced, standard_promotion
from jaxsym._terms import Terms
from jaxsym._types import Array, FilePath, Floats
from jaxsym.bounds.validated import Validated
from jaxsym.controllers.filter import InputBoxes, checked_wish
from jaxsym.controllers.machine import OutsideWinningSetError
from jaxsym.controllers.stepper import Run, Stepper
from jaxsym.geometry.sets import Box, Set
from jaxsym.plants.system import Function, System
from jaxsym.shields.preparation import prepare
from jaxsym.shields.solver import Rows, Solver
from jaxsym.shields.task import Task


class Shield(Stepper):
    """A safety filter with no grid. A wish passes if it is proved that, after it, a backup law is safe for ever.

    - `system`: the plant, which must have no `jump`.
    - `domain`, `inputs`: finite `Box`es, which the state and the input never leave.
    - `tau`: the sampling period.
    - `rest`: a state strictly inside the domain at which some input holds the plant still.
    - `avoid`: `Box` and `Sublevel` sets that the state never enters, combined as you like.
    - `backup`: a function `backup(x)` that brings the state to `rest`. Without it, some linear laws are designed.
    - `measurement_error`: how far the measured state can be from the true one: one number, or one per axis.
    - `between_samples`: be safe at all times, and not only at the samples. A discrete plant refuses it.

    It has `.contains`, `.start`, `.step`, `.initial_memory`, `.tau` and `.guarantee`, as a controller has. `simulate`,
    `audit` and `plot.time_series` take it. It cannot be saved or exported, since it needs `f` at run time.

    >>> import jaxsym as js
    >>> cart = js.System(lambda x, u: [x[1], u[0]], disturbance=[0, 0.3])
    >>> shield = js.Shield(cart, js.Box([-1, -2], [1, 2]), js.Box([-3], [3]), tau=0.05, rest=[0, 0])
    >>> run = shield.start()
    >>> run([0.0, 0.0], wanted=[3.0]).tolist()  # at every sample
    [3.0]
    """

    def __init__(
        self,
        system: System,
        domain: Box,
        inputs: Box,
        tau: float,
        rest: ArrayLike,
        avoid: Set | None = None,
        backup: Function | None = None,
        measurement_error: ArrayLike | None = None,
        between_samples: bool = False,
    ) -> None:
        self.task = task = Task.of(system, domain, inputs, tau, rest, avoid, backup, measurement_error, between_samples)
        self.tau, self.grid = task.tau, task.grid
        self.state_labels, self.input_labels = (
            tuple(names) if names else None for names in (system.state_labels, system.input_labels)
        )
        with float64():
            self.solver = Solver(prepare(task))

    @property
    def channels(self) -> int:
        return len(self.task.inputs.lo)

    @property
    def input_range(self) -> tuple[Floats, Floats]:
        return self.task.inputs.lo, self.task.inputs.hi

    @property
    def initial_memory(self) -> np.ndarray:
        """(1 + n,), in float32: no plan yet. A batch of states has a row for each."""
        return np.zeros(1 + self.grid.ndim, np.float32)

    @property
    def guarantee(self) -> str:
        """What holds, and what is assumed."""
        task, system = self.task, self.task.system
        covered = []
        if system.disturbance is not None and np.any(system.disturbance):
            covered.append(f"any disturbance within {listed(self.grid.per_axis('disturbance', system.disturbance))}")
        if system.uncertain is not None:
            covered.append(f"any w in {system.uncertain!r}")
        if task.measurement_error.any():
            covered.append(f"any measurement error within {listed(task.measurement_error)}")
        sensor = "" if task.measurement_error.any() else ", and the state is measured as exactly as float32 holds it"
        assumed = [
            f"f, in exact arithmetic, describes the plant{sensor}",
            f"each input acts from its sample on, for one period of {self.tau:g}, and the memory is passed on",
        ]
        if task.backup is not None:
            assumed.append("backup, computed in float64, rounds by less than float32 rounds its result")
        if parked := np.flatnonzero(self.solver.setting.backups.parked).tolist():
            assumed.append(
                f"the stopped plant is read and driven with no offset, since nothing holds the axes {parked} in place"
            )
        terms = Terms(covered, assumed).then(Validated().terms(system.discrete))
        return terms.under(
            f"From a measured state that `contains` accepts, whatever is wished, the state stays in {task.domain!r}"
            f"{'' if task.avoid is None else f' and out of {task.avoid!r}'} "
            f"{'at all times' if task.between_samples else 'at every sample'}, and the input in {task.inputs!r}, for "
            "ever."
        )

    @standard_promotion()
    def contains(self, x: ArrayLike) -> Array:
        """Whether a run can start from the measured state `x` (n,), or from each of the states (..., n)."""
        states = self.grid.states(x)
        u = self._solve(self.initial_memory, states, None, is_test=True)[1]
        return (u == u).all(axis=-1)

    def start(self) -> Run:
        """A function `u = run(x, wanted=wish)` that keeps the memory. Call it once at every sample."""
        return Run(self, self.initial_memory)

    @standard_promotion()
    def step(self, memory: ArrayLike, x: ArrayLike, *, wanted: ArrayLike | None = None) -> tuple[Array, Array]:
        """The next memory, and the input for this sample. It is pure, so it works under `jit`, `vmap` and `scan`.

        - `memory`: what the last call returned. Start from `shield.initial_memory`. A batch has a row for each state.
        - `x`: the measured state (n,), or states (..., n).
        - `wanted`: the wish, (m,) or (..., m). Without it, the backup law acts.

        For a start that cannot be shielded, or a state outside the domain, a plain call raises
        `OutsideWinningSetError`, and a NaN wish raises `ValueError`. Under a JAX transformation the first gives NaN,
        and the second is ignored.
        """
        states = self.grid.states(x)
        following, u = self._solve(memory, states, wanted)
        if not is_traced(u) and (is_lost := np.isnan(u).any(axis=-1)).any():
            raise OutsideWinningSetError(self._why_lost(states, np.asarray(is_lost)))
        return following, u

    def __call__(self, x: ArrayLike, *, wanted: ArrayLike | None = None) -> NoReturn:
        raise ValueError(
            "A shield must remember its last proved plan, so shield(x) alone would void its guarantee. Call "
            "`run = shield.start()` once and `u = run(x, wanted=wish)` at every sample, or use shield.step."
        )

    def save(self, path: FilePath) -> NoReturn:
        """A shield cannot be saved."""
        raise ValueError(
            "A shield needs f at run time, to prove each input, so it cannot be saved or exported. Keep the script "
            "that makes it: js.cache_compiled_code() spares the next process its compilation. For a file or for C, "
            "solve a Problem on a grid with the goal Stay."
        )

    def __deepcopy__(self, _: object) -> Shield:
        return self  # nothing in it changes

    def _solve(
        self, memory: ArrayLike, x: Array, wanted: ArrayLike | None, is_test: bool = False
    ) -> tuple[Array, Array]:
        xp = jnp if is_traced(memory, x, wanted) else np
        memory = self._checked_memory(memory)
        batch = np.broadcast_shapes(x.shape[:-1], memory.shape[:-1])
        if wanted is None:
            wish = xp.full((*batch, self.channels), np.nan, float)
        else:
            wish = checked_wish(xp, wanted, self.channels, batch)
        batch, limits = wish.shape[:-1], InputBoxes.between(*self.input_range, wish.dtype)
        first = np.zeros((), int)
        wish = limits.clip(first, wish, default=xp.full_like(wish, np.nan))
        rows = (xp.broadcast_to(part, (*batch, part.shape[-1])) for part in (memory, x, wish))
        results = self.solver(Rows._make(part.reshape(math.prod(batch), part.shape[-1]) for part in rows), is_test)
        memory, u, is_wish, _ = (part.reshape((*batch, *part.shape[1:])) for part in results)
        return memory, xp.where(is_wish[..., None], wish, limits.clip(first, u, default=u))

    def _checked_memory(self, memory: ArrayLike) -> Array:
        given = jnp.asarray(memory) if is_traced(memory) else _checks.floats("memory", memory)
        if given.shape[-1:] == self.initial_memory.shape:
            rows = given.astype(np.float32)
            if (
                is_traced(rows)
                or ((rows == 0).all(axis=-1) | self.solver.setting.backups.holds(rows[..., 0] - 1, rows[..., 1:])).all()
            ):
                return rows
        raise ValueError("memory must be shield.initial_memory, or what this shield's last step returned.")

    def _why_lost(self, x: Array, is_lost: np.ndarray) -> str:
        state, domain = np.broadcast_to(x, (*is_lost.shape, self.grid.ndim))[is_lost][0], self.task.domain
        share = f" So it is with {np.count_nonzero(is_lost):,} of the {is_lost.size:,} states." if is_lost.ndim else ""
        if not domain.contains(self.grid, state):
            cause = f"it is outside the domain, {domain!r}, or NaN. If a run came there, the plant is not as described."
        elif self.task.avoid is not None and self.task.avoid.contains(self.grid, state):
            cause = "it is in the set to avoid."
        elif not self.contains(self.task.rest):
            cause = (
                "even from rest, no backup law is proved safe. Lower the disturbance, the uncertainty or the "
                "measurement error if you can, shorten tau, or move rest away from the limits."
            )
        else:
            cause = "no backup law is proved to keep it safe."
        return f"The state {state.tolist()} cannot be shielded: {cause}{share} Test starts with shield.contains(x)."

    def __repr__(self) -> str:
        laws = len(self.solver.setting.backups.tunings.gain)
        backups = "the given backup" if self.task.backup else f"{laws} backup law{'s' * (laws > 1)}"
        return f"Shield({self.grid.ndim} axes, {self.channels} inputs, tau={self.tau:g}, {backups})"
