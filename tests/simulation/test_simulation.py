import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import gof_gee
from benchmarks import designs
from gof_gee import GofError, GofWarning
from gof_gee import simulation as sim
from tests.helpers import Binomial, assert_same_report, cov, fit, fit_ordinal, study

IDS = np.arange(120_000) // 3
MEANS = np.tile([0.1, 0.4, 0.7], 40_000)
DATA = study(80)


def assert_mean(values, expected):
    """Within 4.5 standard errors, along the first axis."""
    error = 4.5 * values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= error).all()


@pytest.mark.parametrize("options", [{"correlation": 0.5}, {"odds_ratio": 3}, {"bridge": 0.6}])
def test_binary(options):
    y = sim.binary(MEANS, IDS, rng=0, **options).reshape(-1, 3)
    assert_mean(y, MEANS[:3])
    table = sm.stats.Table2x2(pd.crosstab(y[:, 0], y[:, 2]).to_numpy())
    assert table.oddsratio > 2
    if "odds_ratio" in options:
        assert table.log_oddsratio == approx(np.log(3), abs=4.5 * table.log_oddsratio_se)
    if "correlation" in options:
        both = stats.multivariate_normal.cdf(stats.norm.ppf([0.1, 0.7]), cov=[[1, 0.5], [0.5, 1]])
        assert_mean(y[:, 0] * y[:, 2], both)


def test_counts_ordinal_and_continuous():
    for scale in (1, 3):
        y = sim.counts(10 * MEANS, IDS, scale=scale, correlation=0.4, rng=0).reshape(-1, 3)
        assert_mean(y, 10 * MEANS[:3])
        assert_mean((y - 10 * MEANS[:3]) ** 2, 10 * MEANS[:3] * scale)
    y = sim.ordinal([0.2, 0.5, 0.3], IDS, correlation=0.4, rng=0)
    assert_mean(y[::3, None] == np.arange(3), [0.2, 0.5, 0.3])
    for options, expected in [
        ({"structure": "ar1"}, [4, 2, 1]),
        ({"errors": "skewed"}, [4, 2, 2]),
        ({"correlation": -0.3}, [4, -1.2, -1.2]),
    ]:
        e = (
            sim.continuous(MEANS, IDS, sd=2, rng=0, **{"correlation": 0.5, **options}) - MEANS
        ).reshape(-1, 3)
        assert_mean(e, 0)
        assert_mean(e * e[:, :1], expected)


def test_dropout():
    y = sim.continuous(0, IDS, rng=0)
    seen = sim.dropout(y, IDS, intercept=1, slope=0.5, rng=1).reshape(-1, 3)
    assert seen[:, 0].all() and not (seen[:, 2] & ~seen[:, 1]).any()
    model = sm.Logit(seen[:, 1], sm.add_constant(y[::3])).fit(disp=False)
    assert (np.abs(model.params - [1, 0.5]) < 4.5 * model.bse).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sim.binary(1.5, [1, 1]), "between 0 and 1"),
        (lambda: sim.binary([0.5] * 3, [1, 1]), "each of the 2 rows"),
        (lambda: sim.binary(0.5, [1, 1], odds_ratio=2, bridge=0.5), "only one"),
        (lambda: sim.counts(1, [1, 1], scale=0.5), "1 or more"),
        (lambda: sim.counts(1, [1, 1, 1], correlation=-0.6), "between -0.5 and 1"),
        (lambda: sim.ordinal([0.5, 0.6], [1, 1]), "sum to 1"),
        (lambda: sim.continuous(0, [1, None]), "none missing"),
        (lambda: sim.Scenario(study, "y ~ x", dropout=True), "needs time="),
        (lambda: sim.run_study(fit(DATA)), "takes a Scenario"),
        (lambda: sim.power(fit(DATA), "x", 1), "already contains"),
        (lambda: sim.power(fit(DATA), "site", 1), "coefficient for each"),
        (lambda: fit(DATA).gof.simulate(10**9), "past the limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(GofError, match=message):
        call()


@pytest.mark.parametrize(
    ("scenario", "fitter"),
    [
        (
            designs.barnhart_williamson("II", 0, 80, cov.Exchangeable()),
            lambda data: fit(data, "y ~ x1 + t + x3", cov_struct=cov.Exchangeable()),
        ),
        (
            designs.barnhart_williamson("I", 0, 80, cov.Autoregressive(grid=False)),
            lambda data: fit(data, "y ~ x1 + x2", cov_struct=cov.Autoregressive(grid=False)),
        ),
        (designs.lin(1, 0, 60), lambda data: fit_ordinal(data, "y ~ 0 + d1 + x1")),
        (
            designs.four_visits(100),
            lambda data: gof_gee.WeightedGEE.from_formula(
                "y ~ arm + x + t", "id", data, time="t"
            ).fit(),
        ),
    ],
)
def test_a_scenario_fits_what_a_user_would(scenario, fitter):
    data = pd.DataFrame(scenario.generate(np.random.default_rng(0)))
    assert_same_report(gof_gee.gof(scenario._fit(data)), fitter(data).gof())


SMALL = designs.barnhart_williamson("III", 0.3, 60)


def test_one_seed_gives_one_table_for_any_workers(capfd):
    options = {"n_datasets": 60, "rng": 4, "alpha": 0.3}
    table = sim.run_study(SMALL, ["link", "pearson"], **options)
    pd.testing.assert_frame_equal(
        table, sim.run_study(SMALL, ["link", "pearson"], n_jobs=2, **options)
    )
    interval = stats.binomtest(table.rejections["link"], 60).proportion_ci()
    assert (table.lower["link"], table.upper["link"]) == approx(interval)
    assert capfd.readouterr().err == ""
    sim.run_study(SMALL, ["link"], n_datasets=1, progress=True)
    assert "data set" in capfd.readouterr().err


def test_dask():
    distributed = pytest.importorskip("distributed")
    res = fit(DATA, "y ~ C(site) + x")
    options = {"n_datasets": 50, "alpha": 0.5}
    expected = sim.run_study(SMALL, ["link"], **options), sim.level(res, ["link"], **options)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = sim.run_study(SMALL, ["link"], **options), sim.level(res, ["link"], **options)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other)


def test_failures_are_counted():
    def generate(rng):
        x = rng.normal(size=60)
        separated = rng.random() < 0.5
        return {
            "id": np.arange(60) // 2,
            "x": x,
            "y": 1 * (x > (0 if separated else rng.normal(size=60))),
        }

    scenario = sim.Scenario(generate, "y ~ x", family=Binomial())
    with pytest.warns(GofWarning, match="of 20 data sets could not be fitted"):
        table = sim.run_study(scenario, ["link", "proportional_odds"], n_datasets=20)
    assert (
        0
        < table.failed["link"]
        == 20 - table.tested["link"]
        == sum(table.attrs["failures"].values())
    )
    assert table.not_applicable["proportional_odds"] == table.tested["link"]


def test_level_and_power_of_a_users_own_design(main_effects):
    tests = {"term": lambda gof: gof.added_terms("time:drug", method="sandwich")}
    assert sim.level(main_effects, tests, n_datasets=200).rejections["term"] <= 21  # 99.9% point
    # Wald power at the standard error of the interaction, which is about 0.18.
    expected = stats.norm.sf(1.96 - 0.35 / 0.18)
    found = sim.power(main_effects, "time:drug", 0.35, tests, n_datasets=200).rate["term"]
    assert found == approx(expected, abs=0.12)
    table = sim.power(fit(DATA, "count ~ C(arm) + x"), "C(arm):x", 1, n_datasets=10, n_jobs=2)
    assert table.rate["overall"] == 1 and table.not_applicable["pearson"] == 10
