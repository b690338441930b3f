"""A slice of a grid, as a surface to draw on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsym._types import Mask
from jaxsym.controllers.simulation import Trajectories
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set
from jaxsym.plot import regions
from jaxsym.plot.style import OUTLINES, RUN, Labels, axes_or_new, run_style, state_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MOST_LINES, _MOST_TICKS = 160, 11


class Plane:
    """Two axes of a grid, set up on matplotlib axes. A 1-D grid is drawn as a strip."""

    def __init__(self, grid: Grid, ax: Axes | None, axes: Sequence[int] | None, labels: Labels, scale: str) -> None:
        from jaxsym.plot.ticks import tick_ends

        if axes is None:  # a finite axis picks the slice, if there are two others to draw
            axes = sorted(sorted(range(grid.ndim), key=lambda i: i in grid.finite)[:2])
        self.shown = (0,) if grid.ndim == 1 else tuple(axes)
        if grid.ndim > 1 and (len(set(self.shown)) != 2 or not set(self.shown) <= set(range(grid.ndim))):
            raise ValueError(f"axes must be two different numbers from 0 to {grid.ndim - 1}, but got {axes!r}.")
        if scale not in ("auto", "linear"):
            raise ValueError(f"scale must be 'auto' or 'linear', but got {scale!r}.")
        self.grid, self.ax = grid, axes_or_new(ax)
        self.names = state_names(labels, grid.ndim)
        self.pair = [*(grid.axes[i].plain for i in self.shown), Axis([0, 1])][:2]
        self.through = (grid.lo + grid.hi) / 2  # a state in the slice, which `cut` chooses
        self.crowded = max(axis.cells for axis in self.pair) > _MOST_LINES
        for letter, axis, i in zip("xy", self.pair, self.shown):
            label = self.names[i]
            if i in grid.finite:  # each value is drawn as a band
                values = grid.finite[i].values
                getattr(self.ax, f"set_{letter}ticks")(values[:: 1 + len(values) // _MOST_TICKS])
            elif scale == "auto" and self._warp(letter, axis):
                label += ", log scale"
            else:
                tick_ends(getattr(self.ax, f"{letter}axis"), axis.lo, axis.hi)
            self.ax.set(**{f"{letter}lim": (axis.lo, axis.hi), f"{letter}label": label})
        if grid.ndim == 1:
            self.ax.set(ylim=(0, 1), yticks=[])

    def _warp(self, letter: str, axis: Axis) -> bool:
        from jaxsym.plot.ticks import tick_words

        if axis.center is None or axis.widths.max() < 8 * axis.widths.min():
            return False
        center, reach = axis.center, max(axis.hi - axis.center, axis.center - axis.lo)
        knee = max(float(np.abs(axis.edges - center).min()), axis.widths.min()) * 1.5
        functions = (lambda x: np.arcsinh((x - center) / knee), lambda s: center + knee * np.sinh(s))
        getattr(self.ax, f"set_{letter}scale")("function", functions=functions)
        powers = np.arange(np.floor(np.log10(reach) + 1e-9), np.log10(knee / 2), -1)
        sizes = np.outer(10.0 ** powers[:: 1 + len(powers) // 4], [1, 0.3] if len(powers) < 3 else [1]).ravel()
        sizes = sizes[np.arcsinh(sizes / knee) > 0.22 * np.arcsinh(reach / knee)]  # clear of the centre's label
        first, last = np.arcsinh((np.array([axis.lo, axis.hi]) - center) / knee)
        gap = 0.07 * (last - first)  # clear of the ends' labels
        offsets = [size for size in (*-sizes, 0, *sizes) if first + gap < np.arcsinh(size / knee) < last - gap]
        ticks = sorted([axis.lo, axis.hi, *(center + offset for offset in offsets)])
        words = [tick_words(tick, abs(tick - center) or knee) for tick in ticks]
        getattr(self.ax, f"set_{letter}ticks")(ticks, words)
        return True

    def cut(self, values: np.ndarray, at: ArrayLike | None, winning: Mask) -> tuple[np.ndarray, str]:
        """The slice through `at`, or else the one that wins most, and words for it."""
        hidden = [i for i in range(self.grid.ndim) if i not in self.shown]
        if at is None:
            counts = winning.sum(axis=self.shown)
            best = np.argwhere(counts == counts.max())
            index = dict(zip(hidden, best[len(best) // 2]))
        else:
            index = {i: self.grid.locate(at)[i] for i in hidden}
            if min(index.values(), default=0) < 0:
                raise ValueError(f"at must be a state on the grid, but got {at!r}.")
        for i, k in index.items():
            self.through[i] = self.grid.axes[i].midpoints[k]
        plane = values[tuple(index.get(i, slice(None)) for i in range(self.grid.ndim))]
        plane = plane[:, None] if self.grid.ndim == 1 else plane if self.shown[0] < self.shown[1] else plane.T
        words = ", ".join(f"{self.names[i]} = {self.grid.axes[i].midpoints[k].round(12):.3g}" for i, k in index.items())
        return plane, f"\nslice at {words}" if hidden else ""

    def paint(self, plane: np.ndarray, **style: Any) -> ScalarMappable:
        x, y = self.pair
        if x.uniform and y.uniform:  # far quicker than a mesh of a million cells
            extent = x.lo, x.hi, y.lo, y.hi
            return self.ax.imshow(
                plane.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
            )
        return self.ax.pcolormesh(x.edges, y.edges, plane.T, rasterized=True, **style)

    def lines(self, colour: str = "black", width: float = 0.3, alpha: float = 0.3, label: str = "") -> None:
        x, y = self.pair
        self.ax.vlines(x.edges, y.lo, y.hi, color=colour, linewidth=width, alpha=alpha, label=label)
        self.ax.hlines(y.edges, x.lo, x.hi, color=colour, linewidth=width, alpha=alpha)

    def outline(self, region: Set, kind: str, mark: str = "") -> None:
        """The true edge of a set in the slice, wherever the cells' edges are, with `mark` written in its corner."""
        from matplotlib.collections import LineCollection

        edges, held = regions.in_plane(region, self.grid, self.shown, self.through)
        if not held.any():
            return
        if self.grid.ndim == 1:
            edges, held = [*edges, self.pair[1].edges], held[:, None]
        x, y = edges
        lines = LineCollection(list(regions.border(x, y, held)), colors=OUTLINES[kind], linewidths=1.5, zorder=2.6)
        lines.set(label="" if kind in self.ax.get_legend_handles_labels()[1] else kind, capstyle="projecting")
        self.ax.add_collection(lines, autolim=False)
        if mark:
            i, j = np.argwhere(held[:, ::-1])[0]
            corner = x[i], y[-1 - j]
            face = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": OUTLINES[kind]}
            self.ax.annotate(mark, corner, (5, -5), textcoords="offset points", va="top", size="small", bbox=face)

    def runs(self, runs: Trajectories) -> None:
        states = runs.states.reshape(-1, *runs.states.shape[-2:])[..., self.shown]
        for k, axis in enumerate(self.pair[: len(self.shown)]):
            if axis.periodic:
                states[..., k] = axis.lo + (states[..., k] - axis.lo) % (axis.hi - axis.lo)
        if self.grid.ndim == 1:  # time runs up the strip
            states = np.stack(np.broadcast_arrays(states[..., 0], np.linspace(0.02, 0.98, states.shape[1])), -1)
        seam = np.array([(axis.hi - axis.lo) / 2 if axis.periodic else np.inf for axis in self.pair])
        words = "run, at the samples (projected)" if self.grid.ndim > 2 else "run, at the samples"
        for number, path in enumerate(states):
            jumps = np.flatnonzero((np.abs(np.diff(path, axis=0)) > seam).any(axis=1)) + 1
            label = None if number else words
            self.ax.plot(
                *np.insert(path, jumps, np.nan, axis=0).T, run_style(len(path)), color=RUN, lw=0.9, ms=3, label=label
            )
        self.ax.plot(*states[:, 0].T, "o", color="white", markeredgecolor=RUN, label="start", clip_on=False)
