"""Redrawing a small block and the shared sites together, where no sums let a neighbour be refitted.

Components that overlap cannot come or go unless all the others adjust. Sorted along one number,
whole states follow roughly a mixture q of normals, each at its own k (Hastie 2005).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpop.core import noise
from jaxpop.core.state import ranks_of, take
from jaxpop.models.custom.moves.guides import WholeStates, whole_slots
from jaxpop.models.custom.moves.proposals.protocol import (
    Proposal,
    Randomness,
    Setting,
    State,
    pick_weighted,
    proposal,
)

_LOG_STEPS = (-2.3, -0.3)
_LOG_STAYING = -2.0  # on the weights at the present k, since k is the answer


def whole_step(setting: Setting, state: State, random: Randomness, jumps: Array) -> Proposal:
    """With `jumps`, a fresh draw of q, mostly at another k. Else a Crank-Nicolson step within one
    of its normals, which is chosen by its share of q at the state.

    A draw that is out of order is refused, and one in order is shuffled. With W(k) the total weight
    of the jumps from k, ratio = W(k) q(old) k′! / (W(k′) q(new) k!).
    """
    layout, point, known = setting.layout, state.point, setting.guides.whole
    assert known is not None
    block, slots, shared = layout.blocks[0], whole_slots(layout), layout.shared.size
    k, rows, jumps = point.ks[block.name], point.rows[block.name], jumps > 0
    numbers = jnp.arange(known.normals.means.shape[1])

    def live(k: Array) -> Array:
        return numbers < shared + k * block.coordinates.size

    def ranks(scores: Array, k: Array) -> Array:
        return ranks_of(jnp.where(jnp.arange(slots) < k, scores, jnp.inf))

    in_order = take(rows, jnp.argsort(ranks(rows[:slots, known.sorted_by], k)))
    old = jnp.concatenate([point.shared, in_order.ravel()])
    before = _log_shares(known, old, k, live(k))

    def log_targets(k: Array) -> Array:
        return known.log_weights + jnp.where(known.ks == k, _LOG_STAYING, 0)

    weights = jax.nn.softmax(jnp.where(jumps, log_targets(k), before))
    source = pick_weighted(random.uniforms[0], weights, len(weights))
    normal, new_k = take(known.normals, source), take(known.ks, source)
    size = jnp.exp(_LOG_STEPS[0] + (_LOG_STEPS[1] - _LOG_STEPS[0]) * random.uniforms[1])
    size = jnp.where(jumps, 1, size)
    spread = (normal.factors * random.normals[: len(numbers)]).sum(axis=1)
    new = normal.means + jnp.sqrt(1 - size**2) * (old - normal.means) + size * spread
    new = jnp.where(live(new_k), new, old)

    drawn = new[shared:].reshape(slots, -1)
    is_sorted = (ranks(drawn[:, known.sorted_by], new_k) == jnp.arange(slots)).all()
    drawn = take(drawn, ranks(noise.uniform(random.key, (slots,)), new_k))
    moved = point.with_rows(block.name, jnp.concatenate([drawn, rows[slots:]]), new_k)
    log_old, log_new = map(jax.nn.logsumexp, (before, _log_shares(known, new, new_k, live(new_k))))
    low, high = setting.ranges[block.name]
    return proposal(
        setting,
        state,
        moved._replace(shared=new[:shared]),
        possible=log_old > -jnp.inf,
        allowed=is_sorted & (low <= new_k) & (new_k <= high) & jnp.isfinite(log_new),
        direction=jax.nn.logsumexp(log_targets(k)) - jax.nn.logsumexp(log_targets(new_k)),
        selection=gammaln(new_k + 1.0) - gammaln(k + 1.0),
        proposal=log_old - log_new,
    )


def _log_shares(known: WholeStates, vector: Array, k: Array, live: Array) -> Array:
    """Each normal's term of q."""
    normals = known.normals
    white = (normals.whiteners * jnp.where(live, vector - normals.means, 0)[:, None]).sum(axis=2)
    log_densities = normals.log_heights - (white**2 + live * jnp.log(2 * jnp.pi)).sum(axis=1) / 2
    return jnp.where(known.ks == k, known.log_weights + log_densities, -jnp.inf)
