"""Writes the NLP of a fit as a discretised Pyomo model, for `Fit.to_pyomo`."""

from typing import Any

import pyomo.environ as pyo

from mechfit.errors import ModelError
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.nlp.objectives import SumObjective, SumOfSquares
from mechfit.numerics.sparse_terms import Terms
from mechfit.simulation.parameter_table import join_label
from mechfit.simulation.time_refinement import moved_to
from mechfit.simulation.to_pyomo import InPyomo, add_equations, bound


def to_pyomo(estimation: EstimationSolution) -> Any:
    """A `ConcreteModel` with the variables, constraints and objective of a fit, initialised at its solution."""
    problem, least_squares = estimation.problem, estimation.optimum.least_squares
    if problem.drift:
        raise ModelError("to_pyomo cannot write the likelihood of a fit with drift, which is that of a filter.")
    if (
        problem.latent.effects
        or (len(problem.latent) and not estimation.error_model.is_known)
        or problem.samples.side.any()
    ):
        raise ModelError(
            "to_pyomo cannot write the likelihood of random effects, of censored values, or of uncertain inputs beside "
            "an unknown noise. Pyomo has no expression for it."
        )
    model = pyo.ConcreteModel(name="fit")
    model.experiment = pyo.Block(list(problem.spec.experiments))
    theta = _add_parameters(model, estimation)
    discretized, solution = problem.discretized, estimation.optimum.solution
    if len(discretized.inner):  # in Pyomo, every sample is a point of the mesh
        discretized, mesh = discretized.with_all_samples(solution)
        solution = moved_to(discretized, solution, mesh)[0]
    outputs = add_equations(model, discretized, solution, theta)
    model.predicted = pyo.Expression(range(len(outputs)), initialize=dict(enumerate(outputs)))
    u = [*theta, *model.predicted.values()]
    model.parameter_limits = pyo.ConstraintList()
    feasible_set = least_squares.feasible_set
    for value, is_equality in zip(_as_expressions(feasible_set.limits, u), feasible_set.is_equality, strict=True):
        model.parameter_limits.add(value == 0 if is_equality else value <= 0)
    objective = least_squares.objective
    if isinstance(objective, SumOfSquares):
        samples = zip(u[len(theta) :], objective.measured.tolist(), objective.weights.tolist(), strict=True)
        residuals = [weight * (predicted - measured) for predicted, measured, weight in samples]
        residuals += [objective.prior_weight * prior for prior in _as_expressions(objective.priors, u)]
        model.objective = pyo.Objective(expr=pyo.quicksum(residual**2 for residual in residuals))
    elif isinstance(objective, SumObjective):
        model.objective = pyo.Objective(expr=2 * pyo.quicksum(_as_expressions(objective.terms, u)))
    return model


def _add_parameters(model: Any, estimation: EstimationSolution) -> list[Any]:
    """Add a variable for each parameter of the model and of the noise, and return θ as expressions of them."""
    problem, optimum, parameter_map = estimation.problem, estimation.optimum, estimation.problem.parameter_map
    theta: list[Any] = [None] * len(parameter_map)
    values = parameter_map.to_values(optimum.theta)
    for (quantity, parameter), slots in zip(problem.parameters.items(), parameter_map.slots.T, strict=True):
        for k in dict.fromkeys(slots.tolist()):
            variable = pyo.Var(initialize=float(values[k]), bounds=tuple(map(bound, parameter_map.bounds[k])))
            name, group = (
                f"{quantity}_initial" if quantity.derivative else quantity.name,
                parameter_map.records[k].group,
            )
            if parameter.local is True:
                model.experiment[group].add_component(name, variable)
            else:
                model.add_component(join_label(name, group), variable)
            theta[k] = pyo.log(variable) if parameter.log else variable
    if noise_places := range(len(parameter_map), len(optimum.theta)):
        feasible_set = optimum.least_squares.feasible_set
        model.noise_parameters = pyo.Var(
            noise_places,
            initialize={k: float(optimum.theta[k]) for k in noise_places},
            bounds={k: (bound(feasible_set.lower[k]), bound(feasible_set.upper[k])) for k in noise_places},
        )
        theta += model.noise_parameters.values()
    if len(errors := optimum.solution.trajectory.theta[len(theta) :]):
        model.input_errors = pyo.Var(range(len(errors)), initialize=dict(enumerate(errors.tolist())))
        theta += model.input_errors.values()
    return theta


def _as_expressions(terms: Terms, u: list[Any]) -> list[Any]:
    """Each term as a Pyomo expression. `u` holds the expressions of θ and then of the predictions."""
    expressions = []
    for function, slots, data in terms.parts:
        in_pyomo = InPyomo(function)
        for places, constants in zip(slots, data, strict=True):
            arguments = [u[k] for k in places] + constants.tolist()
            expressions.append(in_pyomo(arguments)[0])
    return expressions
