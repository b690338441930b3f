"""A network on a box, with each neuron as an affine function of the state, to within an error.

Intervals forget that all neurons read the same state, so they grow with every layer by the sum of the weights' sizes.
Here only the errors do, and those are of second order in the size of the box.
"""

import functools
from collections.abc import Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import INTERVAL_OPS, Boxes, Interval
from jaxsym.enclosures.signs import SIGNED_OPS
from jaxsym.programs.derivatives import jacobian
from jaxsym.programs.evaluation import Rules, apply, run
from jaxsym.programs.expression import Graph, Node, Program
from jaxsym.programs.layers import Layer, Layered
from jaxsym.programs.points import pinned

_EPS, _TINY = float(np.finfo(float).eps), iv.tiny(float)
_SMOOTH = ("tanh", "logistic", "softplus", "erf", "exp", "expm1", "sin", "cos", "square")


class Form(NamedTuple):
    """At each `x` of the box, a value is in `range`, and within `error` of `center + slopes @ (x - about)`.

    `center` is in `range` too. Arrays are float64, and (R, P) or (R, 1) for R values on P boxes.
    """

    range: Interval
    center: Array
    slopes: Array  # (R, n, P)
    error: Array


def forms(program: Program, box: Boxes, about: list[Array], table: Interval, signed: Container[int]) -> Form:
    """The outputs on the boxes, around the points `about` in them. The rows of `table` broadcast against them.

    The `signed` nodes lose no exact sign to rounding. The result has the boxes' shape in place of `P`.
    """
    shape = jnp.broadcast_shapes(table.lo.shape[1:], *(jnp.shape(x.lo) for x in box))

    def flat(rows: list[Array]) -> Array:
        return jnp.stack([jnp.broadcast_to(row, shape).ravel() for row in rows]).astype(np.float64)

    states, center = pinned((Interval(*(flat(list(ends)) for ends in zip(*box))), flat(about)))
    rules = _Rules(iv.above(jnp.maximum(states.hi - center, center - states.lo)))

    def rule(layer: Layer, operands: list[Form]) -> Form:
        if layer.op == "state":
            axes, exact = layer.details, np.zeros((len(layer.names), 1))
            return Form(
                Interval(states.lo[axes], states.hi[axes]), center[axes], np.eye(len(box))[axes, :, None], exact
            )
        if layer.op == "constant":
            return rules.fixed(iv.narrow(layer.details[:, None], layer.details[:, None], np.float64))
        if layer.op == "table":
            rows = (jnp.broadcast_to(end[layer.details], (len(layer.names), *shape)) for end in table)
            return rules.fixed(Interval(*(row.reshape(len(row), -1).astype(np.float64) for row in rows)))
        if layer.op == "dot":
            return rules.dot(layer, operands[0], layer.names[0] in signed)
        return rules.elementwise(layer, operands, SIGNED_OPS if layer.names[0] in signed else INTERVAL_OPS)

    def shaped(array: Array) -> Array:
        return jnp.broadcast_to(array, (*array.shape[:-1], center.shape[1])).reshape(*array.shape[:-1], *shape)

    return jax.tree.map(shaped, Layered(program, signed).run(rule))


class _Rules:
    def __init__(self, radius: Array) -> None:
        self._radius = radius  # (n, P): how far a state is from `about`
        self._flushed = _TINY * (1 + radius.sum(axis=0))  # covers a centre and slopes that underflow

    def fixed(self, value: Interval) -> Form:
        """A value that does not depend on the state."""
        xp = np if isinstance(value.lo, np.ndarray) else jnp
        with np.errstate(invalid="ignore"):
            error = xp.where(value.lo == value.hi, 0, 2 * (value.hi - value.lo) + _TINY)
        return Form(value, value.lo, np.zeros((len(value.lo), len(self._radius), 1)), error)

    def dot(self, layer: Layer, x: Form, keep_sign: bool) -> Form:
        """In any order, a sum of K products is off by less than K epsilons of the sum of their sizes."""
        weights, roundings = layer.details, 2 * (layer.details.shape[1] + iv.ARITHMETIC)
        sizes = np.abs(weights) + _TINY / _EPS  # XLA takes a subnormal weight for zero
        middle, radius = iv.center_and_radius(x.range)
        radius = radius + roundings * _EPS * iv.magnitude(x.range)
        error = x.error + roundings * _EPS * (jnp.abs(x.center) + self._extent(x.slopes)) + self._flushed
        middle, center, slopes = (layer.times(weights, part) for part in (middle, x.center, x.slopes))
        radius, error = (
            iv.above(layer.times(sizes, part) + roundings * self._flushed, roundings) for part in (radius, error)
        )
        value = iv.outward(middle - radius, middle + radius)
        if keep_sign:
            below, above = (side.astype(np.float64) for side in (x.range.lo < 0, x.range.hi > 0))
            negative_terms = layer.times(weights > 0, below) + layer.times(weights < 0, above)
            value = Interval(jnp.where(negative_terms > 0, value.lo, jnp.maximum(value.lo, 0)), value.hi)
        return self._settled(Form(value, center, slopes, error))

    def elementwise(self, layer: Layer, operands: list[Form], rules: Rules[Interval]) -> Form:
        node, ranges = layer.nodes[0], [Interval(*map(jnp.asarray, y.range)) for y in operands]
        value, centers = apply(rules, node, ranges), [iv.point(jnp.asarray(y.center)) for y in operands]
        expand = _by_chord if node.op in ("max", "min") else _by_taylor if node.op in _SMOOTH else _by_mean_value
        at_centers, gradient = expand(node, ranges, centers)
        center, error = iv.center_and_radius(pinned(at_centers))
        slopes: Array = jnp.zeros(())
        for y, (lo, hi), partial in zip(operands, ranges, gradient):
            if isinstance(partial.lo, np.generic) and partial.lo is partial.hi:
                gain, bend = jnp.full((1, 1), partial.lo), jnp.zeros(())
            else:
                gain, doubt = iv.center_and_radius(pinned(partial))
                bend = doubt * jnp.maximum(hi - y.center, y.center - lo)
            rounding = 2 * iv.ARITHMETIC * _EPS * self._extent(y.slopes) + self._flushed
            error = error + jnp.abs(gain) * (y.error + rounding) + bend + self._flushed
            slopes = slopes + gain[:, None] * y.slopes
        return self._settled(Form(value, center, slopes, iv.above(error, 8 * iv.ARITHMETIC)))

    def _settled(self, form: Form) -> Form:
        """The range cut down by the form; and that range in place of a form that says less, as across a jump."""
        value, (center, slopes, error) = form.range, pinned(form[1:])
        radius = iv.above(self._extent(slopes) + error, iv.ARITHMETIC + len(self._radius))
        value = pinned(iv.cut(value, iv.outward(center - radius, center + radius)))
        middle, radius = iv.center_and_radius(value)
        # Decided on stored values alone, or XLA could round it one way for the slopes and another for the error.
        usable = (error <= value.hi / 2 - value.lo / 2) & jnp.isfinite(slopes).all(axis=1) & jnp.isfinite(center)
        inside = jnp.clip(jnp.where(usable, center, middle), value.lo, value.hi)
        error = jnp.where(usable, iv.above(error + jnp.abs(center - inside)), radius)
        return Form(value, *pinned((inside, jnp.where(usable[:, None], slopes, 0), error)))

    def _extent(self, slopes: Array) -> Array:
        return functools.reduce(jnp.add, (jnp.abs(slopes[..., k, :]) * size for k, size in enumerate(self._radius)))


# Each of these gives a value and a gradient, such that `f(y)` is in `value + gradient @ (y - centers)` on the ranges.


def _by_mean_value(node: Node, ranges: Boxes, centers: Boxes) -> tuple[Interval, Boxes]:
    return apply(INTERVAL_OPS, node, centers), _derivatives(node, 1, ranges)


def _by_taylor(node: Node, ranges: Boxes, centers: Boxes) -> tuple[Interval, Boxes]:
    """About four times as tight as the mean value theorem."""
    (curvature,), squared = _derivatives(node, 2, ranges), iv.square(iv.sub(ranges[0], centers[0]))
    remainder = iv.mul(curvature, iv.mul(squared, iv.constant(0.5, np.float64)))
    return iv.add(apply(INTERVAL_OPS, node, centers), remainder), _derivatives(node, 1, centers)


def _by_chord(node: Node, ranges: Boxes, centers: Boxes) -> tuple[Interval, Boxes]:
    """For any share `s` from 0 to 1, `max(a, b) - s a - (1 - s) b` is `max((1 - s) (a - b), s (b - a))`."""
    lo, hi = iv.sub(*ranges)
    share = pinned(jnp.rint(jnp.clip(hi / (hi - lo), 0, 1) * 2**20) / 2**20)  # so that 1 - share is exact
    gap = Interval(jnp.zeros_like(share), iv.above(jnp.maximum((1 - share) * hi, -share * lo)))
    shares = [iv.point(share), iv.point(1 - share)]
    if node.op == "min":  # which is a + b - max(a, b)
        shares, gap = shares[::-1], iv.neg(gap)
    return iv.add(iv.add(*map(iv.mul, shares, centers)), gap), shares


def _derivatives(node: Node, order: int, operands: Boxes) -> Boxes:
    program = _differentiated(node.op, node.detail, len(operands), order)
    return run(program, lambda _: INTERVAL_OPS, operands, [], lambda value: iv.constant(value, np.float64))


@functools.lru_cache(maxsize=256)
def _differentiated(op: str, detail: int | None, count: int, order: int) -> Program:
    """One operation, by each of its operands. Those vary apart here, so the branches of a `join` need not meet."""
    graph = Graph()
    results = [graph("where" if op == "join" else op, *map(graph.state, range(count)), detail=detail)]
    for _ in range(order):
        (results,) = jacobian(graph, results, count)
    return graph.program(results)
