"""First-try models of public data sets that played no part in the design of the search.

They were written after its rules were fixed. Do not tune the search on them.
"""

import numpy as np

from benchmarks.public_data import Case, cov, families

_BINOMIAL, _POISSON = families.Binomial(), families.Poisson()


def _counts(source, formula, groups, size):
    """Counts in proportion to the column `size`."""
    offset = {"derived": {"log_size": lambda d: np.log(d[size])}, "arrays": {"offset": "log_size"}}
    return Case(source, formula, groups, _POISSON, cov.Independence, **offset)


UNSEEN = {
    "phenobarb": Case("nlme::Phenobarb", "conc ~ time + Wt + Apgar", "Subject"),
    "insteval": Case("lme4::InstEval", "y ~ studage + lectage + service", "d"),
    "chem97": Case("mlmRev::Chem97", "score ~ gcsescore + gender + age", "school"),
    "gcsemv": Case("mlmRev::Gcsemv", "written ~ course + gender", "school"),
    "star": Case("mlmRev::star", "math ~ cltype + yrs + exp", "sch"),
    "socatt": Case("mlmRev::Socatt", "numpos ~ year + age + gender + religion", "respond"),
    "cigarettes": Case("AER::CigarettesSW", "packs ~ price + tax + year", "state"),
    "driving": Case("wooldridge::driving", "totfatrte ~ year + bac08 + perse + unem", "state"),
    "prison": Case("wooldridge::prison", "criv ~ year + unem + metro + black", "state"),
    "school93": Case("wooldridge::school93_98", "math4 ~ lrexpp + lunch + year", "distid"),
    "countymurders": _counts(
        "wooldridge::countymurders", "murders ~ year + percblack + perc1019", "countyid", "popul"
    ),
    "sumhes": Case("plm::SumHes", "gdp ~ year + sr + opec", "country"),
    "patentsrd": Case("Ecdat::PatentsRD", "patent ~ rdexp + spil + year", "fi", _POISSON),
    "bladder": Case("survival::bladder", "event ~ rx + number + size + enum", "id", _BINOMIAL),
    "obrien": Case("carData::OBrienKaiserLong", "score ~ treatment + phase + hour", "id"),
    "organs": Case("causaldata::organ_donations", "Rate ~ Quarter_Num", "State"),
    "abortion": Case("causaldata::abortion", "lnr ~ repeal + year + age + ur", "fip"),
    "texas": Case("causaldata::texas", "bmprison ~ year + poverty + black", "statefip", _POISSON),
    "stops": Case(
        "carData::MplsStops",
        "traffic ~ lat + MDC + C(policePrecinct)",
        "neighborhood",
        _BINOMIAL,
        cov.Independence,
        derived={"traffic": lambda d: 1 * (d.problem == "traffic")},
    ),
    "wheat2": Case(
        "nlme::Wheat2",
        "grain ~ latitude + longitude",
        "variety",
        derived={"grain": lambda d: d["yield"]},
    ),
}
