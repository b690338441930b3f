"""What all pictures share: colours, labels and the legend."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Labels = Sequence[str] | None
COLOURS = {"losing": "#eeeeee", "winning": "#a6cee3", "target": "#f4b942", "to avoid": "#4d4d4d"}
OUTLINES = {"safe set": "#1b7837", "target set": "#8c510a", "set to avoid": "black", "named set": "#762a83"}
CROWDED_SAMPLES = 100
RUN = "#b2182b"


def run_style(samples: int) -> str:
    """A dot at each sample, unless they would run together."""
    return ".-" if samples <= CROWDED_SAMPLES else "-"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow to import, so not before it is needed

    return plt.subplots(figsize=(7, 5.4), layout="constrained")[1]


def with_legend(ax: Axes) -> Axes:
    entries = len(ax.get_legend_handles_labels()[1])
    columns = max(entries, 1) if entries <= 6 else 4
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=columns, columnspacing=1, frameon=False, fontsize="small"
    )
    return ax


def state_names(labels: Labels, count: int) -> list[str]:
    return _names(labels, count, "x")


def input_names(labels: Labels, count: int) -> list[str]:
    return _names(labels, count, "u")


def with_unit(quantity: str, unit: str | None) -> str:
    return f"{quantity} ({drawable(unit)})" if unit else quantity


def _names(labels: Labels, count: int, letter: str) -> list[str]:
    """Those not given are numbered."""
    given = [] if labels is None else list(labels)[:count]
    given += [f"{letter}[{i}]" for i in range(len(given), count)]
    return list(map(drawable, given))


def drawable(text: object) -> str:
    """Any text of the user's, such that matplotlib can draw it alone or beside other text."""
    # Matplotlib reads each line by itself, and its fonts refuse a lone surrogate.
    return "\n".join(map(_drawable_line, str(text).encode(errors="replace").decode().split("\n")))


def _drawable_line(line: str) -> str:
    """Valid mathtext as it is, and anything else with its dollar signs made plain."""
    from matplotlib import rcParams
    from matplotlib.mathtext import MathTextParser

    plain, dollars = re.subn(r"(?<!\\)\$", r"\\$", line)
    if not dollars or rcParams["text.usetex"] or not rcParams["text.parse_math"]:
        return line
    try:
        MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return plain
    return plain if dollars % 2 else line


def swatch(ax: Axes, label: str, colour: str) -> None:
    ax.plot([], [], "s", color=colour, markeredgecolor="grey", markersize=9, label=label)
