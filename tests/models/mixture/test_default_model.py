"""Whole runs with no choice of model, on tables whose clusters are known."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxpop
from experiments.clustering.tables import TABLES, clusters, with_outliers
from jaxpop.models.mixture import fitting
from jaxpop.models.mixture.rough_count import rough_count

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpop.ConvergenceWarning")]


def fitted(values, **options):
    fit = jaxpop.fit_mixture(values, tolerance=0.02, **options)
    print(fit.p_k[fit.p_k > 0.02].round(2).to_dict(), fit.df_interval, fit.run.sweeps, fit.doubts)
    return fit


def agreement(fit, classes):
    """The share of rows in their own class, when each class is matched to one cluster."""
    labels, scored = fit.clusters()["cluster"].to_numpy(), classes >= 0
    counts = np.zeros((classes.max() + 1, labels.max() + 1))
    np.add.at(counts, (classes[scored], labels[scored]), 1)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / scored.sum()


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("df", [np.inf, 3], ids=["normal", "t3"])
@pytest.mark.parametrize("shape", [(200, 1), (2000, 2), (20_000, 3)], ids=["200", "2000", "20000"])
def test_the_true_k_is_the_most_probable(shape, df, k):
    rows, columns = shape
    centres = 8 * np.arange(k)[:, None] * np.eye(1, columns)
    sizes = np.diff(np.linspace(0, rows, k + 1).astype(int))
    fit = fitted(clusters(centres, sizes, df, seed=k)[0])
    assert fit.converged and fit.p_k.idxmax() == k
    tails = fit.draws["inverse_df"]
    assert abs(tails.mean() - 1 / df) < 4 * tails.std()


def test_clusters_among_outliers_in_one_column():
    values, classes = with_outliers(clusters([[0], [8], [16]], [80, 70, 50]))
    fit = fitted(values)
    assert fit.converged and agreement(fit, classes) > 0.97


@pytest.mark.parametrize(
    "name", ["outliers", "fifteen", "rare", "ratings", "zero-inflated", "binary-column"]
)
def test_awkward_tables(name):
    values, classes = TABLES[name]()
    fit = fitted(values)
    assert fit.converged and agreement(fit, classes) > 0.95
    # The outliers may have a component of their own.
    assert 0 <= fit.p_k.idxmax() - (classes.max() + 1) <= (name == "outliers")
    assert bool(fit.interval_columns) == (name == "ratings")
    assert ("x4" in fit.left_out) == any("'x4'" in warning for warning in fit.warnings)
    assert ("x4" in fit.left_out) == (name in ("zero-inflated", "binary-column"))


def test_ratings_taken_as_points_name_the_cause():
    fit = jaxpop.fit_mixture(TABLES["ratings"]()[0], df=4, sweeps=300)
    assert any("--rounding intervals" in warning for warning in fit.warnings)


def test_a_tiny_concentration_keeps_distant_clusters_apart():
    values, _ = clusters([[0], [15], [30]], [70, 70, 60])
    fit = fitted(values, df=4, prior=jaxpop.MixturePrior(concentration=0.001), sweeps=500)
    assert fit.occupied["p"][1] == 0 and fit.occupied["p"].idxmax() == 3


def test_k_max_rises_by_itself_and_the_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "rough_count", lambda *_: 1)
    grid = np.indices((6, 5)).reshape(2, -1).T
    values, classes = clusters(15 * grid + np.random.default_rng(1).uniform(-3, 3, grid.shape), 20)
    fit = jaxpop.fit_mixture(values, out=tmp_path, populations=4, sweeps=200)
    print(fit.k_trace().mean(axis=1))
    assert fit.summary()["k_max"] == 40 and agreement(fit, classes) > 0.95
    assert jaxpop.load(tmp_path / "k_max_20").summary()["k_max"] == 20
    longer = jaxpop.fit_mixture(values, out=tmp_path, resume=True, populations=4, sweeps=250)
    assert (longer.summary()["k_max"], longer.run.sweeps) == (40, 250)
    capped = jaxpop.fit_mixture(values, k_max=20, populations=4, sweeps=200)
    assert any("k_max = 20" in warning for warning in capped.warnings)


@pytest.mark.parametrize("covariance", ["diagonal", "shared"])
def test_restricted_covariances_on_a_wide_table(covariance):
    values, classes = clusters(6 * np.eye(3, 12), 30)
    fit = fitted(values, covariance=covariance)
    assert fit.converged and fit.p_k.idxmax() == 3 and agreement(fit, classes) > 0.97


def test_many_plain_clusters_are_counted_and_smooth_or_tied_data_are_not():
    rng = np.random.default_rng(0)
    in_a_row, _ = clusters(10 * np.arange(25)[:, None], 8)
    on_a_grid, _ = clusters(8 * np.indices((6, 5)).reshape(2, -1).T, 20)
    assert [rough_count(values, 160) for values in (in_a_row, on_a_grid)] == [25, 30]
    line = rng.normal(size=(500, 1)) + rng.normal(0, 0.05, (500, 3))
    for values in line, np.exp(2 * line), rng.integers(50, size=(500, 1)), line[:2]:
        assert rough_count(values, 160) < 10


@pytest.mark.slow
def test_evenly_spaced_clusters_are_not_taken_for_a_few_wide_ones():
    values, _ = clusters(10 * np.arange(25)[:, None], 8)
    fit = jaxpop.fit_mixture(values, sweeps=1000)
    assert fit.k_trace().mean(axis=1).max() >= 25
    assert not fit.converged or fit.p_k.loc[25:].sum() > 0.95
