"""The constants and functions of a formula, kept with its model."""

from __future__ import annotations

import copy
import importlib
import pickle
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd


class KeptNames(dict[str, Any]):
    """Names with the values that they had when the model was built.

    No value keeps the model from being pickled or opened. One that cannot travel is left out, and
    its name is then looked up where the model is used.
    """

    @classmethod
    def of(cls, used: Iterable[str], namespace: Mapping[str, Any]) -> KeptNames:
        return cls({name: _as_it_is_now(namespace[name]) for name in used if name in namespace})

    def __copy__(self) -> KeptNames:
        return KeptNames(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> KeptNames:
        return KeptNames(self)  # by way of `__reduce__`, it would lose a local function

    def __reduce__(self) -> tuple[Callable[..., KeptNames], tuple[Any, ...]]:
        modules = {}
        pickles = {}
        for name, value in self.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            with suppress(Exception):  # a lambda, say
                pickles[name] = pickle.dumps(value)
        return _opened, (modules, pickles)


def _as_it_is_now(value: Any) -> Any:
    """A copy of what could be changed in place, as a list of knots can."""
    is_container = isinstance(value, list | dict | set | np.ndarray | pd.Series)
    return copy.copy(value) if is_container else value


def _opened(modules: Mapping[str, str], pickles: Mapping[str, bytes]) -> KeptNames:
    kept = KeptNames()
    for name, module in modules.items():
        with suppress(ImportError):
            kept[name] = importlib.import_module(module)
    for name, pickled in pickles.items():
        with suppress(Exception):  # a function of a script that is not running now
            kept[name] = pickle.loads(pickled)
    return kept
