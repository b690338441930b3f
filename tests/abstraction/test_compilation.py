"""An edit of the plant or the grid reuses compiled code, and nothing that held only before the edit."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxsym as js

pytestmark = pytest.mark.unoptimised


@pytest.fixture
def compiled():
    """A list that grows with each compilation, and with each program read from a cache on disk."""
    events = []

    def listen(event, *_, **__):
        if "backend_compile" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.clear_caches()
    return events


def test_a_new_constant_compiles_nothing_and_gets_its_own_boxes(compiled):
    grid, tau, inputs = js.Grid(js.uniform_axis(-1, 1, 200)), 0.1, [-0.5, 0.5]
    cells, counts = np.arange(200)[:, None], []
    # Every input leaves by a face, so that no plant here has walls, which are compiled in.
    for gain, mass, limit in [(0.3, 7.0, 0.4), (-0.2, 3.0, 0.7), (1.0, -9.0, 0.1), (0.25, 0.25e2, np.inf)]:

        def f(x, u, np=jnp, gain=gain, mass=mass, limit=limit):
            return 4 * u[0] + gain * np.minimum(x, limit) - x * x / mass

        compiled.clear()
        model = js.abstract(js.System(f), grid, inputs, tau)
        assert js.synthesize(model, js.Stay(js.Box([-0.6], [0.6]))).winning.any()
        for choice, u in enumerate(inputs):
            lo, hi, enabled = model.successors(cells, choice)
            for start in grid.bounds(cells[enabled]):
                found = grid.locate(plain.rk4(lambda x: f(x, [u], np), start, tau, 50))  # noqa: B023
                assert enabled.mean() > 0.8 and ((lo[enabled] <= found) & (found <= hi[enabled])).all()
        counts.append(len(compiled))
    assert counts[0] > 0 and not any(counts[1:]), counts


@pytest.mark.slow
def test_few_of_twenty_grids_compile(compiled):
    system = js.System(lambda x, u: [x[1], jnp.sin(x[0]) - 0.1 * x[1] + u[0]])
    compiling = 0
    for cells in np.linspace(75, 150, 20).astype(int):
        compiled.clear()
        model = js.abstract(system, js.Grid([js.uniform_axis(-1, 1, cells)] * 2), [-2, 0, 2], 0.1)
        assert js.synthesize(model, js.Stay(js.Box([-0.8, -0.8], [0.8, 0.8]))).winning.any()
        compiling += bool(compiled)
    assert 1 <= compiling <= 3
