"""What Python and NumPy do with shared memory, identity and errors. The judge is a plain call of the same function."""

import collections
import dataclasses
import functools
import math
import typing

import jax.numpy as jnp
import numpy as np
import pytest
from followed import INPUTS, agrees

import jaxsym as js
from jaxsym.following import ways
from jaxsym.plants.plant import Plant

CASES, LINE = {}, js.Grid([js.uniform_axis(-1, 1, 20)])


def case(f):
    CASES[f.__name__] = f
    return f


@case
def a_number_keeps_its_value_when_its_array_changes(x, u):
    angle, speed = x
    x[0], x[1] = x[1], x[0]
    x[0] += angle
    return [x[0] - np.sin(speed), x[1]]


@case
def an_array_made_of_a_number_is_a_copy(x, u):
    number = 2 * x[0]
    for array in np.atleast_1d(number), number.reshape(1), np.ascontiguousarray(np.array([x, x])[:, 0]):
        array[0] = 7
    return [number, 2 * x[0]]


@case
def a_row_that_an_unknown_picks_is_a_view(x, u):
    forces = np.zeros((2, 2))
    row = forces[int(u[0] > 0)]
    row += 5
    forces[:, 1] = x[0]
    return forces[0] + row


class Buffers:
    def __init__(self):
        self.rates = np.zeros((2, 3))
        self.backwards, self.column = self.rates[0, ::-1], self.rates.T[2]

    def f(self, x, u):
        self.rates[:] = np.sin(x[0])
        self.backwards[0], self.column[1] = x[1], u[0]
        return self.rates[:, 2].copy()


CASES["views_that_were_made_before"] = Buffers().f


@dataclasses.dataclass(frozen=True)
class Surface:
    name: str


ICE, DRY = Surface("ice"), Surface("dry")
GRIP, SLIPPERY = collections.defaultdict(float, {ICE: 0.1}), {ICE}


@case
def objects_as_keys(x, u):
    surface = ICE if x[0] > 0 else DRY
    return [GRIP.get(surface, 1.0), surface in SLIPPERY]


class Bunch(dict):
    def __init__(self):
        self.__dict__ = self


BUNCH = Bunch()


@case
def keys_that_are_attributes(x, u):
    BUNCH.gain = math.sin(x[0])
    return [BUNCH["gain"], globals().get("ICE") is ICE]


@case
def an_error_of_tracing_that_the_user_would_catch(x, u):
    try:
        return [math.sqrt(x[0]), u[0]]
    except Exception:
        return [0.0, u[0]]


@case
def an_error_of_tracing_that_numpy_would_catch(x, u):
    return x * np.array_equal(u, [0]) + LINE.hi


@functools.singledispatch
def rectified(value):
    return value


rectified.register(float, lambda value: max(value, 0.0))


@case
def a_choice_by_type(x, u):
    return [rectified(x[0]), abs(x[1]) if isinstance(x[1], float) else x[1]]


@case
def errors_of_pythons_floats(x, u):
    try:
        return [min(1 / float(u[0]), 5.0), min(math.exp(2000 * x[0]), 1.0)]
    except ZeroDivisionError:
        return [0.0, 0.0]
    except OverflowError:
        return [2.0, 2.0]


@case
def true_by_identity(x, u):
    match float(x[0]) > 0, float(x[1]) > 0:
        case True, True:
            return x
    return [math.isclose(x[0], 0.25) is True, np.add.reduce(x > -0.5)]


@case
def text_as_a_key(x, u):
    return x * {"gear -1": -2.0, "gear 0": 0.5, "gear 1": 3.0}[f"gear {int(u[0])}"]


@case
def an_index_far_from_its_term(x, u):
    return x * [1.0, 2.0, 3.0][int(301 + u[0]) - 300]


@case
def namesakes_that_differ(x, u):
    return np.interp(x, [-1, 0.5, 0.5], [0, 3, 7]) + np.piecewise(x, x < 0, [1, 2])


class Dynamics(typing.Protocol):
    def f(self, x, u): ...


class Swing(Dynamics):
    def f(self, x, u):
        return [math.sin(x[0]), u[0]]


CASES["a_protocol"] = Swing().f


@pytest.mark.parametrize("name", CASES)
def test_the_trace_is_the_function(name):
    agrees(CASES[name])


def test_no_placeholder_is_left_in_the_users_containers():
    recent, log = collections.deque(maxlen=2), []
    note = log.append

    def f(x, u):
        recent.append(x)
        note(x)
        return np.sin(x)

    Plant(js.System(f), 2, INPUTS)
    assert not recent and not log


def test_a_root_that_is_only_tested_is_warned_of_where_it_raises():
    def f(x, u):
        return x / 2 if math.sqrt(abs(x[0] - 0.33) - 1e-4) > 0.5 else 0 * x

    with pytest.warns(js.GuaranteeWarning, match=r"At x = \[0\.3[23].* raises ValueError"):
        js.abstract(js.System(f, discrete=True), LINE, [0], 1)


def test_jax_behind_a_method_keeps_its_meaning():
    class Model:
        def step(self, x, u):
            return self.rates(x, u)

        def rates(self, x, u):
            damped = jnp.array(x) if isinstance(x, list) else x
            damped *= 0.1  # for NumPy, this would change x too
            return 3 * x + jnp.sin(damped)

    with pytest.warns(js.GuaranteeWarning, match="The model has the second"):
        model = js.abstract(js.System(Model().step, discrete=True), LINE, [0], 1)
    assert not js.synthesize(model, js.Stay(js.Box(-1, 1))).winning.any()


def test_an_array_that_the_first_call_sets_up_stays_so():
    class Model:
        gain, ready = np.zeros(1), False

        def step(self, x, u):
            if not self.ready:
                self.gain[0], self.ready = 3, True
            return self.gain * x + math.sin(u[0])

    model = Model()
    js.abstract(js.System(model.step, discrete=True), LINE, [0], 1)
    assert model.gain == 3 * model.ready


def test_a_test_of_python_floats_adds_no_way(monkeypatch):
    monkeypatch.setattr(ways, "MOST_WAYS", 2)
    agrees(lambda x, u: x * sum(np.where(math.hypot(x[0] - k / 7, x[1]) < 0.6, 1.0, 0.0) for k in range(6)))
