"""The caller of IPOPT, with whichever back end is installed, against closed forms."""

import ctypes
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mechfit as mf
from mechfit.numerics.nlp import ipopt, ipopt_library


class Nearest:
    """The point of the unit circle nearest to (3, 4), with x ≤ `most`. Derivatives by x are given in two halves."""

    constraint_lower = constraint_upper = np.ones(1)

    def __init__(self, most=np.inf):
        self.lower, self.upper = np.full(2, -np.inf), np.array([most, np.inf])

    def objective(self, x):
        return np.sum((x - [3, 4]) ** 2)

    def gradient(self, x):
        return 2 * (x - [3, 4])

    def constraints(self, x):
        return np.array([x @ x])

    def jacobianstructure(self):
        return np.zeros(3, int), np.array([0, 1, 0])

    def jacobian(self, x):
        return np.array([x[0], 2 * x[1], x[0]])

    def hessianstructure(self):
        return np.array([0, 1, 0]), np.array([0, 1, 0])

    def hessian(self, x, multipliers, factor):
        return (factor + multipliers[0]) * np.array([1.0, 2, 1])


START = np.array([0.2, 1.0])


def test_repeated_entries_add_up():
    seen = []
    outcome = ipopt.solve(Nearest(), START, observe=seen.append)
    assert outcome.solved
    assert outcome.iterate.x == pytest.approx([0.6, 0.8])
    assert outcome.iterate.multipliers == pytest.approx([4])
    assert len(seen) == outcome.iterations < 10
    assert list(START) == [0.2, 1]


def test_a_warm_start_is_checked():
    y = np.sqrt(0.75)
    multiplier = 4 / y - 1
    exact = ipopt.PrimalDualPoint(
        np.array([0.5, y]), np.array([multiplier]), np.zeros(2), np.array([5 - multiplier, 0])
    )
    outcome = ipopt.solve(Nearest(0.5), exact)
    assert (outcome.status, outcome.iterations) == (0, 0)
    assert outcome.iterate.upper_multipliers == pytest.approx(exact.upper_multipliers)
    outcome = ipopt.solve(Nearest(), exact, {"max_iter": 0})
    assert (outcome.status, outcome.solved) == (-1, False)
    assert "iterations" in outcome.message


@pytest.mark.parametrize("name", ["objective", "gradient", "constraints", "jacobian", "hessian", "observe"])
def test_an_exception_in_a_callback_is_raised(name, capfd):
    def broken(*_):
        raise ZeroDivisionError(name)

    program = Nearest()
    setattr(program, name, broken)
    with pytest.raises(ZeroDivisionError, match=name):
        ipopt.solve(program, START, observe=getattr(program, "observe", None))
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_stops_the_solve():
    seen = []

    def interrupt(x):
        seen.append(x)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ipopt.solve(Nearest(), START, observe=interrupt)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(seen) == 1


def printed(capfd):
    if sys.platform != "win32":
        ctypes.CDLL(None).fflush(None)
    return "".join(capfd.readouterr())


@pytest.mark.parametrize(
    "options",
    [{"max_itr": 5}, {"tol": -1}, {"max_iter": 1.5}, {"max_iter": 2**40}, {"mu_strategy": "x"}, {"tol": None}],
)
def test_a_refused_option_prints_nothing(options, capfd):
    with pytest.raises(mf.DataError, match=next(iter(options))):
        ipopt.solve(Nearest(), START, options)
    assert not printed(capfd)


def test_an_option_may_have_another_type(capfd):
    options = {"max_iter": 1.0, "constr_viol_tol": 1, "expect_infeasible_problem": False, "tol": np.float32(1e-9)}
    assert ipopt.solve(Nearest(), START, options).iterations == 1
    assert not printed(capfd)


def test_the_blas_under_ipopt_gets_one_thread():
    """It is loaded inside the context, in a new process, and must still be limited."""
    script = """
import casadi, pathlib, numpy as np, threadpoolctl
from mechfit._util.computing import computing
from mechfit.numerics.nlp import ipopt
with computing():
    ipopt.solve(ipopt.Parabola(), np.ones(1))
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
assert all(pool["num_threads"] == 1 for pool in pools), pools
if ipopt.backend().name == "casadi" and list(pathlib.Path(casadi.__file__).parent.glob("*tp-openblas*")):
    assert any("casadi" in pool["prefix"] for pool in pools), pools
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(("distribution", "is_official"), [("cyipopt-1.7.0", True), ("cyipopt_wheels-1.7.0", False)])
def test_only_the_official_cyipopt_is_preferred(distribution, is_official, tmp_path, monkeypatch):
    (tmp_path / f"{distribution}.dist-info").mkdir()
    (tmp_path / "cyipopt").mkdir()
    (tmp_path / "cyipopt" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cyipopt", raising=False)
    assert ipopt._has_official_cyipopt() == is_official


def test_without_any_ipopt_the_error_says_how_to_get_one(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setattr(ipopt_library, "_FILE_NAMES", ())
    with pytest.raises(mf.MechfitError, match="conda-forge cyipopt"):
        ipopt.backend.__wrapped__()


def test_the_version():
    assert ipopt.version() >= (3, 11)
