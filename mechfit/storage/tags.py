"""The name under which each class, and each of its fields, stands in a saved file.

These names are the file format, and never change. Python's names may: to rename a class, change only the class in its
row. To rename a field, write its entry as `key=new_name`. A new field needs a default, so that older files still load.
"""

from typing import Any, NamedTuple

from mechfit.data.events import Delayed
from mechfit.design.control.optimize import Optimization
from mechfit.design.control.pareto import Front
from mechfit.design.doe.approximate_design import Allocation
from mechfit.design.doe.exact_design import Design
from mechfit.design.doe.simulation_study import Study
from mechfit.estimation.filtering.diagnosis import Diagnosis
from mechfit.estimation.filtering.kalman_filter import Filtered
from mechfit.estimation.fit import Fit
from mechfit.estimation.likelihood_report import LikelihoodReport
from mechfit.estimation.parameters import Parameter
from mechfit.estimation.priors import Prior
from mechfit.estimation.problem import EstimationSpec
from mechfit.estimation.reconciliation.result import Reconciliation
from mechfit.estimation.selection.discrimination import Discrimination
from mechfit.estimation.selection.residual_analysis import Criticism
from mechfit.estimation.selection.validation import Validation
from mechfit.estimation.small_samples import NoiseUncertainty
from mechfit.estimation.timeseries.transfer_function import TransferFunction
from mechfit.estimation.uncertainty.bootstrap import Bootstrap
from mechfit.estimation.uncertainty.global_sensitivity import Sensitivity
from mechfit.estimation.uncertainty.identifiability import Identifiability
from mechfit.estimation.uncertainty.mcmc import Posterior
from mechfit.estimation.uncertainty.objective_surface import Landscape
from mechfit.estimation.uncertainty.profile_likelihood import Profile
from mechfit.estimation.uncertainty.propagation import Carried, Propagation
from mechfit.models.options import SolveOptions
from mechfit.simulation.time_refinement import MeshReport


class SavedClass(NamedTuple):
    """A dataclass as it is saved.

    Attributes:
        tag: The value of `"$"` in the JSON object.
        kind: The class.
        keys: The object's other keys, separated by spaces. Each is the name of a field, or else `key=field`.
    """

    tag: str
    kind: Any
    keys: str

    @property
    def fields(self) -> dict[str, str]:
        """The name of the field behind each key."""
        return {entry.split("=")[0]: entry.split("=")[-1] for entry in self.keys.split()}


SAVED_CLASSES = (
    SavedClass(
        "Allocation",
        Allocation,
        "warnings table criterion value certificate efficiency experiments information log_det std_errors",
    ),
    SavedClass("Bootstrap", Bootstrap, "warnings fit samples method failures _units"),
    SavedClass("Carried", Carried, "warnings fit model estimates slopes"),
    SavedClass("Criticism", Criticism, "warnings statistic p_value source anova checks points inputs notes"),
    SavedClass("Delayed", Delayed, "series by"),
    SavedClass(
        "Design",
        Design,
        "warnings variables optima idle active trajectory check experiments criterion value efficiency "
        "information log_det estimates std_errors std_errors_before std_errors_plan sheet",
    ),
    SavedClass("Diagnosis", Diagnosis, "warnings table disturbances columns level rivals"),
    SavedClass("Discrimination", Discrimination, "warnings table fits priors sigma pure_error source history"),
    SavedClass(
        "Filtered",
        Filtered,
        "warnings filtered smoothed innovations measured log_likelihood stationary white changes whiteness "
        "correlations variances parameters",
    ),
    SavedClass(
        "Fit",
        Fit,
        "warnings estimates std_errors covariance correlation residuals inputs history minima rss "
        "total_squares log_likelihood n_parameters dof active_bounds active_constraints noise sigma_is_known "
        "hessian mesh units notes question _root=_covariance_factor _flat=_null_space _stated _curves "
        "spread effects reconciled _likelihood _noise_uncertainty _curvatures",
    ),
    SavedClass("Front", Front, "warnings table experiments is_maximised"),
    SavedClass("Identifiability", Identifiability, "warnings table limit noise"),
    SavedClass("Landscape", Landscape, "warnings table centre objective is_maximised"),
    SavedClass("Likelihood", LikelihoodReport, "description known formulas spreads drift"),
    SavedClass("MeshReport", MeshReport, "elements points error tolerance controlled space_elements kept"),
    SavedClass("NoiseUncertainty", NoiseUncertainty, "variance changes inflation bias shift shrinkage least_dof"),
    SavedClass(
        "Optimization",
        Optimization,
        "warnings variables optima idle active trajectory check goal is_maximised value start_value std_error "
        "experiment goals _dof _sizes",
    ),
    SavedClass("Parameter", Parameter, "start bounds log local prior random"),
    SavedClass(
        "Posterior", Posterior, "warnings fit samples noise chains r_hat effective_size acceptance tail_effective_size"
    ),
    SavedClass("Prior", Prior, "family centre width origin has_mode_in_logarithm"),
    SavedClass("Profile", Profile, "warnings fit level curves ends better _beyond"),
    SavedClass("Propagation", Propagation, "warnings table derivatives samples level"),
    SavedClass(
        "Question", EstimationSpec, "model experiments parameters settings errors hessian method count_start drift"
    ),
    SavedClass(
        "Reconciliation", Reconciliation, "warnings table tests suspects cleaned cleaned_tests active level units"
    ),
    SavedClass("Sensitivity", Sensitivity, "warnings table method runs"),
    SavedClass(
        "Settings",
        SolveOptions,
        "values time tolerance mesh solver_options initialize is_tolerance_given grid is_grid_settled",
    ),
    SavedClass("Study", Study, "warnings table estimates varied level distribution iterations derived errors notes"),
    SavedClass(
        "TransferFunction",
        TransferFunction,
        "warnings output method delays gains gain_errors coefficients std_errors residuals sigma checks "
        "correlations recursive series simulated means interval is_validation rates rate_errors before dropped "
        "_form _values",
    ),
    SavedClass("Validation", Validation, "warnings table points is_cross"),
)
BY_TAG = {saved.tag: saved for saved in SAVED_CLASSES}
BY_CLASS = {saved.kind: saved for saved in SAVED_CLASSES}
