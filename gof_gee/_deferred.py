"""Values that are worked out when they are first read, or pickled."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

from gof_gee._errors import GofError, quietly

Value = TypeVar("Value")


Holder = TypeVar("Holder")


class Later(Generic[Value]):
    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make

    @cached_property
    def value(self) -> Value:
        if "refusal" in vars(self):
            raise GofError(vars(self)["refusal"])
        return quietly(self._make)()

    def __getstate__(self) -> dict[str, Any]:
        try:
            return {"value": self.value}
        except GofError as refusal:
            return {"refusal": str(refusal)}


def or_none(later: Later[Value] | None) -> Value | None:
    """The value. None if it was never stored, or is refused, as after a change to the frame."""
    try:
        return None if later is None else later.value
    except GofError:
        return None


class _Deferred:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, holder: object, value: Any) -> None:
        vars(holder)[self._name] = Later(value) if callable(value) else value

    def __get__(self, holder: object, owner: type | None = None) -> Any:
        if holder is None:
            raise AttributeError(self._name)  # which tells dataclasses that there is no default
        if isinstance(held := vars(holder)[self._name], Later):
            vars(holder)[self._name] = held.value
        return vars(holder)[self._name]


def deferred() -> Any:
    """A dataclass field that also takes a function, and calls it when the field is first read."""
    return _Deferred()


def completed(holder: Holder) -> Holder:
    """`holder` with its deferred fields worked out, so that it no longer keeps their inputs."""
    for kind in type(holder).__mro__:
        for name, member in vars(kind).items():
            if isinstance(member, _Deferred):
                getattr(holder, name)
    return holder
