"""Which box test serves a model. All of them give the same answers."""

import dataclasses

from jaxsym import _bits
from jaxsym._types import Mask
from jaxsym.abstraction.interface import Block, Boxes
from jaxsym.games.box_tests import BoxTest, CellTest, Data
from jaxsym.games.erosion import NarrowTest, RowTest


def candidates(boxes: Boxes) -> list[BoxTest]:
    """The tests that could serve, fastest first. The last always can."""
    layout, source = boxes.layout, boxes.source
    pairs = 2**15 if layout.placement.on_cpu else 2**22
    tiles = 1 + pairs // (layout.actions * _bits.WORD) if layout.stored else layout.batch
    common = layout.room, layout.periodic, layout.actions, layout.placement
    tests: list[BoxTest] = []
    if len(layout.shape) > 1 and any(layout.relative):
        rows = RowTest(*common, 1, layout.relative)
        tests.append(dataclasses.replace(rows, batch=1 + pairs // (4 * layout.actions * rows.extent[1])))
    elif len(layout.shape) > 1 and layout.stored and layout.is_fine and not layout.periodic[-1]:
        tests.append(NarrowTest(*common, tiles, source))
    tests.append(CellTest(*common, tiles, source))
    return [dataclasses.replace(test, batch=min(test.batch, test.share)) for test in tests]


def choose(boxes: Boxes, cells: Mask, block: Block) -> tuple[BoxTest, Data]:
    """The fastest test that the boxes of `cells` allow."""
    *quick, general = candidates(boxes)
    for test in quick:
        data = test.prepare(boxes, cells, block)
        if data is not None:
            return test, data
    return general, Data(boxes.arrays(block), None, boxes.outlines(block))


def likely(boxes: Boxes) -> BoxTest | None:
    """The test that `choose` will probably give for the ends, or None if only the boxes can tell.

    A quick test needs boxes of few shapes. A core has few boxes at all; otherwise holds and uneven cells make many.
    """
    layout, (first, *others) = boxes.layout, candidates(boxes)
    has_few_shapes = isinstance(first, RowTest) or (all(layout.uniform) and layout.holds == (1,))
    return first if not others or has_few_shapes else None
