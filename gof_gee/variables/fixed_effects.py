"""Which variables give single clusters a coefficient of their own: fixed effects."""

from __future__ import annotations

from collections.abc import Collection

from gof_gee.variables.clusters import Clusters
from gof_gee.variables.levels import Variable

_FEWEST = 3
_MANY_STRATA = 10


def naming_clusters(variables: Collection[Variable], clusters: Clusters) -> frozenset[str]:
    """The variables that only say which cluster a row is in.

    One is a label whose levels each lie in one cluster, as in ``C(id)``. Or they are many dummies,
    each of one whole cluster. Half the clusters must have such a level or dummy: a treatment that
    one cluster received is no fixed effect.
    """
    enough = max(clusters.count / 2, _FEWEST)
    wide = [each for each in variables if each.kind == "label" and len(each.distinct) >= enough]
    labels = [each.name for each in wide if _levels_in_one_cluster(each, clusters) >= enough]
    if len(variables) < enough:  # which settles it for most models
        return frozenset(labels)
    dummies = [each.name for each in variables if _is_dummy_of_a_cluster(each, clusters)]
    return frozenset([*labels, *dummies] if len(dummies) >= enough else labels)


def naming_strata(variables: Collection[Variable], clusters: Clusters, size: int) -> frozenset[str]:
    """The labels with many levels of up to `size` clusters on average, such as matched pairs."""
    found = []
    for variable in variables:
        if variable.kind != "label" or len(variable.distinct) < _MANY_STRATA:
            continue
        if clusters.count_in(variable.codes, len(variable.distinct)).mean() <= size:
            found.append(variable.name)
    return frozenset(found)


def _levels_in_one_cluster(variable: Variable, clusters: Clusters) -> int:
    return int((clusters.count_in(variable.codes, len(variable.distinct)) == 1).sum())


def _is_dummy_of_a_cluster(variable: Variable, clusters: Clusters) -> bool:
    if len(variable.distinct) != 2 or not clusters.is_constant(variable.values):
        return False
    return bool(clusters.count_in(variable.codes, 2).min() == 1)
