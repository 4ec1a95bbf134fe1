"""Columns of events, and times at infinity, in files."""

import numpy as np
import pandas as pd
import pytest

import mechfit as mf
from tests.cases import decay
from tests.simulation.events.references import driven

TABLE = pd.DataFrame(
    {
        "t (min)": [1, 2, 3, np.inf, np.inf],
        "A (mmol/L)": [0.5, 0.25, 0.625, 0.001, np.nan],
        "A (mmol/L) (add)": [np.nan, 1, np.nan, np.nan, np.nan],
    }
)
HALVING = np.log(2)


def written(tmp_path, text):
    (path := tmp_path / "run.csv").write_text(text, "utf-8")
    return path


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "ods", "csv.gz"])
def test_every_format_gives_the_table_back(tmp_path, ending):
    mf.write_table(TABLE, path := tmp_path / f"run.{ending}")
    pd.testing.assert_frame_equal(pd.DataFrame(mf.read_table(path)), TABLE)
    (run,) = mf.read_experiments(path, initial={"A": 1})
    np.testing.assert_allclose(mf.simulate(decay(HALVING), run)["A"], [0.5, 0.25, 0.625, 0, 0], atol=1e-6)


@pytest.mark.parametrize("word", ["inf", "Inf", "INF", "+inf", "Infinity", "∞", " ∞ "])
@pytest.mark.parametrize("header", ["t", "Zeit", "time [s]"])
def test_spellings_of_infinity(tmp_path, word, header):
    table = mf.read_table(written(tmp_path, f"run;{header};A\n1;0,5;0,5\n1;{word};0,25\n1;{word};\n"))
    assert table[header].tolist() == [0.5, np.inf, np.inf]


def test_a_unit_row_converts_a_column_that_holds_infinity(tmp_path):
    table = mf.read_table(written(tmp_path, "t,A,A (add)\nmin,mol/L,mol/L\n1,0.5,1\n2,0.75,\ninf,0,\n"))
    mf.write_table(table[1:], tmp_path / "again.xlsx")
    assert mf.read_table(tmp_path / "again.xlsx").attrs["units"] == {"t": "min", "A": "mol/L", "A (add)": "mol/L"}


def test_doses_are_never_taken_for_measurements(tmp_path):
    run = mf.Experiment({"t": [1, 2], "A （mol/L） （ADD）": [1, None]}, initial={"A": 0})
    assert mf.simulate(decay(HALVING), run)["A"].tolist() == pytest.approx([0, 0.5], abs=1e-6)
    run = mf.Experiment(written(tmp_path, "t,A\nmin,(add)\n1,1\n2,0\n"), initial={"A": 0})
    with pytest.raises(mf.MechfitError, match="Put it in the header"):
        mf.simulate(decay(), run)


def test_a_logged_input_does_not_end_early_for_a_sample_at_infinity():
    model = driven({"y": lambda m, t: m.u[t] - m.y[t]}, {"u": 0})
    run = mf.Experiment({"t": [*range(20), np.inf], "u (ramp)": [*range(20), None]}, initial={"y": 0})
    assert mf.simulate(model, run)["y"].iloc[-1] == pytest.approx(19)


def test_a_comment_like_a_row_at_infinity_gets_a_warning(tmp_path):
    with pytest.warns(mf.MechfitWarning, match="line 4"):
        mf.read_table(written(tmp_path, "t,A\n1,0.5\n2,0.25\n#inf,0.01\n"))


def test_only_a_time_can_be_infinite(tmp_path):
    with pytest.raises(mf.DataError, match=r"line 3.*'inf' is not a number"):
        mf.read_table(written(tmp_path, "A,t\n1,1\ninf,2\n3,3\n"))


def test_a_header_called_inf_is_still_a_header(tmp_path):
    runs = mf.read_experiments(written(tmp_path, "t,inf\n1,2\n2,3\n\nt,inf\n1,4\n2,5\n"))
    assert [run.data["inf"].tolist() for run in runs] == [[2, 3], [4, 5]]


def test_a_name_does_not_find_its_column_of_doses():
    run = mf.Experiment(TABLE.rename(columns={"A (mmol/L) (add)": "A (mmol/L) (Add)"}), initial={"A": "A"})
    assert run.initial["A"] == "A (mmol/L)"
    assert mf.Experiment(TABLE, columns={"A (add)": None}).columns == {"A (mmol/L) (add)": None}


def test_changes_of_one_state_act_in_the_order_of_their_rows():
    table = {"t": [1, 1, 2], "A (add)": [None, 1, None], "A (set to)": [3, None, None]}
    for rows, expected in (([0, 1, 2], 2), ([1, 0, 2], 1.5)):
        run = mf.Experiment(pd.DataFrame(table).iloc[rows], initial={"A": 1}, responses=["A"])
        assert mf.simulate(decay(HALVING), run)["A"].iloc[-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("column", [{"A (add)": [None, 1]}, {"k": [1, 2]}])
def test_nothing_can_change_at_infinity(column):
    with pytest.raises(mf.DataError, match="at infinity"):
        mf.simulate(decay(), mf.Experiment({"t": [1, np.inf], **column}, initial={"A": 1}))


def test_every_run_gets_the_events_and_the_steady_start():
    table = {"run": ["a", "b"], "t": [1, 1], "before": [1, 2]}
    event = mf.Event(0.5, add={"A": 1})
    runs = mf.read_experiments(table, by="run", events=iter([event]), steady={"u": "before"})
    assert [(run.events, dict(run.steady)) for run in runs] == [((event,), {"u": "before"})] * 2
