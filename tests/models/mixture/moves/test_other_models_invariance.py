"""The moves under learnt tails, intervals, and diagonal or shared covariances."""

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.models.mixture.build import padded
from jaxpop.models.mixture.moves.gibbs.conjugate import TemperedConjugate
from jaxpop.models.mixture.moves.gibbs.psi import PsiGibbs
from jaxpop.models.mixture.moves.gibbs.sweep import Gibbs
from jaxpop.models.mixture.moves.groups.birth_death import GroupBirthDeath
from jaxpop.models.mixture.moves.outlier_birth import OutlierBirthDeath
from jaxpop.models.mixture.moves.split.fitted import FittedSplit, PruningSplit
from jaxpop.models.mixture.moves.tails import TailsWalk
from jaxpop.models.mixture.moves.unrounding import UnroundingWalk
from jaxpop.models.mixture.numerics import live_slots
from tests.models.mixture.moves.test_annealed_birth import WithTwoTemplates
from tests.models.mixture.small import WIDE_INTERVALS, small_model
from tests.support.invariance import Bench

LADDER = jaxpop.Ladder([1, 0.4])
SPLIT = ["likelihood", "prior", "direction", "selection", "split proposal", "merge proposal"]


@pytest.fixture(scope="module")
def bench():
    return Bench(small_model("learnt", rounding=WIDE_INTERVALS), LADDER, replicates=8000)


def assert_invariant(trial):
    comparison, tallies = trial.run()
    assert comparison.passed, comparison.worst
    assert all(tally.accepted.sum() > 0.02 * tally.proposed.sum() for tally in tallies.values())


@pytest.mark.slow
@pytest.mark.reference
def test_tails_walk(bench):
    bench.check(TailsWalk(), ["likelihood", "prior", "jacobian"], steps=8)


@pytest.mark.slow
@pytest.mark.reference
def test_unrounding_walk(bench):
    bench.check(UnroundingWalk(), ["likelihood"], steps=8)


@pytest.mark.slow
@pytest.mark.reference
def test_outlier_birth_and_death(bench):
    terms = ["likelihood", "prior", "direction", "selection", "mean proposal", "weight proposal"]
    bench.check(OutlierBirthDeath(), terms, steps=8)


@pytest.mark.slow
@pytest.mark.reference
def test_group_birth_and_death(monkeypatch):
    # Slots then go piece by piece, as in many columns, here and in the Gibbs step that ends it.
    monkeypatch.setattr(live_slots, "_LEAST_COLUMNS", 1)
    model = padded(small_model("learnt"))
    terms = ["partition", "path", "selection", "choice", "mean prior"]
    bench = Bench(model, jaxpop.Ladder([1]), replicates=20_000)
    bench.check(GroupBirthDeath(longest=2), terms, steps=8)


@pytest.mark.slow
@pytest.mark.reference
def test_gibbs_with_learnt_tails_and_intervals(bench):
    trial = bench.check(Gibbs(), [], steps=3)
    for site in "inverse_df", "within_interval":
        kept = (chains.position.shared[site] for chains in (bench.chains, trial.after))
        np.testing.assert_array_equal(*kept)


@pytest.mark.slow
def test_the_pruning_split_is_exact_after_warm_up(bench):
    trial = bench.trial(PruningSplit(FittedSplit(3, 2)), steps=10)
    assert_invariant(trial)
    # Intervals this wide hide the choice of pair, which the other tests of the split notice.
    for term in set(SPLIT) - {"selection"}:
        assert not trial.run(without=term)[0].passed, term


@pytest.mark.slow
def test_tempered_and_annealed_moves_with_learnt_tails_and_intervals(bench):
    assert_invariant(bench.trial([TemperedConjugate(), PsiGibbs(), WithTwoTemplates(3, 1)]))


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["diagonal", "shared"])
def test_restricted_covariances(covariance):
    bench = Bench(small_model("learnt", covariance=covariance), LADDER, replicates=8000)
    bench.check(TemperedConjugate(), ["complete data", "likelihood"], steps=3)
    bench.check(FittedSplit(3, 2), SPLIT, steps=8)
    trial = bench.trial(
        [Gibbs(), PsiGibbs(), jaxpop.BirthDeath(), OutlierBirthDeath(), TailsWalk()]
    )
    assert_invariant(trial)
    wrong = small_model("learnt", covariance=covariance, wishart_df=8.0)
    whiteners = jax.device_get(trial.after.position.blocks["k"].components["whitener"])
    assert not trial.run(model=wrong)[0].passed
    if covariance == "diagonal":
        assert not whiteners[..., 1, 0].any()
    else:
        assert (whiteners == whiteners[:, :, :1]).all()
