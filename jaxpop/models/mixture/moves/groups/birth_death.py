"""A component of a few rows comes or goes whole, where one row alone would never start it."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import redo_if
from jaxpop.core.metropolis import Tallies, accept
from jaxpop.core.state import Block, Chain, PyTree, Rung, select, take
from jaxpop.models.mixture.model import Mixture, require_full_covariances
from jaxpop.models.mixture.moves.gibbs.allocation import Allocation, draw_allocation, statistics_of
from jaxpop.models.mixture.moves.gibbs.sweep import log_k_conditional, redrawn
from jaxpop.models.mixture.moves.groups.partition import centred, partition_of
from jaxpop.models.mixture.moves.groups.path import are_small, draw_path
from jaxpop.models.mixture.numerics import matrices
from jaxpop.models.mixture.numerics.densities import log_sum
from jaxpop.models.mixture.numerics.live_slots import over_live_slots
from jaxpop.moves.move import ChainMove


@dataclass(frozen=True)
class GroupBirthDeath(ChainMove[Mixture]):
    """Draw the allocations. Pick a cluster of up to `longest` rows, or none, and draw a path that
    takes it from no row to that many. Then go to another partition on the path, as in
    configurational-bias Monte Carlo.

    A partition's weight W is its posterior × P(the group is picked) × P(the path, from there).
    The ratio is Σ W over all but the old one / Σ W over all but the new one. The means are then
    drawn as under a flat prior, and accepted by their own. It holds at ζ = 1 alone.
    """

    longest: int = 12
    labels = ("group birth", "group death", "group resize")

    def validate(self, model: Mixture) -> None:
        require_full_covariances(model, self)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        supply, model = noise.Supply(key), model.given(chain.position)
        block = chain.position.blocks["k"]
        allocation = draw_allocation(supply.new_key(), model.data, chain)
        statistics = statistics_of(model.data, block, allocation)
        start, rows = partition_of(model, chain, allocation, statistics), statistics.rows

        choices = jnp.append(are_small(rows, self.longest), True)
        picked = noise.choose(supply, jnp.where(choices, 0.0, -jnp.inf))
        group = jnp.where(picked < block.k_max, picked, jnp.argmin(rows).astype(jnp.int32))
        size = jnp.append(rows, 0)[picked].astype(jnp.int32)
        others = (rows > 0).sum() - (size > 0)
        fewer, more = (log_sum(log_k_conditional(model, rung, others + n)) for n in (0, 1))
        log_alone = more - fewer + jnp.log(model.prior.concentration) + _log_flat(model)
        path = draw_path(supply.new_key(), model, start, group, log_alone, self.longest)

        totals, places = sum(path.log_weights.values()), jnp.arange(self.longest + 1)
        totals = jnp.where(jnp.isfinite(totals), totals, -jnp.inf)
        there = jnp.where(places == size, -jnp.inf, totals)
        place = noise.choose(supply, there)
        back = jnp.where(places == place, -jnp.inf, totals)
        terms = {name: each[place] - each[size] for name, each in path.log_weights.items()}
        terms["choice"] = (back[size] - log_sum(back)) - (there[place] - log_sum(there))
        possible = (rung.inverse_temperature == 1) & (there.max() > -jnp.inf)
        moves, tally = accept(supply, terms, proposed=possible & (others < block.k_max))

        arrival = take(path.allocations, place)
        finish = partial(_finished, supply.new_key(), model, chain, rung, rows, arrival, moves)
        chain, accepted = redo_if(moves, finish, (chain, jnp.bool_(False)))
        tally = tally._replace(accepted=accepted.astype(jnp.int32))
        ways = size == 0, (size > 0) & (place == 0), (size > 0) & (place > 0)
        return chain, dict(zip(self.labels, map(tally.only_if, ways), strict=True))


def _log_flat(model: Mixture) -> Array:
    """The height of the flat prior on a mean: the true one's, at the data's median."""
    return model.mean_log_density(jnp.zeros(model.data.dimension))


def _finished(
    key: Array,
    model: Mixture,
    chain: Chain,
    rung: Rung,
    old_rows: Array,
    allocation: Allocation,
    moves: Array,
) -> tuple[Chain, Array]:
    """The chain with components for the new `allocation`, if it `moves` and their means pass."""
    supply, block = noise.Supply(key), chain.position.blocks["k"]
    # A new cluster's sums are taken about one of its rows, which spares them cancellation.
    firsts = jnp.argmax(allocation.owners == jnp.arange(block.k_max)[:, None], axis=1)
    near = select(old_rows > 0, block.components["mean"], take(model.data.columns.T, firsts))
    about = Block(block.k, {**block.components, "mean": near})
    statistics = statistics_of(model.data, about, allocation)
    centres, rates = centred(chain.position.shared["psi_root"], near, statistics)

    # With its covariance integrated out, each mean is a t.
    occupied = statistics.rows > 0
    freedom = model.prior.wishart_df + jnp.maximum(statistics.rows, 1) - model.data.dimension
    precisions = 2 * jnp.exp(noise.log_gamma(supply, freedom / 2)) * statistics.mass
    roots = over_live_slots(
        lambda _, some: matrices.cholesky(some), rates, rates, block.k + 1, model.data.dimension
    )
    steps = matrices.apply(roots, noise.normal(supply, centres.shape))
    means = select(occupied, centres + steps * lax.rsqrt(precisions)[:, None], near)
    components, statistics = {**block.components, "mean": means}, statistics.moved(means - near)
    # Acceptance depends on the means, so a further step for them alone would not be invariant.
    drawn = redrawn(supply, model, chain, rung, components, statistics, whole=False)

    log_priors = model.mean_log_density(jnp.stack([means, near])) - _log_flat(model)
    new, old = jnp.where(jnp.stack([occupied, old_rows > 0]), log_priors, 0).sum(axis=1)
    allowed = jnp.isfinite(drawn.log_likelihood.sum())
    accepted, _ = accept(supply, {"mean prior": new - old}, proposed=moves, allowed=allowed)
    return select(accepted, drawn, chain), accepted
