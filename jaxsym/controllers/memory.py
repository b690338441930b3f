"""What a machine remembers from one sample to the next, and the one whole number that holds it."""

import dataclasses
from typing import NamedTuple

from jaxsym._types import Array


class Memory(NamedTuple):
    mode: Array  # the strategy's
    input: Array  # the listed input that was chosen last
    periods: Array  # for which it must still be held
    ramp: Array  # its place on the way there, as `Actuator.ramping` counts it


@dataclasses.dataclass(frozen=True)
class Packing:
    """The fields are the digits of the number, the mode lowest. Inputs count from `rest`, so that a run starts at 0."""

    modes: int
    inputs: int  # 1 if none is remembered
    periods: int
    ramps: int
    rest: int

    @property
    def size(self) -> int:
        return self.modes * self.inputs * self.periods * self.ramps

    def unpack(self, number: Array) -> Memory:
        others, mode = divmod(number, self.modes)
        others, place = divmod(others, self.inputs)
        ramp, periods = divmod(others, self.periods)
        return Memory(mode, (place + self.rest) % self.inputs, periods, ramp)

    def pack(self, memory: Memory) -> Array:
        place = (memory.input - self.rest) % self.inputs
        return memory.mode + self.modes * (place + self.inputs * (memory.periods + self.periods * memory.ramp))
