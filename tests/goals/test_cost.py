"""`Reach(..., cost=)`. Plain value iteration judges the bounds, and so do true runs."""

import dataclasses
import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pairwise
import plain
import pytest

import jaxsym as js
from jaxsym._runtime import Placement, float64
from jaxsym.checks.certificate import CertificateError, certify
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import cheapest
from jaxsym.games.windows import Windows
from jaxsym.goals import prices as pricing
from jaxsym.goals.promise import CellSets
from jaxsym.tuning.fingerprint import fingerprint

pytestmark = pytest.mark.unoptimised

INPUTS = np.array(list(itertools.product([-0.7, 0, 0.7], [-0.8, 0, 0.8])))
TARGET, WALL = js.Box([-0.65, -0.85], [0.65, -0.25]), js.Box([-0.3, 0.11], [0.45, 0.2])
OPTIONS = {
    "holds": [(1,), (1, 3), (2, 3)],
    "between samples": [False, True],
    "periodic": [False, True],
    "ignored": [False, True],
    "stored": [True, False],
    "devices": [1, 2],
    "accelerator": [False, True],
    "error": [0, 0.004],
    "uncertain": [False, True],
    "input": ["plain", "slack", "admissible", "feedback"],
    "reads the state": [True, False],
}
PLAIN = {name: values[0] for name, values in OPTIONS.items()}
# Each kind of cost meets each value of each option. The other pairs are in test_combinations.py.
SETTINGS = [
    setting
    for reads in OPTIONS["reads the state"]
    for setting in pairwise.covering(OPTIONS | {"reads the state": [reads]}, in_pairs=False)
]


def rates(setting, x, u, np, lift=0.1):
    lean = lift * np.sin(np.pi * x[0])
    return np.stack([u[0] - lean, u[1] + lean - (0 if setting["ignored"] else 0.4 * x[1])])


def effort(x, u):
    """Moving along the first axis is free, so there are cycles that cost nothing."""
    return u[1] ** 2


def toll(x, u):
    """It does not repeat along the first axis."""
    return u[1] ** 2 + 0.3 * abs(u[0]) * (x[0] + 1.1) + x[1] ** 2


def problem_for(setting):
    return js.Problem(
        js.System(
            lambda x, u, w=(0.1,): rates(setting, x, u, jnp, w[0]),
            uncertain=js.Box(0.09, 0.11) if setting["uncertain"] else None,
        ),
        js.Grid([js.uniform_axis(-1, 1, 14, setting["periodic"]), js.uniform_axis(-1, 1, 21)]),
        INPUTS,
        0.4 if setting["holds"] == (1,) else 0.15,
        js.Reach(TARGET, WALL, cost=toll if setting["reads the state"] else effort),
        measurement_error=setting["error"],
        holds=setting["holds"],
        between_samples=setting["between samples"],
        input_slack=0.02 if setting["input"] == "slack" else None,
        admissible=(lambda x, u: u[0] + x[0] - 1.3) if setting["input"] == "admissible" else None,
        feedback=(lambda x, v: v.at[1].add(-0.2 * x[1])) if setting["input"] == "feedback" else None,
        memory=None if setting["stored"] else 1,
        devices=jax.devices()[: setting["devices"]],
    )


@pytest.fixture(scope="module")
def solved():
    problem = problem_for(PLAIN)
    model = problem.abstract()
    return problem, model, js.synthesize(model, problem.spec)


def least_totals(model, target, free, prices, number=float):
    """Plain value iteration, as an array."""
    paths = plain.listed(model, paths=True) if model.table.layout.has_paths else None
    post = plain.confined(plain.listed(model), paths, plain.cells_of(free))
    prices = np.broadcast_to(prices, (*free.shape, prices.shape[-1]))
    value, changed = dict.fromkeys(plain.cells_of(target), 0), True
    while changed:
        changed = False
        for cell in plain.cells_of(free & ~target):
            for action, after in post[cell].items():
                column = action if model.holds == (1,) else action[0] + len(INPUTS) * model.holds.index(action[1])
                if prices[cell][column] < math.inf and after <= value.keys():
                    total = number(prices[cell][column]) + max(value[other] for other in after)
                    if total < value.get(cell, math.inf):
                        value[cell], changed = total, True
    return np.array([value.get(cell, math.inf) for cell in np.ndindex(free.shape)], object).reshape(free.shape)


def check_true_runs(setting, problem, controller):
    """From corners of each winning cell, with any allowed input where the controller can filter."""
    rng, cells = np.random.default_rng(0), np.argwhere(controller.steps > 0).repeat(8, axis=0)
    lo, hi = controller.grid.bounds(cells)

    def extreme(size):
        return size * rng.choice([-1, 1], lo.shape)

    measured = np.where(extreme(1) > 0, lo + 1e-12, hi - 1e-12)
    x, memory = measured + extreme(setting["error"]), np.zeros(len(cells), int)
    paid, going = np.zeros(len(cells)), np.ones(len(cells), bool)
    for sample in itertools.count():
        move = controller.move(memory, measured, wanted=None if setting["input"] == "feedback" else extreme(1.0))
        going &= ~move.finished
        assert move.known[going].all() and (sample < controller.steps[tuple(cells.T)])[going].all()
        if not going.any():
            break
        wrapped = np.where(controller.grid.periodic, (x + 1) % 2 - 1, x)
        paid += np.where(going, problem.spec.cost(wrapped.T, move.u.T), 0)
        lift = 0.1 + extreme(0.01 * setting["uncertain"])[:, 0]
        x = plain.rk4(lambda y, u=move.u, lift=lift: rates(setting, y.T, u.T, np, lift).T, x, problem.tau, 10)
        memory, measured = move.memory, x + extreme(setting["error"])
    bounds = controller.cost[tuple(cells.T)]
    assert (paid <= bounds * (1 + 1e-12)).all() and (paid > 0.7 * bounds).any()


def check_setting(setting, problem, model, controller):
    cells = CellSets(problem.spec.promise, model.grid, model.measurement_error)
    prices = pricing.prices(model, problem.spec.cost, cells.free)
    expected = least_totals(model, controller.targets[0], cells.free, prices).astype(float)
    np.testing.assert_allclose(controller.cost, expected, rtol=1e-12)
    assert np.count_nonzero(controller.steps > 0) > 40, "too hard to test anything"
    check_true_runs(setting, problem, controller)


def test_the_bound_is_the_least_and_true_runs_keep_it(solved):
    check_setting(PLAIN, *solved)
    assert solved[2].kind == "reach" and "at most `controller.cost`" in solved[2].guarantee


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_combination(setting, monkeypatch):
    if setting["accelerator"]:
        monkeypatch.setattr(Placement, "on_cpu", False)
    problem = problem_for(setting)
    model = problem.abstract()
    assert model.stores_boxes == setting["stored"]
    check_setting(setting, problem, model, js.synthesize(model, problem.spec))


@pytest.mark.parametrize("price", [0, 1])
def test_a_constant_cost_gives_the_quickest_way(solved, price):
    quickest = js.synthesize(solved[1], js.Reach(TARGET, WALL))
    controller = js.synthesize(solved[1], js.Reach(TARGET, WALL, lambda x, u: price))
    assert quickest.cost is None and np.array_equal(controller.steps, quickest.steps)
    assert np.array_equal(controller.cost, np.where(quickest.winning, price * quickest.steps, np.inf))


@pytest.mark.parametrize("budget", [math.inf, 8 * 9 * 17 * 4])
def test_maxima_in_boxes(budget):
    rng, shape = np.random.default_rng(0), (9, 17)
    windows, values = Windows.fitting(shape, shape, budget), rng.random(shape, np.float32)
    assert (windows.bits == 1) == (budget == math.inf)
    first, width = rng.integers(0, shape, (2, 400, 2), np.int32) + np.array([0, 1], np.int32)[:, None, None]
    found = jax.jit(lambda: windows.largest(windows.table(values), list(first.T), list(width.T)))()
    assert found.tolist() == [
        np.tile(values, (2, 2))[i : i + a, j : j + b].max() for (i, j), (a, b) in zip(first, width)
    ]


def test_what_does_not_fit_is_refused(solved, monkeypatch):
    with pytest.raises(js.TooLargeError, match="table of maxima"):
        Windows.fitting((100, 100), (9, 9), budget=1000)
    monkeypatch.setattr(pricing, "host_memory", lambda: 1000)
    with pytest.raises(js.TooLargeError, match="a price for each"):
        js.synthesize(solved[1], solved[0].spec)


@pytest.mark.parametrize(
    ("cost", "error", "words"),
    [
        (3.0, TypeError, "must be a function"),
        (lambda u: u[0], TypeError, r"cost\(x, u\)"),
        (lambda x, u: u**2, ValueError, "one real number"),
        (lambda x, u: u[0], ValueError, "at least 0, but is -0.7"),
        (lambda x, u: x[1], ValueError, "at least 0"),
        (lambda x, u: jnp.sqrt(-1 - u[0] ** 2), ValueError, "undefined|NaN|finite"),
    ],
)
def test_a_bad_cost_is_named(solved, cost, error, words):
    with pytest.raises(error, match=words):
        js.synthesize(solved[1], js.Reach(TARGET, WALL, cost))


def test_a_pair_whose_cost_is_undefined_is_disabled(solved):
    _, model, everywhere = solved
    controller = js.synthesize(model, js.Reach(TARGET, WALL, lambda x, u: jnp.sqrt(0.5 - x[1])))
    beyond = model.grid.edges[1][1:] > 0.5
    assert everywhere.winning[:, beyond].any() and not controller.winning[:, beyond].any()
    assert controller.steps.max() > 0


def test_with_no_target_nothing_wins(solved):
    controller = js.synthesize(solved[1], js.Reach(js.Box([0, 0], [0.01, 0.01]), cost=toll))
    assert np.isinf(controller.cost).all() and "no whole cell" in controller.diagnosis


def test_the_checks_catch_a_bound_that_is_too_low(solved):
    problem, model, controller = solved
    cells = CellSets(problem.spec.promise, model.grid, model.measurement_error)
    lower = np.where(controller.steps == 2, np.nextafter(controller.cost, 0), controller.cost)
    for cost, words in (lower, "more than its bound"), (None, "no bound"), (controller.cost - 1, "at least 0"):
        with pytest.raises(CertificateError, match=words):
            certify(model, dataclasses.replace(controller, cost=cost), cells)
    assert js.audit(model, controller, problem.spec, samples=500)
    fault = js.audit(model, dataclasses.replace(controller, cost=controller.cost / 2), problem.spec, samples=500)
    assert "has paid more than" in fault.controller_fault and "more than its bound" in fault.controller_fault


def test_files_and_the_picture(solved, tmp_path):
    controller, path = solved[2], tmp_path / "cheap.jaxsym"
    controller.save(path)
    assert np.array_equal(js.load(path).cost, controller.cost)
    dataclasses.replace(controller, cost=np.zeros(controller.grid.shape)).save(path)
    with pytest.raises(js.FormatError, match="costs do not fit"):
        js.load(path)
    bare = dataclasses.replace(controller, cost=None)
    for name, machine in ("with.c", controller), ("without.c", bare):
        js.export(machine, tmp_path / name)
    assert (tmp_path / "with.c").read_text() == (tmp_path / "without.c").read_text()
    ax = js.plot.cost_to_target(controller, spec=solved[0].spec)
    (image,) = (artist for artist in [*ax.images, *ax.collections] if artist.colorbar)
    assert image.get_array().max() == controller.cost[controller.winning].max()
    with pytest.raises(ValueError, match="no cost"):
        js.plot.cost_to_target(bare)
    plt.close("all")


def test_a_checkpoint_sees_the_cost(solved):
    problem = solved[0]
    assert len({fingerprint(problem.replace(spec=js.Reach(TARGET, WALL, cost))) for cost in (None, toll, effort)}) == 3
    # One command becomes two channels.
    problem = problem.replace(inputs=[0.0, 1.0], feedback=lambda x, v: v[0] * x)
    costs = (lambda x, u: u[0] ** 2), (lambda x, u: u[-1] ** 2)
    assert len({fingerprint(problem.replace(spec=js.Reach(TARGET, WALL, cost))) for cost in costs}) == 2


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(4))
def test_random_games_against_exact_value_iteration(solved, seed):
    model, rng = solved[1], np.random.default_rng(seed)
    free = rng.random(model.grid.shape) < 0.98
    target = free & (TARGET.inside(model.grid) | (rng.random(free.shape) < 0.1))
    shape = *free.shape, len(INPUTS)
    prices = rng.choice([0, 1, 1e-20, np.inf], shape, p=[0.4, 0.45, 0.1, 0.05]) * rng.uniform(0.1, 1, shape)
    with float64():
        way, least = cheapest(Arena(model.table, free), target, free & ~target, prices)
    exact = least_totals(model, target, free, prices, Fraction)
    np.testing.assert_allclose(least, exact.astype(float), rtol=1e-13)
    assert (exact <= least.astype(object)).all(), "sums must round upward"
    assert np.array_equal(way.cells, np.isfinite(least)) and way.steps.max() > 2
