"""The figures of docs/modes.md: what a late or slow actuator wins, and what its time and memory grow with."""

import time

import numpy as np

import jaxsym as js
from jaxsym import examples
from jaxsym.examples.balance import inverted_pendulum

GRID = js.Grid([js.uniform_axis(-1, 1, 200), js.uniform_axis(-3, 3, 200)])
UPRIGHT = js.Problem(js.System(inverted_pendulum), GRID, np.linspace(-5, 5, 5), 0.02, js.Stay(js.Box(GRID.lo, GRID.hi)))


def row(name, problem):
    """Timed once it is compiled."""
    problem.solve()
    started = time.perf_counter()
    model = problem.abstract()
    share = js.synthesize(model, problem.spec).volume / problem.grid.volume()
    seconds, megabytes = time.perf_counter() - started, np.prod(model.table.shape) * 2 / 1e6
    print(f"| {name} | {share:.1%} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    print("| Problem | Wins | Time (s) | Boxes (MB) |")
    for changes in {}, {"delay": 0.1}, {"rate_limit": 20}:
        row(f"pendulum, {changes}", UPRIGHT.replace(holds="auto", **changes))
    for name in "pursuit", "thermostat":
        row(name, examples.load(name))
    for tau in 0.02, 0.002, 0.0002:
        row(f"a delay of 0.1 in {0.1 / tau:.0f} periods", UPRIGHT.replace(tau=tau, delay=0.1))
    for delay in 0.2, 0.4:
        row(f"a delay of {delay}", UPRIGHT.replace(delay=delay))
    for count in 3, 9:
        row(f"a delay of 0.1 with {count} inputs", UPRIGHT.replace(delay=0.1, inputs=np.linspace(-5, 5, count)))
