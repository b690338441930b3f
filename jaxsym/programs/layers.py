"""A program as layers of like nodes. One array operation does a whole layer, so the code grows with depth alone."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Container, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._arrays import is_on_host, xp
from jaxsym._types import Array, Integers, Tree
from jaxsym.programs.evaluation import apply
from jaxsym.programs.expression import Node, Program
from jaxsym.programs.points import POINT_OPS, stored_on_cpu

LEAVES = ("state", "table", "constant")
_FEWEST_ROWS = 4  # of a matrix


@dataclasses.dataclass(frozen=True, eq=False)
class Layer:
    """R nodes with the same operation, none of which reads another."""

    names: list[int]
    nodes: list[Node]

    @property
    def op(self) -> str:
        return self.nodes[0].op

    @functools.cached_property
    def details(self) -> np.ndarray:
        """(R,) for leaves. For dots, the weights (R, K), with zeros to fill up a short sum."""
        if self.op != "dot":
            return np.array([node.detail for node in self.nodes])
        return np.array([(*node.detail, *[0.0] * (self._terms - len(node.args))) for node in self.nodes])

    @functools.cached_property
    def operands(self) -> list[Integers]:
        """The names (R,) of each operand. Dots have one entry: (K,) if they all read the same nodes, or else (R, K)."""
        if self.op != "dot":
            return list(np.array([node.args for node in self.nodes], int).T)
        if all(node.args == self.nodes[0].args for node in self.nodes):
            return [np.array(self.nodes[0].args)]
        return [np.array([node.args + node.args[:1] * (self._terms - len(node.args)) for node in self.nodes])]

    @functools.cached_property
    def _terms(self) -> int:
        return max(len(node.args) for node in self.nodes)

    def times(self, weights: np.ndarray, x: Array) -> Array:
        """For a layer of dots: the sums (R, ...) of its operands `x`, with these weights (R, K)."""
        weights = weights.astype(x.dtype)
        if self.operands[0].ndim == 2:
            return xp.sum(weights.reshape(*weights.shape, *[1] * (x.ndim - 2)) * x, 1)
        return np.tensordot(weights, x, 1) if is_on_host() else jnp.tensordot(weights, x, 1, precision="highest")


def layers_of(program: Program, apart: Container[int] = ()) -> list[Layer]:
    """The leaves first, and every layer after those that it reads. Nodes in `apart` share none with other nodes."""
    nodes, depths = program.nodes, [0] * len(program.nodes)
    rows = collections.Counter(node.args for node in nodes if node.op == "dot")
    groups: dict[tuple[object, ...], list[int]] = {(0, op): [] for op in LEAVES}
    for name, (op, args, detail) in enumerate(nodes):
        depths[name] = 1 + max((depths[arg] for arg in args), default=-1)
        if op == "dot":  # a full matrix, or else sums of about the same length, as in a pruned network
            detail = args if rows[args] >= _FEWEST_ROWS else len(args).bit_length()
        groups.setdefault((depths[name], op, detail, name in apart) if args else (0, op), []).append(name)
    ordered = sorted(filter(None, groups.values()), key=lambda names: depths[names[0]])
    return [Layer(names, [nodes[name] for name in names]) for names in ordered]


class _Rows:
    """Where some nodes' values are, among those of the layers."""

    def __init__(self, names: Integers, homes: Integers, places: Integers) -> None:
        self._shape, homes, places = names.shape, homes[names.ravel()], places[names.ravel()]
        self._parts = {int(home): _index(places[homes == home]) for home in np.unique(homes)}
        self._order = _index(np.argsort(np.argsort(homes, kind="stable")))

    def of(self, values: Sequence[Tree]) -> Tree:
        def picked(*arrays: Array) -> Array:
            parts = [array[index] for array, index in zip(arrays, self._parts.values())]
            if len(parts) > 1:
                rest = np.broadcast_shapes(*(part.shape[1:] for part in parts))
                parts = [xp.concatenate([xp.broadcast_to(part, (len(part), *rest)) for part in parts])[self._order]]
            return parts[0].reshape(*self._shape, *parts[0].shape[1:])

        return jax.tree.map(picked, *(values[home] for home in self._parts))


def _index(places: Integers) -> Integers | slice:
    return slice(int(places[0]), int(places[-1]) + 1) if (np.diff(places) == 1).all() else places.astype(np.int32)


class Layered:
    """Runs a program on values of any kind, whose arrays have a first axis over the nodes of a layer."""

    def __init__(self, program: Program, apart: Container[int] = ()) -> None:
        self.layers = layers_of(program, apart)
        homes, places = np.zeros((2, len(program.nodes)), int)
        for home, layer in enumerate(self.layers):
            homes[layer.names], places[layer.names] = home, range(len(layer.names))
        self._operands = [[_Rows(names, homes, places) for names in layer.operands] for layer in self.layers]
        self._outputs = _Rows(np.array(program.outputs), homes, places)
        # How many values are alive for one state, at most.
        self.size = len(program.nodes) + max((names.size for part in self.layers for names in part.operands), default=0)

    def run(self, rule: Callable[[Layer, list[Tree]], Tree]) -> Tree:
        """The outputs, along the first axis. `rule` gives a layer's values from those of its operands."""
        values: list[Tree] = []
        for layer, operands in zip(self.layers, self._operands):
            values.append(rule(layer, [rows.of(values) for rows in operands]))
        return self._outputs.of(values)

    def at(self, x: Array, table: Array) -> Array:
        """The outputs (outputs, P) at the states (n, P), with the rows (rows, P) of the table."""

        def rule(layer: Layer, operands: list[Array]) -> Array:
            if layer.op == "constant":
                with np.errstate(over="ignore"):
                    return layer.details[:, None].astype(x.dtype)
            if layer.op in LEAVES:
                return (x if layer.op == "state" else table)[layer.details]
            if layer.op == "dot":
                return layer.times(layer.details, operands[0])
            return stored_on_cpu(apply(POINT_OPS, layer.nodes[0], operands))

        values = self.run(rule)
        return xp.broadcast_to(values, (len(values), x.shape[1]))
