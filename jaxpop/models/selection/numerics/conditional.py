"""What follows from given sets of predictors, in float64 on the host.

A set is a row of indices in rising order, padded with -1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxpop.models.selection.numerics.penalised import LEAST_PIVOT, Problem

_BATCH_NUMBERS = 2**21


class Moments(NamedTuple):
    """Model-averaged, in the data's units; arrays [1 + p] with the intercept first."""

    means: np.ndarray
    deviations: np.ndarray


class Parameters(NamedTuple):
    """Posterior draws in the data's units."""

    intercept: np.ndarray  # [draws]
    coefficients: sparse.csr_array  # [draws, p]
    sigma: np.ndarray  # [draws]


class _Batch(NamedTuple):
    """Models of one size k."""

    places: np.ndarray  # [B]: their rows among the sets
    members: np.ndarray  # [B, k]
    factor: np.ndarray  # [B, k, k], upper triangular
    rotated: np.ndarray  # [B, k]: the target in the factor's basis
    misfit: np.ndarray  # [B]


def _batches(problem: Problem, sets: np.ndarray) -> Iterator[_Batch]:
    sizes, rows = (sets >= 0).sum(axis=1), len(problem.target)
    for k in np.unique(sizes):
        alike, slots = np.flatnonzero(sizes == k), np.arange(k)
        step = max(1, _BATCH_NUMBERS // ((rows + k) * (k + 1)))
        for places in np.split(alike, range(step, len(alike), step)):
            members = sets[places, :k]
            system = np.zeros((len(places), k + 1, rows + k))
            system[:, :k, :rows], system[:, k, :rows] = problem.columns[members], problem.target
            system[:, slots, rows + slots] = problem.ridge[members]
            system[:, k, rows:] = (problem.ridge * problem.prior_means)[members]
            factor = np.asarray(np.linalg.qr(system.mT, mode="r"))
            yield _Batch(places, members, factor[:, :k, :k], factor[:, :k, k], factor[:, k, k] ** 2)


def log_likelihoods(problem: Problem, sets: np.ndarray) -> np.ndarray:
    found = np.empty(len(sets))
    least = 0 if problem.has_ridge else LEAST_PIVOT
    for batch in _batches(problem, sets):
        pivots = np.diagonal(batch.factor, axis1=1, axis2=2) ** 2
        values = problem.log_likelihood(
            problem.log_penalties[batch.members].sum(axis=1),
            np.log(np.where(pivots > least, pivots, 1)).sum(axis=1),
            batch.misfit,
        )
        found[batch.places] = np.where((pivots > least).all(axis=1), values, -np.inf)
    return found


def average(problem: Problem, sets: np.ndarray, weights: np.ndarray) -> Moments:
    """The moments of the mixture of the sets' posteriors. The weights sum to 1."""
    count = len(problem.columns)
    first, second = np.zeros(count + 1), np.zeros(count + 1)
    mean_variance = 0.0
    for batch in _batches(problem, sets):
        inverse = np.linalg.inv(batch.factor)
        # The intercept's dependence on the coefficients is one more linear combination of them.
        levers = (problem.centres * problem.units)[batch.members]
        inverse = np.concatenate([levers[:, None, :] @ inverse, inverse], axis=1)
        means = (inverse @ batch.rotated[..., None])[..., 0]
        variance, weight = problem.mean_variance(batch.misfit), weights[batch.places, None]
        squares = means**2 + variance[:, None] * np.sum(inverse**2, axis=2)
        entries = np.pad(batch.members + 1, ((0, 0), (1, 0))).ravel()
        first += np.bincount(entries, (weight * means).ravel(), count + 1)
        second += np.bincount(entries, (weight * squares).ravel(), count + 1)
        mean_variance += weight[:, 0] @ variance
    return in_own_units(problem, first, second, mean_variance)


def in_own_units(
    problem: Problem, first: np.ndarray, second: np.ndarray, mean_variance: float
) -> Moments:
    """From the first two moments of (centres · coefficients, δ), and the mean of σ²."""
    variances = np.maximum(second - first**2, 0)
    variances[0] += problem.intercept_share * mean_variance * problem.response_unit**2
    means = np.concatenate([[problem.intercept_base - first[0]], first[1:] * problem.units])
    return Moments(means, np.sqrt(variances) * np.concatenate([[1], problem.units]))


def draw_parameters(
    problem: Problem, sets: np.ndarray, generator: np.random.Generator
) -> Parameters:
    """One exact draw of the intercept, the coefficients and σ given each set."""
    values, sigma = np.zeros(sets.shape), np.empty(len(sets))
    for batch in _batches(problem, sets):
        size, k = batch.members.shape
        spread = np.sqrt((1 + batch.misfit) / generator.chisquare(2 * problem.power, size))
        noisy = batch.rotated + spread[:, None] * generator.standard_normal((size, k))
        solved = np.linalg.solve(batch.factor, noisy[..., None])[..., 0]
        values[batch.places, :k] = solved * problem.units[batch.members]
        sigma[batch.places] = spread * problem.response_unit
    live = sets >= 0
    coefficients = sparse.csr_array(
        (values[live], (np.nonzero(live)[0], sets[live])), shape=(len(sets), len(problem.columns))
    )
    noise = np.sqrt(problem.intercept_share) * sigma * generator.standard_normal(len(sets))
    intercept = problem.intercept_base - coefficients @ problem.centres + noise
    return Parameters(intercept, coefficients, sigma)
