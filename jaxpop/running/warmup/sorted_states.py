"""The mixture that `proposals.whole` draws whole states from, fitted to a round's draws."""

import numpy as np

from jaxpop.moves.guided.shapes import WHOLE_NORMALS, Normals, WholeStates, whole_slots
from jaxpop.running.warmup.clustering import Mixture, shared_out
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.layout import Layout, Point

# For each number of a state: the draws that a k needs for its first normal, and for each other.
_DRAWS_FOR_ONE, _DRAWS_FOR_MORE = 3, 8
_MOST_DRAWS = 1000  # at one k
_EM_STEPS = 12
_RIDGE = 0.01  # of each number's variance
_WIDE_SHARE, _WIDENING, _WIDE_RIDGE = 0.2, 1.3, 0.05


def learn_whole_states(
    layout: Layout, draws: Point, cold_ks: np.ndarray, generator: np.random.Generator
) -> WholeStates:
    block, slots = layout.blocks[0], whole_slots(layout)
    ks, rows = np.asarray(draws.ks[block.name]), np.asarray(draws.rows[block.name], float)
    counts = np.bincount(ks, minlength=slots + 1)[: slots + 1]
    sizes = layout.shared.size + block.coordinates.size * np.arange(slots + 1)

    def vectors(k: int, sorted_by: int) -> np.ndarray:
        own = rows[ks == k, :k]
        own = np.take_along_axis(own, np.argsort(own[..., sorted_by])[..., None], axis=1)
        return np.hstack([np.asarray(draws.shared, float)[ks == k], own.reshape(len(own), -1)])

    def vagueness(sorted_by: int) -> float:
        return sum(counts[k] * np.log(vectors(k, sorted_by).var(0) + 1e-12).sum() for k in seen)

    seen = np.flatnonzero(counts > _DRAWS_FOR_ONE * sizes).tolist()
    sorted_by = min(range(block.coordinates.size), key=vagueness)
    # Mostly where the posterior is, and a little for the flat chain.
    wanted = np.bincount(cold_ks.ravel(), minlength=slots + 1)[: slots + 1] / cold_ks.size + 0.02
    blank = WholeStates.unused(layout)
    means, factors = np.array(blank.normals.means), np.array(blank.normals.factors)
    log_weights = np.array(blank.log_weights)
    for k, size in zip(seen, sizes[seen], strict=True):
        log_weights[k, 0] = np.log(wanted[k])
        if size:
            count = int(np.clip(counts[k] // (_DRAWS_FOR_MORE * size), 1, WHOLE_NORMALS - 1))
            shares, centres, roots = _fitted(vectors(k, sorted_by), count, generator)
            used = len(shares)
            log_weights[k, :used] = np.log(wanted[k] * shares)
            means[k, :used, :size], factors[k, :used, :size, :size] = centres, roots
    return WholeStates(Normals.of(means, factors), log_weights, sorted_by)  # type: ignore[arg-type]


def _fitted(
    vectors: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares, means and Cholesky factors, of `count` normals and a wide one.

    A chain stays for long wherever the mixture is much thinner than the posterior.
    """
    vectors, size = generator.permutation(vectors)[:_MOST_DRAWS], vectors.shape[1]
    centre, scale = vectors.mean(axis=0), vectors.std(axis=0) + 1e-5 * (1 + abs(vectors).max(0))
    standard = (vectors - centre) / scale
    means, factors, shares = _by_em(standard, count)
    own = factors @ factors.swapaxes(1, 2)
    # A normal with few draws takes much of its shape from those of all.
    draws = len(vectors) * shares[:, None, None]
    covariances = (draws * own + 2 * size * np.tensordot(shares, own, 1)) / (draws + size)
    wide = _WIDENING * (standard.T @ standard / len(standard) + _WIDE_RIDGE * np.eye(size))
    return (
        np.append((1 - _WIDE_SHARE) * shares, _WIDE_SHARE),
        centre + scale * np.vstack([means, np.zeros(size)]),
        scale[:, None] * np.linalg.cholesky(np.concatenate([covariances, wide[None]])),
    )


def _by_em(points: np.ndarray, count: int) -> Mixture:
    """From the first of the shuffled `points`. Importing scikit-learn's takes over a second."""
    size = points.shape[1]
    plain, identity = Coordinates.unbounded({"": (size,)}), np.eye(size)
    mixture = Mixture(points[:count], np.tile(identity, (count, 1, 1)), np.ones(count))
    for _ in range(_EM_STEPS if count > 1 else 1):
        counts, means, covariances = shared_out(mixture, points, plain)
        factors = np.linalg.cholesky(covariances + _RIDGE * identity)
        mixture = Mixture(means, factors, counts / counts.sum())
    return mixture
