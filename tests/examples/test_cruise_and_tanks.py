"""The cruise control and the two tanks in true runs, with their equations written again in NumPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxsym import examples

pytestmark = pytest.mark.unoptimised


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cruise", "cruise-late"])
def test_hostile_drivers_keep_their_distance_behind_the_filter(name):
    problem, rng, cars = examples.load(name), np.random.default_rng(0), 600
    controller = problem.solve()
    assert controller.contains([60, 22]) and controller.contains([500, 13]), "no car need chase its leader"
    x = rng.uniform(*problem.grid.bounds(rng.choice(np.argwhere(controller.winning), cars)))
    mass, leader = rng.choice([1200, 1800], cars), rng.choice([18, 26], cars)
    switching = rng.choice([0, 0.01, 0.5], cars)  # the chance, five times a period, that the leader changes speed
    driver = rng.integers(3, size=cars)  # floors it, stands on the brake, or dithers
    passed, least, most, h = 0, np.inf, 0, problem.tau / 5
    run, force = controller.start() if problem.delay else controller, -0.5

    def rate(x, force):
        return np.stack([leader - x[:, 1], (1000 * force - 150 - 0.4 * x[:, 1] ** 2) / mass], axis=1)

    for _ in range(120):
        wish = np.choose(driver, [3, -5, rng.uniform(-5, 3, cars)])
        before, force = force, run(x, wanted=wish)[:, 0]
        passed += (force == wish)[driver == 2].mean() / 120
        for part in range(5):
            leader = np.where(rng.random(cars) < switching, 18 + 26 - leader, leader)
            acting = before if part < round(problem.delay / h) else force
            x = x + h * rate(x + h / 2 * rate(x, acting), acting)
            least, most = min(least, (x[:, 0] - 1.2 * x[:, 1]).min()), max(most, x[:, 0].max())
    assert 0 <= least < 5 and most > 400, "safe, and yet free to go near the limit, or to fall back"
    assert passed > 0.2 and controller.start()([60, 22], wanted=1.234)[0] == 1.234


@pytest.mark.slow
@pytest.mark.optimised
def test_empty_tanks_fill_in_the_certified_time_and_hold_the_level():
    problem = examples.load("two-tanks")
    controller = problem.solve()
    steps = problem.worst_steps(controller)
    assert steps * problem.tau <= 5

    def rate(_, x, pump):
        upper, lower = np.sqrt(np.maximum(x, 0)) * [20, 18]
        return [(pump - upper) / 50, (upper - lower) / 50]

    x, times = np.zeros(2), np.linspace(0, problem.tau, 11)
    for period in range(steps + 30):
        path = solve_ivp(rate, (0, problem.tau), x, t_eval=times, args=(controller(x)[0],), rtol=1e-9, atol=1e-12).y
        assert ((path >= 0) & (path <= 1)).all()
        assert period < steps or ((path[1] >= 0.55) & (path[1] <= 0.65)).all()
        x = path[:, -1]
