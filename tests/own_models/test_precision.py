"""Rounding is noticed where it matters, float64 is one keyword, and data tell models apart."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpop
from jaxpop.api.preparation import prepared
from jaxpop.frontends.checks import rounding
from tests.own_models.exact import JUMPS, WALKS, assert_mean, assert_p_k, run

DAYS = np.sort(np.random.default_rng(0).uniform(0, 30, 40))
WAVE = np.sin(4 * (DAYS - DAYS[0]))
VALUES = 3 * WAVE + np.random.default_rng(1).normal(0, 0.3, 40)
JULIAN = 2_450_000 + DAYS
VARIANCE = 1 / (1 / 25 + WAVE @ WAVE / 0.09)
MEAN = VARIANCE * (WAVE @ VALUES) / 0.09


def wave(times):
    height = numpyro.sample("height", dist.Normal(0.0, 5.0))
    numpyro.sample("y", dist.Normal(height * jnp.sin(4 * (times - times[0])), 0.3), obs=VALUES)


def closing_over(times):
    return lambda: wave(jnp.asarray(times))


@pytest.mark.quick
def test_julian_dates_get_float64_and_nothing_stays_changed():
    model = jaxpop.from_numpyro(wave, JULIAN)
    with pytest.warns(UserWarning, match="float32 spoils the log density of 'y'"):
        fit = run(model, WALKS, sweeps=300)
    assert_mean(fit.draws["height"], MEAN, 0.003)
    assert fit.converged
    assert "The run is in float64" in fit.warnings[0]
    asked = run(model, WALKS, sweeps=300, float64=True)
    assert not asked.warnings
    np.testing.assert_array_equal(asked.draws["height"], fit.draws["height"])
    assert jnp.zeros(()).dtype == np.float32


def test_closed_over_data_are_noticed_and_harmless_rounding_is_not():
    model, position = (
        jaxpop.from_numpyro(closing_over(JULIAN)),
        jaxpop.Position({}, {"height": 3.0}),
    )
    model.log_likelihood(position)  # JAX's caches now hold a trace in float32
    with pytest.warns(UserWarning, match="in float64"), prepared(model, None) as (wide, _):
        found = float(wide.log_likelihood(position).sum())
    assert found == pytest.approx(stats.norm.logpdf(VALUES, 3 * WAVE, 0.3).sum(), abs=1e-5)
    assert jnp.asarray(JULIAN).dtype == np.float32
    assert not jaxpop.from_numpyro(wave, 300 + DAYS).review().wants_float64


@pytest.mark.slow
def test_a_step_that_rounds_across_a_reading_is_no_doubt():
    def one_step(times):
        when = numpyro.sample("when", dist.Uniform(0.0, 4049.0))
        numpyro.sample("y", dist.Normal(jnp.where(times < when, 0.0, 5.0)), obs=0 * times)

    def doubts(times, whens):
        recorded = jaxpop.Position({}, {"when": whens.astype(np.float32)[None]})
        return jaxpop.from_numpyro(one_step, times).doubts(recorded)

    whens = np.arange(2000.5, 2096)
    whens[::6] -= 0.5
    times = np.arange(1990.0, 2100)
    assert not doubts(times, whens)
    with mock.patch.object(rounding, "_NEARBY", 0.0):
        assert "rounding to float32" in doubts(times, whens)[0]


@pytest.mark.slow
def test_data_that_the_users_own_compiled_function_holds():
    times = JULIAN.copy()
    signal = jax.jit(lambda height: height * jnp.sin(4 * (jnp.asarray(times) - times[0])))

    def model():
        height = numpyro.sample("height", dist.Normal(0.0, 5.0))
        numpyro.sample("y", dist.Normal(signal(height), 0.3), obs=VALUES)

    with pytest.warns(UserWarning, match="in float64"):
        assert_mean(run(jaxpop.from_numpyro(model), WALKS, sweeps=300).draws["height"], MEAN, 0.003)
    assert jnp.asarray(times).dtype == np.float32


@pytest.mark.slow
def test_float32_against_advice_is_not_called_converged(tmp_path):
    with pytest.warns(jaxpop.ConvergenceWarning, match="of 'y', so pass float64=True"):
        model = jaxpop.from_numpyro(wave, JULIAN)
        fit = jaxpop.sample(model, ladder=[1], moves=WALKS, sweeps=500, float64=False, out=tmp_path)
    assert not fit.converged
    assert '"converged": false' in (tmp_path / "summary.json").read_text()
    assert "float64=True" in jaxpop.load(tmp_path).run.subject.context["model_doubts"][0]


@pytest.mark.slow
@pytest.mark.parametrize("closed_over", [False, True])
def test_data_that_were_rounded_beforehand_are_named(closed_over):
    times = jnp.asarray(JULIAN)
    given = (closing_over(times),) if closed_over else (wave, times)
    fit = run(jaxpop.from_numpyro(*given), WALKS, sweeps=500, float64=True)
    assert "data near 2.45e+06 are in float32" in fit.doubts[0]


@pytest.mark.slow
def test_a_huge_factor_does_not_move_p_k():
    def offset(size):
        with jaxpop.components("k", 3) as mask:
            part = numpyro.sample("part", dist.Normal())
        numpyro.factor("huge", size + dist.Normal(mask @ part).log_prob(2.0))

    with pytest.warns(UserWarning, match="spoils the log density of 'huge'"):
        fit = run(jaxpop.from_numpyro(offset, 1e7), JUMPS)
    assert_p_k(fit, stats.norm.pdf(2, 0, np.sqrt(1 + np.arange(4))))


@pytest.mark.slow
def test_every_sampling_call_takes_float64():
    model, short = jaxpop.from_numpyro(wave, JULIAN), {"sweeps": 20, "warmup": 20, "float64": True}
    rows = np.random.default_rng(0).normal(size=(30, 3))
    with pytest.warns(jaxpop.ConvergenceWarning) as caught:
        fits = [
            jaxpop.simulated_tempering(model, ladder=[1, 0.5], moves=WALKS, **short),
            jaxpop.sweep_ladders(model, [[1], [1, 0.5]], moves=WALKS, **short).fits[0],
            jaxpop.fit_selection(rows, rows[:, 0] + np.arange(30), **short),
        ]
    with pytest.warns(jaxpop.ConvergenceWarning):
        fits.append(jaxpop.fit_mixture(rows[:, 0], k_max=3, moves=jaxpop.BirthDeath(), **short))
    assert {fit.run.log_likelihood.dtype.name for fit in fits} == {"float64"}
    assert {warning.filename for warning in caught} == {__file__}
    assert not jax.config.jax_enable_x64
    with pytest.raises(jaxpop.InputError, match="comes too late"):
        jaxpop.sample(jaxpop.mixture_model(rows[:, 0]), float64=True)


def test_matrix_products_ask_for_full_precision():
    def regression(rows):
        slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(rows @ slopes), obs=np.ones(2))

    prior = jaxpop.Prior(lambda key: {"slopes": jnp.ones(2)}, lambda sites: 0.0)
    for model in (
        jaxpop.from_numpyro(regression, np.eye(2)),
        jaxpop.from_functions(lambda sites, _, x: x @ sites["slopes"], np.eye(2), shared=prior),
    ):
        position = jaxpop.Position({}, {"slopes": jnp.ones(2)})
        assert "HIGHEST" in str(jax.make_jaxpr(model.log_likelihood)(position))
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.quick
def test_a_model_is_known_by_the_data_that_it_closes_over():
    setting = {}

    def located():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean), obs=setting["values"])

    models = []
    setting["values"] = values = np.linspace(-1, 1, 600)
    for shift in 0.0, 1.0:
        values += shift
        models.append(jaxpop.from_numpyro(located))
        found = models[-1].log_likelihood(jaxpop.Position({}, {"mean": jnp.zeros(())})).sum()
        assert found == pytest.approx(stats.norm.logpdf(values).sum(), rel=1e-5)
    with pytest.raises(jaxpop.InputError, match="reads a variable that has changed"):
        jaxpop.sample(models[0])


def test_a_costly_model_is_reviewed_at_few_points(monkeypatch):
    seen = []

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        jax.debug.callback(seen.append, mean)
        numpyro.sample("y", dist.Normal(mean), obs=1.0)

    built = jaxpop.from_numpyro(model)
    counts = []
    for budget in 1e9, 1:
        monkeypatch.setattr(rounding, "_MOST_COMPUTED", budget)
        seen.clear()
        assert not rounding.review(built.source, built.data).wants_float64
        jax.effects_barrier()
        counts.append(len(seen))
    assert counts == [2 * 96, 2 * 12]
