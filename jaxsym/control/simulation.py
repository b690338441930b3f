"""Closed-loop runs from many starts at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._runtime import float64
from jaxsym.control.controller import Controller, OutsideWinningSetError
from jaxsym.dynamics.integrator import advance
from jaxsym.dynamics.snapshot import as_function, make_jaxpr
from jaxsym.dynamics.system import System


class Trajectories(NamedTuple):
    """Runs of T periods. The leading axes are those of the starts.

    A run stops when it has finished a `Reach` or a `Visit`: its state is then held, and its inputs are NaN.
    A run that leaves the winning set is NaN from there on.
    """

    times: np.ndarray  # (T + 1,)
    states: np.ndarray  # (..., T + 1, n); angles are not wrapped
    inputs: np.ndarray  # (..., T, m)
    reached: np.ndarray  # (..., T + 1): how many targets have been reached so far
    arrival: np.ndarray  # (...): the first sample at which every target has been reached, or -1

    def __repr__(self) -> str:
        return f"Trajectories({self.arrival.size:,} runs of {len(self.times) - 1:,} periods)"


def simulate(
    system: System,
    controller: Controller,
    starts: Any,
    periods: int,
    *,
    noise: str = "extreme",
    measurement_error: Any = None,
    tau: float | None = None,
    substeps: int = 50,
    seed: int = 0,
) -> Trajectories:
    """Run the closed loop from a state (n,) or states (..., n), with `substeps` RK4 steps a period.

    The system's disturbance and the `measurement_error` are drawn anew each period: from the corners of their
    boxes (`noise="extreme"`), from all of them ("uniform"), or not at all ("none"). `tau` is needed only for
    an imported controller.
    """
    if not isinstance(system, System) or not isinstance(controller, Controller):
        raise TypeError("Call simulate(system, controller, starts, periods) with a System and a Controller.")
    if noise not in ("extreme", "uniform", "none"):
        raise ValueError(f"noise must be 'extreme', 'uniform' or 'none', but got {noise!r}.")
    if tau is None and controller.tau is None:
        raise ValueError("An imported controller does not know its period. Pass tau=... to simulate.")
    period = _checks.positive("tau", controller.tau if tau is None else tau)
    periods, substeps = _checks.count("periods", periods, 0), _checks.count("substeps", substeps)
    n, states = controller.grid.ndim, controller.grid.states(starts)
    sizes = [
        _checks.per_axis(*item, n)
        for item in (("measurement_error", measurement_error), ("disturbance", system.disturbance))
    ]
    f = jax.vmap(as_function(make_jaxpr("f", system, n, controller.inputs.shape[1])))
    known = np.asarray(controller.contains(states))
    if not known.all():
        raise OutsideWinningSetError(controller._explain(states, known))
    x = states.reshape(-1, n)
    ends, rng = controller.kind in ("reach", "visit"), np.random.default_rng(seed)

    def draw(size: np.ndarray) -> np.ndarray:
        if noise == "none" or not size.any():
            return np.zeros((periods + 1, 1, n))
        shares = rng.uniform(-1, 1, (periods + 1, *x.shape))
        return size * (np.sign(shares) if noise == "extreme" else shares)

    def one_period(carry: Any, noises: Any) -> tuple[Any, Any]:
        (x, memory, total), (error, push) = carry, noises
        memory, reached, allowed = controller._look_up(memory, x + error)
        total += reached
        stopped = (ends & (total >= controller.legs))[:, None]
        u = controller._traced_input(allowed)
        lost = ~allowed.any(axis=-1, keepdims=True)
        after = advance(lambda y: f(y, u) + push, x, period, substeps, system.discrete)
        after = jnp.where(stopped, x, jnp.where(lost, jnp.nan, after))
        return (after, memory, total), (x, jnp.where(stopped | lost, jnp.nan, u), total)

    errors, pushes = map(draw, sizes)
    # The guarantee starts from a measurement in the winning set.
    errors[0] *= np.asarray(controller.contains(x + errors[0]))[:, None] if sizes[0].any() and noise != "none" else 0
    with float64():
        start = x, *np.zeros((2, len(x)), np.int32)
        history = jax.jit(lambda *args: jax.lax.scan(one_period, *args)[1])(start, (errors, pushes))
    path, inputs, reached = (
        np.moveaxis(np.asarray(a), 0, 1).reshape(*known.shape, *a.shape[:1], *a.shape[2:]) for a in history
    )
    done = reached >= controller.legs
    arrival = np.where(done.any(axis=-1), done.argmax(axis=-1), -1)
    return Trajectories(period * np.arange(periods + 1), path, inputs[..., :-1, :], reached, arrival)
