"""The flat chain's weights on k, and where it starts a round while they are not yet right."""

from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.model import Model
from jaxpop.moves.guided.shapes import Clusters
from jaxpop.structure.evaluation import copies_with, log_densities, most_missed_first
from jaxpop.structure.layout import Layout, Point

# Beyond this, float32 cannot tell one state's log-likelihood from another's.
_LARGEST = 2e5
# Of a change in a log weight. One that two rounds have measured is as good as more would make it.
_BALANCED, _REMEASURED = 1.5, 4.0
_FEWEST_JUMPS = 30
_PATIENCE, _PATIENCE_WITH_NOISE = 1200, 300  # sweeps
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
            slopes[k] = _balancing_slope(up, steps[k], down, steps[k + 1])
            measured[k] = True
            balanced[k] = abs(slopes[k] - before) < (_REMEASURED if trusted[k] else _BALANCED)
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
    new = without_traps(_summed(slopes, old, commonest), jumps, commonest)
    beyond = np.abs(new) >= _LARGEST
    return Weights(new, measured, balanced | beyond[1:] | beyond[:-1])


def good_enough(new: Weights, trusted: np.ndarray, cold_ks: np.ndarray, sweeps: int) -> bool:
    """Whether warm-up may end. `trusted` is as in `reweighted`.

    Above the posterior's k's, weights that carry on as they were going are nearly right. Below
    them, one that still swings from round to round is noisy, and no probability waits for it.
    """
    below = np.arange(len(trusted)) < cold_ks.min()
    noisy = below & trusted & new.measured & (sweeps >= _PATIENCE_WITH_NOISE)
    return bool((new.balanced | noisy)[: cold_ks.max() + 1].all()) or sweeps >= _PATIENCE


def without_traps(log_weights: np.ndarray, jumps: np.ndarray, commonest: int) -> np.ndarray:
    """The weights, lowered wherever the chain could hardly get back towards the commonest k.

    Too little weight loses the k's beyond it; too much would lose the chain.
    """
    at, change, log_ratios = jumps
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num(np.diff(log_weights.astype(float)), nan=0, posinf=0, neginf=0)
    for edge in range(len(slopes)):
        way = 1 if edge < commonest else -1
        back = log_ratios[(at == edge + (way < 0)) & (change == way)]
        if len(back) >= _FEWEST_JUMPS and np.isfinite(back.max()):
            log_rate = np.logaddexp.reduce(np.minimum(back + way * slopes[edge], 0)) - np.log(
                len(back)
            )
            slopes[edge] += way * max(np.log(_RARE) - log_rate, 0)
    return _summed(slopes, log_weights, commonest)


def _summed(slopes: np.ndarray, like: np.ndarray, commonest: int) -> np.ndarray:
    heights = np.append(0, np.cumsum(slopes))
    heights = np.clip(heights - heights[commonest], -_LARGEST, _LARGEST)
    return np.where(np.isfinite(like), heights, -np.inf)


def _balancing_slope(up: np.ndarray, steps_below: int, down: np.ndarray, steps_above: int) -> float:
    """By Bennett's (1976) acceptance ratio."""

    def log_flow(log_ratios: np.ndarray, slope: float) -> float:
        logs = np.minimum(log_ratios + slope, 0)
        return (top := logs.max()) + np.log(np.exp(logs - top).sum())

    def excess(slope: float) -> float:
        return log_flow(up, slope) - log_flow(down, -slope) + np.log(steps_above / steps_below)

    low, high = sorted([down.max(), -up.max()])
    low, high = low - 30, high + 30
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if excess(middle) > 0 else (middle, high)
    return low


def eliminated(model: Model, layout: Layout, point: Point, least: int) -> tuple[Any, np.ndarray]:
    """`point` with ever fewer components, those that it misses least leaving first.

    Gives the states for k = least..its own, and their log densities.
    """
    name = layout.blocks[0].name
    ks, rows = (
        np.arange(least, int(point.ks[name]) + 1),
        most_missed_first(model, layout, point, name),
    )
    states = copies_with(point, name, np.repeat([rows], len(ks), axis=0), ks)
    return states, np.add(*log_densities(model, layout, states))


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
