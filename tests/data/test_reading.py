"""Files as people save them give the same numbers, or an error that says where and what to do."""

import datetime
import zipfile

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import xlwt
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf
from tests.cases import DEMO, DEMO_ESTIMATES, decay, demo_fit

CSV = DEMO.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CSV.splitlines()
RUNS = {name: rows.drop(columns="run") for name, rows in DEMO.groupby("run")}
EUROPEAN = DEMO.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
WITH_UNITS = "\n".join([HEADER, "-,min,°K,µmol/L", *ROWS])


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_demo(path, **options):
    runs = mf.read_experiments(path, initial={"A": 1, "B": 0}, **options)
    fit = demo_fit(runs)
    assert list(fit.estimates) == pytest.approx(DEMO_ESTIMATES, abs=1e-6)
    assert list(fit.residuals.measured) == list(DEMO.B)
    return fit


def blocks(title, header=True, sep=","):
    return "\n".join(
        title.format(name) + rows.to_csv(index=False, sep=sep, header=header or name == "cold")
        for name, rows in RUNS.items()
    )


FORMS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "spaces": DEMO.to_string(index=False, float_format="%.8f"),
    "runs of tabs": "\n".join([HEADER.replace(",", "\t\t"), *(row.replace(",", "\t") for row in ROWS)]),
    "bars": CSV.replace(",", " | "),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "cp1252": WITH_UNITS.encode("cp1252"),
    "cp1251": ("Опыты в реакторе периодического действия\n" + CSV).encode("cp1251"),
    "crlf": CSV.replace("\n", "\r\n") + "\x1a",
    "cr": CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", "  "),
    "decimal commas in quotes": DEMO.to_csv(index=False, decimal=","),
    "declared separator": "sep=;\n" + EUROPEAN,
    "fortran": DEMO.assign(B=[f"{b:.7e}".replace("e", "d") for b in DEMO.B]).to_csv(index=False),
    "unicode minus": DEMO.assign(B=[f"{b:.7e}".replace("-", "−") for b in DEMO.B]).to_csv(index=False),
    "titles": 'Kinetics of A, in 2 batches\nDate,2024-03-01\nA 5" stirrer\n\n' + CSV + "\nEnd of file\n",
    "comments": "# batches, 2\n" + "\n".join([HEADER, *ROWS[:4], "% checked, twice", "! 1,2,3,4", *ROWS[4:]]),
    "header in a comment": "# " + CSV.replace(",", " "),
    "blank rows and columns": "\n".join(f",{row.replace(',', ',,', 1)},\n,,,,,,\n" for row in [HEADER, *ROWS]),
    "units row": WITH_UNITS,
    "units in headers": "\n".join(["run,t (min),T [K],B / mol/L", *ROWS]),
    "units in headers with spaces": "\n".join(["run t (min) T [K] B (mol/L)", *(r.replace(",", " ") for r in ROWS)]),
    "padded headers in another case": "\n".join([" Run , Time , T ,  b ", *ROWS]),
    "missing values": CSV
    + "".join(f"warm,{10 + k},313,{text}\n" for k, text in enumerate(["n/a", "-", "#N/A", "", "NaN"])),
    "a row count": DEMO.to_csv(),
    "page headers": "\n".join([HEADER, *ROWS[:5], HEADER, *ROWS[5:]]),
    "long": DEMO.melt(["run", "t"], var_name="Name", value_name="Value").to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_demo_gives_its_estimates(write, form):
    fit = assert_demo(write(FORMS[form]), by="run")
    assert [run.name for run in fit.experiments] == ["cold", "warm"]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (blocks("{}\n"), ["cold", "warm"]),
        (blocks("# {}\n"), ["cold", "warm"]),
        (blocks("Batch {}\n", sep=" "), ["Batch cold", "Batch warm"]),
        (blocks("{}\n", header=False), ["cold", "warm"]),
        (blocks(""), ["run1", "run2"]),
        (blocks("", header=False, sep=" "), ["run1", "run2"]),
    ],
)
def test_a_block_for_each_experiment(write, content, names):
    assert [run.name for run in assert_demo(write(content)).experiments] == names
    assert list(mf.read_table(write(content)).experiment.unique()) == names
    with pytest.raises(mf.DataError, match="several experiments"):
        mf.Experiment(write(content))


def test_a_file_for_each_experiment(write):
    paths = [write(rows.to_csv(index=False), f"{name}.txt") for name, rows in RUNS.items()]
    assert [run.name for run in assert_demo(paths).experiments] == ["cold", "warm"]
    assert_demo(paths[0].with_name("*.txt"))


def write_workbook(path, sheets):
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        for name, table in sheets.items():
            sheet = book.add_sheet(name)
            for (row, column), cell in np.ndenumerate(np.vstack([table.columns, table.astype(object)])):
                sheet.write(row + 2, column + 1, cell)
        book.save(path)
    else:
        with pd.ExcelWriter(path) as writer:
            for name, table in sheets.items():
                table.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_workbooks(tmp_path, suffix):
    notes = pd.DataFrame({"notes": ["stirred well"]})
    assert_demo(write_workbook(tmp_path / f"one.{suffix}", {"notes": notes, "data": DEMO}), by="run")
    path = write_workbook(tmp_path / f"two.{suffix}", RUNS)
    assert [run.name for run in assert_demo(path).experiments] == ["cold", "warm"]
    assert list(mf.read_table(path, sheet="warm").B) == list(RUNS["warm"].B)
    with pytest.raises(mf.DataError, match="Did you mean 'warm'"):
        mf.read_table(path, sheet="Warm")


def test_what_a_workbook_would_lose_in_silence(tmp_path):
    for cell, words in (("=A4*2", "never been computed"), ("#DIV/0!", "#DIV/0!"), ("O.5", "line 5, column 'B'")):
        with pytest.raises(mf.DataError, match=words):
            mf.read_table(write_workbook(tmp_path / "a.xlsx", {"a": pd.DataFrame({"t": [1, 2, 3], "B": [1, cell, 3]})}))


@pytest.mark.parametrize(
    ("content", "expected", "hints"),
    [
        ('t,P\n0.5,"1,234"\n1,"12,345.5"\n', [1234, 12345.5], {}),
        ("t;P\n0,5;1.234\n1;987\n", [1234, 987], {}),
        ("t;P\n1;1 234,5\n2;1\u202f000\n", [1234.5, 1000], {}),
        ("t,P\n1,1'234.5\n2,−3\n", [1234.5, -3], {}),
        ("Operator,Jo\nTemp,25\nDate,2024-01-02\n\nt,P\n1,.6\n2,.37\n3,.22\n", [0.6, 0.37, 0.22], {}),
        ("t,P\n1,1.234\n2,2.345\n", [1.234, 2.345], {}),
        ("t;P\n1;1,234\n2;2,345\n", [1.234, 2.345], {"decimal": ","}),
        ("t,P\n1,<0.01\n2,-999\n3,1\n", [np.nan, np.nan, 1], {"missing": ["<0.01", "-999"]}),
        ("C first set\n1 2\n3 4\n", [2, 4], {"names": ["t", "P"], "comment": "C"}),
        ("a,b\n1,2\n3,4\nt,P\n5,6\n", [6], {"header": 4}),
        ("t,what,reading\n1,P,2\n1,P,3\n2,Q,4\n", [2, 3, np.nan], {"long": ("what", "reading")}),
    ],
)
def test_numbers(write, content, expected, hints):
    assert list(mf.read_table(write(content), **hints).P) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("title\nt;P\n1;1,234\n2;2,345\n", "line 3, column 'P': '1,234'.*decimal="),
        ("t\tP\n1\t850\n2\t1.200\n", "line 3, column 'P': '1.200'.*decimal="),
        ("t\tP\n1\t0.98\n2\t1,234\n3\t1.1\n", "line 3, column 'P': '1,234'.*decimal="),
        ("t;P\n1;0,5\n2;0.25\n3;0,1\n", "line 3, column 'P': '0.25'.*decimal="),
        ("t,P\n1,0.5\n2,0.2o\n3,0.1\n", "line 3, column 'P': '0.2o' is not a number"),
        ("t,P\n1,0.5\n2,0..2\n", "line 3, column 'P': '0..2'"),
        ("t,P\n1,0.5\n2,1_0\n", "line 3, column 'P': '1_0'"),
        ("t,P\n1,0.5\n2,1e999\n", "line 3.*too large"),
        ("t,P\n1,0.5\n\n2,<LOD\n3,<0.01\n", "line 4, column 'P': '<LOD' is not a number.*'<0.03'.*missing="),
        ("t,P,P\n1,2,3\n", "line 1, column 'P'.*twice"),
        ("t,P\n1,0.5\n2,0,4\n", "line 3.*beyond the last header"),
        ("t P Q\n1 2 3\n2 3\n", "line 3.*2 cells for 3 headers"),
        ('t,P,note\n1,2,"open\n2,3,x\n', "line 2.*quotation mark"),
        ("1,2\n3,4\n", "line 1.*names="),
        ("run,P\na,1\nb,2\nTotal,3\n", "line 4.*summary"),
        ("run,P\na,1\n#2,2\nb,3\n", "line 3.*comment="),
        ("time,P\n01/02/2024 10:00,1\n02/02/2024 10:00,2\n", "line 2, column 'time': '01/02/2024 10:00'.*dayfirst="),
        ("time,P\n2024-02-28,1\n2024-02-30,2\n", "line 3.*not a date"),
        ("", "no rows"),
        (b"\x00\x01\x02\xff" * 3 + b"x" * 50, "neither text nor a workbook"),
        (b"PK\x03\x04 broken", "damaged"),
    ],
)
def test_nothing_is_misread_in_silence(write, content, words):
    with pytest.raises(mf.DataError, match=f"data.csv.*{words}"):
        mf.read_table(write(content))


def test_a_later_error_names_the_line(write):
    path = write("title\n\nt,A\n1,0.5\n-1,2\n")
    with pytest.raises(mf.DataError, match=r"data\.csv', line 5"):
        mf.estimate(decay(), mf.Experiment(path, initial={"A": 1}), ["k"])


@pytest.mark.parametrize(
    ("stamps", "hints"),
    [
        (["2024-03-01 23:30:00", "2024-03-02 00:00:00", "2024-03-02 01:00:00"], {}),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00", "2024-03-31T02:00Z"], {}),
        (["31.12.2023 23:30", "01.01.2024 00:00", "01.01.2024 01:00"], {}),
        (["1/31/24 11:30 PM", "2/1/24 12:00 AM", "2/1/24 1:00 AM"], {}),
        (["01/02/2024 23:30", "02/02/2024 00:00", "02/02/2024 01:00"], {"dayfirst": True}),
        (["1-Mar-2024 10:00", "1-Mar-2024 10:30", "1-Mar-2024 11:30"], {}),
        (["23:30", "00:00", "01:00"], {}),
        (["0:00:00", "0:30:00", "1:30:00"], {}),
        (["00:15:00", "00:45:00", "01:45:00"], {"time_origin": "first"}),
        (["10h00", "10h30", "11h30"], {"time_format": "%Hh%M"}),
    ],
)
@pytest.mark.parametrize("sep", [",", " "])
def test_stamps_become_elapsed_time(write, stamps, hints, sep):
    path = write(f"stamp{sep}A\n" + "".join(f"{stamp}{sep}1\n" for stamp in stamps))
    (run,) = mf.read_experiments(path, time_unit="h", **hints)
    assert list(mf.simulate(decay(), run).t) == [0, 0.5, 1.5]


def test_each_experiment_has_its_own_time_zero(write, tmp_path):
    path = write(
        "run,date,clock,A\na,2024-03-01,09:00,1\na,2024-03-02,09:30,1\nb,2024-03-05,14:00,1\nb,2024-03-05,14:10,1\n"
    )
    assert list(mf.simulate(decay(0), mf.read_experiments(path, by="run", time_unit="min")).t) == [0, 1470, 0, 10]
    table = pd.DataFrame({"time": [datetime.datetime(2024, 3, 1, hour) for hour in (9, 10)], "A": 1})
    for data in (table, write_workbook(tmp_path / "a.xlsx", {"a": table})):
        assert list(mf.read_experiments(data, time_unit="h", time_origin="2024-03-01 08:00")[0].data.time) == [1, 2]
        with pytest.raises(mf.DataError, match="time_unit="):
            mf.simulate(decay(), mf.Experiment(data))


@pytest.mark.parametrize(
    ("clocks", "words"), [(("09:00", "17:00", "08:00"), "next day"), (("0:05:00", "0:10:00"), "stopwatch")]
)
def test_ambiguous_clock_times(write, clocks, words):
    with pytest.raises(mf.DataError, match=words):
        mf.read_table(write("time,A\n" + "".join(f"{clock},1\n" for clock in clocks)), time_unit="min")


def model_with_units():
    u, m = pyo.units, pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Param(initialize=300, mutable=True, units=u.K)
    m.k = pyo.Param(initialize=1e-3, mutable=True, units=1 / u.s)
    m.A = pyo.Var(m.t, units=u.mol / u.m**3)
    m.dA = DerivativeVar(m.A, units=u.mol / u.m**3 / u.s)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k * m.T / (300 * u.K) * m.A[t])
    return m


def test_units_are_converted_where_the_model_has_them(write):
    rows = "".join(f"{t},26.85,{2 * np.exp(-0.12 * t)},0.01\n" for t in range(5))
    fit = mf.estimate(
        model_with_units(), mf.Experiment(write("t (min),T [°C],A (mol L-1),s\n" + rows), sigma="s"), ["k"]
    )
    assert fit.estimates["k"] == pytest.approx(0.002)
    assert list(fit.residuals.weight) == pytest.approx([0.01] * 4)
    with pytest.raises(mf.DataError, match=r"'A \(kg\)'.*cannot be converted"):
        mf.estimate(model_with_units(), mf.Experiment({"t": [0, 1], "A (kg)": [1, 1]}), ["k"])


@pytest.mark.parametrize(
    ("rule", "unit", "reading", "expected"),
    [
        (lambda m, t: m.T, "°C", 26.85, 300),
        (lambda m, t: (m.T + m.wall) / 2, "°C", 26.85, 300),
        (lambda m, t: m.T - m.wall, "°F", 9, 5),
        (lambda m, t: m.T - 273.15 * pyo.units.K, "°C", 26.85, 26.85),
        (lambda m, t: m.k * m.A[t], "mol/L/min", 6, 100),
        (lambda m, t: m.A[t] / 1000, "mol/L", 2, 2),
    ],
)
def test_an_expression_has_the_unit_that_its_parts_imply(rule, unit, reading, expected):
    m = model_with_units()
    m.wall = pyo.Param(initialize=295, mutable=True, units=pyo.units.K)
    m.y = pyo.Expression(m.t, rule=rule)
    run = mf.Experiment(
        {"t": [1, 2], "A": [1.0, 0.5], f"y ({unit})": [reading] * 2}, initial={"A": 2}, sigma={"A": 0.01, "y": 1e9}
    )
    residuals = mf.estimate(m, run, ["k"]).residuals
    assert list(residuals.measured[residuals.response == "y"]) == pytest.approx([expected] * 2)


def test_an_expression_whose_unit_is_in_doubt_is_not_converted():
    m = model_with_units()
    m.y = pyo.Expression(m.t, rule=lambda m, t: 0.9 * m.A[t])
    with pytest.warns(mf.MechfitWarning, match=r"'y \(mol/L\)'.*seems to be in 'mol/m\*\*3'"):
        fit = mf.estimate(m, mf.Experiment({"t": [1, 2], "y (mol/L)": [0.9, 0.45]}, initial={"A": 2}), ["k"])
    assert fit.estimates["k"] == pytest.approx(np.log(2))


def test_other_units_are_kept_for_the_summary(write):
    assert "B in µmol/L" in assert_demo(write(WITH_UNITS), by="run").summary()


def test_a_time_is_never_taken_for_a_temperature():
    with pytest.warns(mf.MechfitWarning, match="'T' matches nothing"), pytest.raises(mf.DataError, match="no times"):
        mf.simulate(decay(), mf.Experiment({"T": [1], "A": [1]}))


def test_limits_on_size(write, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(600_000_000)
    with pytest.raises(mf.DataError, match="600,000,000 bytes"):
        mf.read_table(tmp_path / "huge.csv")
    with pytest.raises(mf.DataError, match="columns, and the limit"):
        mf.read_table(write("a" + ",a" * 6000 + "\n1" + ",1" * 6000))
    with zipfile.ZipFile(tmp_path / "far.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<c r="ZZ1000000"><v>1</v></c>')
    with pytest.raises(mf.DataError, match="cells, and the limit"):
        mf.read_table(tmp_path / "far.xlsx")


@pytest.mark.parametrize("seed", range(20))
def test_a_table_that_is_written_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 30))
    table = pd.DataFrame(
        {"=run": random.choice(["=1+1", "a, b", 'say "x"', "-warm", "@é", "#x"], size), "t": np.arange(size) + 0.5}
    )
    table["C[A,1]"] = np.where(
        random.random(size) < 0.2, np.nan, random.normal(size=size) * 10.0 ** random.integers(-200, 200, size)
    )
    mf.write_table(table, tmp_path / "a.csv")
    pd.testing.assert_frame_equal(mf.read_table(tmp_path / "a.csv"), table, check_exact=True)
    assert not pd.read_csv(tmp_path / "a.csv", header=None)[0].str.startswith(tuple("=+-@")).any()
    options = {
        "sep": str(random.choice([";", "\t"])),
        "decimal": str(random.choice([".", ","])),
        "encoding": str(random.choice(["utf-16", "utf-8-sig"])),
    }
    table.iloc[:, 1:].to_csv(tmp_path / "b.csv", index=False, **options)
    pd.testing.assert_frame_equal(mf.read_table(tmp_path / "b.csv"), table.iloc[:, 1:], check_exact=True)


def mutated(raw, random):
    raw = bytearray(raw)
    for _ in range(random.integers(1, 6)):
        at, size = int(random.integers(len(raw) + 1)), int(random.choice([0, 1, 1, 3, 40, 2000]))
        pieces = [
            b"",
            b"\n",
            b"\n\n",
            b",",
            b";",
            b"\t",
            b" ",
            b'"',
            b"#",
            b"-",
            b":",
            b"(",
            b"9",
            b"x",
            bytes(raw[:30]),
        ]
        raw[at : at + size] = random.bytes(2) if random.random() < 0.1 else pieces[random.integers(len(pieces))]
    return bytes(raw)


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
def test_fuzzed_files_raise_only_data_errors(write, tmp_path, rounds=1500):
    random, read = np.random.default_rng(0), 0
    texts = [
        *FORMS.values(),
        blocks("{}\n"),
        blocks("# {}\n", sep=" "),
        "time,A\n1/2/2024 10:00,1\n13/2/2024 11:00,2\n",
        "t A\n9:00 1\n9:30 2\n",
    ]
    seeds = [text.encode() if isinstance(text, str) else text for text in texts]
    seeds += [write_workbook(tmp_path / f"a.{suffix}", RUNS).read_bytes() for suffix in ("xlsx", "ods", "xls")]
    for _ in range(rounds):
        options = [{}, {"by": "run"}, {"time_unit": "h"}, {"header": 2}, {"names": ["a", "b", "c"]}][random.integers(5)]
        try:
            read += len(mf.read_experiments(write(mutated(seeds[random.integers(len(seeds))], random)), **options))
        except mf.DataError:
            continue
    assert read > rounds / 10
