import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxpop import InputError
from tests.results.made import THREE, mixture_fit, rows_from

ROWS, TRUTH = rows_from(THREE, 200)
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
ONE = [(1.0, np.array([3.0, 2]), np.array([[9.0, -3], [-3, 16]]))]


@pytest.mark.parametrize("df", [3, math.inf])
def test_the_density_averages_over_draws(df):
    new = np.array([[0.0, 1], [8, 3], [-30, 40]])
    exact = sum(
        weight / 2 * stats.multivariate_t(mean, spread, df).pdf(new)
        for weight, mean, spread in THREE + ONE
    )
    fit = mixture_fit(FRAME, [THREE, ONE], df)
    np.testing.assert_allclose(fit.predictive_density(new), exact, rtol=1e-9)
    swapped = pd.DataFrame({"b": new[:, 1], "a": new[:, 0]})
    np.testing.assert_allclose(fit.predictive_density(swapped, log=True), np.log(exact))


@pytest.mark.parametrize("df", [3, math.inf])
def test_draws_follow_the_density(df):
    drawn = mixture_fit(FRAME, [THREE, ONE], df).predictive_draws(20_000)
    assert list(drawn.columns) == ["a", "b"]
    for axis in np.array([[1, 0], [0, 1], [1, -1]]):

        def cdf(x, axis=axis):
            return sum(
                weight / 2 * stats.t.cdf(x, df, mean @ axis, (axis @ spread @ axis) ** 0.5)
                for weight, mean, spread in THREE + ONE
            )

        assert stats.kstest(drawn @ axis, cdf).pvalue > 1e-3


def test_after_logs_predictions_are_in_the_tables_units():
    rows = np.exp(np.random.default_rng(0).normal(1, 0.5, 50))
    fit, law = mixture_fit(rows, [[(1.0, 1.0, 0.25)]], log=True), stats.lognorm(0.5, 0, math.e)
    np.testing.assert_allclose(fit.predictive_density([1.0, 2.5, 9]), law.pdf([1, 2.5, 9]))
    assert stats.kstest(fit.predictive_draws(5000)["x1"], law.cdf).pvalue > 1e-3


def test_after_pca_draws_come_back_in_the_tables_columns():
    frame = FRAME.assign(c=FRAME["a"] - FRAME["b"] + 50)
    fit = mixture_fit(frame, [ONE], pca=2)
    drawn = fit.predictive_draws(4000)
    np.testing.assert_allclose(drawn["c"], drawn["a"] - drawn["b"] + 50)
    np.testing.assert_allclose(fit.reduction.transform(drawn).mean(axis=0), [3, 2], atol=0.25)


def test_membership_of_new_rows():
    fit = mixture_fit(FRAME, [THREE])
    pd.testing.assert_frame_equal(fit.membership(FRAME), fit.clusters().drop(columns="id"))
    new = pd.DataFrame({"a": [2, 9, 1e200], "b": [10, 1, 0]}, ["x", "y", "far"])
    found = fit.membership(new)
    assert found["cluster"][:2].to_dict() == {"x": 3, "y": 2}
    np.testing.assert_allclose(found[["p_1", "p_2", "p_3"]].sum(axis=1), 1)
    with pytest.raises(InputError, match="lack 'b'"):
        fit.membership(new[["a"]])
    with pytest.raises(InputError, match="whole number"):
        fit.predictive_draws(0)
