"""Validated flow: a box that holds every solution from a box, by sub-steps that each pair sizes for itself."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures.blocks import has_left
from jaxsym.enclosures.substep import Motion, Reach, substep

# Steps are whole numbers of ticks, so that they add up to the whole time exactly.
_TICKS = 2**20
_LEAST_STEPS = 3  # of a hold
_SHORTEST_FOR_ACCURACY = _TICKS // 64  # at a jump, no step is short enough to meet the tolerance
_SHORTEST_STEP = _TICKS // 2**15
_MOST_ATTEMPTS = 20_000
_WIDEST = 8  # in lengths of the domain: a box that has grown so wide is of no more use


class _Attempt(NamedTuple):
    """Each pair's progress, and its latest try at a step.

    A try is judged in the next pass of the loop, from stored values. Judged at once, XLA could compute
    the verdict anew for each result, and round it differently.
    """

    accepted: Reach
    left: Array  # ticks to go; -1 once the pair is given up
    ticks: Array  # the length of the try
    tried: Reach
    error: Array  # how many times too long it was; NaN if the try proved nothing
    passes: Array | int


def flow(motion: Motion, start: Reach, duration: Array, share: Array, is_watched: Array | bool = False) -> Reach:
    """What is reached after `duration`, which is this `share` of a hold. Boxes are NaN where none is found.

    `duration` may be off by one rounding. With walls, the start must lie within them.
    A path that `is_watched` stands in for samples, so a pair is given up as soon as it leaves the domain.
    """
    shape, dtype = start.box[0].lo.shape, start.box[0].lo.dtype
    longest = jnp.minimum(_TICKS / _LEAST_STEPS / share + 1, _TICKS).astype(jnp.int32)

    def is_hopeless(reach: Reach) -> Array:
        """Such a pair needs ever shorter steps, and the whole batch would wait for it."""
        swamps = (x.hi - x.lo > _WIDEST * (limit.hi - limit.lo) for x, limit in zip(reach.box, motion.domain))
        left = is_watched & has_left(reach.box, reach.shape, motion.domain, motion.blocks)
        return functools.reduce(jnp.logical_or, swamps, left)

    def try_step(start: Reach, ticks: Array) -> tuple[Reach, Array]:
        length = ticks.astype(dtype)
        return substep(motion, start, length * (duration / _TICKS), length * (share / _TICKS))

    def attempt(state: _Attempt) -> _Attempt:
        enclosed = state.error >= 0
        accept = enclosed & ((state.error <= 1) | (state.ticks <= _SHORTEST_FOR_ACCURACY)) & (state.left > 0)
        accepted = jax.tree.map(functools.partial(jnp.where, accept), state.tried, state.accepted)
        left = state.left - jnp.where(accept, state.ticks, 0)
        stuck = ~enclosed & (state.ticks <= _SHORTEST_STEP)
        left = jnp.where((stuck | accept & is_hopeless(state.tried)) & (left > 0), -1, left)
        ticks = jnp.minimum(_next_step(state, longest), jnp.maximum(left, 1))
        # Most of the time every pair has just finished, and another try would be wasted.
        tried, error = lax.cond(jnp.any(left > 0), lambda: try_step(accepted, ticks), lambda: (accepted, state.error))
        return _Attempt(accepted, left, ticks, tried, error, state.passes + 1)

    start = start._replace(bending=start.bending and start.bending.lasting(duration))
    defined = functools.reduce(jnp.logical_and, [x.lo <= x.hi for x in start.box])
    whole = jnp.where(defined, np.int32(_TICKS), np.int32(-1))
    # The loop starts by accepting a step of no length.
    first = _Attempt(start, whole, jnp.zeros_like(whole), start, jnp.zeros(shape, dtype), 0)
    final = lax.while_loop(lambda state: jnp.any(state.left > 0) & (state.passes < _MOST_ATTEMPTS), attempt, first)
    box, tube = jax.tree.map(
        lambda x: jnp.where(final.left == 0, x, jnp.nan), (final.accepted.box, final.accepted.tube)
    )
    return final.accepted._replace(box=box, tube=tube)


def _next_step(state: _Attempt, longest: Array) -> Array:
    ticks = state.ticks.astype(state.error.dtype)
    wanted = jnp.maximum(ticks * jnp.clip(0.9 / state.error, 0.25, 2), _SHORTEST_FOR_ACCURACY)
    # Short steps were forced by stiffness, and growing fast would only fail again.
    wanted = jnp.where(ticks < _SHORTEST_FOR_ACCURACY, ticks * 1.125, wanted)
    wanted = jnp.where(state.error >= 0, wanted, jnp.maximum(ticks / 2, _SHORTEST_STEP))
    return jnp.where(state.ticks == 0, longest, jnp.minimum(wanted, longest).astype(jnp.int32))
