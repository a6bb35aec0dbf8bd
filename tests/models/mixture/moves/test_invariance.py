"""Each mixture move, alone, on exact draws from tempered and constrained targets."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpop
from jaxpop.core import noise
from jaxpop.models.mixture.moves.gibbs.conjugate import TemperedConjugate
from jaxpop.models.mixture.moves.gibbs.psi import PsiGibbs
from jaxpop.models.mixture.moves.gibbs.sweep import Gibbs, _random_order
from jaxpop.models.mixture.moves.snooker import ComponentNeighbourhood
from jaxpop.models.mixture.moves.split.fitted import FittedSplit
from jaxpop.models.mixture.moves.split.moment_matching import SplitCombine
from jaxpop.models.mixture.moves.walks import ComponentWalks, WeightWalk
from tests.models.mixture.small import small_model
from tests.support.invariance import Bench


@pytest.fixture(scope="module")
def bench():
    ladder = jaxpop.Ladder([1, 0.4], constrained=[(2, 3, 0.7)])
    return Bench(small_model(), ladder, replicates=6000)


@pytest.fixture(scope="module")
def cold_bench():
    return Bench(small_model(), jaxpop.Ladder([1], constrained=[(2, 3, 1.0)]), replicates=6000)


@pytest.mark.parametrize("walk", ["mean", "diagonal", "off-diagonal"])
def test_component_walk(bench, walk):
    trial = bench.trial(ComponentWalks((walk,)))
    comparison, tallies = trial.run()
    assert comparison.passed, comparison.worst
    assert tallies[f"{walk} walk"].accepted.sum() > 0.1 * tallies[f"{walk} walk"].proposed.sum()
    for term in ["likelihood", "prior"] + ["jacobian"] * (walk == "diagonal"):
        assert not trial.run(without=term)[0].passed, term


def test_weight_walk(bench):
    bench.check(WeightWalk(), ["likelihood", "prior"], steps=8)


def test_psi_gibbs(bench):
    trial = bench.check(PsiGibbs(), [], steps=1)
    for wrong in ({"wishart_df": 7.0}, {"psi_shape": 3.5}, {"concentration": 2.0}):
        assert not trial.run(model=small_model(**wrong))[0].passed, wrong


def test_birth_and_death(bench):
    bench.check(jaxpop.BirthDeath(), ["likelihood", "prior", "direction", "proposal"])


def test_split_and_combine(bench):
    terms = ["likelihood", "prior", "direction", "selection", "proposal", "jacobian"]
    bench.check(SplitCombine(mean_scale=1.2, factor_scale=0.5), terms, steps=6)


def test_tempered_conjugate(bench):
    bench.check(TemperedConjugate(), ["complete data", "likelihood"], steps=3)


def test_gibbs(cold_bench):
    trial = cold_bench.check(Gibbs(), [], steps=2)
    for wrong in ({"wishart_df": 7.0}, {"concentration": 2.5}, {"k_prior": None}):
        assert not trial.run(model=small_model(**wrong))[0].passed, wrong


def test_gibbs_puts_the_occupied_components_in_every_order_alike():
    occupied, keys = np.isin(np.arange(7), [1, 6]), noise.split(jax.random.key(0), 24_000)
    orders = np.asarray(jax.vmap(_random_order, (0, None, None))(keys, occupied, 4))
    assert (np.sort(orders) == np.arange(7)).all() and (
        np.sort(orders[:, :4]) == [0, 1, 2, 6]
    ).all()
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 1e-4


def test_gibbs_leaves_tempered_chains_alone(bench):
    trial = bench.trial(Gibbs(), steps=1)
    trial.run()
    for before, after in zip(*map(jax.tree.leaves, (bench.chains, trial.after)), strict=True):
        np.testing.assert_array_equal(before[:, 1:], after[:, 1:])


@pytest.mark.slow
@pytest.mark.reference
def test_variable_crossover(bench):
    bench.check(jaxpop.VariableCrossover(weight="log_weight"), ["likelihood", "prior"], 12)


def test_fixed_crossover():
    # It needs chains of equal k, and its likelihood term shows where their targets differ most.
    ladder = jaxpop.Ladder([1, 0], constrained=[(3, 3, 0.1)])
    bench = Bench(small_model(k_prior=(0, 1, 3, 1)), ladder, replicates=6000)
    move = jaxpop.FixedCrossover(order_by="mean", weight="log_weight")
    bench.check(move, ["likelihood", "prior"], steps=8)


@pytest.mark.slow
@pytest.mark.reference
def test_snooker():
    # Most chains sit at k = 1, so a birth chooses among more of them than a death does.
    ladder = jaxpop.Ladder([1, 0.3, 0, 0, 0])
    bench = Bench(small_model(k_prior=(8, 1, 0.5, 0)), ladder, replicates=6000)
    move = jaxpop.Snooker(neighbourhood=ComponentNeighbourhood(1.0))
    bench.check(move, ["likelihood", "prior", "selection", "proposal"], steps=24)


@pytest.mark.slow
@pytest.mark.reference
def test_fitted_split_and_merge(bench):
    terms = ["likelihood", "prior", "direction", "selection", "split proposal", "merge proposal"]
    bench.check(FittedSplit(3, 2), terms)
