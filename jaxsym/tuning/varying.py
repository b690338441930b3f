"""What it takes to solve one problem on many grids."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.controller import Controller
from jaxsym.geometry.sets import Set
from jaxsym.problem import Problem


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but got {problem!r:.80}.")


def value_list(name: str, given: ArrayLike) -> Floats:
    values = np.atleast_1d(_checks.floats(name, given))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a list of at least one value, but has shape {values.shape}.")
    return values


def has_masks(problem: Problem) -> bool:
    return problem.spec.has_masks or (isinstance(problem.initial, Set) and problem.initial.has_masks)


def fixed_axes(problem: Problem) -> set[int]:
    """The axes whose cells cannot change, since a set given as an array names them one by one."""

    def can_split(axis: int) -> bool:
        try:
            problem.replace(grid=problem.grid.split(axis, [0]))
        except ValueError:
            return False
        return True

    intervals = set(range(problem.grid.ndim)) - problem.grid.finite.keys()
    return {axis for axis in intervals if has_masks(problem) and not can_split(axis)}


def check_can_vary(problem: Problem, axes: Iterable[int]) -> None:
    if fixed := fixed_axes(problem).intersection(axes):
        raise ValueError(
            f"A set given as an array fits one grid only, along axis {min(fixed)}. Use Box or Sublevel, so that the "
            "grid can vary."
        )


def solve_quietly(problem: Problem) -> Controller:
    return problem.solve(progress=False)
