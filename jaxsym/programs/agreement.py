"""The check of a trace against plain calls of the user's own function. It can refute a trace, and never prove one."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsym import _checks
from jaxsym._runtime import float64
from jaxsym._types import Array, Floats, Shape
from jaxsym.programs import constants, mistakes
from jaxsym.programs.expression import STEPS
from jaxsym.programs.leaves import RULES, Leaves
from jaxsym.programs.origins import arrays_of, names_jax
from jaxsym.programs.snapshot import as_function, plain_calls
from jaxsym.programs.switches import near_switches

# JAX's operations are slow one at a time, so a function that uses many of them is tried at fewer points.
_FEWEST_POINTS, _MOST_WITH_JAX, _OPERATIONS = 16, 64, 4000
_REPEATS, _NUDGES = 8, 8
_LARGEST_SAVED = 10**6
_ROUNDING = 1e-11  # of one float64 operation, with much room
_NOISE = "Declare noise as a disturbance or as uncertain, and make a memory a state."


class _Call(NamedTuple):
    as_array: Callable[[Floats], Array]  # what its arguments were made with
    values: Floats  # NaN if the function raised
    error: Exception | None = None
    uses_jax: bool = False


class _Saved:
    """Some of the user's arrays, with the numbers that they hold now."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._arrays = [array for array in arrays if array.size <= _LARGEST_SAVED]
        self._old = {id(array): array.copy() for array in self._arrays}

    def changed(self) -> list[np.ndarray]:
        return [array for array in self._arrays if not np.array_equal(array, self._old[id(array)], equal_nan=True)]

    def restore(self, arrays: Sequence[np.ndarray]) -> None:
        for array in arrays:
            array[...] = self._old[id(array)]


@dataclasses.dataclass(frozen=True)
class Trial:
    """A user's function, what was made of it, and the points at which the two must agree."""

    name: str
    function: Callable[..., object]
    arguments: dict[str, Floats]  # each is (P, size)
    jaxpr: core.ClosedJaxpr
    leaves: Leaves | None  # None if the function has no scalar program, and its jaxpr is what runs
    fixed: Shape = ()  # the entries of x that were traced at their values here, and must keep them

    def check(self, trace_again: Callable[[], core.ClosedJaxpr]) -> None:
        again = trace_again()  # first, so that a function which stores its arguments is left with real numbers
        if fault := self.fault():
            raise ValueError(fault)
        if not constants.are_equal(self.jaxpr, again):  # this shows even noise that acts in a narrow place
            _checks.warn(
                f"{self.name} holds other numbers each time it is traced, and the model keeps one draw. {_NOISE}",
                _checks.GuaranteeWarning,
            )

    def fault(self) -> str | None:
        """The first difference beyond rounding, in words. A difference that may be harmless is only warned of."""
        search, saved = self._with_switches().first_fault, _Saved(arrays_of(self.function))
        fault = search(np.array, afresh=False)
        if fault is None:
            return None
        if not fault.endswith(_NOISE):  # JAX may have answered from an old trace of a branch
            return search(np.array, afresh=True)
        # An array that every call changes is put back. One that the first call has set up must stay so.
        later = _Saved(saved.changed())
        with plain_calls(self.jaxpr, afresh=False):
            self._calls(np.array)
        if not (drifting := later.changed()):
            return fault
        saved.restore(drifting)
        is_pure_for_jax = search(jnp.array, afresh=True) is None
        saved.restore(drifting)
        if not is_pure_for_jax:
            return fault
        _checks.warn(
            f"{self.name} changes one of your arrays if it is given NumPy's, and not if it is given JAX's. The model "
            "has the second. The usual cause is `+=` on another name of a constant. Write `a = a + b`.",
            _checks.GuaranteeWarning,
        )
        return None

    def _with_switches(self) -> "Trial":
        """With more points, either side of each switch. After the first few, they alternate with the others."""
        if self.leaves is None:
            return self
        x = self.arguments["x"]
        points, near = near_switches(self.leaves, x, self.fixed, rounds=4 if self._precision == _ROUNDING else 2)
        order = np.argsort(np.r_[: len(x), _FEWEST_POINTS : _FEWEST_POINTS + len(near)], kind="stable")
        points, x = np.r_[: len(x), points][order], np.vstack([x, near])[order]
        arguments = {name: x if name == "x" else values[points] for name, values in self.arguments.items()}
        return dataclasses.replace(self, arguments=arguments, leaves=self.leaves.moved(points, x))

    def first_fault(self, as_array: Callable[[Floats], Array], afresh: bool) -> str | None:
        doubts: dict[str, tuple[str, type[Warning]]] = {}  # the first of each kind
        with plain_calls(self.jaxpr, afresh):
            calls = self._calls(as_array)
            suspects = [k for k, call in enumerate(calls) if not self._agrees(k, call.values)]
            for k in [*suspects[:_REPEATS], *range(_REPEATS)]:
                if not self._is_near(k, again := self._call(k, calls[k].as_array).values, calls[k].values):
                    return (
                        f"{self._at(k)} returns {calls[k].values.tolist()} in one call and {again.tolist()} in the "
                        f"next. It draws random numbers, or keeps a memory, and the model would know one draw. {_NOISE}"
                    )
            if suspects and all(call.error is not None for call in calls):
                return self._raises(suspects[0], calls[suspects[0]]) + " It does so at every point that was tried."
            for k in suspects:
                if fault := self._judge(k, calls[k], doubts):
                    return fault
        for doubt in doubts.values():
            _checks.warn(*doubt)
        return None

    def _calls(self, as_array: Callable[[Floats], Array]) -> list[_Call]:
        """On such arrays, or on JAX's if the function needs those."""
        calls = [self._call(k, as_array) for k in range(_FEWEST_POINTS)]
        errors = [call.error for call in calls]
        if None not in errors or any(isinstance(error, TypeError | AttributeError | IndexError) for error in errors):
            others = [self._call(k, jnp.array) for k in range(_FEWEST_POINTS)]
            calls = min(calls, others, key=lambda tried: sum(call.error is not None for call in tried))
        count = len(self._traced)
        if any(call.uses_jax for call in calls):
            equations = [eqn for part in constants.nested(self.jaxpr) for eqn in part.eqns]
            # A callback is compiled anew at each call.
            size = sum(_OPERATIONS if "callback" in eqn.primitive.name else 1 for eqn in equations)
            count = min(_MOST_WITH_JAX, _OPERATIONS // (size + 1))
        return calls + [self._call(k, calls[0].as_array) for k in range(len(calls), count)]

    def _judge(self, k: int, call: _Call, doubts: dict[str, tuple[str, type[Warning]]]) -> str | None:
        traced, allowed = self._traced[k], self._allowed[k] + self._rounding_of_program[k]
        close = _close(call.values, traced, allowed)
        if close.all():
            return None
        if call.values.shape == traced.shape and close[np.isfinite(traced) & np.isfinite(call.values)].all():
            kind = "overdefined" if np.isfinite(traced).all() else "undefined"
            doubts[kind] = doubts.get(kind) or self._where_undefined(k, call)
            return None
        nudges = 1 + self._precision * np.random.default_rng(k).uniform(-1, 1, _NUDGES)
        # NumPy has one result for a listed input, and the model must have that one. XLA may round in several ways.
        is_fixed = np.isin(np.arange(self.arguments["x"].shape[1]), self.fixed)
        others = self.arguments if call.uses_jax else []
        moves = (dict.fromkeys(others, nudge) | {"x": np.where(is_fixed, 1, nudge)} for nudge in nudges)
        if any(_close(self._call(k, call.as_array, **move).values, traced, allowed).all() for move in moves):
            return None  # so near a jump, either side is right
        start = (
            f"{self._at(k)} returns {call.values.tolist()} when it is called, but {traced.tolist()} when JAX traces it."
        )
        if not self._agrees(k, self._call(k, jnp.array).values):
            return (
                f"{start} Either it changes between calls, or it asks for the type of its arguments or catches an "
                "error of tracing. If it is a pure function, jaxsym has misread it: please report that."
            )
        fault = (
            f"{start} It gives the first for NumPy's arrays and the second for JAX's. The usual cause is `+=` on an "
            "array that has two names, which changes both in NumPy. Write `a = a + b`."
        )
        if not (call.uses_jax or names_jax(self.function)):
            return fault
        doubts.setdefault("in place", (f"{fault} The model has the second.", _checks.GuaranteeWarning))
        return None

    def _where_undefined(self, k: int, call: _Call) -> tuple[str, type[Warning]]:
        found = self._raises(k, call) if call.error else f"{self._at(k)} returns {call.values.tolist()}."
        if np.isfinite(self._traced[k]).all():
            return f"{found} The model takes it to be {self._traced[k].tolist()} there.", _checks.GuaranteeWarning
        return (
            f"{found} But its trace is undefined, so the cells there lose. Keep roots, logarithms, divisions and "
            "indices within their range, also where the result is unused."
        ), UserWarning

    def _raises(self, k: int, call: _Call) -> str:
        error = call.error
        return f"{self._at(k)} raises {type(error).__name__}{mistakes.place_in_stack(error)}: {error!s:.200}"

    def _at(self, k: int) -> str:
        point = ", ".join(f"{name} = {values[k].tolist()}" for name, values in self.arguments.items())
        return f"At {point}, {self.name}"

    def _call(self, k: int, as_array: Callable[[Floats], Array], **nudges: Floats) -> _Call:
        arguments = [as_array(values[k] * nudges.get(name, 1)) for name, values in self.arguments.items()]
        try:
            with np.errstate(all="ignore"):
                parts = jax.tree.leaves(self.function(*arguments))
            values = np.concatenate([np.asarray(part, float).ravel() for part in parts])
        except Exception as error:
            return _Call(as_array, np.full(self._traced.shape[1], np.nan), error)
        return _Call(as_array, values, None, any(isinstance(part, jax.Array) for part in parts))

    def _agrees(self, k: int, values: Floats) -> bool:
        return self._is_near(k, values, self._traced[k])

    def _is_near(self, k: int, a: Floats, b: Floats) -> bool:
        return a.shape == b.shape == self._allowed[k].shape and bool(_close(a, b, self._allowed[k]).all())

    @functools.cached_property
    def _traced(self) -> Floats:
        """(P, outputs)."""
        if self.leaves is None:
            with float64(), jax.disable_jit(False):
                return np.asarray(jax.jit(jax.vmap(as_function(self.jaxpr)))(*self.arguments.values()))
        return self._stacked(self.leaves.outputs())

    @functools.cached_property
    def _precision(self) -> float:
        """Of one operation. The function may work in float32, and XLA may reorder what has no scalar program."""
        equations = (eqn for part in constants.nested(self.jaxpr) for eqn in part.eqns)
        dtypes = {var.aval.dtype for eqn in equations for var in eqn.outvars if hasattr(var.aval, "dtype")}
        narrow = [4 * float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        return max([_ROUNDING if self.leaves else 1e-8, *narrow])

    @functools.cached_property
    def _allowed(self) -> Floats:
        size = np.where(np.isfinite(self._traced), np.abs(self._traced), 0)
        scale = max(np.abs(values).max(initial=0) for values in self.arguments.values())
        return 16 * self._precision * (size + np.median(size, axis=0)) + 1e-14 * scale

    @functools.cached_property
    def _rounding_of_program(self) -> Floats:
        """How far the program moves if each operation is rounded at random. That is far where terms cancel."""
        if self.leaves is None:
            return np.zeros_like(self._traced)
        rng = np.random.default_rng(0)
        shape = _NUDGES, len(self._traced)
        rounding = self._precision if self._precision > _ROUNDING else 16 * np.finfo(float).eps

        def rounded(rule: Callable[..., Array], *operands: object) -> Array:
            return rule(*operands) * (1 + rounding * rng.uniform(-1, 1, shape))

        rules = {op: rule if op in STEPS else functools.partial(rounded, rule) for op, rule in RULES.items()}
        moved = self._stacked(self.leaves.outputs(rules), _NUDGES)
        with np.errstate(all="ignore"):
            return 8 * np.nan_to_num(np.abs(moved - self._traced), posinf=0).max(axis=0)

    def _stacked(self, outputs: Sequence[Array], *copies: int) -> Floats:
        shape = *copies, len(next(iter(self.arguments.values())))
        return np.stack([np.broadcast_to(output, shape) for output in outputs], axis=-1)


def _close(a: Floats, b: Floats, allowed: Floats) -> np.ndarray:
    if a.shape != b.shape:
        return np.zeros(b.shape, bool)
    with np.errstate(all="ignore"):
        return np.asarray((np.abs(a - b) <= allowed) | ~(np.isfinite(a) | np.isfinite(b)))
