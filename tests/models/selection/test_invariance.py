"""Each move alone, on a tempered population with a constrained chain and a collinear predictor."""

import pytest

import jaxpop
from tests.models.selection.tables import regression
from tests.support.invariance import Bench


@pytest.fixture(scope="module")
def bench():
    frame = regression(25, (0.9, 0, -0.6, 0.3, 0))
    frame = frame.assign(total=frame["b"] + frame["e"])
    model = jaxpop.selection_model(frame, "y", k_max=4, model_prior=[6, 1, 3, 1, 6])
    return Bench(model, jaxpop.Ladder([1, 0.4, 0], [(1, 3, 0.7)]), replicates=12_000)


def test_add_and_delete(bench):
    terms = ["likelihood", "prior", "direction", "choice to add", "choice to delete"]
    bench.check(jaxpop.AddDelete(times=3), terms, steps=1)


def test_swap(bench):
    terms = ["likelihood", "choice to add", "choice to delete"]
    bench.check(jaxpop.SwapPredictors(times=5), terms, steps=1)


def test_crossover(bench):
    bench.check(jaxpop.InclusionCrossover(), ["likelihood", "prior", "prior on k"], steps=6)
