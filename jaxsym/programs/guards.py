"""Letting a guard protect its branch.

Intervals evaluate both branches of a choice on the whole box. So a root or a quotient in a branch is rewritten
to one that is equal wherever the branch is taken, and defined beyond: under `x > a`, `x` is `max(x, a)`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxsym.programs.expression import Graph

# The operations that are undefined somewhere, and the operand that decides it.
PARTIAL = {"div": 1, **dict.fromkeys(("pow", "sqrt", "log", "log1p", "tan", "asin", "acos", "acosh", "atanh"), 0)}


def protect(g: Graph, branch: int, condition: int, holds: bool) -> int:
    """An expression that equals `branch` wherever the truth of `condition` is `holds`."""
    facts = _Facts(g)
    facts.learn(condition, holds)

    def at_risk(name: int) -> bool:
        op, args, _ = g.nodes[name]
        return op in PARTIAL and bool(g.axes[args[PARTIAL[op]]] & g.axes[condition])

    if not any(map(at_risk, g.needed([branch]))):
        return branch
    (branch,) = g.substitute([branch], facts.decided)
    rebuilt: dict[int, int] = {}
    for name in g.needed([branch]):
        op, args, detail = g.nodes[name]
        operands = [rebuilt.get(arg, arg) for arg in args]
        if at_risk(name):
            rebuilt[name] = facts.rescue(op, operands)
        elif operands != list(args):
            rebuilt[name] = g(op, *operands, detail=detail)
    return rebuilt.get(branch, branch)


def move_inside(g: Graph, op: str, args: tuple[int, ...]) -> int | None:
    """For the likes of `sqrt(where(x > 0, x, 0))`, the same with the root in the branches, behind the guard."""
    place = PARTIAL[op]
    choice = g.nodes[args[place]]
    if choice.op not in ("where", "join"):
        return None
    condition, *branches = choice.args
    test = g.nodes[condition]
    if test.op not in ("lt", "le") or not any(g.axes[branch] and branch in test.args for branch in branches):
        return None
    return g.where(condition, *(g(op, *args[:place], branch, *args[place + 1 :]) for branch in branches))


class _Facts:
    """What is known inside a branch."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.decided: dict[int, int] = {}  # conditions, and their truth values
        self.clipped: dict[int, int] = {}  # expressions, and the same cut off at their known bounds
        self.gaps: dict[int, float] = {}  # expressions that are not zero, and how far from it they keep

    def learn(self, condition: int, holds: bool) -> None:
        g = self.graph
        op, args, _ = g.nodes[condition]
        if op in ("lt", "le", "eq", "not", "and", "or"):
            self.decided[condition] = g.one if holds else g.zero
        if op == "not":
            self.learn(args[0], not holds)
        elif op == ("and" if holds else "or"):
            for arg in args:
                self.learn(arg, holds)
        elif op == "eq" and not holds and args[0] == g.zero:
            self.gaps.setdefault(args[1], 0.0)
        elif op in ("lt", "le"):
            small, large = args if holds else args[::-1]
            self._order(small, large, strict=holds == (op == "lt"))

    def _order(self, small: int, large: int, strict: bool) -> None:
        g = self.graph
        if g.axes[small] and g.axes[large]:
            self._clip(g("sub", large, small), "max", g.zero)
            self._clip(g("sub", small, large), "min", g.zero)
        elif g.axes[large]:
            self._clip(large, "max", small)
            least = g.value(small)
            if least is not None and (least > 0 or (least == 0 and strict)):
                if g.nodes[large].op == "abs":
                    self.gaps[g.nodes[large].args[0]] = least
                self.gaps.setdefault(large, 0.0)
        elif g.axes[small]:
            self._clip(small, "min", large)
            if g.nodes[small].op == "abs":
                self._clip(g.nodes[small].args[0], "min", large)
                self._clip(g.nodes[small].args[0], "max", g("neg", large))

    def _clip(self, name: int, op: str, bound: int) -> None:
        self.clipped[name] = self.graph(op, self.clipped.get(name, name), bound)

    def rescue(self, op: str, operands: list[int]) -> int:
        """The partial operation `op`, made to be defined in more places."""
        g = self.graph
        if op == "div":
            for name in self.gaps:
                smooth = _as_sinc(g, operands[0], operands[1], name)
                if smooth is not None:
                    return smooth
        (operands[PARTIAL[op]],) = g.substitute([operands[PARTIAL[op]]], self.clipped)
        result = g(op, *operands)
        for name, gap in self.gaps.items():
            if gap > 0 and name in g.needed([operands[PARTIAL[op]]]):  # each side of the gap on its own
                (above,) = g.substitute([result], {name: g("max", name, g.constant(gap))})
                (below,) = g.substitute([result], {name: g("min", name, g.constant(-gap))})
                result = g("where", g("lt", g.zero, name), above, below)
        return result


def _as_sinc(g: Graph, top: int, bottom: int, nonzero: int) -> int | None:
    """`top / bottom` with `sin(k x) / x` written as `k sinc(k x)`, if it has that form for `x = nonzero`."""

    def factors(name: int) -> list[int]:
        op, args, _ = g.nodes[name]
        if name != nonzero and op == "neg":
            return [g.constant(-1), *factors(args[0])]
        return [part for arg in args for part in factors(arg)] if name != nonzero and op == "mul" else [name]

    above, below = factors(top), factors(bottom)
    sines = [name for name in above if g.nodes[name].op == "sin" and nonzero in factors(g.nodes[name].args[0])]
    if not sines or nonzero not in below:
        return None
    (angle,) = g.nodes[sines[0]].args
    above += [*factors(angle), g("sinc", angle, detail=0)]
    above.remove(sines[0])
    for name in list(below):
        if name in above and (name == nonzero or (g.value(name) and not g.may_be_undefined(name))):
            above.remove(name)
            below.remove(name)
    return g("div", g.reduce("mul", above), g.reduce("mul", below))
