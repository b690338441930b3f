"""Sorting, signs, convolution and triangular factors: their programs against NumPy and SciPy, on the host."""

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
import scipy.linalg

import jaxsym as js
from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.enclosures.intervals import Interval, point
from jaxsym.plants.plant import Plant

CASES = {
    "sort": lambda xp, la, x: xp.sort(x * x[0]) + xp.sort(1 / (x + 3)),
    "argsort": lambda xp, la, x: xp.argsort(x, stable=True) * 1.0,
    "median": lambda xp, la, x: x * xp.median(x) + xp.median(x[:2]),
    "signs": lambda xp, la, x: xp.copysign(x + 2, -x) + xp.signbit(x),
    "convolve": lambda xp, la, x: xp.convolve(x, np.array([1.0, -2, 0.5]), "same") + xp.convolve(x[:2], x[1:]),
    "cho_solve": lambda xp, la, x: sum(
        la.cho_solve(la.cho_factor(xp.outer(x, x + 0.5) + 6 * np.eye(3), lower=lower), x) for lower in (True, False)
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_enclosures_hold_the_true_values_and_are_tight(name):
    rng, f = np.random.default_rng(0), CASES[name]
    plant = Plant(js.System(lambda x, u: f(jnp, jax.scipy.linalg, x)), 3, np.zeros((1, 1)))
    x = np.concatenate([rng.uniform(-1, 1, (200, 3)), rng.choice([-0.0, 0.0, 0.5], (50, 3))])  # with ties
    truth = np.array([f(np, scipy.linalg, row) for row in x]).T
    for radius in 0.1, 0:
        box = [Interval(axis - radius, axis + radius) for axis in x.T]
        values = enclose_on_host(plant.graph.program(plant.rates), box, list(map(point, plant.table)))
        lo, hi = np.moveaxis(np.array(values), 1, 0)
        assert (lo - 1e-14 <= truth).all() and (truth <= hi + 1e-14).all()
    assert (hi - lo)[:, :200].max() < 1e-10


def test_the_sign_of_a_zero_is_not_guessed():
    system = js.System(lambda x, u: jnp.copysign(x + 2, 0.0 * x))
    with pytest.raises(ValueError, match="may be -0"):
        js.abstract(system, js.Grid([js.uniform_axis(-1, 1, 4)]), [0], 0.1)
