"""Uncertain plants, the slack of an input, and admissible inputs, judged by plain runs in NumPy."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import plain
import pytest
from shared_maps import forced_sharing

import jaxsym as js

pytestmark = pytest.mark.unoptimised

GRID = js.Grid([js.uniform_axis(-1, 1, 40), js.uniform_axis(-1, 1, 40)])
INPUTS = np.linspace(-2, 2, 9)
W = js.Box([0.8, 0.0], [1.3, 0.3])  # a mass, and a wind from one side
ROOM = js.Box([-0.9, -0.9], [0.9, 0.9])


def cart(x, u, w, np=jnp):
    return np.stack([x[1], (u[0] + 1.5 * np.sin(x[0])) / w[0] + w[1]])


def corners(box):
    return np.array(list(itertools.product(*zip(box.lo, box.hi))))


@pytest.fixture(scope="module")
def problem():
    return js.Problem(js.System(cart, uncertain=W), GRID, INPUTS, 0.2, js.Stay(ROOM))


@pytest.fixture(scope="module")
def controller(problem):
    return problem.solve()


@pytest.mark.parametrize("corner", [0, 1, 2, 3, "switching"])
def test_true_runs_stay_safe_at_each_corner_and_under_switching(controller, corner):
    rng = np.random.default_rng(0)
    lo, hi = GRID.bounds(np.argwhere(controller.winning))
    x = np.where(rng.random(lo.shape) < 0.5, lo + 1e-12, hi - 1e-12)
    assert len(x) > 500
    for _ in range(40):
        u = controller(x)
        for _ in range(4):
            w = corners(W)[rng.integers(0, 4, len(x)) if corner == "switching" else np.full(len(x), corner)]
            x = plain.rk4(lambda y, u=u, w=w: cart(y.T, u.T, w.T, np).T, x, 0.05, 2)
        assert (np.abs(x) <= 0.9).all()
    assert "every signal w from (0.8, 0) to (1.3, 0.3)" in controller.guarantee


@pytest.mark.slow
def test_it_wins_more_than_one_additive_disturbance(problem, controller):
    gain, spread = (1 / 0.8 + 1 / 1.3) / 2, (1 / 0.8 - 1 / 1.3) / 2
    lumped = js.System(lambda x, u: cart(x, u, [1 / gain, 0.15]), [0, spread * (2 + 1.5 * np.sin(1)) + 0.15])
    assert controller.winning.sum() > 1.05 * problem.replace(system=lumped).solve().winning.sum()


@pytest.mark.slow
def test_the_audit_and_simulate_drive_w_to_its_corners(problem, controller):
    assert js.audit(problem, controller, samples=2000).ok
    nominal = js.System(lambda x, u, w: cart(x, u, w), uncertain=js.Box([1.04, 0.14], [1.06, 0.16]))
    model = problem.replace(system=nominal).abstract()
    model.system = problem.system
    assert js.audit(model, samples=2000).missing
    drift = js.System(lambda x, u, w: jnp.stack([0 * x[0], w[0]]), uncertain=js.Box(0.01, 0.03))
    moves = np.diff(js.simulate(drift, controller, np.zeros((50, 2)), 3).states[..., 1]) / 0.2
    assert set(moves.round(6).ravel()) == {0.01, 0.03}


HARD = {
    "a jump that w moves": lambda x, u, w, np: np.where(x[0] > w[0] - 1, u[0], -x[0]) * w[0],
    "a jump in w alone": lambda x, u, w, np: np.where(w[1] > 0.1, 1.0, -0.5) * x[0] + u[0] / 4,
    "branches that meet for each w": lambda x, u, w, np: np.where(
        x[0] > 0.5, np.sin(6 * w[0] * x[0]), np.sin(3 * w[0])
    ),
    "terms that multiply": lambda x, u, w, np: (x[0] + w[0]) * (x[0] - w[1] * u[0]) / (2 + w[0] * x[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", HARD)
@pytest.mark.optimised
def test_no_true_successor_is_missing(name, discrete):
    rate, grid, rng = HARD[name], js.Grid([js.uniform_axis(-3, 3, 600)]), np.random.default_rng(1)
    system = js.System(lambda x, u, w: rate(x, u, w, jnp), discrete=discrete, uncertain=W)
    model = js.abstract(system, grid, INPUTS, 0.1, input_slack=0.2, holds=[1, 2])
    cells, choices = rng.integers(200, 400, (20_000, 1)), rng.integers(0, len(INPUTS), 20_000)
    x = rng.uniform(*grid.bounds(cells))[:, 0]
    steady = rng.random(len(x)) < 0.5
    u, w = np.zeros(len(x)), np.zeros((len(x), 2))
    for hold in model.holds:
        for piece in range(1 if discrete else 200):
            if piece % 50 == 0:
                fresh = ~steady | (hold == 1 and piece == 0)
                u = np.where(fresh, INPUTS[choices] + rng.choice([-0.2, 0.2], len(x)), u)
                w = np.where(fresh[:, None], W.lo + (W.hi - W.lo) * rng.choice([0, 0.5, 1], w.shape), w)
            x = rate([x], [u], w.T, np) if discrete else x + 0.1 / 200 * rate([x], [u], w.T, np)
        lo, hi, enabled = model.successors(cells, choices, hold=hold)
        near, far = grid.bounds(lo[enabled])[0][:, 0], grid.bounds(hi[enabled])[1][:, 0]
        assert enabled.mean() > 0.5
        assert ((x[enabled] >= near - 1e-3) & (x[enabled] <= far + 1e-3)).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_an_uncertain_inflow_keeps_the_empty_tank():
    tank = js.System(lambda x, u, w: w[0] * u[0] - w[1] * jnp.sqrt(x[0]), uncertain=js.Box([0, 0.4], [1, 0.6]))
    controller = js.synthesize(
        js.abstract(tank, js.Grid([js.uniform_axis(0, 2, 40)]), [0, 1], 0.2), js.Stay(js.Box(0, 2))
    )
    assert controller.winning.all()


LINE = js.Grid([js.uniform_axis(-1, 1, 40)])
WALK = js.System(lambda x, u: u)


def test_an_input_is_admissible_on_whole_cells_and_at_every_sample_of_a_hold():
    inputs = np.array([-1, -0.5, 0, 0.5, 1])
    model = js.abstract(
        WALK, LINE, inputs, 0.06, admissible=lambda x, u: jnp.abs(u) - jnp.where(x > 0.31, 0.5, 1), holds=[1, 4]
    )
    for hold in model.holds:
        enabled = model.successors(np.arange(8, 32)[:, None, None], np.arange(5), hold=hold)[2]
        highest = LINE.axes[0].edges[9:33, None] + np.maximum(inputs, 0) * 0.06 * (hold - 1)
        truly = (np.abs(inputs) <= 0.5) | (highest <= 0.31)
        assert not (enabled & ~truly).any()
        assert enabled[:, 1:4].all() and (truly & ~enabled).sum() <= (0 if hold == 1 else 2)


def test_admissible_covers_the_slack_the_measurement_error_and_the_seam():
    circle = js.Grid([js.uniform_axis(-1, 1, 40, periodic=True)])
    model = js.abstract(WALK, circle, [0.3], 0.06, None, 0.02, admissible=lambda x, u: u + x - 1.01, input_slack=0.1)
    enabled = model.successors(np.arange(40), 0)[2]
    # The first cell may be measured across the seam, at the top of the axis.
    assert np.flatnonzero(enabled).tolist() == list(range(1, 31))


@pytest.mark.parametrize("visits", [False, True])
def test_the_inputs_in_the_last_target_are_admissible_too(visits):
    # Nothing can linger near the end of the grid, and above 0.91 no input is admissible.
    inputs, target = np.array([1.5, 2]), js.Box(0.7, 1)
    model = js.abstract(WALK, LINE, inputs, 0.1, admissible=lambda x, u: u - jnp.where(x > 0.31, 1.5, 2) + (x > 0.91))
    controller = js.synthesize(model, js.Visit([js.Box(-1, 1), target]) if visits else js.Reach(target))
    x = LINE.axes[0].midpoints[:, None]
    assert controller.winning[34:].tolist() == [True] * 4 + [False] * 2
    assert not controller.allowed(x)[26:, 1].any() and not controller.allowed(x)[38:].any()
    assert (controller(x[34:38], 0, wanted=2.0) == 1.5).all()
    assert "No input is admissible" in js.synthesize(model, js.Reach(js.Box(0.92, 1))).diagnosis


@pytest.mark.slow
@pytest.mark.parametrize("shares", [False, True])
def test_a_hold_in_the_last_target_is_admissible_off_the_grid_too(shares, monkeypatch):
    # The root makes the enclosure keep to the grid. Just past its end, the plant leaps to where no input is admissible.
    def leaping(x, u):
        return [x[0] + u[0] + 1000 * jnp.maximum(x[0] - 1.0001, 0), 0.5 * x[1] + 0.01 * jnp.sqrt(x[1] + 1)]

    masks = forced_sharing(monkeypatch) if shares else []
    grid = js.Grid([js.uniform_axis(0, 1, 64), js.uniform_axis(0, 1, 16)])
    model = js.abstract(js.System(leaping, discrete=True), grid, [0.01], 1, holds=[3], admissible=lambda x, u: x[0] - 2)
    start, target = np.array([0.999, 0.5]), js.Box([0.9, 0], [1, 1])
    assert leaping(leaping(start, [0.01]), [0.01])[0] > 2
    for goal in js.Reach(target), js.Temporal("F target", target=target):
        controller = js.synthesize(model, goal)
        assert not controller.winning[tuple(grid.locate(start))] and controller.winning[59].all()
        x, memory = grid.bounds(np.argwhere(controller.winning))[1] - 1e-9, 0
        for _ in range(controller.steps.max() + 3):  # to the end of the first hold in the target
            move = controller.move(memory, x)
            given = np.isfinite(move.u[:, 0])
            assert (x[given, 0] <= 2).all()
            x, memory = np.where(given[:, None], np.transpose(leaping(x.T, move.u.T)), x), move.memory
        assert (x[:, 0] >= 0.9).all()
    assert any(map(np.any, masks)) == shares


@pytest.mark.slow
def test_a_limit_that_never_binds_changes_nothing():
    problem = js.Problem(WALK, LINE, [1.5, 2], 0.1, js.Reach(js.Box(0.7, 1)))
    free, limited = problem.solve(), problem.replace(admissible=lambda x, u: u - 3).solve()
    assert np.array_equal(free.strategy.allowed, limited.strategy.allowed) and limited.winning[-1]


@pytest.mark.slow
def test_the_audit_catches_an_input_that_is_not_admissible():
    problem = js.Problem(WALK, LINE, [-1, -0.5, 0.5, 1], 0.2, js.Reach(js.Box(0.6, 1)))
    limited = problem.replace(admissible=lambda x, u: jnp.abs(u) - jnp.where(x > 0.31, 0.5, 1))
    controller = limited.solve()
    assert controller.winning.all() and js.audit(limited, controller, samples=500).ok
    model = problem.abstract()
    reckless = js.synthesize(model, problem.spec)
    model.admissible = lambda x, u: jnp.abs(u) - 0.6
    assert "not admissible" in js.audit(model, reckless, spec=problem.spec, samples=500).controller_fault
    loose = dataclasses.replace(controller, input_slack=0.5)
    assert "input_slack" in js.audit(limited, loose, samples=500).controller_fault


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: js.System(cart, uncertain=js.Box([], [])), "empty"),
        (lambda: js.System(cart, uncertain=js.Box(1, 0)), "lo is above hi"),
        (lambda: js.System(cart, uncertain=js.Box(0, np.inf)), "bounded"),
        (lambda: js.System(cart, uncertain=(0, 1)), "must be a Box"),
        (lambda: js.System(lambda x, u: u, uncertain=W), "three arguments"),
        (lambda: js.abstract(js.System(cart, uncertain=js.Box(1, 2)), GRID, INPUTS, 0.1), r"w\[1\]"),
        (lambda: js.abstract(js.System(cart, uncertain=W), GRID, INPUTS, 0.1, js.Lipschitz(2)), "Validated"),
        (lambda: js.abstract(WALK, LINE, INPUTS, 0.1, js.Lipschitz(0.1), input_slack=0.1), "Validated"),
        (lambda: js.abstract(WALK, LINE, INPUTS, 0.1, input_slack=[0.1, 0.1]), "2 entries for 1 channels"),
        (lambda: js.abstract(WALK, LINE, INPUTS, 0.1, input_slack=-1), "input_slack"),
        (lambda: js.abstract(WALK, LINE, INPUTS, 0.1, admissible=3), "must be a function"),
        (lambda: js.abstract(WALK, LINE, INPUTS, 0.1, admissible=lambda x, u: u <= x), "not truth values"),
        (
            lambda: js.soft_volume(
                js.Problem(WALK, LINE, INPUTS, 0.1, js.Stay(js.Box(0, 1)), input_slack=0.1), 0.1, 0.1
            ),
            "Use sweep",
        ),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises((ValueError, TypeError, IndexError), match=words):
        make()
