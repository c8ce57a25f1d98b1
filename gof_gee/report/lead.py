"""What a report says beyond its tests. It is worked out when it is first read, or pickled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

from gof_gee._errors import GofError, quietly

Value = TypeVar("Value")


class Later(Generic[Value]):
    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make

    @cached_property
    def value(self) -> Value:
        if "refusal" in vars(self):
            raise GofError(vars(self)["refusal"])
        return quietly(self._make)()

    def or_none(self) -> Value | None:
        """None where it is refused, as it is after the user's frame has changed."""
        try:
            return self.value
        except GofError:
            return None

    def __getstate__(self) -> dict[str, Any]:
        try:
            return {"value": self.value}
        except GofError as refusal:
            return {"refusal": str(refusal)}


@dataclass(frozen=True)
class Lead:
    """The change to try first. `formula` is None for a link, and for a fit from arrays."""

    words: str
    formula: str | None
    link: str | None = None
    kind: str = ""
