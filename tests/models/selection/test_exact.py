"""Enumeration against textbook formulas, model by model."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxpop
from jaxpop.models.selection.numerics import conditional
from jaxpop.models.selection.numerics.enumeration import sets_of
from tests.models.selection.tables import g_posterior, nig_posterior, regression

MEANS, VARIANCES = np.array([1, 0.3, 0, -0.2, 0.1, 0.5]), np.array([0.2, 1, 2, 0.5, 3, 0.1])
OWN_UNITS = jaxpop.NormalInverseGamma(MEANS[1:], VARIANCES[1:], 1, 0.2, 2, 3, standardise=False)


def textbook(frame, prior):
    """For each of the 32 models: log-likelihood, and means and variances padded with 0."""
    x, y = frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()
    found = np.zeros(32), np.zeros((32, 6)), np.zeros((32, 6))
    for number in range(32):
        inside = np.array([1, *(number >> np.arange(5) & 1)], bool)
        if prior == "g":
            value, mean, covariance = g_posterior(x[:, inside[1:]], y, len(y))
        else:
            value, mean, covariance = nig_posterior(
                x[:, inside[1:]], y, MEANS[inside], VARIANCES[inside], 2, 3
            )
        found[0][number], found[1][number, inside] = value, mean
        found[2][number, inside] = np.diag(covariance)
    return found


@pytest.mark.parametrize(("prior", "rows"), [("g", 30), (OWN_UNITS, 30), (OWN_UNITS, 3)])
def test_enumeration_matches_the_textbook(prior, rows):
    frame = regression(rows)
    exact = jaxpop.exact_selection(frame, "y", prior=prior, k_max=5)
    log_likelihoods, means, variances = textbook(frame, prior)
    joint = log_likelihoods - np.log([6 * math.comb(5, n.bit_count()) for n in range(32)])
    weights = np.exp(joint - logsumexp(joint))
    mean = weights @ means
    deviation = np.sqrt(weights @ (variances + means**2) - mean**2)

    np.testing.assert_allclose(exact.log_likelihoods, log_likelihoods, atol=1e-9)
    assert exact.log_evidence == pytest.approx(logsumexp(joint))
    np.testing.assert_allclose(exact.inclusion, weights @ (means[:, 1:] != 0))
    np.testing.assert_allclose([exact.intercept, *exact.coefficients], mean)
    np.testing.assert_allclose([exact.intercept_sd, *exact.coefficients_sd], deviation)

    # Sampled results take another route to the same figures.
    sets, problem = sets_of(np.arange(32), 5), exact._problem
    np.testing.assert_allclose(
        conditional.log_likelihoods(problem, sets), log_likelihoods, atol=1e-9
    )
    np.testing.assert_allclose(conditional.average(problem, sets, weights), [mean, deviation])

    drawn = exact.parameter_draws(20_000)
    values = np.column_stack([drawn["intercept"], drawn["coefficients"]])
    for observed, expected in (values, mean), ((values - mean) ** 2, deviation**2):
        error = observed.std(axis=0) / np.sqrt(len(values))
        assert (np.abs(observed.mean(axis=0) - expected) < 4.5 * error).all()


@pytest.mark.parametrize("prior", ["g", "nig"])
def test_units_and_offsets_do_not_matter(prior):
    frame = regression()
    scales = pd.Series([1e-12, 1, 1e9, -3, 1, 1e4], frame.columns)
    plain = jaxpop.exact_selection(frame, "y", prior=prior)
    moved = jaxpop.exact_selection((frame + 1e5) * scales, "y", prior=prior)
    np.testing.assert_allclose(moved.inclusion, plain.inclusion, atol=1e-8)
    np.testing.assert_allclose(
        moved.coefficients * scales[:-1] / 1e4, plain.coefficients, rtol=1e-7
    )
    np.testing.assert_allclose(
        moved.predict((frame + 1e5) * scales) / 1e4 - 1e5, plain.predict(frame)
    )
    jacobian = 30 * np.log(1e4) if prior == "nig" else 0
    assert moved.log_evidence == pytest.approx(plain.log_evidence - jacobian)


def test_predictive_intervals_are_those_of_the_t_distribution():
    frame = regression(12).set_axis(range(100, 112))
    exact = jaxpop.exact_selection(frame, "y", model_prior={5: 1})
    x, y = frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()
    _, mean, covariance = g_posterior(x, y, 12)
    design = np.column_stack([np.ones(12), x])
    centre = np.r_[1, x.mean(axis=0)]
    variances = np.sum(design @ covariance * design, axis=1) + 12 * centre @ covariance @ centre
    predictive = stats.t(11, design @ mean, np.sqrt(variances * 9 / 11))

    found = exact.predict(frame, level=0.8)
    assert found.index.equals(frame.index)
    np.testing.assert_allclose(found["mean"], design @ mean)
    error = np.sqrt(0.1 * 0.9 / 4000)
    np.testing.assert_allclose(predictive.cdf(found["lower"]), 0.1, atol=4.5 * error)
    np.testing.assert_allclose(predictive.cdf(found["upper"]), 0.9, atol=4.5 * error)
    assert exact.predictive_draws(frame[:2], draws=7).shape == (7, 2)


@pytest.mark.parametrize(
    ("model_prior", "by_size"),
    [
        ("uniform", [1, 5, 10, 10]),
        ("beta-binomial", [1, 1, 1, 1]),
        (0.2, stats.binom(5, 0.2).pmf(range(4))),
        (stats.poisson(1), [6, 6, 3, 1]),
    ],
)
def test_model_priors(model_prior, by_size):
    exact = jaxpop.exact_selection(regression(), "y", model_prior=model_prior, k_max=3)
    found = np.bincount([n.bit_count() for n in range(32)], np.exp(exact.log_target(0)))
    np.testing.assert_allclose(found, np.r_[by_size, 0, 0] / np.sum(by_size))
    assert any("k_max = 3" in text for text in exact.warnings) == (exact.p_k[3] > 0.01)


def test_copies_share_their_probability():
    frame = regression(100).assign(copy=lambda frame: 2 - 3 * frame["a"])
    exact = jaxpop.exact_selection(frame, "y")
    assert exact.inclusion[["a", "copy"]].tolist() == pytest.approx([0.5, 0.5], abs=1e-4)
    assert not any({"a", "copy"} <= set(names) for names in exact.best_models(64)["predictors"])
    ridged = jaxpop.exact_selection(frame, "y", prior="nig")
    assert ridged.inclusion["a"] == pytest.approx(ridged.inclusion["copy"])
    assert np.isfinite(ridged.log_likelihoods).all()


def test_categories_are_encoded_again_for_new_rows():
    frame = regression(60).assign(site=["north", "south", "west"] * 20)
    frame["y"] += 10 * (frame["site"] == "west")
    exact = jaxpop.exact_selection(frame, "y")
    assert "site=west" in exact.median_model
    row = frame.iloc[[0]]
    change = exact.predict(row.assign(site="west")) - exact.predict(row)
    assert change.item() == pytest.approx(exact.coefficients["site=west"])
    assert "site=west" in repr(exact)
    assert json.loads(json.dumps(exact.summary(), allow_nan=False))["rows"] == 60


def test_twenty_predictors():
    frame = regression(60, [1, -1] + [0] * 18)
    exact = jaxpop.exact_selection(frame, "y")
    full, _, _ = g_posterior(frame.to_numpy()[:, :-1], frame["y"].to_numpy(), 60)
    assert exact.log_likelihoods[-1] == pytest.approx(full)
    assert exact.inclusion[["a", "b"]].min() > 0.99


@pytest.mark.parametrize("model_prior", ["uniform", "beta-binomial"])
def test_uscrime(uscrime, references, model_prior):
    exact = jaxpop.exact_selection(uscrime, "y", model_prior=model_prior)
    expected = references["uscrime"][f"inclusion_{model_prior.replace('-', '_')}_model_prior"]
    assert exact.inclusion.to_dict() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"prior": "flat"}, "no prior 'flat'"),
        ({"g": 0}, "above 0"),
        ({"g": 5, "prior": "nig"}, "belongs to the g-prior"),
        ({"model_prior": "sparse"}, "no model prior"),
        ({"model_prior": 1.5}, "no model prior"),
        ({"k_max": 0}, "whole number"),
        ({"prior": jaxpop.NormalInverseGamma(variance=[1, 2])}, "one for each predictor"),
        ({"prior": jaxpop.NormalInverseGamma(variance=-1)}, "variances finite"),
        ({"prior": jaxpop.NormalInverseGamma(mean=1e30)}, "too far"),
        ({"colums": "a"}, "no keyword 'colums'"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(jaxpop.InputError, match=message):
        jaxpop.fit_selection(regression(), "y", **keywords)


def test_too_many_predictors_to_enumerate():
    with pytest.raises(jaxpop.InputError, match="at most 20"):
        jaxpop.exact_selection(regression(30, [0] * 21), "y")
