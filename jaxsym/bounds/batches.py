"""A propagator as a compiled function of its own, which serves single cells and blocks of them alike."""

import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxsym import _bits
from jaxsym._runtime import SHARDS, SPLIT, WHOLE, Placement
from jaxsym._types import Array, Floats
from jaxsym.bounds.interface import Cells, Integrator, Propagator, Reached
from jaxsym.enclosures.blocks import Blocks

BY_CELL = PartitionSpec(None, None, SHARDS)  # how the arrays that `reach` gives are split
LEAST_WORK = 5e8  # boxes times cost: less takes about as long as compiling one more small program
_PAIRS_A_TRIAL = 512
_MANY_BOXES, _LONG_PROGRAM = 2**22, 2000


def cells_at_once(cost: int, inputs: int, cells: int, placement: Placement) -> int:
    """For one device, in whole tiles. Few `cells` take a power of four that just holds them, to share their code."""
    fitting = 4 ** math.ceil(math.log2(-(-_bits.words_for(cells) // placement.size)) / 2)
    return _bits.WORD * max(1, min(fitting, placement.pairs_at_once(cost) // (inputs * _bits.WORD)))


def blocks_at_once(cost: int, inputs: int, cells: int, placement: Placement) -> int:
    """Fewer on a CPU, where most batches of a trial would be padding."""
    size = cells_at_once(cost, inputs, cells, placement)
    return min(size, _bits.WORD * -(-_PAIRS_A_TRIAL // (inputs * _bits.WORD))) if placement.on_cpu else size


def packed(cells: list[Cells], blocks: Blocks | None) -> Floats:
    """On the host: one array (P, axes, fields), which takes one transfer. All arrays have P entries an axis."""
    rows = [[*axis, *(part[i] for part in blocks or ())] for i, axis in enumerate(cells)]
    return np.ascontiguousarray(np.array(rows, float).reshape(len(rows), len(rows[0]), -1).transpose(2, 0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def reach(propagator: Propagator[Any], placement: Placement, numbers: object, starts: Array) -> Reached:
    """For `packed` cells. Every array of the result has three axes, and the last is over the cells."""

    def on_each_device(numbers: object, starts: Array) -> Reached:
        fields, count = starts.transpose(2, 1, 0)[:, :, None], len(Cells._fields)
        cells = list(map(Cells, *fields[:count]))
        if len(fields) == count:
            reached = propagator(numbers, cells)
        else:
            reached = cast(Integrator[object], propagator).of_blocks(numbers, cells, Blocks(*fields[count:]))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*(1, 1, 1, *jnp.shape(x))[-3:-1], len(starts))), reached)

    return placement.spread(on_each_device, (WHOLE, SPLIT), BY_CELL)(numbers, starts)


def integrator(cost: int, boxes: float, for_blocks: bool, placement: Placement) -> jax.stages.Wrapped:
    """`reach`, compiled quickly unless better code would pay for so many `boxes` that are integrated one by one.

    A long program gains most from better code, and is not worth compiling twice.
    """
    is_brief = boxes < _MANY_BOXES if cost < _LONG_PROGRAM else not for_blocks and boxes * cost < LEAST_WORK
    return placement.quickly(reach, static=2) if is_brief else reach
