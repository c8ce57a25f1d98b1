"""On how many clusters a contrast rests. A sandwich needs several.

If only one cluster informs some combination of the coefficients, the fit leaves that cluster no
residual along it. Every sandwich then misses that part of the variance, and Bell and McCaffrey's df
do not show it. One treated state is the usual case.

That is a property of the design alone. Give each cluster the same total weight, and let Q be an
orthonormal basis of the weighted design, with rows Q_i for cluster i. A contrast ``t'b`` of that
basis's coefficients has the variance ``|t|^2``, of which the fit hides this share in cluster i::

    hidden_i = sum (t'v)^2 / |t|^2,    over the orthonormal v with |Q_i v| = 1

A few clusters can also carry most of a contrast by their size or their weight. With
``a = W V^-1 D B^-1 c`` for the contrast c, a cluster's share of the variance is::

    share_i = a_i' Cov(y_i) a_i / sum_i a_i' Cov(y_i) a_i,    under the working covariance

References
----------
MacKinnon, Nielsen and Webb (2023). *Journal of Econometrics* 232, 272-299.
Carter, Schnepel and Steigerwald (2017). *Review of Economics and Statistics* 99, 698-709.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gof_gee._arrays import Array, pieces
from gof_gee._errors import a_few
from gof_gee.gee.basis import orthogonal_basis
from gof_gee.gee.snapshot import Fit

_FULL_LEVERAGE = 1 - 1e-8
_MOST_HIDDEN = 0.1  # of the variance: missing so much costs a 95% interval over a point of coverage
_FEW = 5  # clusters
_MOSTLY = 0.75  # of the variance
_NAMED = 0.1  # of the largest share: a cluster with less is not named
_SHOWN = 3  # names in a sentence


@dataclass(frozen=True)
class Support:
    """An entry for each contrast."""

    alone: Array  # it has no interval: it rests on one cluster, or on each of several by itself
    few: Array  # it has one, but up to five clusters carry most of it
    clusters: list[tuple[str, ...]]  # the labels of those clusters, if either holds

    def without_interval(self, names: Sequence[str]) -> list[str]:
        """Sentences on the contrasts that are `alone`. `names` has one for each contrast."""
        return [
            f"No interval can be given for {which}, which {rest} on {singly(clusters)} alone."
            for which, rest, clusters in self._grouped(self.alone, names)
        ]

    def with_doubtful_interval(self, names: Sequence[str]) -> list[str]:
        """The same for those that rest on `few`."""
        return [
            f"The interval may not cover for {which}, which {rest} mostly on {_named(clusters)}."
            for which, rest, clusters in self._grouped(self.few, names)
        ]

    def notes(self, names: Sequence[str]) -> list[str]:
        return [*self.without_interval(names), *self.with_doubtful_interval(names)]

    def among(self, chosen: Array) -> Support:
        """The same, with only the `chosen` contrasts marked."""
        return Support(self.alone & chosen, self.few & chosen, self.clusters)

    def _grouped(
        self, marked: Array, names: Sequence[str]
    ) -> list[tuple[str, str, tuple[str, ...]]]:
        """The contrasts that share their clusters, the verb for them, and those clusters."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for at in np.flatnonzero(marked).tolist():
            groups.setdefault(self.clusters[at], []).append(names[at])
        if len(groups) > _SHOWN:  # too many for a sentence each
            every_cluster = dict.fromkeys(each for clusters in groups for each in clusters)
            groups = {tuple(every_cluster): [each for own in groups.values() for each in own]}
        sentences = []
        for clusters, own in groups.items():
            distinct = list(dict.fromkeys(own))
            verb = "rests" if len(distinct) == 1 else "rest"
            sentences.append((a_few(distinct, _SHOWN), verb, clusters))
        return sentences


def _named(clusters: Collection[str]) -> str:
    return f"cluster{'' if len(clusters) == 1 else 's'} {a_few(clusters, _FEW)}"


def singly(clusters: Collection[str]) -> str:
    """As in "cluster 7", or "each of clusters 7, 9"."""
    return _named(clusters) if len(clusters) == 1 else f"each of {_named(clusters)}"


def support(fit: Fit, contrasts: Array) -> Support:
    """`contrasts` has a row for each, on the fit's basis, and on the scale of the link.

    For a standardized effect that is the average change of the design, and not the gradient of the
    means. The gradient has a small part in every coefficient, also in one that a cluster has alone.
    """
    basis, transform = _equally_weighted(fit)
    directions = contrasts @ transform  # t: (contrasts, p)
    # A contrast of 0, which the model fixes, rests on nothing.
    lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-300)
    directions = directions / lengths[:, None]

    hiding, hidden = _hidden(fit, basis, directions)
    alone = hidden.sum(axis=0) > _MOST_HIDDEN
    leading, shares = _leading(fit, contrasts)
    few = ~alone & (shares.sum(axis=0) > _MOSTLY)

    clusters: list[tuple[str, ...]] = [()] * len(directions)
    for at in np.flatnonzero(alone | few):
        if alone[at]:
            members = hiding[hidden[:, at] > _NAMED * hidden[:, at].max()]
        else:
            members = leading[shares[:, at] > _NAMED * shares[:, at].max(), at]
        clusters[at] = tuple(f"{each}" for each in fit.cluster_labels[np.sort(members)])
    return Support(alone, few, clusters)


def _equally_weighted(fit: Fit) -> tuple[Array, Array]:
    """Q, and the map from the fit's basis to it. Rows of weight 0 tell nothing."""
    counts = np.ones(len(fit.basis)) if fit.weights is None else 1.0 * (fit.weights > 0)
    sizes = np.maximum(fit.clusters.sum(counts), 1)
    weight = counts / fit.clusters.spread(sizes)
    basis, transform = orthogonal_basis(fit.basis * np.sqrt(weight)[:, None])
    basis /= np.sqrt(len(basis))
    return basis, transform


def _hidden(fit: Fit, basis: Array, directions: Array) -> tuple[Array, Array]:
    """The clusters that may alone inform something, and hidden_i for those: (them, contrasts)."""
    # Such a cluster's leverages sum to 1 or more. All sum to the rank, so few clusters qualify.
    leverage = fit.clusters.sum(np.einsum("rp,rp->r", basis, basis))
    hiding = np.flatnonzero(leverage > _FULL_LEVERAGE)
    hidden = np.zeros((len(hiding), len(directions)))
    for members, rows in fit.clusters.by_size if len(hiding) else []:
        qualifies = leverage[members] > _FULL_LEVERAGE
        places = np.searchsorted(hiding, members[qualifies])
        own_rows = rows[qualifies]
        for part in pieces(len(places), rows.shape[1] * (basis.shape[1] + len(directions))):
            _, lengths, vectors = np.linalg.svd(basis[own_rows[part]], full_matrices=False)
            cluster, vector = np.nonzero(lengths**2 > _FULL_LEVERAGE)
            np.add.at(hidden, places[part][cluster], (vectors[cluster, vector] @ directions.T) ** 2)
    return hiding, hidden


def _leading(fit: Fit, contrasts: Array) -> tuple[Array, Array]:
    """For each contrast, the few clusters with the largest share_i, and those shares."""
    count = int(np.clip(fit.n_clusters // 4, 1, _FEW))  # over a quarter of them are not a few
    leading = np.empty((count, len(contrasts)), dtype=np.intp)
    shares = np.empty((count, len(contrasts)))
    sampling = np.ones(len(fit.basis)) if fit.kind.sampling is None else fit.kind.sampling
    for part in pieces(len(contrasts), 2 * len(fit.basis)):
        bread = (contrasts[part] @ fit.inverse_information).T
        loadings = fit.weigh(fit.solved_jacobian @ bread)  # a
        # V undoes V^-1. Of the weights, only those for sampling enter the variance twice.
        products = loadings * (fit.jacobian @ bread) * sampling[:, None]
        variances = np.abs(fit.clusters.sum(products))  # (clusters, contrasts)
        every_share = variances / np.maximum(variances.sum(axis=0), 1e-300)
        leading[:, part] = np.argpartition(-every_share, count - 1, axis=0)[:count]
        shares[:, part] = np.take_along_axis(every_share, leading[:, part], axis=0)
    return leading, shares
