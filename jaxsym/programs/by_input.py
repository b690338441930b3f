"""What the form of an expression shows under each input, whatever the state is."""

from collections.abc import Sequence

import numpy as np

from jaxsym.programs.expression import STEPS, Graph

_ITSELF = np.inf  # stands for the value of one chosen state; NaN stands for any other unknown
_ZERO_AT_ZERO = "neg square ipow abs sqrt cbrt expm1 log1p sin tan asin atan sinh tanh asinh atanh erf sign".split()
_TESTS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "and": np.minimum, "or": np.maximum}


def is_still(graph: Graph, rate: int, axis: int, discrete: bool) -> np.ndarray:
    """Under which inputs `rate` leaves the state `axis` where it is, wherever it is defined."""
    return np.asarray(_exact_values(graph, [rate], axis)[rate] == (_ITSELF if discrete else 0))


def exact_value(graph: Graph, node: int) -> np.ndarray:
    """Under each input, the one value that `node` has wherever it is defined, or NaN if none is shown."""
    return _exact_values(graph, [node])[node]


def essential_roots(graph: Graph, rates: Sequence[int]) -> list[tuple[int, np.ndarray]]:
    """The operands of roots, each with the inputs under which `rates` are undefined wherever it is negative."""
    values, roots = _exact_values(graph, rates), []
    essential = dict.fromkeys(rates, np.array(True))
    for name in reversed(graph.needed(rates)):
        op, args, _ = graph.nodes[name]
        if name not in essential or op in (*STEPS, "lookup"):  # a comparison or a search hides NaN
            continue
        passed = [(arg, essential[name]) for arg in args]
        if op in ("where", "join"):
            passed = [(args[k], essential[name] & (values[args[0]] == truth)) for k, truth in ((1, 1), (2, 0))]
        elif op == "pow":
            passed = [(args[0], essential[name] & (np.floor(values[args[1]]) < values[args[1]]))]
        if op in ("sqrt", "pow"):
            roots += passed
        for arg, inputs in passed:
            essential[arg] = essential.get(arg, False) | inputs
    return roots


def _exact_values(graph: Graph, roots: Sequence[int], axis: int | None = None) -> dict[int, np.ndarray]:
    values: dict[int, np.ndarray] = {}
    for name in graph.needed(roots):
        op, args, detail = graph.nodes[name]
        if op in ("constant", "table"):
            leaf = graph.table[detail] if op == "table" else detail
            values[name] = np.where(np.isfinite(leaf), leaf, np.nan)
        elif op in STEPS and any(graph.may_be_undefined(arg) for arg in args if graph.nodes[arg].args):
            values[name] = np.array(np.nan)  # a comparison hides NaN
        elif op == "sub" and args[0] == args[1] and graph.axes[args[0]] >= 0:
            values[name] = np.array(0.0)
        elif op == "where" and len(kept := [arg for arg in args[1:] if not np.isnan(graph.value(arg) or 0)]) == 1:
            values[name] = values[kept[0]]  # the other branch is never defined, as after `assert` or `raise`
        elif args:
            values[name] = _exact_result(op, [values[arg] for arg in args])
        else:
            values[name] = np.array(_ITSELF if op == "state" and detail == axis else np.nan)
    return values


def _exact_result(op: str, operands: list[np.ndarray]) -> np.ndarray:
    a, b = operands[0], operands[-1]
    if op in _TESTS:
        return np.where(np.isfinite(a) & np.isfinite(b), _TESTS[op](a, b), np.nan)
    cases: list[tuple[np.ndarray, np.ndarray | float]]
    match op:
        case "add":
            cases = [(a == 0, b), (b == 0, a)]
        case "sub":
            cases = [(b == 0, a)]
        case "mul":
            cases = [((a == 0) | (b == 0), 0.0), (a == 1, b), (b == 1, a)]
        case "div":
            cases = [(a == 0, 0.0), (b == 1, a)]
        case "max" | "min":
            cases = [(a == b, a)]
        case "where" | "join":
            cases = [(a == 1, operands[1]), ((a == 0) | (operands[1] == b), b)]
        case "not":
            cases = [(a == 0, 1.0), (a == 1, 0.0)]
        case "exp" | "cos":
            cases = [(a == 0, 1.0)]
        case _:
            cases = [((a == 0) & (op in _ZERO_AT_ZERO), 0.0)]
    return np.select([test for test, _ in cases], [value for _, value in cases], np.nan)
