"""Files of other statistical programs."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest

from jaxpop.errors import InputError
from jaxpop.tables import read_regression, read_table

FRAME = pd.DataFrame(
    {
        "depth": [2.5, 0.0, 3.25, 1.5, 4.0, 2.75],
        "shape": ["oval", "thin", "oval", "thin", "thin", "oval"],
        "mass": [10.5, 12.0, 9.25, 14.0, 11.5, 8.0],
    }
)
ARFF = """% Shells
@RELATION shells
@attribute 'depth µm' real
  @attribute shape {oval,'très fin',other}
@attribute mass numeric

@data
2.5,oval,10.5
% a remark
0,'très fin',12
3.25,oval,?
1.5,'très fin',14
"""


def readstat():
    return pytest.importorskip("pyreadstat")


WRITERS = {
    "parquet": lambda path: pytest.importorskip("pyarrow") and FRAME.to_parquet(path),
    "feather": lambda path: pytest.importorskip("pyarrow") and FRAME.to_feather(path),
    "stata 114": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "stata 118": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "spss": lambda path: readstat().write_sav(FRAME, path),
    "spss, packed": lambda path: readstat().write_sav(FRAME, path, compress=True),
    "sas transport": lambda path: readstat().write_xport(FRAME, path, file_format_version=5),
}


@pytest.mark.parametrize("form", WRITERS)
def test_binary_formats_are_told_by_their_content(form, tmp_path, saved):
    WRITERS[form](path := tmp_path / "table")
    for source in path, saved(gzip.compress(path.read_bytes())):
        table = read_table(source)
        assert (table.columns, table.row_ids) == (("depth", "mass"), tuple("123456"))
        np.testing.assert_array_equal(table.values, FRAME[["depth", "mass"]])
    assert read_regression(path, "mass").names == ("depth", "shape=thin")
    with pytest.raises(InputError, match="file cannot be read"):
        read_table(saved(path.read_bytes()[:100]))


@pytest.mark.parametrize(
    ("start", "package", "extra"),
    [(b"PAR1\x15", "pyarrow", "parquet"), (b"$FL2@(#)", "pyreadstat", "spss")],
)
def test_a_missing_extra_is_named(start, package, extra, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"\[{extra}\].*pip install {package}"):
        read_table(saved(start))


def test_a_labelled_value_does_not_make_a_measurement_into_categories(tmp_path):
    frame = FRAME.assign(age=[31, 99, 45, 27, 52, 38])
    labels = {"age": {99: "refused"}}
    frame.to_stata(path := tmp_path / "survey.dta", write_index=False, value_labels=labels)
    with pytest.raises(InputError, match="'age' holds numbers, but row 2 has 'refused'"):
        read_table(path)
    table = read_table(path, missing="refused", drop_missing=True)
    assert table.values[:, -1].tolist() == [31, 45, 27, 52, 38]


@pytest.mark.parametrize("levels", ["oval,'très fin',other", "oval,'très fin'"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_arff(levels, encoding, saved):
    path = saved(ARFF.replace("oval,'très fin',other", levels).encode(encoding))
    table = read_regression(path, "mass", drop_missing=True)
    assert table.names == ("depth µm", "shape=très fin")
    assert table.predictors.tolist() == [[2.5, 0], [0, 1], [1.5, 1]]
    assert read_table(path, drop_missing=True).left_out == {"shape": "categories"}


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [("mass numeric", "mass string", "String"), ("2.5,oval,10.5", "{0 2.5}", "sparse")],
)
def test_arff_that_scipy_does_not_read(old, new, reason, saved):
    with pytest.raises(InputError, match=f"ARFF file cannot be read: .*{reason}.*CSV"):
        read_table(saved(ARFF.replace(old, new)))


def test_a_geo_series_matrix(saved):
    path = saved(
        '!Series_title\t"Roots"\n\n!Sample_channel_count\t"1"\t"1"\t"1"\n'
        '!series_matrix_table_begin\n"ID_REF"\t"GSM7"\t"GSM8"\t"GSM9"\n'
        '"10_at"\t1.5\t2.5\t9\n"11_at"\t4\t3.5\t1\n"12_at"\t7\t0.5\t2\n!series_matrix_table_end\n'
    )
    table = read_table(path)
    assert (table.columns, table.row_ids) == (("GSM7", "GSM8", "GSM9"), ("10_at", "11_at", "12_at"))
    assert any("--transpose" in note for note in table.notes)
    np.testing.assert_array_equal(read_table(path, transpose=True).values, table.values.T)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", ","), (";", "."), ("\t", ",")])
def test_one_number_in_millions_settles_the_thousands_mark(delimiter, mark, saved, read):
    visits = [2_051_877, *range(310_417, 990_000, 50_021)]
    lines = [f'"{v:,}"'.replace(",", mark) + f"{delimiter}{v % 7}" for v in visits]
    _, values = read(saved("\n".join([f"visits{delimiter}stay", *lines])))
    assert values[:, 0].tolist() == visits
