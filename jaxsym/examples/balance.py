"""An inverted pendulum reaches a tiny box around upright and stays: the case for a logarithmic grid."""

import jax
import jax.numpy as jnp

import jaxsym as js


def inverted_pendulum(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.array([x[1], 9.81 * jnp.sin(x[0]) - 0.5 * x[1] + u[0]])


def make(eps: float = 0.001, eta: float = 0.1) -> js.Problem:
    return js.Problem(
        js.System(inverted_pendulum),
        js.Grid([js.log_axis(-1, 1, eta, deadzone=0.1 * eps), js.log_axis(-3, 3, eta, deadzone=0.3 * eps)]),
        inputs=js.log_inputs(-15, 15, eta=0.2, deadzone=eps),
        tau=0.1,
        spec=js.ReachAndStay(js.Box([-eps, -3 * eps], [eps, 3 * eps])),
        initial=[0.5, 0.0],
        labels=["angle (rad)", "angular velocity (rad/s)"],
    )


problem = make()
