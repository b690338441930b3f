"""A trace is of the function as it is at the call, and leaves the function as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.programs.snapshot import in_float64

X = np.array([0.5, 0.25])
GRID = js.Grid(js.uniform_axis(-1, 1, 20))


class Part:
    """Reads an attribute, a matrix, a vector and an array with no axes."""

    def __init__(self):
        self.gain, self.offset = 0.3, np.array(0.1)
        self.matrix, self.weights = np.array([[0.1, 0.2], [0.3, 0.7]]), np.array([0.7, 0.9])

    def __call__(self, x):
        return lax.mul(self.weights, self.gain * (self.matrix @ x)) + self.offset

    def edit(self):
        self.gain *= 2
        self.matrix *= -3
        self.weights += 0.1
        self.offset += 1

    def truth(self):
        return self.weights * self.gain * (self.matrix @ X) + self.offset


def custom_jvp(part):
    wrapped = jax.custom_jvp(lambda x: part(x))
    wrapped.defjvp(lambda x, dx: jax.jvp(part, x, dx))
    return wrapped


def custom_vjp(part):
    wrapped = jax.custom_vjp(lambda x: part(x))
    wrapped.defvjp(lambda x: (part(x), None), lambda _, dy: (dy,))
    return wrapped


def looped(loop, body):
    return lambda x: loop(body, x)


def once_while(body, x):
    return lax.while_loop(lambda state: state[0] > 0, body, (x[0], x))[1]


WRAPS = {
    "plain": lambda part: part,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": lambda part: lambda x: lax.cond(x[0] > 0, part, jnp.sin, x),
    "switch": lambda part: lambda x: lax.switch((x[0] > 0).astype(int), [jnp.sin, part], x),
    "scan": lambda part: looped(lambda body, x: lax.scan(body, x, length=1)[0], lambda y, _: (part(y), None)),
    "fori_loop": lambda part: looped(lambda body, x: lax.fori_loop(0, 1, body, x), lambda _, y: part(y)),
    "while_loop": lambda part: looped(once_while, lambda state: (-state[0], part(state[1]))),
    "custom_jvp": custom_jvp,
    "custom_vjp": custom_vjp,
}


@pytest.fixture
def caches_are_kept(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("compiled code was thrown away"))


@pytest.mark.parametrize("whole_calls", [False, True])
@pytest.mark.parametrize("name", WRAPS)
def test_a_trace_is_of_its_moment_and_leaves_no_mark(name, whole_calls, caches_are_kept):
    part = Part()
    wrapped = WRAPS[name](part)

    def f(x):
        return wrapped(x) + 0 * jnp.hypot(x, 1) if whole_calls else wrapped(x)

    first, before = in_float64("f", f, 2), part.truth()
    users = jax.jit(f)  # stays alive, with its float32 copies of the arrays
    assert users(X).dtype == np.float32 and np.allclose(users(X), before)
    part.edit()
    second, after = in_float64("f", f, 2), part.truth()
    part.edit()
    with float64():
        np.testing.assert_allclose([first(X), second(X)], [before, after], rtol=1e-14)
    assert jax.jit(lambda x: part(x))(X) == pytest.approx(part.truth(), rel=1e-5)


@pytest.mark.parametrize("name", ["plain", "jit", "custom_jvp"])
def test_the_check_of_a_trace_leaves_no_mark_either(name, caches_are_kept):
    part = Part()
    wrapped = WRAPS[name](part)
    plane, system = js.Grid([*GRID.axes] * 2), js.System(lambda x, u: wrapped(x) + jnp.sin(u))
    for _ in range(2):
        js.abstract(system, plane, [0], 0.1)
        part.edit()
    assert wrapped(X).dtype == np.float32 and np.allclose(wrapped(X), part.truth())


@pytest.mark.parametrize("hold", [lambda f: jax.jit(f).lower(X).compile(), lambda f: jax.make_jaxpr(f)(X)])
def test_a_trace_that_the_user_holds_does_not_give_us_its_numbers(hold):
    part = Part()
    held = hold(part)
    part.edit()
    with float64():
        np.testing.assert_allclose(in_float64("f", part, 2)(X), part.truth(), rtol=1e-14)
    del held


def test_a_refused_function_is_left_as_it_was():
    part = Part()
    with pytest.raises(TypeError, match="Python `if`") as refusal:
        in_float64("f", lambda x: x if jax.checkpoint(part)(x)[0] * part(x)[0] > 0 else -x, 2)
    assert jax.jit(lambda x: part(x))(X) == pytest.approx(part.truth(), rel=1e-5), refusal


def successor(model):
    return model.successors([14], 0)[0].item()


def test_a_branch_follows_its_parameter_and_a_repeat_compiles_nothing(caplog, caches_are_kept):
    gain = np.array([0.5])

    def right(x):
        return gain * x

    system = js.System(lambda x, u: lax.cond(x[0] > 0, right, jnp.negative, x) + 0.03, discrete=True)
    assert successor(js.abstract(system, GRID, [0], 1)) == 12  # 0.4 goes to 0.23
    with jax.log_compiles():
        assert successor(js.abstract(system, GRID, [0], 1)) == 12
    assert "Compiling" not in caplog.text
    gain[0] = 1.5
    assert successor(js.abstract(system, GRID, [0], 1)) == 16


@pytest.mark.parametrize("kind", ["table", "device table", "callback"])
def test_boxes_computed_later_are_of_the_plant_at_the_call(kind):
    tables = {"table": np.zeros(500)}

    def f(x, u):
        if kind != "callback":
            return -jax.lax.top_k(-x - jnp.asarray(tables["table"])[:2], 1)[0]
        shift, x = float(tables["table"][0]), x.astype(np.float32)
        return jax.pure_callback(lambda y: y + shift, jax.typeof(x), x, vmap_method="expand_dims")

    system, models = js.System(f, discrete=True), []
    for shift in 0.125, 0.3125, -0.1875:
        if kind == "device table":
            tables["table"] = jnp.full(500, shift)
        else:
            tables["table"][:] = shift
        models.append(js.abstract(system, GRID, [0], 1, js.GrowthBound([[1.0]])))
    assert list(map(successor, models)) == [15, 17, 12]


def test_a_set_and_a_growth_bound_follow_their_parameters():
    level = {"value": 0.52}
    inner = jax.checkpoint(lambda x: x - level["value"])
    region, bound = js.Sublevel(inner), js.GrowthBound(lambda u: -inner(u)[None])
    for level["value"], cells, width in (0.52, 15, 1), (2.5, 20, 3):
        assert region.inside(GRID).sum() == cells
        lo, hi, _ = js.abstract(js.System(lambda x, u: x + u, discrete=True), GRID, [1e-3], 1, bound).successors([9], 0)
        assert (hi - lo + 1).item() == width


@pytest.mark.slow
def test_the_estimate_follows_parameters_and_has_their_gradients():
    values = {}

    def right(x):
        return values["gain"] * x

    system = js.System(lambda x, u: lax.cond(x[0] > 0, right, jnp.negative, x) + u)
    region = js.Sublevel(jax.checkpoint(lambda x: x**2 - values["level"]))
    values.update(gain=2.0, level=0.8)
    problem = js.Problem(system, js.Grid(js.log_axis(-1, 1, 0.1, 0.05)), [-1, 0, 1], 0.1, js.Stay(region))

    def volume(point):
        values.update(gain=point[0], level=point[1])
        return js.soft_volume(problem, 0.1, 0.1, mesh=21, rounds=8)

    point = jnp.array([2.0, 0.5])
    value, slopes = jax.jit(jax.value_and_grad(volume))(point)
    assert slopes[0] < 0 < slopes[1]
    assert jax.jit(volume)(point + jnp.array([2, 0])) < value
