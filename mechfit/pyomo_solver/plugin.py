"""IPOPT in this process, as a Pyomo solver."""

import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from typing import Any, Self

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolutionStatus, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from mechfit._util.checked_calls import recording
from mechfit._util.computing import computing
from mechfit.errors import DataError
from mechfit.models import pyomo_internals as internals
from mechfit.models.frontend.external_functions import SUPPLIED
from mechfit.numerics.nlp import ipopt
from mechfit.pyomo_solver.block_nlp import BlockNLP

_ENDINGS = {
    **dict.fromkeys((0, 1, 6), (SolverStatus.ok, TerminationCondition.optimal)),
    2: (SolverStatus.warning, TerminationCondition.infeasible),
    3: (SolverStatus.error, TerminationCondition.internalSolverError),
    4: (SolverStatus.warning, TerminationCondition.unbounded),
    -1: (SolverStatus.warning, TerminationCondition.maxIterations),
    **dict.fromkeys((-4, -5), (SolverStatus.warning, TerminationCondition.maxTimeLimit)),
    -10: (SolverStatus.warning, TerminationCondition.other),
}
"""By IPOPT's status. Any other is an error."""
_EXECUTABLE_OPTIONS = ("halt_on_ampl_error", "wantsol", "outlev")
"""Options of the `ipopt` executable, which mean nothing here."""
_IGNORED_KEYWORDS = (
    "symbolic_solver_labels",
    "keepfiles",
    "report_timing",
    "suffixes",
    "io_options",
    "export_defined_variables",
    "file_determinism",
    "writer_config",
    "warmstart",
)
"""Keywords of Pyomo's `solve` that are accepted and have no effect, mostly since no NL file is written."""


_SOLVED, _INFEASIBLE = 0, 2
"""IPOPT's statuses for the two outcomes that can be known without calling it."""
_CONSTRAINT_TOLERANCE = 1e-4
"""IPOPT's default for `constr_viol_tol`."""


class Ipopt:
    """The solver behind `SolverFactory("mechfit.ipopt")`, with the interface of Pyomo's `ipopt`.

    Args:
        options: IPOPT's options, for every solve.
        writer_config: Of the options of Pyomo's NL writer, only `scale_model` has an effect.
    """

    name = type = "mechfit.ipopt"

    def __init__(
        self, options: Mapping[str, Any] | None = None, writer_config: Mapping[str, Any] | None = None, **_: Any
    ) -> None:
        self.options = Bunch(**dict(options or {}))
        self.config = SimpleNamespace(writer_config=dict(writer_config or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    license_is_valid = warm_start_capable = available

    def version(self) -> tuple[int, ...]:
        return ipopt.version()

    def set_options(self, text: str) -> None:
        """Add options from text such as `"tol=1e-9 max_iter=50"`."""
        self.options.update(_parse_options(text))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: str | None = None,
        **rest: Any,
    ) -> Any:
        """Solve a model or a block as it stands, from the values of its variables.

        Args:
            model: A Pyomo block with continuous variables and at most one active Objective.
            tee: Whether to print IPOPT's log.
            load_solutions: Whether to put the solution into the model and its suffixes, or else into the results.
            options: IPOPT's options for this solve, on top of the solver's.
            options_string: More options as text, which take precedence.
            timelimit: The most processor time, in seconds.
            logfile: A path for IPOPT's log.
            **rest: Other keywords of Pyomo's `solve`, which have no effect.

        Returns:
            Pyomo's `SolverResults`.

        Raises:
            DataError: For a keyword that is not known.
            ModelError: If the model has a free integer variable, several Objectives, or a component that is not read.
            ValueError: If IPOPT ends with an error and `load_solutions` is set, as in Pyomo.
        """
        if stray := [name for name in rest if name not in _IGNORED_KEYWORDS]:
            raise DataError(f"solve has no option '{stray[0]}'. Give IPOPT's own in options={{...}}.")
        begun = time.perf_counter()
        limit = {} if timelimit is None else {"max_cpu_time": float(timelimit)}
        ipopt_options = _translate_options(
            {**limit, **self.options, **(options or {}), **_parse_options(options_string)}
        )
        is_scaled = ipopt_options.get("nlp_scaling_method") == "user-scaling"
        if is_scaled:  # the NLP is scaled before IPOPT sees it
            ipopt_options["nlp_scaling_method"] = "none"
        with computing(), recording() as record:
            nlp = BlockNLP(model, is_scaled or self.config.writer_config.get("scale_model", False))
            outcome = _outcome_without_solving(nlp, float(ipopt_options.get("constr_viol_tol", _CONSTRAINT_TOLERANCE)))
            if outcome is None:
                is_warm = ipopt_options.get("warm_start_init_point") == "yes"
                start = _warm_start(model, nlp) if is_warm else nlp.start
                outcome = _solve_with_log(nlp, start, ipopt_options, tee, logfile)
            if record.failure is not None and not outcome.solved:
                raise record.failure
        results = _results(model, nlp, outcome, load_solutions)
        results.solver.time = time.perf_counter() - begun
        return results


def _outcome_without_solving(nlp: BlockNLP, tolerance: float) -> ipopt.IpoptOutcome | None:
    """The outcome if a constraint without free variables is violated, or if nothing is free. Otherwise None."""
    n = len(nlp.start)
    start = ipopt.PrimalDualPoint(nlp.start, np.zeros(len(nlp.kept)), np.zeros(n), np.zeros(n))
    if (broken := nlp.broken_constant(tolerance)) is not None:
        return ipopt.IpoptOutcome(start, _INFEASIBLE, f"'{broken.name}' has no free variable, and does not hold.", 0)
    if not nlp.variables:
        return ipopt.IpoptOutcome(start, _SOLVED, "The model has no free variable.", 0)
    return None


def _parse_options(text: str) -> dict[str, str]:
    return dict(re.findall(r"(\w+)\s*[= ]\s*(\S+)", text))


def _translate_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of Pyomo's `ipopt` executable as the IPOPT library takes them.

    Numbers may come as text. HSL's solvers are a separate library, so without `hsllib` MUMPS stands in.
    """
    usable = {}
    for given, value in options.items():
        name = given.removeprefix("OF_")
        is_hsl = re.match(r"ma\d\d", str(value) if name == "linear_solver" else name) and "hsllib" not in options
        if not (is_hsl or name in _EXECUTABLE_OPTIONS or value is None):
            if isinstance(value, str):
                with suppress(ValueError):
                    value = int(value) if value.isdigit() else float(value)
            usable[name] = value
    return usable


def _solve_with_log(
    nlp: BlockNLP, start: Any, options: dict[str, Any], tee: bool, logfile: str | None
) -> ipopt.IpoptOutcome:
    """IPOPT writes to a file, which is echoed, since what C prints reaches neither a notebook nor a logger."""
    quiet = {**options, "print_level": 0}
    if not tee and not logfile:
        return ipopt.solve(nlp, start, quiet, is_plain=True)
    with tempfile.TemporaryDirectory() as folder, open(path := os.path.join(folder, "ipopt.log"), "w+") as log:

        def echo(_: Any = None) -> None:
            if tee:
                sys.stdout.write(log.read())

        outcome = ipopt.solve(
            nlp,
            start,
            quiet | {"output_file": path, "file_print_level": options.get("print_level", 5)},
            echo,
            is_plain=True,
        )
        echo()
        for copy in filter(None, (logfile, options.get("output_file"))):
            shutil.copyfile(path, copy)
    return outcome


def _multiplier_factors(nlp: BlockNLP) -> tuple[Any, Any, Any]:
    """From IPOPT's multipliers to Pyomo's, which are the objective's slopes by each right-hand side and bound."""
    unit = nlp.sense / nlp.objective_scale
    return -unit * nlp.row_scales[nlp.kept], unit * nlp.variable_scales, -unit * nlp.variable_scales


def _warm_start(model: Any, nlp: BlockNLP) -> ipopt.PrimalDualPoint:
    """The starting point with the multipliers in the suffixes `dual`, `ipopt_zL_in` and `ipopt_zU_in`."""
    owners = [nlp.rows[k] for k in nlp.kept], nlp.variables, nlp.variables
    suffixes = (model.component(name) for name in ("dual", "ipopt_zL_in", "ipopt_zU_in"))
    given = (
        np.array([0.0 if suffix is None else suffix.get(member, 0.0) for member in members])
        for suffix, members in zip(suffixes, owners, strict=True)
    )
    return ipopt.PrimalDualPoint(
        nlp.start, *(values / factor for values, factor in zip(given, _multiplier_factors(nlp), strict=True))
    )


def _results(model: Any, nlp: BlockNLP, outcome: ipopt.IpoptOutcome, loads: bool) -> Any:
    """Pyomo's results of a solve. With `loads` the solution goes into the model, and otherwise into the results."""
    results = SolverResults()
    found = outcome.iterate
    solver = results.solver
    solver.status, solver.termination_condition = _ENDINGS.get(
        outcome.status, (SolverStatus.error, TerminationCondition.internalSolverError)
    )
    solver.name = Ipopt.name
    solver.message = outcome.message
    solver.iterations = outcome.iterations
    solver.id = outcome.status
    results.problem.number_of_variables = len(nlp.variables)
    results.problem.number_of_constraints = len(nlp.kept)
    if solver.status == SolverStatus.error:
        if loads:
            raise ValueError(f"Cannot load a SolverResults object with bad status: error. {outcome.message}")
        return results
    duals, lower, upper = (
        values * factor
        for values, factor in zip(
            (found.multipliers, found.lower_multipliers, found.upper_multipliers), _multiplier_factors(nlp), strict=True
        )
    )
    values = (np.clip(found.x, nlp.lower, nlp.upper) / nlp.variable_scales).tolist()
    of_rows = {"dual": np.bincount(nlp.kept, duals, len(nlp.rows)).tolist()}
    of_variables = {"ipopt_zL_out": lower.tolist(), "ipopt_zU_out": upper.tolist()}
    if loads:
        for variable, value in zip(nlp.variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
        for owners, by_name in ((nlp.rows, of_rows), (nlp.variables, of_variables)):
            for name, entries in by_name.items():
                if isinstance(suffix := model.component(name), pyo.Suffix) and suffix.import_enabled():
                    suffix.clear()
                    suffix.update(zip(owners, entries, strict=True))
        return results
    solution, symbols = internals.add_solution(results)
    solution.status = SolutionStatus.optimal if outcome.solved else SolutionStatus.stoppedByLimit
    for k, variable in enumerate(nlp.variables):
        symbols.addSymbol(variable, f"v{k}")
        solution.variable[f"v{k}"] = {
            "Value": values[k],
            **{name: multipliers[k] for name, multipliers in of_variables.items()},
        }
    for k, row in enumerate(nlp.rows):
        symbols.addSymbol(row, f"c{k}")
        solution.constraint[f"c{k}"] = {"Dual": of_rows["dual"][k]}
    return results


def use_ipopt() -> ExitStack:
    """Make Pyomo's solvers `"ipopt"` and `"ipopt_v2"` mean mechfit's, for IDAES, parmest and any other script.

    Pyomo can then also evaluate the compiled functions that mechfit supplies, such as IDAES's `cbrt`.

    Returns:
        A context that undoes the change at its end. Without `with`, the change lasts until its `close()` is called.

    Examples:
        >>> import mechfit as mf
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(initialize=1.0)
        >>> m.square = pyo.Constraint(expr=m.x**2 == 2)
        >>> with mf.use_ipopt():
        ...     results = pyo.SolverFactory("ipopt").solve(m)
        >>> round(m.x.value, 4)
        1.4142
    """
    undo = ExitStack()
    evaluate = internals.library_evaluator()
    for name in ("ipopt", "ipopt_v2"):
        undo.callback(
            _register,
            name,
            SolverFactory.get_class(name) if name in SolverFactory else None,
            SolverFactory.doc(name) if name in SolverFactory else "",
        )
        _register(name, Ipopt, "IPOPT in this process, through mechfit")

    def supplied(function: Any, arguments: list[float], fixed: Any, order: int) -> Any:
        function_name = internals.library_function_name(function)
        if function_name not in SUPPLIED:
            return evaluate(function, arguments, fixed, order)
        value = SUPPLIED[function_name](*ca.vertsplit(x := ca.SX.sym("x", len(arguments))))
        curvature, slopes = ca.hessian(value, x)
        f, g, h = (result.full() for result in ca.Function("f", [x], [value, slopes, curvature])(arguments))
        return f.item(), g.ravel().tolist(), h[np.tril_indices(len(h))].tolist()

    undo.callback(internals.set_library_evaluator, evaluate)
    internals.set_library_evaluator(supplied)
    return undo


def _register(name: str, solver: Any, purpose: str) -> None:
    """Put a solver into Pyomo's factory in place of any of that name. With None, only remove that one."""
    SolverFactory.unregister(name)
    if solver is not None:
        SolverFactory.register(name, purpose)(solver)


_register(Ipopt.name, Ipopt, "IPOPT in this process, through mechfit")
