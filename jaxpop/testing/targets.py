"""Independent, exactly weighted draws from tempered and constrained targets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from jaxpop.core import noise
from jaxpop.core.compiling import jit
from jaxpop.core.model import Model, draw_from_prior, evaluate, leading_k
from jaxpop.core.state import Chain, Rung
from jaxpop.errors import InputError
from jaxpop.population.ladder import Ladder

_BATCH = 2**14
_AT_ONCE = 2**10
_MOST_BATCHES = 400
_CEILING_QUANTILE = 0.998
_LEAST_EFFICIENCY = 0.1


class Replicates(NamedTuple):
    chains: Chain  # leaves [replicates, N, ...]
    weights: np.ndarray  # [replicates], mostly 1


class _Batch(NamedTuple):
    chains: Chain
    ks: Array
    log_prior_weights: Array

    def log_weights(self, inverse_temperature: float) -> np.ndarray:
        totals = np.asarray(self.chains.log_likelihood, float).sum(axis=-1)
        tempered = inverse_temperature * totals if inverse_temperature else 0.0
        return np.where(totals < np.inf, self.log_prior_weights + tempered, -np.inf)


def draw_targets(model: Model, ladder: Ladder | Rung, key: Array, replicates: int) -> Replicates:
    """Draw populations by rejection from the prior, so the likelihood must be weak.

    No bound on the likelihood is needed: a draw above the ceiling is kept with a weight above 1
    (rejection control), which leaves every weighted average exact.
    """
    rungs = ladder.rungs() if isinstance(ladder, Ladder) else ladder
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    members, number = [], 0
    for temperature, k_min, k_max in zip(*map(np.asarray, rungs[:3]), strict=True):
        kept, ceiling = [], None
        weights: list[float] = []
        for _ in range(_MOST_BATCHES):
            batch = jax.device_get(_prior_batch(model, key, number := number + 1))
            allowed = (k_min <= batch.ks) & (batch.ks <= k_max)
            log_weights = np.where(allowed, batch.log_weights(temperature), -np.inf)
            if ceiling is None:
                ceiling = np.quantile(log_weights, _CEILING_QUANTILE, method="higher")
                ceiling = ceiling if np.isfinite(ceiling) else None
                continue
            excess = log_weights - ceiling
            rows = np.flatnonzero(np.log(generator.random(_BATCH)) < excess)
            kept.append(jax.tree.map(lambda leaf, rows=rows: leaf[rows], batch.chains))
            weights.extend(np.exp(np.maximum(excess[rows], 0)))
            if len(weights) >= replicates:
                break
        else:
            raise InputError(
                f"Only {len(weights)} of {replicates} draws survived rejection from the prior at "
                f"inverse temperature {temperature:g}. Use a few data points, or a hotter ladder."
            )
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:replicates], *kept)
        members.append((joined, np.array(weights[:replicates], float)))
    chains, all_weights = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *members)
    return Replicates(chains, all_weights.prod(axis=1))


def coldest_within_reach(model: Model, key: Array) -> float:
    """The largest inverse temperature, a power of 2, whose target rejection can draw from."""
    batch = jax.device_get(_prior_batch(model, key, 0))

    def efficiency(log_weights: np.ndarray) -> float:
        return np.exp(logsumexp(log_weights) - log_weights.max())

    temperatures = 0.5 ** np.arange(60)
    least = _LEAST_EFFICIENCY * efficiency(batch.log_weights(temperatures[-1]))
    return next((t for t in temperatures if efficiency(batch.log_weights(t)) >= least), 0.0)


@jit
def _prior_batch(model: Model, key: Array, number: int) -> _Batch:
    def draw(key: Array) -> _Batch:
        chain = evaluate(model, position := draw_from_prior(model, key))
        # A model may truncate the prior that it draws from.
        inside = jnp.isfinite(model.log_prior(position))
        log_weight = jnp.where(inside, model.log_prior_weight(position), -jnp.inf)
        return _Batch(chain, leading_k(model, position), log_weight)

    return lax.map(draw, noise.split(jax.random.fold_in(key, number), _BATCH), batch_size=_AT_ONCE)
