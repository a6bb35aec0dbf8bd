"""Each of the engine's moves, alone, on a tempered population with constrained chains."""

from dataclasses import dataclass, field

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.population.snooker import NormalNeighbourhood
from tests.support.invariance import Bench
from tests.support.toy import Toy, toy


@pytest.fixture(scope="module")
def bench():
    ladder = jaxpop.Ladder([1, 0.3, 0], constrained=[(1, 2, 0.999), (2, 4, 0.5)])
    return Bench(toy(), ladder, replicates=20_000)


@pytest.mark.quick
def test_birth_and_death(bench):
    trial = bench.check(jaxpop.BirthDeath(), ["likelihood", "prior", "direction", "proposal"])
    trial.run()
    ks = trial.after.position.blocks["k"].k
    assert [list(np.unique(ks[:, rung])) for rung in (0, 3, 4)] == [
        [0, 1, 2, 3, 4],
        [1, 2],
        [2, 3, 4],
    ]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staggered(Toy):
    """Each slot's prior is shifted, so that the prior notices the order too."""

    # JAX takes dataclasses with the same fields for equal, and could run Toy's programs for it.
    kind: str = field(default="staggered", metadata={"static": True})

    def sample_prior(self, key, ks):
        return self._shifted(super().sample_prior(key, ks), 1)

    def log_prior(self, position):
        return super().log_prior(self._shifted(position, -1))

    def _shifted(self, position, sign):
        block = position.blocks["k"]
        sizes = block.components["size"] + sign * np.array([0.3, -0.3, 0.6, 0])
        return position.with_block("k", jaxpop.Block(block.k, {"size": sizes}))


def test_label_permutation(bench):
    staggered = Bench(Staggered(**vars(toy())), bench.ladder, bench.replicates)
    staggered.check(jaxpop.PermuteLabels(), ["likelihood", "prior"])


def test_adjacent_exchange(bench):
    bench.check(jaxpop.AdjacentExchange(), ["likelihood"])


def test_even_odd_exchange(bench):
    bench.check(jaxpop.EvenOddExchange(), ["likelihood"])


def test_delayed_rejection_exchange():
    # The second stage matters only where the first often fails.
    bench = Bench(toy(observed=3.0), jaxpop.Ladder([1, 0.1, 0], [(1, 2)]), replicates=60_000)
    bench.check(jaxpop.DelayedRejectionExchange(), ["likelihood", "first rejection"], steps=12)


def test_constrained_exchange(bench):
    bench.check(jaxpop.ConstrainedExchange(), ["likelihood", "selection"])


def test_variable_crossover(bench):
    bench.check(jaxpop.VariableCrossover(), ["likelihood", "prior"])


def test_fixed_crossover(bench):
    bench.check(jaxpop.FixedCrossover(), ["likelihood", "prior"], steps=8)


def test_snooker():
    # With few chains, often at the ends of their range, the choice of chain is far from even.
    model = toy(k_prior=(0, 3, 2, 1, 0))
    bench = Bench(model, jaxpop.Ladder([1, 0.3], [(1, 2)]), replicates=20_000)
    move = jaxpop.Snooker(neighbourhood=NormalNeighbourhood(1.0))
    bench.check(move, ["likelihood", "prior", "selection", "proposal"], steps=8)
