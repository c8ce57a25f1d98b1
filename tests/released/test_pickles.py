"""What releases 0.1.0 (b60f19a), 0.2.0 (4020aed) and 0.3.0 (54e10ed) pickled must still open."""

import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels
from pytest import approx

import gof_gee

RELEASES = ["0.1.0", "0.2.0", "0.3.0"]


def file(release):
    name = f"{release}-statsmodels-{statsmodels.__version__[:4]}.pickle.gz"
    return Path(__file__).with_name(name)


def opened(release):
    return pickle.loads(gzip.decompress(file(release).read_bytes()))


@pytest.fixture(scope="module", params=RELEASES)
def stored(request):
    return opened(request.param)


@pytest.fixture(scope="module", params=RELEASES[1:])
def later(request):
    return opened(request.param)


@pytest.fixture(scope="module")
def third():
    return opened("0.3.0")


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


def test_everything_prints_as_it_did_when_it_was_stored(third):
    objects, printed = third[0], third[1]["printed"]
    assert len(printed) > 20
    for name, text in printed.items():
        assert str(objects[name]) == text
        assert str(pickle.loads(pickle.dumps(objects[name]))) == text
        assert objects[name]._repr_html_()
        assert not hasattr(objects[name], "plot") or objects[name].plot().axes


def test_effects(third):
    objects, facts = third
    assert len(facts["verdicts"]) == 4
    for name, verdict in facts["verdicts"].items():
        effect = objects[name]
        assert effect.verdict == verdict and "flexible mean" in effect.summary().as_latex()
        expected = pd.DataFrame(facts["effect tables"][name])
        pd.testing.assert_frame_equal(effect.table, expected, check_dtype=False)


def test_an_ordinal_fit(third):
    objects, facts = third
    res = objects["partial odds"]
    np.testing.assert_allclose(res.predict(), facts["shares"])
    np.testing.assert_allclose(res.model.fit().params, res.params, rtol=1e-4)
    assert res.gof().pvalue == approx(objects["partial odds report"].pvalue)
    # The flexible mean has since gained terms.
    effects = res.gof.effect("progabide"), objects["ordinal effect"]
    now, stored = (each.table.query("analysis != 'flexible mean'").estimate for each in effects)
    np.testing.assert_allclose(now, stored, 1e-5)


@pytest.mark.parametrize("release", RELEASES)
def test_pickles_open_where_the_package_is_not_yet_imported(release):
    # statsmodels opens a formula fit only from a few calls deep.
    load = f"(lambda: (lambda: pickle.load(gzip.open({str(file(release))!r})))())()"
    code = f"import gzip, pickle; print(len({load}[0]))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert int(done.stdout) == len(opened(release)[0])
