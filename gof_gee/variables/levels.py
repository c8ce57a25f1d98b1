"""One variable of the user's data: its values, their order, and bins of them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, counted
from gof_gee._kinds import VariableKind

FEW_VALUES = 10  # a numeric variable with no more distinct values than this counts as discrete
_MANY_VALUES = 2_000  # from which ranking the rows beats looking each one up

# A minus sign counts only at the start, or after a space or "(". In "visit-2" it is a hyphen.
_NUMBER = re.compile(r"((?:(?<![^\s(])-)?\d+(?:\.\d+)?)")
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T][\d:.]+)?)?")


@dataclass(frozen=True)
class Bins:
    """A code per row, and what each code stands for: `labels` such as "site = east".

    The bins of one categorical variable also have `levels`, the same without the variable's name.
    Those of one variable have `cuts`, from which `Variable.cut` gives the codes.
    """

    codes: Array
    labels: Sequence[str]
    levels: Sequence[str] = ()
    cuts: Array | None = None

    @property
    def count(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class Variable:
    """A column as floats: numbers, seconds for dates and durations, or positions in `levels`."""

    name: str
    values: Array
    kind: VariableKind = "number"
    levels: Sequence[Any] = ()
    ordered: bool = True

    @classmethod
    def of(cls, name: str, column: Any) -> Variable:
        """Read any one-dimensional column, and refuse missing values."""
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiu":
            variable = cls(name, np.ascontiguousarray(column, dtype=float))
        else:
            variable = _from_series(name, pd.Series(column))
        missing = ~np.isfinite(variable.values)
        if missing.any():
            rows = counted(missing.sum(), "row")
            cause = f"{name!r} is missing (NaN) or infinite in {rows} of the fit"
            raise GofError(f"{cause}. Fill them in, or drop those rows and fit again.", brief=cause)
        return variable

    def as_labels(self) -> Variable:
        """The same variable, with its values taken as categories."""
        if self.kind == "label":
            return self
        levels = [self.describe(value) for value in self.distinct]
        return replace(self, values=self.codes.astype(float), kind="label", levels=levels)

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.values)

    @cached_property
    def distinct(self) -> Array:
        """In increasing order."""
        is_first = np.append(True, self._sorted[1:] != self._sorted[:-1])
        return self._sorted[is_first]

    @cached_property
    def codes(self) -> Array:
        """Each row's place in `distinct`."""
        if len(self.distinct) < _MANY_VALUES:
            return self._count_below(self.distinct[:-1])
        return np.unique(self.values, return_inverse=True)[1]

    @property
    def discrete(self) -> bool:
        return self.kind == "label" or len(self.distinct) <= FEW_VALUES

    def logarithm(self, ratio: float) -> np.ufunc | None:
        """np.log, or np.log1p for counts with zeros, if the values span more than `ratio`."""
        low, high = self.distinct[[0, -1]]
        if self.kind != "number" or low < 0 or len(self.distinct) < 4:
            return None
        if low > 0:
            return np.log if high > ratio * low else None
        return np.log1p if high + 1 > max(ratio, 5) else None

    def equals(self, other: Variable) -> bool:
        """Whether each row has the same value in both, however they order their labels."""
        if len(self.distinct) != len(other.distinct):
            return False
        labels = np.array([self.describe(value) for value in self.distinct])
        other_labels = np.array([other.describe(value) for value in other.distinct])
        return bool((labels[self.codes] == other_labels[other.codes]).all())

    def orders_like(self, other: Variable) -> bool:
        """Whether the two are the same variable under other names or values."""
        return len(self.distinct) == len(other.distinct) and np.array_equal(self.codes, other.codes)

    def require_order(self, purpose: str) -> None:
        if not self.ordered:
            raise GofError(
                f"{purpose} needs the values of {self.name!r} in order, and the labels "
                f"{a_few(map(repr, self.levels))} do not show one. Pass numbers, dates or an "
                "ordered categorical: pd.Categorical(values, categories=[...], ordered=True)."
            )

    def value(self, number: float) -> Any:
        """What one of `values` stands for."""
        if self.kind == "label":
            return self.levels[int(number)]
        if self.kind == "number":
            # Every very large float is whole, and as an int would print digits that it lacks.
            is_whole = float(number).is_integer() and abs(number) < 1e15
            return int(number) if is_whole else number
        elapsed = pd.Timedelta(round(number, 6), unit="s")  # a float holds no date's nanoseconds
        return elapsed if self.kind == "duration" else pd.Timestamp(0) + elapsed

    def describe(self, number: float, digits: int = 6) -> str:
        value = self.value(number)
        if self.kind == "number" and isinstance(value, float):
            return f"{value:.{digits}g}"
        return str(value).removesuffix(" 00:00:00")  # a whole day needs no time

    def _describe_all(self, numbers: Array) -> list[str]:
        """Short labels, with as many digits as it takes to tell the numbers apart."""
        for digits in (4, 8, 17):
            labels = [self.describe(number, digits) for number in numbers]
            if len(set(labels)) == len(labels):
                break
        return labels

    def own_bins(self) -> Bins:
        labels = self._describe_all(self.distinct)
        named = [f"{self.name} = {label}" for label in labels]
        return Bins(self.codes, named, labels, self.distinct[:-1])

    def quantile_cuts(self, count: int) -> Array:
        """The values that end each of `count` groups of equal size, but the last."""
        ordered = self._sorted
        last_rows = (len(ordered) - 1) * np.arange(1, count) // count
        return self._between(ordered[last_rows])

    def finest_cuts(self, most: int) -> Array:
        """Cuts between all distinct values, or quantiles if that would make over `most` groups."""
        if len(self._between(self.distinct[: 2 * most])) > most:  # plainly too many
            return self.quantile_cuts(most)
        cuts = self._between(self.distinct)
        return cuts if len(cuts) < most else self.quantile_cuts(most)

    def _between(self, values: Array) -> Array:
        """Those of the sorted `values` that, as cut points, have rows on both sides."""
        gap_to_next = np.diff(values, append=self._sorted[-1])
        return values[gap_to_next > self._rounding]

    @cached_property
    def _rounding(self) -> float:
        """Values closer than this differ by rounding error alone, and stay together."""
        return float(1e-12 * max(-self.values.min(), self.values.max()))

    def cut(self, cuts: Array) -> Array:
        """Codes of the intervals between `cuts`, closed on the right."""
        return self._count_below(cuts + self._rounding)

    def _count_below(self, edges: Array) -> Array:
        """For each row, how many of the sorted `edges` lie below its value."""
        if len(edges) > 40:
            return np.searchsorted(edges, self.values)
        # For a few edges, one pass over the rows for each is quicker than a binary search.
        codes = np.zeros(len(self.values), dtype=np.int8)
        for edge in edges:
            codes += self.values > edge
        return codes.astype(np.intp)

    def cut_bins(self, cuts: Array) -> Bins:
        if not len(cuts):
            whole = [f"any {self.name}"]
            return Bins(self.cut(cuts), whole, whole, cuts)
        if self.kind == "label":
            groups = np.split(self.distinct, np.searchsorted(self.distinct, cuts, side="right"))
            levels = [self._one_of(each) for each in groups]
            return Bins(self.cut(cuts), [f"{self.name} = {each}" for each in levels], levels, cuts)
        name = self.name
        ends = self._describe_all(cuts)
        middle = [f"{low} < {name} <= {high}" for low, high in pairwise(ends)]
        labels = [f"{name} <= {ends[0]}", *middle, f"{name} > {ends[-1]}"]
        return Bins(self.cut(cuts), labels, cuts=cuts)

    def _one_of(self, values: Array) -> str:
        labels = [self.describe(each) for each in values]
        return " or ".join(labels) if len(labels) <= 3 else f"{labels[0]} to {labels[-1]}"

    def in_windows(self, cuts: Any) -> Variable:
        """Times as scheduled visits: the intervals between `cuts`, closed on the right."""
        try:
            bins = self.cut_bins(np.unique(self.numbers(list(cuts))))
        except (TypeError, ValueError) as error:
            raise GofError(
                f"visits must be a list of cut points of {self.name!r}, not {cuts!r}. ({error})"
            ) from error
        windows = Variable(self.name, bins.codes.astype(float), "label", bins.labels)
        if len(windows.distinct) < 2:
            raise GofError(f"visits={cuts!r} leaves all values of {self.name!r} in one visit.")
        return windows

    def quantile_bins(self, count: int) -> Bins:
        """`count` groups of about equal size, or the variable's own values if it has no more."""
        if len(self.distinct) <= count:
            return self.own_bins()
        self.require_order(f"Cutting into {count} bins")
        cuts = self.quantile_cuts(count)
        if not len(cuts):
            cuts = self._between(self.distinct)[-1:]  # most rows share the largest value
        return self.cut_bins(cuts)

    def numbers(self, points: Sequence[Any]) -> Array:
        """Cut points, given in the variable's own terms, on the scale of `values`."""
        if self.kind == "label":
            self.require_order("Cutting at given points")
            return np.array([list(self.levels).index(point) for point in points], dtype=float)
        if self.kind == "date":
            column = pd.to_datetime(list(points))
        elif self.kind == "duration":
            column = pd.to_timedelta(list(points))
        else:
            column = np.array(points, dtype=float)
        return Variable.of(self.name, column).values


# Other values for some variables, by name, on the scale of `Variable.values`: one for all rows, or
# one per row.
Values = Mapping[str, Array]


def plain_series(series: pd.Series) -> pd.Series:
    """A nullable or pyarrow column in a numpy dtype, with NaN for what is missing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype | pd.CategoricalDtype):
        return series
    if dtype.kind in "fiu":
        if dtype.kind == "f" or series.isna().any():  # numpy's integers have no NaN
            return pd.Series(series.to_numpy(float, na_value=np.nan), index=series.index)
        return pd.Series(series.to_numpy(np.int64), index=series.index)
    values = series.astype(object).where(series.notna(), np.nan)
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    if getattr(arrow_type, "ordered", False):  # pyarrow's form of an ordered categorical
        levels = series.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
        return values.astype(pd.CategoricalDtype(levels, ordered=True))
    if dtype.kind in "bMm":  # booleans, dates and durations
        return values.infer_objects()
    return values


def _from_series(name: str, series: pd.Series) -> Variable:
    series = plain_series(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        if series.cat.ordered or isinstance(series.cat.categories, pd.IntervalIndex):
            used = series.cat.remove_unused_categories().cat
            return _from_codes(name, used.codes.to_numpy(), list(used.categories), ordered=True)
        # The order of unordered categories means nothing, so the labels must show their own.
        variable = _from_series(name, series.astype(object))
        return variable.as_labels() if np.isfinite(variable.values).all() else variable
    content = pd.api.types.infer_dtype(series, skipna=True)
    if content in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
        return Variable(name, series.where(series.notna(), np.nan).to_numpy(float))
    if content in ("datetime64", "datetime", "date"):
        elapsed = pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC")
        return Variable(name, elapsed.dt.total_seconds().to_numpy(), "date")
    if content in ("timedelta64", "timedelta"):
        return Variable(name, pd.to_timedelta(series).dt.total_seconds().to_numpy(), "duration")
    return _from_labels(name, series)


def _from_labels(name: str, series: pd.Series) -> Variable:
    """In the order that the labels show, or else in that of the alphabet."""
    codes, uniques = pd.factorize(series)
    labels = list(uniques)
    natural = _natural_keys(labels)
    keys = natural or [str(label) for label in labels]
    order = sorted(range(len(labels)), key=lambda at: keys[at])
    ranks = np.append(np.argsort(order), -1)  # so that a missing value's code, -1, stays -1
    levels = [labels[at] for at in order]
    return _from_codes(name, ranks[codes], levels, ordered=natural is not None)


def _from_codes(name: str, codes: Array, levels: list[Any], *, ordered: bool) -> Variable:
    values = np.where(codes < 0, np.nan, codes.astype(float))
    return Variable(name, values, "label", levels, ordered)


def _natural_keys(labels: list[Any]) -> list[Any] | None:
    """Sort keys for labels that show their order ("Week 2", "Week 10"), else None."""
    if len(labels) == 1 or all(isinstance(each, bool | np.bool_ | pd.Period) for each in labels):
        return labels
    texts = [str(label).strip() for label in labels]
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        return texts  # which sort as the dates do
    # Text stands at the even places of a split, and numbers at the odd ones.
    parts = [_NUMBER.split(text.lower()) for text in texts]
    if len({len(each) for each in parts}) != 1:
        return None
    varying = [at for at, each in enumerate(zip(*parts, strict=True)) if len(set(each)) > 1]
    # The labels must differ in one number, and in nothing else.
    if len(varying) != 1 or varying[0] % 2 == 0:
        return None
    keys = [float(each[varying[0]]) for each in parts]
    return keys if len(set(keys)) == len(keys) else None
