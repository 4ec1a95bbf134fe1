"""A cell such as `<0.03` reaches an experiment in one form, from any file or table, and is written back exactly."""

import numpy as np
import pandas as pd
import pytest
import xlwt

import mechfit as mf
from mechfit.data.numbers import numbers_and_sides

NAN = float("nan")


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


def assert_cells(column, expected):
    """The column holds objects if it has a limit, and floats otherwise."""
    assert column.dtype == (object if any(isinstance(cell, str) for cell in expected) else float)
    assert list(map(repr, column.tolist())) == [repr(x if isinstance(x, str) else float(x)) for x in expected]


@pytest.mark.parametrize("sep", [",", ";", "\t", "|", " "])
@pytest.mark.parametrize(
    ("typed", "cell"),
    [
        *((typed, "<0.03") for typed in ("<0.03", "< 0.03", "<=0.03", "<= 0.030", "=<0.03", "≤ 0.03", "≦.03")),
        *((typed, "<0.03") for typed in ("＜０．０３", "<3e-2", "<3.0E-02", "'<0.03", "<\xa00.03", '"<0,03"')),
        *((typed, ">100") for typed in (">100", "≥ 100", "＞100", ">=1e2")),
        ("<−5", "<-5"),
        ('">1,200.5"', ">1200.5"),
    ],
)
def test_ways_to_write_a_limit(write, sep, typed, cell):
    rows = [("t", "A"), ("1", typed), ("2", typed), ("3", "0.5"), ("4", "n/a")]
    assert_cells(mf.read_table(write("\n".join(map(sep.join, rows))))["A"], [cell, cell, 0.5, NAN])


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        ("t;A\n1;≤0,03\n2;0,5\n", ["<0.03", 0.5]),
        ("t;A\n1;<0.03\n2;0,5\n3;1,234\n", ["<0.03", 0.5, 1.234]),
        ("t;A\n1;<0,03\n2;1,234\n", ["<0.03", 1.234]),
        ("t;A\n1;>1.000\n2;850,5\n", [">1000", 850.5]),
        ("t;A\n0,5;>1 000\n2;850\n", [">1000", 850]),
        ('t,A\n1,">1,000"\n2,850.5\n', [">1000", 850.5]),
        ("t A\n1 <0,03\n2 0,5\n", ["<0.03", 0.5]),
        ("A\n<0.03\n<0.03\n", ["<0.03", "<0.03"]),
        ("Results\nsample,A\ns1,<1\ns2,< 1\ns3,＜1\n", ["<1"] * 3),
        ("# t,A\n1,<1\n2,<1\n", ["<1"] * 2),
        ("t,A\nmin,mg/L\n1,<1\n2,3\n", ["<1", 3]),
    ],
)
def test_limits_do_not_upset_the_layout_or_the_decimal_mark(write, content, cells):
    assert_cells(mf.Experiment(write(content)).data["A"], cells)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("t;A\n1;5\n2;<1,250\n", "line 3.*'<1,250'.*decimal="),
        ("t;A\n1;2,5\n2;<1.250\n", "line 3.*'<1.250'.*decimal="),
        ("t\tA\n1\t850\n2\t>1.000\n", "line 3.*'>1.000'.*decimal="),
        ("t;A\n1;1,234\n2;<0.03\n", "line 2.*'1,234'.*decimal="),
        ("t,A\n1,5\n2,<0.03 mg/L\n", "line 3.*is not a number"),
        ("t,A\n1,5\n2,<1e999\n", "line 3.*too large"),
        *((f"t,A\n1,5\n2,{word}\n", "line 3.*'<0.03'.*missing=") for word in ("<LOD", "< LOQ", "n.d.", "ND", "BDL")),
        ("sample,A\ns1,ND\ns2,0.5\ns3,0.4\n", "line 2.*'<0.03'"),
        ("sample,A\ns1,0.5\ns2,<LOD\ns3,0.4\ns4,0.3\n", "line 3.*'<0.03'"),
    ],
)
def test_an_unclear_limit_is_refused(write, content, words):
    with pytest.raises(mf.DataError, match=words):
        mf.read_table(write(content))


def test_a_column_that_is_mostly_undetected_gets_a_warning(write):
    path = write("t,A\n1,n.d.\n2,n.d.\n3,0.5\n")
    with pytest.warns(mf.MechfitWarning, match="line 2.*read as words.*'<0.03'.*missing="):
        mf.read_table(path)
    assert_cells(mf.read_table(path, missing="n.d.")["A"], [NAN, NAN, 0.5])
    assert mf.read_table(path, text="A")["A"].tolist() == ["n.d.", "n.d.", "0.5"]


@pytest.mark.parametrize("name", ["ND", "Nd"])
def test_a_header_may_look_like_an_undetected_value(write, name):
    assert mf.read_table(write(f"My,title\nt,{name}\n1,2\n")).to_dict("list") == {"t": [1], name: [2]}


@pytest.mark.parametrize(
    ("missing", "cells"),
    [
        (["<0.01"], [NAN, NAN, ">9", 0.01]),
        (["<0.01", ">9"], [NAN, NAN, NAN, 0.01]),
        (["0.01"], ["<0.01", "<0.01", ">9", NAN]),
    ],
)
def test_missing_leaves_a_limit_out(write, missing, cells):
    table = {"t": [1, 2, 3, 4], "A": ["<0.01", "< 0.010", ">9", "0.01"]}
    for source in (table, write(pd.DataFrame(table).to_csv(index=False))):
        assert_cells(mf.read_experiments(source, missing=missing)[0].data["A"], cells)


@pytest.mark.parametrize(
    "column",
    [
        [0.5, "<0.03", None],
        ["0.5", "< 0.03", ""],
        ["0,5", "≤0,03", "n/a"],
        [np.float32(0.5), "<3e-2", pd.NA],
        np.array(["0.5", "<0.03", "nan"]),
        pd.array(["0.5", "<0.03", None], "string"),
        pd.Categorical(["0.5", "<0.03", None]),
    ],
)
def test_tables(column):
    frame = pd.DataFrame({"t": [1, 2, 3], "A": column})
    before = frame.copy()
    for data in (frame, {"t": [1, 2, 3], "A": column}):
        run = mf.Experiment(data)
        assert_cells(run.data["A"], [0.5, "<0.03", NAN])
        assert run.replace().same_as(run)
    pd.testing.assert_frame_equal(frame, before)
    numbers, sides = numbers_and_sides(run.data["A"].to_numpy())
    np.testing.assert_array_equal([numbers, sides], [[0.5, 0.03, NAN], [0, -1, 0]])


def test_labels_and_notes_stay_as_typed(write):
    table = {"size": ["≤ 5", "> 5"], "lot": ["< 1", "2"], "note": ["<5 min late", "fine"], "t": [1, 1]}
    for source in (table, write(pd.DataFrame(table).to_csv(index=False))):
        runs = mf.read_experiments(source, by="size", text=[] if source is table else "note")
        assert [run.name for run in runs] == table["size"]
        assert pd.concat([run.data for run in runs]).to_dict("list") == table


def test_a_long_table_of_several_runs(write):
    path = write(
        "run;t;species;value;unit\na;1;A;<0,03;mg/L\na;1;B;2,5;g/L\na;1;C;>9;g/L\na;2;B;3;g/L\na;2;C;>9;g/L\n"
        "b;1;A;0,5;mg/L\nb;1;B;1;g/L\nb;1;C;>9;g/L\n"
    )
    assert_cells(mf.read_table(path)["B"], [2.5, 3, 1])
    for source in (path, mf.read_table(path), mf.read_table(path, long=False), pd.read_csv(path, sep=";")):
        a, b = mf.read_experiments(source, by="run")
        assert_cells(a.data["A"], ["<0.03", NAN])
        assert_cells(a.data["B"], [2.5, 3])
        assert_cells(a.data["C"], [">9", ">9"])
        assert_cells(b.data["A"], [0.5])
        assert a.data.attrs["units"] == {"A": "mg/L", "B": "g/L", "C": "g/L"}


def test_sheets(tmp_path):
    book = xlwt.Workbook()
    for name, cells in {"a": ["< 0,03", 1.234], "b": [0.5, 0.25], "c": [">5", ">5"]}.items():
        sheet = book.add_sheet(name)
        for row, pair in enumerate([("t", "A"), *zip([1, 2], cells, strict=True)]):
            for k, cell in enumerate(pair):
                sheet.write(row, k, cell)
    book.save(tmp_path / "runs.xls")
    assert_cells(mf.read_table(tmp_path / "runs.xls")["A"], ["<0.03", 1.234, 0.5, 0.25, ">5", ">5"])
    assert_cells(mf.read_experiments(tmp_path / "runs.xls")[2].data["A"], [">5", ">5"])


def test_the_unit_follows_a_column_with_limits(write, tmp_path):
    table = mf.read_table(write("t,A\nmin,mg/L\n1,<0.03\n2,0.517\n3,0.734\n"))
    other = mf.read_table(write("t,A\nmin,g/L\n1,<0.02\n2,0.611\n", "other.csv"))
    stacked = pd.concat([table, other], ignore_index=True)
    for data, unit in [
        (table, "mg/L"),
        (table.iloc[1:], "mg/L"),
        ({"t": table["t"], "A": table["A"]}, "mg/L"),
        (stacked.iloc[:3], "mg/L"),
        (stacked.iloc[3:], "g/L"),
    ]:
        assert mf.Experiment(data).data.attrs["units"]["A"] == unit
    table["A"] = pd.Series(["<30", 517.0, 734.0], dtype=object)
    with pytest.warns(mf.MechfitWarning, match="'A' was read in 'mg/L', and has been changed"):
        mf.write_table(table, tmp_path / "edited.csv")


COLUMNS = {
    "A": ["<0.03", 0.1 + 0.2, NAN],
    "B": ["<1.234", ">100", "<1e-07"],
    "C": ["<1.234", ">100", ">100"],
    "D": ["<0.30000000000000004", "<-2.5", 1e-300],
}
WRITTEN = "t,A,B,C,D\nmin,mg/L,g/L,g/L,K\n" + "".join(
    ",".join(map(str, row)) + "\n" for row in zip([1, 2, 3], *COLUMNS.values(), strict=True)
)


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "ods", "csv.gz"])
def test_writing(write, tmp_path, ending):
    mf.write_table(mf.read_table(write(WRITTEN)), tmp_path / f"out.{ending}")
    table = mf.read_table(tmp_path / f"out.{ending}")
    assert table.attrs["units"]["A"] == "mg/L"
    for header, cells in COLUMNS.items():
        assert_cells(table[header], cells)


def test_saving(write, tmp_path):
    table = mf.read_table(write(WRITTEN))
    run = mf.Experiment(table)
    mf.save([table, run, table["B"]], tmp_path / "saved.json")
    loaded, loaded_run, series = mf.load(tmp_path / "saved.json")
    assert loaded_run.same_as(run)
    assert_cells(series, COLUMNS["B"])
    for header, cells in COLUMNS.items():
        assert_cells(loaded[header], cells)
        assert_cells(loaded_run.data[header], cells)


def test_a_limit_above_the_table_is_no_value(write):
    (line,) = mf.read_table(write("A(0), <0.03\n\nt,A\n1,0.5\n2,0.6\n")).attrs["conditions"]
    assert (line["name"], line["value"]) == ("A(0)", None)
