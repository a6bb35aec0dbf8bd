"""The invariance test of a move, and the proof that it notices each dropped term."""

from dataclasses import dataclass
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core import metropolis
from jaxpop.population.kernel import PopulationKernel
from jaxpop.population.schedule import frozen
from jaxpop.testing.comparison import compare
from jaxpop.testing.targets import draw_targets


@dataclass
class Bench:
    """Exact draws of a population, to try any number of moves on."""

    model: object
    ladder: object
    replicates: int = 10_000

    def __post_init__(self):
        self.chains, self.weights = draw_targets(
            self.model, self.ladder, jax.random.key(0), self.replicates
        )
        self.rungs = self.ladder.rungs()

    def trial(self, moves, steps=4):
        return Trial(self, moves, steps)

    def check(self, moves, terms, steps=4, least_accepted=0.02):
        """The move is invariant, its ratio has just `terms`, and it fails without any of them."""
        trial = self.trial(moves, steps)
        comparison, tallies = trial.run()
        assert comparison.passed, comparison.worst
        for label, tally in tallies.items():
            assert tally.accepted.sum() > least_accepted * tally.proposed.sum() > 0, label
        assert sorted(trial.terms) == sorted(terms)
        for term in terms:
            broken, _ = trial.run(without=term)
            assert not broken.passed, f"dropping {term!r} went unnoticed: {broken.worst}"
        return trial


class Trial:
    """One compiled program, in which a traced index says which term to drop."""

    def __init__(self, bench, moves, steps):
        self.bench, self.moves, self.steps, self.terms = bench, moves, steps, []

        def program(model, chains, dropped, steps):
            def log_ratio(terms):
                total = jnp.zeros(())
                for name, value in terms.items():
                    if name not in self.terms:
                        self.terms.append(name)
                    drop = dropped == self.terms.index(name)
                    if name == "prior":
                        # Leaving the support would be too easy to notice.
                        drop &= jnp.isfinite(value)
                    total += jnp.where(drop, 0.0, value)
                return total

            kernel = PopulationKernel(model, frozen(moves))

            def replicate(key, chains):
                def sweep(index, carry):
                    state, info = kernel.step(jax.random.fold_in(key, index), carry[0])
                    return state, jax.tree.map(jnp.add, carry[1], info.tallies)

                state = kernel.state_of(chains, jax.tree.map(jnp.asarray, bench.rungs))
                state = state._replace(adapting=jnp.bool_(False))
                start = state, kernel.empty_info(state.size).tallies
                state, tallies = jax.lax.fori_loop(0, steps, sweep, start)
                return state.chains, tallies

            with mock.patch.object(metropolis, "log_ratio", log_ratio):
                keys = jax.random.split(jax.random.key(1), bench.replicates)
                return jax.vmap(replicate)(keys, chains)

        self.program = jax.jit(program)

    def run(self, without=None, model=None):
        """`model` replaces the bench's, to show that a Gibbs step for another target fails."""
        bench = self.bench
        dropped = -1 if without is None else self.terms.index(without)
        self.after, tallies = jax.device_get(
            self.program(model or bench.model, bench.chains, np.int32(dropped), self.steps)
        )
        return compare(bench.model, bench.chains, self.after, bench.weights), tallies
