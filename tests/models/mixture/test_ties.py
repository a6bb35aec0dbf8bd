"""Which values become intervals, and which columns are left out. Nothing is compiled."""

import numpy as np
import pytest

import jaxpop
from experiments.clustering.tables import ratings, with_odd_column
from jaxpop.models.mixture.ties import find_rounding, unsuitable

NORMALS = np.random.default_rng(0).normal(size=(400, 2))


def test_ratings_are_unit_intervals_with_open_ends():
    values, _ = ratings()
    lower, upper = find_rounding(values)
    np.testing.assert_array_equal(lower, np.where(values == 1, -3.5, values - 0.5))
    np.testing.assert_array_equal(upper, np.where(values == 5, 9.5, values + 0.5))


def test_logs_of_rounded_numbers_have_the_logs_of_their_intervals():
    counts = np.round(np.exp(2 + 0.5 * NORMALS))
    found = np.exp(find_rounding(np.log(counts), logs=True))
    np.testing.assert_allclose(found, [counts - 0.5, counts + 0.5])


def test_fine_rounding_and_untied_columns_stay_points():
    assert find_rounding(NORMALS.round(2)) is None
    assert find_rounding(NORMALS.round(2), always=True).rounded.all()
    mixed = np.column_stack([NORMALS[:, 0], np.round(4 * NORMALS[:, 1])])
    assert find_rounding(mixed).rounded.tolist() == [False, True]


def test_a_small_pile_at_a_limit_of_detection_is_censored():
    values = np.maximum(NORMALS[:, :1], -1.1)
    lower, upper = find_rounding(values)
    piled = values == -1.1
    assert unsuitable(values[:, 0]) is None
    assert (lower[piled] < -4).all() and (upper - lower)[~piled].max() < 0.01


@pytest.mark.parametrize("scale", [0.4, 1, 3, 10, 100])
def test_rounded_normals_and_counts_are_suitable(scale):
    counts = np.random.default_rng(0).poisson(scale, 400)
    assert unsuitable(np.round(scale * NORMALS[:, 0])) is None and unsuitable(counts) is None


def test_heaps_at_round_numbers_are_suitable():
    values = 20 + 3 * NORMALS[:, 0]
    assert unsuitable(np.where(NORMALS[:, 1] > -0.5, values.round(), values.round(1))) is None


@pytest.mark.parametrize(("kind", "why"), [("binary", "two values"), ("zeros", "one value, 0,")])
def test_an_unsuitable_column_is_left_out_or_refused_by_name(kind, why):
    values, _ = with_odd_column(kind)
    with pytest.warns(UserWarning, match=f"'x4' .*{why}.* left out"):
        assert jaxpop.mixture_model(values).data.dimension == 3
    for data, columns in (values, ["x1", "x4"]), (values[:, 3], None):
        with pytest.raises(jaxpop.InputError, match=f"Column 'x.' .*{why}"):
            jaxpop.mixture_model(data, columns=columns)
    assert jaxpop.mixture_model(values, rounding="intervals").data.dimension == 4
    paper = jaxpop.mixture_model(values, df=4)
    assert paper.data.dimension == 4 and paper.intervals is None
