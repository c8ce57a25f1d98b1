"""How a study's data are made, and the model that is fitted to them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as sm
from statsmodels.genmod import families
from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE

from gof_gee._errors import GofError
from gof_gee.gee.build import FitFailedError, fit_arrays, require_solved
from gof_gee.gee.read import read_fit
from gof_gee.gee.read_structure import known_structure
from gof_gee.gee.snapshot import Fit
from gof_gee.models.panel import observed_panel, panel_weights
from gof_gee.models.weighted import WeightedGEE, is_correlated
from gof_gee.models.weighted_base import default_dropout
from gof_gee.models.weighted_ordinal import WeightedOrdinalGEE
from gof_gee.variables import evaluation
from gof_gee.variables import formula as formulas
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.formula import parse_argument
from gof_gee.variables.frames import as_frame, per_row
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables

_NAMES = {"np": np, "pd": pd}  # what a formula may use besides the data


@dataclass(frozen=True)
class Scenario:
    """A way to make data, and the model to fit to each data set.

    Parameters
    ----------
    generate : callable
        From a numpy Generator to a data frame or a dict of columns. Rows whose response is NaN
        count as missed visits.
    formula : str
        The model. It may use the data's columns, `np` and `pd`.
    groups, time : str
        Columns of the data.
    family, cov_struct
        As for ``smf.gee``. The package's own solver gives statsmodels' solution much faster. It
        leaves ``Autoregressive(grid=False)`` and structures it does not know to statsmodels.
    ordinal : bool
        Fit as ``smf.ordinal_gee`` does.
    dropout : str or True, optional
        Fit as `gof_gee.WeightedGEE` does, with this dropout formula (True: the last response).
    """

    generate: Callable[[np.random.Generator], Any]
    formula: str
    _: KW_ONLY
    groups: str = "id"
    family: Any = None
    cov_struct: Any = None
    time: str | None = None
    ordinal: bool = False
    dropout: str | bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.generate):
            raise GofError("generate must be a function from a numpy Generator to a data frame.")
        responses = parse_argument(self.formula, "formula")[0]
        if len(responses) != 1:
            raise GofError(f"The formula needs one response: {self.formula!r}.")
        if self.dropout and self.time is None:
            raise GofError("Weighting for dropout needs time=.")
        if self.dropout and self.ordinal and self.cov_struct is not None:
            raise GofError("An ordinal fit is weighted under independence. Leave cov_struct out.")
        if self.dropout:
            is_correlated(self.cov_struct)  # which refuses a structure that cannot be weighted

    def _fit(self, data: Any) -> Fit:
        """Fit one data set. Where it can, this spares the time of building a statsmodels model."""
        if self.dropout and (self.ordinal or is_correlated(self.cov_struct)):
            return read_fit(self._weighted_model(as_frame(data)).fit())
        frame, weighting = self._observed(as_frame(data))
        family, working = self._family_and_structure()

        response_name = formulas.term_name(self._response_term())
        response = evaluation.evaluate(f"0 + {response_name}", frame, _NAMES).to_numpy()[:, 0]
        observations, labels = Clusters.of(np.asarray(per_row(frame, self.groups, "groups")))
        time = None
        if self.time is not None:
            time = Variable.of(self.time, per_row(frame, self.time, "time"))

        # An ordinal observation becomes a row for each threshold.
        categories = np.unique(response) if self.ordinal else None
        thresholds = 1 if categories is None else max(len(categories) - 1, 1)
        row_times = None if time is None else np.repeat(time.values, thresholds)[:, None]
        row_clusters = observations.repeat(thresholds)
        structure = known_structure(working, row_clusters, row_times, thresholds, None)
        off_grid = isinstance(working, sm.Autoregressive) and not working.grid
        if structure is None or off_grid:
            return self._through_statsmodels(frame, family, working)

        design = evaluation.evaluate(self.formula, frame, _NAMES)
        variables = Variables(
            design.to_numpy(), list(design), frame.index, self.formula, frame, trusted=True
        )
        return fit_arrays(
            response,
            variables,
            family,
            observations,
            structure,
            categories,
            cluster_labels=pd.Index(labels, name=self.groups),
            time=time,
            structure_name=type(working).__name__,
            response_name=response_name,
            **weighting,
        )

    def _family_and_structure(self) -> tuple[Any, Any]:
        """The user's, or else the defaults of statsmodels' GEE or OrdinalGEE."""
        if self.ordinal:
            return self.family or families.Binomial(), self.cov_struct or sm.OrdinalIndependence()
        return self.family or families.Gaussian(), self.cov_struct or sm.Independence()

    def _response_term(self) -> formulas.Term:
        left_side, _ = formulas.parse(self.formula)
        return left_side[0]

    def _weighted_model(self, frame: pd.DataFrame) -> Any:
        options: dict[str, Any] = {
            "time": self.time,
            "family": self.family,
            "dropout": self.dropout if isinstance(self.dropout, str) else None,
        }
        if self.ordinal:
            return WeightedOrdinalGEE.from_formula(self.formula, self.groups, frame, **options)
        options["cov_struct"] = copy.deepcopy(self.cov_struct)
        return WeightedGEE.from_formula(self.formula, self.groups, frame, **options)

    def _observed(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The rows that have a response, and the arguments of `fit_arrays` that weight them."""
        if not self.dropout:
            response_column = self._response_term()[0].names[0]
            seen = per_row(frame, response_column, "response").notna().to_numpy()
            if not seen.all():
                frame = frame[seen]
            return frame, {}

        panel = observed_panel(self.formula, frame, self.groups, self.time, "raise", _NAMES)
        formula = self.dropout if isinstance(self.dropout, str) else default_dropout(self.formula)
        dropout = panel_weights(panel, formula, _NAMES, pooled=False, cap=None)
        if dropout.estimated is None:  # nobody dropped out
            return panel.frame, {}
        weighting = {
            "weights": dropout.weights,
            "estimated_weights": dropout.estimated,
            "dropout": dropout,
        }
        return panel.frame, weighting

    def _through_statsmodels(self, frame: pd.DataFrame, family: Any, working: Any) -> Fit:
        # statsmodels keeps its estimates in the structure, so each data set needs a copy.
        options = {"family": family, "cov_struct": copy.deepcopy(working)}
        if self.time is not None:
            options["time"] = frame[[self.time]].to_numpy()
        model_class = OrdinalGEE if self.ordinal else GEE
        model = model_class.from_formula(self.formula, self.groups, frame, **options)
        try:
            results = model.fit()
        except (ValueError, np.linalg.LinAlgError) as error:
            raise FitFailedError(f"statsmodels raised {type(error).__name__}") from error
        # It returns None if it cannot estimate the covariance of the coefficients.
        converged = results is not None and results.converged
        return require_solved(read_fit(results) if converged else None)
