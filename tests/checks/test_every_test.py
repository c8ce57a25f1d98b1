"""One suite for every registered test."""

import pickle
from functools import cache

import numpy as np
import pytest
from pytest import approx

from gof_gee import GofResult, GofTest, NotApplicableError, WeightedGEE
from gof_gee.checks.registry import TESTS
from tests.helpers import Binomial, cov, fit, fit_ordinal, study

pytestmark = pytest.mark.parametrize("name", list(TESTS))

DATA = study(90).query("t < 2 or (id + t) % 5 > 0 and id % 7 > 0").reset_index(drop=True)
DATA = DATA[DATA.t == DATA.groupby("id").cumcount()]
DATA["n"] = 5 + DATA.id % 4
DATA["share"] = np.minimum(DATA["count"], DATA.n) / DATA.n
RIGHT = "arm + age + x + t"
FITTERS = {
    "binary": lambda data: fit(data, cov_struct=cov.Exchangeable()),
    "count": lambda data: fit(data, f"count ~ {RIGHT}"),
    "normal": lambda data: fit(data, f"normal ~ {RIGHT}", cov_struct=cov.Exchangeable()),
    "rates": lambda data: fit(data, f"count ~ {RIGHT}", exposure=data.n),
    "gamma": lambda data: fit(data, f"positive ~ {RIGHT}"),
    "trials": lambda data: fit(data, f"share ~ {RIGHT}", Binomial(), weights=data.n),
    "ordinal": fit_ordinal,
    "no time": lambda data: fit(data, "normal ~ arm + x"),
    "weighted": lambda data: WeightedGEE.from_formula(
        f"normal ~ {RIGHT}", "id", data, time="t"
    ).fit(),
}
VERSIONS = {
    "plain": DATA,
    "shuffled": DATA.sample(frac=1, random_state=0),
    "other units": DATA.assign(age=DATA.age / 50, x=DATA.x * 30, normal=DATA.normal * 20),
}


@cache
def fitted(kind, version="plain"):
    return FITTERS[kind](VERSIONS[version])


def outcome(name, res):
    try:
        return getattr(res.gof, name)(n_resamples=199)
    except NotApplicableError as refusal:
        return str(refusal)


@pytest.mark.parametrize("kind", FITTERS)
def test_a_result_or_a_refusal_with_a_reason(name, kind):
    found = outcome(name, fitted(kind))
    if isinstance(found, str):
        assert len(found.split()) >= 5 and found.endswith(".")
        assert fitted(kind).gof([name, "link"][: 1 + (name != "link")])[name].reason == found
        return
    assert isinstance(found, GofResult) and np.isfinite(found.statistic) and 0 < found.pvalue <= 1
    loaded = pickle.loads(pickle.dumps(found))
    assert str(loaded) == str(found) and name in loaded._repr_html_()


def test_it_applies_to_some_kind_of_fit(name):
    assert any(isinstance(outcome(name, fitted(kind)), GofResult) for kind in FITTERS)


@pytest.mark.parametrize("version", ["shuffled", "other units"])
@pytest.mark.parametrize("kind", ["count", "normal", "ordinal", "weighted"])
def test_row_order_and_units_do_not_matter(name, kind, version):
    plain, other = outcome(name, fitted(kind)), outcome(name, fitted(kind, version))
    if isinstance(plain, str):
        assert other == plain
    else:
        assert (other.pvalue, other.df) == (approx(plain.pvalue, 1e-4), plain.df)


def test_it_is_written_against_the_public_interface(name):
    test = TESTS[name]
    private = {each for each in vars(GofTest) if each[0] == "_" != each[1] and each != "_abc_impl"}
    assert not private and test.__doc__ and test.null and test.question
