"""What tells one problem from another in a checkpoint: the hash of a text that describes it.

The text is part of version 1 of the file, so its names and their order are spelt out here. A field that version 1
lacks is added only where it differs from its class's default, so that old checkpoints stay good.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import numbers
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree

from jaxsym import _checks
from jaxsym._runtime import float64
from jaxsym.bounds.hand_made import GrowthBound, Lipschitz, PaperBound
from jaxsym.bounds.validated import Validated
from jaxsym.following.call import call
from jaxsym.geometry.quantizer import LogQuantizer
from jaxsym.geometry.sets import Box, CellMask, Complement, Intersection, Set, Union
from jaxsym.goals.reach import Reach
from jaxsym.goals.reach_and_stay import ReachAndStay
from jaxsym.goals.stay import Stay
from jaxsym.goals.sublevel import Sublevel
from jaxsym.goals.temporal import Accepted
from jaxsym.goals.visit import Visit
from jaxsym.plants.feedback import as_input, idealised
from jaxsym.plants.plant import Plant
from jaxsym.plants.system import Jump
from jaxsym.problem import Problem
from jaxsym.programs.constants import digest
from jaxsym.programs.snapshot import as_function, make_jaxpr

# The text that released checkpoints have for each of these classes, with a place for each of its fields.
_FORMS: dict[type, str] = {
    Box: "('Box', [{lo}, {hi}])",
    CellMask: "('CellMask', [{mask}])",
    Intersection: "('_Both', [{parts}])",
    Union: "('_Either', [{parts}])",
    Complement: "('_Complement', [{parts}])",
    Stay: "('Stay', [{safe}])",
    Reach: "('Reach', [{target}, {avoid}])",
    ReachAndStay: "('ReachAndStay', [{target}, {avoid}])",
    Visit: "('Visit', [{sets}, {avoid}, {repeat}])",
    Accepted: "Temporal(dict([['_is_hoa', True], ['text', {text}], ['sets', {sets}], ['avoid', {avoid}]]))",
    Validated: "Validated(precision={precision})",
    Lipschitz: "Lipschitz(L={L}, steps={steps})",
    PaperBound: "PaperBound(L={L}, steps={steps})",
    LogQuantizer: "LogQuantizer(eta={eta}, deadzone={deadzone})",
}
_PROBLEM = "system grid inputs tau spec bound measurement_error initial between_samples mu mu_deadzone"
_NO_EFFECT = "labels time_unit memory devices"


class NoFingerprintError(ValueError):
    """A problem holds something whose changes could not be seen."""


def fingerprint(problem: Problem) -> str:
    """Changes whenever the plant, the grid, the goal or an option does."""
    system, grid, bound = problem.system, problem.grid, problem.bound
    channels = [problem.inputs.shape[1]]
    if problem.feedback is not None:  # a cost reads the law's value, and not the command
        law = make_jaxpr("feedback", functools.partial(as_input, problem.feedback), grid.ndim, channels[0])
        channels.append(law.out_avals[0].size)
    writer = _Writer(grid.ndim, tuple(dict.fromkeys(channels)))
    # Checkpoints with True here are from a jaxsym whose results between samples could be wrong.
    paths = "checked" if problem.between_samples else False
    with float64():
        plant = Plant(idealised(system, problem.feedback), grid.ndim, problem.inputs)
        parts = [
            (_lowered(plant.whole_jaxpr), plant.disturbance, system.discrete),
            [(axis.edges, axis.periodic, axis.center, axis.quantizer) for axis in grid.axes],
            (bound.matrices(plant), bound.steps) if isinstance(bound, GrowthBound) else bound,
            (problem.inputs, problem.tau, problem.spec, problem.initial, paths),
            (
                _checks.per_axis("measurement_error", problem.measurement_error, grid.ndim),
                problem.mu,
                problem.mu_deadzone,
            ),
        ]
        text = writer.text(parts) + writer.added(problem, f"{_PROBLEM} {_NO_EFFECT}".split())
        if _has_half_open_arc(problem):  # such a box was once read as the whole circle
            text += " with arcs"
        text += writer.added(system, ["f", "disturbance", "discrete", "jump"])
        if system.jump is not None:
            jump = Plant(Jump.of(system), grid.ndim, problem.inputs, reads_all=False)
            text += f" with jump={_lowered(jump.whole_jaxpr)}"
        for i, axis in enumerate(grid.axes):
            if added := writer.added(axis, "edges periodic center quantizer lo hi cells".split()):
                text += f" on axis {i}{added}"
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _has_half_open_arc(problem: Problem) -> bool:
    regions = [*problem.spec.goals.values(), problem.spec.avoid, problem.initial]
    leaves = [leaf for region in regions if isinstance(region, Set) for leaf in region.leaves()]
    boxes = [leaf for leaf in leaves if isinstance(leaf, Box)]
    return any(((np.isinf(box.lo) != np.isinf(box.hi)) & problem.grid.periodic).any() for box in boxes)


@dataclasses.dataclass(frozen=True)
class _Writer:
    axes: int
    channels: tuple[int, ...]  # the sizes that `u` can have
    within: tuple[int, ...] = ()  # the objects being written, by their ids

    def text(self, value: object) -> str:
        if value is None or isinstance(value, numbers.Number | np.generic | str | bytes | range | enum.Enum):
            return repr(value)
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            return repr((value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()))
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.text, value))}]"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(map(self.text, value)))}}}"
        if isinstance(value, Mapping):
            return f"dict({self.text(list(value.items()))})"
        if isinstance(value, Sublevel):
            return repr(_lowered(make_jaxpr("g", value.values, self.axes)))
        if form := _FORMS.get(type(value)):
            named = {name: self.text(field) for name, field in _fields(value).items() if f"{{{name}}}" in form}
            return form.format(**named) + self.added(value, list(named))
        if callable(value) and (traces := self._traces(value)):
            return repr(traces)
        if callable(value) or not hasattr(value, "__dict__") or id(value) in self.within:
            raise NoFingerprintError(
                f"A checkpoint cannot tell whether {value!r:.80} has changed. Keep to numbers, arrays, sets and "
                "functions of (x) or (x, u) in the goal and the options, or sweep with no checkpoint."
            )
        inner = dataclasses.replace(self, within=(*self.within, id(value)))
        return f"{type(value).__qualname__}({inner.text(_fields(value))})"

    def added(self, owner: object, known: list[str]) -> str:
        """The fields beyond the `known` ones, where they differ from their defaults."""
        later = {name: self.text(value) for name, value in _fields(owner).items() if name not in known}
        changed = [name for name in sorted(later) if later[name] != self.text(getattr(type(owner), name, None))]
        return "".join(f" with {name}={later[name]}" for name in changed)

    def _traces(self, function: Callable[..., object]) -> list[str]:
        """As a function of (x), and of (x, u): whichever it is."""
        traces = []
        for sizes in ([self.axes], *([self.axes, size] for size in self.channels)):
            with contextlib.suppress(Exception):  # a user's function can fail in any way on the wrong arguments
                traces.append(
                    _lowered(make_jaxpr("it", lambda *args: ravel_pytree(call("it", function, *args))[0], *sizes))
                )
        return traces


def _fields(owner: object) -> dict[str, object]:
    """An object's attributes, without what it only caches."""
    slots = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    return {
        name: getattr(owner, name)
        for name in [*slots, *vars(owner)]
        if not isinstance(getattr(type(owner), name, None), functools.cached_property)
    }


def _lowered(jaxpr: ClosedJaxpr) -> str:
    function = as_function(jaxpr)
    text = jax.jit(lambda *args: function(*args)).lower(*(np.zeros(aval.shape) for aval in jaxpr.in_avals)).as_text()
    # Some versions of JAX pass large tables as arguments, whose numbers the text does not show.
    return text + digest(jaxpr).hex() if "jax.const" in text else text
