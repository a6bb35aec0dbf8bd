"""One chain's turn: many proposals, which all go through one copy of the likelihood."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_max
from jaxpop.core.metropolis import accept, likelihood_term
from jaxpop.core.model import Model, k_range
from jaxpop.core.state import Chain, Rung, select, take
from jaxpop.models.custom.moves.baseline import shifted
from jaxpop.models.custom.moves.guides import DEGREES_OF_FREEDOM, Guides, Joint, whole_size
from jaxpop.models.custom.moves.kinds import Kind, kinds_of
from jaxpop.models.custom.moves.proposals.protocol import (
    TERMS,
    UNIFORMS,
    Proposal,
    Randomness,
    Scales,
    Setting,
    State,
    proposal,
    widest,
)
from jaxpop.models.custom.structure.layout import Layout, Point
from jaxpop.models.custom.structure.rewriting import quickened
from jaxpop.models.custom.structure.sums import Sums, Totals


class Steps(NamedTuple):
    """What happened at each step of a turn, [steps, ...]."""

    kind: Array
    k: Array  # of the first block, before the step
    k_change: Array  # that it proposed for the first block
    falls: Array  # it proposed to lower some block's k
    log_ratio: Array  # without the prior on k; -inf where the proposal was not allowed
    proposed: Array
    accepted: Array
    invalid: Array
    walked: Array
    log_lengths: Array
    gaps: Array


def take_turn(
    key: Array,
    chain: Chain,
    model: Model,
    layout: Layout,
    rung: Rung,
    guides: Guides,
    scales: Scales,
    pattern: Array,
) -> tuple[Chain, Steps, Array]:
    """The chain after `pattern`, the steps, and how far its log-likelihood had drifted."""
    sums = Sums(model, chain.position, layout.additive)
    ranges = {block.name: k_range(model, rung, block.name) for block in layout.blocks}
    setting = Setting(model, layout, sums, rung, guides, scales, ranges)
    point = layout.point(chain.position)
    clusters = {}
    for block in layout.blocks:
        known, coordinates = guides.clusters[block.name], block.coordinates
        distances = partial(known.squared_distances, coordinates=coordinates)
        working = coordinates.working(point.rows[block.name])
        clusters[block.name] = jax.vmap(known.nearest)(jax.vmap(distances)(working))
    state = State(point, clusters, sums.zeros, jnp.zeros(()), chain.log_likelihood)

    # The first step proposes no change, and is always accepted: it makes the sums.
    pattern = jnp.append(len(kinds_of(layout)), pattern)
    step: Any = partial(_step, setting, batch_max(guides.resums))
    state, seen = lax.scan(step, state, (pattern, _randomness(key, layout, len(pattern))))
    records, notes = seen
    k, k_change, falls, log_ratio, *counts = records[1:].T
    whole = [column.astype(jnp.int32) for column in (k, k_change, falls, *counts)]
    steps = Steps(pattern[1:], *whole[:3], log_ratio, *whole[3:], *notes[1:].swapaxes(0, 1))  # type: ignore[call-arg]
    return Chain(layout.position(state.point), state.log_likelihood), steps, records[0, 3]


def _randomness(key: Array, layout: Layout, steps: int) -> Randomness:
    own_key, uniform_key, normal_key, stretch_key = noise.split(key, 4)
    size = max(2 * widest(layout), Joint.of(layout).coordinates.size, whole_size(layout), 2)
    halves = -jnp.log(noise.uniform(stretch_key, (DEGREES_OF_FREEDOM // 2, steps)))
    return Randomness(
        noise.split(own_key, steps),
        noise.uniform(uniform_key, (steps, UNIFORMS)),
        noise.normal(normal_key, (steps, size)),
        lax.rsqrt(halves.mean(axis=0)),
    )


def _step(
    setting: Setting, resums: Array, state: State, given: tuple[Array, Randomness]
) -> tuple[State, tuple[Array, Array]]:
    model, layout, (index, random) = setting.model, setting.layout, given
    proposal_key, accept_key = noise.split(random.key)
    stay = Kind(lambda setting, state, *_: proposal(setting, state, state.point), (), None, "", 0)
    kinds = (*kinds_of(layout), stay)
    first = index == len(kinds) - 1
    branches = list(dict.fromkeys(kind.propose for kind in kinds))
    proposed: Proposal = lax.switch(
        jnp.array([branches.index(kind.propose) for kind in kinds])[index],
        [partial(branch, setting) for branch in branches],
        state,
        random._replace(key=proposal_key),
        jnp.array([kind.variant for kind in kinds], jnp.int32)[index],
    )
    # A likelihood on the host must never see what lies outside the bounds.
    usable = proposed.possible & proposed.allowed
    point = select(usable, proposed.point, state.point)

    totals: Totals = {}
    subtracted = jnp.bool_(False)
    for block in layout.blocks:
        if block.additive:
            reads_shared = setting.sums.reads_shared(block.name)
            own = np.array([kind.block == block.name for kind in kinds])
            moves_shared = np.array([kind.moves_shared for kind in kinds])
            counts = own * np.array([kind.changed for kind in kinds], np.int32)
            afresh = jnp.asarray((moves_shared & reads_shared) | (own & (counts == 0)))[index]
            afresh |= first | (resums & jnp.asarray(own)[index])
            count = jnp.where(afresh, batch_max(point.ks[block.name]), jnp.asarray(counts)[index])
            subtracted |= ~afresh & (count > 0)
            totals |= _updated(setting, block.name, state.totals, point, proposed, afresh, count)
    terms = dict(zip(TERMS, proposed.terms, strict=True))
    if layout.baseline:
        shifts = jnp.array([kind.shifts_baseline for kind in kinds])[index]
        response = setting.guides.response
        shared, inside, jacobian = shifted(layout, response, point.shared, state.totals, totals)
        point = point._replace(shared=jnp.where(shifts, shared, point.shared))
        terms["baseline"] = jnp.where(shifts, jacobian, 0)
        proposed = proposed._replace(allowed=proposed.allowed & (inside | ~shifts))
    position = layout.position(point)
    log_prior = quickened(model.log_prior)(position)
    log_likelihood = setting.sums.log_likelihood(totals, position)

    terms["likelihood"] = likelihood_term(
        setting.rung.inverse_temperature, log_likelihood, state.log_likelihood
    )
    terms["prior"] = log_prior - state.log_prior
    # Only the model's own NaN is reported. A hot chain's can come of subtracting a huge component.
    excused = subtracted & (setting.rung.inverse_temperature < 1) & jnp.isnan(terms["likelihood"])
    excused |= jnp.isnan(proposed.terms).any()
    allowed = proposed.allowed & (log_prior != -jnp.inf) & ~excused
    log_ratio = jnp.where(allowed & proposed.possible, sum(terms.values()), -jnp.inf)
    for name, table in model.log_k_priors.items():
        terms["prior"] += take(table, point.ks[name]) - take(table, state.point.ks[name])
    accepted, tally = accept(accept_key, terms, proposed=proposed.possible, allowed=allowed)

    k_changes = [proposed.point.ks[b.name] - state.point.ks[b.name] for b in layout.blocks]
    record = [
        state.point.ks[layout.blocks[0].name] if layout.blocks else 0,
        k_changes[0] if k_changes else 0,
        sum(k_changes) < 0,
        jnp.where(first, terms["likelihood"], log_ratio),
        *tally,
        proposed.walked,
    ]
    new = State(point, proposed.clusters, totals, log_prior, log_likelihood)
    recorded = jnp.stack([jnp.asarray(value, float) for value in record])
    return select(accepted | first, new, state), (recorded, proposed.notes)


def _updated(
    setting: Setting,
    name: str,
    totals: Totals,
    point: Point,
    proposed: Proposal,
    afresh: Array,
    count: Array,
) -> Totals:
    """A block's sums at `point`: from those before and the change, or from every component."""
    coordinates = next(b.coordinates for b in setting.layout.blocks if b.name == name)
    position, k = setting.layout.position(point), point.ks[name]

    def add(index: Array, sums: list[Array]) -> list[Array]:
        changed = take(proposed.changed, index)[: coordinates.size]
        row = jnp.where(afresh, take(point.rows[name], index), changed)
        sign = jnp.where(afresh, index < k, take(proposed.signs, index) * (k > 0))
        sign *= afresh | (proposed.possible & proposed.allowed)
        parts = setting.sums.contribution(name, coordinates.sites(row), position)
        return [
            total + jnp.where(sign == 0, 0, sign * part)
            for total, part in zip(sums, parts, strict=True)
        ]

    # With no component the sums are exactly 0, which subtraction would miss.
    start = [jnp.where(afresh | (k == 0), 0, total) for total in totals[name]]
    return {name: lax.fori_loop(0, count, add, start)}
