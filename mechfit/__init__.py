"""Simulate Pyomo models and fit them to data, with honest uncertainty."""

from mechfit.data.experiment import Experiment
from mechfit.data.splitting import read_experiments
from mechfit.data.tables import read_table
from mechfit.errors import DataError, MechfitError, MechfitWarning, ModelError, SolveError
from mechfit.models.simulation import simulate
from mechfit.estimation.estimate import estimate
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameter
