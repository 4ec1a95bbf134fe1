"""The verb `from_parmest`: experiments written for Pyomo's parmest or Pyomo.DoE, as a model and experiments.

parmest builds a model for each experiment, with its data and its mesh written into the equations. mechfit wants one
model. So the experiments' equations are compared, and each number that differs between them becomes an input. A
discretised model stays as it is, one large algebraic system, which is why its estimates are parmest's own.

Two experiments have the same *form* if their equations differ only in their numbers. Each form is added to the model
once. The components of the second form have names that begin with `form2.`, and so on. All forms share the parameters.

A model without unknown parameters is one of data reconciliation. An input among its outputs is then a measurement too.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression, inequality
from pyomo.dae import ContinuousSet

from mechfit._util.argument_rules import checked_later
from mechfit._util.checked_calls import caution, checked
from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, ModelError, listing
from mechfit.models.frontend.component_types import check_components
from mechfit.models.frontend.to_casadi import ExpressionTape, flatten
from mechfit.numerics.casadi_functions import Array

_TRIALS = 4
"""The number of random points at which an `Objective` is compared with the sum of squares. A multiple plus a constant
can be matched to any two points, so the others make the test."""
_TRIAL_FACTORS = (0.9, 1.1)
"""A trial point scales each variable by a factor in this range, which keeps its sign and stays near its value."""
_PROPORTIONAL_TOLERANCE = 1e-6
"""The relative difference between an `Objective` and a multiple of the sum of squares that is put down to rounding."""
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms, 0),
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "negation": operator.neg,
    "abs": abs,
    "max": lambda *terms: MaxExpression(terms),
    "min": lambda *terms: MinExpression(terms),
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": lambda *sides: NotEqualExpression(sides),
    "and": lambda a, b: inequality(a.arg(0), a.arg(1), b.arg(1)),
    "if": pyo.Expr_if,
}
"""What builds each operation of an `ExpressionTape` in Pyomo. Any other is the function of its name in `pyo`."""


class _Row(NamedTuple):
    """A constraint or an output. `kind` is "==" or "<=" for an expression that is compared with 0, or else "output"."""

    name: str
    kind: str
    tape: ExpressionTape


def _is_component(node: Any) -> bool:
    """Whether a node of an expression is a variable or a parameter, and not an operation or a plain number."""
    return not node.is_expression_type() and hasattr(node, "parent_component")


def _checked_model(experiment: Any, number: int) -> Any:
    """The labelled model of a parmest experiment, if it can be converted. `number` names it in messages."""
    if not hasattr(experiment, "get_labeled_model"):
        raise DataError(f"Experiment {number} is a {type(experiment).__name__}, which has no get_labeled_model().")
    model = experiment.get_labeled_model()
    if not model.component("experiment_outputs"):
        raise ModelError(f"The model of experiment {number} has no Suffix 'experiment_outputs', or an empty one.")
    if model.component("unknown_parameters") is None:
        caution(
            "A model has no Suffix 'unknown_parameters', so it can be reconciled and has nothing to estimate. To say "
            "that this is meant, give it an empty one."
        )
    check_components(model, takes_tables=True)
    for domain in model.component_objects(ContinuousSet):
        if "scheme" not in domain.get_discretization_info():
            raise ModelError(
                f"'{domain.name}' is not discretised in experiment {number}. Discretise it, or pass the model to "
                "estimate as it is."
            )
    return model


class _LabelledModel:
    """One experiment's Pyomo model, flattened so that it can be compared with those of the others.

    Attributes:
        parameters, inputs: The scalar members of `unknown_parameters` and of `experiment_inputs`, by `id`.
        components: Every scalar variable and parameter, in the order in which the equations meet it. The leaves of the
            rows' tapes are positions in this list.
        errors: The standard deviation of each output that has one.
        outputs: Each output that the model computes or that is reconciled, with its measured value or values.
        rows: The active constraints, and then the outputs.
        form: A key that is equal for models whose equations differ only in their numbers.
        measured_parameters: The names of the unknown parameters that are also listed as outputs.
        objectives: The active objectives that may be meant as a measure of fit.
    """

    def __init__(self, experiment: Any, number: int) -> None:
        self.model = model = _checked_model(experiment, number)
        self.parameters = self._members("unknown_parameters")
        self.inputs = self._members("experiment_inputs")
        self.components: list[Any] = []
        self._positions: dict[int, int] = {}
        self.errors = model.component("measurement_error") or pyo.ComponentMap()
        if not self.parameters and all(error is None for error in self.errors.values()):
            self.errors = model.component("experiment_outputs_std") or self.errors  # the name in parmest's own example
        self.outputs = [
            (output, measured)
            for output, measured in model.experiment_outputs.items()
            if output.is_expression_type() or self.role(output) == "unknown" or not self.parameters
        ]
        self.rows: list[_Row] = []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            self.rows += self._constraint_rows(constraint)
        self.rows += [_Row(output.name, "output", flatten(output, self._leaf, output)) for output, _ in self.outputs]
        for component in [*self.parameters.values(), *self.inputs.values()]:
            self._leaf(component)  # even if no equation has it
        self.form = tuple(map(self._form_key, self.components)), tuple((row.kind, row.tape.steps) for row in self.rows)
        self.measured_parameters = [output.name for output in model.experiment_outputs if id(output) in self.parameters]
        self.objectives = [  # to make the most of a measured output is a goal of the process, and no measure of fit
            objective
            for objective in model.component_data_objects(pyo.Objective, active=True)
            if not any(objective.expr is output for output, _ in self.outputs)
        ]

    def _members(self, suffix: str) -> dict[int, Any]:
        """The scalar components that a Suffix lists, by `id`."""
        members = {}
        for component in self.model.component(suffix) or ():
            for member in component.values() if component.is_indexed() else [component]:
                members[id(member)] = member
        return members

    def _constraint_rows(self, constraint: Any) -> list[_Row]:
        """One row for an equality, and one for each bounded side of an inequality."""
        lower, body, upper = constraint.to_bounded_expression()
        sides = []
        if constraint.equality:
            sides.append((constraint.name, "==", upper, 1))
        else:
            if constraint.has_lb():
                sides.append((f"{constraint.name}_lower", "<=", lower, -1))
            if constraint.has_ub():
                sides.append((constraint.name, "<=", upper, 1))
        return [
            _Row(name, kind, flatten(sign * (body - bound), self._leaf, constraint))
            for name, kind, bound, sign in sides
        ]

    def role(self, component: Any) -> str:
        """Whether a component is a "parameter" to estimate, a known "input", or an "unknown" of the equations."""
        if id(component) in self.parameters:
            return "parameter"
        return "input" if id(component) in self.inputs or component.is_fixed() else "unknown"

    def _form_key(self, component: Any) -> str:
        """What models of one form must agree on: a component's role, and for a parameter its name too."""
        role = self.role(component)
        return role + component.name if role == "parameter" else role

    def _leaf(self, node: Any) -> int | None:
        """A component's position in `components`, which it joins if it is new. Any other node gives None."""
        if not _is_component(node):
            return None
        if id(node) not in self._positions:
            self._positions[id(node)] = len(self.components)
            self.components.append(node)
        return self._positions[id(node)]

    def measurements(self, names: Sequence[str]) -> dict[str, Any]:
        """The data, responses, sigma and weights of an `Experiment`, with the outputs under these names.

        A list of measured values is replicates, whose weights add up to 1.
        """
        sigma, values = {}, {}
        for name, (output, measured) in zip(names, self.outputs, strict=True):
            values[name] = np.ravel(np.array(measured, float))
            if self.errors.get(output) is not None:
                sigma[name] = self.errors[output]
        if not self.parameters:
            return self._to_reconcile(values, sigma)
        if all(np.isnan(column).all() for column in values.values()):
            return {"responses": list(names), "sigma": sigma or None}
        rows = max(map(len, values.values()))
        data = {
            name: np.pad(column, (0, rows - len(column)), constant_values=np.nan) for name, column in values.items()
        }
        weights = {name: 1 / len(column) for name, column in values.items()} if rows > 1 else None
        return {"data": data, "responses": list(names), "sigma": sigma or None, "weights": weights}

    @staticmethod
    def _to_reconcile(values: dict[str, Array], sigma: dict[str, float]) -> dict[str, Any]:
        """The data and sigma of one row. Replicates with weights that add up to 1 amount to their mean."""
        means = {name: np.nan if np.isnan(column).all() else np.nanmean(column) for name, column in values.items()}
        if sigma and (exact := [name for name in means if name not in sigma]):
            caution(f"{listing(exact)} has no measurement_error, so reconcile takes it as exact.")
        return {"data": means, "sigma": sigma or None}


def _to_pyomo(tape: ExpressionTape, leaves: Any, constants: Sequence[Any]) -> Any:
    """The expression of a tape, with `leaves[key]` in place of each leaf and these `constants` in place of its own."""
    values: list[Any] = []
    for name, *operands in tape.steps:
        if name == "leaf":
            values.append(leaves[operands[0]])
        elif name == "constant":
            values.append(constants[operands[0]])
        elif name == "integer":
            values.append(operands[0])
        else:
            operation = name if callable(name) else _OPERATIONS.get(name) or getattr(pyo, name)
            values.append(operation(*(values[k] for k in operands)))
    return values[-1]


def _at_trial_points(expression: Any, points: dict[int, Array], parameters: Container[int]) -> Array:
    """An expression's values at `_TRIALS` random points near the model's values.

    Args:
        expression: An objective or an output.
        points: The trial values of each component, by `id`. New ones are added, so later calls use the same points.
        parameters: The `id`s of the unknown parameters, which are varied even if they are fixed.
    """

    def leaf(node: Any) -> int | None:
        if not _is_component(node):
            return None
        if id(node) not in points:
            factors = np.random.default_rng(len(points)).uniform(*_TRIAL_FACTORS, _TRIALS)
            value = pyo.value(node, exception=False)
            is_known = node.is_fixed() and id(node) not in parameters
            points[id(node)] = np.full(_TRIALS, value) if is_known else (value or 1.0) * factors
        return id(node)

    tape = flatten(expression, leaf, expression)
    keys = [operands[0] for name, *operands in tape.steps if name == "leaf"]
    leaves = [{key: float(points[key][k]) for key in keys} for k in range(_TRIALS)]
    return np.array([pyo.value(_to_pyomo(tape, at, tape.constants)) for at in leaves], float)


def _objectives_that_differ(labelled: Sequence[_LabelledModel]) -> list[str]:
    """The names of the objectives, unless they are constant or add up to a multiple of mechfit's sum of squares."""
    names = [objective.name for experiment in labelled for objective in experiment.objectives]
    if not names:
        return []
    stated = np.zeros(_TRIALS)
    squares = np.zeros(_TRIALS)
    try:
        for experiment in labelled:
            points: dict[int, Array] = {}
            for objective in experiment.objectives:
                stated += int(objective.sense) * _at_trial_points(objective.expr, points, experiment.parameters)
            errors = experiment.errors
            for output, measured in experiment.outputs:
                predicted = _at_trial_points(output, points, experiment.parameters)
                residuals = predicted[:, None] - np.ravel(np.array(measured, float))
                squares += np.nansum(residuals**2, axis=1) / residuals.shape[1] / (errors.get(output) or 1.0) ** 2
    except (ModelError, ArithmeticError, TypeError, ValueError):
        return names
    stated = stated - stated.mean()
    squares = squares - squares.mean()
    is_proportional = squares.any() and np.allclose(
        stated * np.ptp(squares), squares * np.ptp(stated), rtol=_PROPORTIONAL_TOLERANCE, atol=0
    )
    return [] if is_proportional or not np.ptp(stated) else names


def _caution_what_is_left_out(labelled: Sequence[_LabelledModel]) -> None:
    """Warn of objectives and of measured parameters, which parmest would use and the converted problem does not."""
    if objectives := _objectives_that_differ(labelled):
        caution(
            f"The Objective {listing(objectives)} is not used. mechfit minimises the squared errors of "
            "experiment_outputs, so the estimates may differ from parmest's. To weight an output by w, set its "
            "measurement_error to 1/√w. To say that this is meant, deactivate the Objective."
        )
    if measured := [name for experiment in labelled for name in experiment.measured_parameters]:
        caution(
            f"{listing(measured)} is both an unknown parameter and an output, and that measurement is not used. "
            "Give it as Parameter(prior=(mean, sd))."
        )


class _FormBuilder:
    """Adds to a model the equations that a group of experiments share, with `prefix` before the names of their parts.

    Whatever differs between the experiments goes into their `conditions`, or for the start of an unknown `initial`.
    """

    def __init__(self, model: Any, prefix: str, group: Sequence[_LabelledModel]) -> None:
        self.model = model
        self.prefix = prefix
        self.group = group
        self.options: list[dict[str, Any]] = [{"conditions": {}, "initial": {}} for _ in group]

    def build(self) -> list[dict[str, Any]]:
        """Add the form to the model, and return the arguments of each experiment's `Experiment`."""
        first = self.group[0]
        leaves = [self._add_variable(position) for position in range(len(first.components))]
        responses = []
        for position, row in enumerate(first.rows):
            name = self.prefix + row.name
            body = _to_pyomo(row.tape, leaves, self._add_constants(position))
            if row.kind == "output":
                responses.append(name)
                if self.model.component(name) is None:
                    self.model.add_component(name, pyo.Expression(expr=body))
            else:
                self.model.add_component(name, pyo.Constraint(expr=body == 0 if row.kind == "==" else body <= 0))
        return [
            options | labelled.measurements(responses)
            for options, labelled in zip(self.options, self.group, strict=True)
        ]

    def _add_variable(self, position: int) -> Any:
        """The model's variable for one of the form's components. It is fixed unless it is an unknown."""
        first = self.group[0]
        original = first.components[position]
        role = first.role(original)
        counterparts = [labelled.components[position] for labelled in self.group]
        values = [pyo.value(component, exception=False) for component in counterparts]
        name = original.name if role == "parameter" else self.prefix + original.name
        if (variable := self.model.component(name)) is None:
            variable = pyo.Var(initialize=values[0], bounds=getattr(original, "bounds", None))
            self.model.add_component(name, variable)
            variable.fixed = role != "unknown"
        if role == "parameter":
            bounds = {variable.bounds, *(getattr(component, "bounds", (None, None)) for component in counterparts)}
            if len(bounds) > 1:
                caution(
                    f"The experiments give '{name}' different bounds. Those of the first, {variable.bounds}, are used."
                )
        elif role == "input" and any(original is output for output, _ in first.outputs):
            pass  # its measurement takes the place of its value
        elif id(original) in first.inputs or len(set(values)) > 1:
            self._set_in_experiments("conditions" if role == "input" else "initial", name, values)
        return variable

    def _add_constants(self, position: int) -> list[Any]:
        """The numbers in one row, with a new mutable `Param` in place of each that differs between the experiments."""
        row = self.group[0].rows[position]
        constants: list[Any] = list(row.tape.constants)
        by_experiment = [labelled.rows[position].tape.constants for labelled in self.group]
        for k, values in enumerate(zip(*by_experiment, strict=True)):
            if len(set(values)) > 1:
                name = f"{self.prefix}{row.name}.number{k}"
                constants[k] = pyo.Param(initialize=values[0], mutable=True)
                self.model.add_component(name, constants[k])
                self._set_in_experiments("conditions", name, values)
        return constants

    def _set_in_experiments(self, argument: str, name: str, values: Sequence[Any]) -> None:
        """Put each experiment's value, where it has one, in its `conditions` or its `initial`."""
        for options, value in zip(self.options, values, strict=True):
            if value is not None:
                options[argument][name] = value


@checked(experiments=checked_later)
def from_parmest(experiments: Any) -> tuple[pyo.ConcreteModel, list[Experiment], dict[str, float]]:
    """Convert experiments written for parmest or Pyomo.DoE into the first three arguments of `estimate`.

    An experiment without measurements becomes a plan, and its `experiment_inputs` are among its `conditions`.
    Models without unknown parameters, as in parmest's data reconciliation, give the two arguments of `reconcile`.
    An `Objective` is not used. It gets a warning, unless it is the sum of squares that mechfit minimises anyway.

    Args:
        experiments: One object with a method `get_labeled_model()`, or several. Each model needs the Suffixes
            `experiment_outputs` and `unknown_parameters`, and may have `experiment_inputs` and `measurement_error`.
            Without parameters, `experiment_outputs_std` may stand for the last.
            A dynamic model must be discretised, and keeps its mesh.

    Returns:
        One new Pyomo model for all the experiments, an `Experiment` for each in order, and the starting value of each
        unknown parameter by name.

    Raises:
        DataError: There are no experiments, or one has no `get_labeled_model()`.
        ModelError: A model lacks a Suffix that is needed, is not discretised, or has a component that cannot be read.

    Examples:
        The least-squares slope of y = k·x is Σxy / Σx² = 31.05 / 15.25.

        >>> import mechfit as mf
        >>> import pyomo.environ as pyo
        >>> class Run:
        ...     def __init__(self, x, y):
        ...         self.x, self.y = x, y
        ...     def get_labeled_model(self):
        ...         m = pyo.ConcreteModel()
        ...         m.k, m.y = pyo.Var(initialize=1), pyo.Var()
        ...         m.line = pyo.Constraint(expr=m.y == m.k * self.x)
        ...         m.unknown_parameters, m.experiment_outputs = pyo.Suffix(), pyo.Suffix()
        ...         m.unknown_parameters[m.k] = 1
        ...         m.experiment_outputs[m.y] = self.y
        ...         return m
        >>> model, experiments, parameters = mf.from_parmest([Run(1.5, 3.1), Run(2, 3.9), Run(3, 6.2)])
        >>> print(round(mf.estimate(model, experiments, parameters).estimates["k"], 4))
        2.0361
    """
    if not isinstance(experiments, Iterable):
        experiments = [experiments]
    labelled_models = [_LabelledModel(experiment, number) for number, experiment in enumerate(experiments, 1)]
    if not labelled_models:
        raise DataError("The list of experiments is empty.")
    _caution_what_is_left_out(labelled_models)
    by_form = defaultdict(list)
    for labelled in labelled_models:
        by_form[labelled.form].append(labelled)
    model = pyo.ConcreteModel()
    options: dict[_LabelledModel, dict[str, Any]] = {}
    for number, group in enumerate(by_form.values(), 1):
        prefix = f"form{number}." if number > 1 else ""
        options.update(zip(group, _FormBuilder(model, prefix, group).build(), strict=True))
    names = dict.fromkeys(parameter.name for labelled in labelled_models for parameter in labelled.parameters.values())
    starts = {name: model.component(name).value for name in names}
    return model, [Experiment(**options[labelled]) for labelled in labelled_models], starts
