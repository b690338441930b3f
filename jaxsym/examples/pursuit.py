"""An aircraft keeps 5 away from a pursuer that is as fast and turns as hard, until the two have drifted apart.

The state is the pursuer's place and heading, as the evader sees them. The game is that of Mitchell, Bayen and Tomlin,
and the numbers are those of `Air3d` in hj_reachability.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

SPEED, DISTANCE = 5, 5


def relative_motion(x: jax.Array, u: jax.Array, w: jax.Array) -> jax.Array:
    (ahead, aside, heading), turn, pursuers_turn = x, u[0], w[0]
    return jnp.array(
        [SPEED * (jnp.cos(heading) - 1) + turn * aside, SPEED * jnp.sin(heading) - turn * ahead, pursuers_turn - turn]
    )


grid = js.Grid(
    [
        js.uniform_axis(-6, 20, 104, open=True),
        js.uniform_axis(-10, 10, 80, open=True),
        js.uniform_axis(0, 2 * np.pi, 100, periodic=True),
    ]
)
problem = js.Problem(
    js.System(
        relative_motion,
        uncertain=js.Box([-1], [1]),
        state_labels=["ahead", "aside", "heading (rad)"],
        input_labels=["turn (rad/s)"],
    ),
    grid,
    inputs=[-1, 0, 1],
    tau=0.05,
    spec=js.Stay(js.Sublevel(lambda x: DISTANCE**2 - x[0] ** 2 - x[1] ** 2), until=grid.beyond),
    holds="auto",
    initial=[18.0, 5.0, np.pi],
)
