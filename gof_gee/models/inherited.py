"""What the package's models and results make of the members that statsmodels gives them.

statsmodels' GEE is a subclass of its GLM, so it has every method of a likelihood. Those take the
rows as independent and ignore the weights. They are refused here, each by name. Those
of the results that programs print as a matter of course give statsmodels' value, with a warning.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults

from gof_gee._arrays import Array
from gof_gee._errors import GofError, warn


class RefusedError(GofError, AttributeError):
    """It is an AttributeError too, so that ``hasattr`` says no, and ``summary2`` passes over it."""


def refusal(owner: object, name: str, reason: str) -> RefusedError:
    return RefusedError(f"{type(owner).__name__}.{name} is refused: {reason}")


class Refused:
    """In place of an inherited attribute or method that would give a wrong answer."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.__doc__ = f"Refused: {reason}"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise refusal(instance, self.name, self.reason)


class Misleading(Refused):
    """In place of one that gives what it gives for any GEE, which is not what it seems to be."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.__doc__ = f"As in statsmodels, with a warning: {reason}"

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        warn(f"Do not rely on {type(instance).__name__}.{self.name}: {self.reason}")
        return getattr(super(GeeResults, instance), self.name)


_LIKELIHOOD = (
    "it belongs to a likelihood of independent, unweighted rows, which this model is not. Test the "
    "fit with res.gof(), and compare models with res.gof.criteria()."
)
_QIC = (
    "statsmodels' version ignores weights, takes the rows of an ordinal response as independent, "
    "and leaves the variance function out of its penalty. Use res.gof.criteria()."
)
_INFLUENCE = "statsmodels has none for a GEE. Use res.gof.influence()."
_REFITS = "it fits the model again in a way that this class cannot. Use res.gof.added_terms()."


class GeeModel:
    """A mixin for the package's subclasses of statsmodels' GEE."""

    cov_struct: Any

    estimate_tweedie_power = Refused(_LIKELIHOOD)
    hessian = Refused(_LIKELIHOOD)
    hessian_factor = Refused(_LIKELIHOOD)
    information = Refused(_LIKELIHOOD)
    loglike = Refused(_LIKELIHOOD)
    loglike_mu = Refused(_LIKELIHOOD)
    score = Refused(_LIKELIHOOD)
    score_factor = Refused(_LIKELIHOOD)
    score_obs = Refused(_LIKELIHOOD)
    score_test = Refused(_LIKELIHOOD)
    fit_constrained = Refused(
        "it fits a GLM of independent rows. Write the constraint into the formula, or test it "
        "with res.wald_test."
    )
    fit_regularized = Refused(
        "it ignores weights, and would shrink an ordinal model's thresholds. Choose the terms "
        "first, and fit them with .fit()."
    )

    def _own_the_structure(self) -> None:
        """A structure describes the last model that it was given to. Any other takes a copy."""
        if self.cov_struct.model is self:
            return
        structure = copy.copy(self.cov_struct)
        structure.cov_adjust = []  # the record of the other model's repairs
        structure.initialize(self)
        self.cov_struct = structure

    def _twin(self) -> Any:
        """A copy that can be fitted without a change to this model."""
        twin = copy.copy(self)
        twin._own_the_structure()
        return twin


class GeeResults:
    """A mixin for the results of a `GeeModel`."""

    model: Any
    params: Array
    cov_type: str

    aic = Misleading(_LIKELIHOOD)
    bic = Misleading(_LIKELIHOOD)
    bic_deviance = Misleading(_LIKELIHOOD)
    bic_llf = Misleading(_LIKELIHOOD)
    deviance = Misleading(_LIKELIHOOD)
    info_criteria = Misleading(_LIKELIHOOD)
    llf = Misleading(_LIKELIHOOD)
    llf_scaled = Misleading(_LIKELIHOOD)
    llnull = Misleading(_LIKELIHOOD)
    null = Misleading(_LIKELIHOOD)
    null_deviance = Misleading(_LIKELIHOOD)
    pearson_chi2 = Misleading(_LIKELIHOOD)
    pseudo_rsquared = Misleading(_LIKELIHOOD)
    qic = Misleading(_QIC)
    get_hat_matrix_diag = Refused(_INFLUENCE)
    get_influence = Refused(_INFLUENCE)
    plot_added_variable = Refused(_REFITS)
    plot_ceres_residuals = Refused(_REFITS)
    plot_isotropic_dependence = Refused(
        "it ignores weights, and mixes the thresholds of an ordinal response. Use "
        "res.gof.correlation()."
    )

    def _why_only_robust(self) -> str | None:
        """Where only the robust covariance is valid, what follows "is not valid" in an error."""
        raise NotImplementedError

    @property
    def cov_naive(self) -> Array:
        """The model-based covariance, where it is valid."""
        reason = self._why_only_robust()
        if reason is not None:
            raise refusal(self, "cov_naive", f"it is not valid {reason}. Use cov_params().")
        return vars(self)["cov_naive"]

    def standard_errors(self, cov_type: str = "robust") -> Array:
        """As in statsmodels. Under weights only "robust" is valid."""
        reason = self._why_only_robust()
        if reason is not None and cov_type.lower() != "robust":
            raise GofError(f'cov_type={cov_type!r} is not valid {reason}. Use "robust".')
        return super().standard_errors(cov_type)  # type: ignore[misc]

    def remove_data(self) -> None:
        """Drop the rows, as statsmodels does. `predict` still works."""
        # GLMResults' own calls itself without end in statsmodels 0.14, so it is passed over.
        LikelihoodModelResults.remove_data(self)
        for name in ("_endog", "_freq_weights", "_var_weights", "_iweights", "_n_trials"):
            setattr(self, name, None)

    def score_test(self) -> Any:
        """The score test of the model's ``constraint``."""
        if self.model.constraint is None:
            reason = "it tests a constraint, and the model has none. Use res.wald_test."
            raise refusal(self, "score_test", reason)
        return super().score_test()  # type: ignore[misc]

    def sensitivity_params(
        self, dep_params_first: Any, dep_params_last: Any, num_steps: int
    ) -> list[Any]:
        """A fit at each of `num_steps` fixed values of the dependence, from first to last."""
        name = "sensitivity_params (params_sensitivity)"
        if self.model.cov_struct.dep_params is None:
            raise refusal(self, name, "independence has no parameter. Choose another cov_struct.")
        if getattr(self.model, "_planned", None) is not None or self.model.constraint is not None:
            raise refusal(
                self,
                name,
                "the dependence cannot be held fixed over missed visits, or under a constraint. "
                "Compare the fits under several choices of cov_struct.",
            )
        fits = []
        for share in np.linspace(0, 1, num_steps):
            model = self.model._twin()  # statsmodels would change the user's own
            model.update_dep = False
            model.cov_struct.dep_params = (1 - share) * dep_params_first + share * dep_params_last
            fits.append(model.fit(start_params=self.params, cov_type=self.cov_type))
        return fits

    params_sensitivity = sensitivity_params
