"""Shared maps with what the test of combinations leaves out: `Converge`, a cost and a network. True runs judge them."""

import jax.numpy as jnp
import numpy as np
import pytest
import true_loop
from shared_maps import forced_sharing

import jaxsym as js

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]

GRID, TAU, RUNS = js.Grid([js.uniform_axis(-1, 1, 91), js.uniform_axis(-2, 2, 83)]), 0.05, 2000
WALL = js.Box([-1, 0.9], [-0.5, 2])


def pendulum(x, u, np=jnp):
    return [x[1], 2 * np.sin(x[0]) - 0.5 * x[1] + u[0]]


def within(box, x):
    return ((box.lo <= x) & (x <= box.hi)).all(axis=-1)


def test_a_table_of_shared_maps_goes_round_a_wall_and_hands_over_in_time(monkeypatch):
    def drifting(x, u, np=jnp):
        return [u[0] + 0.3 * np.sin(x[1]), 2 * u[1] + 0.3 * x[0] ** 2]

    served, rng, wall = forced_sharing(monkeypatch), np.random.default_rng(0), js.Box([0.3, -1], [0.4, 1])
    system, inputs = js.System(drifting, 0.02), js.input_grid([-1, 0, 1], [-1, 0, 1])
    controller = js.Problem(
        system, GRID, inputs, TAU, js.Converge([0, 0], wall), holds=[3], between_samples=True
    ).solve()
    assert served[-1].shape == GRID.shape and served[-1].mean() > 0.8 and (controller.steps > 0).mean() > 0.15
    x, push = true_loop.starts_in(controller, RUNS, rng), rng.choice([-0.02, 0.02], (2, RUNS))
    due, step = controller.steps[tuple(GRID.locate(x).T)] + controller.final.periods, true_loop.stepper(controller)
    runs = true_loop.run(step, lambda x, u: drifting(x, u, np) + push, x, TAU, due.max() + 20)
    assert within(js.Box(GRID.lo, GRID.hi), runs.paths).all() and not within(wall, runs.paths).any()
    assert (np.abs(runs.samples[np.arange(due.max() + 21) >= due[:, None]]) <= controller.final.near).all()


def test_a_cost_bounds_what_a_network_pays_on_shared_maps(monkeypatch):
    served, rng = forced_sharing(monkeypatch), np.random.default_rng(0)
    first, second = rng.normal(size=(6, 2)), rng.normal(size=6) / 4

    def network(x, v):
        return v + second @ jnp.tanh(first @ x)

    def cost(x, u):
        return 0.1 + x[0] ** 2 + 0.1 * u[0] ** 2

    target = js.Box([-0.25, -0.5], [0.25, 0.5])
    goal = js.Reach(target, WALL, cost=cost)
    controller = js.Problem(js.System(pendulum), GRID, [-3, 0, 3], TAU, goal, holds=[3], feedback=network).solve()
    assert served[0].mean() > 0.8 and (controller.steps > 0).mean() > 0.3
    x = true_loop.starts_in(controller, RUNS, rng)
    cells, periods = tuple(GRID.locate(x).T), controller.steps.max()
    runs = true_loop.run(true_loop.stepper(controller), lambda x, u: pendulum(x, u, np), x, TAU, periods)
    going = ~np.logical_or.accumulate(within(target, runs.samples), axis=1)
    assert (going.sum(axis=1) <= controller.steps[cells]).all() and not within(WALL, runs.samples[going]).any()
    paid = cost(runs.samples[:, :-1].T, runs.inputs.T).sum(axis=0, where=going[:, :-1].T)
    assert (paid <= controller.cost[cells]).all() and paid.max() > 0.5 * controller.cost[cells].max()
