"""The flat chain's weights on k, and where it starts a round while they are not yet right."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.core.model import Model
from jaxpop.models.custom.moves.guides import Clusters
from jaxpop.models.custom.structure.evaluation import log_densities
from jaxpop.models.custom.structure.layout import Layout, Point

# Beyond this, float32 cannot tell one state's log-likelihood from another's.
_LARGEST = 2e5
_BALANCED = 1.5
_FEWEST_JUMPS = 30
_RARE = 1e-3  # of jumps accepted


class Weights(NamedTuple):
    log_weights: np.ndarray  # [k_max + 1]
    # [k_max], for the jump from each k to the next:
    measured: np.ndarray  # from jumps both ways
    balanced: np.ndarray  # and the weights before were nearly right, or nothing can be done


def reweighted(
    old: np.ndarray, jumps: np.ndarray, guesses: np.ndarray, trusted: np.ndarray, commonest: int
) -> Weights:
    """Weights under which the chain's `jumps` [3, steps] would be accepted as often each way.

    `guesses` [k_max] are other estimates of log Z(k + 1) / Z(k), or NaN. They stand in where a
    jump was not tried both ways, unless it is `trusted` from an earlier round.
    """
    ks = np.flatnonzero(np.isfinite(old))
    at, change, log_ratios = jumps
    steps = np.bincount(at.astype(int), minlength=len(old))
    slopes, measured = np.zeros(len(old) - 1), np.zeros(len(old) - 1, bool)
    balanced = np.ones(len(old) - 1, bool)
    for k in ks[:-1]:
        before = float(old[k + 1]) - float(old[k])
        up, down = (log_ratios[(at == k + (way < 0)) & (change == way)] for way in (1, -1))
        slopes[k], balanced[k] = before, False
        if min(len(up), len(down)) >= _FEWEST_JUMPS and np.isfinite([up.max(), down.max()]).all():
            slopes[k], rate = _balancing_slope(up, steps[k], down, steps[k + 1])
            measured[k] = rate > _RARE or np.isnan(guesses[k])
            balanced[k] = measured[k] and abs(slopes[k] - before) < _BALANCED
            if not measured[k]:
                # The best jump each way bounds the answer.
                slopes[k] = np.clip(-guesses[k], *sorted([down.max(), -up.max()]))
        elif trusted[k]:
            balanced[k] = True
        elif np.isfinite(guesses[k]):
            slopes[k] = -guesses[k]
        elif len(down) >= _FEWEST_JUMPS and np.isfinite(down.max()):
            slopes[k] = min(before, np.logaddexp.reduce(down) - np.log(len(down)))
        elif k > commonest and (known := np.flatnonzero((measured | trusted)[commonest:k])).size:
            slopes[k] = slopes[commonest + known[-1]]
        elif len(up) >= _FEWEST_JUMPS and np.isfinite(up.max()):
            slopes[k] = np.log(len(up)) - np.logaddexp.reduce(up)
        elif k >= commonest:
            slopes[k] = 0
    heights = np.append(0, np.cumsum(slopes))
    heights -= heights[commonest]
    beyond = np.abs(heights) >= _LARGEST
    new = np.where(np.isfinite(old), np.clip(heights, -_LARGEST, _LARGEST), -np.inf)
    return Weights(new, measured, balanced | beyond[1:] | beyond[:-1])


def _balancing_slope(
    up: np.ndarray, steps_below: int, down: np.ndarray, steps_above: int
) -> tuple[float, float]:
    """By Bennett's (1976) acceptance ratio; and the share of jumps that it would let through."""

    def log_flow(log_ratios: np.ndarray, slope: float) -> float:
        return np.logaddexp.reduce(np.minimum(log_ratios + slope, 0))

    def excess(slope: float) -> float:
        return log_flow(up, slope) - log_flow(down, -slope) + np.log(steps_above / steps_below)

    low, high = sorted([down.max(), -up.max()])
    low, high = low - 30, high + 30
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if excess(middle) > 0 else (middle, high)
    return low, np.exp(log_flow(up, low)) / len(up)


def eliminated(model: Model, layout: Layout, point: Point, least: int) -> tuple[Any, np.ndarray]:
    """`point` with ever fewer components, those that it misses least leaving first.

    Gives the states for k = least..its own, and their log densities.
    """
    name = layout.blocks[0].name
    k, rows = int(point.ks[name]), np.asarray(point.rows[name])

    def states(each: np.ndarray, ks: np.ndarray) -> tuple[Any, np.ndarray]:
        many = jax.tree.map(lambda leaf: np.repeat([leaf], len(ks), axis=0), point)
        many = many.with_rows(name, each, ks.astype(np.int32))
        return many, sum(log_densities(model, layout, many))  # type: ignore[return-value]

    without = np.stack([np.vstack([np.delete(rows, slot, 0), rows[slot]]) for slot in range(k)])
    order = np.argsort(states(without, np.full(k, k - 1))[1])
    ranked = np.vstack([rows[order], rows[k:]])
    return states(np.repeat([ranked], k + 1 - least, axis=0), np.arange(least, k + 1))


def laplace_guesses(
    layout: Layout, clusters: Clusters, states: Point, log_densities: np.ndarray
) -> np.ndarray:
    """[k_max]: log Z(k + 1) / Z(k) from `eliminated`, and each leaver's cluster's volume."""
    block = layout.blocks[0]
    coordinates, ks, normals = (
        block.coordinates,
        np.asarray(states.ks[block.name]),
        clusters.normals,
    )
    leavers = np.asarray(states.rows[block.name][0], float)[ks[:-1]]
    gaps = coordinates.shortest(coordinates.working(leavers)[:, None] - normals.means)
    squares = (np.einsum("cij,pcj->pci", normals.whiteners, gaps) ** 2).sum(axis=2)
    log_normals = normals.log_heights - (squares + coordinates.size * np.log(2 * np.pi)) / 2
    own = log_normals[np.arange(len(leavers)), (log_normals + clusters.log_shares).argmax(axis=1)]
    guesses = np.full(block.k_max, np.nan)
    with np.errstate(invalid="ignore"):
        gains = np.diff(log_densities) - coordinates.log_slopes(leavers).sum(axis=1)
    guesses[ks[:-1]] = gains - own + np.log(ks[1:])
    return guesses


def goals(balanced: np.ndarray, populations: int) -> np.ndarray:
    """A k for each population, evenly over both sides of the unbalanced jumps."""
    ks = np.union1d(*(np.flatnonzero(~balanced) + side for side in (0, 1)))
    return ks[((np.arange(populations) + 0.5) * len(ks) / populations).astype(int)]
