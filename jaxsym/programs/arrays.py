"""Primitives that work on whole arrays: indexing a table, sorting, convolution and triangular factors."""

import functools

import jax
import numpy as np
from jax.extend import core

from jaxsym.programs import tables
from jaxsym.programs.expression import Graph
from jaxsym.programs.primitives import Refused, aval_of, check_arithmetic

_LONGEST_SORT, _LARGEST_TRIANGLE = 32, 12


def look_up(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray | None:
    """Constants that are picked by the result of a search, as tables. JAX itself says which ones each index picks."""
    params, names = eqn.params, args[0].astype(float)
    result = np.zeros(aval_of(eqn.outvars[0]).shape, int)
    if eqn.primitive.name == "dynamic_slice":
        pick = jax.vmap(lambda row: eqn.primitive.bind(names, *row, **params))
        return tables.take(g, [int(arg) for arg in args[1:]], lambda rows: np.asarray(pick(rows.astype(int)), int))
    if eqn.primitive.name != "gather":
        return None
    params = {**params, "fill_value": float(fill_of(g, eqn)), "unique_indices": False, "indices_are_sorted": False}
    offsets = params["dimension_numbers"].offset_dims
    gather = jax.vmap(lambda row: eqn.primitive.bind(names, jax.numpy.broadcast_to(row, args[1].shape), **params))

    def entries(place: tuple[int | slice, ...], rows: np.ndarray) -> np.ndarray:
        return np.asarray(gather(rows.astype(int)), int)[(slice(None), *place)]

    for batch in np.ndindex(args[1].shape[:-1]):
        numbers = iter(batch)
        place = tuple(slice(None) if axis in offsets else next(numbers) for axis in range(result.ndim))
        found = tables.take(g, args[1][batch].tolist(), functools.partial(entries, place))
        if found is None:
            return None
        result[place] = found
    return result


def fill_of(g: Graph, eqn: core.JaxprEqn) -> int:
    """What a gather gives for an index that is out of range."""
    return g.constant(np.nan if eqn.params["fill_value"] is None else eqn.params["fill_value"])


def sort(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
    """Swaps of neighbours, which keep ties in order. The first array holds the keys."""
    axis = eqn.params["dimension"]
    if eqn.params["num_keys"] > 1 or (len(args) > 1 and not eqn.params["is_stable"]):
        raise Refused("a `sort` by several keys, or one that may reorder ties")
    if args[0].shape[axis] > _LONGEST_SORT:
        raise Refused(f"a `sort` of more than {_LONGEST_SORT} entries")
    keys, *others = results = [np.moveaxis(arg, axis, -1).copy() for arg in args]
    length = keys.shape[-1]
    for line in np.ndindex(keys.shape[:-1]):
        for sweep in range(length):
            for k in range(sweep % 2, length - 1, 2):
                pair = (*line, slice(k, k + 2))
                a, b = keys[pair]
                swap = g("lt", b, a)
                if g.may_be_undefined(a) or g.may_be_undefined(b):  # `min` spreads NaN, where sorting puts it last
                    keys[pair] = g("join", swap, b, a), g("join", swap, a, b)
                else:
                    keys[pair] = g("min", a, b), g("max", a, b)
                for other in others:
                    a, b = other[pair]
                    other[pair] = g("where", swap, b, a), g("where", swap, a, b)
    return [np.moveaxis(result, -1, axis) for result in results]


def convolve(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
    """Convolving one entry alone with a numbered kernel shows which weight it meets in each result."""
    signal, kernel = args
    if aval_of(eqn.outvars[0]).dtype.kind != "f":
        raise Refused("a convolution of integers")
    check_arithmetic(eqn)
    bind = functools.partial(eqn.primitive.bind, **{**eqn.params, "preferred_element_type": None})
    units = np.eye(signal.size).reshape(-1, *signal.shape)
    met = np.rint(jax.vmap(bind, (0, None))(units, np.arange(1.0, kernel.size + 1).reshape(kernel.shape))).astype(int)
    sums = [
        g.reduce("add", [g("mul", g.factor(x), g.factor(kernel.flat[k - 1])) for x, k in zip(signal.flat, column) if k])
        for column in met.reshape(signal.size, -1).T
    ]
    return [np.array(sums, int).reshape(met.shape[1:])]


def cholesky(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
    size, result = _side(args[0]), np.full(args[0].shape, g.zero)
    for batch in np.ndindex(result.shape[:-2]):
        matrix, factor = args[0][batch], result[batch]
        for i, j in zip(*np.tril_indices(size)):
            rest = g("sub", matrix[i, j], _inner(g, factor[i, :j], factor[j, :j]))
            factor[i, j] = g("sqrt", rest) if i == j else g("div", rest, factor[j, j])
        # If the matrix is not positive definite, JAX gives NaN in every entry.
        zero_or_nan = g("mul", g.zero, g("div", g.one, factor[-1, -1]))
        for i, j in zip(*np.tril_indices(size)):
            factor[i, j] = g("add", factor[i, j], zero_or_nan)
    return [result]


def triangular_solve(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
    params, result = eqn.params, args[1].copy()
    size = _side(args[0]) if any(g.axes[name] for name in args[0].flat) else args[0].shape[-1]
    check_arithmetic(eqn)
    transposed = params["transpose_a"] == params["left_side"]
    order = list(range(size))[:: 1 if params["lower"] != transposed else -1]
    for batch in np.ndindex(result.shape[:-2]):
        matrix = args[0][batch].T if transposed else args[0][batch]
        for x in result[batch].T if params["left_side"] else result[batch]:
            for done, i in enumerate(order):
                rest = g("sub", x[i], _inner(g, matrix[i, order[:done]], x[order[:done]]))
                x[i] = rest if params["unit_diagonal"] else g("div", rest, matrix[i, i])
    return [result]


def sign_bit(g: Graph, a: int) -> int:
    """The angle of (-1, a) tells -0 from 0, and its interval covers both signs wherever `a` may be zero."""
    return g("lt", g("atan2", a, g.constant(-1)), g.zero)


def _side(matrix: np.ndarray) -> int:
    if matrix.shape[-1] > _LARGEST_TRIANGLE:
        raise Refused(f"a triangular factor with more than {_LARGEST_TRIANGLE} rows")
    return int(matrix.shape[-1])


def _inner(g: Graph, a: np.ndarray, b: np.ndarray) -> int:
    return g.reduce("add", [g("mul", left, right) for left, right in zip(a, b)])


RULES = {"sort": sort, "conv_general_dilated": convolve, "cholesky": cholesky, "triangular_solve": triangular_solve}
