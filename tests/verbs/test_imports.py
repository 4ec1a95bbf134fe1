"""What a script has to import. Each is run in a new interpreter."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mechfit as mf

PLAIN_FIT = """
import mechfit as mf
model = mf.reactors.batch(["A -> B"])
run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.51, 0.24, 0.13, 0.06]}, initial={"A": 1, "B": 0})
mf.simulate(mf.estimate(model, run, {"k1": 1.0}), run)
"""
HEAVY = {
    *("scipy.stats", "scipy.integrate", "scipy.interpolate", "scipy.signal"),
    *("pint", "matplotlib", "networkx", "statsmodels", "jinja2", "loky", "SALib", "tqdm", "python_calamine"),
    *("mechfit.design", "mechfit.interop", "mechfit.report", "mechfit.storage"),
    *("mechfit.estimation.uncertainty", "mechfit.estimation.filtering", "mechfit.estimation.selection"),
}


def output_of(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_plain_fit_imports_nothing_heavy():
    assert not HEAVY & set(output_of(f"{PLAIN_FIT}\nimport sys; print(*sys.modules)").split())


def test_the_import_alone_registers_the_solver_and_leaves_pyomo_whole():
    output_of(
        """
import mechfit
assert set(mechfit.__all__) <= set(dir(mechfit))

import numpy as np
import pyomo.environ as pyo
m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=1)
m.square = pyo.Constraint(expr=np.float64(2) * m.x**2 == 8)
pyo.SolverFactory("mechfit.ipopt").solve(m)
assert abs(m.x.value - 2) < 1e-6

from pyomo.common.dependencies import scipy, scipy_available
assert scipy_available and scipy.stats.norm.cdf(0) == 0.5
"""
    )


def test_each_public_name_is_the_one_that_a_type_checker_sees():
    statements = ast.walk(ast.parse(Path(mf.__file__).read_text(encoding="utf-8")))
    homes = {alias.name: each.module for each in statements if isinstance(each, ast.ImportFrom) for alias in each.names}
    for name in mf.__all__:
        assert getattr(mf, name) is getattr(sys.modules[homes[name]], name)
    with pytest.raises(AttributeError, match="estimat"):
        _ = mf.estimat
