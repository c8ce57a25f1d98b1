"""Every public member that the models inherit from statsmodels is right, or is refused by name."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from gof_gee import GofError, GofWarning, OrdinalGEE, WeightedGEE, WeightedOrdinalGEE
from tests.helpers import cov, study

DATA = study(50)
SEEN = DATA[(DATA.t < 3) | (DATA.id % 3 > 0)]
KINDS = ["ordinal", "weighted ordinal", "weighted", "planned"]
LINE = np.array([0.3, -0.2, 0.1])


@cache
def fitted(kind):
    if kind == "ordinal":
        return OrdinalGEE.from_formula("grade ~ site + x", "id", DATA, unequal="x").fit()
    if kind == "weighted ordinal":
        return WeightedOrdinalGEE.from_formula("grade ~ site + x", "id", SEEN, time="t").fit()
    structure = cov.Exchangeable() if kind == "planned" else None
    options = {"time": "t", "family": sm.families.Poisson(), "cov_struct": structure}
    return WeightedGEE.from_formula("count ~ site + t", "id", SEEN, **options).fit()


@cache
def plain(kind):
    """statsmodels' GEE of the same rows, held at the same coefficients and covariance."""
    res = fitted(kind)
    model = res.model
    frames = model.data.orig_endog, model.data.orig_exog
    theirs = sm.GEE(*frames, model.groups, model.time, model.family, weights=model.weights)
    theirs.update_cached_means(res.params.to_numpy())
    theirs.scaletype, theirs.ddof_scale = None, len(res.params)
    covariance = res.cov_params().to_numpy()
    attributes = {"cov_robust": covariance, "cov_params_default": covariance, "cov_type": "robust"}
    return GEEResults(theirs, res.params.to_numpy(), covariance, 1.0, attr_kwds=attributes)


def flat(value):
    parts = value if isinstance(value, list | tuple) else [value]
    return np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in parts])


def slopes(res):
    return np.eye(len(res.params))[-2:]


# What statsmodels computes from the rows, the coefficients and their covariance alone.
SAME_IN_MODEL = """df_model df_resid endog endog_li exog exog_li freq_weights iweights n_trials nobs
    num_group time time_li var_weights wnobs group_labels groups k_constant ddof_scale"""
SAME_IN_RESULTS = """bse centered_resid cov_params_default cov_robust df_model df_resid fittedvalues
    k_constant mu nobs normalized_cov_params params pvalues resid resid_anscombe
    resid_anscombe_scaled resid_anscombe_unscaled resid_centered resid_centered_split resid_deviance
    resid_pearson resid_response resid_split resid_working scale split_centered_resid split_resid
    tvalues use_t"""
MODEL_CALLS = {
    "cached_means": lambda model, res: [mean for mean, _ in model.cached_means],
    "cluster_list": lambda model, res: model.cluster_list(model.endog),
    "estimate_scale": lambda model, res: model.estimate_scale(),
    "get_distribution": lambda model, res: model.get_distribution(flat(res.params)).var(),
    "mean_deriv": lambda model, res: model.mean_deriv(model.exog[:3], LINE),
    "mean_deriv_exog": lambda model, res: model.mean_deriv_exog(model.exog, flat(res.params)),
    "predict": lambda model, res: model.predict(flat(res.params)),
}
RESULTS_CALLS = {
    "conf_int": lambda res: res.conf_int(0.1),
    "cov_params": lambda res: res.cov_params(),
    "f_test": lambda res: res.f_test(slopes(res)).pvalue,
    "get_distribution": lambda res: res.get_distribution().var(),
    "get_margeff": lambda res: res.get_margeff().margeff_se,
    "get_prediction": lambda res: res.get_prediction().summary_frame(),
    "plot_partial_residuals": lambda res: (
        res.plot_partial_residuals(1, ax=axes()).axes[0].lines[0].get_ydata()
    ),
    "standard_errors": lambda res: res.standard_errors(),
    "t_test": lambda res: res.t_test(slopes(res)).pvalue,
    "wald_test": lambda res: res.wald_test(slopes(res), scalar=True).pvalue,
}
# What the user gave, what the fit recorded, and the steps by which statsmodels builds a model.
RECORDS = """constraint cov_struct data dep_data endog_names endog_orig endog_values exog_names
    exog_orig exposure exposure_name family fit_history formula freq_weights_name group_indices
    groups_orig missing offset offset_li offset_name offset_orig scaletype scaling_factor time_orig
    update_dep var_weights_name weights weights_li initialize update_cached_means converged cov_kwds
    cov_robust_bc cov_type ctol first_dep_update maxiter model params_niter score_norm"""
WITH_A_WARNING = """aic bic bic_deviance bic_llf deviance info_criteria llf llf_scaled llnull null
    null_deviance pearson_chi2 pseudo_rsquared qic"""
# Each of these has a test of its own, here or in this folder.
TESTED_APART = """compare_score_test cov_naive dropout_models fit from_formula gof load
    params_sensitivity plot_distribution predict remove_data retention save score_test
    sensitivity_params summary summary2 t_test_pairwise wald_test_terms"""


def axes():
    return Figure().subplots()


def usable_members(owner):
    for name in (each for each in dir(owner) if not each.startswith("_")):
        if name in WITH_A_WARNING.split():
            continue
        try:
            getattr(owner, name)
        except GofError as error:
            assert f".{name} is refused" in str(error) and not hasattr(owner, name)
        else:
            yield name


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_member_is_checked_or_refused(kind):
    ours, theirs = fitted(kind), plain(kind)
    others = (RECORDS + " " + TESTED_APART).split()
    for name in usable_members(ours.model):
        if name in MODEL_CALLS:
            found, wanted = (MODEL_CALLS[name](each.model, each) for each in (ours, theirs))
        elif name in SAME_IN_MODEL.split():
            found, wanted = getattr(ours.model, name), getattr(theirs.model, name)
        else:
            assert name in others
            continue
        assert_allclose(flat(found), flat(wanted), atol=1e-9, err_msg=name)
    for name in usable_members(ours):
        if name in RESULTS_CALLS:
            found, wanted = RESULTS_CALLS[name](ours), RESULTS_CALLS[name](theirs)
        elif name in SAME_IN_RESULTS.split():
            found, wanted = getattr(ours, name), getattr(theirs, name)
        else:
            assert name in others
            continue
        assert_allclose(flat(found), flat(wanted), atol=1e-9, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:Do not rely on")
def test_summaries_show_the_fits_errors(kind):
    res = fitted(kind)
    assert f"{res.bse.iloc[-1]:.3f}" in str(res.summary())
    assert_allclose(res.summary2().tables[1]["Std.Err."], res.bse)
    with pytest.raises(GofError, match="score_test is refused"):
        res.score_test()
    with pytest.warns(GofWarning, match="Do not rely on .*deviance"):
        assert_allclose(res.deviance, plain(kind).deviance)
    with pytest.raises(GofError, match="get_influence is refused") as caught:
        res.get_influence()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("kind", KINDS)
def test_a_term_is_tested_as_a_whole(kind):
    res = fitted(kind)
    table = res.wald_test_terms(scalar=True, combine_terms=["sit"]).table
    own = res.params.index.str.startswith("site")
    estimates = res.params[own]
    statistic = estimates @ np.linalg.solve(res.cov_params().loc[own, own], estimates)
    assert_allclose(flat(table.pvalue[["site", "sit"]]), stats.chi2.sf(statistic, own.sum()))


def test_pairwise_tests_of_a_weighted_fit_use_its_covariance():
    res = fitted("weighted")
    assert_allclose(res.t_test_pairwise("site").result_frame["std err"].iloc[0], res.bse.iloc[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_saved_without_its_data_predicts(kind, tmp_path):
    res = pickle.loads(pickle.dumps(fitted(kind)))
    res.save(tmp_path / "fit", remove_data=True)
    assert_allclose(res.load(tmp_path / "fit").predict(DATA), fitted(kind).predict(DATA))


def test_the_naive_covariance_is_given_only_without_weights():
    ours = OrdinalGEE.from_formula("grade ~ x", "id", DATA).fit()
    theirs = smf.ordinal_gee("grade ~ 0 + x", "id", DATA).fit()
    assert_allclose(ours.cov_naive, theirs.cov_naive, atol=1e-7)
    sampled = OrdinalGEE.from_formula("grade ~ x", "id", DATA, weights="age").fit()
    for res in (sampled, *map(fitted, KINDS[1:])):
        assert not hasattr(res, "cov_naive")
        with pytest.raises(GofError, match="not valid under"):
            res.conf_int(cov_type="naive")


def test_a_submodels_score_test_is_statsmodels_own():
    def pvalue(build):
        small = build("grade ~ 0 + x", "id", DATA).fit()
        return build("grade ~ 0 + x + arm", "id", DATA).compare_score_test(small)["p-value"]

    assert_allclose(pvalue(OrdinalGEE.from_formula), pvalue(smf.ordinal_gee), rtol=1e-5)


def test_sensitivity_holds_the_dependence_and_leaves_the_model_alone():
    def model(build):
        return build("grade ~ 0 + x", "id", DATA, cov_struct=cov.GlobalOddsRatio("ordinal"))

    res = model(OrdinalGEE.from_formula).fit()
    structure, odds_ratio = res.model.cov_struct, res.cov_struct.dep_params
    first, last = res.params_sensitivity(1.0, 3.0, 2)
    theirs = model(smf.ordinal_gee)
    theirs.update_dep, theirs.cov_struct.dep_params = False, 3.0
    assert_allclose(last.params, theirs.fit().params, atol=1e-5)
    assert first.cov_struct.dep_params == 1
    assert res.model.cov_struct is structure and structure.dep_params == odds_ratio
    for kind in KINDS:  # with no dependence to hold, or one over missed visits
        with pytest.raises(GofError, match="sensitivity_params"):
            fitted(kind).sensitivity_params(0.0, 0.5, 2)


def test_the_plotted_distribution_is_the_predicted_one():
    family = sm.families.Binomial(sm.families.links.Probit())
    formula = "grade ~ site + x + I(x ** 2)"
    res = OrdinalGEE.from_formula(formula, "id", DATA, unequal="site", family=family).fit()
    rows = [{"site": "east", "x": 1.5}, {"site": "south", "x": 0}]
    lines = res.plot_distribution(axes(), rows).axes[0].lines
    assert_allclose([each.get_ydata() for each in lines], res.predict(pd.DataFrame(rows)))
    with pytest.raises(GofError, match="'sight', which is not in the model"):
        res.plot_distribution(axes(), [{"sight": 1}])


@pytest.mark.parametrize("kind", KINDS[:2])
def test_new_rows_get_intervals_for_each_threshold(kind):
    res = fitted(kind)
    table = res.get_prediction(DATA.head(2)).summary_frame()
    assert_allclose(table, plain(kind).get_prediction().summary_frame().head(6))
    assert table.index[4] == (1, "I(y>1.0)")
