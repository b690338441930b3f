"""Plants with no grid: a cart-pole and two quadrotors. Each takes NumPy's batches (n, ...) too, for true runs."""

from typing import NamedTuple

import numpy as np
import true_loop

import jaxsym as js

GRAVITY, TAU = 9.81, 0.02


def cart_pole(x, u):
    """Barto, Sutton and Anderson's."""
    sin, cos = np.sin(x[2]), np.cos(x[2])
    q = (u[0] + 0.05 * x[3] ** 2 * sin) / 1.1
    a = (9.8 * sin - q * cos) / (0.5 * (4 / 3 - cos**2 / 11))
    return np.array([x[1], q - 0.05 * a * cos / 1.1, x[3], a])


def planar(x, u):
    return np.array([x[2], x[3], -u[0] * np.sin(x[4]), u[0] * np.cos(x[4]) - GRAVITY, x[5], u[1]])


def quadrotor(x, u):
    (sr, sp, sy), (cr, cp, cy), (p, q, r) = np.sin(x[6:9]), np.cos(x[6:9]), x[9:]
    up = [cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp]
    turn = q * sr + r * cr
    accelerations = [u[0] * up[0], u[0] * up[1], u[0] * up[2] - GRAVITY]
    rates = [p + turn * sp / cp, q * cr - r * sr, turn / cp]
    return np.array([*x[3:6], *accelerations, *rates, u[1] - 0.6 * q * r, u[2] + 0.6 * p * r, u[3]])


class Case(NamedTuple):
    f: object
    limits: np.ndarray
    steady: np.ndarray
    room: np.ndarray

    def arguments(self, **system):
        domain, inputs = js.Box(-self.limits, self.limits), js.Box(self.steady - self.room, self.steady + self.room)
        return js.System(**{"f": self.f} | system), domain, inputs, TAU, 0 * self.limits

    def states(self, count, seed=0):
        return np.random.default_rng(seed).uniform(-self.limits, self.limits, (count, len(self.limits)))


CASES = {
    name: Case(f, *map(np.array, numbers))
    for name, (f, *numbers) in {
        "cart-pole": (cart_pole, [2.4, 3, 0.2095, 2], [0.0], [10.0]),
        "planar": (planar, [3, 2, 2, 2, 0.5, 2], [GRAVITY, 0], [6.0, 30]),
        "quadrotor": (quadrotor, [3, 3, 2, 2, 2, 2, 0.5, 0.5, 1, 2, 2, 1], [GRAVITY, 0, 0, 0], [6.0, 30, 30, 10]),
    }.items()
}
ACCELERATIONS = {"cart-pole": [1, 3], "planar": [2, 3, 5], "quadrotor": [3, 4, 5, 9, 10, 11]}


def fly(shield, rate, x, periods, wish, error=None, step=None):
    """True runs behind a shield, by `true_loop.run`. `wish(x)` and `error()` give a row a run."""
    run = step or shield.start()
    return true_loop.run(lambda _, y, __: (0, run(y, wanted=wish(y))), rate, x, shield.tau, periods, error=error)


class Gusts:
    """Corners of a box, a row for each run. A third of the runs keep theirs, and the others change often or seldom."""

    def __init__(self, middle, radius, runs, seed=0):
        self.middle, self.radius, self.rng = middle, np.asarray(radius, float), np.random.default_rng(seed)
        self.signs, self.chance = self._drawn(runs), np.resize([0, 0.03, 0.5], (runs, 1))

    def _drawn(self, runs):
        return self.rng.choice([-1, 1], (runs, len(self.radius)))

    @property
    def now(self):
        return self.middle + self.radius * self.signs

    def __call__(self, *_):
        changes = self.rng.random(self.chance.shape) < self.chance
        self.signs = np.where(changes, self._drawn(len(changes)), self.signs)
        return self.now


def at_the_rim(shield, count, seed=0, halvings=8):
    """Accepted states, each near to where the shield's set ends on a ray from rest."""
    rest, grid = shield.task.rest, shield.grid
    rays = np.random.default_rng(seed).uniform(grid.lo, grid.hi, (count, grid.ndim)) - rest
    rays /= np.abs(rays / grid.sides).max(axis=1, keepdims=True)
    share = np.zeros((count, 1))
    for k in range(1, halvings + 1):
        share += 2.0**-k * shield.contains(rest + (share + 2.0**-k) * rays)[:, None]
    return rest + share * rays
