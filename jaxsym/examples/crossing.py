"""A robot crosses a road with two lanes, on which cars pass by a timetable that repeats every 6 s.

The time is a state on a periodic finite axis, so a set that reads it is an obstacle that moves.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

TAU, CYCLE = 0.25, 6.0  # s
SPACING, CAR_LENGTH, LANE_WIDTH = 12.0, 5.0, 2.0  # m; in a cycle, each car takes the place of the one ahead


def robot(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.array([u[0], u[1], 1.0])


def lane(middle: float, direction: int) -> js.Sublevel:
    def in_a_car(x: jax.Array) -> jax.Array:
        along, across, time = x
        phase = 2 * np.pi * (along / SPACING - direction * time / CYCLE)  # 0 at the middle of each car
        return jnp.array(
            [np.cos(np.pi * CAR_LENGTH / SPACING) - jnp.cos(phase), jnp.abs(across - middle) - LANE_WIDTH / 2]
        )

    return js.Sublevel(in_a_car)


problem = js.Problem(
    js.System(
        robot,
        disturbance=0.05,
        state_labels=["along the road (m)", "across it (m)", "time (s)"],
        input_labels=["speed along (m/s)", "speed across (m/s)"],
    ),
    js.Grid(
        [
            js.uniform_axis(-6, 6, 120),
            js.uniform_axis(-4, 4, 80),
            js.finite_axis(TAU * np.arange(round(CYCLE / TAU)), periodic=True),
        ]
    ),
    inputs=js.input_grid([-1.5, 0, 1.5], [-1.5, 0, 1.5]),
    tau=TAU,
    spec=js.Reach(js.Box([-2, 3, -np.inf], [2, 4, np.inf]), avoid=lane(-1.25, 1) | lane(1.25, -1)),
    between_samples=True,
    initial=[0.0, -3.5, 0.0],
)
