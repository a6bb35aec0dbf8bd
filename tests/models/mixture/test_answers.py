"""Whole runs against answers found by other means."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpop

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.ConvergenceWarning")
slow, reference = pytest.mark.slow, pytest.mark.reference
REFERENCE_MODEL = {"family": "normal", "prior": "richardson-green", "k_max": 30}
FEW_POINTS = np.array([[0.0, 0.1], [0.15, 0.0], [0.1, 0.3], [1.0, 0.7], [0.8, 1.0]])


def largest_difference(fit, reference):
    return max(abs(p - reference["p_k"].get(str(k), 0)) for k, p in fit.p_k.items())


@pytest.mark.parametrize(
    ("name", "preset"),
    [
        ("galaxy", "default"),
        pytest.param("enzyme", "default", marks=[slow, reference]),
        pytest.param("galaxy", "paper", marks=slow),
        pytest.param("enzyme", "paper", marks=slow),
    ],
)
def test_the_references(shared_data, references, name, preset):
    path = shared_data / f"{name}.csv"
    fit = jaxpop.fit_mixture(path, preset=preset, tolerance=0.004, **REFERENCE_MODEL)
    print(name, preset, largest_difference(fit, references[name]), fit.run.sweeps, fit.seconds)
    assert fit.converged
    assert largest_difference(fit, references[name]) < 0.015


@slow
@reference
def test_the_gpus_form_matches_the_galaxy_reference(shared_data, references, monkeypatch):
    monkeypatch.setenv("JAXPOP_FORM", "gpu")
    fit = jaxpop.fit_mixture(shared_data / "galaxy.csv", tolerance=0.004, **REFERENCE_MODEL)
    assert fit.converged and largest_difference(fit, references["galaxy"]) < 0.015


@slow
@reference
def test_units_and_offsets_change_nothing(shared_data):
    values = pd.read_csv(shared_data / "galaxy.csv")
    first, second = (
        jaxpop.fit_mixture(table, sweeps=2000, **REFERENCE_MODEL)
        for table in (values, values * 1e-20 + 1e-14)
    )
    errors = np.hypot(first.p_k_se, second.p_k_se)
    assert (np.abs(first.p_k - second.p_k) <= 4.5 * errors + 1e-3).all()
    for fit, unit, offset in (first, 1, 0), (second, 1e-20, 1e-14):
        centre = np.nansum(fit.draws["weights"] * fit.draws["means"][..., 0], axis=-1).mean()
        assert (centre - offset) / unit == pytest.approx(values["velocity"].mean(), abs=0.1)


def test_a_short_run_says_that_it_has_not_converged(shared_data):
    with pytest.warns(jaxpop.ConvergenceWarning, match="has not converged"):
        fit = jaxpop.fit_mixture(shared_data / "galaxy.csv", sweeps=20, warmup=0, **REFERENCE_MODEL)
    assert not fit.converged and "NOT CONVERGED" in str(fit)


@slow
@reference
def test_a_prior_on_k_reweights_the_posterior_and_mass_at_k_max_warns(shared_data, references):
    weights = np.r_[np.ones(2), 3, np.ones(2), np.zeros(25)]
    path = shared_data / "galaxy.csv"
    fit = jaxpop.fit_mixture(path, k_prior=weights, sweeps=8000, **REFERENCE_MODEL)
    expected = weights[:5] * [references["galaxy"]["p_k"].get(str(k), 0) for k in range(1, 6)]
    assert (np.abs(fit.p_k - expected / expected.sum()) < 4.5 * np.hypot(fit.p_k_se, 0.003)).all()
    assert not fit.warnings
    crowded = jaxpop.fit_mixture(
        path, k_prior=np.exp(np.arange(30.0) * 2), sweeps=200, **REFERENCE_MODEL
    )
    assert any("k_max = 30" in warning for warning in crowded.warnings)


@pytest.mark.parametrize("distinct", [2, 3, 12])
def test_tied_rows_give_no_nan(distinct):
    # The shape and the model of the galaxy data, so that the same program serves.
    values = np.round(np.linspace(0, distinct - 1, 82))
    fit = jaxpop.fit_mixture(values, sweeps=1500, **REFERENCE_MODEL)
    assert np.isfinite(fit.run.log_likelihood).all() and fit.p_k.sum() == pytest.approx(1)
    assert np.isfinite(fit.draws["covariances"][fit.mask()]).all()
    assert distinct > 3 or any("tied values" in warning for warning in fit.warnings)


def monte_carlo_p_k(points, prior, k_max, draws, generator):
    """Each k's evidence and its error, for t(4) components, with SciPy's samplers."""
    middle, widths = prior.mean_centre, np.sqrt(prior.mean_covariance)
    psi_prior = stats.wishart(2 * prior.psi_shape, np.linalg.inv(2 * np.diag(prior.psi_rate)))
    means, errors = [], []
    for k in range(1, k_max + 1):
        psi = psi_prior.rvs(draws, generator)
        roots = np.linalg.cholesky(np.linalg.inv(2 * psi))[:, None]
        precisions = (
            roots
            @ stats.wishart(6, np.eye(2)).rvs((draws, k), generator).reshape(draws, k, 2, 2)
            @ roots.mT
        )
        offsets = points - generator.normal(middle, widths, (draws, k, 1, 2))
        distances = np.sum(offsets @ precisions * offsets, axis=-1)
        heights = special.gamma(3) / (4 * np.pi) * np.sqrt(np.linalg.det(precisions))
        weights = generator.dirichlet(np.ones(k), draws)
        densities = (weights * heights)[..., None] * (1 + distances / 4) ** -3
        likelihoods = densities.sum(axis=1).prod(axis=1)
        means.append(likelihoods.mean())
        errors.append(likelihoods.std() / np.sqrt(draws))
    return np.array(means), np.array(errors)


@slow
@pytest.mark.parametrize(
    ("options", "batches"),
    [
        pytest.param({}, 3, marks=reference),
        ({}, 20),
        ({"ladder": jaxpop.Ladder([1, 0.5, 0], [(2, 3)])}, 20),
    ],
)
def test_a_few_points_in_two_dimensions_against_monte_carlo_over_the_prior(options, batches):
    # Under the named priors almost no draw comes near the points, and the average has no
    # usable error. This prior keeps to them.
    prior = jaxpop.MixturePrior("jasra", [0.5, 0.5], [0.25, 0.25], 6, 4, [30, 30])
    generator, points = np.random.default_rng(0), FEW_POINTS
    parts = np.array(
        [monte_carlo_p_k(points, prior, 3, 200_000, generator) for _ in range(batches)]
    )
    evidence, errors = parts[:, 0].mean(axis=0), np.linalg.norm(parts[:, 1], axis=0) / batches
    expected = evidence / evidence.sum()
    gradient = (np.eye(3) - expected[:, None]) / evidence.sum()
    expected_errors = np.linalg.norm(gradient * errors, axis=1)
    fit = jaxpop.fit_mixture(points, df=4, prior=prior, k_max=3, sweeps=1500 * batches, **options)
    print(fit.p_k.values, fit.p_k_se.values, expected, expected_errors)
    errors = np.hypot(fit.p_k_se, expected_errors)
    assert (errors < 0.01).all() and (np.abs(fit.p_k - expected) < 4 * errors).all()


@slow
@pytest.mark.parametrize(("preset", "sweeps"), [("default", 4000), ("paper", 6000)])
def test_standard_errors_match_the_spread_over_seeds(shared_data, preset, sweeps):
    path = shared_data / "galaxy.csv"
    fits = [
        jaxpop.fit_mixture(
            path, preset=preset, seed=seed, sweeps=sweeps, **REFERENCE_MODEL
        ).k_table()
        for seed in range(20)
    ]
    p, se = (np.array([fit[column].loc[3:10] for fit in fits]) for column in ("p", "se"))
    ratios = np.sqrt(np.mean(se**2, axis=0)) / p.std(axis=0, ddof=1)
    pooled = np.sqrt(np.mean(se**2) / p.var(axis=0, ddof=1).mean())
    print(preset, pooled, ratios)
    assert 1 / 1.5 < pooled < 1.5


@slow
def test_float64(shared_data, references):
    with jax.enable_x64():
        fit = jaxpop.fit_mixture(shared_data / "galaxy.csv", tolerance=0.004, **REFERENCE_MODEL)
        assert jaxpop.mixture_model(FEW_POINTS).data.columns.dtype == np.float64
    assert largest_difference(fit, references["galaxy"]) < 0.015


@slow
@pytest.mark.parametrize("options", [{}, {"df": 4}, {"family": "normal"}, {"preset": "paper"}])
def test_rounded_rows_and_a_far_outlier_give_no_nan(options):
    values = np.round(np.random.default_rng(0).normal(size=(150, 3)) * [1, 0.4, 3])
    values[0] = 1e6
    fit = jaxpop.fit_mixture(values, sweeps=1000, **options)
    assert np.isfinite(fit.run.log_likelihood).all()
    assert np.isfinite(fit.draws["covariances"][fit.mask()]).all()
