"""Goals in temporal logic, from the game to true runs. The models share one plant and one grid."""

import functools
import random

import ltl
import matplotlib.pyplot as plt
import numpy as np
import plain
import pytest
from compiled_c import run_compiled

import jaxsym as js
from jaxsym.checks.certificate import faults
from jaxsym.goals.promise import CellSets
from jaxsym.tuning.fingerprint import fingerprint

pytestmark = pytest.mark.unoptimised

SETS = {
    "a": js.Box([-0.9, -0.9], [-0.2, -0.2]),
    "b": js.Box([0.2, 0.2], [0.9, 0.9]),
    "c": js.Box([-0.9, 0.2], [-0.2, 0.9]),
    "wall": js.Box([0.45, -0.6], [0.55, -0.5]),
}
MISSION = "G !wall & (!b U c) & G F a & G F b"
PROBLEM = js.Problem(
    js.System(lambda x, u: 0.9 * x + u, 0.01, discrete=True),
    js.Grid([js.uniform_axis(-1, 1, 12)] * 2),
    js.input_grid([-0.3, 0, 0.3], [-0.3, 0, 0.3]),
    1.0,
    js.Temporal(MISSION, **SETS),
    bound=js.GrowthBound(0.9 * np.eye(2)),
    initial=[-0.55, -0.55],
)


@functools.cache
def model_with(**options):
    return PROBLEM.replace(**options).abstract()


def first_fault(model, controller, goal):
    return next(faults(model, controller, CellSets(goal.promise, model.grid, model.measurement_error)), "")


@pytest.mark.parametrize("options", [{}, {"measurement_error": 0.02}, {"holds": (1, 2)}], ids=str)
def test_formulas_win_what_the_fixed_goals_win(options):
    model, (a, b, _, wall) = model_with(**options), SETS.values()
    for text, goal in [
        ("G !wall", js.Stay(~wall)),
        ("G(a | c)", js.Stay(a | SETS["c"])),
        ("F b", js.Reach(b)),
        ("G F a & G F b & G !wall", js.Visit([a, b], wall, repeat=True)),
    ]:
        ours, theirs = js.synthesize(model, js.Temporal(text, **SETS)), js.synthesize(model, goal)
        assert np.array_equal(ours.steps, theirs.steps) and ours.winning.any(), text


def test_random_parity_games_equal_the_plain_solver():
    model, rng, partly = model_with(), np.random.default_rng(0), 0
    post = plain.listed(model)
    for _ in range(25):
        letters = np.kron(rng.integers(0, 4, (4, 4)), np.ones((3, 3), int))
        target, priority = rng.integers(0, 3, (3, 4)), rng.choice(5, (3, 4), p=[0.1, 0.25, 0.25, 0.2, 0.2])
        target[rng.random(target.shape) < 0.15] = -1
        guards = ["!0&!1", "0&!1", "!0&1", "0&1"]
        edges = [[f"[{g}] {t} {{{p}}}" for g, t, p in zip(guards, *row) if t >= 0] for row in zip(target, priority)]
        body = " ".join(f"State: {state} {' '.join(row)}" for state, row in enumerate(edges))
        header = 'HOA: v1 Start: 0 AP: 2 "a" "b" Acceptance: 5 Inf(0) | (Fin(1) & (Inf(2) | (Fin(3) & Inf(4))))'
        goal = js.Temporal.from_hoa(f"{header} --BODY-- {body} --END--", a=letters & 1 > 0, b=letters & 2 > 0)
        controller = js.synthesize(model, goal)
        if controller.strategy.finished.any():
            continue

        def move(state, cell, target=target, priority=priority, letters=letters):
            return None if (at := (state, letters[cell])) and target[at] < 0 else (target[at], priority[at])

        assert plain.cells_of(controller.winning) == ltl.parity_winning(post, 3, move)
        assert not first_fault(model, controller, goal)
        partly += 0 < controller.winning.mean() < 1
    assert partly >= 8


def test_random_formulas_equal_the_plain_solver():
    model, rng, partly = model_with(), random.Random(0), 0
    post = plain.listed(model)
    for _ in range(25):
        goal = js.Temporal(ltl.written(ltl.random_conjunction(rng)), **SETS)
        labels, monitor = CellSets(goal.promise, model.grid, model.measurement_error).monitored((1,))

        def move(state, cell, monitor=monitor, labels=labels):
            at = state, labels[cell]
            return None if monitor.next_state[at] < 0 else (monitor.next_state[at], monitor.priority[at])

        expected = ltl.parity_winning(post, len(monitor.finished), move, set(np.flatnonzero(monitor.finished)))
        assert plain.cells_of(js.synthesize(model, goal).winning) == expected, goal
        partly += 0 < len(expected) < model.grid.size
    assert partly >= 5


RECURS = "G", ("F", "a")
ANSWERS = "G", ("->", "a", ("F", "b"))
ANSWERS_HOA = """HOA: v1 Start: 0 AP: 2 "a" "b" Acceptance: 2 Inf(0) & Inf(1) --BODY--
State: 0 [!0] 0 {0} [0&1] 0 {0 1} [0&!1] 1 {1}  State: 1 [!0&1] 0 {0} [0&1] 0 {0 1} [!0&!1] 1 [0&!1] 1 {1} --END--"""


@pytest.mark.parametrize("options", [{"measurement_error": 0.02}, {"holds": (1, 2)}], ids=str)
@pytest.mark.parametrize(
    "formula, automaton",
    [
        (("&", ("G", ("!", "wall")), ("U", ("!", "b"), "c"), RECURS, ("G", ("F", "b"))), None),
        (("&", ("F", ("G", "b")), ("F", "c"), ANSWERS), None),
        (("&", RECURS, ("G", ("->", "c", ("X", ("!", "a")))), ("G", ("F", "c"))), None),
        (("&", RECURS, ANSWERS), ANSWERS_HOA),
        pytest.param(("&", RECURS, ("G", ("->", "a", ("U", ("!", "c"), "b")))), None, marks=ltl.needs_spot),
    ],
    ids=range(5),
)
def test_true_runs_satisfy_the_formula(formula, automaton, options):
    """The disturbance is steady, and states are rounded, so every run comes to a loop on which it can be judged."""
    goal = js.Temporal.from_hoa(automaton, **SETS) if automaton else js.Temporal(ltl.written(formula), **SETS)
    controller, rng = js.synthesize(model_with(**options), goal), np.random.default_rng(0)
    assert controller.winning.mean() > 0.4
    lo, hi = controller.grid.bounds(rng.choice(np.argwhere(controller.winning), 12))
    push, error = rng.choice([-1, 1], (2, *lo.shape))
    error = options.get("measurement_error", 0) * error
    x, memory, history = rng.uniform(lo, hi) - error, np.zeros(len(lo), int), []
    for _ in range(400):
        history.append(np.column_stack([x, memory]))
        memory, u = controller.step(memory, x + error)
        x = (0.9 * x + u + 0.007 * push).round(2) if history[1:] else 0.9 * x + u
        push = 0.7 * np.sign(push)  # with the rounding, this is within the disturbance
    for run in np.stack(history, axis=1):
        rows = list(map(tuple, run))
        end = next(k for k, row in enumerate(rows) if row in rows[:k])
        word = [{name for name, box in SETS.items() if ((box.lo <= x) & (x <= box.hi)).all()} for x in run[:end, :2]]
        assert ltl.truth(formula, word, rows.index(rows[end]))[0]


def test_the_certificate_finds_each_kind_of_fault():
    model, mission = model_with(), PROBLEM.spec
    controller = js.synthesize(model, mission)
    assert "another formula" in first_fault(model, controller, js.Temporal("G F a", **SETS))
    idle = plain.tampered(controller, steps=np.minimum(controller.strategy.steps, 0))
    assert "no progress" in first_fault(model, idle, mission)

    settle = js.Temporal("F G b", **SETS)
    controller = js.synthesize(model, settle)
    wandering = plain.tampered(controller, allowed=js.synthesize(model, js.Temporal("G true")).strategy.allowed)
    assert not first_fault(model, controller, settle) and "endless run" in first_fault(model, wandering, settle)

    model, alert = model_with(holds=(1, 2)), js.Temporal("G(a -> X !c)", **SETS)
    controller = js.synthesize(model, alert)
    longer = np.unpackbits(controller.strategy.allowed, axis=-1, count=18, bitorder="little")
    longer[0, 6, 6, 9] = 1  # from the middle into `a`, for two periods
    hasty = plain.tampered(controller, allowed=np.packbits(longer, axis=-1, bitorder="little"), watches=None)
    assert "past a sample" in first_fault(model, hasty, alert)


def test_the_audit_reads_true_runs():
    controller = PROBLEM.solve()
    assert js.audit(PROBLEM, controller, samples=3000) and js.audit(model_with(), controller, samples=3000)
    for text, words in ("!c U b", "has broken its formula"), ("G F wall", "waits for"):
        assert words in js.audit(model_with(), controller, js.Temporal(text, **SETS), samples=3000).controller_fault


def test_the_controller_is_a_machine_like_any_other(tmp_path):
    controller = PROBLEM.solve()
    with pytest.raises(ValueError, match=r"remember.*controller\.start"):
        controller(PROBLEM.initial)
    for text in "G !wall", "F b":  # which need no memory
        assert js.synthesize(model_with(), js.Temporal(text, **SETS))([0.0, 0.0]).shape == (2,)
    runs = js.simulate(PROBLEM.system, controller, PROBLEM.initial, 60)
    assert 0 < runs.arrival <= PROBLEM.worst_steps(controller) and runs.reached[..., -1] >= 3
    drawn = js.plot.winning_set(controller, runs, spec=PROBLEM.spec)
    assert {text.get_text() for text in drawn.texts} == {"a", "b", "c"}
    plt.close("all")

    controller.save(tmp_path / "mission.jaxsym")
    rng = np.random.default_rng(0)
    memory, x = rng.integers(0, controller.memories, 500), rng.uniform(-1, 1, (500, 2))
    move, rows = controller.move(memory, x), run_compiled(js.load(tmp_path / "mission.jaxsym"), tmp_path, memory, x)
    assert np.array_equal(rows[move.known, 1:], np.column_stack([move.memory, move.u])[move.known])
    assert move.known.sum() > 100


def test_a_finished_goal_gives_only_admissible_inputs():
    model = model_with(admissible=lambda x, u: x[0] + u[0] - 0.65)
    controller = js.synthesize(model, js.Temporal("F b", **SETS))
    assert np.array_equal(controller.steps, js.synthesize(model, js.Reach(SETS["b"])).steps)
    x = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    allowed = controller.allowed(x, int(np.argmax(controller.strategy.finished)))
    assert allowed.any() and not (allowed & (x[:, :1] + controller.inputs[:, 0] > 0.65)).any()


def test_the_guarantee_says_what_holds_between_samples():
    words = PROBLEM.spec.words("at every sample and between samples")
    assert "keeps `!wall` true at every sample and between samples, and nothing else" in words


def test_tuning_works_or_says_why_not():
    goals = [
        js.Temporal(MISSION, **SETS),
        js.Temporal("G F a", **SETS),
        js.Temporal(MISSION, **SETS | {"a": SETS["c"]}),
    ]
    prints = [fingerprint(PROBLEM.replace(spec=goal)) for goal in goals]
    assert prints[0] == fingerprint(PROBLEM) and len(set(prints)) == 3
    with pytest.raises(ValueError, match="temporal logic"):
        js.soft_volume(PROBLEM, 0.1, 1.0)
    small = PROBLEM.replace(spec=js.Temporal("F(a & F wall)", **SETS))
    assert "`wall` holds no whole cell" in small.solve().diagnosis


@pytest.mark.slow
def test_a_sweep_resumes_and_a_feedback_law_serves(tmp_path):
    sweeps = [js.sweep(PROBLEM, tau=[1.0], checkpoint=tmp_path / "sweep.jsonl") for _ in range(2)]
    assert sweeps[0].points() == sweeps[1].points() and sweeps[0].volume.max() == PROBLEM.solve().volume > 0
    damped = PROBLEM.replace(feedback=lambda x, v: v - 0.05 * x, bound=None)
    controller = damped.solve()
    assert damped.worst_steps(controller) and js.audit(damped, controller, samples=2000)


@pytest.mark.slow
def test_refine_and_explain():
    coarse = PROBLEM.replace(grid=js.Grid([js.uniform_axis(-1, 1, 5)] * 2))
    for goal in PROBLEM.spec, js.Temporal.from_hoa(ANSWERS_HOA, **SETS):
        problem = coarse.replace(spec=goal)
        assert "the initial set loses" in js.explain(problem, problem.solve())
        assert js.refine(problem, 2000).certified
