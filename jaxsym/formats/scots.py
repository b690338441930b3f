"""The static controller file of SCOTS v0.2. There, grid points are multiples of the spacing, and the first
axis varies fastest."""

import codecs
import io
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxsym._checks import TooLargeError
from jaxsym._types import Outcome
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.strategy import Strategy
from jaxsym.formats.limits import FormatError, check_size
from jaxsym.geometry.axes import uniform_axis
from jaxsym.geometry.grid import Grid

_GUARANTEE = (
    "Imported from a SCOTS file: jaxsym claims no guarantee for it. It has whatever SCOTS gave it, and no more."
)
_LONGEST_LINE = 2**24
_MOST_INPUTS = 2**16


class _Lattice(NamedTuple):
    """On one axis: the points `spacing * (first + k)` for `k` below `points`."""

    spacing: float
    first: int
    points: int


def _encoding(start: bytes) -> str:
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def recognises(start: bytes) -> bool:
    return start.decode(_encoding(start), "replace").lstrip().startswith("#SCOTS:")


class _Lines:
    """The lines of a file, without blank ones, comments and surrounding space."""

    def __init__(self, file: BinaryIO) -> None:
        encoding = _encoding(file.read(2))
        file.seek(0)
        self._text = io.TextIOWrapper(file, encoding, errors="replace")
        self.number = 0

    def next(self, comments: bool = False) -> str:
        while line := self._text.readline(_LONGEST_LINE):
            self.number += 1
            if (line := line.strip()) and (comments or not line.startswith("#SCOTS:")):
                return line
        raise FormatError("it is truncated: it ends before its last #END. Copy it again.")

    def expect(self, start: str) -> str:
        line = self.next()
        if not line.startswith(start):
            raise ValueError(f"expected {start}, found {line[:40]!r}")
        return line.removeprefix(start)

    def vector(self, name: str, size: int) -> list[float]:
        self.expect(f"#VECTOR:{name}")
        if int(self.expect("#BEGIN:")) != size:
            raise ValueError(f"{name} should have {size} entries")
        values = [float(self.next()) for _ in range(size)]
        self.expect("#END")
        return values

    def lattices(self) -> list[_Lattice]:
        self.expect("#TYPE:UNIFORMGRID")
        self.expect("#MEMBER:DIM")
        if not 1 <= (size := int(self.next())) <= 30:
            raise ValueError(f"a grid cannot have {size} axes")
        lattices = []
        for spacing, lo, hi in zip(*(self.vector(name, size) for name in ("ETA", "LOWER_LEFT", "UPPER_RIGHT"))):
            if not (0 < spacing < math.inf and lo <= hi):
                raise ValueError("a grid needs a positive ETA, and LOWER_LEFT at most UPPER_RIGHT")
            first, last = round(lo / spacing), round(hi / spacing)
            if max(abs(first - lo / spacing), abs(last - hi / spacing)) > 1e-3:
                raise ValueError("LOWER_LEFT and UPPER_RIGHT must be multiples of ETA, as SCOTS writes them")
            lattices.append(_Lattice(spacing, first, last - first + 1))
        return lattices

    def rows(self) -> Iterator[list[int]]:
        while (line := self.next()) != "#END":
            if line in ("#", "#E", "#EN"):
                self.next()
            yield [int(word) for word in line.split()]
        if self._text.read(_LONGEST_LINE).strip(" \t\r\n\x1a"):
            raise ValueError("there is more after the last #END")


def decode(file: BinaryIO, max_bytes: int) -> Machine:
    lines = _Lines(file)
    try:
        if (version := lines.next(comments=True)) != "#SCOTS:v0.2":
            raise FormatError(f"it starts with {version[:40]!r}, and only SCOTS v0.2 files can be read.")
        if (kind := lines.expect("#TYPE:")) != "STATICCONTROLLER":
            raise FormatError(f"it holds a SCOTS {kind[:40]}, and only a STATICCONTROLLER can be read.")
        states, inputs = lines.lattices(), lines.lattices()
        shape, count = [axis.points for axis in states], math.prod(axis.points for axis in inputs)
        cells, octets = math.prod(shape), -(-count // 8)
        check_size(cells * (5 + octets) + 8 * count * len(inputs) + 8 * sum(shape), max_bytes)
        lines.expect("#TYPE:WINNINGDOMAIN")
        lines.expect("#MATRIX:DATA")
        if [int(word) for word in lines.expect("#BEGIN:").split()] not in ([cells, 1], [cells, count]):
            raise ValueError(f"the table should be for {cells} cells and {count} inputs")
        table = bytearray(cells * octets)
        for cell, *choices in lines.rows():
            if not 0 <= cell < cells or not choices or not 0 <= min(choices) <= max(choices) < count:
                raise ValueError(f"expected a cell below {cells}, then inputs below {count}")
            for choice in choices:
                table[cell * octets + choice // 8] |= 1 << choice % 8
        grid = Grid(uniform_axis(h * (first - 0.5), h * (first + n - 0.5), n) for h, first, n in states)
    except (FormatError, TooLargeError):
        raise
    except (ValueError, OverflowError) as error:
        raise FormatError(
            f"it is corrupt or truncated at line {lines.number}: {error}. Copy or export it again."
        ) from None
    allowed = np.frombuffer(table, np.uint8).reshape(*shape[::-1], octets).transpose(*range(grid.ndim)[::-1], -1)
    index = np.unravel_index(np.arange(count), [axis.points for axis in inputs], order="F")
    values = np.stack([h * first + h * k for (h, first, _), k in zip(inputs, index)], axis=-1)
    table_of_cells = Outcome(np.subtract(allowed.any(axis=-1), 1, dtype=np.int32), allowed.copy())
    strategy = Strategy.in_order([np.zeros(grid.shape, bool)], [table_of_cells], repeats=False, ends=False)
    return Machine(grid, values, None, "imported", _GUARANTEE, None, strategy)


def encode(machine: Machine) -> str:
    grid, strategy = machine.grid, machine.strategy
    if machine.has_law:
        raise ValueError("A SCOTS controller is a table of inputs, and this one has a law. Save it, or export it to C.")
    if not machine.space.is_grid or grid.finite:
        raise ValueError(
            "A SCOTS controller has no finite axis, open end, delay or rate limit, and this one has. Save it, or "
            "export it to C."
        )
    if machine.holds != (1,):
        raise ValueError(
            "A SCOTS controller picks an input at every sample, and this one holds inputs for several periods. "
            "Save it, or export it to C."
        )
    if len(strategy.steps) > 1:
        raise ValueError("A SCOTS controller has no memory, and this one needs it. Save it, or export it to C.")
    states = [_state_lattice(grid, i) for i in range(grid.ndim)]
    inputs = [_input_lattice(column, i) for i, column in enumerate(machine.inputs.T)]
    count = math.prod(axis.points for axis in inputs)
    if count > _MOST_INPUTS:
        raise ValueError(f"SCOTS needs the inputs on a uniform grid, and one that holds these has {count:,} points.")
    index = [np.round(column / axis.spacing).astype(int) - axis.first for column, axis in zip(machine.inputs.T, inputs)]
    numbers = np.ravel_multi_index(tuple(index), [axis.points for axis in inputs], order="F")
    # Like SCOTS, leave out the target of a task that ends there, and give such a task one input a cell.
    going_on = strategy.labelled(~strategy.finished[strategy.next_mode[0]])
    cells = np.flatnonzero((machine.winning & going_on).ravel(order="F"))
    octets = strategy.allowed[(0, *np.unravel_index(cells, grid.shape, order="F"))]
    patterns, pattern_of_cell = np.unique(octets, axis=0, return_inverse=True)
    allowed = np.unpackbits(patterns, axis=-1, count=len(numbers), bitorder="little") != 0
    single = bool(strategy.finished.any() or (allowed.sum(axis=-1) <= 1).all())
    choices = numbers[machine.choose(patterns)][:, None] if single else [np.unique(numbers[row]) for row in allowed]
    words = [" ".join(map(str, row)) + ("" if single else " ") for row in choices]
    lines = [
        "#SCOTS:v0.2",
        "#TYPE:STATICCONTROLLER",
        *_grid_lines("STATE_SPACE", states),
        *_grid_lines("INPUT_SPACE", inputs),
        "#TYPE:WINNINGDOMAIN",
        "#SCOTS:i (state) j_0 ... j_n (valid inputs)",
        "#MATRIX:DATA",
        f"#BEGIN:{grid.size} {1 if single else count}",
        *(f"{cell} {words[k]}" for cell, k in zip(cells.tolist(), pattern_of_cell.ravel().tolist())),
        "#END\n",
    ]
    return "\n".join(lines)


def _grid_lines(title: str, axes: list[_Lattice]) -> Iterator[str]:
    yield from (f"#SCOTS:{title}", "#TYPE:UNIFORMGRID", "#MEMBER:DIM", str(len(axes)))
    columns = zip(*((h, h * first, h * (first + count - 1)) for h, first, count in axes))
    for name, values in zip(("ETA", "LOWER_LEFT", "UPPER_RIGHT"), columns):
        yield from (f"#VECTOR:{name}", f"#BEGIN:{len(axes)}", *(f"{value:.17g}" for value in values), "#END")


def _state_lattice(grid: Grid, i: int) -> _Lattice:
    axis, instead = grid.axes[i], "Save the controller, or export it to C."
    if not axis.uniform or axis.periodic:
        fault = "is periodic" if axis.periodic else "is not uniform"
        raise ValueError(
            f"Axis {i} {fault}, and a SCOTS file can hold only a uniform grid that does not wrap. {instead}"
        )
    spacing = (axis.hi - axis.lo) / axis.cells
    position = axis.lo / spacing + 0.5
    if abs(position - round(position)) > 1e-12 * max(1, abs(position)) * max(1, axis.scale / (axis.hi - axis.lo)):
        shift = (round(position) - position) * spacing
        raise ValueError(
            f"SCOTS centres its cells on multiples of their width, and would move those of axis {i}. Solve again "
            f"with that axis shifted by {shift:.17g}. Or: {instead}"
        )
    if abs(position) > axis.cells:  # then this is the more exact of the two
        spacing = axis.midpoints[0] / round(position)
    return _Lattice(float(spacing), round(position), axis.cells)


def _input_lattice(values: np.ndarray, i: int) -> _Lattice:
    """The coarsest lattice through zero that holds `values`."""
    largest = float(np.abs(values).max()) or 1.0
    parts = math.lcm(
        *(Fraction(value / largest).limit_denominator(_MOST_INPUTS).denominator for value in np.unique(values))
    )
    multiples = np.round(values / largest * min(parts, _MOST_INPUTS))
    if parts > _MOST_INPUTS or np.abs(multiples / parts - values / largest).max() > 1e-13:
        raise ValueError(
            f"SCOTS needs inputs that are multiples of one spacing, and column {i} of these is not uniform. "
            "Use evenly spaced inputs, or export to C."
        )
    return _Lattice(largest / parts, int(multiples.min()), int(np.ptp(multiples)) + 1)
