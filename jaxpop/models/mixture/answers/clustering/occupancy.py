"""The number of components that hold at least one row. k counts the empty ones too."""

import numpy as np

from jaxpop.models.mixture.answers.clustering.coreset import Coreset
from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, evenly_spaced
from jaxpop.results.agreement import standard_error

_DENSITIES = 2e7
_LEAST_DRAWS, _MOST_DRAWS = 256, 8000
# Given its weight, a component that expects this many rows is empty with probability e⁻³⁰.
_SURELY_OCCUPIED = 30


def occupied_probabilities(
    draws: MixtureDraws, populations: int, coreset: Coreset
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of 0, 1, 2, ... occupied components, and their standard errors.

    `draws` holds one population after another.
    """
    length = len(draws) // populations
    count = draws.affordable(len(coreset.values), _DENSITIES, _LEAST_DRAWS, _MOST_DRAWS)
    index = np.arange(populations)[:, None] * length + evenly_spaced(
        length, -(-count // populations)
    )
    occupied = _draw_occupied(draws.take(index.ravel()), coreset).reshape(index.shape)
    indicators = occupied[..., None] == np.arange(draws.weights.shape[1] + 1)
    return indicators.mean(axis=(0, 1)), standard_error(indicators)


def _draw_occupied(draws: MixtureDraws, coreset: Coreset) -> np.ndarray:
    """[S]: allocate the rows at random under each draw, and count the components used."""
    rng = np.random.default_rng(0)
    used = np.zeros(draws.weights.shape, bool)
    further_rows = coreset.counts - 1
    if further_rows.any():
        used |= draws.weights * coreset.counts.sum() > _SURELY_OCCUPIED
    for piece in draws.density_blocks(coreset.values):
        size, k, rows = piece.shares.shape
        left, chosen = rng.random((size, rows)), np.zeros((size, rows), int)
        for component in range(k - 1):
            left -= piece.shares[:, component]
            chosen += left > 0
        used[piece.draws[:, None], chosen] = True
        # The rows that a coreset leaves out are many, so a component's count of them is Poisson.
        used[piece.draws, :k] |= rng.poisson(piece.shares @ further_rows[piece.rows]) > 0
    return used.sum(axis=1)
