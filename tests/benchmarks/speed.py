"""Time, memory and results on the reference problems and two logarithmic ones, beside SCOTS if it is given."""

import argparse
import json
import re
import sys
from pathlib import Path

import measure

REFERENCE = {"dcdc": 593_089, "upright": 501_423, "vehicle": 48_158, "aircraft": 2_171_092}
PROBLEMS = [*REFERENCE, "balance", "cart-pole"]


def work(name, mode, reference):
    import numpy as np

    import jaxsym as js
    from jaxsym import examples

    if name == "balance":
        from jaxsym.examples import balance

        problem = balance.make(eta=0.01).replace(bound=js.GrowthBound([[0, 1], [9.81, -0.5]]))
    else:
        problem = examples.load(name)
    if mode == "once":
        winning, path = problem.solve(progress=False).winning, Path(reference, f"{name}.npz")
        return {"differ": int((winning != np.load(path)["winning"]).sum()) if path.exists() else "-"}
    return measure.compiled(problem if mode == "growth" else problem.replace(bound=js.Validated(mode)))


def time_scots(program):
    """SCOTS's examples print the time of the abstraction, and then that of the game."""
    runs = []
    while len(runs) < 7 and sum(run["total"] for run in runs) < 30:
        output, _, memory = measure.process([program])
        stages = [float(value) for value in re.findall(r"Elapsed time is (\S+) seconds", output)]
        if len(stages) != 2:
            sys.exit(f"{program} did not print two elapsed times.")
        runs.append({"total": sum(stages), "memory": memory})
    return measure.median(runs, "total")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=PROBLEMS, help=f"some of {', '.join(PROBLEMS)}")
    parser.add_argument("--scots", type=Path, help="a folder of built SCOTS programs, named as the problems")
    parser.add_argument("--reference", type=Path, default=Path("reference"), help="a folder of NAME.npz winning sets")
    args = parser.parse_args()
    results = {}
    measure.heading(
        "Problem",
        "Pairs",
        "Winning cells",
        "Differ",
        "Compile (s)",
        "Abstraction (s)",
        "Game (s)",
        "Whole process (s)",
        "Peak (GB)",
    )
    for name in args.names:
        options = args.reference.resolve()
        program = args.scots and args.scots.resolve() / name
        scots = time_scots(program) if program and program.exists() else None
        warm = measure.worker(__file__, name, "growth", options)
        once = measure.median(
            [measure.worker(__file__, name, "once", options) for _ in range(3 if name in REFERENCE else 1)],
            "process",
        )
        validated = [
            measure.worker(__file__, name, mode, options) for mode in ("float64", "float32") if name in REFERENCE
        ]
        results[name] = scots, warm, once, validated
        stages = [warm[stage] for stage in ("compile", "abstraction", "game")]
        measure.row(
            name,
            f"{warm['pairs']:,}",
            f"{warm['winning']:,}",
            once["differ"],
            *stages,
            once["process"],
            once["memory"],
        )

    measure.heading(
        "Problem",
        "SCOTS (s)",
        "SCOTS peak (GB)",
        "Once compiled",
        "Whole process",
        "Validated, once compiled",
    )
    for name, (scots, warm, once, validated) in results.items():
        if scots and validated:
            ratios = [
                f"{scots['total'] / seconds:.3g}x"
                for seconds in (warm["total"], once["process"], validated[0]["total"])
            ]
            measure.row(name, scots["total"], scots["memory"], *ratios)

    measure.heading(
        "Problem",
        "GrowthBound (s)",
        "Validated (s)",
        "Its compile (s)",
        "Wins, of the reference",
        "float32 (s)",
        "Wins in float32",
    )
    for name, (_, warm, _, validated) in results.items():
        if validated:
            double, single = validated
            shares = [f"{run['winning'] / REFERENCE[name]:.2%}" for run in validated]
            measure.row(name, warm["total"], double["total"], double["compile"], shares[0], single["total"], shares[1])


if __name__ == "__main__":
    print(json.dumps(work(*sys.argv[2:]))) if sys.argv[1:2] == ["--worker"] else main()
