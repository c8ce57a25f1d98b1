"""What a design gives: one data set, the model to fit, the question to ask and its answer."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import gof_gee
from benchmarks.designs import layout

BINOMIAL = sm.families.Binomial()
POISSON = sm.families.Poisson()


@dataclass(frozen=True)
class Study:
    """`truth` is the last contrast of ``effect(name, **question)``, on its default scale.

    As in `effect`, it is averaged over the covariates as they were drawn. `options` are those of
    statsmodels' GEE, and the clusters are the column `id`.
    """

    data: pd.DataFrame
    formula: str
    name: str
    truth: float
    _: KW_ONLY
    question: dict = field(default_factory=dict)
    family: object = None
    exchangeable: bool = False
    ordinal: bool = False
    options: dict = field(default_factory=dict)

    def fit(self):
        if self.ordinal:
            return gof_gee.OrdinalGEE.from_formula(self.formula, "id", self.data).fit()
        structure = sm.cov_struct.Exchangeable() if self.exchangeable else None
        options = {"family": self.family, "cov_struct": structure, **self.options}
        return gof_gee.fast_fit(smf.gee(self.formula, "id", self.data, **options))


@dataclass(frozen=True)
class Design:
    generate: Callable
    clusters: int
    is_true: bool

    @property
    def name(self):
        return self.generate.__name__.replace("_", " ")

    def draw(self, rng, times=1):
        """One study, with `times` as many clusters as usual."""
        return self.generate(rng, self.clusters * times)


class Designs(list):
    def add(self, clusters, *, is_true=True):
        """A decorator for a function from a Generator and a number of clusters to a `Study`."""

        def register(generate):
            self.append(Design(generate, clusters, is_true))
            return generate

        return register


def rows(clusters, size, time="visit"):
    """A frame of each row's cluster and occasion, both from 0."""
    ids, occasions = layout(clusters, size)
    return pd.DataFrame({"id": ids, time: occasions})


def allocated(rng, clusters):
    """1 for a random half of the clusters."""
    return rng.permutation(clusters) % 2


def risk_difference(untreated, gain, weights=None):
    """The mean gain in risk, where treatment adds `gain` to the log odds `untreated`."""
    return np.average(expit(untreated + gain) - expit(untreated), weights=weights)


def frailty(rng, clusters, variance):
    """A gamma factor for each cluster. Its mean is 1, so it leaves the marginal mean alone."""
    return rng.gamma(1 / variance, variance, clusters)


def until_the_event(data):
    """Each cluster's rows up to the first with ``y == 1``."""
    earlier_events = data.groupby("id").y.cumsum() - data.y
    return data[earlier_events == 0].reset_index(drop=True)
