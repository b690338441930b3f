"""An adaptive cruise control keeps its distance, whatever the car's load and whatever the leader does.

It is meant to run as a filter: `controller(x, wanted=force)` returns the driver's own force whenever that is safe.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

HEADWAY = 1.2  # s


def car(x: jax.Array, u: jax.Array, w: jax.Array) -> jax.Array:
    speed, (mass, leader_speed) = x[1], w
    resistance = 150 + 0.4 * speed**2  # N
    return jnp.array([leader_speed - speed, (1000 * u[0] - resistance) / mass])


problem = js.Problem(
    js.System(
        car,
        uncertain=js.Box([1200, 18], [1800, 26]),  # the mass in kg, and the leader's speed in m/s
        state_labels=["gap (m)", "speed (m/s)"],
        input_labels=["force (kN)"],
    ),
    js.Grid([js.uniform_axis(0, 120, 120, open="hi"), js.uniform_axis(12, 32, 100)]),  # the leader may pull away
    inputs=np.linspace(-4.75, 2.75, 16),
    input_slack=0.25,  # half their spacing, so that they cover every force from -5 to 3 kN
    tau=0.5,
    spec=js.Stay(js.Sublevel(lambda x: HEADWAY * x[1] - x[0])),
    between_samples=True,
    initial=[60.0, 22.0],
)
