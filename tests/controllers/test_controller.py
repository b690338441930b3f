import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import tampered

import jaxsym as js
from jaxsym.examples.pendulum import pendulum

pytestmark = pytest.mark.unoptimised

GRID = js.Grid([js.uniform_axis(-1, 1, 40)] * 2)
MATRIX = np.array([[0, 1], [1.96, -6]])
PROBLEM = js.Problem(
    js.System(pendulum),
    GRID,
    np.linspace(-2.5, 2.5, 11),
    0.4,
    js.Stay(js.Box([-0.5, -0.3], [0.5, 0.3])),
    js.GrowthBound(MATRIX),
)
LEFT, RIGHT = js.Box([-0.6, -0.5], [-0.2, 0.5]), js.Box([0.2, -0.5], [0.6, 0.5])


@pytest.fixture(scope="module")
def controller():
    return PROBLEM.solve()


def test_calls_take_lists_batches_and_tracers(controller):
    x = np.random.default_rng(0).uniform(-0.6, 0.6, (4, 50, 2)).astype(np.float32)
    inside = controller.contains(x)
    assert 0 < inside.mean() < 1 and controller((0, 0)).shape == (1,)
    traced = np.asarray(jax.jit(jax.vmap(controller))(x))
    assert np.array_equal(traced[inside], controller(x[inside])) and np.isnan(traced[~inside]).all()
    assert np.array_equal(jax.jit(controller.contains)(x), inside)
    assert np.isnan(jax.jit(lambda a: controller([a, 0.0]))(np.nan)).all()


@pytest.mark.parametrize("x", [[0.9, 0], [5, 0], [np.nan, 0], [[0, 0], [0.9, 0]]])
def test_an_eager_call_outside_raises(controller, x):
    with pytest.raises(js.OutsideWinningSetError, match="outside the winning set"):
        controller(x)


def test_use_in_float32_does_not_spoil_float64():
    controller = PROBLEM.replace(inputs=np.linspace(-2.5, 2.5, 11) + 0.1).solve()
    single = jax.jit(controller)
    assert single(jnp.zeros(2)).dtype == np.float32
    assert js.simulate(PROBLEM.system, controller, [0, 0], 1).inputs[0, 0] == 0.1


def test_the_tables_cannot_be_edited(controller):
    with pytest.raises(ValueError, match="read-only"):
        controller.winning[0, 0] = True


def test_a_patrol_runs_under_scan():
    patrol = PROBLEM.replace(spec=js.Visit([LEFT, RIGHT], repeat=True)).solve()

    def period(carry, _):
        memory, u = patrol.step(*carry)
        x = carry[1]
        for _ in range(40):
            x = x + 0.01 * pendulum(x, u)
        return (memory, x), x[0]

    angles = np.asarray(jax.lax.scan(period, (patrol.initial_memory, jnp.zeros(2)), length=80)[1])
    sides = np.sign(angles[np.abs(angles) >= 0.2])
    assert np.isfinite(angles).all() and np.count_nonzero(np.diff(sides)) >= 6
    with pytest.warns(UserWarning, match="controller.step"):
        patrol([0, 0])
    with pytest.raises(ValueError, match="memory must be"):
        patrol.step(2, [0, 0])


def test_measurement_error_cannot_fake_an_arrival():
    problem = PROBLEM.replace(spec=js.Reach(RIGHT), measurement_error=0.01)
    reach = problem.solve()
    starts = np.mean(GRID.bounds(np.argwhere(reach.winning)), axis=0)
    runs = js.simulate(problem.system, reach, starts, int(reach.steps.max()), measurement_error=0.01)
    ends = runs.states[:, -1]
    assert reach.steps.max() > 3 and (runs.arrival >= 0).all() and ((ends >= RIGHT.lo) & (ends <= RIGHT.hi)).all()


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"spec": js.Stay(js.Box([0.01, 0.01], [0.04, 0.5]))}, "holds no whole cell.*cell size of \\(0.0149"),
        ({"spec": js.Reach(js.Box([2, 2], [3, 3]))}, "lies off the grid"),
        ({"spec": js.Reach(LEFT, avoid=js.Box([-0.7, -0.7], [0, 0.7]))}, "lies in an obstacle"),
        ({"spec": js.Visit([LEFT, js.Box([0.01, 0], [0.02, 1])])}, "leg 2 .* holds no whole cell"),
        ({"spec": js.Visit([LEFT, RIGHT, js.Box([-0.2, 0.8], [0.2, 1])])}, "Leg 3 fails"),
        ({"spec": js.Reach(RIGHT), "tau": 0.001}, "Only the target.*tau is likely too short"),
        ({"inputs": np.linspace(50, 60, 11)}, "leave the domain: tau may be too long"),
        ({"system": js.System(lambda x, u: jnp.log(-1 - x * x))}, "NaN or infinity"),
    ],
)
def test_an_empty_result_says_why(changes, words):
    result = PROBLEM.replace(**changes).solve()
    assert re.search(words, result.diagnosis) and result.diagnosis in result.guarantee
    assert result.steps.max() <= 0


def test_the_initial_set_must_win_whole(controller):
    assert PROBLEM.replace(initial=js.Box([-0.1, -0.1], [0.1, 0.1])).worst_steps(controller) == 0
    assert PROBLEM.replace(initial=[[0, 0], [0.9, 0]]).worst_steps(controller) is None
    assert PROBLEM.replace(initial=js.Box([0, 0], [1, 1])).initial_cells() is not None
    assert PROBLEM.replace(initial=js.Box([0, 0], [1.1, 1])).initial_cells() is None


@pytest.mark.slow
def test_the_audit_catches_a_halved_growth_bound():
    halved = js.GrowthBound(MATRIX * [[1, 0.5], [0.5, 1]])
    with pytest.warns(js.GuaranteeWarning, match="GrowthBound is too small"):
        report = js.audit(PROBLEM.replace(bound=halved))
    assert not report and report.missing and "lacks a true transition" in repr(report)
    assert js.audit(PROBLEM)


@pytest.mark.slow
def test_the_audit_catches_a_tampered_controller(controller):
    assert js.audit(PROBLEM, controller, samples=10)
    allowed = controller.strategy.allowed
    greedy = tampered(controller, allowed=np.where(allowed.any(-1, keepdims=True), 7, allowed))
    assert "can break its promise" in js.audit(PROBLEM, greedy, samples=10).controller_fault
    problem = PROBLEM.replace(spec=js.Reach(RIGHT))
    reach = problem.solve()
    hasty = tampered(reach, steps=np.minimum(reach.strategy.steps, 2))
    assert js.audit(problem, reach, samples=10) and not js.audit(problem, hasty, samples=10)
    assert (
        "specification does not" in js.audit(PROBLEM.replace(spec=js.Reach(LEFT)), reach, samples=10).controller_fault
    )


def test_reprs_are_short(controller):
    objects = [
        PROBLEM,
        GRID,
        GRID.axes[0],
        PROBLEM.system,
        PROBLEM.spec,
        PROBLEM.bound,
        PROBLEM.abstract(),
        controller,
        LEFT | ~RIGHT,
    ]
    assert all(len(repr(item)) < 170 and "object at" not in repr(item) for item in objects)
