"""Where the classes of earlier releases live now, so that what users pickled still opens.

A pickle names each class by its module. When a stored class moves, add its old module here.
"""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_TESTS = (
    *("added_terms", "assumption", "cluster_size", "correlation", "cumulative", "deciles"),
    *("dropout", "partition", "proportional_odds", "residual_sums", "smooth", "variance"),
    *("weighting", "within_between", "zeros"),
)
_BESIDE_EACH_TEST = [f"checks.{name}" for name in _TESTS]

# An old module, and the modules that now hold its classes.
RENAMED = {
    "dropout.advice": ["models.dropout_advice"],
    "dropout.model": ["models.weighted"],
    "dropout.ordinal": ["models.weighted_ordinal"],
    "dropout.planned": ["models.planned"],
    "dropout.weights": ["models.dropout_weights"],
    "engine.base": ["checks.base"],
    "fit.build": ["gee.build"],
    "fit.levels": ["variables.levels"],
    "fit.outcome": ["gee.outcome", "gee.categorical"],
    "fit.snapshot": ["gee.snapshot"],
    "fitting.ordinal": ["models.ordinal"],
    "plots.canvas": ["display.canvas"],
    "report.checks": _BESIDE_EACH_TEST,
    "report.effect": ["effects.effect"],
    "report.lead": ["_deferred", "report.content"],
    "report.outliers": ["diagnostics.outliers"],
    "report.path": ["repair.path"],
    "report.results": ["inference.result", *_BESIDE_EACH_TEST],
    "report.summary": ["display.summary"],
}


def keep_old_names() -> None:
    """Put a stand-in under each old name. It imports nothing until a class is asked of it."""
    for old, homes in RENAMED.items():
        vars(_module(f"gof_gee.{old}"))["__getattr__"] = partial(_find, homes)


def _find(homes: list[str], name: str) -> type:
    if not name.startswith("__"):  # tools that inspect every module ask for such names
        for home in homes:
            found = getattr(import_module(f"gof_gee.{home}"), name, None)
            if isinstance(found, type):
                return found
    raise AttributeError(f"gof_gee has no class {name!r} in {', '.join(homes)}.")


def _module(name: str) -> ModuleType:
    """The module of this name. If it is gone, an empty one takes its place."""
    if name not in sys.modules:
        parent, _, own = name.rpartition(".")
        sys.modules[name] = ModuleType(name)
        setattr(_module(parent), own, sys.modules[name])
    return sys.modules[name]
