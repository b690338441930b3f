"""A boost converter stays in its band. The input is the switch's mode. The problem is from SCOTS v0.2."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

A = np.array(
    [
        [[-0.05 / 3, 0], [0, -1 / 70.35]],
        [[-(0.05 + 0.005 / 1.005) / 3, -1 / 15.075], [5 / 70.35, -1 / 70.35]],
    ]
)
M = np.where(np.eye(2, dtype=bool), A, np.abs(A))


def converter(x: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.where(u[0] == 1, A[0], A[1]) @ x + np.array([1 / 3, 0])


def growth(u: jax.Array) -> jax.Array:
    return jnp.where(u[0] == 1, M[0], M[1])


problem = js.Problem(
    js.System(converter),
    js.Grid([js.uniform_axis(1.15025, 1.55025, 800), js.uniform_axis(5.45025, 5.84975, 799)]),
    inputs=[1, 2],
    tau=0.5,
    spec=js.Stay(js.Box([1.15, 5.45], [1.55, 5.85])),
    bound=js.GrowthBound(growth),
    labels=["inductor current", "capacitor voltage (scaled)"],
)
