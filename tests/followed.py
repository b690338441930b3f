"""The scalar program of a plant against plain calls of the plant, with none of jaxsym's own checks."""

import numpy as np

import jaxsym as js
from jaxsym._arrays import on_host
from jaxsym._runtime import float64
from jaxsym.plants.plant import Plant
from jaxsym.programs.evaluation import evaluate

INPUTS = np.array([[-1.0], [0.0], [1.0]])


def called(f, x, u):
    try:
        with np.errstate(all="ignore"):
            return np.array(f(x.copy(), u.copy()), float).ravel()
    except (ArithmeticError, AssertionError, LookupError, UnboundLocalError, ValueError):
        return np.full(len(x), np.nan)


def agrees(f, points=120):
    plant, rng = Plant(js.System(f), 2, INPUTS), np.random.default_rng(7)
    x, choices = rng.uniform(-1.2, 1.2, (points, 2)), rng.integers(0, len(INPUTS), points)
    x[: points // 6] = rng.choice([-1, -0.5, 0.25, 0.5, 1], (points // 6, 2))  # on the thresholds
    with on_host():
        values = evaluate(plant.graph.program(plant.written), list(x.T), list(plant.table[:, choices]))
    with float64():
        expected = np.array([called(f, state, INPUTS[k]) for state, k in zip(x, choices)])
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(np.transpose(np.broadcast_arrays(*values, x[:, 0])[:-1]), expected, 1e-9, 1e-12)
    return plant
