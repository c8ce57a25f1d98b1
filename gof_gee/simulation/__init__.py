"""Correlated responses with exact marginal means, and studies of level and power."""

from gof_gee.simulation.generators import binary, continuous, counts, dropout, ordinal
from gof_gee.simulation.scenario import Scenario
from gof_gee.simulation.study import level, power, run_study

__all__ = [
    "Scenario",
    "binary",
    "continuous",
    "counts",
    "dropout",
    "level",
    "ordinal",
    "power",
    "run_study",
]
