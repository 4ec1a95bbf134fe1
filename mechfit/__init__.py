"""Simulate Pyomo models and fit them to data, with honest uncertainty."""

from mechfit.data.experiment import Experiment
from mechfit.data.splitting import read_experiments
from mechfit.data.tables import read_table
from mechfit.data.writing import write_table
from mechfit.errors import DataError, MechfitError, MechfitWarning, ModelError, SolveError
from mechfit.estimation.estimate import estimate
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameter
from mechfit.models.simulation import simulate
from mechfit.report.page import write_report
from mechfit.report.plotting import plot
from mechfit.storage.files import load, save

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
    "load",
    "plot",
    "read_experiments",
    "read_table",
    "save",
    "simulate",
    "write_report",
    "write_table",
]
