"""Spacing the rungs, on exact draws of a Gaussian problem and in whole runs."""

import numpy as np
import pytest
from scipy.special import beta

import jaxpop
from jaxpop import Ladder
from jaxpop.population.state import Revision
from jaxpop.running.warmup import ladder_tuning, tuning
from tests.support.runs import run_toy
from tests.support.toy import toy

POOR = np.linspace(1, 0, 10)


def gaussian_draws(ladder, generator, dimension=4, prior_variance=1e6, draws=4000):
    """Log-likelihoods -|x|²/2 under a N(0, prior_variance) prior, on each rung."""
    variances = 1 / (np.array(ladder.inverse_temperatures) + 1 / prior_variance)
    return -variances * generator.chisquare(dimension, (draws, len(ladder))) / 2


def tuned(ladder, draw=gaussian_draws, rounds=6, **problem):
    generator, hottest = np.random.default_rng(0), ladder.inverse_temperatures[-1]
    for _ in range(rounds):
        ladder = ladder_tuning.respaced(ladder, draw(ladder, generator, **problem), hottest)
    return ladder, draw(ladder, generator, **problem)


@pytest.mark.parametrize(
    "start", [POOR, [1] * 9 + [0], [1, *np.geomspace(1e-9, 1e-12, 8), 0], np.linspace(1, 1e-4, 10)]
)
def test_equal_rejection_finds_the_best_ladder_from_any_start(start):
    ladder, draws = tuned(Ladder(start, tune="rejection"))
    values = np.array(ladder.inverse_temperatures)
    assert (values[0], values[-1]) == (1, start[-1])
    # The best rungs are evenly spaced in log(ζ + 1 / prior variance).
    gaps = np.diff(np.log(values + 1e-6))
    np.testing.assert_allclose(gaps, gaps.mean(), rtol=0.05)
    assert np.ptp(ladder_tuning.swap_rates(ladder, draws)) < 0.04


def test_the_barrier_matches_its_exact_value():
    # Predescu et al. (2004): 2^(1 - d) / B(d/2, d/2) for each unit of log precision.
    exact = 2.0**-3 / beta(2, 2) * np.log(1 + 1e6)
    ladder, draws = tuned(Ladder.tuned(24))
    assert ladder_tuning.communication_barrier(ladder, draws) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("start", [POOR, np.geomspace(1, 1e-9, 10)])
@pytest.mark.parametrize("dimension", [4, 400])
def test_ibas_criterion_gives_each_swap_a_mean_log_ratio_of_minus_one(start, dimension):
    ladder, _ = tuned(Ladder(start, tune="iba"), dimension=dimension)
    precisions = np.array(ladder.inverse_temperatures) + 1e-6
    exact_means = np.diff(precisions) * np.diff(1 / precisions) * dimension / 2
    np.testing.assert_allclose(exact_means, -1, rtol=0.1)


@pytest.mark.parametrize("hottest", [0.0, 0.2])
def test_ibas_ladder_reaches_out_again_and_stops_at_the_hot_end(hottest):
    ladder, generator = Ladder(np.linspace(1, 0.9, 8), tune="iba"), np.random.default_rng(0)
    for _ in range(6):
        draws = gaussian_draws(ladder, generator, prior_variance=5)
        ladder = ladder_tuning.respaced(ladder, draws, hottest)
    lengths = ladder_tuning.gap_lengths(
        ladder, gaussian_draws(ladder, generator, 4, 5, 10**5), "iba"
    )
    assert ladder.inverse_temperatures[-1] == hottest
    assert lengths.max() < 1 and np.ptp(lengths) < 0.1


def test_a_likelihood_of_zero_on_most_of_the_prior_does_not_collapse_the_ladder():
    def with_zeros(ladder, generator):
        draws = gaussian_draws(ladder, generator, prior_variance=100)
        draws[generator.random(len(draws)) < 0.8, -1] = -np.inf
        return draws

    ladder, draws = tuned(Ladder.tuned(8), with_zeros)
    gaps = np.diff(np.log(np.array(ladder.inverse_temperatures) + 0.01))
    np.testing.assert_allclose(gaps, gaps.mean(), rtol=0.15)
    assert ladder_tuning.swap_rates(ladder, draws)[-1] < 0.2


@pytest.mark.parametrize("by", ["rejection", "iba"])
def test_a_flat_likelihood_leaves_the_ladder_alone(by):
    start = Ladder.tuned(5, by=by)
    ladder = ladder_tuning.respaced(start, np.full((10, 5), -3.0), 0.0)
    np.testing.assert_allclose(ladder.inverse_temperatures, start.inverse_temperatures, atol=1e-9)


def test_a_run_evens_out_a_poor_ladder_and_reports_on_it():
    poor = [1, 0.99, 0.98, 0]
    assert np.ptp(run_toy(ladder=poor, sweeps=300).ladder_table()["swap_rate"][:-1]) > 0.5
    fit = run_toy(ladder=Ladder(poor, tune="rejection"), sweeps=3000)
    rates, swaps = fit.ladder_table()["swap_rate"].to_numpy(), fit.run.tallies["exchange"]
    assert np.ptp(rates[:-1]) < 0.05 and np.isnan(rates[-1])
    counted = swaps.accepted.sum(axis=0)[:-1] / swaps.proposed.sum(axis=0)[:-1]
    np.testing.assert_allclose(rates[:-1], counted, atol=0.015)
    assert fit.summary()["suggested_rungs"] == np.ceil(2 * fit.summary()["barrier"]) + 1
    assert f"{fit.run.round_trips.sum():,} round trips" in repr(fit)


def test_a_run_meets_ibas_criterion():
    fit = run_toy(model=toy(12.0), ladder=Ladder.tuned(4, by="iba"), sweeps=4000, warmup=2000)
    table = fit.ladder_table()
    means = np.diff(table["inverse_temperature"]) * np.diff(table["mean_log_likelihood"])
    np.testing.assert_allclose(means, 1, atol=0.2)


def test_a_run_keeps_ibas_hot_end_through_rounds_that_fall_short(monkeypatch):
    ends = []

    def shrink(ladder, _, hottest):
        ends.append(hottest)
        return Ladder([1, 0.9, 0.8, 0.7], tune="iba")

    monkeypatch.setattr("jaxpop.running.warmup.tuning.respaced", shrink)
    run_toy(ladder=Ladder.tuned(4, 0.1, by="iba"), sweeps=1, warmup=100)
    assert ends == pytest.approx([0.1] * 5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ladder.tuned(1), "at least 2"),
        (lambda: Ladder.tuned(4.5), "whole number"),
        (lambda: Ladder.tuned(4, 1.0), "below 1"),
        (lambda: Ladder.tuned(4, -0.1), "hottest"),
        (lambda: Ladder.tuned(by="syed"), "rejection or iba"),
        (lambda: Ladder([1], pilot=-1), "pilot is -1"),
    ],
)
def test_bad_ladders_are_refused(make, message):
    with pytest.raises(jaxpop.InputError, match=message):
        make()


def test_warm_up_waits_for_an_even_ladder_unless_its_hot_rungs_rest():
    busy, resting = (Revision(None, True, {}, rests) for rests in (False, True))
    assert tuning.is_done(True, []) and tuning.is_done(True, [busy])
    assert not tuning.is_done(False, []) and not tuning.is_done(False, [busy, resting])
    assert tuning.is_done(False, [resting])
    assert not tuning.is_done(True, [resting._replace(settled=False)])


def test_the_papers_ladder():
    ladder = Ladder.paper()
    assert len(ladder) == 25 and ladder.inverse_temperatures[-1] == pytest.approx(0.74, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["galaxy", "coal"])
def test_tuning_evens_out_real_problems(problem, request):
    if problem == "galaxy":
        data = jaxpop.example("galaxies")
        model = jaxpop.mixture_model(data, family="normal", prior="richardson-green")
    else:
        from experiments.models import coal

        path = request.getfixturevalue("shared_data") / "coal_days.csv"
        model = jaxpop.from_numpyro(coal, np.loadtxt(path, skiprows=1))
    spreads = []
    for tune, length in (None, 400), ("rejection", 2000):
        fit = jaxpop.sample(model, ladder=Ladder(POOR, tune=tune), sweeps=length, warmup=length)
        rates = fit.ladder_table()["swap_rate"].dropna()
        print(f"{problem}, tune={tune}: swap rates {rates.min():.3f} to {rates.max():.3f}")
        spreads.append(np.ptp(rates))
    assert spreads[0] > 0.3 and spreads[1] < 0.1
