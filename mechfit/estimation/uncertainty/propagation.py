"""`carry` and `propagate`: a fit's estimates in another model, and their uncertainty in a model's outputs.

A carried model has the parameters φ = g(θ), where θ are those of the fit, with the covariance C. By the delta method,
an output y has the variance J C Jᵀ, with J = (∂y/∂φ)(∂g/∂θ). In place of that, the model can be simulated at draws of
θ, and the intervals are then percentiles.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, cast

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mechfit._util.argument_rules import Seed, check_count, checked_later, confidence, random_seed, reusable
from mechfit._util.checked_calls import OnlyIf, caution, checked, no_effect
from mechfit._util.computing import computing
from mechfit.data.experiment import Experiments
from mechfit.errors import DataError, MismatchError, ModelError, SolveError, listing, suggestion
from mechfit.estimation.drift.omissions import note_drift_left_out
from mechfit.estimation.drift.prediction import with_drift
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent.prediction import SimulatedEffects, of_new_group, spread_factor
from mechfit.estimation.uncertainty.parameter_draws import NAMES_IN_HEADLINE, Draws
from mechfit.estimation.uncertainty.refit_task import fit_with_model
from mechfit.estimation.uncertainty.sample_locations import sample_locations
from mechfit.models.clone import ModelLike, concrete, private_copy
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind, SymbolTable
from mechfit.models.frontend.to_casadi import Discontinuities, build, flatten
from mechfit.models.options import SIMULATION_OPTIONS, MeshOption, SolveOptions, Values
from mechfit.models.units import conversion
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.results import Block, Result, Table, plus_minus
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable
from mechfit.simulation.parametrized_model import ParametrizedModel, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance

ParameterFormula: TypeAlias = Callable[[Mapping[str, Any]], Any]
"""Takes a fit's parameters by name, as Pyomo variables, and returns a Pyomo expression in them."""

_OUTPUTS_IN_HEADLINE = 3
"""A headline is one sentence, and each output takes three long numbers."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Carried(Result):
    """A model with a fit's estimates in it, as `carry` returns it. It serves as the `source` of any verb.

    Attributes:
        fit: The fit that the estimates come from.
        model: A private copy of the receiving model, or None after loading from a file. `to_pyomo` gives a copy that
            holds the estimates.
        estimates: The values of that model's components, by name and in its units.
        slopes: The derivative of each of these `estimates` (rows) by each of the fit's (columns).
        warnings: The reasons to doubt the result.
    """

    title = "Carried estimates"
    fit: Fit
    model: Any
    estimates: pd.Series
    slopes: pd.DataFrame
    _formulas: Mapping[str, ParameterFormula] | None = field(default=None, metadata={"saved": False})
    """How each estimate follows from the fit's. Like the model this is the user's code, which a file never holds."""

    @property
    def std_errors(self) -> pd.Series:
        """The linearised standard errors of `estimates`."""
        return pd.Series(self.propagate(self.estimates.to_numpy(), np.eye(len(self.estimates))), self.estimates.index)

    @checked(values=checked_later, jacobian=checked_later)
    def propagate(self, values: Array, jacobian: Array) -> Array:
        """The linearised standard errors of quantities that depend on the carried estimates.

        Args:
            values: The quantities, of shape (n,).
            jacobian: Their derivatives by `estimates`, of shape (n, estimates).

        Returns:
            The standard errors, of shape (n,). One is infinite if the fit does not determine that quantity.
        """
        return self.fit.propagate(values, jacobian @ self.slopes.to_numpy())

    @checked(draws=checked_later)
    def mapped(self, draws: Array) -> Array:
        """Turn values of the fit's parameters into values of this model's, without linearising.

        Args:
            draws: Values in the order of `fit.estimates`, of shape (draws, parameters of the fit).

        Returns:
            Values in the order of `estimates`, of shape (draws, estimates).

        Raises:
            ModelError: This result was loaded from a file.
        """
        self.as_source()
        assert self._formulas is not None
        return compile_formulas(self.fit.estimates.index, self._formulas)(draws)

    def as_source(self) -> ParametrizedModel:
        """The model with the carried estimates as its parameters, in the form that the verbs work on.

        Raises:
            ModelError: This result was loaded from a file.
        """
        if self.model is None:
            raise ModelError("Carried estimates are loaded without their model. Call carry again.")
        return ParametrizedModel(
            self.model,
            SolveOptions(),
            ParameterTable(map(ParameterRecord, self.estimates.index)),
            self.estimates.to_dict(),
        )

    def to_pyomo(self) -> Any:
        """Write the estimates into a new copy of the model.

        Returns:
            The Pyomo model. Each `Param` has its estimate as its value, and each `Var` is fixed at it: a state at the
            first time, and any other at all times.

        Raises:
            ModelError: This result was loaded from a file.
        """
        symbol_table = SymbolTable(self.as_source().model, SolveOptions(), is_meshed=False)
        for quantity, value in symbol_table.expand(self.estimates.to_dict(), "the estimates").items():
            times: Any = [None]
            if quantity.is_timed:
                times = symbol_table.times[:1] if quantity.derivative else symbol_table.times
            for time in times:
                member = symbol_table.locator.component(quantity.path, time)[quantity.key(time)]
                if member.is_variable_type():
                    member.fix(value)
                else:
                    member.set_value(value)
        return symbol_table.model

    def headline(self) -> str:
        """The first estimates with their 95% intervals, in a sentence."""
        half_widths = self.fit._quantiles_of(self.slopes.to_numpy(), 0.95) * self.std_errors
        shown = [
            f"{name} = {plus_minus(value, half_widths[name])}"
            for name, value in self.estimates.iloc[:NAMES_IN_HEADLINE].items()
        ]
        return f"{', '.join(shown)}, at 95% confidence."

    def blocks(self) -> list[Block]:
        """The body of the summary: the estimates and their standard errors."""
        table = pd.DataFrame({"estimate": self.estimates, "std. error": self.std_errors})
        return [Table("", table.rename_axis("parameter"))]


def compile_formulas(labels: pd.Index, formulas: Mapping[str, ParameterFormula]) -> PointFunction:
    """The differentiable function g, from these parameters in the user's units to a value for each formula."""
    symbols = ca.SX.sym("p", len(labels))
    scratch_model = pyo.ConcreteModel()
    scratch_model.p = pyo.Var(range(len(labels)))
    variables = dict(zip(labels, scratch_model.p.values(), strict=True))
    outputs = []
    for name, formula in formulas.items():
        try:
            expression = formula(variables)
        except Exception as error:
            raise DataError(
                f"The formula for '{name}' fails ({type(error).__name__}: {error}). It gets {listing(variables)} in a "
                "dict, and must use Pyomo's functions."
            ) from error
        tape = flatten(expression, lambda node: node.index() if node.is_variable_type() else None, name)
        outputs.append(build(*tape, lambda k: (symbols[k], False), Discontinuities()))
    return PointFunction(symbols, ca.vertcat(*outputs), len(variables))


def _conversion_formula(fit: Fit, label: str, quantity: ModelQuantity) -> ParameterFormula:
    """The formula that gives `quantity` the value of the fit's parameter `label`, converted to its units."""
    try:
        record = fit._table.get(label)
    except TypeError:  # an array, a list or a dict cannot even be looked up
        raise DataError(
            f"names['{quantity}'] must be the name of one of the fit's parameters, or a function of them, and is of "
            f"type {type(label).__name__}."
        ) from None
    if record is None:
        raise DataError(f"The fit has no parameter '{label}'. {suggestion(str(label), fit.estimates.index)}")
    change = conversion(fit.units.get(record.name), quantity.units, f"The parameter '{label}'")
    return lambda parameters: change.factor * parameters[label] + change.offset


@checked(fit=fit_with_model, model=checked_later, names=checked_later)
def carry(fit: Fit, model: ModelLike, names: Mapping[str, str | ParameterFormula] | None = None) -> Carried:
    """Put a fit's estimates into another model, such as laboratory kinetics into a flowsheet.

    Args:
        fit: The result of `estimate`.
        model: The receiving Pyomo model, or a function that returns one. It is never changed.
        names: A dict from each of the model's components to the name of the fit's parameter, or to a function of a dict
            of all of them, written with Pyomo's functions. By default, the components that are named like the
            parameters. Between two names, units are converted.

    Returns:
        A `Carried`, which `simulate`, `propagate`, `optimize` and the other verbs take as their source.

    Raises:
        DataError: A name is not in the model or the fit, an entry of `names` is neither a name nor a function, a
            component cannot take a value, or a formula fails.
        ModelError: The fit was loaded without its model.

    Examples:
        The fit has k1 = 0.497 ± 0.027, and the other model's rate constant is twice that.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [2] * 4, "A": [0.33, 0.35, 0.39, 0.41]}, initial={"A": 1}, sigma=0.04)
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> carried = mf.carry(fit, mf.reactors.batch(["A -> B", "B -> C"]), {"k2": lambda p: 2 * p["k1"]})
        >>> print(f"{carried.estimates['k2']:.3f} ± {carried.std_errors['k2']:.3f}")
        0.994 ± 0.054
    """
    labels = fit.estimates.index
    model = private_copy(concrete(model))
    symbol_table = SymbolTable(model, SolveOptions())
    if names is None:
        names = {label: label for label in labels if symbol_table.members(label)}
        if not names:
            raise MismatchError(
                f"The model has none of {listing(labels)}. Say where they go with names={{component: parameter}}."
            )
        local = (record.name for record in fit._table if record.group is not None)
        if left := [name for name in dict.fromkeys(local) if symbol_table.members(name)]:
            caution(
                f"{listing(left)} has a value for each group, so it is not carried, and keeps the model's own. To "
                "carry a group's value, name it in names, as in {'k': 'k@a'}."
            )
    if not isinstance(names, Mapping) or not names:
        raise DataError("names must be a dict from the model's components to the fit's parameters.")
    formulas = {}
    for quantity, entry in symbol_table.expand(names, "names").items():
        if quantity.kind not in (QuantityKind.INPUT, QuantityKind.VARIABLE):
            raise MismatchError(f"'{quantity}' is {quantity.kind.value}, so it cannot take an estimate.")
        formulas[quantity.name] = entry if callable(entry) else _conversion_formula(fit, entry, quantity)
    function = compile_formulas(labels, formulas)
    note_drift_left_out(fit, "A carried model")
    fitted = fit.estimates.to_numpy()[None]
    return Carried(
        fit=fit,
        model=model,
        estimates=pd.Series(function(fitted)[0], list(formulas)),
        slopes=pd.DataFrame(function.jacobian(fitted)[0], list(formulas), labels),
        _formulas=formulas,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Propagation(Result):
    """The uncertainty of some outputs that comes from a fit's parameters, as `propagate` returns it.

    Attributes:
        table: A row for each output, with its experiment, time and `response`, its `value` and `std_error`, and the
            `lower` and `upper` ends of its interval.
        derivatives: The derivative of each output (rows) by each of the fit's parameters (columns). A design with this
            result as its `predict=` minimises the variance of these outputs.
        samples: A row for each draw and a column for each output. It has no rows unless samples were asked for.
        level: The confidence level of the intervals.
        warnings: The reasons to doubt the result.
    """

    title = "Propagation"
    table: pd.DataFrame
    derivatives: pd.DataFrame
    samples: pd.DataFrame
    level: float

    def _digits(self) -> int:
        """Enough significant digits, from 4 to 8, to tell the ends of every interval apart."""
        table = self.table[self.table["std_error"] > 0]
        ratio = max([1.0, *(table["value"].abs() / table["std_error"]).dropna()])
        return int(np.clip(np.log10(ratio) + 2, 4, 8))

    def headline(self) -> str:
        """The first outputs with their intervals, in a sentence."""
        digits = self._digits()
        shown = [
            f"{row.response} = {row.value:.{digits}g}, from {row.lower:.{digits}g} to {row.upper:.{digits}g}"
            for row in self.table.iloc[:_OUTPUTS_IN_HEADLINE].itertuples()
        ]
        if len(self.table) > _OUTPUTS_IN_HEADLINE:
            shown.append("…")
        return f"{'; '.join(shown)}, at {100 * self.level:g}% confidence."

    def blocks(self) -> list[Block]:
        """The body of the summary: the table, and how its intervals were found."""
        return [
            Table("", self.table.set_index("response"), self._digits()),
            f"From {len(self.samples)} samples, whose standard deviation is the std_error."
            if len(self.samples)
            else "Linearised about the estimates.",
        ]


def _fit_or_carried(name: str, value: Any) -> Fit | Carried:
    return value if isinstance(value, Carried) else fit_with_model(name, value)


def _draws_or_count(name: str, value: Any) -> Draws | int:
    return value if isinstance(value, Draws) else check_count(name, value, 2)


@checked(
    source=_fit_or_carried,
    plans=reusable,
    samples=_draws_or_count,
    level=confidence,
    seed=OnlyIf(random_seed, lambda call: isinstance(call.samples, int), "nothing is drawn unless samples is a number"),
    **SIMULATION_OPTIONS,
)
def propagate(
    source: Fit | Carried,
    plans: Experiments,
    *,
    samples: Draws | int | None = None,
    level: float = 0.95,
    seed: Seed = 0,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Propagation:
    """Find the confidence intervals that the uncertainty of a fit gives the responses of some plans.

    The intervals are for the model's responses, and so leave out the noise of a new measurement. For a group that was
    not fitted, and in a carried model, they include the spread of each random parameter. Linearised in the fit's own
    model, they include what any drift adds to a run.

    Args:
        source: A `Fit`, or what `carry` returns.
        plans: The experiments or plans to simulate.
        samples: By default the model is linearised. To simulate it at draws of the parameters, give a number of draws
            from the fit's covariance, or the result of `bootstrap` or `sample` on that fit.
        level: The confidence level.
        seed: For a number of `samples`: a whole number or a NumPy generator, or None for fresh random numbers.
        values: Numbers by name that override the model, the fit and the experiments.
        time: The `ContinuousSet` that is time, or its name, where the model does not make that plain.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements in time, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT. Nothing is optimised here, so they only bring a warning.
        initialize: A function that gives a copy of the model the first guesses of its implicit unknowns.

    Returns:
        A `Propagation`, whose `table` has the value, the standard error and the interval of each response.

    Raises:
        DataError: The samples are those of another fit, or are to be drawn from a fit that leaves a parameter open.
        ModelError: The source was loaded without its model.
        SolveError: The model cannot be solved at the estimates, or at nearly any sample.

    Examples:
        The measurements give A(2) = 0.37 ± 0.02. A(4) is its square, with the standard error 2 · 0.37 · 0.02.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [2] * 4, "A": [0.33, 0.35, 0.39, 0.41]}, initial={"A": 1}, sigma=0.04)
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> later = mf.propagate(fit, mf.Experiment(times=[4], responses=["A"], initial={"A": 1}))
        >>> later.table[["value", "std_error"]].iloc[0].round(4).tolist()
        [0.1369, 0.0148]
    """
    fit = source.fit if isinstance(source, Carried) else source
    model = source.as_source()
    settings = model.settings.updated(
        values=values, time=time, tolerance=tolerance, mesh=mesh, solver_options=solver_options, initialize=initialize
    )
    effects = SimulatedEffects(fit, bind_experiments(model, plans, settings, keeps_estimates=True))
    simulation = effects.simulation
    _note_sigmas_of_inputs(simulation.discretized.bound_model)
    evaluator = solve_to_tolerance(simulation)
    outputs = evaluator.centre.outputs
    n_estimates = len(model.estimates)
    cautions = []
    with computing():
        if isinstance(source, Carried):
            jacobian = evaluator.centre.jacobian()[:, :n_estimates] @ source.slopes.to_numpy()
            errors = np.hypot(fit.propagate(outputs, jacobian), np.linalg.norm(jacobian @ spread_factor(fit), axis=1))
        else:
            jacobian, errors = effects.linearised(evaluator.centre)[0], effects.std_errors(fit, evaluator.centre)
        if fit._drift and source is fit and samples is None:
            errors = with_drift(errors, fit, replace(model, settings=settings), simulation.discretized.bound_model)
        else:
            note_drift_left_out(fit, "A propagation by samples, or in a carried model,")
        if samples is None:
            curves = np.zeros((0, len(outputs)))
            half_widths = fit._quantiles_of(jacobian, level) * errors
            lower, upper = outputs - half_widths, outputs + half_widths
        else:
            random = np.random.default_rng(cast(int, seed))
            draws, widths = _parameter_draws(fit, samples, random)
            if isinstance(source, Carried):
                thetas = np.tile(simulation.theta, (len(draws), 1))
                normals = random.normal(size=(len(draws), len(fit.spread))) * widths[:, None]
                thetas[:, :n_estimates] = source.mapped(of_new_group(fit, draws, normals))
            else:
                thetas = effects.thetas(draws, random, widths)
            curves = evaluator.outputs(thetas)
            curves = curves[(np.isfinite(curves) | ~np.isfinite(outputs)).all(axis=1)]
            if len(curves) < 2:
                raise SolveError("The model cannot be solved at the samples.")
            if failed := len(draws) - len(curves):
                cautions.append(f"The model cannot be solved at {failed} of {len(draws)} samples, which are left out.")
            errors = curves.std(axis=0, ddof=1)
            lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
            if isinstance(samples, Draws):
                lower, upper = samples._limits_of(curves, jacobian, level)
    bound_model = simulation.discretized.bound_model
    table = pd.DataFrame(
        {
            **sample_locations(bound_model),
            "response": [bound_model.samples.responses[k].name for k in bound_model.samples.response],
            "value": outputs,
            "std_error": errors,
            "lower": lower,
            "upper": upper,
        }
    )
    result = Propagation(
        table=table,
        derivatives=pd.DataFrame(jacobian, columns=fit.estimates.index),
        samples=pd.DataFrame(curves),
        level=level,
        warnings=tuple(cautions),
    )
    result.announce()
    return result


def _note_sigmas_of_inputs(bound_model: BoundModel) -> None:
    """Warn of the errors of the plans' inputs, which are no part of a fit's uncertainty."""
    names = []
    for run in bound_model.bound_experiments:
        names += [q.name for q in run.precision.entries("sigma") if q in run.conditions or q.kind is QuantityKind.INPUT]
        names += [f"{quantity}(0)" for quantity in run.precision.of_initial_values]
    if names:
        no_effect(f"The sigma of {listing(dict.fromkeys(names))}", "propagate takes the inputs as they are given")


def _parameter_draws(fit: Fit, samples: Draws | int, random: np.random.Generator) -> tuple[Array, Array]:
    """Rows of the fit's parameters in the user's units, and the size of the noise in each relative to the fit's.

    They are the complete rows of given draws, or that many new ones. New ones are Gaussian with the fit's covariance,
    or follow the multivariate Student's t where the noise was estimated.
    """
    if isinstance(samples, Draws):
        if not samples.samples.columns.equals(fit.estimates.index):
            raise DataError("The samples are those of another fit.")
        return (given := samples.samples.dropna().to_numpy()), np.ones(len(given))
    if fit._sizes is not None:
        dof, ratio = fit._sizes.loc[fit._quantiles(0.95).idxmax(), ["dof", "ratio"]]
        widths = np.sqrt(ratio * dof / random.chisquare(dof, samples))
    else:
        widths = (
            np.ones(samples) if fit.sigma_is_known else np.sqrt(fit.dof / random.chisquare(max(fit.dof, 1), samples))
        )
    return fit.displaced(random.normal(size=(samples, fit._covariance_factor.shape[1])) * widths[:, None]), widths
