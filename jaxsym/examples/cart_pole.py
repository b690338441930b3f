"""A pole is kept up on a cart whose acceleration is the input: four logarithmic axes."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js


def cart_pole(x: jax.Array, u: jax.Array) -> jax.Array:
    _, velocity, angle, rate = x
    return jnp.array([velocity, u[0], rate, 9.81 * jnp.sin(angle) - u[0] * jnp.cos(angle) - 0.1 * rate])


LIMITS = np.array([6.0, 3.0, 0.3, 1.0])
ETAS, DEADZONES = (0.15, 0.1, 0.085, 0.085), (0.1, 0.1, 0.007, 0.025)


def growth(u: jax.Array) -> jax.Array:
    return jnp.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, jnp.hypot(9.81, u[0]), -0.1]])


problem = js.Problem(
    js.System(cart_pole),
    js.Grid(map(js.log_axis, -LIMITS, LIMITS, ETAS, DEADZONES)),
    inputs=js.log_inputs(-5, 5, eta=0.3, deadzone=0.3),
    tau=0.2,
    spec=js.Stay(js.Box(-LIMITS, LIMITS)),
    bound=js.GrowthBound(growth),
    labels=["position (m)", "velocity (m/s)", "angle (rad)", "angular velocity (rad/s)"],
)
