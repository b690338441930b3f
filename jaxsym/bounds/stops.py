"""Where a range of successor cells is proved to end, though its box is padded beyond."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np

from jaxsym._types import Array, Integers
from jaxsym.bounds.faces import FAR, MARGINS, Face, FlowProver, MapProver
from jaxsym.bounds.hybrid import Hybrid
from jaxsym.enclosures.intervals import Interval, narrow
from jaxsym.enclosures.walls import Walls
from jaxsym.geometry.grid import Grid
from jaxsym.plants.plant import Plant
from jaxsym.programs.by_input import is_still
from jaxsym.programs.expression import UnsupportedOperationError

_INPUTS_AT_ONCE = 2**13


class Stops(NamedTuple):
    """For one axis, the pairs of which each claim is proved. A claim that holds for none is None."""

    still: Array | None = None  # the state keeps its cell
    floor: Array | None = None  # it does not pass the lower face of the grid
    ceiling: Array | None = None
    never_falls: Array | None = None  # it does not pass the lower face of its own cell
    never_rises: Array | None = None

    def given(self, standing: Array) -> "Stops":
        """The claims that are left if the walls held only for the pairs `standing`."""
        return Stops(self.still, *(None if claim is None else claim & standing for claim in self[1:]))


def for_validated(
    plant: Plant, grid: Grid, error: np.ndarray, tau: float, tube: bool, dtype: type, together: bool = False
) -> tuple[list[Stops], Walls | None]:
    """The stops under each input, and the walls that the enclosure must keep to, if any would help.

    With `together`, a flow has only the walls that stand under every input.
    """
    still, has_roots = _still(plant, error), _has_roots(plant)
    if plant.system.discrete:
        holds = _faces_of_map(plant, grid, error)
        # A map is only read on the grid, so the start may be cut to it whatever the map does.
        bounded = ((error == 0) & ~np.array(grid.periodic))[:, None] & ~np.array([axis.open_ends for axis in grid.axes])
        limits = np.where(bounded, np.stack([grid.lo, grid.hi], axis=1), [-np.inf, np.inf])[..., None]
        return _stops(plant, still, holds), _walls(limits, limits, limits, dtype) if has_roots else None

    one_way = _one_way(plant, error) & ~still[:, None]
    holds, needless = np.zeros((2, grid.ndim, 2, len(plant.inputs)), bool)
    limits, felt, near = (np.where([[True], [False]], -np.inf, np.full(holds.shape, np.inf)) for _ in range(3))
    batches = [slice(None)] if together else _batches(plant)
    provers = [FlowProver(plant, grid, error, chosen, MARGINS) for chosen in batches]

    def is_needless(prover: FlowProver, face: Face) -> np.ndarray:
        if has_roots:
            return np.zeros(prover.inputs, bool)
        return np.asarray(still[face.axis, prover.chosen] | (not tube and prover.is_left_quickly(face, tau)))

    # The proofs take a while, and most plants plainly have no use for them.
    may_help = any((each.may_hold(face) & ~is_needless(each, face)).any() for each in provers for face in each.faces)
    for prover in provers if may_help else []:
        proved, chosen = prover.prove(together), prover.chosen
        if not any(found.any() for found in proved.values()):
            continue
        # For each input, the widest of the neighbourhoods with the most faces.
        best = np.sum(list(proved.values()), axis=0).argmax(axis=0), np.arange(prover.inputs)
        # On an axis that the plant ignores, one cell may stand for all, so its coordinates mean nothing.
        read = [i for i in range(grid.ndim) if not plant.ignores(i)]
        for i in read:
            near[i, :, chosen] = np.array(prover.near[i])[:, best[0], 0]
        for face, found in proved.items():
            at = (face.axis, face.side, chosen)
            holds[at] = found[best]
            if face.axis in read:
                limits[at] = np.where(holds[at], prover.place(face), limits[at])
                felt[at] = np.where(holds[at], prover.felt(face)[best], felt[at])
            if holds[at].any():
                needless[at] = is_needless(prover, face)
    if not (holds & ~needless).any():
        return _stops(plant, still, np.zeros_like(holds), one_way), None
    return _stops(plant, still, holds, one_way), _walls(limits, felt, near, dtype)


def for_hybrid(
    hybrid: Hybrid, grid: Grid, error: np.ndarray, schedule: Integers, dtype: type
) -> tuple[list[Stops], Walls | None]:
    """The input and the mode change within a hold, so only what holds for all of them counts.

    Claims are (chosen input, acting input), or one for all. A state that the jump can move has none.
    """
    plant, rows = hybrid.f.plant, hybrid.f.shape[-1]
    proved, walls = [Stops()] * grid.ndim, None
    if not plant.system.discrete:  # the faces of a map are proved for states on the grid, which a jump may leave
        proved, walls = for_validated(plant, grid, error, 0.0, True, dtype, together=True)
        proved = jax.tree.map(lambda claim: claim.all(keepdims=True), proved)
    if walls is not None:
        walls = Walls(*([Interval(lo.min(keepdims=True), hi.max(keepdims=True)) for lo, hi in part] for part in walls))
    still = np.asarray(_still(plant, error).reshape(grid.ndim, -1, rows)[:, :, schedule].all(axis=(1, 2)))
    return [
        claims._replace(still=resting if resting.any() else None) if hybrid.keeps(i) else Stops()
        for i, (claims, resting) in enumerate(zip(proved, still))
    ], walls


def for_hand_made(plant: Plant, grid: Grid, error: np.ndarray) -> list[Stops]:
    """Such a bound does not follow the path, so it gets what holds under every input, however far the path goes."""
    holds = np.zeros((grid.ndim, 2, len(plant.inputs)), bool)
    with contextlib.suppress(UnsupportedOperationError):  # then nothing is proved of the faces
        plant.graph.program(plant.rates)
        if plant.system.discrete:
            holds = _faces_of_map(plant, grid, error)
        else:
            for chosen in _batches(plant):
                for face, found in FlowProver(plant, grid, error, chosen, (FAR,)).prove().items():
                    holds[face.axis, face.side, chosen] = found[0]
    still, holds = (np.asarray(claims.all(axis=-1, keepdims=True)) for claims in (_still(plant, error), holds))
    return _stops(plant, still, holds)


def is_followed_off_grid(plant: Plant) -> bool:
    """A map with a root has walls at the ends of the grid, so its boxes may miss a run that has left."""
    return not (plant.system.discrete and _has_roots(plant))


def _has_roots(plant: Plant) -> bool:
    return any(plant.graph.nodes[name].op in ("sqrt", "pow") for name in plant.graph.needed(plant.rates))


def _batches(plant: Plant) -> list[slice]:
    return [slice(start, start + _INPUTS_AT_ONCE) for start in range(0, len(plant.inputs), _INPUTS_AT_ONCE)]


def _still(plant: Plant, error: np.ndarray) -> np.ndarray:
    """(n, M): whether each state stays where it is, and is measured there."""
    still = np.zeros((plant.axes, len(plant.inputs)), bool)
    for i in np.flatnonzero((error == 0) & (plant.disturbance == 0)):
        still[i] = is_still(plant.graph, plant.written[i], int(i), plant.system.discrete)
    return still


def _one_way(plant: Plant, error: np.ndarray) -> np.ndarray:
    """(n, 2, M): whether each state of a flow never falls, and whether it never rises, wherever the plant is."""
    one_way = np.zeros((plant.axes, 2, len(plant.inputs)), bool)
    for i in np.flatnonzero(error == 0):
        if plant.graph.axes[plant.written[i]] % (1 << plant.axes) == 0:  # other rates seldom keep a sign
            lo, hi = plant.range_of(plant.written[i])
            one_way[i, 0] = (lo <= hi) & (lo >= plant.disturbance[i])
            one_way[i, 1] = (lo <= hi) & (hi <= -plant.disturbance[i])
    return one_way


def _faces_of_map(plant: Plant, grid: Grid, error: np.ndarray) -> np.ndarray:
    holds = np.zeros((grid.ndim, 2, len(plant.inputs)), bool)
    for chosen in [] if grid.is_open else _batches(plant):  # the proof is for samples on the grid
        for face, found in MapProver(plant, grid, error, chosen).prove().items():
            holds[face.axis, face.side, chosen] = found
    return holds


def _stops(plant: Plant, still: np.ndarray, holds: np.ndarray, one_way: np.ndarray | bool = False) -> list[Stops]:
    # On an axis that the plant ignores, the rate is the same on every cell's face as on the grid's.
    ignored = np.array([plant.ignores(i) for i in range(plant.axes)])[:, None, None]
    of_cells = holds & ignored | one_way
    by_axis = zip(still, holds & ~ignored & ~of_cells.all(axis=-1, keepdims=True), of_cells)
    return [
        Stops(*(claim[:, None] if claim.any() else None for claim in (resting, *of_grid, *of_cell)))
        for resting, of_grid, of_cell in by_axis
    ]


def _walls(limits: np.ndarray, felt: np.ndarray, near: np.ndarray, dtype: type) -> Walls:
    """From arrays (n, 2, M). The limits are rounded outward, and the neighbourhood inward."""
    outward = [[narrow(lo, hi, dtype) for lo, hi in ends[..., None]] for ends in (limits, felt)]
    return Walls(outward[0], outward[1], [Interval(*narrow(hi, lo, dtype)[::-1]) for lo, hi in near[..., None]])
