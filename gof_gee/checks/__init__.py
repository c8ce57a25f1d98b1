"""Does this assumption hold? `GofTest`, and a module for each test with its result class."""

from __future__ import annotations

from gof_gee.checks.added_terms import AddedTerms
from gof_gee.checks.base import GofTest
from gof_gee.checks.cluster_size import ClusterSize
from gof_gee.checks.correlation import WorkingCorrelation
from gof_gee.checks.cumulative import CumulativeResiduals
from gof_gee.checks.deciles import Deciles
from gof_gee.checks.dropout import Dropout
from gof_gee.checks.link import Link
from gof_gee.checks.offset import Offset
from gof_gee.checks.partition import Partition
from gof_gee.checks.proportional_odds import ProportionalOdds
from gof_gee.checks.residual_sums import Pearson, SumOfSquares
from gof_gee.checks.smooth import Smooth
from gof_gee.checks.variance import Variance
from gof_gee.checks.weighting import Weighting
from gof_gee.checks.within_between import WithinBetween
from gof_gee.checks.zeros import Zeros

BUILT_IN: tuple[type[GofTest], ...] = (
    Partition,
    Deciles,
    Pearson,
    SumOfSquares,
    Link,
    AddedTerms,
    CumulativeResiduals,
    Smooth,
    ProportionalOdds,
    Dropout,
    Weighting,
    Offset,
    Variance,
    Zeros,
    WorkingCorrelation,
    WithinBetween,
    ClusterSize,
)
