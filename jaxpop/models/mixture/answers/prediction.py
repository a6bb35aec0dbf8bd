"""The posterior predictive distribution, averaged over k."""

import math

import numpy as np
from scipy.special import logsumexp

from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, decomposed

_DENSITIES = 5e7
_LEAST_DRAWS, _MOST_DRAWS = 50, 4000
_NUMBERS_AT_ONCE = 2**20


def log_predictive_density(draws: MixtureDraws, values: np.ndarray, fitted_rows: int) -> np.ndarray:
    """[rows]. The draws used depend on the fit alone, so a row's value is the same in any batch."""
    draws = draws.thinned(draws.affordable(fitted_rows, _DENSITIES, _LEAST_DRAWS, _MOST_DRAWS))
    total = np.full(len(values), -np.inf)
    for piece in draws.density_blocks(values):
        total[piece.rows] = np.logaddexp(total[piece.rows], logsumexp(piece.log_density, axis=0))
    return total - math.log(len(draws))


def density_curves(draws: MixtureDraws, values: np.ndarray) -> np.ndarray:
    """[S, rows]: each draw's own density."""
    curves = np.zeros((len(draws), len(values)))
    for piece in draws.density_blocks(values):
        curves[piece.draws, piece.rows] = np.exp(piece.log_density)
    return curves


def predictive_draws(draws: MixtureDraws, count: int, rng: np.random.Generator) -> np.ndarray:
    """[count, d] independent rows, each from a posterior draw of its own."""
    live = np.arange(draws.weights.shape[1]) < draws.ks[:, None]
    weights = draws.weights[live]
    used, chosen = np.unique(
        rng.choice(len(weights), count, p=weights / weights.sum()), return_inverse=True
    )
    components = tuple(index[used] for index in np.nonzero(live))
    scales, eigenvalues, axes = decomposed(draws.covariances[components])
    roots = scales[..., None] * axes * np.sqrt(eigenvalues)[..., None, :]
    steps = rng.standard_normal((count, len(draws.origin)))
    if draws.df != math.inf:
        dfs = draws.dfs[components[0]][chosen, None]
        steps /= np.sqrt(rng.chisquare(dfs) / dfs)
    stretch = max(1, _NUMBERS_AT_ONCE // roots[0].size)
    for start in range(0, count, stretch):
        rows = slice(start, start + stretch)
        steps[rows] = np.einsum("nij,nj->ni", roots[chosen[rows]], steps[rows])
    return draws.means[components][chosen] + steps
