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


def timed(function, *args, **keywords):
    started = time.perf_counter()
    result = function(*args, **keywords)
    return result, time.perf_counter() - started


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
        results, seconds = timed(shield.solver, rows._replace(x=x[None]))
        periods.append(seconds / int(results.periods[0]))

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
            reached, seconds = timed(lambda cells: jax.block_until_ready(enclose(numbers, cells)), cells)
            assert np.isfinite(reached.end).all()
            times.append(seconds / PERIODS)
    return {"period": np.median(times)}


def main():
    from flying import CASES, TAU

    if sys.argv[1:2] == ["--worker"]:
        case = CASES[sys.argv[2]]
        return print(json.dumps(released(case, json.loads(sys.argv[3])) if sys.argv[3:] else ours(case)))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", metavar="PYTHON")
    parser.add_argument("--plant", choices=CASES, action="append")
    args = parser.parse_args()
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
