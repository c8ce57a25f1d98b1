"""Several fits of the same data, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gof_gee._arrays import Array, Seed
from gof_gee._errors import GofError, a_few, quietly, warn
from gof_gee.accessor import GofAccessor
from gof_gee.core.flips import DEFAULT_RESAMPLES, DEFAULT_SEED
from gof_gee.diagnostics import qq
from gof_gee.diagnostics.criteria import criteria
from gof_gee.diagnostics.residuals import response_law
from gof_gee.fit.snapshot import Fit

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
        A row per model: `n_params`, the columns of ``res.gof.criteria()``, and `pvalue`.
    """
    fits = _comparable(models, data)
    scale = _common_scale(fits, scale)
    laws = dict.fromkeys(response_law(fit)[0] for fit in fits.values())
    if len(laws) > 1:
        warn(
            f"The fits have different variance functions ({a_few(law.name for law in laws)}), so "
            "their QIC and QICu cannot be compared."
        )
    rows = [
        {
            "n_params": fit.rank,
            **criteria(fit.given(time), scale),
            "pvalue": GofAccessor(fit)(tests, time=time, n_resamples=n_resamples, rng=rng).pvalue,
        }
        for fit in fits.values()
    ]
    return pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))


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

    `models` and `scale` are as in `compare`, and the rest as in ``res.gof.plot_qq``. Several kinds
    of residual get a panel each.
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
            problem = "clusters"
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
