"""Whether a kernel changed the distribution of draws that followed its target."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxpop.core.compiling import jit
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, Position

FALSE_ALARM = 1e-4
_NUMBERS_PER_SITE = 6


class Comparison(NamedTuple):
    scores: dict[str, float]  # by statistic: its mean change in Monte Carlo standard errors
    limit: float  # a right kernel exceeds this anywhere with probability FALSE_ALARM

    @property
    def worst(self) -> tuple[str, float]:
        return max(self.scores.items(), key=lambda item: abs(item[1]))

    @property
    def passed(self) -> bool:
        return abs(self.worst[1]) <= self.limit


def compare(model: Model, before: Chain, after: Chain, weights: np.ndarray) -> Comparison:
    """Test that paired changes have weighted mean 0. Leaves are [replicates, N, ...].

    Each statistic enters through its rank and its squared rank, which are bounded, so the
    normal approximation holds whatever its tails.
    """
    scores = {}
    later = _statistics(model, after)
    for name, values in _statistics(model, before).items():
        for rung in range(values.shape[1]):
            ranks = _centred_ranks(np.stack([values[:, rung], later[name][:, rung]]))
            for aspect, (old, new) in ("level", ranks), ("spread", ranks**2):
                changes = weights * (new - old)
                scale = np.sqrt(np.sum(changes**2))
                scores[f"the {aspect} of {name} on rung {rung}"] = (
                    changes.sum() / scale if scale else 0.0
                )
    return Comparison(scores, float(-ndtri(FALSE_ALARM / (2 * len(scores)))))


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / values.size - 0.5)[inverse].reshape(values.shape)


@jit
def _log_priors(model: Model, positions: Position) -> jax.Array:
    return jax.vmap(jax.vmap(model.log_prior))(positions)


def _statistics(model: Model, chains: Chain) -> dict[str, np.ndarray]:
    """Arrays [replicates, N]."""
    # Rounded, so that evaluating an unchanged state by another route is no change.
    found = {"the log-likelihood": np.asarray(chains.log_likelihood, float).sum(axis=-1).round(3)}
    found["the log prior"] = np.asarray(_log_priors(model, chains.position), float).round(3)
    for site, values in chains.position.shared.items():
        for index, numbers in _numbers(np.asarray(values, float), 2):
            found[f"{site}[{index}]"] = numbers
    for name, block in chains.position.blocks.items():
        ks = np.asarray(block.k)
        found[f"the count {name}"] = ks
        live = np.arange(block.k_max) < ks[..., None]
        for site, values in block.components.items():
            for index, numbers in _numbers(np.asarray(values, float), 3):
                found[f"the first {site}[{index}]"] = np.where(ks > 0, numbers[..., 0], 0)
                found[f"the least {site}[{index}]"] = np.where(live, numbers, np.inf).min(axis=-1)
                found[f"the largest {site}[{index}]"] = np.where(live, numbers, -np.inf).max(
                    axis=-1
                )
    return found


def _numbers(values: np.ndarray, leading: int) -> list[tuple[int, np.ndarray]]:
    flat = values.reshape(*values.shape[:leading], -1)
    stride = max(1, -(-flat.shape[-1] // _NUMBERS_PER_SITE))
    return [(index, flat[..., index]) for index in range(0, flat.shape[-1], stride)]
