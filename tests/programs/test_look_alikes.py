"""Every rewrite of the tracer, and what only looks like it, against JAX's own evaluation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import jax.scipy.linalg as la
import numpy as np
import pytest
from jax import lax, random
from jax.experimental import io_callback
from jax.scipy.sparse import linalg as iterative
from jax.scipy.special import gammaln

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.enclosures.intervals import Interval, point
from jaxsym.programs.by_input import essential_roots, is_still
from jaxsym.programs.expression import Graph
from jaxsym.programs.snapshot import make_jaxpr
from jaxsym.programs.tracing import Tracer

INPUTS = np.array([[0.0], [1.0], [2.0]])
SPECIAL = np.array(list(itertools.product([-1, 0, 0.25, 0.5], repeat=2)), float)
STATES = np.concatenate([np.random.default_rng(0).uniform(-1, 1, (60, 2)), SPECIAL])
A, B = np.array([[1.0, 0.9], [0.7, 2.0]]), np.array([[0.1, 2.0], [3.0, 0.2]])
KNOTS = np.array([-0.5, 0.0, 0.25, 0.25, 0.6])
KEY, LEGACY_KEY, F32 = random.key(0), np.array([0, 7], np.uint32), jnp.float32


def traced(f):
    graph = Graph()
    with float64():
        jaxpr = make_jaxpr("f", lambda x, u: jnp.ravel(jnp.asarray(f(x, u), float)), 2, 1)
        return graph, Tracer(graph, len(INPUTS), "").trace(jaxpr, 2, INPUTS)


def enclosed(f, radius=0.0):
    """The ends (outputs, inputs, states) of the enclosures around `STATES`."""
    graph, outputs = traced(f)
    box = [Interval(axis[None] - radius, axis[None] + radius) for axis in STATES.T]
    values = enclose_on_host(graph.program(outputs), box, [point(row[:, None]) for row in graph.table])
    return np.array([[np.broadcast_to(end, (len(INPUTS), len(STATES))) for end in ends] for ends in zip(*values)])


def evaluated(f):
    """JAX's own values. Nothing is batched, since `vmap` is a rewrite too."""
    call = jax.jit(lambda x, u: jnp.ravel(jnp.asarray(f(x, u), float)))
    return np.moveaxis(np.array([[call(x, u) for x in STATES] for u in INPUTS]), -1, 0)


def assert_agrees(f, defined=0.7, tolerance=1e-11):
    """No enclosure misses the value or hides a NaN, and this share of them pin the value down."""
    lo, hi = enclosed(f)
    with float64():
        truth = evaluated(f)
    room = tolerance * (1 + np.abs(np.nan_to_num(truth, posinf=0, neginf=0)))
    assert (~(lo <= hi) | ((lo - room <= truth) & (truth <= hi + room))).all()
    with np.errstate(invalid="ignore"):
        assert (hi - lo < 1e3 * room).mean() >= defined


def mass(x):
    return jnp.array([[x[0], 2 + x[1]], [1.5, x[0] * x[1]]])  # its pivot is mostly in the second row


def solved_by(solver):
    return lambda x, u: lax.custom_linear_solve(lambda v: A @ v, x, lambda _, b: solver(b, x))


def half_of_lu(b, x):
    lu, _, order = lax.linalg.lu(mass(x))
    return la.solve_triangular(lu, b[order], lower=True, unit_diagonal=True)


def named(name, function, like=None):
    """Jitted under a library function's name. Beside `hypot`, the call stays whole."""
    wrapper = functools.wraps(like)(lambda *args: function(*args)) if like else (lambda *args: function(*args))
    wrapper.__name__ = name
    return lambda *args: jax.jit(wrapper)(*args) + 0 * jnp.hypot(args[-1], 1)


@jax.custom_jvp
def logaddexp(a, b):
    return jnp.maximum(a, b)


logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), tangents[0]))


@jax.custom_vjp
def clipped_gradient(x):
    return jnp.sin(x)


clipped_gradient.defvjp(lambda x: (2 * x, x), lambda x, g: (jnp.clip(g * x, -0.3, 0.3),))


def shifted_softmax(x, shift):
    return jnp.exp(x - shift) / jnp.exp(x - shift).sum()


COVERED = {
    "a solver of another system": solved_by(lambda b, x: jnp.linalg.solve(B, b)),
    "a solver that does more": solved_by(lambda b, x: 2 * jnp.linalg.solve(mass(x), b[::-1])),
    "a solver that does less": solved_by(lambda b, x: la.solve_triangular(A, b, lower=True, unit_diagonal=True)),
    "a solve and its transpose": lambda x, u: jax.grad(lambda y: jnp.linalg.solve(mass(y), y + u)[0])(x),
    "a solve in a branch": lambda x, u: jax.grad(
        lambda y: lax.cond(y[0] > 0.1, lambda z: jnp.linalg.solve(mass(z), z + u)[0], lambda z: z[1] ** 2, y)
    )(x),
    "a matrix of the input": lambda x, u: jnp.linalg.solve(jnp.array([[u[0], 1.0], [1.5, 0.3]]), x),
    "cholesky reads one triangle": lambda x, u: la.solve(A, x, assume_a="pos"),
    "an impostor of logaddexp": lambda x, u: logaddexp(x, u) + jnp.logaddexp(x, u),
    "an impostor of hypot": lambda x, u: named("hypot", lambda a, b: a + b)(x, x),
    "a wrapper of searchsorted": lambda x, u: named(
        "searchsorted", lambda a, v: jnp.searchsorted(a, v + 0.1), like=jnp.searchsorted
    )(KNOTS, x),
    "signed zeros": lambda x, u: (
        jnp.copysign(x + 2, -0.0) + jnp.arctan2(-jnp.zeros(2), -1.0) + jnp.tanh(1 / -jnp.zeros(()))
    ),
    "a sum of the input that wraps": lambda x, u: x * jnp.full(2, 250, jnp.uint8).at[0].add(u[0].astype(jnp.uint8) * 9),
    "long integers": lambda x, u: x * ((u[0].astype(int) + np.array([2**60 + 1, 2**61])) % 7),
    "complex numbers": lambda x, u: x * jnp.abs(jnp.exp(1j * u) + np.array([1 + 2j, 3j])),
}
ALSO_COVERED = {
    "a batch of inverses": lambda x, u: jnp.linalg.inv(jnp.stack([mass(x), A])),
    "lu_solve": lambda x, u: [la.lu_solve(la.lu_factor(m), x, trans=t) for m in (mass(x), B) for t in (0, 1)],
    "a solve beside a whole call": lambda x, u: jax.grad(lambda y: jnp.linalg.solve(mass(y), jnp.hypot(y, 1))[1])(x),
    "a large constant matrix": lambda x, u: jnp.linalg.solve(
        np.cos(np.arange(64.0) ** 2).reshape(8, 8), jnp.tile(x, 4)
    ),
    "a solver with a side result": lambda x, u: lax.custom_linear_solve(
        lambda v: v, x, lambda _, b: (b / 2, b * b), has_aux=True
    ),
    "an impostor of searchsorted": lambda x, u: named(
        "searchsorted", lambda a, v: (a[:, None] < 2 * v).sum(axis=0), like=jnp.searchsorted
    )(KNOTS, x),
    "searches": lambda x, u: [
        jnp.searchsorted(KNOTS, x, side=side, method=method) for side, method in (("left", "sort"), ("right", "scan"))
    ],
    "a search under vmap": lambda x, u: jax.vmap(functools.partial(jnp.searchsorted, KNOTS), 1)(jnp.outer(x, KNOTS)),
    "a slope of a table": lambda x, u: jax.vmap(jax.grad(lambda y: jnp.interp(y, KNOTS[:3], KNOTS[2:])))(x),
    "custom derivatives": lambda x, u: clipped_gradient(x) + jax.grad(lambda y: clipped_gradient(y) @ y)(x),
    "a whole call of the input": lambda x, u: x * gammaln(jnp.hypot(u, 1) + jnp.logaddexp(u, 1)),
    "the largest integer": lambda x, u: jnp.min((3 * x).astype(int), initial=np.iinfo(np.int64).max),
    "a choice of small types": lambda x, u: jnp.where(x > 0, jnp.float16(0.1), jnp.float16(3)),
    "a pure callback": lambda x, u: x * jax.pure_callback(np.cumsum, jax.ShapeDtypeStruct((1,), F32), u.astype(F32)),
}
# These are undefined, or wrap around, on a good part of the states.
PARTLY_DEFINED = {
    "softmax of equal terms": lambda x, u: jax.nn.softmax(jnp.sqrt(x[0]) * jnp.ones(2)),
    "softmax with a shift": lambda x, u: shifted_softmax(x, jnp.log(x[0])),
    "an undefined block": lambda x, u: jnp.linalg.solve(jnp.diag(jnp.array([jnp.sqrt(x[0]), 2.0])), x)[1],
    "a matrix that is not positive": lambda x, u: la.solve(jnp.array([[x[0], 0.1], [0.1, 1]]), x, assume_a="pos"),
    "a cast that saturates": lambda x, u: (4e9 * x).astype(jnp.int32),
    "a product that wraps": lambda x, u: (1e5 * x).astype(jnp.int32) * 40_000,
    "a narrowing cast": lambda x, u: (4e9 * x).astype(jnp.int64).astype(jnp.int32),
}


@pytest.mark.parametrize("name", [*COVERED, *(pytest.param(name, marks=pytest.mark.slow) for name in ALSO_COVERED)])
def test_the_program_is_the_function(name):
    assert_agrees((COVERED | ALSO_COVERED)[name])


@pytest.mark.parametrize("name", PARTLY_DEFINED)
def test_no_rewrite_hides_where_the_function_fails(name):
    assert_agrees(PARTLY_DEFINED[name], defined=0.3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: jnp.arctan2(0.0 * x, -1.0),
        lambda x, u: jnp.arctan2(0.0 * x * u, -1.0),
        lambda x, u: jnp.linalg.solve(np.array([[1.0, 2.0], [2.0, 4.0]]), x),
    ],
)
def test_what_has_no_one_value_is_given_none(f):
    assert_agrees(f, defined=0)


def test_a_height_of_a_table_that_is_not_read_does_not_make_it_undefined():
    graph, rates = traced(lambda x, u: jnp.interp(x[1], KNOTS[:3], jnp.array([jnp.sqrt(x[0]), 1.0, 2.0])))
    assert not any(inputs.any() for _, inputs in essential_roots(graph, rates))


def test_a_comparison_with_nan_does_not_put_a_state_at_rest():
    def f(x, u):
        both = jnp.array([x[0], u[0]])
        return jnp.where((both / both)[1] < 0.5, 0.0, 1.0)

    graph, (rate,) = traced(f)
    assert not is_still(graph, rate, 0, discrete=False).any()


def through_a_reference(x, u):
    total = jax.new_ref(jnp.zeros(2))
    jax.ref.addupdate(total, ..., x)
    return total[...]


def with_lu(solver):
    return lambda x, u: solver(lambda v: A @ v, x, maxiter=1, M=lambda v: jnp.linalg.solve(B @ B.T, v))[0]


REFUSED = {
    "softmax": (lambda x, u: jax.nn.softmax(gammaln(x + 3)), "lgamma"),
    "a choice": (lambda x, u: jnp.where(x[0] > 0, *gammaln(x + 3)), "lgamma"),
    "a comparison": (lambda x, u: jnp.not_equal(*gammaln(x + 3)), "lgamma"),
    "cg": (with_lu(iterative.cg), "while|bitcast"),
    "bicgstab": (with_lu(iterative.bicgstab), "while"),
    "half a solve": (solved_by(half_of_lu), "lu"),
    "factors of two matrices": (
        lambda x, u: la.lu_solve((la.lu_factor(mass(x))[0], la.lu_factor(mass(-x))[1]), x),
        "lu",
    ),
    "too many unknowns": (lambda x, u: jnp.linalg.solve(jnp.eye(7) + x[0], jnp.ones(7)), "6 coupled unknowns"),
    "a cast to float16": (lambda x, u: x.astype(jnp.float16), "float16"),
    "a sum in float16": (lambda x, u: jnp.where(x > 0, jnp.float16(2048), jnp.float16(0)) + jnp.float16(1), "float16"),
    "a scatter that wraps": (lambda x, u: jnp.where(x > 0, jnp.uint8(250), 0).at[0].add(9), "uint8"),
    "a long integer": (lambda x, u: (x.astype(int) + (2**60 + 1)) % 2, r"2\*\*53"),
    "a key of the state": (
        lambda x, u: random.uniform(random.fold_in(KEY, (x[0] > 0) * 1), dtype=F32),
        "random|uint32",
    ),
    "a draw in 64 bits": (lambda x, u: x + random.normal(KEY), "dtype=jnp.float32"),
    "a negative seed": (lambda x, u: x + random.uniform(random.key(-1), dtype=F32), "seed"),
    "a stateful generator": (lambda x, u: x + lax.rng_uniform(0.0, 1.0, ()), "rng_uniform"),
    "a callback with effects": (
        lambda x, u: x + io_callback(np.copy, jax.ShapeDtypeStruct((1,), F32), u),
        "io_callback",
    ),
    "a reference": (through_a_reference, "ref"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_proved_is_refused_with_the_users_line(name):
    f, cause = REFUSED[name]
    graph, outputs = traced(f)
    with pytest.raises(js.UnsupportedOperationError, match=cause) as refusal:
        graph.program(outputs)
    assert "test_look_alikes.py:" in str(refusal.value)


def carried_key(x, u):
    def step(carry, _):
        key, other = random.split(carry[0])
        return (key, carry[1] * random.uniform(other, dtype=F32)), None

    return lax.scan(step, (KEY, x), length=2)[0][1]


DRAWS = {
    "typed": lambda x, u: x + random.uniform(KEY, (2,), F32),
    "switched off": lambda x, u: x + random.uniform(KEY, minval=0.0, maxval=0.0),
    "legacy": lambda x, u: x * random.normal(random.split(LEGACY_KEY)[1], (2,), F32),
    "made inside": lambda x, u: x + random.normal(random.fold_in(random.PRNGKey(3), u[0].astype(int)), dtype=F32),
    "picked by the input": lambda x, u: x + random.uniform(random.split(KEY, 3)[u[0].astype(int)], dtype=F32),
    "another generator": lambda x, u: x + random.uniform(random.key(u[0].astype(int), impl="rbg"), dtype=F32),
    "in a loop": carried_key,
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (k > 1)) for k, n in enumerate(DRAWS)])
def test_a_fixed_key_draws_what_it_does_in_the_users_own_calls(name):
    assert enclosed(DRAWS[name])[0] == pytest.approx(evaluated(DRAWS[name]), abs=1e-5)


@pytest.mark.slow
def test_a_user_with_64_bit_types_needs_no_dtype():
    jax.config.update("jax_enable_x64", True)
    try:
        assert_agrees(lambda x, u: x + random.uniform(KEY))
    finally:
        jax.config.update("jax_enable_x64", False)


UNARY = [jnp.sqrt, jnp.log, jnp.abs, jnp.negative, jnp.sin, jnp.tanh, jnp.sinc, jnp.sign, lambda a: 0 * a]
UNARY += [lambda a: jnp.where(a != 0, jnp.sin(2 * a) / a, 2.0), lambda a: jnp.sqrt(jnp.where(a > 0, a, 0.0))]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.hypot, jnp.logaddexp]
BINARY += [
    lambda a, b: jnp.where(a > 0.25, jnp.sqrt(a - 0.25) * b, 0.0),
    lambda a, b: jnp.where(a < b, jnp.sqrt(b - a), a),
    lambda a, b: jnp.where(jnp.abs(a) > 0.1, b / a, b),
    lambda a, b: jnp.where(a == 0, b, jnp.sin(a) / a),
    lambda a, b: jax.nn.softmax(jnp.array([a, b]))[0],
    lambda a, b: shifted_softmax(jnp.array([a, 2 * a]), b)[1],
    lambda a, b: jnp.sort(jnp.array([a, b]))[0],
]


def random_terms(seed, x, u):
    """Each is made of earlier ones, so that operands are often equal, zero or undefined."""
    rng, terms = np.random.default_rng(seed), [x[0], x[1], u[0], jnp.zeros(())]
    for _ in range(40):
        operations = (UNARY, BINARY)[arity := rng.integers(2)]
        terms.append(
            operations[rng.integers(len(operations))](*(terms[k] for k in rng.integers(len(terms), size=arity + 1)))
        )
    return terms


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_random_terms(seed):
    assert_agrees(functools.partial(random_terms, seed), defined=0.4, tolerance=1e-7)
