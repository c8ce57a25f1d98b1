"""What the response is, and what the weights mean. Decided once, from the data and the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, check_option, counted
from gof_gee._kinds import WEIGHTS, ResponseName
from gof_gee.gee.variance import VarianceLaw

_TRIALS_IGNORED = (
    "statsmodels' GEE ignores the trials of a two-column response, so this fit counts "
    "1 out of 2 as much as 50 out of 100. To keep them, fit the proportion with "
    'weights=: smf.gee("I(successes / trials) ~ ...", ..., weights=data["trials"]).'
)


def to_reread_weights(meaning: str) -> str:
    """The end of a sentence on the weights. Of the calls, only the report takes weights= itself."""
    what = "numbers of trials" if meaning == "trials" else "sampling weights"
    return f'if they are {what}, use gof_gee.GofAccessor(res, weights="{meaning}")'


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
        if self.trials is None:
            return self.inverse_variances
        return np.maximum(self.trials, 1)  # a row of no trials must not divide by 0

    @property
    def is_modelled_as_counts(self) -> bool:
        """Whole numbers may be costs or scores, so the family must be one for counts too."""
        return self.name == "count" and (self.law.is_power(1) or self.law.form != "power")

    def as_inverse_variances(self, weights: Array) -> ResponseKind:
        note = f"The weights are read as inverse variances; {to_reread_weights('sampling')}."
        return replace(
            self, inverse_variances=weights, weights=weights, sampling=None, notes=(note,)
        )

    def with_dropout(self, weights: Array | None) -> ResponseKind:
        """The same, with inverse probabilities of being observed. These have a unit: a subject."""
        if weights is None:
            return self
        own_weights = 1.0 if self.weights is None else self.weights
        own_sampling = 1.0 if self.sampling is None else self.sampling
        return replace(self, weights=weights * own_weights, sampling=weights * own_sampling)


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
    law = VarianceLaw.of(family)
    require_in_range(response, law)
    if weights is not None:
        _require_valid_weights(weights)
    binary = bool(((response == 0) | (response == 1)).all())

    # First, whether the response is out of a number of trials.
    notes = []
    if trials is not None and (trials == 1).all():  # a 0/1 response, written as two columns
        trials = None
    may_be_trials = meaning == "auto" and trials is None and not binary
    if meaning == "trials":
        if weights is None or law.form != "binomial":
            raise GofError('weights="trials" needs a Binomial fit with weights=. Leave it out.')
        trials = weights
    elif may_be_trials and _are_trials(response, weights, law):
        trials = weights
        notes.append(f"The weights are read as numbers of trials; {to_reread_weights('sampling')}.")

    # Then, what the weights hold beyond those trials.
    cautions = []
    sampling = weights
    if trials is not None:
        given = np.ones(len(trials)) if weights is None else weights
        said_to_be_sampling = meaning == "sampling" and not _is_constant(trials)
        if _is_constant(given, per=trials) and not said_to_be_sampling:
            weights = trials
            sampling = None
        elif not dropped:
            # The weights are the trials times sampling weights, and only those get mean 1.
            sampling = given / trials
            unit = sampling.mean()
            return ResponseKind("trials", law, given / unit, sampling / unit, trials)
        else:
            cautions.append(_TRIALS_IGNORED)
    is_open = meaning == "auto" and trials is None and law.form == "binomial"
    if is_open and sampling is not None and _may_be_trials(sampling, binary=binary):
        notes.append(f"The weights are read as sampling weights; {to_reread_weights('trials')}.")
    if sampling is not None:
        # Equal weights cancel from the estimating equations.
        sampling = None if _is_constant(sampling) else sampling / sampling.mean()
        weights = sampling

    name = _name(response, law, trials, binary=binary)
    return ResponseKind(name, law, weights, sampling, trials, tuple(notes), tuple(cautions))


def _name(response: Array, law: VarianceLaw, trials: Array | None, *, binary: bool) -> ResponseName:
    if trials is not None:
        return "trials"
    if binary:
        return "binary"
    if law.form == "binomial":
        return "proportion"
    is_count = response == np.round(np.abs(response))  # whole, and not negative
    return "count" if is_count.all() else "continuous"


def _require_valid_weights(weights: Array) -> None:
    if not np.isfinite(weights).all() or weights.min() < 0 or weights.max() == 0:
        raise GofError("The weights must be finite and not negative. Correct them and fit again.")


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
    return bool(np.allclose(values, multiple * per, rtol=1e-12, atol=0))


def _may_be_trials(weights: Array, *, binary: bool) -> bool:
    """Whether the other reading is worth a note. Beside a 0/1 response it takes whole numbers."""
    if _is_constant(weights):
        return False
    return not binary or bool((weights == np.round(weights)).all())


def _are_trials(share: Array, weights: Array | None, law: VarianceLaw) -> bool:
    """Whole numbers that turn the shares, rounded to two decimals at worst, into whole numbers."""
    if weights is None or law.form != "binomial":
        return False
    if not np.allclose(weights, np.round(weights), rtol=1e-9, atol=0):
        return False
    successes = share * weights
    # Rounding moves a share by up to 1/200. Without the cap, any share would pass for 100 trials.
    allowed = np.minimum(weights / 199, 0.25)
    return bool((np.abs(successes - np.round(successes)) <= allowed).all())
