"""Every model at once, in float64, in time proportional to their number.

The models are the leaves of a binary tree that decides one predictor a level. Each node holds the
triangular factor of the undecided columns and the target, with the predictors that are in
projected out. Bit j of a model's number says whether predictor j is in. Nodes are the last axis.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.models.selection.numerics.conditional import Moments, in_own_units
from jaxpop.models.selection.numerics.penalised import LEAST_PIVOT, Problem

MAX_PREDICTORS = 20


class Tree(NamedTuple):
    log_likelihoods: np.ndarray  # [2^p]
    misfits: np.ndarray  # [2^p]
    pivot_rows: list[np.ndarray]  # level j: [p + 1 - j, 2^j], the factor's row if j is put in


def enumerate_models(problem: Problem) -> Tree:
    count = len(problem.columns)
    system = np.column_stack([problem.columns.T, problem.target])
    system = np.pad(system, ((0, count + 1 - len(system)), (0, 0)))
    factors = np.asarray(np.linalg.qr(system, mode="r"))[..., None]
    log_penalties, log_determinants = np.zeros(1), np.zeros(1)
    least = 0 if problem.has_ridge else LEAST_PIVOT
    pivot_rows = []
    for j in range(count):
        left_out = _with_row(factors[1:, 1:], factors[0, 1:])
        if problem.has_ridge:
            row = np.zeros(factors.shape[1:])
            row[0], row[-1] = problem.ridge[j], problem.ridge[j] * problem.prior_means[j]
            factors = _with_row(factors, row)
        independent = factors[0, 0] ** 2 > least
        pivot_rows.append(np.where(independent, factors[0], 1))
        penalty = np.where(independent, problem.log_penalties[j], -np.inf)
        log_penalties = np.concatenate([log_penalties, log_penalties + penalty])
        log_pivots = np.log(pivot_rows[-1][0] ** 2)
        log_determinants = np.concatenate([log_determinants, log_determinants + log_pivots])
        factors = np.concatenate([left_out, factors[1:, 1:]], axis=-1)
    misfits = factors[0, 0] ** 2
    log_likelihoods = problem.log_likelihood(log_penalties, log_determinants, misfits)
    return Tree(log_likelihoods, misfits, pivot_rows)


def _with_row(factors: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The triangular factors after one more row of data, by Givens rotations."""
    factors, row = factors.copy(), row.copy()
    for i in range(len(factors)):
        length = np.hypot(factors[i, i], row[i])
        divisor = np.where(length > 0, length, 1)
        cosine, sine = np.where(length > 0, factors[i, i] / divisor, 1), row[i] / divisor
        factors[i, i:], row[i:] = (
            cosine * factors[i, i:] + sine * row[i:],
            cosine * row[i:] - sine * factors[i, i:],
        )
    return factors


def average_over_tree(problem: Problem, tree: Tree, probabilities: np.ndarray) -> Moments:
    """Back-substitution is linear, so it can carry weighted moments from the leaves to the root.

    A node holds Σ weight × E(z zᵀ) over its leaves, for z = (the undecided δ's, -1).
    """
    products = probabilities[None, None]
    variances = probabilities * problem.mean_variance(tree.misfits)
    for rows in reversed(tree.pivot_rows):
        half, size = rows.shape[1], len(rows)
        inside, slopes = products[..., half:], -rows[1:] / rows[0]
        merged = np.empty((size, size, half))
        merged[1:, 1:] = products[..., :half] + inside
        merged[0, 1:] = merged[1:, 0] = np.einsum("in,ijn->jn", slopes, inside)
        merged[0, 0] = np.sum(slopes * merged[0, 1:], axis=0) + variances[half:] / rows[0] ** 2
        products, variances = merged, variances[:half] + variances[half:]
    combinations = np.vstack([problem.centres * problem.units, np.eye(len(problem.columns))])
    first = -combinations @ products[:-1, -1, 0]
    second = np.sum(combinations @ products[:-1, :-1, 0] * combinations, axis=1)
    return in_own_units(problem, first, second, variances[0])


def sets_of(numbers: np.ndarray, count: int) -> np.ndarray:
    """[models, count]: the predictors of numbered models, in rising order and padded with -1."""
    indices = np.arange(count)
    rising = np.sort(np.where(numbers[:, None] >> indices & 1, indices, count), axis=1)
    return np.where(rising < count, rising, -1)
