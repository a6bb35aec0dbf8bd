"""A pseudo-prior under which simulated tempering visits every rung equally often."""

import numpy as np
import scipy
from scipy.special import logsumexp

_MOST_DRAWS = 4096


def flattened(
    inverse_temperatures: np.ndarray, levels: np.ndarray, log_likelihood: np.ndarray
) -> np.ndarray:
    """[rungs]: -log of each rung's normalising constant, relative to the cold rung's.

    The constants come from reverse logistic regression (Geyer & Thompson 1995), which needs
    the draws to be right given their rungs, but not the rungs to be visited in the right shares.
    A rung that was not visited is reached by reweighting.
    """
    stride = -(-levels.size // _MOST_DRAWS)
    levels, totals = levels.ravel()[::stride], np.asarray(log_likelihood, float).ravel()[::stride]
    with np.errstate(invalid="ignore"):
        tempered = np.where(inverse_temperatures == 0, 0, np.outer(totals, inverse_temperatures))
    counts = np.bincount(levels, minlength=len(inverse_temperatures))
    seen = np.flatnonzero(counts)
    own = tempered[np.arange(len(levels)), levels]
    relative, shares = tempered - own[:, None], counts[seen] / len(levels)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = relative[:, seen] + weights + np.log(shares)
        mixture = logsumexp(scores, axis=1, keepdims=True)
        return mixture.mean() - shares @ weights, np.exp(scores - mixture).mean(axis=0) - shares

    # The search starts from the trapezium rule, on medians because hot rungs have long tails.
    middles = np.array([np.median(totals[levels == level]) for level in seen])
    middles = np.where(np.isfinite(middles), middles, totals.max(initial=0))
    steps = -np.diff(inverse_temperatures[seen]) * (middles[1:] + middles[:-1]) / 2
    start = np.cumsum([0, *steps])
    weights = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", options={"ftol": 0}
    ).x
    mixture = logsumexp(relative[:, seen] + weights + np.log(shares), axis=1, keepdims=True)
    log_constants = logsumexp(relative - mixture, axis=0)
    return np.nan_to_num(log_constants[0] - log_constants, posinf=0, neginf=0)
