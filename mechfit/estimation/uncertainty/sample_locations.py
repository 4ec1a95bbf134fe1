"""The columns with which a table of results says where each of its samples was taken."""

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel


def sample_locations(bound_model: BoundModel) -> dict[str, Array]:
    """Columns with an entry for each sample: its experiment, its time or else its row, and any position in space.

    A model without states also has a column for each input that differs between the samples.
    """
    samples, symbol_table = bound_model.samples, bound_model.symbol_table
    names = np.array([bound_experiment.name for bound_experiment in bound_model.bound_experiments])
    columns = {"experiment": names[samples.experiment]}
    if symbol_table.time_name:
        columns[symbol_table.time_name] = samples.time
    else:
        columns["row"] = samples.row
    if symbol_table.space is not None:
        columns[symbol_table.space.name] = samples.position
    for quantity in () if bound_model.equations.n_states else bound_model.equations.inputs:
        values = np.full(len(samples), np.nan if quantity.value is None else quantity.value)
        for k, run in enumerate(bound_model.bound_experiments):
            if quantity in run.conditions:
                values[samples.experiment == k] = run.by_row(quantity, samples.row[samples.experiment == k])
        if len(np.unique(values)) > 1:
            columns.setdefault(quantity.name, values)
    return columns
