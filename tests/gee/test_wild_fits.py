"""Gross misfits of counts, and links that let the means leave their range."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from gof_gee import GofAccessor, fast_fit
from gof_gee.gee import solver
from gof_gee.gee.read_gee import read_model
from gof_gee.gee.soundness import notes_about
from gof_gee.inference.spread import _log_linear_means
from tests.helpers import Binomial, Poisson, cov, links, study

pytestmark = pytest.mark.filterwarnings("ignore")  # on the links, and on convergence


def text(result):
    return " ".join(str(result).split())


def bent_counts(n, bend, seed):
    data = study(n, seed=seed)
    mean = np.exp(0.4 * data.x + bend * (data.x**2 - 1))
    return data.assign(y=np.random.default_rng(seed).poisson(mean))


def linear_risks(seed):
    """The best line through these risks leaves 0 to 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(160) // 4, "x": rng.uniform(0, 5, 160)})
    data["arm"] = data.id % 2
    data["y"] = rng.binomial(1, np.clip(0.25 * data.x - 0.15 + 0.1 * data.arm, 0.01, 0.99))
    return smf.gee("y ~ x + arm", "id", data, family=Binomial(links.Identity())).fit()


def test_the_model_of_the_spread_is_a_gamma_regression_however_skewed_the_sizes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    size = rng.exponential(np.exp(0.6 * x**2))
    size /= size.mean()
    design = sm.add_constant(x)
    glm = sm.GLM(size, design, family=sm.families.Gamma(links.Log()))
    wanted = glm.fit(start_params=[0, 0], method="newton").fittedvalues
    assert _log_linear_means(size, design) == approx(np.clip(wanted, *np.exp([-2.5, 2.5])), 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_gross_misfit_of_counts_is_rejected(seed):
    model = smf.gee("y ~ x + arm", "id", bent_counts(600, 0.4, seed), family=Poisson())
    report = fast_fit(model).gof(n_resamples=199)
    assert report.pvalue < 0.05 and report.misfit["estimate"] > 0.1


def test_a_start_far_below_the_counts_is_not_overshot():
    data = bent_counts(60, 0, 0)
    start = read_model(smf.gee("y ~ x", "id", data, family=Poisson()))
    start = replace(start, linear_predictor=np.full(len(data), -6.0))  # a full step adds e^6
    wanted = smf.glm("y ~ x", data, family=Poisson()).fit().mu
    assert solver.solved(start).mean == approx(wanted, 1e-6)


def test_an_event_at_a_mean_near_zero_does_not_pass_for_convergence():
    data = bent_counts(60, 0, 0)
    data.loc[0, ["x", "y"]] = -200, 1
    start = read_model(smf.gee("y ~ x", "id", data, family=Poisson()))
    start = replace(start, linear_predictor=0.6 * data.x.to_numpy())
    wanted = smf.glm("y ~ x", data, family=Poisson()).fit().mu
    assert solver.solved(start).mean == approx(wanted, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_refit_that_sticks_at_the_edge_is_named_and_not_shown(seed):
    effect = linear_risks(seed).gof.effect("arm")
    assert not effect.table.analysis.str.startswith("without").any()
    assert "most influential cluster gave no usable estimate" in " ".join(effect.notes)


def test_an_effect_does_not_stand_if_it_cannot_do_without_one_cluster():
    data = study(200).assign(rare=lambda d: 1 * d.id.isin([0, 2, 4, 6]))
    data["y"] = data.y.where(data.rare == 0, 1 * (data.id == 0))  # the only events at that level
    effect = smf.gee("y ~ rare + x", "id", data, family=Binomial()).fit().gof.effect("rare")
    assert effect.verdict == "cannot tell" and "whether one cluster decides it" in text(effect)


@pytest.mark.parametrize("seed", range(3))
def test_steps_that_swing_are_shortened(seed):
    """One cost lies far above its mean, at an extreme x."""
    data = study(15, seed=seed)
    data["cost"] = np.random.default_rng(seed).gamma(2, size=len(data))
    data.loc[[0, 1], ["x", "cost"]] = [[-4, 60], [4, 60]]
    family = sm.families.Gamma(links.Log())
    glm = smf.glm("cost ~ x", data, family=family)
    wanted = glm.fit(start_params=[1, 0], method="newton")
    overshoot = np.linalg.solve(glm.exog.T @ glm.exog, -glm.hessian(wanted.params, scale=1))
    assert np.linalg.eigvals(overshoot).max() > 2  # so full steps lead away from the solution
    found = fast_fit(smf.gee("cost ~ x", "id", data, family=family))
    assert found.converged and found.params.to_numpy() == approx(wanted.params.to_numpy(), abs=1e-6)


def test_a_diverged_fit_is_not_taken_for_separation():
    model = smf.gee("y ~ arm + x", "id", study(40), family=Binomial())
    res = model.fit()
    res._results.params = np.array([-40.0, 40.0, 0.5])  # the controls do have events
    notes = " ".join(res.gof.effect("arm").notes)
    assert "The fit diverged" in notes and "separation" not in notes


def test_separation_names_its_level_and_is_the_one_fault_noted():
    data = study(90)
    data["y"] *= data.site != "south"
    model = smf.gee("y ~ arm + site", "id", data, family=Binomial(), cov_struct=cov.Exchangeable())
    (note,) = model.fit().gof.effect("arm").notes
    assert "separation" in note and note.endswith("levels concerned (site = south).")


def test_a_fit_that_stalled_is_not_blamed_on_the_models_shape():
    data = study(200)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}, "disp": 0}
    model = smf.logit("y ~ arm + age + x + t", data)
    stalled = model.fit(start_params=np.zeros(5), method="bfgs", maxiter=1, **options)
    effect = GofAccessor(stalled).effect("arm")
    assert effect.table.shift_pvalue.min() < 0.001
    assert effect.verdict == "cannot tell" and "does not solve its estimating" in text(effect)


def test_the_effect_of_an_unfinished_fit_does_not_stand():
    model = smf.gee("y ~ arm + age + x + t", "id", study(200), family=Binomial())
    finished = model.fit()
    assert finished.gof.effect("arm").verdict == "stands"
    unfinished = model.fit(start_params=0.3 * finished.params, maxiter=1)
    assert unfinished.gof.effect("arm").verdict == "cannot tell"
    too_strict = model.fit(ctol=0, maxiter=20)
    assert not too_strict.converged and too_strict.gof.effect("arm").verdict == "stands"


@pytest.mark.parametrize(("lowest", "is_noted"), [(-2e-16, False), (-1e-3, True)])
def test_rounding_does_not_put_a_risk_outside_its_range(lowest, is_noted):
    snapshot = read_model(smf.gee("y ~ x", "id", study(40)))
    snapshot = replace(snapshot, linear_predictor=np.linspace(lowest, 0.9, 160))
    assert any("outside 0 to 1" in note for note in notes_about(snapshot)) == is_noted
