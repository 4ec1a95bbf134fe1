"""The public function `estimate`, and the steps of it that other functions reuse."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from mechfit._util.argument_rules import Seed, at_least, checked_later, flag, one_of, random_seed, reusable, workers_if
from mechfit._util.checked_calls import OnlyIf, Rule, checked, no_effect
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers
from mechfit._util.progress import Progress
from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.estimation.build_fit import History, as_fit
from mechfit.estimation.drift.intensities import as_drift
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameters, as_parameters
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.solve.driver import solve_estimation
from mechfit.estimation.solve.methods import METHODS
from mechfit.estimation.solve.multistart import search_all
from mechfit.estimation.solve.pde_grid import GridAdapter
from mechfit.models.clone import ModelLike, concrete, private_copy
from mechfit.models.options import FIT_OPTIONS, MeshOption, SolveOptions, Values


def _error_models(name: str, value: Any) -> str | dict[str, str]:
    """Read the name of an error model, or a dict of them by response. A determinant is of all responses together."""
    if not isinstance(value, Mapping):
        return str(one_of(ERROR_MODELS)(name, value))
    single = one_of([kind for kind, model in ERROR_MODELS.items() if not model.is_multivariate])
    return {str(getattr(key, "name", key)): single(f"{name}['{key}']", kind) for key, kind in value.items()}


SEARCH_OPTIONS: dict[str, Rule] = {
    "errors": _error_models,
    "hessian": one_of(("gauss_newton", "exact")),
    "starts": at_least(1),
    "seed": OnlyIf(random_seed, lambda call: call.starts > 1, "with only one start nothing is random"),
}
"""The rules for the arguments that `estimate` shares with the fitting of rival models."""


@checked(
    model=checked_later,
    experiments=reusable,
    parameters=reusable,
    **SEARCH_OPTIONS,
    workers=workers_if(lambda call: call.starts > 1, "there is only one start"),
    **FIT_OPTIONS,
    method=one_of(METHODS),
    count_start=flag,
    drift=as_drift,
)
def estimate(
    model: ModelLike,
    experiments: Experiments,
    parameters: Parameters,
    *,
    errors: str | Mapping[str, str] = "constant",
    hessian: str = "gauss_newton",
    starts: int = 1,
    seed: Seed = 0,
    workers: Workers = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
    method: str = "auto",
    count_start: bool | None = None,
    drift: Iterable[str] | Mapping[str, float | None] | None = None,
) -> Fit:
    """Estimate a model's parameters from measurements, by least squares or maximum likelihood.

    The model is discretised by collocation on a mesh that is refined to `tolerance`. By default, Levenberg–Marquardt
    steps find the minimum, IPOPT solves the full NLP from there, and the covariance comes from its reduced Hessian.

    Args:
        model: A Pyomo model, or a function of no arguments that returns one. It is never changed.
        experiments: One `Experiment` or a list.
        parameters: Names, or a dict from name to a start or a `Parameter`. A state means its initial value.
        errors: The model of the measurement errors. `"constant"` is one variance, which gives least squares.
            `"per_response"` is a variance for each response. `"power"` is sigma = a + b·|prediction|^power. `"log"`
            is least squares on logarithms, for errors in proportion to the values. `"ar1"` is errors that are
            correlated in time. `"determinant"` is an unknown covariance among the responses of a row. `"huber"` is a
            loss that resists outliers. A dict gives each response a model and a variance of its own, and `"constant"`
            to those that it does not name.
        hessian: The reduced Hessian behind the covariance: `"gauss_newton"` or `"exact"`. With censored values or
            drift it is always exact.
        starts: Search from this many space-filling starts, and keep the best. `Fit.minima` lists what was found.
        seed: The random seed of those starts.
        workers: A number of processes, or an executor, to search from those starts in parallel.
        values: Numbers by name that override the model and the experiments. For an estimated parameter it is a start.
        time: The `ContinuousSet` that is time, where its name does not say so.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for
            a model with a space coordinate.
        mesh: A number of equal elements, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT. `max_iter` also limits the Levenberg–Marquardt steps.
        initialize: A function that gives a copy of the model its first guesses. It may use the solver `"ipopt"`.
        method: How the minimum is reached. `"auto"` takes Levenberg–Marquardt steps on simulations, and starts IPOPT
            from the data where those fail. `"simultaneous"` gives the full NLP to IPOPT from the start.
            `"sequential"` never starts from the data. With each, IPOPT's solution of the full NLP is the answer.
        count_start: Whether measurements at the start, which no parameter can affect, count towards the noise and the
            likelihood. By default they do only where the noise is a formula.
        drift: The states whose balances have white noise of their own. The fit then maximises the likelihood of the
            Kalman filter, and `Fit.noise` has each `drift[A]`, and a `sigma[y]` for each response that was given none.
            A dict gives the known ones, as variances per unit of time, and None for those to estimate.

    Returns:
        A `Fit`, with the estimates, their standard errors and the residuals. Print it for a summary.

    Raises:
        DataError: If an argument is malformed, or the measurements do not suit the error model.
        MismatchError: If the parameters or the experiments do not match the model.
        ModelError: If the model cannot be turned into equations that determine its variables.
        SolveError: If the model cannot be solved from the start, or the search does not converge.

    Examples:
        A first-order decay with a half-life of about 1, so that k1 is about ln 2:

        >>> import mechfit as mf
        >>> model = mf.reactors.batch(["A -> B"])
        >>> run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.51, 0.24, 0.13, 0.06]}, initial={"A": 1, "B": 0})
        >>> fit = mf.estimate(model, run, {"k1": 1.0})
        >>> print(f"k1 = {fit.estimates['k1']:.2f} ± {fit.std_errors['k1']:.2f}")
        k1 = 0.69 ± 0.01
    """
    spec = make_spec(
        model,
        experiments,
        parameters,
        errors,
        hessian,
        SolveOptions().updated(values, time, tolerance, mesh, solver_options, initialize),
    )
    spec = replace(spec, method=method, count_start=count_start, drift=cast(Any, drift or {}))
    fit = run_estimation(spec, starts, seed, workers)
    fit.announce()
    return fit


def make_spec(
    model: Any, experiments: Any, parameters: Any, errors: str | Mapping[str, str], hessian: str, settings: SolveOptions
) -> EstimationSpec:
    """The specification of a fit, with a private copy of the model and the other arguments in their standard forms."""
    spec = EstimationSpec(
        private_copy(concrete(model)), as_experiments(experiments), as_parameters(parameters), settings, errors, hessian
    )
    for name, parameter in spec.parameters.items():
        if parameter.start is not None and settings.values.get(name, parameter.start) != parameter.start:
            no_effect(f"values['{name}']", "that parameter is estimated, from a start of its own")
    return spec


def refitted(fit: Fit, experiments: Mapping[str, Experiment]) -> Fit:
    """Fit the same model to a part of the fit's data, starting from its estimates."""
    problem = EstimationProblem(replace(fit.question, experiments=experiments))
    history = History(problem)
    start = problem.parameter_map.to_theta(fit.estimates[problem.parameter_map.labels].to_numpy())
    return as_fit(solve_estimation(problem, start, history), history)


def run_estimation(spec: EstimationSpec, starts: int = 1, seed: Seed = 0, workers: Workers = None) -> Fit:
    """Compile and solve a specification. The warnings are recorded in the fit, and are not yet raised."""
    with computing():
        problem = EstimationProblem(spec)
        grid_adapter, simulated = None, None
        if problem.bound_model.symbol_table.space is not None:
            grid_adapter = GridAdapter(problem)
            problem, simulated = grid_adapter.first()
        start, minima = problem.parameter_map.start, None
        cautions: list[str] = []
        if starts > 1:
            start, minima, cautions = search_all(problem, starts, seed, workers)
            simulated = None  # it belongs to the first start, which need not be the best
        with Progress("Fitting") as progress:
            history = History(problem, progress)
            estimation = solve_estimation(problem, start, history, is_solved=starts > 1, simulated=simulated)
            if grid_adapter is not None:
                estimation = grid_adapter.settled(estimation, history)
            return as_fit(estimation, history, minima, cautions)
