"""Evans and Hosmer's Table 2, with their random-intercept generator and model-based variance."""

from benchmarks import designs
from benchmarks.common import Run, published

TESTS = {
    "pearson": lambda gof: gof.pearson("model"),
    "sum_of_squares": lambda gof: gof.sum_of_squares("model"),
}

if __name__ == "__main__":
    run, paper = Run("evans_hosmer", __doc__), published("evans_hosmer")
    for cell in paper[["shape", "covariates", "correlation"]].drop_duplicates().to_dict("records"):
        run.study(cell, designs.evans_hosmer(*cell.values(), exact=False), TESTS, 500)
    run.finish(paper)
