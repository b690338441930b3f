"""A heat pump keeps a room between 19 and 22 degrees, and its compressor must run or rest for 6 minutes at a time.

The input only asks for the pump to be on or off. The pump's mode follows once its timer has run out.
"""

import jax
import jax.numpy as jnp

import jaxsym as js

TAU, LEAST_PERIODS = 1.0, 6  # a period is a minute


def room(x: jax.Array, u: jax.Array, w: jax.Array) -> jax.Array:
    (air, radiator, is_on, _), outside = x, w[0]
    supply = jnp.where(is_on == 1, 45, 20)
    return jnp.array([(radiator - air) / 30 + (outside - air) / 40, (supply - radiator) / 8, 0, 0])


def switch(x: jax.Array, u: jax.Array, w: jax.Array) -> jax.Array:
    air, radiator, is_on, timer = x  # the timer counts the periods for which the mode is still locked
    switches = (timer == 0) & (u[0] != is_on)
    locked_for = jnp.where(switches, LEAST_PERIODS - 1, jnp.maximum(timer - 1, 0))
    return jnp.array([air, radiator, jnp.where(switches, u[0], is_on), locked_for])


problem = js.Problem(
    js.System(
        room,
        uncertain=js.Box([4], [8]),  # the temperature outside
        jump=switch,
        state_labels=["air (°C)", "radiator (°C)", "pump", "timer"],
        input_labels=["asked to run"],
    ),
    js.Grid(
        [
            js.uniform_axis(19, 22, 150),
            js.uniform_axis(20, 45, 100),
            js.finite_axis([0, 1]),
            js.finite_axis(range(LEAST_PERIODS)),
        ]
    ),
    inputs=[0, 1],
    tau=TAU,
    spec=js.Stay(js.Box([19, 20, 0, 0], [22, 45, 1, LEAST_PERIODS])),
    holds="auto",
    initial=[20.5, 30, 0, 0],
    time_unit="min",
)
