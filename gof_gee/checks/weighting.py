"""Is the dropout model behind a weighted fit sound?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gof_gee._arrays import Array, inverse
from gof_gee._errors import NotApplicableError, counted, quietly
from gof_gee._limits import MAX_VISITS
from gof_gee.checks.assumption import Assumption, CheckResult, worded
from gof_gee.checks.finding import Finding
from gof_gee.gee import solver, structures
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.analysis import Score
from gof_gee.inference.directions import Moments
from gof_gee.inference.projection import coefficient_covariance
from gof_gee.models.dropout_advice import with_history
from gof_gee.models.dropout_weights import fit_logistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW_LEAVERS = 10


class _Staying:
    """The logistic models for coming back, as one. Each array has a row per chance to leave."""

    def __init__(self, fit: Fit) -> None:
        models = fit.dropout.models
        fits = [fit_logistic(each) for each in models]
        self.rows = np.concatenate([each.rows for each in models])  # the observation before
        self.stays = np.concatenate([each.stays for each in models])
        self.chance = np.concatenate([each.mean for each in fits])
        self.predictor = np.concatenate([each.linear_predictor for each in fits])
        self.basis = block_diag(*(each.basis for each in fits))  # no coefficient is shared

    def sums(self, columns: list[Array]) -> tuple[Array, Array]:
        """Of the columns times the residuals, and their covariance after estimation.

        For columns C, the models' design X and ``V = diag(p (1 - p))``, these are
        ``A'(stayed - p)`` and ``A'VA``, where ``A = C - X (X'VX)^-1 X'VC``.
        """
        directions = np.column_stack(columns)
        variance = self.chance * (1 - self.chance)
        weighted_basis = self.basis.T * variance  # X'V
        coefficients = inverse(weighted_basis @ self.basis) @ (weighted_basis @ directions)
        adjusted = directions - self.basis @ coefficients
        # A column that the models contain leaves only rounding error, which must not count as a df.
        adds_something = variance @ adjusted**2 > 1e-10 * (variance @ directions**2)
        adjusted *= adds_something
        sums = (self.stays - self.chance) @ adjusted
        covariance = (adjusted.T * variance) @ adjusted
        return sums, covariance


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WeightingResult(CheckResult):
    """`table` has each coefficient `unweighted` and `weighted`, and how many SEs it `moved`.

    `balance` compares, by visit, the earlier responses of those who came back with those of all who
    could have. `pvalue` allows for both `model_pvalue` and `balance_pvalue`.
    """

    balance: pd.DataFrame
    model_pvalue: float
    balance_pvalue: float
    _moved: str = ""
    _slopes: pd.DataFrame

    def _facts(self) -> list[tuple[str, str]]:
        own = [("Dropout model:", self.model_pvalue), ("Balance:", self.balance_pvalue)]
        return [(name, self._stated(pvalue)) for name, pvalue in own]

    @quietly
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each slope without and with the weights."""
        from gof_gee.display.checks import plot_pairs

        return plot_pairs(self._slopes, ("unweighted", "weighted"), "Effect of the weights", ax)


class Weighting(Assumption):
    """Check the dropout model of a weighted fit, and show how far the weights moved the estimates.

    Returns
    -------
    GofResult
        With `model_pvalue`, `balance_pvalue`, `balance`, `table`, `advice` and `plot()`.

    Notes
    -----
    There are two tests. Both are linear forms of the dropout model's residuals, where p is the
    fitted chance of coming back after a visit::

        U = C'(stayed - p)
        Var(U) = A' diag(p (1 - p)) A
        statistic = U' Var(U)^-1 U

    A is C less its regression on the dropout model's columns, with weights ``p (1 - p)``. Each
    residual is a fair gamble given the subject's past, so Bernoulli variances are the right ones.

    For the *model*, C holds the last response, the mean of the earlier ones, the mean model's
    linear predictor, and a bounded square of the last response and of the logit of p. For
    *balance*, ``U = sum w y (stayed / p - 1)``, where w is the weight so far and y is each of the
    same two responses, less the overall mean. Each statistic is referred to chi-square with the
    rank of ``Var(U)`` as its df, and `pvalue` is twice the smaller p-value. The check is this
    package's own, for the weights of Robins, Rotnitzky and Zhao.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). *Journal of the American Statistical Association* 90,
    106-121.

    Examples
    --------
    >>> left = data[(data["time"] < 2) | (data["id"] % 4 > 0)]
    >>> model = gof_gee.WeightedGEE.from_formula("normal ~ time + drug", "id", left, time="time")
    >>> print(f"{model.fit().gof.weighting().pvalue:.2f}")
    1.00
    """

    name = "weighting"
    null = "The dropout model fits, and its weights balance the earlier responses."
    question = "a wrong model for dropout"

    def check(self, fit: Fit) -> None:
        if fit.dropout is None:
            raise NotApplicableError("The check needs a fit that is weighted for dropout.")

    def directions(self, fit: Fit) -> Moments:
        """The sums that test the dropout model's fit. Those for balance go along in `about`."""
        staying = _Staying(fit)
        clusters = fit.in_time_order
        response = (fit.level - fit.level.mean()) / fit.level.std()
        # A first visit has no earlier responses, and gets 0: the overall mean.
        mean_of_earlier = clusters.before(response) / np.maximum(clusters.position, 1)
        last = response[staying.rows]
        earlier = mean_of_earlier[staying.rows]

        predictor = fit.risk_score[staying.rows]
        curves = [_bounded_square(last), _bounded_square(staying.predictor)]
        model_sums, model_covariance = staying.sums([last, earlier, predictor, *curves])

        # w y (stayed / p - 1) is (w y / p) times the residual.
        next_weight = fit.dropout.weights[staying.rows] / staying.chance
        balance_sums, balance_covariance = staying.sums([next_weight * last, next_weight * earlier])
        balance = self.moments(balance_sums, balance_covariance)
        return self.moments(model_sums, model_covariance, about=(staying, balance))

    def conclude(self, finding: Finding) -> WeightingResult:
        fit = finding.fit
        staying, _ = finding.about
        model, balance = _both_scores(finding)
        if model.pvalue <= balance.pvalue:
            worse = model
            found = "The dropout model does not fit"
        else:
            worse = balance
            found = "The weights leave earlier responses unbalanced"
        pvalue = min(2 * worse.pvalue, 1.0)  # Bonferroni's adjustment
        score = Score(
            worse.statistic, worse.df, pvalue, "chi-square, the smaller of two p-values doubled"
        )

        # The coefficients are those of the user's own fit, not of the tests' stand-in for it.
        table = _shifts(fit.stands_for or fit)
        slopes = table[fit.slopes] if fit.slopes.any() else table
        slopes = slopes.dropna()

        remedy = code = ""
        if pvalue <= finding.alpha:
            remedy, code = self._remedy(finding)
        stake = "At stake is bias: the weights remove it only if the dropout model is right."
        words = worded(finding, pvalue, found, remedy, stake, code=code, after_the_mean=False)

        notes = []
        n_leavers = int((~staying.stays).sum())
        if n_leavers < _FEW_LEAVERS:
            notes.append(f"Only {counted(n_leavers, 'subject')} left, so the check says little.")
        return finding.result(
            WeightingResult,
            score=score,
            notes=notes,
            table=table,
            balance=_balance(fit, staying),
            model_pvalue=model.pvalue,
            balance_pvalue=balance.pvalue,
            _moved=_moved(fit, slopes),
            _slopes=slopes,
            **words,
        )

    def _remedy(self, finding: Finding) -> tuple[str, str]:
        """In words and as code: the whole history, if the check then passes."""
        tried = with_history(finding.fit)
        if tried is not None:
            code, refitted = tried
            if refitted.dropout is not None:
                model, balance = _both_scores(finding.of(self.directions(refitted)))
                if 2 * min(model.pvalue, balance.pvalue) > finding.alpha:
                    words = 'The last visit is not enough: with history="all" the check passes.'
                    return words, code
        return "Give dropout= a curve in the last response, or the covariates.", ""


def _bounded_square(values: Array) -> Array:
    """Flat beyond 2 SDs, as a few leavers cannot support a statistic with long tails."""
    distance = np.abs(values - values.mean())
    return np.minimum(distance, 2 * values.std()) ** 2


def _both_scores(finding: Finding) -> tuple[Score, Score]:
    """Of the dropout model's fit, and of the balance."""
    _, balance = finding.about
    return _score(finding), _score(finding.of(balance))


def _score(finding: Finding) -> Score:
    try:
        return finding.score
    except NotApplicableError:  # the dropout model is saturated in these columns, and so fits them
        return Score(0.0, 0, 1.0, "")


def _shifts(fit: Fit) -> pd.DataFrame:
    """Each coefficient without and with the weights, and the change in standard errors."""
    columns: dict[str, Any] = {"term": fit.param_names}
    for name, version in (("unweighted", _without_weights(fit)), ("weighted", fit)):
        columns[name] = solver.parameters(version)
        columns[f"{name}_se"] = np.sqrt(np.diag(coefficient_covariance(version)))
    table = pd.DataFrame(columns)
    return table.assign(moved=(table["weighted"] - table["unweighted"]) / table["weighted_se"])


def _without_weights(fit: Fit) -> Fit:
    """The fit that the user would have had without the weights for dropout."""
    # Any weights of the user's own stay.
    other_weights = fit.weigh(np.ones(len(fit.mean))) / fit.stack(fit.dropout.weights)
    kind = replace(fit.kind, weights=other_weights)
    # The second structure is a fallback, should the first not converge.
    for structure in (_over_observed_visits(fit), fit.for_tests.structure):
        unsolved = replace(
            fit,
            structure=structure,
            dependence=structure.start(fit.response[:, None]),
            kind=kind,
            estimated_weights=None,
            instruments=None,
        )
        solved = solver.solved(unsolved)
        if solved is not None:
            return solved
    raise NotApplicableError("Without the weights the model does not converge.")


def _over_observed_visits(fit: Fit) -> structures.Structure:
    """The fit's working structure as a plain GEE has it, without the visits that were missed."""
    if not isinstance(fit.structure, structures.Planned):
        return fit.structure
    # `Planned` holds only a matrix. Its pattern is that of the user's statsmodels class.
    if fit.structure_name == "Exchangeable":
        return structures.Exchangeable(fit.clusters)
    if fit.structure_name == "Autoregressive":
        return structures.Autoregressive(fit.in_time_order)
    return structures.Unstructured(fit.clusters, fit.structure.times)


def _moved(fit: Fit, slopes: pd.DataFrame) -> str:
    """A sentence on the slope that the weights moved most."""
    most = int(slopes["moved"].abs().to_numpy().argmax())
    row = slopes.iloc[most]
    return (
        f"The weights (up to {fit.dropout.weights.max():.3g}) moved {row['term']} most: from "
        f"{row['unweighted']:.3g} to {row['weighted']:.3g} ({abs(row['moved']):.1f} SE)."
    )


def _balance(fit: Fit, staying: _Staying) -> pd.DataFrame:
    """The mean response at a visit: of all who were seen, and of those who then came back.

    With the weights of their next visit, those who came back should match all who were seen.
    """
    time = fit.time
    assert time is not None
    rows = staying.rows
    bins = time.own_bins() if len(time.distinct) <= MAX_VISITS else time.quantile_bins(6)
    shown, groups = np.unique(bins.codes[rows], return_inverse=True)

    weight = fit.dropout.weights
    earlier, later = fit.in_time_order.apart(1)
    next_weight = np.zeros(len(weight))  # it stays 0 for a subject who does not come back
    next_weight[earlier] = weight[later]

    response = fit.level[rows]

    def mean_response(weights: Array) -> Array:
        return np.bincount(groups, weights * response) / np.bincount(groups, weights)

    means = {
        "everyone": mean_response(weight[rows]),
        "stayers": mean_response(weight[rows] * staying.stays),
        "stayers_weighted": mean_response(next_weight[rows]),
    }
    return pd.DataFrame(means, pd.Index([bins.labels[at] for at in shown], name="visit"))
