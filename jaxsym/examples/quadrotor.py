"""A random agent flies a quadrotor among obstacles, behind a shield: twelve axes, and no grid.

It has no `problem` to solve. Run it as `python -m jaxsym.examples.quadrotor`.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRAVITY, TAU = 9.81, 0.02
LIMITS = np.array([3, 3, 2, 2, 2, 2, 0.5, 0.5, 1, 2, 2, 1])
HOVER, AUTHORITY = np.array([GRAVITY, 0, 0, 0]), np.array([6, 30, 30, 10])
PILLARS, RADIUS = np.array([[1.4, 1.2], [-1.5, 1.4], [1.3, -1.5]]), 0.5
WALL = np.array([[-3, -1.3], [-1, -1]])  # two corners, seen from above


def quadrotor(x: jax.Array, u: jax.Array) -> jax.Array:
    """Position, velocity, roll, pitch and yaw, and the body's rates. The inputs are accelerations."""
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = jnp.sin(x[6:9]), jnp.cos(x[6:9])
    forward, left, (p, q, r) = cos_roll * sin_pitch, -sin_roll, x[9:]
    up = jnp.array([forward * cos_yaw - left * sin_yaw, forward * sin_yaw + left * cos_yaw, cos_roll * cos_pitch])
    yawing = (q * sin_roll + r * cos_roll) / cos_pitch
    turning = jnp.array([p + yawing * sin_pitch, q * cos_roll - r * sin_roll, yawing])
    spinning = u[1:] + 0.6 * jnp.array([-q * r, p * r, 0])  # the inertias are as 1 : 1 : 1.6
    return jnp.concatenate([x[3:6], u[0] * up - jnp.array([0, 0, GRAVITY]), turning, spinning])


system = js.System(
    quadrotor,
    disturbance=[0, 0, 0, 0.03, 0.03, 0.03, 0, 0, 0, 0, 0, 0],
    state_labels=[
        *(f"{name} (m)" for name in "xyz"),
        *(f"v{name} (m/s)" for name in "xyz"),
        *(f"{name} (rad)" for name in ("roll", "pitch", "yaw")),
        *(f"{name} (rad/s)" for name in "pqr"),
    ],
    input_labels=["thrust (m/s²)", *(f"{name} torque (rad/s²)" for name in ("roll", "pitch", "yaw"))],
)
in_a_pillar = js.Sublevel(lambda x: jnp.min(jnp.sum((x[:2] - PILLARS) ** 2, axis=1)) - RADIUS**2)
obstacles = in_a_pillar | js.Box([*WALL[0], *[-np.inf] * 10], [*WALL[1], *[np.inf] * 10])


def make_shield() -> js.Shield:
    domain, inputs = js.Box(-LIMITS, LIMITS), js.Box(HOVER - AUTHORITY, HOVER + AUTHORITY)
    return js.Shield(system, domain, inputs, TAU, rest=np.zeros(12), avoid=obstacles, between_samples=True)


def random_wishes(runs: int, periods: int, seed: int = 0) -> np.ndarray:
    """(runs, periods, 4): an agent picks any input within a quarter of the limits, and keeps it for half a second."""
    shares = np.random.default_rng(seed).uniform(-1, 1, (runs, periods // 25 + 1, 4))
    return HOVER + AUTHORITY * np.repeat(shares, 25, axis=1)[:, :periods] / 4


def from_above(flights: js.Trajectories, ax: "Axes") -> "Axes":
    from matplotlib.patches import Circle, Rectangle

    for shape in *(Circle(center, RADIUS) for center in PILLARS), Rectangle(WALL[0], *(WALL[1] - WALL[0])):
        ax.add_patch(shape).set(color="0.6", linewidth=0)
    ax.plot(flights.states[..., 0].T, flights.states[..., 1].T, lw=1)
    ax.set(xlim=(-3, 3), ylim=(-3, 3), aspect="equal", xlabel="x (m)", ylabel="y (m)", title="Flights, from above")
    return ax


def main() -> None:
    import matplotlib.pyplot as plt

    shield, wishes = make_shield(), random_wishes(runs=4, periods=750)
    print(shield.guarantee)
    flights = js.simulate(system, shield, np.zeros((4, 12)), 750, wanted=wishes)
    print(flights, f"{(flights.inputs == wishes).all(axis=-1).mean():.0%} of the wishes passed unchanged.")
    from_above(flights, plt.subplots(layout="constrained")[1])
    plt.savefig("quadrotor.png", dpi=150)
    print("Wrote quadrotor.png.")


if __name__ == "__main__":
    main()
