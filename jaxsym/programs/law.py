"""A control law as data: a list of scalar operations, which can be saved, checked and written as C."""

import collections
import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsym._arrays import is_on_host, on_host, xp
from jaxsym._runtime import is_traced
from jaxsym._types import Array, Floats
from jaxsym.programs.evaluation import LARGEST_FUSED, evaluate
from jaxsym.programs.expression import Node, Program
from jaxsym.programs.layers import LEAVES, Layered
from jaxsym.programs.pieces import TABLE_OPS
from jaxsym.programs.primitives import aval_of
from jaxsym.programs.sums import has_dots

LARGEST_LAW = 100_000  # multiplications and additions; and other operations besides
_MOST_NODES = 4 * LARGEST_LAW
_VALUES_AT_ONCE = 2**22  # on the host
_UNARY = (
    "neg square ipow abs sqrt cbrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "logistic softplus erf sinc sign floor trunc rint finite isnan not"
)
_ARITHMETIC = ("add", "sub", "mul")
OPERANDS = {  # a `dot` has any number
    **dict.fromkeys(["state", "table", "constant"], 0),
    **dict.fromkeys(_UNARY.split(), 1),
    **dict.fromkeys("add sub mul div pow max min atan2 lt le eq and or".split(), 2),
    **dict.fromkeys(["where", "join"], 3),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """The plant's input, from the measured state and the number of a command."""

    program: Program
    table: Floats  # (rows, M): the terms that depend on the command alone
    axes: int

    def __post_init__(self) -> None:
        nodes, outputs = self.program.nodes, self.program.outputs
        counts = collections.Counter(node.op for node in nodes)
        in_dots = sum(2 * len(node.args) - 1 for node in nodes if node.op == "dot")
        _check_size(in_dots + sum(counts[op] for op in _ARITHMETIC), "multiplications and additions")
        _check_size(sum(counts[op] for op in counts if op not in (*LEAVES, *_ARITHMETIC, "dot")), "other operations")
        _check_size(len(nodes), "operations and numbers", _MOST_NODES)
        for place, node in enumerate(nodes):
            if node.op in TABLE_OPS:
                raise ValueError(
                    "The law searches a table, as jnp.interp and jnp.searchsorted do, which a controller cannot hold. "
                    "Write it with jnp.where or jnp.clip."
                )
            if node.op not in OPERANDS and node.op != "dot":
                raise ValueError(
                    f"The law uses `{node.op!s:.20}`, which a controller cannot hold. Write it without that."
                )
            if not self._fits(node) or not all(_is_in(arg, range(place)) for arg in node.args):
                raise ValueError(f"Operation {place} of the law, `{node.op}`, has an operand that is out of range.")
        if not 0 < len(outputs) <= LARGEST_LAW or not all(_is_in(output, range(len(nodes))) for output in outputs):
            raise ValueError("The law has no result, or one that is out of range.")

    def _fits(self, node: Node) -> bool:
        """Whether the node has as many operands, and such a detail, as its operation needs."""
        op, args, detail = node
        if op == "dot":
            return type(detail) is tuple and 0 < len(args) == len(detail) and all(map(math.isfinite, detail))
        ranges = {"state": range(self.axes), "table": range(len(self.table)), "ipow": range(2, 2**31), "sinc": range(1)}
        fits = (
            _is_in(detail, ranges[op]) if op in ranges else type(detail) is (float if op == "constant" else type(None))
        )
        return fits and len(args) == OPERANDS[op]

    @property
    def channels(self) -> int:
        return len(self.program.outputs)

    def __call__(self, x: Array, command: Array | int) -> Array:
        """Inputs (..., m) for the states (..., n), under the commands (...) with these numbers."""
        if is_traced(x, command):
            return jnp.stack(self._values(jnp.asarray(x, float), jnp.asarray(self.table.copy())[:, command]), axis=-1)
        with on_host():
            return np.stack(self._values(np.asarray(x, float), self.table[:, command]), axis=-1)

    def _values(self, x: Array, rows: Array) -> list[Array]:
        shape = np.broadcast_shapes(x.shape[:-1], rows.shape[1:])
        if self._layered is None:
            values = evaluate(self.program, [x[..., i] for i in range(self.axes)], list(rows))
            return [xp.broadcast_to(value, shape) for value in values]
        states, terms = (
            xp.broadcast_to(part, (*shape, part.shape[-1])).reshape(-1, part.shape[-1]).T
            for part in (x, xp.moveaxis(rows, 0, -1))
        )
        count = max(1, states.shape[1])
        size = max(1, _VALUES_AT_ONCE // self._layered.size) if is_on_host() else count
        parts = [self._layered.at(states[:, k : k + size], terms[:, k : k + size]) for k in range(0, count, size)]
        return list(xp.concatenate(parts, 1).reshape(self.channels, *shape))

    @functools.cached_property
    def _layered(self) -> Layered | None:
        return Layered(self.program) if has_dots(self.program) or self.program.cost > LARGEST_FUSED else None


@dataclasses.dataclass(frozen=True, eq=False)
class FinalLaw:
    """A law that takes over for good, and brings the state to a point."""

    law: Law
    point: Floats  # (n,)
    near: Floats  # (n,): the state is this near to the point,
    periods: int  # from so many periods after the law took over


def refuse_large(jaxpr: core.ClosedJaxpr) -> None:
    """Count the matrix products that read the state, which is far quicker than splitting them into operations."""
    moving, count = {jaxpr.jaxpr.invars[0]}, 0
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in moving for atom in eqn.invars):
            moving.update(eqn.outvars)
            if eqn.primitive.name == "dot_general":
                terms = math.prod(aval_of(eqn.invars[0]).shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
                count += aval_of(eqn.outvars[0]).size * (2 * terms - 1)
    _check_size(count, "multiplications and additions in its matrix products")


def _check_size(count: int, what: str, limit: int = LARGEST_LAW) -> None:
    if count > limit:
        raise ValueError(
            f"The law has {count:,} {what}, and may have {limit:,}. Use a smaller one: a network's weight takes one "
            "multiplication and one addition, so two hidden layers of 220 units are about the most."
        )


def _is_in(value: object, allowed: range) -> bool:
    return type(value) is int and value in allowed
