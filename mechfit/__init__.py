"""Simulate Pyomo models and fit them to data, with honest uncertainty."""

from mechfit.data.experiment import Experiment
from mechfit.data.splitting import read_experiments
from mechfit.data.tables import read_table
from mechfit.errors import DataError, MechfitError, MechfitWarning, ModelError, SolveError
from mechfit.estimation.estimate import estimate
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameter
from mechfit.models.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "Experiment",
    "Fit",
    "MechfitError",
    "MechfitWarning",
    "ModelError",
    "Parameter",
    "SolveError",
    "estimate",
    "read_experiments",
    "read_table",
    "simulate",
]
