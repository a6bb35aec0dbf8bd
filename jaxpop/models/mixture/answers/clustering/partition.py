"""One partition of the rows to stand for many: the least mean variation of information.

The loss (Meilă 2007; Wade & Ghahramani 2018) ignores labels and compares any two numbers of
clusters. Each draw puts a row in its likeliest component. Allocating at random instead would
merge components that overlap, however sure the posterior is of both.
"""

import numpy as np
from scipy.special import xlogy

from jaxpop.models.mixture.answers.clustering.coreset import Coreset
from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, evenly_spaced

_JUDGES, _CANDIDATES, _FINALISTS = 200, 40, 5


def central_draw(draws: MixtureDraws, coreset: Coreset) -> MixtureDraws:
    """The draw whose partition is nearest to the others'."""
    judges = draws.thinned(_JUDGES)
    return judges.take(_ranked(_partitions(judges, coreset), coreset.counts)[:1])


def central_partition(draws: MixtureDraws, coreset: Coreset) -> np.ndarray:
    """[coreset rows] labels from 0: a central draw's, with clusters merged while that helps."""
    partitions = _partitions(draws.thinned(_JUDGES), coreset)
    finalists = partitions[_ranked(partitions, coreset.counts)[:_FINALISTS]]
    merged = [_merged(labels, partitions, coreset.counts) for labels in finalists]
    best = min(merged, key=lambda labels: _loss(_crossed(labels, partitions, coreset.counts)))
    return np.unique(best, return_inverse=True)[1]


def _partitions(draws: MixtureDraws, coreset: Coreset) -> np.ndarray:
    partitions = np.zeros((len(draws), len(coreset.values)), int)
    for piece in draws.density_blocks(coreset.values):
        partitions[piece.draws, piece.rows] = piece.shares.argmax(axis=1)
    return partitions


def _ranked(partitions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    candidates = evenly_spaced(len(partitions), _CANDIDATES)
    losses = [_loss(_crossed(partitions[index], partitions, counts)) for index in candidates]
    return candidates[np.argsort(losses, kind="stable")]


def _crossed(labels: np.ndarray, partitions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """[clusters, S, components]: the share of the rows in both."""
    shape = labels.max() + 1, len(partitions), partitions.max() + 1
    cells = (labels * shape[1] + np.arange(shape[1])[:, None]) * shape[2] + partitions
    shares = np.tile(counts / counts.sum(), shape[1])
    return np.bincount(cells.ravel(), shares, np.prod(shape)).reshape(shape)


def _cluster_losses(crossed: np.ndarray) -> np.ndarray:
    """Each cluster's term of 2 H(both) - H(labels); the loss less the draws' own entropy."""
    sizes = crossed[:, 0].sum(axis=-1)
    return xlogy(sizes, sizes) - 2 * xlogy(crossed, crossed).sum(axis=-1).mean(axis=-1)


def _loss(crossed: np.ndarray) -> float:
    return float(_cluster_losses(crossed).sum())


def _merged(labels: np.ndarray, partitions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    while True:
        labels = np.unique(labels, return_inverse=True)[1]
        crossed = _crossed(labels, partitions, counts)
        losses = _cluster_losses(crossed)
        changes = np.zeros((len(losses), len(losses)))
        for one in range(1, len(losses)):
            joined = _cluster_losses(crossed[one] + crossed[:one])
            changes[one, :one] = joined - losses[one] - losses[:one]
        if changes.min() >= 0:
            return labels
        absorbed, kept = np.unravel_index(changes.argmin(), changes.shape)
        labels = np.where(labels == absorbed, kept, labels)
