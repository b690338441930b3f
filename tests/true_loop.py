"""A closed loop in NumPy alone. The delay, the jumps and the clocks are modelled here, and not by jaxsym."""

from typing import NamedTuple

import numpy as np
import plain

PARTS = 10  # of a period. A delay must be a whole number of them.


class Runs(NamedTuple):
    samples: np.ndarray  # (runs, periods + 1, n)
    paths: np.ndarray  # (runs, periods, PARTS, n): from just after each jump
    inputs: np.ndarray  # (runs, periods, m): as the controller returned them; NaN once it has none


def starts_in(controller, count, rng, cells=None):
    """Corners of winning cells, a hair inside."""
    lo, hi = controller.grid.bounds(rng.choice(np.argwhere(controller.winning if cells is None else cells), count))
    return lo + (hi - lo) * rng.choice([1e-9, 1 - 1e-9], lo.shape)


def stepper(controller):
    """`controller.step`, with NaN in place of an error."""

    def step(memory, x, wanted=None):
        move = controller.move(memory, x, wanted=wanted)
        return move.memory, move.u

    return step


def run(step, rate, x, tau, periods, *, jump=None, delay=0.0, acting=0.0, memory=0, wish=None, error=None):
    """`rate(x, u)` and `jump(x, u)` take and give one row an axis. `wish()` and `error()` give a row a run."""
    late, memory = round(delay / tau * PARTS), np.broadcast_to(memory, len(x))
    assert np.isclose(late, delay / tau * PARTS)
    samples, paths, inputs = [x], [], []
    for k in range(periods):
        memory, u = step(memory, x if error is None else x + error(), None if wish is None else wish())
        inputs.append(u)
        for part in range(PARTS):
            sent = (k * PARTS + part - late) // PARTS
            now = (inputs[sent] if sent >= 0 else np.full(u.shape, acting)).T
            if jump is not None and part == 0:
                x = np.transpose(np.broadcast_arrays(*jump(x.T, now)))
            paths.append(x)
            x = plain.rk4(lambda y: np.transpose(np.broadcast_arrays(*rate(y.T, now))), x, tau / PARTS, 1)  # noqa: B023
        samples.append(x)
    by_period = np.stack(paths, axis=1).reshape(len(x), periods, PARTS, -1)
    return Runs(np.stack(samples, axis=1), by_period, np.stack(inputs, axis=1))
