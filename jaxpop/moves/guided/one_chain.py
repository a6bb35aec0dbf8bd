"""All that one chain does in a sweep: its turn of proposals, the extra moves, and adaptation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_first
from jaxpop.core.form import gpu_form
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, Position, PyTree, Rung, select, take
from jaxpop.moves.guided import scales as adaptation
from jaxpop.moves.guided.kinds import (
    CYCLE,
    Extra,
    extras_of,
    fixed_pattern,
    kinds_of,
    patterns_of,
    refits,
    steps_of,
)
from jaxpop.moves.guided.proposals.protocol import Scales
from jaxpop.moves.guided.repertoire import WHOLE_REPERTOIRE, Repertoire
from jaxpop.moves.guided.reweighted import Reweighted
from jaxpop.moves.guided.round_notes import gap_sums
from jaxpop.moves.guided.shapes import (
    Joint,
    Modes,
    ProposalShapes,
    WholeStates,
    first_clusters,
    whole_slots,
)
from jaxpop.moves.guided.turn import crossings, take_turn
from jaxpop.structure.layout import Layout
from jaxpop.structure.sums import Sums, flat_totals

_RATE_CYCLE = 1024


class RungTuning(NamedTuple):
    """What stays with a rung."""

    scales: Scales
    extras: tuple[PyTree, ...]  # the tuning of each extra move
    turns: Array  # [] so far


class Outcome(NamedTuple):
    """Of a turn; all 0 for a chain that was not due."""

    tallies: Array  # [labels, 3]
    crossings: Array  # see `turn.crossings`
    # These two as in `RoundNotes`.
    jumps: Array
    gaps: dict[str, Array]
    drift: Array


def first_shapes(
    model: Model, layout: Layout, position: Position, repertoire: Repertoire = WHOLE_REPERTOIRE
) -> ProposalShapes:
    kinds, joint = kinds_of(layout), Joint.of(layout)
    weights = np.array([kind.share / kind.cost * (not kind.learnt) for kind in kinds])
    weights *= repertoire.present_kinds(layout)
    shape = layout.blocks[0].k_max + 1 if layout.blocks else 1, layout.shared.size
    rates = [extra.first_rate for extra in extras_of(layout)]
    totals = Sums(model, position, layout.additive).zeros if layout.baseline else {}
    return ProposalShapes(
        clusters={block.name: first_clusters(model, block) for block in layout.blocks},
        joint=Modes.wide(joint, joint.spreads(model, layout)),
        shared_means=jnp.zeros(shape),
        shared_scales=jnp.ones(shape),
        gaps={
            block.name: jnp.outer(jnp.array([0, 0.1]), block.coordinates.spreads(model))
            for block in layout.blocks
            if refits(layout, block)
        },
        response=jnp.zeros((len(layout.baseline), len(flat_totals(totals)) if totals else 0)),
        patterns=jnp.asarray([patterns_of(kinds, weights, steps_of(layout))] * 2),
        rates=jnp.array([rates] * 2, float),
        resums=jnp.bool_(layout.cancels),
        whole=jax.tree.map(jnp.asarray, WholeStates.unused(layout))
        if whole_slots(layout)
        else None,
    )


def first_tuning(
    model: Model, layout: Layout, position: Position, repertoire: Repertoire = WHOLE_REPERTOIRE
) -> RungTuning:
    extras = tuple(
        extra.move.initial_tuning(model, position) for extra in repertoire.extras(layout)
    )
    return RungTuning(adaptation.first_scales(model, layout), extras, jnp.int32(0))


def advance(
    model: Model,
    layout: Layout,
    shapes: ProposalShapes,
    adapting: Array,
    role: Array | int,
    chain: Chain,
    own: RungTuning,
    key: Array,
    rung: Rung,
    log_k_weights: Array | None,
    repertoire: Repertoire = WHOLE_REPERTOIRE,
) -> tuple[Chain, RungTuning, Outcome]:
    """`role` is 1 for a flat chain that has a pattern of its own, else 0."""
    # Populations share these, unless they are on different ladders. Any one's will then do.
    turns = batch_first(own.turns) % _RATE_CYCLE
    patterns, rates = batch_first((shapes.patterns, shapes.rates))
    pattern = take(patterns.reshape(2 * CYCLE, -1), role * CYCLE + turns % CYCLE)
    present = repertoire.present_kinds(layout)
    if gpu_form():
        pattern = fixed_pattern(kinds_of(layout), steps_of(layout), present)
    keys = noise.split(key, 1 + len(own.extras))
    seen = Reweighted(model, log_k_weights, widths=layout.widths)
    chain, steps, drift = take_turn(
        keys[0], chain, seen, layout, rung, shapes, own.scales, pattern, present
    )
    better = adaptation.adapted(own.scales, model, layout, steps)

    kinds, labels = kinds_of(layout), repertoire.labels(layout)
    places = jnp.array([[labels.index(kind.labels[way]) for way in (0, -1)] for kind in kinds])
    label = take(places.ravel(), 2 * pattern + steps.falls)
    counts = jnp.stack([steps.proposed, steps.accepted, steps.invalid], axis=1)
    tallies = jnp.where(jnp.arange(len(labels))[:, None, None] == label[:, None], counts, 0)
    tallies = tallies.sum(axis=1, dtype=jnp.int32)

    tunings, quick = list(own.extras), Reweighted(model, log_k_weights, layout.quick, layout.widths)
    for index, extra in enumerate(repertoire.extras(layout)):
        if not repertoire.has(extra):
            continue
        # A rate that is not whole is met on average, over a cycle of turns.
        rate = rates[role, index] if extra.rate is None else extra.rate
        tries: Array | int = (jnp.floor(rate * (turns + 1)) - jnp.floor(rate * turns)).astype(
            jnp.int32
        )
        tries = math.ceil(extra.first_rate) if gpu_form() else tries

        def attempt(number: Array, carry: tuple, extra: Extra = extra, index: int = index) -> tuple:
            (chain, tuning, tallies), move = carry, extra.move
            step_key = noise.fold_in(keys[1 + index], number)
            chain, new = move.step(step_key, chain, quick if extra.quick else seen, rung, tuning)
            tuning = select(adapting, move.adapt(tuning, chain, new, own.turns), tuning)
            for name in move.labels:
                row = (np.arange(len(labels)) == labels.index(name))[:, None]
                tallies += row * jnp.stack(new[name])
            return chain, tuning, tallies

        start = chain, tunings[index], tallies
        chain, tunings[index], tallies = lax.fori_loop(0, tries, attempt, start)
    own = RungTuning(select(adapting, better, own.scales), tuple(tunings), own.turns + 1)
    size = layout.blocks[0].k_max + 1 if layout.blocks else 1
    jumps = jnp.stack([steps.k, steps.k_change, steps.log_ratio])
    gaps = {b.name: gap_sums(layout, b, steps) for b in layout.blocks if refits(layout, b)}
    return chain, own, Outcome(tallies, crossings(steps, size), jumps, gaps, drift)
