"""Wu, Tu and Kowalski's Tables I to IV."""

from functools import partial

from scipy import stats

from benchmarks import designs
from benchmarks.common import Run, published


def score_tests(regions, n, gof):
    """T_S, and T_S^H from it by their identity, which halves the work."""
    found = gof.partition(regions, "t", "sandwich")
    hotelling = (n - found.df) / found.df * found.statistic / (n - found.statistic)
    return {"T_S": found, "T_S^H": stats.f.sf(hotelling, found.df, n - found.df)}


if __name__ == "__main__":
    run, paper = Run("wu", __doc__), published("wu")
    for cell in paper.drop(columns=["test", "published"]).drop_duplicates().to_dict("records"):
        tests = partial(score_tests, designs.wu_regions(cell["response"], cell["model"]), cell["n"])
        run.study(cell, designs.wu(**cell), {"all": tests}, 200 if cell["effect"] else 500)
    run.finish(paper, datasets=1000, rounding=0.5)
