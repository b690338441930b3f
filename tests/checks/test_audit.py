"""The audit finds each broken promise by true runs, and raises no false alarm."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import tampered

import jaxsym as js
from jaxsym.checks.audit import _own_promise
from jaxsym.checks.runs import broken_promise
from jaxsym.controllers.closed_loop import Motion

pytestmark = pytest.mark.unoptimised

GRID, SYSTEM, INPUTS = js.Grid(js.uniform_axis(0, 10, 100)), js.System(lambda x, u: u), [-1, 0, 1]
LOW, HIGH, WALL = js.Box(1, 3), js.Box(6, 9), js.Box(4.95, 5.05)
MASK = np.arange(100) > 60


@pytest.fixture(scope="module")
def model():
    return js.abstract(SYSTEM, GRID, INPUTS, 1.0)


def in_runs(model, controller, spec, system=None):
    """What true runs find, without the check of the table."""
    motion = Motion(system or model.system, model.grid, 1)
    return broken_promise(
        model,
        motion,
        controller,
        spec.promise if spec else _own_promise(model, controller),
        4000,
        np.random.default_rng(0),
    )[0]


@pytest.mark.slow
def test_a_hop_over_a_wall_fails(model):
    spec = js.Reach(HIGH, avoid=WALL)
    hopper = js.synthesize(model, spec)
    assert js.audit(model, hopper, spec, samples=2000)
    report = js.audit(js.abstract(SYSTEM, GRID, INPUTS, 1.0, between_samples=True), hopper, spec, samples=2000)
    assert not report and "is in the set to avoid between samples" in report.controller_fault


@pytest.fixture(scope="module")
def noisy():
    system = js.System(lambda x, u: u - 0.2 * (x - 5), 0.03)
    return js.abstract(system, GRID, np.linspace(-2, 2, 9), 0.5, measurement_error=0.02, between_samples=True)


@pytest.mark.parametrize(
    "spec",
    [js.Stay(HIGH), js.Reach(MASK, avoid=LOW), js.ReachAndStay(HIGH), js.Visit([LOW, HIGH], repeat=True)],
    ids=repr,
)
@pytest.mark.slow
def test_a_sound_controller_passes(noisy, spec):
    controller = js.synthesize(noisy, spec)
    assert controller.winning.sum() > 20
    assert in_runs(noisy, controller, spec) is None and in_runs(noisy, controller, None) is None


@pytest.mark.parametrize(
    "made_for, judged_by, words",
    [
        (js.Stay(js.Box(0, 10)), js.Stay(js.Box(0.001, 10)), "outside the safe set"),
        (js.Reach(HIGH), js.Reach(js.Box(6.5, 9)), "has not reached its last target"),
        (js.Visit([LOW, HIGH]), js.Visit([HIGH, LOW]), "has not reached its last target"),
        (js.Visit([LOW, HIGH]), js.Visit([LOW, HIGH], repeat=True), "round its targets again|left the winning"),
        (js.Visit([LOW, HIGH], repeat=True), js.ReachAndStay(HIGH), "where it must stay"),
    ],
)
def test_runs_are_judged_by_the_real_sets(model, made_for, judged_by, words):
    fault = in_runs(model, js.synthesize(model, made_for), judged_by)
    assert any(part in fault for part in words.split("|"))


@pytest.mark.slow
def test_without_a_specification_the_masks_are_judged(model):
    reach = js.synthesize(model, js.Reach(HIGH))
    assert "has not reached" in in_runs(model, tampered(reach, steps=np.minimum(reach.strategy.steps, 2)), None)
    stay = js.synthesize(model, js.Stay(HIGH))
    assert "left the winning set" in in_runs(model, stay, None, js.System(lambda x, u: u + 0.5))
    assert "diverged" in in_runs(model, stay, None, js.System(lambda x, u: x**2))


def test_another_period_fails(model):
    controller = dataclasses.replace(js.synthesize(model, js.Stay(HIGH)), tau=0.5)
    assert "made for tau = 0.5" in js.audit(model, controller, samples=10).controller_fault


def test_a_plant_that_changed_after_its_model_fails():
    gain = [1.0]
    model = js.abstract(js.System(lambda x, u: gain[0] * u), GRID, INPUTS, 1.0)
    assert js.audit(model, samples=500)
    gain[0] = 1.5
    assert js.audit(model, samples=500).missing


def test_a_plant_that_differs_when_traced_fails():
    gap = [0]
    model = js.abstract(js.System(lambda x, u: u if isinstance(x, jax.core.Tracer) else u + gap[0]), GRID, INPUTS, 1.0)
    gap[0] = 1
    report = js.audit(model, samples=10)
    assert not report and not report.missing and "when JAX traces it" in report.plant_fault


@pytest.mark.slow
def test_a_sliding_motion_raises_no_alarm():
    system = js.System(lambda x, u: [x[1], u[0] - 0.3 * jnp.sign(x[1])], [0, 0.05])
    grid, spec = js.Grid([js.uniform_axis(-1.2, 1.2, 80)] * 2), js.Stay(js.Box([-1, -1], [1, 1]))
    problem = js.Problem(system, grid, np.linspace(-2, 2, 9), 0.2, spec, between_samples=True)
    controller = problem.solve()
    report = js.audit(problem, controller, samples=20_000)
    assert controller.winning.any() and report and not report.unfinished, report


@pytest.mark.slow
def test_a_patrol_passes_without_its_specification():
    goal = js.Visit([js.Box(-0.8, -0.4), js.Box(0.4, 0.8)], repeat=True)
    model = js.abstract(js.System(lambda x, u: u), js.Grid(js.uniform_axis(-1, 1, 40)), [-1, 1], 0.13)
    controller = js.synthesize(model, goal)
    assert controller.winning.any() and js.audit(model, controller, samples=2000)
