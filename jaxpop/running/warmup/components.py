"""A block's `Clusters`: from the components that chains held, and the peaks that a search found."""

import numpy as np

from jaxpop.moves.guided.shapes import Clusters, Normals, cluster_count, peak_room
from jaxpop.running.warmup.clustering import Mixture, fit_mixture
from jaxpop.running.warmup.search.newton import Peaks
from jaxpop.structure.layout import BlockLayout

_POINTS_A_CLUSTER = 50
_MOST_PAIRS = 2**19  # of a point and a cluster, at once
_MOST_COUNTED = 12_000
# Of the births at any k: in proportion to what that jump was seen to add, evenly, and at
# the search's peaks; and as much again where a user has hinted.
_SEEN_SHARE, _EVEN_SHARE, _PEAK_SHARE = 0.75, 0.1, 0.15
_OLD_GAPS = 3
_UNUSED = 1e-12


def learn_clusters(
    block: BlockLayout,
    ks: np.ndarray,
    rows: np.ndarray,
    peaks: Peaks | None,
    hints: np.ndarray | None,
    spreads: np.ndarray,
    generator: np.random.Generator,
) -> Clusters:
    """From draws with `ks` [draws] and stored `rows` [draws, k_max, numbers]. So are `hints`."""
    coordinates, count = block.coordinates, cluster_count(block)
    room = count - 1 - peak_room(block) * (1 if hints is None else 2)
    chosen = _balanced(ks, _MOST_COUNTED, generator)
    ks, live = ks[chosen], np.arange(block.k_max) < ks[chosen, None]
    points = coordinates.working(rows[chosen][live].astype(float))
    owners = np.nonzero(live)[0]

    # One cluster as wide as the prior gives every component a home and every place a chance.
    middle = np.median(points, axis=0) if len(points) else np.zeros(coordinates.size)
    middle = np.where(coordinates.bounded, 0.5, middle)
    parts = [Mixture(middle[None], np.diag(spreads)[None], np.array([0.01]))]
    if len(points) > 4 * coordinates.size:
        most = min(_POINTS_A_CLUSTER * room, _MOST_PAIRS * 16 // (room * coordinates.size))
        parts.append(fit_mixture(generator.permutation(points)[:most], coordinates, room))
    seen = sum(len(part.shares) for part in parts)
    at_peaks = np.zeros(count)
    if peaks is not None and len(peaks.heights):
        # A peak that surely exists needs one birth; one that may needs many.
        weights = np.exp(np.clip(peaks.log_masses, -12, 0) / 2)
        at_peaks[seen : seen + len(weights)] = weights / weights.sum()
        parts.append(Mixture(peaks.places, 1.15 * peaks.factors, 1e-3 * weights))
    if hints is not None:
        parts.append(
            hinted := fit_mixture(coordinates.working(hints), coordinates, peak_room(block))
        )
        first = sum(len(part.shares) for part in parts[:-1])
        at_peaks[first : first + len(hinted.shares)] = hinted.shares
        parts[-1] = hinted._replace(shares=1e-3 * hinted.shares)
    mixture = Mixture(*map(np.concatenate, zip(*parts, strict=True)))
    used = len(mixture.shares)

    pieces = np.array_split(points, 1 + len(points) * used // _MOST_PAIRS)
    labels = np.concatenate([mixture.scores(piece, coordinates).argmax(axis=0) for piece in pieces])
    presence, errors = _presence(block.k_max, ks, ks[owners], labels, count)
    rises = np.maximum(np.diff(presence, axis=0) - np.hypot(errors[1:], errors[:-1]) / 2, 0)
    rises /= np.maximum(rises.sum(axis=1, keepdims=True), _UNUSED)
    # Where a jump was seldom seen, the jumps beside it are the best guide.
    beside = np.pad(rises, [(1, 1), (0, 0)], "edge")
    rises = 0.85 * rises + 0.075 * (beside[2:] + beside[:-2])
    # By the root: what comes and goes seldom is what the run waits for.
    rises = np.sqrt(rises) / np.maximum(np.sqrt(rises).sum(axis=1, keepdims=True), _UNUSED)
    births = _SEEN_SHARE * rises + _EVEN_SHARE * (np.arange(count) < seen) / seen
    births = births + _PEAK_SHARE * at_peaks + _UNUSED
    births /= births.sum(axis=1, keepdims=True)
    deaths = births / (presence[1:] + births * 0.3)

    filled = np.minimum(np.arange(count), used - 1)
    shares = np.where(np.arange(count) < used, mixture.shares[filled], _UNUSED)
    return Clusters(
        Normals.of(mixture.means[filled], mixture.factors[filled]),
        *(np.log(shares), np.log(births), np.cumsum(births, axis=1), np.log(deaths)),  # type: ignore[arg-type]
    )


def learn_gap(old: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """[2, numbers]: the mean and deviation of accepted gaps, with the old ones as a few more."""
    mean, deviation = np.asarray(old, float)
    count, total, squares = sums + _OLD_GAPS * np.stack(
        [mean * 0 + 1, mean, mean**2 + deviation**2]
    )
    return np.stack([total / count, 1.15 * np.sqrt(squares / count - (total / count) ** 2 + 1e-30)])


def _balanced(ks: np.ndarray, most: int, generator: np.random.Generator) -> np.ndarray:
    """Draws with about `most` components in all, taken as evenly from each k as can be."""
    order = generator.permutation(len(ks))
    order = order[np.argsort(ks[order], kind="stable")]
    turn = np.arange(len(ks)) - np.searchsorted(ks[order], ks[order])
    # A k that most draws have still gets more than one that few have.
    order = order[np.argsort(turn / np.sqrt(np.bincount(ks)[ks[order]]), kind="stable")]
    return order[np.cumsum(ks[order]) <= most]


def _presence(
    k_max: int, ks: np.ndarray, point_ks: np.ndarray, labels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """[k_max + 1, count]: each cluster's mean number of components at each k, and its error."""
    draws = np.bincount(ks, minlength=k_max + 1).astype(float)
    draws[0] = np.inf
    totals = np.zeros((k_max + 1, count))
    np.add.at(totals, (point_ks, labels), 1)
    known, every = np.flatnonzero(draws), np.arange(k_max + 1)
    means = totals[known] / draws[known, None]
    errors = np.sqrt(np.where(means > 1, means - 1, means * (1 - means)) / draws[known, None])
    presence, errors = (
        np.stack([np.interp(every, known, column) for column in values.T], axis=1)
        for values in (means, errors)
    )
    if len(known) > 1:
        # Beyond the largest k that was seen, more of what its last jump added.
        last = np.maximum(presence[known[-1]] - presence[known[-1] - 1], 0)
        presence += np.maximum(every - known[-1], 0)[:, None] * last
    return presence, errors
