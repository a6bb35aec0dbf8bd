"""Bayes factors from counts that are made by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest

from jaxpop.core.state import Block, Position
from jaxpop.population.flat_chain import CROSSINGS
from jaxpop.results.fit import Fit
from jaxpop.results.odds import K_PRIOR_CORRECTIONS, log_bayes_factors
from jaxpop.results.verdict import r_hats
from jaxpop.results.verdict.stillness import FREE_NUMBERS
from tests.results.made import run_of

SHAPE = 16, 200


def made(trapped=0, evidences=None, context=None):
    """The cold chain stays at k = 2. The flat one is even over 0..2, under weights of 10 a step."""
    rng = np.random.default_rng(0)
    block = Block(np.full(SHAPE, 2), {"a": rng.normal(size=(*SHAPE, 2))})
    counts = np.zeros((SHAPE[0], 2, 3, 3), int)
    counts[:, 0, 0, 2] = 9000
    counts[:, 1] = rng.poisson([[3000] * 3, [300, 300, 0], [0, 300, 300]], (SHAPE[0], 3, 3))
    counts[:trapped, 1] = [[8900, 50, 50], [5, 5, 0], [0, 6, 5]]
    findings = {"log_k_weights": [20.0, 10.0, 0.0], "log_evidence_at": evidences or {}}
    run = run_of(Position({"k": block}, {}), context=context)
    return Fit(replace(run, counts={CROSSINGS: counts}, findings=findings))


def test_a_flat_chain_that_mixes_gives_its_weights_back():
    fit = made(evidences={"0": [-120.0, 0.01], "2": [-100.0, 0.01]})
    table = fit.bayes_factors()
    assert (abs(table["log_bayes_factor"] - [-20, -10, 0]) <= 4 * table["se"]).all()
    assert table["se"].max() < 0.02
    assert not any("Bayes" in warning for warning in fit.warnings)


def test_the_flat_chain_is_of_the_leading_block_whatever_the_names():
    run = made().run
    subject = replace(run.subject, log_k_priors=run.subject.log_k_priors | {"a": np.zeros(3)})
    both = replace(run, subject=subject, ks={"a": run.ks["k"], "k": run.ks["k"]})
    np.testing.assert_allclose(log_bayes_factors(both, "k", 2).values, [-20, -10, 0], atol=0.1)
    assert np.isnan(log_bayes_factors(both, "a", 2).values[:2]).all()


@pytest.mark.parametrize("trapped", [1, 6, 14])
def test_a_trapped_flat_chain_gives_no_factor_and_says_so(trapped):
    fit = made(trapped, {"0": [-120.0, 0.01], "2": [-100.0, 0.01]})
    assert fit.bayes_factors()["se"].isna().tolist() == [True, False, False]
    assert any(f"In {trapped} of 16 populations" in warning for warning in fit.warnings)


def test_an_evidence_that_explains_the_trap_stands():
    fit = made(6, {"0": [-110.0, 0.01], "2": [-100.0, 0.01]})
    assert fit.bayes_factors().loc[0, "log_bayes_factor"] == -10


def test_one_straggler_gives_no_factor():
    run = made(6).run
    ks = run.ks["k"].copy()
    ks[0, 0] = 0
    assert Fit(replace(run, ks={"k": ks})).bayes_factors().loc[0].isna().all()


def test_estimates_that_contradict_each_other_widen_the_error():
    fit = made(evidences={"0": [-115.4, 0.001], "2": [-100.0, 0.001]})
    assert fit.bayes_factors().loc[0, "se"] == pytest.approx(4.6, abs=0.1)
    assert any("k = 0 differ by 4.6" in warning for warning in fit.warnings)


@pytest.mark.parametrize(("weight", "converged"), [(3.0, True), (-70.0, False)])
def test_a_k_that_the_flat_chain_was_kept_from_is_a_doubt(weight, converged):
    run = made().run
    findings = {"log_k_weights": [10.0, 0.0, weight]}
    fit = Fit(replace(run, ks={"k": run.ks["k"] - 1}, findings=findings))
    assert fit.converged == converged
    assert converged or "k at 2 that no jump could weigh" in fit.doubts[0]


def test_the_marginal_priors_error_is_counted():
    corrections = json.dumps({"k": [[np.nan, 1.5, 0.5], [np.nan, 0.3, 0.4]]})
    table = made(context={K_PRIOR_CORRECTIONS: np.array(corrections)}).bayes_factors()
    value, error = made().bayes_factors().loc[1, ["log_bayes_factor", "se"]]
    expected = [[np.nan] * 2, [value - 1, np.hypot(error, 0.5)], [0, 0]]
    np.testing.assert_allclose(table[["log_bayes_factor", "se"]], expected)


@pytest.mark.parametrize(("free", "converged"), [(1, True), (2, False)])
def test_a_free_number_that_never_moves_is_a_doubt(free, converged):
    values = np.random.default_rng(0).normal(size=(*SHAPE, 2))
    values[..., 0] = 16.636
    context = {FREE_NUMBERS: np.array(json.dumps({"mu": free}))}
    fit = Fit(run_of(Position({}, {"mu": values}), context=context, shape=SHAPE))
    assert fit.converged == converged == np.isfinite(r_hats(fit.run)["mu"])
    assert converged or "mu has the same value in every draw" in fit.doubts[0]
