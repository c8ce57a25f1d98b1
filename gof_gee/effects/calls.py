"""The user's own call, written out again with other arguments."""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

BEYOND_CHANCE = 0.001  # a p-value, below which a pattern in the data earns a note

_DEFAULTS = {"errors": "kc", "alpha": 0.05, "over": "rows"}  # any other argument's is None
_MOST_ITEMS = 30  # of a list that is written out


@dataclass(frozen=True)
class Better:
    """A note that ends in a better call. `code` is empty if the call cannot be written out."""

    note: str
    code: str
    is_for_overlap: bool = False  # whether the present call's estimates are extrapolated


@dataclass(frozen=True)
class Call:
    """``accessor.method(name, **given)``."""

    accessor: str
    method: str
    name: Any
    given: Mapping[str, Any]

    @classmethod
    def of(cls, accessor: str, method: str, name: Any, arguments: Mapping[str, Any]) -> Call:
        return cls(accessor, method, name, _without_defaults(arguments))

    def better(self, sentence: str, **changes: Any) -> Better:
        """`sentence` leads up to the call with these `changes`, and has no full stop."""
        arguments = _written(_without_defaults({**self.given, **changes}))
        if arguments is None:  # it holds an array or a frame, whose name is not known
            present = {key: self.given.get(key, _DEFAULTS.get(key)) for key in changes}
            new = {key: each for key, each in changes.items() if each != present[key]}
            return Better(f"{sentence}: the same call with {_written(new)}.", "")
        code = f"{self.accessor}.{self.method}({literal(self.name)}, {arguments})"
        return Better(f"{sentence}: {code}", code)


def _without_defaults(arguments: Mapping[str, Any]) -> dict[str, Any]:
    def is_default(key: str, value: Any) -> bool:
        return value is None or (isinstance(value, str | float) and _DEFAULTS.get(key) == value)

    return {key: value for key, value in arguments.items() if not is_default(key, value)}


def _written(arguments: Mapping[str, Any]) -> str | None:
    codes = {key: literal(value) for key, value in arguments.items()}
    if None in codes.values():
        return None
    return ", ".join(f"{key}={code}" for key, code in codes.items())


def literal(value: Any) -> str | None:
    """Code that an argument takes for this value, and that needs no name. None if there is none."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if value is None or isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, numbers.Real):
        is_whole = isinstance(value, numbers.Integral)
        return str(value) if is_whole else repr(float(value)).removesuffix(".0")
    if isinstance(value, Mapping):
        items = [(literal(key), literal(each)) for key, each in value.items()]
        is_known = all(key and each for key, each in items)
        return f"{{{', '.join(f'{key}: {each}' for key, each in items)}}}" if is_known else None
    if isinstance(value, list | tuple | range | np.ndarray) and np.size(value) <= _MOST_ITEMS:
        codes = [literal(each) for each in value]
        return None if None in codes else f"[{', '.join(map(str, codes))}]"
    if pd.api.types.is_scalar(value):  # a date, say, which may be given as it is printed
        return literal(str(value).removesuffix(" 00:00:00"))
    return None
