"""When a sweep grows: an easy problem never compiles the moves that only a hard one needs."""

import math

import numpy as np

from jaxpop.population.paper_moves import Candidate
from jaxpop.population.state import Round

# Of a summary's variance, between the populations' means over a round. That share is about the
# summary's autocorrelation time over the round's length.
_APART, _PLAINLY_APART = 0.15, 0.4
_FAIR_ROUND, _LONG_ROUND = 100, 500
_FAIR_RETURN, _POOR_RETURN, _SELDOM = 1.0, 0.25, 4


def apartness(summaries: np.ndarray) -> np.ndarray:
    """[summaries], from [populations, draws, summaries]; 0 for one that does not vary."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variances = summaries.var(axis=(0, 1))
        varying = variances > (1e-5 * np.abs(summaries).mean(axis=(0, 1))) ** 2
        return np.where(varying, summaries.mean(axis=1).var(axis=0) / variances, 0)


def far_apart(summaries: np.ndarray) -> bool:
    return bool(apartness(summaries).max() > _PLAINLY_APART)


def worth_a_look(summaries: np.ndarray, finished: Round) -> bool:
    """Whether to ask what keeps the populations apart, which compiles a small program."""
    is_early_sign = finished.sweeps >= _FAIR_ROUND and far_apart(summaries)
    return is_early_sign or needs_help(summaries, finished)


def needs_help(summaries: np.ndarray, finished: Round) -> bool:
    """Whether the chains' own moves have had their chance, and left the populations apart."""
    return finished.sweeps >= _LONG_ROUND and bool(apartness(summaries).max() > _APART)


def earned_periods(
    candidates: tuple[Candidate, ...],
    trials: np.ndarray,
    own_jumps: np.ndarray,
    summaries: np.ndarray,
) -> np.ndarray:
    """How many of the hot rungs' periods pass between tries of each candidate; 0 for never.

    A move earns by how far it takes the cold chain along its slowest summary, for its cost, beside
    the chain's `own_jumps` [summaries] in one step. `trials` [candidates, 1 + summaries] holds the
    tries and the sums of the squared jumps.
    """
    slowest = int(apartness(summaries).argmax())
    costs = np.array([candidate.cost for candidate in candidates])
    returns = trials[:, 1 + slowest] / np.maximum(trials[:, 0], 1) / costs
    own = max(float(own_jumps[slowest]), math.ulp(0.0))
    return np.select([returns >= _FAIR_RETURN * own, returns > _POOR_RETURN * own], [1, _SELDOM], 0)
