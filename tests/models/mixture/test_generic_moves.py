"""Every move that jaxpop exports for any model is right on the mixture, or refused.

test_invariance.py has births and deaths, and the crossovers that know of the weights.
"""

import jax
import pytest

import jaxpop
from tests.models.mixture.small import small_model
from tests.support.invariance import Bench

LADDER = jaxpop.Ladder([1, 0.4, 0.1], constrained=[(2, 3, 0.7)])
STAY = jaxpop.Jump("stay", block="k", involution=lambda sites, auxiliary: (sites, auxiliary))
UNCHECKED = pytest.mark.xfail(reason="Jump and Snooker do not yet ask for free coordinates")


@pytest.mark.parametrize(
    "move",
    [
        jaxpop.Walk("k"),
        jaxpop.Walk(),
        jaxpop.HamiltonianMove(),
        *(pytest.param(move, marks=UNCHECKED) for move in (STAY, jaxpop.Snooker())),
    ],
)
def test_moves_of_every_stored_number_are_refused(move):
    with pytest.raises(jaxpop.InputError, match="not all free"):
        kernel = jaxpop.population_kernel(small_model(), LADDER, move)
        key = jax.random.key(0)
        jax.eval_shape(lambda: kernel.step(key, kernel.init(key, LADDER)))


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "shared"])
def test_moves_of_whole_components_and_states_are_invariant(covariance):
    moves = [
        *(jaxpop.PermuteLabels(), jaxpop.VariableCrossover(), jaxpop.FixedCrossover()),
        *(jaxpop.AdjacentExchange(), jaxpop.EvenOddExchange()),
        *(jaxpop.DelayedRejectionExchange(), jaxpop.ConstrainedExchange()),
    ]
    model = small_model("learnt", covariance=covariance)
    comparison, _ = Bench(model, LADDER, replicates=6000).trial(moves).run()
    assert comparison.passed, comparison.worst


@pytest.mark.slow
def test_walks_are_invariant_on_one_column():
    bench = Bench(small_model("learnt", columns=1), jaxpop.Ladder([1, 0.4]), replicates=6000)
    comparison, tallies = bench.trial([jaxpop.Walk("k"), jaxpop.Walk()], steps=8).run()
    assert comparison.passed, comparison.worst
    assert all(tally.accepted.sum() > 0.02 * tally.proposed.sum() for tally in tallies.values())
