"""Pictures. Each function draws on `ax`, or on a new figure, and returns the matplotlib axes.

`time_series` needs several panels, so it takes a figure and returns a list of axes.

With more than two state axes, `axes` picks the two to show, and the slice goes through the state `at`.
An axis that is strongly logarithmic is drawn on a symmetric logarithmic scale, unless `scale="linear"`.
A name that is not valid mathtext is drawn as it is. Times have no unit unless `time_unit` is given.
"""

from jaxsym.plot.cells import cost_to_target, grid, time_to_target, transition_graph, winning_set
from jaxsym.plot.panels import time_series
from jaxsym.plot.runs import inputs, trajectories
from jaxsym.plot.sweeps import pareto_front, sweep_map

__all__ = [
    "cost_to_target",
    "grid",
    "inputs",
    "pareto_front",
    "sweep_map",
    "time_series",
    "time_to_target",
    "trajectories",
    "transition_graph",
    "winning_set",
]
