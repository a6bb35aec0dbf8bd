"""The sweep of a user's model: each chain that is due takes a turn of learnt proposals."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_first, batch_max, row_of
from jaxpop.core.metropolis import Tallies, Tally, empty_tally
from jaxpop.core.model import Model, leading_k
from jaxpop.core.state import Chain, PyTree, Rung, put, take
from jaxpop.moves.guided.kinds import Extra, refits
from jaxpop.moves.guided.one_chain import Outcome, RungTuning, advance, first_shapes, first_tuning
from jaxpop.moves.guided.repertoire import Repertoire, repertoire_of
from jaxpop.moves.guided.round_notes import (
    KEPT_DRAWS,
    RoundNotes,
    no_notes,
    summaries,
)
from jaxpop.moves.guided.shapes import ProposalShapes
from jaxpop.moves.linear.finding import tied_coefficients
from jaxpop.moves.linear.surrogate import Coefficients
from jaxpop.moves.move import ChainMove
from jaxpop.population import flat_chain, shortcuts
from jaxpop.population.flat_chain import CROSSINGS, KGoal
from jaxpop.population.ladder import Ladder
from jaxpop.population.paper_moves import candidates_of
from jaxpop.population.schedule import Schedule, rates_in
from jaxpop.population.state import (
    CROSSES,
    TIED,
    Mismatch,
    PopulationMove,
    PopulationState,
    at_rung,
)
from jaxpop.structure.layout import Layout

_EXCHANGE = "swap with the flat chain"
# Where there are blocks, and so a search; and where turns are heavy too.
_FIRST_HOT_PERIOD, _HEAVY_HOT_PERIOD = 4, 16
# The flat chain's period while it is set aside, as when heavy chains descend. It then swaps no
# state, and starts each round from the cold chain.
ASIDE = 16
_POPULATIONS, _BRIEF_WARMUP = 16, 75
_HEAVY_CHANGE = 150_000  # numbers computed in a step


class ChainRota(NamedTuple):
    """How the chains are used."""

    hot_period: Array  # each hot rung has a turn in one sweep of so many
    flat_period: Array
    log_k_weights: Array  # the flat chain's, in place of the prior on k
    goal: KGoal
    round_start: Array  # the sweep
    stride: Array  # sweeps to each draw that is kept
    # [candidates]: each move between chains is tried once in so many hot periods; 0 for never.
    between_periods: Array


class SweepState(NamedTuple):
    shapes: ProposalShapes
    rota: ChainRota
    by_chain: RungTuning  # leaves [chains, ...], the flat chain's last
    flat: Chain | None
    notes: RoundNotes


@dataclass(frozen=True)
class GuidedSweep(PopulationMove):
    """A subclass learns the `ProposalShapes` and the `ChainRota`, which start as the prior's.

    With `flat`, there is a flat chain too. With `paced`, chains move one after another, and those
    that are not due cost nothing; otherwise all move at once in every sweep.
    """

    layout: Layout
    flat: bool = False
    paced: bool = field(default=False, metadata={"follows_machine": True})
    rests: bool = True  # whether hot rungs may miss their turns
    added: tuple[Extra, ...] = ()  # the user's moves
    crosses: bool = False  # whether the moves between chains are compiled
    tied: bool = False  # and whether tied steps are
    linear: Coefficients | None = None  # those that are tied, and so move together

    @property
    def repertoire(self) -> Repertoire:
        return repertoire_of(self.layout, self.added, self.linear, self.tied)

    @property
    def heavy(self) -> bool:
        """Whether a turn costs so much that few chains should pay for the way down."""
        layout = self.layout
        step = min(map(layout.arithmetic_of_a_change, layout.blocks), default=0)
        return layout.costly or self.linear is not None or step > _HEAVY_CHANGE

    def at_stage(self, findings: dict[str, Any]) -> "GuidedSweep":
        crosses, tied = findings.get(CROSSES, self.crosses), findings.get(TIED, self.tied)
        return replace(self, crosses=crosses, tied=tied)

    def default_populations(self, model: Model) -> int | None:
        # Where hot rungs mostly rest, the time is better spent on more populations.
        return None if self.heavy else _POPULATIONS

    def suited_to(self, model: Model, ladder: Ladder, added: Schedule) -> Schedule:
        """Rungs that the user has placed all keep moving. Moves on one chain join each turn."""
        rates, rest = rates_in(added)
        extras = tuple(Extra(move, "added", 1.0, rate) for move, rate in rates.items())
        rests = ladder.tune is not None and not (ladder.constrained or ladder.pilot)
        linear = tied_coefficients(model, self.layout)
        return replace(self, rests=rests, added=extras, linear=linear), rest

    @property
    def least_warmup(self) -> int | None:
        # Elsewhere, populations may agree for a while on a mode that only time would show them.
        return _BRIEF_WARMUP if self._fits_components else None

    @property
    def _fits_components(self) -> bool:
        """Whether every block's components are searched for, and split and merged by fits."""
        blocks = self.layout.blocks
        return bool(blocks) and all(b.exchangeable and refits(self.layout, b) for b in blocks)

    @property
    def carried(self) -> tuple[ChainMove, ...]:
        return tuple(extra.move for extra in self.added)

    @property
    def labels(self) -> tuple[str, ...]:
        between = (label for each in candidates_of(self.layout) for label in each.move.labels)
        return (*self.repertoire.labels(self.layout), *[_EXCHANGE] * self.flat, *between)

    @property
    def memory_name(self) -> str:
        return "guided sweep"

    def counters(self, model: Model) -> dict[str, tuple[int, ...]]:
        return {CROSSINGS: (2, 3, self.layout.blocks[0].k_max + 1)} if self.flat else {}

    def audit(self, model: Model, states: PopulationState) -> Mismatch | None:
        return shortcuts.mismatch(model, self.layout, states, states.tuning[self.memory_name].flat)

    def without(self, shortcut: str, model: Model) -> "GuidedSweep":
        return replace(self, layout=shortcuts.without(self.layout, shortcut))

    def frozen_for_check(self, learnt: SweepState, first: SweepState) -> SweepState:
        # The flat chain starts as a copy of the cold one, so it keeps the prior's weights.
        return first._replace(shapes=learnt.shapes, by_chain=learnt.by_chain)

    def initial_tuning(self, model: Model, chains: Chain) -> SweepState:
        cold, count = take(chains, 0), len(chains.log_likelihood) + self.flat
        table = jnp.asarray(next(iter(model.log_k_priors.values()), jnp.zeros(1)), float)
        one, goal = jnp.int32(1), KGoal(jnp.int32(0), jnp.int32(0))
        own = first_tuning(model, self.layout, cold.position, self.repertoire)
        period = _HEAVY_HOT_PERIOD if self.heavy else _FIRST_HOT_PERIOD
        period = period if self.layout.blocks and self.rests else 1
        between = jnp.ones(len(candidates_of(self.layout)), jnp.int32)
        return SweepState(
            shapes=first_shapes(model, self.layout, cold.position, self.repertoire),
            rota=ChainRota(
                one * period,
                one * (ASIDE if self.heavy and self.paced else 1),
                table,
                goal,
                0 * one,
                one,
                between,
            ),
            by_chain=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), own),
            flat=cold if self.flat else None,
            notes=no_notes(
                self.layout, cold, len(self.repertoire.labels(self.layout)), len(between)
            ),
        )

    def step(
        self, key: Array, state: PopulationState, model: Model
    ) -> tuple[PopulationState, dict[str, Any]]:
        sweep_state: SweepState = state.tuning[self.memory_name]
        rota, size, layout = sweep_state.rota, state.size, self.layout
        turn_key, exchange_key = noise.split(key)
        into_round = batch_max(state.sweep - rota.round_start)
        seeking = state.adapting & (into_round < rota.goal.sweeps)
        chains, rungs, tables = state.chains, state.rungs, None
        if sweep_state.flat is not None:
            prior = jnp.asarray(model.log_k_priors[layout.blocks[0].name], float)
            weights = rota.goal.drawing(
                rota.log_k_weights, leading_k(model, sweep_state.flat.position)
            )
            tables = jnp.stack([prior] * size + [jnp.where(seeking, weights, rota.log_k_weights)])
            chains, rungs = _appended((chains, rungs), (sweep_state.flat, take(rungs, 0)))
        chains, own, outcome = self._turns(
            turn_key, model, state, sweep_state, chains, rungs, tables
        )

        def ends(leaf: Array) -> Array:
            """[2, ...]: the cold chain's and the flat chain's, or the cold chain's again."""
            return lax.slice_in_dim(leaf, 0, None, size) if self.flat else leaf[:1].repeat(2, 0)

        def noted() -> RoundNotes:
            pair, seen = jax.tree.map(ends, (chains, outcome))
            known = sweep_state.notes
            jump = self._summaries(take(pair, 0)) - self._summaries(take(state.chains, 0))
            drifted = jnp.abs(seen.drift) > 0.1 + 1e-4 * jnp.abs(pair.log_likelihood).sum(axis=1)
            known = known._replace(
                tallies=known.tallies + seen.tallies * jnp.stack([True, ~seeking])[:, None, None],
                gaps={name: sums + seen.gaps[name][0] for name, sums in known.gaps.items()},
                squared_jumps=known.squared_jumps + jump**2,
                drifts=known.drifts + (drifted.any() & (into_round > 0)),
            )
            slot = batch_max(into_round // rota.stride) % KEPT_DRAWS
            return known.with_draw(slot, layout, pair, seen.jumps[1])

        notes = lax.cond(batch_max(state.adapting), noted, lambda: sweep_state.notes)
        sweep_state = sweep_state._replace(by_chain=own, notes=notes)
        ladder = jax.tree.map(lambda leaf: leaf[:size], chains)
        tallies: dict[str, Any] = {
            label: Tally(*outcome.tallies[:size, index].T)
            for index, label in enumerate(self.repertoire.labels(layout))
        }
        if self.flat:
            tallies[CROSSINGS] = ends(outcome.crossings)
            both = jnp.stack([prior, rota.log_k_weights])
            swaps = ~seeking & (rota.flat_period != ASIDE)
            pair, tally = flat_chain.exchange(
                exchange_key, jax.tree.map(ends, chains), layout.blocks[0].name, both, swaps
            )
            tallies[_EXCHANGE] = at_rung(tally, jnp.int32(0), size)
            ladder = put(ladder, jnp.int32(0), take(pair, 0))
            sweep_state = sweep_state._replace(flat=take(pair, 1))
        state = state._replace(chains=ladder)
        if self.crosses and size > 1:
            state, crossed, trials = self._between_chains(
                noise.fold_in(key, -1), model, state, rota
            )
            sweep_state = sweep_state._replace(notes=notes._replace(trials=notes.trials + trials))
            tallies |= crossed
        return state._replace(tuning={**state.tuning, self.memory_name: sweep_state}), tallies

    def _between_chains(
        self, key: Array, model: Model, state: PopulationState, rota: ChainRota
    ) -> tuple[PopulationState, Tallies, Array]:
        """Each move that is due, and what it did for the cold chain: see `RoundNotes.trials`."""
        # Resting rungs have nothing new to offer until they have moved.
        periods = batch_first(rota.between_periods) * batch_max(rota.hot_period)
        bare, trials = state._replace(tuning={}), []
        tallies: Tallies = {}
        for index, (_, move, _) in enumerate(candidates_of(self.layout)):
            period, before = periods[index], self._summaries(take(bare.chains, 0))
            due = (period > 0) & ((batch_max(state.sweep) + index) % jnp.maximum(period, 1) == 0)
            untried = {label: empty_tally((state.size,)) for label in move.labels}
            made = partial(move.step, noise.fold_in(key, index), model=model)
            bare, new = lax.cond(due, made, lambda same, none=untried: (same, none), bare)
            jump = self._summaries(take(bare.chains, 0)) - before
            tallies |= new
            trials.append(jnp.append(due, jump**2) * state.adapting)
        return bare._replace(tuning=state.tuning), tallies, jnp.stack(trials)

    def _summaries(self, chain: Chain) -> Array:
        point = self.layout.point(chain.position)
        return summaries(self.layout, point, chain.log_likelihood.sum(), jnp)

    def _turns(
        self,
        key: Array,
        model: Model,
        state: PopulationState,
        sweep_state: SweepState,
        chains: Chain,
        rungs: Rung,
        tables: Array | None,
    ) -> tuple[Chain, RungTuning, Outcome]:
        count = len(rungs.free)
        shapes = sweep_state.shapes
        if self.flat or self.paced:
            # A ladder's populations all have the same, and any ladder's will do for the others.
            shapes = batch_first(shapes)
        turn = partial(
            advance, model, self.layout, shapes, state.adapting, repertoire=self.repertoire
        )
        given = noise.split(key, count), rungs, tables
        if not self.paced:
            return jax.vmap(partial(turn, 0))(chains, sweep_state.by_chain, *given)

        index = jnp.arange(count)
        hot, flat = batch_max(sweep_state.rota.hot_period), batch_max(sweep_state.rota.flat_period)
        periods = jnp.where(index == 0, 1, jnp.where(index < state.size, hot, flat))
        due = (batch_max(state.sweep) + index) % periods == 0
        places = (due & (index < index[:, None])).sum(axis=1)

        @jax.jit
        def turn_at(at: Array, chains: Chain, own: RungTuning) -> tuple[Chain, RungTuning, Outcome]:
            return turn(jnp.int32(at >= state.size), *row_of((chains, own, *given), at))

        def one_turn(place: Array, carry: tuple[Chain, RungTuning, Outcome]) -> PyTree:
            at = jnp.argmax(due & (places == place))
            return put(carry, at, turn_at(at, *carry[:2]))

        outlines = jax.eval_shape(turn_at, index[0], chains, sweep_state.by_chain)[2]
        blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), outlines)
        return lax.fori_loop(0, due.sum(), one_turn, (chains, sweep_state.by_chain, blank))


def _appended(rows: PyTree, row: PyTree) -> PyTree:
    return jax.tree.map(lambda leaves, leaf: jnp.concatenate([leaves, leaf[None]]), rows, row)
