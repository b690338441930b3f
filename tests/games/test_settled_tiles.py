"""On a fine grid, a tile that is far from the rim is settled as one, by the game and by the certificate."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxsym as js
from jaxsym import synthesis
from jaxsym.abstraction import interface
from jaxsym.checks import certificate
from jaxsym.games import box_tests

pytestmark = pytest.mark.unoptimised

WALL = js.Box([-0.2, 0.3], [0.1, 0.35])
PROBLEMS = {
    "narrow boxes": ([js.uniform_axis(-1, 1, 50), js.uniform_axis(-1, 1, 333)], {}),
    "a circle and holds": ([js.uniform_axis(-1, 1, 37), js.uniform_axis(-1, 1, 300, periodic=True)], {"holds": [1, 3]}),
}


def problem_of(name):
    axes, options = PROBLEMS[name]
    system = js.System(lambda x, u: [x[0] + 0.6 * u[0], 0.2 * u[0] + 0.1 * np.sin(np.pi * x[1])])
    bound, safe = js.GrowthBound([[1, 0], [0, 0.32]]), js.Box([-1, -0.9], [1, 1]) & ~WALL
    return js.Problem(system, js.Grid(axes), [-1, -0.2, 0.3, 1], 0.2, js.Stay(safe), bound, **options)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("holds" in name)) for name in PROBLEMS]
)
def test_the_controller_is_that_of_cell_by_cell_tests(name, monkeypatch):
    by_cell = problem_of(name).solve()
    outlined, calls = box_tests.CellTest.outlined, []
    monkeypatch.setattr(box_tests.CellTest, "outlined", lambda *given: calls.append(1) or outlined(*given))
    monkeypatch.setattr(interface, "FINE_GRID", 0)
    jax.clear_caches()  # `outlined` is only called when the game is traced, which an earlier test may have done
    by_tile = problem_of(name).solve()
    assert calls and 0.1 < by_cell.winning.mean() < 0.6
    assert np.array_equal(by_cell.strategy.allowed, by_tile.strategy.allowed)


def test_an_outline_is_the_hull_of_its_tile(monkeypatch):
    monkeypatch.setattr(interface, "FINE_GRID", 0)
    table = problem_of("narrow boxes").abstract().table
    (tiles, boxes), *_ = table.read(np.ones(table.layout.shape, bool))
    hull, enabled = (np.asarray(part)[tiles] for part in table.outlines(interface.Block.END))
    first, width = (
        np.ma.masked_where(np.tile(boxes[:, 2:], (1, 2, 1, 1)) == 0, boxes).reshape(-1, 2, 2, 4, 32).swapaxes(0, 1)
    )
    assert np.array_equal(hull, np.ma.stack([first.min(axis=-1), (first + width).max(axis=-1)], axis=1).filled(0))
    assert np.array_equal(enabled, (boxes[:, 2] > 0) @ 2 ** np.arange(32)) and 0 < enabled.mean() < 2**32 - 1


def test_the_certificate_finds_one_bad_action_in_any_tile(monkeypatch):
    monkeypatch.setattr(interface, "FINE_GRID", 0)
    problem, left, off_settled = problem_of("narrow boxes"), [], certificate._Claim._off_settled_tiles
    monkeypatch.setattr(certificate._Claim, "_off_settled_tiles", lambda *a: left.append(off_settled(*a)) or left[-1])
    model = problem.abstract()
    solution = synthesis.solve(model, problem.spec)
    right = solution.controller
    assert left[0].sum() < 0.8 * right.winning.sum()
    refused = np.unpackbits(~right.strategy.allowed[0], axis=-1, count=4, bitorder="little")
    for i, j, action in np.random.default_rng(0).permutation(
        np.argwhere(refused & (right.winning & ~left[0])[..., None])
    )[:40]:
        allowed = right.strategy.allowed.copy()
        allowed[0, i, j] |= np.uint8(1 << action)
        spoilt = dataclasses.replace(right, strategy=dataclasses.replace(right.strategy, allowed=allowed))
        with pytest.raises(js.CertificateError, match=rf"input {action} in cell \[{i}, {j}\]"):
            certificate.certify(model, spoilt, solution.cells)
    assert len(left) > 40
