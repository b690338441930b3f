"""What `jaxsym bench` measures on JAX's default device. This is the command's own, and no public interface."""

import math
import statistics
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsym import examples
from jaxsym._progress import progress_bar
from jaxsym._runtime import Placement
from jaxsym.bounds.validated import Validated
from jaxsym.checks.arithmetic import check_arithmetic
from jaxsym.checks.certificate import CertificateError

# The winning cells that SCOTS v0.2 finds, with the bounds that these examples have.
KNOWN = {"dcdc": 593_089, "upright": 501_423, "vehicle": 48_158, "aircraft": 2_171_092}
LEAST_SHARE = 0.998  # of those, for Validated
_MOST_REPEATS, _ENOUGH_SECONDS = 5, 3.0


class Arithmetic(NamedTuple):
    precision: str
    values: int
    faults: list[str]


class Solve(NamedTuple):
    problem: str
    bound: str
    winning_cells: int | None
    known_cells: int
    first_seconds: float  # with compilation
    later_seconds: float  # the median
    fault: str | None


def device() -> dict[str, str]:
    chosen = Placement.of(None).devices[0]
    return {"platform": chosen.platform, "kind": chosen.device_kind, "jax": jax.__version__}


def measure(names: Sequence[str]) -> tuple[list[Arithmetic], list[Solve]]:
    """Check the arithmetic, and solve the named problems (all, if none is named) with both kinds of bound."""
    for name in names:
        if name not in KNOWN:
            raise ValueError(f"{name!r} is not a reference problem. Choose from {', '.join(KNOWN)}.")
    cases = [(name, by_hand) for name in dict.fromkeys(names or KNOWN) for by_hand in (False, True)]
    arithmetic, solves = [], []
    with progress_bar(None, "bench", " checks", 2 + len(cases)) as bar:
        for dtype in (np.float64, np.float32):
            arithmetic.append(Arithmetic(dtype.__name__, *check_arithmetic(dtype)))
            bar.update(1)
        for case in cases:
            solves.append(_solve(*case))
            bar.update(1)
    return arithmetic, solves


def _solve(name: str, by_hand: bool) -> Solve:
    problem, known = examples.load(name), KNOWN[name]
    if not by_hand:
        problem = problem.replace(bound=Validated())
    bound, counts = type(problem.bound).__name__, set()
    seconds: list[float] = []
    while len(seconds) <= _MOST_REPEATS and sum(seconds[1:]) < _ENOUGH_SECONDS:
        started = time.perf_counter()
        try:
            controller = problem.solve(progress=False)
        except (CertificateError, MemoryError, jax.errors.JaxRuntimeError) as error:
            return Solve(name, bound, None, known, math.nan, math.nan, f"{type(error).__name__}: {error}")
        seconds.append(time.perf_counter() - started)
        counts.add(int(np.count_nonzero(controller.winning)))
    won, fault = min(counts), None
    if len(counts) > 1:
        fault = f"the count changes from run to run, between {won:,} and {max(counts):,}"
    elif by_hand and won != known:
        fault = f"{won:,} cells win, and not the known {known:,}"
    elif won < LEAST_SHARE * known:
        fault = f"{won:,} cells win, fewer than {LEAST_SHARE:.1%} of the known {known:,}"
    return Solve(name, bound, won, known, seconds[0], statistics.median(seconds[1:]), fault)
