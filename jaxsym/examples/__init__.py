"""Named problems. Each is one file that defines `problem`, as a user's file does."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

from jaxsym import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Pictures = dict[str, Callable[["Axes"], "Axes"]]  # by the names of their files
SUMMARIES = {
    "pendulum": "the paper's pendulum stays in [-1, 1]^2, on a logarithmic grid",
    "pendulum-sequence": "the paper's motions S1, S1, S2, S1, S1: replayed, and certified",
    "balance": "an inverted pendulum is brought within 0.001 of upright, on a logarithmic grid",
    "swing-up": "a pendulum with a weak motor swings up and stays, on a periodic axis",
    "least-energy": "the same pendulum reaches the top with the least worst-case energy",
    "cart-pole": "a pole is kept up on a cart: four logarithmic axes, two million cells",
    "cart-pole-converge": "the pole and its cart converge to rest, under a proved local law",
    "drone": "a quadrotor with an inner loop flies round two walls: six axes",
    "cruise": "a car of uncertain mass keeps its distance from any leader, as a safety filter",
    "cruise-late": "the same with a brake that acts 0.2 s late",
    "thermostat": "a heat pump with a least time on and off keeps a room warm: modes, and a timer",
    "crossing": "a robot crosses a road between cars that pass by a timetable: a periodic clock",
    "pursuit": "an aircraft evades a pursuer until they have drifted apart: open ends",
    "two-tanks": "two tanks with square-root outflows start empty, and are filled to a level",
    "mission": "a car fetches a key before a door, and then patrols: a goal in temporal logic",
    "dcdc": "a switched boost converter stays in its band (reference problem)",
    "upright": "an inverted pendulum stays up, on a million cells (reference problem)",
    "vehicle": "a car finds its way through a maze (reference problem)",
    "aircraft": "an aircraft lands under disturbances, on eight million cells (reference problem)",
}


def load(name: str) -> Problem:
    """The `Problem` of the example called `name`. `SUMMARIES` has the names, as does `jaxsym examples`."""
    if name not in SUMMARIES:
        raise ValueError(f"There is no example named {name!r}. Choose from {', '.join(SUMMARIES)}.")
    return _module(name).problem


def extras(name: str) -> tuple[dict[str, float], Pictures]:
    """The figures and pictures that an example adds to those of `jaxsym run`."""
    return _module(name).extras() if name in SUMMARIES and hasattr(_module(name), "extras") else ({}, {})


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
