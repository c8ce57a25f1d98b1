"""The values, groups and scales that an effect compares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from gof_gee import GofAccessor, GofError
from tests.helpers import Poisson, fit, study

DATA = study(90, size=6)


def fitted(effect):
    return effect.table.query("analysis == 'as fitted'")


def gaps(res, data):
    return res.predict(data.assign(arm=1)) - res.predict(data.assign(arm=0))


def test_any_value_within_the_range_of_a_number():
    res = fit(DATA, "normal ~ arm + t + I(t ** 2)")
    table = res.gof.effect("t", [0.5, 3.25]).table.set_index("analysis")
    low, high = (res.predict(DATA.assign(t=each)).mean() for each in (0.5, 3.25))
    assert table.estimate["as fitted"] == approx(high - low)
    assert table.estimate["flexible mean"] == approx(high - low, abs=table.se["as fitted"])
    with pytest.raises(GofError, match="Its values are 0, 1, 2"):
        fit(DATA, "normal ~ C(t)").gof.effect("t", [0.5, 3])


def test_a_term_that_takes_constants_from_the_data_is_known_between_the_values_seen():
    res = fit(DATA, "normal ~ I((age - age.mean()) ** 2) + I(age > age.median())")
    change = np.diff((np.array([30, 60]) - DATA.age.mean()) ** 2)[0]
    expected = (
        change * res.params.filter(like="mean").item() + res.params.filter(like="True").item()
    )
    assert res.gof.effect("age", [30, 60]).table.estimate[0] == approx(expected)


@pytest.mark.parametrize("term", ["dose", "C(dose)"])
def test_values_stored_in_single_precision(term):
    data = DATA.assign(dose=np.float32([0.1, 0.2, 0.7])[DATA.id % 3])
    res = fit(data, f"normal ~ {term}")
    low, high = res.predict(data.groupby("dose").head(1).sort_values("dose")).iloc[[0, 2]]
    assert res.gof.effect("dose", [0.1, 0.7]).table.estimate[0] == approx(high - low)


def test_dates_are_read_as_pandas_reads_them():
    start = pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
    data = DATA.assign(day=start + pd.to_timedelta(7 * DATA.t, "D"))
    res = smf.gee("normal ~ I((day - day.min()).dt.days)", "id", data).fit()
    found = res.gof.effect("day", ["2020-01-01", "2020-01-11"]).table.estimate[0]
    assert found == approx(10 * res.params.iloc[1])
    with pytest.raises(GofError, match="holds dates, and 7 has no unit"):
        res.gof.effect("day", [7, 14])


@pytest.mark.parametrize("cut", ["age >= 66", "age < 24"])
def test_the_usual_values_lie_on_both_sides_of_the_models_cut(cut):
    res = fit(DATA, f"normal ~ I({cut})")
    assert abs(res.gof.effect("age").table.estimate[0]) == approx(abs(res.params.iloc[1]))


@pytest.mark.parametrize(
    ("by", "groups"),
    [
        (["site", "t"], [DATA.site, DATA.t]),
        (("site",), DATA.site),
        ({"age": [40, 60], "site": None}, [pd.cut(DATA.age, [0, 40, 60, 99]), DATA.site]),
        ({"x": 3}, pd.qcut(DATA.x, 3)),
        (list(DATA.site), DATA.site),
        (DATA.x > 0, DATA.x > 0),
    ],
)
def test_each_form_of_by_averages_over_its_groups(by, groups):
    res = fit(DATA, "y ~ arm * (x + age + t) + site")
    effect = res.gof.effect("arm", by=by)
    expected = gaps(res, DATA).groupby(groups, observed=True).mean()
    assert list(fitted(effect).estimate) == approx(list(expected))
    assert fitted(effect).by.is_unique and effect.plot().axes


def test_by_has_a_value_for_each_row_of_the_data_under_frequency_weights():
    data = DATA.assign(n=1 + DATA.id % 3)
    model = smf.glm("count ~ arm * x", data, family=Poisson(), freq_weights=data.n)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data.id})
    is_high = data.x.to_numpy() > 0
    expected = (gaps(res, data) * data.n).groupby(is_high).sum() / data.n.groupby(is_high).sum()
    found = fitted(GofAccessor(res).effect("arm", by=is_high, scale="difference"))
    assert list(found.estimate) == approx(list(expected))


def test_a_group_without_weight_is_named():
    res = fit(DATA, "normal ~ arm", weights=1.5 * (DATA.site != "east"))
    with pytest.raises(GofError, match="weight of 0 where site is east"):
        res.gof.effect("arm", by="site")


def test_only_probabilities_have_risks_and_odds():
    rates = fit(DATA, "y ~ arm", Poisson(), exposure=1 + DATA.t).gof
    assert "rate ratio" in str(rates.effect("arm"))
    assert "risk ratio" in str(fit(DATA, "y ~ arm", Poisson()).gof.effect("arm"))
    rare = fit(DATA.assign(count=DATA["count"] // 5), "count ~ arm").gof
    for gof in (rates, rare):
        with pytest.raises(GofError, match="odds ratio compares probabilities"):
            gof.effect("arm", scale="odds ratio")
    shares = DATA.assign(share=DATA.grade / 3)
    res = fit(shares, "share ~ arm", sm.families.Binomial())
    found = res.gof.effect("arm", scale="odds ratio").table.estimate[0]
    assert found == approx(np.exp(res.params["arm"]))
