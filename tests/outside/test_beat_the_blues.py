"""Values from R on HSAUR's BtheB: corrected standard errors, AGPC and SGPC, and wgeesel's fits."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from benchmarks.public_data import beat_the_blues
from gof_gee import WeightedGEE
from tests.helpers import Binomial, cov

DATA = beat_the_blues()
FAMILY = {"high": Binomial, "bdi": sm.families.Gaussian}


def plain(response, structure):
    options = {"family": FAMILY[response](), "cov_struct": structure()}
    return smf.gee(f"{response} ~ month * tau", "id", DATA.dropna(), **options).fit(ctol=1e-10)


def test_corrected_standard_errors():
    res = plain("high", cov.Exchangeable)
    table = res.gof.standard_errors()
    expected = {
        "robust": [0.24085802, 0.05586051, 0.39282775, 0.07930997],
        "kc": [0.24334017, 0.05672806, 0.39701628, 0.08055306],
        "fg": [0.24352812, 0.05679498, 0.39929393, 0.08153355],
        "md": [0.24584965, 0.05761019, 0.40125217, 0.08181797],
    }
    for name, values in expected.items():
        assert list(table[name]) == approx(values, 1e-6)
    assert list(table.model) == approx(res.standard_errors("naive"))
    assert list(table) == ["model", "robust", "kc", "fg", "md", "df"]


@pytest.mark.parametrize(
    ("response", "structure", "expected"),
    [
        ("bdi", cov.Independence, [2883.6700, 2894.0907]),
        ("bdi", cov.Exchangeable, [2696.6247, 2709.6505]),
        ("high", cov.Exchangeable, [403.99923, 417.02508]),
    ],
)
def test_gaussian_pseudo_likelihood(response, structure, expected):
    assert list(plain(response, structure).gof.criteria()[["agpc", "sgpc"]]) == approx(
        expected, 1e-7
    )


def weighted(response, structure, data=DATA):
    options = {"family": FAMILY[response](), "cov_struct": structure, "pooled": True}
    formula = f"{response} ~ month * tau"
    return WeightedGEE.from_formula(
        formula, "id", data, time="month", dropout="tau + bdi", **options
    ).fit()


@pytest.mark.parametrize(
    "data", [DATA, DATA.dropna().sample(frac=1, random_state=0)], ids=["rows", "none"]
)
@pytest.mark.parametrize(
    ("response", "serial", "expected"),
    [
        ("high", False, [0.56078888, -0.26754391, 0.67174343, 0.12564889, 0.44449909]),
        ("high", True, [0.75605152, -0.27923222, 0.64941655, 0.11968461, 0.58845426]),
        ("bdi", True, [21.613083, -1.6541811, 2.2166614, 0.65856999, 0.76654901]),
    ],
)
def test_wgeesel(response, serial, expected, data):
    res = weighted(response, cov.Autoregressive(grid=True) if serial else cov.Exchangeable(), data)
    assert [*res.params, res.cov_struct.dep_params] == approx(expected, 1e-5)


def test_wgeesel_standard_errors():
    """wgeesel allows for the weights by a regression on their scores, which is the same in large
    samples."""
    expected = np.array([0.25362585, 0.06821518, 0.41252709, 0.09402341])
    assert weighted("high", cov.Exchangeable()).bse.to_numpy() == approx(expected, 0.03)
