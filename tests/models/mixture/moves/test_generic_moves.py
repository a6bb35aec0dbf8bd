"""Every move that jaxpop exports for any model is right on the mixture, or refused.

test_invariance.py has births and deaths, and the crossovers that know of the weights.
"""

import numpyro.distributions as dist
import pytest

import jaxpop
from jaxpop.population.schedule import moves_in
from tests.models.mixture.small import small_model
from tests.support.invariance import Bench

LADDER = jaxpop.Ladder([1, 0.4, 0.1], constrained=[(2, 3, 0.7)])
FLIP, STRETCH = (
    jaxpop.Jump("own", block="k", involution=involution, auxiliary=dist.LogNormal(0.0, 0.3))
    for involution in (
        lambda sites, u: ({"mean": -sites["mean"]}, u),
        lambda sites, u: ({"whitener": sites["whitener"] * u}, 1 / u),
    )
)


@pytest.mark.parametrize(
    "move",
    [
        jaxpop.Walk("k"),
        jaxpop.Walk(),
        jaxpop.HamiltonianMove(),
        jaxpop.Snooker(),
        STRETCH,
    ],
)
def test_moves_of_every_stored_number_are_refused(move):
    with pytest.raises(jaxpop.InputError, match="not all free"):
        jaxpop.population_kernel(small_model(), LADDER, move)


def test_a_jump_of_free_sites_is_taken():
    assert FLIP in moves_in(jaxpop.population_kernel(small_model(), LADDER, FLIP).moves)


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
