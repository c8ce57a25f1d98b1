"""GofTest as users meet it."""

import gc
import inspect
import pickle
import pydoc
import weakref

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import gof_gee
from docs import stubs
from gof_gee import GofError, GofTest, NotApplicableError, WeightedGEE
from gof_gee.checks.registry import TESTS
from tests.helpers import fit, fit_ordinal, study

DATA = study()


def test_help_and_completion(main_effects):
    assert "gof" in dir(main_effects) and set(TESTS) <= set(dir(main_effects.gof))
    for name in TESTS:
        method = getattr(main_effects.gof, name)
        assert {"time", "data", "n_resamples", "rng"} <= set(inspect.signature(method).parameters)
        assert method.__doc__.splitlines()[0] in pydoc.render_doc(gof_gee.GofAccessor)


class Power(GofTest):
    """A power of a variable."""

    name = "power_of"

    def __init__(self, variable="x", power=2):
        self.variable, self.power = variable, power

    def check(self, fit):
        if self.power == 0:
            raise NotApplicableError("A constant.")

    def directions(self, fit):
        return self.added_columns(fit.variable(self.variable) ** self.power)


@pytest.fixture
def registered():
    yield gof_gee.register_test(Power)
    del TESTS["power_of"], gof_gee.GofAccessor.power_of


def test_a_users_test_works_on_every_kind_of_fit(registered):
    seen = DATA[(DATA.t < 3) | (DATA.id % 3 > 0)]
    weighted = WeightedGEE.from_formula("normal ~ x", "id", seen, time="t").fit()
    for res in (fit(DATA), fit_ordinal(DATA), weighted):
        own, built_in = res.gof.power_of("x", power=3), res.gof.added_terms("I(x**3)")
        assert (own.statistic, own.pvalue) == (approx(built_in.statistic), built_in.pvalue)
    assert list(inspect.signature(res.gof.power_of).parameters)[:3] == ["variable", "power", "time"]
    assert res.gof.power_of.__doc__.startswith("A power of a variable.")
    assert "power_of" not in res.gof() and "power_of" in res.gof(["link", "power_of"])
    in_workers = gof_gee.simulation.level(fit(DATA), ["power_of"], n_datasets=30, n_jobs=2)
    assert in_workers.tested["power_of"] == 30
    assert res.gof([Power(power=0), "link"])["power_of"].reason == "A constant."


def test_a_users_reduction_and_mistakes():
    class Largest(GofTest):
        name = "largest"

        def directions(self, fit):
            return np.column_stack([fit.variable("x") > 0, fit.variable("other") > 0])

        def reduce(self, sums, covariance):
            return np.abs(sums).max(axis=1)

    res = fit(DATA)
    sums = [res.resid_response[DATA[name] > 0].sum() for name in ("x", "other")]
    assert res.gof([Largest])["largest"].statistic == approx(np.abs(sums).max())
    for change, message in [
        ({"directions": lambda self, fit: np.ones(3)}, "a row for each"),
        ({"directions": lambda self, fit: fit.mean * np.nan}, "NaN"),
        ({"reduce": lambda self, sums, covariance: 1.0}, "one finite number per row"),
    ]:
        with pytest.raises(GofError, match=message):
            res.gof([type("Broken", (Largest,), change)])
    for name, message in [
        ("link", "built in"),
        ("criteria", "built in"),
        ("a b", "needs a `name`"),
    ]:
        with pytest.raises(GofError, match=message):
            gof_gee.register_test(type("Clash", (Largest,), {"name": name}))
    with pytest.raises(GofError, match="subclass of GofTest"):
        gof_gee.register_test(Largest())


def test_named_sets_of_which_the_best_counts():
    class Powers(GofTest):
        name = "powers"

        def directions(self, fit):
            x = fit.variable("x")
            return self.best_of({f"I(x ** {k})": self.added_columns(x**k) for k in (1, 2, 3)})

        def conclude(self, finding):
            return finding.result(table=finding.search.table, notes=finding.search.contained)

    res = fit(DATA)
    own, built_in = res.gof([Powers])["powers"], res.gof.added_terms(["I(x**2)", "I(x**3)"])
    assert (own.statistic, own.pvalue) == (approx(built_in.statistic), built_in.pvalue)
    assert list(own.table.name) == list(built_in.table.term) and own.notes[0] == "I(x ** 1)"
    assert "I(x ** 3)" in str(own)


def test_the_stub_for_editors_is_up_to_date():
    assert stubs.STUB.read_text(encoding="utf-8") == stubs.stub()


def test_released_arguments_keep_their_places(main_effects):
    gof = main_effects.gof
    by_place, by_name = (
        gof.partition("drug", "time", "model"),
        gof.partition(time="time", method="model", by="drug"),
    )
    assert (by_place.statistic, by_place.method) == (by_name.statistic, "model")
    assert gof.pearson("independence", True).method == "independence"
    with pytest.raises(TypeError):
        gof.link("model")


def test_a_table_given_as_a_function_waits_only_inside_a_report(interaction):
    calls = []

    class Tabled(gof_gee.GofTest):
        name = "tabled"

        def directions(self, fit):
            return self.added_columns(fit.linear_predictor**3)

        def conclude(self, finding):
            return finding.result(table=lambda: calls.append(1) or pd.DataFrame({"a": [1]}))

    report = interaction.gof(tests=[Tabled()])
    assert report.pvalue > 0 and not calls
    assert pickle.loads(pickle.dumps(report))["tabled"].table.a[0] == 1
    assert report["tabled"].table is report["tabled"].table and calls == [1]


def test_a_result_does_not_keep_the_fit_alive(interaction):
    report = interaction.gof()
    held, results = weakref.ref(report._fit), [report["partition"], report["deciles"]]
    del report
    gc.collect()
    assert held() is None and all(len(each.table) for each in results)
