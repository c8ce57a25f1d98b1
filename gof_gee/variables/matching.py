"""Find the fitted rows in a data frame, and prove that they are the right ones.

A formula drops incomplete rows without a record of them, an index may repeat its labels, and a
frame may be sorted or edited after the fit. So each way of matching rows is only a guess until
the frame reproduces the fit's own design, response and groups.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from gof_gee._arrays import Array
from gof_gee._errors import GofError
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.formula import Term
from gof_gee.variables.frames import column_of, plain_columns
from gof_gee.variables.levels import Variable, plain_series
from gof_gee.variables.relations import is_smooth_in, linear_map, ties_agree
from gof_gee.variables.terms import Terms


@dataclass(frozen=True)
class KnownColumn:
    """Something that the fit holds, and the same thing for every row of the frame."""

    name: str
    fitted: Array
    framed: Array
    loose: bool = False  # a Series keeps its name through np.log, so it may be a transform

    @classmethod
    def of(cls, name: str, fitted: Array, column: pd.Series, *, loose: bool = False) -> KnownColumn:
        values = plain_series(column).to_numpy()
        if fitted.dtype.kind in "fiub" and values.dtype.kind in "fiub":
            return cls(name, np.asarray(fitted, float), np.asarray(values, float), loose)
        # Labels are numbered over both sides together, so that they can be compared as numbers.
        codes = pd.factorize(np.concatenate([fitted.astype(object), values.astype(object)]))[0]
        numbers = np.where(codes < 0, np.nan, codes)
        return cls(name, numbers[: len(fitted)], numbers[len(fitted) :], loose)

    def agrees(self, rows: Array) -> bool:
        """Whether these rows of the frame hold what was fitted."""
        found = self.framed[rows]
        if np.array_equal(found, self.fitted):
            return True
        if (np.abs(found - self.fitted) <= 1e-6 * self.fitted.std()).all():
            return True
        if not self.loose or np.isnan(found).any():
            return False
        # Any monotone transform will do: it keeps ties, and it never turns.
        order = np.argsort(found)
        steps = np.diff(self.fitted[order])
        tied = np.diff(found[order]) == 0
        return not steps[tied].any() and bool((steps >= 0).all() or (steps <= 0).all())


@dataclass(frozen=True, eq=False)
class FittedRows:
    """What a fit knows of its rows. The fields are those of `Variables`."""

    terms: Terms
    index: pd.Index
    labelled: bool
    dropped: Sequence[int]
    recorded: Mapping[str, Array]

    def find(self, frame: pd.DataFrame, variables: Sequence[str], *, own: bool) -> Array:
        """The position in `frame` of each fitted row.

        `variables` are those of the formula that any frame has. `own` says whether this is the
        frame that the model was built from.
        """
        known = self._held_columns(frame) + self._rebuilt_columns(frame, variables, own=own)
        fewest_failures: list[str] = []
        for rows in self._guesses(frame, known):
            agreeing = [each.agrees(rows) for each in known]
            if _is_proof(known, agreeing):
                self._require_open_terms_unchanged(frame, rows, own=own)
                return rows
            failures = [each.name for each, does in zip(known, agreeing, strict=True) if not does]
            if not fewest_failures or len(failures) < len(fewest_failures):
                fewest_failures = failures
        if fewest_failures:
            raise _changed(f"its {fewest_failures[0]!r} differs from what was fitted", own=own)
        raise _changed(f"it has {len(frame):,} rows and the fit has {len(self.index):,}", own=own)

    def by_label(self, labels: pd.Index) -> Array | None:
        """Where each fitted row's label stands in `labels`, if that is unambiguous."""
        if not (self.labelled and labels.is_unique and self.index.is_unique):
            return None
        if labels.nlevels != self.index.nlevels:
            return None
        rows = labels.get_indexer(self.index)
        return rows if (rows >= 0).all() else None

    def rests_on_position(self, frame: pd.DataFrame, rows: Array) -> bool:
        """Whether neither the labels nor the response vouch for the `rows` that `find` gave."""
        if (np.diff(rows) < 0).any():  # only labels or content can reorder them
            return False
        if not self.labelled:
            return True
        if frame.index[rows].equals(self.index):
            return False
        response = next(iter(self.recorded), None)
        return response is None or column_of(frame, response) is None

    # ---- The guesses

    def _guesses(self, frame: pd.DataFrame, known: list[KnownColumn]) -> Iterator[Array]:
        """By label, by position, as the complete rows, and last by their content."""
        if frame.index.equals(self.index):
            yield np.arange(len(frame))
        elif (rows := self.by_label(frame.index)) is not None:
            yield rows
        if len(frame) == len(self.index):
            yield np.arange(len(frame))
        kept = np.flatnonzero(self._complete(frame, known))
        if len(kept) != len(self.index):
            return
        yield kept
        if known:
            # Sort both sides by content. That is safe only if no two fitted rows are alike.
            fitted = np.array([each.fitted for each in known], dtype=np.float32)
            framed = np.array([each.framed[kept] for each in known], dtype=np.float32)
            order = np.lexsort(fitted)
            if np.diff(fitted[:, order]).any(axis=0).all():
                yield kept[np.lexsort(framed)][np.argsort(order)]

    def _complete(self, frame: pd.DataFrame, known: list[KnownColumn]) -> Array:
        """The rows of `frame` that the fit would have kept."""
        complete = np.ones(len(frame), dtype=bool)
        for column in known:
            complete &= ~np.isnan(column.framed)
        for name in formulas.names_in(self.terms.left):
            if name in frame.columns:
                complete &= frame[name].notna().to_numpy()
        if not len(self.dropped):
            return complete
        # missing="drop" numbers its rows after the formula has dropped its own, if it dropped any.
        before_dropping = len(self.index) + len(self.dropped)
        if complete.sum() == before_dropping:
            complete[np.flatnonzero(complete)[list(self.dropped)]] = False
        elif len(frame) == before_dropping:
            complete[list(self.dropped)] = False
        return complete

    # ---- The proof

    def _held_columns(self, frame: pd.DataFrame) -> list[KnownColumn]:
        """The frame's columns that the fit holds under the same name."""
        if not self.labelled:  # names such as x1 are statsmodels' own
            return []
        known = []
        for name, fitted in {**self.terms.in_design, **self.recorded}.items():
            column = column_of(frame, name)
            if column is not None:
                known.append(KnownColumn.of(name, fitted, column, loose=self.terms.formula is None))
        return known

    def _rebuilt_columns(
        self, frame: pd.DataFrame, variables: Sequence[str], *, own: bool
    ) -> list[KnownColumn]:
        """The design's columns, as the formula gives them on the frame."""
        terms = self.terms
        held = (each.plain and each.names[0] in terms.in_design for each in terms.factors)
        if all(held) or not set(variables) <= set(frame.columns):
            return []
        open_terms = self._open_terms(frame)
        closed_terms = [term for term in terms.right if term not in open_terms]
        if not any(closed_terms):
            return []
        try:
            spec = None if open_terms else terms.spec
            rebuilt = evaluation.rebuilt(spec, closed_terms, plain_columns(frame, variables))
        except Exception as error:  # a formula may call any function
            problem = f"the formula fails on it ({str(error).splitlines()[0]})"
            raise _changed(problem, own=own) from error
        lost = [name for name in terms.names if name not in rebuilt]
        if lost and not open_terms:
            if own:
                raise _changed(f"the formula no longer gives the column {lost[0]!r}", own=own)
            return []  # another frame may have other levels, and so another coding
        rebuilt = rebuilt.reindex(range(len(frame)))  # with NaN in the rows that it dropped
        return [
            KnownColumn(name, terms.design[:, at], rebuilt[name].to_numpy(float))
            for at, name in enumerate(terms.names)
            if name not in lost
        ]

    def _open_terms(self, frame: pd.DataFrame) -> list[Term]:
        """Those that use names from the caller's scope, of which the fit kept no record."""
        if evaluation.remembers_scope(self.terms.spec):
            return []
        return [term for term in self.terms.right if evaluation.uses_scope(term, frame.columns)]

    def _require_open_terms_unchanged(self, frame: pd.DataFrame, rows: Array, *, own: bool) -> None:
        """Whatever a term's function was, its columns are still a function of its one variable."""
        terms = self.terms
        for term in self._open_terms(frame):
            names = [name for name in term[0].names if name in frame.columns]
            if len(term) > 1 or len(names) != 1:
                continue
            values = frame[names[0]].iloc[rows]
            if values.isna().any():  # the term fills them in
                continue
            variable = Variable.of(names[0], values)
            columns = terms.design[:, terms.by_name.get(formulas.term_name(term), [])]
            if ties_agree(variable, columns) and is_smooth_in(variable, columns):
                continue
            # A rough function proves nothing by its looks, so it is evaluated again.
            plain = plain_columns(frame, names)
            build = evaluation.factor_builder(term[0], plain, terms.scope, terms.spec)
            fresh = np.zeros((len(rows), 0)) if build is None else build(plain)[rows]
            if linear_map(np.column_stack([np.ones(len(rows)), fresh]), columns) is None:
                raise _changed(f"its {names[0]!r} differs from what was fitted", own=own)


def _is_proof(known: list[KnownColumn], agreeing: list[bool]) -> bool:
    """All columns agree or, of a fit from arrays, those that agree tell every row apart."""
    if all(agreeing):
        return True
    if not any(agreeing) or not all(each.loose for each in known):
        return False
    table = pd.DataFrame(dict(enumerate(each.fitted for each in compress(known, agreeing))))
    return not table.duplicated().any()


def _changed(problem: str, *, own: bool) -> GofError:
    source = "the data frame that the model was built from" if own else "data="
    return GofError(
        f"The rows of {source} cannot be matched to the fit: {problem}. Was it changed or sorted "
        "after the fit? Pass the frame as it was with data=, or fit the model again."
    )
