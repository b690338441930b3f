"""A system's function, traced for a list of inputs."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxsym import _checks
from jaxsym._arrays import on_host
from jaxsym._runtime import float64
from jaxsym._types import Floats, Integers
from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.enclosures.intervals import Boxes, Interval, point
from jaxsym.enclosures.signs import HOST_OPS
from jaxsym.enclosures.uncertainty import Uncertain
from jaxsym.plants.fields import AffineField, Field, MappedField, ScalarField
from jaxsym.plants.system import System
from jaxsym.programs.channels import warn_if_unread
from jaxsym.programs.constants import digest, nested
from jaxsym.programs.derivatives import jacobian
from jaxsym.programs.evaluation import LARGEST_FUSED, evaluate
from jaxsym.programs.expression import Graph, UnsupportedOperationError
from jaxsym.programs.lifting import lifted
from jaxsym.programs.snapshot import as_function, make_jaxpr
from jaxsym.programs.tracing import Tracer

# The least batch holds every input for 32 cells, so memory grows with the inputs whatever the budget.
MOST_INPUTS = 2**18


def input_ranges(inputs: Floats, slack: Floats) -> Boxes:
    """For each channel with a slack, its range (M,) around each input."""
    return [HOST_OPS["add"](point(inputs[:, j]), Interval(-slack[j], slack[j])) for j in np.flatnonzero(slack)]


class Plant:
    """A system as it is now, traced for `axes` states and the (M, m) `inputs`, each with its slack (m,).

    `rates` may read unknowns, which `uncertain` describes. `jaxpr`, `function` and `field` are the nominal plant.
    `written` is the function as it was traced. It reads the channels with a slack and then `w`, within `ranges`.
    With `reads_all`, a channel that the function does not read is warned of.
    """

    def __init__(
        self, system: System, axes: int, inputs: np.ndarray, input_slack: Floats | None = None, reads_all: bool = True
    ) -> None:
        if len(inputs) > MOST_INPUTS:
            raise _checks.TooLargeError(
                f"inputs has {len(inputs):,} rows, and a model can have at most {MOST_INPUTS:,}, since every input is "
                "tried in every cell. Use fewer values per channel: 10 to 50 are usually enough."
            )
        self.system, self.axes, self.inputs = system, axes, inputs
        self.disturbance = _checks.per_axis("disturbance", system.disturbance, axes)
        self.input_slack = np.zeros(inputs.shape[1]) if input_slack is None else input_slack
        self.jaxpr = self.whole_jaxpr = make_jaxpr(system.name, system, axes, inputs.shape[1])
        ranges = input_ranges(inputs, self.input_slack)
        if system.uncertain is not None:
            lo, hi = system.uncertain.lo, system.uncertain.hi
            self.whole_jaxpr = make_jaxpr(system.name, system, axes, inputs.shape[1], len(lo))
            ranges += [Interval(np.full(len(inputs), low), np.full(len(inputs), high)) for low, high in zip(lo, hi)]
        self.function = as_function(self.jaxpr)
        self.graph = Graph()
        advice = "Rewrite that line, or pass bound=GrowthBound(...), which works with any JAX function."
        if system.jump is not None or system.name == "jump":
            advice = "Rewrite that line."
        if ranges:
            advice = (
                "Rewrite that line. An uncertain w, or an input with a slack, is known only as an interval, so what "
                "f does with it must be covered too."
            )
        tracer = Tracer(self.graph, len(inputs), advice)
        with float64():
            self.written = tracer.trace(self.whole_jaxpr, axes, inputs, np.flatnonzero(self.input_slack).tolist())
            if reads_all and system.jump is None:  # which may read the others
                warn_if_unread(self.jaxpr, inputs)
        self.ranges = ranges
        self.uncertain = Uncertain.of(self.graph, self.written, axes, ranges)
        self.rates = self.uncertain.outputs
        self.table = np.array(self.graph.table)  # (rows, M): the terms that depend on the input alone

    def at(self, x: Floats, choices: Integers) -> Floats:
        """The function at the states (P, n), under the inputs with these numbers."""
        if isinstance(self.field, MappedField) and not self.uncertain.ranges:
            return np.asarray(self._mapped(x, self.inputs[choices]))
        with on_host():
            # Each state has its own unknowns, the same in every call: at the middle, one is often 0 and hides its term.
            shares = np.random.default_rng(0).choice([0, 0.3, 0.7, 1], (len(self.uncertain.ranges), len(x)))
            unknowns = [lo[choices] * (1 - s) + hi[choices] * s for (lo, hi), s in zip(self.uncertain.ranges, shares)]
            values = evaluate(self.graph.program(self.rates), [*x.T, *unknowns], list(self.table[:, choices]))
        return np.stack([np.broadcast_to(value, len(x)) for value in values], axis=-1)

    def range_of(self, node: int, reach: Floats | float = np.inf) -> Interval:
        """Of a part of `written`, under each input: for every `w` and slack, and each state within `reach` of 0."""
        states = [Interval(np.array(-size), np.array(size)) for size in np.broadcast_to(reach, self.axes)]
        return enclose_on_host(self.graph.program([node]), states + self.ranges, list(map(point, self.graph.table)))[0]

    @functools.cached_property
    def _mapped(self) -> Callable[[Floats, Floats], jax.Array]:
        return jax.jit(jax.vmap(self.function))

    @property
    def field(self) -> Field:
        return self._field_and_terms[0]

    @property
    def terms(self) -> Floats:
        """(rows, M, 1): the table that `field` reads."""
        return self._field_and_terms[1][:, :, None]

    @functools.cached_property
    def _field_and_terms(self) -> tuple[Field, Floats]:
        graph, discrete, rates = self.graph, self.system.discrete, self.uncertain.nominal
        # Only intervals need every operation to be understood.
        with contextlib.suppress(UnsupportedOperationError):
            if graph.program(rates).cost <= LARGEST_FUSED and not self.jaxpr.effects:
                affine, outputs = not discrete and graph.is_affine(rates), rates
                if affine:
                    rows = zip(jacobian(graph, rates, self.axes), rates)
                    outputs = [node for row, rate in rows for node in (*row, rate)]
                (program,), terms = lifted(graph, outputs)
                with on_host():
                    values = evaluate(terms, [np.zeros(())], list(self.table))
                table = np.array([np.broadcast_to(row, len(self.inputs)) for row in values], float)
                return (AffineField if affine else ScalarField)(discrete, program), table.reshape(-1, len(self.inputs))
        with float64():
            text = jax.jit(self.function).lower(np.zeros(self.axes), self.inputs[0]).as_text()
        # The text shows neither large tables nor which Python functions are called back.
        callbacks = tuple(eqn.params.get("callback") for part in nested(self.jaxpr) for eqn in part.eqns)
        return MappedField(discrete, (self.system, callbacks, digest(self.jaxpr)), text, self.jaxpr), self.table

    def ignores(self, axis: int) -> bool:
        """Whether the motion is the same wherever along `axis` it starts."""
        used = any(self.graph.axes[rate] >> axis & 1 for rate in self.rates)
        return not (used or self.system.discrete or self.jaxpr.effects)
