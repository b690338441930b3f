"""No true run may leave a box that comes from a block's map, as real numbers or as cells."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shared_maps import forced_sharing

import jaxsym as js
from jaxsym._arrays import on_host
from jaxsym._runtime import float64
from jaxsym.bounds import block_maps, sharing
from jaxsym.bounds.interface import Cells
from jaxsym.bounds.starts import starts

INPUTS, TAU, CELLS_TRIED = [-0.4, 0.3], 0.1, 3000


class Case(NamedTuple):
    """No axis is a whole number of blocks long."""

    f: Callable
    axes: list[js.Axis]
    options: dict = {}  # noqa: RUF012
    system: dict = {}  # noqa: RUF012
    is_rough: bool = False  # it has a place where blocks do badly
    steps: int = 10  # of a true run, in a period


def wheel(x, u, np=jnp):
    return [1 + u[0] + np.where(np.sin(x[0]) > 0.6, 0.5, 0.0) - 0.5 * np.cos(x[0])]


def friction(x, u, np=jnp):
    return [x[1] + 0.2, u[0] - 0.5 * np.sin(x[0]) - np.where(x[1] > 0.6, 0.4, 0.0)]


def saturated(x, u, np=jnp):
    return [x[1] - 0.3 * x[0], u[0] - np.clip(8 * x[0], -0.5, 0.5) - 0.2 * x[1]]


def tanks(x, u, np=jnp):
    first, second = (np.sqrt(level if np is jnp else np.maximum(level, 0)) for level in (x[0], x[1]))
    return [u[0] + 0.4 - 0.8 * first, 0.8 * first - 0.9 * second]


def spring(x, u, w=(2.0,), np=jnp):
    """Its paths turn round within a hold, well beyond both their ends."""
    return [2 * x[1], u[0] - w[0] * np.sin(x[0])]


def henon(x, u, np=jnp):
    return [0.7 * x[1] - 0.2 * x[0] ** 2 + 0.2 * u[0], -0.9 * x[0]]


def cart(x, u, np=jnp):
    return [x[1], u[0] * np.cos(x[2]) - 0.3 * x[1], 0.5 * u[0] - np.sin(x[2])]


def switched(x, u, np=jnp):
    return [0 * x[0], x[2], u[0] - (1 + x[0]) * np.sin(x[1])]


def thermostat(x, u, np=jnp):
    return [np.where(x[1] > 0.4, 1.0, np.where(x[1] < -0.4, 0.0, x[0])), x[1], 0.95 * x[2]]


def timed(x, u, np=jnp):
    return [1 + 0 * x[0], x[2], u[0] - 2 * x[1] + 0.3 * np.sin(x[0] * 2 * np.pi / (3 * TAU))]


def law(x, v, np=jnp):
    return [v[0] - 1.5 * np.tanh(x[1])]


CIRCLE = [js.uniform_axis(-np.pi, np.pi, 181, periodic=True), js.uniform_axis(-1, 1, 83)]
SQUARE = [js.uniform_axis(-1, 1, 131), js.uniform_axis(-1, 1, 139)]
OPEN = [js.uniform_axis(-1, 1, 131, open=True), js.uniform_axis(-1, 1, 139, open="lo")]
LOGARITHMIC = [js.log_axis(-1, 1, 0.02, 0.05), js.log_axis(-1, 1, 0.02, 0.05, max_width=0.02)]
ROAD = [js.uniform_axis(-2, 2, 45), js.uniform_axis(-1, 1, 53), js.uniform_axis(-1, 1, 41)]
MODES, TICKS = js.finite_axis([0, 1]), js.finite_axis(TAU * np.arange(3), periodic=True)
NOISY, BETWEEN = {"disturbance": 0.01}, {"between_samples": True}
CASES = {
    "wheel": Case(
        wheel,
        [js.uniform_axis(-np.pi, np.pi, 4001, periodic=True)],
        {"holds": [1, 3], "measurement_error": 0.002},
        NOISY,
        True,
        400,
    ),
    "a jump in f": Case(friction, CIRCLE, {"measurement_error": 0.002}, NOISY, True, 40),
    "float32": Case(friction, CIRCLE, {"bound": js.Validated("float32"), "holds": [2]}, {}, True, 40),
    "kinks, mu": Case(saturated, LOGARITHMIC, {"mu": 0.1}, NOISY, True),
    "walls": Case(tanks, [js.uniform_axis(0, 1, 131), js.uniform_axis(0, 1, 139)], {"holds": [1, 2]}, {}, True, 100),
    "between samples, open": Case(spring, OPEN, {"holds": [1, 7], **BETWEEN}, {"disturbance": [0.05, 0.02]}),
    "uncertain, slack": Case(spring, SQUARE, {"holds": [2, 8], "input_slack": 0.03}, {"uncertain": js.Box(1.9, 2.1)}),
    "a law": Case(spring, SQUARE, {"holds": [5], "feedback": law, "measurement_error": 0.002, **BETWEEN}),
    "discrete": Case(henon, SQUARE, {"holds": [1, 4]}, {"discrete": True, "disturbance": 0.003}),
    "an ignored axis": Case(cart, ROAD, {"holds": [1, 8]}),
    "an ignored axis, read": Case(cart, ROAD, {"holds": [4], "admissible": lambda x, u: x[0] * u[0] - 0.6, **BETWEEN}),
    "modes and a jump": Case(switched, [MODES, *SQUARE], {"holds": [1, 3]}, {"jump": thermostat}),
    "a clock": Case(timed, [TICKS, *SQUARE], {"holds": [1, 4], **BETWEEN}),
    "a delay": Case(spring, SQUARE, {"holds": [2, 6], "delay": TAU / 2}),
}


def true_run(case, x, u, acting, signs, rng):
    """After each period: the sample, and the states on the way. The unknowns are extreme, and often switch."""
    options, system = case.options, case.system
    for period in itertools.count():
        if "jump" in system:
            x = np.stack(system["jump"](x.T, [u], np), axis=1)
        held = u + options.get("input_slack", 0) * signs[:, -1]
        if "feedback" in options:
            (held,) = law((x + options["measurement_error"] * signs).T, [u], np)
        way = [x]
        for step in range(1 if system.get("discrete") else case.steps):
            signs = np.where(rng.random((len(x), 1)) < 0.3 / case.steps, -signs, signs)
            now = acting if period + (step + 0.5) / case.steps < options.get("delay", 0) / TAU else held
            w = [[2 + 0.1 * signs[:, 0]]] if "uncertain" in system else []

            def rate(x, now=now, w=w, push=np.multiply(system.get("disturbance", 0), signs)):  # noqa: B008
                return np.stack(case.f(x.T, [now], *w, np=np), axis=1) + push

            x = rate(x) if system.get("discrete") else plain.rk4(rate, x, TAU / case.steps, 1)
            if case.f is tanks:
                x = np.maximum(x, 0)  # Runge-Kutta overshoots an empty tank
            way.append(x)
        yield x, way


def real_boxes(model, cells):
    """(ends or paths, lo or hi, holds, M, P, axes of the grid), for cells of the space."""
    kernels = model.table._kernels
    params, everywhere = kernels.whole[1], starts(kernels._setting, [False] * model.grid.ndim)
    batch = [Cells._make(values[None, index] for values in axis) for axis, index in zip(everywhere, cells.T)]
    with float64():
        reached = jax.jit(kernels.by_block()[0].propagators[0].__call__)(params.propagators[0], batch)
    boxes = np.array([part[-model.grid.ndim :] for part in (reached.end, reached.path or reached.end)])
    return np.moveaxis(boxes, 1, -1)[:, :, np.asarray(params.rows)]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "wheel" else pytest.mark.slow) for name in CASES]
)
def test_runs_from_the_corners_keep_to_their_boxes(name, monkeypatch):
    case, rng, served = CASES[name], np.random.default_rng(0), forced_sharing(monkeypatch)
    grid, error = js.Grid(case.axes), case.options.get("measurement_error", 0)
    model = js.abstract(js.System(case.f, **case.system), grid, INPUTS, TAU, **case.options)
    cells, acting = rng.integers(0, grid.shape, (CELLS_TRIED, grid.ndim)), rng.integers(0, 2, CELLS_TRIED)
    of_space = np.c_[acting, cells] if model.space.actings else cells + model.space.offsets
    boxes, (near, far) = real_boxes(model, of_space), grid.bounds(cells)
    shares = np.broadcast_to(served[0], model.space.shape)[tuple(of_space.T)]
    assert shares.mean() > 0.3 and (shares.all() or case.is_rough or shares.mean() > 0.8)
    assert not (case.is_rough and served[0].all()), "some cells should be integrated alone"
    # The true runs are themselves less exact across a jump.
    doubt = TAU / case.steps if case.f in (wheel, friction) else 1e-5 if case.is_rough else 1e-9

    for (choice, u), corner in itertools.product(enumerate(INPUTS), itertools.product([-1, 1], repeat=grid.ndim)):
        signs = np.where(rng.random((len(cells), 1)) < 0.6, corner, rng.choice([-1, 1], cells.shape))
        start, seen = np.where(np.array(corner) < 0, near - error, far + error), []
        for i, axis in grid.finite.items():
            start[:, i] = axis.values[cells[:, i]]
        run = true_run(case, start, u, np.take(INPUTS, acting), signs, rng)
        for hold, (end, way) in zip(range(1, model.holds[-1] + 1), run):
            seen += way if model.between_samples else [end]
            if hold not in model.holds:
                continue
            for path, states in enumerate([[end], seen][: 1 + model.table.layout.has_paths]):
                lo, hi, enabled = model.successors(cells, choice, hold=hold, path=path, acting=acting)
                enabled &= model.successors(cells, choice, hold=hold, acting=acting)[2]
                low, high = boxes[path, :, model.holds.index(hold), choice][:, enabled & shares]
                assert (enabled & shares).mean() > 0.1
                tried = np.array(states)[:, enabled & shares]
                beyond = np.maximum(low - tried, tried - high).max(axis=(0, 1))
                assert (beyond <= doubt).all(), (hold, path, beyond)
                if not path and not grid.is_open:
                    found = grid.locate(end + error * signs)[enabled]
                    assert (found >= 0).all() and ((found - lo[enabled]) % grid.shape <= (hi - lo)[enabled]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modes and a jump", "walls"])
def test_blocks_are_judged_where_boxes_touch_the_ends_of_the_grid(name, monkeypatch):
    case = CASES[name]

    def counted(least_work):
        monkeypatch.setattr(sharing, "LEAST_WORK", least_work)
        model = js.abstract(js.System(case.f, **case.system), js.Grid(case.axes), INPUTS, TAU, **case.options)
        return model.count_pairs()

    alone, shared = counted(np.inf), counted(0)
    assert shared.enabled >= 0.995 * alone.enabled and alone.transitions < shared.transitions < 1.15 * alone.transitions


@given(*[st.floats(-1e3, 1e3)] * 2, st.floats(1e-300, 1e3))
def test_the_peak_is_the_top_of_the_parabola(first, last, bulge):
    s = np.linspace(0, 1, 2001, dtype=np.longdouble)
    top = ((1 - s) * first + s * last + 4 * s * (1 - s) * bulge).max()
    with on_host():
        peak = block_maps._peak(*np.array([first, last, bulge]))
    assert top <= peak <= top + 1e-6 * bulge + 1e-11


@pytest.mark.slow
@pytest.mark.unoptimised
def test_sharing_wins_nearly_as_much_and_the_same_whatever_is_stored(monkeypatch):
    """With the usual tolerances. The speed enters linearly, so that a block can span its whole axis."""
    problem = js.Problem(
        js.System(cart), js.Grid(ROAD), INPUTS, TAU, js.Stay(js.Box([-2, -1, -1], [2, 1, 1])), holds=[2, 16]
    )
    alone = problem.solve()
    monkeypatch.setattr(sharing, "LEAST_WORK", 0)
    stored, recomputed = problem.abstract(), problem.replace(memory=1).abstract()
    first, second = (js.synthesize(model, problem.spec) for model in (stored, recomputed))
    assert stored.table._kernels.by_block()[2].all() and not recomputed.stores_boxes
    assert first.winning.sum() >= 0.99 * alone.winning.sum() > 1000
    assert np.array_equal(first.strategy.allowed, second.strategy.allowed)
