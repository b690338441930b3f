"""The compiled loop behind every fixpoint. A round tests only the frontier: the units whose successors changed.

Each unit remembers a hull of its successors, and how many losing cells were in it. Masks are words (units, words).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym import _bits
from jaxsym._runtime import SPLIT, WHOLE
from jaxsym._types import Array
from jaxsym.abstraction.interface import Arrays
from jaxsym.games import counting
from jaxsym.games.box_tests import BoxTest, Data, Index, Watch, hull, middle

Carry = TypeVar("Carry")
UNSEEN = np.uint32(2**32 - 1)
NEVER = np.int32(2**31 - 1)


@dataclasses.dataclass(frozen=True)
class Rule:
    """`W ← rule(W, Pre(W))`, in a form that equal rules share, and so their compiled code."""

    grows: bool

    @classmethod
    def of(cls, rule: Callable[[bool, bool], bool]) -> "Rule":
        if rule(False, False) or not rule(True, True) or rule(False, True) != rule(True, False):
            raise ValueError("A rule must only shrink W, as `won & pre` does, or only grow it, as `won | pre` does.")
        return cls(grows=rule(False, True))

    def __call__(self, won: jax.Array, pre: jax.Array) -> jax.Array:
        return won | pre if self.grows else won & pre


class Terms(NamedTuple):
    once: np.bool_  # stop after one round
    clear: Array | None  # laid out like `Work.allowed`: the only pairs that count
    holds: np.ndarray | None  # (lengths,): a pair joins that many rounds after its box has; only with `due`


class Work(NamedTuple):
    """What a device remembers of its own units."""

    allowed: jax.Array  # (units, words, A): the actions that passed when a cell was last tested
    passed: jax.Array  # the cells with such an action
    watch: Watch
    seen: jax.Array  # (units,): the losing cells in the hull at that time
    due: jax.Array | None  # (units, words, 32): the round in which each cell joins, if rounds can be skipped


class State(NamedTuple):
    won: jax.Array
    open: jax.Array  # the cells that can still change sides
    clock: jax.Array | None  # 32 masks: in Gray code, the rounds that each cell has spent outside a growing `won`
    round: jax.Array
    done: jax.Array
    scratch: jax.Array
    work: Work


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=4)
def play(test: BoxTest, rule: Rule, data: Data, terms: Terms, state: State, budget: jax.Array) -> State:
    """Play rounds until the game is done, or about `budget` units have been tested on a device."""

    def on_each_device(data: Data, terms: Terms, state: State, budget: jax.Array) -> State:
        def one_round(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            state, left = carry
            state, frontier = _update_pre(test, rule, test.index(data, state.won, state.scratch), terms, state, left)
            frontier = jnp.max(test.placement.join(frontier[None]))
            if state.work.due is None:
                state = _end_round(test, rule, state, frontier <= left, terms.once)
            else:
                state = _skip_to_next_due(test, rule, state, frontier <= left)
            return state, left - frontier - 1 - test.share // 64

        return lax.while_loop(lambda carry: ~carry[0].done & (carry[1] > 0), one_round, (state, budget))[0]

    shared = State._make([WHOLE] * 6 + [SPLIT])
    specs = Data._make([Arrays(SPLIT, WHOLE, WHOLE), WHOLE, SPLIT]), Terms._make([WHOLE, SPLIT, WHOLE]), shared, WHOLE
    return test.placement.spread(on_each_device, specs, shared)(data, terms, state, budget)


def _update_pre(
    test: BoxTest, rule: Rule, index: Index, terms: Terms, state: State, limit: jax.Array
) -> tuple[State, jax.Array]:
    """Bring `passed` up to date, for at most `limit` units of the frontier. Also returns the frontier's size."""
    start, work = test.placement.rank() * test.share, state.work
    open_cells = lax.dynamic_slice_in_dim(state.open, start, test.share)

    def losing_in(box: jax.Array) -> jax.Array:
        return counting.count(index.table, list(box[:, 0].T), list((box[:, 1] - box[:, 0]).T))

    losing = losing_in(work.watch.hull)
    frontier = (losing != work.seen) & jnp.any(open_cells != 0, axis=1)
    if (witnesses := work.watch.witnesses) is not None:
        # Most cells near a change keep their witness, and that takes one box a cell to see.
        def try_witnesses(local: jax.Array, failing: jax.Array) -> jax.Array:
            lost = open_cells[local] & ~test.still_inside(index, witnesses[local])
            return failing.at[local].set(jnp.any(lost != 0, axis=1), mode="promise_in_bounds")

        batch = min(test.share, test.batch * min(test.actions, 8))
        frontier = in_batches(test, frontier, batch, test.share, try_witnesses, frontier)[0]
        work = work._replace(seen=jnp.where(frontier, work.seen, losing))
    if index.data.outlines is not None and not rule.grows:
        settle = functools.partial(_settle, test, index, terms, open_cells)
        batch = min(test.share, 4 * test.batch)
        work, frontier = in_batches(test, frontier, batch, test.share, settle, (work, frontier))[0]

    def test_batch(local: jax.Array, work: Work) -> Work:
        wanted, old = open_cells[local], jax.tree.map(lambda part: part[local], work)
        tested = test.test(index, local, local + start, wanted)
        inside = tested.inside & wanted[..., None]
        if terms.clear is not None:
            inside &= terms.clear[local]
        if not rule.grows:
            watch = lax.cond(terms.once, lambda _: old.watch, tested.watch_passing, inside)
        else:  # the first hull serves throughout
            watch = lax.cond(jnp.any(old.seen == UNSEEN) & ~terms.once, tested.watch_all, lambda: old.watch)
        allowed, due = inside, None
        if old.due is not None and terms.holds is not None:
            allowed, due = _soonest(inside, state.round + terms.holds, old.allowed, old.due)
        new = Work(allowed, _bits.any_of(inside, axis=2), watch, losing_in(watch.hull), due)
        new = jax.tree.map(lambda whole, part: whole.at[local].set(part, mode="promise_in_bounds"), work, new)
        if not rule.grows or due is not None:
            return new
        # A cell's actions pass all at once, as it joins. So adding sets their bits, and spares reading the others.
        repeats = jnp.diff(local, prepend=-1) == 0
        return new._replace(allowed=work.allowed.at[jnp.where(repeats, test.share, local)].add(inside, mode="drop"))

    work, size = in_batches(test, frontier, test.batch, limit, test_batch, work)
    return state._replace(work=work, scratch=index.scratch), size


def _settle(
    test: BoxTest, index: Index, terms: Terms, open_cells: jax.Array, local: jax.Array, carry: tuple[Work, jax.Array]
) -> tuple[Work, jax.Array]:
    """Take the units off the frontier whose cells need no test of their own: only the rim is left."""
    (work, frontier), wanted, outlined = carry, open_cells[local], test.outlined(index, local)
    inside = outlined.inside & wanted & (_bits.FULL if terms.clear is None else terms.clear[local][:, 0])
    serves, passed = inside == wanted, _bits.any_of(inside, axis=1)
    # One action that keeps every cell is enough, unless all that pass are asked for.
    is_decided = outlined.decided.all(axis=1)
    settled = jnp.where(terms.once, is_decided, serves.any(axis=1) | (is_decided & (passed == 0)))
    around = hull(outlined.first, outlined.width, np.arange(test.actions) == middle(serves)[:, None])
    # A cell has no witness then, so any change in that hull brings the unit back here.
    witnesses = jax.tree.map(lambda part: jnp.zeros_like(part, shape=(len(local), *part.shape[1:])), work.watch[1])
    new = Work(inside[:, None], passed[:, None], Watch(around, witnesses), jnp.zeros(len(local), jnp.uint32), None)
    places = jnp.where(settled, local, test.share)
    work = jax.tree.map(lambda whole, part: whole.at[places].set(part, mode="drop"), work, new)
    return work, frontier.at[places].set(False, mode="drop")


def in_batches(
    test: BoxTest,
    chosen: jax.Array,
    size: int,
    limit: jax.Array | int,
    body: Callable[[jax.Array, Carry], Carry],
    carry: Carry,
) -> tuple[Carry, jax.Array]:
    """`body` on the numbers of about the first `limit` units that are `chosen`; and how many are."""
    words = _bits.from_lanes(jnp.pad(chosen, (0, -len(chosen) % _bits.WORD)).reshape(-1, _bits.WORD))
    places = counting.bits_before(words, test.placement.on_cpu).astype(jnp.int32)
    numbers, count = jnp.arange(len(chosen), dtype=jnp.int32), places[-1]
    queue = jnp.zeros_like(numbers).at[jnp.where(chosen, places[: len(chosen)], len(chosen))].set(numbers, mode="drop")

    def batch(number: jax.Array, carry: Carry) -> Carry:
        # The last batch repeats its last unit, which writes the same values again.
        return body(queue[jnp.minimum(number * size + jnp.arange(size, dtype=jnp.int32), count - 1)], carry)

    return lax.fori_loop(jnp.int32(0), -(-jnp.minimum(count, limit) // size), batch, carry), count


def _soonest(inside: jax.Array, rounds: jax.Array, allowed: jax.Array, due: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each cell's soonest round, and the actions that give it. The pairs `inside` would join in `rounds`, by hold."""
    by_hold = inside.reshape(*inside.shape[:2], len(rounds), -1)
    passing = _bits.lanes(_bits.any_of(by_hold, axis=3))
    soonest = jnp.minimum(due, jnp.min(jnp.where(passing, rounds[:, None], NEVER), axis=2))
    on_time = by_hold & _bits.from_lanes(rounds[:, None] == soonest[:, :, None])[..., None]
    return on_time.reshape(inside.shape) | (allowed & _bits.from_lanes(due == soonest)[..., None]), soonest


def _end_round(test: BoxTest, rule: Rule, state: State, complete: jax.Array, once: np.bool_) -> State:
    """Apply the rule, if the whole frontier has been tested."""
    live, clock = jnp.where(complete, _bits.FULL, np.uint32(0)), state.clock
    passed = test.placement.join(state.work.passed)
    moved = (rule(state.won, passed) ^ state.won) & state.open & live
    # A cell that was won from the start closes too: tested again, it would add its bits to `allowed` twice.
    closed = passed & live if rule.grows else moved
    if clock is not None:
        digit = _bits.lowest_bit(state.round + 1)  # the one digit in which Gray code changes
        clock = lax.dynamic_update_index_in_dim(clock, clock[digit] ^ (~state.won & live), digit, 0)
    return state._replace(
        won=state.won ^ moved,
        open=state.open & ~closed,
        clock=clock,
        round=state.round + complete,
        done=complete & (once | ~jnp.any(moved != 0)),
    )


def _skip_to_next_due(test: BoxTest, rule: Rule, state: State, complete: jax.Array) -> State:
    """Let the cells that are due soonest join, as in Dijkstra's algorithm, if the whole frontier has been tested."""
    due, join = state.work.due, test.placement.join
    assert due is not None
    soonest = jnp.min(join(jnp.min(jnp.where(due > state.round, due, NEVER))[None]))
    going_on = complete & (soonest != NEVER)
    moved = jnp.where(going_on, join(_bits.from_lanes(due == soonest)), 0)
    return state._replace(
        won=rule(state.won, moved),
        open=state.open & ~moved,
        round=jnp.where(going_on, soonest, state.round),
        done=complete & ~going_on,
    )
