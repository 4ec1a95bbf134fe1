"""The labels of groups come from columns, from conditions and from lines above a table, as they were typed."""

import pandas as pd
import pytest

import mechfit as mf
from mechfit.data.groups import group_labels


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


def labels(runs, name="lot"):
    return [None if (found := group_labels(run, name)) is None else found.tolist() for run in runs]


@pytest.mark.parametrize("header", ["lot", "catalyst"])
@pytest.mark.parametrize("lots", [("a", "b"), ("1", "2"), ("007", "010"), ("Na", "Pd")])
def test_a_column_survives_the_split_and_saving(write, tmp_path, header, lots):
    a, b = lots
    path = write(f"run,{header},t,A\n01,{a},1,0.5\n01,{a},2,0.3\n02,{b},1,0.6\n02,,2,0.4\n")
    runs = mf.read_experiments(path, by="run")
    mf.save(runs, tmp_path / "runs.json")
    for found in (runs, mf.read_experiments(mf.read_table(path), by="run"), mf.load(tmp_path / "runs.json")):
        assert labels(found, header) == [[a, a], [b, None]]
        assert labels(found, "run") == [["01", "01"], ["02", "02"]]
        assert labels(found, "operator") == [None, None]


def test_tables_and_conditions():
    table = {"t": [1, 2], "Charge": [1.0, 2.5], "Lot": ["x", " "]}
    runs = [
        mf.Experiment(table),
        mf.Experiment(table, columns={"Charge": "lot"}),
        mf.Experiment(table, conditions={"lot": 3}),
        mf.Experiment({"t": [1, 2]}, conditions={"lot": 3}),
        mf.Experiment({"t": [1, 2], "c": [4, 5]}, conditions={"lot": "c"}),
        mf.Experiment(times=[1, 2, 3], conditions={"lot": 0.5}),
        mf.Experiment(conditions={"lot": 3}),
        mf.Experiment(times=[1], conditions={"lot": {0: 1, 1: 2}}),
    ]
    assert labels(runs) == [["x", None], ["1", "2.5"], ["x", None], ["3", "3"], ["4", "5"], ["0.5"] * 3, ["3"], None]


def test_labels_that_are_one_run_are_one_group():
    with pytest.warns(mf.MechfitWarning, match="one run"):
        runs = mf.read_experiments({"lot": ["a", "A", "b"], "t": [1, 2, 1], "y": [1, 2, 3]}, by="lot")
    assert labels(runs) == [["a", "a"], ["b"]]


@pytest.mark.parametrize("lots", [("A7", "B2"), ("007", "8"), ("old", "new")])
@pytest.mark.parametrize(
    "line",
    [
        "lot, {}",
        "lot = {}",
        "Lot: {}",
        "lot:,{}",
        "Lot {}",
        "# lot: {}",
        "T (K), 330\nlot, {}",
        "lot, {}\nT (K), 330",
        "T = 330 K; lot = {}",
    ],
)
def test_a_line_above_each_table(write, line, lots):
    blocks = [f"{line.format(lot)}\nt,y\n1,0.5\n2,0.3\n" for lot in lots]
    assert labels([mf.Experiment(write(blocks[0]))]) == [[lots[0]] * 2]
    path = write("\n".join(blocks))
    for source in (path, mf.read_table(path)):
        assert labels(mf.read_experiments(source)) == [[lot] * 2 for lot in lots]


def test_a_line_holds_for_all_runs_and_can_be_mapped(write):
    path = write("Charge, A7\nT (K), 330\n\nrun,t,y\na,1,0.5\nb,1,0.3\n")
    runs = mf.read_experiments(path, by="run", columns={"Charge": "lot"})
    assert labels(runs) == [["A7"], ["A7"]]
    assert labels(runs, "T") == [["330"], ["330"]]
    assert labels(mf.read_experiments(path, by="run", columns={"Charge": None}), "Charge") == [None, None]


def test_a_row_of_names_above_a_row_of_values(write):
    run = mf.Experiment(write("lot,T,P,pH\nA7,330,2,7\n\nt,y\n1,0.5\n2,0.3\n"))
    assert labels([run]) == [["A7", "A7"]]


def test_stacked_tables_do_not_take_the_first_label(write):
    tables = [mf.read_table(write(f"lot, {lot}\nT, 330\n\nt,y\n1,0.5\n2,0.3\n", f"{lot}.csv")) for lot in "ab"]
    assert labels([mf.Experiment(pd.concat(tables))]) == [None]
