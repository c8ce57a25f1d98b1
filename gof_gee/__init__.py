"""Goodness-of-fit tests and diagnostics for statsmodels GEE models.

Importing the package adds ``.gof`` to every GEE results object. See `GofAccessor`.

The public API is the names in ``__all__``, and the objects that they return. The modules beneath
are private.
"""

from gof_gee import datasets, simulation
from gof_gee._errors import GofError, GofWarning, NotApplicableError
from gof_gee.accessor import GofAccessor, gof, register_test
from gof_gee.comparison import compare, plot_qq
from gof_gee.dropout.model import WeightedGEE
from gof_gee.dropout.ordinal import WeightedOrdinalGEE
from gof_gee.engine.base import GofTest
from gof_gee.fitting.fast import fast_fit
from gof_gee.fitting.ordinal import OrdinalGEE
from gof_gee.report.report import GofReport
from gof_gee.report.results import GofResult

__version__ = "0.3.0"

__all__ = [
    "GofAccessor",
    "GofError",
    "GofReport",
    "GofResult",
    "GofTest",
    "GofWarning",
    "NotApplicableError",
    "OrdinalGEE",
    "WeightedGEE",
    "WeightedOrdinalGEE",
    "compare",
    "datasets",
    "fast_fit",
    "gof",
    "plot_qq",
    "register_test",
    "simulation",
]
