"""A feedback law inside the abstraction, judged by plain runs of the sampled loop."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from compiled_c import run_compiled

import jaxsym as js
from jaxsym.examples import drone
from jaxsym.formats import container, native
from jaxsym.programs.expression import Node, Program
from jaxsym.programs.law import LARGEST_LAW, OPERANDS, Law

pytestmark = pytest.mark.unoptimised

GRID = js.Grid([js.uniform_axis(-2, 2, 200)])
TAU, ERROR, HOLDS = 0.1, 0.004, (1, 2, 6)
COMMANDS = np.linspace(-1.2, 1.2, 7)


def plant(x, u, np=jnp):
    return np.sin(x) + u[0] + u[1]


def law(x, v, np=jnp):
    """So strong that it overshoots within a period, which a continuous loop never would."""
    return np.stack([np.clip(14 * (v[0] - x[0]), -3, 3), -np.sin(v[0]) + 0 * x[0]])


@pytest.fixture(scope="module")
def problem():
    system, goal = js.System(plant, 0.05), js.ReachAndStay(js.Box(0.3, 0.5))
    return js.Problem(system, GRID, COMMANDS, TAU, goal, measurement_error=ERROR, feedback=law, holds=HOLDS)


@pytest.fixture(scope="module")
def model(problem):
    return problem.abstract()


@pytest.fixture(scope="module")
def controller(problem, model):
    return js.synthesize(model, problem.spec)


@pytest.mark.parametrize(
    "code", ["unoptimised", pytest.param("as users run it", marks=[pytest.mark.optimised, pytest.mark.slow])]
)
def test_no_successor_of_the_sampled_loop_is_missing(problem, code):
    model, rng, count = problem.abstract(), np.random.default_rng(0), 50_000
    cells, choices = rng.integers(0, 200, (count, 1)), rng.integers(0, len(COMMANDS), count)

    def extreme(size):
        return size * rng.choice([-1, 1], count)

    measured = np.where(rng.random((count, 1)) < 0.5, *GRID.bounds(cells))[:, 0]
    x = measured + extreme(ERROR)
    for period in range(1, HOLDS[-1] + 1):
        u, push = law([measured], [COMMANDS[choices]], np), extreme(0.05)
        x = plain.rk4(lambda y, u=u, push=push: plant(y, u, np) + push, x, TAU, 4)
        measured = x + extreme(ERROR)
        for hold in (hold for hold in HOLDS if hold >= period):
            lo, hi, enabled = model.successors(cells, choices, hold=hold, path=hold > period)
            cell = GRID.locate(measured[:, None])
            assert enabled.mean() > 0.9 and ((lo <= cell) & (cell <= hi))[enabled].all()


def test_the_controller_returns_the_laws_value_everywhere(controller, tmp_path):
    x = np.random.default_rng(0).uniform(-1.9, 1.9, (500, 1))
    memory, u = controller.step(0, x)
    commands = COMMANDS[controller.choose(controller.move(0, x).allowed) % len(COMMANDS)]
    assert controller.winning.all() and np.allclose(u, law(x.T, [commands], np).T, rtol=1e-14)
    assert np.allclose(jax.jit(jax.vmap(controller.step, (None, 0)))(0, x)[1], u, atol=1e-4)
    controller.save(tmp_path / "c.jaxsym")
    loaded = js.load(tmp_path / "c.jaxsym")
    assert np.array_equal(loaded.step(0, x)[1], u)
    rows = run_compiled(loaded, tmp_path, np.zeros(len(x)), x)
    assert np.array_equal(rows[:, 1], memory) and np.allclose(rows[:, 2:], u, rtol=1e-14)


def test_the_audit_runs_the_users_own_law(problem, model, controller, monkeypatch):
    assert js.audit(model, controller, spec=problem.spec, samples=2000).ok
    monkeypatch.setattr(model, "feedback", lambda x, v: 0.8 * law(x, v))
    assert js.audit(model, samples=2000).missing


def test_the_audit_refuses_a_controller_with_another_law(model, controller):
    nearly = dataclasses.replace(controller.law, table=controller.law.table * 1.001)
    report = js.audit(model, dataclasses.replace(controller, law=nearly), samples=2000)
    assert "another feedback law" in report.controller_fault


def test_a_law_does_not_hide_an_f_that_fails_to_repeat():
    circle = js.Grid([js.uniform_axis(-np.pi, np.pi, 20, periodic=True)])
    with pytest.warns(js.GuaranteeWarning, match="does not repeat"):
        js.abstract(js.System(lambda x, u: 3 * x + u), circle, [-1, 1], 0.2, feedback=lambda x, v: v - 3 * x)
    js.abstract(js.System(lambda x, u: jnp.sin(x) + u), circle, [-1, 1], 0.2, feedback=lambda x, v: v - jnp.sin(x))


def rewritten(controller, change):
    file = io.BytesIO(b"".join(native.encode(controller)))
    header = container.read_header(file, native.VERSION)[1]
    change(header["law"])
    return next(container.write(native.VERSION, header, [])) + file.read()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda law: law["nodes"].append(["system", [0], None]), "cannot hold"),
        (lambda law: law["nodes"].append(["neg", [len(law["nodes"])], None]), "out of range"),
        (lambda law: law["nodes"].append(["state", [], "0]; abort(); x[0"]), "out of range"),
        (lambda law: law["nodes"].append(["table", [], 99]), "out of range"),
        (lambda law: law["nodes"].append(["add", [0], None]), "out of range"),
        (lambda law: law["nodes"].append(["constant", [], "abort()"]), "corrupt"),
        (lambda law: law["nodes"].extend([["neg", [0], None]] * LARGEST_LAW), "may have 100,000"),
        (lambda law: law.update(outputs=[-1, 0]), "out of range"),
    ],
)
def test_a_file_with_a_bad_law_is_refused(controller, tmp_path, change, words):
    (tmp_path / "c.jaxsym").write_bytes(rewritten(controller, change))
    with pytest.raises(js.FormatError, match=words):
        js.load(tmp_path / "c.jaxsym")


def test_every_operation_of_a_law_is_the_same_in_c(controller, tmp_path):
    nodes = [Node("state", detail=0), Node("table", detail=0), Node("constant", detail=np.inf)]
    nodes += [Node(op, (0, 1, 2)[:count], {"ipow": 3, "sinc": 0}.get(op)) for op, count in OPERANDS.items() if count]
    every = Law(Program(tuple(nodes), tuple(range(len(nodes)))), COMMANDS[None], 1)
    changed, x = dataclasses.replace(controller, law=every), np.linspace(-1.9, 1.9, 39)[:, None].round(1)
    in_c = run_compiled(changed, tmp_path, np.zeros(len(x)), x)[:, 2:]
    assert np.allclose(in_c, changed.step(0, x)[1], rtol=1e-12, atol=1e-15, equal_nan=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"feedback": 3}, "must be a function"),
        ({"feedback": lambda x: x}, r"law\(x, v\)"),
        ({"feedback": lambda x, v: jnp.eye(2)}, "one real number per channel"),
        ({"bound": js.Lipschitz(20)}, "Validated"),
        ({"input_slack": 0.1}, "input_slack"),
        ({"admissible": lambda x, u: u}, "jnp.clip"),
        ({"mu": 0.2}, "mu"),
    ],
)
def test_what_cannot_go_with_a_law_is_refused(problem, changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        problem.replace(**changes).abstract()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_drone_flies_round_the_walls():
    problem = drone.problem
    model = problem.abstract()
    controller, at_rest = js.synthesize(model, problem.spec), np.s_[:, :, 3, 3, 2, 2]
    assert problem.worst_steps(controller) is not None
    assert controller.winning[at_rest].sum() >= 0.75 * (~problem.spec.avoid.touching(problem.grid))[at_rest].sum()
    runs = js.simulate(problem.system, controller, problem.initial, problem.worst_steps(controller))
    assert (runs.arrival > 0).all() and not problem.spec.avoid.contains(problem.grid, runs.states).any()
