"""An integrator that chooses each run's steps by an error estimate. It estimates its error, and does not bound it.

Explicit steps come first. A run that they do not finish is stiff, or slides along a jump of `f`. It goes on with
explicit and implicit steps in turn, and its shortest steps are held to a looser tolerance.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._runtime import float64, older_emitters

Rate = Callable[[jax.Array], jax.Array]
Method = Callable[[Rate, jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
Result = TypeVar("Result")

_QUICK_ATTEMPTS = 250
_TURNS, _EXPLICIT_ATTEMPTS, _IMPLICIT_ATTEMPTS = 200, 150, 40
_SHORTEST = 1e-18  # of the duration: a step that must be shorter means that the solution ends there

# Dormand and Prince's pair of orders 5 and 4: the weights of the earlier slopes in each stage, and in the error.
# The latest slope comes first. The last stage is taken at the end of the step.
_STAGES = (
    (0, 0, 0, 0, 0, 0),
    (1 / 5, 0, 0, 0, 0, 0),
    (9 / 40, 3 / 40, 0, 0, 0, 0),
    (32 / 9, -56 / 15, 44 / 45, 0, 0, 0),
    (-212 / 729, 64448 / 6561, -25360 / 2187, 19372 / 6561, 0, 0),
    (-5103 / 18656, 49 / 176, 46732 / 5247, -355 / 33, 9017 / 3168, 0),
    (11 / 84, -2187 / 6784, 125 / 192, 500 / 1113, 0, 35 / 384),
)
_ERROR = (-1 / 40, 22 / 525, -17253 / 339200, 71 / 1920, -71 / 16695, 0, 71 / 57600)
# Euler's method with 1, 2, 3 and 4 steps, extrapolated to a step of zero: from all four, and from the last three.
_FOURTH_ORDER, _THIRD_ORDER = (-1 / 6, 4, -27 / 2, 32 / 3), (0, 2, -9, 8)


class Accuracy(NamedTuple):
    """A step's error may be `tolerance` of the state's size, which counts as at least `fine` and at most `wide`."""

    tolerance: float
    fine: np.ndarray  # (n,)
    wide: np.ndarray  # (n,)
    longest: float  # no step is longer
    short: float  # a step this short may err by 1000 tolerances of `wide`,
    strict_turns: int  # once this many turns of explicit and implicit steps have not finished the run

    def allowed(self, x: jax.Array) -> jax.Array:
        # The second term takes over where a state is far beyond `wide`, so that rounding cannot stall it.
        return self.tolerance * (jnp.clip(jnp.abs(x), self.fine, self.wide) + 1e-3 * jnp.abs(x))


class _Progress(NamedTuple):
    x: jax.Array
    left: jax.Array  # the time still to go
    step: jax.Array  # the length to try next
    rounding: jax.Array  # whether to try it from a rounded state


def integrate(
    rate: Rate, x: jax.Array, duration: jax.Array, accuracy: Accuracy, thorough: bool
) -> tuple[jax.Array, jax.Array]:
    """One run of `x' = rate(x)` from the state (n,): its end, and whether the attempts ran out.

    The end is NaN if they did, and also if the solution diverges or comes to where `rate` is undefined.
    Unless `thorough`, only a few explicit steps are tried, which compiles sooner, and any run that they do not
    finish has run out.
    """
    least_steps = duration / accuracy.longest
    digits = 10.0 ** jnp.ceil(-jnp.log10(accuracy.tolerance * accuracy.fine))

    def going(now: _Progress) -> jax.Array:
        return (now.left > 0) & (now.step > _SHORTEST * duration) & jnp.isfinite(now.x).all()

    def attempt(method: Method, now: _Progress, turns: jax.Array | int) -> _Progress:
        # Steps only ever approach the edge of f's domain, such as an empty tank. Rounding puts the state on it.
        start = jnp.where(now.rounding, jnp.round(now.x * digits) / digits, now.x)
        step, allowed = jnp.minimum(now.step, now.left), accuracy.allowed(start)
        end, error = method(rate, start, step, allowed)
        defined = jnp.isfinite(end + error).all()
        strict = jnp.where(defined, jnp.max(jnp.abs(error) / allowed), jnp.inf)
        # Along a jump the error is in proportion to the step, so the strict tolerance would take millions.
        loose = jnp.where(defined, jnp.max(jnp.abs(error) / (1e3 * accuracy.tolerance * accuracy.wide)), jnp.inf)
        short = jnp.where(turns < accuracy.strict_turns, 0, accuracy.short)
        accepted = (strict <= 1) | ((step <= short) & (loose <= 1))
        following = jnp.maximum(step * _growth(strict), jnp.minimum(step * _growth(loose), short))
        return _Progress(
            jnp.where(accepted, end, now.x),
            jnp.where(accepted, now.left - step, now.left),
            jnp.minimum(following, accuracy.longest),
            ~defined & ~now.rounding,
        )

    def repeat(
        advance: Callable[[jax.Array, _Progress], _Progress], now: _Progress, most: jax.Array | int
    ) -> _Progress:
        return jax.lax.while_loop(
            lambda state: (state[0] < most) & going(state[1]),
            lambda state: (state[0] + 1, advance(*state)),
            (jnp.zeros((), int), now),
        )[1]

    def turn(number: jax.Array, now: _Progress) -> _Progress:
        explicit_attempts = _EXPLICIT_ATTEMPTS + least_steps
        now = repeat(lambda _, at: attempt(_explicit_step, at, number), now, explicit_attempts)
        # Explicit stages can overshoot the edge of f's domain however short the step, as when one empty tank starts
        # to fill another. So only the implicit steps may find that the solution ends.
        now = now._replace(step=jnp.maximum(now.step, 1e3 * _SHORTEST * duration))
        return repeat(lambda _, at: attempt(_implicit_step, at, number), now, _IMPLICIT_ATTEMPTS)

    now = _Progress(x, duration, jnp.asarray(accuracy.longest, x.dtype), jnp.zeros((), bool))
    if thorough:
        now = repeat(turn, now, _TURNS)
        ran_out = going(now)
    else:
        now = repeat(lambda _, at: attempt(_explicit_step, at, 0), now, _QUICK_ATTEMPTS + least_steps)
        ran_out = (now.left > 0) & jnp.isfinite(now.x).all()
    return jnp.where(now.left > 0, jnp.nan, now.x), ran_out


def _growth(error: jax.Array) -> jax.Array:
    """The factor on a step whose error was this multiple of what is allowed."""
    return jnp.clip(0.85 * jax.lax.rsqrt(jnp.sqrt(error)), 0.1, 5)


def _explicit_step(rate: Rate, x: jax.Array, step: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The end of one step, and an estimate of its error."""

    # A loop, so that `rate` is compiled once.
    def stage(carry: tuple[jax.Array, ...], weights: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        slopes = carry[1:-1]
        point = x + step * sum(weight * slope for weight, slope in zip(weights, slopes))
        return (point, rate(point), *slopes), None

    end, *slopes = jax.lax.scan(stage, (x, *[jnp.zeros_like(x)] * len(_ERROR)), jnp.array(_STAGES))[0]
    return end, step * sum(weight * slope for weight, slope in zip(_ERROR, slopes))


def _implicit_step(rate: Rate, x: jax.Array, step: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same by the linearly implicit Euler method, extrapolated, which is stable however fast a mode decays."""
    # Differences need no derivative of f. They span far more than the tolerance, or a slope that is steep only
    # just here, as that of sqrt at 0, would hold the state still with no sign of an error.
    nudges, slope = 100 * allowed, rate(x)
    jacobian = (jax.vmap(rate)(x + jnp.diag(nudges)) - slope).T / nudges
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)

    def euler(count: jax.Array) -> jax.Array:
        gain = step / count * jnp.linalg.inv(jnp.eye(len(x)) - step / count * jacobian)

        def one_more(k: jax.Array, moved: jax.Array) -> jax.Array:
            return jnp.where(k < count, moved + gain @ rate(x + moved), moved)

        return jax.lax.fori_loop(1, 4, one_more, gain @ slope)

    moves = jax.vmap(euler)(jnp.arange(1, 5))
    move = np.array(_FOURTH_ORDER) @ moves
    error = move - np.array(_THIRD_ORDER) @ moves
    return x + move, jnp.where(jnp.isfinite(rate(x + move)), error, jnp.nan)


class Batched(Generic[Result]):
    """Many runs of `run(thorough, accuracy, *rows) -> (result, ran_out)`, in batches of one compiled size.

    Runs whose attempts ran out are gathered and done again thoroughly, so that they hold up no others.
    """

    def __init__(self, run: Callable[..., tuple[Result, jax.Array]], count: int) -> None:
        def batch(thorough: bool, accuracy: Accuracy, *rows: jax.Array) -> tuple[Result, jax.Array]:
            return jax.vmap(functools.partial(run, thorough, accuracy))(*rows)

        self._batch = jax.jit(batch, static_argnums=0, compiler_options=older_emitters())
        self._count = max(count, 1)

    def __call__(self, accuracy: Accuracy, *arrays: np.ndarray) -> tuple[Result, np.ndarray]:
        """The arrays, and those of the result, have a row for each run."""
        result, ran_out = self._in_batches(False, accuracy, arrays)
        again = np.flatnonzero(ran_out)
        if len(again):
            better, ran_out[again] = self._in_batches(True, accuracy, tuple(array[again] for array in arrays))
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(better)):
                whole[again] = part
        return result, ran_out

    def _in_batches(
        self, thorough: bool, accuracy: Accuracy, arrays: tuple[np.ndarray, ...]
    ) -> tuple[Result, np.ndarray]:
        count, size = len(arrays[0]), min(self._count, 128 if thorough else 512)
        if count == 0:  # one run that nobody reads gives the shapes of the result
            arrays = tuple(np.zeros((1, *array.shape[1:]), array.dtype) for array in arrays)
        batches = np.resize(np.arange(len(arrays[0])), (-(-len(arrays[0]) // size), size))
        with float64():
            parts = [self._batch(thorough, accuracy, *(array[rows] for array in arrays)) for rows in batches]
            return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
