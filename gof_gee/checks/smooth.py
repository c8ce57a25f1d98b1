"""A smoothed-residual test (le Cessie and van Houwelingen 1995), for clustered data.

It is the score test for a random function of the covariates, whose covariance is a Gaussian
kernel: the sum of squares of the scores of Gaussian bumps on a grid, a low-rank factor of that
kernel. The cost is therefore linear in the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from gof_gee._arrays import Array, row_products
from gof_gee._errors import NotApplicableError, a_few
from gof_gee.checks.base import GofTest
from gof_gee.checks.finding import Finding
from gof_gee.display.summary import Paragraph, Table
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import BestOf, Directions
from gof_gee.inference.result import TableResult
from gof_gee.variables import shapes
from gof_gee.variables.levels import Variable

_CENTRES = np.linspace(0.1, 0.9, 5)  # on the scale of ranks, so skewness does not matter
_WIDTH = 0.13
_MOST_VARIABLES, _MOST_LEVELS = 8, 8
_FLIPS = 199  # that tell which bump stands out


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SmoothResult(TableResult):
    """`where` is the place of the largest smoothed residual. `table` has a row per surface."""

    where: str

    def _details(self) -> list[Paragraph | Table]:
        return [Paragraph(f"Most at {self.where}.", label="Where"), *super()._details()]


class Smooth(GofTest):
    """Test for a local misfit in any one or two covariates, with no partition to choose.

    The residuals are smoothed over each number of the model, and over each pair of variables of
    which one is a number. The p-value allows for that search.

    Returns
    -------
    GofResult
        With `where`, the place of the largest smoothed residual in words, and `table`, a row for
        each variable or pair, the most suspect first.

    Examples
    --------
    >>> import statsmodels.api as sm, statsmodels.formula.api as smf, gof_gee
    >>> data = gof_gee.datasets.load_depression()
    >>> res = smf.gee("normal ~ time + drug", "id", data, family=sm.families.Binomial()).fit()
    >>> res.gof.smooth().table["over"][0]
    'time and drug'
    """

    name = "smooth"
    null = "The smoothed residuals have mean zero at all values of the covariates."
    question = "a local bump in the residuals"
    adds_nothing = "The model already fits each value of its numbers on its own."

    def check(self, fit: Fit) -> None:
        if not any(map(shapes.can_curve, _variables(fit))):
            raise NotApplicableError("The model has no number to smooth over. Use partition().")

    def directions(self, fit: Fit) -> BestOf:
        return self.best_of(self._surfaces(_variables(fit)[:_MOST_VARIABLES]))

    def _surfaces(self, variables: list[Variable]) -> Iterator[tuple[str, Directions]]:
        bumps = {each.name: _bumps(each) for each in variables}
        for chosen in [*combinations(variables, 1), *combinations(variables, 2)]:
            if any(map(shapes.can_curve, chosen)):
                columns, places = zip(*(bumps[each.name] for each in chosen), strict=True)
                about = [", ".join(each) for each in product(*places)]
                name = " and ".join(each.name for each in chosen)
                yield name, self.added_columns(row_products(*columns), about=about)

    def reduce(self, sums: Array, covariance: Array) -> Array:
        """Minus the log of the sum of squares' approximate p-value, by Satterthwaite's degrees of
        freedom and Wilson and Hilferty's cube root. On that scale all surfaces compete evenly."""
        mean = np.trace(covariance)
        variance = 2 * (covariance**2).sum() / (9 * mean**2)
        root = np.cbrt((sums**2).sum(axis=1) / mean)
        return -log_ndtr(-(root - 1 + variance) / np.sqrt(variance))

    def conclude(self, finding: Finding) -> SmoothResult:
        score, places, notes = finding.score, finding.search.about[0], []
        observed, flipped = finding.paths(_FLIPS)
        spread = flipped.std(axis=0)
        z = observed / (spread + 0.1 * spread.max())  # a bump with hardly any rows is no place
        worst = int(np.abs(z).argmax())
        where = places[worst * len(places) // len(z)]
        if finding.fit.outcome.ordered:
            rises = z[worst] * finding.fit.slope.mean() > 0
            where += f": the responses are {'higher' if rises else 'lower'} than fitted"
        if left_out := _variables(finding.fit)[_MOST_VARIABLES:]:
            notes.append(f"Not smoothed over: {a_few(each.name for each in left_out)}.")
        table: pd.DataFrame = finding.search.table.rename(columns={"name": "over"})
        return finding.result(SmoothResult, score=score, notes=notes, table=table, where=where)


def _variables(fit: Fit) -> list[Variable]:
    """The model's numbers, and then its groupings."""
    every = [each.variable for each in fit.variables.covariates]
    groups = [
        each for each in every if not shapes.can_curve(each) and len(each.distinct) <= _MOST_LEVELS
    ]
    return [*filter(shapes.can_curve, every), *groups]


def _bumps(variable: Variable) -> tuple[Array, list[str]]:
    """A column for each bump, or for each of a few values, and where it lies."""
    if not shapes.can_curve(variable) or len(variable.distinct) <= len(_CENTRES):
        own = variable.own_bins()
        return np.eye(own.count)[own.codes], list(own.labels)
    shares = np.bincount(variable.codes) / len(variable.codes)
    ranks = np.cumsum(shares) - shares / 2
    heights = np.exp(-(((ranks[:, None] - _CENTRES) / _WIDTH) ** 2) / 2)
    tops = variable.distinct[heights.argmax(axis=0)]
    places = [f"{variable.name} near {variable.describe(each, 3)}" for each in tops]
    return heights[variable.codes], places
