"""A tube against runs of random linear plants, under a saturated law and the worst of all that is in doubt."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsym._runtime import float64
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Link
from jaxsym.shields.kernels import as_one_kernel
from jaxsym.shields.tube import Doubts, Period, Tube

PERIODS, RUNS = 12, 2000


@functools.partial(jax.jit, static_argnums=0)
def tubes_of(marked, center, radius, period, doubts, coordinates):
    metric = np.eye(len(center))

    def advance(tube, _):
        following, needed = tube.after(period, doubts, metric)
        return following, (following, needed)

    start = Tube.of(center, radius, doubts, metric)
    last, steps = as_one_kernel(lambda: jax.lax.scan(advance, start, length=PERIODS), marked)
    return *steps, last.norm(coordinates, 0 * center)


def drawn(n, m, count, rng):
    def small(*shape):
        return 10 ** rng.uniform(-4, -1.5) * rng.random(shape)

    law = Link(rng.normal(size=m) / 3, rng.normal(size=(m, n)), np.sort(small(m, 2)))
    matrix = np.hstack([0.8 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, m)) / 5])
    plant = Link(rng.normal(size=n) / 10, matrix, np.sort(small(n, 2)))
    period = Period(
        rng.normal(size=n + m) / 10, np.full(n + m, 20.0), law, Interval(-rng.random(m), rng.random(m)), plant
    )
    doubts = Doubts(small(n), small(m), np.eye(count)[rng.integers(count, size=n + m)])
    return rng.normal(size=n) / 2, small(n) * 10, period, doubts, rng.normal(size=(n, n))


@pytest.mark.parametrize(("n", "m", "count"), [(1, 1, 1), (3, 2, 2)])
@given(seed=st.integers(0, 10**6))
@settings(max_examples=30)
def test_it_holds_every_run(n, m, count, seed):
    rng = np.random.default_rng(seed)
    center, radius, period, doubts, coordinates = arguments = drawn(n, m, count, rng)
    with float64():
        tubes, needed, norm = jax.tree.map(np.asarray, tubes_of(True, *arguments))

    def corners(size):
        return size * rng.choice([-1, 1], (RUNS, np.shape(size)[-1]))

    def through(link, offsets):
        share = np.abs(offsets).max(axis=1, keepdims=True) / 20
        errors = link.errors[:, 0] * (1 - share) + link.errors[:, 1] * share
        return link.arrival + offsets @ link.matrix.T + corners(errors)

    x, directions = center + corners(radius), rng.normal(size=(50, n))
    for k in range(PERIODS):
        u = np.clip(through(period.law, x + corners(doubts.reading) - period.about[:n]), *period.limits)
        offsets = np.hstack([x, u + corners(doubts.input)]) - period.about
        assert (np.abs(offsets) <= needed[k]).all() and (needed[k] < 20).all()
        x = through(period.plant, offsets)
        reach = np.sqrt(np.einsum("li,ijk,lj->lk", directions, tubes.forms[k], directions)).sum(axis=1)
        assert (np.abs(x - tubes.center[k]) <= tubes.radius[k]).all()
        assert ((x - tubes.center[k]) @ directions.T <= reach).all()
    assert (np.linalg.norm(x @ coordinates.T, axis=1) <= norm).all()


def test_one_kernel_gives_the_same_tubes():
    arguments = drawn(3, 2, 2, np.random.default_rng(0))
    with float64():
        for ours, plain in zip(*(jax.tree.leaves(tubes_of(marked, *arguments)) for marked in (True, False))):
            np.testing.assert_allclose(ours, plain, rtol=1e-9)
