"""States at rest, faces that cannot be crossed, and guarded branches keep their cells. Nothing else does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import jaxsym as js
from jaxsym.bounds import stops
from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.enclosures.intervals import Interval, point
from jaxsym.plants.plant import Plant
from jaxsym.programs.derivatives import jacobian

UNIT = js.uniform_axis(0, 1, 10)
slow = pytest.mark.slow


def proved(f, axes=1, inputs=(0, 1), error=0.0, top=1, **options):
    """For each axis, `[` and `]` for the faces that hold under every input, and `=` if the state rests."""
    plant = Plant(js.System(f, **options), axes, np.array(inputs, float)[:, None])
    grid = js.Grid([js.uniform_axis(0, top, 10)] * axes)
    found, _ = stops.for_validated(plant, grid, np.broadcast_to(error, axes), 0.5, True, np.float64)
    words = ["".join(s for s, claim in zip("=[][]", axis) if claim is not None and claim.all()) for axis in found]
    return " ".join("=" if "=" in word else word or "-" for word in words)


def _double_where(x):
    return jnp.where(x[0] > 0, jnp.sqrt(jnp.where(x[0] > 0, x[0], 1.0)), 0.0)


def sir(x, u, np=jnp):
    return [-(2 - u[0]) * x[0] * x[1], (2 - u[0]) * x[0] * x[1] - 0.5 * x[1], 0.5 * x[1]]


def tanks(x, u, np=jnp):
    return [0.3 * u[0] - 0.1 * np.sqrt(19.62 * x[0]), 0.1 * np.sqrt(19.62 * x[0]) - 0.6 * np.sqrt(x[1])]


@pytest.mark.parametrize(
    "f, options, expected",
    [
        (lambda x, u: -u * x, {}, "[]"),
        (lambda x, u: u * x, {"inputs": [0]}, "="),
        (lambda x, u: x, {}, "["),
        (lambda x, u: -u * jnp.sqrt(x), {}, "[]"),
        (lambda x, u: u - 0.3 * jnp.sqrt(2 * 9.81 * x), {}, "[]"),
        (lambda x, u: -jnp.sqrt(jnp.maximum(x, 0)), {}, "[]"),
        (lambda x, u: jnp.where(x > 0, -1.0, 0.0), {}, "[]"),
        (lambda x, u: -jnp.where(x > 0, jnp.sqrt(x), 0), {}, "[]"),
        (lambda x, u: -_double_where(x), {}, "[]"),
        (lambda x, u: x * (1 - x), {}, "[]"),
        (lambda x, u: 0.7 * x * (1 - x / 10) - u * x, {"top": 10}, "[]"),
        (lambda x, u: u - x, {}, "[]"),
        (lambda x, u: u - 2 * x / (0.3 + x), {}, "[]"),
        (lambda x, u: -(x**0.7), {}, "[]"),
        (lambda x, u: x**0.7, {}, "["),
        (sir, {"axes": 3}, "[] [ ["),
        (tanks, {"axes": 2}, "[] []"),
        (lambda x, u: [x[0] * (1 - x[1]), x[1] * (x[0] - 0.5 - u[0])], {"axes": 2}, "[ ["),
        (lambda x, u: [x[1] - x[0], x[0] - x[1]], {"axes": 2}, "[] []"),
        (lambda x, u: [-x[0], x[0] - 2 * jnp.sqrt(jnp.maximum(x[1], 0))], {"axes": 2}, "[] []"),
        (lambda x, u: 0.5 - x, {"disturbance": 0.4}, "[]"),
        (lambda x, u: 0.5 * x + 0.5 * u, {"discrete": True}, "[]"),
        (lambda x, u: x + 0.1 * x * (1 - x), {"discrete": True}, "[]"),
        (lambda x, u: [x[0] + u[0] * x[1], x[1]], {"discrete": True, "axes": 2, "inputs": [0]}, "= ="),
        # In all the rest, some solution crosses each face that is not listed, or ends on it.
        (lambda x, u: jnp.cbrt(x), {}, "-"),
        (lambda x, u: -jnp.sqrt(jnp.abs(x)), {}, "]"),
        (lambda x, u: -jnp.sqrt(x) - 1, {}, "]"),
        (lambda x, u: jnp.where(x < 0, -1.0, 0.0), {}, "]"),
        (lambda x, u: jnp.where(x >= 0, -jnp.sqrt(x), -1.0), {}, "]"),
        (lambda x, u: jnp.nan_to_num(-jnp.sqrt(x), nan=-1.0), {}, "]"),
        (lambda x, u: -x - 1e-300, {}, "]"),
        (lambda x, u: -x, {"disturbance": 1e-9}, "]"),
        (lambda x, u: -x, {"error": 1e-12}, "-"),
        (lambda x, u: 0 * x, {"disturbance": 1e-9}, "-"),
        (lambda x, u: 0 * x, {"error": 1e-9}, "-"),
        (lambda x, u: [x[1], -1.0], {"axes": 2}, "- ]"),
        (lambda x, u: [jnp.cbrt(x[1]), jnp.cbrt(x[0])], {"axes": 2}, "- -"),
        (lambda x, u: [-x[0], x[0] - x[1]], {"axes": 2, "error": [0.01, 0]}, "- -"),
        (lambda x, u: [-jnp.sign(x[0]), jnp.where(x[0] < 0, -1.0, 0.0)], {"axes": 2}, "[] ]"),
        (lambda x, u: x - 0.1 * jnp.sqrt(x), {"discrete": True}, "]"),
        (lambda x, u: 4.1 * x * (1 - x), {"discrete": True}, "["),
        (lambda x, u: 0.5 * x, {"discrete": True, "disturbance": 0.01}, "]"),
    ],
)
def test_exactly_the_true_faces_are_proved(f, options, expected):
    assert proved(f, **options) == expected


def assert_keeps(model, cells, solution):
    """The pairs from `cells` are enabled, and hold `solution(x, u, t)` from each corner and middle of their cell."""
    grid = model.grid
    for cell, k in itertools.product(cells, range(len(model.inputs))):
        ends = [(axis.thresholds[i], np.nextafter(axis.thresholds[i + 1], -np.inf)) for axis, i in zip(grid.axes, cell)]
        for block, time in [(0, model.tau), (1, model.tau / 3)][: 1 + model.between_samples]:
            lo, hi, enabled = model.successors(cell, k, path=bool(block))
            assert enabled, (cell, k)
            for start in [*itertools.product(*ends), np.mean(ends, axis=1)]:
                found = grid.locate(solution(np.array(start), model.inputs[k], time))
                assert ((lo <= found) & (found <= hi)).all(), (cell, k, start)


CLOSED_FORMS = [
    (lambda x: -2 * x, lambda x, t: x * np.exp(-2 * t)),
    (lambda x: 1 - x, lambda x, t: 1 - (1 - x) * np.exp(-t)),
    (lambda x: x * (1 - x), lambda x, t: x / (x + (1 - x) * np.exp(-t))),
    (lambda x: -0.5 * jnp.sqrt(4 * x), lambda x, t: np.maximum(np.sqrt(x) - t / 2, 0) ** 2),
    (lambda x: -jnp.sqrt(jnp.maximum(x, 0)), lambda x, t: np.maximum(np.sqrt(x) - t / 2, 0) ** 2),
    (lambda x: -(x**0.7), lambda x, t: np.maximum(x**0.3 - 0.3 * t, 0) ** (1 / 0.3)),
    (lambda x: jnp.where(x > 0, -1.0, 0.0), lambda x, t: np.maximum(x - t, 0)),
]


@slow
@pytest.mark.parametrize(
    "precision, axis, memory", [("float32", UNIT, None), ("float64", js.log_axis(0, 1, 0.2, 0.01), 1)]
)
def test_cells_on_a_face_hold_the_closed_forms(precision, axis, memory):
    system, inputs = js.System.switched([f for f, _ in CLOSED_FORMS]), range(len(CLOSED_FORMS))
    bound = js.Validated(precision)
    model = js.abstract(system, js.Grid(axis), inputs, 0.47, bound, between_samples=True, memory=memory)
    assert_keeps(model, np.ndindex(axis.cells), lambda x, u, t: CLOSED_FORMS[int(u[0])][1](x, t))


@slow
@pytest.mark.parametrize("f, axes, precision, memory", [(tanks, 2, "float32", None), (sir, 3, "float64", 1)])
def test_faces_that_lean_on_each_other(f, axes, precision, memory):
    def solution(x, u, t):
        rate = lambda _, y: f(np.maximum(y, 0), u, np)  # noqa: E731
        return np.maximum(solve_ivp(rate, (0, t), x, rtol=1e-8, atol=1e-10).y[:, -1], 0)

    grid, bound = js.Grid([UNIT] * axes), js.Validated(precision)
    model = js.abstract(js.System(f), grid, [0, 1], 0.3, bound, between_samples=True, memory=memory)
    assert_keeps(model, itertools.product([0, 3], repeat=axes), solution)


@slow
def test_a_face_does_not_hold_for_a_path_that_leaves_the_grid():
    def f(x, u):  # x[0] falls only while x[2] is far above the grid, where it goes and comes back from
        return [-jnp.maximum(x[2] - 4, 0), 1.0, 40 * (1 - 2 * x[1])]

    grid = js.Grid([UNIT, js.uniform_axis(0, 1.2, 1200), js.uniform_axis(-1, 1, 9)])
    inside = js.abstract(js.System(f), grid, [0], 1.0).successors([[0, 0, 4], [0, 0, 5]], 0)[2]
    assert not inside.any()  # x[0] ends near -3


@pytest.mark.parametrize(
    "discrete, bound, memory",
    [
        pytest.param(False, js.GrowthBound(np.zeros((4, 4))), None, marks=slow),
        (True, js.Validated("float32"), None),
        pytest.param(False, js.Validated(), None, marks=slow),
        pytest.param(False, js.Lipschitz(0), 1, marks=slow),
    ],
)
def test_a_state_at_rest_keeps_its_cell(discrete, bound, memory):
    axes = [UNIT, js.uniform_axis(0, 6, 5, periodic=True), js.log_axis(-1, 1, 0.3, 0.1), js.Axis([0, 0.1, 0.7])]
    system = js.System(lambda x, u: x if discrete else jnp.zeros(4), discrete=discrete)
    model = js.abstract(system, js.Grid(axes), [0], 1.0, bound, memory=memory)
    cells = np.array(list(np.ndindex(model.grid.shape)))
    lo, hi, enabled = model.successors(cells, 0)
    assert enabled.all() and (lo == cells).all() and (hi == cells).all()


def test_a_map_keeps_its_faces():
    def f(x, u, np=jnp):
        return [0.5 * x[0] + 0.5 * u[0], np.sqrt(x[0] * x[1])]

    model = js.abstract(js.System(f, discrete=True), js.Grid([UNIT] * 2), [0, 1], 1.0)
    assert_keeps(model, itertools.product([0, 4, 9], [0, 4]), lambda x, u, t: f(x, u, np))


def test_a_growth_bound_keeps_a_face_that_always_holds():
    model = js.abstract(js.System(lambda x, u: -u * x), js.Grid(UNIT), [1, 2], 0.5, js.GrowthBound([[-1]]))
    assert_keeps(model, np.ndindex(10), lambda x, u, t: x * np.exp(-u * t))


GUARDED = {
    "root": lambda x: jnp.where(x[0] > 0, jnp.sqrt(2 * x[0]), 0),
    "other branch": lambda x: jnp.where(x[0] <= 0.2, 0, (x[0] - 0.2) ** 1.5),
    "quotient": lambda x: jnp.where(x[0] > 0.1, 1 / x[0], 10),
    "difference": lambda x: jnp.where(x[0] > x[1], jnp.sqrt(x[0] - x[1]), 0),
    "both ways": lambda x: jnp.where(x[0] > x[1], jnp.sqrt(x[0] - x[1]), -jnp.sqrt(x[1] - x[0])),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]), lambda: 0 * x[0]),
    "and": lambda x: jnp.where((x[0] > 0) & (x[1] > 0.1), jnp.sqrt(x[0]) * jnp.log(x[1]), 0),
    "or": lambda x: jnp.where((x[0] < 0) | (x[0] > 1), 0, jnp.sqrt(x[0] * (1 - x[0]))),
    "inside": lambda x: jnp.where(jnp.abs(x[0]) < 1, jnp.sqrt(1 - x[0] ** 2), 0),
    "outside": lambda x: jnp.where(jnp.abs(x[0]) > 0.1, x[1] / x[0], 0),
    "double where": _double_where,
    "under the root": lambda x: jnp.sqrt(jnp.where(x[0] > 0, x[0], 0)),
    "under the bar": lambda x: x[1] / jnp.where(x[0] < 0.2, 0.2, x[0]),
    "safe divisor": lambda x: jnp.where(x[0] == 0, 1, jnp.sin(x[0]) / jnp.where(x[0] == 0, 1, x[0])),
    "not zero": lambda x: jnp.where(x[0] != 0, jnp.sin(x[0]) / x[0], 1),
    "not small": lambda x: jnp.where(jnp.abs(x[0]) > 1e-6, x[1] * jnp.sin(3 * x[0]) / (2 * x[0]), 1),
    "wrong filling": lambda x: jnp.where(x[0] == 0, 5, jnp.sin(x[0]) / x[0]),
    "sinc": lambda x: jnp.sinc(x[0]),
}


def _enclosed(g, lo, hi, slope=False):
    plant = Plant(js.System(lambda x, u: [g(x), 0.0]), 2, np.zeros((1, 1)))
    node = jacobian(plant.graph, plant.rates, 2)[0][0] if slope else plant.rates[0]
    return enclose_on_host(plant.graph.program([node]), list(map(Interval, lo, hi)), list(map(point, plant.table)))[0]


@pytest.mark.parametrize("name", GUARDED)
def test_a_guard_protects_its_branch(name):
    middles = np.array(list(itertools.product(np.arange(-12, 13) / 8, repeat=2))).T
    lo, hi = _enclosed(GUARDED[name], middles - 1 / 8, middles + 1 / 8)
    assert (hi - lo < 40).all()
    points = middles[:, None] + np.array(list(itertools.product([-1 / 8, 0, 1 / 32, 1 / 8], repeat=2))).T[..., None]
    values = jnp.vectorize(GUARDED[name], signature="(n)->()")(points.transpose(1, 2, 0))
    assert ((lo - 1e-5 <= values) & (values <= hi + 1e-5)).all()


@pytest.mark.parametrize(
    "g",
    [
        lambda x: jnp.sin(x[0]) / x[0],
        lambda x: jnp.where(x[0] > -0.05, jnp.sqrt(x[0]), 0),
        lambda x: jnp.where(x[1] > 0, jnp.sqrt(x[0]), 0),
        lambda x: jnp.where((x[0] > 0) | (x[1] > 0), jnp.sqrt(x[0]), 0),
        lambda x: jnp.where(x[0] >= 0, jnp.sin(x[0]) / x[0], 1),
    ],
)
def test_a_guard_that_lets_an_undefined_value_through_protects_nothing(g):
    lo, hi = _enclosed(g, [-0.1, -0.1], [0.1, 0.1])
    assert not lo <= hi


@pytest.mark.parametrize("name, curvature", [("sinc", np.pi**2 / 3), ("not zero", 1 / 3)])
def test_sinc_has_a_slope_at_zero(name, curvature):
    lo, hi = _enclosed(GUARDED[name], [-1e-3, 0], [1e-3, 0], slope=True)
    assert 0.999 < -lo / (curvature * 1e-3) < 1.01 and 0.999 < hi / (curvature * 1e-3) < 1.01


def test_a_double_where_does_not_hide_a_jump():
    def scaled(x):  # it jumps from 1 to 2
        return jnp.where(x > 0.5, 1 / jnp.where(x > 0.5, x, 1.0), 1.0)

    assert not js.Sublevel(lambda x: scaled(x) - 1.6).inside(js.Grid(js.uniform_axis(0.03, 3.03, 30)))[4]


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, u: jnp.diff(jax.scipy.special.i0e(x))[0],  # two values of one operation that intervals lack
        lambda x, u: jnp.where(u[0] * jnp.sqrt(x[0] - 9) >= 0, -u[0], 0.6),  # the comparison is of NaN
    ],
)
def test_a_rate_that_only_looks_like_zero_moves_the_state(rate):
    grid, system = js.Grid([js.uniform_axis(0, 4, 40)] * 2), js.System(lambda x, u: [rate(x, u), u[0]])
    lo, hi, enabled = js.abstract(system, grid, [0], 1, js.GrowthBound([[1, 1], [0, 0]], 10)).successors([21, 0], 0)
    assert enabled and lo[0] <= 27 <= hi[0]


@slow
def test_the_seam_of_a_periodic_axis_is_no_wall_for_a_map_with_a_root():
    def f(x, u, np=jnp):
        return [x[0] + u[0], 0.5 * x[1] + 0.25 * np.sqrt(x[1]) + 0.1]

    grid = js.Grid([js.uniform_axis(0, 8, 16, periodic=True), js.uniform_axis(0, 1, 4)])
    model = js.abstract(js.System(f, discrete=True), grid, [1.2], 1.0, holds=[1, 4])
    x = np.random.default_rng(0).uniform(grid.lo, grid.hi, (500, 2))
    lo, hi, enabled = model.successors(grid.locate(x), 0, hold=4)
    for _ in range(4):
        x = np.stack(f(x.T, [1.2], np), axis=1)
    assert enabled.all() and ((grid.locate(x) - lo) % grid.shape <= hi - lo).all()
