"""Cut the covariate space into regions, and the regions into cells by occasion."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, a_few, check_count
from gof_gee._limits import MAX_CELLS
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Bins, Variable
from gof_gee.variables.occasions import Occasions

# Barnhart and Williamson's guidelines, in clusters per region.
FEWEST, COMFORTABLE = 10, 25

WHOLE_SAMPLE = "all"  # the label of the one region, where no variable is cut

_MOST_OCCASIONS = 12  # more distinct times are binned
_TIME_BINS = 4
_MOST_AUTOMATIC_CELLS = 24
_CLUSTERS_PER_CELL = 5
_MOST_AUTOMATIC_BINS = 4


@dataclass(frozen=True)
class Cells:
    regions: Bins
    times: Bins | None
    codes: Array  # per observation
    region_of: Array  # per cell
    time_of: Array
    notes: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(self.region_of)


def _occupied(keys: Array, possible: int) -> tuple[Array, Array]:
    """The keys that occur, and each row's position among them."""
    if possible > 4 * len(keys):
        present, codes = np.unique(keys, return_inverse=True)
    else:
        seen = np.bincount(keys, minlength=possible) > 0
        present, codes = np.flatnonzero(seen), keys if seen.all() else (np.cumsum(seen) - 1)[keys]
    if len(present) > MAX_CELLS:
        raise GofError(
            f"The partition has at least {len(present):,} cells, past the limit of {MAX_CELLS:,}. "
            "Use fewer variables in by=, or fewer bins."
        )
    return present, codes


def cross(first: Bins | None, second: Bins) -> Bins:
    keys = second.codes if first is None else first.codes * second.count + second.codes
    present, codes = _occupied(keys, second.count * (1 if first is None else first.count))
    if first is None:
        return Bins(codes, [second.labels[key] for key in present])
    pairs = zip(*np.divmod(present, second.count), strict=True)
    return Bins(codes, [f"{first.labels[one]}, {second.labels[other]}" for one, other in pairs])


def _crossed(fit: Fit, parts: Sequence[Bins]) -> Bins:
    regions = None
    for part in parts:
        regions = cross(regions, part)
    return regions or Bins(np.zeros(fit.n_observations, dtype=np.intp), [WHOLE_SAMPLE])


def _cells(regions: Bins, times: Bins | None, notes: Sequence[str]) -> Cells:
    count = 1 if times is None else times.count
    keys = regions.codes if times is None else regions.codes * count + times.codes
    present, codes = _occupied(keys, regions.count * count)
    return Cells(regions, times, codes, present // count, present % count, tuple(notes))


def _time_bins(occasions: Occasions | None, most: int) -> tuple[Bins | None, list[str]]:
    if occasions is None:
        return None, []
    variable = occasions.variable
    if occasions.count <= most or not variable.ordered:
        return _own_bins(variable), []
    bins = variable.quantile_bins(min(_TIME_BINS, most))
    return bins, [f"The {occasions.count:,} distinct times were binned into {bins.count}."]


def _own_bins(variable: Variable) -> Bins:
    if len(variable.distinct) > MAX_CELLS:
        raise GofError(
            f"{variable.name!r} has {len(variable.distinct):,} distinct values, past the limit of "
            f"{MAX_CELLS:,} cells. Cut it into bins, as in by={{{variable.name!r}: 4}}."
        )
    return variable.own_bins()


def user_cells(fit: Fit, by: Any) -> Cells:
    times, notes = _time_bins(fit.occasions, _MOST_OCCASIONS)
    return _cells(_crossed(fit, _user_bins(fit, by)), times, notes)


def _user_bins(fit: Fit, by: Any) -> list[Bins]:
    if isinstance(by, Mapping):
        return [_as_specified(fit.variables[name], how) for name, how in by.items()]
    names = [by] if isinstance(by, str) else by
    listed = isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)
    if not listed or (len(names) > 1 and len(names) >= fit.n_observations / 2 > len(set(names))):
        return [_own_bins(fit.variables.resolve(by, "by"))]
    variables = [fit.variables[name] for name in dict.fromkeys(names)]
    fixed = math.prod(len(each.distinct) for each in variables if each.discrete)
    continuous = sum(not each.discrete for each in variables)
    room = max(fit.n_clusters / COMFORTABLE, 4)
    count = next((each for each in (4, 3) if fixed * each**continuous <= room), 2)
    return [_own_bins(each) if each.discrete else each.quantile_bins(count) for each in variables]


def _as_specified(variable: Variable, how: Any) -> Bins:
    name = variable.name
    if how is None:
        return _own_bins(variable)
    if isinstance(how, numbers.Number):
        count = check_count(f"by[{name!r}] (a number of bins; cut points go in a list)", how, 2)
        if min(count, len(variable.distinct)) > MAX_CELLS:
            raise GofError(f"by[{name!r}]={count:,} is past the limit of {MAX_CELLS:,} cells.")
        return variable.quantile_bins(count)
    try:
        cuts = variable.numbers([point for point in how if point not in (np.inf, -np.inf)])
    except (TypeError, ValueError) as error:
        raise GofError(
            f"by[{name!r}] must be a number of bins, a list of cut points among the variable's "
            f"possible values, or None, not {how!r}. ({error})"
        ) from error
    return variable.cut_bins(np.unique(cuts))


def automatic_cells(fit: Fit) -> Iterator[Cells]:
    """Partitions from the covariates alone, best first. A later one relaxes the guidelines."""
    occasions = fit.occasions
    if occasions is not None and occasions.sequence is not None:
        yield _by_sequence(fit, occasions, occasions.sequence)
    most = int(np.clip(fit.n_clusters // _CLUSTERS_PER_CELL, 2, _MOST_AUTOMATIC_CELLS))
    variables = [each.variable for each in fit.variables.covariates]
    if occasions is not None:
        variables = [each for each in variables if not each.orders_like(occasions.variable)]
    times, notes = _time_bins(occasions, max(most // 2, 2) if variables else most)
    if times is not None and times.count > most:
        times, notes = None, ["The occasions were left out: too many for the clusters."]
    room = max(most // (1 if times is None else times.count), 1)
    finest_first = sorted(variables, key=lambda each: -min(len(each.distinct), 4))
    for order, fewest, strict in [
        (variables, FEWEST, True),
        (finest_first, FEWEST, False),
        (finest_first, max(fit.n_clusters // 4, 2), False),
    ]:
        chosen = _grow(fit, order, room, fewest, strict)
        if strict and not chosen and variables:
            continue
        used = a_few(f"{name} ({bins.count})" for name, bins in chosen.items()) or "no variable"
        made = f"The regions were chosen automatically, from {used}."
        yield _cells(_crossed(fit, list(chosen.values())), times, [made, *notes])
    if not variables and times is None:
        raise NotApplicableError("The model has no covariates or occasions to partition. Pass by=.")


def _by_sequence(fit: Fit, occasions: Occasions, sequence: Variable) -> Cells:
    """Groups of sequences by period, with about one df for every two clusters."""
    room = min(fit.n_clusters // 2 + 1, _MOST_AUTOMATIC_CELLS)
    times, notes = _time_bins(occasions, room)
    regions = sequence.quantile_bins(1 + max(room // (1 if times is None else times.count), 1))
    made = (
        "The regions are the sequences in which clusters switch, numbered from the last to do so."
    )
    return _cells(regions, times, [made, *notes])


def _grow(
    fit: Fit, variables: Sequence[Variable], room: int, fewest: int, strict: bool
) -> dict[str, Bins]:
    """Cut each variable in turn a little finer, for as long as the regions stay large enough."""
    chosen: dict[str, Bins] = {}
    for count in range(2, _MOST_AUTOMATIC_BINS + 1):
        for variable in variables:
            categories = variable.kind == "label" and (not variable.ordered or count == 2)
            wanted = len(variable.distinct) if categories and not variable.ordered else count
            others = [bins for name, bins in chosen.items() if name != variable.name]
            finished = count > len(variable.distinct) or (categories and count > 2)
            if finished or wanted * math.prod(bins.count for bins in others) > room:
                continue
            bins = variable.quantile_bins(wanted)
            codes, possible = bins.codes, bins.count
            for other in others:
                codes, possible = codes * other.count + other.codes, possible * other.count
            sizes = fit.observations.count_in(codes, possible)
            sizes = sizes[sizes > 0]
            if sizes.min() >= fewest and not (strict and (sizes < COMFORTABLE).mean() > 0.25):
                chosen[variable.name] = bins
    return chosen


def guideline_breaches(fit: Fit, regions: Bins) -> list[str]:
    sizes, breaches = fit.observations.count_in(regions.codes, regions.count), []

    def which(mask: Array) -> str:
        return a_few((f"[{regions.labels[at]}]" for at in np.flatnonzero(mask).tolist()), 2)

    if (sizes < FEWEST).any():
        breaches.append(
            f"Guideline not met: {(sizes < FEWEST).sum()} of {regions.count} regions hold fewer "
            f"than {FEWEST} clusters: {which(sizes < FEWEST)}."
        )
    if (sizes < COMFORTABLE).mean() > 0.25:
        breaches.append(
            f"Guideline not met: {(sizes < COMFORTABLE).sum()} of {regions.count} regions (more "
            f"than a quarter) hold fewer than {COMFORTABLE} clusters."
        )
    if fit.is_binary:
        level = fit.by_observation(fit.response).sum(axis=1)
        rows = np.bincount(regions.codes)
        total, squares = np.bincount(regions.codes, level), np.bincount(regions.codes, level**2)
        constant = squares * rows == total**2
        if constant.any():
            breaches.append(
                f"Guideline not met: the response takes only one value in {which(constant)}."
            )
    return breaches
