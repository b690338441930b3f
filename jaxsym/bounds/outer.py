"""Whether the outer cell past an open end, which is unbounded, can be followed by its one face.

It can if no other state depends on that one, and if of two runs the one that starts further out stays so.
"""

import numpy as np

from jaxsym.bounds.faces import FAR
from jaxsym.bounds.hybrid import Hybrid
from jaxsym.plants.feedback import Loop
from jaxsym.plants.plant import Plant
from jaxsym.programs.derivatives import derivative
from jaxsym.programs.expression import UnsupportedOperationError


def can_follow(plant: Plant, hybrid: Hybrid | None, axis: int) -> bool:
    if isinstance(plant, Loop):  # a sampled law can overshoot, and so swap two runs
        return plant.ignores(axis)
    parts = [plant] if hybrid is None else [stage.plant for stage in hybrid.stages]
    try:
        return all(part.ignores(axis) or _keeps_order(part, axis) for part in parts)
    except UnsupportedOperationError:
        return False


def _keeps_order(plant: Plant, axis: int) -> bool:
    """A flow does if its slope is bounded, which also rules out an escape in finite time. A map does if it rises."""
    graph, own = plant.graph, plant.written[axis]
    graph.program(plant.written)
    if plant.jaxpr.effects or any(graph.axes[node] >> axis & 1 for i, node in enumerate(plant.written) if i != axis):
        return False
    leaves = range(plant.axes + len(plant.ranges))
    (slope,) = derivative(graph, [own], [graph.one if i == axis else graph.zero for i in leaves])
    value = plant.range_of(own, FAR)
    rise = plant.range_of(slope, np.where(np.arange(plant.axes) == axis, np.inf, FAR))
    is_tame = np.isfinite(rise.lo) & np.isfinite(rise.hi) & ((rise.lo >= 0) | (not plant.system.discrete))
    return bool(np.all(is_tame & (value.lo <= value.hi)))
