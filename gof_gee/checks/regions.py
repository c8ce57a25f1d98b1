"""Cut the covariate space into regions, and the regions into cells by occasion.

References
----------
Barnhart and Williamson (1998). *Biometrics* 54, 720-729. The guidelines for the regions' sizes are
theirs. The automatic partition is this package's own.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gof_gee._arrays import Array
from gof_gee._errors import GofError, NotApplicableError, a_few, check_count
from gof_gee._limits import MAX_CELLS
from gof_gee.gee.inferred import about_order
from gof_gee.gee.snapshot import Fit
from gof_gee.variables.levels import Bins, Variable
from gof_gee.variables.occasions import Occasions, is_ordered_by_text

# Barnhart and Williamson's guidelines, in clusters per region.
FEWEST = 10
COMFORTABLE = 25
_MOST_SMALL = 0.25  # the share of regions that may be smaller than COMFORTABLE

WHOLE_SAMPLE = "all"  # the label of the one region, where no variable is cut

_MOST_OCCASIONS = 12  # more distinct times are binned
_TIME_BINS = 4
_MOST_AUTOMATIC_CELLS = 24
_CLUSTERS_PER_CELL = 5
_MOST_AUTOMATIC_BINS = 4


@dataclass(frozen=True)
class Cells:
    """The pairs of a region and an occasion that have any observations."""

    regions: Bins
    times: Bins | None
    codes: Array  # per observation
    region_of: Array  # per cell
    time_of: Array  # per cell
    notes: tuple[str, ...]
    inferred: tuple[str, ...] = ()  # what the regions rest on without proof
    # The bins of each variable that the regions are made of. None if they are made otherwise.
    cut: Mapping[str, Bins] | None = None

    @property
    def count(self) -> int:
        return len(self.region_of)


def _occupied(keys: Array, possible: int) -> tuple[Array, Array]:
    """The keys that occur, and each row's position among them."""
    if possible > 4 * len(keys):  # too many to keep a count for each
        present, codes = np.unique(keys, return_inverse=True)
    else:  # counting needs no sort
        seen = np.bincount(keys, minlength=possible) > 0
        present = np.flatnonzero(seen)
        codes = keys if seen.all() else (np.cumsum(seen) - 1)[keys]
    if len(present) > MAX_CELLS:
        raise GofError(
            f"The partition has at least {len(present):,} cells, past the limit of {MAX_CELLS:,}. "
            "Use fewer variables in by=, or fewer bins."
        )
    return present, codes


def cross(first: Bins | None, second: Bins) -> Bins:
    """The pairs of bins that have any rows. Without `first`, the bins of `second` that have."""
    if first is None:
        present, codes = _occupied(second.codes, second.count)
        return Bins(codes, [second.labels[key] for key in present])
    keys = first.codes * second.count + second.codes
    present, codes = _occupied(keys, second.count * first.count)
    in_first, in_second = np.divmod(present, second.count)
    pairs = zip(in_first, in_second, strict=True)
    return Bins(codes, [f"{first.labels[one]}, {second.labels[other]}" for one, other in pairs])


def _crossed(fit: Fit, parts: Sequence[Bins]) -> Bins:
    """The regions: every combination of the variables' bins that has any rows."""
    regions = None
    for part in parts:
        regions = cross(regions, part)
    if regions is None:
        return Bins(np.zeros(fit.n_observations, dtype=np.intp), [WHOLE_SAMPLE])
    return regions


def _n_times(times: Bins | None) -> int:
    return 1 if times is None else times.count


def _cells(
    regions: Bins, times: Bins | None, notes: Sequence[str], inferred: Sequence[str]
) -> Cells:
    n_times = _n_times(times)
    keys = regions.codes if times is None else regions.codes * n_times + times.codes
    present, codes = _occupied(keys, regions.count * n_times)
    region_of, time_of = np.divmod(present, n_times)
    return Cells(regions, times, codes, region_of, time_of, tuple(notes), tuple(inferred))


def _about_merged_labels(fit: Fit, cut: Mapping[str, Bins]) -> list[str]:
    """A sentence for each variable whose labels were merged in an order read from their text."""
    known = fit.variables
    sentences = []
    for name, bins in cut.items():
        if not known.has(name):  # a factor that was read off the design has no order
            continue
        variable = known[name]
        if bins.count < len(variable.distinct) and is_ordered_by_text(variable, known.column(name)):
            sentences.append(about_order(variable))
    return sentences


def _time_bins(occasions: Occasions | None, most: int) -> tuple[Bins | None, list[str]]:
    """The occasions, binned if they are more than `most` and have an order, and any note."""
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
    """The partition that the user's `by` describes."""
    times, notes = _time_bins(fit.occasions, _MOST_OCCASIONS)
    parts = user_bins(fit, by)
    # Only a dict can ask for labels to be merged.
    cut = dict(zip(by, parts, strict=True)) if isinstance(by, Mapping) else {}
    cells = _cells(_crossed(fit, parts), times, notes, _about_merged_labels(fit, cut))
    names = [by] if isinstance(by, str) else by
    if isinstance(by, Mapping) or are_names(names, fit.n_observations):
        return replace(cells, cut=dict(zip(dict.fromkeys(names), parts, strict=True)))
    return cells


def user_bins(fit: Fit, by: Any) -> list[Bins]:
    if isinstance(by, Mapping):
        return [_as_specified(fit.variables[name], how) for name, how in by.items()]
    names = [by] if isinstance(by, str) else by
    if not are_names(names, fit.n_observations):
        return [_own_bins(fit.variables.resolve(by, "by"))]
    variables = [fit.variables[name] for name in dict.fromkeys(names)]
    count = _bins_for_each_number(variables, fit.n_clusters)
    return [_own_bins(each) if each.discrete else each.quantile_bins(count) for each in variables]


def are_names(given: Any, n_observations: int) -> bool:
    """Whether `given` lists variables, and not a region for each row."""
    if not isinstance(given, list | tuple) or not all(isinstance(each, str) for each in given):
        return False
    # Regions can be strings too. Their list is about as long as the data, and repeats itself.
    half = n_observations / 2
    is_long = len(given) > 1 and len(given) >= half
    return not (is_long and len(set(given)) < half)


def _bins_for_each_number(variables: Sequence[Variable], n_clusters: int) -> int:
    """Quarters, thirds or halves: the finest with which the average region is comfortable."""
    discrete_regions = math.prod(len(each.distinct) for each in variables if each.discrete)
    n_continuous = sum(not each.discrete for each in variables)
    most_regions = max(n_clusters / COMFORTABLE, 4)  # so that a lone number is cut into quarters
    for count in (4, 3):
        if discrete_regions * count**n_continuous <= most_regions:
            return count
    return 2


def _as_specified(variable: Variable, how: Any) -> Bins:
    """For an entry of a dict `by`: None, a number of bins, or cut points."""
    name = variable.name
    if how is None:
        return _own_bins(variable)
    if isinstance(how, numbers.Number):
        count = check_count(f"by[{name!r}] (a number of bins; cut points go in a list)", how, 2)
        if min(count, len(variable.distinct)) > MAX_CELLS:
            raise GofError(f"by[{name!r}]={count:,} is past the limit of {MAX_CELLS:,} cells.")
        return variable.quantile_bins(count)
    try:
        # Cut points written for pd.cut end in infinities. The outer bins are open here anyway.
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

    most_cells = int(np.clip(fit.n_clusters // _CLUSTERS_PER_CELL, 2, _MOST_AUTOMATIC_CELLS))
    variables = [each.variable for each in fit.covariates]
    if occasions is not None:  # the cells are cut by time already
        variables = [each for each in variables if not each.orders_like(occasions.variable)]

    # If there are variables to cut, the occasions should leave room for two regions.
    most_times = max(most_cells // 2, 2) if variables else most_cells
    times, notes = _time_bins(occasions, most_times)
    if times is not None and times.count > most_cells:  # times without an order are not binned
        times = None
        notes = ["The occasions were left out: too many for the clusters."]
    most_regions = max(most_cells // _n_times(times), 1)

    # A model fits the two values of a 0/1 variable exactly, so cutting it may add nothing. The
    # later attempts therefore start with the variables that have more values.
    finest_first = sorted(
        variables, key=lambda each: -min(len(each.distinct), _MOST_AUTOMATIC_BINS)
    )
    attempts = [
        (variables, FEWEST, True),
        (finest_first, FEWEST, False),
        (finest_first, max(fit.n_clusters // 4, 2), False),
    ]
    for in_order, fewest, strict in attempts:
        chosen = _grow(fit, in_order, most_regions, fewest, strict=strict)
        if strict and variables and not chosen:  # the guidelines allow no cut at all
            continue
        used = a_few(f"{name} ({bins.count})" for name, bins in chosen.items())
        note = f"The regions were chosen automatically, from {used or 'no variable'}."
        regions = _crossed(fit, list(chosen.values()))
        cells = _cells(regions, times, [note, *notes], _about_merged_labels(fit, chosen))
        yield replace(cells, cut=chosen)
    if not variables and times is None:
        raise NotApplicableError("The model has no covariates or occasions to partition. Pass by=.")


def _by_sequence(fit: Fit, occasions: Occasions, sequence: Variable) -> Cells:
    """For a stepped wedge: groups of sequences by period, with about one df per two clusters."""
    room = min(fit.n_clusters // 2 + 1, _MOST_AUTOMATIC_CELLS)
    times, notes = _time_bins(occasions, room)
    # A model with period effects spans one region's worth of cells, so that region costs no df.
    n_regions = 1 + max(room // _n_times(times), 1)
    regions = sequence.quantile_bins(n_regions)
    assert occasions.exposure is not None
    inferred = (
        f"The partition's regions are the sequences in which clusters switch "
        f"{occasions.exposure.name!r}, numbered from the last to do so; by= sets others."
    )
    return _cells(regions, times, notes, [inferred])


def _grow(
    fit: Fit, variables: Sequence[Variable], most_regions: int, fewest: int, *, strict: bool
) -> dict[str, Bins]:
    """Cut each variable in turn a little finer, for as long as the regions stay large enough.

    Every region needs `fewest` clusters. If `strict`, most must be comfortable too.
    """
    chosen: dict[str, Bins] = {}
    for count in range(2, _MOST_AUTOMATIC_BINS + 1):
        for variable in variables:
            wanted = _bins_in_round(variable, count)
            if wanted is None:
                continue
            others = [bins for name, bins in chosen.items() if name != variable.name]
            if wanted * math.prod(bins.count for bins in others) > most_regions:
                continue
            bins = variable.quantile_bins(wanted)
            sizes = _region_sizes(fit, bins, others)
            if sizes.min() < fewest or (strict and _too_many_small(sizes)):
                continue
            chosen[variable.name] = bins
    return chosen


def _bins_in_round(variable: Variable, count: int) -> int | None:
    """How many bins to try in the round that cuts into `count`. None if it can be cut no finer."""
    n_values = len(variable.distinct)
    if count > n_values:
        return None
    if variable.kind == "label" and not variable.ordered:
        # Labels without an order have no neighbours to merge with: all or none, in the first round.
        return n_values if count == 2 else None
    return count


def _region_sizes(fit: Fit, bins: Bins, others: Sequence[Bins]) -> Array:
    """The clusters in each region that has any, if `bins` are crossed with the `others`."""
    codes = bins.codes
    possible = bins.count
    for other in others:
        codes = codes * other.count + other.codes
        possible = possible * other.count
    sizes = fit.observations.count_in(codes, possible)
    return sizes[sizes > 0]


def _too_many_small(sizes: Array) -> bool:
    return bool((sizes < COMFORTABLE).mean() > _MOST_SMALL)


def guideline_breaches(fit: Fit, regions: Bins) -> list[str]:
    """A sentence for each of Barnhart and Williamson's three guidelines that is not met."""

    def which(marked: Array) -> str:
        return a_few((f"[{regions.labels[at]}]" for at in np.flatnonzero(marked).tolist()), 2)

    breaches = []
    sizes = fit.observations.count_in(regions.codes, regions.count)
    too_small = sizes < FEWEST
    if too_small.any():
        breaches.append(
            f"Guideline not met: {too_small.sum()} of {regions.count} regions hold fewer "
            f"than {FEWEST} clusters: {which(too_small)}."
        )
    if _too_many_small(sizes):
        breaches.append(
            f"Guideline not met: {(sizes < COMFORTABLE).sum()} of {regions.count} regions (more "
            f"than a quarter) hold fewer than {COMFORTABLE} clusters."
        )
    if fit.is_binary:
        constant = _has_one_response(fit, regions)
        if constant.any():
            breaches.append(
                f"Guideline not met: the response takes only one value in {which(constant)}."
            )
    return breaches


def _has_one_response(fit: Fit, regions: Bins) -> Array:
    """For each region, whether all its observations have the same response."""
    level = fit.by_observation(fit.response).sum(axis=1)  # 0 or 1, or the thresholds exceeded
    n_observations = np.bincount(regions.codes)
    total = np.bincount(regions.codes, level)
    squares = np.bincount(regions.codes, level**2)
    # The variance is 0 just if n sum(y^2) = sum(y)^2. These are whole numbers, so == is safe.
    return squares * n_observations == total**2
