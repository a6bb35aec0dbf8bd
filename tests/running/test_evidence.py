"""Stepping stones and Bayes factors against exact values."""

import warnings
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxpop
from jaxpop import Ladder
from tests.models.selection.tables import regression
from tests.support.runs import run_toy
from tests.support.toy import toy


def assert_close(fit, exact):
    with warnings.catch_warnings(action="error"):
        value, se = fit.log_evidence()
    print(f"log evidence {value:.3f} ± {se:.3f}, exact {exact:.3f}")
    # The floor is float32's rounding, for an estimate with no Monte Carlo error.
    assert abs(value - exact) < min(3 * se + 1e-5, 0.1)


def changed(fit, **fields):
    return jaxpop.Fit(replace(fit.run, **fields))


@pytest.mark.slow
@pytest.mark.reference
def test_the_reported_error_matches_the_spread_about_the_exact_value():
    exact = logsumexp(toy(4.0).log_joint_by_k())
    values, errors = np.transpose([run_toy(seed, sweeps=700).log_evidence() for seed in range(30)])
    assert abs(values.mean() - exact) < 3.5 * stats.sem(values)
    assert 1 / 1.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.5


def test_a_flat_likelihood():
    flat = replace(toy(4.0), loadings=np.zeros(4, np.float32))
    assert_close(run_toy(model=flat, sweeps=300), stats.norm.logpdf(4.0))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["g", "nig"])
def test_variable_selection(prior):
    frame = regression()
    fit = jaxpop.fit_selection(frame, "y", prior=prior, ladder=Ladder.tuned(), sweeps=4000)
    assert_close(fit, jaxpop.exact_selection(frame, "y", prior=prior).log_evidence)


@pytest.mark.slow
def test_a_conjugate_numpyro_model():
    def model(x, y):
        slopes = numpyro.sample("slopes", dist.Normal(0, 10).expand([3]).to_event(1))
        numpyro.sample("y", dist.Normal(x @ slopes, 1), obs=y)

    generator = np.random.default_rng(0)
    x = generator.normal(size=(40, 3))
    y = x @ [2, -1, 0.5] + generator.normal(size=40)
    fit = jaxpop.sample(jaxpop.from_numpyro(model, x, y), ladder=Ladder.tuned(16), sweeps=8000)
    assert_close(fit, stats.multivariate_normal(cov=np.eye(40) + 100 * x @ x.T).logpdf(y))


def test_a_likelihood_of_zero_counts_as_zero():
    fit = run_toy(sweeps=300)
    totals = np.zeros_like(fit.run.log_likelihood)
    totals[:, ::4, -1] = -np.inf
    assert changed(fit, log_likelihood=totals).log_evidence().value == pytest.approx(np.log(0.75))


def test_it_is_refused_with_the_reason():
    fit = run_toy(ladder=[1, 0.5, 0.2, 0.1], sweeps=10)
    with pytest.raises(jaxpop.InputError, match=r"needs a rung at 0.*ends at 0\.1"):
        fit.log_evidence()
    fit = run_toy(sweeps=10)
    with pytest.raises(jaxpop.InputError, match="prior is improper"):
        changed(fit, subject=replace(fit.run.subject, has_proper_prior=False)).log_evidence()


def test_it_warns_of_a_gap_too_wide_of_disagreement_and_of_nan():
    wide = run_toy(model=toy(25.0), ladder=[1, 0.99, 0.98, 0], sweeps=300)
    with pytest.warns(jaxpop.ConvergenceWarning, match=r"from inverse temperature 0 to 0\.98"):
        wide.log_evidence()
    fit = run_toy(sweeps=300)
    totals = fit.run.log_likelihood.copy()
    totals[:7, :, 2] -= 5
    with pytest.warns(jaxpop.ConvergenceWarning, match="populations disagree at"):
        changed(fit, log_likelihood=totals).log_evidence()
    walk = fit.run.tallies["walk"]
    with pytest.warns(jaxpop.ConvergenceWarning, match="NaN on part of the prior"):
        changed(fit, tallies={"walk": walk._replace(invalid=walk.proposed // 10)}).log_evidence()


def test_bayes_factors_match_the_exact_ones():
    model = toy(4.0, k_prior=(30, 5, 2, 1, 1))
    fit, exact = run_toy(model=model, sweeps=3000), model.log_joint_by_k() - model.log_k_prior
    table = fit.bayes_factors(against=2)
    assert (abs(table["log_bayes_factor"] - (exact - exact[2])) <= 4.5 * table["se"]).all()
    assert table["se"].max() < 0.15
    assert fit.bayes_factors().loc[fit.p_k.idxmax(), "bayes_factor"] == 1


def test_an_unvisited_k_has_no_bayes_factor():
    fit = run_toy(model=toy(12.0), sweeps=200)
    assert fit.bayes_factors().loc[0].isna().all()
    with pytest.raises(jaxpop.InputError, match="never visited k = 0"):
        fit.bayes_factors(against=0)
