"""Functions of the estimated parameters, such as a Péclet number, which a study reports beside them."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from mechfit._util.argument_rules import name_list
from mechfit.errors import DataError, listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.uncertainty.propagation import ParameterFormula, compile_formulas
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.parameter_table import join_label


def read_derived(name: str, given: Any) -> dict[str, str | ParameterFormula]:
    """Read derived quantities: by its name, each one's formula or the name of its component."""
    if not isinstance(given, Mapping):
        given = [(entry, entry) for entry in name_list(name, given)]
    found = {}
    for key, entry in given.items() if isinstance(given, Mapping) else given:
        entry = entry.name if hasattr(entry, "parent_block") else entry
        if not isinstance(key, str) or not (isinstance(entry, str) or callable(entry)):
            raise DataError(
                f"{name} takes names of the model's components, or a dict from a name to a function of the "
                "parameters, as in {'Pe': lambda p: 200 * p['v'] / p['D']}."
            )
        found[key] = entry
    return found


class DerivedQuantities:
    """The derived quantities as one differentiable function of the parameters, in the user's units.

    It is compiled, so it can be sent to other processes, which a user's `lambda` cannot.

    Attributes:
        labels: The name of each. A component that differs between runs has one for each, such as `Pe@run1`.
        truth: The value of each at the true parameters.
    """

    def __init__(self, derived: Mapping[str, str | ParameterFormula], spec: EstimationSpec, truth: pd.Series) -> None:
        symbols = ca.SX.sym("p", len(truth))
        components = [entry for entry in derived.values() if isinstance(entry, str)]
        problem = EstimationProblem(spec, components) if components else None
        expressions: list[tuple[str, ca.SX]] = []
        for name, entry in derived.items():
            if not isinstance(entry, str):
                formula = compile_formulas(truth.index, {name: entry})
                expressions.append((name, ca.substitute(formula.expressions, formula.arguments, symbols)))
                continue
            assert problem is not None
            members = problem.bound_model.symbol_table.find(entry, "derived")
            for quantity in members:
                label = name if len(members) == 1 else name + quantity.name.removeprefix(entry)
                by_group = _of_component(problem, quantity, symbols)
                expressions += [(join_label(label, group), each) for group, each in by_group.items()]
        self.labels = [label for label, _ in expressions]
        every = pd.Index([*truth.index, *self.labels])
        if every.has_duplicates:
            raise DataError(f"{listing(every[every.duplicated()])} in derived is already a row of the study.")
        values = ca.vertcat(ca.SX(0, 1), *(expression for _, expression in expressions))
        self._function = ca.Function("derived", [symbols], [values, ca.jacobian(values, symbols)])
        self.truth = self._linearised(truth.to_numpy())[0]
        if undefined := [label for label, value in zip(self.labels, self.truth, strict=True) if not np.isfinite(value)]:
            raise DataError(f"{listing(undefined)} in derived has no finite value at the true parameters.")

    def _linearised(self, parameters: Array) -> tuple[Array, Array]:
        values, jacobian = self._function(parameters)
        return values.full().ravel(), jacobian.full()

    def of_fit(self, fit: Fit, level: float) -> Array:
        """The rows of the values, the standard errors, and the ends of the intervals that `propagate` would give."""
        if not self.labels:
            return np.zeros((4, 0))
        values, jacobian = self._linearised(fit.estimates.to_numpy())
        errors = fit.propagate(values, jacobian)
        half_widths = fit._quantiles_of(jacobian, level) * errors
        return np.array([values, errors, values - half_widths, values + half_widths])


def _of_component(problem: EstimationProblem, quantity: ModelQuantity, symbols: ca.SX) -> dict[str | None, ca.SX]:
    """A component in terms of the parameters: under None if all runs share it, and otherwise by run or by group."""
    bound_model, table, discretized = problem.bound_model, problem.parameter_map, problem.discretized
    equations = bound_model.equations
    if quantity not in equations.outputs or not equations.is_among_parameters(equations.outputs[quantity]):
        raise DataError(
            f"'{quantity}' in derived has to be a formula in the estimated parameters, without the time or a state. "
            "For the uncertainty of a response, use `propagate`."
        )
    function = equations.of_parameters(equations.outputs[quantity])
    n_slots = discretized.slots.shape[1]
    for k, each in enumerate(equations.inputs):
        if function.used[n_slots + 1 + k] and bound_model.timeline.varies(k):
            raise DataError(f"'{quantity}' in derived depends on '{each}', which changes during a run.")
    arguments = np.hstack([discretized.slots, np.nan_to_num(discretized.start_data, nan=np.inf)])
    kinds = np.unique(arguments[:, function.used], axis=0, return_inverse=True)[1].ravel()
    runs = np.array([run.name for run in bound_model.bound_experiments], object)[bound_model.timeline.experiment]
    groups = np.array([record.group for record in table], object)
    by_local = [groups[table.slots[:, k]] for k in np.flatnonzero(function.used[: len(problem.parameters)])]
    theta = ca.vertcat(*(ca.log(symbols[k]) if is_log else symbols[k] for k, is_log in enumerate(table.logarithmic)))
    for labels in (np.full(len(runs), None), *by_local, runs):
        codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        firsts = np.unique(codes, return_index=True)[1]
        if (kinds == kinds[firsts][codes]).all():
            return {
                None if pd.isna(label) else label: ca.substitute(
                    function.expressions,
                    function.arguments,
                    ca.vertcat(theta[discretized.slots[first].tolist()], discretized.start_data[first]),
                )
                for label, first in zip(distinct, firsts, strict=True)
            }
    raise DataError(f"'{quantity}' in derived differs from row to row. Give a function of the parameters in its place.")
