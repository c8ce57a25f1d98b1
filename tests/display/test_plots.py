import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats

import gof_gee
from gof_gee import GofError, GofWarning
from gof_gee.diagnostics.envelope import shown_ranks
from gof_gee.display.canvas import panels
from tests.helpers import fit, fit_ordinal, study

DATA = study()


def render(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_report_figure_leaves_global_state_alone(main_effects):
    settings = matplotlib.rcParams.copy()
    figure = render(main_effects.gof().plot())
    titles = [ax.get_title().split()[1] for ax in figure.axes]
    assert titles == ["Observed", "Calibration", "Cluster", "Partition", "Cumulative", "Influence"]
    assert matplotlib.rcParams.copy() == settings and not pyplot.get_fignums()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_panels_that_do_not_apply_are_left_out(main_effects):
    own = Figure()
    assert main_effects.gof(["link"]).plot(own, envelope=False) is own and len(own.axes) == 3
    assert len(render(fit_ordinal(DATA).gof().plot()).axes) == 6


def test_each_plot_takes_an_ax(main_effects):
    gof = main_effects.gof
    results = [gof.partition(), gof.deciles(), gof.cumulative_residuals(), gof.influence()]
    for plot in [*(each.plot for each in results), gof.plot_qq]:
        figure = Figure()
        ax = figure.subfigures(1, 2)[0].subplots()
        assert plot(ax=ax) is figure and ax.has_data()


def test_the_qq_plot_shows_the_cluster_residuals():
    res = fit(DATA, "count ~ x")
    ax = res.gof.plot_qq(envelope=False).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(res.gof.cluster_residuals().q))
    assert "Chi-square quantile (4 df)" in ax.get_xlabel() and not ax.collections
    res = fit(study(unequal=True), "count ~ x")
    ax = render(res.gof.plot_qq(["deviance", "anscombe"], n_resamples=19)).axes[0]
    expected = np.sort(res.gof.cluster_residuals("deviance").normalized)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert legend(ax)[:2] == ["Deviance", "Anscombe"] and len(ax.collections) == 2


def test_models_drawn_together_share_the_smallest_scale():
    fits = {"_null": fit(DATA, "count ~ 1"), "full": fit(DATA, "count ~ x + arm")}
    ax = gof_gee.plot_qq(fits).axes[0]
    q = fits["_null"].gof.cluster_residuals(scale=fits["full"].gof.criteria()["scale"]).q
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(q))
    assert legend(ax) == ["_null", "full"]
    assert len(gof_gee.plot_qq(fits, ["pearson", "deviance"]).axes) == 2


def test_by_occasion():
    gof = fit(DATA, "count ~ x + t").gof
    figure = render(gof.plot_qq(["pearson", "anscombe"], by_occasion=True))
    assert [ax.get_title() for ax in figure.axes] == [f"t = {t}" for t in range(4)]
    ax = Figure().subplots()
    gof.plot_qq(ax=ax, by_occasion=True)
    assert len(legend(ax)) == 4
    with pytest.raises(GofError, match="time="):
        fit(DATA, "count ~ x").gof.plot_qq(by_occasion=True)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"weights": 1.0 + DATA.id % 2}, "weighted fit"),
        ({"family": sm.families.Tweedie(var_power=1.5)}, "Tweedie"),
    ],
)
def test_no_envelope_and_why(options, reason):
    with pytest.warns(GofWarning, match=reason):
        ax = fit(DATA, "count ~ x", **options).gof.plot_qq().axes[0]
    assert not ax.collections and any(reason in text.get_text() for text in ax.texts)


def test_dollars_and_long_names_are_text():
    name = r"cost in $ \frac{ per $ " + "very long " * 20
    data = DATA.assign(id=r"$\bad{ " + DATA.id.astype(str) + "$", **{name: DATA.x})
    design = sm.add_constant(data[[name]])
    res = sm.GEE(data.normal.rename(name), design, data.id).fit()
    figure = render(res.gof().plot(envelope=False))
    assert (
        figure.axes[4].get_xlabel().startswith(r"cost in \$")
        and max(map(len, figure.axes[4].get_xlabel().splitlines())) < 50
    )
    render(gof_gee.plot_qq({name: res, "$b^$": res}))


def test_paths_over_dates_and_labels():
    gof, days = fit(DATA, "y ~ x").gof, pd.to_timedelta(DATA.t, "D")
    for over in (days, days + pd.Timestamp("2020-01-01"), "Week " + (DATA.t * 5).astype(str)):
        assert len(render(gof.cumulative_residuals(over).plot()).axes[0].lines) == 31


def test_very_many_clusters_keep_their_tails():
    ranks = shown_ranks(100_000)
    assert len(ranks) <= 1000 and {*range(100), *range(99_900, 100_000)} <= set(ranks)


def test_observed_and_fitted_means():
    weights = 1.0 + DATA.id % 3
    res = fit(DATA, "normal ~ arm + C(t)", weights=weights)
    ax = render(res.gof.plot_fit("t", "arm")).axes[0]
    rows = DATA.assign(w=weights).query("arm == 0 and t == 2")
    mean = sm.WLS(rows.normal, np.ones(len(rows)), rows.w).fit(cov_type="HC1")
    points, _, (bars,) = ax.containers[0]
    assert points.get_ydata()[2] == approx(mean.params.iloc[0]) and legend(ax) == [
        "arm = 0",
        "arm = 1",
    ]
    half = stats.t.ppf(0.975, len(rows) - 1) * mean.bse.iloc[0]
    assert np.ptp(bars.get_segments()[2][:, 1]) == approx(2 * half)
    assert ax.lines[1].get_ydata()[2] == approx(res.fittedvalues[rows.index].mean())


@pytest.mark.parametrize("over", ["x", "site", "day", "wait", None])
@pytest.mark.parametrize("by", [None, "age"])
def test_means_along_any_variable(over, by):
    data = DATA.assign(wait=pd.to_timedelta(DATA.t, "D"))
    data["day"] = data.wait + pd.Timestamp("2020-01-01")
    assert fit(data).gof.plot_fit(over, by).axes[0].has_data()
    assert legend(fit_ordinal(data).gof.plot_fit(over, by).axes[0])[0] == "grade = 0"


def test_with_no_arguments_the_means_show_the_reports_place(main_effects):
    ax = main_effects.gof.plot_fit().axes[0]
    assert ax.get_xlabel() == "time" and legend(ax) == ["drug = 0", "drug = 1"]


def test_an_outlier_is_marked_at_the_edge():
    res = fit(DATA.assign(normal=DATA.normal + 12 * (DATA.index == 9)), "normal ~ x")
    ax = res.gof.plot_qq(envelope=False).axes[0]
    assert (
        ax.get_ylim()[1] < res.gof.cluster_residuals().q.max() / 2
        and "off the axis" in legend(ax)[0]
    )
    assert "2" in [each.get_text() for each in ax.texts]


@pytest.mark.parametrize(("count", "grid"), [(1, (1, 1)), (3, (1, 3)), (4, (2, 2)), (6, (2, 3))])
def test_panels_fill_their_grid(count, grid):
    assert panels(count)[0].get_gridspec().get_geometry() == grid
