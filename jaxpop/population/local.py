"""The sweep for a partition or a crowded field: a round of local moves, then the shared sites."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.batching import batch_first, batch_max, over_chains
from jaxpop.core.compiling import RUN_ONCE, jit
from jaxpop.core.form import gpu_form
from jaxpop.core.metropolis import Tallies, empty_tally
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, Position, PyTree, Rung, Sites, take
from jaxpop.moves import plate_walk
from jaxpop.moves.local import shared
from jaxpop.moves.local.cells import Cells
from jaxpop.moves.local.grid import Grid
from jaxpop.moves.local.guide import Guide
from jaxpop.moves.local.line import Line, points_in_order, points_move
from jaxpop.moves.local.regions import Regions, Whole
from jaxpop.moves.local.round import run_round
from jaxpop.moves.local.steps import Pace, usual_kinds
from jaxpop.population.ladder import Ladder
from jaxpop.population.state import PopulationMove, PopulationState, Revision, Round
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.local.sparse import Pieces
from jaxpop.structure.traced import TracedModel

ROUND, SHARED, PLATE = "local round", "shared walk", "plate walk"
_STEPS = {"line": 41, "grid": 65, "cells": 43, "whole": 31}
_COSTLY_STEPS = 9
# Warm-up raises the likelihood's power from this share of a rung's own, over so many sweeps.
# One region cools slowly: quenched, it keeps spare components for tens of thousands of sweeps.
_FIRST_HEAT, _COOLING_SWEEPS, _SLOW_COOLING_SWEEPS = 1e-2, 100, 1000
_WANTED_ACCEPTANCE = 0.35
_WHOLE_RUNGS, _WHOLE_HOTTEST = 8, 0.15
_MANY_POINTS = 20_000


class LocalTuning(NamedTuple):
    pace: Pace
    shared_steps: Sites


class OfData(NamedTuple):
    """What is worked out once for all the chains."""

    order: Array | None = None  # of a line's points, unless they move
    guide: Guide | None = None
    pieces: Pieces | None = None


@dataclass(frozen=True)
class LocalSweep(PopulationMove):
    """With `resting`, the hot rungs take turns, so that a ladder costs two chains."""

    layout: LocalLayout
    resting: bool = False
    kinds: tuple[str, ...] = ()  # of the steps, over and over to the middle and then backwards
    steps: int = 0  # in a round. Both are chosen by default.

    @property
    def order(self) -> tuple[str, ...]:
        layout, kinds = self.layout, self.kinds or usual_kinds(self.layout)
        steps = self.steps or (_COSTLY_STEPS if layout.costly else _STEPS[layout.regions])
        return tuple(kinds[min(step, steps - 1 - step) % len(kinds)] for step in range(steps))

    @property
    def labels(self) -> tuple[str, ...]:
        return ROUND, *dict.fromkeys(self.order), SHARED, *[PLATE] * bool(self.layout.plates)

    @property
    def _cooling_sweeps(self) -> int:
        slow = self.layout.coupled and not self.layout.costly
        return _SLOW_COOLING_SWEEPS if slow else _COOLING_SWEEPS

    def default_ladder(self, model: Model) -> Ladder | None:
        """Regions mix alone, and whole states of many would not swap.

        A model that names no building block keeps the usual ladder, and so its evidence.
        """
        if self.layout.by_hand:
            return None
        return Ladder.tuned(_WHOLE_RUNGS, _WHOLE_HOTTEST) if self.layout.coupled else Ladder([1.0])

    def default_populations(self, model: Model) -> int:
        layout = self.layout
        return 4 if layout.coupled or layout.points > _MANY_POINTS else 8

    def suited_to(self, model: Model, ladder: Ladder, added: Any) -> Any:
        return replace(self, resting=bool(self.layout.by_hand) and ladder == Ladder.tuned()), added

    def initial_tuning(self, model: Model, chains: Chain) -> PyTree:
        position, size = take(chains.position, 0), len(chains.log_likelihood)
        steps = jnp.full(1 + len(self.layout.others), 0.1).at[0].set(0.01)
        own = LocalTuning(
            Pace(steps, jnp.ones(()), jnp.full((), 0.1)), shared.first_steps(model, position)
        )
        tunings = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), own)
        return tunings, _of_data(self.layout, model, batch_first(position))

    def frozen_for_check(self, learnt: PyTree, first: PyTree) -> PyTree:
        return learnt

    def step(
        self, key: Array, state: PopulationState, model: Model
    ) -> tuple[PopulationState, Tallies]:
        tunings, of_data = state.tuning[self.memory_name]
        sweep, adapting = batch_max(state.sweep), batch_max(state.adapting)
        advance = partial(self._advance, model, batch_first(of_data), sweep, adapting)
        members = noise.split(key, state.size), state.chains, state.rungs, tunings
        if self.resting and state.size > 2:
            awake = jnp.stack([0, 1 + sweep % (state.size - 1)])
            moved = over_chains(advance, *take(members, awake))
            idle = state.chains, tunings, dict.fromkeys(self.labels, empty_tally((state.size,)))
            moved = jax.tree.map(lambda old, new: old.at[awake].set(new), idle, moved)
        else:
            moved = over_chains(advance, *members)
        chains, tunings, tallies = moved
        tuning = state.tuning | {self.memory_name: (tunings, of_data)}
        return state._replace(chains=chains, tuning=tuning), tallies

    def revise(self, model: Model, states: PopulationState, finished: Round) -> Revision:
        layout = self.layout
        if layout.guided and states.chains.position.shared:
            tunings, old = states.tuning[self.memory_name]
            first = jax.tree.map(lambda leaf: leaf[0, 0], states.chains.position)
            new = jax.device_get(_of_data_alone(layout, model, first))
            new = jax.tree.map(lambda a, b: np.broadcast_to(a, b.shape), new, old)
            states = states._replace(tuning=states.tuning | {self.memory_name: (tunings, new)})
        shapes = layout.coordinates.shapes
        numbers = [[site, index] for site, shape in shapes for index in range(math.prod(shape))]
        field = {
            "kind": layout.kind,
            "places": [numbers[number] for number in layout.places],
            "others": [numbers[number] for number in layout.others],
        }
        findings = {
            "anonymous_blocks": [layout.block] * (layout.kind != "sources"),
            "fields": {layout.block: field},
        }
        return Revision(states, finished.done > 2 * self._cooling_sweeps, findings, self.resting)

    def _regions(
        self, traced: TracedModel, position: Position, key: Array, of_data: OfData, extent: Array
    ) -> Regions:
        layout, (order, guide, pieces) = self.layout, of_data
        if layout.regions == "line":
            order = points_in_order(layout, traced, position) if order is None else order
            return Line(layout, traced, position, key, order, guide)
        if layout.regions == "grid":
            return Grid(layout, traced, position, key)
        if layout.regions == "cells":
            return Cells(layout, traced, position, key, extent, pieces)
        return Whole(layout, traced, position)

    def _advance(
        self,
        model: Model,
        of_data: OfData,
        sweep: Array,
        adapting: Array,
        key: Array,
        chain: Chain,
        rung: Rung,
        tuning: LocalTuning,
    ) -> tuple[Chain, LocalTuning, Tallies]:
        cut_key, round_key, shared_key, *plate_keys = noise.split(key, 3 + len(self.layout.plates))
        traced, heat = TracedModel(model, chain.position), rung.inverse_temperature
        cooling = _FIRST_HEAT ** jnp.maximum(1 - sweep / self._cooling_sweeps, 0)
        warmer = rung._replace(inverse_temperature=jnp.where(adapting, cooling * heat, heat))
        gain = adapting * jnp.minimum(self._cooling_sweeps, sweep + 1.0) / (sweep + 1.0)
        gain *= jnp.minimum(1, jnp.sqrt(_COOLING_SWEEPS / (sweep + 1.0))) / 2
        regions = self._regions(traced, chain.position, cut_key, of_data, tuning.pace.extent)
        chain, tally, by_kind, walks = run_round(
            round_key, model, chain, warmer, regions, self.order, tuning.pace, adapting
        )
        surplus = (walks.accepted - _WANTED_ACCEPTANCE * walks.proposed) / (walks.proposed + 4)
        # Rounds that mostly fail, as against k_max, are made shorter.
        effort = tuning.pace.effort * jnp.exp(gain * (tally.accepted - 0.5) / 2)
        pace = Pace(
            (tuning.pace.steps * jnp.exp(gain * surplus)).clip(1e-9, 3),
            effort.clip(1 / (len(self.order) * len(regions.open)), 1),
            (tuning.pace.extent * jnp.exp(gain * jnp.maximum(regions.spare, -2) / 2)).clip(0, 9),
        )
        tallies = {ROUND: tally}
        tallies |= {kind: take(by_kind, n) for n, kind in enumerate(dict.fromkeys(self.order))}
        chain, steps, tallies[SHARED] = shared.walk_numbers(
            shared_key, model, chain, heat, tuning.shared_steps, self.layout.plates, sweep, gain
        )
        for site, plate_key in zip(self.layout.plates, plate_keys, strict=True):
            sizes = steps[site]
            chain, each = plate_walk.walk(plate_key, model, traced, chain, heat, site, sizes)
            steps[site] = sizes * jnp.exp(gain * (each.accepted - plate_walk.WANTED_ACCEPTANCE))
            tallies[PLATE] = plate_walk.in_all(each).plus(tallies.get(PLATE, empty_tally()))
        return chain, LocalTuning(pace, steps), tallies


def _of_data(layout: LocalLayout, model: Model, position: Position) -> OfData:
    traced = TracedModel(model, position)
    if layout.regions != "line":
        sizes = None if gpu_form() else layout.pieces
        return OfData(pieces=sizes and Pieces.of(traced, position, sizes))
    return OfData(
        None if points_move(layout, traced) else points_in_order(layout, traced, position),
        Guide.of(layout, traced, position) if layout.guided else None,
    )


_of_data_alone = jit(_of_data, static_argnums=0, compiler_options=RUN_ONCE)
