"""What releases 0.1.0 (b60f19a) and 0.2.0 (4020aed) pickled must still open, print and plot."""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest
import statsmodels
from pytest import approx

import gof_gee


def opened(release):
    name = f"{release}-statsmodels-{statsmodels.__version__[:4]}.pickle.gz"
    return pickle.loads(gzip.decompress(Path(__file__).with_name(name).read_bytes()))


@pytest.fixture(scope="module", params=["0.1.0", "0.2.0"])
def stored(request):
    return opened(request.param)


@pytest.fixture(scope="module")
def later():
    return opened("0.2.0")


def test_reports(stored):
    (objects, facts), kinds = stored, set()
    report = objects["report"]
    assert report.pvalue == facts["pvalue"] and list(report.suggestions.term) == facts["terms"]
    expected = pd.DataFrame(facts["frame"]).rename_axis("test")
    pd.testing.assert_frame_equal(report.to_frame(), expected, check_dtype=False)
    for each in (report, objects["ordinal report"]):
        assert "rejected" in str(each) and "rejected" in each.summary().as_latex()
        assert len(each.plot().axes) >= 3
        assert str(pickle.loads(pickle.dumps(each))) == str(each)
        for result in each.results.values():
            kinds.add(type(result).__name__)
            assert result.name in str(result) and result.name in result._repr_html_()
            assert not hasattr(result, "plot") or result.plot().axes
    assert len(kinds) >= 7 and "WeightedGEE" in report["dropout"].advice


def test_other_results(stored):
    objects = stored[0]
    assert "Not applicable" in str(objects["skipped"]) and "link" in objects["summary"].as_html()
    influence = objects["influence"]
    assert "largest" in repr(influence) and influence.plot().axes
    assert influence.summary_frame().leverage.sum() == approx(4)


def test_a_weighted_fit(stored):
    res, facts = stored[0]["weighted"], stored[1]
    assert isinstance(res.model, gof_gee.WeightedGEE) and "drug" in str(res.summary())
    assert list(res.bse) == facts["bse"] and list(res.model.fit().bse) == approx(facts["bse"])
    assert res.gof.partition("drug", method="sandwich").statistic == approx(facts["T_S"])
    assert len(res.retention) == 3 and len(res.dropout_models) == 1 and res.weights.max() > 1
    assert "rejected" in str(res.gof())


@pytest.mark.parametrize("name", ["path", "empty path", "logit path", "weighted path"])
def test_refinement_paths(later, name):
    path, facts = later[0][name], later[1]
    assert path.accepted == facts["accepted"][name]
    for table in ("steps", "effects"):
        found = getattr(path, table).reset_index(drop=True)
        pd.testing.assert_frame_equal(found, pd.DataFrame(facts[table][name]), check_dtype=False)
    assert path.stopped in ("not rejected", "slight", "budget", "nothing helps")
    assert path.formula in " ".join(str(path).split()) and "refinement" in path.summary().as_latex()
    assert path.plot().axes and "rejected" in str(path.report) and len(path.result.params) > 1
    assert str(pickle.loads(pickle.dumps(path))) == str(path)


def test_reports_with_checks_of_assumptions(later):
    objects, facts = later
    assert list(objects["counts report"].misfit) == facts["misfit"]
    for name in ("counts report", "weighted report"):
        report = objects[name]
        assert "rejected" in str(report.summary(full=True)) and report.plot().axes
        assert "rejected" in report._repr_html_() and len(report.suggestions)
    for name in ("variance", "correlation", "zeros", "weighting"):
        assert name in str(objects[name]) and objects[name].code == ""


@pytest.mark.parametrize("name", ["weighted counts", "weighted ordinal"])
def test_later_weighted_fits(later, name):
    res, errors = later[0][name], later[1]["later bse"][name]
    assert list(res.bse) == errors and list(res.model.fit().bse) == approx(errors, rel=1e-4)
    assert "rejected" in str(res.gof()) and res.gof.effect("base").table.estimate.notna().all()
