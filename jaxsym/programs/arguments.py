"""What the names of a function's arguments say of how it was meant to be called.

SciPy's integrators call `f(t, x)` or `f(x, t)`, and we call `f(x, u)`. Nothing but the names tells them apart.
"""

import inspect
from typing import NamedTuple

from jaxsym import _checks, _corrections
from jaxsym._corrections import shown
from jaxsym.programs.mistakes import TracingError

_TIMES = ("t", "time", "tt", "t0")
_STATES = ("x", "y", "z", "xs", "state", "states")
_INPUTS = ("u", "input", "inputs", "control", "controls", "action")


class _Names(NamedTuple):
    every: list[str]
    needed: int  # how many have no default

    def is_one_of(self, place: int, names: tuple[str, ...]) -> bool:
        name = self.every[place].strip("_") if place < len(self.every) else None
        # `T` is a temperature, a thrust or a torque, and no time.
        return name is not None and (name if names is _TIMES else name.lower()) in names

    @property
    def time(self) -> int | None:
        """The place of an argument that looks like the time, among the two that get the state and the input."""
        is_unread = self.every[:1] == ["_"] and self.is_one_of(1, _STATES)
        return 0 if is_unread else next((place for place in (0, 1) if self.is_one_of(place, _TIMES)), None)


def check_order(name: str, function: object, wanted: str) -> None:
    """Refuse a function that surely takes the time, and warn if it may. `wanted` lists the right arguments."""
    names = _names(function)
    time, start = names.time, f"{name} takes ({', '.join(names.every)}), but is called as {name}({wanted})"
    if time is None:
        if names.is_one_of(0, _INPUTS) and names.is_one_of(1, _STATES[:1]):
            _checks.warn(f"{start}, with the state first. Swap the two, or rename them.", _checks.GuaranteeWarning)
        return
    state, more = names.every[1 - time : 2 - time], range(2, len(names.every))
    has_input = any(names.is_one_of(place, _INPUTS) for place in more)
    is_unfilled = time == 0 and names.needed > wanted.count(",") + 1
    if is_unfilled or (has_input and names.is_one_of(1 - time, _STATES)):
        line = shown(_corrections.without_argument(function, names.every[time]), f"def {name}({wanted}):")
        raise TracingError(
            f"{start}, with no time. If it depends on time, make that a state with rate 1. For a third argument that "
            f"is uncertain, pass uncertain=Box(lo, hi) with f(x, u, w).{line}"
        )
    state_name = state[0] if names.is_one_of(1 - time, _STATES) else "x"
    _checks.warn(
        f"{start}: `{names.every[time]}` gets the {'input' if time else 'state'}, and not the time. If that is what "
        f"you mean, rename it. If it is the time, as for SciPy, write `def {name}({state_name}, "
        f"{wanted.partition(', ')[2]}):`, and make time a state with rate 1 if it matters.",
        _checks.GuaranteeWarning,
    )


def check_two_needed(name: str, f: object) -> None:
    """Refuse a call of `f(x, u, w)` with nothing said of `w`. Until the call, a sweep may still fill it in."""
    names = _names(f)
    if names.needed > 2:
        raise TracingError(
            f"{name} takes ({', '.join(names.every[: names.needed])}), but a plant is {name}(x, u). If "
            f"{names.every[2]} is uncertain, give its range: System(f, uncertain=Box(lo, hi)). If one of them is the "
            f"time, leave it out: `def {name}(x, u):`."
        )


def _names(function: object) -> _Names:
    try:
        signature = inspect.signature(function, follow_wrapped=hasattr(function, "lower"))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it has none to read
        return _Names([], 0)
    named = [p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return _Names([p.name for p in named], sum(p.default is p.empty and p.kind != p.KEYWORD_ONLY for p in named))
