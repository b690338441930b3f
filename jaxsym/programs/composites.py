"""Library functions whose own jaxprs have kinks, jumps or searches that the functions have not."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsym.programs import tables
from jaxsym.programs.constants import nested
from jaxsym.programs.expression import Graph
from jaxsym.programs.primitives import MOVES, Refused, aval_of, each, is_modelled

# By the name of a library function: operations that betray its inlined body, where that is worse than the call.
_TELLTALES = {
    "searchsorted": ("lt_to", "le_to", "sort", "call_hi_primitive"),
    "hypot": ("sqrt", "custom_jvp_call"),
    "sinc": ("polynomial",),
}
_BY_ORDER = (*MOVES, *"jit pjit closed_call scan while select_n sort lt le eq ne lt_to le_to call_hi_primitive".split())
_KNOWN = ("constant", "table")  # a search for these is done once, for every input


def were_inlined(jaxpr: core.ClosedJaxpr) -> bool:
    """Whether a trace has dissolved a function that can be bounded well only as a whole call."""
    return any(
        eqn.primitive.name in operations and f"({name})" in str(eqn.source_info.traceback)
        for part in nested(jaxpr)
        for eqn in part.eqns
        for name, operations in _TELLTALES.items()
    )


def recognise(graph: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray | None:
    """The result of a call, if its jaxpr is that of a known function. A name alone proves nothing."""
    name = eqn.params.get("name", "").lstrip("_")
    if name == "searchsorted" and _is_search(eqn) and any(graph.nodes[x].op not in _KNOWN for x in args[1].flat):
        return _search(graph, eqn, args[0], args[1])
    if not all(is_modelled(aval_of(atom).dtype) for atom in (*eqn.invars, *eqn.outvars)):
        return None
    if (name, len(args)) not in (("logaddexp", 2), ("hypot", 2), ("interp", 3), ("sinc", 1)):
        if eqn.primitive.name != "custom_jvp_call" or len(args) != 2:
            return None
        name = "logaddexp"
    if not _calls(getattr(jnp, name), eqn):
        return None
    if name == "logaddexp":
        return each(lambda a, b: graph("add", b, graph("softplus", graph("sub", a, b))), *args)
    if name == "hypot":
        return each(lambda a, b: graph("sqrt", graph("add", graph("square", a), graph("square", b))), *args)
    if name == "sinc":
        return each(functools.partial(_sinc, graph), args[0])
    if all(graph.value(node) is not None for node in args[2]):
        return None  # its body folds into one table
    knots = np.array([graph.value(node) for node in args[1]], float)
    if (
        any(graph.value(node) is None for node in args[1]) or not (np.diff(knots) > 1e-6).all()
    ):  # JAX treats closer knots as one
        return None
    return each(functools.partial(_ramps, graph, args[1], args[2]), args[0])


def _is_search(eqn: core.JaxprEqn) -> bool:
    """Whether this is JAX's own `searchsorted`. `grad` and `vmap` rewrite its body, but keep its origin.

    A wrapper can have that origin too. So the body must only move and compare its floats: then their order alone
    decides the result, and `_search` tries every order.
    """

    def origin(call: core.JaxprEqn) -> str:
        return str(call.params["jaxpr"].jaxpr.debug_info.func_src_info)

    if "jaxpr" not in eqn.params or len(eqn.invars) < 2 or len(eqn.outvars) != 1:
        return False
    knots, x, *tangents = map(aval_of, eqn.invars)
    if knots.ndim != 1 or aval_of(eqn.outvars[0]).size != x.size or any(a.dtype.kind != "f" for a in tangents):
        return False
    own = origin(jax.make_jaxpr(lambda y: jnp.searchsorted(y, y))(np.zeros(1)).eqns[-1])
    steps = [step for part in nested(eqn.params["jaxpr"]) for step in part.eqns]
    wraps = any(step.primitive is eqn.primitive and origin(step) == own for step in steps)
    return origin(eqn) == own and not wraps and all(map(_keeps_to_order, steps))


def _keeps_to_order(eqn: core.JaxprEqn) -> bool:
    def has_floats(atoms: Sequence[core.Var | core.Literal]) -> bool:
        return any(jnp.issubdtype(aval_of(atom).dtype, np.floating) for atom in atoms)

    if not has_floats(eqn.invars):
        return True
    numbers = [atom.val for atom in eqn.invars if isinstance(atom, core.Literal) and has_floats([atom])]
    casts = eqn.primitive.name == "convert_element_type" and has_floats(eqn.outvars)
    return (casts or eqn.primitive.name in _BY_ORDER) and not any(np.nan_to_num(number).any() for number in numbers)


def _search(graph: Graph, eqn: core.JaxprEqn, entries: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    knots = np.array([graph.value(node) for node in entries], float)
    if np.isnan(knots).any() or (knots[1:] < knots[:-1]).any():
        raise Refused("a search in knots that are not fixed numbers in rising order")
    if (np.abs(knots[np.isfinite(knots)]) > tables.FARTHEST_KNOT).any():
        raise Refused(f"a search in knots beyond {tables.FARTHEST_KNOT:g}")

    def call(probes: jax.Array) -> jax.Array:
        operands = [jnp.zeros(aval.shape, aval.dtype) for aval in map(aval_of, eqn.invars)]
        operands[:2] = jnp.asarray(marks, operands[0].dtype), probes.astype(operands[1].dtype)
        return eqn.primitive.bind(*operands, **eqn.params)[0]

    # Whole numbers in the order of the knots, with room between them. Every place among them is tried.
    marks = 2 * np.unique(knots, return_inverse=True)[1] + 1
    places = np.arange(marks.max(initial=0) + 2)
    # `vmap` may transpose the result. So ask which entry went where too, one bit of its number at a time.
    numbers, bits = np.arange(x.size).reshape(x.shape), np.arange((x.size - 1).bit_length())
    probes = [*(places[-1] * (numbers >> bit & 1) for bit in bits), *((numbers + k) % len(places) for k in places)]
    answers = np.asarray(jax.lax.map(call, np.array(probes))).reshape(len(probes), -1)
    sources = np.minimum(2**bits @ (answers[: len(bits)] > 0), x.size - 1)
    for side in "left", "right":
        if (answers == np.searchsorted(marks, np.reshape(probes, answers.shape)[:, sources], side)).all():
            found = each(functools.partial(tables.search, graph, knots, side), x.ravel()[sources])
            return found.reshape(aval_of(eqn.outvars[0]).shape)
    return None


def _calls(function: Callable[..., jax.Array], eqn: core.JaxprEqn) -> bool:
    def body(call: core.JaxprEqn) -> str:
        inner = call.params.get("jaxpr") or call.params.get("call_jaxpr")
        return "" if inner is None or len(getattr(inner, "consts", [])) else str(inner)

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in map(aval_of, eqn.invars)]
    try:
        whole = jax.make_jaxpr(function)(*shapes).jaxpr
    except (TypeError, ValueError):
        return False
    return any(call.outvars == whole.outvars and body(call) == body(eqn) != "" for call in whole.eqns)


def _sinc(graph: Graph, x: int) -> int:
    angle = graph("mul", graph.constant(np.pi), x)
    return graph.where(graph("eq", x, graph.zero), graph.one, graph("div", graph("sin", angle), angle))


def _ramps(graph: Graph, knots: np.ndarray, heights: np.ndarray, x: int) -> int:
    terms = [heights[0]]
    for left, right, low, high in zip(knots, knots[1:], heights, heights[1:]):
        slope = graph("div", graph("sub", high, low), graph("sub", right, left))
        terms.append(graph("mul", slope, graph("sub", graph("min", graph("max", x, left), right), left)))
    total = graph.reduce("add", terms)
    if not any(map(graph.may_be_undefined, heights)):
        return total
    # The sum is undefined if any height is, and the function is not. Behind a choice, no proof can lean on that.
    return graph("where", graph("isnan", x), x, total)
