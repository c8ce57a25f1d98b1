"""Study designs that people analyse with GEE. Each has a model, a question and its true answer.

The model's mean is true, except in the two designs that say otherwise.
"""

from benchmarks.study_designs import cohorts, policies, rates, trials
from benchmarks.study_designs.study import Study

DESIGNS = {
    design.name: design for kind in (trials, policies, rates, cohorts) for design in kind.DESIGNS
}

__all__ = ["DESIGNS", "Study"]
