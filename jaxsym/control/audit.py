"""Independent checks of a model and a controller. They can find a fault, and never prove there is none."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._runtime import float64
from jaxsym.abstraction.assumptions import bound_shortfall
from jaxsym.abstraction.bounds import GuaranteeWarning
from jaxsym.abstraction.model import Model
from jaxsym.control.controller import Controller
from jaxsym.control.problem import Problem
from jaxsym.control.specs import Spec
from jaxsym.control.synthesis import cell_sets
from jaxsym.dynamics.integrator import advance

_BATCH = 2048
_STEPS = (32, 256, 2048, 16384)  # a suspect must stay outside as the integrator gets finer


class MissingTransition(NamedTuple):
    """A true motion that the model lacks."""

    cell: tuple[int, ...]
    input_index: int
    start: np.ndarray
    time: float
    end: np.ndarray  # with the measurement error, at a sample
    box: tuple[list[int], list[int]]  # the model's inclusive index range

    def __str__(self) -> str:
        return (
            f"from x = {self.start.tolist()} in cell {self.cell}, input {self.input_index} leads after "
            f"{self.time:g} to {self.end.tolist()}, outside the model's cells {self.box[0]} to {self.box[1]}"
        )


@dataclasses.dataclass(frozen=True)
class Audit:
    """What `audit` found. It is true if it found nothing."""

    samples: int  # transitions tried on enabled pairs
    missing: list[MissingTransition]  # the worst few
    bound_fault: str | None
    controller_fault: str | None
    controller_checked: bool

    @property
    def ok(self) -> bool:
        return not (self.missing or self.bound_fault or self.controller_fault)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"Audit {'passed' if self.ok else 'FAILED'}."]
        if self.missing:
            lines.append(f"The model lacks a true transition: {self.missing[0]}.")
        else:
            lines.append(f"None of {self.samples:,} sampled transitions is missing.")
        fixpoint = self.controller_fault or "The controller's fixpoint holds." * self.controller_checked
        return " ".join([*lines, *filter(None, [self.bound_fault, fixpoint])])


def audit(
    subject: Model | Problem,
    controller: Controller | None = None,
    spec: Spec | None = None,
    *,
    samples: int = 100_000,
    seed: int = 0,
) -> Audit:
    """Look for a true transition that the model lacks, and check a hand-made bound against sampled Jacobians.

    With a `controller`, also recheck its fixpoint; with a `spec` (a problem brings its own), its sets too.
    """
    if not isinstance(subject, Model | Problem):
        raise TypeError(f"audit takes a model or a Problem, and then a controller, but got {subject!r:.80}.")
    model, spec = (subject.abstract(), spec or subject.spec) if isinstance(subject, Problem) else (subject, spec)
    if controller is not None and not _same_tables(model, controller):
        raise ValueError("The controller has another grid or other inputs than the model. Pass the model it came from.")
    samples, rng = _checks.count("samples", samples), np.random.default_rng(seed)
    with float64():
        shortfall = bound_shortfall(model._plant, model.grid, model.bound)
        found = [_search(model, block, samples, rng) for block in range(1 + model.between_samples)]
    if shortfall:
        warnings.warn(shortfall, GuaranteeWarning, stacklevel=2)
    fault = None if controller is None else next(_controller_faults(model, controller, spec), None)
    return Audit(
        found[0][0],
        [miss for _, misses in found for miss in misses],
        shortfall,
        fault,
        controller is not None,
    )


def _same_tables(model: Model, controller: Controller) -> bool:
    ours, theirs = ([item.inputs, *item.grid.edges] for item in (model, controller))
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _search(model: Model, block: int, samples: int, rng: np.random.Generator) -> tuple[int, list[MissingTransition]]:
    grid, plant, error = model.grid, model._plant, model.measurement_error
    cells, choices = (
        rng.integers(0, grid.shape, (samples, grid.ndim)),
        rng.integers(0, len(model.inputs), samples),
    )
    first, last, enabled = model._boxes(cells, choices, block)
    cells, choices, first, last = (array[enabled] for array in (cells, choices, first, last))
    count, (lo, hi) = len(cells), grid.bounds(cells)
    # Half of the starts are corners, and the others lie on faces or inside.
    on_face = rng.random(cells.shape) < rng.choice([1, 1, 0.5, 0], (count, 1))
    share = np.where(on_face, rng.integers(0, 2, cells.shape), rng.random(cells.shape))
    start = np.where(share == 1, hi + error, lo - error + share * (hi - lo + 2 * error))
    # The disturbance jumps from one corner of its box to another.
    pushes = plant.disturbance * rng.choice([-1.0, 1.0], (count, 2, grid.ndim))
    times = model.tau * (rng.random((count, 1)) if block else np.ones((count, 1)))
    legs = times * (rng.choice([0.0, 0.25, 0.5, 0.75], (count, 1)) * np.array([1, -1]) + np.array([0, 1]))
    blur = error * rng.choice([-1.0, 1.0], cells.shape) * (block == 0)

    @jax.jit
    def move(x: Any, u: Any, pushes: Any, legs: Any, steps: Any) -> Any:
        for k in range(1 if model.system.discrete else 2):
            rate = lambda y: jax.vmap(plant.function)(y, u) + pushes[:, k]  # noqa: E731, B023
            x = advance(rate, x, legs[:, k, None], steps, model.system.discrete)
        return jnp.asarray(x)

    def ends(which: np.ndarray, steps: int) -> np.ndarray:
        size = _BATCH if steps == _STEPS[0] else 64
        parts = np.resize(which, (-(-len(which) // size), size))
        results = [move(start[p], model.inputs[choices[p]], pushes[p], legs[p], steps) for p in parts]
        return np.concatenate([np.zeros((0, grid.ndim)), *results])[: len(which)] + blur[which]

    def excess(which: np.ndarray, end: np.ndarray) -> np.ndarray:
        """How far outside its box each end is, on each axis; infinite for NaN."""
        side = grid.hi - grid.lo
        near = grid.bounds(first[which])[0]
        far = grid.bounds(last[which] % grid.shape)[1] + side * (last[which] // grid.shape)
        with np.errstate(invalid="ignore"):
            end = end - np.where(grid.periodic, side * np.round((end - (near + far) / 2) / side), 0)
        return np.nan_to_num(np.maximum(near - end, end - far) - 1e-13 * np.abs(end), nan=np.inf, posinf=np.inf)

    suspects = np.arange(count)
    end, doubt = ends(suspects, _STEPS[0]), np.zeros(cells.shape)
    for steps in _STEPS[1:]:
        worst = (excess(suspects, end) / (grid.hi - grid.lo)).max(axis=1)
        kept = np.argsort(-worst)[: min(np.count_nonzero(worst > 0), 2**20 // steps)]
        suspects, coarse = suspects[kept], end[kept]
        end = ends(suspects, steps)
        doubt = np.nan_to_num(np.abs(end - coarse), posinf=0)
    proven = (excess(suspects, end) > 2 * doubt).any(axis=1)
    return count, [
        MissingTransition(
            tuple(cells[k].tolist()),
            int(choices[k]),
            start[k],
            float(times[k, 0]),
            x,
            (first[k].tolist(), last[k].tolist()),
        )
        for k, x in zip(suspects[proven][:10], end[proven])
    ]


def _controller_faults(model: Model, controller: Controller, spec: Spec | None) -> Iterator[str]:
    """List every successor of every allowed pair. This shares no code with the games."""
    kind, steps, targets = controller.kind, controller._steps, controller.targets
    if spec is not None:
        goals, free = cell_sets(model, spec)
        if ((steps >= 0) & ~free).any() or any((target & ~goal).any() for target, goal in zip(targets, goals)):
            yield "The controller counts a cell as safe, or as a target, that the specification does not."
    for leg, (rank, target) in enumerate(zip(steps, targets)):
        last = leg == controller.legs - 1
        if last and kind == "visit_for_ever":
            consistent = (steps[0] >= 0) | (rank < 0)
        else:
            consistent = rank == (np.where(rank < 0, -1, 0) if last else steps[leg + 1])
        if (target & ~consistent).any():
            yield f"Leg {leg + 1} ends in a cell from which the rest of the task is not won as claimed."
        # Where a cell must get nearer the target, and where it need only remain in `kept`.
        holding = (rank >= 0) & (kind in ("stay", "imported") or (target & (kind == "reach_and_stay")))
        if kind == "visit_for_ever":
            holding = (rank >= 0) & targets.all(axis=0)
        kept = target if kind == "reach_and_stay" else steps[0] >= 0
        moving = (rank >= 0) & ~target & ~holding
        for mask, values in ((holding, np.where(kept, 0, -1)), (moving, rank)):
            limit = np.ones_like(rank) if mask is holding else rank
            yield from _pair_faults(model, controller, leg, np.argwhere(mask), values, limit)


def _pair_faults(
    model: Model, controller: Controller, leg: int, cells: np.ndarray, values: np.ndarray, limit: np.ndarray
) -> Iterator[str]:
    """Each successor of an allowed pair must have a value from 0 up to, but not including, the cell's limit."""
    inputs, shape = len(model.inputs), model.grid.shape
    for part in np.array_split(cells, 1 + len(cells) * inputs // 2**20):
        allowed = np.unpackbits(controller._allowed[(leg, *part.T)], axis=-1, count=inputs, bitorder="little")
        if not allowed.any(axis=1).all():
            yield f"The winning cell {part[allowed.any(axis=1).argmin()].tolist()} has no input."
        rows, choices = np.nonzero(allowed)
        lo, hi, enabled = model.successors(part[rows], choices)
        bad, sizes = ~enabled, (hi - lo + 1).prod(axis=1)
        if model.between_samples:
            bad |= ~model._boxes(part[rows], choices, 1)[2]
        for pairs in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(np.cumsum(sizes) // 2**22)) + 1):
            numbers = np.zeros(len(pairs), np.int64)
            for axis, length in enumerate(shape):
                widths = hi[pairs, axis] - lo[pairs, axis] + 1
                offsets = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
                pairs = np.repeat(pairs, widths)
                numbers = np.repeat(numbers, widths) * length + (lo[pairs, axis] + offsets) % length
            reached = values.ravel()[numbers]
            bad[pairs[(reached < 0) | (reached >= limit[tuple(part[rows].T)][pairs])]] = True
        if bad.any():
            k = bad.argmax()
            pair = f"input {choices[k]} in cell {part[rows[k]].tolist()}"
            yield f"The controller allows {pair}, which can break its promise."
