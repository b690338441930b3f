"""The certificate covers each allowed action, and not only the one that is applied with no wish."""

import dataclasses

import numpy as np
import pytest

import jaxsym as js
from jaxsym import synthesis
from jaxsym.checks import certificate
from jaxsym.games import runner

pytestmark = pytest.mark.unoptimised

LEFT, RIGHT = js.Box(1, 3), js.Box(7, 9)
GRID, CIRCLE = (js.Grid(js.uniform_axis(0, 10, 30, periodic=wraps)) for wraps in (False, True))
INPUTS = [-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4]
LINE = js.Problem(js.System(lambda x, u: u), GRID, INPUTS, 0.9, js.Stay(js.Box(1, 9)), js.Lipschitz(0))


def with_allowed(controller, allowed):
    return dataclasses.replace(controller, strategy=dataclasses.replace(controller.strategy, allowed=allowed))


def test_solve_refuses_a_bad_input_that_only_a_wish_would_pick(monkeypatch):
    right, largest = runner.Runner._allowed, np.array([0, 1], np.uint8)

    def spoilt(*arguments):
        allowed = right(*arguments)
        return allowed | largest * allowed.any(axis=-1, keepdims=True)

    monkeypatch.setattr(runner.Runner, "_allowed", spoilt)
    with pytest.raises(js.CertificateError, match="allows input 8"):
        LINE.solve()


@pytest.mark.parametrize("few", [0, 10**9], ids=["by hulls", "by pairs"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"grid": CIRCLE, "holds": [1, 2]}, {"spec": js.ReachAndStay(js.Box(2, 9))}],
    ids=["one box for all cells", "a circle and holds", "steps"],
)
def test_just_the_actions_that_the_game_allowed_pass(changes, few, monkeypatch):
    """These games allow every action that keeps the promise, so any one more must be caught."""
    monkeypatch.setattr(certificate, "_FEW_PAIRS", few)
    model = LINE.replace(**changes).abstract()
    hulls, used = model.table.hulls, []
    monkeypatch.setattr(model.table, "hulls", lambda *arguments: used.append(1) or hulls(*arguments))
    solution = synthesis.solve(model, LINE.replace(**changes).spec)
    right = solution.controller
    refused = np.unpackbits(~right.strategy.allowed[0], axis=-1, count=right.actions, bitorder="little")
    assert bool(used) == (few == 0) and refused[right.winning].any()
    for cell, action in np.argwhere(refused):
        allowed = right.strategy.allowed.copy()
        allowed[0, cell, action // 8] |= 1 << action % 8
        with pytest.raises(js.CertificateError, match=rf"cell \[{cell}\]"):
            certificate.certify(model, with_allowed(right, allowed), solution.cells)


def test_a_temporal_goal_is_checked_for_every_input():
    problem = LINE.replace(spec=js.Temporal("G F left & G F right", left=LEFT, right=RIGHT))
    model = problem.abstract()
    solution = synthesis.solve(model, problem.spec)
    right, allowed = solution.controller, solution.controller.strategy.allowed.copy()
    allowed[:, 22, 1] |= allowed[:, 22].any(axis=-1)  # the largest input leaves the grid from there
    assert np.array_equal(right.choose(allowed), right.choose(right.strategy.allowed))
    with pytest.raises(js.CertificateError, match=r"input 8 in cell \[22\]"):
        certificate.certify(model, with_allowed(right, allowed), solution.cells)


@pytest.mark.slow
def test_a_hull_holds_the_box_of_each_chosen_action():
    system = js.System(lambda x, u: [x[1] + u[0], u[0] - x[1], 4 * u[0]])
    grid = js.Grid([js.uniform_axis(-2, 2, 9), js.uniform_axis(-1, 1, 7), js.uniform_axis(0, 3, 5, periodic=True)])
    bound = js.GrowthBound([[0, 1, 0], [0, -1, 0], [0, 0, 0]])
    table = js.abstract(system, grid, [-1.5, -0.4, 0, 0.3, 0.8], 0.3, bound).table
    chosen = np.broadcast_to(np.random.default_rng(0).random((1, 7, 5, 5)) < 0.5, (*grid.shape, 5))
    hulls = table.hulls(np.arange(grid.size), np.packbits(chosen, axis=-1, bitorder="little"))[0, :, :, 0]
    for cell, row in enumerate(chosen.reshape(grid.size, 5)):
        expected = np.zeros((2, 3))
        if row.any():
            first, width = table.boxes(np.full(row.sum(), cell), np.flatnonzero(row))[0]
            if width.all():
                lo, hi = first.min(axis=1), (first + width).max(axis=1)
                expected = [lo, np.minimum(hi - lo, grid.shape)]
        assert np.array_equal(hulls[..., cell], expected)
    assert 0.2 < hulls[1].all(axis=0).mean() < 0.9
