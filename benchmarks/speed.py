"""Time and memory beside statsmodels, measured side by side: python -m benchmarks.speed [case]."""

import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.common import save
from benchmarks.designs import BINOMIAL, layout
from gof_gee import datasets
from gof_gee import simulation as sim

FORMULA = "y ~ arm + age + x + t"


def trial(clusters, size=4, ordinal=False, correlation=0.4):
    rng = np.random.default_rng(0)
    ids, t = layout(clusters, size)
    data = pd.DataFrame({"id": ids, "t": t if np.max(size) == 4 else t / t.max(), "arm": ids % 2})
    data["age"], data["x"] = rng.normal(size=clusters)[ids], rng.normal(size=len(ids))
    predictor = (0.5 * data.arm + 0.4 * data.age + 0.5 * data.x + 0.1 * data.t - 0.4).to_numpy()
    if not ordinal:
        return data.assign(y=sim.binary(expit(predictor), ids, correlation=correlation, rng=rng))
    probabilities = np.diff(expit(np.array([-1, 0, 1]) - predictor[:, None]), prepend=0, append=1)
    return data.assign(y=sim.ordinal(probabilities, ids, correlation=correlation, rng=rng))


def timed(function, repeats=5):
    """The shortest of `repeats` times, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def model_of(data, structure=sm.cov_struct.Exchangeable, formula=FORMULA):
    return smf.gee(formula, "id", data, family=BINOMIAL, cov_struct=structure())


def timed_fit(build, repeats=3):
    """The time of `.fit()` alone, without building the model."""
    return min((timed(build().fit, 1) for _ in range(repeats)), key=lambda each: each[0])


def share(case, ours, theirs, target):
    return case, f"{ours:.3g} s / {theirs:.3g} s", ours / theirs, target


def large():
    data = trial(100_000)
    fit_time, res = timed_fit(lambda: model_of(data), 1)

    def by_statsmodels():
        cells = data.assign(cell=(2 * data.arm + (data.age > 0)) * 4 + data.t)
        larger = model_of(cells, formula="y ~ C(cell) + age + x")
        return larger.compare_score_test(res)

    theirs, expected = timed(by_statsmodels, 1)
    ours, found = timed(lambda: res.gof.partition({"arm": None, "age": [0]}, "t", "sandwich"))
    assert np.isclose(found.statistic, expected["statistic"], rtol=1e-6)
    yield share("partition / compare_score_test, 100,000 clusters", ours, theirs, 1 / 50)
    whole, memory = timed(res.gof)[0], peak_megabytes(res.gof)
    yield share("res.gof() / fit, 100,000 clusters", whole, fit_time, 0.1)
    yield "res.gof() extra MB, 100,000 clusters", "", memory, 400
    yield share("influence / fit, 100,000 clusters", timed(res.gof.influence)[0], fit_time, 0.05)
    tenth = model_of(trial(10_000)).fit()
    yield share("res.gof() time, 100,000 / 10,000 clusters", whole, timed(tenth.gof)[0], 12)
    yield "res.gof() memory, 100,000 / 10,000 clusters", "", memory / peak_megabytes(tenth.gof), 12


def small():
    data = trial(400)
    fit_time, res = timed_fit(lambda: model_of(data), 7)
    yield share("res.gof() / fit, 400 clusters", timed(lambda: res.gof(), 7)[0], fit_time, 0.5)


def ordinal():
    data = trial(5_000, ordinal=True)

    def build():
        structure = sm.cov_struct.GlobalOddsRatio("ordinal")
        return smf.ordinal_gee(FORMULA + " - 1", "id", data, cov_struct=structure)

    fit_time, res = timed_fit(build, 1)
    case = "res.gof() / fit, ordinal GlobalOddsRatio, 5,000 clusters"
    yield share(case, timed(lambda: res.gof())[0], fit_time, 0.25)


def unequal():
    data = trial(2_000, np.random.default_rng(0).integers(1, 201, 2_000))
    fit_time, res = timed_fit(lambda: model_of(data))
    case = "res.gof() / fit, 2,000 clusters of 1 to 200"
    yield share(case, timed(lambda: res.gof())[0], fit_time, 0.25)


def huge_clusters():
    data = trial(30, 10_000, correlation=0.05)  # statsmodels' Exchangeable diverges at 0.4
    for name, structure in {
        "Independence": sm.cov_struct.Independence,
        "Exchangeable": sm.cov_struct.Exchangeable,
        "AR(1)": lambda: sm.cov_struct.Autoregressive(grid=True),
    }.items():
        memory = peak_megabytes(model_of(data, structure).fit().gof)
        yield f"res.gof() extra MB, 30 clusters of 10,000, {name}", "", memory, 500


def envelope():
    data = datasets.load_depression()
    fit_time, res = timed_fit(lambda: model_of(data, formula="normal ~ time + severe + drug"))
    case = "plot_qq with 199 refits / one fit, depression"
    yield share(case, timed(lambda: res.gof.plot_qq())[0], fit_time, 10)


def importing():
    script = (
        "from time import perf_counter as now; a = now(); import statsmodels.api; b = now(); "
        "import gof_gee; print(now() - b, b - a)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(5)]
    ours, theirs = np.array(runs, dtype=float).min(axis=0)
    yield share("import gof_gee / import statsmodels.api", ours, theirs, 0.1)


CASES = [large, small, ordinal, unequal, huge_clusters, envelope, importing]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [case for case in CASES if not sys.argv[1:] or case.__name__ in sys.argv[1:]]
    table = pd.DataFrame(
        [row for case in chosen for row in case()], columns=["case", "times", "measured", "target"]
    )
    table["met"] = table.measured <= table.target
    print(table.to_string(index=False, float_format="{:.3g}".format))
    if chosen == CASES:
        save("speed", table)
