"""Randomized trials, of people and of clusters."""

import numpy as np
from scipy.special import expit

from benchmarks.study_designs.study import (
    BINOMIAL,
    Designs,
    Study,
    allocated,
    risk_difference,
    rows,
)
from gof_gee import simulation as sim

DESIGNS = Designs()


def _patients(rng, n, visits):
    data = rows(n, visits)
    return data.assign(arm=allocated(rng, n)[data.id], severity=rng.normal(size=n)[data.id])


@DESIGNS.add(120)
def change_from_baseline(rng, n):
    """Visit 0 comes before treatment. The question is the difference in change at the last."""
    data = _patients(rng, n, 3)
    course = np.array([20, 18.5, 18])[data.visit]
    benefit = np.array([0, -1.5, -2.5])[data.visit]
    mean = course + benefit * data.arm + 2 * data.severity
    data["y"] = sim.continuous(mean, data.id, sd=4, correlation=0.55, rng=rng)
    formula = "y ~ arm * C(visit) + severity"
    question = {"by": "visit", "against": 0}
    return Study(data, formula, "arm", -2.5, question=question, exchangeable=True)


@DESIGNS.add(160)
def visits_after_baseline(rng, n):
    """The same with a binary response. The question is the mean effect under treatment."""
    data = _patients(rng, n, 3)
    untreated = np.array([-0.8, -0.4, -0.3])[data.visit] - 0.6 * data.severity
    gain = np.array([0, 0.6, 0.9])[data.visit]
    data["y"] = sim.binary(expit(untreated + gain * data.arm), data.id, correlation=0.45, rng=rng)
    truth = risk_difference(untreated, gain, weights=data.visit > 0)
    formula = "y ~ arm * C(visit) + severity"
    question = {"among": "visit > 0"}
    return Study(data, formula, "arm", truth, question=question, family=BINOMIAL, exchangeable=True)


@DESIGNS.add(140)
def adjusted_for_baseline(rng, n):
    """Analysis of covariance. Frison and Pocock (1992), Statistics in Medicine 11."""
    data = _patients(rng, n, 3)
    data["baseline"] = rng.normal(150, 12, n)[data.id]
    mean = 55 + 0.6 * data.baseline - 5 * data.arm - np.array([0, 2, 2.5])[data.visit]
    data["y"] = sim.continuous(mean, data.id, sd=9, correlation=0.4, rng=rng)
    return Study(data, "y ~ arm + baseline + C(visit)", "arm", -5, exchangeable=True)


@DESIGNS.add(200)
def trial_with_dropout(rng, n):
    """The severely ill gain most and leave most. Leaving depends on no response, so the fit is
    unbiased. The question is the effect at the last visit in all who were randomized."""
    data = _patients(rng, n, 4)
    benefit = -data.visit * (0.8 + 0.6 * data.severity)
    mean = 20 - 0.5 * data.visit + 2 * data.severity + benefit * data.arm
    data["y"] = sim.continuous(mean, data.id, sd=3, correlation=0.5, rng=rng)
    truth = benefit[data.visit == 3].mean()
    seen = sim.dropout(data.y, data.id, intercept=1.8 - 0.9 * data.severity, slope=0, rng=rng)
    formula = "y ~ arm * severity * visit"
    question = {"by": "visit", "over": "clusters"}
    return Study(data[seen], formula, "arm", truth, question=question, exchangeable=True)


@DESIGNS.add(120)
def ordinal_trial(rng, n):
    """Proportional odds. Lipsitz, Kim and Zhao (1994), Statistics in Medicine 13.
    The last contrast is that in the chance of the highest category."""
    data = _patients(rng, n, 3)
    shift = (0.2 * data.visit - 0.5 * data.severity).to_numpy()
    untreated = shift[:, None] + [1, -0.4, -1.7]  # the log odds of exceeding each threshold
    above = expit(untreated + 0.7 * data[["arm"]].to_numpy())
    shares = np.diff(1 - above, prepend=0, append=1)
    data["y"] = sim.ordinal(shares, data.id, correlation=0.45, rng=rng)
    truth = risk_difference(untreated[:, -1], 0.7)
    return Study(data, "y ~ arm + severity + visit", "arm", truth, ordinal=True)


@DESIGNS.add(250, is_true=False)
def doses_and_a_placebo(rng, n):
    """The least dose does most of the good, so the straight line is wrong."""
    data = _patients(rng, n, 2)
    dose = rng.uniform(2, 40, n).round(1) * (rng.random(n) < 0.75)
    data["dose"] = dose[data.id]
    mean = 20 - 3 * (data.dose > 0) - 0.04 * data.dose + 1.5 * data.severity
    data["y"] = sim.continuous(mean, data.id, sd=3, correlation=0.5, rng=rng)
    question = {"at": [0, 10]}
    return Study(data, "y ~ dose + severity", "dose", -3.4, question=question, exchangeable=True)


@DESIGNS.add(36)
def crossover(rng, n):
    """Two treatments in two periods, in either order."""
    data = rows(n, 2, "period")
    data["active"] = (allocated(rng, n)[data.id] + data.period) % 2
    mean = 300 + 25 * data.active + 8 * data.period
    data["y"] = sim.continuous(mean, data.id, sd=60, correlation=0.75, rng=rng)
    return Study(data, "y ~ active + period", "active", 25, exchangeable=True)


def _practices(rng, sizes):
    data = rows(len(sizes), sizes)[["id"]]
    return data.assign(arm=allocated(rng, len(sizes))[data.id], age=rng.uniform(40, 80, len(data)))


@DESIGNS.add(18)
def cluster_trial(rng, n):
    """Few clusters, of unequal size."""
    data = _practices(rng, rng.integers(12, 80, n))
    untreated = -0.7 + 0.03 * (data.age - 60)
    data["y"] = sim.binary(expit(untreated + 0.45 * data.arm), data.id, correlation=0.06, rng=rng)
    truth = risk_difference(untreated, 0.45)
    return Study(data, "y ~ arm + age", "arm", truth, family=BINOMIAL, exchangeable=True)


@DESIGNS.add(50)
def average_cluster(rng, n):
    """Large clusters gain more, and the question is the effect in the average cluster.
    Kahan, Li, Copas and Harhay (2023), International Journal of Epidemiology 52."""
    sizes = np.rint(np.exp(rng.uniform(1.5, 3.8, n))).astype(int)
    data = _practices(rng, sizes)
    data["log_size"] = np.log(sizes)[data.id]
    gain = 0.6 * np.log(sizes) - 1
    mean = 0.02 * data.age + gain[data.id] * data.arm
    data["y"] = sim.continuous(mean, data.id, correlation=0.08, rng=rng)
    formula = "y ~ arm * log_size + age"
    return Study(data, formula, "arm", gain.mean(), question={"over": "clusters"})


@DESIGNS.add(30)
def matched_pairs_of_clusters(rng, n):
    """One cluster of each pair is treated, and each pair has a coefficient.
    Hayes and Moulton (2009), Cluster Randomised Trials."""
    data = _practices(rng, rng.integers(15, 35, n))
    data["pair"] = data.id // 2
    data["arm"] = (data.id + rng.integers(2, size=n // 2)[data.pair]) % 2
    mean = rng.normal(0, 0.6, n // 2)[data.pair] + 0.3 * data.arm + 0.02 * data.age
    data["y"] = sim.continuous(mean, data.id, correlation=0.05, rng=rng)
    return Study(data, "y ~ arm + age + C(pair)", "arm", 0.3)


@DESIGNS.add(20)
def stepped_wedge(rng, n):
    """Five sequences cross over in turn. Each period has new people."""
    data = rows(n, 6 * 8)
    data["period"] = data.pop("visit") // 8
    first_treated = 1 + rng.permutation(n) % 5
    data["treated"] = (data.period >= first_treated[data.id]).astype(int)
    untreated = np.array([-0.6, -0.5, -0.5, -0.3, -0.2, -0.2])[data.period]
    risk = expit(untreated + 0.5 * data.treated)
    data["y"] = sim.binary(risk, data.id, correlation=0.06, rng=rng)
    truth = risk_difference(untreated, 0.5)
    formula = "y ~ treated + C(period)"
    return Study(data, formula, "treated", truth, family=BINOMIAL, exchangeable=True)


@DESIGNS.add(60)
def litters(rng, n):
    """A row for each litter: the share affected, weighted by its size, with extra-binomial
    variation. Williams (1975), Biometrics 31."""
    data = rows(n, 1)[["id"]]
    data["dose"] = rng.permutation(n) % 4
    data["pups"] = rng.integers(5, 15, n)
    risk = expit(-1.6 + 0.5 * data.dose)
    data["y"] = rng.binomial(data.pups, rng.beta(6 * risk, 6 * (1 - risk))) / data.pups
    truth = risk_difference(-1.6, 1.5)
    fitting = {"family": BINOMIAL, "options": {"weights": data.pups}}
    return Study(data, "y ~ dose", "dose", truth, question={"at": [0, 3]}, **fitting)
