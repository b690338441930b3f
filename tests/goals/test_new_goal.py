"""A goal that the package does not know works everywhere."""

import numpy as np
import plain
import pytest
from compiled_c import run_compiled

import jaxsym as js
from jaxsym.controllers.strategy import Strategy
from jaxsym.games.fixpoints import reach
from jaxsym.goals.promise import Promise
from jaxsym.goals.spec import Play, Spec

pytestmark = pytest.mark.unoptimised


class StayFor(Spec):
    """Stay in `safe` for some periods. The mode counts the samples."""

    def __init__(self, safe, periods):
        self.safe, self.periods = safe, periods

    @property
    def promise(self):
        return Promise(always=self.safe, ends=True)

    def play(self, arena, cells):
        tables = [reach(arena, cells.free, np.zeros_like(cells.free))]
        for _ in range(self.periods):
            tables.insert(0, arena.pre(tables[0].cells, within=cells.free))
        modes = np.arange(self.periods + 2)
        table, following = (modes - 1).clip(0), (modes + 1).clip(max=modes[-1])
        return Play(Strategy.of(tables, table, following[:, None], finished=modes == modes[-1]))

    def words(self, when):
        return f"stays in the safe set {when} for {self.periods} periods"


SYSTEM, GRID = js.System(lambda x, u: x + u), js.Grid(js.uniform_axis(-2, 2, 80))
PROBLEM = js.Problem(SYSTEM, GRID, [-0.5, 0, 0.5], 0.2, StayFor(js.Box(-1.5, 1.5), 4), js.GrowthBound([[1]]))


@pytest.fixture(scope="module")
def controller():
    return PROBLEM.solve()


def test_it_is_synthesised_and_audited(controller):
    post, won = plain.listed(PROBLEM.abstract()), plain.cells_of(PROBLEM.spec.safe.inside(GRID))
    for _ in range(4):
        won = {cell for cell in won if any(after <= won for after in post[cell].values())}
    for_ever = PROBLEM.replace(spec=js.Stay(PROBLEM.spec.safe)).solve()
    assert plain.cells_of(controller.winning) == won > plain.cells_of(for_ever.winning)
    assert "for 4 periods" in controller.guarantee and js.audit(PROBLEM, controller, samples=2000)


def test_it_is_simulated_saved_loaded_and_exported(controller, tmp_path):
    controller.save(tmp_path / "saved")
    loaded = js.load(tmp_path / "saved")
    runs = js.simulate(SYSTEM, loaded, GRID.axes[0].midpoints[controller.winning][:, None], 6)
    assert loaded.kind == "stayfor" and (np.abs(runs.states) <= 1.5).all()
    assert np.isfinite(runs.inputs[:, :4]).all() and np.isnan(runs.inputs[:, 4:]).all()
    assert js.plot.winning_set(loaded, runs).get_title()
    x, memory = (values.ravel() for values in np.meshgrid(np.linspace(-2.1, 2.1, 300), np.arange(6)))
    answers, known = run_compiled(loaded, tmp_path, memory, x), controller.contains(x, memory)
    assert np.array_equal(answers[:, 0] == 0, known)
    assert np.array_equal(answers[known, 1:], np.column_stack(controller.step(memory[known], x[known])))
