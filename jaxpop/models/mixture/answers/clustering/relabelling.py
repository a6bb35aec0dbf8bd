"""Undoing label switching: which cluster each component of each draw belongs to."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from jaxpop.models.mixture.answers.clustering.coreset import Coreset
from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, evenly_spaced
from jaxpop.models.mixture.answers.clustering.partition import central_draw, central_partition

_MATCHING_DENSITIES, _MEMBERSHIP_DENSITIES = 1e7, 5e7
_LEAST_DRAWS, _MOST_DRAWS, _LEAST_MEMBERSHIP_DRAWS = 200, 2000, 50
_MOST_ROUNDS = 8
_SETTLED = 0.01
_LEAST_PROBABILITY = 1e-6
# A component that expects fewer of the rows is a draw from the prior, and joins no cluster.
_EMPTY = 0.01
_NO_CLUSTER = -1


@dataclass(frozen=True)
class Labelling:
    """Draws whose components are matched to `count` clusters."""

    draws: MixtureDraws
    clusters: np.ndarray  # [S, K] from 0; -1 for padding and for components in no cluster
    sizes: np.ndarray  # [S, K]: the rows that each component expects
    count: int

    @property
    def links(self) -> np.ndarray:
        """[S, K, count]: true where a component is in a cluster."""
        return self.clusters[..., None] == np.arange(self.count)

    def for_rows(self, rows: int) -> "Labelling":
        """Thinned, so that `membership` is quick for a table of this many rows."""
        count = self.draws.affordable(
            rows, _MEMBERSHIP_DENSITIES, _LEAST_MEMBERSHIP_DRAWS, _MOST_DRAWS
        )
        index = evenly_spaced(len(self.draws), count)
        draws = self.draws.take(index)
        kept = index, slice(draws.weights.shape[1])
        return Labelling(draws, self.clusters[kept], self.sizes[kept], self.count)

    def membership(self, values: np.ndarray) -> np.ndarray:
        """[rows, count]: the probability that each row belongs to each cluster."""
        draws = replace(self.draws, weights=np.where(self.clusters >= 0, self.draws.weights, 0))
        links, total = self.links.astype(float), np.zeros((self.count, len(values)))
        for piece in draws.density_blocks(values):
            linked = links[piece.draws, : piece.shares.shape[1]]
            total[:, piece.rows] += np.tensordot(linked, piece.shares, ((0, 1), (0, 1)))
        return total.T / len(draws)

    def parameters(self) -> dict[str, np.ndarray]:
        """Arrays [S, count, ...]. Where a draw lacks a cluster, its weight is 0 and the rest NaN.

        Components that share a cluster are pooled, in proportion to the rows that they hold.
        """
        draws, links, live = self.draws, self.links, self.clusters >= 0
        parts = links * np.maximum(self.sizes, np.finfo(float).tiny)[..., None]
        parts /= np.where(links.any(axis=1), parts.sum(axis=1), np.nan)[:, None]
        means = np.where(live[..., None], draws.means - draws.origin, 0)
        centres = parts.mT @ means
        offsets = means - links @ np.nan_to_num(centres)
        spreads = draws.covariances + offsets[..., None] * offsets[..., None, :]
        spreads = np.where(live[..., None, None], spreads, 0)
        return {
            "weights": (links * np.where(live, draws.weights, 0)[..., None]).sum(axis=1),
            "means": draws.origin + centres,
            "covariances": np.einsum("skc,skij->scij", parts, spreads, optimize=True),
        }


def relabel_at_k(draws: MixtureDraws, k: int, coreset: Coreset) -> Labelling:
    """Permute the draws with this k to agree on the rows' memberships (Stephens 2000)."""
    draws = _affordable(draws.take(np.flatnonzero(draws.ks == k)), coreset)
    pivot = Labelling(central_draw(draws, coreset), np.arange(k)[None], np.ones((1, k)), k)
    membership = pivot.membership(coreset.values)
    for _ in range(_MOST_ROUNDS):
        scores, sizes = _scores(draws, coreset, np.log(membership + _LEAST_PROBABILITY))
        clusters = np.array(
            [scipy.optimize.linear_sum_assignment(score, maximize=True)[1] for score in scores]
        )
        labelling = Labelling(draws, clusters, sizes, k)
        before, membership = membership, labelling.membership(coreset.values)
        if np.abs(membership - before).max() < _SETTLED:
            break
    return _heaviest_first(labelling)


def relabel_over_k(draws: MixtureDraws, coreset: Coreset) -> Labelling:
    """Give each component to the cluster of the central partition that has most of its rows."""
    draws = _affordable(draws, coreset)
    labels = central_partition(draws, coreset)
    while True:
        count = int(labels.max()) + 1
        scores, sizes = _scores(draws, coreset, np.eye(count)[labels])
        clusters = np.where(sizes > _EMPTY, scores.argmax(axis=-1), _NO_CLUSTER)
        labelling = Labelling(draws, clusters, sizes, count)
        likeliest = labelling.membership(coreset.values).argmax(axis=1)
        # A cluster that is no row's likeliest goes, and the components are matched again.
        used, labels = np.unique(likeliest, return_inverse=True)
        if len(used) == count:
            return _heaviest_first(labelling)


def _affordable(draws: MixtureDraws, coreset: Coreset) -> MixtureDraws:
    rows = len(coreset.values)
    return draws.thinned(draws.affordable(rows, _MATCHING_DENSITIES, _LEAST_DRAWS, _MOST_DRAWS))


def _scores(
    draws: MixtureDraws, coreset: Coreset, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sums of `targets` [rows, clusters], and of 1, over the rows that each component holds."""
    weighted = np.column_stack([targets, np.ones(len(targets))]) * coreset.counts[:, None]
    sums = np.zeros((*draws.weights.shape, weighted.shape[1]))
    for piece in draws.density_blocks(coreset.values):
        sums[piece.draws, : piece.shares.shape[1]] += piece.shares @ weighted[piece.rows]
    return sums[..., :-1], sums[..., -1]


def _heaviest_first(labelling: Labelling) -> Labelling:
    totals = (labelling.links * labelling.sizes[..., None]).sum(axis=(0, 1))
    ranks = np.argsort(np.argsort(-totals, kind="stable"))
    clusters = np.where(labelling.clusters >= 0, ranks[labelling.clusters], _NO_CLUSTER)
    return replace(labelling, clusters=clusters)
