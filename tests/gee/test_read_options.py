"""A refit keeps the options of the user's fit, and weights mean what their class says."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import gof_gee
from gof_gee import GofAccessor, GofError
from gof_gee.gee.read import read_fit, unwrap
from gof_gee.models import rebuild
from tests.helpers import NEWER, Binomial, Poisson, assert_same_report, cov, study

DATA = study(40, unequal=True).assign(w=lambda d: 1 + d.index % 3)
RIGHT = " ~ arm + x + t"


def clustered(cov_type="cluster", **keywords):
    return {"cov_type": cov_type, "cov_kwds": {"groups": DATA.id.to_numpy(), **keywords}}


def gee(response, **options):
    return smf.gee(response + RIGHT, "id", DATA, **{"cov_struct": cov.Exchangeable()} | options)


def held(correlation):
    structure = cov.Exchangeable()
    structure.dep_params = correlation
    return gee("normal", cov_struct=structure, update_dep=False)


REGRESSIONS = {
    "ols": lambda: smf.ols("normal" + RIGHT, DATA),
    "wls": lambda: smf.wls("normal" + RIGHT, DATA, weights=DATA.w),
    "glm": lambda: smf.glm("count" + RIGHT, DATA, family=Poisson()),
    "var": lambda: smf.glm("normal" + RIGHT, DATA, var_weights=DATA.w),
    "freq": lambda: smf.glm("y" + RIGHT, DATA, family=Binomial(), freq_weights=DATA.w),
    "logit": lambda: smf.logit("y" + RIGHT, DATA),
}
KEYWORDS = [{}, {"use_correction": False}, {"df_correction": False}, {"scaling_factor": 2.0}]
GRID = [(made, clustered(**each)) for made in REGRESSIONS.values() for each in KEYWORDS]
GRID += [(REGRESSIONS["glm"], clustered() | {"scale": each}) for each in ("X2", "dev", 2.0)]
GRID += [(REGRESSIONS["ols"], clustered("cluster-crv3"))] * NEWER
GRID += [
    (lambda: gee("count", family=Poisson()), options)
    for options in (
        {"cov_type": "naive", "scale": "X2"},
        {"cov_type": "bias_reduced"},
        {"scaling_factor": 1.5},
        {"cov_type": "naive", "scale": 2.0},
    )
]
GRID += [(lambda: gee("normal"), {"cov_type": "naive", "ddof_scale": 0}), (lambda: held(0.8), {})]


@pytest.mark.filterwarnings("ignore:cov_type not fully")
@pytest.mark.parametrize(("made", "options"), GRID)
def test_refitting_the_users_formula_gives_their_numbers(made, options):
    model = made()
    res = model.fit(**options)
    expected = np.c_[res.params, res.bse, res.conf_int()]
    model.fit()  # which overwrites the options that live on the model
    fit = read_fit(res, "auto")
    wanted = rebuild.Specification(model.formula, fit.family, (), {})
    again = rebuild.refit(unwrap(res), fit, wanted, fit)
    assert np.c_[again.params, again.bse, again.conf_int()] == approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.filterwarnings("ignore:cov_type not fully")
def test_frequency_weights_are_repeated_rows():
    rows = DATA.loc[DATA.index.repeat(DATA.w)].reset_index(drop=True)
    long = smf.gee("y" + RIGHT, "id", rows, family=Binomial()).fit()
    assert_same_report(gof_gee.gof(REGRESSIONS["freq"]().fit(**clustered())), long.gof(), 1e-4)


def test_the_weights_of_wls_are_inverse_variances():
    data = study(300).assign(w=lambda d: 1.0 + 8 * (d.x > 0))
    data["z"] = data.x + data.other / np.sqrt(data.w)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}}
    right, wrong = smf.wls("z ~ x", data, weights=data.w), smf.ols("z ~ x", data)
    gof = GofAccessor(right.fit(**options))
    assert gof.variance().pvalue > 0.01 > GofAccessor(wrong.fit(**options)).variance().pvalue
    assert list(gof.standard_errors().model) == approx(list(right.fit().bse))


def test_a_factor_of_many_levels_ends_or_is_refused_at_once():
    data = study(400, 3).assign(level=lambda d: (d.index * 7) % 150)
    res = gof_gee.fast_fit(sm.GEE.from_formula("normal ~ C(level)", "id", data))
    assert list(res.gof.standard_errors().robust) == approx(list(res.bse))
    assert res.gof.influence().summary_frame().leverage.sum() == approx(150)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(GofError, match="coefficients"):
        patch.setattr("gof_gee.inference.sandwich.MAX_DF_WORK", 10)
        res.gof.standard_errors()
