"""Other link functions, as candidate changes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from gof_gee._arrays import Array
from gof_gee.fit.snapshot import Fit
from gof_gee.remedy.model import Change, Edit
from gof_gee.remedy.rating import Rated, Rater

# In df. With one covariate a curve can do all that a link does, and is easier to read.
_CHARGE, _CHARGE_ALONE = 0.9, 2.5
_IN_REACH = 0.25  # of the best term's gain. In a large fit no link below it is scored in full.


def _others(fit: Fit) -> list[Any]:
    law = fit.kind.law
    if np.ptp(fit.offset) > 0 or (fit.is_binary and law.form != "binomial"):
        return []  # the link is what makes this a model of rates, or of a risk ratio
    if law.form == "binomial":
        kinds = [links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Cauchy]
    else:
        kinds = [links.Log, links.Identity, *[links.Sqrt] * law.is_power(1)]
        kinds += [links.InversePower] * law.is_power(2)
        kinds *= bool(np.quantile(fit.mean, 0.1) > 0)
    allowed = tuple(fit.family.links)
    return [k() for k in kinds if k is not type(fit.family.link) and issubclass(k, allowed)]


def start_under(link: Any, fit: Fit) -> Array:
    """The fit's means on the scale of another link."""
    if fit.kind.law.form == "binomial":
        return np.asarray(link(np.clip(fit.mean, 1e-4, 1 - 1e-4)))
    return np.asarray(link(np.maximum(fit.mean, 0.1 * np.quantile(fit.mean[fit.mean > 0], 0.1))))


def rated_links(rater: Rater, best_gain: float) -> Iterator[Rated]:
    fit = rater.fit
    charge = _CHARGE if len(fit.variables.covariates) > 1 else _CHARGE_ALONE
    found = []
    for link in _others(fit):
        if (step := rater.step(start_under(link, fit)[:, None])) is not None:
            unit, contributions = rater.noise(step)
            change = Change("link", f"the {type(link).__name__} link", link=link)
            found.append(
                Rated(change, Edit(), 0.0, unit * charge, charge, step.total, contributions)
            )
    found.sort(key=lambda each: -each.added_gain)
    for at, rated in enumerate(found):
        link, promising = rated.change.link, rated.added_gain > 2 * rated.cost / charge
        if rater.is_large:
            promising &= at < 2 and rated.added_gain > _IN_REACH * best_gain
        yield rater.in_full(rated, fit.basis, link, start_under(link, fit)) if promising else rated
