"""A whole Gibbs sweep for a cold chain, which draws k too."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, accept
from jaxpop.core.model import k_range
from jaxpop.core.state import Block, Chain, PyTree, Rung, Sites, ranks_of, select, take
from jaxpop.models.mixture.model import Mixture, with_shared
from jaxpop.models.mixture.moves.gibbs import conjugate
from jaxpop.models.mixture.moves.gibbs.allocation import Statistics, draw_statistics
from jaxpop.models.mixture.moves.gibbs.psi import conditional_psi_root, psi_shapes
from jaxpop.models.mixture.numerics import densities
from jaxpop.models.mixture.numerics.live_slots import over_live_slots
from jaxpop.moves.move import ChainMove


@dataclass(frozen=True)
class Gibbs(ChainMove[Mixture]):
    """Allocations; then Ψ and k with the empty components integrated out; then every component.

    The step for k is that of the telescoping sampler (Frühwirth-Schnatter, Malsiner-Walli and
    Grün 2021): given k₊ occupied components, p(k | ·) ∝ p(k) k! / (k - k₊)! Γ(kδ) / Γ(kδ + n).
    It holds at ζ = 1 alone, so a tempered chain is left as it is.
    """

    labels = ("gibbs",)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        supply, model = noise.Supply(key), model.given(chain.position)
        statistics = draw_statistics(supply.new_key(), model.data, chain)
        components = chain.position.blocks["k"].components
        drawn = redrawn(supply, model, chain, rung, components, statistics, whole=True)
        accepted, tally = accept(
            supply,
            {},
            proposed=rung.inverse_temperature == 1,
            allowed=jnp.isfinite(drawn.log_likelihood.sum()),
        )
        return select(accepted, drawn, chain), {"gibbs": tally}


def redrawn(
    supply: noise.Supply,
    model: Mixture,
    chain: Chain,
    rung: Rung,
    components: Sites,
    statistics: Statistics,
    whole: bool,
) -> Chain:
    """All that follows the allocations. `statistics` are about the means of `components`.

    Unless `whole`, Ψ and the means of the occupied components stay as they are.
    """
    occupied, psi_root = statistics.rows > 0, chain.position.shared["psi_root"]
    k = noise.choose(supply, log_k_conditional(model, rung, occupied.sum()))
    old, statistics = take((components, statistics), _random_order(supply, occupied, k))

    # One call draws all the gamma variates: Ψ's and the weights' sum are the last row.
    last_row = jnp.append(psi_shapes(model, occupied.sum()), k * model.prior.concentration)
    shapes = jnp.vstack([conjugate.component_shapes(model, statistics), last_row])
    log_gammas = noise.log_gamma(supply, shapes)
    if whole:
        root = conditional_psi_root(supply, model, chain.position, occupied, log_gammas[-1, :-1])
        psi_root = jnp.where(model.above_floor(root), root, psi_root)

    def drawn(piece: Array | None, slots: tuple[Array, Statistics, Array]) -> tuple[Array, Array]:
        source = supply if piece is None else noise.Supply(noise.fold_in(key, piece))
        means, own, gammas = slots
        whiteners = conjugate.draw_whiteners(source, model, psi_root, own, gammas)
        steps = conjugate.draw_mean_steps(source, model, means, whiteners, own)
        return means + (steps if whole else steps * (own.rows == 0)[:, None]), whiteners

    key = supply.new_key()
    slots, kept = (old["mean"], statistics, log_gammas[:-1, :-1]), (old["mean"], old["whitener"])
    means, whiteners = (
        drawn(None, slots)
        if model.shares_covariance
        else over_live_slots(drawn, slots, kept, k, model.data.dimension)
    )
    usable = conjugate.finite_slots(means, whiteners)
    if model.shares_covariance:
        usable = usable.all()
    means, whiteners = select(usable, (means, whiteners), kept)
    log_weights = log_gammas[:-1, -1]
    total = densities.log_total_weight(Block(k, {"log_weight": log_weights}))
    log_weights += log_gammas[-1, -1] - total
    block = Block(k, {"log_weight": log_weights, "mean": means, "whitener": whiteners})
    return Chain(
        with_shared(chain.position.with_block("k", block), psi_root=psi_root),
        densities.log_likelihood(model.data, block, near=chain.log_likelihood),
    )


def log_k_conditional(model: Mixture, rung: Rung, occupied: Array) -> Array:
    """[k_max + 1]: p(k) × k! / (k - occupied)! × Γ(kδ) / Γ(kδ + n), up to a constant."""
    ks = jnp.arange(model.k_max + 1)
    low, high = k_range(model, rung, "k")
    log_weights = model.log_k_prior + model.log_partition_weights
    log_weights -= take(model.log_factorials, ks - occupied)
    return jnp.where((ks >= jnp.maximum(low, occupied)) & (ks <= high), log_weights, -jnp.inf)


def _random_order(key: noise.Source, occupied: Array, k: Array) -> Array:
    """[k_max]: the occupied slots and enough others to make k, shuffled; then the rest."""
    slots = jnp.arange(len(occupied))
    earlier = slots[None, :] < slots[:, None]
    spare_rank = jnp.sum(earlier & ~occupied[None, :], axis=1)
    live = occupied | (spare_rank < k - occupied.sum())
    scores = jnp.where(live, noise.uniform(key, slots.shape), 2)
    return jnp.sum(slots[None, :] * (ranks_of(scores)[None, :] == slots[:, None]), axis=1)
