"""The pilot run of Section 6.1, which chooses the constrained chains' ranges of k."""

from itertools import pairwise

import numpy as np
from scipy.special import softmax

from jaxpop.population.ladder import Ladder
from jaxpop.running.run import Run
from jaxpop.running.settings import LEAST_WARMUP, Settings

_MOST_SCOUTS = 16
_SHARE = 0.1
_MOST_SWEEPS = 2000
_TAIL = 0.005


def scouting(ladder: Ladder, log_k_priors: dict[str, np.ndarray]) -> Ladder:
    """The pilot's ladder: the same rungs, and overlapping constrained chains over every k."""
    log_k_prior = next(iter(log_k_priors.values()), None)
    ladder.check_ranges(log_k_prior)
    if not ladder.pilot or log_k_prior is None:
        return ladder
    low, high = np.flatnonzero(np.isfinite(log_k_prior))[[0, -1]]
    ranges = _covering(low, high, min(_MOST_SCOUTS, -(-(high - low) // 2)))
    return Ladder(ladder.inverse_temperatures, ranges, tune=ladder.tune)


def pilot_settings(settings: Settings) -> Settings:
    """A tenth of the run's length, within limits."""
    sweeps = int(np.clip((settings.sweeps or 10_000) * _SHARE, LEAST_WARMUP, _MOST_SWEEPS))
    return Settings(
        sweeps=None if settings.seconds else sweeps,
        seconds=settings.seconds * _SHARE if settings.seconds else None,
        populations=settings.populations,
        draws=1,
        progress=settings.progress,
        devices=settings.devices,
    )


def with_chosen_ranges(ladder: Ladder, pilot: Run) -> Ladder:
    """Cover the k's where the cold chains, or the constrained ones between them, found mass."""
    block, log_k_prior = next(iter(pilot.subject.log_k_priors.items()))
    least, most = np.flatnonzero(np.isfinite(log_k_prior))[[0, -1]]
    ks = pilot.ks[block]
    counts = [np.bincount(chain.ravel(), minlength=most + 1) for chain in np.moveaxis(ks, 2, 0)]

    # A constrained chain sees p(k + 1) / p(k) within its range, even where no free chain goes.
    log_p = np.full(most + 1, -np.inf)
    log_p[least] = 0
    scouts = counts[len(pilot.ladder.inverse_temperatures) :]
    for chain, visits in zip(pilot.ladder.constrained, scouts, strict=True):
        log_visits = np.log(visits[chain.k_min : chain.k_max + 1] + 0.5)
        log_p[chain.k_min : chain.k_max + 1] = log_p[chain.k_min] + log_visits - log_visits[0]

    mass = np.cumsum(softmax(log_p) + counts[0] / counts[0].sum()) / 2
    low, high = np.searchsorted(mass, [_TAIL, 1 - _TAIL])
    if low == high:
        low, high = max(low - 1, least), min(high + 1, most)
    ranges = [*ladder.constrained, *_covering(low, high, ladder.pilot)]
    return Ladder(pilot.ladder.inverse_temperatures, ranges, tune=ladder.tune)


def _covering(low: int, high: int, most: int) -> list[tuple[int, int]]:
    """Up to `most` ranges over low..high, each sharing an end with the next."""
    edges = np.linspace(low, high, max(1, min(most, high - low)) + 1)
    return list(pairwise(np.floor(edges + 0.5).astype(int).tolist()))
