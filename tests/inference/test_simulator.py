import numpy as np
import pytest

from gof_gee import NotApplicableError
from tests.helpers import Binomial, cov, fit, fit_ordinal, study

IDS = np.arange(120_000) // 3
MEANS = np.tile([0.1, 0.4, 0.7], 40_000)
DATA = study(80)


def assert_mean(values, expected):
    """Within 4.5 standard errors, along the first axis."""
    error = 4.5 * values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= error).all()


@pytest.mark.parametrize("response", ["y", "count", "normal", "positive", "grade"])
@pytest.mark.parametrize("structure", ["exchangeable", "ar", "independence"])
def test_simulated_responses_have_the_fits_means_and_correlation(response, structure):
    if response == "grade":
        res = fit_ordinal(DATA)
        above = res.fittedvalues.to_numpy().reshape(-1, 3)
        mean, variance = above.sum(1), above @ [1, 3, 5] - above.sum(1) ** 2
    else:
        make = {"exchangeable": cov.Exchangeable, "ar": lambda: cov.Autoregressive(grid=True)}
        res = fit(
            DATA, f"{response} ~ arm + x + t", cov_struct=make.get(structure, cov.Independence)()
        )
        mean = res.fittedvalues.to_numpy()
        variance = res.family.variance(mean) * res.gof.criteria()["scale"]
    drawn = res.gof.simulate(600, rng=0)
    assert drawn.index.equals(DATA.index)
    e = ((drawn.to_numpy().T - mean) / np.sqrt(variance)).reshape(600, 80, 4)
    assert_mean(e.mean(axis=1), 0)
    assert_mean((e * (mean > np.median(mean)).reshape(80, 4)).mean(axis=(1, 2)), 0)
    assert_mean((e**2).mean(axis=(1, 2)), 1)
    observed = ((DATA[response] - mean) / np.sqrt(variance)).to_numpy().reshape(1, 80, 4)
    pairs = np.eye(4, k=1) if structure == "ar" and response != "grade" else 1 - np.eye(4)

    def correlation(values):
        return np.einsum("dns,st,dnt->d", values, pairs, values) / pairs.sum() / 80

    assert_mean(correlation(e), correlation(observed)[0] / (observed**2).mean())


def test_a_nested_fit_is_simulated_with_its_working_correlation():
    res = fit(DATA, "y ~ x", cov_struct=cov.Nested(), dep_data="0 + I(t // 2)")
    mean = res.fittedvalues.to_numpy()
    e = ((res.gof.simulate(600, rng=0).to_numpy().T - mean) / np.sqrt(mean * (1 - mean))).reshape(
        -1, 4
    )
    assert_mean(e[:, :1] * e[:, 1:], res.cov_struct.covariance_matrix(mean[:4], 0)[0][0, 1:])
    with pytest.raises(NotApplicableError, match="proportions or rates"):
        fit(DATA, "I(y / 2 + 0.1) ~ x", Binomial()).gof.simulate(1)


def test_overdispersed_successes_have_the_fits_means_and_scale():
    rng, trials = np.random.default_rng(0), np.full(len(DATA), 12)
    data = DATA.assign(share=rng.binomial(trials, rng.beta(2, 4, len(DATA))) / trials)
    res = fit(data, "share ~ x", Binomial(), weights=trials)
    mean, draws = res.fittedvalues.to_numpy(), res.gof.simulate(400).to_numpy().T
    assert_mean(draws.mean(axis=1), mean.mean())

    def scale(shares):
        return (trials * (shares - mean) ** 2 / (mean * (1 - mean))).sum(axis=-1)

    assert_mean(scale(draws) / len(mean), scale(data.share.to_numpy()) / (len(mean) - 2))
