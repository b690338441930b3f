"""Finite axes and jumps, judged by true runs and by dynamic programs that are written here."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import true_loop
from compiled_c import InC

import jaxsym as js
from jaxsym import examples

pytestmark = pytest.mark.unoptimised

LOCK, slow = 3, pytest.mark.slow
GRID = js.Grid([js.uniform_axis(18, 22, 400), js.finite_axis([0, 1]), js.finite_axis(range(LOCK))])


def heated(x, u):
    return [(30 if x[1] == 1 else 10) / 20 - x[0] / 20, 0, 0]


def locked(x, u):
    if x[2] == 0 and u[0] != x[1]:
        return [x[0], u[0], LOCK - 1]
    return [x[0], x[1], max(x[2] - 1, 0)]


ROOM = js.Problem(js.System(heated, jump=locked), GRID, [0, 1], 1.0, js.Stay(js.Box([18, 0, 0], [22, 1, LOCK])))


def true_rate(x, u):
    return [(10 + 20 * x[1] - x[0]) / 20, 0, 0]


def true_jump(x, u):
    switches = (x[2] == 0) & (u[0] != x[1])
    return [x[0], np.where(switches, u[0], x[1]), np.where(switches, LOCK - 1, np.maximum(x[2] - 1, 0))]


@pytest.mark.parametrize(
    "changes",
    [{}, *(pytest.param(more, marks=slow) for more in ({"delay": 1.5}, {"holds": [1, 3], "between_samples": True}))],
    ids=str,
)
def test_a_locked_heater_keeps_its_room_warm_in_python_and_in_c(changes, tmp_path):
    problem, rng = ROOM.replace(**changes), np.random.default_rng(0)
    problem.solve().save(tmp_path / "saved")
    controller = js.load(tmp_path / "saved")
    x, wishes = true_loop.starts_in(controller, 500, rng), rng.integers(2, size=(500, 1))
    ours, theirs = (
        true_loop.run(step, true_rate, x, 1.0, 40, jump=true_jump, delay=problem.delay, wish=lambda: wishes)
        for step in (true_loop.stepper(controller), InC(controller, tmp_path).step)
    )
    assert np.array_equal(ours.inputs, theirs.inputs) and np.isfinite(ours.inputs).all()
    assert 1.95 < np.abs(ours.samples[..., 0] - 20).max() <= 2
    assert np.isnan(InC(controller, tmp_path).step([0], [[20, 0.5, 0]])[1]) and not controller.contains([20, 0.5, 0])


def test_it_wins_what_the_exact_intervals_do():
    # In each mode and count, the temperatures that can be held are an interval, which a period's map moves exactly.
    held = {(mode, count): (18, 22) for mode in (0, 1) for count in range(LOCK)}
    for _ in range(50):
        for mode, count in held:
            after = [(mode, max(count - 1, 0))] + ([(1 - mode, LOCK - 1)] if count == 0 else [])
            ends = [10 + 20 * m + (np.array(held[m, c]) - 10 - 20 * m) * np.exp(1 / 20) for m, c in after]
            held[mode, count] = max(18, np.min(ends)), min(22, np.max(ends))
    assert 0.99 < ROOM.solve().volume / sum(hi - lo for lo, hi in held.values()) <= 1


@slow
def test_simulate_makes_the_jumps_and_the_audit_sees_a_changed_one():
    lock = [LOCK]

    def jump(x, u):
        switches = (x[2] == 0) & (u[0] != x[1])
        return jnp.array(
            [x[0], jnp.where(switches, u[0], x[1]), jnp.where(switches, lock[0] - 1, jnp.maximum(x[2] - 1, 0))]
        )

    model = ROOM.replace(system=js.System(heated, jump=jump)).abstract()
    controller, x = js.synthesize(model, ROOM.spec), np.array([[20.0, 0, 2], [19.0, 1, 0]])
    true = true_loop.run(true_loop.stepper(controller), true_rate, x, 1.0, 30, jump=true_jump)
    np.testing.assert_allclose(js.simulate(model.system, controller, x, 30).states, true.samples, atol=1e-6)
    assert np.ptp(true.samples[..., 1]) == 1 and js.audit(model, controller, ROOM.spec, samples=1000)
    lock[0] = 2
    assert js.audit(model, samples=1000).missing


RAIL = js.Grid([js.uniform_axis(0, 1, 10), js.finite_axis([0, 1, 2])])


def successors(jump, cell, **options):
    """The ranges of the two axes, for a plant that moves by its mode, or None for a disabled pair."""
    system = js.System(lambda x, u, w=None: jnp.array([0.125 * x[1], 0]), jump=jump, **options)
    lo, hi, enabled = js.abstract(system, RAIL, [0], 1.0).successors(cell, 0)
    return list(zip(lo.tolist(), hi.tolist())) if enabled.all() else None


@pytest.mark.optimised
def test_where_a_guard_cuts_a_cell_both_outcomes_count():
    def guard(x, u):
        return jnp.array([x[0], jnp.where(x[0] > 0.35, 2, x[1])])

    found = successors(guard, [[3, 1], [4, 1], [2, 1]])
    assert found == [([4, 1], [6, 2]), ([6, 2], [7, 2]), ([3, 1], [4, 1])]


@slow
def test_the_surroundings_can_switch_a_mode():
    def gust(x, u, w):
        return jnp.array([x[0], jnp.round(w[0])])

    assert successors(gust, [2, 2], uncertain=js.Box(-0.4, 1.4))[1] == (0, 1)


@slow
def test_a_counter_wraps_exactly_and_one_that_runs_out_is_disabled_and_named():
    assert successors(lambda x, u: jnp.array([x[0], (x[1] + 1) % 3]), [2, 2])[1] == (0, 0)
    system = js.System(lambda x, u: 0 * x, jump=lambda x, u: x + jnp.array([0, 1]))
    controller = js.Problem(system, RAIL, [0], 1.0, js.Stay(js.Box([0, 0], [1, 2]))).solve()
    assert not controller.winning.any() and "from 2 to 3, which is not listed" in controller.diagnosis


@slow
def test_a_periodic_state_wraps_from_any_number_of_turns_that_float64_can_count():
    grid = js.Grid([js.uniform_axis(0, 1, 2), js.finite_axis(range(16), periodic=True)])

    def after(factor):
        system = js.System(lambda x, u: 0 * x, jump=lambda x, u: [x[0], factor * x[1] + 12345])
        return js.abstract(system, grid, [0], 1.0).successors([[0, k] for k in range(16)], 0)

    lo, hi, enabled = after(1103515245)
    exact = [(1103515245 * k + 12345) % 16 for k in range(16)]
    assert enabled.all() and lo[:, 1].tolist() == hi[:, 1].tolist() == exact
    assert after(2.0**48)[2].tolist() == [True] + 15 * [False]


@slow
@pytest.mark.parametrize(
    "levels, jump, pushes",
    [
        (range(5), lambda x, u: [x[0], 0.1 * u[0] / 0.1, x[2]], lambda x: x[1] > 3),
        ([0, 0.1, 0.2, 0.3, 0.4], lambda x, u: [x[0], 0.1 * u[0], x[2]], lambda x: x[1] > 0.3),
        ([0, 0.1, 0.2, 0.3, 0.4], lambda x, u: [x[0], 0.1 * u[0], x[1]], lambda x: x[2] > 0.3),  # handed on
    ],
)
def test_f_may_read_what_jump_has_rounded_on_either_side(levels, jump, pushes):
    assert pushes(jump(jump([0, 0, 0], [3]), [3])), "in floating point, the level ends up just too high"
    grid = js.Grid([js.uniform_axis(-1, 1, 10), js.finite_axis(levels), js.finite_axis(levels)])
    system = js.System(lambda x, u: [5 if pushes(x) else -x[0], 0, 0], jump=jump)
    problem = js.Problem(system, grid, [2, 3], 1.0, js.Stay(js.Box(grid.lo, grid.hi)))
    with pytest.warns(UserWarning, match="f tests or wraps the state on axis . just at its value"):
        assert problem.solve().allowed([0, 0, 0]).tolist() == [True, False]


def in_a_strip(xp, x, entries):
    """The middle entry at 0.25, where no sample would meet it."""
    return xp.array(entries)[xp.searchsorted(xp.array([0.25 - 1e-12, 0.25 + 1e-12]), x)]


@slow
@pytest.mark.parametrize(
    "level",
    [
        lambda xp, x: in_a_strip(xp, x, [0.3, 0.1 * 3, 0.3]),
        lambda xp, x: 0.3 + 1e-16 * xp.maximum(0, 1 - xp.abs(xp.round(1e7 * x) - 2500000)),
        lambda xp, x: 0.3 + 1e-16 * xp.maximum(0, 1 - 1e7 * xp.abs(x - 0.25)),
        lambda xp, x: xp.where(in_a_strip(xp, x, [1, np.inf, 2]) > 5, 0.1 * 3, 0.3),
        lambda xp, x: 0.1 * xp.searchsorted(xp.array([0.5, 1.5, 2.5]), xp.where(x < 0.255, 3.0, 0.0)),
    ],
)
def test_a_rounding_that_no_sample_would_meet_counts_too(level):
    assert level(np, 0.25) > 0.3 >= level(np, 0.26)
    grid = js.Grid([js.uniform_axis(-1, 1, 10), js.finite_axis([0, 0.3])])
    system = js.System(lambda x, u: [5 if x[1] > 0.3 else -x[0], 0], jump=lambda x, u: [x[0], level(jnp, x[0])])
    with pytest.warns(UserWarning, match="just at its value 0.3"):
        assert not js.Problem(system, grid, [0], 1.0, js.Stay(js.Box(grid.lo, grid.hi))).solve().contains([0.25, 0])


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "gear",
    [
        lambda x: jnp.searchsorted(jnp.array([0.25, 0.75]), x),
        lambda x: 0.5 * (2 * jnp.clip(jnp.round(2 * x), 0, 2)),
        lambda x: jnp.round(2 * x),
    ],
)
def test_a_mode_that_is_looked_up_or_quantised_is_exact_and_switches_both_ways(gear):
    system = js.System(lambda x, u: [0.125 if x[1] == 1 else -0.125, 0], jump=lambda x, u: [x[0], gear(x[0])])
    lo, hi, enabled = js.abstract(system, RAIL, [0], 1.0).successors([[4, 0], [2, 0]], 0)
    assert enabled.all() and lo.tolist() == [[5, 1], [0, 0]] and hi.tolist() == [[6, 1], [4, 1]]


@slow
@pytest.mark.parametrize(
    "gear",
    [
        lambda x: in_a_strip(jnp, x, [0, 1, 2]),
        lambda x: jnp.where(in_a_strip(jnp, x, [1, np.inf, 2]) > 5, 1.0, jnp.where(x > 0.21, 2.0, 0.0)),
        lambda x: jnp.where(  # the coordinate is NaN in the strip
            jnp.interp(jnp.sqrt((x - 0.25) ** 2 - 1e-14), jnp.array([0.0, 1.0]), jnp.array([1.0, 2.0])) > 0.5,
            jnp.where(x > 0.21, 2.0, 0.0),
            1.0,
        ),
        lambda x: jnp.floor(jnp.clip(1e9 * (x - 0.25), 0, 2)) + jnp.trunc(x / 4),
    ],
)
def test_a_mode_that_is_looked_up_or_quantised_may_skip_no_value_that_it_passes(gear):
    grid = js.Grid([RAIL.axes[0], js.finite_axis([0, 2])])
    model = js.abstract(js.System(lambda x, u: 0 * x, jump=lambda x, u: [x[0], gear(x[0])]), grid, [0], 1.0)
    assert model.successors([[1, 0], [2, 0], [3, 0]], 0)[2].tolist() == [True, False, True]


@slow
def test_a_mode_in_halves_is_exact_and_a_test_for_equality_on_one_in_tenths_warns():
    def enabled(parts):
        grid = js.Grid([RAIL.axes[0], js.finite_axis(np.arange(3) / parts)])
        system = js.System(
            lambda x, u: [0 if x[1] == 1 / parts else 9, 0], jump=lambda x, u: [x[0], jnp.round(2 * x[0]) / parts]
        )
        return js.abstract(system, grid, [0], 1.0).successors([4, 0], 0)[2]

    assert enabled(2)
    with pytest.warns(UserWarning, match="just at its value 0.1"):
        assert not enabled(10)


@slow
def test_a_value_between_the_listed_ones_is_never_taken_for_one_of_them():
    def narrow(x, u):  # no sample would meet this branch
        return jnp.array([x[0], jnp.where(jnp.abs(x[0] - 0.25) < 1e-9, 0.5, jnp.where(x[0] > 0.27, 1, 0))])

    assert successors(narrow, [2, 0]) is None and successors(narrow, [4, 0])[1] == (1, 1)

    def sliding(x, u):  # every value from 0 to 1, in a thin strip
        return jnp.array([x[0], jnp.clip(1e9 * (x[0] - 0.25), 0, 1)])

    assert successors(sliding, [2, 0]) is None


MATRICES = np.array([[[-rate, 0], [0, 0]] for rate in (0.5, 1, 2)])


def by_branches(x, u):
    assert x[0] < 5
    if x[1] == 0:
        return [-0.5 * x[0], 0]
    elif x[1] in (1, 2):
        return [-x[1] * x[0], 0]
    raise ValueError("no such mode")


@slow
@pytest.mark.parametrize("f", [lambda x, u: jnp.asarray(MATRICES)[x[1].astype(int)] @ x, by_branches])
def test_a_mode_may_pick_the_whole_plant(f):
    lo, hi, _ = js.abstract(js.System(f), RAIL, [0], 1.0).successors([[9, 0], [9, 1], [9, 2]], 0)
    assert lo.tolist() == [[5, 0], [3, 1], [1, 2]] and hi.tolist() == [[6, 0], [3, 1], [1, 2]]


@slow
def test_a_limit_reads_a_mode_exactly():
    grid = js.Grid([RAIL.axes[0], js.finite_axis([0, 1, 2], periodic=True)])
    system, goal = js.System(lambda x, u: 0 * x), js.Stay(js.Box(grid.lo, grid.hi))
    problem = js.Problem(
        system, grid, [0], 1, goal, between_samples=True, admissible=lambda x, u: -1 if x[1] in (0, 2) else 1
    )
    assert problem.solve().winning[5].tolist() == [True, False, True]


@slow
def test_a_reset_of_a_real_state_keeps_its_promise():
    def emptied(x, u):
        return jnp.where(u[0] == 1, 0.5 * x, x)

    system, rng = js.System(lambda x, u: 0.3 + 0 * x, jump=emptied), np.random.default_rng(0)
    goal = js.Stay(js.Box(0.2, 0.9))
    controller = js.Problem(
        system, js.Grid(js.uniform_axis(0, 1, 200)), [0, 1], 1.0, goal, between_samples=True
    ).solve()
    x, wishes = true_loop.starts_in(controller, 300, rng), rng.integers(2, size=(300, 1))
    step = true_loop.stepper(controller)
    runs = true_loop.run(step, lambda x, u: 0.3 + 0 * x, x, 1.0, 20, jump=lambda x, u: x / (1 + u), wish=lambda: wishes)
    assert controller.volume > 0.65 and 0.2 <= runs.paths.min() < 0.21 and runs.samples.max() <= 0.9


def test_a_discrete_plant_may_count_in_f():
    system = js.System(lambda x, u: [x[0] + 0.25 * u[0], (x[1] + abs(u[0])) % 3], discrete=True)
    controller = js.Problem(system, RAIL, [-1, 0, 1], 1.0, js.Reach(js.Box([0, 2], [1, 2]))).solve()
    assert controller.steps[4].tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    "system, words",
    [
        (
            js.System(lambda x, u: 0 * x, jump=lambda x, u: [x[0], 0.5]),
            "gives axis 1 the value 0.5, which is not listed",
        ),
        (js.System(lambda x, u: 0 * x, jump=lambda x, u: [x[0], 5 if x[0] > 0.5 else x[1]]), "the value 5"),
        (js.System(lambda x, u: [x[0], x[1] + 0.3], discrete=True), "f gives axis 1 the value"),
        (js.System(lambda x, u: [0, x[0]]), "its rate in f depends on"),
        (js.System(lambda x, u: 0 * x, jump=lambda x, u: x[0]), "jump must return one number per axis"),
        (js.System(lambda x, u: 0 * x, disturbance=[0, 0.1]), "disturbance must be 0 on axis 1"),
        (js.System(lambda x, u: 0 * x, jump=lambda x, u: x + [np.random.rand(), 0]), "jump returns .* in one call"),
    ],
)
def test_bad_input_is_named(system, words):
    with pytest.raises(ValueError, match=words):
        js.abstract(system, RAIL, [0], 1.0)


def test_a_jump_takes_the_arguments_of_f():
    with pytest.raises(TypeError, match=r"def jump\(x, u, w\)"):
        js.System(lambda x, u, w: x, uncertain=js.Box(0, 1), jump=lambda x, u: x)
    with pytest.raises(TypeError, match="jump must be a function"):
        js.System(np.add, jump=3)


def interpolation(points, axes):
    """The matrix that takes values at the nodes of two axes to the `points`. Beyond an end, they stay the same."""
    places = np.array([np.interp(x.ravel(), axis, np.arange(len(axis))) for x, axis in zip(points, axes)])
    shape, rows = list(map(len, axes)), np.arange(places.shape[1])
    below, matrix = np.minimum(places.astype(int), np.c_[shape] - 2), 0
    for corner in np.ndindex(2, 2):
        nodes = below + np.c_[list(corner)]
        weights, columns = (1 - np.abs(places - nodes)).prod(axis=0), np.ravel_multi_index(nodes, shape)
        matrix += scipy.sparse.csr_array((weights, (rows, columns)), (len(rows), np.prod(shape)))
    return matrix


def fine_program(air, radiator):
    """(air, radiator, pump, timer): the example's margin to its walls at these nodes, by value iteration.

    The plant is linear and monotone, so a period is exact, and the two constant ends of `w` are the worst.
    """
    a = np.array([[-1 / 30 - 1 / 40, 1 / 30], [0, -1 / 8]])
    flow = scipy.linalg.expm(np.block([[a, np.eye(2)], [np.zeros((2, 4))]]))[:2]
    nodes = np.array(np.meshgrid(air, radiator, indexing="ij"))
    ends = {
        (pump, outside): np.tensordot(flow[:, :2], nodes, 1)
        + (flow[:, 2:] @ [outside / 40, (20 + 25 * pump) / 8])[:, None, None]
        for pump in (0, 1)
        for outside in (4, 8)
    }
    readings = {key: interpolation(end, (air, radiator)) for key, end in ends.items()}
    margin = np.tile(np.minimum(nodes[0] - 19, 22 - nodes[0]), (2, 6, 1, 1))

    def after(pump, timer):
        return np.minimum(*(readings[pump, w] @ margin[pump, timer].ravel() for w in (4, 8))).reshape(nodes[0].shape)

    for _ in range(40):
        for pump, timer in np.ndindex(2, 6):
            best = after(pump, timer - 1) if timer else np.maximum(after(pump, 0), after(1 - pump, 5))
            margin[pump, timer] = np.minimum(margin[pump, timer], best)
    return margin.transpose(2, 3, 0, 1)


@slow
@pytest.mark.optimised
def test_the_thermostat_wins_nearly_what_a_fine_dynamic_program_does():
    problem = examples.load("thermostat")
    controller = problem.solve()
    air, radiator = 18.5 + (np.arange(800) + 0.5) / 200, np.linspace(20, 45, 401)
    margin = fine_program(air, radiator)[100:700]
    weights = np.where((radiator == 20) | (radiator == 45), 0.5, 1)
    true = np.average((margin >= 0).mean(axis=(0, 2, 3)), weights=weights)
    assert 0.97 * true <= controller.volume / problem.grid.volume() <= true
    assert problem.worst_steps(controller) == 0
    states = np.stack(np.meshgrid(air[100:700:7], radiator[::5], range(2), range(6), indexing="ij"), axis=-1)
    assert margin[::7, ::5][controller.contains(states)].min() >= 0
