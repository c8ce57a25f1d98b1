"""Is a missing term found as often with person-time or fixed effects as in a plain cohort?

Each design has a twin: a cohort with the same rows, covariates and slopes, and with neither an
offset nor a coefficient for each cluster. Responses are independent, so the Fisher information on
the missing term's coefficient is ``sum w t^2``. There ``w`` is a row's expected events or inverse
variance, and ``t`` is the term less its weighted regression on the model's columns. The twin's mean
count, or its error variance, is scaled to make that information equal in every data set.
"""

from functools import partial
from itertools import product

import numpy as np
import statsmodels.formula.api as smf

import gof_gee
from benchmarks.common import Run
from benchmarks.studies import FLIPS, percent
from benchmarks.study_designs.rates import followed
from benchmarks.study_designs.study import POISSON, rows

DATASETS = 500
FORMULA = "y ~ arm + x + z"
FAULTS = {  # as the report writes it, and its column, whose standard deviation is 1
    "square": ("I(x ** 2)", lambda data: (data.x**2 - 1) / np.sqrt(0.8)),
    "product": ("x:z", lambda data: data.x * data.z),
}


def covariates(rng, clusters, size):
    data = rows(clusters, size)[["id"]]
    data["arm"] = rng.integers(2, size=len(data))
    data[["x", "z"]] = rng.uniform(-np.sqrt(3), np.sqrt(3), (len(data), 2))
    return data


def information(term, columns, weights=1.0):
    root = np.sqrt(np.broadcast_to(weights, len(term)))
    weighted_term = root * np.asarray(term)
    weighted_columns = root[:, None] * columns
    slopes = np.linalg.lstsq(weighted_columns, weighted_term, rcond=None)[0]
    return np.sum((weighted_term - weighted_columns @ slopes) ** 2)


def main_effects(data):
    return np.column_stack([np.ones(len(data)), data.arm, data.x, data.z])


def person_time(column, is_twin, rng):
    data = covariates(rng, 200, 4)
    term = column(data)
    rate = 0.1 * np.exp(-0.4 * data.arm + 0.3 * data.x + 0.2 * data.z + 0.2 * term)
    planned = rng.uniform(3, 8, len(data))
    if not is_twin:
        data = followed(rng, data, rate, planned)
        return smf.gee(FORMULA, "id", data, family=POISSON, exposure=data.years)
    columns = main_effects(data)
    expected_events = 1 - np.exp(-rate * planned)
    years = information(term, columns, expected_events) / information(term, columns, rate)
    data["y"] = rng.poisson(years * rate)
    return smf.gee(FORMULA, "id", data, family=POISSON)


def fixed_effects(column, is_twin, rng):
    clusters = 60
    data = covariates(rng, clusters, 6)
    term = column(data)
    mean = -0.4 * data.arm + 0.3 * data.x + 0.2 * data.z + 0.2 * term
    if not is_twin:
        data["y"] = rng.normal(mean + rng.normal(size=clusters)[data.id])
        return smf.gee(f"{FORMULA} + C(id)", "id", data)
    columns = main_effects(data)
    with_dummies = np.column_stack([columns, np.eye(clusters)[data.id, 1:]])
    variance = information(term, columns) / information(term, with_dummies)
    data["y"] = rng.normal(mean, np.sqrt(variance))
    return smf.gee(FORMULA, "id", data)


DESIGNS = {"person-time": person_time, "fixed effects": fixed_effects}


def outcome(design, fault, is_twin, rng):
    term, column = FAULTS[fault]
    gof = gof_gee.fast_fit(DESIGNS[design](column, is_twin, rng)).gof
    report = gof(n_resamples=FLIPS)
    rejected = report.pvalue <= 0.05
    return {
        "the term alone": gof.added_terms([term], n_resamples=FLIPS).pvalue <= 0.05,
        "overall": rejected,
        "added_terms": report["added_terms"].pvalue <= 0.05,
        "named": report.suggestions.term[0] == term if rejected else np.nan,
    }


if __name__ == "__main__":
    run = Run("study_power", __doc__)
    for design, fault, is_twin in product(DESIGNS, FAULTS, (False, True)):
        cell = {"design": design, "fault": fault, "model": "plain cohort" if is_twin else design}
        run.repeat(cell, partial(outcome, design, fault, is_twin), percent, DATASETS)
    run.finish()
