"""Plants from python-control, which is imported only when one is given."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._types import Array
from jaxsym.following.call import call
from jaxsym.following.values import map_parts
from jaxsym.plants.wiring import Block, Signal, Wiring
from jaxsym.programs.channels import entries_read
from jaxsym.programs.snapshot import make_jaxpr

if TYPE_CHECKING:
    from control import NonlinearIOSystem


class Converted(NamedTuple):
    f: Callable[[Array, Array], Array]
    discrete: bool
    period: float | None
    state_labels: list[str]
    input_labels: list[str] | None


def refuse_unconverted(thing: object) -> None:
    if any(kind.__module__ == "control.iosys" for kind in type(thing).__mro__):
        raise TypeError("This is a model of python-control. Convert it first: System.from_control(plant).")


def convert(plant: object, params: Mapping[str, object] | None) -> Converted:
    try:
        import control
    except ImportError:
        raise ImportError("System.from_control needs python-control: pip install 'jaxsym[control]'.") from None
    if isinstance(plant, control.TransferFunction):
        raise TypeError("A transfer function has no states to lay a grid on. Choose them: pass control.ss(plant).")
    if not isinstance(plant, control.NonlinearIOSystem):
        raise TypeError(f"plant must be a StateSpace or a NonlinearIOSystem, but got {plant!r:.80}. Or use System(f).")
    states, channels = plant.nstates, plant.ninputs
    if not states or channels is None:
        raise ValueError("The plant must have states, and say how many: control.nlsys(update, states=2, inputs=1).")
    if params and isinstance(plant, control.StateSpace):
        raise ValueError("A StateSpace has no parameters. Leave params out.")
    own, params = _as_it_is(plant), _copied(params or {})
    update = _block(own, params).update
    _check_time_invariant(update, states, channels)
    if plant.dt is None:
        _checks.warn(
            "The plant has dt=None, so python-control leaves open whether it is continuous or sampled, and itself "
            "simulates it either way. It is taken as continuous. Say which: `plant.dt = 0`, or the period.",
            _checks.GuaranteeWarning,
        )

    def f(x: Array, u: Array) -> Array:
        if len(x) != states or (channels and len(u) != channels):
            raise ValueError(
                f"The plant has {states} states and {channels} inputs, but the grid has {len(x)} axes and inputs has "
                f"{len(u)} columns. Give an axis for each state, and a column for each input."
            )
        if isinstance(x, np.ndarray):  # so the trace is checked against python-control's own result
            return np.asarray(own.dynamics(0.0, x, u[:channels], *([params] if params else [])))
        return update(0.0, x, jnp.asarray(u)[:channels])

    f.__name__ = plant.name
    period = float(plant.dt) if plant.dt and plant.dt is not True else None
    return Converted(f, bool(plant.dt), period, plant.state_labels, plant.input_labels or None)


def _as_it_is(system: "NonlinearIOSystem") -> "NonlinearIOSystem":
    """A copy that later changes to the user's model do not reach."""
    import control

    if isinstance(system, control.StateSpace):
        matrices = (np.array(matrix, float) for matrix in (system.A, system.B, system.C, system.D))
        return control.StateSpace(*matrices, system.dt, name=system.name, remove_useless_states=False)
    own = copy.copy(system)
    own.params = _copied(system.params)
    if isinstance(own, control.InterconnectedSystem):
        own.connect_map, own.input_map, own.output_map = map(np.array, (own.connect_map, own.input_map, own.output_map))
        own.syslist = [_as_it_is(part) for part in own.syslist]
    return own


def _copied(params: Mapping[str, object]) -> dict[str, object]:
    def copied(value: object) -> object:
        return value.copy() if isinstance(value, np.ndarray) else map_parts(copied, value)

    return {name: copied(value) for name, value in params.items()}


def _block(system: "NonlinearIOSystem", overrides: Mapping[str, object]) -> Block:
    import control

    params = {**system.params, **overrides}
    if system.nstates is None:
        raise ValueError(f"The system {system.name} must say how many states it has: control.nlsys(..., states=2).")
    if isinstance(system, control.StateSpace):
        update, output = _linear(system.A, system.B), _linear(system.C, system.D)
    elif isinstance(system, control.InterconnectedSystem):
        parts = [_block(part, params) for part in system.syslist]
        wiring = Wiring(parts, system.connect_map, system.input_map, system.output_map)
        update, output = wiring.update, wiring.output
    else:
        update = _nonlinear(f"The update function of {system.name}", system.updfcn, params)
        output = _nonlinear(f"The output function of {system.name}", system.outfcn, params)
        if system.outfcn is None:
            output = lambda t, x, u: x[: system.noutputs]  # noqa: E731
    return Block(system.name, system.nstates, system.ninputs, system.noutputs, update, output)


def _linear(a: np.ndarray, b: np.ndarray) -> Signal:
    return lambda t, x, u: jnp.matmul(a, x, precision="highest") + jnp.matmul(b, u, precision="highest")


def _nonlinear(name: str, function: Callable[..., object], params: Mapping[str, object]) -> Signal:
    def flat(t: jax.Array | float, x: jax.Array, u: jax.Array) -> jax.Array:
        value = call(name, function, t, x, u, params)
        return jnp.hstack([jnp.ravel(jnp.asarray(v)) for v in (value if isinstance(value, list | tuple) else [value])])

    return flat


def _check_time_invariant(update: Signal, states: int, channels: int) -> None:
    jaxpr = make_jaxpr("The plant's update function", lambda t, x, u: update(t[0], x, u), 1, states, channels)
    if entries_read(jaxpr)[0].any():
        raise ValueError("The plant's update function reads t. It must be time-invariant: make time a state of rate 1.")
