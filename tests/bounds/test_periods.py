"""The spot check that `f` repeats along a periodic axis."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js

pytestmark = pytest.mark.unoptimised

TURN = 2 * np.pi
ANGLE = js.uniform_axis(0, TURN, 120, periodic=True)
GAIN = np.array([1.0, 1.2, 1.0, 1.2, 1.0, 3.0])


def complaints(f, axes=ANGLE, tau=0.3, error=None, **system):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        js.abstract(js.System(f, **system), js.Grid(axes), [-1.0, 1.0], tau, js.Lipschitz(1), error)
    return [str(warning.message) for warning in said if warning.category is not DeprecationWarning]


FAULTY = {
    "upward only": lambda x, u: jnp.asarray(GAIN)[(x[0] / (TURN / 6)).astype(int) % 6] * u,
    "downward only": lambda x, u: jnp.sin(jnp.minimum(x, TURN)),
    "a sliver below the seam": lambda x, u: jnp.where((x < 0) & (x > -1e-4), 2.0, 1.0),
    "one cell": lambda x, u: jnp.where((x > -60 * TURN / 120) & (x < -59 * TURN / 120), 2.0, 1.0),
    "NaN beyond": lambda x, u: jnp.where(x < 0, jnp.nan, 1.0),
    "infinity beyond": lambda x, u: jnp.where(x > TURN, jnp.inf, 0.0),
    "NaN within": lambda x, u: jnp.where((x > 1) & (x < 2), jnp.nan, 1.0),
    "beside an infinity": lambda x, u: jnp.where(jnp.sin(x) > 0.5, jnp.inf, x),
    "a period of four decimals": lambda x, u: jnp.sin(x * TURN / 6.2832),
}
SOUND = {
    "sawtooth": lambda x, u: x % TURN * u,
    "sectors": lambda x, u: jnp.asarray(GAIN)[jnp.floor(x[0] / (TURN / 6)).astype(int) % 6] * u,
    "square wave": lambda x, u: jnp.sign(jnp.sin(x)),
    "float32 period": lambda x, u: x % np.float32(TURN) + jnp.floor(x % np.float32(TURN / 6) * 9),
    "float32 arithmetic": lambda x, u: 30 + jnp.sin(7 * x.astype(jnp.float32)),
    "float32 pole": lambda x, u: 1 / jnp.tan(x * np.float32(np.pi) / TURN),
    "undefined on every turn": lambda x, u: jnp.sqrt(jnp.sin(x)),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_plant_that_does_not_repeat_is_warned_of(name):
    (message,) = complaints(FAULTY[name])
    assert "Axis 0 is periodic, but f does not repeat" in message


@pytest.mark.parametrize("name", SOUND)
def test_a_plant_that_repeats_is_not(name):
    assert not complaints(SOUND[name], tau=50)


@pytest.mark.parametrize("turns", [3, -30])
def test_the_check_goes_as_far_as_a_path(turns):
    def f(x, u):
        return jnp.where(x / (turns * TURN) > 1, 0.5, 1.0) * u

    far = (abs(turns) + 0.5) * TURN
    assert not complaints(f) and not complaints(f, tau=far, discrete=True)
    assert complaints(f, tau=far) and complaints(f, disturbance=far / 0.3)
    assert complaints(f, error=far) and complaints(f, error=far, discrete=True)


def test_two_seams_at_once():
    (message,) = complaints(lambda x, u: jnp.where((x[0] < 0) & (x[1] > TURN), 2.0, jnp.cos(x)), [ANGLE] * 2)
    assert "Axes [0, 1]" in message
    assert not complaints(lambda x, u: jnp.sign(jnp.sin(x - x[::-1] + 1)), [ANGLE] * 2)


def test_a_discrete_plant_may_land_on_any_turn():
    assert not complaints(lambda x, u: 2 * x + jnp.sin(x), discrete=True)
    assert not complaints(lambda x, u: (x + u) % np.float32(TURN), discrete=True)
    assert complaints(lambda x, u: 1.5 * x, discrete=True)
