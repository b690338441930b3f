"""Where the paper is wrong or loose, in numbers."""

import numpy as np
import plain
import pytest
from scipy.integrate import solve_ivp

import jaxsym as js
from jaxsym.examples import pendulum_sequence
from jaxsym.examples.pendulum import pendulum

pytestmark = pytest.mark.unoptimised

GRID, INPUTS = pendulum_sequence.PAPER_GRID, np.linspace(-2.5, 2.5, 21)
COUNTEREXAMPLES = {
    "dead zone": (pendulum, js.log_axis(-1, 1, 0.05, 0.4), 0.2, 6, [0.39, 0.39], 0.425),
    "norm": (lambda x, u: [x[1], 0 * x[1]], js.log_axis(-4, 4, 0.1, 0.01), 1, 1, [0.012, 1.01], 1.022),
}


def paper_model(f, grid, inputs, tau, L):
    with pytest.warns(js.GuaranteeWarning, match="dead zone"):
        return js.abstract(js.System(f), grid, inputs, tau, js.PaperBound(L))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dead zone", "norm"])
def test_a_true_successor_escapes_equation_5_and_not_its_correction(name):
    f, axis, tau, L, start, first = COUNTEREXAMPLES[name]
    grid = js.Grid([axis] * 2)
    end = solve_ivp(lambda t, x: np.array(f(x, [0.0])), (0, tau), start, rtol=1e-6).y[:, -1]
    assert end[0] == pytest.approx(first, abs=1e-3)
    cell, reached = grid.locate(start), grid.locate(end)
    paper = paper_model(f, grid, [0], tau, L)
    lo, hi, enabled = paper.successors(cell, 0)
    assert enabled and reached[0] == hi[0] + 1
    if name == "dead zone":
        assert lo.tolist() == hi.tolist() == cell.tolist()
    else:
        assert lo[0] == hi[0] == grid.locate([0.917, 0])[0] == grid.locate([0.924, 0])[0]
    wide = js.Grid([js.log_axis(-4, 4, axis.quantizer.eta, axis.quantizer.deadzone)] * 2)
    sound = js.abstract(js.System(f), wide, [0], tau, js.Lipschitz(7.96 if name == "dead zone" else L))
    lo, hi, enabled = sound.successors(wide.locate(start), 0)
    assert enabled and (lo <= wide.locate(end)).all() and (wide.locate(end) <= hi).all()
    assert js.audit(sound, samples=20_000)
    with pytest.warns(js.GuaranteeWarning) if name == "dead zone" else np.errstate():
        assert js.audit(paper).missing


def test_six_is_not_the_lipschitz_constant():
    model = js.abstract(js.System(pendulum), GRID, INPUTS, 0.2, js.Lipschitz(6))
    with pytest.warns(js.GuaranteeWarning, match=r"L is 6, but the Jacobian of f needs 7\.9[56]"):
        assert not js.audit(model, samples=100)


def test_equation_5_is_too_coarse_for_the_papers_example():
    model = paper_model(pendulum, GRID, INPUTS, 0.2, 6)
    post, sizes = plain.listed(model), []
    won = set(post)
    for _ in range(3):
        sizes.append(len(won))
        won = {cell for cell in won if any(after <= won for after in post[cell].values())}
    assert sizes == [25, 13, 0]
    spec = js.Stay(js.Box(GRID.lo, GRID.hi))
    controller = js.synthesize(model, spec)
    assert not controller.winning.any() and controller.guarantee.startswith("Nothing is guaranteed")
    growth = js.abstract(js.System(pendulum), GRID, INPUTS, 0.2, js.GrowthBound([[0, 1], [1.96, -6]]))
    assert js.synthesize(growth, spec).winning.sum() == 21


def test_the_papers_inputs_take_10_4_seconds():
    run = pendulum_sequence.replay()
    assert np.bincount(run.reached[:-1]).tolist() == [2, 6, 1, 4, 2, 9, 2, 12, 2, 6, 1, 5]
    assert run.times[-1] == pytest.approx(10.4)


def test_mu_keeps_one_input_for_each_distinct_end():
    inputs, bound = np.linspace(-0.5, 0.5, 21), js.GrowthBound([[0, 1], [1.96, -6]])
    model = js.abstract(js.System(pendulum), GRID, inputs, 0.2, bound, mu=0.3, mu_deadzone=0.02)
    second = js.LogQuantizer(0.3, 0.02)
    for cell in [2, 2], [1, 2], [2, 3]:
        level = np.array([axis.levels[k] for axis, k in zip(GRID.axes, cell)])
        ends = [plain.rk4(lambda x, u=u: np.array(pendulum(x, [u]), float), level, 0.2, 10) for u in inputs]
        kept = np.sort(np.unique(second.index(ends), axis=0, return_index=True)[1])
        assert 1 < len(kept) < 21
        assert np.flatnonzero(model.successors(cell, np.arange(21))[2]).tolist() == kept.tolist()
    assert model.count_pairs().not_selected > 0
