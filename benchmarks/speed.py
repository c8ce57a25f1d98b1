"""Time and memory beside statsmodels, measured side by side: python -m benchmarks.speed [case]."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.common import save
from benchmarks.designs import BINOMIAL, layout
from gof_gee import datasets, fast_fit
from gof_gee import simulation as sim

FORMULA = "y ~ arm + age + x + t"


def trial(clusters, size=4, ordinal=0, correlation=0.4, curvature=0.0, product=0.0):
    rng = np.random.default_rng(0)
    ids, t = layout(clusters, size)
    data = pd.DataFrame({"id": ids, "t": t if np.max(size) == 4 else t / t.max(), "arm": ids % 2})
    data["age"], data["x"] = rng.normal(size=clusters)[ids], rng.normal(size=len(ids))
    predictor = (0.5 * data.arm + 0.4 * data.age + 0.5 * data.x + 0.1 * data.t - 0.4).to_numpy()
    predictor = predictor + curvature * data.x.to_numpy() ** 2
    predictor = predictor + product * (data.arm * data.age).to_numpy()
    if not ordinal:
        return data.assign(y=sim.binary(expit(predictor), ids, correlation=correlation, rng=rng))
    probabilities = np.diff(
        expit(np.linspace(-1, 1, ordinal - 1) - predictor[:, None]), prepend=0, append=1
    )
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


def share(case, ours, theirs):
    return case, f"{ours:.3g} s / {theirs:.3g} s", ours / theirs


def against_score_test(data, res):
    def by_statsmodels():
        cells = data.assign(cell=(2 * data.arm + (data.age > 0)) * 4 + data.t)
        larger = model_of(cells, formula="y ~ C(cell) + age + x")
        return larger.compare_score_test(res)

    theirs, expected = timed(by_statsmodels, 1)
    ours, found = timed(lambda: res.gof.partition({"arm": None, "age": [0]}, "t", "sandwich"))
    assert np.isclose(found.statistic, expected["statistic"], rtol=1e-6)
    return share(f"compare_score_test / partition, {len(data) // 4:,} clusters", theirs, ours)


def by_fast_fit(build, repeats=3):
    models = [build() for _ in range(repeats)]
    return timed(lambda: fast_fit(models.pop()), repeats)


GEEGLM = """
d <- read.csv(commandArgs(TRUE)[1]); library(geepack)
fit <- function() geeglm(y ~ arm + age + x + t, binomial, d, id = id, corstr = "exchangeable")
cat(min(replicate(2, system.time(fit())[["elapsed"]])))
"""


def against_r(data):
    case = "R's geeglm / building, fast_fit and the report, 30,000 clusters"
    ours = timed(lambda: str(fast_fit(model_of(data)).gof()), 3)[0]
    if not shutil.which("Rscript"):
        return case, "skipped: Rscript is not on the PATH", np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := f"{folder}/data.csv")
        run = subprocess.run(
            ["Rscript", "-e", GEEGLM.strip().replace("\n", "; "), path],
            capture_output=True,
            check=False,
        )
    if run.returncode:
        return case, "skipped: R could not run geepack", np.nan
    return share(case, float(run.stdout), ours)


def fitting():
    data, tenfold = trial(30_000), trial(300_000)
    fit_time, res = timed_fit(lambda: model_of(data), 1)
    ours = by_fast_fit(lambda: model_of(data))[0]
    yield share("fit / fast_fit, 30,000 clusters", fit_time, ours)
    yield against_r(data)
    yield against_score_test(data, res)
    effect = timed(lambda: str(res.gof.effect("arm")), 3)[0]
    yield share("effect / fit, 30,000 clusters", effect, fit_time)
    larger, big = by_fast_fit(lambda: model_of(tenfold), 2)
    yield share("fast_fit's time, 300,000 / 30,000 clusters", larger, ours)
    sizes = [peak_megabytes(partial(fast_fit, model_of(each))) for each in (tenfold, data)]
    yield "fast_fit's memory, 300,000 / 30,000 clusters", "", sizes[0] / sizes[1]
    sizes = [peak_megabytes(partial(each.gof.effect, "arm")) for each in (big, res)]
    yield "effect's memory, 300,000 / 30,000 clusters", "", sizes[0] / sizes[1]
    bent = trial(30_000, curvature=0.3, product=0.8)
    wrong = fast_fit(model_of(bent))
    ours, path = timed(wrong.gof.refine, 2)
    assert len(path.steps) == 3
    theirs = timed_fit(lambda: model_of(bent), 1)[0]
    yield share("refine of two steps / fit, 30,000 clusters", ours, theirs)
    few, graded = trial(300), trial(5_000, ordinal=5)
    for case, build in {
        "300 clusters": lambda: model_of(few),
        "ordinal, 5,000 clusters": lambda: smf.ordinal_gee(FORMULA + " - 1", "id", graded),
    }.items():
        yield share(f"fit / fast_fit, {case}", timed_fit(build, 2)[0], by_fast_fit(build)[0])


def printed(res):
    return lambda: str(res.gof())


def large():
    data = trial(100_000)
    fit_time, res = timed_fit(lambda: model_of(data), 1)
    whole, memory = timed(printed(res))[0], peak_megabytes(printed(res))
    yield share("report / fit, 100,000 clusters", whole, fit_time)
    yield "report's extra MB, 100,000 clusters", "", memory
    yield share("influence / fit, 100,000 clusters", timed(res.gof.influence)[0], fit_time)
    tenth = printed(model_of(trial(10_000)).fit())
    yield share("report's time, 100,000 / 10,000 clusters", whole, timed(tenth)[0])
    yield "report's memory, 100,000 / 10,000 clusters", "", memory / peak_megabytes(tenth)


def rejected():
    data = trial(100_000, curvature=0.2)
    fit_time, res = timed_fit(lambda: model_of(data), 1)

    def with_remedies():
        report = res.gof()
        return str(report), report.suggestions

    ours, (_, suggestions) = timed(with_remedies, 2)
    assert suggestions.term[0] == "I(x ** 2)"
    yield share("rejected model's report and remedies / fit, 100,000 clusters", ours, fit_time)
    yield "rejected model's extra MB, 100,000 clusters", "", peak_megabytes(with_remedies)


def longer_clusters():
    long, short = (
        printed(model_of(trial(1_000, size, correlation=0.1)).fit()) for size in (200, 20)
    )
    yield share("report's time, clusters of 200 / of 20", timed(long)[0], timed(short)[0])
    yield (
        "report's memory, clusters of 200 / of 20",
        "",
        peak_megabytes(long) / peak_megabytes(short),
    )


def small():
    data = trial(400)
    fit_time, res = timed_fit(lambda: model_of(data), 7)
    yield share("report / fit, 400 clusters", timed(printed(res), 7)[0], fit_time)


def ordinal():
    data = trial(5_000, ordinal=4)

    def build():
        structure = sm.cov_struct.GlobalOddsRatio("ordinal")
        return smf.ordinal_gee(FORMULA + " - 1", "id", data, cov_struct=structure)

    fit_time, res = timed_fit(build, 1)
    case = "report / fit, ordinal GlobalOddsRatio, 5,000 clusters"
    yield share(case, timed(printed(res))[0], fit_time)


def unequal():
    data = trial(2_000, np.random.default_rng(0).integers(1, 201, 2_000))
    fit_time, res = timed_fit(lambda: model_of(data))
    case = "report / fit, 2,000 clusters of 1 to 200"
    yield share(case, timed(printed(res))[0], fit_time)


def huge_clusters():
    data = trial(30, 10_000, correlation=0.05)  # statsmodels' Exchangeable diverges at 0.4
    for name, structure in {
        "Independence": sm.cov_struct.Independence,
        "Exchangeable": sm.cov_struct.Exchangeable,
        "AR(1)": lambda: sm.cov_struct.Autoregressive(grid=True),
    }.items():
        memory = peak_megabytes(model_of(data, structure).fit().gof)
        yield f"report's extra MB, 30 clusters of 10,000, {name}", "", memory


def envelope():
    data = datasets.load_depression()
    fit_time, res = timed_fit(lambda: model_of(data, formula="normal ~ time + severe + drug"))
    case = "plot_qq with 199 refits / one fit, depression"
    yield share(case, timed(lambda: res.gof.plot_qq())[0], fit_time)


def importing():
    script = (
        "from time import perf_counter as now; a = now(); import statsmodels.api; b = now(); "
        "import gof_gee; print(now() - b, b - a)"
    )
    with tempfile.TemporaryDirectory() as cache:  # so that both import from bytecode
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", script]
        runs = [subprocess.check_output(command, env=env).split() for _ in range(5)]
    ours, theirs = np.array(runs, dtype=float).min(axis=0)
    yield share("import gof_gee / import statsmodels.api", ours, theirs)


CASES = [
    fitting,
    large,
    rejected,
    longer_clusters,
    small,
    ordinal,
    unequal,
    huge_clusters,
    envelope,
    importing,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [case for case in CASES if not sys.argv[1:] or case.__name__ in sys.argv[1:]]
    table = pd.DataFrame(
        [row for case in chosen for row in case()], columns=["case", "times", "measured"]
    )
    print(table.to_string(index=False, float_format="{:.3g}".format))
    if chosen == CASES:
        save("speed", table)
