"""A shield on three plants: the share of the box that it accepts, and what a call costs.

A period of its plan is timed against one of `sampled_loop.py` in the release 4d99517, if the Python of an environment
that has that release is given.
"""

import argparse
import json
import os
import sys
import time

import measure
import numpy as np

sys.path.insert(0, os.path.dirname(os.path.dirname(os.path.abspath(__file__))))

PERIODS, STATES, BATCH = 128, 4000, 1000
DOUBTS = [
    ("gust", 0.03),
    ("gust", 0.1),
    ("gust", 0.3),
    ("error", 0.003),
    ("error", 0.01),
    ("gain", 0.02),
    ("gain", 0.05),
]


def timed(function, *args, **keywords):
    started = time.perf_counter()
    result = function(*args, **keywords)
    return result, time.perf_counter() - started


def best(function, *args):
    return min(timed(function, *args)[1] for _ in range(3))


def rk4(case, x, u):
    from flying import TAU

    k1 = case.f(x, u)
    k2 = case.f(x + TAU / 2 * k1, u)
    k3 = case.f(x + TAU / 2 * k2, u)
    return x + TAU / 6 * (k1 + 2 * k2 + 2 * k3 + case.f(x + TAU * k3, u))


def ours(case):
    import jaxsym as js
    from jaxsym.shields.solver import Rows

    shield, making = timed(js.Shield, *case.arguments())
    compiling = timed(shield.contains, 0 * case.limits)[1]
    states, rng = case.states(STATES), np.random.default_rng(1)
    starts = states[shield.contains(states)]

    # A whole call for one state, over the periods that it enclosed.
    periods, rows = [], Rows(shield.initial_memory[None], starts[:1], np.full((1, len(case.steady)), np.nan))
    for x in starts[:200]:
        rows = rows._replace(x=x[None])
        periods.append(best(shield.solver, rows) / shield.solver(rows).periods[0])

    calls = []
    for x in starts[:10]:  # an agent that holds a corner of the inputs for a second at a time
        run = shield.start()
        for wish in np.repeat(case.steady + case.room * rng.choice([-1, 1], (4, len(case.room))), 50, axis=0):
            u, seconds = timed(run, x, wanted=wish)
            x = rk4(case, x, u)
            calls.append(seconds)

    wishes = case.steady + case.room * rng.uniform(-1, 1, (BATCH, len(case.room)))
    memory = shield.step(shield.initial_memory, starts[:BATCH])[0]
    batch = timed(shield.step, memory, starts[:BATCH], wanted=wishes)[1] / BATCH
    figures = {"accepts": len(starts) / STATES, "period": np.median(periods), "making": making + compiling}
    gain = -shield.solver.setting.backups.tunings.gain[1]
    return figures | {"median": np.median(calls), "worst": max(calls), "batch": batch, "gain": gain.tolist()}


def released(case, gain):
    """The seconds of a period for one state, under one of the shield's laws."""
    import jax
    import jax.numpy as jnp
    from flying import TAU
    from jaxsym.abstraction.bounds import Cells, Setting

    import jaxsym as js
    from jaxsym._runtime import Placement, float64
    from jaxsym.plants.feedback import Loop

    def f(x, u):  # that release takes no NumPy
        return type(case.f)(case.f.__code__, case.f.__globals__ | {"np": jnp})(x, u)

    def law(x, _):
        return jnp.clip(case.steady + np.array(gain) @ x, case.steady - case.room, case.steady + case.room)

    n, grid = len(case.limits), js.Grid(js.uniform_axis(-limit, limit, 20) for limit in case.limits)
    with float64():
        loop = Loop(js.System(f), n, np.zeros((1, 1)), law, np.zeros(n))
        setting = Setting(loop, grid, TAU, np.zeros(n), False, (PERIODS,), Placement.of(None))
        ((propagator, numbers, _),) = js.Validated().prepare(setting)
        enclose, numbers, times = jax.jit(propagator), jax.device_put(numbers), []
        for x in case.states(40) / 4:
            cells = jax.device_put([Cells(*np.reshape([at, at, 0, 0, 0], (5, 1, 1))) for at in x])
            assert np.isfinite(enclose(numbers, cells).end).all()
            times.append(best(lambda cells: jax.block_until_ready(enclose(numbers, cells)), cells) / PERIODS)
    return {"period": np.median(times)}


def under_doubt(name):
    """The share that is accepted, and of a gentle controller's wishes the share that passes, as the doubts grow."""
    from flying import ACCELERATIONS, CASES, fly

    import jaxsym as js

    case, cells = CASES[name], []
    pushed = np.isin(range(len(case.limits)), ACCELERATIONS[name])
    gain = js.Shield(*case.arguments()).solver.setting.backups.tunings.gain[-1] * 0.8
    for kind, size in DOUBTS:
        system = {"disturbance": size * pushed} if kind == "gust" else {}
        if kind == "gain":
            system = {"f": lambda x, u, w: case.f(x, w[0] * u), "uncertain": js.Box(1 - size, 1 + size)}
        try:
            shield = js.Shield(*case.arguments(**system), measurement_error=size * case.limits * (kind == "error"))
        except ValueError:
            cells.append("refused")
        else:
            cells.append(f"{shield.contains(case.states(500)).mean():.0%}")

    def gentle(x):
        return case.steady - x @ gain.T + 0.02 * case.room * np.sin(7 * x.sum(axis=1, keepdims=True))

    runs = fly(js.Shield(*case.arguments()), case.f, case.states(20) / 3, 100, gentle)
    passed = (runs.inputs == np.stack([gentle(x) for x in runs.samples.swapaxes(0, 1)[:-1]], axis=1)).all(axis=-1)
    measure.row(name, f"{passed.mean():.1%}", *cells)


def main():
    from flying import CASES, TAU

    if sys.argv[1:2] == ["--worker"]:
        case = CASES[sys.argv[2]]
        return print(json.dumps(released(case, json.loads(sys.argv[3])) if sys.argv[3:] else ours(case)))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", metavar="PYTHON")
    parser.add_argument("--plant", choices=CASES, action="append")
    parser.add_argument("--doubts", action="store_true", help="the shares under disturbances and errors, and no times")
    args = parser.parse_args()
    if args.doubts:
        measure.heading("Plant", "Gentle wishes that pass", *(f"{kind} {size:g}" for kind, size in DOUBTS))
        return [under_doubt(name) for name in args.plant or CASES]
    titles = "Median call / tau", "Worst call / tau", "A state of 1,000 (ms)", "First call (s)", "Peak (GB)"
    measure.heading("Plant", "Accepts", "A period (µs)", "Against released", *titles)
    for name in args.plant or CASES:
        own, ratio = measure.worker(__file__, name), ""
        if args.released:
            command = [args.released, os.path.abspath(__file__), "--worker", name, json.dumps(own["gain"])]
            ratio = own["period"] / json.loads(measure.process(command, **measure.NO_CACHE)[0])["period"]
        times = own["median"] / TAU, own["worst"] / TAU, 1e3 * own["batch"], own["making"]
        measure.row(name, f"{own['accepts']:.1%}", 1e6 * own["period"], ratio, *times, own["memory"])


if __name__ == "__main__":
    main()
