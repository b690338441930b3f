"""Pictures of a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxsym._types import Floats, Integers
from jaxsym.plot.style import COLOURS, RUN, axes_or_new, drawable, swatch, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Landscape(Protocol):
    """What a picture reads of a `Sweep`."""

    @property
    def parameters(self) -> Mapping[str, Floats]: ...
    @property
    def volume(self) -> Floats: ...
    @property
    def cells(self) -> Integers: ...
    def pareto_front(self) -> Sequence[Mapping[str, float]]: ...


def sweep_map(result: Landscape, ax: Axes | None = None) -> Axes:
    """Draw the volume that a sweep's `result` wins, over its first two parameters, at the best values of the others.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    """
    ax, parameters = axes_or_new(ax), [(drawable(name), values) for name, values in result.parameters.items()]
    volume = result.volume if len(parameters) > 1 else result.volume[:, None]
    volume = np.fmax.reduce(volume.reshape(*volume.shape[:2], -1), axis=2)
    image = ax.imshow(volume.T, origin="lower", aspect="auto", cmap="viridis", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="certified volume")
    ax.set(yticks=[], facecolor=COLOURS["losing"])
    for letter, (name, values) in zip("xy", parameters):
        ticks = np.arange(0, len(values), 1 + (len(values) - 1) // 8)
        words = [f"{value:.3g}" for value in values[ticks]]
        ax.set(**{f"{letter}ticks": ticks, f"{letter}ticklabels": words, f"{letter}label": name})
    if not np.isnan(volume).all():
        ax.plot(*np.unravel_index(np.nanargmax(volume), volume.shape), "*", color=RUN, ms=12, label="largest")
    if np.isnan(volume).any():
        swatch(ax, "failed", COLOURS["losing"])
    others = " and ".join(name for name, _ in parameters[2:])
    ax.set_title(f"Certified volume, at the best {others}" if others else "Certified volume")
    return with_legend(ax)


def pareto_front(result: Landscape, ax: Axes | None = None) -> Axes:
    """Draw the volume that a sweep's `result` wins against its cells, with the points that nothing beats.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    """
    ax, front, solved = axes_or_new(ax), result.pareto_front(), np.isfinite(result.volume)
    ax.plot(result.cells[solved], result.volume[solved], ".", color="#8aa9bf", label="point of the sweep")
    cells, volume = ([point[name] for point in front] for name in ("cells", "volume"))
    ax.plot(cells, volume, "o-", drawstyle="steps-post", color=RUN, ms=4, label="Pareto front")
    scale = "log" if solved.any() else "linear"
    ax.set(xscale=scale, xlabel="cells", ylabel="certified volume", title="Volume against cells")
    return with_legend(ax)
