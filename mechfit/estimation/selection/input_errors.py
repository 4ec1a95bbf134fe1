"""How the errors of the measured inputs of new experiments spread to their predictions."""

import numpy as np
import pandas as pd
from scipy import sparse

from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.uncertain_inputs import inputs_with_sigma
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.parametrized_model import SimulationProblem
from mechfit.simulation.simulate import solve_to_tolerance


def _keys(bound_model: BoundModel) -> pd.MultiIndex:
    """What tells each sample from the others, in any binding of the same experiments."""
    samples = bound_model.samples
    names = np.array([quantity.name for quantity in samples.responses])[samples.response]
    return pd.MultiIndex.from_arrays([samples.experiment, samples.row, names])


def by_input_errors(simulation: SimulationProblem, labels: list[str]) -> sparse.csr_array:
    """The change of each output of a simulation for an error of one sigma in each reading, as (outputs, readings).

    The experiments are bound again as for a fit, which gives each reading a parameter. Only the outputs that are
    measured have entries. `labels` are the columns and conditions that name groups.
    """
    plain = simulation.discretized.bound_model
    if not any(map(inputs_with_sigma, plain.bound_experiments)):
        return sparse.csr_array((len(plain.samples), 0))
    runs = {run.name: run.experiment for run in plain.bound_experiments}
    shifted = BoundModel(plain.symbol_table, runs, plain.free, plain.settings, True, labels=labels, counts_start=True)
    readings, places = shifted.uncertain.readings(timeline := shifted.timeline)
    if not len(readings.sigma):
        return sparse.csr_array((len(plain.samples), 0))
    shifted.timeline = timeline.with_known(np.full((timeline.size, len(shifted.equations.overridable)), np.nan))
    outputs = np.where(shifted.samples.is_measurement, _keys(plain).get_indexer(_keys(shifted)), -1)
    is_shared, segments = outputs >= 0, shifted.samples.segment
    of_segments = timeline.experiment.copy()
    if not plain.equations.n_states:  # the segments are then the rows that are sampled
        of_segments[segments[is_shared]] = plain.samples.segment[outputs[is_shared]]
    exact = len(simulation.theta)  # the place in θ of a zero, which serves for all the errors
    slots = np.hstack([simulation.discretized.slots[of_segments], np.full(places.shape, exact)])
    with_errors = SimulationProblem(DiscretizedModel(shifted, slots), np.append(simulation.theta, 0.0), {})
    slopes = solve_to_tolerance(with_errors, quietly=True).centre.slot_jacobian[:, len(plain.free) :]
    rows, entries = np.nonzero((places[segments] >= 0) & is_shared[:, None])
    columns = places[segments[rows], entries]
    changes = slopes[rows, entries] * readings.sigma[columns]
    return sparse.csr_array((changes, (outputs[rows], columns)), shape=(len(plain.samples), len(readings.sigma)))
