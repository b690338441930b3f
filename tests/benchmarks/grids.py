"""Logarithmic against uniform grids on `balance`, as the target shrinks."""

import measure

import jaxsym as js
from jaxsym.examples import balance

MOST_CELLS = 2_000_000

measure.heading("eps", "Grid", "Cells", "Time (s)", "Share won")
for eps in 0.1, 0.025, 0.01, 0.004, 0.001, 0.0001:
    logarithmic = balance.make(eps).replace(bound=js.GrowthBound([[0, 1], [9.81, -0.5]]))
    cells = round(4 / eps)  # eps / 2 by 3 eps / 2: twice that size wins nothing
    uniform = logarithmic.replace(grid=js.Grid([js.uniform_axis(-1, 1, cells), js.uniform_axis(-3, 3, cells)]))
    for name, problem in ("logarithmic", logarithmic), ("uniform", uniform):
        if problem.grid.size > MOST_CELLS:
            measure.row(eps, name, f"{problem.grid.size:,}", "not run", "")
            continue
        measure.staged(problem)
        figures, controller = measure.staged(problem)
        measure.row(
            eps,
            name,
            f"{problem.grid.size:,}",
            figures["total"],
            f"{controller.volume / problem.grid.volume():.1%}",
        )
