"""The probability that two rows come from the same component."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import quoted
from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, evenly_spaced

MOST_PAIRS = 10**8
_DENSITIES, _PRODUCTS = 5e7, 5e10
_LEAST_DRAWS, _MOST_DRAWS = 100, 4000
_NUMBERS_AT_ONCE = 2**22


def co_clustering(
    draws: MixtureDraws, values: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """float32 [first, second], for two arrays of positions in `values`."""
    pairs = len(first) * len(second)
    if pairs > MOST_PAIRS:
        raise InputError(
            f"{len(first):,} × {len(second):,} rows would take {4 * pairs / 1e9:.1f} GB. Ask for "
            f"at most {MOST_PAIRS:,} pairs at a time, with rows= and against=."
        )
    needed, places = np.unique(np.concatenate([first, second]), return_inverse=True)
    count = min(
        draws.affordable(len(needed), _DENSITIES, _LEAST_DRAWS, _MOST_DRAWS),
        max(_LEAST_DRAWS, int(_PRODUCTS / (pairs * draws.ks.mean()))),
    )
    index = evenly_spaced(len(draws), count)
    batch = max(1, _NUMBERS_AT_ONCE // (len(needed) * int(draws.ks.max())))
    stretch = max(1, _NUMBERS_AT_ONCE // len(second))
    total = np.zeros((len(first), len(second)), np.float32)
    for start in range(0, len(index), batch):
        shares = _stacked_shares(draws.take(index[start : start + batch]), values[needed])
        left, right = shares[:, places[: len(first)]].T, shares[:, places[len(first) :]]
        for row in range(0, len(first), stretch):
            total[row : row + stretch] += left[row : row + stretch] @ right
    total /= len(index)
    total[first[:, None] == second] = 1
    return np.minimum(total, 1, out=total)


def _stacked_shares(draws: MixtureDraws, values: np.ndarray) -> np.ndarray:
    """[live components of all draws, rows]."""
    shares = np.zeros((*draws.weights.shape, len(values)), np.float32)
    for piece in draws.density_blocks(values):
        # Products of smaller shares would underflow in float32, which is slow.
        kept = np.where(piece.shares > 1e-12, piece.shares, 0)
        shares[piece.draws, : kept.shape[1], piece.rows] = kept
    return shares[np.arange(shares.shape[1]) < draws.ks[:, None]]


def row_positions(rows: Any, ids: Sequence[str]) -> np.ndarray:
    """From None (all), a slice, a mask, positions or IDs. An ID gives every row that has it."""
    everything = np.arange(len(ids))
    if rows is None:
        return everything
    chosen = rows if isinstance(rows, slice) else np.atleast_1d(np.asarray(rows))
    if not isinstance(chosen, slice) and chosen.dtype.kind in "OU":
        by_id: dict[str, list[int]] = {}
        for position, name in enumerate(ids):
            by_id.setdefault(name, []).append(position)
        if unknown := [name for name in chosen.flat if name not in by_id]:
            raise InputError(f"No row has the ID {quoted(unknown[0])}. `row_ids` lists them.")
        chosen = np.array([position for name in chosen.flat for position in by_id[name]], int)
    try:
        positions = everything[chosen]
    except IndexError:
        positions = everything[:0]
    if positions.ndim != 1 or not len(positions):
        raise InputError(
            f"Choose one or more of the {len(ids):,} rows: by ID, by position from 0, with a "
            "slice, or with a mask of that length."
        )
    return positions
