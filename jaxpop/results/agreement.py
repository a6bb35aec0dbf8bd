"""Errors and effective sizes from the agreement of independent populations.

Autocorrelation within a population cannot see a mode that it never left, so none is relied on.
Every series here is [populations, sweeps, ...].
"""

import numpy as np
from scipy.special import ndtri

_FEW_STRETCHES, MANY_STRETCHES = 8, 64


def standard_error(series: np.ndarray) -> np.ndarray:
    """Of the mean over populations and sweeps: the larger of two estimates.

    The spread of the populations sees slow mixing, but from a few it is noisy, and a run that stops
    once it looks small picks out an underestimate. The spread of 64 stretches is steady.
    """
    return _larger_error(series, MANY_STRETCHES)


def effective_draws(series: np.ndarray) -> float:
    """The variance of a draw over that of the mean; NaN for a series that never changes."""
    # This compares samplers, so it does not lean to caution as the reported errors do.
    error = float(_larger_error(series, _FEW_STRETCHES))
    return float(series.var() / error**2) if error > 0 else np.nan


def stretch_means(series: np.ndarray, stretches: int) -> np.ndarray:
    """[at least `stretches`, ...]: each population is cut alike, as finely as its length allows."""
    populations, length = series.shape[:2]
    pieces = np.array_split(series, min(-(-stretches // populations), length), axis=1)
    return np.concatenate([piece.mean(axis=1) for piece in pieces])


def _larger_error(series: np.ndarray, stretches: int) -> np.ndarray:
    replicates = series.mean(axis=1), stretch_means(series, stretches)
    errors = [each.std(axis=0, ddof=1) / np.sqrt(len(each)) for each in replicates if len(each) > 1]
    return np.max(errors, axis=0) if errors else np.full(series.shape[2:], np.nan)


def normal_scores(series: np.ndarray) -> np.ndarray:
    """Each value as the normal quantile of its rank among all populations' sweeps. Ties share."""
    size = series.shape[0] * series.shape[1]
    rows = np.ascontiguousarray(series.reshape(size, -1).T)
    by_doubled_rank = ndtri(np.arange(2 * size + 1) / (2 * size))
    scores = np.empty(rows.shape)
    for row, found in zip(rows, scores, strict=True):
        _, inverse, counts = np.unique(row, return_inverse=True, return_counts=True)
        found[:] = by_doubled_rank[2 * np.cumsum(counts) - counts][inverse]
    return scores.T.reshape(series.shape)


def halves(series: np.ndarray) -> np.ndarray:
    """[2 × populations, sweeps / 2, ...]: the first halves, then the second."""
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, -half:]])


def r_hat(scores: np.ndarray) -> np.ndarray:
    """1 when the rows agree, and infinite when they differ and none of them moves."""
    within = scores.var(axis=1, ddof=1).mean(axis=0)
    between = scores.mean(axis=1).var(axis=0, ddof=1)
    moving = np.sqrt(1 - 1 / scores.shape[1] + between / np.maximum(within, 1e-12))
    return np.where(within > 1e-12, moving, np.where(between > 1e-12, np.inf, 1.0))


def split_r_hat(series: np.ndarray) -> float:
    """Rank-normalised split R-hat (Vehtari et al. 2021): 1 when all half-populations agree."""
    return float(r_hat(normal_scores(halves(series)))) if series.shape[1] >= 4 else np.inf
