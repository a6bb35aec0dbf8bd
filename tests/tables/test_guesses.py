"""A guess that may change the answer is a warning, and an ordinary table brings none."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpop
from jaxpop.errors import InputError
from jaxpop.tables import read_regression, read_table

ROWS = 80


def normal(seed, centre=20.0, spread=2.0):
    return np.random.default_rng(seed).normal(centre, spread, ROWS).round(2)


def whole(low, high):
    return np.random.default_rng(5).integers(low, high, ROWS)


def distinct(low, high):
    return low + np.random.default_rng(6).choice(high - low, ROWS, replace=False)


def spoilt(values, *codes, times=4):
    return np.concatenate([np.repeat(codes, times), values[len(codes) * times :]])


@pytest.fixture(params=["mixture", "select"])
def beside_others(request, saved):
    """The names in use and the warnings, for a file of this column and two ordinary ones."""

    def read(name, values, **options):
        frame = pd.DataFrame({name: values, "a": normal(1), "y": normal(2)})
        path = saved(frame.to_csv(index=False))
        if request.param == "mixture":
            table = read_table(path, **options)
            return table.columns, table.warnings
        table = read_regression(path, "y", **options)
        return table.encoder.columns, table.warnings

    return read


@pytest.mark.parametrize(
    ("values", "codes", "times"),
    [
        (normal(0), [-200], 6),
        (normal(0), [-999], 1),
        (normal(0), [9999], 1),
        (normal(0), [999.9], 3),
        (normal(0), [-99.9], 1),
        (normal(0), [0], 5),
        (normal(0), [1e30], 1),
        (normal(0), [-200, 9999], 3),
        (normal(0, 0, 5), [-32768], 1),
        (whole(1, 6), [9], 5),
        (whole(1, 6), [98, 99], 3),
        (whole(18, 90), [-1], 3),
        (whole(0, 5000), [-9], 2),
    ],
)
def test_codes_for_missing_values(beside_others, values, codes, times):
    values = spoilt(values, *codes, times=times)
    _, (warning,) = beside_others("no2", values)
    assert "'no2'" in warning and all(f"--missing={code:g}" in warning for code in codes)
    assert beside_others("no2", values, missing=codes, drop_missing=True)[1] == []


@pytest.mark.parametrize("kind", ["mixture", "selection"])
def test_a_tables_warnings_are_among_a_fits(kind):
    table = read_table({"no2": spoilt(normal(0), -200)})
    saved = jaxpop.load(Path(__file__).parents[1] / "running" / "version_1" / kind)
    context = {**saved.run.subject.context, "notes": np.array(table.notes)}
    fit = type(saved)(replace(saved.run, subject=replace(saved.run.subject, context=context)))
    assert table.warnings[0] in fit.summary()["warnings"]
    assert repr(fit).count("--missing=-200") == 1


def test_a_code_in_the_response():
    frame = pd.DataFrame({"a": normal(0), "y": spoilt(normal(1), -200)})
    assert "--missing=-200" in read_regression(frame, "y").warnings[0]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("count", np.random.default_rng(0).poisson(2, ROWS)),
        ("rating", whole(1, 6)),
        ("sign", whole(-1, 2)),
        ("celsius", whole(-1, 12)),
        ("dose", np.tile([0, 1, 10, 100], ROWS // 4)),
        ("rain", spoilt(np.random.default_rng(0).exponential(5, ROWS).round(1), 0, times=30)),
        ("score", whole(40, 100)),
        ("salary", 500 * whole(62, 100)),
        ("price", 1000 * whole(10_000, 99_000)),
        ("population", np.random.default_rng(0).lognormal(16, 2, ROWS).round()),
        ("X", normal(0)),
        ("n", np.arange(1, ROWS + 1)),
        ("X", np.arange(1, ROWS + 1)),
        ("PatientID", distinct(10**9, 10**10)),
    ],
)
def test_ordinary_columns_bring_no_warning(beside_others, name, values):
    assert beside_others(name, values)[1] == []


@pytest.mark.parametrize(
    ("name", "values", "used", "words"),
    [
        ("account", distinct(10**9, 10**10), False, "an ID"),
        ("hh", np.repeat(distinct(10**11, 10**12)[:20], 4), False, "an ID"),
        ("tag", distinct(10**5, 10**6), False, "an ID"),
        ("q7", distinct(10**9, 10**10), True, "IDs"),
        ("X", np.sort(distinct(1, 400)), False, "row names"),
        ("X.1", distinct(1, 400), False, "row names"),
        ("visit", whole(44_000, 45_500), False, "dates"),
        ("q7", whole(44_000, 45_500), True, "spreadsheet's dates"),
        ("q7", normal(0, 45_000, 100), True, "spreadsheet's dates"),
        ("doy", np.delete(np.arange(1, ROWS + 3), [5, 40]), False, "a row counter"),
        ("lead", ["0.8", "1.4"] + ["<LOD"] * (ROWS - 2), False, "detection limit"),
        ("lead", ["0.8"] + ["<0.5"] * (ROWS - 1), False, "detection limit"),
        ("lead", ["0,8"] + ["<LOD"] * (ROWS - 1), False, "in place of '<LOD'"),
        ("lead", ["3", "ND"] + ["< LOQ"] * (ROWS - 2), False, "detection limit"),
    ],
)
def test_columns_that_may_be_no_measurements(beside_others, name, values, used, words):
    names, (warning,) = beside_others(name, values)
    assert (name in names) == used
    assert repr(name) in warning and words in warning
    assert beside_others(name, values, exclude=[name])[1] == []
    if name != "lead":
        names, warnings = beside_others(name, values, columns=[name, "a"])
        assert name in names and not warnings


def test_coordinates_are_not_row_names():
    frame = pd.DataFrame({"X": distinct(1, 400), "Y": whole(1, 400)})
    assert read_table(frame).columns == ("X", "Y")


def test_values_below_a_limit_are_categories_only_on_request():
    frame = pd.DataFrame({"lead": ["<LOD", "<LOD", "0.8", "<LOD", "1.4"], "y": normal(0)[:5]})
    with pytest.raises(InputError, match=r"holds numbers, but .* '<LOD'"):
        read_regression(frame, "y", columns="lead")
    assert read_regression(frame, "y", categorical="lead").names == ("lead=1.4", "lead=<LOD")
    counts = frame.assign(lead=["0", ">1", ">1", "1", ">1"])
    assert read_regression(counts, "y").names == ("lead=1", "lead=>1")


@pytest.mark.parametrize(
    "days", [np.arange(1, ROWS + 1), np.delete(np.arange(1, ROWS + 3), [5, 40])]
)
@pytest.mark.parametrize("masked", [False, True])
def test_a_counter_that_predicts_is_a_predictor(days, masked):
    temp = normal(0)
    growth = 0.05 * days + 30 * masked * temp + normal(1, 0, 0.5)
    exact = jaxpop.exact_selection({"temp": temp, "doy": days, "growth": growth}, "growth", g=1e6)
    assert exact.inclusion["doy"] > 0.99
    (warning,) = exact.summary()["warnings"]
    assert "'doy' looks like a row counter" in warning and repr(exact).count(warning) == 1


def test_a_named_counter_that_predicts_stays_out_with_a_warning():
    trials = np.arange(1, ROWS + 1)
    table = read_regression({"trial": trials, "a": normal(0), "y": normal(1) + trials}, "y")
    assert table.names == ("a",) and "Left out 'trial'" in table.warnings[0]


def test_a_response_of_two_values():
    exact = jaxpop.exact_selection({"dose": normal(0), "cured": whole(0, 2)}, "cured")
    assert "Logistic regression" in exact.warnings[0]


def test_an_unlabelled_total(saved):
    values = np.column_stack([whole(1, 50), whole(100, 900)])
    table = read_table(
        saved(pd.DataFrame([*values, values.sum(0)], columns=["a", "b"]).to_csv(index=False))
    )
    assert len(table.values) == ROWS and "total of the rows" in table.warnings[0]
