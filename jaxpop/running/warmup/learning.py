"""The sweep that `sample` gives a user's model, and what it learns after each round of warm-up.

All the populations share what is learnt. That shapes proposals only: every ratio stays exact, and
a part of every turn keeps to proposals from the prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxpop.caches.compiled import kept_on_disk
from jaxpop.core.compiling import jit
from jaxpop.core.model import Model
from jaxpop.core.state import Position
from jaxpop.moves.guided.held import HoldingSums
from jaxpop.moves.guided.kinds import steps_of
from jaxpop.moves.guided.round_notes import KEPT_DRAWS, summaries
from jaxpop.moves.guided.shapes import Joint
from jaxpop.population.guided import GuidedSweep, SweepState
from jaxpop.population.paper_moves import candidates_of
from jaxpop.population.state import CROSSES, TIED, PopulationState, Revision, Round
from jaxpop.running.warmup import effort, joint, k_weights, stages, ties
from jaxpop.running.warmup.components import learn_clusters, learn_gap
from jaxpop.running.warmup.flat_steering import FlatSteering
from jaxpop.running.warmup.progress import LEAST_TO_LEARN_FROM
from jaxpop.running.warmup.response import baseline_response
from jaxpop.running.warmup.round_draws import RoundDraws
from jaxpop.running.warmup.search import batches, peaks
from jaxpop.running.warmup.search.hints import hinted_rows
from jaxpop.running.warmup.sorted_states import learn_whole_states
from jaxpop.structure.evaluation import as_stored, compile_log_densities, in_batches
from jaxpop.structure.layout import BlockLayout, Point

# Earlier rounds show little but the starts.
_FIRST_LEARNT_FROM = 8
_AT_ONCE = 128
_FEWEST_TRIALS = 100
_SEARCH_PATIENCE = 2400  # sweeps, after which warm-up no longer waits for it
_MOST_DRIFTS = 0.01


@dataclass(frozen=True)
class LearningSweep(GuidedSweep):
    @kept_on_disk()
    def prepare(self, model: Model) -> None:
        rows = {b.name: np.zeros((b.k_max, b.coordinates.size)) for b in self.layout.blocks}
        blank: Any = dict.fromkeys(rows, 0), rows, np.zeros(self.layout.shared.size)
        compile_log_densities(model, self.layout, Point(*blank))
        for block in filter(_is_searched, self.layout.blocks):
            batches.Scorer(model, self.layout, block, Point(*blank)).compile()
        if self.layout.baseline:
            baseline_response(model, self.layout, Point(*blank))

    def revise(self, model: Model, states: PopulationState, finished: Round) -> Revision:
        sweep_state: SweepState = states.tuning[self.memory_name]
        learner = _Learner(self, RoundDraws(model, self.layout, sweep_state, finished), states)
        if finished.last:
            learner.finish()
        elif finished.done >= _FIRST_LEARNT_FROM:
            learner.learn()
        stride = -(-finished.done // KEPT_DRAWS)
        rota = learner.rota._replace(round_start=finished.done, stride=stride)
        shapes, rota = jax.tree.map(
            lambda new, old: np.broadcast_to(new, old.shape),
            (learner.shapes, learner.flat.applied_to(rota)),
            (sweep_state.shapes, sweep_state.rota),
        )
        if self.flat:
            weights = as_stored(rota.log_k_weights[0]).tolist()
            learner.findings["log_k_weights"] = [w if w > -np.inf else None for w in weights]
        blank = jax.tree.map(np.zeros_like, sweep_state.notes)
        blank = blank._replace(log_likelihoods=blank.log_likelihoods + np.nan)
        learnt = SweepState(shapes, rota, learner.by_chain, learner.flat.chain, blank)
        revised = states._replace(tuning=states.tuning | {self.memory_name: learnt})
        # Without a block, hot rungs rest only on an impassable ladder, which tuning may mend.
        rests = bool(self.layout.blocks) and int(learner.rota.hot_period) >= effort.LONGEST_PERIOD
        return Revision(
            revised,
            learner.settled,
            learner.findings,
            self.paced and rests,
            learner.apart,
            learner.wants_rungs,
        )

    def on_rungs(self, tuning: SweepState, order: np.ndarray) -> SweepState:
        rows = np.append(order, [-1] * self.flat).astype(int)
        return tuning._replace(by_chain=jax.tree.map(lambda leaf: leaf[:, rows], tuning.by_chain))


@jit
def _recorded(model: Model, positions: Position) -> Position:
    return jax.vmap(model.record)(positions)


def _is_searched(block: BlockLayout) -> bool:
    return block.exchangeable and block.coordinates.size <= batches.MOST_NUMBERS


class _Learner:
    """Findings whose names start with "_" are kept only from one round to the next."""

    def __init__(self, sweep: LearningSweep, drawn: RoundDraws, states: PopulationState) -> None:
        sweep_state, self._chains = states.tuning[sweep.memory_name], states.chains
        self.sweep, self.drawn, self.layout = sweep, drawn, sweep.layout
        self.by_chain, self.apart, self.wants_rungs = sweep_state.by_chain, False, False
        self.shapes, self.rota = jax.tree.map(
            lambda leaf: leaf[0], (sweep_state.shapes, sweep_state.rota)
        )
        self.flat = FlatSteering(drawn, self.rota, sweep_state.flat)
        self.findings, self.settled = dict(drawn.round.findings), True

    def learn(self) -> None:
        drawn, layout = self.drawn, self.layout
        self._grow()
        draws, fewer = drawn.draws, self.flat.eliminated(self.findings)
        if fewer is not None:
            draws = jax.tree.map(lambda a, b: np.concatenate([a, b, b]), draws, fewer[0])
        clusters = {block.name: self._clusters(block, draws) for block in layout.blocks}
        gaps = {
            name: learn_gap(self.shapes.gaps[name], sums.sum(axis=0))
            for name, sums in drawn.notes.gaps.items()
        }
        self.shapes = self.shapes._replace(clusters=clusters, gaps=gaps)
        if layout.baseline:
            best = drawn.state_of(int(drawn.scores.argmax()))
            response = baseline_response(drawn.model, layout, best)
            self.shapes = self.shapes._replace(response=response)
        if self.shapes.whole is not None:
            cold_ks = drawn.cold.ks[layout.blocks[0].name]
            whole = learn_whole_states(layout, drawn.draws, cold_ks, drawn.generator)
            self.shapes = self.shapes._replace(whole=whole)
        guesses = self._learn_joint()
        if fewer is not None:
            guesses = k_weights.laplace_guesses(layout, clusters[layout.blocks[0].name], *fewer)
        states = None if fewer is None else fewer[0]
        self.settled &= self.flat.steer(self.findings, self._chains, guesses, states)
        self._share_out_effort()
        self._teach_moves()
        self.findings["additive"] = list(layout.additive)

    def finish(self) -> None:
        drawn, layout = self.drawn, self.layout
        searches = self.findings.get("_searches", {})
        self.findings = {name: value for name, value in self.findings.items() if name[0] != "_"}
        if "additive" in self.findings and len(drawn.kept):
            found = joint.evidence_by_k(drawn, self.shapes.joint)
            self.findings["log_evidence_at"] = {str(k): list(pair) for k, pair in found.items()}
        self.findings["unfinished_searches"] = {
            name: known["candidates"] for name, known in searches.items() if not known["thorough"]
        }
        self.flat.finish()
        if self.sweep.paced:
            self.findings["hot_period"] = int(self.rota.hot_period)
        if self.sweep.crosses:
            periods = (self.rota.between_periods * self.rota.hot_period).tolist()
            self.findings["tries_a_sweep"] = {
                each.name: period and 1 / period
                for each, period in zip(candidates_of(layout), periods, strict=True)
            }

    @cached_property
    def _summaries(self) -> np.ndarray:
        drawn = self.drawn
        return summaries(self.layout, drawn.cold, drawn.cold_log_likelihoods, np).astype(float)

    def _grow(self) -> None:
        """Add moves if those so far are not enough, and give any on trial what they have earned."""
        sweep, drawn, layout = self.sweep, self.drawn, self.layout
        trials = drawn.notes.trials.sum(axis=0)
        if "_tried" not in self.findings and trials[:, 0].min() >= _FEWEST_TRIALS:
            steps = drawn.populations * drawn.round.sweeps * steps_of(layout)
            own = drawn.notes.squared_jumps.sum(axis=0) / steps
            periods = stages.earned_periods(candidates_of(layout), trials, own, self._summaries)
            self.rota, self.findings["_tried"] = self.rota._replace(between_periods=periods), True
        may_cross = sweep.paced and not layout.costly and len(drawn.round.swap_rates) > 0
        if may_cross and not sweep.crosses and stages.needs_help(self._summaries, drawn.round):
            self.findings[CROSSES], self.settled, self.wants_rungs = True, False, sweep.rests
        self.apart = stages.far_apart(self._summaries)
        may_tie = sweep.paced and replace(sweep, tied=True).repertoire != sweep.repertoire
        if may_tie and stages.worth_a_look(self._summaries, drawn.round) and ties.are_tied(drawn):
            self.findings[TIED], self.settled, self.sweep = True, False, replace(sweep, tied=True)

    def _teach_moves(self) -> None:
        """Let the moves that define `learn` see the cold chains' draws."""
        extras, model = self.sweep.repertoire.extras(self.layout), self.drawn.model
        learners = [index for index, extra in enumerate(extras) if extra.move.learns]
        if not learners or self.drawn.round.sweeps < LEAST_TO_LEARN_FROM:
            return
        points = jax.tree.map(np.concatenate, self.drawn.cold)
        draws = in_batches(partial(_recorded, model), self.layout.position(points), _AT_ONCE)
        tunings = list(self.by_chain.extras)
        for index in learners:
            tunings[index] = jax.tree.map(
                lambda old, new: np.broadcast_to(new, old.shape),
                tunings[index],
                extras[index].move.learn(model, draws),
            )
        self.by_chain = self.by_chain._replace(extras=tuple(tunings))

    def _clusters(self, block: BlockLayout, draws: Any) -> Any:
        drawn, name, known = self.drawn, block.name, None
        hinted: Any = hinted_rows(drawn.model, name, getattr(drawn.model, "births", None))
        if hinted is not None:
            hinted = block.coordinates.flat(hinted, (-1,)).astype(float)
        searches = self.findings.get("_searches", {})
        if drawn.is_a_crowd(block):
            self.findings["_searches"] = {own: searches[own] for own in searches if own != name}
        elif _is_searched(block):
            known = peaks.searched(drawn, block, searches.get(name), hinted)
            self.findings["_searches"] = {**searches, name: known}
            self.settled &= known["thorough"] or drawn.round.done >= _SEARCH_PATIENCE
        spreads = np.asarray(block.coordinates.spreads(drawn.model), float)
        found = peaks.peaks_in(known)
        return learn_clusters(
            block, draws.ks[name], draws.rows[name], found, hinted, spreads, drawn.generator
        )

    def _learn_joint(self) -> np.ndarray:
        """Gives log Z(k + 1) / Z(k) where the normals tell it, else NaN."""
        layout, draws, shapes = self.layout, self.drawn.draws, self.shapes
        ks = draws.ks[layout.blocks[0].name] if layout.blocks else np.zeros(len(draws.shared), int)
        evidence: joint.Evidence = {}
        if joint.is_whole(layout):
            old = shapes.joint if "additive" in self.findings else None
            chains = None
            if self.drawn.round.sweeps >= LEAST_TO_LEARN_FROM:
                positions = jax.tree.map(np.concatenate, self._chains.position)
                chains = layout.point(positions, (self._chains.log_likelihood[..., 0].size,))
            modes, evidence = joint.whole_modes(self.drawn, old, chains)
            shapes = shapes._replace(joint=modes)
        elif Joint.of(layout).coordinates.size and Joint.of(layout).ordered is None:
            shapes = shapes._replace(joint=joint.shared_modes(layout, ks, draws.shared))
        count = len(shapes.shared_means)
        if layout.blocks and layout.shared.size:
            means, scales = joint.centres_and_scales(ks, draws.shared.astype(float), count)
            shapes = shapes._replace(shared_means=means, shared_scales=scales)
        self.shapes = shapes
        return np.diff([evidence.get(k, [np.nan])[0] for k in range(count)])

    def _share_out_effort(self) -> None:
        drawn, layout, notes = self.drawn, self.layout, self.drawn.notes
        tallies = notes.tallies.sum(axis=0)
        if (cost := self.findings.get("_cost_of_shared")) is None:
            position = layout.position(drawn.state_of(0))
            holds = layout.shared.size and layout.blocks and not layout.costly
            cost = HoldingSums(drawn.model, position, layout).cost_of_shared if holds else 1.0
            self.findings["_cost_of_shared"] = cost
        # The flat chain needs the cold chain's jumps too, for the k's above the posterior's.
        served = tallies[:1] if self.sweep.paced else tallies, tallies
        patterns, rates = zip(
            *(effort.shares_of_a_turn(layout, own, self.sweep.repertoire, cost) for own in served),
            strict=True,
        )
        drifted = drawn.round.done > 100 and notes.drifts.mean() > _MOST_DRIFTS * drawn.round.sweeps
        self.shapes = self.shapes._replace(
            patterns=np.array(patterns), rates=np.array(rates), resums=self.shapes.resums or drifted
        )
        if self.sweep.paced and self.sweep.rests and drawn.round.sweeps >= 2 * _FIRST_LEARNT_FROM:
            jumps = notes.squared_jumps.mean(axis=0) / drawn.round.sweeps
            is_scouted = joint.is_whole(layout) and Joint.of(layout).modes > 1
            searched = any(_is_searched(block) or is_scouted for block in layout.blocks)
            period = effort.hot_period(
                int(self.rota.hot_period), self._summaries, jumps, drawn.round, searched
            )
            self.rota = self.rota._replace(hot_period=period)
