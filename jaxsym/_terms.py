"""The terms of a guarantee, and their layout as text."""

from collections.abc import Sequence
from typing import NamedTuple


class Terms(NamedTuple):
    """Each entry is a clause that can follow its list's heading."""

    covered: Sequence[str] = ()
    assumed: Sequence[str] = ()

    def then(self, other: "Terms") -> "Terms":
        return Terms([*self.covered, *other.covered], [*self.assumed, *other.assumed])

    def under(self, *promises: str) -> str:
        """A line for each of the promises, and then the two lists."""
        lines = list(promises)
        for heading, clauses in ("This holds for:", self.covered), ("It is assumed that:", self.assumed):
            if clauses:
                lines += [heading, *(f"- {clause}." for clause in clauses)]
        return "\n".join(lines)
