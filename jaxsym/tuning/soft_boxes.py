"""Boxes of successors as a problem's bound would roughly have them, differentiable and with no guarantee."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym import _checks
from jaxsym._runtime import float64, is_traced
from jaxsym._types import Array, Floats, Integers
from jaxsym.abstraction import holds
from jaxsym.bounds.hand_made import GrowthBound, Lipschitz, PaperBound
from jaxsym.enclosures.shape import product, times
from jaxsym.plants.integrator import advance
from jaxsym.plants.plant import Plant
from jaxsym.problem import Problem
from jaxsym.programs.snapshot import as_it_is

_STEPS_IN_FIRST_PERIOD, _STEPS_TO_DOUBLE = 8, 4  # of RK4; the second is for each doubling of the time held
_BENDING = 2  # intervals over a step find the Jacobian to vary more than two points do; fitted to exact sweeps
_LARGEST = 1e9  # of a matrix's entries


class SoftBoxes(NamedTuple):
    """Arrays (nodes, actions, n). An action is an input and the length of its hold."""

    center: jax.Array
    radius: jax.Array


class Successors(NamedTuple):
    end: SoftBoxes
    path: SoftBoxes | None  # around the samples after the start; None if no input is held beyond one period


class _Image(NamedTuple):
    """A cell on its way: `center + gain @ offset` for each offset within the cell, give or take two remainders.

    Vectors are (n, pairs), and matrices (n, n, pairs).
    """

    center: Array
    gain: Array
    bent: Array  # column j: what the Jacobian's change across the cell has added on axis j, carried by the flow
    pushed: Array  # by the disturbance

    def radius(self, of_cell: Array) -> Array:
        return times(jnp.abs(self.gain), of_cell) + jnp.abs(self.bent).sum(axis=1) + self.pushed


class _Schedule(NamedTuple):
    durations: Array  # of each step of the integration
    first: int  # the step that ends the first period
    ends: Integers  # the steps that end a hold, counted from that one


def successors(problem: Problem, centers: Array, radius: Array, tau: Array) -> Successors:
    """Of the boxes `centers +- radius` (nodes, n).

    `Validated` keeps a cell's shape, so the gain is the flow's Jacobian, and magnitudes are taken only at a sample.
    A hand-made bound's gain follows that bound's own matrix.
    """
    system, grid, inputs, n = problem.system, problem.grid, problem.inputs, problem.grid.ndim
    push = _checks.per_axis("disturbance", system.disturbance, n)[:, None]
    schedule, matrices, nodes = _schedule(problem, tau), _matrices(problem), len(centers)
    if isinstance(problem.bound, Lipschitz | PaperBound):
        radius = jnp.broadcast_to(radius.max(axis=-1, keepdims=True), radius.shape)
    x, r = (jnp.repeat(part.T, len(inputs), axis=1) for part in (centers, radius))
    u, identity = jnp.tile(inputs.T.copy(), nodes), jnp.eye(n)[..., None]
    f = as_it_is(system, grid.lo, inputs[0])
    field, jacobian = jax.vmap(f, -1, -1), jax.vmap(jax.jacfwd(f), -1, -1)
    # A run that escapes must not overflow.
    far = 4 * (grid.hi - grid.lo)
    limit = np.where(grid.periodic, np.inf, far)
    lo, hi, middle = (grid.lo - limit)[:, None], (grid.hi + limit)[:, None], (grid.lo + grid.hi)[:, None] / 2

    def linearized(x: Array, size: Array) -> tuple[Array, Array]:
        """The slopes on the box `x +- size`, and the rate at which they err, judged from its inner corner."""
        if matrices is not None:
            return jnp.tile(np.moveaxis(matrices, 0, -1), nodes), jnp.zeros_like(x)
        slopes, corner = jacobian(x, u), x + jnp.where(x < middle, size, -size)
        return slopes, _BENDING * times(jnp.abs(jacobian(corner, u) - slopes), size)

    def step(old: _Image, duration: Array) -> tuple[_Image, tuple[Array, Array]]:
        center = advance(lambda x: field(jnp.clip(x, lo, hi), u), old.center, duration, 1, system.discrete)
        center, size = jnp.clip(center, lo, hi), jnp.minimum(old.radius(r), far[:, None])
        slopes, bending = linearized(old.center if system.discrete else (old.center + center) / 2, size)
        matrix = slopes if system.discrete else _exponential(duration * slopes)
        gain, bent = (jnp.clip(product(matrix, part), -_LARGEST, _LARGEST) for part in (old.gain, old.bent))
        # The disturbance turns with the flow. Summing it so is exact for a linear plant.
        turned = jnp.abs(old.gain) if system.discrete else (jnp.abs(old.gain) + jnp.abs(gain)) / 2
        new = _Image(center, gain, bent + duration * identity * bending, old.pushed + duration * times(turned, push))
        return new, (new.center, new.radius(r))

    zeros = jnp.zeros((n, *x.shape), x.dtype)
    steps = lax.scan(step, _Image(x, identity + zeros, zeros, zeros[0]), schedule.durations)[1]
    center, spread = (part[schedule.first :].swapaxes(1, 2).reshape(-1, nodes, len(inputs), n) for part in steps)
    lost = ~jnp.isfinite(center + spread).all(axis=-1, keepdims=True)
    center, spread = jnp.where(lost, grid.hi + far, center), jnp.where(lost, far, jnp.minimum(spread, far))
    end = SoftBoxes(*(jnp.concatenate([part[k] for k in schedule.ends], axis=1) for part in (center, spread)))
    if len(center) == 1:
        return Successors(end, None)
    least = jnp.concatenate([(center - spread)[: k + 1].min(axis=0) for k in schedule.ends], axis=1)
    most = jnp.concatenate([(center + spread)[: k + 1].max(axis=0) for k in schedule.ends], axis=1)
    return Successors(end, SoftBoxes((least + most) / 2, (most - least) / 2))


def _exponential(matrix: Array) -> jax.Array:
    """To the fourth order, as RK4 has it."""
    identity, square = jnp.eye(len(matrix))[..., None], product(matrix, matrix)
    return identity + matrix + product(square, identity / 2 + matrix / 6 + square / 24)


def _matrices(problem: Problem) -> Floats | None:
    """What a hand-made bound has in place of the Jacobian of `f`, for each input."""
    bound, n = problem.bound, problem.grid.ndim
    if isinstance(bound, GrowthBound):
        return bound.evaluate(problem.inputs).reshape(-1, n, n)
    if isinstance(bound, Lipschitz | PaperBound):
        return np.broadcast_to(bound.L * np.eye(n), (len(problem.inputs), n, n))
    return None


def _schedule(problem: Problem, tau: Array) -> _Schedule:
    """One pass to the longest hold, which gives every shorter one."""
    given = holds.checked(problem.holds)
    lengths = given or _automatic(problem)
    marks = np.union1d([1], lengths)
    if problem.system.discrete:
        return _Schedule(jnp.ones(marks[-1]), 0, np.array(lengths) - 1)
    elapsed = jnp.asarray(marks * tau)
    if given is None:  # at another period, "auto" picks other lengths, whose longer ones last about as long
        elapsed = jnp.where(marks <= 2, elapsed, jnp.maximum(marks * problem.tau, 2 * tau))
    steps = np.array(
        [_STEPS_IN_FIRST_PERIOD, *(math.ceil(_STEPS_TO_DOUBLE * math.log2(r)) for r in marks[1:] / marks[:-1])]
    )
    durations = (jnp.diff(elapsed, prepend=0) / steps)[np.repeat(np.arange(len(steps)), steps)]
    return _Schedule(durations, steps[0] - 1, (np.cumsum(steps) - steps[0])[np.isin(marks, lengths)])


def _automatic(problem: Problem) -> tuple[int, ...]:
    """The lengths that "auto" picks on the problem's own grid, at its own period."""
    examples = problem.grid.lo, problem.inputs[0]
    if is_traced(jax.make_jaxpr(as_it_is(problem.system, *examples))(*examples).consts):
        raise ValueError(
            "holds='auto' picks its lengths from the plant's numbers, but f closes over a traced value. "
            "Pick them beforehand: problem.replace(holds=problem.abstract().holds)."
        )
    with float64(), jax.ensure_compile_time_eval():
        return holds.automatic(Plant(problem.system, problem.grid.ndim, problem.inputs), problem.grid, problem.tau)
