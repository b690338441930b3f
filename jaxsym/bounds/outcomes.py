"""All the values that an expression can take, over all states, where its tests, tables and roundings make them few."""

import itertools
import math

import numpy as np

from jaxsym._arrays import on_host
from jaxsym._types import Floats
from jaxsym.plants.plant import Plant
from jaxsym.programs.evaluation import apply
from jaxsym.programs.expression import STEPS, TESTS, Graph
from jaxsym.programs.leaves import RULES

_MOST = 256
_CHOICES = ("where", "join")
_KEEP_THE_UNIT = ("add", "sub", "neg", "abs", "min", "max", *_CHOICES)
_EITHER_WAY = np.array([[0.0], [1.0]])


def outcomes(plant: Plant, root: int) -> Floats | None:
    """(k, inputs or 1), with each test going either way. None if they are too many.

    NaN is a value that is not known, and whose enclosure is undefined.
    """
    graph, unit = plant.graph, units(plant.graph, root)
    found: dict[int, Floats | None] = {}
    for name in graph.needed([root]):
        values = _stored(graph, name)
        if values is None:
            values = _combined(graph, name, [found[arg] for arg in graph.nodes[name].args])
        if values is None and name in unit and graph.nodes[name].op != "region":  # which no value depends on
            lo, hi = plant.range_of(name)
            first, last = np.ceil(np.min(lo) / unit[name]), np.floor(np.max(hi) / unit[name])
            values = unit[name] * np.arange(first, last + 1)[:, None] if last - first < _MOST else None
        found[name] = None if values is None else np.unique(values, axis=0)
    return found[root]


def units(graph: Graph, root: int) -> dict[int, float]:
    """For the parts of an expression that have one: a power of 2, at most 1, that divides all their finite values.

    Rounding keeps such a unit, so it holds in floating point as in real arithmetic.
    """
    unit: dict[int, float] = {}
    for name in graph.needed([root]):
        op, args, _ = graph.nodes[name]
        known = [unit.get(arg, 0.0) for arg in args]
        if (values := _stored(graph, name)) is not None:
            found = min(map(_unit_of, np.unique(values[np.isfinite(values)])), default=1.0)
        elif op in ("mul", "square"):
            found = known[0] * known[-1]
        elif op == "div" and math.frexp(divisor := abs(graph.value(args[1]) or 0.0))[0] == 0.5:  # a power of 2
            found = min(known[0] / divisor, 1.0)
        else:
            found = 1.0 if op in STEPS else min(known) if op in _KEEP_THE_UNIT else 0.0
        if found > 2.0**-30:
            unit[name] = found
    return unit


def _unit_of(value: float) -> float:
    return 1 / value.as_integer_ratio()[1]


def _stored(graph: Graph, name: int) -> Floats | None:
    """The values of a constant, of a term of the input, or of a look-up table of steps."""
    op, _, detail = graph.nodes[name]
    if op == "lookup" and detail.is_steps:  # an entry that no float holds counts as those either side
        return np.append(np.unique(detail.bounds), [np.nan] * graph.may_be_undefined(name))[:, None]
    return np.array([graph.table[detail] if op == "table" else [detail]]) if op in ("constant", "table") else None


def _combined(graph: Graph, name: int, operands: list[Floats | None]) -> Floats | None:
    """The results of an operation on every choice of its operands."""
    node, known = graph.nodes[name], [values for values in operands if values is not None]
    if node.op == "lookup" or not known or len(known) < len(operands):  # a table's own rounding is not the user's
        return None
    if node.op in TESTS and any(np.isnan(values).any() for values in known):
        return _EITHER_WAY
    if node.op in _CHOICES and np.isnan(known[0]).any():
        known[0] = _EITHER_WAY
    if math.prod(map(len, known)) > _MOST:
        return None
    with on_host():
        return np.array([apply(RULES, node, choice) for choice in itertools.product(*known)], float)
