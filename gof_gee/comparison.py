"""Several fits of the same data, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, Seed
from gof_gee._errors import GofError, a_few, quietly, warn
from gof_gee.accessor import GofAccessor
from gof_gee.diagnostics import qq
from gof_gee.diagnostics.criteria import criteria, neighbour_correlation
from gof_gee.diagnostics.residuals import response_law
from gof_gee.diagnostics.review import biases
from gof_gee.gee.inferred import with_inferences
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.flips import DEFAULT_RESAMPLES, DEFAULT_SEED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@quietly
def compare(
    models: Mapping[Any, Any],
    *,
    scale: float | None = None,
    tests: Any = None,
    time: Any = None,
    data: Any = None,
    n_resamples: int = DEFAULT_RESAMPLES,
    rng: Seed = DEFAULT_SEED,
) -> pd.DataFrame:
    """Criteria and overall p-values of several fits to the same rows and responses.

    Parameters
    ----------
    models : dict
        From a name to a fitted GEE.
    scale : float, optional
        Common to all the criteria. By default the smallest of the fits' own, as a poor model
        would otherwise hide behind its large one.
    tests, time, data, n_resamples, rng
        As for ``res.gof()``.

    Returns
    -------
    DataFrame
        A row per model: `n_params`, the columns of ``res.gof.criteria()``, `pvalue`, `misfit`, the
        working `correlation` of neighbouring rows, and `best`. That marks the smallest QIC if the
        means differ, and the smallest SGPC among the fits with that mean.
        ``attrs["criterion"]`` names it.

    Notes
    -----
    ``QIC = -2 QL + 2 CIC``, for the quasi-likelihood ``QL`` under independence. ``SGPC`` is minus
    twice the log-likelihood of normal residuals with the working covariance, plus the log of the
    number of clusters for each coefficient and correlation parameter.

    References
    ----------
    Pan (2001). *Biometrics* 57, 120-125.

    Carey and Wang (2011). *Statistics in Medicine* 30, 3117-3124.

    Examples
    --------
    >>> larger = smf.gee("normal ~ time * drug + severe", "id", data, family=res.family).fit()
    >>> gof_gee.compare({"main": res, "product": larger})["best"].idxmax()
    'product'
    """
    fits = _comparable(models, data)
    scale = _common_scale(fits, scale)
    in_order = list(fits.values())
    criterion = _criterion(in_order)
    for name, fit in fits.items():
        for bias in biases(fit):
            warn(f"Of {name!r}, whatever the criteria say: {bias}")

    rows = []
    for fit in in_order:
        timed = fit.given(time)
        report = GofAccessor(timed)(tests, n_resamples=n_resamples, rng=rng)
        beside_criteria = {
            "pvalue": report.pvalue,
            "misfit": report.misfit["estimate"],
            "correlation": neighbour_correlation(timed),
        }
        rows.append({"n_params": timed.rank, **criteria(timed, scale), **beside_criteria})
    # Names that are tuples would otherwise become a MultiIndex.
    names = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index=names)

    is_best = np.zeros(len(table), dtype=bool)
    if criterion is not None:
        is_best[_best(in_order, table, criterion)] = True
    table["best"] = is_best
    table.attrs["criterion"] = criterion
    return with_inferences(table, in_order[0].given(time), occasions=True)


def _best(fits: list[Fit], table: pd.DataFrame, criterion: str) -> int:
    """The position of the best fit. QIC chooses only the mean, and SGPC among the fits with it."""
    best = int(table[criterion].to_numpy().argmin())
    if criterion == "sgpc":
        return best
    with_that_mean = [at for at, fit in enumerate(fits) if _same_mean(fit, fits[best])]
    sgpc = table["sgpc"].to_numpy()[with_that_mean]
    return with_that_mean[int(sgpc.argmin())]


def _criterion(fits: list[Fit]) -> str | None:
    """The criterion that suits what differs, with a warning about those that do not."""
    # Sorted, as the fits may hold their rows in different orders.
    weights = [np.sort(fit.weigh(np.ones(len(fit.response)))) for fit in fits]
    if not all(np.allclose(each, weights[0]) for each in weights):
        warn("The fits have different weights, so no criterion compares them or marks a best.")
        return None

    # Each variance function has a quasi-likelihood of its own. The Gaussian one is common to all.
    laws = dict.fromkeys(response_law(fit)[0] for fit in fits)
    if len(laws) > 1:
        warn(
            f"The fits have different variance functions ({a_few(law.name for law in laws)}), so "
            "their QIC and QICu cannot be compared. The best is marked by SGPC."
        )
        return "sgpc"

    if all(_same_mean(fit, fits[0]) for fit in fits):
        return "sgpc"
    structures = {(fit.structure_name, fit.structure.n_params) for fit in fits}
    if len(structures) > 1:
        warn(
            "The fits differ in both their mean and their working correlation, and no criterion "
            "suits both. QIC chooses the mean, and SGPC then chooses among the fits that have it."
        )
    return "qic"


def _same_mean(fit: Fit, other: Fit) -> bool:
    """Whether link, offset and columns agree, in whatever order the rows and columns stand.

    The columns are compared by two things that depend only on their span: the least-squares
    leverages, and the length of the response's projection.
    """
    if type(fit.family.link) is not type(other.family.link) or fit.rank != other.rank:
        return False
    if not np.allclose(np.sort(fit.offset), np.sort(other.offset)):
        return False
    if not np.allclose(_sorted_leverages(fit), _sorted_leverages(other)):
        return False
    projected = np.linalg.norm(fit.response @ fit.basis)
    other_projected = np.linalg.norm(other.response @ other.basis)
    return bool(np.isclose(projected, other_projected, rtol=1e-9))


def _sorted_leverages(fit: Fit) -> Array:
    """Times the number of rows. In an orthogonal basis they are the rows' squared lengths."""
    return np.sort(np.einsum("rp,rp->r", fit.basis, fit.basis))


@quietly
def plot_qq(
    models: Mapping[Any, Any],
    kind: str | Sequence[str] = "pearson",
    envelope: bool = False,
    ax: Axes | None = None,
    *,
    scale: float | None = None,
    n_resamples: int | None = None,
    rng: Seed = DEFAULT_SEED,
    fig: Figure | None = None,
) -> Figure:
    """Draw the cluster Q-Q plots of several fits together, on a common scale.

    Several kinds of residual get a panel each.

    Parameters
    ----------
    models, scale
        As in `compare`.
    kind, envelope, ax, n_resamples, rng, fig
        As in `GofAccessor.plot_qq`.

    Returns
    -------
    Figure

    Examples
    --------
    >>> larger = smf.gee("normal ~ time * drug + severe", "id", data, family=res.family).fit()
    >>> figure = gof_gee.plot_qq({"main": res, "product": larger})
    """
    fits = _comparable(models, None)
    return qq.plot_qq(fits, kind, envelope, _common_scale(fits, scale), n_resamples, rng, ax, fig)


def _common_scale(fits: Mapping[Any, Fit], scale: float | None) -> float | None:
    """The user's scale, or the smallest of the fits'. None where their defaults agree already."""
    if scale is not None:
        return scale
    if len(fits) == 1 or all(fit.is_binary for fit in fits.values()):
        return None
    return min(fit.dispersion for fit in fits.values())


def _comparable(models: Mapping[Any, Any], data: Any) -> dict[Any, Fit]:
    """The fits by name. They are refused unless all have the same rows, clusters and responses."""
    if not isinstance(models, Mapping) or not models:
        raise GofError('Pass the fits as a dict, such as {"main": res1, "interaction": res2}.')
    fits = {name: GofAccessor(results)._fit(None, data) for name, results in models.items()}
    (first_name, first), *others = fits.items()
    first_responses = _responses_by_cluster(first)
    for name, fit in others:
        pair = f"{name!r} and {first_name!r}"
        if fit.n_observations != first.n_observations:
            raise _different_data(
                pair, f"rows ({fit.n_observations:,} and {first.n_observations:,})"
            )
        if set(_labels_as_text(fit)) != set(_labels_as_text(first)):
            raise GofError(
                f"{pair} were fitted to different clusters, so they cannot be compared. The design "
                "decides the clusters: take the largest units whose rows may be correlated."
            )
        # With other thresholds the two arrays would differ in length, so those are compared first.
        if fit.thresholds != first.thresholds or not np.allclose(
            _responses_by_cluster(fit), first_responses, rtol=1e-7, atol=0
        ):
            raise _different_data(pair, "rows or responses")
    return fits


def _different_data(pair: str, what: str) -> GofError:
    return GofError(
        f"{pair} were fitted to different {what}, so they cannot be compared. Fit both to the same "
        "response, on the rows that are complete for both."
    )


def _labels_as_text(fit: Fit) -> list[str]:
    """One fit may have its clusters' labels as numbers, and another as text."""
    return [str(label) for label in fit.cluster_labels]


def _responses_by_cluster(fit: Fit) -> Array:
    """Each row's cluster and response, in an order that does not depend on that of the rows.

    The shape is (2, rows). A cluster is given by the rank of its label.
    """
    rank_of_label = np.argsort(np.argsort(np.array(_labels_as_text(fit))))
    cluster = rank_of_label[fit.clusters.codes]
    order = np.lexsort((fit.response, cluster))
    return np.array([cluster[order], fit.response[order]])
