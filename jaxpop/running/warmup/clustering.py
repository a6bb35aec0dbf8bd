"""A mixture of normals for points whose clusters differ in width by orders of magnitude.

A tree is grown to small leaves and pruned back, since a row of narrow peaks looks flat until it is
cut many times. EM then lets a narrow cluster lie inside a wide one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxpop.running.warmup.search.newton import lower_factors
from jaxpop.structure.coordinates import Coordinates

_EM_STEPS = 3
_LEAST_WEIGHT = 1e-100  # so that a cluster with no point still has a mean
# In nats for each parameter of a cluster. It is above AIC's 1 because draws are not independent.
_PENALTY = 2.0


class Mixture(NamedTuple):
    means: np.ndarray  # [clusters, numbers]
    factors: np.ndarray  # [clusters, numbers, numbers], lower
    shares: np.ndarray  # [clusters]

    def scores(self, points: np.ndarray, coordinates: Coordinates) -> np.ndarray:
        """[clusters, points]: log densities with their shares, up to a constant."""
        gaps = coordinates.shortest(points - self.means[:, None])
        white = gaps @ np.linalg.inv(self.factors).swapaxes(1, 2)
        log_heights = np.log(self.shares) - np.log(np.diagonal(self.factors, 0, 1, 2)).sum(axis=1)
        return log_heights[:, None] - np.einsum("cpn,cpn->cp", white, white) / 2


class _Node(NamedTuple):
    rows: np.ndarray
    cost: float  # the negative log-likelihood of its points as one cluster
    children: tuple["_Node", ...]


def unwrapped(points: np.ndarray, coordinates: Coordinates) -> np.ndarray:
    """Each angle taken within half a circle of the points' mean direction."""
    if not any(coordinates.periodic):
        return points
    direction = np.angle(np.exp(2j * np.pi * points).sum(axis=0)) / (2 * np.pi)
    centre = np.where(coordinates.periodic, direction, 0)
    return centre + coordinates.shortest(points - centre)


def moments(points: np.ndarray, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a lower factor of the covariance, a little wide where points are few."""
    points = unwrapped(points, coordinates)
    mean = points.mean(axis=0)
    axes = np.transpose(np.linalg.qr(points - mean, mode="r")) / np.sqrt(len(points))
    return coordinates.wrapped(mean), _steadied(axes, mean, np.array(len(points)))


def _steadied(axes: np.ndarray, means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    size = means.shape[-1]
    doubt = (size / (counts + size))[..., None, None]
    diagonal = np.linalg.norm(axes, axis=-1)[..., None] * np.eye(size)
    return lower_factors(np.concatenate([axes * (1 + doubt), doubt * diagonal], axis=-1), means)


def fit_mixture(points: np.ndarray, coordinates: Coordinates, most: int) -> Mixture:
    size = coordinates.size
    leaves = _leaves(points, np.arange(len(points)), coordinates, 3 * most)
    if len(leaves) > most:
        # Each gap between two peaks is a leaf too. The thinnest leaves are pooled, and cut again.
        whole = _grow(points, np.arange(len(points)), coordinates, len(points))
        leaves.sort(key=lambda leaf: leaf.cost - len(leaf.rows) * whole.cost / len(points))
        kept = most - max(most // 6, 1)
        rest = np.concatenate([leaf.rows for leaf in leaves[kept:]])
        leaves[kept:] = _leaves(points, rest, coordinates, most - kept)
    means, factors = zip(*(moments(points[leaf.rows], coordinates) for leaf in leaves), strict=True)
    mixture = Mixture(
        np.array(means), np.array(factors), np.array([len(leaf.rows) for leaf in leaves])
    )
    for _ in range(_EM_STEPS if len(leaves) > 1 else 0):
        counts, means, covariances = shared_out(mixture, points, coordinates)
        full = counts > size + 1
        variances, turns = np.linalg.eigh(covariances[full])
        axes, means = turns * np.sqrt(np.maximum(variances, 0))[:, None], means[full]
        mixture = Mixture(means, _steadied(axes, means, counts[full]), counts[full])
    return mixture._replace(shares=mixture.shares / mixture.shares.sum())


def shared_out(
    mixture: Mixture, points: np.ndarray, coordinates: Coordinates
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One step of EM: the count, the mean and the covariance of each cluster's share of points."""
    weights = softmax(mixture.scores(points, coordinates), axis=0) + _LEAST_WEIGHT
    counts = weights.sum(axis=1)
    gaps = coordinates.shortest(points - mixture.means[:, None])
    shifts = (weights[:, None] @ gaps)[:, 0] / counts[:, None]
    gaps = (gaps - shifts[:, None]) * np.sqrt(weights / counts[:, None])[:, :, None]
    return counts, coordinates.wrapped(mixture.means + shifts), gaps.swapaxes(1, 2) @ gaps


def _leaves(
    points: np.ndarray, rows: np.ndarray, coordinates: Coordinates, most: int
) -> list[_Node]:
    size = coordinates.size
    root = _grow(points, rows, coordinates, max(10, 3 * size, len(rows) // (8 * most)))
    penalty = _PENALTY * (1 + size * (size + 3) / 2)
    while len(leaves := _prune(root, penalty)[1]) > most:
        penalty *= 1.3
    return leaves


def _grow(points: np.ndarray, rows: np.ndarray, coordinates: Coordinates, least: int) -> _Node:
    own, count = unwrapped(points[rows], coordinates), len(rows)
    own = own - own.mean(axis=0)
    floor = (1e-7 * np.abs(points[rows[0]])) ** 2 + 1e-36
    covariance = own.T @ own / count
    log_volume = np.linalg.slogdet(covariance + np.diag(floor + 1e-9 * np.diag(covariance)))[1] / 2
    cost = count * (log_volume - np.log(count))
    if count < 2 * least:
        return _Node(rows, cost, ())

    # The number to cut along is the least normal one, by the entropy of its spacings.
    ordered, reach = np.sort(own, axis=0), max(least // 2, 1)
    spacings = np.log(ordered[reach:] - ordered[:-reach] + np.sqrt(floor)).mean(axis=0)
    number = np.argmax(np.log(np.diag(covariance) + floor) / 2 - spacings)
    values, margin = ordered[:, number], max(least, count // 16)
    sizes = np.arange(margin, count - margin + 1)

    def side_costs(values: np.ndarray) -> np.ndarray:
        values = values - values[0]
        means, squares = (np.cumsum(values**power)[sizes - 1] / sizes for power in (1, 2))
        return sizes * (np.log(np.maximum(squares - means**2, floor[number])) / 2 - np.log(sizes))

    cut = sizes[np.argmin(side_costs(values) + side_costs(values[::-1])[::-1])]
    parts = np.split(rows[np.argsort(own[:, number])], [cut])
    return _Node(rows, cost, tuple(_grow(points, part, coordinates, least) for part in parts))


def _prune(node: _Node, penalty: float) -> tuple[float, list[_Node]]:
    parts = [_prune(child, penalty) for child in node.children]
    if parts and (cost := parts[0][0] + parts[1][0]) < node.cost + penalty:
        return cost, parts[0][1] + parts[1][1]
    return node.cost + penalty, [node]
