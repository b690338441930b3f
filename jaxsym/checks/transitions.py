"""The search for true transitions that a model lacks."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym.abstraction.interface import Block
from jaxsym.abstraction.model import Model
from jaxsym.controllers.closed_loop import Motion, accuracy_on
from jaxsym.geometry.grid import Grid
from jaxsym.plants.adaptive import Accuracy, Batched
from jaxsym.plants.feedback import as_input
from jaxsym.programs.snapshot import in_float64

_MOST_SUSPECTS, _MOST_REPORTED = 128, 10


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


class Search(NamedTuple):
    """What one search found."""

    tried: int
    unfinished: int  # motions that the integrator could not finish, which say nothing either way
    missing: list[MissingTransition]


def accuracies(model: Model) -> list[Accuracy]:
    """Everything is tried at the first, which is quick along a jump of `f`, and a suspect at the others too."""
    longest = model.tau * model.holds[-1]
    first, *tighter = (accuracy_on(model.grid, longest, tolerance, 8) for tolerance in (1e-7, 1e-8, 1e-9))
    return [first._replace(short=model.tau / 100, strict_turns=0), *tighter]


def shares_in_cells(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Points (count, n) of the unit cube. Half are corners, and the others lie on faces or inside."""
    on_face = rng.random(shape) < rng.choice([1, 1, 0.5, 0], (shape[0], 1))
    return np.where(on_face, rng.integers(0, 2, shape), rng.random(shape))


def rounding_on(grid: Grid) -> np.ndarray:
    """A distance on each axis that is too small to count as a fault."""
    return 1e-9 * np.array([axis.widths.min() for axis in grid.axes]) + 1e-13 * np.maximum(-grid.lo, grid.hi)


def missing_transitions(model: Model, motion: Motion, samples: int, rng: np.random.Generator) -> list[Search]:
    """A search of the boxes at the end of a hold, and one of the paths if the model has them."""

    def move(
        thorough: bool, accuracy: Accuracy, x: jax.Array, pair: jax.Array, pushes: jax.Array, durations: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """`pair` has the numbers of the acting input and of the chosen one."""
        pair = pair.astype(int)
        if model.feedback is not None or model.actuator is not None or model.system.jump is not None:
            return by_periods(thorough, accuracy, x, pair, pushes, durations.sum())
        u = jnp.asarray(model.inputs.copy())[pair[1]]
        if model.system.discrete:

            def period(k: jax.Array, y: jax.Array) -> jax.Array:
                return motion.period(thorough, accuracy, y, u, pushes[None, k % 2], durations)[0][0]

            periods = jnp.round(durations.sum() / model.tau).astype(int)
            return jax.lax.fori_loop(0, periods, period, x), jnp.zeros((), bool)
        path, ran_out = motion.period(thorough, accuracy, x, u, pushes, durations)
        return path[-1], ran_out

    def by_periods(
        thorough: bool, accuracy: Accuracy, x: jax.Array, pair: jax.Array, pushes: jax.Array, time: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        errors = jnp.asarray(model.measurement_error * np.random.default_rng(0).choice([-1, 1], (61, len(x))))
        first_error = (1e6 * jnp.abs(x).sum() % len(errors)).astype(int)  # so that the runs differ
        whole, share = (0, 0) if model.actuator is None else divmod(model.actuator.late, 1)

        def period(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            u = _sent(model, pair, k - whole)
            if model.feedback is not None:
                law = in_float64("feedback", functools.partial(as_input, model.feedback), len(x), len(u))
                u = law(carry[0] + errors[(first_error + k // 4) % len(errors)], u)
            earlier = (_sent(model, pair, k - whole - 1), float(share) * model.tau) if share else None
            left = jnp.minimum(time - k * model.tau, model.tau)
            path, ran_out = motion.period(
                thorough, accuracy, carry[0], u, pushes[None, k // 4 % 2], left[None], earlier
            )
            return path[-1], carry[1] | ran_out

        return jax.lax.fori_loop(0, jnp.ceil(time / model.tau - 1e-9).astype(int), period, (x, jnp.zeros((), bool)))

    moves, has_paths = Batched(move, samples), model.table.layout.has_paths
    return [_search(model, motion, moves, block, samples, rng) for block in Block if block == Block.END or has_paths]


def _sent(model: Model, pair: jax.Array, sample: jax.Array) -> jax.Array:
    """The input that the controller returns at this sample of a hold. Before the hold, that is the acting one."""
    if model.actuator is None:
        return jnp.asarray(model.inputs.copy())[pair[1]]
    ramp = jnp.asarray(model.actuator.ramps)[pair[0], pair[1]]
    row = jnp.where(sample < 0, pair[0], ramp[jnp.clip(sample, 0, len(ramp) - 1)])
    return jnp.asarray(model.actuator.values.copy())[row]


def _search(
    model: Model, motion: Motion, moves: Batched[jax.Array], block: Block, samples: int, rng: np.random.Generator
) -> Search:
    space, error, n = model.space, model.measurement_error, model.grid.ndim
    grid = space.extended
    numbers, actions = rng.integers(0, space.size, samples), rng.integers(0, model.table.layout.actions, samples)
    first, width = model.table.boxes(numbers, actions)[block, :, -n:].transpose(0, 2, 1).astype(int)
    enabled = width[:, 0] > 0
    indices = np.stack(np.unravel_index(numbers[enabled], space.shape), -1)
    cells, first, last = indices[:, -n:], first[enabled], (first + width - 1)[enabled]
    lengths, choices = np.divmod(actions[enabled], len(model.inputs))
    pairs, periods = np.stack([indices[:, 0], choices], axis=1), np.array(model.holds, float)[lengths, None]
    count, share = len(cells), shares_in_cells(cells.shape, rng)
    lo, hi = np.clip(grid.bounds(cells), grid.plain.lo, grid.plain.hi)  # an outer cell is unbounded
    start = np.where(share == 1, hi + error, lo - error + share * (hi - lo + 2 * error))
    # The push jumps from one corner of its box to another.
    pushes = motion.pushes(rng.choice([-1.0, 1.0], (count, 2, motion.push_size)))
    at_sample, lasts = block == Block.END or not model.between_samples, periods > 1
    if block == Block.PATH:
        periods = periods * (1 - rng.random((count, 1)))
    times = model.tau * (np.ceil(periods) if at_sample else periods)
    switch = times * rng.choice([0.0, 0.25, 0.5, 0.75], (count, 1))
    durations = np.concatenate([switch, times - switch], axis=1)
    blur = np.where(at_sample & (block == Block.END or lasts), error * rng.choice([-1.0, 1.0], cells.shape), 0)

    rough, middle, tightest = accuracies(model)

    def ends(which: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        given = start[which], pairs[which], pushes[which], durations[which]
        end, ran_out = moves(accuracy, *given)
        return np.asarray(end) + blur[which], ran_out

    def excess(which: np.ndarray, end: np.ndarray) -> np.ndarray:
        """How far outside its box each end is, on each axis; infinite for NaN."""
        # Between samples, a finite state may lie up to halfway to the next value.
        cells = (
            grid if at_sample else Grid(axis.plain if i in grid.finite else axis for i, axis in enumerate(grid.axes))
        )
        side = grid.sides
        near = cells.bounds(first[which])[0]
        far = cells.bounds(last[which] % grid.shape)[1] + side * (last[which] // grid.shape)
        with np.errstate(invalid="ignore"):
            end = end - np.where(grid.periodic, side * np.round((end - (near + far) / 2) / side), 0)
            beyond = np.maximum(near - end, end - far) - 1e-13 * np.abs(end)
        return np.nan_to_num(beyond, nan=np.inf, posinf=np.inf)

    end, ran_out = ends(np.arange(count), rough)
    unfinished = int(np.count_nonzero(ran_out))
    worst = np.where(ran_out, 0, (excess(np.arange(count), end) / grid.sides).max(axis=1))
    suspects = np.argsort(-worst)[: min(np.count_nonzero(worst > 0), _MOST_SUSPECTS)]
    if not len(suspects):
        return Search(count - unfinished, unfinished, [])
    # A suspect must be outside at the tightest tolerance too, and by more than the tolerance has moved it.
    earlier = [end[suspects], ends(suspects, middle)[0]]
    end, ran_out = ends(suspects, tightest)
    with np.errstate(invalid="ignore"):
        doubt = rounding_on(model.grid) + 2 * np.nan_to_num(np.abs(np.array(earlier) - end), posinf=0).max(axis=0)
    proven = (excess(suspects, end) > doubt).any(axis=1) & ~ran_out
    missing = [
        MissingTransition(
            tuple((cells[k] - space.offsets).tolist()),
            int(choices[k]),
            start[k],
            float(times[k, 0]),
            x,
            ((first[k] - space.offsets).tolist(), (last[k] - space.offsets).tolist()),
        )
        for k, x in zip(suspects[proven][:_MOST_REPORTED], end[proven])
    ]
    unfinished += int(np.count_nonzero(ran_out))
    return Search(count - unfinished, unfinished, missing)
