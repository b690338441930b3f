"""What the checks need of a `Problem`, which is defined further down the pipeline."""

from typing import Protocol, runtime_checkable

from jaxsym.abstraction.model import Model
from jaxsym.goals.spec import Goal


@runtime_checkable
class Posed(Protocol):
    @property
    def spec(self) -> Goal: ...

    def abstract(self) -> Model: ...
