"""Differentiable estimates of the certified volume and the cell count. They are never certificates.

The exact volume is a step function with ripples, and soft membership on the moving cells measures only the
ripples. So the mesh here stays put, and only the cells' size varies: a smooth function of place and `eta`.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import is_traced, standard_promotion
from jaxsym._types import Array, Floats
from jaxsym.abstraction import conflicts
from jaxsym.geometry.grid import Grid, check_logarithmic
from jaxsym.geometry.sets import Set
from jaxsym.goals.promise import Promise
from jaxsym.problem import Problem
from jaxsym.programs.snapshot import as_it_is
from jaxsym.tuning.mesh import Mesh
from jaxsym.tuning.soft_boxes import SoftBoxes, successors
from jaxsym.tuning.varying import check_problem, has_masks

_MESH_POINTS = {1: 201, 2: 41, 3: 17, 4: 9}
# These three were fitted to exact sweeps.
_OVERHANG = 0.4  # a box meets cells that stick out of it, by this share of their half-width
_SNAP_SOFTNESS = 0.05  # the drift of a face, in half-widths, over which it comes to take in the next cell
_SNAP_FADE = 0.3  # how fast that step gives way to the average, as the drift grows


def _etas(problem: Problem, eta: ArrayLike) -> jax.Array:
    check_problem(problem)
    check_logarithmic(problem.grid)
    n = problem.grid.ndim
    if not is_traced(eta):
        for value in _checks.floats("eta", eta).flat:
            _checks.density("eta", value)
    etas = jnp.ravel(jnp.asarray(eta, float))
    if etas.size not in (1, n):
        raise ValueError(f"eta has {etas.size} entries for {n} axes. Give one, or one per axis.")
    return jnp.broadcast_to(etas, n)


@standard_promotion()
def soft_cells(problem: Problem, eta: ArrayLike) -> jax.Array:
    """A smooth estimate of the number of cells, which works under `jax.grad`.

    `eta` takes the place of that of the logarithmic axes of `problem`: one value, or one per axis.
    """
    total = jnp.ones(())
    for axis, density in zip(problem.grid.axes, _etas(problem, eta)):
        if axis.quantizer is None:
            total *= axis.cells
            continue
        deadzone, ends = axis.quantizer.deadzone, np.array([axis.lo, axis.hi]) - axis.center
        distances, steady = jnp.maximum(np.abs(ends), deadzone), jnp.zeros(2)
        if axis.max_width is not None:
            knee = jnp.maximum(axis.max_width / (2 * density), deadzone)  # where the cells stop growing
            distances, steady = jnp.minimum(distances, knee), jnp.maximum(distances - knee, 0) / axis.max_width
        from_center = np.sign(ends) * (jnp.log(distances / deadzone) / (2 * jnp.arctanh(density)) + steady)
        # The dead zone is a cell, and an end cuts half a cell on average.
        has_deadzone, cut = ends[0] < deadzone and ends[1] > -deadzone, np.count_nonzero(np.abs(ends) > deadzone)
        total *= from_center[1] - from_center[0] + has_deadzone + cut / 2
    return total


def _region(promise: Promise) -> Set:
    """The one set of a promise that has an estimate: to stay in it for ever, to reach it, or both."""
    if promise.always is not None and not promise.targets and promise.afterwards is None and not promise.ends:
        return promise.always
    if promise.always is None and len(promise.targets) == 1 and not promise.repeats:
        (target,) = promise.targets
        if promise.afterwards is (None if promise.ends else target):
            return target
    raise ValueError(
        "soft_volume covers Stay, Reach and ReachAndStay. For another goal, use sweep, or tune one leg as Reach."
    )


def check_has_estimate(problem: Problem) -> None:
    conflicts.refuse({conflicts.ESTIMATE, *problem.options.features, *problem.spec.promise.features})


@standard_promotion()
def soft_volume(
    problem: Problem,
    eta: ArrayLike,
    tau: ArrayLike,
    *,
    mesh: int | None = None,
    rounds: int = 48,
    sharpness: float = 10.0,
) -> jax.Array:
    """A smooth estimate of the volume that wins, which works under `grad`, `jit` and `vmap`. It proves nothing.

    - `problem`: a `Problem` with a logarithmic axis, and the goal `Stay`, `Reach` or `ReachAndStay`.
    - `eta`: for its logarithmic axes: one value, or one per axis.
    - `tau`: the period.
    - `mesh`: the number of points per axis at which the estimate is made. By default it falls with the number of axes.
    - `rounds`: how many decisions it looks ahead.
    - `sharpness`: how steeply a point goes from losing to winning. More is nearer to the truth, and less smooth.

    Gradients also reach parameters that `f` closes over. Trust its trend, and not its value.
    """
    check_has_estimate(problem)
    etas, promise, grid = _etas(problem, eta), problem.spec.promise, problem.grid
    region = _region(promise)
    if has_masks(problem):
        raise ValueError("A set given as an array fits one grid only, and has no smooth estimate. Use Box or Sublevel.")
    if not is_traced(tau):
        _checks.positive("tau", tau)
    rounds, sharpness = _checks.count("rounds", rounds), _checks.positive("sharpness", sharpness)
    points = _MESH_POINTS.get(grid.ndim, 5) if mesh is None else _checks.count("mesh", mesh, least=3)
    error = _checks.per_axis("measurement_error", problem.measurement_error, grid.ndim)
    game = _Game(problem, Mesh(grid, points, etas), error, jnp.asarray(tau, float))
    free = game.everywhere if promise.avoid is None else game.margins(~promise.avoid)
    goal = game.margins(region).within(free)
    value = goal.of_cells if promise.ends else game.stay(goal, rounds)
    if promise.targets:
        value = game.reach(value, free, rounds)
    return jnp.sum(game.mesh.spacing.prod(axis=-1) * jax.nn.sigmoid(sharpness * value))


class _Margins(NamedTuple):
    """Between -1 and 1: how deep in a set each node's cell is, and the samples on the way of each of its actions."""

    of_cells: jax.Array  # (nodes,)
    of_paths: jax.Array  # (nodes, actions), or (1, 1) if there is nothing to tell them apart

    def within(self, other: _Margins) -> _Margins:
        return _Margins(*map(jnp.minimum, self, other))


class _Game:
    """A node's value is its own margin, or what its best action gives at the worst corner of its box."""

    def __init__(self, problem: Problem, mesh: Mesh, error: Floats, tau: Array) -> None:
        self.mesh, self._error = mesh, error
        grid, periodic = mesh.grid, np.array(mesh.grid.periodic)
        lo = jnp.where(periodic, mesh.nodes - mesh.radius, jnp.maximum(mesh.nodes - mesh.radius, grid.lo))
        hi = jnp.where(periodic, mesh.nodes + mesh.radius, jnp.minimum(mesh.nodes + mesh.radius, grid.hi))
        end, self._path = successors(problem, (lo + hi) / 2, (hi - lo) / 2 + error, tau)
        self._keeping, self._advancing = _outermost_cells(mesh, lo, hi, end._replace(radius=end.radius + error))
        on_grid = jnp.ones((1, 1)) if self._path is None else _room(grid, self._path.center, self._path.radius)
        self.everywhere = _Margins(jnp.ones(len(mesh.nodes)), on_grid)

    def margins(self, region: Set) -> _Margins:
        """Relative to the region's own size."""
        mesh, grid = self.mesh, self.mesh.grid

        def depth(x: Array, radius: Array) -> jax.Array:
            return as_it_is(lambda x, r: jnp.asarray(region.depth(grid, x, r)), x, radius)(jnp.asarray(x), radius)

        at_nodes = depth(mesh.nodes, jnp.zeros(mesh.nodes.shape))
        deepest = jnp.argmax(at_nodes)
        size = jnp.maximum(at_nodes[deepest], jnp.min(mesh.spacing / (grid.hi - grid.lo), axis=1)[deepest] / 4)

        def margin(x: Array, radius: Array) -> jax.Array:
            return _squash(2 * depth(x, radius) / jnp.minimum(size, 0.5))

        of_paths = jnp.ones((1, 1)) if self._path is None else margin(*self._path)
        return _Margins(margin(mesh.nodes, mesh.radius + self._error), of_paths).within(self.everywhere)

    def stay(self, safe: _Margins, rounds: int) -> jax.Array:
        keep = self._onward(self._keeping, safe)
        return _iterate(lambda value: jnp.minimum(safe.of_cells, keep(value)), safe.of_cells, rounds)

    def reach(self, target: jax.Array, free: _Margins, rounds: int) -> jax.Array:
        approach = self._onward(self._advancing, free)
        return _iterate(lambda value: jnp.maximum(target, jnp.minimum(free.of_cells, approach(value))), target, rounds)

    def _onward(self, corners: Array, allowed: _Margins) -> Callable[[jax.Array], jax.Array]:
        limit = jnp.minimum(_room(self.mesh.grid, corners, 0.0), allowed.of_paths[..., None])
        return functools.partial(_best_worst_case, self.mesh, self.mesh.places(corners), limit)


def _outermost_cells(mesh: Mesh, lo: Array, hi: Array, end: SoftBoxes) -> tuple[jax.Array, jax.Array]:
    """Where the cells at the corners of each box are, (nodes, actions, corners, n): for staying, and for reaching.

    Staying hangs on small moves. A face that drifts inward keeps its own cell, and one that drifts outward, however
    little, takes in the next. Reaching adds up many moves, and their average is what counts.
    """
    grid = mesh.grid
    signs = np.array(list(itertools.product((-1, 1), repeat=grid.ndim)))
    corners = end.center[:, :, None] + signs * end.radius[:, :, None]
    faces = jnp.where(signs < 0, lo[:, None], hi[:, None])[:, None]
    beside = mesh.half_widths(faces, 1)
    drift = signs * (corners - faces) / beside
    snap = beside * jnp.tanh(drift / _SNAP_SOFTNESS) * jnp.exp(-_SNAP_FADE * drift**2)
    overhang = _OVERHANG * mesh.half_widths(jnp.clip(end.center, grid.lo, grid.hi), 0)[:, :, None]
    return corners + signs * snap, corners + signs * overhang


def _room(grid: Grid, x: Array, radius: Array | float) -> jax.Array:
    """The margin of the boxes `x +- radius` in the domain."""
    room = (jnp.minimum(x - grid.lo, grid.hi - x) - radius) / (grid.hi - grid.lo)
    return _squash(4 * jnp.where(np.array(grid.periodic), 1, room).min(axis=-1))


def _squash(x: jax.Array) -> jax.Array:
    return x / jnp.sqrt(1 + x * x)


def _iterate(update: Callable[[jax.Array], jax.Array], value: jax.Array, rounds: int) -> jax.Array:
    return lax.scan(lambda old, _: (update(old), None), value, length=rounds)[0]


def _best_worst_case(mesh: Mesh, places: Array, limit: Array, value: jax.Array) -> jax.Array:
    """The maximum over actions of the minimum over corners. Only the corner that decides is differentiated."""

    def worth(value: jax.Array, places: Array, limit: Array) -> jax.Array:
        return jnp.minimum(mesh.interpolate(value, places), limit)

    table, rows = worth(*lax.stop_gradient((value, places, limit))), jnp.arange(len(value))
    choice = table.min(axis=2).argmax(axis=1)
    corner = table[rows, choice].argmin(axis=1)
    return worth(value, places[rows, choice, corner], limit[rows, choice, corner])
