"""An immutable snapshot of a fitted GEE: means, derivatives, working covariances, scores."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gof_gee._arrays import Array, Matrix, by_row, inverse, weighted_products
from gof_gee.gee.categorical import Ordinal
from gof_gee.gee.correlation import Compound, Covariance
from gof_gee.gee.equations import Equations
from gof_gee.gee.links import is_log
from gof_gee.gee.outcome import Outcome
from gof_gee.gee.response import ResponseKind
from gof_gee.gee.structures import NominalIndependence, OrdinalIndependence, Structure
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.covariates import Covariate
from gof_gee.variables.design import Design
from gof_gee.variables.frames import as_frame
from gof_gee.variables.levels import Variable
from gof_gee.variables.lookup import Variables
from gof_gee.variables.occasions import Occasions, find_occasions

# The families whose scale statsmodels takes to be 1, unless it is told otherwise.
FIXED_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)

_SMALL_STRATUM = 5  # clusters, on average
_SMALL_STRATUM_OF_RATES = 20  # a product with a treatment then has cells of 10


@dataclass(frozen=True, eq=False)
class EstimatedWeights:
    """What the tests need to allow for weights that came from a fitted model."""

    gradient: Array  # rows by weight parameters: the derivative of the log weight
    influence: Array  # clusters by weight parameters: H^-1 Q_i


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted GEE, as a `GofTest` sees it. Arrays are in the user's row order; never write to one.

    An ordinal observation is `thresholds` consecutive rows, the indicators ``y > c``, and a
    nominal one as many indicators of its categories. For any other fit `thresholds` is 1, and rows
    and observations are the same thing.

    Attributes
    ----------
    response, mean, linear_predictor, residual : ndarray
        One value per row.
    shared_predictor : ndarray
        The linear predictor without a log exposure and any coefficient for each cluster. Build a
        test's directions on this: those two parts can depend on the response.
    n_clusters, n_observations, thresholds : int
    is_binary, is_ordinal : bool
    family : statsmodels family
    occasions : object or None
        Its `variable.values` hold the time of each observation, and `variable.codes` its rank.
    """

    response: Array
    linear_predictor: Array
    offset: Array
    basis: Array
    to_params: Array  # maps coefficients of `basis` to the user's parameters
    param_names: tuple[str, ...]
    family: Any
    kind: ResponseKind
    observations: Clusters
    cluster_labels: pd.Index
    structure: Structure
    dependence: Array  # the structure's parameters, as a batch of one
    structure_name: str
    variables: Variables
    response_name: str = "y"
    time: Variable | None = None
    outcome: Outcome = field(default_factory=Outcome)
    fixed_params: Array | None = None  # the part of the parameters that a constraint sets
    estimated_weights: EstimatedWeights | None = None
    fitted_scale: float | None = None  # the scale of the user's results object
    ddof: float | None = None
    reported_covariance: Array | None = None  # of the parameters, in the user's results object
    reports_model_based: bool = False  # whether that covariance trusts the working correlation
    options: Mapping[str, Any] = field(default_factory=dict)  # of GEE.fit, if not its defaults
    log_exposure: Array | None = None  # the part of `offset` that was given as exposure=
    failures_name: str | None = None  # of the second column, if the response has two
    is_recoded: bool = False  # whether MNLogit numbered categories that were not 0 and 1
    is_regression: bool = False  # whether the user fitted one with clustered errors, and no GEE
    rows_given: int | None = None  # to a model of the package's, which keeps only the fitted ones
    update_dependence: bool = True
    instruments: Array | None = None  # in place of V^-1 D, where V spans visits that were missed
    stands_for: Fit | None = None  # see `for_tests`
    dropout: Any = None  # the weights for dropout, and the models behind them
    cautions: tuple[str, ...] = ()  # shown as warnings and in every result
    notes: tuple[str, ...] = ()

    def variable(self, name: str) -> Array:
        """A variable of the user's data, with one value per observation."""
        self.variables[name]  # refuses missing values
        return np.array(self.variables.column(name))

    def _copy_with(self, changes: Mapping[str, Any], forget: Iterable[str] = ()) -> Fit:
        """A copy that shares the arrays computed so far, where `replace` would drop them all.

        This is the one place that writes to a `Fit`, and only to a copy that nobody has seen.
        Fields and cached properties both live in the instance's dictionary, so `changes` may set
        either. The caller must `forget` the cached properties that are to be computed afresh.
        """
        other = copy.copy(self)
        attributes = vars(other)
        attributes.update(changes)
        for name in forget:
            attributes.pop(name, None)
        return other

    def relabelled(self, **changes: Any) -> Fit:
        """A copy with other notes or variables, which keeps the arrays computed so far."""
        return self._copy_with(changes, forget=["design"] if "variables" in changes else [])

    def with_derived(self, name: str, derived: Mapping[str, str] | None) -> Fit:
        """The same fit, told how columns that were made by hand follow from a variable."""
        if derived is None:
            return self
        return self.relabelled(design=self.design.declaring(name, derived))

    def given(self, time: Any = None, data: Any = None) -> Fit:
        """The same fit, with a further frame to look variables up in, and other occasions."""
        fit = self
        if data is not None:
            variables = fit.variables.with_data(as_frame(data))
            fit = fit._copy_with({"variables": variables}, forget=["design", "occasions"])
        if time is not None:
            occasions = find_occasions(fit.variables, fit.observations, fit.time, time)
            fit = fit.relabelled(occasions=occasions)
        return fit

    @cached_property
    def occasions(self) -> Occasions | None:
        return find_occasions(self.variables, self.observations, self.time)

    @cached_property
    def design(self) -> Design:
        return Design(self.variables, self.observations)

    @property
    def groups_column(self) -> str | None:
        """The name of a column of the user's frame that tells the clusters apart."""
        name = self.cluster_labels.name
        if name is not None and self.variables.has(name):
            return name
        return self.variables.name_of_groups(self.observations.codes)

    @property
    def in_time_order(self) -> Clusters:
        """`observations`, with each cluster's in the order of time where that is known."""
        occasions = self.occasions
        return self.observations if occasions is None else occasions.in_order

    @cached_property
    def level(self) -> Array:
        """The response of each observation. An ordinal one is its category."""
        return self.outcome.level(self.response)

    @property
    def fitted_level(self) -> Variable:
        """One fitted value per observation, from the `shared_predictor`."""
        if self.shared_predictor is self.linear_predictor:
            return self.outcome.fitted_level(self.mean)
        level = self.outcome.fitted_level(
            self.outcome.mean(self.family.link, self.shared_predictor)
        )
        if self.has_exposure:
            return Variable("fitted rate", level.values)
        return Variable("fitted mean in the average cluster", level.values)

    @property
    def for_tests(self) -> Fit:
        """The fit itself, or with `instruments`, its linearization under working independence.

        The tests' directions are orthogonal to the model, so any consistent estimate serves.
        """
        if self.instruments is None:
            return self
        independent = self.relabelled(
            instruments=None,
            structure=Structure(self.clusters),
            dependence=np.zeros(1),
            stands_for=self,
        )
        return independent.one_step_under(Covariance(self.sd, Compound(self.clusters, 0.0)))

    def one_step_under(self, working: Covariance) -> Fit:
        """The linearized fit under another working covariance: only its residuals have moved.

        With B and the score U under that covariance, they become ``r - D B^-1 U``.
        """
        other = self._copy_with(
            {"working": working, "sd": working.sd},
            forget=["solved_jacobian", "information", "inverse_information", "score"],
        )
        step = self.basis @ (other.inverse_information @ other.score)
        return other.relabelled(
            residual=self.residual - self.through_link(step),
            linear_predictor=self.linear_predictor + step,
            # D stays where it was, and so the step solves the linearized equations exactly.
            mean=self.mean,
            slope=self.slope,
            score=np.zeros(self.rank),
        )

    @property
    def clusters(self) -> Clusters:
        """The grouping of the rows. `observations` is that of the observations."""
        return self.structure.clusters

    @property
    def n_clusters(self) -> int:
        return self.observations.count

    @property
    def n_observations(self) -> int:
        return len(self.observations.codes)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def is_ordinal(self) -> bool:
        return isinstance(self.outcome, Ordinal)

    @property
    def categories(self) -> Array | None:
        return self.outcome.categories

    @property
    def equations(self) -> Equations:
        return Equations(
            self.basis,
            self.family,
            self.structure,
            self.weights,
            self.outcome,
            self.ddof,
            self.update_dependence,
            self.instruments,
        )

    @property
    def thresholds(self) -> int:
        return self.outcome.rows

    @property
    def is_binary(self) -> bool:
        """Whether the rows are 0/1 indicators, under whatever family. True of ordinal fits."""
        return self.kind.name == "binary"

    @property
    def is_bernoulli(self) -> bool:
        """Whether their means are risks. An event over its own person-time is a count."""
        return self.is_binary and (self.kind.law.form == "binomial" or not self.has_exposure)

    @property
    def has_events(self) -> bool:
        """Whether each observation is a single 0 or 1."""
        return self.is_binary and self.outcome.is_scalar

    @property
    def observation_structure(self) -> Structure | None:
        """The working structure, if its correlations are those between observations.

        Of a categorical fit they are those between indicators, so this is None.
        """
        return self.structure if self.outcome.is_scalar else None

    @property
    def weights(self) -> Array | None:
        """W of the estimating equations: numbers of trials, or sampling or dropout weights."""
        return self.kind.weights

    @property
    def is_sampled(self) -> bool:
        """Whether there are weights other than numbers of trials."""
        return self.kind.sampling is not None

    @cached_property
    def mean(self) -> Array:
        with np.errstate(all="ignore"):
            return self.outcome.mean(self.family.link, self.linear_predictor)

    @cached_property
    def slope(self) -> Array:
        """The derivative of the mean by the linear predictor."""
        with np.errstate(all="ignore"):
            slope = np.asarray(self.family.link.inverse_deriv(self.linear_predictor))
        # Far out in a tail, a link's derivative may overflow to inf / inf. Its limit is 0.
        return np.where(np.isnan(slope), 0.0, slope)

    @cached_property
    def sd(self) -> Array:
        """The square root of the variance function that the fit used."""
        with np.errstate(all="ignore"):
            return np.sqrt(self.family.variance(self.mean))

    @cached_property
    def risk(self) -> Array:
        """The mean of a 0/1 response as a probability. A link may have let it leave 0 to 1."""
        if self.kind.law.form == "binomial":
            return self.mean
        # Stop short of 0 and 1, where the variance would vanish.
        prevalence = float(self.response.mean())
        low = 0.02 * prevalence if self.mean.min() <= 0 else 0.0
        high = 1 - 0.02 * (1 - prevalence) if self.mean.max() >= 1 else 1.0
        return np.clip(self.mean, low, high)

    @cached_property
    def response_sd(self) -> Array:
        """The response's own standard deviation, before `dispersion`. Often it is `sd` itself."""
        if self.kind.precision is not None:
            return self.sd / np.sqrt(self.kind.precision)
        if self.is_bernoulli and self.kind.law.form != "binomial":
            return np.sqrt(self.risk * (1 - self.risk))  # Bernoulli's, whatever the family
        return self.sd

    @cached_property
    def pearson_residual(self) -> Array:
        return self.residual / self.response_sd

    @property
    def covariance_root(self) -> Array:
        """A Cholesky factor of each observation's own covariance: multinomial, for categories."""
        return self.outcome.covariance_root(self.mean, self.response_sd * np.sqrt(self.dispersion))

    @cached_property
    def residual(self) -> Array:
        return self.response - self.mean

    @cached_property
    def working(self) -> Covariance:
        """V, without the scale."""
        return Covariance(self.sd, self.structure.correlation(self.dependence, self.mean[:, None]))

    @property
    def slopes(self) -> Array:
        """Which parameters are neither an intercept, a threshold nor `local_coefficients`."""
        varies = np.ptp(self.variables.design, axis=0) > 0
        return self._by_parameter(varies) & ~self.local_coefficients

    def _by_parameter(self, of_columns: Array) -> Array:
        # A threshold's source, -1, picks the appended False.
        return np.append(of_columns, False)[self.outcome.sources(len(of_columns))]

    @property
    def assumes_independence(self) -> bool:
        # Not isinstance: the correlated structures are subclasses of these.
        return type(self.structure) in (Structure, OrdinalIndependence, NominalIndependence)

    @property
    def working_is_covariance(self) -> bool:
        """False where an ordinal fit's structure ignores how one observation's rows are tied."""
        return self.outcome.is_scalar or self.structure.multinomial

    def weigh(self, values: Array) -> Array:
        """W times `values`."""
        return values if self.weights is None else values * by_row(self.weights, values)

    @property
    def jacobian(self) -> Array:
        """D, the derivative of the means by the coefficients of `basis`."""
        return self.through_link(self.basis)

    def through_link(self, change: Array) -> Array:
        """The change of the means for a small change of the predictor."""
        return self.outcome.derivative(self.slope, self.mean, change)

    def link_products(self, left: Matrix, right: Array) -> Array:
        """``left' through_link(right)``."""
        if self.outcome.derivative_is_covariance:  # which is not diagonal
            return left.T @ self.through_link(right)
        return weighted_products(left, self.slope, right)

    def solve_derivative(self, columns: Array, out: Array | None = None) -> Array:
        """V^-1 D_Z, for columns Z of a design. `out` may be overwritten."""
        if self.outcome.derivative_is_covariance:
            return columns.copy()
        scaled = np.multiply(columns, (self.slope / self.sd)[:, None], out=out)
        solved = self.working.correlation.solve(scaled)
        solved /= self.sd[:, None]
        return solved

    @cached_property
    def solved_jacobian(self) -> Array:
        """V^-1 D."""
        return self.solve_derivative(self.basis) if self.instruments is None else self.instruments

    @cached_property
    def information(self) -> Array:
        """B = D' V^-1 W D."""
        return self.link_products(self.solved_jacobian, self.weigh(self.basis))

    @cached_property
    def inverse_information(self) -> Array:
        return inverse(self.information)

    @cached_property
    def score(self) -> Array:
        """The estimating equations D' V^-1 W r."""
        return self.weigh(self.residual) @ self.solved_jacobian

    @cached_property
    def pearson_scale(self) -> float:
        """The mean square of the N Pearson residuals, times ``N / (N - rank)``."""
        mean_square = np.average(self.pearson_residual**2, weights=self.kind.sampling)
        rows = len(self.response)
        return float(mean_square * rows / max(rows - self.rank, 1))

    @property
    def dispersion(self) -> float:
        """1 for indicators, whose variance the mean fixes; else the Pearson estimate."""
        return 1.0 if self.is_binary else self.pearson_scale

    @property
    def scale(self) -> float:
        """The scale that the fit assumes, for `response_sd`: statsmodels' own, as a rule."""
        has_fixed_scale = isinstance(self.family, FIXED_SCALE)
        usual = 1.0 if has_fixed_scale else self.dispersion
        if self.fitted_scale is None:
            return usual
        if self.response_sd is not self.sd:
            # statsmodels' estimate is for `sd`, and does not carry over.
            return 1.0 if self.fitted_scale == 1 else self.dispersion
        return self.fitted_scale

    def model_based_information(self, scale: float) -> Array:
        """The inverse of the coefficients' covariance, if the working correlation were right.

        It is ``B' M^-1 B / scale``, where M is the covariance of the score with `response_sd` for
        the standard deviations. Where those are the fit's own, M is taken to be B.
        """
        if self.response_sd is self.sd:
            return self.information / scale
        directions = self.weigh(self.solved_jacobian)
        response_covariance = Covariance(self.response_sd, self.working.correlation)
        score_covariance = directions.T @ response_covariance.multiply(directions)
        return self.information.T @ inverse(score_covariance) @ self.information / scale

    @property
    def stacked_design(self) -> Array:
        """The user's design, with a row for each of the fit's and a column for each parameter."""
        return self.outcome.design(self.variables.design)

    def stack(self, values: Array) -> Array:
        """Repeat one value per observation for each of its rows."""
        return values if self.outcome.is_scalar else np.repeat(values, self.thresholds, axis=0)

    def unstack(self, values: Array) -> Array:
        """One value per observation, from values that all its rows share."""
        return values[:: self.thresholds]

    def by_observation(self, values: Array) -> Array:
        """Reshape one value per row to (observations, thresholds, ...)."""
        return self.outcome.by_observation(values)

    def by_category(self, values: Array) -> Array:
        """From the rows' means, or their indicators, to one column for each category."""
        return self.outcome.by_category(values)

    def all_but_last(self, cumulative: Array) -> Array:
        """An ordinal fit's categories but the last, with one value per row."""
        # P(y = c) is P(y > c - 1) - P(y > c), and the first of these is 1 for the lowest category.
        before = np.roll(cumulative, 1)
        before[:: self.thresholds] = 1
        return np.subtract(before, cumulative, out=before)

    # ---- What a test may not look at, as it can depend on the row's own response

    @cached_property
    def given_offset(self) -> Array:
        """The user's offset and log exposure. `offset` also holds what a constraint sets."""
        if self.fixed_params is None:
            return self.offset
        given = self.offset - self.stacked_design @ self.fixed_params
        return np.where(np.abs(given) > 1e-10 * np.abs(self.offset).max(), given, 0.0)

    @cached_property
    def has_varying_offset(self) -> bool:
        return bool(np.ptp(self.given_offset) > 1e-9 * np.abs(self.offset).max())

    @property
    def has_exposure(self) -> bool:
        """Whether a mean is a rate times the row's own exposure, such as its person-time."""
        return is_log(self.family.link) and self.has_varying_offset

    @property
    def has_fixed_effects(self) -> bool:
        """Whether the clusters, or most of them, each have a coefficient, as in ``C(id)``."""
        return bool(self.design.naming_clusters)

    @cached_property
    def own_coefficients(self) -> Array:
        """Which of the user's parameters are such fixed effects."""
        return self._by_parameter(self.design.own_columns(self.design.naming_clusters))

    @cached_property
    def local_coefficients(self) -> Array:
        """Those, and the coefficients of small strata, which a few clusters' responses decide."""
        return self._by_parameter(self.design.own_columns(self._local_variables))

    @cached_property
    def _local_variables(self) -> frozenset[str]:
        # Over person-time a row's leverage goes with its residual, so a stratum needs more rows.
        size = _SMALL_STRATUM_OF_RATES if self.has_exposure else _SMALL_STRATUM
        return self.design.naming_clusters | self.design.naming_strata(size)

    @property
    def shared_rank(self) -> int:
        """The number of coefficients, without the fixed effects."""
        return max(self.rank - int(self.own_coefficients.sum()), 1)

    @property
    def covariates(self) -> list[Covariate]:
        """The model's variables, without those that only name the clusters or small strata."""
        naming = self._local_variables
        return [each for each in self.variables.covariates if each.variable.name not in naming]

    @cached_property
    def shared_predictor(self) -> Array:
        """The linear predictor without a log exposure and the `local_coefficients`, for tests.

        An event may end a row's follow-up, and so shorten its exposure. A fixed effect is estimated
        from its own cluster's responses. A direction built on either is related to the residuals
        even if the model is right. With an exposure this is the log of the rate. The fixed effects
        are held at their mean.
        """
        predictor = self.linear_predictor
        if self.has_exposure:
            predictor = predictor - self.given_offset
        own = self.local_coefficients
        if own.any():
            coefficients = self.basis.T @ (self.linear_predictor - self.offset) / len(self.basis)
            part = self.stacked_design[:, own] @ (self.to_params[own] @ coefficients)
            predictor = predictor - part + part.mean()
        if predictor is self.linear_predictor:
            return predictor
        return _with_ties(predictor, np.abs(self.linear_predictor).max())

    @cached_property
    def risk_score(self) -> Array:
        """`shared_predictor` by observation. An ordinal one is the mean over thresholds."""
        return self.by_observation(self.shared_predictor).mean(axis=1)


def _with_ties(values: Array, size: float) -> Array:
    """Values that differ only by the rounding error of numbers of this `size` are made equal."""
    order = np.argsort(values)
    in_order = values[order]
    starts_anew = np.append(True, np.diff(in_order) > 1e-10 * size)
    tied = np.empty(len(values))
    tied[order] = in_order[starts_anew][np.cumsum(starts_anew) - 1]
    return tied
