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

    Examples
    --------
    >>> larger = smf.gee("normal ~ time * drug + severe", "id", data, family=res.family).fit()
    >>> gof_gee.compare({"main": res, "product": larger})["best"].idxmax()
    'product'
    """
    fits = _comparable(models, data)
    scale, criterion, rows = _common_scale(fits, scale), _criterion(list(fits.values())), []
    for fit in (each.given(time) for each in fits.values()):
        report = GofAccessor(fit)(tests, n_resamples=n_resamples, rng=rng)
        own = {"pvalue": report.pvalue, "misfit": report.misfit["estimate"]}
        own["correlation"] = neighbour_correlation(fit)
        rows.append({"n_params": fit.rank, **criteria(fit, scale), **own})
    table = pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))
    best = -1 if criterion is None else _best(list(fits.values()), table, criterion)
    table["best"], table.attrs["criterion"] = np.arange(len(table)) == best, criterion
    return table


def _best(fits: list[Fit], table: pd.DataFrame, criterion: str) -> int:
    """By QIC that is only the mean. Among the fits that share it, SGPC chooses."""
    best = int(table[criterion].to_numpy().argmin())
    if criterion == "sgpc":
        return best
    alike = [at for at, fit in enumerate(fits) if _same_mean(fit, fits[best])]
    return alike[int(table["sgpc"].to_numpy()[alike].argmin())]


def _criterion(fits: list[Fit]) -> str | None:
    """The criterion that suits what differs, with a warning about those that do not."""
    first, laws = fits[0], dict.fromkeys(response_law(fit)[0] for fit in fits)
    weights = [np.sort(fit.weigh(np.ones(len(fit.response)))) for fit in fits]
    if not all(np.allclose(each, weights[0]) for each in weights):
        warn("The fits have different weights, so no criterion compares them or marks a best.")
        return None
    if len(laws) > 1:
        warn(
            f"The fits have different variance functions ({a_few(law.name for law in laws)}), so "
            "their QIC and QICu cannot be compared. The best is marked by SGPC."
        )
        return "sgpc"
    if all(_same_mean(fit, first) for fit in fits):
        return "sgpc"
    if len({(fit.structure_name, fit.structure.n_params) for fit in fits}) > 1:
        warn(
            "The fits differ in both their mean and their working correlation, and no criterion "
            "suits both. QIC chooses the mean, and SGPC then chooses among the fits that have it."
        )
    return "qic"


def _same_mean(fit: Fit, other: Fit) -> bool:
    """Whether link, offset and columns agree, in whatever order the rows and columns stand."""
    if type(fit.family.link) is not type(other.family.link) or fit.rank != other.rank:
        return False
    marks = [
        np.sort([each.offset, np.einsum("rp,rp->r", each.basis, each.basis)])
        for each in (fit, other)
    ]
    explained = [np.linalg.norm(each.response @ each.basis) for each in (fit, other)]
    return bool(np.allclose(marks[0], marks[1]) and np.isclose(explained[0], explained[1], 1e-9))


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

    Several kinds
    of residual get a panel each.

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
    """None where the fits' defaults agree already."""
    if scale is not None or len(fits) == 1 or all(fit.is_binary for fit in fits.values()):
        return scale
    return min(fit.dispersion for fit in fits.values())


def _comparable(models: Mapping[Any, Any], data: Any) -> dict[Any, Fit]:
    if not isinstance(models, Mapping) or not models:
        raise GofError('Pass the fits as a dict, such as {"main": res1, "interaction": res2}.')
    fits = {name: GofAccessor(results)._fit(None, data) for name, results in models.items()}
    (first_name, first), *others = fits.items()
    content = _content(first)
    for name, fit in others:
        if fit.n_observations != first.n_observations:
            problem = f"rows ({fit.n_observations:,} and {first.n_observations:,})"
        elif set(map(str, fit.cluster_labels)) != set(map(str, first.cluster_labels)):
            raise GofError(
                f"{name!r} and {first_name!r} were fitted to different clusters, so they cannot be "
                "compared. The design decides the clusters: take the largest units whose rows may "
                "be correlated."
            )
        elif fit.thresholds != first.thresholds or not np.allclose(_content(fit), content, 1e-7, 0):
            problem = "rows or responses"
        else:
            continue
        raise GofError(
            f"{name!r} and {first_name!r} were fitted to different {problem}, so they cannot be "
            "compared. Fit both to the same response, on the rows that are complete for both."
        )
    return fits


def _content(fit: Fit) -> Array:
    """The responses by cluster, in an order that does not depend on that of the rows."""
    rank = np.argsort(np.argsort(np.array(list(map(str, fit.cluster_labels)))))
    cluster = rank[fit.clusters.codes]
    order = np.lexsort((fit.response, cluster))
    return np.array([cluster[order], fit.response[order]])
