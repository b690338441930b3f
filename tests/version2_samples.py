"""The problems behind the samples of format version 2, and how commit 4d99517 wrote those.

To write them again, run this file with a checkout of that commit on PYTHONPATH.
"""

from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsym as js

DATA = Path(__file__).parent / "data"
TEXT, TAUS = "a function", [0.2, 0.3]  # the lowered text of a function depends on the version of JAX
GRID = js.Grid(js.uniform_axis(-1, 1, 24))
LEFT, RIGHT, WALL = js.Box(-0.7, -0.2), js.Box(0.1, 0.6), js.Box(0.8, 1)
BASE = js.Problem(js.System(lambda x, u: u), GRID, [-1, -0.5, 0, 0.5, 1], 0.2, js.Reach(RIGHT), js.Lipschitz(0))
MAP = BASE.replace(system=js.System(lambda x, u: 1.1 * x + 0.2 * u, discrete=True), bound=None)


def law(x, v):
    return jnp.clip(3 * (v[0] - x[0]) - jnp.where(x[0] > 0, jnp.sin(x[0]), x[0] ** 3), -2, 2)


def reversing(x, u):
    """Far on the left the input acts the other way, so the table must bring the state to the law of `Converge`."""
    return x + 0.2 * u * jnp.where(x > -0.7, 1, -3)


CONTROLLERS = {
    "law": MAP.replace(feedback=law, holds=[1, 2], measurement_error=0.002),
    "converge": MAP.replace(system=js.System(reversing, discrete=True), spec=js.Converge([0.1])),
    "formula": BASE.replace(spec=js.Temporal("G !wall & G F left & G F right", wall=WALL, left=LEFT, right=RIGHT)),
    "cost": BASE.replace(spec=js.Reach(RIGHT, avoid=WALL, cost=lambda x, u: u[0] ** 2 + jnp.abs(x[0]))),
}
SWEEPS = [
    CONTROLLERS["law"],
    MAP.replace(spec=js.Converge([0.1])),
    CONTROLLERS["formula"],
    CONTROLLERS["cost"],
    BASE.replace(holds=[1, 3]),
    MAP.replace(input_slack=0.05, admissible=lambda x, u: x * u - 0.5),
    MAP.replace(system=js.System(lambda x, u, w: x + w * u, discrete=True, uncertain=js.Box(0.18, 0.22))),
]


def answers(controller):
    """All that a controller says, at some states on and off the grid and with every memory."""
    memory, x = (part.ravel() for part in np.meshgrid(np.arange(controller.memories), np.linspace(-1.03, 1.02, 37)))
    x, known = x[:, None], controller.contains(x[:, None], memory)
    found = {
        "words": np.array([controller.kind, controller.guarantee]),
        "steps": controller.steps,
        "allowed": controller.allowed(x, memory),
        "known": known,
        "asked": np.column_stack([memory, x])[known],
        "step": np.column_stack(controller.step(memory[known], x[known])),
    }
    if not controller.has_law:
        found["filtered"] = np.column_stack(controller.step(memory[known], x[known], wanted=np.sin(40 * x[known])))
    if controller.cost is not None:
        found["cost"] = controller.cost
    if controller.final is not None:
        found["final"] = np.hstack([controller.final.point, controller.final.near, controller.final.periods])
    return found


if __name__ == "__main__":
    for name, problem in CONTROLLERS.items():
        made = problem.solve()
        made.save(DATA / f"version2-{name}.jaxsym")
        np.savez_compressed(DATA / f"version2-{name}-answers.npz", **answers(made))
    (DATA / "version2-sweep.jsonl").unlink(missing_ok=True)
    with mock.patch.object(jax.stages.Lowered, "as_text", lambda self: TEXT):
        for problem in SWEEPS:
            js.sweep(problem, tau=TAUS, checkpoint=DATA / "version2-sweep.jsonl", devices=None)
