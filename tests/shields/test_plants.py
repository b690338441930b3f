"""Shields on three real plants, and on a car, judged by true runs."""

import numpy as np
import pytest
from flying import ACCELERATIONS, CASES, Gusts, at_the_rim, fly

import jaxsym as js

pytestmark = pytest.mark.slow
LEAST_SHARES = {"cart-pole": 0.52, "planar": 0.78, "quadrotor": 0.55}  # what a plain LQR truly holds
GUSTS = {"cart-pole": 0.1, "planar": 0.2, "quadrotor": 0.03}
RUNS = 6


@pytest.mark.parametrize(
    "name", ["cart-pole", *(pytest.param(name, marks=pytest.mark.unoptimised) for name in ("planar", "quadrotor"))]
)
def test_in_gusts_it_accepts_what_an_lqr_holds_in_calm_and_hostile_agents_never_break_it(name):
    case = CASES[name]
    gust, error = GUSTS[name] * np.isin(range(len(case.limits)), ACCELERATIONS[name]), 2e-4 * case.limits
    shield = js.Shield(*case.arguments(disturbance=gust), measurement_error=error, between_samples=True)
    assert shield.contains(case.states(250)).mean() >= LEAST_SHARES[name]

    gusts, errors, wishes = Gusts(0, gust, RUNS, 1), Gusts(0, error, RUNS, 2), Gusts(case.steady, case.room, RUNS, 3)
    first = [errors.now]

    def reading_error():
        gusts()
        return first.pop() if first else errors()

    starts, turns = at_the_rim(shield, RUNS) - errors.now, iter(range(200))
    runs = fly(
        shield,
        lambda x, u: case.f(x, u) + gusts.now.T,
        starts,
        200,
        lambda _: wishes() if next(turns) < 60 else None,  # and then the last plan goes on
        reading_error,
    )
    assert 0.95 < np.abs(runs.paths[:, 10:] / case.limits).max() <= 1
    assert (np.abs(runs.inputs - case.steady) <= case.room + 1e-14).all()

    gain, asked = shield.solver.setting.backups.tunings.gain[-1] * 0.8, []

    def gentle(x):
        asked.append(case.steady - x @ gain.T + 0.02 * case.room * np.sin(len(asked) / 5))
        return asked[-1]

    runs = fly(shield, case.f, case.states(RUNS) / 4, 30, gentle)
    assert (runs.inputs == np.stack(asked, axis=1)).all(axis=-1).mean() >= 0.99


@pytest.mark.unoptimised
def test_a_car_brakes_where_it_is():
    def car(x, u, w):
        return np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 2 * x[3] * np.tan(u[0]), w[0] * u[1]])

    domain, inputs = js.Box([-5, -5, -4, -1], [5, 5, 4, 2]), js.Box([-0.5, -1], [0.5, 1])
    pond = js.Sublevel(lambda x: (x[0] - 3) ** 2 + x[1] ** 2 - 1)
    system = js.System(car, uncertain=js.Box([0.9], [1.1]))
    shield = js.Shield(system, domain, inputs, 0.1, np.zeros(4), pond, between_samples=True)
    assert "axes [0, 1, 2]" in shield.guarantee
    grip, starts = Gusts(1, [0.1], 24), np.zeros((24, 4))
    starts[:, 2] = np.linspace(-1, 1, 24)
    runs = fly(shield, lambda x, u: car(x, u, grip.now.T), starts, 150, lambda _: grip() * [0, 1])
    assert ((runs.paths >= domain.lo) & (runs.paths <= domain.hi)).all() and runs.paths[..., 0].max() > 4.95
    assert 1 < np.hypot(runs.paths[..., 0] - 3, runs.paths[..., 1]).min() < 1.05
