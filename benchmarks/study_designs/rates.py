"""Events over time. In most of these an event shortens its own row, or removes the later ones."""

import numpy as np
import statsmodels.api as sm
from scipy.special import expit, ndtr

from benchmarks.study_designs.study import (
    BINOMIAL,
    POISSON,
    Designs,
    Study,
    frailty,
    risk_difference,
    rows,
    until_the_event,
)
from gof_gee import simulation as sim

DESIGNS = Designs()


def followed(rng, data, rate, planned, correlation=0.0):
    """Add `y` and `years`, for follow-up that ends at an event or else after `planned` years.

    The times are joined by a copula, so each is exponential with its own `rate`. A shared frailty
    would make the marginal hazard fall with time, and the Poisson model false.
    """
    normal = sim.continuous(0, data.id, correlation=correlation, rng=rng)
    to_event = -np.log(ndtr(normal)) / rate
    return data.assign(y=(to_event < planned).astype(int), years=np.minimum(to_event, planned))


def _people(rng, n, size, time="visit"):
    data = rows(n, size, time)
    return data.assign(
        exposed=rng.integers(2, size=n)[data.id], age=rng.uniform(40, 80, n)[data.id]
    )


def _per_year(data, formula, truth, **others):
    options = {"exposure": data.years}
    return Study(data, formula, "exposed", truth, family=POISSON, options=options, **others)


@DESIGNS.add(130)
def person_time(rng, n):
    """A row for each member of a household, followed to the first event."""
    data = _people(rng, n, rng.integers(2, 6, n)).drop(columns="visit")
    data["age"] = rng.uniform(40, 80, len(data))
    rate = 0.07 * np.exp(0.5 * data.exposed + 0.04 * (data.age - 60))
    data = followed(rng, data, rate, rng.uniform(3, 10, len(data)), correlation=0.35)
    return _per_year(data, "y ~ exposed + age", np.exp(0.5))


@DESIGNS.add(300)
def split_person_time(rng, n):
    """Each person's follow-up is cut into bands of two years, over which the rate rises."""
    data = _people(rng, n, 4, "band")
    rate = 0.05 * np.exp(0.45 * data.exposed + 0.04 * (data.age - 60) + 0.2 * data.band)
    data = until_the_event(followed(rng, data, rate, 2))
    fitting = {"family": POISSON, "options": {"offset": np.log(data.years)}}
    return Study(data, "y ~ exposed + age + band", "exposed", np.exp(0.45), **fitting)


@DESIGNS.add(50)
def table_of_person_years(rng, n):
    """Events and years are summed by centre, exposure and age group.
    Breslow and Day (1987), Statistical Methods in Cancer Research, volume II."""
    people = rows(n, rng.integers(30, 90, n))
    people["exposed"] = rng.integers(2, size=len(people))
    people["age"] = rng.choice([45, 55, 65, 75], len(people))
    rate = 0.06 * np.exp(0.4 * people.exposed + 0.05 * (people.age - 60))
    people = followed(rng, people, rate, rng.uniform(4, 12, len(people)), correlation=0.05)
    data = people.groupby(["id", "exposed", "age"], as_index=False)[["y", "years"]].sum()
    return _per_year(data, "y ~ exposed + age", np.exp(0.4))


@DESIGNS.add(150)
def rows_that_end_at_events(rng, n):
    """Recurrent events. Each starts a new row, so the frail have more rows and shorter ones.
    Lin, Wei, Yang and Ying (2000), Journal of the Royal Statistical Society B 62."""
    people = _people(rng, n, 1)
    planned = rng.uniform(1.5, 3, n)
    rate = np.exp(-0.35 * people.exposed + 0.02 * (people.age - 60)) * frailty(rng, n, 0.5)
    events = rng.poisson(rate * planned)
    data = rows(n, events + 1, "spell").join(people[["exposed", "age"]], on="id")
    data["y"] = (data.spell < events[data.id]).astype(int)
    # Given their number, a Poisson process's events cut the time as scaled exponentials do.
    gaps = rng.exponential(size=len(data))
    data["years"] = gaps * (planned / np.bincount(data.id, gaps))[data.id]
    return _per_year(data, "y ~ exposed + age", np.exp(-0.35))


@DESIGNS.add(150)
def counts_between_visits(rng, n):
    """Overdispersed counts, over times that do not depend on them."""
    data = _people(rng, n, 4)
    data["years"] = rng.uniform(0.25, 1.25, len(data))
    rate = 2 * np.exp(-0.3 * data.exposed + 0.02 * (data.age - 60) - 0.1 * data.visit)
    data["y"] = rng.poisson(data.years * rate * frailty(rng, n, 0.6)[data.id])
    return _per_year(data, "y ~ exposed + age + visit", np.exp(-0.3), exchangeable=True)


@DESIGNS.add(300)
def pooled_logistic(rng, n):
    """A row for each period at risk. The question is the difference in the risk per period."""
    data = _people(rng, n, 5, "period")
    unexposed = -2.4 + 0.035 * (data.age - 60) + 0.15 * data.period
    data["unexposed"] = unexposed
    data["y"] = rng.binomial(1, expit(unexposed + 0.55 * data.exposed))
    data = until_the_event(data)
    truth = risk_difference(data.pop("unexposed"), 0.55)
    return Study(data, "y ~ exposed + age + period", "exposed", truth, family=BINOMIAL)


@DESIGNS.add(300)
def cloglog_with_an_offset(rng, n):
    """An event is known only to lie between two tests, which are unevenly spaced. The offset is the
    log of the whole interval. Prentice and Gloeckler (1978), Biometrics 34."""
    data = _people(rng, n, 4)
    data["years"] = rng.uniform(0.5, 2, len(data))
    data["hazard"] = 0.1 * data.years * np.exp(0.03 * (data.age - 60))
    data["y"] = rng.binomial(1, 1 - np.exp(-data.hazard * np.exp(0.5 * data.exposed)))
    data = until_the_event(data)
    hazard = data.pop("hazard")
    truth = np.mean(np.exp(-hazard) - np.exp(-hazard * np.exp(0.5)))
    family = sm.families.Binomial(sm.families.links.CLogLog())
    options = {"offset": np.log(data.years)}
    return Study(data, "y ~ exposed + age", "exposed", truth, family=family, options=options)
