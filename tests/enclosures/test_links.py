"""Links against true motions, from the corners of their boxes and under extreme noise."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.enclosures import links
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.plants.feedback import with_held_input
from jaxsym.shields.dynamics import Traced

POINTS, RUNS, TAU, PIECES = 16, 300, 0.2, 20
NOISE = np.array([0.0, 0.02, 0.0])


def swing(x, u, w):
    return np.array([x[1], w[0] * u[0] * np.cos(x[0]) - 9 * np.sin(x[0]) - np.abs(x[1]) * x[1] / 2])


def traced(system):
    held = with_held_input(system, 2, 1)
    return Traced(*Enclosure.of(held.graph, held.uncertain.nominal, 3, not system.discrete, held.uncertain, 2), NOISE)


def trial(share, rng):
    about, radius = rng.uniform(-2, 2, (3, POINTS)), 10 ** rng.uniform(-3, -1, (3, POINTS))
    return about, radius, share * radius * rng.choice([-1, 1], (RUNS, 3, POINTS))


def misses(link, offsets, ends, share):
    """As shares of what the link allows."""
    link = jax.tree.map(np.asarray, link)
    predicted = link.arrival + np.einsum("ijp,rjp->rip", link.matrix, offsets)
    return np.abs(ends - predicted)[:, :2] / np.asarray(link.error_at(share))[:2]


@pytest.fixture(scope="module")
def of_flow():
    with float64():
        plant = traced(js.System(swing, uncertain=js.Box([0.99], [1.01])))
    return jax.jit(lambda about, radius, steps: links.of_flow(plant.motion, about, radius, TAU, steps))


@pytest.mark.slow
@pytest.mark.parametrize(("share", "steps"), [(0, 4), (0.3, 4), (1, 4), (1, 16)])
def test_a_period_of_flow_and_its_path(of_flow, share, steps):
    rng = np.random.default_rng(steps)
    about, radius, offsets = trial(share, rng)
    with float64():
        link, detours = jax.tree.map(np.asarray, of_flow(about, radius, steps))
    path, signs = [about + offsets], rng.choice([-1, 1], (2, RUNS, POINTS))
    for _ in range(PIECES):
        signs[:, RUNS // 2 :] = rng.choice([-1, 1], signs[:, RUNS // 2 :].shape)

        def rate(z):
            z = z.swapaxes(0, 1)
            rates = swing(z[:2], z[2:], 1 + 0.01 * signs[:1]) + NOISE[:2, None, None] * signs[1]
            return np.concatenate([rates, 0 * z[2:]]).swapaxes(0, 1)

        path.append(plain.rk4(rate, path[-1], TAU / PIECES, 4))
    with float64():
        shares = misses(link, offsets, path[-1], share)
    assert 0.5 < shares.max() <= 1
    for end, (lo, hi) in zip([path[0], path[-1], 0 * path[0]], detours, strict=True):
        assert ((lo <= path - end) & (path - end <= hi)).all()


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_a_function_with_a_jump_and_a_root(share):
    def f(x, u):
        return np.array([x[0] * u[0] + np.sign(x[1]) / 10, np.sqrt(x[0] + 1) * np.maximum(x[1], u[0])])

    about, radius, offsets = trial(share, np.random.default_rng(1))
    about[1, :4], about[0, 4] = 0, -1 + radius[0, 4] / 2
    with float64(), np.errstate(invalid="ignore"):
        link = jax.jit(
            lambda: links.of_function(traced(js.System(f, discrete=True)).motion, jnp.array(about), radius)
        )()
        z = (about + offsets).swapaxes(0, 1)
        ends = np.concatenate([f(z[:2], z[2:]), z[2:]]).swapaxes(0, 1) + NOISE[:, None]
        shares = misses(link, offsets, ends, share)
    is_defined = about[0] - radius[0] > -1
    assert np.isnan(shares[..., ~is_defined]).all() and 0.5 < shares[..., is_defined].max() <= 1 + 1e-12
