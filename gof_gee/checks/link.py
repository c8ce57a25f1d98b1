"""The link test: a score test for the squared linear predictor."""

from __future__ import annotations

import numpy as np

from gof_gee._errors import NotApplicableError, check_option
from gof_gee._kinds import METHODS
from gof_gee.checks.base import GofTest
from gof_gee.gee.snapshot import Fit
from gof_gee.inference.directions import Directions


class Link(GofTest):
    """Test the link function, by a score test for the squared linear predictor.

    Parameters
    ----------
    method : str
        As in `partition`.

    Returns
    -------
    GofResult

    Examples
    --------
    >>> print(f"{res.gof.link().pvalue:.2f}")
    0.06
    """

    name = "link"
    null = "The square of the linear predictor adds nothing: the link function is right."
    question = "a wrong link function"
    in_default_report = True
    adds_nothing = "The model already contains the square of its own linear predictor."

    def __init__(self, *, method: str = "auto") -> None:
        self.method = check_option("method", method, METHODS)

    def check(self, fit: Fit) -> None:
        fit.outcome.require_order()
        if np.ptp(fit.linear_predictor) <= 1e-10 * np.abs(fit.linear_predictor).max():
            raise NotApplicableError("All fitted values are equal, so every link fits alike.")

    def directions(self, fit: Fit) -> Directions:
        return self.added_columns(fit.linear_predictor**2)
