"""The swing-up with the least energy, beside the quickest."""

import numpy as np
import pytest

import jaxsym as js
from jaxsym.examples.least_energy import TAU, problem, quickest


@pytest.mark.slow
def test_it_is_slower_and_cheaper_and_keeps_its_bound():
    model, rng = problem.abstract(), np.random.default_rng(0)
    cheap, quick = (js.synthesize(model, spec) for spec in (problem.spec, quickest.spec))
    assert np.array_equal(cheap.winning, quick.winning) and (cheap.steps >= quick.steps).all()
    starts = np.vstack([problem.initial, rng.uniform([-3, -5], [3, 5], (300, 2))])
    runs = [js.simulate(problem.system, controller, starts, int(cheap.steps.max())) for controller in (cheap, quick)]
    paid, paid_in_haste = (TAU * np.nansum(run.inputs**2, axis=(1, 2)) for run in runs)
    assert (runs[0].arrival >= 0).all() and paid[0] < 0.7 * paid_in_haste[0]
    assert (paid <= cheap.cost[tuple(problem.grid.locate(starts).T)] * (1 + 1e-12)).all()
