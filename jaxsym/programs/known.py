"""Terms without the state. They are computed while tracing, once for each input, and become leaves of the graph."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.extend import core

from jaxsym._runtime import user_has_float64
from jaxsym._types import Array
from jaxsym.programs.constants import nested
from jaxsym.programs.expression import Graph
from jaxsym.programs.primitives import aval_of, each

# Spares the commonest terms of the input a compilation each.
_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "div": np.divide,
    **{name: getattr(np, name) for name in "sin cos tan atan sqrt exp log abs square".split()},
    "lt": np.less,
    "eq": np.equal,
    "convert_element_type": np.asarray,
}
_OTHER_DRAW = (
    "The random draw at {} is made in 64 bits here and in 32 bits in your own calls, which gives other numbers. "
    "Name a 32-bit dtype, as in jax.random.normal(key, dtype=jnp.float32), keep the seed between 0 and 2**31, or draw "
    "outside the function. If it stands for noise, declare it: System(f, disturbance=...)."
)


class Known:
    """Turns values into nodes, and nodes back into the very same values.

    A leaf holds floats, and `graph.zero` may have either sign. So a zero whose sign is known has a node of its own,
    and a key, a complex number or a long integer is held here, behind a node that is refused if it meets the state.
    """

    def __init__(self, graph: Graph, inputs: int, refuse: Callable[[str], int]) -> None:
        self._graph, self._inputs, self._refuse = graph, inputs, refuse
        self._plus_zero, self._minus_zero = graph.twin(0.0), graph.twin(-0.0)
        self._held: dict[int, np.ndarray] = {}  # with a first axis over the inputs, of length 1 for a constant
        self._doubtful: set[int] = set()  # held, since the user's own calls would give another value
        self._wrap_key: dict[object, Callable[[Array], jax.Array]] = {}

    def is_number(self, names: np.ndarray) -> bool:
        return all(self._graph.nodes[name].op in ("constant", "table") for name in names.flat)

    def holds(self, names: np.ndarray) -> bool:
        return all(self._graph.nodes[name].op in ("constant", "table") or name in self._held for name in names.flat)

    def varies(self, args: Sequence[np.ndarray]) -> bool:
        names = (name for arg in args for name in arg.flat)
        return any(self._graph.nodes[name].op == "table" or len(self._held.get(name, ())) > 1 for name in names)

    def unsigned(self, names: np.ndarray) -> np.ndarray:
        """The same with the graph's one zero, which its simplifications know."""
        return np.where((names == self._plus_zero) | (names == self._minus_zero), self._graph.zero, names)

    def constants(self, value: Array) -> np.ndarray:
        if not is_computable(jax.typeof(value)):
            return each(lambda _: self._refuse(f"values of type {jax.typeof(value)}"), np.zeros(np.shape(value), int))
        return self._leaves(np.asarray(self._data(value))[None], np.shape(value), varies=False)

    def tabulate(self, values: np.ndarray) -> np.ndarray:
        """Leaves for an array whose first axis runs over the inputs."""
        columns = values.reshape(self._inputs, -1).T
        return np.array([self._graph.tabulate(column) for column in columns], int).reshape(values.shape[1:])

    def _leaves(self, values: np.ndarray, shape: tuple[int, ...], varies: bool) -> np.ndarray:
        if values.shape[1:] != shape or values.dtype.kind == "c":
            what = "a complex number" if values.dtype.kind == "c" else "a random key"
            return self._hold(values, shape, lambda: self._refuse(f"{what} together with the state"))
        rounded = values.astype(np.float64)
        names = self.tabulate(rounded) if varies else each(self._graph.constant, rounded[0])
        if values.dtype.kind not in "iub" and not varies:
            return np.where(rounded[0] == 0, np.where(np.signbit(rounded[0]), self._minus_zero, self._plus_zero), names)
        if values.dtype.kind not in "iu" or not (np.abs(rounded) >= 2**53).any():
            return names
        held = self._hold(values, shape, lambda: self._refuse("an integer beyond 2**53 together with the state"))
        # The largest integer is what a minimum starts from. As infinity it compares rightly, and no sum is defined.
        endless = self._hold(values, shape, lambda: self._graph.twin(np.inf))
        held = np.where((values == np.iinfo(values.dtype).max).all(axis=0) & (not varies), endless, held)
        return np.where((rounded.astype(object) == values.astype(object)).all(axis=0), names, held)

    def _hold(self, values: np.ndarray, shape: tuple[int, ...], stand_in: Callable[[], int]) -> np.ndarray:
        names = np.zeros(shape, int)
        for index in np.ndindex(shape):
            names[index] = name = stand_in()
            self._held[name] = values[(slice(None), *index)]
        return names

    def _data(self, value: Array) -> Array:
        """A key as its raw words, on a last axis. Anything else as it is."""
        if not _is_key(jax.typeof(value).dtype):
            return value
        self._wrap_key[value.dtype] = functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(value))
        return jax.random.key_data(value)

    def values(self, names: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Known nodes as numbers, with a first axis over the inputs; it has length 1 for constants."""
        kind = np.uint32 if _is_key(dtype) else dtype

        def column(name: int) -> np.ndarray:
            op, _, detail = self._graph.nodes[name]
            if name in self._held:
                return self._held[name]
            return (self._graph.table[detail] if op == "table" else np.array([detail])).astype(kind)

        if not names.size:
            return np.zeros((1, *names.shape), kind)
        values = np.array(np.broadcast_arrays(*map(column, names.flat))).swapaxes(0, 1)
        return values.reshape(len(values), *names.shape, *values.shape[2:])

    def bind(self, eqn: core.JaxprEqn, values: Sequence[np.ndarray], **changes: float) -> list[np.ndarray]:
        """The results of `eqn` for each row of `values`."""

        def call(*operands: Array) -> list[Array]:
            dtypes = (aval_of(atom).dtype for atom in eqn.invars)
            wrapped = [self._wrap_key[dtype](x) if _is_key(dtype) else x for dtype, x in zip(dtypes, operands)]
            results = eqn.primitive.bind(*wrapped, **{**eqn.params, **changes})
            return list(map(self._data, results if eqn.primitive.multiple_results else [results]))

        rows = max((len(value) for value in values), default=1)
        if rows == 1:
            return [np.asarray(result)[None] for result in call(*(value[0] for value in values))]
        if any(part.primitive.name.startswith(("random_", "rng_", "pure_callback")) for part in _within(eqn)):
            # `vmap` changes what some generators draw, and what a callback is handed.
            results = jax.lax.map(lambda k: call(*(jax.numpy.asarray(v)[k % len(v)] for v in values)), np.arange(rows))
            return list(map(np.asarray, results))
        # An array that every input shares, such as a table to look up, is not copied for each.
        axes = [None if len(value) < rows and value.size > 1 else 0 for value in values]
        operands = [v[0] if axis is None else np.broadcast_to(v, (rows, *v.shape[1:])) for v, axis in zip(values, axes)]
        return list(map(np.asarray, jax.vmap(call, tuple(axes))(*operands)))

    def compute(self, eqn: core.JaxprEqn, args: list[np.ndarray], line: str) -> list[np.ndarray] | None:
        """The results of an operation on known nodes; None if these do not settle them."""
        if not _is_pure(eqn):
            return None
        graph, results = self._graph, self._results(eqn, args)
        floats = [jax.numpy.issubdtype(aval_of(atom).dtype, np.floating) for atom in eqn.invars]
        flipped = [np.where(arg == graph.zero, self._minus_zero, arg) if f else arg for f, arg in zip(floats, args)]
        unsigned = any((a != b).any() for a, b in zip(args, flipped))
        # A constant result can be `graph.zero` in turn. A zero in a table has a sign, so that must agree too.
        agree = (lambda a, b: a.tobytes() == b.tobytes()) if self.varies(args) else _are_equal
        if unsigned and not all(map(agree, results, self._results(eqn, flipped))):
            return None
        shapes = [aval_of(var).shape for var in eqn.outvars]
        doubts = [graph.nodes[name].detail for arg in args for name in arg.flat if name in self._doubtful]
        if not user_has_float64() and self._draws_by_precision(eqn, args):
            doubts.append(_OTHER_DRAW.format(line))
        if doubts and not self._is_muted(eqn, args, results[0]):
            names = [self._hold(*pair, lambda: graph.unsupported(doubts[0])) for pair in zip(results, shapes)]
            self._doubtful.update(name for result in names for name in result.flat)
            return names
        names = [self._leaves(result, shape, self.varies(args)) for result, shape in zip(results, shapes)]
        return list(map(self.unsigned, names)) if unsigned or doubts else names

    def _results(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        values = [self.values(arg, aval_of(atom).dtype) for arg, atom in zip(args, eqn.invars)]
        dtype, plain = aval_of(eqn.outvars[0]).dtype, all(map(self.is_number, args))
        if (
            eqn.primitive.name in _NUMPY
            and plain
            and dtype in (np.float64, bool)
            and len({v.ndim for v in values}) == 1
        ):
            with np.errstate(all="ignore"):
                return [_NUMPY[eqn.primitive.name](*values).astype(dtype)]
        return self.bind(eqn, values)

    def _draws_by_precision(self, eqn: core.JaxprEqn, args: list[np.ndarray]) -> bool:
        """Whether `eqn` draws other random numbers with 64-bit types than without."""
        if eqn.primitive.name == "random_seed":
            seeds = self.values(args[0], aval_of(eqn.invars[0]).dtype)
            return seeds.itemsize == 8 and not ((seeds >= 0) & (seeds < 2**32)).all()
        draws = [part for part in _within(eqn) if part.primitive.name.startswith(("random_", "rng_"))]
        atoms = [part.invars[0] if part.primitive.name == "random_seed" else part.outvars[-1] for part in draws]
        return any(not _is_key(aval.dtype) and aval.dtype.itemsize == 8 for aval in map(aval_of, atoms))

    def _is_muted(self, eqn: core.JaxprEqn, args: list[np.ndarray], result: np.ndarray) -> bool:
        """Whether a draw is multiplied by zero, as noise is that has been switched off."""
        has_zero_factor = any(all(self._graph.value(name) == 0 for name in arg.flat) for arg in args)
        return eqn.primitive.name == "mul" and has_zero_factor and not result.any()


def is_real(aval: object) -> bool:
    kinds = (np.floating, np.integer, np.bool_)
    return isinstance(aval, jax.core.ShapedArray) and any(jax.numpy.issubdtype(aval.dtype, kind) for kind in kinds)


def is_computable(aval: object) -> bool:
    """Whether this is an array of numbers or keys, and not, say, a reference that can be written to."""
    return is_real(aval) or (isinstance(aval, jax.core.ShapedArray) and (_is_key(aval.dtype) or aval.dtype.kind == "c"))


def _is_key(dtype: np.dtype) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def _are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(((a == b) | ((a != a) & (b != b))).all())


def _within(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield eqn
    for param in eqn.params.values():
        for body in param if isinstance(param, tuple) else [param]:
            if isinstance(body, core.ClosedJaxpr | core.Jaxpr):
                yield from (inner for part in nested(body) for inner in part.eqns)


def _is_pure(eqn: core.JaxprEqn) -> bool:
    """Whether the same operands always give the same results. Printing does no harm."""
    only_prints = all("Debug" in type(effect).__name__ for effect in eqn.effects)
    return only_prints and not any(part.primitive.name == "rng_uniform" for part in _within(eqn))
