"""A shield's search as one operation on rows, for NumPy's arrays and inside the caller's `jit`, `vmap` and `scan`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
    def __init__(self, setting: Setting) -> None:
        self.setting, placement = setting, Placement.of(None)
        numbers, structure = jax.tree.flatten(setting)
        with float64(), jax.core.eval_context():
            self._solve = functools.partial(_for(structure, placement.on_cpu), placement.put(numbers))
        self._block = _BLOCK_ON_CPU if placement.on_cpu else _LANES

    def __call__(self, rows: Rows, extra: float = 0.0) -> Results:
        """With so many times the least error more in each reading, at this sample."""
        if is_traced(rows):
            return Results(*_SOLVE.bind(*lax.stop_gradient(rows), solver=self, extra=extra))
        count, size = len(rows.x), self._block

        def block(start: int) -> Results:
            given = min(size, count - start)
            padded = Rows._make(_padded(part[start : start + size], size) for part in rows)
            # The rows are known, even if the caller is being traced. Uncompiled, the search would take hours.
            with float64(), jax.core.eval_context(), jax.disable_jit(False):
                results = self._solve(padded, np.array(given), np.array(extra))
            return Results._make(np.asarray(part)[:given] for part in results)

        if count <= size:
            return block(0)
        blocks = [results for _, results in in_threads(block, range(0, count, size), first_alone=True)]
        return Results._make(map(np.concatenate, zip(*blocks)))


@functools.lru_cache(maxsize=32)
def _for(structure: jax.tree_util.PyTreeDef, on_cpu: bool) -> Callable[..., Results]:
    """Shields of one structure share it. As a static argument, the structure would be hashed in every call."""

    def shield(numbers: list[Array], rows: Rows, count: Array, extra: Array) -> Results:
        return solve(on_cpu, jax.tree.unflatten(structure, numbers), rows, count, extra)

    return jax.jit(shield, compiler_options=older_emitters())


def _padded(part: Array, size: int) -> np.ndarray:
    return np.concatenate([part, np.full((size - len(part), part.shape[1]), np.nan, part.dtype)])


def solve(on_cpu: bool, setting: Setting, rows: Rows, count: Array, extra: Array) -> Results:
    """For the first `count` rows at least."""
    setting = dataclasses.replace(setting, on_cpu=on_cpu)
    error = setting.doubts.reading + extra * setting.least_error

    def one(row: Rows) -> Results:
        number, shift = row.memory[0], row.memory[1:]
        plan = Plan(jnp.where(setting.backups.holds(number - 1, shift), number - 1, -1).astype(int), shift)
        u, is_wish, plan, periods = answer(setting, Question(row.x.astype(float), error, row.wish.astype(float), plan))
        memory = jnp.where(jnp.isnan(u).any(), 0, jnp.append(1 + plan.law, plan.shift).astype(np.float32))
        return Results(memory, u.astype(row.wish.dtype), is_wish, periods.astype(np.int32))

    if not on_cpu:
        return jax.vmap(one)(rows) if len(rows.x) <= _LANES else _in_blocks(jax.vmap(one), rows, _LANES)

    def fill(k: Array, results: Results) -> Results:
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, one(Rows._make(r[k] for r in rows)))

    return lax.fori_loop(0, count, fill, Results._make(jnp.zeros(a.shape, a.dtype) for a in _shapes(*rows)))


def _in_blocks(function: Callable[[Rows], Results], rows: Rows, size: int) -> Results:
    count = len(rows.x)
    padded = (jnp.pad(part, [(0, -count % size), (0, 0)], constant_values=np.nan) for part in rows)
    results = lax.map(function, Rows._make(part.reshape(-1, size, part.shape[1]) for part in padded))
    return Results._make(part.reshape(-1, *part.shape[2:])[:count] for part in results)


def _shapes(memory: Array, x: Array, wish: Array, **_: object) -> list[jax.core.ShapedArray]:
    kinds = (memory.shape, memory.dtype), (wish.shape, wish.dtype), (x.shape[:1], bool), (x.shape[:1], np.int32)
    return [jax.core.ShapedArray(shape, np.dtype(dtype)) for shape, dtype in kinds]


def _lowered(
    on_cpu: bool, context: mlir.LoweringRuleContext, *rows: object, solver: Solver, extra: float
) -> Sequence[ir.Value]:
    def run(*rows: Array) -> Results:
        # Or XLA would rewrite the arithmetic for these very numbers.
        setting = lax.optimization_barrier(jax.tree.map(np.array, solver.setting))
        return solve(on_cpu, setting, Rows(*rows), np.array(len(rows[0])), np.array(extra))

    with float64():
        return mlir.lower_fun(run)(context, *rows)


def _batched(rows: Sequence[Array], axes: Sequence[int | None], **parameters: object) -> tuple[list[Array], list[int]]:
    size = next(part.shape[axis] for part, axis in zip(rows, axes) if axis is not None)
    rows = [batching.bdim_at_front(part, axis, size) for part, axis in zip(rows, axes)]
    results = _SOLVE.bind(*(part.reshape(-1, part.shape[2]) for part in rows), **parameters)
    return [part.reshape(size, rows[0].shape[1], *part.shape[1:]) for part in results], [0] * len(results)


def _eagerly(memory: Array, x: Array, wish: Array, solver: Solver, extra: float) -> list[Array]:
    results = solver(Rows(np.asarray(memory), np.asarray(x, float), np.asarray(wish, float)), extra)
    return list(map(jnp.asarray, results._replace(u=results.u.astype(wish.dtype))))


# An operation of its own, which is traced only as it is lowered. So it can use float64 where its caller has none, and
# under `vmap` its loops still end when they are done.
_SOLVE = Primitive("jaxsym_shield")
_SOLVE.multiple_results = True
_SOLVE.def_impl(_eagerly)
_SOLVE.def_abstract_eval(_shapes)
batching.primitive_batchers[_SOLVE] = _batched
mlir.register_lowering(_SOLVE, functools.partial(_lowered, False))
mlir.register_lowering(_SOLVE, functools.partial(_lowered, True), platform="cpu")
