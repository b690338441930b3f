"""An aircraft lands, under disturbances and measurement error. From Reissig, Weber and Rungger, "Feedback
Refinement Relations for the Synthesis of Symbolic Controllers", with the grid of SCOTS v0.2."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

MASS, GRAVITY, DEGREE = 60000.0, 9.81, np.pi / 180
WIDTH = np.array([25 / 362, 3 * DEGREE / 66, 56 / 334])
FIRST = np.array([840 * WIDTH[0], -3 * DEGREE, 0])
ERROR = np.array([0.0125, 0.0025 * DEGREE, 0.05])


def aircraft(x: jax.Array, u: jax.Array) -> jax.Array:
    speed, path, (thrust, attack) = x[0], x[1], u
    lift = 1.25 + 4.2 * attack
    along = thrust * jnp.cos(attack) - (2.7 + 3.08 * lift**2) * speed**2 - MASS * GRAVITY * jnp.sin(path)
    across = thrust * jnp.sin(attack) + 68.6 * lift * speed**2 - MASS * GRAVITY * jnp.cos(path)
    return jnp.array([along / MASS, across / (MASS * speed), speed * jnp.sin(path)])


def growth(u: np.ndarray) -> np.ndarray:
    drag = -0.00191867 * (2.7 + 3.08 * (1.25 + 4.2 * u[1]) ** 2)
    return np.array([[drag, 9.81, 0], [0.002933 + 0.004802 * u[1], 0.003623, 0], [0.07483, 83.22, 0]])


grid = js.Grid(js.uniform_axis(c - h / 2, c + (n - 0.5) * h, n) for c, h, n in zip(FIRST, WIDTH, (362, 67, 335)))

# The limit on the sink rate is stated for cells, by their centres, so it is a mask.
speed, path = grid.axes[0].midpoints[:, None, None], grid.axes[1].midpoints[None, :, None]
reach = WIDTH[0] / 2 + ERROR[0]
gentle = speed * np.sin(path) - reach - (speed + reach) * (WIDTH[1] / 2 - ERROR[1]) >= -0.91

problem = js.Problem(
    js.System(aircraft, disturbance=[0.108, 0.002, 0]),
    grid,
    inputs=list(itertools.product([0, 32000], 1.125 * DEGREE * np.arange(8))),
    tau=0.25,
    spec=js.Reach(js.Box([63, -3 * DEGREE, 0], [75, 0, 2.5]) & np.broadcast_to(gentle, grid.shape)),
    bound=js.GrowthBound(growth),
    measurement_error=ERROR,
    initial=[81, -DEGREE, 55],
    labels=["speed (m/s)", "flight path angle (rad)", "altitude (m)"],
)
