"""What a table and a shield have in common: at each sample, from a memory and a measured state to an input."""

import abc
import dataclasses

from numpy.typing import ArrayLike

from jaxsym._runtime import is_traced
from jaxsym._types import Array


class Stepper(abc.ABC):
    why_not_portable = (
        "A shield proves each input from f as it runs, so it cannot be saved or exported. Keep the script that makes "
        "it; js.cache_compiled_code() spares the next process its compilation. For a file or for C, use a table."
    )

    @abc.abstractmethod
    def step(self, memory: ArrayLike, x: ArrayLike, *, wanted: ArrayLike | None = None) -> tuple[Array, Array]: ...


@dataclasses.dataclass
class Run:
    """A controller or a shield, with its memory."""

    machine: Stepper
    memory: ArrayLike

    def __call__(self, x: ArrayLike, *, wanted: ArrayLike | None = None) -> Array:
        if is_traced(x, wanted):
            raise TypeError("run(x) keeps its memory in Python, which JAX cannot trace. Use controller.step there.")
        self.memory, u = self.machine.step(self.memory, x, wanted=wanted)
        return u
