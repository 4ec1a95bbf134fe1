"""Reads the argument `drift`, and refuses a fit whose likelihood the filter cannot give."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mechfit._util.argument_rules import name_list, not_negative
from mechfit.errors import DataError, MismatchError, ModelError, listing, suggestion
from mechfit.models.dae.compiled import is_state
from mechfit.simulation.binding.bound_model import BoundModel

if TYPE_CHECKING:
    from mechfit.estimation.problem import EstimationProblem

_ERROR_MODELS = ("constant", "per_response")


def as_drift(name: str, value: Any) -> dict[str, float | None]:
    """Read names, or a dict from a name to a variance per unit of time. None stands for one that is to be estimated."""
    entries = value if isinstance(value, Mapping) else dict.fromkeys(map(_as_name, name_list(name, value)))
    return {
        _as_name(key): None if entry is None else not_negative(f"{name}['{key}']", entry)
        for key, entry in entries.items()
    }


def _as_name(key: Any) -> str:
    if not isinstance(key, str) and not hasattr(key, "parent_block"):
        raise DataError(f"drift takes the names of states, as in drift=['A'], and not {key!r}.")
    return str(getattr(key, "name", key))


def intensities(problem: "EstimationProblem") -> dict[str, float | None]:
    """The drift of each state that has one, or None for one to estimate. It is empty if all are known to be zero."""
    if not problem.spec.drift:
        return {}
    symbol_table = problem.bound_model.symbol_table
    states = [quantity.name for quantity in problem.bound_model.equations.structure.states]
    if symbol_table.space is not None:
        raise ModelError("A fit with drift takes no model with a space coordinate. Discretise that with pyomo.dae.")
    if not states:
        raise ModelError("drift is noise in the balance of a state, and the model has no differential equation.")
    drift = {quantity.name: entry for quantity, entry in symbol_table.expand(problem.spec.drift, "drift").items()}
    if stray := [name for name in drift if name not in states]:
        raise MismatchError(
            f"drift is noise in the balance of a state, and '{stray[0]}' has none. The states are {listing(states)}. "
            f"{suggestion(stray[0], states) or 'A parameter that wanders can be written as a state whose rate is 0.'}"
        )
    if all(entry == 0 for entry in drift.values()):
        return {}
    _refuse_other_errors(problem)
    return drift


def _refuse_other_errors(problem: "EstimationProblem") -> None:
    """Raise unless every error is Gaussian and independent, with a variance that the state does not change."""
    samples, refusal = problem.samples, "A fit with drift cannot take"
    if effects := problem.latent.effects:
        raise DataError(
            f"{refusal} the random effect of {listing(effect.name for effect in effects)}. Estimate it for each run "
            "or group with Parameter(local=...)."
        )
    refuse_uncertain_inputs(problem.bound_model)
    for is_so, what in ((samples.side != 0, "the censored values"), (samples.formula >= 0, "a formula for the noise")):
        if is_so.any():
            raise DataError(f"{refusal} {what} of {listing(samples.responses[k] for k in samples.response[is_so])}.")
    for response in samples.responses:
        if (kind := problem.spec.error_model_of(response.name).name) not in _ERROR_MODELS:
            raise DataError(
                f"{refusal} errors='{kind}'. It gives each response independent Gaussian errors of its own size, so "
                f"use {listing(_ERROR_MODELS)}."
            )


def refuse_uncertain_inputs(bound_model: BoundModel) -> None:
    """Raise if an input has a sigma. The filter carries only that of a state's initial value."""
    shifts = bound_model.uncertain.shifts
    if inputs := [shift.name for shift in shifts if not (shift.is_initial and is_state(shift.quantity))]:
        raise DataError(
            f"A fit with drift cannot take a sigma on the input {listing(inputs)}. Leave it out: the drift stands for "
            "such errors."
        )
