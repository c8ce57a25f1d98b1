"""Regressions with cluster-robust standard errors give the report of their independence GEE."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import gof_gee
from gof_gee import GofError
from tests.helpers import Binomial, Poisson, assert_same_report, fit, links, study

DATA = study(70, unequal=True, shuffle=True)
DATA["w"], DATA["n"] = 1.0 + DATA.id % 3, DATA["count"] + 2 + DATA.t
DATA["rest"], DATA["share"] = DATA.n - DATA["count"], DATA["count"] / DATA.n
RIGHT, GAMMA = " ~ site + x + t", sm.families.Gamma(links.Log())
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id}}

PAIRS = {
    "ols": (smf.ols("normal" + RIGHT, DATA), "normal", {}),
    "wls": (smf.wls("normal" + RIGHT, DATA, weights=DATA.w), "normal", {"weights": DATA.w}),
    "logit": (smf.logit("y" + RIGHT, DATA), "y", {}),
    "probit": (smf.probit("y" + RIGHT, DATA), "y", {"family": Binomial(links.Probit())}),
    "poisson": (smf.poisson("count" + RIGHT, DATA, exposure=DATA.w), "count", {"exposure": DATA.w}),
    "glm": (smf.glm("positive" + RIGHT, DATA, family=GAMMA), "positive", {}),
    "offset": (
        smf.glm("count" + RIGHT, DATA, family=Poisson(), offset=DATA.w),
        "count",
        {"offset": DATA.w},
    ),
    "trials": (
        smf.glm("count + rest" + RIGHT, DATA, family=Binomial()),
        "share",
        {"family": Binomial(), "weights": DATA.n},
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_the_same_report(name):
    model, response, options = PAIRS[name]
    quiet = {"disp": False} if name in ("logit", "probit", "poisson") else {}
    res, gee = model.fit(**CLUSTERED, **quiet), fit(DATA, response + RIGHT, **options)
    accessor = gof_gee.GofAccessor(res, weights="sampling" if name == "wls" else "auto")
    found, expected = accessor(), gee.gof()
    assert_same_report(found, expected, 1e-4)
    assert list(found.misfit) == approx(list(expected.misfit), 1e-3)
    assert name == "trials" or str(found) == str(expected)
    errors = accessor.standard_errors()
    assert errors.to_numpy() == approx(gee.gof.standard_errors().to_numpy(), 1e-4)


def test_from_arrays():
    design = sm.add_constant(DATA[["x", "t"]].to_numpy())
    res = (
        sm.OLS(DATA.normal.to_numpy(), design)
        .fit()
        .get_robustcov_results("cluster", groups=DATA.id)
    )
    assert gof_gee.gof(res).pvalue == fit(DATA, "normal ~ x + t").gof().pvalue


def test_refusals():
    model = smf.ols("normal ~ x", DATA)
    with pytest.raises(GofError, match=r'no clusters.*cov_type="cluster"'):
        gof_gee.gof(model.fit())
    with pytest.raises(GofError, match=r"Two-way clustering.*one grouping"):
        gof_gee.gof(model.fit(cov_type="cluster", cov_kwds={"groups": np.array(DATA[["id", "t"]])}))
