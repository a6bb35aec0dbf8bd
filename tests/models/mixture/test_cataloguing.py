"""What the catalogue takes from draws whose components are known."""

import numpy as np
import pytest
from scipy import stats

import jaxpop
from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.moves.annealed.learning import catalogue_from
from jaxpop.models.mixture.moves.annealed.proposal import ENTRIES

ROWS, COLUMNS = 500, 3
CENTRES = 100 + 8.0 * np.eye(5, COLUMNS) - 8.0 * np.eye(5, COLUMNS, -3)


@pytest.fixture(scope="module")
def model():
    noise = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
    return jaxpop.mixture_model(CENTRES[np.arange(ROWS) % 5] + noise, k_max=5)


def draws_with(chances, count=200, rows=80):
    """Each centre is in a draw with its chance, in any slot, as `rows` rows would leave it."""
    generator = np.random.default_rng(0)
    present = generator.random((count, 5)) < chances
    order = np.argsort(~present + generator.random((count, 5)), axis=1)
    wishart = stats.wishart(80, np.eye(COLUMNS) / 80)
    components = {
        "weights": np.full((count, 5), rows / ROWS),
        "means": CENTRES[order] + generator.normal(0, 80**-0.5, (count, 5, COLUMNS)),
        "covariances": wishart.rvs((count, 5), generator).reshape(count, 5, COLUMNS, COLUMNS),
    }
    return Position({"k": Block(present.sum(axis=1), components)}, {})


def test_it_holds_the_components_that_come_and_go_and_tries_the_less_certain_more(model):
    catalogue = catalogue_from(model, draws_with([1, 0.5, 1, 0.93, 1]))
    assert np.count_nonzero(catalogue.probability) == 2
    assert catalogue.probability.sum() == pytest.approx(1)
    assert catalogue.probability[0] > 1.4 * catalogue.probability[1]
    shift, scale = map(np.asarray, model.units)
    factors = scale[:, None] * catalogue.inverse_frame[:2, 1:]
    np.testing.assert_allclose(shift + factors[..., 0], CENTRES[[1, 3]], atol=0.1)
    np.testing.assert_allclose(factors[..., 1:], [np.eye(COLUMNS)] * 2, atol=0.1)
    np.testing.assert_allclose(catalogue.share[:2], 80 / ROWS)
    assert (catalogue.information[:2] > 0.8).all() and (catalogue.reach[:2] > 4).all()


@pytest.mark.parametrize(
    "options",
    [
        {"chances": [1, 1, 1, 0, 0]},
        {"chances": [1, 0.5, 0.5, 0, 0], "count": 1},
        {"chances": [1, 0.5, 0.5, 0, 0], "rows": 2},
    ],
    ids=["always the same", "one draw", "too few rows to have a shape"],
)
def test_it_is_empty_and_harmless_where_there_is_nothing_to_learn(model, options):
    catalogue = catalogue_from(model, draws_with(**options))
    assert not catalogue.probability.any()
    assert all(len(leaf) == ENTRIES and np.isfinite(leaf).all() for leaf in catalogue)


def test_a_covariance_that_rounding_has_broken_is_passed_over(model):
    draws = draws_with([1, 0.5, 1, 1, 1])
    draws.blocks["k"].components["covariances"][::7, 0] = [[1, 1.001, 0], [1.001, 1, 0], [0, 0, 1]]
    catalogue = catalogue_from(model, draws)
    assert catalogue.probability.any() and all(np.isfinite(leaf).all() for leaf in catalogue)
