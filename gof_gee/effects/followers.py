"""What an effect says, or asks, about columns that may have been made from its exposure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, a_few
from gof_gee._kinds import Evidence
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.handmade.evidence import Follower

Estimator = Callable[[Fit], Array]


class UnknownOriginError(GofError):
    """A column may have been made from the exposure, and only the user can say."""


def ask_if_in_doubt(fit: Fit, name: str, estimator: Estimator) -> None:
    """Refuse an estimate that would be another if a suspected column followed the variable."""
    suspected = _that_matter(fit, name, estimator, "suspected")
    if not suspected:
        return
    signs = a_few(dict.fromkeys(each.sign for each in suspected), 3)
    cause = f"The effect of {name!r} depends on how a column was made: {signs}"
    # Once derived= is given, only its columns move. So the proved ones must be named too.
    proved = fit.design.followers(name)
    holding = f"{_derived(proved)} to hold" if proved else "derived={} to hold"
    every = " Name every column that moves." if proved else ""
    raise UnknownOriginError(
        f"{cause}. If that follows from {name!r}, say how: effect({name!r}, ..., "
        f"{_derived([*proved, *suspected])}). If not, pass {holding} it as it is.{every}",
        brief=cause,
    )


def notes_on_followers(fit: Fit, name: str, estimator: Estimator) -> Iterator[str]:
    """Which columns moved with the variable, and which stayed though they might have."""
    followers = fit.design.followers(name)
    made = [each.name for each in followers if not each.is_level]
    levels = [each.name for each in followers if each.is_level]
    if made:
        # Of two columns that fix each other, the values cannot show which came first.
        exposure = fit.design.variable(name)
        others = [fit.design.variables[each] for each in made if each in fit.design.variables]
        is_mutual = any(len(each.distinct) == len(exposure.distinct) for each in others)
        reverse = " (or the reverse)" if is_mutual and not fit.design.is_declared else ""
        yield f"Made from {name}{reverse}, and so moved with it: {', '.join(made)}."
    if levels:
        yield f"Set to 0, like other levels of a factor, as never 1 with {name}: {a_few(levels)}."
    if followers and not fit.design.is_declared:
        yield "The columns' values show this. To say otherwise, pass derived=."

    possible = _that_matter(fit, name, estimator, "possible")
    if possible:
        signs = a_few((each.sign for each in possible), 3)
        yield (
            f"{signs[0].upper()}{signs[1:]}. That may be chance, so nothing was changed for it. If "
            f"it follows from {name}, pass {_derived([*followers, *possible])}."
        )


def _that_matter(fit: Fit, name: str, estimator: Estimator, evidence: Evidence) -> list[Follower]:
    """The columns with this much evidence, if moving them would change the estimate."""
    doubtful = fit.design.doubtful(name, evidence)
    if not doubtful:
        return []
    held = estimator(fit)
    try:
        moved = estimator(fit.relabelled(design=fit.design.supposing(name, doubtful)))
    except GofError:  # no number at all is another number
        return doubtful
    return [] if np.allclose(moved, held, rtol=1e-6, atol=0) else doubtful


def _derived(followers: Sequence[Follower]) -> str:
    """The argument that would move these columns. The user fills in what is not known."""
    entries = (f"{each.name!r}: {each.formula or '<its formula>'!r}" for each in followers)
    return f"derived={{{', '.join(entries)}}}"
