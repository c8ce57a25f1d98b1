"""A smoothed-residual test (le Cessie and van Houwelingen 1995), for clustered data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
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
_WIDTH = 0.13  # a bump's standard deviation, on the same scale
_MOST_VARIABLES = 8  # which make up to 28 pairs
_MOST_LEVELS = 8  # of a grouping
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

    Notes
    -----
    This is the score test for a random function of the covariates with a Gaussian kernel, in a
    low-rank form of this package's own, whose cost is linear in the rows. A number has five bumps
    along its rank u, which runs from 0 to 1. A grouping, or a number with up to five values, has
    an indicator for each. A pair of variables has the products of their columns. For each such
    surface::

        Z_k = exp(-((u - c_k) / 0.13)^2 / 2),    c = 0.1, 0.3, 0.5, 0.7, 0.9
        U = D_Z' V^-1 W r
        statistic = -log P(U'U),    P a scaled chi-square tail with the mean and variance of U'U

    Each surface's statistic is divided by its mean over sign flips of the clusters' contributions.
    The p-value is the share of flips whose largest such ratio reaches the observed largest.
    `partition` explains the symbols.

    References
    ----------
    le Cessie and van Houwelingen (1995). *Biometrics* 51, 600-614.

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
        """The bumps of each variable and each pair, with the place of each column in words."""
        bumps = {each.name: _bumps(each) for each in variables}
        for chosen in [*combinations(variables, 1), *combinations(variables, 2)]:
            if not any(map(shapes.can_curve, chosen)):  # groupings alone leave nothing to smooth
                continue
            columns, places = zip(*(bumps[each.name] for each in chosen), strict=True)
            joint_places = [", ".join(each) for each in product(*places)]
            name = " and ".join(each.name for each in chosen)
            yield name, self.added_columns(row_products(*columns), about=joint_places)

    def reduce(self, sums: Array, covariance: Array) -> Array:
        """Minus the log of an approximate p-value of ``U'U``, so that all surfaces compete evenly.

        With ``S = Var(U)``, the ratio ``U'U / tr(S)`` is about a chi-square over its df, for
        Satterthwaite's ``df = tr(S)^2 / tr(S^2)``. By Wilson and Hilferty, its cube root is about
        normal, with variance ``v = 2 / (9 df)`` and mean ``1 - v``.
        """
        expected = np.trace(covariance)
        variance = 2 * (covariance**2).sum() / (9 * expected**2)  # v
        cube_root = np.cbrt((sums**2).sum(axis=1) / expected)
        normal_score = (cube_root - 1 + variance) / np.sqrt(variance)
        return -log_ndtr(-normal_score)

    def conclude(self, finding: Finding) -> SmoothResult:
        score = finding.score  # first, as it refuses a search in which no surface adds anything
        where = _worst_place(finding)
        notes = []
        left_out = _variables(finding.fit)[_MOST_VARIABLES:]
        if left_out:
            notes.append(f"Not smoothed over: {a_few(each.name for each in left_out)}.")
        table = finding.search.table.rename(columns={"name": "over"})
        return finding.result(SmoothResult, score=score, notes=notes, table=table, where=where)


def _worst_place(finding: Finding) -> str:
    """In words, the bump of the best surface whose sum stands furthest out of its own flips."""
    fit = finding.fit
    places = finding.search.about[0]
    observed, flipped = finding.paths(_FLIPS)
    spread = flipped.std(axis=0)
    # The added tenth holds back a bump with hardly any rows, whose own spread is next to 0.
    standardized = observed / (spread + 0.1 * spread.max())
    worst = int(np.abs(standardized).argmax())
    # A nominal response has several consecutive sums for each bump.
    sums_per_place = len(standardized) // len(places)
    place = places[worst // sums_per_place]
    if not fit.outcome.ordered:
        return place
    # The sums are on the scale of the predictor, with which the mean may fall.
    higher = standardized[worst] * fit.slope.mean() > 0
    return f"{place}: the responses are {'higher' if higher else 'lower'} than fitted"


def _variables(fit: Fit) -> list[Variable]:
    """The model's numbers, and then its groupings."""
    numbers = []
    groupings = []
    for covariate in fit.covariates:
        variable = covariate.variable
        if shapes.can_curve(variable):
            numbers.append(variable)
        elif len(variable.distinct) <= _MOST_LEVELS:
            groupings.append(variable)
    return [*numbers, *groupings]


def _bumps(variable: Variable) -> tuple[Array, list[str]]:
    """A column for each bump, or for each of a few values, and where it lies."""
    if not shapes.can_curve(variable) or len(variable.distinct) <= len(_CENTRES):
        bins = variable.own_bins()
        return np.eye(bins.count)[bins.codes], list(bins.labels)
    shares = np.bincount(variable.codes) / len(variable.codes)
    ranks = np.cumsum(shares) - shares / 2  # tied rows share the middle of their ranks
    distances = (ranks[:, None] - _CENTRES) / _WIDTH  # distinct values by bumps
    heights = np.exp(-(distances**2) / 2)
    peaks = variable.distinct[heights.argmax(axis=0)]
    places = [f"{variable.name} near {variable.describe(peak, 3)}" for peak in peaks]
    return heights[variable.codes], places
