"""Which input a shield gives: the wish if it is proved, or else one on the way from it to the backup's input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.shields.backups import Plan
from jaxsym.shields.proof import STRETCH, Setting, estimate, prove

# The stages of the search, in their order. Those that halve the way take several turns.
_START = 0  # if there is no plan yet: each backup from its own input, with a little more error than there is
_RETRY = 1  # and then with no more. So what `contains` accepts can start, even in code that rounds differently.
_WISH = 2
_LOOK = 3  # halve by estimates alone, which are cheap
_CONFIRM = 7  # prove what that found
_HALVE = 8  # failing that, halve by proofs
_DONE = 11
_LOOKAHEAD = 0.05  # of the longest plan


class Question(NamedTuple):
    x: Array  # (n,): the measured state
    wish: Array  # (m,): within the limits, or NaN
    plan: Plan  # the last that was proved
    is_test: Array  # whether this is `contains`, which does not retry


class Answer(NamedTuple):
    u: Array  # (m,); NaN if there is no proved input
    is_wish: Array
    plan: Plan
    periods: Array  # that were enclosed, in all


class _Search(NamedTuple):
    stage: Array
    bad: Array  # a share of the way from the wish to `resort` at which no plan was found,
    good: Array  # and a larger one at which one was
    resort: Array  # (m,): the input of the plan that the search started with
    best: Answer  # always proved


@jax.jit
def answer(setting: Setting, question: Question) -> Answer:
    backups, error, (x, wish, old, is_test) = setting.backups, setting.doubts.reading, question
    plans = jax.tree.map(lambda new, last: jnp.concatenate([new, last[None]]), backups.near(x, setting.moves), old)
    gains, points = jnp.moveaxis(backups.tunings.gain[plans.law], 0, -1), backups.point(plans).T
    own = backups.input(gains, points, jnp.broadcast_to(x[:, None], points.shape))
    first_stage = jnp.where(jnp.isnan(wish).any(), _DONE, _WISH)

    def turn(search: _Search) -> _Search:
        stage, bad, good, resort, best = search
        is_own = stage < _WISH
        share = jnp.where(stage == _WISH, 0, jnp.where(stage == _CONFIRM, good, (bad + good) / 2))
        inputs = jnp.where(is_own, own, (wish + share * (resort - wish))[:, None])
        margins = jnp.where(plans.law >= 0, _margins(setting, x, inputs, gains, points), 0)
        looks_safe, only_looks = (margins > 0).any(), (stage >= _LOOK) & (stage < _CONFIRM)
        proved, tried, periods = _first_proved(setting, x, stage, inputs, plans, margins * ~only_looks)
        found = Answer(inputs[:, tried], stage == _WISH, jax.tree.map(lambda part: part[tried], plans), best.periods)
        best = jax.tree.map(lambda new, kept: jnp.where(proved, new, kept), found, best)

        is_good = proved | only_looks & looks_safe
        bad = jnp.where(is_good | is_own, bad, share)
        good = jnp.where(is_own, 1, jnp.where(is_good, share, jnp.where(stage == _CONFIRM, 1, good)))
        after_proof = jnp.where(is_own, first_stage, jnp.where(stage < _HALVE, _DONE, stage + 1))
        after_failure = jnp.where((stage == _WISH) & looks_safe, _HALVE, stage + 1)
        after_failure = jnp.where(is_own & (is_test | ~looks_safe | (stage == _RETRY)), _DONE, after_failure)
        following = jnp.where(proved, after_proof, after_failure)
        following = jnp.where((following == _CONFIRM) & (good == 1), _DONE, following)
        resort = jnp.where(is_own, best.u, resort)
        return _Search(following, bad, good, resort, best._replace(periods=best.periods + periods))

    # A state that is plainly outside the domain shows that the plant is not as it was described.
    is_possible = ((x + error >= setting.domain.lo) & (x - error <= setting.domain.hi)).all()
    has_plan = (old.law >= 0) & is_possible
    last_resort = Answer(jnp.where(has_plan, own[:, -1], jnp.nan), jnp.zeros((), bool), old, jnp.zeros((), int))
    stage = jnp.where(has_plan, first_stage, jnp.where(is_possible, _START, _DONE))
    start = _Search(stage, jnp.zeros(()), jnp.ones(()), last_resort.u, last_resort)
    return lax.while_loop(lambda search: search.stage < _DONE, turn, start).best


def _margins(setting: Setting, x: Array, inputs: Array, gains: Array, points: Array) -> Array:
    """For each plan, how near to danger its estimated run comes. Only those that keep clear are worth a proof."""
    stretches = _LOOKAHEAD / STRETCH * setting.backups.tunings.longest.min()

    def stretch(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, x, least = state
        x, run = estimate(setting, gains, points, x, inputs, number == 0, setting.dynamics.steps)
        states = run[:, : len(x)].swapaxes(0, 1).reshape(len(x), -1)
        return number + 1, x, jnp.minimum(least, setting.safe.margin(iv.point(states)).reshape(STRETCH, -1).min(axis=0))

    start: tuple[Array, Array, Array] = (
        jnp.zeros((), int),
        jnp.broadcast_to(x[:, None], points.shape),
        jnp.full(points.shape[1], jnp.inf),
    )
    return lax.while_loop(lambda state: (state[0] < stretches) & (state[2] > 0).any(), stretch, start)[2]


def _first_proved(
    setting: Setting, x: Array, stage: Array, inputs: Array, plans: Plan, margins: Array
) -> tuple[Array, Array, Array]:
    """Whether some plan is proved to follow its input, which, and how many periods were enclosed."""
    numbers, error = np.arange(len(margins)), setting.doubts.reading + (stage == _START) * setting.least_error
    # First the quickest of those with room for a tube, and then those with most room.
    ranks = jnp.minimum(margins / setting.roomy, 1) - 1e-6 * numbers

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        is_open, _, _, periods = state
        tried = jnp.where(is_open, ranks, -jnp.inf).argmax()
        plan = jax.tree.map(lambda part: part[tried], plans)
        proved, more = prove(setting, x, error, inputs[:, tried], plan)
        # A start gets every plan, a wish one of each law, and any other input just one.
        is_left = jnp.where(stage < _WISH, numbers != tried, (stage == _WISH) & (plans.law != plan.law))
        return is_open & is_left, proved, tried, periods + more

    start: tuple[Array, ...] = margins > 0, jnp.zeros((), bool), jnp.zeros((), int), jnp.zeros((), int)
    _, proved, tried, periods = lax.while_loop(lambda state: state[0].any() & ~state[1], attempt, start)
    return proved, tried, periods
