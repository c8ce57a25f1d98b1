"""Which columns of a design give single clusters a coefficient of their own: fixed effects."""

from __future__ import annotations

import numpy as np

from gof_gee._arrays import Array
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.design import Design
from gof_gee.variables.levels import Variable

_FEWEST = 3


def naming_clusters(design: Design, clusters: Clusters) -> frozenset[str]:
    """The variables that only say which cluster a row is in.

    One is a label whose levels each lie in one cluster, as in ``C(id)``. Or they are many dummies,
    each of one whole cluster. Half the clusters must have such a level or dummy: a treatment that
    one cluster received is no fixed effect.
    """
    enough = max(clusters.count / 2, _FEWEST)
    if len(design.known.names) < enough - 1:  # which settles it for most models
        return frozenset()
    variables = design.variables.values()
    labels = [each.name for each in variables if _levels_in_one_cluster(each, clusters) >= enough]
    dummies = [each.name for each in variables if _is_dummy_of_a_cluster(each, clusters)]
    return frozenset([*labels, *dummies] if len(dummies) >= enough else labels)


def own_columns(design: Design, naming: frozenset[str]) -> Array:
    """Which columns belong to terms that read those variables, such as ``C(id):year``."""
    is_own = np.zeros(len(design.known.names), dtype=bool)
    if naming:
        for term, columns in design.known.terms.columns.items():
            is_own[columns] = not naming.isdisjoint(design.reads(term))
    return is_own


def _levels_in_one_cluster(variable: Variable, clusters: Clusters) -> int:
    if variable.kind != "label":
        return 0
    return int((clusters.count_in(variable.codes, len(variable.distinct)) == 1).sum())


def _is_dummy_of_a_cluster(variable: Variable, clusters: Clusters) -> bool:
    if len(variable.distinct) != 2 or not clusters.is_constant(variable.values):
        return False
    return bool(clusters.count_in(variable.codes, 2).min() == 1)
