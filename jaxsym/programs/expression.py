"""Scalar expressions of the state, kept as a graph in which equal expressions are one node."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxsym.programs.guards import PARTIAL, move_inside, protect
from jaxsym.programs.pieces import Pieces
from jaxsym.programs.tables import fold

LEAVES = ("state", "constant", "table", "unsupported")
_TRUTHS = ("lt", "le", "eq", "and", "or", "not")
TESTS = (*_TRUTHS, "finite", "isnan")  # truth values are the numbers 0 and 1
# Operations whose value is constant between jumps.
STEPS = (*TESTS, "sign", "floor", "trunc", "rint", "region")
_EXACT: dict[str, Callable[..., Fraction | bool]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "square": lambda a: a * a,
    "abs": abs,
    "max": max,
    "min": min,
    "lt": operator.lt,
    "le": operator.le,
    "not": operator.not_,
}


class UnsupportedOperationError(NotImplementedError, ValueError):
    """A function of yours uses an operation that interval arithmetic does not cover. The message has your line."""


class Node(NamedTuple):
    op: str
    args: tuple[int, ...] = ()
    detail: Any = None  # a constant's value, an axis, a row of the table, an exponent, pieces or an error message


@dataclasses.dataclass(frozen=True)
class Program:
    """Nodes in an order that can be evaluated. Equal programs share compiled code."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    @property
    def cost(self) -> int:
        return sum(node.op not in LEAVES for node in self.nodes)


class Graph:
    """Builds expressions, which are named by integers.

    A term that depends on the input alone is a leaf: a row of `table`, with one value an input.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.axes: list[int] = []  # for each node, a bit for each axis that it depends on
        self.table: list[np.ndarray] = []
        self._known: dict[Node, int] = {}
        self._tests: dict[int, Node] = {}  # for a test that was folded into a table, how it was written
        self._may_be_undefined: list[bool] = []
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self._factor_one = self.twin(1.0)

    def _add(self, node: Node, axes: int = 0) -> int:
        if node not in self._known:
            self._known[node] = self._new(node, axes)
        return self._known[node]

    def _new(self, node: Node, axes: int) -> int:
        self.nodes.append(node)
        for arg in node.args:
            axes |= self.axes[arg]
        self.axes.append(axes)
        leaf = self.table[node.detail] if node.op == "table" else self.value(len(self.nodes) - 1) or 0
        inherited = any(self._may_be_undefined[arg] for arg in node.args)
        partial = node.op in PARTIAL
        if isinstance(node.detail, Pieces):
            partial = not node.detail.defined.all()
        self._may_be_undefined.append(partial or inherited or not np.isfinite(leaf).all())
        return len(self.nodes) - 1

    def twin(self, value: float) -> int:
        """A constant that is no other node, so that no rule takes it for `zero` or `one`."""
        return self._new(Node("constant", detail=value), 0)

    def factor(self, node: int) -> int:
        """For a factor that the user wrote. A 1 stays in the program, which is then the same for any other value."""
        return self._factor_one if node == self.one else node

    def state(self, axis: int) -> int:
        return self._add(Node("state", detail=axis), 1 << axis)

    def constant(self, value: float) -> int:
        return self._add(Node("constant", detail=np.nan if np.isnan(value) else float(value)))

    def tabulate(self, values: np.ndarray) -> int:
        self.table.append(np.asarray(values, np.float64))
        return self._add(Node("table", detail=len(self.table) - 1))

    @functools.cached_property
    def input_number(self) -> int:
        return self.tabulate(np.arange(len(self.table[0])))

    def unsupported(self, message: str) -> int:
        """A node that raises only if a result needs it. Its value is unknown, so it equals no other node."""
        name = self._new(Node("unsupported", detail=message), -1)
        self._may_be_undefined[name] = True
        return name

    def undefined_with(self, value: int, terms: Iterable[int]) -> int:
        """`value`, but undefined wherever one of the `terms` is, which a rewrite has dropped."""
        return self("add", value, self.reduce("add", [self("mul", self.zero, term) for term in terms]))

    def may_be_undefined(self, node: int) -> bool:
        return self._may_be_undefined[node]

    def value(self, node: int) -> float | None:
        return self.nodes[node].detail if self.nodes[node].op == "constant" else None

    def __call__(self, op: str, *args: int, detail: int | Pieces | None = None) -> int:
        args = tuple(sorted(map(int, args)) if op in ("add", "mul", "max", "min", "eq") else map(int, args))
        if op == "sinc" and detail == 0 and args[0] == self.zero:
            return self.one
        simpler = self._simplify(op, args)
        if simpler is None:
            simpler = fold(self, op, args)
            if simpler is not None and op in _TRUTHS and simpler > max(args):
                self._tests.setdefault(simpler, Node(op, args))
        if simpler is None and op in PARTIAL:
            simpler = move_inside(self, op, args)
        return self._add(Node(op, args, detail)) if simpler is None else simpler

    def _simplify(self, op: str, args: tuple[int, ...]) -> int | None:
        """An equal node, by rules that hold exactly in real arithmetic."""
        values = [self.value(arg) for arg in args]
        if op == "div" and args[1] == self.zero:
            return None
        numbers = [value for value in values if value is not None and abs(value) < 1e100]
        if op in _EXACT and len(numbers) == len(args):
            exact = Fraction(_EXACT[op](*map(Fraction, numbers)))
            if abs(exact) < 1e300 and Fraction(float(exact)) == exact:
                return self.constant(float(exact))
        first, last = args[0], args[-1]
        if op in ("where", "join"):
            if values[0] is not None or args[1] == last:
                return args[1] if values[0] else last
        elif op == "mul":
            if first == self.one:  # zero and one have the smallest names, so sorting puts them first
                return last
            if first == self.zero and not self._may_be_undefined[last]:
                return first
            if first == last:
                return self("square", first)
        elif op in ("add", "sub") and self.zero in args:
            return first if last == self.zero else last if op == "add" else self("neg", last)
        elif op == "neg" and self.nodes[first].op == "neg":
            return self.nodes[first].args[0]
        elif op == "div" and last == self.one:
            return first
        elif op == "sqrt" or (op == "pow" and (values[1] or 0) > 0):
            return first if first in (self.zero, self.one) else None
        elif op in ("expm1", "sin", "tanh", "exp") and first == self.zero:
            return self.one if op == "exp" else self.zero
        return None

    def reduce(self, op: str, terms: Iterable[int]) -> int:
        """Combine `terms` as a balanced tree, which keeps the graph shallow."""
        level = [term for term in terms if op != "add" or term != self.zero]
        while len(level) > 1:
            level = [self(op, *level[i : i + 2]) if i + 1 < len(level) else level[i] for i in range(0, len(level), 2)]
        return level[0] if level else self.one if op in ("mul", "and") else self.zero

    def power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self("div", self.one, self.power(base, -exponent))
        if exponent <= 2:
            return self.reduce("mul", [base] * exponent)
        return self("ipow", base, detail=exponent)

    def where(self, condition: int, then: int, otherwise: int) -> int:
        """A choice. It is a `join`, which has no jump, if the branches provably meet at the switch."""
        if (table := fold(self, "where", (condition, then, otherwise))) is not None:
            return table
        condition = self._as_written(condition)
        op, sides, _ = self.nodes[condition]
        if op == "lt" and self.value(sides[0]) == 0.5 and self.nodes[sides[1]].op in _TRUTHS:
            return self.where(sides[1], then, otherwise)  # lax.cond makes a number of its condition
        if not self.axes[condition]:
            return self("where", condition, then, otherwise)
        branches = [protect(self, then, condition, True), protect(self, otherwise, condition, False)]
        if op in ("lt", "le") and self._meet(sides, branches):
            return self("join", condition, *branches)
        if op == "eq" and branches[1] != otherwise and self._meet(sides, branches):
            return branches[1]  # the guard only filled a hole, which the branch has lost
        if op == "not" and self.nodes[sides[0]].op == "eq" and branches[0] != then:
            return self.where(sides[0], otherwise, then)
        return self("where", condition, *branches)

    def _as_written(self, condition: int) -> int:
        """A guard protects its branch by the terms that it compares, which a table would hide."""
        op, args, _ = self._tests.get(condition, self.nodes[condition])
        return self._add(Node(op, tuple(map(self._as_written, args)))) if op in _TRUTHS else condition

    def _meet(self, sides: tuple[int, ...], branches: list[int]) -> bool:
        """Whether the branches are provably equal where the two sides of a comparison are."""
        for moving, fixed in (sides, sides[::-1]):
            if self.axes[moving] and self.value(fixed) is not None:
                first, second = self.substitute(branches, {moving: fixed})
                return first == second
        return False

    def substitute(self, roots: list[int], changes: Mapping[int, int]) -> list[int]:
        """`roots`, with each key of `changes` replaced by its value."""
        replaced = dict(changes)
        for name in self.needed(roots, above=min(changes, default=len(self.nodes))):
            op, args, detail = self.nodes[name]
            if name not in changes and any(arg in replaced for arg in args):
                replaced[name] = self(op, *(replaced.get(arg, arg) for arg in args), detail=detail)
        return [replaced.get(root, root) for root in roots]

    def needed(self, roots: Iterable[int], above: int = -1) -> list[int]:
        """The nodes that `roots` are built from, operands first."""
        seen, stack = set(), list(roots)
        while stack:
            name = stack.pop()
            if name > above and name not in seen:
                seen.add(name)
                stack.extend(self.nodes[name].args)
        return sorted(seen)

    def is_affine(self, roots: Iterable[int]) -> bool:
        """Whether the expressions are written as affine functions of the state."""
        for name in self.needed(roots):
            op, moving = self.nodes[name].op, [self.axes[arg] != 0 for arg in self.nodes[name].args]
            scaled = (op == "mul" and not all(moving)) or (op == "div" and not moving[1])
            if any(moving) and not (op in ("add", "sub", "neg") or scaled or (op == "where" and not moving[0])):
                return False
        return True

    def program(self, outputs: Iterable[int]) -> Program:
        outputs = list(outputs)
        renamed = {name: position for position, name in enumerate(self.needed(outputs))}
        nodes = [self.nodes[name] for name in renamed]
        for node in nodes:
            if node.op == "unsupported":
                raise UnsupportedOperationError(node.detail)
        return Program(
            tuple(node._replace(args=tuple(renamed[arg] for arg in node.args)) for node in nodes),
            tuple(renamed[name] for name in outputs),
        )
