"""Simulated tempering."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxpop
from jaxpop.core import metropolis
from jaxpop.population.schedule import moves_in
from jaxpop.population.tempering import change_level, tempering_kernel
from jaxpop.running.warmup.pseudo_prior import flattened
from tests.support.runs import assert_same
from tests.support.toy import ToyWalk, toy

LADDER = [1, 0.5, 0.2, 0]
TERMS = ["likelihood", "pseudo-prior", "first rejection"]


def temper(model=None, **keywords):
    return jaxpop.simulated_tempering(model or toy(4.0), ladder=LADDER, populations=15, **keywords)


def test_the_temperature_move_is_invariant_and_needs_every_term():
    values, weights, total = jnp.array(LADDER), jnp.array([3.0, 1.0, -0.6, -2.5]), -3.0
    target, count = softmax(np.float64(values * total + weights)), 100_000
    levels = np.random.default_rng(0).choice(4, count, p=target)

    @jax.jit
    def moved(dropped):
        def log_ratio(terms):
            return sum(jnp.where(dropped == TERMS.index(name), 0, terms[name]) for name in terms)

        def step(key, level):
            return change_level(key, level, total, values, weights)

        with mock.patch.object(metropolis, "log_ratio", log_ratio):
            return jax.vmap(step)(jax.random.split(jax.random.key(0), count), levels)

    def p_value(dropped):
        return stats.chisquare(np.bincount(moved(dropped)[0]), count * target).pvalue

    assert p_value(-1) > 1e-4
    assert all(t.accepted.sum() > 0.02 * t.proposed.sum() for t in moved(-1)[1].values())
    assert all(p_value(index) < 1e-8 for index in range(len(TERMS)))


def test_an_adapted_pseudo_prior_evens_the_visits_and_gives_the_posterior():
    model = toy(8.0)
    fit = temper(model, sweeps=4000, warmup=2400)
    table = fit.ladder_table()
    assert fit.converged and (abs(fit.p_k - model.exact_p_k()) < 4.5 * fit.p_k_se)[1:].all()
    # Over seeds the adapted value has a standard deviation of 0.22. Unadapted, it is 6 out.
    exact = logsumexp(model.log_joint_by_k())
    assert table["log_pseudo_prior"].iloc[-1] == pytest.approx(exact, abs=1)
    assert table["share"].max() < np.e * table["share"].min()
    assert fit.draws["centre"].mean() > 2 and fit.whole_run.round_trips.min() > 0
    assert "Simulated tempering on 4 rungs" in repr(fit)


def test_a_fixed_pseudo_prior_weights_the_rungs_by_their_constants():
    model, weights = toy(4.0), -np.log([1, 2, 3, 4])
    fit = temper(model, sweeps=3000, log_pseudo_prior=weights)
    np.testing.assert_allclose(fit.ladder_table()["log_pseudo_prior"], weights, rtol=1e-6)
    cold, prior = ((fit.levels.trace == level).mean(axis=1) for level in (0, 3))
    excess = cold - prior * 4 * np.exp(logsumexp(model.log_joint_by_k()))
    assert abs(excess.mean()) < 4.5 * stats.sem(excess)
    assert (abs(fit.p_k - model.exact_p_k()) < 4.5 * fit.p_k_se)[1:].all()

    with pytest.raises(jaxpop.InputError, match="no chain was recorded on the cold rung"):
        temper(sweeps=50, log_pseudo_prior=[0, 50, 50, 50])
    assert "cold rung only" in temper(sweeps=300, log_pseudo_prior=[0, 0, 0, 0]).doubts[0]


def test_it_saves_loads_and_resumes(tmp_path):
    temper(sweeps=100, warmup=200, out=tmp_path)
    resumed = temper(sweeps=400, warmup=200, out=tmp_path, resume=True)
    assert_same(resumed.whole_run, temper(sweeps=400, warmup=200).whole_run)
    assert_same(resumed.whole_run, jaxpop.load(tmp_path).whole_run)


def test_constants_far_apart_are_recovered_from_uneven_visits():
    values, generator = np.geomspace(1, 0.1, 30), np.random.default_rng(0)
    levels = generator.choice(29, 4000, p=softmax(np.linspace(0, 2, 29)))
    totals = -5000 - generator.chisquare(100, 4000) / (2 * values[levels])
    exact = 50 * np.log(values) + 5000 * (values - 1)
    np.testing.assert_allclose(flattened(values, levels, totals), exact, atol=1)


def test_moves_that_need_a_second_chain_are_left_out():
    moves = [jaxpop.OneOf(ToyWalk(), jaxpop.Snooker()), jaxpop.Repeat(jaxpop.FixedCrossover(), 2)]
    assert list(moves_in(tempering_kernel(toy(), np.zeros(2), False, moves).moves)) == [ToyWalk()]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ladder": [1]}, "two or more fixed rungs"),
        ({"ladder": jaxpop.Ladder.tuned()}, "two or more fixed rungs"),
        ({"ladder": [1, 0.5], "log_pseudo_prior": [0]}, "2 finite numbers"),
        ({"ladder": [1, 0.5], "log_pseudo_prior": "adapt"}, "2 finite numbers"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(jaxpop.InputError, match=message):
        jaxpop.simulated_tempering(toy(), **keywords)
