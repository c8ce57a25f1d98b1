"""The smoothing test against dense formulas, its level, and a planted bump."""

from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import gof_gee
from benchmarks import open_ends
from tests.helpers import Dense, assert_near_five_percent, dummies, fit, study


def planted(fault, size, n=200, rng=0):
    data = open_ends.generate("normal", fault, size, n, np.random.default_rng(rng))
    return gof_gee.fast_fit(smf.gee(open_ends.FORMULA, "id", pd.DataFrame(data)))


def bumps(values):
    ranks = (stats.rankdata(values) - 0.5) / len(values)
    return stats.norm.pdf(ranks[:, None], [0.1, 0.3, 0.5, 0.7, 0.9], 0.13)


def products(one, other):
    return np.column_stack([a * b for a, b in product(one.T, other.T)])


def test_le_cessie_and_van_houwelingens_statistic_by_dense_formulas():
    """r' K r for the kernel K = Z Z' of the bumps, against Satterthwaite's scaled chi-square.

    With one 0/1 response to a cluster, the variance is that of their test for independent data.
    """
    data = study(500, size=1)
    res = fit(data, "y ~ arm + age + x")
    dense = Dense(res)
    columns = {"age": bumps(data.age), "x": bumps(data.x), "arm": dummies(data.arm)}
    table = res.gof.smooth().table.set_index("over")
    assert set(table.index) == {"age", "x", "age and x", "age and arm", "x and arm"}
    for over, row in table.iterrows():
        parts = [columns[name] for name in over.split(" and ")]
        surface = parts[0] if len(parts) == 1 else products(*parts)
        squares = dense.residual @ surface @ surface.T @ dense.residual
        adjusted = dense.added(surface)
        roots = np.linalg.eigvalsh(adjusted.T @ np.linalg.inv(dense.precision) @ adjusted)
        scale, df = (roots**2).sum() / roots.sum(), roots.sum() ** 2 / (roots**2).sum()
        chi_square = stats.chi2.sf(squares / scale, df)
        # Wilson and Hilferty's cube root is good to about 0.01, and 1,999 flips to 0.04.
        assert np.exp(-row.statistic) == approx(chi_square, abs=0.01)
        assert row.pvalue == approx(chi_square, abs=0.05)


def test_its_level():
    pvalues = [
        planted("none", 0, 60, seed).gof.smooth(n_resamples=199).pvalue for seed in range(300)
    ]
    assert_near_five_percent({"tested": 300, "rejections": (np.array(pvalues) <= 0.05).sum()})


def test_it_finds_a_bump_and_says_where():
    found = planted("local bump", 2).gof.smooth()
    assert found.pvalue < 0.001 and found.table.iloc[0, 0] == "x and z"
    assert "higher than fitted" in " ".join(str(found).split())
