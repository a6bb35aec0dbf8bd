"""One round's draws from all the populations, and how much the host may spend on them."""

import math
from typing import Any

import jax
import numpy as np

from jaxpop.core.model import Model
from jaxpop.moves.guided.kinds import STEP_OVERHEAD, steps_of
from jaxpop.population.guided import SweepState
from jaxpop.population.state import Round
from jaxpop.running.warmup import effort
from jaxpop.structure.layout import BlockLayout, Layout

_MOST_DRAWS = 4096


class RoundDraws:
    def __init__(
        self, model: Model, layout: Layout, sweep_state: SweepState, finished: Round
    ) -> None:
        self.model, self.layout, self.round = model, layout, finished
        self.notes: Any = sweep_state.notes
        self.generator, self.populations = finished.generator, len(sweep_state.rota.stride)
        self.kept = kept = np.flatnonzero(~np.isnan(self.notes.log_likelihoods[0, :, 0]))
        chains = 1 + (sweep_state.flat is not None)

        def pooled(leaf: np.ndarray) -> np.ndarray:
            leaf = leaf[:, kept, :chains]
            rows = leaf.reshape(self.populations * len(kept) * chains, *leaf.shape[3:])
            return rows[:: 1 + 2 * (len(rows) // (2 * _MOST_DRAWS))]

        # Of the cold and the flat chains, [draws, ...].
        self.draws: Any = jax.tree.map(pooled, self.notes.draws)
        # Of the cold chains, [populations, draws, ...].
        self.cold, self.cold_log_likelihoods = jax.tree.map(
            lambda leaf: leaf[:, kept, 0], (self.notes.draws, self.notes.log_likelihoods)
        )

    def _penalised(self, each_number: float) -> np.ndarray:
        numbers = sum(b.coordinates.size * self.cold.ks[b.name][:, -1] for b in self.layout.blocks)
        return self.cold_log_likelihoods[:, -1].astype(float) - each_number * numbers

    @property
    def scores(self) -> np.ndarray:
        """[populations]: how good each one's last state is, with few components preferred."""
        return self._penalised(2)

    @property
    def level(self) -> float:
        """The typical log-likelihood, less what components gain by chance, so whatever k is."""
        return float(np.median(self._penalised(0.5)))

    def improves_on(self, level: float | None) -> bool:
        layout = self.layout
        numbers = sum(b.coordinates.size * self.cold.ks[b.name].mean() for b in layout.blocks)
        return level is None or self.level > level + 3 + math.sqrt(numbers + layout.shared.size)

    def is_a_crowd(self, block: BlockLayout) -> bool:
        return effort.is_a_crowd(self.layout, block, self.notes.tallies[:, 0].sum(axis=0))

    def state_of(self, population: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[population, -1], self.cold)

    def budget(self, arithmetic: int) -> float:
        """How many evaluations of that cost would take about as long as the chains have so far."""
        layout = self.layout
        steps = self.round.done * steps_of(layout) * min(self.populations, 32) * 2
        if layout.costly:
            return steps / 4
        each = min(map(layout.arithmetic_of_a_change, layout.blocks), default=layout.arithmetic)
        return steps * (each + STEP_OVERHEAD) / (arithmetic + 200)
