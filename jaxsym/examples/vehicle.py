"""A car drives through a maze. From Reissig, Weber and Rungger, "Feedback Refinement Relations for the
Synthesis of Symbolic Controllers", with the grid of SCOTS v0.2."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

# Each wall's x range, and its ranges in y.
WALLS: dict[tuple[float, float], list[tuple[float, float]]] = {
    (1, 1.2): [(0, 9)],
    (2.2, 2.4): [(0, 5), (6, 10)],
    (3.4, 3.6): [(0, 9)],
    (4.6, 4.8): [(1, 10)],
    (5.8, 6): [(0, 6), (7, 10)],
    (7, 7.2): [(1, 10)],
    (8.2, 8.4): [(0, 8.5)],
    (8.4, 9.3): [(3.5, 3.7), (5.9, 6.1), (8.3, 8.5)],
    (9.3, 10): [(2.3, 2.5), (4.7, 4.9), (7.1, 7.3)],
}


def bicycle(x: jax.Array, u: jax.Array) -> jax.Array:
    slip = jnp.arctan(jnp.tan(u[1]) / 2)
    speed = u[0] / jnp.cos(slip)
    return jnp.array([speed * jnp.cos(slip + x[2]), speed * jnp.sin(slip + x[2]), u[0] * jnp.tan(u[1])])


def growth(u: jax.Array) -> jax.Array:
    speed = jnp.abs(u[0]) * jnp.sqrt(jnp.tan(u[1]) ** 2 / 4 + 1)
    return speed * np.array([[0, 0, 1], [0, 0, 1], [0, 0, 0]])


def area(x: tuple[float, float], y: tuple[float, float]) -> js.Box:
    return js.Box([x[0], y[0], -np.inf], [x[1], y[1], np.inf])


problem = js.Problem(
    js.System(bicycle),
    js.Grid([js.uniform_axis(-0.1, 10.1, 51), js.uniform_axis(-0.1, 10.1, 51), js.uniform_axis(-3.5, 3.5, 35)]),
    inputs=list(itertools.product(0.3 * np.arange(-3, 4), repeat=2)),
    tau=0.3,
    spec=js.Reach(
        area((9, 9.5), (0, 0.5)),
        avoid=functools.reduce(operator.or_, (area(x, y) for x, ys in WALLS.items() for y in ys)),
    ),
    bound=js.GrowthBound(growth, steps=10),
    initial=[0.6, 0.6, 0.0],
    labels=["x (m)", "y (m)", "heading (rad)"],
)
