"""Goals that count samples, with holds: against a plain solver, and on true runs."""

import collections
import functools
import itertools
import random
from pathlib import Path

import ltl
import numpy as np
import plain
import pytest
from compiled_c import run_compiled

import jaxsym as js
from jaxsym.checks.certificate import faults
from jaxsym.goals.promise import CellSets

# A period moves the state by less than a cell, so only a hold is sure to leave one.
SPEED, PUSH, ERROR = 0.4, 0.02, 0.05
SETS = {"a": js.Box([2.5], [7.5]), "b": js.Box([23.5], [29.5]), "c": js.Box([-1], [16.5])}


@functools.cache
def slow_cart(holds=(1, 4, 8)):
    system, grid = js.System(lambda x, u: x + u, PUSH, discrete=True), js.Grid([js.uniform_axis(0, 32, 32)])
    bound = js.GrowthBound(np.eye(1))
    return js.abstract(system, grid, [-SPEED, 0, SPEED], 1.0, holds=holds, measurement_error=ERROR, bound=bound)


def true_runs(controller, samples, count=60):
    """Whether each is in each set, (runs, samples). The filter is asked for the worst, and the noise is extreme."""
    rng = np.random.default_rng(0)
    lo, hi = controller.grid.bounds(rng.choice(np.argwhere(controller.winning), count))
    x, run, states = rng.uniform(lo + ERROR, hi - ERROR), controller.start(), []
    wish, push = rng.choice([-1.0, 0, 1], (2, count, 1))
    for _ in range(samples):
        states.append(x[:, 0])
        wish = np.where(rng.random(x.shape) < 0.01, -wish, wish)
        x = x + run(x + ERROR * rng.choice([-1, 1], x.shape), wanted=wish) + PUSH * push
    path = np.array(states).T
    return {name: (box.lo <= path) & (path <= box.hi) for name, box in SETS.items()}


def windows(held, last):
    return np.lib.stride_tricks.sliding_window_view(held, last + 1, axis=1)


def first_fault(controller, goal):
    model = slow_cart()
    return next(faults(model, controller, CellSets(goal.promise, model.grid, model.measurement_error)), "")


@pytest.mark.slow
def test_a_deadline_of_200_samples_is_kept_through_holds(tmp_path):
    goal = js.Temporal("G(a -> F[0:200] b) & G F a", **SETS)
    js.synthesize(slow_cart(), goal).save(tmp_path / "deadline.jaxsym")
    controller = js.load(tmp_path / "deadline.jaxsym")
    assert controller.winning[1:-1].all() and controller.strategy.modes <= 205
    seen = true_runs(controller, 900)
    calls = seen["a"][:, :-200]
    assert calls.any(axis=1).all() and windows(seen["b"], 200).any(axis=-1)[calls].all()

    rng = np.random.default_rng(0)
    memory, x = rng.integers(0, controller.memories, 500), rng.uniform(0, 32, (500, 1))
    move, rows = controller.move(memory, x), run_compiled(controller, tmp_path, memory, x)
    assert move.known.sum() > 300
    assert np.array_equal(rows[move.known, 1:], np.column_stack([move.memory, move.u])[move.known])


def test_a_saved_deadline_of_version_3_is_still_kept():
    """It is `G(a -> F[0:12] !a)` for `slow_cart((1, 4))`."""
    inside = true_runs(js.load(Path(__file__).parents[1] / "data" / "version3-deadline.jaxsym"), 200)["a"]
    assert windows(inside, 3).all(axis=-1).any() and not windows(inside, 12).all(axis=-1).any()


@pytest.mark.slow
def test_a_deadline_wins_where_reaching_is_soon_enough():
    model = slow_cart()
    steps = js.synthesize(model, js.Reach(SETS["b"])).steps
    controller = js.synthesize(model, js.Temporal("F[0:40] b", **SETS))
    assert np.array_equal(controller.winning, (steps >= 0) & (steps <= 40)) and 0.3 < controller.winning.mean() < 0.8
    assert controller.steps.max() == 40
    assert js.audit(model, controller, js.Temporal("F[0:40] b", **SETS), samples=2000)


@pytest.mark.parametrize("holds", [(1, 4, 8), pytest.param((8,), marks=pytest.mark.slow)], ids=str)
def test_a_stay_is_counted_in_samples(holds):
    controller = js.synthesize(slow_cart(holds), js.Temporal("G(a -> G[0:50] c) & G F a & G F b", **SETS))
    seen = true_runs(controller, 700)
    assert controller.winning.mean() > 0.8 and seen["a"][:, 300:].any(axis=1).all() and seen["b"].any(axis=1).all()
    assert windows(seen["c"], 50).all(axis=-1)[seen["a"][:, :-50]].all()


def test_the_certificate_counts_the_samples_of_a_hold():
    goal = js.Temporal("G(a -> F[0:90] b)", **SETS)
    controller = js.synthesize(slow_cart(), goal)
    strategy = controller.strategy
    idle = np.unpackbits(strategy.allowed, axis=-1, count=9, bitorder="little")
    idle[..., 7] |= idle[..., 1]  # where it may wait for one period, it waits for eight
    late = plain.tampered(controller, allowed=np.packbits(idle, axis=-1, bitorder="little"))
    assert "a hold of 8 periods can break" in first_fault(late, goal)
    assert first_fault(plain.tampered(controller, watches=np.zeros_like(strategy.watches)), goal)


def test_the_certificate_finds_a_rejected_run_that_only_a_hold_shows():
    goal = js.Temporal("F G(a -> F[0:3] !a)", **SETS)
    controller = js.synthesize(slow_cart(), goal)
    steps, waiting = controller.strategy.steps, np.packbits(np.arange(9) == 7, bitorder="little")
    allowed = controller.strategy.allowed.copy()
    allowed[:, 5] |= waiting * (steps[:, 5:6] >= 0)  # it may wait in the middle of `a`, for eight periods at a time
    assert controller.winning[5] and "endless run" in first_fault(plain.tampered(controller, allowed=allowed), goal)


def plainly_winning(model, labels, monitor):
    """In a game with a move for each sample, where the plant picks any letter on a hold's path."""
    cells, count = range(model.grid.size), len(model.inputs) * len(model.holds)
    pairs = list(itertools.product(cells, range(count)))
    boxes = model.table.boxes(*np.array(pairs, np.int32).T)
    spans = {pair: [range(lo, lo + n) for lo, n in boxes[:, :, 0, k].tolist()] for k, pair in enumerate(pairs)}

    def read(state, letter, *then):
        return ("read", int(monitor.next_state[state, letter]), int(monitor.priority[state, letter]), *then)

    def after(node):
        match node:
            case ("read", -1, *_) | ("lost",):
                return {("lost",)}
            case ("read", state, _, kind, *rest):
                return {(kind, state, *rest)}
            case ("choose", state, cell):
                enabled = [k for k in range(count) if all(spans[cell, k])]
                holds = {("hold", state, *spans[cell, k], model.holds[k // len(model.inputs)]) for k in enabled}
                return holds or {("lost",)}
            case ("hold", state, end, _, 1):
                return {read(state, labels[cell], "choose", cell) for cell in end}
            case ("hold", state, end, path, left):
                rest = end, path, left - 1
                met = {labels[cell] for cell in path}
                return {
                    ("hold", state, *rest) if monitor.skippable[state, k] else read(state, k, "hold", *rest)
                    for k in met
                }

    starts = [read(0, labels[cell], "choose", cell) for cell in cells]
    successors, queue = {}, collections.deque(starts)
    while queue:
        if (node := queue.pop()) not in successors:
            successors[node] = after(node)
            queue += successors[node]
    owner = {node: int(node[0] != "choose") for node in successors}
    priority = {node: node[2] if node[0] == "read" else 99 for node in successors}
    won = ltl.zielonka(set(successors), successors, owner, priority)[0]
    return [node in won for node in starts]


@pytest.mark.slow
def test_games_with_watched_holds_equal_the_plain_solver():
    model, rng, partly = slow_cart((1, 4)), random.Random(0), 0
    parts = ["G({} -> F[0:12] {})", "G({} -> G[0:6] {})", "F[5:20]({} & X {})", "G F {} & G F {}", "F G({} | X {})"]
    parts += ["G({} -> F {})", "G F G[0:5] {}", "F G {}", "X[6] {}", "F G({} -> F[0:5] {})"]
    for _ in range(14):
        names = ["a", "b", "c", "!a", "!b", "!c"]
        goal = js.Temporal(" & ".join(part.format(*rng.sample(names, 2)) for part in rng.sample(parts, 2)), **SETS)
        labels, monitor = CellSets(goal.promise, model.grid, model.measurement_error).monitored(model.holds)
        controller = js.synthesize(model, goal)
        if not monitor.finished.any():
            assert controller.winning.tolist() == plainly_winning(model, labels, monitor), goal
            partly += controller.winning.any() and controller.strategy.watches is not None
    assert partly >= 4
