"""Reports of release 0.3.0 and earlier, which held some facts only as words.

This is the one place that reads those words. They are the releases' own, and must not be changed.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from gof_gee.report.content import Heading

_USUAL_LINKS = r" \(Logit\)|(?<=Gaussian) \(Identity\)|(?<=Poisson) \(Log\)"
_NO_TEST_APPLIES = "No test of the model's fit applies"
_OVERLAP = "of a test's weight in the adjusted p-values."
_DROPOUT_BY_DESIGN = "The model's covariates fix exactly who drops out"


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A stored report's fields, with those that it lacks."""
    if "_heading" in state:
        return state
    model = state["model"]
    heading = Heading(
        family=re.sub(_USUAL_LINKS, "", model["Family"]),
        structure=model["Dependence"],
        response=model.get("Response"),
        rows=int(model["Observations"].replace(",", "")),
        clusters=int(model["Clusters"].split()[0].replace(",", "")),
        occasions=None if model["Occasions"] == "none" else model["Occasions"],
    )
    results = dict(state["results"])
    dropout = results.get("dropout")
    if dropout is not None and (dropout.reason or "").startswith(_DROPOUT_BY_DESIGN):
        results["dropout"] = replace(dropout, _adds_nothing=True)
    return state | {
        "results": results,
        "_heading": heading,
        "_all_flips": model["Reference"].startswith("all"),
        "_no_remark": [
            *(each for each in state["warnings"] if each.startswith(_NO_TEST_APPLIES)),
            *(each for each in state["notes"] if each.endswith(_OVERLAP)),
        ],
    }
