"""Do the pooled report and effect hold their level on properly imputed data, and at what power?"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, ndtr

import gof_gee
from benchmarks.common import Run
from gof_gee import simulation as sim

COPIES = 10
SUBJECTS = 200
VISITS = 3
FLIPS = 499


def draw_normal(seen, predictors, values, rng):
    """From the posterior of a linear regression, for the rows that are not `seen`."""
    known = predictors[seen]
    inverse = np.linalg.inv(known.T @ known)
    slopes = inverse @ known.T @ values[seen]
    squares = ((values[seen] - known @ slopes) ** 2).sum()
    sd = np.sqrt(squares / rng.chisquare(len(known) - len(slopes)))
    slopes = rng.multivariate_normal(slopes, sd**2 * inverse)
    return np.where(seen, values, predictors @ slopes + sd * rng.normal(size=len(values)))


def draw_binary(seen, predictors, values, rng):
    """The same for a logistic regression, whose posterior is taken as normal."""
    known = predictors[seen]
    slopes = np.zeros(known.shape[1])
    for _ in range(8):  # Newton's method
        risk = expit(known @ slopes)
        inverse = np.linalg.inv(known.T @ (known * (risk * (1 - risk))[:, None]))
        slopes += inverse @ known.T @ (values[seen] - risk)
    slopes = rng.multivariate_normal(slopes, inverse)
    return np.where(seen, values, rng.random(len(values)) < expit(predictors @ slopes))


def long(y, **baseline):
    n, visits = y.shape
    ids = np.repeat(np.arange(n), visits)
    columns = {name: values[ids] for name, values in baseline.items()}
    return pd.DataFrame(
        {"id": ids, "visit": np.tile(np.arange(visits), n), "y": y.ravel(), **columns}
    )


@dataclass
class Study:
    full: pd.DataFrame
    copies: list
    formula: str
    question: dict
    truth: float
    family: object = None

    def fit(self, data):
        options = {"family": self.family, "cov_struct": sm.cov_struct.Exchangeable()}
        return sim.Scenario(lambda _: data, self.formula, **options)._fit(data)


def noise(n, rng):
    """Standard normal, with a correlation of 0.5 between visits."""
    return (rng.normal(size=(n, 1)) + rng.normal(size=(n, VISITS))) / np.sqrt(2)


def missing_response(rng, square=0.0, product=0.0, *, binary=False, n=SUBJECTS, m=COPIES):
    """A trial. Those with a high last response leave, and about 40% miss the last visit.

    The imputer never has the `product` of arm and z. The model has it, if the truth does.
    """
    arm = np.arange(n) % 2
    z = rng.normal(size=n)
    visit = np.arange(VISITS)
    rest = (0.5 * z + square * (z**2 - 1) + product * arm * z)[:, None] - 0.1 * visit
    predictor = rest + 0.3 * arm[:, None] * visit
    y = 1.0 * (ndtr(noise(n, rng)) < expit(predictor)) if binary else predictor + noise(n, rng)
    truth = 0.6 + product * z.mean()
    if binary:
        truth = (expit(rest[:, -1] + 0.6) - expit(rest[:, -1])).mean()

    last = (y[:, :-1] - y[:, :-1].mean()) / y[:, :-1].std()
    stays = rng.random(last.shape) < expit(1.4 - 0.8 * last)
    seen = np.column_stack([np.ones(n, bool), np.cumprod(stays, axis=1) == 1])

    def impute():
        filled = np.where(seen, y, np.nan)
        for at in range(1, VISITS):
            predictors = np.column_stack([np.ones(n), arm, z, z**2, filled[:, :at]])
            draw = draw_binary if binary else draw_normal
            filled[:, at] = draw(seen[:, at], predictors, filled[:, at], rng)
        return long(filled, arm=arm, z=z)

    return Study(
        long(y, arm=arm, z=z),
        [impute() for _ in range(m)],
        "y ~ arm * C(visit) + z" + " + arm:z" * bool(product),
        {"name": "arm", "among": f"visit == {VISITS - 1}"},
        truth,
        sm.families.Binomial() if binary else None,
    )


def missing_covariate(rng, square=0.0, *, n=SUBJECTS, m=COPIES):
    """A cohort. The exposure x is missing in about 35%, the more so if the responses are high."""
    arm = np.arange(n) % 2
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    level = 0.5 * x + 0.4 * z + 0.3 * arm + square * (z**2 - 1)
    y = level[:, None] + 0.2 * np.arange(VISITS) + noise(n, rng)
    seen = rng.random(n) > expit(-1 + 0.8 * y.mean(axis=1))
    predictors = np.column_stack([np.ones(n), arm, z, z**2, y])
    copies = [long(y, arm=arm, z=z, x=draw_normal(seen, predictors, x, rng)) for _ in range(m)]
    question = {"name": "x", "at": [-0.5, 0.5]}
    return Study(long(y, arm=arm, z=z, x=x), copies, "y ~ x + z + arm + visit", question, 0.5)


# By what is missing and the model's fault: how a study is drawn, and how many.
DESIGNS = {
    ("normal response", "none"): (missing_response, 500),
    ("binary response", "none"): (partial(missing_response, binary=True), 500),
    ("covariate", "none"): (missing_covariate, 500),
    ("normal response, 40 subjects", "none"): (partial(missing_response, n=40), 500),
    ("normal response", "lacks a square"): (partial(missing_response, square=0.17), 300),
    ("binary response", "lacks a square"): (
        partial(missing_response, square=0.4, binary=True),
        300,
    ),
    ("covariate", "lacks a square"): (partial(missing_covariate, square=0.17), 300),
    ("normal response, 40 subjects", "lacks a square"): (
        partial(missing_response, square=0.5, n=40),
        300,
    ),
    ("normal response", "none, but the imputer lacks a product"): (
        partial(missing_response, product=1.5),
        300,
    ),
}


def outcome(draw, with_effect, rng):
    study = draw(rng)
    fits = [study.fit(each) for each in study.copies]
    pooled = gof_gee.pool(fits)
    found = {
        "pooled": pooled.gof().pvalue <= 0.05,
        "one copy": gof_gee.gof(fits[0], n_resamples=FLIPS).pvalue <= 0.05,
        "full data": gof_gee.gof(study.fit(study.full), n_resamples=FLIPS).pvalue <= 0.05,
    }
    if with_effect:
        effect = pooled.effect(**study.question)
        rows = effect.table.set_index("analysis")
        covers = (rows.lower <= study.truth) & (study.truth <= rows.upper)
        found |= {"as fitted": covers["as fitted"], "flexible": covers.get("flexible mean", np.nan)}
        found |= {"stands": effect.verdict == "stands", "fmi": rows.fmi["as fitted"]}
    return found


def percent(table):
    return dict(100 * table.astype(float).mean())


if __name__ == "__main__":
    run = Run("imputed", __doc__)
    for (missing, fault), (draw, datasets) in DESIGNS.items():
        once = partial(outcome, draw, fault == "none")
        run.repeat({"missing": missing, "fault": fault}, once, percent, datasets)
    run.finish()
