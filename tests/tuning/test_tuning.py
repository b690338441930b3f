import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import spearmanr
from tuning_problems import PROBLEMS, inverted

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.goals.promise import Promise
from jaxsym.tuning import sweep as sweep_module
from jaxsym.tuning.soft_boxes import successors

pytestmark = pytest.mark.unoptimised

PROBLEM = PROBLEMS["inverted pendulum, Stay"][0].replace(bound=js.GrowthBound([[0, 1], [9.81, -0.5]]), initial=[0.2, 0])
ETAS, TAUS = np.geomspace(0.06, 0.2, 5), np.geomspace(0.03, 0.4, 5)


@pytest.fixture(scope="module")
def landscape():
    return js.sweep(PROBLEM, eta=ETAS, tau=TAUS, devices=None)


@pytest.mark.slow
def test_entries_equal_separate_solves():
    problem = PROBLEM.replace(
        spec=js.Visit([js.Box([-0.3, -1], [0.1, 1]), js.Box([0.1, -1], [0.4, 1])]), initial=[-0.35, 0]
    )
    result = js.sweep(problem, eta=[0.05, 0.3], tau=[0.2], deadzone=[0.03])
    assert result.volume.shape == (2, 1, 1) and result.initial_wins.ravel().tolist() == [True, False]
    for point in result.points():
        varied = problem.replace(**{name: point[name] for name in result.parameters})
        controller = varied.solve()
        steps = varied.worst_steps(controller)
        assert (point["volume"], point["cells"]) == (controller.volume, varied.grid.size)
        assert np.array_equal(point["worst_time"], np.nan if steps is None else steps * 0.2, equal_nan=True)


@pytest.mark.slow
def test_csv_front_and_pictures(landscape, tmp_path):
    landscape.to_csv(tmp_path / "s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["volume"]) for row in rows] == landscape.volume.ravel().tolist()
    front = landscape.pareto_front()
    assert front[-1]["volume"] == landscape.volume.max()
    assert all(p["volume"] == landscape.volume[landscape.cells <= p["cells"]].max() for p in front)
    assert js.plot.sweep_map(landscape).get_xlabel() == "eta" and js.plot.pareto_front(landscape).get_legend()


@pytest.mark.slow
def test_a_point_that_is_too_large_is_recorded():
    result = js.sweep(PROBLEM, eta=[1e-6, 1e-12, 0.2], devices=None)
    assert (
        np.isnan(result.volume).tolist() == [True, True, False] and "too large" in result.error[0] and result.error[1]
    )


@pytest.mark.slow
def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    whole = js.sweep(PROBLEM, eta=ETAS[-1:], tau=TAUS, devices=None)
    solved, solve = [], sweep_module.solve_quietly

    def counted(problem):
        solved.append(problem.tau)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(problem)

    monkeypatch.setattr(sweep_module, "solve_quietly", counted)
    options = {"eta": ETAS[-1:], "tau": TAUS, "checkpoint": tmp_path / "points", "devices": None}
    with pytest.raises(KeyboardInterrupt):
        js.sweep(PROBLEM, **options)
    with open(options["checkpoint"], "a") as file:
        file.write('\n{"problem": "cut sh')
    assert np.array_equal(js.sweep(PROBLEM, **options).volume, whole.volume) and len(solved) == 6
    assert len(np.unique(whole.volume)) > 2
    js.sweep(PROBLEM, **options)
    assert len(solved) == 6
    js.sweep(PROBLEM.replace(system=js.System(lambda x, u: inverted(x, 2 * u))), **options)
    assert len(solved) == 11, "another plant must not reuse the points"


@pytest.mark.slow
def test_the_estimate_follows_the_exact_volume(landscape):
    estimate = jax.jit(jax.vmap(jax.value_and_grad(lambda eta, tau: js.soft_volume(PROBLEM, eta, tau, mesh=25))))
    values, slopes = estimate(*(grid.ravel() for grid in np.meshgrid(ETAS, TAUS, indexing="ij")))
    assert spearmanr(values, landscape.volume.ravel()).statistic >= 0.9
    assert (np.asarray(slopes)[landscape.volume.ravel() > 0] < 0).all()  # a coarser grid wins less


def test_the_estimate_keeps_cells_that_drift_inward_however_slowly():
    grid = js.Grid(js.log_axis(-1, 1, 0.2, 0.05))

    @jax.jit
    def volume(sign):
        problem = js.Problem(js.System(lambda x, u: sign * x), grid, [0], 0.05, js.Stay(js.Box(-1, 1)))
        return js.soft_volume(problem, 0.2, 0.05)

    assert volume(-1.0) > 0.75 * (grid.hi - grid.lo).prod() and volume(1.0) < 0.1


TURNING, PUSH = np.array([[-0.1, 0.9], [-0.9, -0.1]]), np.array([0.01, 0.03])


@pytest.mark.parametrize("discrete", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("matrix", [None, np.abs(TURNING)], ids=["Validated", "GrowthBound"])
def test_the_estimates_boxes_are_those_of_the_bound(matrix, discrete):
    system = js.System(lambda x, u: TURNING @ x, PUSH, discrete)
    bound = None if matrix is None else js.GrowthBound(matrix)
    problem = PROBLEM.replace(system=system, inputs=[0], bound=bound, holds=[2, 6])
    x, r, tau = np.array([0.5, 0.2]), np.array([0.02, 0.01]), 0.4
    end, path = jax.jit(lambda: successors(problem, x[None], r[None], tau))()

    def power(matrix, periods):
        return np.linalg.matrix_power(matrix, periods) if discrete else expm(matrix * periods * tau)

    def box(periods):
        growth = TURNING if matrix is None else matrix
        if discrete:
            pushed = sum(np.abs(power(growth, k)) @ PUSH for k in range(periods))
        else:
            pushed = tau * quad_vec(lambda k: np.abs(power(growth, k)) @ PUSH, 0, periods, epsrel=1e-4)[0]
        return power(TURNING, periods) @ x, np.abs(power(growth, periods)) @ r + pushed

    for action, length in enumerate(problem.holds):
        centers, radii = np.array([box(k) for k in range(1, length + 1)]).swapaxes(0, 1)
        assert np.allclose([end.center[0, action], end.radius[0, action]], [centers[-1], radii[-1]], atol=1e-3)
        middle, size = path.center[0, action], path.radius[0, action]
        hull = [(centers - radii).min(axis=0), (centers + radii).max(axis=0)]
        assert np.allclose([middle - size, middle + size], hull, atol=0.02)


LINE = js.Problem(
    js.System(lambda x, u: u), js.Grid(js.log_axis(-1, 1, 0.02, 0.02)), [1], 0.1, js.Reach(js.Box(0.3, 1))
)


def estimate_of(problem):
    estimate = jax.jit(lambda tau: js.soft_volume(problem, 0.02, tau))
    return lambda tau: float(estimate(tau))


def test_the_estimate_lets_no_hold_jump_a_wall():
    walled = LINE.replace(spec=js.Reach(js.Box(0.3, 1), avoid=js.Box(-0.1, 0.1)))
    # The target is 0.7 long. Beyond that, a move of 0.6 wins from (0.1, 0.3), and from (-0.9, -0.7) and (-0.3, -0.1).
    assert estimate_of(walled)(0.6) > 1.1
    assert estimate_of(walled.replace(holds=[6]))(0.1) == pytest.approx(0.9, abs=0.1)


@pytest.mark.slow
def test_the_estimate_with_automatic_holds():
    problem = LINE.replace(holds="auto", tau=0.002, inputs=[-1, 1])
    automatic, lengths = estimate_of(problem), problem.abstract().holds
    assert automatic(0.002) == pytest.approx(estimate_of(problem.replace(holds=lengths))(0.002), rel=1e-4)
    assert automatic(0.0005) == pytest.approx(automatic(0.002), rel=0.02)  # the holds last as long at any period
    assert automatic(0.002) > estimate_of(problem.replace(holds=1))(0.002) + 0.5
    with pytest.raises(ValueError, match="Pick them beforehand"):
        jax.grad(lambda gain: js.soft_volume(problem.replace(system=js.System(lambda x, u: gain * u)), 0.1, 0.1))(1.0)


def test_the_estimates_respect_max_width():
    def problem(max_width, lo=-1):
        grid = js.Grid(js.log_axis(lo, 1, 0.3, 0.01, max_width=max_width))
        return js.Problem(js.System(lambda x, u: x + u), grid, [-1.2, 0, 1.2], 0.1, js.Reach(js.Box(-0.1, 0.1)))

    for eta, max_width, lo in (0.3, 0.02, -1), (0.05, 0.04, -1), (0.05, 0.04, 0.2), (0.3, 0.002, -1), (0.05, 5, -1):
        capped = problem(max_width, lo)
        assert js.soft_cells(capped, eta) == pytest.approx(capped.replace(eta=eta).grid.size, rel=0.06)
    wide, narrow = (jax.jit(lambda width=width: js.soft_volume(problem(width), 0.3, 0.1))() for width in (None, 0.02))
    assert wide < 1.2 and narrow > 1.7


@pytest.mark.parametrize(
    "name",
    [
        "inverted pendulum, Stay",
        pytest.param("Van der Pol, ReachAndStay, holds 1 to 16", marks=[pytest.mark.slow, pytest.mark.optimised]),
        pytest.param("pendulum with motor lag (three axes), Reach", marks=[pytest.mark.slow, pytest.mark.optimised]),
    ],
)
def test_gradients_match_finite_differences(name):
    problem = PROBLEMS[name][0]
    n, tau = problem.grid.ndim, 0.23 if problem.holds == 1 else 0.05

    def volume(p):
        system = js.System(lambda x, u: problem.system(x, p[-1] * u))
        return js.soft_volume(problem.replace(system=system), p[:n], p[n], mesh=11, rounds=12)

    with float64():
        point, both = np.array([*np.linspace(0.08, 0.11, n), tau, 1.1]), jax.jit(jax.value_and_grad(volume))
        differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-7 for step in 1e-7 * np.eye(n + 2)]
        gradient = np.asarray(both(point)[1])
        assert (gradient != 0).all() and gradient == pytest.approx(np.array(differences), rel=1e-3)


def test_soft_cells():
    for eta in 0.02, 0.1, [0.05, 0.2]:
        assert js.soft_cells(PROBLEM, eta) == pytest.approx(PROBLEM.replace(eta=eta).grid.size, rel=0.08)
    assert jax.grad(lambda eta: js.soft_cells(PROBLEM, eta))(jnp.array(0.1)) < 0


@pytest.mark.slow
def test_tune_from_a_start_that_wins_nothing(landscape):
    tried = []
    controller = js.tune(PROBLEM.replace(eta=0.2, tau=0.03), 2500, callback=lambda _, found: tried.append(found))
    assert tried[0].volume == 0 and len(tried) <= 10 and controller.grid.size <= 2500
    assert (
        controller.volume
        == max(found.volume for found in tried)
        >= 0.95 * landscape.volume[landscape.cells <= 2500].max()
    )


@pytest.mark.slow
@pytest.mark.parametrize("holds", [[1, 4], "auto"])
def test_tune_with_holds(holds):
    problem = PROBLEM.replace(eta=0.3, tau=0.02, holds=holds)
    tried = []
    controller = js.tune(problem, 900, tau=(0.02, 0.04), max_solves=3, callback=lambda _, found: tried.append(found))
    assert controller.grid.size <= 900 and controller.volume > 1.2 * tried[0].volume
    assert controller.volume > problem.replace(grid=controller.grid, tau=controller.tau, holds=1).solve().volume


UNIFORM = PROBLEM.replace(grid=js.Grid([js.uniform_axis(-1, 1, 5)] * 2))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: js.sweep(PROBLEM, eta=[0.1, 1.5]), "eta must lie"),
        (lambda: js.sweep(PROBLEM, tau=[0]), "tau must be positive"),
        (lambda: js.sweep(PROBLEM), "nothing to sweep"),
        (lambda: js.sweep(UNIFORM, eta=[0.1]), "logarithmic axis"),
        (lambda: js.sweep(PROBLEM, eta=[0.1], max_cells=5), "max_cells"),
        (lambda: js.tune(UNIFORM, 1000), "logarithmic axis"),
        (lambda: js.tune(PROBLEM, 4), "No grid meets the budget"),
        (lambda: js.soft_volume(PROBLEM, 1.2, 0.1), "eta must lie"),
        (
            lambda: js.soft_volume(PROBLEM.replace(spec=js.Stay(np.ones(PROBLEM.grid.shape, bool))), 0.1, 0.1),
            "one grid only",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


NEAR, FAR = js.Box([-0.3, -1], [0.3, 1]), js.Box([0.5, -1], [1, 1])


@pytest.mark.parametrize(
    "promise",
    [
        Promise(always=NEAR, ends=True),
        Promise(always=NEAR, targets=(FAR,), ends=True),
        Promise(targets=(NEAR,), afterwards=FAR),
        Promise(targets=(NEAR,), repeats=True),
        Promise(targets=(NEAR, FAR), ends=True),
    ],
)
def test_the_estimate_refuses_other_promises(promise):
    goal = type("Other", (js.Stay,), {"promise": promise})(NEAR)
    with pytest.raises(ValueError, match="covers Stay, Reach and ReachAndStay"):
        js.soft_volume(PROBLEM.replace(spec=goal), 0.2, 0.2)
