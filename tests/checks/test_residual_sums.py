"""Pearson and sum-of-squares tests with Lin's moment estimates, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import block_diag

from gof_gee import GofError, NotApplicableError
from tests.helpers import Dense, cov, fit, fit_ordinal, study

DATA = study(90, size=3)
N, T = 90, 3
FITS = {1: fit(DATA, cov_struct=cov.Exchangeable()), 3: fit_ordinal(DATA)}


def moment_covariance(kind, probability, residual, slopes, as_printed):
    j = probability.shape[1]
    sd = np.sqrt(probability * (1 - probability))
    e = (residual / sd).reshape(N, T, j)
    pairs = [(s, t) for s in range(T) for t in range(s + 1, T)]
    product = {(s, t): e[:, s].T @ e[:, t] for s, t in pairs}
    step = (product[0, 1] + product[1, 2]) / (2 * (N - slopes))
    common = sum(product.values()) / (3 * N - slopes)
    blocks = []
    for i in range(N):
        matrix = np.zeros((T, j, T, j))
        for s, t in pairs:
            matrix[s, :, t] = {
                "independence": 0,
                "ar1": np.linalg.matrix_power(step, t - s),
                "exchangeable": common if as_printed else (common + common.T) / 2,
                "unstructured": product[s, t] / (N - slopes),
            }[kind]
            matrix[t, :, s] = matrix[s, :, t].T
        scale = sd[T * i : T * i + T].ravel()
        matrix *= np.outer(scale, scale).reshape(matrix.shape)
        for t, p in enumerate(probability[T * i : T * i + T]):
            own = np.diag(p) - np.outer(p, p)
            matrix[t, :, t] = (
                np.diag(np.diag(own)) if as_printed and kind == "independence" else own
            )
        blocks.append(matrix.reshape(T * j, T * j))
    return block_diag(*blocks)


@pytest.mark.parametrize("as_printed", [False, True])
@pytest.mark.parametrize("kind", ["independence", "ar1", "exchangeable", "unstructured"])
@pytest.mark.parametrize("j", [1, 3])
def test_moment_estimates(j, kind, as_printed):
    res, dense = FITS[j], Dense(FITS[j])
    to_category = np.kron(np.eye(N * T), np.eye(j, k=-1) - np.eye(j))
    probability = -np.diff(dense.mean.reshape(-1, j), prepend=1)
    residual = (to_category @ dense.residual).reshape(-1, j)
    covariance = moment_covariance(kind, probability, residual, 4, as_printed)
    variance = (probability * (1 - probability)).ravel()
    if as_printed:
        jacobian, precision = variance[:, None] * dense.design, np.linalg.inv(covariance)
    else:
        back = np.linalg.inv(to_category)
        jacobian, precision = to_category @ dense.jacobian, back.T @ dense.precision @ back
    hat = jacobian @ np.linalg.solve(jacobian.T @ precision @ jacobian, jacobian.T @ precision)
    for test, weight in ((res.gof.pearson, 1 / variance), (res.gof.sum_of_squares, 1)):
        adjusted = (weight * (1 - 2 * probability.ravel())) @ (np.eye(len(hat)) - hat)
        result = test(kind, as_printed)
        assert result.variance == approx(adjusted @ covariance @ adjusted)
        assert result.observed == approx((weight * residual.ravel() ** 2).sum())


@pytest.mark.parametrize("kind", ["model", "empirical"])
def test_the_printed_hat_matrix_is_right_for_a_logistic_model(kind):
    assert FITS[1].gof.pearson(kind, True).variance == approx(FITS[1].gof.pearson(kind).variance)


def test_an_indefinite_estimate_is_repaired():
    res = fit_ordinal(study(14, size=8))
    result = res.gof.sum_of_squares("unstructured")
    assert result.variance > 0 and any("not positive definite" in note for note in result.notes)


def test_occasions_for_serial_estimates():
    res = fit(DATA, "y ~ x + age")
    with pytest.raises(GofError, match="needs the occasions"):
        res.gof.pearson("ar1")
    with pytest.raises(GofError, match="repeats within a cluster"):
        res.gof.pearson("ar1", time="arm")
    with pytest.raises(GofError, match="visits that the clusters share"):
        res.gof.pearson("unstructured", time="other")
    expected = res.gof.pearson("ar1", time="t").variance
    assert res.gof.pearson("ar1", time=DATA.t + DATA.other / 100).variance == approx(expected)
    serial = fit(DATA, "y ~ x + age", cov_struct=cov.Autoregressive(grid=True)).gof
    assert serial.pearson("ar1").variance == approx(serial.pearson("ar1", time="t").variance)
    labels = pd.Series(["baseline", "midway", "end"])[DATA.t].to_numpy()
    with pytest.raises(GofError, match="ordered categorical"):
        res.gof.pearson("ar1", time=labels)


def test_where_the_tests_do_not_apply(main_effects):
    assert any("only discrete" in note for note in main_effects.gof.pearson("model").notes)
    for formula in ("y ~ 1", "y ~ arm * site"):
        with pytest.raises(NotApplicableError, match="saturated"):
            fit(DATA, formula, cov_struct=cov.Exchangeable()).gof.sum_of_squares()
    with pytest.raises(NotApplicableError, match="0/1"):
        fit(DATA, "count ~ x").gof.pearson()
    with pytest.raises(GofError, match="covariance='robust' is not a known"):
        main_effects.gof.pearson("robust")
