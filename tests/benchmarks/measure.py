"""What the benchmarks share: processes with their time and memory, staged solves, and tables."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

NO_CACHE = {"JAX_ENABLE_COMPILATION_CACHE": "0"}


def process(command, **environment):
    """Run `command` in an empty folder. Returns its output, its seconds and its peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        child = subprocess.Popen(command, cwd=folder, env={**env, **environment}, stdout=subprocess.PIPE, text=True)
        output = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
        return (
            output,
            time.perf_counter() - started,
            usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        )


def worker(script, *args):
    """Run a benchmark's own `--worker` mode in a fresh process, which prints one JSON object."""
    output, seconds, memory = process(
        [sys.executable, os.path.abspath(script), "--worker", *map(str, args)], **NO_CACHE
    )
    return {**json.loads(output.splitlines()[-1]), "process": seconds, "memory": memory}


def staged(problem):
    """Solve, and time the abstraction and the game apart. Returns the figures and the controller."""
    import jax

    from jaxsym._runtime import float64
    from jaxsym.goals.promise import CellSets
    from jaxsym.synthesis import solve

    started = time.perf_counter()
    model = problem.abstract()
    with float64():
        model.table.explore(CellSets(problem.spec.promise, model.grid, model.measurement_error).free, False)
        jax.block_until_ready(model.table.arrays(0))
    middle = time.perf_counter()
    solution = solve(model, problem.spec, progress=False)
    end = time.perf_counter()
    figures = {
        "abstraction": middle - started,
        "game": end - middle,
        "total": end - started,
        "rounds": solution.rounds,
    }
    sizes = {
        "cells": problem.grid.size,
        "pairs": problem.grid.size * len(problem.inputs) * len(model.holds),
        "stored": model.stores_boxes,
    }
    return {**figures, **sizes, "winning": int(solution.controller.winning.sum())}, solution.controller


def compiled(problem):
    """The median run once compiled, and what the first run took beyond it."""
    first = staged(problem)[0]
    runs = []
    while len(runs) < 7 and sum(run["total"] for run in runs) < 5:
        runs.append(staged(problem)[0])
    middle = median(runs, "total")
    return {**middle, "compile": max(0.0, first["total"] - middle["total"])}


def median(runs, key):
    value = statistics.median_low(run[key] for run in runs)
    return next(run for run in runs if run[key] == value)


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )


def heading(*titles):
    print()
    row(*titles)
    print("|" + "---|" * len(titles))
