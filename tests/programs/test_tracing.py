"""Functions as users write them: their scalar programs, derivatives and enclosures against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.plants.plant import Plant
from jaxsym.programs.derivatives import jacobian
from jaxsym.programs.evaluation import evaluate

TABLE = np.arange(27.0).reshape(3, 3, 3) / 10
INPUTS = np.array([[0.0], [1.0], [2.0]])
ACTIVATIONS = "relu relu6 sigmoid softplus silu gelu elu selu celu leaky_relu hard_tanh hard_sigmoid soft_sign"
ACTIVATIONS += " log_sigmoid softmax log_softmax mish squareplus"


@jax.custom_jvp
def lying(x):
    return 3 * x


lying.defjvp(lambda x, dx: (lying(*x), 0 * dx[0]))


@jax.jit
def _interp(x, knots, heights):
    return x * knots + heights


FUNCTIONS = {
    "arithmetic": lambda x, u: (x * x[::-1] - u[0]) / (3 + x) + x**3 + (2 + x) ** -2 + (2 + x) ** 0.3 + 2.0**x,
    "powers by the input": lambda x, u: (x + 3) ** u[0] + jnp.cbrt(x + 2) + lax.rsqrt(x + 2) + jnp.exp2(x),
    "logarithms": lambda x, u: (
        jnp.log(x + 2) + jnp.log1p(x / 2) + jnp.expm1(x) + jnp.log10(x + 2) + jax.scipy.special.erf(x)
    ),
    "trigonometry": lambda x, u: (
        jnp.sin(5 * x) * jnp.cos(3 * x) + jnp.tan(x) + jnp.arctan(x) + jnp.arcsin(x / 2) * jnp.arccos(x / 2)
    ),
    "hyperbolic": lambda x, u: (
        jnp.sinh(x) * jnp.cosh(x) + jnp.tanh(x) + jnp.arcsinh(x) + jnp.arccosh(x + 3) + jnp.arctanh(x / 2)
    ),
    "arctan2": lambda x, u: jnp.arctan2(x, jnp.roll(x, 1)),
    "kinks": lambda x, u: jnp.abs(x) + jnp.minimum(x, 0.2) * jnp.maximum(x, x[0]) + jnp.clip(x, -0.3, u[0]) + x.max(),
    "jumps": lambda x, u: jnp.sign(x) + jnp.where((x > 0.2) & ~(x[0] >= 0.5) | (x[1] < -0.5), x, 2.0) + (x > 0) * x[2],
    "rounding": lambda x, u: jnp.floor(2 * x) + jnp.ceil(x) + jnp.round(x) + x % 0.7 + (3 * x).astype(int) // 2,
    "a step that only looks continuous": lambda x, u: jnp.where(x > 0.25, x, x + 0.01),
    "norms": lambda x, u: jnp.array(
        [jnp.linalg.norm(x), jnp.linalg.norm(x, 1), jnp.linalg.norm(x, np.inf) + jnp.hypot(x[0], 1)]
    ),
    "products": lambda x, u: (
        TABLE[0] @ x + jnp.einsum("ijk,j,k->i", TABLE, x, x) + jnp.cross(x, TABLE[1, 0]) + jnp.cumsum(x) * x.prod()
    ),
    "rearranging": lambda x, u: (
        jnp.concatenate([x[1:], u]) + jnp.stack([x, 2 * x]).T[:, 1] + jnp.pad(x[:1], 1) + x[np.array([2, 0, 0])]
    ),
    "at": lambda x, u: x.at[0].set(u[0]).at[1:].add(x[:2]).at[np.array([2, 2])].add(x[1]).at[0].multiply(x[2]),
    "tables": lambda x, u: (
        jnp.asarray(TABLE)[u[0].astype(int)] @ x + x[u[0].astype(int)] + x.at[u[0].astype(int)].add(1.0)
    ),
    "solve": lambda x, u: jnp.linalg.solve(jnp.outer(x, x[::-1]) / 4 + np.eye(3)[::-1] * 2, x + u[0]),
    "inverse": lambda x, u: jnp.linalg.inv(jnp.diag(x + 3) + 0.1) @ x,
    "control flow": lambda x, u: (
        lax.switch(u[0].astype(int), [jnp.sin, jnp.cos, jnp.exp], x) + lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)
    ),
    "loops": lambda x, u: lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) + i, x) + jnp.polyval(np.array([1.0, 2, 3]), x),
    "nested": lambda x, u: (
        jax.jit(lambda y: jax.checkpoint(jnp.sin)(y) * u[0])(x) + jax.grad(lambda y: jnp.sum(jnp.cos(y) * y))(x)
    ),
    "interp": lambda x, u: jnp.interp(x, np.array([-0.5, 0.0, 0.2, 0.6]), np.array([1.0, 3.0, -1.0, 0.0])),
    "an impostor of interp": lambda x, u: _interp(x, np.array([-0.5, 0.0, 0.5]), np.array([1.0, 3.0, 0.0])),
    "choices": lambda x, u: (
        jnp.select([x > 0.5, x < 0], [x, -2 * x], 1.0)
        + jnp.asarray(TABLE)[0, 1, (x[0] > 0).astype(int)]
        + x[x.argmin()]
    ),
    "expanded by JAX": lambda x, u: (
        jnp.log2(x + 2) + jnp.polyval(jnp.array([x[0], u[0], 1.0]), x) + jnp.einsum("i,j->i", x, x) + jnp.sinc(x + 2)
    ),
    "a scan beside a whole call": lambda x, u: lax.scan(
        lambda y, z: (y * z + u[0], y), x[0], jnp.hypot(x, 1), reverse=True
    )[1],
    "boolean product": lambda x, u: x + jnp.dot(x > 0, x > -0.5),
    "false derivatives": lambda x, u: lying(x) + lax.stop_gradient(2 * x),
    **{name: lambda x, u, name=name: getattr(jax.nn, name)(3 * x) for name in ACTIVATIONS.split()},
}


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", FUNCTIONS)
def test_program_derivative_and_enclosure(name, monkeypatch):
    def in_numpy(program, box, table):
        return enclose_on_host(program, box, list(map(iv.Interval, *table)))

    monkeypatch.setattr("jaxsym.enclosures.enclosure.enclose", in_numpy)
    check_function(FUNCTIONS[name], jit=lambda function: function)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("kinks", "logarithms") else pytest.mark.slow)
        for name in FUNCTIONS
        if name in ("softmax", "gelu") or name not in ACTIVATIONS.split()
    ],
)
def test_the_same_when_compiled(name):
    check_function(FUNCTIONS[name], jax.jit)


def check_function(f, jit):
    rng = np.random.default_rng(0)
    lo = rng.uniform(-1, 0.7, (3, 3, 400))  # (axis, input, box)
    hi = lo + rng.choice([1e-4, 0.03, 0.3], lo.shape)
    points = lo + (hi - lo) * np.clip(rng.uniform(-0.5, 1.5, (20, *lo.shape)), 0, 1)
    with float64():
        plant = Plant(js.System(f), 3, INPUTS)
        table, graph = list(plant.table[:, :, None]), plant.graph
        truth = jax.jit(jax.vmap(jax.vmap(jax.vmap(f, (1, None), 1), (1, 0), 1), (0, None)))
        steps = 1e-6 * np.eye(3)[:, :, None, None]
        asked = np.concatenate([lo[None], lo + steps, lo - steps, points])
        (at_lo,), above, below, values = np.split(np.asarray(truth(asked, INPUTS)), [1, 4, 7])
        program = graph.program(plant.rates + sum(jacobian(graph, plant.rates, 3), []))
        outputs = np.array(np.broadcast_arrays(lo[0], *jit(lambda x: evaluate(program, x, table))(list(lo))))[1:]
        slopes = (above - below).swapaxes(0, 1) / 2e-6
        assert outputs[:3] == pytest.approx(at_lo, rel=1e-12, abs=1e-12)
        assert np.isclose(outputs[3:].reshape(slopes.shape), slopes, rtol=1e-5, atol=1e-6).mean() > 0.999

        enclosure, terms = Enclosure.of(graph, plant.rates, 3, flow=False)
        image = jit(lambda box: enclosure.image(box, terms))(list(map(iv.Interval, lo, hi)))
    low, high = (np.array([np.broadcast_to(end, lo[0].shape) for end in ends]) for ends in zip(*image))
    assert np.isfinite(high - low).mean() > 0.95
    assert not (values < low - 1e-14).any() and not (values > high + 1e-14).any()
    small = (hi - lo).max(axis=0) < 1e-3
    assert np.median((high - low)[:, small]) < 1e-2


def sorting(x, u):
    return lax.top_k(x, 2)[0][::-1]


GRID = js.Grid([js.uniform_axis(-1, 1, 4)] * 2)


def test_an_unsupported_operation_is_named_with_the_users_line():
    with pytest.raises(
        js.UnsupportedOperationError, match=rf"`top_k`.*test_tracing.py:{sorting.__code__.co_firstlineno + 1}"
    ):
        js.abstract(js.System(sorting), GRID, [0], 0.1)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: x.at[0].apply(jnp.sin),
        lambda x, u: (x > 0).astype(jnp.uint8) - jnp.uint8(1),
        lambda x, u: lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x),
    ],
)
def test_what_would_be_mistranslated_is_refused(f):
    with pytest.raises(js.UnsupportedOperationError):
        js.abstract(js.System(f), GRID, [0], 0.1)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_numpy_constant_is_read_afresh_and_left_usable_in_float32(wrap):
    matrix, x = -0.1 * np.eye(2), jnp.ones(2)
    f = wrap(lambda x, u: matrix @ x)
    first = Plant(js.System(f), 2, INPUTS)
    simulation = jax.jit(f)
    assert simulation(x, x).dtype == f(x, x).dtype == np.float32
    matrix *= -1
    second = Plant(js.System(f), 2, INPUTS)
    with float64():
        assert [float(plant.function(np.ones(2), np.ones(1))[0]) for plant in (first, second)] == [-0.1, 0.1]


def test_a_growth_bound_takes_any_jax_function():
    model = js.abstract(js.System(sorting, discrete=True), GRID, [0], 1, js.GrowthBound(np.full((2, 2), 0.4)))
    lo, hi, enabled = model.successors([3, 0], 0)
    assert enabled and lo.tolist() == hi.tolist() == [0, 3]


@pytest.mark.parametrize(
    "f, words",
    [
        (lambda x, u: x[:1], r"shape \(2,\), but returned shape \(1,\)"),
        (lambda x, u: [x[1], u], r"write u\[0\]"),
        (lambda x, u: None, "f must return one number per axis"),
        (lambda x, u: [x[2], u[0]], r"reads x\[2\]"),
        (lambda x, u: [x[1], u[1]], r"reads u\[1\]"),
    ],
)
def test_a_faulty_plant_is_explained(f, words):
    with pytest.raises((TypeError, ValueError), match=words):
        js.abstract(js.System(f), GRID, [0], 0.1)
