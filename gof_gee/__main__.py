"""``python -m gof_gee [picture.png]`` tests two models of the depression trial."""

from __future__ import annotations

import argparse

import statsmodels.api as sm
import statsmodels.formula.api as smf

import gof_gee


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m gof_gee", description=__doc__)
    parser.add_argument("picture", nargs="?", help="save the first report's plot to this file")
    picture = parser.parse_args().picture
    data = gof_gee.datasets.load_depression()
    reports = [
        gof_gee.gof(smf.gee(formula, "id", data, family=sm.families.Binomial()).fit())
        for formula in ("normal ~ time + severe + drug", "normal ~ time * drug + severe")
    ]
    print(*reports, sep="\n\n")
    if picture:
        reports[0].plot().savefig(picture)


if __name__ == "__main__":
    main()
