"""Specifications: what the closed loop must do."""

import dataclasses
from typing import Any

from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set, as_set


class Spec:
    """A goal in terms of sets: those to lie in (`goals`, by name), and one to keep out of."""

    avoid: Set | None = None

    @property
    def goals(self) -> dict[str, Set]:
        raise NotImplementedError

    @property
    def has_masks(self) -> bool:
        return any(region.has_masks for region in [*self.goals.values(), self.avoid] if region is not None)

    def check(self, grid: Grid) -> None:
        for name, region in {**self.goals, "The set to avoid": self.avoid}.items():
            try:
                if region is not None:
                    region.check(grid)
            except ValueError as error:
                error.args = (f"{name}: {error}",)
                raise

    def _convert(self, *names: str) -> None:
        for name in names:
            if name != "avoid" or self.avoid is not None:
                object.__setattr__(self, name, as_set(getattr(self, name), name))

    def _avoid_repr(self) -> str:
        return "" if self.avoid is None else f", avoid={self.avoid!r}"


@dataclasses.dataclass(frozen=True, eq=False)
class Stay(Spec):
    """Stay in `safe` for ever."""

    safe: Any

    def __post_init__(self) -> None:
        self._convert("safe")

    @property
    def goals(self) -> dict[str, Set]:
        return {"The safe set": self.safe}

    def __repr__(self) -> str:
        return f"Stay({self.safe!r})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _ToTarget(Spec):
    target: Any
    avoid: Any = None

    def __post_init__(self) -> None:
        self._convert("target", "avoid")

    @property
    def goals(self) -> dict[str, Set]:
        return {"The target": self.target}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.target!r}{self._avoid_repr()})"


class Reach(_ToTarget):
    """Reach `target` in the least worst-case time, and keep out of `avoid` until then."""


class ReachAndStay(_ToTarget):
    """Reach the part of `target` that can be held, in the least worst-case time, and stay there."""


@dataclasses.dataclass(frozen=True, eq=False)
class Visit(Spec):
    """Visit `sets` in order, in the least worst-case time for the whole sequence; with `repeat`, for ever."""

    sets: Any
    avoid: Any = None
    repeat: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.sets, list | tuple) or not self.sets:
            raise ValueError(f"sets must be a list of at least one set, in order, but got {self.sets!r:.80}.")
        object.__setattr__(self, "sets", tuple(as_set(item, f"sets[{k}]") for k, item in enumerate(self.sets)))
        self._convert("avoid")

    @property
    def goals(self) -> dict[str, Set]:
        return {f"The target of leg {k + 1} (sets[{k}])": region for k, region in enumerate(self.sets)}

    def __repr__(self) -> str:
        return f"Visit({len(self.sets)} sets{self._avoid_repr()}{', repeat=True' * bool(self.repeat)})"


def check_spec(spec: Any, grid: Grid) -> None:
    if not isinstance(spec, Spec):
        raise TypeError(f"spec must be Stay, Reach, ReachAndStay or Visit, but got {spec!r:.80}. Try Stay(your_set).")
    spec.check(grid)
