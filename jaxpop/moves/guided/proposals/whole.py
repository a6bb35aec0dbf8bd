"""Redrawing a small block and the shared sites together.

Components that overlap cannot come or go unless all the others adjust. Sorted along one number,
whole states follow roughly a mixture q of normals, each at its own k (Hastie 2005).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpop.core import noise
from jaxpop.core.state import ranks_of, take
from jaxpop.moves.guided.proposals.protocol import (
    ProposedChange,
    Randomness,
    Setting,
    State,
    pick_weighted,
    proposal,
)
from jaxpop.moves.guided.shapes import WHOLE_NORMALS, WholeStates, whole_size, whole_slots

_LOG_STEPS = (-2.3, 0.5)  # those above 0 are fresh draws
# Where steps are few, jumps that keep k too give warm-up the fresh draws that it learns q from.
_LOG_STAYING = -1.5


def whole_step(setting: Setting, state: State, random: Randomness, jumps: Array) -> ProposedChange:
    """With `jumps`, a fresh draw of q, as a rule at another k. Else a Crank-Nicolson step within
    one of its normals, which is chosen by its share of q at the state.

    A draw that is out of order is refused, and one in order is shuffled. With W(k) the total weight
    of the jumps from k, ratio = W(k) q(old) k′! / (W(k′) q(new) k!).
    """
    layout, point, known = setting.layout, state.point, setting.shapes.whole
    assert known is not None
    block, slots, shared = layout.blocks[0], whole_slots(layout), layout.shared.size
    k, rows, jumps = point.ks[block.name], point.rows[block.name], jumps > 0
    numbers, ks = jnp.arange(whole_size(layout)), jnp.arange(slots + 1)[:, None]

    def live(k: Array) -> Array:
        return numbers < shared + k * block.coordinates.size

    def ranks(scores: Array, k: Array) -> Array:
        return ranks_of(jnp.where(jnp.arange(slots) < k, scores, jnp.inf))

    places = ranks(rows[:slots, known.sorted_by], k) == jnp.arange(slots)[:, None]
    in_order = take(rows, (places * jnp.arange(slots)).sum(axis=1))
    old = jnp.concatenate([point.shared, in_order.ravel()])
    before = _log_shares(known, old, k, live(k))

    def log_targets(k: Array) -> Array:
        return known.log_weights + jnp.where(
            ks == k, _LOG_STAYING if layout.costly else -jnp.inf, 0
        )

    log_weights = jnp.where(jumps, log_targets(k), jnp.where(ks == k, before, -jnp.inf)).ravel()
    source = pick_weighted(random.uniforms[0], jax.nn.softmax(log_weights), len(log_weights))
    new_k = source // WHOLE_NORMALS
    normal = take(take(known.normals, new_k), source % WHOLE_NORMALS)
    size = jnp.exp(_LOG_STEPS[0] + (_LOG_STEPS[1] - _LOG_STEPS[0]) * random.uniforms[1])
    size = jnp.where(jumps, 1, jnp.minimum(size, 1))
    spread = _applied(normal.factors, random.normals[: len(numbers)])
    new = normal.means + jnp.sqrt(1 - size**2) * (old - normal.means) + size * spread
    new = jnp.where(live(new_k), new, old)

    drawn = new[shared:].reshape(slots, -1)
    is_sorted = (ranks(drawn[:, known.sorted_by], new_k) == jnp.arange(slots)).all()
    drawn = take(drawn, ranks(noise.uniform(random.key, (slots,)), new_k))
    moved = point.with_rows(block.name, jnp.concatenate([drawn, rows[slots:]]), new_k)
    log_old, log_new = map(jax.nn.logsumexp, (before, _log_shares(known, new, new_k, live(new_k))))
    low, high = setting.ranges[block.name]
    log_ways = jax.nn.logsumexp(log_targets(k)) - jax.nn.logsumexp(log_targets(new_k))
    log_ways = jnp.where(jumps, log_ways, 0)
    within = (low <= new_k) & (new_k <= high)
    return proposal(
        setting,
        state,
        moved._replace(shared=new[:shared]),
        allowed=is_sorted & within & jnp.isfinite(log_old - log_new + log_ways),
        direction=log_ways,
        selection=gammaln(new_k + 1.0) - gammaln(k + 1.0),
        proposal=log_old - log_new,
    )


def _log_shares(known: WholeStates, vector: Array, k: Array, live: Array) -> Array:
    """[WHOLE_NORMALS]: the terms of q at this k."""
    normals, log_weights = take((known.normals, known.log_weights), k)
    white = _applied(normals.whiteners, jnp.where(live, vector - normals.means, 0))
    log_densities = normals.log_heights - (white**2 + live * jnp.log(2 * jnp.pi)).sum(axis=1) / 2
    return jnp.where(k < len(known.log_weights), log_weights + log_densities, -jnp.inf)


def _applied(matrices: Array, vectors: Array) -> Array:
    """Unrolled: XLA's CPU code takes several times as long to reduce so short an axis."""
    return jnp.asarray(
        sum(matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1]))
    )
