"""Whole runs, against enumeration. The short ones share one compiled program."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpop
from experiments.convergence_rates import two_mode_data
from jaxpop import theory
from jaxpop.cli.main import main
from jaxpop.core.model import evaluate
from jaxpop.core.state import Block, Position
from jaxpop.models.selection.numerics.enumeration import sets_of
from jaxpop.population.kernel import PopulationKernel
from tests.models.selection.tables import regression, wide

FRAME = regression(effects=(1.2, 0, -0.9, 0.6, 0.3))


@pytest.fixture(scope="module")
def fit():
    return jaxpop.fit_selection(FRAME, "y", tolerance=0.008)


def assert_near(fit, exact):
    # Eight populations estimate an error with 7 degrees of freedom; t₇ passes 6 once in 1,800.
    assert (np.abs(fit.inclusion - exact.inclusion) <= 6 * fit.inclusion_se + 1e-3).all()
    assert (np.abs(fit.p_k - exact.p_k) <= 6 * fit.p_k_se + 1e-3).all()


def rebuilt(fit, **changes):
    """From the run as the driver made it, which lacks the likelihood's constant."""
    raw = replace(fit.run, log_likelihood=fit.run.log_likelihood - fit._problem.constant)
    return jaxpop.SelectionFit(replace(raw, **changes))


def with_sets(fit, change):
    block = fit.run.draws.blocks["k"]
    ks, sets = block.k.copy(), block.components["predictor"].copy()
    change(ks, sets)
    return rebuilt(fit, draws=Position({"k": Block(ks, {"predictor": sets})}, {}))


def test_an_open_ended_run_reaches_its_tolerance_and_the_exact_answer(fit):
    exact = jaxpop.exact_selection(FRAME, "y")
    assert fit.converged and fit.inclusion_se.max() <= 0.008
    assert_near(fit, exact)
    # The full model is probable, but all the predictors is no cut-off.
    assert fit.p_k[5] > 0.01 and not fit.warnings
    assert fit.rounding_error < 1e-4

    best, expected = fit.best_models(3), exact.best_models(3)
    assert best["predictors"].equals(expected["predictors"])
    np.testing.assert_allclose(best["log_likelihood"], expected["log_likelihood"])
    assert (np.abs(best["probability"] - expected["probability"]) < 6 * best["se"]).all()
    # An error of 0.008 in a probability of 0.5 is 0.016 standard deviations.
    assert (np.abs(fit.coefficients - exact.coefficients) < 0.05 * exact.coefficients_sd).all()
    np.testing.assert_allclose(fit.predict(FRAME, 0.9), exact.predict(FRAME, 0.9), atol=0.3)


def test_the_result_needs_only_plain_arrays(fit):
    assert all(value.dtype.kind in "fiUb" for value in fit.run.subject.context.values())
    assert rebuilt(fit).inclusion.equals(fit.inclusion)
    assert "Best models" in repr(fit)


def test_the_verdict_compares_inclusion(fit):
    def relabel_one_population(ks, sets):
        # The same k's and likelihoods, but the last k predictors in place of those drawn.
        sets[0] = np.minimum(5 - ks[0][:, None] + np.arange(5), 4)

    split = with_sets(fit, relabel_one_population)
    assert not split.converged and not split._precise_to(1)
    assert any("disagree on whether" in doubt for doubt in split.doubts)
    assert any("inclusion probability of" in doubt for doubt in split.doubts)


def test_a_run_does_not_stop_on_p_k_alone(fit):
    def blur(ks, sets):
        sets[:4, ::12] = np.minimum(5 - ks[:4, ::12, None] + np.arange(5), 4)

    blurred = with_sets(fit, blur)
    between = (blurred.p_k_se.max() + blurred.inclusion_se.max()) / 2
    assert blurred.converged and blurred.p_k_se.max() < between
    assert not blurred._precise_to(between)


def test_coarse_rounding_is_reported(fit):
    rounded = rebuilt(fit, log_likelihood=(fit.run.log_likelihood - fit._problem.constant).round())
    assert any("--float64" in warning for warning in rounded.warnings)


def test_collinear_predictors():
    frame = FRAME.assign(e=FRAME["a"] - FRAME["c"])
    for prior in "g", "nig":
        found = jaxpop.fit_selection(frame, "y", prior=prior, sweeps=400)
        assert_near(found, jaxpop.exact_selection(frame, "y", prior=prior))
        assert not found.warnings


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxpop.cli.select.configure_jax", lambda args: None)
    FRAME.assign(note="x").to_csv(path := tmp_path / "table.csv", index=False)
    command = ["select", str(path), "--response", "y", "--model-prior", "uniform", "--json"]
    assert main([*command, "--g", "5", "--sweeps", "400", "--seed", "3"]) == 0
    sampled = json.loads(capsys.readouterr().out)
    assert main([*command, "--g", "5", "--exact"]) == 0
    exact = json.loads(capsys.readouterr().out)
    assert sampled["converged"] is True and sampled["rows"] == 30 and sampled["g"] == 5
    assert set(sampled["seconds"]) >= {"compile", "warmup", "sampling"}
    assert list(sampled["p_k"]) == list("012345") and list(sampled["left_out"]) == ["note"]
    for name, value in exact["inclusion"].items():
        assert abs(sampled["inclusion"][name] - value) < 6 * sampled["inclusion_se"][name] + 1e-3

    for flags, message in [
        (["--response", "z"], "'z'"),
        (["--prior", "nig", "--g", "2"], "g-prior"),
        (["--exact", "--sweeps", "9"], "--sweeps"),
    ]:
        assert main([*command, *flags]) == 2
        output = capsys.readouterr()
        assert message in output.err and not output.out


@pytest.mark.slow
def test_the_plain_moves_follow_the_exact_transition_matrix():
    frame, repeats = regression(effects=(0.5, 0, -0.3, 0.3)), 4000
    model, exact = jaxpop.selection_model(frame, "y"), jaxpop.exact_selection(frame, "y")
    rungs = jax.tree.map(jax.numpy.asarray, jaxpop.Ladder([1] * 16).rungs())
    sets = sets_of(np.arange(16), 4).astype(np.int32)
    starts = Block((sets >= 0).sum(axis=1, dtype=np.int32), {"predictor": sets.clip(0)})
    chains = jax.vmap(evaluate, (None, 0))(model, Position({"k": starts}, {}))
    found = np.zeros((16, 16))
    for move, share in (jaxpop.AddDelete, 2 / 3), (jaxpop.SwapPredictors, 1 / 3):
        kernel = PopulationKernel(model, move(informed=False))
        step = jax.jit(jax.vmap(kernel.step, (0, None)))
        state, _ = step(
            jax.random.split(jax.random.key(0), repeats), kernel.state_of(chains, rungs)
        )
        block = state.chains.position.blocks["k"]
        numbers = np.where(block.mask, 1 << np.asarray(block.components["predictor"]), 0).sum(-1)
        found += share * (numbers[..., None] == np.arange(16)).mean(axis=0)
    expected = theory.selection_kernel(exact)
    assert (np.abs(found - expected) <= 4.5 * np.sqrt(expected / repeats)).all()


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["g", "nig"])
def test_more_predictors_than_rows(prior):
    frame = regression(8, [2, -2] + [0] * 12)
    options = {"prior": prior, "k_max": 7}
    found = jaxpop.fit_selection(frame, "y", sweeps=1500, **options)
    assert found.converged
    assert_near(found, jaxpop.exact_selection(frame, "y", **options))


@pytest.mark.slow
@pytest.mark.parametrize("model_prior", ["uniform", "beta-binomial"])
@pytest.mark.reference
def test_uscrime(uscrime, references, model_prior):
    found = jaxpop.fit_selection(uscrime, "y", model_prior=model_prior, tolerance=0.003)
    expected = references["uscrime"][f"inclusion_{model_prior.replace('-', '_')}_model_prior"]
    assert found.converged
    assert found.inclusion.to_dict() == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_planted_signals_among_a_thousand_predictors():
    values, response, planted = wide()
    found = jaxpop.fit_selection(values, response, k_max=30, sweeps=400)
    assert found.converged
    assert found.median_model == tuple(f"x{j + 1}" for j in planted)


@pytest.mark.slow
def test_the_default_ladder_crosses_between_the_papers_two_modes():
    values, response, options = two_mode_data(8)
    found = jaxpop.fit_selection(values, response, tolerance=0.01, **options)
    assert found.converged
    assert_near(found, jaxpop.exact_selection(values, response, **options))
