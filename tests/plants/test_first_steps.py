"""What a new user tries first: the usual mistakes, and inputs as they come."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js
from jaxsym._checks import input_table
from jaxsym.plants.plant import Plant

GRID = js.Grid([js.uniform_axis(-1, 1, 4)] * 2)
SPEC = js.Stay(js.Box([-1, -1], [1, 1]))


def timed(t, x, u):
    return x


def for_solve_ivp(t, x, u=0.0):
    return x + u


def for_odeint(state, time: float, *, u=0.0):
    return state + u


class Model:
    def rate(self, t, y, control=None, gain=1.0):
        return y


def filled_in_jax(x, u):
    dx = jnp.zeros(2)
    dx[1] += u[0]
    return dx


@pytest.mark.parametrize(
    "f, line",
    [
        (timed, "def timed(x, u):"),
        (for_solve_ivp, "def for_solve_ivp(x, u=0.0):"),
        (for_odeint, "def for_odeint(state, *, u=0.0):"),
        (Model().rate, "def rate(self, y, control=None, gain=1.0):"),
        (lambda x, u, w: x, "uncertain=Box(lo, hi)"),
        (filled_in_jax, "dx = dx.at[1].set(dx[1] + u[0])"),
        (eval("lambda t, x, u: x"), "For example:\n\n    def f(x, u):"),
        (jax.jit(lambda x, u: x if x[0] > 0 else -x), "inside jax.jit"),
    ],
)
def test_the_corrected_line_is_shown(f, line):
    with pytest.raises(TypeError) as error:
        js.abstract(js.System(f), GRID, [0], 0.1)
    assert line in str(error.value)


@pytest.mark.parametrize("f", [timed, lambda x, t, u: x])
def test_time_is_not_taken_for_an_argument_of_an_uncertain_plant(f):
    with pytest.raises(TypeError, match="with no time"):
        js.System(f, uncertain=js.Box([0], [1]))


@pytest.mark.parametrize(
    "f, words",
    [
        (lambda t, u: u - t, "`t` gets the state"),
        (lambda t, y: -y, r"`t` gets the state.*def f\(y, u\)"),
        (lambda y, t: -y, r"`t` gets the input.*def f\(y, u\)"),
        (lambda t, q, u=0.5: q - u * t, "`t` gets the state"),
        (lambda u, x: u - x, "state first"),
    ],
)
def test_an_argument_that_may_be_misread_is_warned_of(f, words):
    with pytest.warns(js.GuaranteeWarning, match=words):
        js.System(f)


def test_a_law_and_a_limit_are_warned_of_too():
    plant = js.System(lambda x, u: u - x)
    for option in "feedback", "admissible":
        with pytest.warns(js.GuaranteeWarning, match=f"{option} takes \\(t, x\\)"):
            js.Problem(plant, GRID, [0], 0.1, SPEC, **{option: lambda t, x: -x})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("f", [lambda T, q: q - T, lambda _, u: u, lambda x, _: -x, lambda x, u, t=2.0: t * u])
def test_clear_arguments_get_no_warning(f):
    assert js.System(f).f is f


@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
def test_a_column_or_a_row_is_a_vector(shape):
    system = js.System(lambda x, u: jnp.array([x[1], u[0]]).reshape(shape))
    assert Plant(system, 2, np.array([[3.0]])).at(np.array([[1.0, 2.0]]), np.array([0])).tolist() == [[2.0, 3.0]]


def test_a_box_of_ranges_is_shown_as_corners():
    with pytest.raises(TypeError, match=r"js.Stay\(js.Box\(\[-1, -np.pi\], \[1, np.pi\]\)\)"):
        js.Stay(js.Box([(-1, 1), (-np.pi, np.pi)]))
    with pytest.raises(ValueError, match=r"js.Box\(\[-1, -2\], \[1, 2\]\)"):
        js.Box((-1, 1), (-2, 2))
    with pytest.raises(TypeError, match=r"Box\(\[0.0, 2.0, 4.0\], \[1.0, 3.0, 5.0\]\)"):
        eval("js.Box((0, 1), (2, 3), (4, 5))")


@pytest.mark.parametrize("sizes", [(2, 2), (2, 3), (3, 2), (3, 3, 3), (2, 1, 4)])
@pytest.mark.parametrize("indexing", ["xy", "ij"])
def test_meshes_and_iterators_are_inputs(sizes, indexing):
    channels = [10.0 * k + np.arange(size) for k, size in enumerate(sizes)]
    rows, mesh = [list(row) for row in itertools.product(*channels)], np.meshgrid(*channels, indexing=indexing)
    assert js.input_grid(*channels).tolist() == input_table(rows).tolist() == rows
    sparse = np.meshgrid(*channels, indexing=indexing, sparse=True)
    for inputs in mesh, list(mesh), np.stack(mesh), np.stack(mesh, -1), sparse, itertools.product(*channels):
        assert sorted(input_table(inputs).tolist()) == rows
