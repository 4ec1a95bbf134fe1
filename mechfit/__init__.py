"""Simulate Pyomo models and fit them to data, with honest uncertainty."""

import importlib
from typing import TYPE_CHECKING, Any

from mechfit.models import scipy_import as _scipy_import  # noqa: F401 (it has to precede any other import of SciPy)
from mechfit.pyomo_solver.plugin import use_ipopt  # this also registers SolverFactory("mechfit.ipopt")

if TYPE_CHECKING:
    from mechfit.data.events import Event, delayed
    from mechfit.data.experiment import Experiment, ramp
    from mechfit.data.io.read_experiments import read_experiments
    from mechfit.data.io.read_table import read_table
    from mechfit.data.io.write_table import write_table
    from mechfit.design.control.optimize import Optimization, optimize
    from mechfit.design.control.pareto import Front, pareto
    from mechfit.design.doe.approximate_design import Allocation, design_weights
    from mechfit.design.doe.exact_design import Design, design_experiment
    from mechfit.design.doe.simulation_study import Study, study
    from mechfit.design.dynopt.decision_variables import Steps
    from mechfit.errors import DataError, MechfitError, MechfitWarning, ModelError, SolveError
    from mechfit.estimation.estimate import estimate
    from mechfit.estimation.filtering.augmented_state import Belief
    from mechfit.estimation.filtering.diagnosis import Diagnosis, diagnose
    from mechfit.estimation.filtering.kalman_filter import Filtered, kalman_filter
    from mechfit.estimation.fit import Fit
    from mechfit.estimation.parameters import Parameter
    from mechfit.estimation.reconciliation.reconcile import reconcile
    from mechfit.estimation.reconciliation.result import Reconciliation
    from mechfit.estimation.selection.cross_validation import cross_validate
    from mechfit.estimation.selection.discrimination import Discrimination, discriminate
    from mechfit.estimation.selection.fit_candidates import estimate_rivals
    from mechfit.estimation.selection.pure_error import balance_error, polynomial_error
    from mechfit.estimation.selection.residual_analysis import Criticism, criticize
    from mechfit.estimation.selection.validation import Validation, validate
    from mechfit.estimation.timeseries.identify import identify_transfer_function
    from mechfit.estimation.timeseries.transfer_function import TransferFunction
    from mechfit.estimation.uncertainty.bootstrap import Bootstrap, bootstrap
    from mechfit.estimation.uncertainty.global_sensitivity import Sensitivity, sensitivity
    from mechfit.estimation.uncertainty.identifiability import Identifiability, identifiability
    from mechfit.estimation.uncertainty.mcmc import Posterior, sample
    from mechfit.estimation.uncertainty.objective_surface import Landscape, landscape
    from mechfit.estimation.uncertainty.profile_likelihood import Profile, profile
    from mechfit.estimation.uncertainty.propagation import Carried, Propagation, carry, propagate
    from mechfit.interop.modest.init_job import init_job
    from mechfit.interop.modest.run_job import JobRun, run_job
    from mechfit.interop.parmest import from_parmest
    from mechfit.interop.petab.problem import PetabProblem
    from mechfit.interop.petab.read_petab import read_petab
    from mechfit.interop.sbml.read_sbml import read_sbml
    from mechfit.models import kinetics, reactors, transport
    from mechfit.report.html import write_report
    from mechfit.report.plot import plot
    from mechfit.results import Result
    from mechfit.simulation.simulate import simulate
    from mechfit.simulation.sweep import sweep
    from mechfit.simulation.time_refinement import MeshReport
    from mechfit.storage.save_load import load, save

__version__ = "0.1.0"

__all__ = [
    "Allocation",
    "Belief",
    "Bootstrap",
    "Carried",
    "Criticism",
    "DataError",
    "Design",
    "Diagnosis",
    "Discrimination",
    "Event",
    "Experiment",
    "Filtered",
    "Fit",
    "Front",
    "Identifiability",
    "JobRun",
    "Landscape",
    "MechfitError",
    "MechfitWarning",
    "MeshReport",
    "ModelError",
    "Optimization",
    "Parameter",
    "PetabProblem",
    "Posterior",
    "Profile",
    "Propagation",
    "Reconciliation",
    "Result",
    "Sensitivity",
    "SolveError",
    "Steps",
    "Study",
    "TransferFunction",
    "Validation",
    "balance_error",
    "bootstrap",
    "carry",
    "criticize",
    "cross_validate",
    "delayed",
    "design_experiment",
    "design_weights",
    "diagnose",
    "discriminate",
    "estimate",
    "estimate_rivals",
    "from_parmest",
    "identifiability",
    "identify_transfer_function",
    "init_job",
    "kalman_filter",
    "kinetics",
    "landscape",
    "load",
    "optimize",
    "pareto",
    "plot",
    "polynomial_error",
    "profile",
    "propagate",
    "ramp",
    "reactors",
    "read_experiments",
    "read_petab",
    "read_sbml",
    "read_table",
    "reconcile",
    "run_job",
    "sample",
    "save",
    "sensitivity",
    "simulate",
    "study",
    "sweep",
    "transport",
    "use_ipopt",
    "validate",
    "write_report",
    "write_table",
]

_DEFERRED = {
    "data.events": ("Event", "delayed"),
    "data.experiment": ("Experiment", "ramp"),
    "data.io.read_experiments": ("read_experiments",),
    "data.io.read_table": ("read_table",),
    "data.io.write_table": ("write_table",),
    "design.control.optimize": ("Optimization", "optimize"),
    "design.control.pareto": ("Front", "pareto"),
    "design.doe.approximate_design": ("Allocation", "design_weights"),
    "design.doe.exact_design": ("Design", "design_experiment"),
    "design.doe.simulation_study": ("Study", "study"),
    "design.dynopt.decision_variables": ("Steps",),
    "errors": ("DataError", "MechfitError", "MechfitWarning", "ModelError", "SolveError"),
    "estimation.estimate": ("estimate",),
    "estimation.filtering.augmented_state": ("Belief",),
    "estimation.filtering.diagnosis": ("Diagnosis", "diagnose"),
    "estimation.filtering.kalman_filter": ("Filtered", "kalman_filter"),
    "estimation.fit": ("Fit",),
    "estimation.parameters": ("Parameter",),
    "estimation.reconciliation.reconcile": ("reconcile",),
    "estimation.reconciliation.result": ("Reconciliation",),
    "estimation.selection.discrimination": ("Discrimination", "discriminate"),
    "estimation.selection.fit_candidates": ("estimate_rivals",),
    "estimation.selection.pure_error": ("balance_error", "polynomial_error"),
    "estimation.selection.residual_analysis": ("Criticism", "criticize"),
    "estimation.selection.cross_validation": ("cross_validate",),
    "estimation.selection.validation": ("Validation", "validate"),
    "estimation.timeseries.identify": ("identify_transfer_function",),
    "estimation.timeseries.transfer_function": ("TransferFunction",),
    "estimation.uncertainty.bootstrap": ("Bootstrap", "bootstrap"),
    "estimation.uncertainty.global_sensitivity": ("Sensitivity", "sensitivity"),
    "estimation.uncertainty.identifiability": ("Identifiability", "identifiability"),
    "estimation.uncertainty.mcmc": ("Posterior", "sample"),
    "estimation.uncertainty.objective_surface": ("Landscape", "landscape"),
    "estimation.uncertainty.profile_likelihood": ("Profile", "profile"),
    "estimation.uncertainty.propagation": ("Carried", "Propagation", "carry", "propagate"),
    "interop.modest.init_job": ("init_job",),
    "interop.modest.run_job": ("JobRun", "run_job"),
    "interop.parmest": ("from_parmest",),
    "interop.petab.problem": ("PetabProblem",),
    "interop.petab.read_petab": ("read_petab",),
    "interop.sbml.read_sbml": ("read_sbml",),
    "report.html": ("write_report",),
    "report.plot": ("plot",),
    "results": ("Result",),
    "simulation.simulate": ("simulate",),
    "simulation.sweep": ("sweep",),
    "simulation.time_refinement": ("MeshReport",),
    "storage.save_load": ("load", "save"),
}
"""The public names by module. Each module is imported at the first use of a name, so a script pays only for its own."""
_MODEL_LIBRARIES = ("kinetics", "reactors", "transport")
"""The modules of `models` that are public names themselves."""


def _deferred(name: str) -> Any:
    """Import a public name, and keep it in this module for later uses."""
    if name in _MODEL_LIBRARIES:
        return globals().setdefault(name, importlib.import_module(f"mechfit.models.{name}"))
    for module, names in _DEFERRED.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"mechfit.{module}"), name))
    raise AttributeError(f"module 'mechfit' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()} - {"Any", "TYPE_CHECKING", "importlib"})


if not TYPE_CHECKING:  # a type checker would accept every misspelt name if it saw this
    __getattr__ = _deferred
