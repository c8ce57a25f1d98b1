"""The package's exceptions and warning, and the checks of arguments that raise them."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Option = TypeVar("Option", bound=str)


class GofError(ValueError):
    """A request that the package refuses. The message names the cause and the remedy."""

    def __init__(self, *args: object, brief: str | None = None) -> None:
        super().__init__(*args)
        self._brief = brief

    @property
    def brief(self) -> str:
        """The cause alone, with no full stop, for use inside another message."""
        return self._brief or str(self).removesuffix(".")


class NotApplicableError(GofError):
    """A test or diagnostic that has no meaning for this fit."""

    def __init__(self, *args: object, brief: str | None = None, adds_nothing: bool = False) -> None:
        super().__init__(*args, brief=brief)
        self.adds_nothing = adds_nothing  # whether the model already spans the test's directions


class GofWarning(UserWarning):
    """A reason to distrust a result that was nevertheless computed."""


def calling_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside the package, and its stack level as seen from the caller."""
    frame, level = inspect.currentframe(), 0
    own = ("gof_gee", "functools")  # the second is between a cached property and its caller
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in own:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> None:
    """Raise a GofWarning that points at the user's own line."""
    warnings.warn(message, GofWarning, stacklevel=calling_frame()[1])


def quietly(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Keep numpy's floating-point warnings from the user. Results have checks of their own."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return wrapper


def close_matches(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known names nearest to a misspelt one."""
    names = list(dict.fromkeys(str(each) for each in known))
    folded = {each.lower(): each for each in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=3)
    if close:
        return "Did you mean " + " or ".join(repr(folded[each]) for each in close) + "?"
    return f"Known names: {a_few(names, 12)}." if names else ""


def a_few(items: Iterable[Any], most: int = 5, between: str = ", ") -> str:
    """The first items, as text for a message."""
    every = list(items)
    shown = between.join(str(each) for each in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"


def counted(count: int, noun: str) -> str:
    """``"1 row"``, ``"2 rows"``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_option(argument: str, value: object, options: Sequence[Option]) -> Option:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(repr(each) for each in options)
        raise GofError(f"{argument}={value!r} is not a known option. Use one of {choices}.")
    return options[options.index(value)]


def check_count(argument: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` if it is a whole number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise GofError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise GofError(f"{argument}={int(value):,} is past the limit of {most:,}. Ask for fewer.")
    return int(value)


def check_between(argument: str, value: Any, low: float = 0, high: float = float("inf")) -> float:
    """Return `value` if it is a number strictly between the bounds."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low < value < high:
        span = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise GofError(f"{argument} must be a number {span}, not {value!r}.")
    return float(value)
