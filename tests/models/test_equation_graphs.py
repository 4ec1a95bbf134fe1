"""The graphs into which a model's equations are compiled, and the copy of the model from which they are traced."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

import mechfit as mf
from mechfit.models.clone import private_copy
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.rule_tracer import RuleTracer
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.options import SolveOptions


def compiled(model):
    return CompiledDAE(RuleTracer(SymbolTable(model, SolveOptions()), {}, {}, (0.0, 1.0)), {}, [], [], True)


def test_a_rate_that_enters_three_balances_is_computed_once():
    rates = compiled(mf.reactors.batch({"A -> B + C": lambda c: pyo.exp(-2 * c.A * c.B) * c.A})).rates
    function = ca.Function("rates", [rates.arguments], [rates.expressions])
    assert [function.instruction_id(k) for k in range(function.n_instructions())].count(ca.OP_EXP) == 1


def test_linear_equations_are_solved_beside_nonlinear_ones_and_after_them():
    m = pyo.ConcreteModel()
    m.y = pyo.Var("abcde", initialize=1.0)
    y = m.y
    m.laws = pyo.ConstraintList()
    for law in (2 * y["a"] == 6, y["b"] ** 3 == 8, abs(y["c"]) + 3 * y["c"] == 4, y["b"] * y["d"] == y["a"] + y["c"]):
        m.laws.add(law)
    m.laws.add(y["e"] + y["d"] == y["a"])
    assert sorted(quantity.name for quantity in compiled(m).structure.z) == ["y[b]", "y[c]"]
    table = mf.simulate(m, mf.Experiment())
    np.testing.assert_allclose([table[f"y[{name}]"][0] for name in "abcde"], [3, 2, 1, 2, 1])


def test_a_copy_shares_no_variable_and_keeps_sums_that_extend_one_another():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda m, k: 10**k, bounds=(0, None))
    m.x[1].fix()
    short = m.x[0] + m.x[1]
    m.sums = pyo.Expression(range(3), initialize=dict(enumerate([short, longer := short + m.x[2], longer + m.x[3]])))
    copy = private_copy(m)
    m.x[0].value = 5
    assert [pyo.value(total) for total in copy.sums.values()] == [11, 111, 1111]
    assert all(variable.parent_component() is copy.x for variable in identify_variables(copy.sums[2]))
    assert [(variable.fixed, variable.lb) for variable in copy.x.values()] == [(k == 1, 0) for k in range(4)]
