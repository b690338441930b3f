"""A shield's search as one operation on rows, for NumPy's arrays and inside the caller's `jit`, `vmap` and `scan`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import batching, mlir

from jaxsym._runtime import Placement, float64, in_threads, is_traced, older_emitters
from jaxsym._types import Array
from jaxsym.shields.backups import Plan
from jaxsym.shields.choice import Question, answer
from jaxsym.shields.kernels import Layout, pack
from jaxsym.shields.proof import Setting

# Eager calls come in blocks of one size, so that they share compiled code. An accelerator works on a whole block at
# once. On a CPU the states take turns, so that none waits for the longest search.
_BLOCK_ON_CPU, _LANES = 16, 256


class Rows(NamedTuple):
    """For P states."""

    memory: Array  # (P, 1 + n), in float32: 0 for no plan, or else the number of its law from 1 on; and its shift
    x: Array  # (P, n)
    wish: Array  # (P, m)


class Results(NamedTuple):
    memory: Array
    u: Array  # (P, m)
    is_wish: Array  # (P,)
    periods: Array  # (P,)


class Solver:
    """Compiled code sees `Rows` side by side in one array, and `Results` likewise."""

    def __init__(self, setting: Setting) -> None:
        self.setting, placement = setting, Placement.of(None)
        with float64(), jax.core.eval_context():
            self._solve = functools.partial(_for(Layout.of(setting), placement.on_cpu), placement.put(pack(setting)))
        self._block = _BLOCK_ON_CPU if placement.on_cpu else _LANES

    def __call__(self, rows: Rows, is_test: bool = False) -> Results:
        """See `Question` for `is_test`."""
        if is_traced(rows):
            results = _SOLVE.bind(lax.stop_gradient(jnp.concatenate(rows, axis=1)), solver=self, is_test=is_test)
        else:
            results = self.eagerly(np.concatenate(rows, axis=1, dtype=float), is_test)
        memory, u = results[:, : rows.memory.shape[1]], results[:, rows.memory.shape[1] : -2]
        return Results(memory.astype(np.float32), u, results[:, -2] > 0, results[:, -1])

    def eagerly(self, rows: np.ndarray, is_test: bool) -> np.ndarray:
        def block(start: int) -> np.ndarray:
            given, padded = rows[start : start + self._block], np.full((self._block, rows.shape[1]), np.nan)
            padded[: len(given)] = given
            # The rows are known, even if the caller is being traced. Uncompiled, the search would take hours.
            with float64(), jax.core.eval_context(), jax.disable_jit(False):
                return np.asarray(self._solve(padded, np.array(len(given)), np.array(is_test)))[: len(given)]

        if len(rows) <= self._block:
            return block(0)
        starts = range(0, len(rows), self._block)
        return np.concatenate([results for _, results in in_threads(block, starts, first_alone=True)])


@functools.lru_cache(maxsize=32)
def _for(layout: Layout, on_cpu: bool) -> Callable[..., Array]:
    """Shields of one layout share it. As a static argument, the layout would be hashed in every call."""

    def shield(numbers: Array, rows: Array, count: Array, is_test: Array) -> Array:
        return solve(on_cpu, cast(Setting, layout.unpack(numbers)), rows, count, is_test)

    return jax.jit(shield, compiler_options=older_emitters())


def solve(on_cpu: bool, setting: Setting, rows: Array, count: Array, is_test: Array) -> Array:
    """For the first `count` rows at least."""
    setting, n = dataclasses.replace(setting, on_cpu=on_cpu), len(setting.least_error)

    def one(row: Array) -> Array:
        (number,), shift, x, wish = jnp.split(row.astype(float), [1, 1 + n, 1 + 2 * n])
        law = jnp.where(setting.backups.holds(number - 1, shift), number - 1, -1).astype(int)
        u, is_wish, plan, periods = answer(setting, Question(x, wish, Plan(law, shift.astype(np.float32)), is_test))
        memory = jnp.where(jnp.isnan(u).any(), 0, jnp.append(1 + plan.law, plan.shift))
        return jnp.hstack([memory, u, is_wish, periods]).astype(rows.dtype)

    if on_cpu:
        empty = jnp.zeros((len(rows), _width(setting)), rows.dtype)
        return (
            lax.fori_loop(0, count, lambda k, results: results.at[k].set(one(rows[k])), empty) if len(rows) else empty
        )
    size = min(max(len(rows), 1), _LANES)
    padded = jnp.pad(rows, [(0, -len(rows) % size), (0, 0)], constant_values=np.nan)
    return lax.map(jax.vmap(one), padded.reshape(-1, size, rows.shape[1])).reshape(-1, _width(setting))[: len(rows)]


def _width(setting: Setting) -> int:
    """Of a row of results."""
    return 1 + len(setting.least_error) + len(setting.doubts.input) + 2


def _shape(rows: jax.core.ShapedArray, solver: Solver, is_test: bool) -> jax.core.ShapedArray:
    return rows.update(shape=(rows.shape[0], _width(solver.setting)), weak_type=False)


def _lowered(
    on_cpu: bool, context: mlir.LoweringRuleContext, rows: ir.Value, solver: Solver, is_test: bool
) -> Sequence[ir.Value]:
    def run(rows: Array) -> Array:
        # Or XLA would rewrite the arithmetic for these very numbers.
        setting = lax.optimization_barrier(jax.tree.map(np.array, solver.setting))
        return solve(on_cpu, setting, rows, np.array(len(rows)), np.array(is_test))

    # Under `shard_map`, the rows' type also says that they differ from device to device, which loops would not accept.
    plain = [
        jax.core.ShapedArray(aval.shape, aval.dtype) for aval in cast(list[jax.core.ShapedArray], context.avals_in)
    ]
    with float64():
        return mlir.lower_fun(run, multiple_results=False)(dataclasses.replace(context, avals_in=plain), rows)


def _batched(operands: Sequence[Array], axes: Sequence[int], **parameters: object) -> tuple[Array, int]:
    rows = jnp.moveaxis(operands[0], axes[0], 0)
    results = _SOLVE.bind(rows.reshape(-1, rows.shape[2]), **parameters)
    return results.reshape(*rows.shape[:2], results.shape[1]), 0


# An operation of its own, which is traced only as it is lowered. So it can use float64 where its caller has none, and
# under `vmap` its loops still end when they are done.
_SOLVE = Primitive("jaxsym_shield")
_SOLVE.def_impl(lambda rows, solver, is_test: jnp.asarray(solver.eagerly(np.asarray(rows, float), is_test), rows.dtype))
_SOLVE.def_abstract_eval(_shape)
batching.primitive_batchers[_SOLVE] = _batched
mlir.register_lowering(_SOLVE, functools.partial(_lowered, False))
mlir.register_lowering(_SOLVE, functools.partial(_lowered, True), platform="cpu")
