"""A weighted sample of rows that stands in for a large table, small clusters included."""

from typing import NamedTuple

import numpy as np

from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws

CORESET_ROWS = 2000
_PILOT_DRAWS = 6
_OUTLYING_SHARE = 0.1


class Coreset(NamedTuple):
    values: np.ndarray  # [rows, d]
    counts: np.ndarray  # [rows]: how many of the table's rows each stands for


def coreset_of(draws: MixtureDraws, values: np.ndarray, size: int = CORESET_ROWS) -> Coreset:
    """All the rows if they are few. Else each component gets its part, and outliers all stay."""
    if len(values) <= size:
        return Coreset(values, np.ones(len(values)))
    pilot = draws.thinned(_PILOT_DRAWS)
    rarity, log_density = np.zeros((2, len(values)))
    for piece in pilot.density_blocks(values):
        sizes = 1 + len(values) * pilot.weights[piece.draws, : piece.shares.shape[1], None]
        rarity[piece.rows] += (piece.shares / sizes).sum(axis=(0, 1))
        log_density[piece.rows] += piece.log_density.sum(axis=0)
    chances = np.minimum(size / 2 * (rarity / rarity.sum() + 1 / len(values)), 1)
    chances[np.argsort(log_density)[: int(size * _OUTLYING_SHARE)]] = 1
    kept = np.random.default_rng(0).random(len(values)) < chances
    return Coreset(values[kept], 1 / chances[kept])
