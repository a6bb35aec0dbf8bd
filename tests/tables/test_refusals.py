"""What is refused, with its place and its cure; and that the cure works."""

import contextlib
import io
import random

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxpop.errors import InputError
from jaxpop.tables import limits, read_table

ROWS = ["1.5,20.5", "2.25,31.5", "0.5,12.25", "7.5,18.5", "3.5,11.5"]


def table_with(row, position, header="a,b"):
    return "\n".join([header, *ROWS[:position], row, *ROWS[position:]])


@pytest.mark.parametrize("word", ["oops", "<0.1", "1.2.3", "12²", "4 kg", "1_000"])
@pytest.mark.parametrize("position", [0, 2, 5])
def test_a_stray_word_is_an_error_with_its_row(word, position, read, saved):
    path = saved(table_with(f"{word},9.5", position))
    with pytest.raises(InputError, match=rf"'a'.*row {position + 1} \(line {position + 2}\)"):
        read(path)
    assert len(read(path, missing=word, drop_missing=True)[1]) == 5
    assert len(read(path, skip_lines=position + 2)[1]) == 5


@pytest.mark.parametrize(
    "content",
    [
        "x\noops\n1.5\n2.5\n3.7\n",
        "x\n1.5\n2.5\n3.7\noops\n",
        "1.5\noops\n2.5\n3.7\n",
        "<0.1\n1.5\n2.5\n3.7\n",
        "oops,2.5\n1.5,3.5\n2.5,1.5\n3.7,4.5\n",
        "bird name,x\nA,oops\nB,1.5\nC,2.5\nD,3.7\n",
        "bird,x,y\nA,ND,ND\nB,1.5,2\nC,2.5,9\nD,3.7,4\n",
        "bird,x,y\nA,ND,failed\nB,1.5,2\nC,2.5,9\nD,3.7,4\n",
        "x,y\n" + "ND,1.5\nND,2.5\n" * 3 + "0.1,2\n0.2,3\n0.3,5\n",
        "x,y\n5 g,1.5\n3 kg,2\n4 g,7\n9 g,3\n",
    ],
)
def test_stray_words_pass_for_neither_names_nor_text(content, saved):
    with pytest.raises(InputError, match="holds numbers, but row"):
        read_table(saved(content))


@pytest.mark.parametrize("marker", ["", " ", "NA", "nan", "n/a", "#N/A", "#DIV/0!", "?", "-"])
def test_missing_values(marker, read, saved):
    path = saved(table_with(f"{marker},9.5", 2))
    with pytest.raises(
        InputError, match=r"1 missing value .*row 3 \(line 4\).*'a'.*--drop-missing"
    ):
        read(path)
    assert len(read(path, drop_missing=True)[1]) == 5
    table = read_table(path, drop_missing=True)
    assert table.source_rows.tolist() == [0, 1, 3, 4, 5]
    assert table.row_ids == ("1", "2", "4", "5", "6")
    assert "Dropped 1 of 6 rows" in table.notes[0]
    assert len(read_table(path, columns="b").values) == 6


@pytest.mark.quick
def test_missing_values_in_memory():
    values = [1, None, 4, 9]
    masked = np.ma.masked_equal([1, 0, 4, 9], 0)
    written = io.StringIO(pd.Series(values, name="x").to_csv(index=False))
    for source in (values, pd.Series(values, dtype="Int64"), pl.Series(values), masked, written):
        with pytest.raises(InputError, match=r"1 missing value.*row 2"):
            read_table(source)


def test_a_missing_value_code_is_pointed_out(saved):
    path = saved(table_with("-999,9.5", 2))
    assert "--missing=-999" in read_table(path).notes[0]
    assert read_table(path, missing=-999, drop_missing=True).values.min() == 0.5


@pytest.mark.parametrize(
    ("content", "named", "option", "first_row"),
    [
        ("a\tb\n1,250\t3\n2,500\t7\n9,125\t4\n", "--decimal", {"decimal": "comma"}, [1.25, 3]),
        ("a\tb\n1,250\t3\n2,500\t7\n9,125\t4\n", "--decimal", {"decimal": "point"}, [1250, 3]),
        ("a;b\n1.250;3\n2.500;7\n9.125;4\n", "--decimal", {"decimal": ","}, [1250, 3]),
        ("a;b\n1.5;1,2\n2.5;3,4\n9.5;1,4\n", "--decimal", {"decimal": "."}, [1.5]),
        ("9,17\n8,35\n12,48\n", "--decimal comma", {"decimal": ","}, [9.17]),
        ("9,17\n8,35\n12,48\n", "--delimiter comma", {"delimiter": "comma"}, [9, 17]),
        ("speed, km/s\n9,172\n8,05\n12,4\n", "--decimal comma", {"decimal": ","}, [9.172]),
        ("a\tb\n1.250\t1,2\n2.500\t3,4\n9.125\t1,4\n", "--decimal", {"decimal": "."}, [1.25]),
        ("a\n1.250\n2.500\n9.125\n1,5\n", "--decimal", {"skip_lines": 5}, [1.25]),
        ("A 3,5\nB 1,25\nC 7,5\n", "--delimiter space", {"delimiter": "space"}, [3.5]),
        ("0\n1.5\n2.5\n3.7\n", "--header 1", {"header": 1}, [1.5]),
        ("0\n1.5\n2.5\n3.7\n", "--header none", {"header": "none"}, [0]),
        ("1,2,4\n1.5,2.5,.1\n3.5,1.2,6.5\n.7,.3,2.2\n", "--header", {"header": 1}, [1.5, 2.5, 0.1]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(content, named, option, first_row, saved):
    with pytest.raises(InputError, match=named):
        read_table(saved(content))
    assert read_table(saved(content), **option).values[0].tolist() == first_row


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n\n", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\na,b\n", "no rows"),
        ("a,b\n1,2\n3,5\n", "Too few rows"),
        (table_with("inf,2", 1), r"infinite.*row 2"),
        (table_with("1,2,3", 3), "Line 5 has 3 cells"),
        ("a,b\n1,5,2,5\n3,5,4,25\n7,5,1,5\n", "Line 2 has 4 cells"),
        ("a b c\n1 2 3\n4 5\n7 8 1\n2 9 4\n", "Line 3 has 2 cells"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,7,z"\n6,1,w\n9,2,v\n3,3,u', "Line 2 opens a quotation mark"),
        ('[{"a": 1}]', "JSON"),
        (b"PAR1\x15\x04", "Parquet file cannot be read"),
        (bytes(range(256)) * 4, "binary"),
        (b"PK\x03\x04 cut short", "workbook"),
        (b"\x1f\x8b cut short", "damaged"),
        (b"\x93NUMPY cut short", "damaged"),
    ],
)
def test_bad_files(content, message, read, saved):
    with pytest.raises(InputError, match=message):
        read(saved(content))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("no-such-file.csv", "No such file"),
        (".", "folder"),
        (None, "NoneType"),
        ([], "Too few rows"),
        (np.ones((3, 3, 3)), "shape"),
        ([[1, 2], [3]], "differ in length"),
        (np.arange(4) * 1j, "complex"),
        (["a", "b", "c"], "no numeric column"),
        ({"a": [1.5, 2, 7], "b": [2, 2, 2]}, "'b' is constant.*--exclude b"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source)


@pytest.mark.parametrize(
    "option",
    [
        {"header": 0},
        {"header": 99},
        {"decimal": ";"},
        {"delimiter": "ab"},
        {"encoding": "nope"},
        {"skip_lines": "3-1"},
        {"id_column": "z"},
        {"sep": ","},
    ],
)
def test_bad_options(option, read, saved):
    with pytest.raises(InputError, match=next(iter(option))):
        read(saved(table_with("1,2", 0)), **option)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([1, "a", None], dtype=object))
    with pytest.raises(InputError, match="Python objects"):
        read_table(tmp_path / "objects.npy")


def test_limits(saved, monkeypatch):
    with pytest.raises(InputError, match="250,000,000 cells"):
        read_table(np.broadcast_to(np.int8(1), (10**8, 3)))
    path = saved(table_with("1,2", 0))
    monkeypatch.setattr(limits, "MAX_FILE_CELLS", 10)
    with pytest.raises(InputError, match="10 cells"):
        read_table(path)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="MB"):
        read_table(path)


@pytest.mark.filterwarnings("error")
def test_mangled_files_give_a_table_or_a_message(read):
    rng = random.Random(0)
    pieces = [*',;\t \n\n"#-.e0', "NA", "id", "inf", "1e999", "Total", "\r", "é", ",,", "5 mm"]
    outcomes = set()
    for _ in range(150):
        characters = list(table_with("4.5,6", 0, rng.choice(["a,b", "", "id,b"])))
        del characters[rng.choice([rng.randrange(60), 60, 60]) :]
        for _ in range(rng.randrange(5)):
            start = rng.randrange(len(characters) + 1)
            characters[start : start + rng.randrange(3)] = rng.choice(pieces)
        options = {"transpose": rng.random() < 0.2, "drop_missing": rng.random() < 0.5}
        values = None
        with contextlib.suppress(InputError):
            values = read(io.StringIO("".join(characters)), **options)[1]
            assert np.isfinite(values).all()
        outcomes.add(values is None)
    assert outcomes == {True, False}
