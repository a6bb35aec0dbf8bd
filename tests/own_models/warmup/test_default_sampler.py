"""Whole runs with default settings, against answers by quadrature or in closed form."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxpop
from experiments.signals import models, problems
from tests.own_models.exact import assert_mean

TIMES = np.sort(np.random.default_rng(0).uniform(0, 100, 60))
FREQUENCY = 7.3


def wave(t, y):
    """A thousand independent frequencies, and at most two waves."""
    with jaxpop.components("k", 2, [4, 2, 1]) as mask:
        f = numpyro.sample("f", dist.Uniform(0.0, 10.0))
        size = numpyro.sample("size", dist.Normal(0.0, 2.0))
    numpyro.sample("y", dist.Normal((mask * size) @ jnp.cos(2 * jnp.pi * f[:, None] * t)), obs=y)


def wave_data(size):
    return size * np.cos(2 * np.pi * FREQUENCY * TIMES) + np.random.default_rng(1).normal(size=60)


def exact_wave_evidences(y):
    """The sizes are integrated out exactly, and the frequencies on a grid."""
    grid = (np.arange(60_000) + 0.5) / 6000
    waves = np.cos(2 * np.pi * grid[:, None] * TIMES)
    precision, pull = (waves**2).sum(axis=1) + 1 / 4, waves @ y
    one = pull**2 / precision / 2 - np.log(4 * precision) / 2
    # With two, one of them is at the signal, and the other anywhere.
    near = np.abs(grid - FREQUENCY) < 0.01
    cross = waves[near] @ waves.T
    rest = precision - cross**2 / precision[near, None]
    more = (pull - cross * (pull / precision)[near, None]) ** 2 / rest / 2 - np.log(4 * rest) / 2
    two = logsumexp(one[near, None] + more + np.log(np.where(near, 1, 2)))
    gains = [0, logsumexp(one) - np.log(len(grid)), two - 2 * np.log(len(grid))]
    return stats.norm.logpdf(y).sum() + np.array(gains)


def sample(model, *seed, **settings):
    with warnings.catch_warnings(action="ignore", category=jaxpop.ConvergenceWarning):
        return jaxpop.sample(model, *seed, **settings)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return tmp_path_factory.mktemp("wave")


@pytest.fixture(scope="module")
def wave_fit(saved):
    return sample(jaxpop.from_numpyro(wave, TIMES, wave_data(2.5)), sweeps=1000, out=saved)


@pytest.mark.quick
def test_a_narrow_peak_is_found_and_every_k_is_weighed(wave_fit):
    exact = exact_wave_evidences(wave_data(2.5))
    assert wave_fit.converged and wave_fit.run.findings["additive"] == ["k"]
    assert exact[1] - exact[0] > 50
    joint = exact + np.log([4 / 7, 2 / 7, 1 / 7])
    assert_mean(wave_fit.k_trace() == 2, np.exp(joint[2] - logsumexp(joint)))
    factors, by_k = wave_fit.bayes_factors(against=1), wave_fit.evidence_by_k()
    for found, expected in (factors.iloc[:, :2], exact - exact[1]), (by_k, exact):
        values, errors = found.to_numpy().T
        assert errors.max() < 0.1
        assert (np.abs(values - expected) <= 4.5 * errors + 1e-3).all()
    total = wave_fit.log_evidence()
    assert abs(total.value - logsumexp(joint)) < 4.5 * total.se < 0.5


@pytest.mark.quick
def test_the_odds_are_saved_and_a_resume_draws_the_same(wave_fit, saved, tmp_path):
    loaded = jaxpop.load(saved)
    assert loaded.bayes_factors().equals(wave_fit.bayes_factors())
    assert loaded.log_evidence() == wave_fit.log_evidence()
    model = jaxpop.from_numpyro(wave, TIMES, wave_data(2.5))
    sample(model, sweeps=40, out=tmp_path)
    resumed = sample(model, sweeps=100, out=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.k_trace(), wave_fit.k_trace()[:, :100])


def test_a_search_that_was_cut_short_is_a_doubt(wave_fit):
    far = jaxpop.from_numpyro(wave, 3000 * TIMES, wave_data(0.0))
    fit = sample(far, sweeps=100, warmup=20, float64=False)
    assert any("search" in doubt for doubt in fit.doubts)


@pytest.mark.parametrize("warmup", [0, 3, 12])
def test_hardly_any_warm_up_still_gives_a_whole_result(wave_fit, warmup):
    fit = sample(jaxpop.from_numpyro(wave, TIMES, wave_data(0.0)), sweeps=5, warmup=warmup)
    assert not fit.converged and fit.bayes_factors()["log_bayes_factor"].notna().any()


@pytest.mark.parametrize(
    ("method", "values", "message"),
    [
        ("with_start", {"g": [1.0]}, "sites are"),
        ("with_start", {"f": [1.0], "size": [1.0, 2.0]}, "1 and 2 components"),
        ("with_start", {"f": [1.0, 2.0, 3.0]}, "from 0 to 2"),
        ("with_start", {"f": 1.0}, "has shape"),
        ("with_start", {"f": [11.0]}, "strictly inside"),
        ("with_births", {"f": (np.arange(3.0), -np.ones(3))}, "none negative"),
        ("with_births", {"f": [np.nan]}, "finite numbers"),
        ("with_births", {"f": [20.0, 30.0]}, "Check the units"),
    ],
)
def test_knowledge_that_cannot_be_used_is_refused(method, values, message):
    with pytest.raises(jaxpop.InputError, match=message):
        getattr(jaxpop.from_numpyro(wave, TIMES, wave_data(2.5)), method)(**values)


def test_half_of_the_chains_take_a_start():
    model = jaxpop.from_numpyro(wave, TIMES, wave_data(2.5)).with_start(f=[FREQUENCY])

    def start(key):
        return model.constrain(model.initial_position(key, {"k": jnp.int32(2)})).blocks["k"]

    block = jax.jit(jax.vmap(start))(jax.random.split(jax.random.key(0), 400))
    given = np.isclose(block.components["f"][:, 0], FREQUENCY, rtol=1e-6)
    assert abs(given.mean() - 0.5) < 4.5 * 0.025
    np.testing.assert_array_equal(block.k, np.where(given, 1, 2))


@pytest.mark.slow
def test_a_periodogram_finds_what_a_short_search_cannot():
    t = 300 * TIMES
    y = 2.5 * np.cos(2 * np.pi * FREQUENCY * t) + np.random.default_rng(1).normal(size=60)
    grid = np.linspace(7.29, 7.31, 4000)
    power = (np.cos(2 * np.pi * grid[:, None] * t) @ y) ** 2
    model = jaxpop.from_numpyro(wave, t, y).with_births(f=(grid, power**2))
    fit = sample(model, sweeps=100, warmup=20)
    assert (np.abs(fit.draws["f"][:, -1] - FREQUENCY) < 1e-4).any(axis=1).all()


@pytest.mark.slow
@pytest.mark.parametrize("together", [False, True])
def test_polynomial_order_with_tied_coefficients(together):
    """`together` is the form for a GPU, in which all of a population's chains move at once."""
    problem = problems.polynomial()
    model = jaxpop.from_numpyro(problem.model, *problem.arguments)
    chosen = {"moves": model.guided_moves(True, on_cpu=False)} if together else {}
    fit = sample(model, sweeps=1000, **chosen)
    assert fit.converged and 0.05 < problem.p_k[5] < 0.95
    assert_mean(fit.k_trace() == 5, problem.p_k[5])
    assert abs(fit.log_evidence().value - problem.log_evidence) < 0.05


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize(("normals", "hot_period"), [(1, 1), (8, 4)])
def test_unequal_modes_keep_their_masses(normals, hot_period, monkeypatch):
    """With one normal the ladder alone crosses between them. With more, it has less to do."""
    monkeypatch.setattr("jaxpop.moves.guided.shapes._MOST_MODES", normals)
    site = f"point {normals}"  # or the two would share a traced program

    def three_modes():
        point = numpyro.sample(site, dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        centres, widths = np.array([[8.0, 0], [-8, 0], [0, 8]]), np.array([[0.05], [0.2], [0.1]])
        modes = dist.Normal(centres, widths).log_prob(point).sum(axis=1)
        numpyro.factor("modes", jax.nn.logsumexp(modes + np.log([0.6, 0.3, 0.1])))

    fit = sample(jaxpop.from_numpyro(three_modes), sweeps=20_000)
    x = fit.draws[site][..., 0]
    assert fit.converged and fit.run.findings["hot_period"] == hot_period
    for inside, mass in (x > 4, 0.6), (x < -4, 0.3), (abs(x) < 4, 0.1):
        assert_mean(inside, mass)
    evidence = fit.log_evidence()
    assert abs(evidence.value - stats.norm.logpdf([8, 0], 0, 10).sum()) < 4.5 * evidence.se < 0.5


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("name", ["sinusoids", "lines"])
def test_references_for_signals(name, shared_data):
    problem = problems.load(name, shared_data)
    # The run chooses its length: one population can hold a line as two for a long time.
    fit = sample(jaxpop.from_numpyro(getattr(models, name), *problem.arguments), tolerance=0.012)
    assert fit.converged
    assert np.abs(fit.p_k - problem.p_k).sum() / 2 < 0.04
