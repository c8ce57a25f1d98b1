"""Regions or hospitals over time, of which some adopt a policy. Errors are serially correlated."""

import numpy as np

from benchmarks.study_designs.study import POISSON, Designs, Study, allocated, frailty, rows
from gof_gee import simulation as sim

DESIGNS = Designs()

YEARS = 8
POLICY_EFFECT = -1.2


def _regions(rng, first_year):
    """`first_year` is that of each region's policy, and `YEARS` for one that never has it."""
    n = len(first_year)
    data = rows(n, YEARS, "year")
    data["adopter"] = (first_year < YEARS).astype(int)[data.id]
    data["policy"] = (data.year >= first_year[data.id]).astype(int)
    data["income"] = rng.normal(size=n)[data.id] + rng.normal(0, 0.7, len(data))
    level = rng.normal(10, 2, n)[data.id] + data.adopter
    mean = level + np.sqrt(data.year) + 0.5 * data.income + POLICY_EFFECT * data.policy
    data["y"] = sim.continuous(mean, data.id, correlation=0.7, structure="ar1", rng=rng)
    return data


def _few_adopt(rng, n, adopters):
    return _regions(rng, np.where(np.arange(n) < adopters, YEARS // 2, YEARS))


@DESIGNS.add(44)
def difference_in_differences(rng, n):
    """Half of the regions adopt in the same year."""
    data = _few_adopt(rng, n, n // 2)
    data["after"] = (data.year >= YEARS // 2).astype(int)
    formula = "y ~ adopter + adopter:after + income + C(year)"
    return Study(data, formula, "adopter", POLICY_EFFECT, question={"by": "after", "against": 0})


@DESIGNS.add(40)
def fixed_effects(rng, n):
    """A coefficient for each region and each year. Adoption is staggered, with one effect."""
    data = _regions(rng, rng.choice([2, 4, 6, YEARS, YEARS], n))
    return Study(data, "y ~ policy + income + C(year) + C(id)", "policy", POLICY_EFFECT)


@DESIGNS.add(32)
def one_treated_cluster(rng, n):
    """The contrast rests on region 0, so it has an estimate and no cluster-robust interval."""
    formula = "y ~ policy + adopter + income + C(year)"
    return Study(_few_adopt(rng, n, 1), formula, "policy", POLICY_EFFECT)


@DESIGNS.add(32)
def three_treated_clusters(rng, n):
    """Conley and Taber (2011), Review of Economics and Statistics 93."""
    formula = "y ~ policy + income + C(year) + C(id)"
    return Study(_few_adopt(rng, n, 3), formula, "policy", POLICY_EFFECT)


@DESIGNS.add(40)
def poisson_fixed_effects(rng, n):
    """Deaths per head, with a coefficient for each region.
    Wooldridge (1999), Journal of Econometrics 90."""
    data = _regions(rng, rng.choice([2, 4, 6, YEARS, YEARS], n))
    growth = rng.normal(0.01, 0.01, n)[data.id] * data.year
    data["people"] = 1e5 * np.exp(rng.normal(0, 0.7, n)[data.id] + growth)
    level = rng.normal(-8, 0.3, n)[data.id]
    rate = np.exp(level - 0.03 * data.year - 0.1 * data.income - 0.2 * data.policy)
    serial = {"correlation": 0.6, "structure": "ar1"}
    data["y"] = sim.counts(data.people * rate, data.id, scale=2, rng=rng, **serial)
    formula = "y ~ policy + income + C(year) + C(id)"
    options = {"exposure": data.people}
    return Study(data, formula, "policy", np.exp(-0.2), family=POISSON, options=options)


@DESIGNS.add(36)
def interrupted_time_series(rng, n):
    """Infections per bed-day, whose level and slope change in the hospitals that intervene. The
    question is the rate ratio there, afterwards, against the course without it.
    Lopez Bernal, Cummins and Gasparrini (2018), International Journal of Epidemiology 47."""
    data = rows(n, 20, "month")
    data["group"] = allocated(rng, n)[data.id]
    data["after"] = (data.month >= 10).astype(int)
    data["since"] = np.maximum(data.month - 10, 0)
    data["treated"] = data.group * data.after
    data["bed_days"] = rng.uniform(2000, 9000, n)[data.id] * rng.uniform(0.9, 1.1, len(data))
    trend = (0.01 * data.group - 0.015) * data.month - 0.05 * data.after
    untreated = data.bed_days * np.exp(-6 + 0.2 * data.group + trend)
    change = -0.2 - 0.03 * data.since
    mean = untreated * np.exp(change * data.treated) * frailty(rng, n, 0.08)[data.id]
    data["y"] = sim.counts(mean, data.id, scale=1.4, correlation=0.3, structure="ar1", rng=rng)
    truth = np.average(np.exp(change), weights=untreated * data.treated)
    formula = "y ~ group * month + after + since + treated + treated:since"
    fitting = {"family": POISSON, "options": {"exposure": data.bed_days}}
    return Study(data, formula, "treated", truth, question={"among": "treated == 1"}, **fitting)
