"""Parameters of the plant that a sweep ranges over: keywords of `f`, of `jump`, or of both."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.bounds.hand_made import GrowthBound, Lipschitz, PaperBound
from jaxsym.plants.system import Function
from jaxsym.problem import Problem
from jaxsym.tuning.result import Point, Record
from jaxsym.tuning.varying import value_list

_TAKEN = ("eta", "tau", "deadzone", *Record._fields)


def checked_keywords(problem: Problem, parameters: Mapping[str, ArrayLike] | None) -> dict[str, Floats]:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
        raise TypeError(f"parameters must map names to values, as in {{'mass': [1, 2]}}, but got {parameters!r:.80}.")
    keywords = {name: value_list(name, values) for name, values in parameters.items()}
    for name, values in keywords.items():
        if name in _TAKEN:
            raise ValueError(
                f"A sweep has a {name!r} of its own, so a parameter cannot have that name. Rename it in f."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The values of {name} must be finite, but got {values.tolist()}.")
        if not any(_takes(function, name) for function in _functions(problem).values()):
            raise ValueError(
                f"f takes no keyword {name!r} beside the state and the input. Define it as f(x, u, {name}=1.0)."
            )
    if keywords and isinstance(problem.bound, GrowthBound | Lipschitz | PaperBound):
        _checks.warn(
            f"The problem's {type(problem.bound).__name__} stays the same while the plant changes, so the results hold "
            f"only if it is valid for every value of {' and '.join(keywords)}. Validated needs no such care.",
            _checks.GuaranteeWarning,
        )
    return keywords


def with_keywords(problem: Problem, values: Point) -> Problem:
    if not values:
        return problem
    filled = {
        role: functools.partial(function, **{name: value for name, value in values.items() if _takes(function, name)})
        for role, function in _functions(problem).items()
    }
    return problem.replace(system=dataclasses.replace(problem.system, f=filled["f"], jump=filled.get("jump")))


def _functions(problem: Problem) -> dict[str, Function]:
    system = problem.system
    return {"f": system.f} | ({} if system.jump is None else {"jump": system.jump})


def _takes(function: Function, name: str) -> bool:
    try:
        inspect.signature(function).bind_partial("x", "u", **{name: 0.0})
    except ValueError:  # it has no signature to read, so the first call will tell
        return True
    except TypeError:
        return False
    return True
