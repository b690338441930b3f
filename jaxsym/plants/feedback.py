"""A plant behind a feedback law, which turns a command into the plant's input at every sample."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Floats, Integers
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.uncertainty import Uncertain
from jaxsym.following.call import call
from jaxsym.plants.plant import Plant
from jaxsym.plants.system import Function, System
from jaxsym.programs.expression import Graph
from jaxsym.programs.law import Law, refuse_large
from jaxsym.programs.snapshot import make_jaxpr
from jaxsym.programs.sums import has_dots, with_dots
from jaxsym.programs.tracing import Tracer

_LARGEST_DIFFERENTIATED = 2000  # operations; a larger law is enclosed as a network is
_ADVICE = (
    "Rewrite that line. With a feedback law the input depends on the state, so what f does with it must be covered too."
)


def as_input(law: Function, x: jax.Array, command: jax.Array) -> jax.Array:
    """`law(x, v)` as a vector."""
    return input_from("feedback", law, None, x, command)


def input_from(name: str, law: Function, channels: int | None, x: jax.Array, *command: jax.Array) -> jax.Array:
    """The value of a law as a vector, which must have so many `channels` if that is known."""
    try:
        u = jnp.atleast_1d(jnp.asarray(call(name, law, x, *command)))
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        form = "law(x, v) of the state and the command" if command else f"{name}(x) of the state"
        raise TypeError(f"{name} must be a function {form} ({error}).") from None
    if max(u.shape) != u.size or not u.size or jnp.iscomplexobj(u) or channels not in (None, u.size):
        count = "" if channels is None else f", {channels} in all"
        raise ValueError(
            f"{name} must return the plant's input, one real number per channel{count}, not shape {u.shape}."
        )
    return u.astype(x.dtype).ravel()


def idealised(system: System, law: Function | None) -> System:
    """The loop as if the law acted at every instant. No guarantee rests on it, unless there is no law."""
    if law is None:
        return system

    def closed(x: jax.Array, command: jax.Array, *w: jax.Array) -> jax.Array:
        return system(x, as_input(law, x, command), *w)

    return dataclasses.replace(system, f=closed)


def with_held_input(system: System, axes: int, channels: int) -> Plant:
    """The plant whose state is `x` and then `u`, which keeps its value. It has one input, which it does not read."""

    def joined(z: jax.Array, _: jax.Array, *w: jax.Array) -> jax.Array:
        x, u = z[:axes], z[axes:]
        return jnp.concatenate([system(x, u, *w), u if system.discrete else jnp.zeros_like(u)])

    disturbance = np.zeros(axes + channels)
    disturbance[:axes] = 0 if system.disturbance is None else system.disturbance
    return Plant(dataclasses.replace(system, f=joined, disturbance=disturbance), axes + channels, np.zeros((1, 1)))


class Loop(Plant):
    """As a `Plant` this is the idealised loop, which serves to choose holds and to spot faults.

    The sampled loop is `network` if there is one, `stages` and then `held`, all on the state and the input together.
    """

    def __init__(self, system: System, axes: int, commands: Floats, law: Function, error: Floats) -> None:
        jaxpr = make_jaxpr("feedback", functools.partial(as_input, law), axes, commands.shape[1])
        refuse_large(jaxpr)
        channels, self.feedback, self.law_jaxpr = jaxpr.out_avals[0].size, law, jaxpr
        self.without_law, self.held = system, with_held_input(system, axes, channels)
        super().__init__(idealised(system, law), axes, commands)

        self.law_graph = graph = Graph()
        outputs = Tracer(graph, len(commands), _ADVICE).trace(jaxpr, axes, commands)
        table = np.array(graph.table)
        self.law = Law(with_dots(graph.program(outputs)), table, axes)
        self._read = functools.reduce(int.__or__, (graph.axes[output] for output in outputs))

        state, blurred = [graph.state(i) for i in range(axes)], np.flatnonzero(error).tolist()
        ranges = [Interval(np.full(len(commands), -error[i]), np.full(len(commands), error[i])) for i in blurred]
        measured = {state[i]: graph("add", state[i], graph.state(axes + channels + k)) for k, i in enumerate(blurred)}
        # The argument of a saturation gets a stage of its own. Its range is then read off the cell's shape, and is
        # far narrower than on the cell's box.
        inner = [_before_saturation(graph, output) for output in outputs]
        first = self.law.program if inner == outputs else with_dots(graph.program(inner))
        self.network = first if has_dots(first) or first.cost > _LARGEST_DIFFERENTIATED else None
        self.stages: list[Uncertain] = []
        if self.network is None:
            self.stages.append(Uncertain.of(graph, state + graph.substitute(inner, measured), axes + channels, ranges))
        if inner != outputs:
            outer = [
                graph.substitute([output], {argument: graph.state(axes + j)})[0]
                for j, (output, argument) in enumerate(zip(outputs, inner))
            ]
            self.stages.append(Uncertain.of(graph, state + outer, axes + channels, []))

    def at(self, x: Floats, choices: Integers) -> Floats:
        """A network is not run node by node, which would keep an array for each weight. Its plant is nominal."""
        return super().at(x, choices) if self.network is None else np.asarray(self._mapped(x, self.inputs[choices]))

    def law_reads(self, axis: int) -> bool:
        return bool(self._read >> axis & 1)

    def ignores(self, axis: int) -> bool:
        return self.held.ignores(axis) and not self.law_reads(axis)


def _before_saturation(graph: Graph, output: int) -> int:
    """What is saturated, if `output` depends on the state through that alone; or else `output`."""
    found = name = output
    while len(moving := [arg for arg in graph.nodes[name].args if graph.axes[arg]]) == 1:
        op, name = graph.nodes[name].op, moving[0]
        if op in ("max", "min", "tanh"):
            found = name
        elif op not in ("add", "sub", "mul", "neg"):
            break
    return found
