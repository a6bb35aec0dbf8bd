"""The annealed birth and death: its invariance, its dynamics, and the catalogue that aims it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop.models.mixture import frames
from jaxpop.models.mixture.annealed_birth import AnnealedBirthDeath
from jaxpop.models.mixture.catalogue import Catalogue
from tests.mixture.small import small_model
from tests.support.invariance import Bench

TERMS = [
    *("likelihood", "prior", "selection", "slot", "neighbours"),
    *("rate", "anchor", "momentum", "jacobian"),
]


@dataclass(frozen=True)
class WithTwoEntries(AnnealedBirthDeath):
    def initial_tuning(self, model, position):
        d = model.data.dimension
        means = jnp.array([[-0.1, 0.05], [0.2, -0.1]])[:, :d]
        whiteners = jnp.array([[[2.0, 0.0], [0.5, 2.5]], [[2.5, 0.0], [-0.6, 2.0]]])[:, :d, :d]
        frame = frames.frame_of(means, whiteners)
        numbers = jnp.array([[0.7, 0.3], [0.4, 0.25], [0.4, 1.0], [2.0, 4.0]])
        return Catalogue(*numbers, frame, jnp.linalg.inv(frame))


def test_it_leaves_tempered_and_constrained_targets_invariant():
    ladder = jaxpop.Ladder([1, 0.4], constrained=[(2, 4, 0.7)])
    bench = Bench(small_model(), ladder, replicates=6000)
    bench.check(WithTwoEntries(steps=3, neighbours=1), TERMS, steps=8)


@pytest.mark.slow
@pytest.mark.parametrize("family, columns", [("normal", 2), ("t", 1)])
def test_it_is_invariant_with_neighbours_to_spare(family, columns):
    bench = Bench(small_model(family, columns=columns), jaxpop.Ladder([1, 0.4]), replicates=20_000)
    comparison, tallies = bench.trial(WithTwoEntries(steps=8, neighbours=3), steps=10).run()
    assert comparison.passed, comparison.worst
    assert all(tally.accepted.sum() > 0.05 * tally.proposed.sum() for tally in tallies.values())
