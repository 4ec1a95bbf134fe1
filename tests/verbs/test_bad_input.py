"""Each mistake gets an error in the user's terms."""

import os
import signal

import numpy as np
import pyomo.environ as pyo
import pytest

import mechfit as mf
from mechfit.numerics.nlp.full_space import FullSpaceNLP
from tests.cases import arrhenius_series, batch, explicit, ode, series, series_data


def fit(model=None, data=None, parameters=("k1", "k2"), **options):
    return mf.estimate(model or series(), batch() if data is None else data, parameters, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(parameters=["K1"]), "no 'K1'.*Did you mean 'k1'"),
        (lambda: fit(data=batch(conditions={"k_2": 1})), "Did you mean 'k2'"),
        (lambda: fit(data=batch(initial={"a": 1})), "Did you mean 'A'"),
        (lambda: fit(data=batch(sigma={"BB": 1})), "Did you mean 'B'"),
        (lambda: fit(values={"kk2": 1}), "Did you mean 'k2'"),
        (lambda: fit(data=batch(initial={"A": 1})), "no initial value for 'B' in experiment 'run1'"),
        (lambda: fit(parameters={"k1": mf.Parameter(5, (0, 1))}), "'k1', 5, is outside its bounds"),
        (lambda: fit(parameters={"k1": mf.Parameter(0, log=True)}), "must be positive"),
        (lambda: fit(parameters=[]), "no parameters"),
        (lambda: fit(parameters={"k1": (0, 1)}), r"Parameter\(bounds=\(0, 1\)\)"),
        (lambda: mf.write_report(fit(), "report.pdf"), "A report is HTML"),
        (lambda: mf.optimize(m := series(), batch(), {"k1": (0, 1)}, maximize=2 * m.B[0]), "as an Expression"),
        (lambda: fit(data=batch(t0=2)), "t = 1 in row 0 .* before the start"),
        (lambda: fit(data=batch(series_data().assign(A=np.nan, B=np.nan))), "no measurements"),
        (lambda: fit(data=mf.Experiment(times=[1], initial={"A": 1, "B": 0})), "no measurements"),
        (lambda: fit(data=batch(series_data().drop(columns="t"))), "no times"),
        (lambda: fit(data=batch(series_data().assign(A=["x"] * 9))), "'A' holds 'x' in row 0"),
        (lambda: fit(data=batch(series_data().assign(A=np.inf))), "not a finite number"),
        (lambda: fit(data=batch(series_data().assign(s=0.0), sigma="s")), "must be positive, and is 0 in row 0"),
        (lambda: fit(data=batch(conditions={"k1": 1})), "both a parameter and an input"),
        (lambda: fit(data=batch(conditions={"A": 1})), "differential state"),
        (lambda: fit(data=[batch(name="a"), batch(name="a")]), "named 'a'"),
        (lambda: fit(data=series_data()), "Wrap a table"),
        (lambda: fit(data=batch({"t": [1, 1], "k2": [1, 2], "A": [1, 1]}), parameters=["k1"]), "two values at t = 1"),
        (lambda: fit(errors="gaussian"), "choices are 'constant'"),
        (lambda: fit(hessian="full"), "'exact'"),
        (lambda: fit(tolerance=0), "tolerance"),
        (lambda: fit(mesh=0), "mesh"),
        (lambda: fit().intervals(95), "level"),
        (lambda: batch(sigma=0), "must be positive"),
        (lambda: batch(weights={"A": -1}), "not be negative"),
        (lambda: mf.Parameter(bounds=(1, 0)), "1 is above 0"),
        (lambda: mf.Parameter(prior=(1, 0)), "must be positive"),
    ],
)
def test_a_mistake_in_the_call(call, words):
    with pytest.raises(mf.DataError, match=words):
        call()


def forgotten_balance(m):
    m.del_component(m.balance_B)


def surplus_equation(m):
    m.r = pyo.Var(m.t)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == m.A[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == m.B[t])


def surplus_start(m):
    m.A[0].fix(1)
    m.start = pyo.Constraint(expr=m.A[0] == 2)


def index_two(m):
    m.del_component(m.balance_B)
    m.flux = pyo.Var(m.t)
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.flux[t])
    m.equilibrium = pyo.Constraint(m.t, rule=lambda m, t: m.B[t] == 2 * m.A[t])


def integer_variable(m):
    m.n = pyo.Var(within=pyo.Integers)
    m.count = pyo.Constraint(expr=m.n == 2)


def nan_at_the_start(m):
    m.r = pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == pyo.log(m.B[t] - 1))


def negative_root(m):
    m.del_component(m.balance_B)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == pyo.sqrt(m.A[t] - 2))


def condition_at_the_end(m):
    m.end = pyo.Constraint(expr=m.B[10] == 0.2)


def constant_parameter(m):
    m.del_component(m.k2)
    m.k2 = pyo.Param(initialize=1)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (forgotten_balance, "under-determined.*'B'"),
        (surplus_equation, "over-determined.*'one' and 'two'"),
        (surplus_start, "over-determined at the start.*'start'"),
        (index_two, "index above 1: 'equilibrium'"),
        (integer_variable, "'n' can take only whole values"),
        (nan_at_the_start, "'law' gives NaN.*'run1'"),
        (negative_root, "'root' gives NaN.*'run1'"),
        (condition_at_the_end, "'end' depends on a value at the last time"),
        (constant_parameter, "mutable=True"),
    ],
)
def test_a_mistake_in_the_model(spoil, words):
    spoil(m := series())
    with pytest.raises(mf.ModelError, match=words):
        fit(m)


def test_something_that_is_no_model():
    with pytest.raises(mf.ModelError, match="ConcreteModel"):
        fit("model.py")


def test_a_response_that_is_nan_at_the_start_values():
    with pytest.raises(mf.ModelError, match="'y' in row 1"):
        mf.estimate(explicit(lambda m: pyo.log(m.a - m.x), a=2), mf.Experiment({"x": [1, 3], "y": [1, 1]}), ["a"])


def test_equations_without_a_solution():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.impossible = pyo.Constraint(expr=m.x**2 == -1)
    with pytest.raises(mf.SolveError, match="'impossible'"):
        mf.simulate(m, mf.Experiment())


def test_a_column_that_matches_nothing():
    with pytest.warns(mf.MechfitWarning, match="'Bee' matches nothing"):
        fit(data=batch(series_data().assign(Bee=1.0, note="text")))
    assert fit(data=batch(series_data().assign(Bee=1.0), columns={"Bee": None})).dof == 16


def test_slips_that_would_pass_for_an_answer():
    with pytest.warns(mf.MechfitWarning, match="as if it were in kelvin"):
        mf.simulate(arrhenius_series(), batch({"t": [1], "T (°C)": [25]}))
    with pytest.warns(mf.MechfitWarning, match="taken as one run"):
        fit(data=batch(series_data().assign(run=list("aaaabbbbb"))))
    with pytest.raises(mf.DataError, match="in min in experiment 'run1', and in s"):
        fit(data=[batch(series_data().rename(columns={"t": f"t ({unit})"})) for unit in ("min", "s")])
    m = arrhenius_series()
    m.T[0], m.T[10] = 290, 320
    with pytest.warns(mf.MechfitWarning, match="only at the two ends"):
        mf.simulate(m, batch())
    m.steps = pyo.Suffix()
    m.steps[m.T] = {0: 290, 2: 320}
    with pytest.warns(mf.MechfitWarning, match="Suffix"):
        mf.simulate(m, batch())


def test_an_input_whose_value_was_baked_in():
    m = ode({"A": lambda m, t: -pyo.value(m.k) * m.A[t]}, k=1)
    with pytest.warns(mf.MechfitWarning, match="No equation uses 'k'"):
        mf.simulate(m, mf.Experiment(times=[1], initial={"A": 1}, conditions={"k": 2}))


def test_ctrl_c_stops_ipopt(monkeypatch):
    calls, objective = [], FullSpaceNLP.objective

    def interrupted(self, x):
        calls.append(x)
        os.kill(os.getpid(), signal.SIGINT)
        return objective(self, x)

    monkeypatch.setattr(FullSpaceNLP, "objective", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit()
    assert len(calls) == 1
