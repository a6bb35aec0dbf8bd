"""The templates that are learnt from draws whose components are known."""

import numpy as np
import pytest
from scipy import stats

import jaxpop
from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.moves.annealed.learning import learn_templates
from jaxpop.models.mixture.moves.annealed.proposal import MOST_TEMPLATES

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
    templates = learn_templates(model, draws_with([1, 0.5, 1, 0.93, 1]))
    assert np.count_nonzero(templates.probability) == 2
    assert templates.probability.sum() == pytest.approx(1)
    assert templates.probability[0] > 1.4 * templates.probability[1]
    shift, scale = map(np.asarray, model.units)
    factors = scale[:, None] * templates.inverse_frame[:2, 1:]
    np.testing.assert_allclose(shift + factors[..., 0], CENTRES[[1, 3]], atol=0.1)
    np.testing.assert_allclose(factors[..., 1:], [np.eye(COLUMNS)] * 2, atol=0.1)
    np.testing.assert_allclose(templates.share[:2], 80 / ROWS)
    assert (templates.information[:2] > 0.8).all() and (templates.reach[:2] > 4).all()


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
    templates = learn_templates(model, draws_with(**options))
    assert not templates.probability.any()
    assert all(len(leaf) == MOST_TEMPLATES and np.isfinite(leaf).all() for leaf in templates)


def test_a_covariance_that_rounding_has_broken_is_passed_over(model):
    draws = draws_with([1, 0.5, 1, 1, 1])
    draws.blocks["k"].components["covariances"][::7, 0] = [[1, 1.001, 0], [1.001, 1, 0], [0, 0, 1]]
    templates = learn_templates(model, draws)
    assert templates.probability.any() and all(np.isfinite(leaf).all() for leaf in templates)
