"""What the response is, and what the weights mean. Decided once, from the data and the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, check_option, counted
from gof_gee._kinds import WEIGHTS, ResponseName
from gof_gee.gee.variance import VarianceLaw


@dataclass(frozen=True, eq=False)
class ResponseKind:
    """What the response is. The indicator rows of a categorical response are binary.

    The `weights` are those of the estimating equations. Sampling weights have mean 1 here, so that
    their unit cannot matter.
    """

    name: ResponseName
    law: VarianceLaw  # the variance function that the fit used
    weights: Array | None = None
    sampling: Array | None = None  # the part of the weights that is not a number of trials
    trials: Array | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    inverse_variances: Array | None = None  # a regression's, as the user gave them

    @property
    def precision(self) -> Array | None:
        """What divides each row's variance: its trials, or its inverse-variance weight."""
        return self.inverse_variances if self.trials is None else np.maximum(self.trials, 1)

    def as_inverse_variances(self, weights: Array) -> ResponseKind:
        note = (
            "The weights are read as inverse variances. If they are sampling or treatment "
            'weights, pass weights="sampling".'
        )
        changes: dict[str, Any] = {"weights": weights, "sampling": None, "notes": (note,)}
        return replace(self, inverse_variances=weights, **changes)

    def with_dropout(self, weights: Array | None) -> ResponseKind:
        """The same, with inverse probabilities of being observed. These have a unit: a subject."""
        if weights is None:
            return self
        own = (1.0 if each is None else each for each in (self.weights, self.sampling))
        return replace(self, weights=weights * next(own), sampling=weights * next(own))


def classify(
    response: Array,
    family: Any,
    weights: Array | None = None,
    trials: Array | None = None,
    meaning: str = "auto",
    *,
    dropped: bool = True,
) -> ResponseKind:
    """`meaning` is the user's word on the weights.

    `trials` are those of a two-column response. Unless they were `dropped`, `weights` include them.
    """
    check_option("weights", meaning, WEIGHTS)
    law, notes, cautions = VarianceLaw.of(family), [], []
    require_in_range(response, law)
    if weights is not None and not (
        np.isfinite(weights).all() and weights.min() >= 0 < weights.max()
    ):
        raise GofError("The weights must be finite and not negative. Correct them and fit again.")
    binary = bool(((response == 0) | (response == 1)).all())
    if trials is not None and (trials == 1).all():
        trials = None
    if meaning == "trials":
        if weights is None or law.form != "binomial":
            raise GofError('weights="trials" needs a Binomial fit with weights=. Leave it out.')
        trials = weights
    elif (
        meaning == "auto" and trials is None and not binary and _are_trials(response, weights, law)
    ):
        trials = weights
        notes.append(
            "The weights are read as numbers of trials, as each proportion is a whole number "
            'of successes out of them. If they are sampling weights, pass weights="sampling".'
        )
    sampling = weights
    if trials is not None:
        given = np.ones(len(trials)) if weights is None else weights
        if _is_constant(given, trials) and (meaning != "sampling" or _is_constant(trials)):
            sampling, weights = None, trials
        elif not dropped:
            return ResponseKind(
                "trials", law, given / (own := given / trials).mean(), own / own.mean(), trials
            )
        else:
            cautions.append(
                "statsmodels' GEE ignores the trials of a two-column response, so this fit counts "
                "1 out of 2 as much as 50 out of 100. To keep them, fit the proportion with "
                'weights=: smf.gee("I(successes / trials) ~ ...", ..., weights=data["trials"]).'
            )
    if sampling is not None:
        weights = sampling = None if _is_constant(sampling) else sampling / sampling.mean()
    name: ResponseName
    if trials is not None:
        name = "trials"
    elif binary:
        name = "binary"
    elif law.form == "binomial":
        name = "proportion"
    else:
        name = "count" if (response == np.round(np.abs(response))).all() else "continuous"
    return ResponseKind(name, law, weights, sampling, trials, tuple(notes), tuple(cautions))


def require_in_range(response: Array, law: VarianceLaw) -> None:
    if law.form != "binomial":
        return
    for outside, problem in ((response > 1, "exceeds 1"), (response < 0, "is negative")):
        if outside.any():
            raise GofError(
                f"The response {problem} in {counted(outside.sum(), 'row')}, but a Binomial "
                "response is 0/1 or a proportion. For successes out of trials, fit "
                "successes / trials with weights=trials. For a coded outcome, recode it to 0/1."
            )


def _is_constant(values: Array, per: Array | float = 1.0) -> bool:
    """Whether `values` are one multiple of `per`."""
    multiple = values.sum() / np.broadcast_to(per, values.shape).sum()
    return bool(np.allclose(values, multiple * per, 1e-12, 0))


def _are_trials(share: Array, weights: Array | None, law: VarianceLaw) -> bool:
    """Whole numbers that turn the shares, rounded to two decimals at worst, into whole numbers."""
    if (
        weights is None
        or law.form != "binomial"
        or not np.allclose(weights, np.round(weights), 1e-9, 0)
    ):
        return False
    successes = share * weights
    return bool((np.abs(successes - np.round(successes)) <= np.minimum(weights / 199, 0.25)).all())
