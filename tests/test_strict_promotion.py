"""The user may switch on JAX's strict promotion of ranks and types for their own code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js

GRID = js.Grid([js.log_axis(-1, 1, 0.3, 0.1), js.uniform_axis(-1, 1, 6)])
PLANT = js.System(lambda x, u: 0.5 * x + u[0], discrete=True)
PROBLEM = js.Problem(PLANT, GRID, [-0.1, 0, 0.1], 1, js.Reach(js.Box([-0.4, -0.4], [0.4, 0.4])))


@contextlib.contextmanager
def strict_everywhere():
    """As global settings, which reach the worker threads too."""
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    try:
        yield
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")
        jax.config.update("jax_numpy_dtype_promotion", "standard")


def test_tracing_in_the_users_precision():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(GRID.locate, jnp.zeros((3, 2), jnp.int32))
        jax.eval_shape(js.LogQuantizer(0.1, 0.1), jnp.zeros(3))
        jax.eval_shape(jax.grad(lambda eta: js.soft_volume(PROBLEM, eta, 1, mesh=3) / js.soft_cells(PROBLEM, eta)), 0.2)
        with pytest.raises(ValueError, match="rank"):
            jnp.zeros((2, 2)) + jnp.zeros(2)


@pytest.mark.slow
def test_a_solve_and_its_controller():
    x = np.float32([[0.7, -0.5], [0.2, 0.9]])
    with strict_everywhere():
        controller = PROBLEM.solve()
        traced = jax.jit(lambda x: (controller(x, wanted=0.3), controller.allowed(x)))(x)
        assert np.allclose(traced[0], controller(x, wanted=0.3)) and np.array_equal(traced[1], controller.allowed(x))
        assert (js.simulate(PLANT, controller, x, 4).arrival > 0).all()
