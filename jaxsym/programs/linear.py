"""Linear solves by LU, whose pivots depend on the state although the solution does not.

The factors of `P A = L U` are stand-ins that no program may hold. They are followed, operation by operation, through
`U^-1 L^-1 P b` or `P' L'^-1 U'^-1 b`. Only a whole such chain is a solution, and that is written by Cramer's rule.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.extend import core

from jaxsym.programs.expression import Graph
from jaxsym.programs.primitives import aval_of

_LARGEST_SYSTEM = 6
Names = tuple[int, ...]
# What a triangular solve makes of a vector, by (lower, unit_diagonal, transpose_a).
_STEPS = {
    ("P b", (True, True, False)): "L^-1 P b",
    ("L^-1 P b", (False, False, False)): "x",
    ("b", (False, False, True)): "U'^-1 b",
    ("U'^-1 b", (True, True, True)): "P x",
}


class _Vector(NamedTuple):
    stage: str  # "LU", "pivots", "P", "P'", or one of `_STEPS`
    matrix: Names  # row by row
    rhs: Names = ()


class Solver:
    def __init__(self, graph: Graph, refuse: Callable[[str], int]) -> None:
        self._graph, self._refuse = graph, refuse
        self._names: dict[_Vector, Names] = {}
        self._vectors: dict[Names, _Vector] = {}
        self._indices: dict[int, tuple[_Vector, int]] = {}  # for an entry of a permutation: which, and its place
        self._computed: dict[Names, np.ndarray] = {}  # for factors that are numbers, their matrix
        self._determinant = functools.cache(self._expand)

    def follow(
        self, eqn: core.JaxprEqn, args: list[np.ndarray], move: Callable[[list[np.ndarray]], np.ndarray]
    ) -> list[np.ndarray] | None:
        """The results, if `eqn` is a step of such a chain. `move` does a gather whose indices are numbers."""
        name, zero = eqn.primitive.name, self._graph.zero
        if name == "lu" and args[0].shape[-1] == args[0].shape[-2]:
            return self._factorise(args[0])
        if not self._names:
            return None
        if name in ("lt", "convert_element_type") and all(entry in self._indices for entry in args[0].flat):
            if name == "lt":  # JAX asks of every index whether it counts from the end
                return [np.full(aval_of(eqn.outvars[0]).shape, zero)] if (args[1] == zero).all() else None
            return args if aval_of(eqn.outvars[0]).dtype in (np.int32, np.int64, np.uint32) else None
        if name == "lu_pivots_to_permutation" and eqn.params["permutation_size"] == args[0].shape[-1]:
            return self._converted(args[0], "pivots", "P")
        if name == "sort" and len(args) == 2 and eqn.params["dimension"] == args[0].ndim - 1:
            counts = (args[1] == [self._graph.constant(k) for k in range(args[1].shape[-1])]).all()
            inverse = self._converted(args[0], "P", "P'") if counts else None
            return inverse and [args[1], *inverse]
        if name == "gather":
            return self._permute(eqn, args, move)
        if name == "triangular_solve" and eqn.params["left_side"]:
            return self._substitute(eqn, args)
        return None

    def remember(self, matrices: np.ndarray, factors: np.ndarray, order: np.ndarray) -> None:
        """Note an `lu` that was computed, since it has no state in it."""
        for batch in np.ndindex(matrices.shape[:-2]):
            self._computed[(*factors[batch].flat, *order[batch])] = matrices[batch]

    def as_stand_ins(self, operands: list[np.ndarray]) -> list[np.ndarray] | None:
        """Stand-ins for computed factors and their permutation. Cramer's rule keeps zeros that the factors lose."""
        if len(operands) != 2:
            return None
        factors, order = sorted(operands, key=lambda operand: -operand.ndim)
        if not order.ndim or factors.shape != (*order.shape, order.shape[-1]):
            return None
        keys = [(*factors[batch].flat, *order[batch]) for batch in np.ndindex(order.shape[:-1])]
        if not all(key in self._computed for key in keys):
            return None
        hidden, _, hidden_order = self._factorise(
            np.array([self._computed[key] for key in keys]).reshape(factors.shape)
        )
        return [hidden if operand is factors else hidden_order for operand in operands]

    def _stand_ins(self, vector: _Vector, size: int) -> Names:
        if vector not in self._names:
            names = tuple(self._refuse("the operation `lu`, except as part of a whole solve") for _ in range(size))
            self._names[vector], self._vectors[names] = names, vector
            if vector.stage in ("P", "P'"):
                self._indices.update({name: (vector, place) for place, name in enumerate(names)})
        return self._names[vector]

    def _factorise(self, matrices: np.ndarray) -> list[np.ndarray]:
        size = matrices.shape[-1]
        flat = [tuple(matrix) for matrix in matrices.reshape(-1, size * size).tolist()]
        parts = ("LU", size * size, matrices.shape), *((stage, size, matrices.shape[:-1]) for stage in ("pivots", "P"))
        return [
            np.reshape([self._stand_ins(_Vector(stage, matrix), count) for matrix in flat], shape)
            for stage, count, shape in parts
        ]

    def _converted(self, lines: np.ndarray, old: str, new: str) -> list[np.ndarray] | None:
        result = lines.copy()
        for batch in np.ndindex(lines.shape[:-1]):
            vector = self._vectors.get(tuple(lines[batch]))
            if vector is None or vector.stage != old:
                return None
            result[batch] = self._stand_ins(vector._replace(stage=new), lines.shape[-1])
        return [result]

    def _permute(
        self, eqn: core.JaxprEqn, args: list[np.ndarray], move: Callable[[list[np.ndarray]], np.ndarray]
    ) -> list[np.ndarray] | None:
        """A gather whose result has, for each entry, one index from a permutation. Trying each value gives its line."""
        source, indices = args
        moving = np.isin(indices, list(self._indices))
        if not indices.size or (moving.sum(axis=-1) != 1).any() or None in map(self._graph.value, indices[~moving]):
            return None
        sizes = {len(self._names[self._indices[name][0]]) for name in indices[moving]}
        if len(sizes) > 1:
            return None
        (size,) = sizes
        lines = np.stack([move([source, np.where(moving, self._graph.constant(k), indices)]) for k in range(size)], -1)
        which = np.expand_dims(indices[moving].reshape(indices.shape[:-1]), eqn.params["dimension_numbers"].offset_dims)
        result = np.broadcast_to(which, lines.shape[:-1]).copy()
        for entry in np.ndindex(result.shape):
            (order, place), line = self._indices[int(result[entry])], tuple(lines[entry].tolist())
            found = self._vectors.get(line)
            if order.stage == "P":
                result[entry] = self._stand_ins(_Vector("P b", order.matrix, line), size)[place]
            elif found is not None and (found.stage, found.matrix) == ("P x", order.matrix):
                result[entry] = self._cramer(np.reshape(order.matrix, (size, size)).T, found.rhs)[place]
            else:
                return None
        return [result]

    def _substitute(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray] | None:
        result, size = args[1].copy(), args[0].shape[-1]
        flags = eqn.params["lower"], eqn.params["unit_diagonal"], eqn.params["transpose_a"]
        for batch in np.ndindex(result.shape[:-2]):
            factors = self._vectors.get(tuple(args[0][batch].flat))
            if factors is None or factors.stage != "LU":
                return None
            for column in result[batch].T:
                line = tuple(column.tolist())
                vector = self._vectors.get(line, _Vector("b", factors.matrix, line))
                stage = _STEPS.get((vector.stage, flags))
                if stage is None or vector.matrix != factors.matrix:
                    return None
                if stage == "x":
                    column[:] = self._cramer(np.reshape(vector.matrix, (size, size)), vector.rhs)
                else:
                    column[:] = self._stand_ins(vector._replace(stage=stage), size)
        return [result]

    def _cramer(self, matrix: np.ndarray, rhs: Names) -> list[int]:
        """Cramer's rule on each independent block. It has no pivots to choose, so it adds no jumps."""
        g, size = self._graph, len(rhs)
        linked = np.linalg.matrix_power((matrix != g.zero) | (g.zero != matrix.T) | np.eye(size, dtype=bool), size)
        blocks = list(map(np.flatnonzero, np.unique(linked, axis=0)))
        if max(map(len, blocks)) > _LARGEST_SYSTEM:
            return [self._refuse(f"`linalg.solve` with more than {_LARGEST_SYSTEM} coupled unknowns") for _ in rhs]
        solution, risks = [g.zero] * size, []
        for block in blocks:
            columns, side = tuple(map(tuple, matrix[np.ix_(block, block)].T)), tuple(rhs[k] for k in block)
            determinant = self._determinant(columns)
            for k, unknown in enumerate(block):
                solution[unknown] = g("div", self._determinant((*columns[:k], side, *columns[k + 1 :])), determinant)
            is_regular = abs(g.value(determinant) or 0) > 0
            risks.append([*side, *([] if is_regular else [g("div", g.one, determinant)])])
        # If one block is singular or undefined, then so is the whole system.
        for block, own in zip(blocks, risks):
            others = [name for risk in risks if risk is not own for name in risk]
            for unknown in block:
                solution[unknown] = g.undefined_with(solution[unknown], others)
        return solution

    def _expand(self, columns: tuple[Names, ...]) -> int:
        g = self._graph
        total = g.zero if columns else g.one
        for k, column in enumerate(columns):
            minor = self._determinant(tuple(other[1:] for other in columns[:k] + columns[k + 1 :]))
            total = g("sub" if k % 2 else "add", total, g("mul", column[0], minor))
        return total
