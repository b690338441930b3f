"""A pendulum swings up and stays. Its motor gives 3, and lifting it directly would take 9.81."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js


def pendulum(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.array([x[1], -9.81 * jnp.sin(x[0]) - 0.1 * x[1] + u[0]])


problem = js.Problem(
    js.System(pendulum),
    js.Grid([js.uniform_axis(-np.pi, np.pi, 256, periodic=True), js.uniform_axis(-8, 8, 256)]),
    inputs=np.linspace(-3, 3, 9),
    tau=0.15,
    spec=js.ReachAndStay(js.Box([np.pi - 0.25, -1], [np.pi + 0.25, 1])),  # across the seam
    initial=[0.0, 0.0],
    labels=["angle from hanging (rad)", "angular velocity (rad/s)"],
)
