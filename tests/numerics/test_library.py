"""Where the compiled kernels are kept, and that they are the same as their Python source."""

import os
import signal
import threading
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf
from mechfit.numerics import threads
from mechfit.numerics.kernels import library
from mechfit.numerics.kernels.records import Entry


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """The folders that a stand-in for the compiler was run in. The package and the home folder are under tmp_path."""
    folders = []
    monkeypatch.setattr(library, "_compile", lambda output: folders.append(output.parents[1]) or b"code")
    monkeypatch.setattr(library, "_FOLDER", tmp_path / "package")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return folders


def test_it_is_compiled_once_and_again_if_damaged_or_changed(compilations, tmp_path):
    assert library._machine_code() == library._machine_code() == b"code"
    assert compilations == [tmp_path / "package" / "__pycache__"]
    (file,) = compilations[0].iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert library._machine_code() == b"code"
    (tmp_path / "package" / "new.py").write_text("x = 1")
    library._machine_code()
    assert len(compilations) == 3


def test_a_read_only_install_uses_the_home_folder_and_then_a_private_one(compilations, tmp_path):
    (tmp_path / "package").write_text("no folder can be made in a file")
    library._machine_code()
    assert compilations == [tmp_path / "home" / "mechfit"]
    os.environ["XDG_CACHE_HOME"] = str(tmp_path / "package")
    library._machine_code()
    library._machine_code()  # as a worker would, which inherits the environment
    assert compilations[1:] == [Path(os.environ["NUMBA_CACHE_DIR"], "mechfit")]


def test_compiling_is_announced_and_its_failure_explained(monkeypatch, tmp_path, capsys):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba is broken')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mf.MechfitError, match="Numba is broken"):
        library._compile(tmp_path / "kernels")
    assert "is compiling" in capsys.readouterr().err


def saturating():
    """A DAE with a denominator and a bounded root, so that it reaches every part of the stepper."""
    m = pyo.ConcreteModel()
    m.t, m.k, m.K = (
        ContinuousSet(bounds=(0, 1)),
        pyo.Param(initialize=1, mutable=True),
        pyo.Param(initialize=0.3, mutable=True),
    )
    m.S, m.z = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.dS = DerivativeVar(m.S)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.k * m.z[t] / (m.K + m.S[t]))
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 + m.z[t] == m.S[t])
    return m


def test_the_kernels_give_the_same_as_plain_python_which_checks_every_index(monkeypatch):
    run = mf.Experiment({"t": [0.5, 1, 2], "S": [0.76, 0.53, 0.2]}, initial={"S": 1})
    compiled = mf.estimate(saturating(), run, ["k"], tolerance=1e-4)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    monkeypatch.setattr(Entry, "__call__", lambda entry, *arguments: entry.function(*arguments))
    plain = mf.estimate(saturating(), run, ["k"], tolerance=1e-4)
    assert plain.mesh.elements == compiled.mesh.elements
    np.testing.assert_allclose(
        [plain.estimates, plain.std_errors], [compiled.estimates, compiled.std_errors], rtol=1e-9
    )


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1e-9)
    runs = [
        mf.Experiment({"t": [0.5, 1, 2], "S": np.array([0.76, 0.53, 0.2]) * s}, initial={"S": s})
        for s in np.linspace(1, 2, 13)
    ]
    found = set()
    for count in "125":
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        fit = mf.estimate(saturating(), runs, ["k", "K"])
        found.add(np.concatenate([fit.estimates, fit.std_errors, fit.residuals["predicted"]]).tobytes())
    assert len(found) == 1


@pytest.mark.parametrize("count", ["1", "2"])
def test_ctrl_c_stops_the_threads(monkeypatch, count):
    monkeypatch.setenv("NUMBA_NUM_THREADS", count)
    is_stopped, begun = threading.Event(), []

    def task(first, last):
        begun.append(first)
        if first == 0:
            signal.raise_signal(signal.SIGINT)
        assert is_stopped.wait(60)

    with pytest.raises(KeyboardInterrupt):
        threads.share_out(task, 100, 60.0, is_stopped.set)
    assert is_stopped.is_set()
    assert len(begun) <= int(count)
