"""Why nothing wins, or nothing but the target, in words."""

from collections.abc import Iterator

import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Integers, Mask
from jaxsym.abstraction.model import Model
from jaxsym.bounds.outer import can_follow
from jaxsym.controllers.strategy import Strategy
from jaxsym.geometry.arcs import arc
from jaxsym.geometry.sets import Box, CellMask, Set
from jaxsym.goals.promise import CellSets
from jaxsym.goals.spec import Setback, Spec


def diagnosis(model: Model, spec: Spec, cells: CellSets, strategy: Strategy, setback: Setback | None) -> str | None:
    for name, region in spec.goals.items():
        if not (cells.inside(region) & cells.free).any():
            return f"Nothing wins. {name} {_set_cause(model, region, spec.promise.avoid)}"
    if model.admissible is not None and cells.targets and not cells.targets[-1].any():
        return (
            "Nothing wins. No input is admissible on any whole cell of the target, or f cannot be enclosed there. "
            "Check that admissible(x, u) is at most 0 for some input in the target."
        )
    space, actuator = model.space, model.actuator
    if setback is None and not space.is_grid:
        won = strategy.steps_from(0) >= 0
        if actuator is not None and space.anywhere(won).any() and not space.own(won, actuator.rest).any():
            return (
                f"Nothing wins while the input {listed(model.inputs[actuator.rest])} is acting, as it is at the start "
                "of a run. Some cells do with another: see controller.start(acting=...)."
            )
        if not space.anywhere(won).any():
            setback = Setback("Nothing on the grid wins.", cells.free, moving=bool(cells.targets))
    if setback is None:
        return None
    suspects = space.anywhere(setback.cells)
    suspects = suspects if suspects.any() else ~suspects
    causes = [*_other_causes(model, spec, cells), *hidden_causes(model, suspects)]
    causes.append(_dynamics_cause(model, suspects, setback.moving))
    if actuator is not None:
        causes.append("If that does not help, solve once with no delay or rate limit, to see what the actuator costs.")
    return " ".join([setback.words, *causes])


def hidden_causes(model: Model, mask: Mask) -> Iterator[str]:
    """Why the cells of `mask` may lose though the plant could win there."""
    sample = _some_of(mask)
    limits_modes = model.admissible is not None and model.grid.finite and model.mu is None
    if limits_modes and model.count_pairs(sample).not_selected:
        yield (
            "admissible rules out some inputs in the losing cells. Rounding can rule out a value of exactly 0, so in "
            "a mode where no limit applies, return -1."
        )
        if model.system.jump is not None and model.table.layout.has_paths:
            yield (
                "With holds or between_samples, it is also tested on every mix of the states before and after a jump. "
                "So put the rules for changing a mode into jump, and have it ignore a request that breaks them."
            )
    if model.measurement_error.any():
        yield from _creeping(model, np.argwhere(sample)[:, None])


def _creeping(model: Model, cells: Integers) -> Iterator[str]:
    """For each direction in which the model drifts by the measurement error alone, and no input can undo that."""
    grid, by_hold = model.grid, [model.successors(cells, np.arange(len(model.inputs)), hold=k) for k in model.holds]
    lo, hi, enabled = map(np.stack, zip(*by_hold))  # each starts with (holds, cells, inputs)
    if not enabled.any(axis=(0, 1)).all() or not enabled[-1].any():
        return
    for i in np.flatnonzero((model.measurement_error > 0) & ~np.array(grid.periodic)):
        overhangs = (cells - lo)[..., i], (hi - cells)[..., i]  # by how many cells a box passes its own, on each side
        by_error = 1 + 2 * model.measurement_error[i] / np.median(grid.axes[i].widths)
        is_lost = [(overhang[enabled] > 0).all() for overhang in overhangs]
        for side, (creeps, back) in enumerate([("down", "up"), ("up", "down")]):
            # With both sides lost, the period is too short. With a larger overhang, the plant truly drifts.
            stands_still = overhangs[side][-1][enabled[-1]].min() <= by_error
            if not is_lost[side] or is_lost[1 - side] or not stands_still or grid.axes[i].open_ends[side]:
                continue
            yield (
                f"On axis {i}, no input is sure to move the state {back} by more than twice the measurement error. "
                f"The model then lets it creep {creeps} at each decision, even if it truly stands still. If the plant "
                "has a leak or a least load, put that into f. Or make that end open, which gives up the proof of "
                "that limit, and use admissible to forbid the inputs that lead there."
            )


def _some_of(mask: Mask) -> Mask:
    numbers, sample = np.flatnonzero(mask), np.zeros(mask.shape, bool)
    sample.flat[numbers[np.linspace(0, len(numbers) - 1, min(len(numbers), 500)).astype(int)]] = True
    return sample


def _other_causes(model: Model, spec: Spec, cells: CellSets) -> Iterator[str]:
    yield from model.dead_ends
    for i in [i for i, axis in enumerate(model.grid.axes) if axis.open and not spec.promise.ends]:
        if not can_follow(model.plant, model.hybrid, i):
            yield (
                f"Past the open end of axis {i} nothing can be proved, since the motion depends on how far out the "
                "state is. To let a run end there, use Stay(safe, until=grid.beyond)."
            )
    if cells.until is not None and model.between_samples and not (cells.until & cells.corridor).any():
        yield "Between samples, a run must be safe right up to its sample in `until`. Use Stay(safe | until, until)."
    if spec.has_masks and model.space.overhang.any():
        yield (
            "With a measurement error, the last cell before an open end is never inside a set that is given as an "
            "array. Use Box or Sublevel."
        )


def _set_cause(model: Model, region: Set, avoid: Set | None) -> str:
    grid, error = model.grid, model.measurement_error
    if not region.touching(grid).any():
        return (
            "is empty." if isinstance(region, CellMask) else f"lies off the grid, {grid!r}. Move it or widen the grid."
        )
    if avoid is not None and not (region & ~avoid).touching(grid).any():
        return "lies in an obstacle. Move it out of the set to avoid."
    touched = np.argwhere(region.touching(grid))
    lo, hi = grid.bounds(touched)
    now = (hi - lo).max(axis=0)
    if region.inside(grid, error).any():
        return f"has no cell clear of the obstacles. Move it, or use cells smaller than {listed(now / 2, 3)} there."
    needed = now / 4
    if isinstance(region, Box):
        sides = np.minimum(region.hi, grid.hi) - np.maximum(region.lo, grid.lo)
        for i in np.flatnonzero(grid.periodic):
            start, end = arc(grid.axes[i], region.lo[i], region.hi[i])
            sides[i] = end - start
        sides[list(grid.finite)] = np.inf  # the set touches a value, and so holds it
        if (sides <= 0).any():
            axis = int(np.argmin(sides))
            if region.lo[axis] == region.hi[axis]:
                return f"holds no whole cell: on axis {axis} it has zero width. Widen it to hold a cell or more."
            return f"holds no whole cell: on axis {axis} it only touches the grid's end. Move it or widen the grid."
        needed = np.minimum(sides / 2 - error, now)  # then a whole cell fits, wherever the edges fall
        if (too_narrow := sides / 2 <= error).any():
            axis = int(too_narrow.argmax())
            return f"holds no whole cell: on axis {axis} it is no wider than twice the measurement error. Widen it."
    verb = "would do" if isinstance(region, Box) else "may do"
    return (
        f"holds no whole cell: no cell lies inside it. The cells there measure up to {listed(now, 3)}, and a cell "
        f"size of {listed(needed * 0.995, 3)} or less {verb}. Refine the grid there, or widen the set."
    )


def _dynamics_cause(model: Model, mask: np.ndarray, moving: bool) -> str:
    """Look at the boxes of some of the cells in `mask`."""
    sample = _some_of(mask)
    cells, counts = np.argwhere(sample)[:, None], model.count_pairs(sample)
    pairs = counts.enabled + counts.left_grid + counts.not_finite
    if model.admissible is not None and counts.not_selected > 20 * pairs:
        return (
            "Nearly no input is admissible on the cells tried. Check that admissible(x, u) is at most 0 where an "
            "input may be applied: that must hold on a whole cell."
        )
    several_holds = len(model.holds) > 1  # the long ones may fail with no harm
    if counts.not_finite > (0.95 if several_holds else 0.5) * pairs:
        return (
            f"For {counts.not_finite / pairs:.0%} of the cells and inputs tried, f gave NaN or infinity, or the next "
            "state could not be bounded. Check that f is defined on the whole grid, or shorten tau."
        )
    if counts.left_grid > (0.95 if several_holds else 0.8) * pairs:
        return (
            f"For {counts.left_grid / pairs:.0%} of the cells and inputs tried, the state may leave the domain: tau "
            "may be too long, the bound too loose or the inputs too weak. Shorten tau, or widen or refine the grid."
        )
    lo, hi, enabled = model.successors(cells, np.arange(len(model.inputs)))
    if not enabled.any():
        return (
            "Under every input, the state may leave the grid even within the shortest hold. Shorten tau or the "
            "holds, or widen the grid."
        )
    stuck = ((cells - lo) % np.array(model.grid.shape) <= hi - lo)[enabled].mean(axis=0) > 0.9
    stuck[list(model.grid.finite)] = False
    spans = (hi - lo + 1)[enabled].mean(axis=0)
    # A wide box holds its own cell too, and a longer period would only widen it.
    if stuck.any() and spans.max() <= 4 and model.options.lengths == (1,):
        axes = ", ".join(map(str, np.flatnonzero(stuck)))
        effect = "that it gets anywhere" if moving else "that it ever comes back"
        return (
            f"In one period the state moves less than a cell on axis {axes}, so the model cannot tell {effect}: tau "
            'is likely too short for cells this large. Pass holds="auto", so that an input may be kept for several '
            "periods; or else refine the grid or lengthen tau. If that state is a counter or a clock, give it a "
            "finite axis instead."
        )
    causes = "the cells may be too large, the holds too short, or the inputs too weak or too few"
    if spans.max() > 4:
        causes = "tau may be too long, the bound too loose, or the disturbance or measurement error too large"
    return (
        f"The states of one cell may end up in {listed(spans, 2)} cells along the axes, on average: {causes}. "
        "jaxsym.explain(problem, controller) tells these apart."
    )
