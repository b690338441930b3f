"""Ten times the cells, long holds, start-up, and a billion pairs. Name some of: tenfold holds start-up billion."""

import json
import statistics
import sys
import tempfile

import measure


def work(name, size):
    import jaxsym as js
    from jaxsym.examples import balance, upright

    if name == "billion":
        return measure.staged(upright.make(2049, 241).replace(bound=js.Validated()))[0]
    if name == "longest":
        return measure.compiled(balance.make().replace(tau=0.01, holds=[2**k for k in range(int(size).bit_length())]))
    problem = upright.make(int(size)) if name.startswith("upright") else balance.make(eta=float(size))
    return measure.compiled(problem.replace(bound=js.Validated(), holds=[1, 2, 4] if "holds" in name else 1))


def tenfold():
    measure.heading("Problem", "Cells", "Rounds", "Time (s)", "ns a pair and round", "Peak (GB)")
    for name, sizes in ("upright", (649, 2053)), ("upright with holds", (325, 1027)), ("balance", (0.06, 0.019)):
        for size in sizes:
            run = measure.worker(__file__, name, size)
            measure.row(
                name,
                f"{run['cells']:,}",
                run["rounds"],
                run["total"],
                1e9 * run["total"] / run["pairs"] / run["rounds"],
                run["memory"],
            )


def holds():
    one, many = (measure.worker(__file__, "longest", periods)["abstraction"] for periods in (1, 32))
    measure.heading("One period (s)", "Holds of 1, 2, 4 ... 32 (s)", "Ratio")
    measure.row(one, many, f"{many / one:.2g}x")


def start_up():
    importing = [sys.executable, "-c", "import jax.numpy, matplotlib.pyplot"]
    running = [sys.executable, "-m", "jaxsym", "run", "pendulum"]
    with tempfile.TemporaryDirectory() as cache:
        first = measure.process(running, XDG_CACHE_HOME=cache)[1]
        pairs = [
            [measure.process(command, XDG_CACHE_HOME=cache)[1] for command in (importing, running)] for _ in range(5)
        ]
    imports, again = map(statistics.median, zip(*pairs))
    measure.heading("Imports (s)", "`jaxsym run pendulum`, first (s)", "Again (s)", "Again, over the imports")
    measure.row(imports, first, again, f"{again / imports:.2g}x")


def billion():
    run = measure.worker(__file__, "billion", 0)
    measure.heading("Pairs", "Boxes stored", "Winning cells", "Rounds", "Whole process (s)", "Peak (GB)")
    measure.row(
        f"{run['pairs']:,}",
        run["stored"],
        f"{run['winning']:,}",
        run["rounds"],
        run["process"],
        run["memory"],
    )


if __name__ == "__main__":
    parts = {"tenfold": tenfold, "holds": holds, "start-up": start_up, "billion": billion}
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(work(*sys.argv[2:])))
    else:
        for part in sys.argv[1:] or parts:
            parts[part]()
