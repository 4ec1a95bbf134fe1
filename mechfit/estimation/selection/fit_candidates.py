"""The verb `estimate_rivals`, which fits several candidate models to the same experiments."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from mechfit._util.argument_rules import Seed, checked_later, flag, reusable, worker_pool
from mechfit._util.checked_calls import checked
from mechfit._util.parallel import Workers, repeat
from mechfit.data.experiment import Experiments, as_experiments
from mechfit.errors import DataError, MechfitError, SolveError, UnusedData, warn
from mechfit.estimation.drift.intensities import as_drift
from mechfit.estimation.estimate import SEARCH_OPTIONS, make_spec, run_estimation
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameters
from mechfit.estimation.problem import EstimationSpec
from mechfit.models.clone import ModelLike
from mechfit.models.options import FIT_OPTIONS, MeshOption, SolveOptions, Values


def _as_failed_fit(error: Exception) -> SolveError:
    """The `SolveError` that stands in place of a rival's fit, with the original error as its cause."""
    failure = SolveError(str(error) if isinstance(error, MechfitError) else f"{type(error).__name__}: {error}")
    failure.__cause__ = error
    return failure


class _RivalFitTask:
    """Fits the rival of a given name, possibly in another process."""

    def __init__(self, specs: Mapping[str, EstimationSpec], starts: int, seed: Any) -> None:
        self.specs = specs
        self.starts = starts
        self.seed = seed

    def __call__(self, name: str) -> Fit | SolveError:
        try:
            fit = run_estimation(self.specs[name], self.starts, self.seed)
        except MechfitError as error:
            return _as_failed_fit(error)
        return replace(fit, question=replace(fit.question, model=None))  # not every executor can carry a model back


@checked(
    rivals=checked_later,
    experiments=reusable,
    **SEARCH_OPTIONS,
    workers=worker_pool,
    **FIT_OPTIONS,
    count_start=flag,
    drift=as_drift,
)
def estimate_rivals(
    rivals: Mapping[str, tuple[ModelLike, Parameters]],
    experiments: Experiments,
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
    count_start: bool | None = None,
    drift: Iterable[str] | Mapping[str, float | None] | None = None,
) -> dict[str, Fit | SolveError]:
    """Fit each of several rival models to the same experiments, for `discriminate` to compare.

    Args:
        rivals: A dict from a name to `(model, parameters)`, each as `estimate` takes it.
        experiments: One `Experiment` or a list.
        errors: What the measurement errors are like: `"constant"`, `"per_response"`, `"power"`, `"log"`,
            `"ar1"`, `"determinant"` or `"huber"`. A dict gives each response its own.
        hessian: The reduced Hessian behind each covariance: `"gauss_newton"` or `"exact"`.
        starts: Search for each rival from this many space-filling starts, and keep the best.
        seed: The random seed of those starts.
        workers: A number of processes, or an executor, among which the rivals are shared.
        values: Numbers by name, which override those in every model.
        time: The `ContinuousSet` that is time, or its name, where a model leaves that in doubt.
        tolerance: The relative error allowed in the responses. By default 1e-6, or 1e-4 for a PDE.
        mesh: A number of elements in time, or their boundaries, in place of an adaptive mesh.
        solver_options: Options for IPOPT, by name.
        initialize: A function of the model that sets first guesses for its implicit unknowns.
        count_start: Whether measurements at the start, which no parameter can affect, count towards the noise and the
            likelihood. By default they do only where the noise is a formula.
        drift: The states whose balances have white noise of their own in every rival, as `estimate` takes them.

    Returns:
        Each rival's `Fit`, by name. A rival that fails has its `SolveError` instead, with a warning, and does not
        stop the rest.

    Raises:
        DataError: If `rivals` is not a dict of pairs.

    Examples:
        The data are close to exp(−0.5 t).

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.61, 0.36, 0.23, 0.13]}, initial={"A": 1, "B": 0})
        >>> first, second = mf.reactors.batch(["A -> B"]), mf.reactors.batch(["2 A -> B"])
        >>> fits = mf.estimate_rivals({"first order": (first, ["k1"]), "second order": (second, ["k1"])}, run)
        >>> print(f"{fits['first order'].estimates['k1']:.2f}")
        0.50
    """
    if (
        not isinstance(rivals, Mapping)
        or not rivals
        or not all(isinstance(rival, tuple | list) and len(rival) == 2 for rival in rivals.values())
    ):
        raise DataError("rivals must be a dict from a name to (model, parameters).")
    runs = list(as_experiments(experiments).values())
    settings = SolveOptions().updated(values, time, tolerance, mesh, solver_options, initialize)
    outcomes: dict[str, Any] = dict.fromkeys(rivals)
    specs = {}
    for name, (model, parameters) in rivals.items():
        try:
            specs[name] = replace(
                make_spec(model, runs, parameters, errors, hessian, settings),
                count_start=count_start,
                drift=cast(Any, drift or {}),
            )
        except Exception as error:  # a function that builds a model can raise anything
            outcomes[name] = _as_failed_fit(error)
    task = _RivalFitTask(specs, starts, seed)
    outcomes |= zip(specs, repeat(task, list(specs), workers, "Fitting rivals"), strict=True)

    fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}
    for name, kept in _relevant_warnings(fits).items():
        spec = replace(fits[name].question, model=specs[name].model)
        outcomes[name] = replace(fits[name], warnings=kept, question=spec)
    for name, outcome in outcomes.items():
        messages = outcome.warnings if isinstance(outcome, Fit) else [f"The fit failed. {outcome}"]
        for message in messages:
            warn(f"Rival '{name}': {message}")
    return outcomes


def _relevant_warnings(fits: Mapping[str, Fit]) -> dict[str, tuple[str, ...]]:
    """Each fit's warnings, without those about unused data that another rival does read, which is no mistake."""
    unused_by_fit = [
        {(each.kind, each.subject) for each in fit.warnings if isinstance(each, UnusedData)} for fit in fits.values()
    ]

    def is_relevant(warning: str) -> bool:
        if not isinstance(warning, UnusedData):
            return True
        return all((warning.kind, warning.subject) in unused for unused in unused_by_fit)

    return {name: tuple(filter(is_relevant, fit.warnings)) for name, fit in fits.items()}
