"""Each traced function is compared with plain calls of the user's own."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js
from jaxsym.goals.prices import prices
from jaxsym.programs.expression import Graph, Node

GRID = js.Grid([js.uniform_axis(-1, 1, 40)])
INPUTS = [-1, 0, 1]
PLAIN = js.System(lambda x, u: x + 0.2 * u, discrete=True)


def model(f=PLAIN.f, uncertain=None, **options):
    return js.abstract(js.System(f, discrete=True, uncertain=uncertain), GRID, INPUTS, 1, **options)


# Each makes something of a function `extra(x)`, which a sound model may add only if it is pure.
USES = {
    "f": lambda extra: model(lambda x, u: x + u + extra(x)),
    "f with a hand-made bound": lambda extra: model(
        lambda x, u: jax.lax.top_k(x + extra(x), 1)[0], bound=js.GrowthBound([[1.0]])
    ),
    "f with w": lambda extra: model(lambda x, u, w: x + w * extra(x), js.Box([0], [1]), input_slack=0.1),
    "f behind a law": lambda extra: model(lambda x, u: x + u + extra(x), feedback=lambda x, v: v - x),
    "feedback": lambda extra: model(feedback=lambda x, v: v - extra(x)),
    "admissible": lambda extra: model(admissible=lambda x, u: u - extra(x)),
    "cost": lambda extra: prices(model(), lambda x, u: 5 + u + extra(x), np.zeros(GRID.shape, bool)),
    "g": lambda extra: js.Sublevel(lambda x: x + extra(x)).check(GRID),
}


@pytest.mark.parametrize("use", USES)
def test_noise_is_found_in_every_function(use):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=rf"At x = \[.*, {use.split()[0]} returns .* draws random numbers"):
        USES[use](lambda x: rng.normal(0, 1e-4))


@pytest.mark.parametrize("use", USES)
def test_a_difference_in_a_tenth_of_the_grid_is_found_in_every_function(use):
    def extra(x):
        return jnp.where((x > 0.3) & (x < 0.5), 1e-4 * isinstance(x, jax.core.Tracer), 0.0)

    with pytest.raises(ValueError, match=r"At x = \[0\.[34].* when it is called, but .* when JAX traces it"):
        USES[use](extra)


@pytest.mark.parametrize("use", [use for use in USES if "hand-made" not in use])  # that has no switches to read
def test_a_difference_in_a_narrow_branch_is_found_in_every_function(use):
    def extra(x):
        return jnp.where((x > 0.3) & (x < 0.3001), 1e-4 * isinstance(x, jax.core.Tracer), 0.0)

    with pytest.raises(ValueError, match=r"At x = \[0\.3000.* when it is called"):
        USES[use](extra)


def test_a_narrow_branch_at_a_kink_is_found():
    def f(x, u):
        dx = np.array([max(0, abs(x[0] - 0.3) - 1e-4)])  # an array of integers, where the 0 is greater
        dx[0] += u[0] / 2
        return dx

    with pytest.raises(ValueError, match=r"At x = \[0\.(2999|3000)"):
        model(f)


def test_a_misreading_by_the_tracer_stops_an_ordinary_solve(monkeypatch):
    def f(x, u):
        return u + jax.nn.softmax(jax.scipy.special.gammaln(jnp.array([4 + x[0], 4 - x[0]])))[0]

    # If values that are not covered share one node, the two scores look equal, and each weight looks like 1/2.
    monkeypatch.setattr(Graph, "unsupported", lambda self, message: self._add(Node("unsupported", detail=message), -1))
    with pytest.raises(ValueError, match="At x = .* jaxsym has misread it"):
        js.Problem(js.System(f), GRID, INPUTS, 0.2, js.Stay(js.Box(-0.8, 0.8))).solve()


def test_a_draw_that_differs_in_64_bits_is_warned_of():
    with pytest.warns(js.GuaranteeWarning, match="dtype=jnp.float32"):
        model(lambda x, u: x + jax.random.uniform(jax.random.key(0)), bound=js.GrowthBound([[1.0]]))


def test_a_memory_is_found():
    calls = itertools.count()
    with pytest.raises(ValueError, match="keeps a memory"):
        model(lambda x, u: x + 0.01 * math.sin(next(calls)))


def test_noise_that_steers_an_if_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(TypeError, match="another branch each time"):
        model(lambda x, u: x if x[0] > rng.normal() else -x)


def test_noise_in_a_narrow_place_is_warned_of():
    rng = np.random.default_rng(0)
    with pytest.warns(js.GuaranteeWarning, match="other numbers each time"):
        model(lambda x, u: x + rng.normal() if abs(x[0] - 0.3) < 1e-7 else x)


def test_an_update_in_place_means_another_thing_to_jax():
    def f(x, u):
        before = x
        x += u
        return x - before / 2

    with pytest.raises(ValueError, match=r"Write `a = a \+ b`"):
        model(f)
    with pytest.warns(js.GuaranteeWarning, match="The model has the second"):
        model(lambda x, u: jnp.asarray(f(x, u)))


def test_the_check_leaves_the_users_arrays_as_they_were():
    settings = {"drift": np.array([0.1])}

    def f(x, u):
        rate = settings["drift"]
        rate += u  # with JAX's `u`, this makes a new array
        return x + rate

    with pytest.warns(js.GuaranteeWarning, match="changes one of your arrays"):
        model(f)
    assert settings["drift"] == 0.1

    def remembers(x, u):
        settings["drift"][0] += math.sin(x[0])
        return x + settings["drift"]

    with pytest.raises(ValueError, match="keeps a memory"):
        model(remembers)
    assert settings["drift"] == 0.1


def test_a_new_parameter_reaches_the_plain_calls_of_a_mapped_branch():
    gain = [1.0]
    branches = lambda y: gain[0] * y, lambda y: -y  # noqa: E731

    def f(x, u):
        return jax.vmap(lambda y: jax.lax.cond(y > 0, *branches, y))(x)

    for gain[0] in 1.0, 0.5:
        assert model(f).grid is GRID


def test_a_listed_input_must_fall_on_the_right_side_of_a_jump():
    def f(x, u):
        return x + round(2.675 * float(u[0]), 2)  # 2.67, where rounding 267.5 gives 2.68

    with pytest.raises(ValueError, match="when it is called"):
        model(f)


def test_a_difference_in_where_it_is_defined_is_warned_of():
    with pytest.warns(js.GuaranteeWarning, match=r"raises ValueError at .*test_trials.py.* takes it to be"):
        model(lambda x, u: x if math.sqrt(x[0]) > 0.5 else -x)
    with pytest.warns(UserWarning, match="its trace is undefined"):
        model(lambda x, u: max(0.0, np.sqrt(x[0])))


NOISE = np.random.default_rng(0)


def needs_jax(x, u):
    if not isinstance(x, jax.Array):
        raise ValueError("Give me a JAX array.")
    return x + u


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: jnp.sin(x.astype(jnp.float32) * 100) + u,
        lambda x, u: np.float32(0.1) * float(x[0]) + u[0],
        lambda x, u: jnp.sum(jnp.array([1e9, x[0], -1e9, u[0], 1e9 * x[0], -1e9 * x[0]])),
        lambda x, u: x + 0.0 * NOISE.normal(),
        lambda x, u: x.at[0].add(u[0]),
        lambda x, u: math.sqrt(x[0]) + u[0],
        lambda x, u: jnp.sin(jnp.pi * u) + 0 * x,
        lambda x, u: jnp.floor(7 * x.astype(jnp.float32)),
        lambda x, u: (1 - math.cos(x[0])) / x[0] ** 2 if abs(x[0]) > 1e-9 else 0.5,
        needs_jax,
    ],
)
def test_rounding_and_the_like_raise_no_alarm(f):
    assert model(f).grid is GRID
