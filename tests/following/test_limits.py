"""What is refused, what is left as it was, and how large a followed function's program is."""

import ctypes
import math
import threading

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from followed import INPUTS, agrees

import jaxsym as js
from jaxsym.following import ways
from jaxsym.plants.plant import Plant

COMPILED = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(math.sin)


def wraps_an_angle(x, u):
    while x[0] > np.pi:
        x[0] -= 2 * np.pi
    return x


def iterates(x, u):
    for _ in range(int(abs(x[0]))):
        x = x / 2
    return x


def recurses(x, u):
    return x if x[0] < 1 else recurses(x - 1, u)


def compiled(x, u):
    return [COMPILED(x[0]), 0]


def finds_a_root(x, u):
    return scipy.optimize.fsolve(lambda y: y**3 + y - x, x)


def draws_around_the_state(x, u):
    return np.random.normal(x, 0.1)


def swallows_the_refusal(x, u):
    try:
        return np.linalg.eigvals(np.diag(x)).real + COMPILED(x[0])
    except:  # noqa: E722
        return np.array([math.sin(x[0]), 0])


def has_a_slip_on_one_way(x, u):
    return x if x[0] > -5 else undefined_name  # noqa: F821


def old_matrices(x, u):
    return np.matrix("0 1; 1 0") * np.array([[x[0]], [x[1]]])


def branches_under_grad(x, u):
    return jax.grad(lambda q: (q**2 if math.sin(x[0]) > 0 else 50 * q**2).sum())(x)


def overwrites(x, u):
    np.nan_to_num(x, copy=False)
    return x


def makes_a_key_of_any_number(x, u):
    return x * {"gear 1": 2.0}.get(f"gear {int(u[0])}", 1.0)


def adds_reals_to_integers(x, u):
    counts = np.array([0, 0])
    counts += np.sin(x) if x[0] > 5 else 1
    return counts


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "f, line, words",
    [
        (wraps_an_angle, 1, "has a loop"),
        (iterates, 1, "has a loop"),
        (recurses, 1, "has a loop|calls itself"),
        (compiled, 1, "compiled code"),
        (finds_a_root, 1, "compiled code"),
        (draws_around_the_state, 1, "random numbers"),
        (swallows_the_refusal, 2, "compiled code"),
        (has_a_slip_on_one_way, 1, "undefined_name"),
        (old_matrices, 1, "np.matrix"),
        (branches_under_grad, 1, "JAX"),
        (overwrites, 1, "in place"),
        (makes_a_key_of_any_number, 1, "has a loop or an index"),
        (adds_reals_to_integers, 2, "cannot take real numbers"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_line(f, line, words, monkeypatch):
    monkeypatch.setattr(ways, "MOST_TESTS", 20)
    with pytest.raises(TypeError, match=words) as refusal:
        Plant(js.System(f), 2, INPUTS)
    assert f"test_limits.py:{f.__code__.co_firstlineno + line} " in str(refusal.value)


def test_too_many_ways_are_refused(monkeypatch):
    monkeypatch.setattr(ways, "MOST_WAYS", 20)
    with pytest.raises(TypeError, match="more than 20 ways.*np.where"):
        Plant(js.System(lambda x, u: x * sum(1 if x[0] > k * x[1] else 0 for k in range(6))), 2, INPUTS)


def test_an_operation_that_intervals_lack_is_named_at_the_users_line():
    def f(x, u):
        return np.array([math.lgamma(2 + x[0]), scipy.special.i0(x[1])])

    with pytest.raises(js.UnsupportedOperationError, match=f"test_limits.py:{f.__code__.co_firstlineno + 1}"):
        js.abstract(js.System(f), js.Grid([js.uniform_axis(-1, 1, 4)] * 2), [0], 0.1)


def test_the_users_own_error_comes_through():
    with pytest.raises(IndexError, match="index 2 is out of bounds"):
        Plant(js.System(lambda x, u: [math.sin(x[0]), x[2]]), 2, INPUTS)


class Base:
    def __init__(self):
        self.rates = np.zeros(2)


def test_other_threads_see_nothing_of_it():
    model, sightings = Base(), []

    def look():
        sightings.append((np, np.zeros, math.sin, type(model), model.rates.tolist(), Base.__subclasses__()))

    def f(x, u):
        model.rates[0] = math.sin(x[0])
        thread = threading.Thread(target=unwatched.__next__)
        thread.start()
        thread.join()
        return model.rates

    unwatched = iter(look, "never")  # not a function, so it is not copied
    look()
    Plant(js.System(f), 2, INPUTS)
    assert len(sightings) == 2 and sightings[0] == sightings[1]


def size(f):
    plant = agrees(f)
    return plant.graph.program(plant.rates).cost


def test_what_follows_an_if_is_kept_once():
    def independent(count):
        return lambda x, u: [sum(x[0] * k if math.sin(k * x[1]) > 0 else x[0] for k in range(2, count + 2)) / 3, 0.0]

    assert size(independent(6)) <= 2 * size(independent(3)) + 2


def test_ways_that_cannot_be_taken_are_not_run():
    assert size(lambda x, u: [sum(1.0 for k in range(40) if x[0] > k / 40), 0.0]) < 100


def test_a_kink_is_no_jump():
    def spring(x, u):
        stiffness = 2.0 if x[0] > 0 else 3.0
        return np.array([x[1], -stiffness * x[0]])

    plant = agrees(spring)
    assert {node.op for node in plant.graph.program(plant.rates).nodes} & {"where", "join"} == {"join"}
