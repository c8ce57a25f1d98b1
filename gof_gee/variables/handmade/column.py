"""A variable of the model as arithmetic sees it, with the digits that it was stored with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.variables.levels import Values, Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.relations import one_row_each

# Of a column's largest value. Single precision, or a file with six digits, keeps this much.
_STORED = 1e-5


@dataclass(frozen=True, eq=False)
class Column:
    """`table` has a number for each level of a label, or is None if the label has no numbers."""

    variable: Variable
    table: Array | None = None

    @classmethod
    def of(cls, known: Variables, variable: Variable) -> Column:
        if variable.kind != "label":
            return cls(variable)
        if known.has(variable.name):  # booleans, or numbers inside C()
            own = np.asarray(known.column(variable.name), object)[one_row_each(variable)]
            table = pd.to_numeric(pd.Series(own), errors="coerce").to_numpy(float)
            if np.isfinite(table).all() and len(set(table)) == len(table):
                return cls(variable, table)
        return cls(variable, np.array([0.0, 1.0]) if len(variable.distinct) == 2 else None)

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def count(self) -> int:
        """How many values it takes."""
        return len(self.variable.distinct)

    @property
    def is_label(self) -> bool:
        return self.variable.kind == "label"

    @property
    def has_numbers(self) -> bool:
        return not self.is_label or self.table is not None

    @cached_property
    def numbers(self) -> Array:
        """Those of the fitted rows."""
        return self.numbers_at({})

    @cached_property
    def is_indicator(self) -> bool:
        return self.count == 2 and set(self._seen) == {0, 1}

    @cached_property
    def is_set(self) -> Array:
        """The rows in which it is not 0, or else not at its commonest label."""
        if self.has_numbers:
            return self.numbers != 0
        codes = self.variable.codes
        return codes != np.bincount(codes).argmax()

    @property
    def _seen(self) -> Array:
        return self.variable.distinct if self.table is None else self.table

    def numbers_at(self, moved: Values) -> Array:
        """At its new values if it has moved. A label without numbers gives its codes."""
        values = moved.get(self.name, self.variable.values)
        if self.table is None:
            return values
        return self.table[np.searchsorted(self.variable.distinct, values)]

    def values_from(self, numbers: Array) -> Array:
        """Back on the scale of the variable's `values`."""
        if not self.variable.discrete:
            return numbers
        # A product that is 1 but for rounding becomes 1, and can then be looked up.
        order = np.argsort(self._seen)
        seen = self._seen[order]
        nearest = order[np.searchsorted((seen[1:] + seen[:-1]) / 2, numbers)]
        is_seen = np.abs(self._seen[nearest] - numbers) <= 1e-9 * np.abs(seen).max()
        if self.is_label and not is_seen.all():
            value = numbers[~is_seen][0]
            raise GofError(
                f"The factor {self.name!r} would have to be {value:.6g}, a level that the model "
                "lacks. Compare other values."
            )
        return np.where(is_seen, self.variable.distinct[nearest], numbers)

    @cached_property
    def last_digit(self) -> float:
        """The unit of its last digit: 1 for integers, 0.01 for cents, 0 beyond six digits."""
        for decimals in range(300):
            scaled = self._seen * 10.0**decimals
            if np.abs(scaled).max() > 1e6:
                break
            if np.allclose(scaled, np.round(scaled), rtol=2e-7, atol=0):  # in single precision too
                return 10.0**-decimals
        return 0.0

    @property
    def rounding(self) -> float:
        """How far rounding may have moved a value. Whole numbers are taken to be exact."""
        return 0.0 if self.last_digit == 1 else self.last_digit / 2

    @cached_property
    def precision(self) -> float:
        """Values closer than this are the same."""
        if self.last_digit == 1:  # whole numbers are exact, however far from 0 they lie
            return _STORED * self.spread / 100
        return float(_STORED * np.abs(self._seen).max())

    @cached_property
    def spread(self) -> float:
        """About the range of its values, but unmoved by a few extreme ones."""
        lower, upper = np.quantile(self._seen, [0.25, 0.75])
        return float(2 * (upper - lower))

    def tolerance(self, slack: Array | float, coarsest: float) -> Array:
        """How far a form may lie from the column, if that was rounded.

        `slack` is how far the rounding of the form's own inputs can move it. No rounding explains
        a miss of more than the share `coarsest` of the column's spread.
        """
        # A whole unit, as the form's constants were fitted to the rounded values.
        rounded = np.minimum(self.last_digit + slack, coarsest * self.spread)
        return self.precision + rounded
