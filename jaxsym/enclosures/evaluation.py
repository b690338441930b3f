"""Running a scalar program on batches of intervals."""

import math
from collections.abc import Container, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._arrays import on_host
from jaxsym._types import Array
from jaxsym.enclosures.forms import forms
from jaxsym.enclosures.intervals import INTERVAL_OPS, Boxes, Interval, constant, outward
from jaxsym.enclosures.lookups import TABLE_OPS
from jaxsym.enclosures.signs import HOST_OPS, SIGNED_OPS
from jaxsym.programs.evaluation import LARGEST_FUSED, Rules, apply, run
from jaxsym.programs.expression import Program
from jaxsym.programs.layers import LEAVES, layers_of
from jaxsym.programs.sums import has_dots

_PLAIN, _SIGNED, _ON_HOST = (rules | TABLE_OPS for rules in (INTERVAL_OPS, SIGNED_OPS, HOST_OPS))


def enclose(program: Program, x: Sequence[Interval], table: Interval, keep_signs: bool = False) -> Boxes:
    """Intervals that hold the outputs for all states in the boxes `x`. The rows of `table` broadcast against them.

    With `keep_signs`, no exact sign is lost to rounding, at some cost.
    """
    signed = range(len(program.nodes)) if keep_signs else under_roots(program)
    if has_dots(program):
        ranges = forms(program, list(x), [(lo + hi) / 2 for lo, hi in x], table, signed).range
        return [rounded(Interval(*ends), x[0].lo.dtype) for ends in zip(*ranges)]
    if program.cost > LARGEST_FUSED:
        return _in_layers(program, x, table, signed)
    rows = {node.detail for node in program.nodes if node.op == "table"}
    terms = {row: Interval(table.lo[row], table.hi[row]) for row in sorted(rows)}
    return _one_by_one(program, _PLAIN, x, terms, signed)


def rounded(x: Interval, dtype: np.dtype) -> Interval:
    """The same or a little wider, in this precision."""
    return x if x.lo.dtype == dtype else outward(x.lo.astype(dtype), x.hi.astype(dtype))


def enclose_on_host(program: Program, x: Sequence[Interval], table: Sequence[Interval]) -> Boxes:
    """The same in NumPy's float64, with every exact sign kept."""
    boxes = [Interval(*(np.asarray(end, np.float64) for end in ends)) for ends in x]
    with on_host():
        return _one_by_one(program, _ON_HOST, boxes, table)


def under_roots(program: Program) -> set[int]:
    """The nodes that feed a root or a power, which a value just below zero would leave undefined."""
    found: set[int] = set()
    for name, node in reversed(list(enumerate(program.nodes))):
        if name in found:
            found.update(node.args)
        elif node.op in ("sqrt", "pow"):
            found.add(node.args[0])
    return found


def _one_by_one(
    program: Program,
    rules: Rules[Interval],
    x: Sequence[Interval],
    table: Sequence[Interval] | Mapping[int, Interval],
    signed: Container[int] = (),
) -> Boxes:
    dtype = np.dtype(x[0].lo.dtype).type
    return run(program, lambda name: _SIGNED if name in signed else rules, x, table, lambda c: constant(c, dtype))


def _in_layers(program: Program, x: Sequence[Interval], table: Interval, signed: Container[int]) -> Boxes:
    """One array operation for all like nodes of equal depth, so that code size follows depth alone."""
    nodes, dtype = program.nodes, np.dtype(x[0].lo.dtype).type
    groups = [layer.names for layer in layers_of(program, signed) if layer.op not in LEAVES]
    states, terms, fixed = ([name for name, node in enumerate(nodes) if node.op == op] for op in LEAVES)
    row = {name: place for place, name in enumerate(states + terms + fixed + sum(groups, []))}

    shape = jnp.broadcast_shapes(table.lo.shape[1:], *(jnp.shape(end.lo) for end in x))
    numbers: np.ndarray = np.array([constant(nodes[name].detail, dtype) for name in fixed], dtype).reshape(-1, 2)
    leaves: list[Array] = [
        jnp.array([[jnp.broadcast_to(end, shape) for end in x[nodes[name].detail]] for name in states]),
        jnp.stack(table, axis=1)[np.array([nodes[name].detail for name in terms], int)],
        numbers.reshape(-1, 2, *[1] * len(shape)),
    ]
    values = jnp.zeros((len(nodes), 2, math.prod(shape)), dtype)
    for names, part in zip((states, terms, fixed), leaves):
        if names:  # one at a time, or XLA writes the whole array three times
            part = jnp.broadcast_to(part, (len(part), 2, *shape)).reshape(len(part), 2, -1)
            values = lax.dynamic_update_slice_in_dim(values, part, row[names[0]], 0)
    for group in groups:
        operands = []
        for column in np.array([[row[arg] for arg in nodes[name].args] for name in group], np.int32).T:
            picked = values.at[column].get(mode="promise_in_bounds")
            operands.append(Interval(picked[:, 0], picked[:, 1]))
        rules = _SIGNED if group[0] in signed else _PLAIN
        results = jnp.stack(apply(rules, nodes[group[0]], operands), axis=1)
        values = lax.dynamic_update_slice_in_dim(values, results, row[group[0]], 0)
    return [Interval(*values[row[name]].reshape(2, *shape)) for name in program.outputs]
