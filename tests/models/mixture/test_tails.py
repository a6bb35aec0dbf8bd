"""Learnt tails: their densities, their report, and the warning when chosen ones misfit."""

import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxpop
from experiments.clustering.tables import clusters
from jaxpop.models.mixture.answers.fit import MixtureFit
from jaxpop.models.mixture.model import with_shared
from jaxpop.models.mixture.numerics import student_t
from tests.models.mixture.numerics.test_densities import position_of, scipy_terms, table
from tests.results.made import mixture_fit

DFS = np.array([1, 2.7, 30, 900, 1e4])


@pytest.mark.parametrize("columns", [1, 2, 13])
def test_the_constant_keeps_its_digits_up_to_the_normal(columns):
    half = DFS / 2
    expected = special.gammaln(half + columns / 2) - special.gammaln(half)
    expected -= columns / 2 * np.log(half)
    found = jax.jit(jax.vmap(lambda tail: student_t.log_height(tail, columns)))(1 / DFS)
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=1e-8)


def test_the_likelihood_matches_scipy_at_every_df():
    values = table(3)
    model = jaxpop.mixture_model(values, k_max=5)
    position, terms = position_of(model), jax.jit(type(model).log_likelihood)
    for df in DFS:
        at = with_shared(position, inverse_df=np.float32(1 / df))
        np.testing.assert_allclose(terms(model, at), scipy_terms(model, at, values, df), atol=2e-5)


def test_answers_use_each_draws_own_tails():
    values = np.random.default_rng(0).normal(size=(50, 1))
    run = mixture_fit(values, [[(1, np.zeros(1), np.eye(1))]])._standard_run
    tails = np.resize([1 / 2, 1 / 5, 1 / 40], run.draws.blocks["k"].k.shape)
    subject = replace(run.subject, context={**run.subject.context, "df": np.array(np.nan)})
    fit = MixtureFit(replace(run, subject=subject, draws=with_shared(run.draws, inverse_df=tails)))
    rows = np.array([[0.0], [6.0]])
    expected = stats.t.pdf(rows, [2, 5, 40]).mean(axis=1)
    np.testing.assert_allclose(fit.predictive_density(rows), expected, rtol=1e-6)
    beyond = np.mean(fit.predictive_draws(40_000).to_numpy() > 4)
    chance = stats.t.sf(4, [2, 5, 40]).mean()
    assert abs(beyond - chance) < 4 * math.sqrt(chance / 40_000)
    assert (fit.df, *fit.df_interval) == pytest.approx((5, 2, 40))
    assert "Tails: t with df = 5 (90% interval 2 to 40)" in str(fit)
    assert fit.summary()["df_learnt"] and fit.summary()["df"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("true_df", "chosen_df", "word"),
    [
        (math.inf, 4, "lighter"),
        (3, math.inf, "heavier"),
        (4, 4, None),
        (math.inf, math.inf, None),
    ],
)
def test_chosen_tails_that_misfit_are_warned_of(true_df, chosen_df, word):
    centres = np.array([[0.0, 0.0], [9.0, 2.0]])
    values, _ = clusters(centres, 500, true_df)
    # Two components to a cluster, as a run that is mending the tails would have.
    pieces = [(0.25, c + side / 2, (2 + side) / 2 * np.eye(2)) for c in centres for side in (-1, 1)]
    found = [w for w in mixture_fit(values, [pieces], chosen_df).warnings if "tails are" in w]
    assert len(found) == (word is not None) and all(word in warning for warning in found)
