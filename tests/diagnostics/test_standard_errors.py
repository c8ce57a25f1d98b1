import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import gof_gee
from gof_gee import GofWarning
from gof_gee import simulation as sim
from tests.helpers import Dense, cov, fit, fit_ordinal, study

pytestmark = pytest.mark.filterwarnings(
    "ignore:With \\d+ clusters", "ignore:weights not implemented"
)

DATA = study(16, 6, unequal=True, shuffle=True)
FITS = {
    "exchangeable": lambda: fit(DATA, "count ~ arm + x", cov_struct=cov.Exchangeable()),
    "weighted": lambda: fit(
        DATA, "normal ~ x", weights=1.0 + DATA.t, cov_struct=cov.Autoregressive(grid=True)
    ),
    "ordinal": lambda: fit_ordinal(DATA, "grade ~ 0 + arm + x"),
}


@pytest.mark.parametrize("name", FITS)
def test_the_corrections_by_brute_force(name):
    res = FITS[name]()
    dense, table = Dense(res), res.gof.standard_errors()
    left = dense.jacobian.T @ dense.precision * dense.weights
    bread = np.linalg.inv(left @ dense.jacobian)
    hat, own = dense.jacobian @ bread @ left, dense.member.T @ dense.member
    for column, power in (("robust", 0), ("kc", -0.5), ("md", -1)):
        corrected = linalg.fractional_matrix_power(np.eye(len(hat)) - hat * own, power).real
        steps = dense.member @ (bread @ left * (corrected @ dense.residual)).T
        assert list(table[column]) == approx(np.sqrt((steps**2).sum(axis=0)), 1e-5)


def test_the_degrees_of_freedom():
    balanced = fit(study(12, 5), "normal ~ arm")
    assert balanced.gof.standard_errors().df["arm"] == approx(10)
    res = fit(DATA, "normal ~ arm + x")
    design, member = res.model.exog, Dense(res).member
    left = np.eye(len(design)) - design @ np.linalg.pinv(design)
    root = linalg.fractional_matrix_power(left * (member.T @ member), -0.5).real
    parts = left @ (member * (np.linalg.pinv(design)[2] @ root)).T
    values = np.linalg.eigvalsh(parts.T @ parts)
    assert res.gof.standard_errors().df["x"] == approx(values.sum() ** 2 / (values**2).sum())


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning", "ignore:The design has"
)
def test_what_cannot_be_estimated_is_named():
    with pytest.warns(GofWarning, match="rests on cluster 7 alone"):
        fit(DATA, "normal ~ x + I(id == 7)").gof.standard_errors()
    with pytest.warns(GofWarning, match="redundant columns"):
        table = fit(
            DATA.assign(twice=2 * DATA.arm), "normal ~ arm + twice + x"
        ).gof.standard_errors()
    assert table.kc["x"] == approx(fit(DATA, "normal ~ arm + x").gof.standard_errors().kc["x"])
    assert list(table.index[table.kc.isna()]) == ["arm", "twice"]


def shifted(data, z):
    """The data with an effect of `arm` that is `z` robust standard errors."""
    res = fit(data, "normal ~ arm + x")
    moved = data.normal + data.arm * (z * res.bse["arm"] - res.params["arm"])
    return data.assign(normal=moved)


@pytest.mark.parametrize(
    ("clusters", "z", "said"), [(12, 2.1, True), (12, 4, False), (40, 1.97, False)]
)
def test_the_report_says_when_the_correction_changes_a_conclusion(clusters, z, said):
    text = " ".join(str(fit(shifted(study(clusters, 20), z), "normal ~ arm + x").gof()).split())
    assert ("change the conclusion for arm" in text) == said


def test_a_cluster_that_decides_significance_is_named():
    data = shifted(study(30), 2.05)
    res = fit(data, "normal ~ arm + x")
    found = res.gof.influence()
    row = found.decisive.set_index("coefficient").loc["arm"]
    without = fit(data[data.id != row.unit], "normal ~ arm + x")
    assert (row.without, row.pvalue_without) == approx(
        (without.params["arm"], without.pvalues["arm"])
    )
    assert row.changes == "significance" and f"Without cluster {row.unit}, arm changes" in repr(
        found
    )
    assert found.summary_frame().dfbetas_x.to_numpy() == approx(
        found.dfbeta.x.to_numpy() / res.bse["x"]
    )
    assert fit(shifted(study(30), 6), "normal ~ arm + x").gof.influence().decisive.empty


def test_compare_marks_the_best_by_what_differs():
    data = study(80, 5)
    data["normal"] = data.x + sim.continuous(0, data.id, correlation=0.7, structure="ar1", rng=0)
    structures = {
        "none": cov.Independence(),
        "equal": cov.Exchangeable(),
        "serial": cov.Autoregressive(grid=True),
    }
    fits = {name: fit(data, "normal ~ x", cov_struct=each) for name, each in structures.items()}
    table = gof_gee.compare(fits)
    assert list(table.index[table.best]) == ["serial"] and table.attrs["criterion"] == "sgpc"
    assert list(table.correlation) == approx(
        [0, *(fits[k].cov_struct.dep_params for k in ("equal", "serial"))]
    )
    assert table.misfit["none"] == fits["none"].gof().misfit["estimate"]
    table = gof_gee.compare({"other": fit(data, "normal ~ other"), "x": fits["none"]})
    assert list(table.best) == [False, True] and table.attrs["criterion"] == "qic"
    with pytest.warns(GofWarning, match="both their mean and"):
        gof_gee.compare({"other": fit(data, "normal ~ other"), "x": fits["serial"]})
    with pytest.warns(GofWarning, match="different weights"):
        weighted = fit(data, "normal ~ x", weights=1.0 + data.arm)
        assert not gof_gee.compare({"weighted": weighted, "x": fits["none"]}).best.any()
