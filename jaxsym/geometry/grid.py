"""A product of axes, and the cell that a state lies in."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import is_traced, standard_promotion
from jaxsym._types import Array, Floats
from jaxsym.geometry.axes import Axis, log_axis
from jaxsym.geometry.finite import FiniteAxis

if TYPE_CHECKING:
    from jaxsym.geometry.sets import Set


class Grid:
    """The states that a controller covers, cut into cells. A run that leaves the grid loses, except at an open end.

    `axes` has one axis for each entry of the state, from `uniform_axis`, `log_axis`, `finite_axis` or `Axis`.

    It has `.axes`, their `.edges`, the corners `.lo` and `.hi`, and `.size` cells. Arrays over the cells have its
    `.shape`.

    >>> import jaxsym as js
    >>> grid = js.Grid([js.uniform_axis(0, 1, 10), js.uniform_axis(-2, 2, 8)])
    >>> grid.shape, grid.locate([0.25, 1.9]).tolist()
    ((10, 8), [2, 7])
    """

    def __init__(self, axes: Iterable[Axis] | Axis) -> None:
        self.axes: tuple[Axis, ...] = tuple(axes) if isinstance(axes, Iterable) else (axes,)
        if not self.axes or not all(isinstance(axis, Axis) for axis in self.axes):
            raise ValueError(
                "axes must be a list of log_axis(...), uniform_axis(...), finite_axis(...) or Axis(edges)."
            )
        self.shape = tuple(axis.cells for axis in self.axes)
        self.edges = tuple(axis.edges for axis in self.axes)
        self.periodic = tuple(axis.periodic for axis in self.axes)
        self.finite = {i: axis for i, axis in enumerate(self.axes) if isinstance(axis, FiniteAxis)}
        self.is_open = any(axis.open for axis in self.axes)
        self.ndim = len(self.axes)
        self.size = math.prod(self.shape)

    # New arrays each time: JAX remembers one precision for each array that it has seen.
    @property
    def lo(self) -> Floats:
        return np.array([axis.lo for axis in self.axes])

    @property
    def hi(self) -> Floats:
        return np.array([axis.hi for axis in self.axes])

    @property
    def plain(self) -> Grid:
        return Grid(axis.plain for axis in self.axes)

    @property
    def sides(self) -> Floats:
        """A length for each axis, which is never zero or infinite."""
        return np.array([axis.plain.hi - axis.plain.lo for axis in self.axes])

    @property
    def beyond(self) -> Set:
        """The set of states past an open end."""
        from jaxsym.geometry.sets import Beyond  # sets are laid on grids, so they import this module

        return Beyond(self)

    def per_axis(self, name: str, value: ArrayLike | None) -> Floats:
        """The bounds (n,) of an error or a disturbance. One number stands for all the axes that are not finite."""
        bounds, finite = _checks.per_axis(name, value, self.ndim), list(self.finite)
        if np.ndim(_checks.magnitudes(name, value)) and bounds[finite].any():
            raise ValueError(
                f"{name} must be 0 on axis {finite[np.argmax(bounds[finite])]}, which is finite and so takes its "
                "values exactly. To let the surroundings switch a mode, use System(..., uncertain=, jump=)."
            )
        bounds[finite] = 0
        return bounds

    @standard_promotion()
    def states(self, x: ArrayLike) -> Any:
        """`x` as an array (..., n): JAX's if it is traced, and otherwise NumPy's, in float64.

        There, a float32 number that is the rounding of an axis's end, and lies beyond it, becomes that end.
        """
        states = jnp.asarray(x) * 1.0 if is_traced(x) else _checks.floats("x", x)
        if self.ndim == 1 and states.shape[-1:] != (1,):
            states = states[..., None]
        if states.shape[-1:] != (self.ndim,):
            raise ValueError(
                f"x must have shape ({self.ndim},), or (..., {self.ndim}) for a batch, but got {states.shape}."
            )
        if not is_traced(states) and np.asarray(x).dtype == np.float32:
            readings = np.array([_ends_in_float32(axis) for axis in self.axes]).T
            states = np.where(states == readings[0], self.lo, np.where(states == readings[1], self.hi, states))
        return states

    @standard_promotion()
    def locate(self, x: ArrayLike) -> Any:
        """The cell indices (..., n) of the states `x` (..., n), with -1 on an axis where `x` is outside or NaN."""
        states = self.states(x)
        xp = jnp if is_traced(states) else np
        return xp.stack([_locate(xp, axis, states[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def wrap(self, x: ArrayLike) -> Floats:
        """A copy of the states (..., n), with each periodic entry brought between its axis's ends.

        An entry that is read as a value of its finite axis becomes that value.
        """
        states = self.states(x)
        for i in np.flatnonzero(self.periodic):
            states[..., i] = _wrap(np, self.axes[i], states[..., i])
        return np.asarray(self.snap(states))

    def snap(self, states: Array) -> Array:
        """The states (..., n), where each entry that is read as a value of its finite axis is that value."""
        xp = jnp if is_traced(states) else np
        for i, axis in self.finite.items():
            index = _locate(xp, axis, states[..., i, None])
            states = xp.where((index >= 0) & (np.arange(self.ndim) == i), xp.asarray(axis.values.copy())[index], states)
        return states

    def bounds(self, cells: ArrayLike) -> tuple[Floats, Floats]:
        """The lower and upper corners (..., n) of the `cells`, which are given by their indices (..., n)."""
        cells = np.asarray(cells)
        lo, hi = (np.stack([a.faces[k][cells[..., i]] for i, a in enumerate(self.axes)], -1) for k in (0, 1))
        return lo, hi

    def volume(self, mask: ArrayLike | None = None) -> float:
        """The volume of the cells in `mask`, or of the whole grid. Each value of a finite axis counts 1."""
        if mask is None:
            return float(np.prod([a.cells if i in self.finite else a.hi - a.lo for i, a in enumerate(self.axes)]))
        widths = [axis.measures for axis in reversed(self.axes)]
        cells = np.asarray(mask, bool)
        cells = np.broadcast_to(cells, self.shape) if cells.ndim == self.ndim else cells
        last = np.einsum("...i,i->...", cells, widths[0])
        return float(functools.reduce(np.matmul, widths[1:], last))

    def split(self, axis: int, cells: ArrayLike | None = None, parts: int = 2, logarithmic: bool = False) -> Grid:
        """The grid with some intervals of one axis split, and every other edge kept.

        - `axis`: the axis's number.
        - `cells`: which of its intervals to split, as indices or a mask. By default all.
        - `parts`: into how many.
        - `logarithmic`: put the new edges in equal ratios of their distance from the axis's centre.
        """
        if axis not in range(self.ndim):
            raise ValueError(f"axis must be from 0 to {self.ndim - 1}, but got {axis!r}.")
        return Grid(a.split(cells, parts, logarithmic) if i == axis else a for i, a in enumerate(self.axes))

    def __repr__(self) -> str:
        domain = " x ".join(f"[{axis.lo:g}, {axis.hi:g}]" for axis in self.axes)
        return f"Grid({' x '.join(map(str, self.shape))} cells on {domain})"


def check_logarithmic(grid: Grid) -> None:
    if all(axis.quantizer is None for axis in grid.axes):
        raise ValueError("eta and deadzone need a logarithmic axis to vary, and this grid has none. Use log_axis.")


def regrid(grid: Grid, eta: ArrayLike | None, deadzone: ArrayLike | None = None) -> Grid:
    """`grid` with its logarithmic axes made anew. Each setting is one value, one per axis, or None to keep it."""
    axes, given = list(grid.axes), {}
    for name, value in (("eta", eta), ("deadzone", deadzone)):
        if value is not None:
            check_logarithmic(grid)
            array = _checks.floats(name, value).ravel()
            if array.size not in (1, len(axes)):
                raise ValueError(f"{name} has {array.size} entries for {len(axes)} axes. Give one, or one per axis.")
            given[name] = np.broadcast_to(array, len(axes))
    for i, axis in enumerate(axes):
        if axis.quantizer is not None:
            settings = dataclasses.asdict(axis.quantizer) | {name: row[i] for name, row in given.items()}
            settings |= {"center": axis.center or 0.0, "max_width": axis.max_width, "open": axis.open}
            axes[i] = log_axis(axis.lo, axis.hi, **settings)
    return Grid(axes)


def _wrap(xp: ModuleType, axis: Axis, x: Array) -> Array:
    period = axis.hi - axis.lo
    with np.errstate(invalid="ignore"):
        turn = xp.fmod(x - axis.lo, period)
    wrapped = axis.lo + xp.where(turn < 0, turn + period, turn)
    return xp.where((x >= axis.lo) & (x < axis.hi), x, wrapped)


def _ends_in_float32(axis: Axis) -> tuple[float, float]:
    """For each end, its float32 rounding if that lies off the axis, and otherwise the end itself.

    Every state on the axis that rounds so must be in the outermost cell. Then the reading names the true cell.
    """
    with np.errstate(over="ignore"):
        lo, hi = np.float32(axis.lo), np.float32(axis.hi)
        inner_lo, inner_hi = float(np.nextafter(lo, np.float32(np.inf))), float(np.nextafter(hi, np.float32(-np.inf)))
    takes_lo = not axis.periodic and -np.inf < float(lo) < axis.lo and inner_lo < axis.edges[1]
    takes_hi = not axis.periodic and axis.hi < float(hi) < np.inf and inner_hi > axis.edges[-2]
    return float(lo) if takes_lo else axis.lo, float(hi) if takes_hi else axis.hi


def _locate(xp: ModuleType, axis: Axis, x: Array) -> Array:
    if axis.periodic:
        x = _wrap(xp, axis.plain, x)
    if isinstance(axis, FiniteAxis):
        index = _locate(xp, axis.plain, x)
        return xp.where(abs(x - xp.asarray(axis.values.copy())[index]) <= xp.asarray(axis.reading)[index], index, -1)
    if xp is np:
        index = xp.searchsorted(axis.thresholds, x, side="right") - 1
    else:
        exact = axis.thresholds.copy()
        if x.dtype == np.float32 and not axis.periodic:
            lo, hi = _ends_in_float32(axis)
            exact[0], exact[-1] = lo, np.nextafter(hi, np.inf)
        x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
        thresholds = exact.astype(x.dtype)
        thresholds = np.where(thresholds < exact, np.nextafter(thresholds, np.inf), thresholds)
        index = xp.searchsorted(_ordered(thresholds), _ordered(x), side="right") - 1
    if axis.periodic:  # wrapping can round to just outside
        index = xp.clip(index, 0, axis.cells - 1)
    return xp.where(xp.isfinite(x) & (index < axis.cells), index, -1)


def _ordered(x: Array) -> jax.Array:
    """Integers in the order of the floats. XLA's own comparison takes a subnormal for zero."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64 if x.dtype == jnp.float64 else jnp.int32)
    return jnp.where(bits < 0, -(bits & jnp.iinfo(bits.dtype).max), bits)
