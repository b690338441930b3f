"""Runs pages of the manual, and rewrites their outputs and pictures."""

import argparse
import contextlib
import io
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pages
from matplotlib.patches import Rectangle
from PIL import Image
from scipy.integrate import solve_ivp


def save(figure, path):
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=100, bbox_inches="tight")
    Image.open(drawn).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def boxes_of_the_tutorial(problem):
    """One cell, true runs from it, and the cells that the model says they may reach."""
    model, grid, current = problem.abstract(), problem.grid, 7
    cell = grid.locate([15.1, -105])
    starts = np.random.default_rng(0).uniform(*grid.bounds(cell), size=(40, 2))
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
    for ax, hold in zip(panels, (1, 8)):
        first, last, _ = model.successors(cell, current, hold=hold)
        lo, hi = grid.bounds(first)[0], grid.bounds(last)[1]
        ax.add_patch(Rectangle(lo, *(hi - lo), color="#a6cee3", label="cells that the box touches"))
        lo, hi = grid.bounds(cell)
        ax.add_patch(Rectangle(lo, *(hi - lo), fill=False, ec="black", lw=2, zorder=3, label="the starting cell"))

        def rate(t, x):
            return problem.system.f(x, problem.inputs[current])

        ends = np.array([solve_ivp(rate, (0, hold * problem.tau), x, rtol=1e-8).y[:, -1] for x in starts])
        ax.plot(*ends.T, ".", color="#b2182b", ms=4, label="where true runs from it end")
        ax.vlines(grid.edges[0], -300, 300, color="grey", lw=0.4)
        ax.hlines(grid.edges[1], 4, 18, color="grey", lw=0.4)
        title = "After 1 period" if hold == 1 else f"After a hold of {hold} periods"
        ax.set(xlim=(13.6, 15.6), xticks=[14, 14.4, 14.8, 15.2], ylim=(-140, -50), xlabel="gap (mm)", title=title)
    panels[0].set_ylabel("speed (mm/s)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def refresh(page):
    text, outputs = page.read_text(encoding="utf-8"), {}
    for program in pages.programs(page):
        names, printed = {}, ""
        for block in program:
            if block["language"] == "text":
                lines = [textwrap.fill(line, 110) if len(line) > 110 else line for line in printed.splitlines()]
                outputs[block.start()] = "\n".join(["```text", *lines, "```\n"])
                continue
            printed = pages.printed_by(block, names)
            if picture := pages.PICTURE.match(text, block.end()):
                save(plt.gcf(), page.parent / picture[1])
            plt.close("all")
        if page.stem == "tutorial":
            save(boxes_of_the_tutorial(names["problem"]), page.parent / "pictures" / "tutorial-boxes.png")
    page.write_text(pages.BLOCK.sub(lambda block: outputs.get(block.start(), block[0]), text), encoding="utf-8")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pages", nargs="*", type=Path, help="by default, all")
plt.switch_backend("Agg")
for page in [path.resolve() for path in parser.parse_args().pages] or pages.PAGES:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        refresh(page)
