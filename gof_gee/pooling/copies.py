"""The fits that are pooled: one model, fitted to each imputed copy of one study."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few, counted, warn
from gof_gee._progress import progress_bar
from gof_gee.accessor import GofAccessor
from gof_gee.effects.wording import Source
from gof_gee.gee import solver
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.formula import words

Result = TypeVar("Result")

_QUICK = 2.0  # seconds, after which work shows its progress
_SAME_MODEL = "Fit the same model, with the same options, to each copy."


@dataclass(frozen=True, eq=False)
class Copies:
    """The first is the `lead`, on which cuts, values and terms are chosen for all.

    It has the most typical coefficients, so that the order given does not matter.
    """

    fits: Sequence[Fit]
    places: Sequence[int]  # of each in the user's list

    @classmethod
    def of(cls, results: Sequence[Any]) -> Copies:
        fits = [_read(each, at) for at, each in enumerate(results)]
        for at, fit in enumerate(fits[1:], 1):
            _require_same_model(fits[0], fit, at)
            _require_same_rows(fits[0], fit, at)
        parameters = np.array([solver.parameters(each) for each in fits])
        _require_different(parameters)
        places = _most_typical_first(parameters)
        return cls([fits[at] for at in places], places)

    @property
    def lead(self) -> Fit:
        return self.fits[0]

    @property
    def model(self) -> str:
        return self.lead.variables.formula or f"a model of {self.lead.response_name}"

    def given(self, time: Any = None, data: Any = None) -> Copies:
        """As `Fit.given`. `data` is one frame for all copies, or a list with one for each."""
        for caution in self._cautions:
            warn(caution)
        frames = data if isinstance(data, list | tuple) else [data] * len(self.fits)
        if len(frames) != len(self.fits):
            raise GofError(
                f"data= has {counted(len(frames), 'frame')} for {len(self.fits)} copies. Give one "
                "for each copy, in the order of the fits, or one frame for all."
            )
        self.require_aligned(time=time)
        pairs = zip(self.fits, self.places, strict=True)
        return replace(self, fits=[fit.given(time, frames[at]) for fit, at in pairs])

    def require_aligned(self, **arguments: Any) -> None:
        """A value for each row means the same in all copies only if their rows are in one order."""
        codes = self.lead.observations.codes
        if all(np.array_equal(each.observations.codes, codes) for each in self.fits):
            return
        for name, value in arguments.items():
            if np.ndim(value) == 1 and len(value) >= len(codes):
                raise GofError(
                    f"{name}= has a value for each row, and the copies have their rows in "
                    "different orders. Give it by a column's name, or sort the copies alike."
                )

    def each(self, work: Callable[..., Result], *inputs: Iterable[Any]) -> Iterator[Result]:
        """``work(*input)`` for each copy, by default of its fit. An error names the copy."""
        every = zip(*(inputs or [self.fits]), strict=True)
        with progress_bar(len(self.fits), "copy", delay=_QUICK) as bar:
            for at, arguments in enumerate(every):
                try:
                    yield work(*arguments)
                except GofError as error:
                    if at == 0:  # as a rule the call is at fault, and not the copy
                        raise
                    raise type(error)(f"In fits[{self.places[at]}]: {error}") from error
                bar.update()

    def complete_df(self, df: Array) -> Array:
        """The copies' mean df. For a normal reference, the clusters less the coefficients."""
        mean = df.mean(axis=0)
        return np.where(np.isinf(mean), max(self.lead.n_clusters - self.lead.shared_rank, 1), mean)

    @property
    def _cautions(self) -> list[str]:
        return list(dict.fromkeys(caution for fit in self.fits for caution in fit.cautions))

    def source(self, shares: Any, notes: Sequence[str] = ()) -> Source:
        """What to say of a result. The missing values add these `shares` to its variances."""
        others = [each for each in self._cautions if each not in self.lead.cautions]
        every = [
            *_still_missing(self.lead),
            *self._too_few(np.asarray(shares, dtype=float)),
            *notes,
            *(f"In {self._cautioned(each)}: {each}" for each in others),
        ]
        words = f", pooled over {len(self.fits):,} imputed copies"
        return Source(words, every, "fits[0].gof", self.fits[1:])

    def _cautioned(self, caution: str) -> str:
        """The copies that have it."""
        places = compress(self.places, (caution in fit.cautions for fit in self.fits))
        return a_few(f"fits[{at}]" for at in sorted(places))

    def _too_few(self, shares: Array) -> Iterator[str]:
        """A copy for each percent keeps the results of two analysts close.

        References
        ----------
        White, Royston and Wood (2011). *Statistics in Medicine* 30, 377-399.
        """
        percent = round(100 * np.max(shares, where=~np.isnan(shares), initial=0))
        if percent > len(self.fits):
            yield (
                f"The missing values make up to {percent}% of a variance, and for that "
                f"{len(self.fits)} copies are too few: another set of them could give other "
                f"p-values. Make about {10 * math.ceil(percent / 10)}."
            )


def _still_missing(fit: Fit) -> Iterator[str]:
    """On rows that the fit left out, unless it is weighted for them."""
    if fit.dropout is not None or fit.variables.formula is None:
        return
    with suppress(GofError):  # the fit has kept no frame
        frame, fitted_rows = fit.variables.source
        names = [name for name in frame if name in words(fit.variables.formula)]
        is_missing = frame[names].isna()
        is_missing.iloc[fitted_rows] = False  # the formula fills those in
        if is_missing.any(axis=None):
            rows = counted(int(is_missing.any(axis=1).sum()), "row")
            which = a_few(is_missing.columns[is_missing.any()])
            yield f"The fits leave out {rows}, in which {which} was not imputed."


def as_list(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        given = given.values()
    is_several = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame)
    fits = list(given) if is_several else [given]
    if not is_several:
        GofAccessor(given)  # which says so if it is no fit at all
    if len(fits) < 2:
        raise GofError(
            f"pool needs a list of at least 2 fits, one for each imputed copy, and was given "
            f"{'none' if not fits else 'a single one'}. One copy cannot show how uncertain its "
            "imputed values are. For data that are complete, use res.gof."
        )
    if len(set(map(id, fits))) < len(fits):
        raise GofError("The list holds the same fit twice. Give each imputed copy's fit once.")
    return fits


def _read(results: Any, at: int) -> Fit:
    try:
        return GofAccessor(results)._snapshot
    except GofError as error:
        raise GofError(f"In fits[{at}]: {error}") from error


def _most_typical_first(parameters: Array) -> list[int]:
    """By distance from the medians, in standard deviations. Rounding must not decide a tie."""
    spread = parameters.std(axis=0)
    varies = spread > 1e-9 * np.abs(parameters).max(axis=0)
    standardized = (parameters - np.median(parameters, axis=0))[:, varies] / spread[varies]
    distance = (standardized**2).sum(axis=1)
    return list(map(int, np.lexsort([*standardized.round(3).T, distance.round(3)])))


def _facts(fit: Fit) -> dict[str, Any]:
    """What must be the same in every copy, by what an error calls it."""
    formula = fit.variables.formula
    link = fit.family.link
    power = getattr(link, "power", None)
    law = fit.kind.law
    estimated = fit.estimated_weights
    return {
        "formula": formula and " ".join(formula.replace(" ", "").replace("~", " ~ ").split()),
        "response": fit.response_name,
        "family": fit.outcome.family_name(fit.family),
        "variance power": law.parameter if law.form == "power" else None,
        "link": type(link).__name__ + ("" if power is None else f"({power:g})"),
        "working correlation": fit.structure_name,
        "number of correlation parameters": fit.structure.n_params,
        "offset": "one" if fit.given_offset.any() else "none",
        "weights": "none" if fit.weights is None else "some",
        "weights for dropout": "none" if fit.dropout is None else "some",
        "number of coefficients for dropout": estimated and estimated.gradient.shape[1],
        "constraint": "none" if fit.fixed_params is None else "one",
    }


def _require_same_model(first: Fit, other: Fit, at: int) -> None:
    theirs = _facts(other)
    for what, own in _facts(first).items():
        if own != theirs[what]:
            raise GofError(
                f"The fits differ in their {what}: fits[0] has {own}, and fits[{at}] has "
                f"{theirs[what]}. {_SAME_MODEL}"
            )
    if first.param_names != other.param_names:
        lacking = sorted(set(first.param_names) ^ set(other.param_names))
        how = f"only one has {a_few(lacking, 3)}" if lacking else "they stand in another order"
        raise GofError(
            f"fits[0] and fits[{at}] differ in their coefficients: {how}. Give each factor, and an "
            "ordinal response, the same levels in every copy, and write out any cut points."
        )


def _require_same_rows(first: Fit, other: Fit, at: int) -> None:
    remedy = (
        "Every copy must hold the same rows, with no missing value left in the model's variables. "
        "Leave out the original data, which R numbers .imp = 0 and Stata _mi_m = 0."
    )
    pair = f"fits[0] and fits[{at}] differ in their clusters"
    if first.n_clusters != other.n_clusters:
        raise GofError(f"{pair}: they have {first.n_clusters:,} and {other.n_clusters:,}. {remedy}")
    if not first.cluster_labels.equals(other.cluster_labels):
        raise GofError(f"{pair}: the labels are not the same. Fit each with the same groups.")
    differs = first.observations.sizes != other.observations.sizes
    if differs.any():
        which = a_few(first.cluster_labels[differs], 3)
        raise GofError(f"{pair}: some have other numbers of rows ({which}). {remedy}")


def _require_different(parameters: Array) -> None:
    """Rows in another order change a coefficient by rounding alone."""
    sizes = np.maximum(np.abs(parameters).max(axis=0), 1e-9 * np.abs(parameters).max())
    is_same = np.abs(parameters[:, None] - parameters) <= 1e-9 * sizes
    repeats = np.triu(is_same.all(axis=2), 1)
    if repeats[0, 1:].all():
        raise GofError(
            "The copies are identical in the model's variables, so pooling would only hide that "
            "values were imputed. Draw each copy at random, with a seed of its own. If none of "
            "these variables was imputed, use res.gof of one fit."
        )
    if repeats.any():
        one, other = np.argwhere(repeats)[0]
        warn(
            f"fits[{one}] and fits[{other}] are identical. Unless very few values were imputed, "
            "one copy was used twice, and the pooled intervals are too narrow."
        )
