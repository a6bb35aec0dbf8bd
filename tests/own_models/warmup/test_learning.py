"""The host's parts of warm-up, each against an answer that is known. Nothing here is compiled."""

import numpy as np
import pytest
from scipy import stats

from jaxpop.population.state import Round
from jaxpop.running.warmup import effort, k_weights
from jaxpop.running.warmup.clustering import fit_mixture
from jaxpop.running.warmup.search.newton import climb
from jaxpop.structure.coordinates import Coordinates

pytestmark = pytest.mark.quick


def test_newton_finds_the_shape_of_a_ridge_a_million_times_longer_than_wide():
    x = np.linspace(0, 10, 40)[:, None] ** np.arange(6)
    truth = np.array([1, -0.5, 0.1, -0.02, 0, 0])

    def log_density(points):
        return -0.5 * (((points - truth) @ x.T / 1e-3) ** 2).sum(axis=1)

    coordinates = Coordinates.unbounded({"c": (6,)})
    peak = climb(log_density, coordinates, np.ones((1, 6)), np.ones(6), 60)
    assert peak.heights[0] > -0.01
    assert np.linalg.cond(x) > 2e5
    np.testing.assert_allclose(np.linalg.svd(x @ peak.factors[0] / 1e-3)[1], 1, atol=0.05)


def test_newton_goes_round_a_circle_and_stops_at_a_wall():
    coordinates = Coordinates((("z", (2,)),), (True, True), (True, False))

    def log_density(points):
        assert ((points > 0) & (points < 1)).all()
        return 100 * np.cos(2 * np.pi * (points[:, 0] - 0.98)) - 50 * points[:, 1]

    peak = climb(log_density, coordinates, np.array([[0.1, 0.5]]), np.full(2, 0.29), 40)
    np.testing.assert_allclose(peak.places[0], [0.98, 0], atol=0.005)
    assert peak.factors[0, 0, 0] == pytest.approx(1 / (20 * np.pi), rel=0.1)


def test_newton_climbs_a_ridge_beside_a_number_that_is_flat_between_walls():
    def log_density(points):
        ridge = ((points[:, 0] + points[:, 1]) / 1e-3) ** 2 + ((points[:, 0] - 2) / 0.3) ** 2
        return np.where(abs(points[:, 2]) < 0.05, -ridge / 2, -np.inf)

    coordinates = Coordinates.unbounded({"z": (3,)})
    peak = climb(log_density, coordinates, np.array([[0, 0, 0.04]]), np.ones(3), 10)
    np.testing.assert_allclose(peak.places[0, :2], [2, -2], atol=0.01)
    np.testing.assert_allclose(np.diag(peak.factors[0])[:2], [0.3, 1e-3], rtol=0.05)


def test_clusters_of_very_different_widths_and_one_across_the_seam():
    rng = np.random.default_rng(0)
    coordinates = Coordinates((("z", (2,)),), (True, True), (False, True))
    centres = np.c_[np.linspace(0.05, 0.95, 20), np.append(0, rng.random(19))]
    widths = np.c_[np.geomspace(1e-6, 1e-3, 20), np.full(20, 0.03)]
    points = np.vstack([*rng.normal(centres, widths, (150, 20, 2)), rng.random((600, 2))])
    mixture = fit_mixture(coordinates.wrapped(points), coordinates, 60)
    fresh = coordinates.wrapped(rng.normal(centres, widths, (50, 20, 2)))
    found = np.logaddexp.reduce(mixture.scores(fresh.reshape(-1, 2), coordinates)) - np.log(
        2 * np.pi
    )
    exact = stats.norm.logpdf(coordinates.shortest(fresh - centres), 0, widths).sum(axis=2)
    # A birth at any of the peaks is proposed at least half as often as it could be.
    assert (found.reshape(50, 20) - exact - np.log(150 / 3600)).mean(axis=0).min() > np.log(0.5)


def jumps_of(log_ratios, spread, rng, count=4000):
    """Jumps between exact states: their log ratios are normal, and obey Crooks's relation."""
    rows = []
    for k, log_ratio in enumerate(log_ratios):
        for way in 1, -1:
            ratios = rng.normal(way * log_ratio - spread**2 / 2, spread, count)
            rows.append([np.full(count, k + (way < 0)), np.full(count, way), ratios])
    ends = [[np.full(count, k), np.zeros(count), np.zeros(count)] for k in (0, len(log_ratios))]
    return np.hstack([np.array(row) for row in rows + ends])


def test_weights_flatten_odds_of_any_size_in_one_round():
    log_ratios = np.array([3000.0, 42.0, -0.7, -15.0])
    jumps, unknown = jumps_of(log_ratios, 2.0, np.random.default_rng(0)), np.full(4, np.nan)
    first = k_weights.reweighted(np.zeros(5), jumps, unknown, np.zeros(4, bool), 2)
    np.testing.assert_allclose(np.diff(first.log_weights), -log_ratios, atol=0.15)
    assert first.balanced.tolist() == [False, False, True, False]
    assert k_weights.reweighted(first.log_weights, jumps, unknown, first.measured, 2).balanced.all()


def test_no_weight_is_left_that_would_trap_the_chain():
    jumps = jumps_of([20.0, -5.0], 1.0, np.random.default_rng(0))
    freed = k_weights.without_traps(np.array([60.0, 0, 40]), jumps, 1)
    assert 20 < freed[0] < 28 and 5 < freed[2] < 13


@pytest.mark.parametrize(
    ("own_rate", "swap_rate", "round_trips", "expected"),
    [(1e-5, 0.5, 30, 1), (0.3, 0.5, 30, 16), (1e-5, 0.0, 0, 16)],
)
def test_hot_rungs_work_only_where_they_can_help(own_rate, swap_rate, round_trips, expected):
    summaries = np.random.default_rng(0).normal(size=(16, 64, 3))
    finished = Round(150, 300, False, np.full(7, swap_rate), round_trips, None, {})
    jumps = 2 * np.array([1, own_rate, 1])
    assert effort.hot_period(4, summaries, jumps, finished, searched=True) == expected


def test_warm_up_waits_for_a_noisy_weight_only_where_the_posterior_is():
    known = np.ones(6, bool)
    weights = k_weights.Weights(np.zeros(7), known, np.arange(6) != 2)
    assert k_weights.good_enough(weights, known, np.array([3, 4]), 300)
    assert not k_weights.good_enough(weights, known, np.array([3, 4]), 150)
    assert not k_weights.good_enough(weights, known, np.array([2, 4]), 600)
    assert not k_weights.good_enough(weights, ~known, np.array([3, 4]), 600)
