"""The verdict on runs made by hand, in which the fault is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

import jaxpop
from jaxpop.core.state import Block, Position
from jaxpop.results import verdict
from jaxpop.results.agreement import standard_error
from jaxpop.results.verdict.quantities import _nearest
from tests.results.made import run_of

WIDTHS = [8, 128, 1024]


def wander(rng, shape, memory=0.0):
    """Stationary N(0, 1) series along the second axis."""
    steps = rng.normal(size=shape)
    steps[:, 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], steps, axis=1)


def made(shared=None, block=None, log_likelihood=None, shape=None, ladder=None):
    """A run of 1,000 sweeps, of which the draws may be fewer."""
    shape = shape or (block.k if block else next(iter(shared.values()))).shape[:2]
    position = Position({"k": block} if block else {}, shared or {})
    run = run_of(position, shape=shape, ladder=ladder)
    if log_likelihood is None:
        log_likelihood = -np.random.default_rng(9).gamma(2, size=(shape[0], 1000))
    chains = np.repeat(log_likelihood[..., None], len(run.ladder), axis=-1)
    return replace(run, log_likelihood=chains, sweeps=1000)


def kept(populations):
    return populations, -(-4000 // populations)


def only_doubt(run):
    (doubt,) = verdict.doubts(run)
    assert not verdict.precise_to(run, 1) and verdict.advice(run)
    return doubt


def thirty_components(rng, populations, memory=0.0):
    """Each has a sharp place, a heavy-tailed size and an idle phase; up to two more come and go."""
    shape = (*kept(populations), 32)
    places = np.arange(32) + 0.05 * wander(rng, shape, memory)
    places[..., 30:] = 30 * ndtr(wander(rng, (*shape[:2], 2), memory))
    sizes = np.tan(np.pi * (ndtr(wander(rng, shape, memory)) - 0.5))
    phases = ndtr(wander(rng, shape, memory))
    k = 30 + np.digitize(wander(rng, shape[:2], memory), [0.5, 1.5])
    return Block(k, {"place": places, "size": sizes, "phase": phases})


def shuffled(rng, block):
    order = np.argsort(np.where(block.mask, rng.random(block.mask.shape), 2), axis=-1)
    sites = {name: np.take_along_axis(v, order, -1) for name, v in block.components.items()}
    return Block(block.k, sites)


@pytest.mark.parametrize("populations", WIDTHS)
def test_runs_that_have_mixed_pass(populations):
    for seed in range(2):
        rng, shape = np.random.default_rng(seed), kept(populations)
        memory = 0.5 * (populations == 8)
        shared = {
            "heavy": np.exp(
                5 * np.tan(np.pi * (ndtr(wander(rng, shape, memory)) - 0.5)).clip(max=99)
            ),
            "many": wander(rng, (*shape, 300), memory),
            "rare": wander(rng, (*shape, 60), memory) > 3.2,
            "fixed": np.ones(shape),
            "undefined": np.where(wander(rng, shape) > 0, np.nan, -np.inf),
            "none": np.zeros((*shape, 0)),
        }
        run = made(shared, shuffled(rng, thirty_components(rng, populations, memory)))
        assert verdict.doubts(run) == verdict.advice(run) == []
        assert verdict.precise_to(run, 0.02) and verdict.warmed_up(run)


def test_a_likelihood_with_a_long_upper_tail_passes():
    heights = 3 * np.random.default_rng(0).exponential(size=(128, 1000))
    assert not verdict.doubts(made(shape=kept(128), log_likelihood=heights))


@pytest.mark.parametrize("populations", [*WIDTHS, 2000])
def test_shared_sites_are_checked_however_many_the_populations(populations):
    rng = np.random.default_rng(0)
    signs = np.where(np.arange(populations) % 5 < 2, -3, 3)[:, None]
    run = made({"t": signs + 0.02 * wander(rng, kept(populations))})
    assert "disagree on t (R-hat" in only_doubt(run) and not verdict.warmed_up(run)


def test_one_draw_of_each_population_is_too_few_to_pass():
    run = made({"t": wander(np.random.default_rng(0), kept(4000))})
    assert "too few draws were kept to check t" in only_doubt(run)
    assert verdict.advice(run) == ["Keep more draws of each population: `draws=64000`."]


def test_one_number_of_a_large_site_is_found():
    values = wander(np.random.default_rng(0), (*kept(8), 1000))
    values[:4, :, 777] += 3
    assert "disagree on field" in only_doubt(made({"field": values}))


def test_folding_shows_a_difference_in_spread():
    values = wander(np.random.default_rng(0), kept(8)) * np.repeat([1, 4], 4)[:, None]
    assert jaxpop.results.agreement.split_r_hat(values) < 1.01
    assert "disagree on t" in only_doubt(made({"t": values}))


def test_nesting_shows_a_memory_of_the_start():
    rng = np.random.default_rng(0)
    offsets = np.linspace(-0.35, 0.35, 256)[:, None]
    run = made({"t": wander(rng, kept(256)) + offsets})
    assert "nested R-hat" in only_doubt(run) and "`warmup=" in verdict.advice(run)[0]
    assert not verdict.doubts(made({"t": wander(rng, kept(256)) + rng.permutation(offsets)}))


def test_a_common_drift_is_noticed():
    run = made({"t": wander(np.random.default_rng(0), kept(256)) + np.linspace(0, 0.7, 16)})
    assert only_doubt(run) == "t is still drifting" and "`warmup=" in verdict.advice(run)[0]


def test_few_effective_draws_are_a_doubt_in_a_model_with_no_k():
    run = made({"t": wander(np.random.default_rng(0), kept(8), 0.89)})
    assert "effective draws, under 400" in only_doubt(run)
    assert verdict.advice(run) == [
        "Run for longer: try `sweeps=4000` (about 4 seconds of sampling)."
    ]


@pytest.mark.parametrize("since", [0, 24])
def test_a_lone_population_in_a_mode_of_equal_likelihood(since):
    values = wander(np.random.default_rng(0), kept(128))
    values[17, since:] += 20
    run = made({"t": values})
    assert only_doubt(run).startswith("population 17 of 128 stayed apart")
    assert verdict.warmed_up(run) == (since > 0)


def test_two_of_many_populations_in_a_higher_mode():
    heights = -np.random.default_rng(0).gamma(2, size=(256, 1000))
    heights[[3, 17]] += 40
    run = made(shape=kept(256), log_likelihood=heights)
    assert verdict.r_hats(run)["the log-likelihood"] < verdict.MAX_R_HAT
    assert "populations 3 and 17 of 256 found the best mode" in verdict.doubts(run)[-1]
    assert "40.0 above" in verdict.doubts(run)[-1] and not verdict.warmed_up(run)


@pytest.mark.parametrize("populations", [2, 8, 128])
@pytest.mark.parametrize("numbers", [2, 40])
def test_a_peak_that_one_population_touched(populations, numbers):
    heights = -np.random.default_rng(0).gamma(numbers / 2, size=(populations, 1000))
    heights[1, 500:510] += 27
    doubt = only_doubt(made(shape=kept(populations), log_likelihood=heights))
    assert f"only population 1 of {populations} found the best mode" in doubt


def test_a_small_rise_counts_on_a_plateau_and_not_on_rough_ground():
    for roughness, doubted in (1e-4, True), (1, False):
        heights = -roughness * np.random.default_rng(0).gamma(2, size=(8, 1000))
        heights[1, 500:503] = 2.5
        assert bool(verdict.doubts(made(shape=kept(8), log_likelihood=heights))) == doubted


def test_a_peak_that_many_have_entered_and_left_has_been_weighed():
    heights = -np.random.default_rng(0).gamma(2, size=(128, 1000))
    heights[::8, 500:503] += 27
    assert not verdict.doubts(made(shape=kept(128), log_likelihood=heights))
    heights[::8, -3:] += 27
    assert "16 of 128 populations" in only_doubt(made(shape=kept(128), log_likelihood=heights))


@pytest.mark.parametrize(("populations", "apart"), [(8, 3), (256, 1)])
def test_one_of_thirty_components_in_another_place(populations, apart):
    rng = np.random.default_rng(0)
    block = thirty_components(rng, populations)
    block.components["place"][:apart, :, 12] += 0.4
    assert "place among the components" in only_doubt(made(block=shuffled(rng, block)))


def test_labels_do_not_count_and_pairings_do():
    rng = np.random.default_rng(0)
    x, y = ([0, 1] + 0.05 * wander(rng, (*kept(8), 2)) for _ in range(2))
    k = np.full(kept(8), 2)
    x[:4], y[:4] = x[:4, :, ::-1], y[:4, :, ::-1]
    assert not verdict.doubts(made(block=Block(k, {"x": x, "y": y})))
    y[:4] = y[:4, :, ::-1]
    assert "which values go together" in only_doubt(made(block=Block(k, {"x": x, "y": y})))


def test_the_nearest_component_is_the_nearest():
    rng = np.random.default_rng(0)
    places, live = rng.random((3, 50, 6)) - 0.5, np.arange(6) < rng.integers(0, 7, (3, 50, 1))
    padded = np.where(live, places, 2.0)
    distances = abs(padded[..., None, :] - ((np.arange(5) + 0.5) / 5 - 0.5)[:, None])
    expected = np.take_along_axis(padded, distances.argmin(axis=-1), -1)
    np.testing.assert_array_equal(_nearest(places, live, 5), expected)


def test_errors_are_honest_when_a_run_stops_as_soon_as_they_are_small():
    def ratio(error_of):
        """The root mean square of the true error, over that of the reported one."""
        series = np.random.default_rng(0).normal(size=(8, 512, 1500))
        lengths = [int(40 * 1.25**check) for check in range(12)]
        errors = np.array([error_of(series[:, :length]) for length in lengths])
        means = np.array([series[:, :length].mean(axis=(0, 1)) for length in lengths])
        stop = (errors <= 0.028).argmax(axis=0), np.arange(1500)
        return np.sqrt(np.mean(means[stop] ** 2) / np.mean(errors[stop] ** 2))

    assert ratio(lambda series: series.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(8)) > 1.2
    # The ratio's own error is 1 / sqrt(2 × 1500), or 0.02.
    assert ratio(standard_error) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("ladder", "round_trips", "gap", "said"),
    [
        ([1], 0, 0, "add hot chains, `ladder=jaxpop.Ladder.tuned(8)`"),
        ([1, 0.5, 0], 0, 100, "between inverse temperatures 0.5 and 0 pass: add rungs"),
        ([1, 0.5, 0], 0, 0, "no round trip of the ladder although swaps pass"),
        ([1, 0.5], 9, 0, "at 0.5, may be too cold"),
        ([1, 0.5, 0], 9, 0, "round trips to the prior"),
    ],
)
def test_the_advice_follows_from_the_ladder(ladder, round_trips, gap, said):
    heights = -np.random.default_rng(0).gamma(2, size=(8, 1000))
    heights[2:] += 40
    run = made(shape=kept(8), log_likelihood=heights, ladder=jaxpop.Ladder(ladder))
    run.log_likelihood[..., -1] -= gap
    found, cure, longer = verdict.advice(replace(run, round_trips=np.full(8, round_trips)))
    assert "found by 6 of 8 populations" in found and "40.0 above" in found
    assert said in cure and "`sweeps=10000`" in longer and "`moves" not in cure


def test_rungs_that_rest_are_not_advised_and_the_summary_says_what_was_tried():
    heights = -np.random.default_rng(0).gamma(2, size=(8, 1000))
    heights[2:] += 40
    run = made(shape=kept(8), log_likelihood=heights, ladder=jaxpop.Ladder([1, 0.5, 0]))
    tries = {"snooker": 1 / 32, "fixed crossover": 0}
    run = replace(run, findings={"hot_period": 32, "tries_a_sweep": tries})
    advice = " ".join(verdict.advice(run))
    assert "did not help" in advice and "ladder=" not in advice
    assert "and kept snooker (1 sweep in 32)." in repr(jaxpop.Fit(run))
    field = replace(made(shape=kept(8), log_likelihood=heights), findings={"fields": {}})
    assert verdict.advice(field)[-1].startswith("Also run for longer")
    assert "ladder=" not in " ".join(verdict.advice(field))


def test_the_advice_names_a_k_that_never_changed():
    k = np.repeat([1, 2], 4)[:, None] + np.zeros(kept(8), int)
    run = made(block=Block(k, {"x": wander(np.random.default_rng(0), (*kept(8), 3))}))
    assert verdict.advice(run)[0].startswith("No jump changed k in 8 of 8 populations")


@pytest.mark.parametrize(("k_max", "warned"), [(1, False), (2, True)])
def test_none_or_one_is_no_cut_off(k_max, warned):
    rng = np.random.default_rng(0)
    block = Block(rng.integers(0, k_max + 1, kept(8)), {"x": rng.random((*kept(8), k_max))})
    assert any("k_max" in caution for caution in verdict.cautions(made(block=block))) == warned
