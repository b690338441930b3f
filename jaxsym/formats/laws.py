"""A law in a file's header, and as C. Nothing in a file is ever run: `Law` checks each operation against its list."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.formats.c_tables import literal, real, whole
from jaxsym.formats.container import Header
from jaxsym.programs.expression import Node, Program
from jaxsym.programs.law import FinalLaw, Law
from jaxsym.programs.layers import LEAVES, Layer, layers_of

_IN_C = {
    **{op: f"{op}({{0}})" for op in "sqrt cbrt exp expm1 log log1p sin cos tan asin acos atan erf".split()},
    **{op: f"{op}({{0}})" for op in "sinh cosh tanh asinh acosh atanh floor trunc rint".split()},
    **{op: f"{{0}} {sign} {{1}}" for op, sign in zip("add sub mul div lt le eq".split(), "+ - * / < <= ==".split())},
    **dict.fromkeys(["max", "or"], "{0} < {1} || {1} != {1} ? {1} : {0}"),  # unlike fmax, this keeps a NaN
    **dict.fromkeys(["min", "and"], "{0} > {1} || {1} != {1} ? {1} : {0}"),
    **dict.fromkeys(["where", "join"], "{0} != 0 ? {1} : {2}"),
    "constant": "{0}",
    "state": "x[{0}]",
    "table": "{name}_terms[(uint32_t){0} * {commands}u + command]",
    "sinc": "{0} != 0 ? sin({0}) / {0} : 1",
    "neg": "-{0}",
    "not": "1 - {0}",
    "abs": "fabs({0})",
    "square": "{0} * {0}",
    "ipow": "pow({0}, {detail})",
    "pow": "pow({0}, {1})",
    "atan2": "atan2({0}, {1})",
    "logistic": "1 / (1 + exp(-{0}))",
    "softplus": "({0} > 0 ? {0} : 0) + log1p(exp(-fabs({0})))",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "finite": "isfinite({0}) != 0",
    "isnan": "{0} != {0}",
}


def described(law: Law) -> Header:
    """All but the table."""
    nodes = [[op, args, _numbers(float.hex, op, detail)] for op, args, detail in law.program.nodes]
    return {"nodes": nodes, "outputs": law.program.outputs, "table": law.table.shape}


def law_from(entry: Header, table: Floats, axes: int) -> Law:
    nodes = (Node(op, tuple(args), _numbers(float.fromhex, op, detail)) for op, args, detail in entry["nodes"])
    return Law(Program(tuple(nodes), tuple(entry["outputs"])), table, axes)


def _numbers(convert: Callable[..., object], op: str, detail: Sequence[object]) -> object:
    """A node's detail, with its real numbers converted."""
    return tuple(map(convert, detail)) if op == "dot" else convert(detail) if op == "constant" else detail


def final_described(final: FinalLaw) -> Header:
    return {
        **described(final.law),
        "point": final.point.tolist(),
        "near": final.near.tolist(),
        "periods": final.periods,
    }


def final_from(entry: Header, table: Floats, axes: int) -> FinalLaw:
    point = _checks.floats("point", entry["point"]).reshape(axes)
    near, periods = _checks.per_axis("near", entry["near"], axes), _checks.count("periods", entry["periods"], 0)
    return FinalLaw(law_from(entry, table, axes), point, near, periods)


def as_c(law: Law, name: str) -> str:
    """The function `name(x, command, u)`, with a loop for each layer. It keeps one double a node on the stack."""
    layers = layers_of(law.program)
    places = np.argsort([node for layer in layers for node in layer.names])  # of each node's value in `t`
    tables = [real(f"{name}_terms", law.table)]

    def entry(values: np.ndarray, index: str = "i") -> str:
        """C for `values[index]`."""
        if values.size == 1:
            return literal(values.item()) if values.dtype.kind == "f" else str(values.item())
        if values.dtype.kind != "f" and (np.diff(values.ravel()) == 1).all():
            return f"({values.flat[0]}u + {index})"
        table = f"{name}_{len(tables)}"
        tables.append((real if values.dtype.kind == "f" else whole)(table, values))
        return f"{table}[{index}]"

    def statement(layer: Layer) -> str:
        result = f"t[{entry(places[layer.names])}]"
        if layer.op == "dot":
            names, terms = layer.operands[0], layer.details.shape[1]
            pair = "k" if len(layer.names) == 1 else f"i * {terms}u + k"
            product = f"{entry(layer.details, pair)} * t[{entry(places[names], 'k' if names.ndim == 1 else pair)}]"
            return f"{{ double sum = 0; for (uint32_t k = 0; k < {terms}u; k++) sum += {product}; {result} = sum; }}"
        operands = [entry(layer.details)] if layer.op in LEAVES else [f"t[{entry(places[a])}]" for a in layer.operands]
        value = _IN_C[layer.op].format(*operands, detail=layer.nodes[0].detail, name=name, commands=law.table.shape[1])
        return f"{result} = {value};"

    lines = [f"double t[{len(places)}];"]
    for layer in layers:
        loop = f"for (uint32_t i = 0; i < {len(layer.names)}u; i++) " if len(layer.names) > 1 else ""
        lines.append(loop + statement(layer))
    lines += [f"u[{channel}] = t[{places[output]}];" for channel, output in enumerate(law.program.outputs)]
    lines.append(f"(void)x, (void)command, (void){name}_terms;")
    head = f"static void {name}(const double *x, uint32_t command, double *u)"
    return "\n".join([*tables, head, "{", *(f"    {line}" for line in lines), "}", ""])
