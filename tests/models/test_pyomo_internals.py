"""Each private name of Pyomo's still means what mechfit takes it to mean, and only one module uses any."""

import ast
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus

import mechfit
from mechfit.models import pyomo_internals as internals

MODULE = Path(internals.__file__)
TESTED = set()


def covers(*names):
    """Record which private names a test checks."""
    TESTED.update(names)
    return lambda test: test


def ramp(m, t):
    return 1 + t


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=ramp, bounds=lambda m, t: (-5, 9 + t), domain=pyo.NonNegativeReals)
    m.dx = DerivativeVar(m.x)
    return m


@covers("_rule", "_fcn")
def test_a_rule_can_be_found_called_and_replaced(m):
    m.e = pyo.Expression(m.t, rule=ramp)
    m.listed = pyo.Expression(m.t, initialize={0: 1, 1: 2})
    assert internals.function_of(internals.rule_of(m.e)) is ramp
    assert internals.callable_rule_of(m.e)(m, 0.5) == 1.5
    assert internals.callable_rule_of(m.listed) is internals.function_of(internals.rule_of(m.listed)) is None
    internals.set_rule(m.e, lambda m, t: 7)
    m.t.add(0.5)
    assert pyo.value(m.e[0.5]) == 7


@covers("_domain_var", "_range_var", "_domain_pts", "_range_pts", "_bound_type")
def test_a_piecewise_keeps_its_points(m):
    m.y = pyo.Var(m.t)
    m.table = pyo.Piecewise(m.t, m.y, m.x, pw_pts=[0, 1, 10], f_rule=[0, 2, 3], pw_constr_type="EQ")
    x, y = internals.piecewise_variables(m.table)
    assert x is m.x
    assert y is m.y
    assert internals.piecewise_points(m.table[1]) == ([0, 1, 10], [0, 2, 3])
    assert internals.is_piecewise_equation(m.table[1])


@covers("_points", "_simplices", "_linear_functions", "_expressions")
def test_a_piecewise_linear_function_keeps_its_pieces_and_calls(m):
    from pyomo.contrib.piecewise import PiecewiseLinearFunction

    m.f = PiecewiseLinearFunction(tabular_data={0: 0, 1: 2, 3: 3})
    corners, function = internals.linear_pieces(m.f)[1]
    assert (corners, function(2), function.slope) == ([(1,), (3,)], 2.5, 0.5)
    assert m.f(m.x[0]) is internals.calls_of(m.f)[0]


def test_an_integral_keeps_its_integrand(m):
    m.first = Integral(m.t, wrt=m.t, rule=ramp)
    m.second = Integral(m.t, wrt=m.t, rule=lambda m, t: 5 * t)
    assert [internals.integrand_of(integral)(m, 2) for integral in (m.first, m.second)] == [3, 10]


@covers("_rule_init", "_rule_bounds", "_rule_domain")
def test_the_rules_of_a_var_can_be_called_and_dropped(m):
    assert internals.initial_value_rule(m.x)(m, 2) == internals.value_rule(m.x)(m, 2) == 3
    assert internals.bounds_rule(m.x)(m, 2) == (-5, 11)
    assert internals.domain_rule(m.x)(m, 2, m.x) is pyo.NonNegativeReals
    internals.drop_variable_rules(m.x)
    m.t.add(0.5)
    assert (m.x[0.5].value, m.x[0.5].bounds) == (None, (None, None))


@covers("_default", "_default_val")
def test_the_default_of_a_param_is_in_one_of_two_attributes(m):
    m.p = pyo.Param(m.t, default=ramp, mutable=True)
    (name,) = {"_default", "_default_val"} & vars(m.p).keys()
    assert name in internals.RULE_ATTRIBUTES
    assert internals.needs_extending(m.p) == (name == "_default_val")
    assert (internals.value_rule(m.p) or getattr(m.p, name))(m, 2) == 3


@covers("_data")
def test_looking_among_the_stored_members_builds_none(m):
    m.t.add(0.5)
    assert internals.stored_members(m.x).get(0.5) is None
    assert m.x[0.5] is internals.stored_members(m.x)[0.5]


@covers("_lb", "_ub")
def test_stored_bounds_are_as_they_were_given(m):
    m.limit = pyo.Param(initialize=4, mutable=True)
    m.x[0].setub(m.limit)
    lower, upper = internals.stored_bounds(m.x[0])
    assert lower == -5
    assert upper is m.limit


@covers("_domain")
def test_a_detached_variable_has_the_bounds_of_its_domain(m):
    assert internals.detached_variable(m.x, pyo.UnitInterval).bounds == (0, 1)
    assert len(m.x) == 2


@covers("_index", "_value", "_getitem_when_not_present")
def test_a_param_can_be_given_members_that_it_does_not_hold(m):
    m.p = pyo.Param(m.t, mutable=True)
    member = internals.detached_param(m.p, 1)
    internals.store_param_value(member, 3.0)
    internals.supply_missing_members(m.p, lambda index: member)
    assert m.p[1] is member
    assert (internals.stored_index(member), pyo.value(member), internals.stored_index(m.x[1])) == (1, 3.0, 1)
    assert not internals.stored_members(m.p)


@covers("_constructed", "_setitem_when_not_present")
def test_an_immutable_param_can_be_extended(m):
    m.p = pyo.Param(m.t, initialize=ramp)
    m.t.add(0.5)
    internals.extend_param(m.p, internals.rule_of(m.p))
    assert internals.stored_members(m.p)[0.5] == 1.5
    assert vars(m.p)["_constructed"] is m.p.is_constructed() is True


@covers("_derivative")
def test_a_state_refers_to_its_derivative(m):
    assert internals.has_derivative(m.x)
    assert not internals.has_derivative(m.dx)
    ((sets, reference),) = internals.derivative_references(m.x).items()
    assert reference() is m.dx
    internals.set_derivative_references(m.x, {sets: lambda: "replaced"})
    assert internals.derivative_references(m.x)[sets]() == "replaced"


@covers("_expr", "_disc_eq", "_cont_eq")
def test_what_a_discretisation_adds(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=2, scheme="LAGRANGE-LEGENDRE")
    constraints = list(m.component_objects(pyo.Constraint))
    assert sum(internals.discretised_derivative(constraint) is m.dx for constraint in constraints) == 1
    assert sum(internals.is_continuity_equation(constraint, "t") for constraint in constraints) == 1
    assert vars(m.dx)[internals.DERIVATIVE_RULE_ATTRIBUTES[0]] is m.dx.get_derivative_expression()


@covers("_ReferenceDict", "_ReferenceSet")
def test_a_reference_holds_its_members_in_special_containers(m):
    reference = pyo.Reference(m.x[:])
    members, indices = internals.REFERENCE_CONTAINERS
    assert isinstance(internals.stored_members(reference), members)
    assert list(indices(m.x[:])) == [0, 1]


@covers("_time")
def test_the_name_of_a_flowsheets_time(m):
    core = pytest.importorskip("idaes.core")
    m.fs = core.FlowsheetBlock(dynamic=False)
    assert m.fs.time.local_name == internals.FLOWSHEET_TIME_NAME


@covers("_units", "_PyomoUnit", "_get_pint_unit")
def test_units(m):
    m.T = pyo.Var(units=pyo.units.K)
    assert internals.declared_units(m.x) is None
    assert internals.is_pyomo_unit(internals.declared_units(m.T))
    assert not internals.is_pyomo_unit(m.T)
    assert internals.pint_unit(internals.declared_units(m.T)) == pyo.units.pint_registry.kelvin


@covers("_grad", "_hess", "_fgh")
def test_the_callbacks_of_an_external_function(m):
    m.apart, m.joint = pyo.ExternalFunction(abs, min, max), pyo.ExternalFunction(fgh=ramp)
    assert internals.python_callbacks(m.apart) == (abs, min, max, None)
    assert internals.python_callbacks(m.joint) == (None, None, None, ramp)
    assert internals.called_function(m.apart(m.x[0])) is m.apart


@covers("_function", "_evaluate")
def test_a_compiled_function_can_be_evaluated_without_its_library(m):
    m.f = pyo.ExternalFunction(library="absent", function="cbrt")
    assert internals.library_function_name(m.f) == "cbrt"
    original = internals.library_evaluator()
    internals.set_library_evaluator(lambda function, arguments, fixed, order: (2 * arguments[0], None, None))
    try:
        assert pyo.value(m.f(m.x[1])) == 4
    finally:
        internals.set_library_evaluator(original)


@covers("_smap", "_cuid")
def test_a_solution_can_be_loaded_by_its_labels(m):
    results = SolverResults()
    results.solver.status = SolverStatus.ok
    solution, symbols = internals.add_solution(results)
    solution.status = SolutionStatus.optimal
    symbols.addSymbol(m.x[1], "v0")
    solution.variable["v0"] = {"Value": 6.0}
    m.solutions.load_from(results)
    assert m.x[1].value == 6


def test_the_slots_of_a_member_are_all_of_its_state(m):
    slots = internals.slots_of(type(m.x[0]))
    state = [mapper(True, getattr(m.x[0], name)) if mapper else getattr(m.x[0], name) for name, mapper in slots.items()]
    assert list(map(id, state)) == list(map(id, m.x[0].__getstate__()))
    assert internals.slots_of(type(m.x)) is None


def private_names(path):
    """The private names that a file imports from Pyomo, spells as a string, or takes from anything but `self`."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) not in ("self", "cls"):
            found.add(node.attr)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            found.add(node.value)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith(("pyomo", "idaes")):
            found.update([*node.module.split("."), *(alias.name for alias in node.names)])
    return {name for name in found if re.fullmatch(r"_[A-Za-z]\w*", name)}


def test_every_private_name_has_a_test():
    assert private_names(MODULE) == TESTED


def test_no_other_module_uses_a_private_name():
    others = [path for path in Path(mechfit.__file__).parent.rglob("*.py") if path != MODULE]
    assert {str(path): used for path in others if (used := private_names(path) & TESTED)} == {}
