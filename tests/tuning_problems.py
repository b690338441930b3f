"""Problems for sweeps and gradients, each with its ranges of eta and tau."""

import jax.numpy as jnp
import numpy as np

import jaxsym as js


def _problem(f, limits, deadzone, inputs, spec, **options):
    grid = js.Grid([js.log_axis(-limit, limit, 0.1, deadzone * limit) for limit in limits])
    return js.Problem(js.System(f), grid, inputs, 0.1, spec, **options)


def _box(*limits):
    return js.Box(-np.array(limits), limits)


def inverted(x, u):
    return jnp.array([x[1], 9.81 * jnp.sin(x[0]) - 0.5 * x[1] + u[0]])


def van_der_pol(x, u):
    return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]])


def lagged(x, u):
    return jnp.array([x[1], 2 * jnp.sin(x[0]) - 1.5 * x[1] + x[2], 4 * (u[0] - x[2])])


def chain(x, u):
    return jnp.array([x[1], x[2] - 0.5 * x[1], u[0] - x[2]])


def damped(x, u):
    return jnp.array([x[1], -1.96 * jnp.sin(x[0]) - 6 * x[1] + u[0]])


PROBLEMS = {
    "inverted pendulum, Stay": (
        _problem(inverted, [1, 3], 0.03, np.linspace(-6, 6, 9), js.Stay(_box(1, 3))),
        (0.045, 0.2),
        (0.03, 0.4),
    ),
    "Van der Pol, ReachAndStay": (
        _problem(van_der_pol, [2, 2], 0.02, np.linspace(-2, 2, 17), js.ReachAndStay(_box(0.4, 0.4))),
        (0.04, 0.25),
        (0.05, 0.8),
    ),
    "pendulum with motor lag (three axes), Reach": (
        _problem(lagged, [1, 1.5, 3], 0.08, np.linspace(-3, 3, 7), js.Reach(_box(0.3, 0.5, 3))),
        (0.07, 0.25),
        (0.1, 1.0),
    ),
    "cart with motor lag (three axes), Stay": (
        _problem(chain, [1, 1, 1], 0.06, np.linspace(-2, 2, 9), js.Stay(_box(1, 1, 1))),
        (0.08, 0.3),
        (0.1, 1.2),
    ),
    "damped pendulum, Stay in a smaller box": (
        _problem(damped, [1, 1], 0.05, np.linspace(-2.5, 2.5, 11), js.Stay(_box(0.8, 0.8))),
        (0.03, 0.3),
        (0.05, 1.0),
    ),
}
