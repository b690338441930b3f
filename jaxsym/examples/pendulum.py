"""The pendulum of Ren and Dimarogonas stays in [-1, 1]^2. No bound is given: it comes from `f`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js


def pendulum(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.array([x[1], -1.96 * jnp.sin(x[0]) - 6.0 * x[1] + u[0]])


problem = js.Problem(
    js.System(pendulum),
    js.Grid([js.log_axis(-1, 1, eta=0.05, deadzone=0.05)] * 2),
    inputs=np.linspace(-2.5, 2.5, 21),
    tau=0.2,
    spec=js.Stay(js.Box([-1, -1], [1, 1])),
    labels=["angle (rad)", "angular velocity (rad/s)"],
)
