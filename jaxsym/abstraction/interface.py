"""All that the games know of a model: for each cell and action, boxes of cell indices.

An action is an input with a length of hold. There are `A` of them: all inputs with the shortest hold, and so on.

A box is a first index and a width on each axis. A disabled pair has zero widths, and on a periodic axis a box
may run past the last cell. A tile holds the boxes of 32 cells with consecutive row-major numbers.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from jaxsym._runtime import Placement
from jaxsym._types import Array, Integers, Mask, Shape

FINE_GRID = 2**17  # cells


class Block(enum.IntEnum):
    """Which of a pair's boxes."""

    END = 0  # holds the sample at the end of the hold
    PATH = 1  # holds what is promised on the way there; only if `Layout.has_paths`


@dataclasses.dataclass(frozen=True)
class Layout:
    shape: Shape
    room: Shape  # the shape with padding, over which cells are numbered
    core: Shape  # `room`, with one cell along each relative axis: the cells whose boxes are made
    periodic: tuple[bool, ...]
    uniform: tuple[bool, ...]
    relative: tuple[bool, ...]  # along such an axis, boxes only shift with the cell
    actions: int
    holds: tuple[int, ...]  # in periods, rising
    has_paths: bool
    stored: bool  # otherwise boxes are computed whenever they are read
    batch: int  # tiles that a device should compute at once
    placement: Placement

    @property
    def is_fine(self) -> bool:
        """Whether the games are worth more code than the plainest, which serves every `tau`."""
        return math.prod(self.shape) >= FINE_GRID

    @property
    def has_outlines(self) -> bool:
        return self.is_fine and self.stored and not any(self.relative)


class Arrays(NamedTuple):
    """What a `Source` reads, as trees of arrays on the devices."""

    split: object  # each device holds its block of tiles
    whole: object
    block: object  # the number of the `Block` to read, so that ends and paths share their code


class Outlines(NamedTuple):
    """For each tile and action, one box around the boxes of its 32 cells. Each device holds its block of tiles."""

    hull: Array  # (tiles, 2, n, A): the start and the stop; both 0 if no pair is enabled
    enabled: Array  # words (tiles, A)


class Source(Protocol):
    """Reads boxes inside compiled code. Equal sources share that code."""

    def __call__(self, arrays: Arrays, local: jax.Array, tiles: jax.Array, wanted: jax.Array) -> jax.Array:
        """Tiles (B, 2n, A, 32), first indices and then widths, valid in the lanes of the words `wanted`.

        `tiles` has their numbers, and `local` their places in this device's block.
        """


class Boxes(Protocol):
    layout: Layout

    def explore(self, cells: Mask, progress: bool | None, meanwhile: Callable[[], None]) -> None:
        """Make the boxes of `cells` ready. The other methods speak of explored cells only.

        If that takes any work, `meanwhile` runs beside it, on another thread.
        """

    @property
    def source(self) -> Source:
        """Access for compiled code."""

    def arrays(self, block: Block, described: bool = False) -> Arrays:
        """For the `source`, or only their shapes. Exploring more replaces them by others of the same shapes."""

    def widest(self, block: Block) -> Integers:
        """The greatest width (n,) of a stored box on each axis."""

    def outlines(self, block: Block) -> Outlines | None:
        """None unless `layout.has_outlines`."""

    def core(self, cells: Mask, block: Block) -> Integers:
        """On the host: boxes (cells, 2n, A) with the relative axes left out of the numbering, and offsets on them."""
