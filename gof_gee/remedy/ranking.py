"""Put the candidate changes in order: those that help first, and of those the simplest that does
well."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from gof_gee.remedy.holdout import Holdout
from gof_gee.remedy.links import rated_links
from gof_gee.remedy.misfit import wide_step
from gof_gee.remedy.rating import Rated, Rater

# A coefficient must earn this many times its cost, and this share of the best gain on offer.
_PRICE, _SHARE = 3.0, 0.02
_CHECKED, _MOST_CHECKED = 4, 24  # leaders in a round, and in all
_PLAIN_PVALUE = 0.001
_DRASTIC = ("link", "cluster mean")  # these change what the coefficients mean


def rank(rater: Rater) -> list[Rated]:
    distinct: dict[object, Rated] = {}
    terms = list(filter(None, map(rater.rate, rater.candidates)))
    for rated in (*terms, *rated_links(rater, max((r.gain for r in terms), default=0.0))):
        distinct.setdefault((rated.edit, rated.change.link), rated)
    merit = partial(_merit, max((r.gain for r in distinct.values() if r.helps), default=0.0))
    found = sorted(distinct.values(), key=merit, reverse=True)
    found = _with_leaders_checked(rater, found, merit) if found else []
    usual = [each for each in found if each.helps and each.change.kind not in _DRASTIC]
    if usual and found[0] is not usual[0] and not _is_the_one_fault(rater, found[0], usual):
        return [*usual, *(each for each in found if each not in usual)]
    return found


def _merit(best: float, rated: Rated) -> tuple[int, float]:
    if not rated.helps:
        return 0, rated.gain / max(rated.cost, 1e-300)
    price = _PRICE * rated.cost + _SHARE * best * rated.df
    return 1 + rated.is_widespread, rated.gain - rated.lost - price


def _with_leaders_checked(
    rater: Rater, found: list[Rated], merit: Callable[[Rated], tuple[int, float]]
) -> list[Rated]:
    """Look closely at whatever leads, and at the simplest shapes, which one step misjudges most."""
    linear, holdout = not np.ptp(rater.fit.slope), Holdout(rater)

    def closely(rated: Rated) -> Rated:
        rated = rated if linear else rater.checked(rated)
        return holdout.vetted(rated) if rated.helps and not rater.is_large else rated

    done = {each for each in found if each.change.link is not None}
    leaders, floor = (1, found[0].gain / 2) if rater.is_large else (_CHECKED, 0.0)
    due = [each for each in found if each.change.kind in ("log", "curvature") and not linear]
    due = sorted(due, key=lambda each: -each.added_gain)[:_CHECKED]
    due = [each for each in due if each.added_gain > max(each.cost, floor)]
    for _ in range(_MOST_CHECKED // leaders):
        ahead = found[:leaders] + ([] if linear or rater.is_large else _simpler_rivals(found))
        promising = {*due, *(each for each in ahead if each.gain > each.cost)}
        if promising <= done:
            break
        checked = {each: closely(each) for each in promising - done}
        found = sorted((checked.get(each, each) for each in found), key=merit, reverse=True)
        done, due = done | set(checked.values()), []
    return found


def _simpler_rivals(found: list[Rated]) -> list[Rated]:
    """Changes no larger than the leader, in its variables. Full scoring can double a gain, so
    they would lose to it merely for not having had their turn."""
    leader = found[0]
    own = set(leader.change.variables)
    rivals = (each for each in found if each.df <= leader.df and each.gain > leader.gain / 3)
    return [each for each in rivals if set(each.change.variables) <= own][: 2 * _CHECKED]


def _is_the_one_fault(rater: Rater, drastic: Rated, rivals: list[Rated]) -> bool:
    if drastic.change.link is None:
        return all(r.pvalue > _PLAIN_PVALUE or 10 * r.gain < drastic.gain for r in rivals)
    # A strong working correlation can hide what a link does to the differences between clusters.
    rival, scale = max(r.plain_gain for r in rivals[:3]), np.var(rater.fit.residual / rater.fit.sd)
    if drastic.plain_gain < max(-5 * scale, rival - max(rival / 2, 25 * scale)):
        return False
    if (wide := wide_step(rater, [])) is None:
        return True
    unit, df = rater.noise(wide)[0], len(wide.total)
    left = wide.total @ wide.total - drastic.gain - unit * df
    return bool(left < max(3 * unit * np.sqrt(2 * df), drastic.gain / 3))
