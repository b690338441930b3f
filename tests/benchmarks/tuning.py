"""On five plants: a 16 x 16 sweep against separate solves, the estimate against the sweep, and `tune`."""

import sys
import time
from pathlib import Path

import jax
import measure
import numpy as np
from scipy.stats import spearmanr

import jaxsym as js

sys.path.insert(0, str(Path(__file__).parents[1]))
from tuning_problems import PROBLEMS

# The points that are solved with their own compilation. Their time is scaled to the whole sweep.
SEPARATE = [(1, 3), (5, 14), (8, 8), (11, 1), (14, 11)]


def agreement(exact, slopes, axis):
    """Where the exact volume moves one way by 3% of its largest over two points on each side, does the sign agree?"""
    exact, slopes = np.moveaxis(exact, axis, 0), np.moveaxis(slopes, axis, 0)[2:-2]
    before, after = exact[2:-2] - exact[:-4], exact[4:] - exact[2:-2]
    clear = (before * after > 0) & (np.abs(before + after) > 0.03 * exact.max())
    return f"{(np.sign(slopes) == np.sign(before))[clear].mean():.0%} of {clear.sum()}"


def study(problem, eta_range, tau_range):
    etas, taus = np.geomspace(*eta_range, 16), np.geomspace(*tau_range, 16)
    jax.clear_caches()
    started = time.perf_counter()
    result = js.sweep(problem, eta=etas, tau=taus)
    swept, started = time.perf_counter() - started, time.perf_counter()
    for i, j in SEPARATE:
        jax.clear_caches()
        assert problem.replace(eta=etas[i], tau=taus[j]).solve().volume == result.volume[i, j]
    separate = (time.perf_counter() - started) / len(SEPARATE) * result.volume.size

    estimate = jax.jit(jax.value_and_grad(lambda eta, tau: js.soft_volume(problem, eta, tau), (0, 1)))
    values = np.array([[jax.tree.leaves(estimate(eta, tau)) for tau in taus] for eta in etas])
    assert np.isfinite(values).all()
    rank = spearmanr(values[..., 0].ravel(), result.volume.ravel()).statistic
    signs = [agreement(result.volume, values[..., 1 + axis], axis) for axis in (0, 1)]

    budget = int(result.cells[4, 0])
    best, shares, solves = result.volume[result.cells <= budget].max(), [], []
    worst = np.unravel_index(result.volume.argmin(), result.volume.shape)
    for i, j in worst, (0, 0), (8, 8), (15, 4), (5, 15):
        tried = []
        start = problem.replace(eta=etas[i], tau=taus[j])
        tuned = js.tune(start, budget, tau=tau_range, callback=lambda *found, tried=tried: tried.append(found))
        shares.append(tuned.volume / best)
        solves.append(len(tried))
    return (
        swept,
        f"{separate / swept:.3g}x",
        float(rank),
        *signs,
        float(result.volume[worst] / best),
        f"{min(shares):.1%}",
        max(solves),
    )


measure.heading(
    "Problem",
    "Sweep (s)",
    "Against separate solves",
    "Rank correlation",
    "Sign in eta",
    "Sign in tau",
    "Worst start, of the best",
    "`tune`, least of 5",
    "Exact solves",
)
for number, (name, setting) in enumerate(PROBLEMS.items()):
    if str(number) in sys.argv[1:] or not sys.argv[1:]:
        measure.row(name, *study(*setting))
