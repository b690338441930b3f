"""Plants as people write them with NumPy and `math`. The judge is a plain call of the same function."""

import bisect
import collections
import copy
import dataclasses
import enum
import functools
import math
import types
import typing
from math import copysign, sin

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.special
from followed import agrees

A, B = np.array([[0.0, 1.0], [-2.0, -0.3]]), np.array([[0.0], [1.0]])
KNOTS, HEIGHTS = [-2.0, -0.5, 0.25, 1.0, 2.0], [1.0, 0.0, 0.5, 3.0, 2.0]
TABLE, BUFFER = np.array(HEIGHTS), np.zeros(2)
STYLES = {}


def style(f):
    STYLES[f.__name__] = f
    return f


@style
def filled_in_place(x, u):
    dx = np.zeros(2)
    dx[0] = x[1]
    dx[1] = u[0] - math.sin(x[0])
    dx[1] -= 0.1 * dx[0]
    return dx


@style
def views_share_memory(x, u):
    matrix = np.eye(2)
    row, flat, other = matrix[0], matrix.reshape(-1), np.asarray(matrix).T
    row[1] = x[0]
    flat[3] *= np.cos(x[1])
    other[0, 1] += u[0]
    kept = np.array(matrix)
    matrix *= 2
    return matrix @ x + kept.dot(x)


@style
def changes_its_arguments(x, u):
    u[0] = min(u[0], 0.5)
    x[x < 0] = 0
    x[:] = x[::-1] + u
    return x


@style
def whole_numbers_truncate(x, u):
    dx = np.array([0, 0])
    dx[0] = 3 * x[0]
    return dx + [x[1] // 0.3 + x[0] % -0.4, round(x[1]) + math.floor(x[0]) + int(u[0] - x[1])]


@style
def branches(x, u):
    position, speed = x
    if 0 < position < 0.5 and not speed > 0:
        force = 1
    elif speed > 0.3 or position < -0.7:
        force = math.sqrt(abs(speed))
    elif u[0] in (0, 1):
        return [0, 0]
    else:
        force = u[0] if u else -1.0
    return (speed, force)


@style
def covers_every_case(x, u):
    slip = x[0] / (3 + x[1])
    if slip < 0:
        force = -1.0
    elif slip >= 0:
        force = 2.0
    if u[0] != 0:
        force *= 2
    return [force, x[0]]


@style
def nan_fails_every_test(x, u):
    root = np.sqrt(x[0])
    return [1.0 if root < 0.5 else 2.0 if root >= 0.5 else 3.0, 0.0]


@style
def raises_somewhere(x, u):
    assert x[0] < 1.0, f"too far: {x[0]:.2f}"
    if u[0] == 0:
        gain = 1.0
    elif u[0] == 1:
        gain = 2.0
    return gain * np.array(x)


@style
def catches_a_domain_error(x, u):
    try:
        flow = math.sqrt(x[0])
    except ValueError:
        flow = -1.0
    return [flow, 1.0 if flow > 0.5 else 0.0]


@style
def built_in_functions(x, u):
    a, b = map(float, x)
    ordered = sorted([a, b, 0.1])
    return [max(-1, min(a, b, 1)) + sum(v * v for v in x) + pow(a, 2), ordered[1] + (a > 0) - (a < 0) + max(x, key=abs)]


@style
def asks_for_types(x, u):
    if type(float(x[0])) is not float or not isinstance(x, np.ndarray) or isinstance(x[0], int):
        return [0.0, 0.0]
    if not np.isscalar(u[0]) or hasattr(x[1], "__len__"):
        return [0.0, 0.0]
    return np.asarray(x, dtype=float).astype(np.float64) * x.shape[0]


@style
def functions_of_math(x, u):
    a, b = x.tolist()
    first = math.atan2(a, b) + math.hypot(a, b, 1) + math.log(3 + a, 2) + math.erf(b) + math.fmod(a, 0.3)
    return [first + math.pow(2, a), copysign(1, b) * sin(math.radians(a)) + math.fsum([a, b]) + math.dist(x, (0, 1))]


@style
def functions_of_numpy(x, u):
    mass = np.array([[2 + np.cos(x[0]), 0.3], [0.3, 1]])
    push = np.linalg.solve(mass, np.hstack([u, np.clip(x[1], a_min=-0.5, a_max=None)]))
    drag = np.linalg.norm(x) * np.sign(x) + np.cross([*x, 1], [0, 0, 1])[:2] + np.diag([x[0], 1]) @ x
    ratio = np.divide(1.0, x, out=np.zeros_like(x), where=np.abs(x) > 0.1)
    return push - drag + np.where(x > 0, x**2, np.tanh(x)) + ratio + np.polyval([1, 0, 2], x[0]) + np.r_[x.max(), 1]


@style
def columns(x, u):
    return A @ x.reshape(-1, 1) + B @ np.atleast_2d(u) + np.vstack([x[0], 1.0]) + np.full((2, 1), x[1])


@style
def known_terms_may_use_anything(x, u):
    step = scipy.linalg.expm(0.1 * A)
    step[0, 0] += x[0]
    return step @ x + np.linalg.eigvalsh(A @ A.T) + scipy.special.expit(x) + scipy.linalg.inv(step)[0]


@style
def lists_and_dictionaries_by_index(x, u):
    ratio = [40, 25, 16][int(u[0]) - 1] + {-1: 0.5, 0: 1.0, 1: 2.0}[int(u[0])]
    k = min(max(bisect.bisect(KNOTS, x[0]) - 1, 0), 3)
    j = int(x[1] + 2)
    return [ratio * x[0] + HEIGHTS[k], HEIGHTS[j + 1] - HEIGHTS[j]]


@style
def tables(x, u):
    return [np.interp(x[0], KNOTS, HEIGHTS) + TABLE[np.searchsorted(KNOTS, x[1])], TABLE[int(2 * x[0])]]


@style
def a_table_by_hand(x, u):
    for left, right, low, high in zip(KNOTS, KNOTS[1:], HEIGHTS, HEIGHTS[1:]):
        if x[0] <= right:
            return [low + (high - low) * (x[0] - left) / (right - left), 0.0]


CURVES = np.poly1d([1.0, -2.0]), np.polynomial.Polynomial([1.0, 0.5, 2.0]), scipy.interpolate.interp1d(KNOTS, HEIGHTS)


@style
def curves(x, u):
    return [CURVES[0](x[0]) + CURVES[1](x[1]), CURVES[2](x[0]) + np.piecewise(x[1], [x[1] < 0], [np.sin, 2.0])]


@style
def a_buffer_that_is_kept(x, u):
    BUFFER[:] = 0
    if x[0] > 0:
        BUFFER[0] += x[1]
    BUFFER[1] += u[0]
    return BUFFER


def saturated(value, limit=0.5):
    if value > limit:
        return limit
    return -limit if value < -limit else value


@style
def twenty_saturations(x, u):
    return [sum(saturated(x[0] + 0.1 * k * x[1]) for k in range(20)), np.vectorize(saturated)(x).sum()]


@style
def closures_and_imports(x, u):
    from math import cos

    import numpy

    total = 0.0

    def add(value: float | None):
        nonlocal total
        if value > 0:
            total += cos(value)

    for value in copy.deepcopy(x):
        add(value)
    return numpy.array([total, functools.reduce(numpy.maximum, x)])


@style
def mixed_with_jax(x, u):
    dx = np.empty(2)
    dx[0] = jnp.sin(x[0]) if jnp.abs(x[1]) > 0.5 else jax.grad(lambda y: jnp.sum((A @ y) ** 2))(x)[0]
    dx[1] = jnp.zeros(2).at[1].set(x[0]).sum() + jax.nn.relu(x[1]) + math.sqrt(jnp.sqrt(2.0))
    return dx


class Surface(enum.Enum):
    DRY, WET = 1.0, 0.5


class State(typing.NamedTuple):
    angle: float
    speed: float

    def height(self):
        return math.cos(self.angle)


@dataclasses.dataclass(frozen=True, slots=True)
class Tyre:
    surface: Surface = Surface.WET
    shape: typing.Callable = math.atan

    def force(self, slip):
        return self.surface.value * self.shape(slip) if self.surface is Surface.WET else 0.0


class Vehicle:
    gravity = np.array([0.0, -9.81])

    def __init__(self):
        self.tyre, self.rates, self.settings = Tyre(), np.zeros(2), types.SimpleNamespace(wave=math.sin)

    @property
    def weight(self):
        return self.gravity * 2

    @functools.cached_property
    def scratch(self):
        return np.zeros(1)

    @staticmethod
    def drag(speed):
        return math.copysign(speed * speed, speed)

    def __call__(self, x, u):
        self.state = State(*x)
        self.scratch[0] = self.settings.wave(u[0])
        self.rates[:] = self.state.height(), self.tyre.force(x[1]) - self.drag(x[1])
        return self.rates + self.weight + self.scratch


class Trailer(Vehicle):
    def __call__(self, x, u):
        return super().__call__(x, u) * self.scale(x[0])

    @classmethod
    def scale(cls, value):
        return math.exp(value) + dataclasses.replace(Tyre(), shape=math.tanh).force(value)


def decorated(f):
    @functools.wraps(f)
    def wrapper(*args, **named):
        return np.asarray(f(*args, **named))

    return wrapper


@functools.lru_cache
def remembered(value):
    return math.sin(value)


@decorated
def with_parameters(x, u, p):
    return [p["law"](x[0]) + p["gains"].k @ x, remembered(x[1])]


GAINS = collections.namedtuple("Gains", "k")(np.array([1.0, 2.0]))
STYLES |= {
    "an_object": Trailer(),
    "a_method": Vehicle().__call__,
    "a_partial": functools.partial(with_parameters, p={"law": math.tan, "gains": GAINS}),
    "no_source": eval("lambda x, u: np.sin(x) if x[0] > 0 else [math.cos(x[1]), 0]"),
}


@pytest.mark.parametrize("name", STYLES)
def test_the_trace_is_the_function(name):
    agrees(STYLES[name])


@pytest.mark.parametrize("modules", [None, "numpy", "math"])
def test_what_sympy_gives(modules):
    sympy = pytest.importorskip("sympy")
    a, b, v = sympy.symbols("a b v")
    pieces = sympy.Piecewise((sympy.sqrt(a), (a > 0) & (b < 0.5)), (b**2, a < -0.5), (v, True))
    rates = [sympy.Max(a, b, 0) + sympy.sin(a) / 3 + sympy.Heaviside(b), pieces + sympy.Abs(b) * sympy.sign(a)]
    rates = rates if modules == "math" else sympy.Matrix(rates)
    agrees(sympy.lambdify([[a, b], [v]], rates, modules, cse=True))
