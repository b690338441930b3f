"""Neural networks as feedback laws, and what the tracer's rewrites put in a law, against the user's own function."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled_c import run_compiled

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.enclosures.evaluation import under_roots
from jaxsym.enclosures.forms import forms
from jaxsym.enclosures.intervals import Interval, point
from jaxsym.formats import c
from jaxsym.programs.expression import Node, Program
from jaxsym.programs.law import OPERANDS, Law
from jaxsym.programs.points import POINT_OPS

DATA = Path(__file__).parents[1] / "data"
HOST = js.load(DATA / "version2-law.jaxsym")  # one axis and five commands: a controller to put other laws in
ADDER = js.System(lambda x, u: x + u[0], discrete=True)


def traced(function, axes=1):
    grid = js.Grid(HOST.grid.axes * axes)
    return js.abstract(ADDER, grid, HOST.inputs, 1, feedback=function).law


def network(*sizes, kept=1.0):
    """It reads the state and the command. Only a share `kept` of the later weights is not zero."""
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(b, a)) / a**0.5, rng.normal(size=b) / 3) for a, b in zip(sizes, sizes[1:])]
    layers[1:] = [(weights * (rng.random(weights.shape) < kept), bias) for weights, bias in layers[1:]]

    def law(x, v, np=jnp):
        y = np.concatenate([x, v], axis=-1)
        for k, (weights, bias) in enumerate(layers):
            y = y @ weights.T + bias
            y = y if k == len(layers) - 1 else np.maximum(y, 0) if k % 2 else np.tanh(y)
        return y

    return law


def rewritten(x, v, np=jnp):
    guarded = np.where(x != 0, np.sin(x) / x, 1.0) + np.where(np.abs(x) > 1e-3, np.sin(3 * x) / x, 3.0)
    return v + guarded + np.sinc(x) + x**70 + np.where(x > 0.1, np.sqrt(x), 0)


def mixed(x, v, np=jnp):
    return network(2, 12, 12, 1)(x, v, np) + rewritten(x, v, np)


def expected(function, x):
    with np.errstate(all="ignore"):
        return function(x, HOST.inputs[HOST.choose(HOST.move(0, x).allowed) % len(HOST.inputs)], np)


STATES = np.linspace(-0.99, 0.99, 23).round(6)[:, None]


@pytest.mark.parametrize(
    "function",
    [rewritten, network(2, 80, 80, 2), network(2, 24, 24, 1, kept=0.5)],
    ids=["rewritten", "dense", "pruned"],
)
def test_the_law_is_the_users_everywhere(function, tmp_path):
    dataclasses.replace(HOST, law=traced(function), input_labels=None).save(tmp_path / "saved")
    controller, right = js.load(tmp_path / "saved"), expected(function, STATES)
    assert np.allclose(controller.step(0, STATES)[1], right, rtol=0, atol=1e-12)
    assert np.allclose(controller.step(0, STATES[11])[1], right[11], rtol=0, atol=1e-12)
    assert controller.step(0, STATES[:0])[1].shape == (0, right.shape[1])
    assert np.allclose(jax.jit(jax.vmap(controller.step, (None, 0)))(0, STATES)[1], right, atol=1e-4)
    assert np.allclose(
        run_compiled(controller, tmp_path, np.zeros(len(STATES)), STATES)[:, 2:], right, rtol=0, atol=1e-12
    )


def test_a_law_can_hold_every_operation_but_that_of_derivatives():
    assert POINT_OPS.keys() - OPERANDS.keys() == {"guard"}


def test_a_sample_of_version_3_with_such_a_law_still_opens():
    controller = js.load(DATA / "version3-network.jaxsym")
    assert {"dot", "sinc"} <= {node.op for node in controller.law.program.nodes}
    assert np.allclose(controller.step(0, STATES)[1], expected(mixed, STATES), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_code_grows_with_layers_and_not_with_weights():
    def sizes(width):
        law, x = traced(network(2, width, width, 1)), np.zeros((5, 1))
        with float64():
            enclosed = jax.make_jaxpr(lambda x: forms(law.program, [point(x)], [x], point(law.table[..., None]), ()))(x)
        loops = c.encode(dataclasses.replace(HOST, law=law), "robot").count(";")
        return np.array([len(enclosed.eqns), len(jax.make_jaxpr(law)(x, 0).eqns), loops])

    assert (sizes(64) <= 1.1 * sizes(16)).all()


def test_a_law_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="2,003,999 multiplications and additions in its matrix.*may have 100,000"):
        traced(network(2, 1000, 1000, 1))
    nodes = [Node("state", detail=0), *[Node("dot", (0,) * 500, (1.0,) * 500)] * 100, *[Node("add", (0, 1))] * 100]
    Law(Program((*nodes, Node("tanh", (1,))), (1,)), np.zeros((1, 1)), 1)
    with pytest.raises(ValueError, match="100,001 multiplications"):
        Law(Program((*nodes, Node("mul", (0, 1))), (1,)), np.zeros((1, 1)), 1)


@pytest.mark.parametrize("weights", [(1.0,), (1.0, np.nan), None])
def test_a_sum_needs_a_number_for_each_term(weights):
    with pytest.raises(ValueError, match="out of range"):
        Law(Program((Node("state", detail=0), Node("dot", (0, 0), weights)), (1,)), np.zeros((1, 1)), 1)


def test_a_search_in_a_law_is_refused_by_its_name():
    with pytest.raises(ValueError, match="jnp.interp"):
        traced(lambda x, v: jnp.interp(x, jnp.array([-1.0, 0, 1]), jnp.array([1.0, 0, 3])))


@pytest.mark.slow
def test_a_form_holds_the_true_values_across_kinks_jumps_and_roots():
    hidden, weights = network(3, 12, 12, kept=0.8), np.linspace(0.1, 1, 12)

    def function(x, v, np=jnp):
        y = hidden(x, v, np)
        a, b = y[..., 0], y[..., 1]
        return np.stack(
            [a * b, np.where(a > 0, b, np.minimum(a, b) ** 2), np.sqrt(np.maximum(y, 0) @ weights), np.log(x[..., 0])],
            -1,
        )

    law, rng = traced(function, axes=2), np.random.default_rng(0)
    about, radius = rng.uniform(-1, 1, (2, 1, 400)), 10 ** rng.uniform(-9, -0.3, 400)

    def enclosed(about):
        box = [Interval(x - radius, x + radius) for x in about]
        return forms(law.program, box, list(about), point(law.table[..., None]), under_roots(law.program))

    with float64():
        form = jax.device_get(jax.jit(enclosed)(about))
    defined = form.range.lo <= form.range.hi
    assert defined[:3].all() and np.array_equal(defined[3, 0], about[0, 0] > radius)
    for _ in range(50):
        x = about + radius * rng.uniform(-2, 2, (2, 5, 400)).clip(-1, 1)
        with np.errstate(invalid="ignore"):
            true = np.moveaxis(function(np.moveaxis(x, 0, -1), HOST.inputs[:, None].repeat(400, 1), np), -1, 0)
        assert ((form.range.lo <= true) & (true <= form.range.hi))[defined].all()
        assert (np.abs(true - form.center - (form.slopes * (x - about)).sum(axis=1)) <= form.error)[defined].all()
    assert (form.error[0] < 100 * radius**2 + 1e-11).all()


@pytest.mark.slow
def test_a_stabilising_network_wins_and_misses_no_successor():
    rng, error, count = np.random.default_rng(0), 0.004, 20_000
    inner, bias, x = rng.normal(size=(32, 1)), rng.normal(size=32), np.linspace(-1, 1, 99)[:, None]
    features = np.tanh(x @ inner.T + bias)
    outer = np.linalg.solve(features.T @ features + 0.1 * np.eye(32), features.T @ (-2.5 * x))

    def law(x, v, np=jnp):
        return np.clip(np.tanh(x @ inner.T + bias) @ outer + v, -1.5, 1.5)

    def plant(x, u):
        return 1.3 * x + 0.4 * u

    grid, commands = js.Grid(js.uniform_axis(-1, 1, 400)), np.array([[-0.2], [0.3]])
    system, bound = js.System(plant, discrete=True), js.Validated("float32")
    model = js.abstract(system, grid, commands, 1, bound, error, feedback=law, holds=3)
    assert js.synthesize(model, js.ReachAndStay(js.Box(-0.2, 0.2))).winning.all()
    cells, choices = rng.integers(0, 400, (count, 1)), rng.integers(0, 2, count)
    measured = np.where(rng.random((count, 1)) < 0.5, *grid.bounds(cells))
    x = measured + error * rng.choice([-1, 1], (count, 1))
    for _ in range(3):
        x = plant(x, law(measured, commands[choices], np))
        measured = x + error * rng.choice([-1, 1], (count, 1))
    lo, hi, enabled = model.successors(cells, choices)
    assert enabled.all() and ((lo <= grid.locate(measured)) & (grid.locate(measured) <= hi)).all()
