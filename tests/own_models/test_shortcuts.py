"""Models about which a few draws from the prior mislead, each against its exact answer."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxpop
from jaxpop.frontends.marginal_prior import corrections
from jaxpop.structure import discovery, slots
from jaxpop.structure.discovery import discover
from jaxpop.structure.sums import Sums
from tests.own_models.exact import assert_mean, assert_p_k

pytestmark = pytest.mark.filterwarnings("ignore:.*at k_max")
RESTARTED = "started again without sums over components"


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def far_out(near_20, huge):
    mu = numpyro.sample("mu", dist.Laplace(0.0, 1.0))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(5.0))
    numpyro.sample("share", dist.Uniform())
    numpyro.sample("near_20", dist.Normal(mu), obs=near_20)
    numpyro.sample("huge", dist.Normal(0.0, sigma), obs=huge)


FAR_DATA = 20 + noise(100), 5e7 * noise(100, 1)


def test_bounds_come_from_the_support():
    assert discover(jaxpop.from_numpyro(far_out, *FAR_DATA)).shared.bounded == (False, True, False)


@pytest.mark.slow
def test_data_far_in_a_tail_of_slope_one():
    fit = jaxpop.sample(jaxpop.from_numpyro(far_out, *FAR_DATA))
    assert fit.converged
    assert_mean(fit.draws["mu"], FAR_DATA[0].mean() - 0.01)
    # So far out the prior is 1 / σ², which makes the precision a gamma.
    assert_mean(np.sum(FAR_DATA[1] ** 2) / fit.draws["sigma"].astype(float) ** 2 / 101, 1)


def autoregression(lags, y):
    with jaxpop.components("k", 3, k_min=1) as mask:
        a = numpyro.sample("a", dist.Normal())
    numpyro.sample("y", dist.Normal(jnp.where(mask, a, 0) @ lags, 0.001), obs=y)


def series():
    """Its lags and values, and the evidence at k = 1, 2, 3."""
    steps = [0.0]
    for shock in noise(120):
        steps.append(0.6 * steps[-1] + 0.001 * shock)
    values = 50 + np.cumsum(steps)
    lags, y = np.stack([values[3 - lag : -lag] for lag in (1, 2, 3)]), values[3:]
    return (lags, y), softmax([log_evidence(lags[:k], y, 0.001) for k in (1, 2, 3)])


def log_evidence(curves, y, sigma):
    """Of unit normal amplitudes of `curves` [..., k, points]."""
    precision = np.eye(curves.shape[-2]) + curves @ curves.swapaxes(-1, -2) / sigma**2
    best = np.linalg.solve(precision, (curves @ y)[..., None] / sigma**2)
    misfit = stats.norm.logpdf(y, (best * curves).sum(axis=-2), sigma).sum(axis=-1)
    return misfit - ((best**2).sum(axis=(-2, -1)) + np.linalg.slogdet(precision)[1]) / 2


def narrow(y):
    block = jaxpop.components("k", 3)
    with block as mask:
        w = numpyro.sample("w", dist.Uniform())
    numpyro.factor("narrow", jnp.where(mask & (w * block.k > 1), -jnp.inf, 0).sum())
    numpyro.sample("y", dist.Normal(0 * (mask @ w)), obs=y)


CASES = {
    "false sum": (autoregression, *series()),
    "constraint": (narrow, (0.0,), [1, 1, 1 / 4, 1 / 27]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_proof_refuses(name):
    (block,) = discover(jaxpop.from_numpyro(CASES[name][0], *CASES[name][1])).blocks
    assert not block.additive and block.exchangeable == (name == "constraint")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_what_is_nearly_a_sum(name):
    model, arguments, exact = CASES[name]
    fit = jaxpop.sample(jaxpop.from_numpyro(model, *arguments))
    print(fit.p_k.to_numpy(), exact, fit.warnings)
    assert fit.converged
    assert_p_k(fit, exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_without_the_proof_the_chains_states_show_it(name, monkeypatch):
    monkeypatch.setattr(slots, "is_repeated", lambda *_: True)
    monkeypatch.setattr(Sums, "reads_k", lambda *_: False)
    # The check at prior draws goes too, so that the chains' states alone can show it.
    monkeypatch.setattr(discovery, "_is_additive", lambda *_: (True, False))
    model = jaxpop.from_numpyro(CASES[name][0], *CASES[name][1])
    with warnings.catch_warnings(action="ignore"):
        fit = jaxpop.sample(model, warmup=100, sweeps=10)
    assert any(RESTARTED in warning for warning in fit.warnings)
    assert fit.run.findings["additive"] == []


def rarely_forbidden(y):
    with jaxpop.components("k", 3) as mask:
        w = numpyro.sample("w", dist.Uniform())
    numpyro.factor("forbidden", jnp.where(mask & (w > 0.97), -jnp.inf, 0).sum())
    numpyro.sample("y", dist.Normal(0 * (mask @ w)), obs=y)


@pytest.mark.slow
def test_a_sum_of_minus_infinity_can_be_left():
    fit = jaxpop.sample(jaxpop.from_numpyro(rarely_forbidden, 0.0), ladder=[1, 0], sweeps=3000)
    assert fit.run.findings["additive"] == ["k"]
    assert_mean(np.isfinite(fit.run.log_likelihood[:, :, 1]), np.mean(0.97 ** np.arange(4)), 0.003)


TIMES = np.sort(np.random.default_rng(0).uniform(0, 40, 60))


def harmonic_curves(xp, frequency):
    angles = 2 * np.pi * np.arange(1, 5)[:, None] * frequency * TIMES
    return xp.sin(angles), xp.cos(angles)


def harmonics(y):
    sines, cosines = harmonic_curves(jnp, numpyro.sample("frequency", dist.Uniform(0.05, 2.0)))
    with jaxpop.components("k", 4, k_min=1) as mask:
        a = numpyro.sample("a", dist.Normal())
        b = numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal((mask * a) @ sines + (mask * b) @ cosines, 0.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(("third", "warmup"), [(0.6, None), (0.6, 90), (0, None)])
@pytest.mark.parametrize("seed", range(3))
def test_bayes_factors_of_harmonics_whose_second_is_the_strongest(seed, third, warmup):
    """Alone, a harmonic fits best at twice the frequency, where no second one can join it.

    With no third, four harmonics fit as well at half the frequency, which no other k does.
    """
    y = np.array([0.8, 1.2, third, 0]) @ harmonic_curves(np, 0.3)[0] + 0.5 * noise(60)
    sines, cosines = harmonic_curves(np, np.linspace(0.05, 2.0, 20001)[:, None, None])
    curves = (np.concatenate([sines[:, :k], cosines[:, :k]], axis=1) for k in range(1, 5))
    exact = np.array([logsumexp(log_evidence(own, y, 0.5)) for own in curves])
    with warnings.catch_warnings(action="ignore", category=jaxpop.ConvergenceWarning):
        fit = jaxpop.sample(jaxpop.from_numpyro(harmonics, y), seed, warmup=warmup)
    table = fit.bayes_factors().assign(exact=exact - exact[fit.p_k.argmax()])
    print(table, fit.warnings)
    assert (abs(table["log_bayes_factor"] - table["exact"]) <= 5 * table["se"]).all()
    assert table["se"].max() < 0.05


def counted(y):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 2.0))
    with jaxpop.components("k", 20, dist.Poisson(rate)) as mask:
        a = numpyro.sample("a", dist.Normal())
    numpyro.sample("y", dist.Normal(mask @ a), obs=y)


@pytest.mark.slow
def test_bayes_factors_of_far_counts_under_a_hyperprior():
    fit = jaxpop.sample(jaxpop.from_numpyro(counted, 4.0), sweeps=6000)
    table = fit.bayes_factors(against=1)
    exact = stats.norm.logpdf(4.0, 0, np.sqrt(1 + np.arange(21)))
    print(table.assign(exact=exact - exact[1]))
    assert (abs(table["log_bayes_factor"] - (exact - exact[1])) <= 4.5 * table["se"]).all()
    assert table["se"].max() < 0.2


def test_the_marginal_prior_of_far_counts():
    model = jaxpop.from_numpyro(counted, 4.0)
    shifts, errors = np.array(corrections(model.source, model.data, model.log_k_priors)["k"])
    rates = np.linspace(0.001, 40, 20000)[:, None]
    each = stats.poisson.pmf(np.arange(21), rates) / stats.poisson.cdf(20, rates)
    exact = (each * stats.gamma.pdf(rates, 2, scale=0.5)).sum(axis=0)
    assert (abs(model.tables[0] + shifts - np.log(exact / exact.sum())) < 4.5 * errors).all()
    assert errors.max() < 0.03 and shifts[-1] > 0.5


ANGLES = np.arange(4) / 6


@jax.custom_jvp
def kepler(mean):
    """The eccentric anomaly, at an eccentricity of 0.3."""

    def residual(anomaly):
        return anomaly - 0.3 * jnp.sin(anomaly) - mean

    def newton(anomaly):
        return anomaly - residual(anomaly) / (1 - 0.3 * jnp.cos(anomaly))

    return jax.lax.while_loop(lambda at: jnp.abs(residual(at)).max() > 1e-4, newton, mean)


kepler.defjvps(lambda change, anomaly, _: change / (1 - 0.3 * jnp.cos(anomaly)))


@pytest.mark.slow
def test_a_whittle_likelihood_with_a_solver_before_the_sum_and_after_it():
    def spectrum(power):
        with jaxpop.components("k", 3) as mask:
            size = numpyro.sample("size", dist.Normal(0.0, 0.3))
            lag = numpyro.sample("lag", dist.Uniform(1.0, 3.0))
        total = (mask * size) @ jnp.exp(1j * kepler(lag[:, None] * ANGLES))
        density = kepler(jnp.abs(1 + total) ** 2)
        numpyro.sample("power", dist.Exponential(1 / density), obs=power)

    power, generator = np.array([3.0, 2.5, 1.0, 2.0]), np.random.default_rng(0)
    sizes, lags = (
        generator.normal(0, 0.3, (400_000, 3, 1)),
        generator.uniform(1, 3, (400_000, 3, 1)),
    )
    anomalies = np.linspace(0, 30, 30001)
    solved = partial(np.interp, xp=anomalies - 0.3 * np.sin(anomalies), fp=anomalies)
    terms = np.insert(sizes * np.exp(1j * solved(lags * ANGLES)), 0, 1, axis=1)
    densities = solved(abs(terms.cumsum(axis=1)) ** 2)
    exact = stats.expon.pdf(power, scale=densities).prod(axis=2).mean(axis=0)
    fit = jaxpop.sample(jaxpop.from_numpyro(spectrum, power))
    assert fit.converged and fit.acceptance.loc["split", 0] > 0
    assert_p_k(fit, exact)
