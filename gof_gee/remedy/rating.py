"""What a change would gain and cost, from one scoring step and without a refit.

The gain is the fall in ``r' V^-1 W r``. The cost is what noise alone would gain from as many
coefficients, measured by how the clusters disagree about them. Gain less twice the cost estimates
the improvement in predicting a new cluster, as Takeuchi's criterion does.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._limits import CHUNK
from gof_gee.core.flips import MOST_BLOCKS
from gof_gee.core.reference import chi_square_pvalue
from gof_gee.covariance.correlation import Covariance
from gof_gee.engine.analysis import Analysis
from gof_gee.fit.solver import coefficients
from gof_gee.remedy.candidates import Candidates
from gof_gee.remedy.model import Change, Codes, Edit, NewTerm, codes_of
from gof_gee.remedy.parts import Part, product
from gof_gee.remedy.scoring import gain_to, scored
from gof_gee.remedy.step import Step, Stepper

_MOST_COLUMNS, _FEW_COLUMNS = 120, 3
_ROWS_PER_COLUMN = 5
_MANY_ROWS = 50_000
_EVIDENCE, _STRONG = 0.025, 0.001  # p-values
_WIDE = 6  # df
_SPREAD = 0.1  # a p-value that flips of one or two clusters cannot reach
_MOST_SPELLED = 12  # indicators for one term, beyond which the formula cannot be read


@dataclass(frozen=True, eq=False)
class Rated:
    change: Change
    edit: Edit
    gain: float
    cost: float
    df: float  # the coefficients that it adds, and a charge for any choice behind it
    total: Array
    contributions: Array
    plain_gain: float = 0.0  # the fall in the sum of squared Pearson residuals
    span: Array | None = None  # the new model, in the coordinates of the old one and the step
    add: Sequence[NewTerm] = ()
    moved: Array | None = None  # the change of the means, once it is worked out in full
    lost: float = 0.0  # of the gain, when clusters with extreme values are left out

    @property
    def added_gain(self) -> float:
        """The gain of one step, were no term removed."""
        return float(self.total @ self.total)

    @property
    def statistic(self) -> float:
        """A rough chi-square, from the noise that is left after the change."""
        return max(self.gain, 0) / max(self.cost, 1e-300) * self.df

    @property
    def pvalue(self) -> float:
        return chi_square_pvalue(self.statistic, max(self.df, 1))

    @cached_property
    def helps(self) -> bool:
        """Whether it should predict better, and is more than one candidate would show by chance."""
        # A step or a wide change can end a narrow rejection by fitting noise.
        needed = _STRONG if self.change.kind == "step" or self.df > _WIDE else _EVIDENCE
        return self.gain - self.lost > 2 * self.cost > 0 and self.pvalue < needed

    @cached_property
    def flip_moments(self) -> tuple[float, float]:
        """The mean of the flipped sums' squared length, and its df (Satterthwaite)."""
        spread = self.contributions.T @ self.contributions
        mean = max(np.trace(spread), 1e-300)
        return mean, float(np.clip(mean**2 / max((spread**2).sum(), 1e-300), 1, len(spread)))

    @property
    def is_widespread(self) -> bool:
        """Whether the evidence comes from many clusters, and not from one or two."""
        mean, df = self.flip_moments
        return chi_square_pvalue(self.added_gain / mean * df, df) < _SPREAD


class Rater(Stepper):
    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis.fit)
        self.analysis = analysis
        self.candidates = Candidates(self.fit, analysis.projection.residuals.solved)
        self._built: dict[Part, Array] = {}

    @property
    def is_large(self) -> bool:
        """Whether full scoring is too slow for any but the changes that might lead."""
        return len(self.fit.mean) > _MANY_ROWS

    def columns(self, term: NewTerm) -> Array:
        """Levels vary slowest, so that the columns of each piece of a term stand together."""
        if sum(each.size for each in self._built.values()) > CHUNK:
            self._built.clear()
        for part in term:
            if part not in self._built:
                self._built[part] = part.build()
        return product([self._built[p] for p in sorted(term, key=lambda p: not p.categorical)])

    def noise(self, step: Step) -> tuple[float, Array]:
        """The cost of one coefficient, and the contributions that the sign flips would use."""
        fit, flipped = self.fit, self.analysis.flipped
        contributions = flipped.joined(step.raw_solved) @ step.white
        if fit.n_clusters > MOST_BLOCKS:  # no cluster matters much, and the blocks are alike
            return float(contributions.var(axis=0).mean() * len(contributions)), contributions
        return self.unit_cost(step, flipped.values - step.moved), contributions

    def plain_gain(self, moved: Array) -> float:
        fit = self.fit
        return float(fit.weigh(moved / fit.sd**2) @ (2 * fit.residual - moved))

    def in_full(self, rated: Rated, design: Array, link: Any, start: Array) -> Rated:
        mean = scored(self.fit, design, link, start)
        if mean is None:
            return replace(rated, gain=0.0)
        moved, gain = (
            mean - self.settled,
            gain_to(self.fit, mean) - gain_to(self.fit, self.settled),
        )
        return replace(rated, gain=gain, plain_gain=self.plain_gain(moved), moved=moved)

    @cached_property
    def settled(self) -> Array:
        """The fit's means or, for a twin, those to which its scoring steps lead."""
        fit = self.fit
        if self.analysis.source is fit:
            return fit.mean
        mean = scored(fit, fit.basis, fit.family.link, fit.linear_predictor)
        return fit.mean if mean is None else mean

    def design(self, span: Array, step: Step) -> Array:
        """Columns that span the new model."""
        fit = self.fit
        beyond = step.jacobian / np.where(fit.slope == 0, np.inf, fit.slope)[:, None]
        return np.hstack([fit.basis @ np.linalg.pinv(self._root.T), beyond]) @ span

    def checked(self, rated: Rated) -> Rated:
        """The same change, rated after full scoring."""
        fit, columns = self.fit, self.side_by_side(rated.add)
        if rated.span is None or (step := self.step(columns)) is None:
            return rated
        design = self.design(rated.span, step)
        rated = self.in_full(rated, design, fit.family.link, fit.linear_predictor)
        if rated.moved is None or self.is_large:
            return rated
        # The old variances make too much noise of the rows whose means were far too small.
        there = replace(fit, linear_predictor=fit.family.link(self.means_after(rated.moved)))
        there = there.relabelled(working=Covariance(there.sd, fit.working.correlation))
        if (step := (stepper := Stepper(there)).step(columns)) is None:
            return rated
        return replace(
            rated, cost=min(rated.cost, stepper.unit_cost(step, there.residual) * rated.df)
        )

    def measured(self, rated: Rated) -> Rated:
        """The change after full scoring, with no term removed. A shape that replaces a line has
        to carry its trend as well, so its bend need not be that of the data."""
        if self.is_large or rated.span is None:
            return rated
        size, df = len(rated.span), len(rated.total)
        if rated.span.shape[1] < size:
            cost = rated.cost / rated.df * df
            whole = self.checked(replace(rated, span=np.eye(size), cost=cost, df=df, moved=None))
            if whole.helps:
                return whole
        return self.checked(rated) if rated.moved is None else rated

    def means_after(self, moved: Array) -> Array:
        return self.settled + moved

    def side_by_side(self, terms: Sequence[NewTerm]) -> Array:
        return np.hstack([self.columns(term) for term in terms])

    def rate(self, change: Change) -> Rated | None:
        """None if the change adds nothing, is too large for the data, or has no full-rank form."""
        fit, model, repairs = self.fit, self.candidates.model, self._repairs
        remove = list(dict.fromkeys([*change.remove, *repairs.remove]))
        added = {
            frozenset(each.code for each in term): term for term in (*repairs.add, *change.add)
        }
        removed = [set(each) for each in remove]
        add = [term for key, term in added.items() if key in removed or not model.has(key)]
        width = sum(math.prod(each.width for each in term) for term in add)
        if not 0 < width <= min(_MOST_COLUMNS, fit.n_observations // _ROWS_PER_COLUMN):
            return None
        step = self.step(self.side_by_side(add))
        if step is None:
            return None
        new = np.vstack([self._root.T @ step.inside, step.outside])
        kept = self._kept(change, remove, new)
        span = _span([*kept.values(), new])
        if span.shape[1] >= max(fit.n_clusters, fit.rank + _FEW_COLUMNS + 1):
            return None  # its robust covariance would be singular
        if (edit := self._edit(add, kept, new, span.shape[1])) is None:
            return None
        target = np.append(self._coefficients, step.total)
        lost = target - span @ (span.T @ target)
        df = max(span.shape[1] - fit.rank, 0) + change.searched
        unit, contributions = self.noise(step)
        gain, df = float(step.total @ step.total - lost @ lost), max(df, 0.5)
        plain = self.plain_gain(step.moved)
        return Rated(change, edit, gain, unit * df, df, step.total, contributions, plain, span, add)

    @cached_property
    def _repairs(self) -> Change:
        return self.candidates.repairs()

    @cached_property
    def _coefficients(self) -> Array:
        return self._root.T @ coefficients(self.fit)

    @cached_property
    def _old(self) -> dict[Codes, Array]:
        """The coordinates of each of the model's terms. An ordinal fit's thresholds are ()."""
        fit, basis = self.fit, self.fit.by_observation(self.fit.basis)
        design = self._root.T @ (basis.sum(axis=1).T @ fit.variables.design) / len(fit.basis)
        old = {codes_of(term): design[:, at] for term, at in fit.variables.written[1].items()}
        if fit.is_ordinal:
            old[()] = self._root.T @ basis.sum(axis=0).T / len(fit.basis)
        return old

    def _kept(self, change: Change, remove: list[Codes], new: Array) -> dict[Codes, Array]:
        """The old terms that stay: not those removed, nor those that have become redundant."""
        padding = np.zeros((len(new) - self.fit.rank, 1))
        kept = {
            term: np.vstack([each, np.repeat(padding, each.shape[1], axis=1)])
            for term, each in self._old.items()
            if term not in remove
        }
        reads = self.candidates.reads
        suspects = [t for t in kept if len(reads(t)) > 1 and reads(t) <= set(change.variables)]
        whole = _rank([*kept.values(), new]) if suspects else 0
        for term in reversed(suspects):
            if _rank([*(each for name, each in kept.items() if name != term), new]) == whole:
                del kept[term]
        return kept

    def _edit(
        self, add: list[NewTerm], kept: dict[Codes, Array], new: Array, whole_rank: int
    ) -> Edit | None:
        remove = [each for each in self.candidates.model.terms if each not in kept]
        held, at, written = list(kept.values()), 0, list[Codes]()
        rank = _rank(held)
        whole = whole_rank == rank + new.shape[1]
        for term in add:
            count = math.prod(each.width for each in term if each.categorical)
            width = math.prod(each.width for each in term if not each.categorical)
            adds = [True] * count
            for piece in range(0 if whole else count):
                columns = new[:, at + piece * width :][:, :width]
                gained = _rank([*held, columns]) - rank
                if 0 < gained < width:
                    return None
                adds[piece], rank = gained > 0, rank + gained
                held.append(columns)
            at += count * width
            others = [each for each in itertools.chain(kept, written) if each]
            spelled = self.candidates.model.spell(term, others, adds) if any(adds) else []
            if spelled is None or (len(spelled) > _MOST_SPELLED and not self.fit.is_ordinal):
                return None
            written += spelled
        same = [each for each in remove if set(each) in map(set, written)]
        written = [each for each in written if set(each) not in map(set, same)]
        # A column of the frame hides the formula's function of the same name.
        known = self.fit.variables
        if known.has("I"):
            written = [(*(re.sub(r"^I\(", "np.asarray(", code) for code in t),) for t in written]
        if not written or any(
            known.has(code.partition("(")[0]) for t in written for code in t if "(" in code
        ):
            return None
        return Edit((*written,), (*(t for t in remove if t not in same),))


def _scaled(blocks: list[Array]) -> Array:
    columns = np.hstack(blocks)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _span(blocks: list[Array]) -> Array:
    vectors, values, _ = np.linalg.svd(_scaled(blocks), full_matrices=False)
    return vectors[:, values > 1e-7]


def _rank(blocks: list[Array]) -> int:
    return int((np.linalg.svd(_scaled(blocks), compute_uv=False) > 1e-7).sum()) if blocks else 0
