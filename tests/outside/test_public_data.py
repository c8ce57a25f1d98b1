"""What an analyst is told about first-try models of twenty public data sets."""

import itertools
from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.backends.backend_agg import FigureCanvasAgg

import gof_gee
from benchmarks.public_data import CASES

pytestmark = pytest.mark.filterwarnings(
    "ignore:With \\d+ clusters",
    "ignore:No test of the model",
    "ignore:Iteration limit",
    "ignore:statsmodels reports",
)


@cache
def fitted(name):
    return CASES[name].fit()


@cache
def report(name):
    return fitted(name).gof()


def words(shown):
    return " ".join(str(shown).split())


@pytest.mark.parametrize("name", CASES)
def test_the_report_is_short_and_answers_first(name):
    lines = str(report(name)).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 88
    assert any(line.startswith("The model is") for line in lines[:6])
    full = words(report(name).summary(full=True))
    assert all(words(note) in full for each in report(name).results.values() for note in each.notes)


def labels(figure):
    for ax in figure.axes:
        yield from (ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts)
        yield from ax.get_legend().get_texts() if ax.get_legend() else ()
        for axis, at in ((ax.xaxis, 0), (ax.yaxis, 1)):
            low, high = sorted(axis.get_view_interval())
            yield from (t for t in axis.get_ticklabels() if low <= t.get_position()[at] <= high)


@pytest.mark.parametrize(
    "name", ["milk", "chickweight", "mathachieve", "epil", "koch", "wine", "cbpp"]
)
def test_no_label_overprints_another_or_is_cut_short(name):
    figure = report(name).plot(envelope=name == "epil")
    FigureCanvasAgg(figure).draw()
    texts = [each for each in [*labels(figure), *figure.texts] if each.get_text()]
    assert not any("..." in each.get_text() for each in texts)
    boxes = {each: each.get_window_extent().padded(-0.5) for each in texts}
    pairs = itertools.combinations(texts, 2)
    assert not [(a.get_text(), b.get_text()) for a, b in pairs if boxes[a].overlaps(boxes[b])]
    assert all(
        figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes.values()
    )


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("milk", "Most at Time = 1: observed 3.83"),
        ("pbcseq", "skewed residuals"),
        ("pbcseq", "Dropout was not tested"),
        ("epil", "overdispersed 5.1-fold"),
        ("chickweight", "Diet = 1 or 2"),
        ("mathachieve", "The effect of SES is"),
        ("oxboys", "slight"),
        ("orthodont", "SDs (0.00 to"),
        ("soybean", "gross"),
        ("cbpp", "The model is saturated"),
    ],
)
def test_what_is_said(name, said):
    assert said in words(report(name))


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("milk", "cr(Time"),
        ("contraception", "I(age ** 2)"),
        ("orthodont", "Sex:age"),
    ],
)
def test_one_step_repairs(name, term):
    path = fitted(name).gof.refine()
    assert path.accepted and len(path.steps) == 2 and term in path.formula
    assert path.formula == report(name).suggestions.formula[0]


@pytest.mark.filterwarnings("ignore:Extreme weights")
@pytest.mark.parametrize("name", ["milk", "chickweight", "bacteria", "cbpp", "pbcseq"])
def test_the_dropout_advice_runs(name):
    result = (
        fitted(name).gof.dropout(visits=[0, 1.5, 3.5, 6.5])
        if name == "pbcseq"
        else report(name)["dropout"]
    )
    res = eval(result.advice, {"gof_gee": gof_gee, "sm": sm, "np": np, "data": CASES[name].data})
    assert res.nobs == fitted(name).nobs and f"{res.weights.max():.3g}" in result.cost
    assert type(res.cov_struct) is CASES[name].structure and np.isfinite(res.bse).all()
    assert "The weights (up to" in words(res.gof())


@pytest.mark.parametrize("name", ["fatalities", "chickweight", "soybean"])
def test_the_variance_plots_ticks_stand_apart(name):
    figure = fitted(name).gof.variance().plot()
    FigureCanvasAgg(figure).draw()
    low, high = figure.axes[0].get_xlim()
    ticks = figure.axes[0].get_xticklabels(which="both")
    shown = [each for each in ticks if each.get_text() and low <= each.get_position()[0] <= high]
    pairs = itertools.combinations([each.get_window_extent() for each in shown], 2)
    assert len(shown) > 2 and not any(one.overlaps(other) for one, other in pairs)
