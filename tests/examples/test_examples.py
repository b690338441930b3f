"""The reference problems' known answers, and the closed loops of the other examples."""

import numpy as np
import pytest

import jaxsym as js
from jaxsym import examples
from jaxsym.examples import balance, pendulum_sequence

# Transitions and winning cells, from SCOTS v0.2.
KNOWN = {
    "dcdc": (3_782_927, 593_089),
    "upright": (103_599_135, 501_423),
    "vehicle": (35_772_302, 48_158),
    "aircraft": (4_689_263_004, 2_171_092),
}


def starts_in(controller, count, seed=0):
    """States in winning cells. Half are corners, as near as the cell owns them."""
    rng, grid = np.random.default_rng(seed), controller.grid
    cells = rng.choice(np.argwhere(controller.winning), count)
    lo, hi = grid.bounds(cells)
    x = np.where(rng.random((count, 1)) < 0.5, np.where(rng.random(lo.shape) < 0.5, lo, hi), rng.uniform(lo, hi))
    return np.where(grid.locate(x) == cells, x, np.nextafter(x, (lo + hi) / 2))


@pytest.mark.parametrize(
    "name", ["dcdc", "vehicle", *(pytest.param(name, marks=pytest.mark.slow) for name in ("upright", "aircraft"))]
)
def test_reference_results(name, reference):
    problem = examples.load(name)
    model = problem.abstract()
    controller = js.synthesize(model, problem.spec)
    free = None if problem.spec.avoid is None else ~problem.spec.avoid.touching(problem.grid)
    assert (model.count_pairs(free).transitions, controller.winning.sum()) == KNOWN[name]
    if name == "vehicle":
        assert controller.steps.max() == 473 and (~free).sum() == 25_690
    if reference:
        assert np.array_equal(controller.winning, np.load(reference / f"{name}.npz")["winning"])


@pytest.mark.parametrize("name", ["dcdc", "vehicle", "aircraft"])  # upright takes longer, and is in the benchmark
@pytest.mark.slow
def test_validated_wins_nearly_as_much_or_more(name):
    assert examples.load(name).replace(bound=None).solve().winning.sum() >= 0.995 * KNOWN[name][1]


@pytest.mark.slow
@pytest.mark.parametrize("disturbance, error", [(None, 0), ([0.02, 0.5], 0.01)])
def test_ten_thousand_pendulums_stay_safe(disturbance, error):
    problem = examples.load("pendulum")
    problem = problem.replace(system=js.System(problem.system.f, disturbance), measurement_error=error)
    controller = problem.solve()
    runs = js.simulate(
        problem.system, controller, starts_in(controller, 10_000), 40, measurement_error=error, substeps=10
    )
    assert controller.volume > 3 and (np.abs(runs.states) <= 1).all()


@pytest.mark.slow
def test_the_papers_sequence_is_certified_and_runs_keep_the_time():
    problem = pendulum_sequence.problem
    controller = problem.solve()
    assert problem.worst_steps(controller) * problem.tau <= 7.4 + 1e-9
    starts = starts_in(controller, 2000)
    runs = js.simulate(problem.system, controller, starts, int(controller.steps.max()), substeps=10)
    assert (runs.arrival >= 0).all() and (runs.arrival <= controller.steps[tuple(problem.grid.locate(starts).T)]).all()
    # Count the legs again on the paper's own cells, without the controller's memory.
    goals = [tuple(pendulum_sequence.PAPER_GRID.locate(point)) for _, point in pendulum_sequence.LEGS]
    for path in pendulum_sequence.PAPER_GRID.locate(
        runs.states[np.isin(starts, problem.grid.edges[0]).sum(axis=1) == 0][:50]
    ):
        visited = iter(map(tuple, path))
        assert all(goal in visited for goal in goals)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_refinement_certifies_the_sequence_from_the_papers_cells():
    coarse = pendulum_sequence.on_paper_grid
    refined = js.refine(coarse, max_cells=10_000)
    assert refined.certified and refined.cells[0] == 25 and refined.problem.grid.size <= 10_000
    assert refined.controller.contains(pendulum_sequence.START) and "wins" in refined.message
    assert all(np.isin(old, new).all() for old, new in zip(coarse.grid.edges, refined.problem.grid.edges))
    spent = js.refine(coarse, max_cells=60)
    assert not spent.certified and "budget of 60 cells is spent" in spent.message and spent.problem.grid.size <= 60


@pytest.mark.slow
def test_balance_wins_most_of_the_domain_with_few_cells():
    problem = balance.make(eps=0.001)
    controller = problem.solve()
    assert problem.grid.size <= 10_000 and controller.volume >= 0.8 * problem.grid.volume()
    worst = int(controller.steps.max())
    runs = js.simulate(problem.system, controller, starts_in(controller, 500), worst + 30, substeps=10)
    assert (np.abs(runs.states[:, worst:]) <= [0.001, 0.003]).all()


@pytest.mark.slow
def test_a_weak_pendulum_swings_up_and_stays():
    problem = examples.load("swing-up")
    controller = problem.solve()
    steps = problem.worst_steps(controller)
    angle, speed = js.simulate(problem.system, controller, [0, 0], steps + 100).states.T
    assert speed.min() < -1 and speed.max() > 1, "it has to swing"
    assert (np.abs(angle[steps:] % (2 * np.pi) - np.pi) <= 0.25).all()
