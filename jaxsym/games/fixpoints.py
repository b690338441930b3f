"""The paper's fixpoints. `Pre(W)` is the cells with an input whose successors all lie in `W`."""

from jaxsym._types import Floats, Mask, Outcome, Steps
from jaxsym.games.arena import Arena


def stay(arena: Arena, safe: Mask) -> Outcome:
    """The largest part of `safe` in which some input keeps every successor: W ← W ∩ Pre(W)."""
    kept = arena.fixpoint(start=safe, within=safe, rule=lambda won, pre: won & pre, corridor=safe)
    return arena.pre(kept.cells, within=kept.cells, corridor=safe)  # with every input that keeps it


def stay_until(arena: Arena, free: Mask, done: Mask, corridor: Mask) -> Outcome:
    """The largest part of `free` in which each cell is `done`, or has an input that keeps every successor."""
    kept = arena.fixpoint(start=free, within=free & ~done, rule=lambda won, pre: won & pre, corridor=corridor)
    return kept.allowing(arena.pre(kept.cells, within=kept.cells & ~done, corridor=corridor).allowed)


def reach(arena: Arena, target: Mask | Steps, free: Mask) -> Outcome:
    """The cells that can be brought to `target` through `free` ones, soonest first: W ← W ∪ Pre(W).

    `target` may also be steps, which count on top of the way there. It has no cell in `free`.
    """
    return arena.fixpoint(start=target, within=free, rule=lambda won, pre: won | pre)


def cheapest(arena: Arena, target: Mask, free: Mask, prices: Floats) -> tuple[Outcome, Floats]:
    """The way to `target` with the least worst-case sum of `prices`, and that sum: V ← min(price + max V).

    Pairs that keep to V may form a cycle that costs nothing. The quickest way among them has none.
    """
    least, best = arena.values(target, free, prices)
    return arena.fixpoint(start=target, within=free, rule=lambda won, pre: won | pre, pairs=best), least
