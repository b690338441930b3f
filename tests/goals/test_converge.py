"""Converge, judged by SciPy's runs, in Python and in C."""

import dataclasses
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import scipy.linalg
from compiled_c import run_compiled
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.enclosures.matrices import Matrix, inverse, transition
from jaxsym.examples import load
from jaxsym.goals.converge_law import local_law

pytestmark = pytest.mark.unoptimised

GRID = js.Grid([js.log_axis(-1, 1, 0.2, deadzone=0.01), js.log_axis(-3, 3, 0.2, deadzone=0.03)])
INPUTS, TAU = np.linspace(-15, 15, 11), 0.02
WALL = js.Box([-1, 1.5], [-0.6, 3])


def pendulum(x, u, np=jnp):
    return np.stack([x[1], 9.81 * np.sin(x[0]) - 0.5 * x[1] + u[0]])


def corners(controller, rng):
    lo, hi = controller.grid.bounds(np.argwhere(controller.winning))
    return np.where(rng.random(lo.shape) < 0.5, lo + 1e-12, hi - 1e-12)


def moved(x, u, push=0):
    return plain.rk4(lambda y: pendulum(y.T, u.T, np).T + push, x, TAU, 4)


def problem_for(point, avoid=None, **options):
    return js.Problem(js.System(pendulum), GRID, INPUTS, TAU, js.Converge(point, avoid)).replace(**options)


def law_for(problem):
    with float64():
        return local_law(problem.abstract(), problem.spec.point, np.ones(problem.grid.shape, bool))


@pytest.fixture(scope="module")
def leaning():
    """This point needs a steady input."""
    problem = problem_for([0.3, 0], WALL)
    return problem, problem.solve()


@pytest.mark.slow
def test_runs_from_the_corners_end_at_the_point(leaning):
    controller, run = leaning[1], leaning[1].start()
    x = corners(controller, np.random.default_rng(0))
    assert controller.volume > 0.6 * 12
    for k in range(1000):
        u = run(x)
        x = moved(x, u)
        assert (np.abs(u) <= 15).all() and (np.abs(x) <= [1, 3]).all() and not WALL.contains(GRID, x).any()
        if k >= controller.steps.max() + controller.final.periods:
            assert (np.abs(x - [0.3, 0]) <= controller.final.near).all()
    assert np.abs(x - [0.3, 0]).max() < 1e-9 and np.allclose(u, -9.81 * np.sin(0.3))


@pytest.mark.slow
def test_a_saved_controller_converges_in_c(leaning, tmp_path):
    leaning[1].save(tmp_path / "c.jaxsym")
    controller = js.load(tmp_path / "c.jaxsym")
    x = corners(controller, np.random.default_rng(1))[::8]
    rows = run_compiled(controller, tmp_path, np.zeros(len(x)), x)
    assert np.allclose(rows[:, 2:], leaning[1].step(0, x)[1], rtol=1e-13, atol=1e-13)
    for _ in range(600):
        assert not rows[:, 0].any()
        x = moved(x, rows[:, 2:])
        answer = subprocess.check_output([tmp_path / "driver"], input=np.column_stack([rows[:, 1], x]).tobytes())
        rows = np.frombuffer(answer).reshape(len(x), -1)
    assert np.abs(x - [0.3, 0]).max() < 1e-9


@pytest.mark.slow
def test_the_audit_passes_it_and_catches_a_law_for_another_point(leaning):
    problem, controller = leaning
    assert js.audit(problem, controller, samples=8000).ok
    elsewhere = problem.replace(spec=js.Converge([0.29, 0], WALL))
    assert "not yet near its point" in js.audit(elsewhere, controller, samples=8000).controller_fault


@pytest.mark.slow
def test_what_would_void_the_guarantee_is_refused(leaning, tmp_path):
    controller = leaning[1]
    with pytest.raises(ValueError, match="start"):
        controller([0.3, 0])
    with pytest.raises(ValueError, match="cannot filter a wish"):
        controller.step(0, [0.3, 0], wanted=[1.0])
    with pytest.raises(ValueError, match="has a law"):
        js.export(controller, tmp_path / "c.scs")


@pytest.mark.slow
def test_no_listed_input_is_allowed_where_the_law_acts(leaning):
    controller = leaning[1]
    x = corners(controller, np.random.default_rng(0))
    assert np.array_equal(controller.allowed(x).any(axis=-1), controller.steps[controller.winning] > 0)
    assert not controller.allowed(x, memory=1).any() and not controller.allowed([0.3, 0]).any()
    assert not jax.jit(controller.allowed)(jnp.array([0.3, 0])).any()


@pytest.mark.slow
def test_a_final_law_whose_table_is_too_short_is_refused(leaning):
    final = leaning[1].final
    cut = dataclasses.replace(final, law=dataclasses.replace(final.law, table=final.law.table[:, :0]))
    with pytest.raises(ValueError, match="does not fit"):
        dataclasses.replace(leaning[1], final=cut)


def test_a_law_that_is_made_unstable_is_never_proved():
    law = law_for(problem_for([0, 0]))
    assert law.proof.largest(lambda step: True, law.size) == law.size
    for factor in -1, 0, 0.4, 30:  # the wrong way, none, too weak for gravity, too strong for the period
        broken = dataclasses.replace(law.proof, gain=factor * law.proof.gain)
        assert broken.largest(lambda step: True, law.size) is None


@pytest.mark.parametrize(("disturbance", "error"), [(0, 0), (0.2, 0.002)])
def test_true_periods_contract_as_proved(disturbance, error):
    system = js.System(pendulum, [0, disturbance])
    law, rng = law_for(problem_for([-0.2, 0], system=system, measurement_error=error)), np.random.default_rng(0)
    step, y = law.proof.step(law.size), rng.normal(size=(4000, 2))
    y *= law.size * rng.choice([1, 0.5, 0], (len(y), 1)) / np.linalg.norm(y, axis=1, keepdims=True)
    x = law.point + y @ law.proof.basis.T
    u = law.steady - (x + error * rng.choice([-1, 1], x.shape) - law.point) @ law.proof.gain.T
    after = moved(x, u, [0, disturbance] * rng.choice([-1, 1], x.shape)) - law.point
    norms = np.linalg.norm(np.linalg.solve(law.proof.basis, after.T), axis=0)
    assert (np.abs(u) <= 15).all() and (norms <= step.rate * np.linalg.norm(y, axis=1) + step.push + 1e-12).all()
    assert (law.proof.settle(law.size).limit.max() > 1e-9) == bool(disturbance)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**31), st.floats(0.01, 2), st.floats(0, 0.3))
def test_a_transition_holds_every_product_of_exponentials(seed, duration, radius):
    rng = np.random.default_rng(seed)
    middle, push = 2 * rng.normal(size=(3, 3)), rng.random(3)
    proved, true, pushed = transition(Matrix(middle, np.full((3, 3), radius)), duration), np.eye(3), np.zeros(3)
    for _ in range(5):
        rates = np.zeros((4, 4))
        rates[:3] = np.column_stack([middle + radius * rng.choice([-1, 1], (3, 3)), push * rng.choice([-1, 1], 3)])
        piece = scipy.linalg.expm(rates * duration / 5)
        true, pushed = piece[:3, :3] @ true, piece[:3, :3] @ pushed + piece[:3, 3]
        assert (np.abs(true) <= proved.sweep).all() and (np.abs(pushed) <= proved.exposure @ push).all()
    assert (np.abs(true - proved.end.middle) <= proved.end.radius).all()
    assert inverse(middle).times(Matrix.of(middle)).plus(Matrix.of(-np.eye(3))).norm() < 1e-6


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"spec": js.Converge([0, 1])}, "no equilibrium"),
        ({"spec": js.Converge([0.5, 0]), "inputs": [-1, 1]}, "no equilibrium"),
        ({"system": js.System(lambda x, u: jnp.stack([x[0], u[0]]))}, "cannot be stabilised"),
        ({"system": js.System(lambda x, u: jnp.stack([x[1], u[0] - jnp.sign(x[1])]))}, "jumps"),
        pytest.param({"system": js.System(pendulum, [0, 14])}, "No law could be proved", marks=pytest.mark.slow),
        ({"spec": js.Converge([0, 0], js.Box([-0.1, 0], [0.1, 1]))}, "touches the set to avoid"),
        ({"spec": js.Converge([1, 0])}, "strictly inside"),
        ({"spec": js.Converge([0])}, "1 entries for 2 axes"),
        ({"input_slack": 0.1}, "does not work with input_slack"),
        ({"admissible": lambda x, u: u - 20}, "does not work with admissible"),
        ({"feedback": lambda x, v: v - x[0]}, "does not work with feedback"),
    ],
)
def test_a_point_that_cannot_be_had_says_why(changes, words):
    with pytest.raises(ValueError, match=words):
        problem_for([0, 0], **changes).solve()


def sampled(x, u, w):
    return x + 0.1 * jnp.stack([x[1], w[0] * jnp.sin(x[0]) + u[0]])


CIRCLE = js.Grid([js.uniform_axis(-np.pi, np.pi, 60, periodic=True), js.uniform_axis(-7, 7, 60)])
HANGING = js.System(lambda x, u: pendulum(x + np.array([np.pi, 0]), u))
VARIANTS = {
    "plain": {},
    "noise": {"system": js.System(pendulum, [0, 0.1]), "measurement_error": 0.001, "between_samples": True},
    "uncertain map": {"system": js.System(sampled, discrete=True, uncertain=js.Box(9.5, 10)), "holds": [1, 2]},
    "on the seam": {"system": HANGING, "grid": CIRCLE, "spec": js.Converge([np.pi, 0]), "holds": [4, 8]},
    "float32": {"bound": js.Validated("float32"), "devices": "all"},
    "hand-made": {"bound": js.GrowthBound([[0, 1], [9.81, -0.5]]), "mu": 0.3},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_it_works_with_the_other_options(name):
    problem = problem_for([0, 0], **VARIANTS[name])
    controller = problem.solve()
    assert controller.volume >= (0.78 if name == "plain" else 0.3) * np.prod(problem.grid.hi - problem.grid.lo)
    report = js.audit(problem, controller, samples=30_000)
    assert report.ok, report


@pytest.mark.slow
def test_the_table_goes_round_a_wall_and_hands_over_in_time():
    grid, wall, push, error = js.Grid([js.uniform_axis(-2, 2, 21)] * 2), js.Box([0.8, -0.7], [1, 0.7]), 0.02, 0.005
    system, inputs = js.System(lambda x, u: 0.1 * x + u, push), [[a, b] for a in (-1, 0, 1) for b in (-1, 0, 1)]
    options = {"measurement_error": error, "holds": [3, 5], "between_samples": True}
    controller = js.Problem(system, grid, inputs, 0.1, js.Converge([0, 0], wall), **options).solve()
    rng, run, steps = np.random.default_rng(0), controller.start(), controller.steps[controller.winning]
    measured = corners(controller, rng)
    assert (steps > 0).any() and np.array_equal(controller.allowed(measured).any(axis=-1), steps > 0)
    pushes, errors = (size * rng.choice([-1, 1], measured.shape) for size in (push, error))
    x = measured - errors
    for k in range(steps.max() + controller.final.periods + 50):
        u = run(x + errors)
        assert (run.memory[steps <= k] % 2 == 1).all()
        assert (np.abs(x[k >= steps + controller.final.periods]) <= controller.final.near).all()
        for _ in range(5):
            x = x * np.exp(0.002) + (u + pushes) * np.expm1(0.002) / 0.1
            assert not wall.contains(grid, x).any()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_cart_pole_converges():
    problem = load("cart-pole-converge")
    controller, grid = problem.solve(), problem.grid
    assert grid.size <= 200_000 and controller.volume >= 0.34 * np.prod(grid.hi - grid.lo)
    runs = js.simulate(problem.system, controller, corners(controller, np.random.default_rng(0))[::200], 2200)
    assert np.abs(runs.states[:, -1]).max() < 1e-9
