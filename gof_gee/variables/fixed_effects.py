"""Which columns of a design give single clusters a coefficient of their own: fixed effects."""

from __future__ import annotations

import numpy as np

from gof_gee._arrays import Array
from gof_gee.variables.clusters import Clusters
from gof_gee.variables.design import Design
from gof_gee.variables.levels import Variable

_FEWEST = 3
_MANY_STRATA = 10
_SMALL_STRATUM = 5  # clusters, on average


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


def naming_small_strata(design: Design, clusters: Clusters) -> frozenset[str]:
    """The labels with many levels of a few clusters each, such as the pairs of a matched trial."""
    if len(design.known.names) < _MANY_STRATA:
        return frozenset()
    found = []
    for name, variable in design.variables.items():
        count = len(variable.distinct)
        if variable.kind != "label" or count < _MANY_STRATA:
            continue
        if clusters.count_in(variable.codes, count).mean() <= _SMALL_STRATUM:
            found.append(name)
    return frozenset(found)


def own_columns(design: Design, naming: frozenset[str]) -> Array:
    """Which columns belong to terms that read those variables.

    Beside ``C(id):year``, the coefficient of ``year`` is the first cluster's, and so counts too.
    """
    is_own = np.zeros(len(design.known.names), dtype=bool)
    if not naming:
        return is_own
    terms = design.known.terms.columns
    own_terms = [term for term in terms if not naming.isdisjoint(design.reads(term))]
    margins = [
        {factor for factor in term if naming.isdisjoint(design.reads((factor,)))}
        for term in own_terms
    ]
    for term, columns in terms.items():
        is_own[columns] = term in own_terms or (bool(term) and set(term) in margins)
    return is_own


def _levels_in_one_cluster(variable: Variable, clusters: Clusters) -> int:
    if variable.kind != "label":
        return 0
    return int((clusters.count_in(variable.codes, len(variable.distinct)) == 1).sum())


def _is_dummy_of_a_cluster(variable: Variable, clusters: Clusters) -> bool:
    if len(variable.distinct) != 2 or not clusters.is_constant(variable.values):
        return False
    return bool(clusters.count_in(variable.codes, 2).min() == 1)
