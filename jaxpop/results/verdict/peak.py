"""Each population's best log-likelihood against the rest's."""

from typing import NamedTuple

import numpy as np

# In nats. A brief visit must be to something higher, since it shows that the way back is open.
_LEAST_STAY, _LEAST_VISIT = 3.0, 8.0
# On a plateau even a small rise stands out, and may be the foot of a peak.
_LEAST_RISE, _RANGES = 0.5, 2
_TOP_SHARE, _LEAST_TOP = 0.01, 8
# With this many populations that went up and came down again, a peak's mass has been measured.
_ENOUGH_RETURNS = 8


class Peak(NamedTuple):
    finders: np.ndarray  # the populations that reached it
    height: float  # of their best log-likelihood above the others'
    weighed: bool  # enough populations have come and gone to trust the time spent there


def peak_of(log_likelihood: np.ndarray) -> Peak | None:
    """A height that some populations reached and others did not, from [populations, sweeps].

    The bests of populations that mix alike follow a Gumbel law, whose scale is the mean excess in
    the upper tail of any one of them. The best of P then lies about log P scales above the median.
    """
    values = np.nan_to_num(log_likelihood.astype(float), nan=-1e100, posinf=1e100, neginf=-1e100)
    populations, length = values.shape
    if populations < 2 or length <= _LEAST_TOP:
        return None
    count = max(_LEAST_TOP, int(_TOP_SHARE * length))
    top = np.sort(np.partition(values, -count - 1, axis=1)[:, -count - 1 :], axis=1)
    scale = np.quantile(top[:, 1:].mean(axis=1) - top[:, 0], 0.5, method="lower")
    by_chance = (np.log(populations) + 4) * scale
    bests, last = top[:, -1], values[:, -1]
    typical = np.quantile(bests, 0.5, method="lower")
    striking = max(_LEAST_RISE, _RANGES * (typical - np.quantile(values, _TOP_SHARE)))
    stayed = last - typical > max(min(_LEAST_STAY, striking), by_chance)
    if stayed.any() or bests.max() - typical > max(min(_LEAST_VISIT, striking), by_chance):
        finders = stayed | (bests > (bests.max() + typical) / 2)
        returns = (finders & (last <= typical)).sum()
        weighed = returns >= max(_ENOUGH_RETURNS, 4 * (finders.sum() - returns))
        return Peak(np.flatnonzero(finders), bests.max() - bests[~finders].max(), bool(weighed))
    # Most found it. The other comparisons judge whether the rest lag by too much.
    gaps = np.diff(ordered := np.sort(bests))
    if gaps.max() > max(_LEAST_VISIT, by_chance):
        below = ordered[gaps.argmax()]
        return Peak(np.flatnonzero(bests > below), bests.max() - below, weighed=True)
    return None
