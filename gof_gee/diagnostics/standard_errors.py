"""The coefficients' standard errors, intervals and p-values, with corrections for few clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from gof_gee._arrays import Array
from gof_gee._errors import a_few, warn
from gof_gee._kinds import ERRORS
from gof_gee.gee import solver
from gof_gee.gee.links import has_ratios
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.sandwich import Uncertainty, model_based_errors, sandwich, uncertainty
from gof_gee.inference.support import Support, support

FEW_CLUSTERS = 40


def standard_errors(fit: Fit) -> pd.DataFrame:
    """Each coefficient's standard error of every kind, and its degrees of freedom.

    Write ``B = D' V^-1 W D`` for the information, B_i for a cluster's share of it, and H_i for its
    block of the hat matrix. The model-based covariance is the scale times ``B^-1``, if there are
    no weights. The others are ``B^-1 (sum_i s_i s_i') B^-T``, and differ in the scores::

        robust  s_i = D_i' V_i^-1 W_i r_i
        kc      the same, with (I - H_i)^(-1/2) r_i for r_i
        md      the same, with (I - H_i)^-1 r_i for r_i
        fg      element j of the robust s_i, over sqrt(1 - min(0.75, (B_i B^-1)_jj))

    `df` is Bell and McCaffrey's ``2 E(v)^2 / Var(v)``, for kc's variance v under the working model.

    References
    ----------
    Liang and Zeger (1986). *Biometrika* 73, 13-22.
    Kauermann and Carroll (2001). *Journal of the American Statistical Association* 96, 1387-1396.
    Mancl and DeRouen (2001). *Biometrics* 57, 126-134.
    Fay and Graubard (2001). *Biometrics* 57, 1198-1206.
    Bell and McCaffrey (2002). *Survey Methodology* 28, 169-181.
    """
    # Each of the user's coefficients is a contrast of the basis's: a row of `to_params`.
    behind = coefficient_support(fit)
    table = pd.DataFrame(np.nan, list(fit.param_names), [*ERRORS, "df"])
    table["model"] = model_based_errors(fit, fit.to_params)
    if not behind.alone.all():
        sandwiches = sandwich(fit, fit.to_params[~behind.alone])
        for kind in sandwiches.contributions:
            table.loc[~behind.alone, kind] = sandwiches.errors(kind)
        table.loc[~behind.alone, "df"] = sandwiches.df
    return _with_notes(fit, _where_identified(fit, table), behind, "kc")


def coefficients(fit: Fit, errors: str, alpha: float) -> pd.DataFrame:
    """Wald tests and intervals, with one kind of the `standard_errors`.

    The p-value is ``2 P(T > |b| / se)``, and the interval ``b +- t(1 - alpha / 2) se``. T has a t
    distribution on `df` for the corrected errors, and is normal for "model" and "robust".
    """
    estimate = solver.parameters(fit)
    behind = coefficient_support(fit)
    # Model-based errors need no residuals, so one cluster can give them.
    spread = _uncertainty(fit, errors, behind.alone & (errors != "model"))
    table = pd.DataFrame(spread.wald_columns(estimate, alpha), list(fit.param_names))
    table = with_ratios(fit, table)
    return _with_notes(fit, _where_identified(fit, table), behind, errors)


def with_ratios(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The exponentials of the estimates and their limits too, if the link makes those ratios."""
    if not has_ratios(fit.family.link):
        return table
    ratios = np.exp(table[["estimate", "lower", "upper"]])
    return table.join(ratios.set_axis(["ratio", "ratio_lower", "ratio_upper"], axis=1))


def coefficient_support(fit: Fit) -> Support:
    """Which coefficients rest on one cluster, or on a few."""
    return support(fit, fit.to_params).among(_identified(fit))


def _uncertainty(fit: Fit, errors: str, withheld: Array) -> Uncertainty:
    """NaN for the `withheld` coefficients, whose df would be most of the work."""
    se = np.full(len(withheld), np.nan)
    df = np.full(len(withheld), np.nan)
    if not withheld.all():
        spread = uncertainty(fit, fit.to_params[~withheld], errors)
        se[~withheld] = spread.se
        df[~withheld] = spread.df
    return Uncertainty(se, df, np.zeros(0))


def _with_notes(fit: Fit, table: pd.DataFrame, behind: Support, errors: str) -> pd.DataFrame:
    """Say which rows have no interval. The plain sandwich is too small for a few clusters, too."""
    names = fit.param_names
    if errors == "model":
        return table
    own = fit.own_coefficients
    if own.any():  # beside fixed effects, the intercept is the first cluster's
        own = own | ~(fit.slopes | fit.local_coefficients)
    alone = behind.among(~own).without_interval(names)
    if behind.alone[own].any():
        alone.append("Each cluster's own coefficient rests on it alone, and has no interval (NaN).")
    few = behind.among(~(own | fit.local_coefficients)).with_doubtful_interval(names)
    for sentence in [*alone, *few] if errors == "robust" else alone:
        warn(sentence)
    table.attrs["notes"] = [*alone, *few]
    return table


def _where_identified(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with NaN in the rows of coefficients that the design does not determine."""
    identified = _identified(fit)
    if not identified.all():
        warn(
            f"The design has redundant columns, so {a_few(table.index[~identified])} cannot be "
            "estimated (NaN). Drop the intercept or one level, and fit again."
        )
    return table.where(np.tile(identified[:, None], table.shape[1]))


def _identified(fit: Fit) -> Array:
    """For each coefficient, whether it is estimable: whether ``(X^- X)_jj = 1`` for the design X.

    The basis ``Q = X T`` has ``Q'Q = N I`` over N rows, so ``T Q' / N`` is a generalized inverse.
    """
    n_params = len(fit.to_params)
    # A constraint lowers the rank too, but then the constraint determines what the design does not.
    if n_params == fit.rank or fit.fixed_params is not None:
        return np.ones(n_params, dtype=bool)
    design = fit.stacked_design
    diagonal = np.diag(fit.to_params @ (fit.basis.T @ design)) / len(design)
    return np.abs(diagonal - 1) < 1e-6


def changed_conclusions(fit: Fit, alpha: float) -> str | None:
    """A sentence, if the recommended correction changes which slopes are significant."""
    if fit.n_clusters >= FEW_CLUSTERS or fit.reported_covariance is None:
        return None
    estimate = solver.parameters(fit)
    reported_se = np.sqrt(np.diag(fit.reported_covariance))
    reported = 2 * special.ndtr(-np.abs(estimate) / reported_se)
    corrected = _uncertainty(fit, "kc", coefficient_support(fit).alone).pvalue(estimate)
    disagree = (reported <= alpha) != (corrected <= alpha)
    changed = disagree & fit.slopes & np.isfinite(corrected)
    if not changed.any():
        return None
    changes = [
        f"{fit.param_names[at]} (p = {reported[at]:.2g} becomes {corrected[at]:.2g})"
        for at in np.flatnonzero(changed)
    ]
    return (
        f"With {fit.n_clusters} clusters, corrected standard errors change the conclusion for "
        f"{a_few(changes, 2)}: see res.gof.coefficients()."
    )
