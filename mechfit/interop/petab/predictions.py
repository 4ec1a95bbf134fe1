"""Simulates a problem's measurements, and nothing else, as a fit does."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment
from mechfit.errors import warn
from mechfit.models.clone import private_copy
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.parametrized_model import SimulationProblem
from mechfit.simulation.simulate import solve_to_tolerance

_TOLERANCE = 1e-8
"""The error allowed, relative to a response's largest value."""
_SMALL = 1e-2
"""If a response whose logarithm is taken falls below this share of that, its logarithm is held to the tolerance too."""
_DRIFT = 1e-5
"""The share of its largest value by which a response may change between a measurement and its later sample."""


def with_values(model: Any, values: Mapping[str, float]) -> Any:
    """A copy of a model, in which some of its Params have other values."""
    model = private_copy(model)
    for name, value in values.items():
        model.component(name).set_value(value)
    return model


class Samples:
    """Where a problem's measurements are in its experiments.

    Attributes:
        table: For each measurement, the position of its `experiment`, its `row` there, its `response`, by how much it
            is sampled `later`, and whether it `is_logarithmic` and `is_laplace`.
    """

    def __init__(self, experiments: Sequence[Experiment], table: pd.DataFrame) -> None:
        self._experiments, self.table = list(experiments), table

    @property
    def are_any_later(self) -> bool:
        return bool(self.table["later"].any())

    def _with_probes(self) -> tuple[dict[str, Experiment], pd.DataFrame]:
        """The experiments and the table, with each sample that is later repeated at the end, twice as much later."""
        experiments, probes = list(self._experiments), self.table[self.table["later"] > 0].copy()
        for position, own in probes.groupby("experiment"):
            data, (rows, firsts, ranks) = experiments[position].data, np.unique(own["row"], True, True)
            repeated = data.iloc[rows].assign(t=data["t"].to_numpy()[rows] + own["later"].to_numpy()[firsts])
            probes.loc[own.index, "row"] = len(data) + ranks
            experiments[position] = experiments[position].replace(data=pd.concat([data, repeated], ignore_index=True))
        return {str(each.name): each for each in experiments}, pd.concat([self.table, probes])

    def predicted(self, model: Any, values: Mapping[str, float]) -> tuple[Array, Array]:
        """The prediction of each measurement, and its noise on the scale of its residual."""
        (experiments, table), count = self._with_probes(), len(self.table)
        settings = SolveOptions(tolerance=_TOLERANCE)
        with computing():
            symbol_table = SymbolTable(with_values(model, values), settings)
            bound_model = BoundModel(symbol_table, experiments, {}, settings, fitting=True, counts_start=True)
        samples, places = bound_model.samples, _places(bound_model, table)
        outputs = _solved(bound_model)
        predicted, formulas = outputs[places], samples.formula_samples()[places]
        noise = np.where(formulas < 0, samples.sigma[places], outputs[formulas])
        largest = pd.Series(np.abs(predicted)).groupby(table["response"].to_numpy()).transform("max").to_numpy()
        if (is_small := table["is_logarithmic"].to_numpy() & (predicted < _SMALL * largest)).any():
            bound_model.cautions = []
            is_taken = table["response"].isin(names := set(table["response"][is_small])).to_numpy()
            logarithms = _solved(bound_model, names)[places]
            predicted[is_taken & np.isfinite(logarithms)] = np.exp(logarithms[is_taken & np.isfinite(logarithms)])
        later = table.index[count:]
        if (is_fast := np.abs(predicted[count:] - predicted[later]) > _DRIFT * largest[later]).any():
            k = later[is_fast][0]
            warn(
                f"Row {k + 1} of the measurements is at a change, and is sampled {table['later'].iloc[k]:.1g} later to "
                f"see its effect. '{table['response'].iloc[k]}' moves so fast there that its prediction is not exact."
            )
        return predicted[:count], noise[:count]


def _places(bound_model: BoundModel, table: pd.DataFrame) -> Array:
    """The index among a bound model's samples of each row of a table."""
    samples = bound_model.samples
    names, measured = np.array([each.name for each in samples.responses]), np.flatnonzero(samples.is_measurement)
    known = pd.MultiIndex.from_arrays(
        [each[measured] for each in (samples.experiment, samples.row, names[samples.response])]
    )
    found = known.get_indexer(pd.MultiIndex.from_frame(table[["experiment", "row", "response"]]))
    assert (found >= 0).all()
    return measured[found]


def _solved(bound_model: BoundModel, logarithms: Collection[str] = ()) -> Array:
    """The value of each sample, or for some responses its logarithm."""
    quantities = [each for each in bound_model.samples.responses if each.name in logarithms]
    slots = np.zeros((bound_model.timeline.size, 0), int)
    simulation = SimulationProblem(DiscretizedModel(bound_model, slots, quantities), np.zeros(0), {})
    return solve_to_tolerance(simulation, with_sensitivities=False).centre.outputs
