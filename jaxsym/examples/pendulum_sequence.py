"""The paper's sequence of motions S1, S1, S2, S1, S1, from (-0.48, 0): replayed, and then certified."""

import numpy as np

import jaxsym as js
from jaxsym.examples.pendulum import problem as pendulum

PAPER_GRID = js.Grid([js.log_axis(-0.9, 0.9, eta=0.2, deadzone=0.4)] * 2)
PAPER_SECONDS = 11.8
START = (-0.48, 0.0)
# Each leg is the paper's input, and a point of the cell to enter.
S1 = [(1.4991, (0, 0)), (-1.2127, START)]
S2 = [(2.1230, (0, 0.48)), (2.4914, (0.48, 0)), (-2.4914, (0, -0.48)), (-2.0074, START)]
LEGS = S1 + S1 + S2 + S1 + S1

on_paper_grid = pendulum.replace(
    grid=PAPER_GRID,
    spec=js.Visit([js.Box(*PAPER_GRID.bounds(PAPER_GRID.locate(point))) for _, point in LEGS]),
    initial=START,
)
# The paper's cells, split evenly into cells 0.0125 wide.
problem = on_paper_grid.replace(grid=js.Grid([js.uniform_axis(-0.9, 0.9, 144)] * 2))


def _one_period(x: np.ndarray, u: float) -> np.ndarray:
    def rate(x: np.ndarray) -> np.ndarray:
        return np.array([x[1], -1.96 * np.sin(x[0]) - 6 * x[1] + u])

    h = pendulum.tau / 200
    for _ in range(200):  # the midpoint rule
        x = x + h * rate(x + h / 2 * rate(x))
    return x


def replay() -> js.Trajectories:
    """The paper's inputs, each held until a sample lies in the next cell."""
    states, inputs, reached = [np.array(START)], [], [0]
    for u, point in LEGS:
        goal, arrived = PAPER_GRID.locate(point), False
        while not arrived:
            states.append(_one_period(states[-1], u))
            inputs.append([u])
            arrived = bool((PAPER_GRID.locate(states[-1]) == goal).all())
            reached.append(reached[-1] + arrived)
    times = pendulum.tau * np.arange(len(states))
    return js.Trajectories(times, np.array(states), np.array(inputs), np.array(reached), np.array(len(inputs)))


def extras() -> tuple[dict[str, float], dict[str, object]]:
    """What `jaxsym run` adds for this example: figures, and the paper's three pictures."""
    run, labels = replay(), pendulum.labels
    model = on_paper_grid.replace(mu=0.002).abstract()
    pictures: dict[str, object] = {
        "paper_graph": lambda ax: js.plot.transition_graph(model, ax, labels=labels),
        "paper_trajectory": lambda ax: js.plot.grid(PAPER_GRID, run, ax, labels=labels),
        "paper_input": lambda ax: js.plot.inputs(run, ax),
    }
    return {"replay_seconds": round(float(run.times[-1]), 9), "paper_seconds": PAPER_SECONDS}, pictures
