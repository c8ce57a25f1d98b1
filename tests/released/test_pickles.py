"""What release 0.1.0 (b60f19a) pickled must still open, print and plot. See make.py."""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest
import statsmodels
from pytest import approx

import gof_gee


@pytest.fixture(scope="module")
def stored():
    path = Path(__file__).with_name(f"statsmodels-{statsmodels.__version__[:4]}.pickle.gz")
    return pickle.loads(gzip.decompress(path.read_bytes()))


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
    assert len(kinds) == 7 and "WeightedGEE" in report["dropout"].advice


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
