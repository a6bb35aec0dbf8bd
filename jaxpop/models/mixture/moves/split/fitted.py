"""A split and a merge whose new components are fitted to the data before they are proposed."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.batching import over_chains
from jaxpop.core.metropolis import Tallies, accept, likelihood_term
from jaxpop.core.model import Model
from jaxpop.core.state import Block, Chain, PyTree, Rung, Sites, select, take
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.split.local_fit import HeldFixed, Launch, Proposal, fit_proposal
from jaxpop.models.mixture.moves.split.pairs import choose_slots, pair_weights
from jaxpop.models.mixture.numerics import densities, matrices
from jaxpop.moves.move import ChainMove
from jaxpop.population.state import PopulationMove, PopulationState

# How far from its parent's mean each half starts, in the parent's standard deviations.
_CUT_OFFSET = 0.6
_HALO_CHANCE, _HALO_SHARE, _HALO_WIDTH = 0.25, 0.03, 4.0
_pair_rule = partial(pair_weights, power=3, floor=2.0)


def merged(two: Sites) -> Launch:
    """The one component with the two's weight, mean and covariance."""
    shares = 1 / (1 + jnp.exp(two["log_weight"][::-1] - two["log_weight"]))
    gap = two["mean"][0] - two["mean"][1]
    covariances = matrices.gram(matrices.inverse(two["whitener"]).mT)
    covariance = shares[0] * covariances[0] + shares[1] * covariances[1]
    covariance += shares[0] * shares[1] * matrices.outer(gap, gap)
    return Launch.triangular(
        weight=jnp.exp(two["log_weight"]).sum(keepdims=True),
        mean=(two["mean"][1] + shares[0] * gap)[None],
        whitener=matrices.whitener(covariance)[None],
    )


def cut(key: noise.Source, one: Sites) -> Launch:
    """Equal halves on either side of a random plane through the component."""
    whitener, narrowing = one["whitener"], math.sqrt(1 - _CUT_OFFSET**2)
    direction = noise.normal(key, one["mean"].shape)
    direction /= jnp.linalg.norm(direction)
    step = matrices.solve(whitener, direction[..., None])[..., 0]
    across = matrices.outer(direction, matrices.apply(whitener.mT, direction))
    return Launch(
        weight=jnp.exp(one["log_weight"]) * np.array([0.5, 0.5]),
        mean=one["mean"] + _CUT_OFFSET * np.array([[1], [-1]]) * step,
        whitener=jnp.tile(whitener + (1 / narrowing - 1) * across, (2, 1, 1)),
        log_determinant=jnp.tile(matrices.log_determinant(whitener) - math.log(narrowing), 2),
    )


def core_and_halo(key: noise.Source, one: Sites) -> Launch:
    """The component and a light, wide one around it, in either order."""
    is_halo = (noise.uniform(key) < 0.5) == np.array([True, False])
    return Launch.triangular(
        weight=jnp.exp(one["log_weight"]) * jnp.where(is_halo, _HALO_SHARE, 1 - _HALO_SHARE),
        mean=jnp.tile(one["mean"], (2, 1)),
        whitener=jnp.where(is_halo, 1 / _HALO_WIDTH, 1)[:, None, None] * one["whitener"],
    )


@dataclass(frozen=True)
class FittedSplit(ChainMove[Mixture]):
    """Replace one component by two, or two by one, drawn around an EM fit (Tjelmeland & Hegstad
    2001). The fit for two starts from a cut of the one, and the fit for one from the two merged,
    so each direction can work out the other's proposal density.

    A split from k to k + 1 has the ratio likelihood^ζ × prior × P(merge) / P(split)
    × (k + 1) k P(that pair) × q(the one) / q(the two), and a merge has its inverse.
    """

    split_steps: int
    merge_steps: int
    labels = ("fitted split", "fitted merge")

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        return self.jump(key, chain, model, rung, None)

    def jump(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, pruning: Array | None
    ) -> tuple[Chain, Tallies]:
        """`step`, unless `pruning` is true: see `PruningSplit`."""
        supply = noise.Supply(key)
        position, block = chain.position, chain.position.blocks["k"]
        model = model.given(position)
        slots = choose_slots(supply, model, rung, block, _pair_rule)
        direction, up = slots.direction, slots.direction.up

        others = block.mask & (jnp.arange(block.k_max)[:, None] != slots.leaving).all(axis=1)
        log_background = densities.log_total_density(model.data, block, others)
        psi_root = position.shared["psi_root"]
        common = block.components["whitener"][0] if model.shares_covariance else None
        around = HeldFixed(model, log_background, psi_root, rung.inverse_temperature, common)
        others_weight = jnp.where(others, jnp.exp(block.components["log_weight"]), 0).sum()

        def proposal_from(launch: Launch, steps: int) -> Proposal:
            return fit_proposal(around, launch, others_weight + launch.weight.sum(), steps)

        # Both directions take the same path: two to one (kept by a merge), one to two (kept by a
        # split), and two to one again for the density.
        old = block.get(slots.leaving)
        one = proposal_from(merged(old), self.merge_steps).sample(supply)
        one = select(up, take(old, np.arange(1)), one)
        launch = cut(supply, one)
        if model.data.df is None and common is None:
            # Learnt tails grow heavy to hold outliers, and no plane cuts those off.
            is_halo = noise.uniform(supply) < _HALO_CHANCE
            launch = select(is_halo, core_and_halo(supply, one), launch)
        if pruning is not None:
            pruning &= ~up
            as_they_are = Launch.triangular(
                jnp.exp(old["log_weight"]), old["mean"], old["whitener"]
            )
            launch = select(pruning, as_they_are, launch)
        split_proposal = proposal_from(launch, self.split_steps)
        drawn = split_proposal.sample(supply)
        two = select(up, drawn, old)
        log_one = proposal_from(merged(two), self.merge_steps).log_density(one).sum()
        # The opposite cut is as likely, and gives the same two in the other order.
        scored = two if pruning is None else select(pruning, drawn, two)
        both_orders = take(scored, np.array([[0, 1], [1, 0]]))
        log_two = densities.log_sum(
            split_proposal.log_density(both_orders).sum(axis=1) - math.log(2)
        )

        new_block = slots.apply(block, take(one, 0), take(two, 0), take(two, 1))
        arriving = Block(1 + up, select(up, two, take(one, np.zeros(2, int))))
        scale = densities.LogScale(model.data)
        log_totals = scale.add(
            log_background, densities.total_density(scale, arriving, arriving.mask)
        )
        proposal = Chain(
            position.with_block("k", new_block),
            densities.as_terms(model.data, new_block, log_totals),
        )
        three = jax.tree.map(lambda *parts: jnp.concatenate(parts), two, one)
        log_priors = model.component_log_density(three, position, "k")
        log_k_priors = take(model.log_k_prior, new_block.k) - take(model.log_k_prior, block.k)
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": direction.signed(log_priors[0] + log_priors[1] - log_priors[2]) + log_k_priors,
            "direction": direction.signed(direction.log_odds),
            "selection": slots.selection_term(block, new_block, _pair_rule),
            "split proposal": direction.signed(-log_two),
            "merge proposal": direction.signed(log_one),
        }
        # A fit that rounding has broken proposes nothing, in either direction.
        fitted = jnp.isfinite(log_two + log_one)
        accepted, tally = accept(supply, terms, proposed=direction.possible, allowed=fitted)
        return select(accepted, proposal, chain), direction.tallies(tally, self.labels)


@dataclass(frozen=True)
class PruningSplit(PopulationMove):
    """A `FittedSplit` that merges more readily in the first `sweeps` sweeps of warm-up.

    A start leaves pairs of components that fit no better than one, but that no split would
    propose. The exact ratio refuses to merge them, the more surely the more rows or columns there
    are. Here q(the two) is taken at a draw from their own fit instead, which makes the ratio an
    estimate of the Bayes factor. That is not invariant, so it ends with warm-up at the latest.
    """

    split: FittedSplit
    sweeps: int = 250
    labels = FittedSplit.labels

    def step(
        self, key: Array, state: PopulationState, model: Model
    ) -> tuple[PopulationState, Tallies]:
        assert isinstance(model, Mixture)
        pruning = state.adapting & (state.sweep < self.sweeps)
        chains, tallies = over_chains(
            lambda key, chain, rung: self.split.jump(key, chain, model, rung, pruning),
            *(noise.split(key, state.size), state.chains, state.rungs),
        )
        return state._replace(chains=chains), tallies
