"""Is the dropout model behind a weighted fit sound?

Both questions are linear forms of that model's residuals, stayed - p. Added columns test its fit.
The weights balance an earlier response y if ``sum w y (stayed / p - 1)`` is near 0. Each residual
is a fair gamble given the subject's past, so the Bernoulli variances are the right ones.
"""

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
    """The logistic models for coming back, as one."""

    def __init__(self, fit: Fit) -> None:
        models = fit.dropout.models
        fits = [fit_logistic(each) for each in models]
        self.rows = np.concatenate([each.rows for each in models])
        self.stays = np.concatenate([each.stays for each in models])
        self.chance = np.concatenate([each.mean for each in fits])
        self.predictor = np.concatenate([each.linear_predictor for each in fits])
        self.basis = block_diag(*(each.basis for each in fits))

    def sums(self, columns: list[Array]) -> tuple[Array, Array]:
        """Of the columns times the residuals, and their covariance after estimation."""
        given, variance = np.column_stack(columns), self.chance * (1 - self.chance)
        weighted = self.basis.T * variance
        left = given - self.basis @ (inverse(weighted @ self.basis) @ (weighted @ given))
        left *= variance @ left**2 > 1e-10 * (variance @ given**2)
        return (self.stays - self.chance) @ left, (left.T * variance) @ left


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
        staying, clusters = _Staying(fit), fit.in_time_order
        last = (fit.level - fit.level.mean()) / fit.level.std()
        earlier = clusters.before(last) / np.maximum(clusters.position, 1)
        last, earlier = last[staying.rows], earlier[staying.rows]
        # Bounded curves, as a few leavers cannot support a statistic with long tails.
        curves = [
            np.minimum(np.abs(each - each.mean()), 2 * each.std()) ** 2
            for each in (last, staying.predictor)
        ]
        fitting = staying.sums([last, earlier, fit.risk_score[staying.rows], *curves])
        weight = fit.dropout.weights[staying.rows] / staying.chance
        balancing = staying.sums([weight * last, weight * earlier])
        return self.moments(*fitting, about=(staying, self.moments(*balancing)))

    def conclude(self, finding: Finding) -> WeightingResult:
        fit, (staying, balancing) = finding.fit, finding.about
        model, balance = _score(finding), _score(finding.of(balancing))
        pvalue = min(2 * min(model.pvalue, balance.pvalue), 1.0)
        worse = model if model.pvalue <= balance.pvalue else balance
        score = Score(
            worse.statistic, worse.df, pvalue, "chi-square, the smaller of two p-values doubled"
        )
        table, left = _shifts(fit.stands_for or fit), int((~staying.stays).sum())
        remedy, code = "", ""
        if pvalue <= finding.alpha:
            remedy, code = self._remedy(finding)
        words = worded(
            finding,
            pvalue,
            "The dropout model does not fit"
            if worse is model
            else "The weights leave earlier responses unbalanced",
            remedy,
            "At stake is bias: the weights remove it only if the dropout model is right.",
            code=code,
            after_the_mean=False,
        )
        few = f"Only {counted(left, 'subject')} left, so the check says little."
        slopes = table[fit.slopes | ~fit.slopes.any()].dropna()
        return finding.result(
            WeightingResult,
            score=score,
            notes=[few] if left < _FEW_LEAVERS else [],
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
        if (tried := with_history(finding.fit)) is not None and tried[1].dropout is not None:
            fitting = self.directions(tried[1])
            pvalues = [_score(finding.of(each)).pvalue for each in (fitting, fitting.about[1])]
            if 2 * min(pvalues) > finding.alpha:
                return 'The last visit is not enough: with history="all" the check passes.', tried[
                    0
                ]
        return "Give dropout= a curve in the last response, or the covariates.", ""


def _score(finding: Finding) -> Score:
    try:
        return finding.score
    except NotApplicableError:  # the dropout model is saturated in these columns, and so fits them
        return Score(0.0, 0, 1.0, "")


def _shifts(fit: Fit) -> pd.DataFrame:
    """Beside the fit that the user would have had without the weights."""
    clusters, structure, kind = fit.clusters, fit.structure, fit.kind
    if isinstance(structure, structures.Planned):
        structure = {
            "Exchangeable": structures.Exchangeable(clusters),
            "Autoregressive": structures.Autoregressive(fit.in_time_order),
        }.get(fit.structure_name, structures.Unstructured(clusters, structure.times))
    own = fit.weigh(np.ones(len(fit.mean))) / fit.stack(fit.dropout.weights)
    changes: dict[str, Any] = {
        "kind": replace(kind, weights=own),
        "estimated_weights": None,
        "instruments": None,
    }
    for each in (structure, fit.for_tests.structure):  # the second, should the first not converge
        plain = replace(
            fit, structure=each, dependence=each.start(fit.response[:, None]), **changes
        )
        if solved := solver.solved(plain):
            break
    else:
        raise NotApplicableError("Without the weights the model does not converge.")
    table: dict[str, Any] = {"term": fit.param_names}
    for name, one in (("unweighted", solved), ("weighted", fit)):
        table[name], table[f"{name}_se"] = (
            solver.parameters(one),
            np.sqrt(np.diag(coefficient_covariance(one))),
        )
    frame = pd.DataFrame(table)
    return frame.assign(moved=(frame["weighted"] - frame["unweighted"]) / frame["weighted_se"])


def _moved(fit: Fit, slopes: pd.DataFrame) -> str:
    row = slopes.iloc[int(slopes["moved"].abs().to_numpy().argmax())]
    return (
        f"The weights (up to {fit.dropout.weights.max():.3g}) moved {row['term']} most: from "
        f"{row['unweighted']:.3g} to {row['weighted']:.3g} ({abs(row['moved']):.1f} SE)."
    )


def _balance(fit: Fit, staying: _Staying) -> pd.DataFrame:
    """The mean response at a visit: of all who were seen, and of those who then came back."""
    assert fit.time is not None
    time, rows = fit.time, staying.rows
    bins = time.own_bins() if len(time.distinct) <= MAX_VISITS else time.quantile_bins(6)
    before, (earlier, later) = fit.dropout.weights, fit.in_time_order.apart(1)
    after = np.zeros(len(before))
    after[earlier] = before[later]
    used, codes = np.unique(bins.codes[rows], return_inverse=True)
    weights = {
        "everyone": before[rows],
        "stayers": before[rows] * staying.stays,
        "stayers_weighted": after[rows],
    }
    means = {
        name: np.bincount(codes, w * fit.level[rows]) / np.bincount(codes, w)
        for name, w in weights.items()
    }
    return pd.DataFrame(means, pd.Index([bins.labels[at] for at in used], name="visit"))
