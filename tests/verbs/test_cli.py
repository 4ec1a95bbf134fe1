"""The command line."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mechfit as mf
from mechfit.cli import main
from tests.cases import DEMO_ESTIMATES, EXAMPLES

MODEL, DATA = str(EXAMPLES / "two_batches.py"), str(EXAMPLES / "two_batches.csv")
START = ["--initial", "A=1", "--initial", "B=0"]
FIT = ["fit", MODEL, DATA, "-p", "k1", "-p", "E1", "-p", "k2=0.1", "-p", "E2", "--by", "run", *START]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fit_then_simulate_then_report(tmp_path, capsys):
    assert main([*FIT, "--bounds", "k1=0:", "--log", "k2", "--save", "fit.json", "--report", "first.html"]) == 0
    assert "0.70819" in capsys.readouterr().out
    assert list(mf.load("fit.json").estimates) == pytest.approx(DEMO_ESTIMATES, abs=1e-6)
    assert main(["simulate", MODEL, "--times", "0:2:3", "--fit", "fit.json", *START]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out)).A) == pytest.approx(
        np.exp(-0.708191 * np.arange(3)), rel=1e-5
    )
    assert main(["report", "fit.json"]) == 0
    assert (tmp_path / "fit.html").read_text("utf-8") == (tmp_path / "first.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ([*FIT, "-p", "kk"], 2, "no 'kk'"),
        ([*FIT, "--save", DATA], 2, "also an input"),
        ([*FIT, "--report", "nowhere/r.html"], 2, "Cannot write"),
        ([*FIT, "--log", "k3"], 2, "Add -p k3"),
        (["fit", MODEL, "absent.csv", "-p", "k1"], 2, "Cannot read 'absent.csv'"),
        (["fit", "absent.py", DATA, "-p", "k1"], 2, "no model file"),
        (["simulate", "broken.py", "--times", "1"], 2, "line 2: NameError"),
        (["simulate", "empty.py", "--times", "1"], 2, "must define `model`"),
        (["simulate", MODEL, "--times", "900", *START, "--set", "k1=-1", "--set", "A=1e300"], 1, "stops at"),
        (["report", DATA, "-o", "r.html"], 2, "not JSON"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(tmp_path, capsys, arguments, code, words):
    (tmp_path / "broken.py").write_text("x = 1\nmodel = pyo.ConcreteModel()\n")
    (tmp_path / "empty.py").write_text("")
    assert main(arguments) == code
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--by", "run"], "--by has no effect"),
        (["--no-dayfirst"], "--dayfirst has no effect"),
        (["--set", "k1=1", "--set", "k1=2"], "--set is given more than once for 'k1'"),
    ],
)
def test_an_option_without_effect_is_named(capsys, more, words):
    assert main(["simulate", MODEL, "--times", "1", *START, *more]) == 0
    assert words in capsys.readouterr().err


TANK = """
from tests.simulation.events.references import driven
model = driven({"y": lambda m, t: m.k * (m.u[t] - m.y[t])}, {"u": 0}, k=0.5, lag=1)
"""


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--steady", "--condition", "u=2"], [2, 2]),
        (["--before", "u=1", "--condition", "u=2"], [2 - np.exp(-1.5), 2]),
        (["--initial", "y=0", "--event", "1, 2: y += 1"], [np.exp(-1) + np.exp(-0.5), 0]),
        (["--initial", "y=0", "--event", "lag: u=1, y=2"], [1 + np.exp(-1), 1]),
        (["--initial", "y=1", "--event", "once y < 0.5: y = 1"], [2 * np.exp(-1.5), 0]),
    ],
)
def test_events_and_steady_states(tmp_path, capsys, options, expected):
    (tmp_path / "tank.py").write_text(TANK)
    assert main(["simulate", "tank.py", "--times", "3,inf", *options]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out)).y) == pytest.approx(expected, abs=1e-5)


def test_a_fit_of_a_file_with_doses_and_a_sample_at_infinity(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    (tmp_path / "run.csv").write_text("t,y,y (add)\n1,1,1\n2,1.5,\n3,1.25,\n∞,1,\n", "utf-8")
    assert main(["fit", "tank.py", "run.csv", "-p", "k", "--steady", "--condition", "u=1", "--save", "fit.json"]) == 0
    assert mf.load("fit.json").estimates["k"] == pytest.approx(np.log(2), rel=1e-5)


@pytest.mark.parametrize("text", ["2", "2: A", ": A += 1", "T >= 3: A = 1", "2: A += 1, A += 2", "1, A > 2: A = 0"])
def test_a_malformed_event_is_refused(capsys, text):
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", MODEL, "--times", "1", "--event", text])
    assert "--event" in capsys.readouterr().err.splitlines()[-1]


def test_the_command_and_the_demo_as_processes(tmp_path):
    done = subprocess.run([sys.executable, "-m", "mechfit", "fit", "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "--initial" in done.stdout
    done = subprocess.run([sys.executable, "-m", "mechfit", *FIT, "-p", "k1=x"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr


LINE = """import pyomo.environ as pyo
model = m = pyo.ConcreteModel()
m.x, m.a, m.s = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
m.y = pyo.Expression(expr=m.a * m.x)
m.noise = pyo.Expression(expr=m.s * m.x)
"""
Y = np.array([[1.0, 1.2], [2.1, 1.9], [3.2, 2.8]])


def fit_line(tmp_path, *options):
    (tmp_path / "line.py").write_text(LINE)
    pd.DataFrame({"lot": np.repeat([*"pqr"], 2), "x": 1.0, "y": Y.ravel()}).to_csv("lots.csv", index=False)
    assert main(["fit", "line.py", "lots.csv", "-p", "a", "--save", "fit.json", *options]) == 0
    return mf.load("fit.json")


def test_groups_and_random_effects(tmp_path):
    means = Y.mean(axis=1)
    assert fit_line(tmp_path, "--local", "a=lot").estimates.to_dict() == pytest.approx({"a@p": 1.1, "a@q": 2, "a@r": 3})
    assert list(fit_line(tmp_path, "--local", "a", "--by", "lot").estimates) == pytest.approx(means)
    for options in (["--random", "a=lot"], ["--random", "a", "--by", "lot"]):
        spread = fit_line(tmp_path, *options, "--sigma", "y=0.1").spread["a"]
        assert spread**2 == pytest.approx(means.var() - 0.01 / 2, rel=1e-3)


def test_errors_by_response_formulas_and_uncertain_inputs(tmp_path, capsys):
    for errors in ("log", "y=log"):
        assert fit_line(tmp_path, "--errors", errors).estimates["a"] == pytest.approx(np.exp(np.log(Y).mean()))
    assert fit_line(tmp_path, "-p", "s", "--sigma", "y=noise").estimates["s"] == pytest.approx(Y.std(), rel=1e-5)
    assert len(fit_line(tmp_path, "--sigma", "y=0.5", "--sigma", "x=0.1").reconciled) == Y.size
    assert main(["fit", "line.py", "lots.csv", "-p", "a", "--errors", "log", "--errors", "y=huber"]) == 2
    assert "either one model" in capsys.readouterr().err


def test_the_start_counts_if_asked():
    pd.DataFrame({"t": [0, 1, 2], "A": [1.01, 0.5, 0.24]}).to_csv("run.csv", index=False)
    assert main(["fit", MODEL, "run.csv", "-p", "k1", *START, "--count-start", "--save", "fit.json"]) == 0
    assert len(mf.load("fit.json").residuals) == 3


def test_reconcile(tmp_path):
    (tmp_path / "line.py").write_text(LINE)
    pd.DataFrame({"x": [1.0, 2.0], "y": [1.2, 1.8]}).to_csv("meters.csv", index=False)
    sigmas = ["--sigma", "x=0.1", "--sigma", "y=0.1"]
    assert main(["reconcile", "line.py", "meters.csv", *sigmas, "-o", "out.csv", "--report", "out.html"]) == 0
    table = pd.read_csv("out.csv")
    assert list(table["reconciled"][table["name"] == "y"]) == pytest.approx([1.1, 1.9])
