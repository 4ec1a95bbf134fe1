"""Every private name of Pyomo's that mechfit uses.

mechfit builds a model at times and positions that the user never declared, so it needs the rules behind the
components, which Pyomo does not publish. Any release of Pyomo may change these names. No other module touches one,
and tests/models/test_pyomo_internals.py checks each against the installed Pyomo.

An *initializer* is Pyomo's wrapper of a rule, a dict or a constant, and is called as `initializer(block, index)`.
A *member* is one entry of a component, such as `m.c[0.5]`. The functions that change a component are meant for
mechfit's private copy of a model.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.autoslots import AutoSlots
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.param import ParamData
from pyomo.core.base.reference import _ReferenceDict, _ReferenceSet
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.base.var import VarData
from pyomo.core.expr.symbol_map import SymbolMap

RULE_ATTRIBUTES = ("_rule", "_rule_init", "_rule_bounds", "_default", "_default_val", "_fcn", "_grad", "_hess", "_fgh")
"""The attributes in which components keep the user's functions."""
DERIVATIVE_RULE_ATTRIBUTES = ("_expr", *RULE_ATTRIBUTES)
"""The same for a DerivativeVar, which once discretised also keeps a function for its difference formula."""
REFERENCE_CONTAINERS = (_ReferenceDict, _ReferenceSet)
"""The classes through which a `Reference` reaches the members that it stands for."""
FLOWSHEET_TIME_NAME = "_time"
"""The local name of an IDAES flowsheet's time set, which users know as `time`."""


# Rules


def rule_of(component: Any) -> Any:
    """The initializer of a Constraint, Expression, Objective or Param, or None if it has none."""
    return getattr(component, "_rule", None)


def callable_rule_of(component: Any) -> Any:
    """The component's initializer if it can be called at a new index, which one made from a dict cannot, or None."""
    rule = rule_of(component)
    return None if rule is None or rule.contains_indices() else rule


def set_rule(component: Any, rule: Callable[..., Any]) -> None:
    """Replace the rule from which an Expression or an Integral builds its new members."""
    component._rule = Initializer(rule)


def function_of(initializer: Any) -> Any:
    """The Python function that an initializer wraps, or None if it holds data or is None itself."""
    return getattr(initializer, "_fcn", None)


def integrand_of(integral: Any) -> Callable[..., Any]:
    """The user's rule of an Integral, which Pyomo hides behind a rule for the trapezoidal sum."""
    return integral._rule._fcn.__globals__["rule"]


def initial_value_rule(variable: Any) -> Any:
    """The initializer made from a Var's `initialize=`, or None."""
    return getattr(variable, "_rule_init", None)


def value_rule(component: Any) -> Any:
    """The initializer that computes the values of a Var or a Param, or None if no function gives them."""
    rules = (getattr(component, name, None) for name in ("_rule_init", "_rule", "_default"))
    return next((rule for rule in rules if function_of(rule) is not None), None)


def bounds_rule(variable: Any) -> Any:
    """The initializer made from a Var's `bounds=`, or None."""
    return variable._rule_bounds


def domain_rule(variable: Any) -> Any:
    """The initializer made from a Var's `domain=`. It is called as `rule(block, index, variable)`."""
    return variable._rule_domain


def variable_rules(variable: Any) -> list[Any]:
    """The initializers of a Var's values, bounds and domain, as far as it has them."""
    return [rule for rule in (variable._rule_init, variable._rule_bounds, variable._rule_domain) if rule is not None]


def drop_variable_rules(variable: Any) -> None:
    """Make a Var build its new members as free real numbers, without calling any function of the user's."""
    variable._rule_init = variable._rule_bounds = None
    variable._rule_domain = lambda *_: pyo.Reals


# Members


def stored_members(component: Any) -> Any:
    """The component's live mapping from index to member. Unlike `component[index]`, a look-up builds nothing."""
    return component._data


def stored_index(member: Any) -> Any:
    """A member's index. Unlike `member.index()`, this also works for a member that its component does not hold."""
    return member._index


def stored_bounds(member: Any) -> tuple[Any, Any]:
    """A Var member's lower and upper bound as they were given: not evaluated, and not narrowed by its domain."""
    return member._lb, member._ub


def detached_variable(variable: Any, domain: Any) -> Any:
    """A new member of a Var, which the Var does not hold."""
    member = VarData(variable)
    member._domain = domain
    return member


def detached_param(param: Any, index: Any) -> Any:
    """A new member of a Param, which has no value yet and which the Param does not hold."""
    member = ParamData(param)
    member._index = index
    return member


def store_param_value(member: Any, value: Any) -> None:
    """Give a Param's member a value, without Pyomo's checks of its domain and units."""
    member._value = value


def supply_missing_members(param: Any, supplier: Callable[[Any], Any]) -> None:
    """Make `param[index]` return `supplier(index)` wherever the Param holds no member."""
    param._getitem_when_not_present = supplier


def needs_extending(param: Any) -> bool:
    """Whether this is a Param of Pyomo before 6.11, which does not call its rule when its index set grows."""
    return hasattr(param, "_default_val")


def extend_param(param: Any, rule: Any) -> None:
    """Give a Param the value of its rule at each index that has none."""
    param._constructed = False  # or an immutable one takes no values
    for index in [index for index in param.index_set() if index not in param._data]:
        param._setitem_when_not_present(index, rule(param.parent_block(), index))
    param._constructed = True


def slots_of(kind: Any) -> dict[str, Any] | None:
    """The slots of one of Pyomo's classes, or None if its instances keep more than those.

    Each has None, or a function `mapper(encode, value)` that converts its value for a copy and back again.
    """
    if (layout := getattr(kind, "__auto_slots__", None)) is None:
        return None
    is_standard = all(
        getattr(kind, name) is getattr(AutoSlots.Mixin, name) for name in ("__getstate__", "__setstate__")
    )
    if layout.has_dict or not is_standard:
        return None
    return {name: layout.slot_mappers.get(k) for k, name in enumerate(layout.slots)}


# pyomo.dae


def has_derivative(variable: Any) -> bool:
    """Whether a DerivativeVar was declared of this Var."""
    return hasattr(variable, "_derivative")


def derivative_references(variable: Any) -> Mapping[Any, Callable[[], Any]]:
    """A weak reference to each DerivativeVar of a Var, by the sets with respect to which it is taken."""
    return getattr(variable, "_derivative", {})


def set_derivative_references(variable: Any, references: Mapping[Any, Callable[[], Any]]) -> None:
    """Replace what `derivative_references` returns. Any function of no arguments can serve as a reference."""
    variable._derivative = references


def discretised_derivative(constraint: Any) -> Any:
    """The component that a Constraint discretises, if its name is that of a discretisation equation of pyomo.dae.

    For any other name this is the Constraint itself.
    """
    return constraint.parent_block().component(constraint.local_name.removesuffix("_disc_eq"))


def is_continuity_equation(constraint: Any, set_name: str | None) -> bool:
    """Whether Legendre collocation has added this Constraint to join the finite elements of the named set."""
    return constraint.local_name.endswith(f"_{set_name}_cont_eq")


# Piecewise-linear tables


def piecewise_variables(piecewise: Any) -> tuple[Any, Any]:
    """The argument and the value of a Piecewise, each a Var or a member of one."""
    return piecewise._domain_var, piecewise._range_var


def piecewise_points(member: Any) -> tuple[Any, Any]:
    """The break points of a member of a Piecewise, and its values there."""
    return member._domain_pts, member._range_pts


def is_piecewise_equation(member: Any) -> bool:
    """Whether a member of a Piecewise has pw_constr_type="EQ"."""
    return member._bound_type.name == "Equal"


def linear_pieces(member: Any) -> list[tuple[list[Any], Callable[..., Any]]]:
    """The corners and the function of each piece of a member of a PiecewiseLinearFunction."""
    corners = ([member._points[k] for k in simplex] for simplex in member._simplices)
    return list(zip(corners, member._linear_functions, strict=True))


def calls_of(member: Any) -> Any:
    """The indexed Expression in which a member of a PiecewiseLinearFunction keeps each call with a variable."""
    return member._expressions


# Units


def declared_units(component: Any) -> Any:
    """The `units=` of a Var or a Param. It is None if there are none, and for any other component."""
    return getattr(component, "_units", None)


def is_pyomo_unit(node: Any) -> bool:
    """Whether a leaf of an expression is a unit, such as `pyo.units.K`."""
    return isinstance(node, _PyomoUnit)


def pint_unit(unit: Any) -> Any:
    """The unit of the pint library behind one of Pyomo's."""
    return unit._get_pint_unit()


# External functions


def called_function(node: Any) -> Any:
    """The ExternalFunction that a node of an expression calls."""
    return node._fcn


def library_function_name(function: Any) -> str:
    """The name that an ExternalFunction has in its compiled library."""
    return function._function


def python_callbacks(function: Any) -> tuple[Any, Any, Any, Any]:
    """The `function=`, `gradient=`, `hessian=` and `fgh=` of a Python ExternalFunction, each None if not given."""
    return function._fcn, function._grad, function._hess, function._fgh


def library_evaluator() -> Callable[..., Any]:
    """The method that evaluates every compiled ExternalFunction: `(function, arguments, fixed, order) -> (f, g, h)`."""
    return AMPLExternalFunction._evaluate


def set_library_evaluator(evaluator: Callable[..., Any]) -> None:
    """Replace what `library_evaluator` returns, for the whole process."""
    AMPLExternalFunction._evaluate = evaluator


# Solver results


def add_solution(results: Any) -> tuple[Any, SymbolMap]:
    """A new solution in a `SolverResults`, and the map through which `load_from` will read its labels."""
    solution = results.solution.add()
    solution._cuid = False  # the labels are symbols of the map, and not component identifiers
    results._smap = SymbolMap()
    return solution, results._smap
