"""Lin's Tables 1 and 2, with the printed formulas and the corrected ones."""

from functools import partial

from benchmarks import designs
from benchmarks.common import Run, published

COVARIANCES = ["independence", "ar1", "exchangeable", "unstructured"]


def moment_tests(corrected, gof):
    found = {}
    for name, test in (("G", gof.pearson), ("U", gof.sum_of_squares)):
        found |= {f"{name} printed {each}": test(each, True, time="t") for each in COVARIANCES}
        found |= {f"{name} corrected {each}": test(each, time="t") for each in corrected}
    return found


if __name__ == "__main__":
    run, paper = Run("lin", __doc__), published("lin")
    for cell in paper[["model", "n", "effect"]].drop_duplicates().to_dict("records"):
        main = cell["n"] == 100 and not cell["effect"]
        tests = partial(moment_tests, [*COVARIANCES, "auto"] if main else ["exchangeable"])
        run.study(cell, designs.lin(**cell), {"all": tests}, 2000 if main else 100)
    run.finish(paper, datasets=1000)
