"""Cook's distance against leverage."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gof_gee.display.canvas import BLUE, finish, label_points, panels

_LABELLED = 3
_MANY = 2_000  # points. More are drawn faintly, and as an image, to keep a vector file small


def plot_influence(
    leverages: pd.Series, distances: pd.Series, level: str, ax: Axes | None
) -> Figure:
    (ax,) = panels(1, ax)
    leverage = leverages.to_numpy()
    distance = distances.to_numpy()
    many = len(leverage) > _MANY
    size = 1.5 if many else 4
    alpha = 0.3 if many else 0.6
    ax.plot(leverage, distance, "o", color=BLUE, ms=size, mew=0, alpha=alpha, rasterized=many)

    # A unit that alone identifies a coefficient has a distance of NaN, which sorts last.
    n_labelled = min(_LABELLED, np.isfinite(distance).sum())
    worst = np.argsort(-distance, kind="stable")[:n_labelled]
    ax.plot(leverage[worst], distance[worst], "o", color=BLUE, ms=4)

    ax.set_ylim(bottom=0)
    drawn = leverage[np.isfinite(distance)]
    if len(drawn) and np.ptp(drawn) < 1e-6 * drawn.max():  # balanced: do not magnify rounding
        ax.set_xlim(0, 2 * leverage.max())
    ax.locator_params(axis="x", nbins=5)
    label_points(ax, list(leverage[worst]), list(distance[worst]), leverages.index[worst])
    title = f"Influence of each {level}"
    return finish(ax, title, "Leverage", "Cook's distance", "points far above the rest")
