"""Which input a shield gives: the wish if it is proved, or else the first that is, on the way to the backup's input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.shields.backups import Plan
from jaxsym.shields.proof import STRETCH, Setting, estimate, prove

_SHARES = np.array([0, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8])  # of that way
# The stages of the search. It starts with the backups' own inputs if there is no plan yet, and then takes each share.
_OWN, _WISH, _DONE = -1, 0, len(_SHARES)
_LOOKAHEAD = 0.05  # of the longest plan


class Question(NamedTuple):
    x: Array  # (n,): the measured state
    error: Array  # (n,): how far the true one can be from it
    wish: Array  # (m,): within the limits, or NaN
    plan: Plan  # the last that was proved


class Answer(NamedTuple):
    u: Array  # (m,); NaN if there is no proved input
    is_wish: Array
    plan: Plan
    periods: Array  # that were enclosed, in all


@jax.jit
def answer(setting: Setting, question: Question) -> Answer:
    backups, (x, error, wish, old) = setting.backups, question
    plans = jax.tree.map(lambda new, last: jnp.concatenate([new, last[None]]), backups.near(x, setting.moves), old)
    gains, points = jnp.moveaxis(backups.tunings.gain[plans.law], 0, -1), backups.point(plans).T
    own = backups.input(gains, points, jnp.broadcast_to(x[:, None], points.shape))
    first_share = jnp.where(jnp.isnan(wish).any(), _DONE, _WISH)

    def search(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
        stage, best = state
        between = jnp.where(stage == _WISH, wish, wish + jnp.asarray(_SHARES)[stage] * (best.u - wish))
        inputs = jnp.where(stage == _OWN, own, between[:, None])
        margins = jnp.where(plans.law >= 0, _margins(setting, x, inputs, gains, points), 0)
        proved, tried, periods = _first_proved(setting, question, stage, inputs, plans, margins)
        found = Answer(inputs[:, tried], stage == _WISH, jax.tree.map(lambda part: part[tried], plans), 0 * periods)
        best = jax.tree.map(lambda new, kept: jnp.where(proved, new, kept), found, best)._replace(
            periods=best.periods + periods
        )
        # Where a run looks safe and its proof fails, the next share is seldom enough.
        following = jnp.where(proved, _DONE, stage + jnp.where(periods > 0, 2, 1))
        return jnp.where(stage == _OWN, jnp.where(proved, first_share, _DONE), following), best

    # A state that is plainly outside the domain shows that the plant is not as it was described.
    is_possible = ((x + error >= setting.domain.lo) & (x - error <= setting.domain.hi)).all()
    has_plan = (old.law >= 0) & is_possible
    last_resort = Answer(jnp.where(has_plan, own[:, -1], jnp.nan), jnp.zeros((), bool), old, jnp.zeros((), int))
    start: tuple[Array, Answer] = jnp.where(has_plan, first_share, jnp.where(is_possible, _OWN, _DONE)), last_resort
    return lax.while_loop(lambda state: state[0] < _DONE, search, start)[1]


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
    setting: Setting, question: Question, stage: Array, inputs: Array, plans: Plan, margins: Array
) -> tuple[Array, Array, Array]:
    """Whether some plan is proved to follow its input, which, and how many periods were enclosed."""
    numbers = np.arange(len(margins))
    # First the quickest of those with room for a tube, and then those with most room.
    ranks = jnp.minimum(margins / setting.roomy, 1) - 1e-6 * numbers

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        is_open, _, _, periods = state
        tried = jnp.where(is_open, ranks, -jnp.inf).argmax()
        plan = jax.tree.map(lambda part: part[tried], plans)
        proved, more = prove(setting, question.x, question.error, inputs[:, tried], plan)
        # A start gets every plan, a wish one of each law, and any other input just one.
        is_left = jnp.where(stage == _OWN, numbers != tried, (stage == _WISH) & (plans.law != plan.law))
        return is_open & is_left, proved, tried, periods + more

    start: tuple[Array, ...] = margins > 0, jnp.zeros((), bool), jnp.zeros((), int), jnp.zeros((), int)
    _, proved, tried, periods = lax.while_loop(lambda state: state[0].any() & ~state[1], attempt, start)
    return proved, tried, periods
