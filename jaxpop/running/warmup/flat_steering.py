"""The flat chain's next round: how often it moves, under which weights, and from where."""

from typing import Any

import jax
import numpy as np

from jaxpop.core.state import Chain
from jaxpop.population.flat_chain import KGoal
from jaxpop.population.guided import ASIDE, ChainRota
from jaxpop.running.warmup import k_weights
from jaxpop.running.warmup.round_draws import RoundDraws

_SELDOM, _OFTEN = 8, 4
_NO_GOAL = KGoal(0, 0)  # type: ignore[arg-type]


class FlatSteering:
    """`chain` is None where there is no flat chain; the period then marks only the descent."""

    def __init__(self, drawn: RoundDraws, rota: ChainRota, chain: Chain | None) -> None:
        self._drawn, self._layout, self._stride = drawn, drawn.layout, rota.stride
        self.chain = chain
        self._period: Any = rota.flat_period
        self._log_weights: Any = rota.log_k_weights
        self._goal = rota.goal

    def applied_to(self, rota: ChainRota) -> ChainRota:
        return rota._replace(
            flat_period=self._period, log_k_weights=self._log_weights, goal=self._goal
        )

    def eliminated(self, findings: dict[str, Any]) -> tuple[Any, np.ndarray] | None:
        """Good states for the k's below the posterior's, while the weights there are rough."""
        drawn, layout = self._drawn, self._layout
        if self._period == ASIDE or self.chain is None:
            return None
        if not layout.blocks[0].exchangeable or self._in_a_crowd():
            return None
        best = drawn.state_of(int(drawn.scores.argmax()))
        k, least = int(best.ks[layout.blocks[0].name]), np.isfinite(self._log_weights).argmax()
        balanced = findings.get("_balanced")
        if k <= least or 2 * k > drawn.budget(layout.arithmetic):
            return None
        if balanced and all(balanced[:k]) and not drawn.improves_on(findings["_level"]):
            return None
        return k_weights.eliminated(drawn.model, layout, best, int(least))

    def steer(
        self, findings: dict[str, Any], chains: Chain, guesses: np.ndarray, fewer: Any
    ) -> bool:
        """Whether warm-up may end. `guesses` are log Z(k + 1) / Z(k), and `fewer` the states of
        `eliminated`. What the next round needs goes into `findings`.
        """
        if self._in_a_crowd():
            self._set_aside(chains)
        elif self._period == ASIDE:
            self._descend(findings, chains)
            return False
        elif self.chain is not None:
            return self._reweight(findings, guesses, fewer)
        return True

    def finish(self) -> None:
        if self.chain is None or self._in_a_crowd():
            return
        drawn = self._drawn
        if len(drawn.kept) and self._period == 1:
            self._log_weights = k_weights.without_traps(
                self._log_weights, self._jumps(), self._commonest()
            )
        visited = np.unique(drawn.cold.ks[self._layout.blocks[0].name])
        self._period = _SELDOM if len(visited) == np.isfinite(self._log_weights).sum() else _OFTEN

    def _in_a_crowd(self) -> bool:
        return self.chain is not None and self._drawn.is_a_crowd(self._layout.blocks[0])

    def _set_aside(self, chains: Chain) -> None:
        """It then follows the cold chain. A crowd's stays so: a round has too few jumps to weigh so
        many k's, and under wrong weights its long drift would push the cold chain the other way.
        """
        table = np.asarray(self._drawn.model.log_k_priors[self._layout.blocks[0].name], float)
        self._period, self._log_weights, self._goal = ASIDE, table, _NO_GOAL
        self.chain = jax.tree.map(lambda leaf: leaf[:, 0], chains)

    def _descend(self, findings: dict[str, Any], chains: Chain) -> None:
        """Only the cold chains pay for the way down. Each keeps its own population's lineage."""
        if self.chain is not None:
            self._set_aside(chains)
        if not self._drawn.improves_on(findings.get("_descended")):
            self._period = 1
        findings["_descended"] = self._drawn.level

    def _jumps(self) -> np.ndarray:
        """[3, steps] of the flat chains, but for the time that they took to reach their goals."""
        drawn, kept = self._drawn, self._drawn.kept
        slots = kept if drawn.round.last else kept[kept * self._stride >= self._goal.sweeps / 2]
        return np.moveaxis(drawn.notes.jumps[:, slots], 2, 0).reshape(3, -1).astype(float)

    def _commonest(self) -> int:
        return int(np.bincount(self._drawn.cold.ks[self._layout.blocks[0].name][:, -1]).argmax())

    def _reweight(self, findings: dict[str, Any], guesses: np.ndarray, fewer: Any) -> bool:
        drawn, jumps = self._drawn, self._jumps()
        trusted = np.array(findings.get("_measured", [False] * len(guesses)))
        if drawn.improves_on(findings.get("_level")):
            # What was measured belongs to worse states than are known now.
            trusted[:], jumps = False, jumps[:, :0]
        new = k_weights.reweighted(self._log_weights, jumps, guesses, trusted, self._commonest())
        findings["_measured"] = (new.measured | trusted).tolist()
        findings["_balanced"] = new.balanced.tolist()
        findings["_level"] = max(drawn.level, findings.get("_level", -np.inf))
        self._log_weights, self._goal = new.log_weights, _NO_GOAL
        if not new.balanced.all():
            self._aim_at(k_weights.goals(new.balanced, drawn.populations), fewer)
        cold_ks = drawn.cold.ks[self._layout.blocks[0].name]
        return k_weights.good_enough(new, trusted, cold_ks, drawn.round.done)

    def _aim_at(self, goals: np.ndarray, fewer: Any) -> None:
        drawn, name = self._drawn, self._layout.blocks[0].name
        self._goal = KGoal(goals, drawn.round.done // 3)  # type: ignore[arg-type]
        if fewer is None or self.chain is None:
            return
        held = self._layout.point(self.chain.position, (drawn.populations,))
        ks, rows = fewer.ks[name], np.clip(goals - fewer.ks[name][0], 0, None)
        placed = (goals < ks[-1]) | (held.ks[name] < ks[-1])
        point = jax.tree.map(
            lambda new, old: np.where(placed, new[np.minimum(rows, len(ks) - 1)].T, old.T).T,
            fewer,
            held,
        )
        # Its turn starts by working out its log-likelihood.
        self.chain = Chain(self._layout.position(point), self.chain.log_likelihood)
