"""Lists of inputs in the wrong shape, and very long ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js
from jaxsym.abstraction import selection
from jaxsym.plants.plant import MOST_INPUTS, Plant

GRID = js.Grid([js.uniform_axis(-1, 1, 4)] * 2)
BY_CHANNEL = [np.linspace(-1, 1, 4), np.linspace(-2, 2, 4)]


def said(f, inputs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        js.abstract(js.System(f), GRID, inputs, 0.1, js.GrowthBound(np.ones((2, 2))))
    return caught


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: [u[0] - x[0], u[1]],
        lambda x, u: jnp.sort(x * jnp.clip(2 * u, -1, 1)[:2]),
        lambda x, u: jax.lax.cond(x[0] > 0, lambda v: v[0] * x, jax.checkpoint(lambda v: v[1] * x), u),
        lambda x, u: jnp.array([*u])[:2],
    ],
)
def test_unread_channels_are_named_once_at_the_users_line(f):
    (warning,) = said(f, BY_CHANNEL)
    assert "never reads u[2], u[3]." in str(warning.message) and "(2, 4)" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize(
    "f, inputs",
    [
        (lambda x, u: -x, [0]),
        (lambda x, u: np.ones((2, 4)) @ u, BY_CHANNEL),
        (lambda x, u: u[::-1][:2] + u[0] * u[-3], BY_CHANNEL),
        (lambda x, u: x * u[(x[0] > 0).astype(int) * 3], BY_CHANNEL),
        (lambda x, u: jnp.sort(u)[:2], BY_CHANNEL),
    ],
)
def test_no_warning_where_every_channel_may_be_read(f, inputs):
    assert not said(f, inputs)


def test_too_many_inputs_are_refused():
    with pytest.raises(ValueError, match=f"1,000,000 rows.*at most {MOST_INPUTS:,}.*fewer"):
        js.abstract(js.System(lambda x, u: u - x), GRID, np.linspace(-1, 1, 10**6), 0.1)


def test_a_table_with_an_entry_for_each_of_many_inputs():
    gains = np.random.default_rng(0).integers(0, 9, 100_000).astype(float)
    system = js.System(lambda x, u: x * jnp.asarray(gains)[u[0].astype(int)])
    plant = Plant(system, 1, np.arange(100_000.0)[::-1, None])
    assert (plant.table[-1] == gains[::-1]).all()


@pytest.mark.slow
def test_sorting_selects_the_inputs_that_comparing_does():
    grid, enabled = js.Grid([js.log_axis(-1, 1, 0.3, 0.1)] * 2), []
    system, inputs = js.System(lambda x, u: jnp.array([1, -0.3]) * u - x), np.sin(np.arange(300.0))
    cells = np.stack(np.indices(grid.shape), axis=-1)[:, :, None]
    for count in 300, 200:  # an input's fate depends on the earlier ones only
        model = js.abstract(system, grid, inputs[:count], 0.3, js.GrowthBound(-np.eye(2)), mu=0.1)
        enabled.append(model.successors(cells, np.arange(200))[2])
    assert 200 <= selection._MOST_COMPARED < 300
    assert (enabled[0] == enabled[1]).all() and 0.01 < enabled[0].mean() < 0.5
