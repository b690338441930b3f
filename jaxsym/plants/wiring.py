"""Blocks whose outputs feed each other's inputs, as one block."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._runtime import float64
from jaxsym.programs.channels import entries_read
from jaxsym.programs.expression import Graph
from jaxsym.programs.snapshot import make_jaxpr
from jaxsym.programs.tracing import Tracer

Signal: TypeAlias = Callable[[jax.Array | float, jax.Array, jax.Array], jax.Array]  # of t, x and u


class Block(NamedTuple):
    name: str
    states: int
    inputs: int
    outputs: int
    update: Signal
    output: Signal


class Wiring:
    """The blocks' inputs are `connections @ y + from_outside @ u`, and the output is `to_outside @ (y, inputs)`."""

    def __init__(
        self, blocks: Sequence[Block], connections: np.ndarray, from_outside: np.ndarray, to_outside: np.ndarray
    ) -> None:
        self._blocks, self._to_outside = blocks, to_outside
        self._to_inputs = np.hstack([connections, from_outside])
        self._states, self._inputs, self._outputs = (
            _slices([getattr(block, size) for block in blocks]) for size in ("states", "inputs", "outputs")
        )
        self._order = self._ordered(connections != 0)

    def update(self, t: jax.Array | float, x: jax.Array, u: jax.Array) -> jax.Array:
        inputs = _sums(self._to_inputs, [*self._signals(t, x, u), *u], x)
        parts = zip(self._blocks, self._states, self._inputs)
        return jnp.concatenate(
            [_sized(b.update(t, x[own], inputs[fed]), b.states, b.name) for b, own, fed in parts if b.states]
        )

    def output(self, t: jax.Array | float, x: jax.Array, u: jax.Array) -> jax.Array:
        signals = self._signals(t, x, u)
        return _sums(self._to_outside, [*signals, *_sums(self._to_inputs, [*signals, *u], x)], x)

    def _signals(self, t: jax.Array | float, x: jax.Array, u: jax.Array) -> list[jax.Array]:
        """All outputs. One that is not yet known is 0, and feeds only inputs that the output at hand does not read."""
        signals = [jnp.zeros((), x.dtype)] * self._outputs[-1].stop
        for number, ready in self._order:
            block, first = self._blocks[number], self._outputs[number].start
            inputs = _sums(self._to_inputs[self._inputs[number]], [*signals, *u], x)
            values = _sized(block.output(t, x[self._states[number]], inputs), block.outputs, block.name)
            for k in ready:
                signals[first + k] = values[k].astype(x.dtype)
        return signals

    def _ordered(self, connected: np.ndarray) -> list[tuple[int, list[int]]]:
        """Blocks, each with those of its outputs that can be worked out by then."""
        needs = np.vstack([_feedthrough(block) @ connected[fed] for block, fed in zip(self._blocks, self._inputs)])
        waiting, order = np.ones(len(needs), bool), []
        while waiting.any():
            ready = waiting & ~(needs & waiting).any(axis=1)
            if not ready.any():
                paths = np.linalg.matrix_power(needs | np.eye(len(needs), dtype=bool), len(needs)) @ needs
                names = [b.name for b, own in zip(self._blocks, self._outputs) if paths.diagonal()[own].any()]
                raise ValueError(
                    f"There is an algebraic loop through {', '.join(names)}: an output depends on itself at the same "
                    "instant, with no state in between, so it may have several values or none. Solve for it by hand, "
                    "or put a fast first-order lag into the loop."
                )
            order += [
                (k, np.flatnonzero(ready[own]).tolist()) for k, own in enumerate(self._outputs) if ready[own].any()
            ]
            waiting &= ~ready
        return order


def _feedthrough(block: Block) -> np.ndarray:
    """(outputs, inputs): which inputs each output may read. Each of two analyses can rule one out."""
    reads = np.zeros((block.outputs, block.inputs), bool)
    if not reads.size:
        return reads

    def output(z: jax.Array) -> jax.Array:
        return _sized(block.output(z[-1], z[block.inputs : -1], z[: block.inputs]), block.outputs, block.name)

    size = block.inputs + block.states + 1
    jaxpr, graph = make_jaxpr(f"The output function of {block.name}", output, size), Graph()
    with float64():
        for row, node in zip(reads, Tracer(graph, 1, "").trace(jaxpr, size)):
            row[:] = [graph.axes[node] >> j & 1 for j in range(block.inputs)]
        return reads & entries_read(jaxpr)[0][: block.inputs]


def _sums(weights: np.ndarray, signals: Sequence[jax.Array], like: jax.Array) -> jax.Array:
    """`weights @ signals`, where a weight of 0 is no connection, even to a signal that is undefined."""
    terms = ([s if w == 1 else w * s for w, s in zip(row.tolist(), signals, strict=True) if w] for row in weights)
    return jnp.array([functools.reduce(operator.add, row) if row else 0 for row in terms], like.dtype)


def _sized(values: jax.Array, size: int, name: str) -> jax.Array:
    if values.size != size:
        raise ValueError(f"A function of {name} returns {values.size} numbers, but should return {size}.")
    return values


def _slices(sizes: Sequence[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))
