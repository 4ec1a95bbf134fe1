"""What is believed at the start of a record, and the model's state augmented with the uncertain parameters.

As in Beck (1979), a parameter θ that has a belief becomes a state with no rate, which only white noise w moves:

    dx/dt = f(x, z, θ) + source + w,    dθ/dt = w,    0 = g(x, z, θ),    y = h(x, z, θ) + bias.

A source or a bias is such a state too. A periodic parameter is θ₀ + θ₁ cos ωt + θ₂ sin ωt, with three states.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from mechfit._util.argument_rules import amount, not_negative, positive
from mechfit._util.checked_calls import checked
from mechfit.errors import DataError, MismatchError, listing, suggestion
from mechfit.estimation.filtering.compiled_filter import Dynamics
from mechfit.estimation.filtering.hybrid_model import HybridModel
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.discretized import DiscretizedModel

_ADDED_TERM = re.compile(r"(source|bias)\[(.+)\]")
"""The name of a term that the filter adds to a state's balance, or to a response."""
_EIGENVALUE_ROUNDING = 1e-9
"""A singular correlation matrix is allowed, and rounding can leave its least eigenvalue this far below zero."""

FADING_DISTURBANCE = -2
CONSTANT_DISTURBANCE = -1
"""The positions of the two disturbances in an augmented state that has them."""


@checked(mean=amount, variance=not_negative, drift=not_negative, period=positive, per_sample=not_negative)
@dataclass(frozen=True)
class Belief:
    """A Gaussian belief about a state or a parameter at the experiment's start, for `kalman_filter` and `diagnose`.

    Args:
        mean: The best guess of the value.
        variance: The variance of that guess, in the value's units squared.
        drift: The variance added per unit of time. A parameter without this or `per_sample` is a constant.
        period: Make a parameter a level plus a cycle of this period. The two share each variance equally.
        per_sample: The variance added on reaching each row, however long after the last: Beck's Q, in his equation 26.
            Rows at one time count once, and a row at the start does not count.

    Raises:
        DataError: If a number is not finite, a variance is negative, or the period is not positive.

    Examples:
        A rate constant of 0.7 ± 0.2 that may wander:

        >>> import mechfit as mf
        >>> mf.Belief(0.7, 0.04, drift=0.001)
        Belief(mean=0.7, variance=0.04, drift=0.001, period=None)
    """

    mean: float
    variance: float
    drift: float = 0.0
    _: KW_ONLY
    period: float | None = None
    per_sample: float = 0.0

    def __repr__(self) -> str:
        shown = [field.name for field in fields(self) if field.name != "per_sample" or self.per_sample]
        return f"Belief({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def as_beliefs(beliefs: Any, symbol_table: SymbolTable) -> dict[str, Belief]:
    """Check a user's beliefs, and give one to each scalar member of an indexed component. Added terms come last."""
    if not isinstance(beliefs, Mapping) or not all(isinstance(belief, Belief) for belief in beliefs.values()):
        raise DataError("beliefs must be a dict from a name to a Belief(mean, variance, drift).")
    added = {
        name: match
        for name in beliefs
        if (match := _ADDED_TERM.fullmatch(str(name))) and not symbol_table.members(name)
    }
    in_model = {name: belief for name, belief in beliefs.items() if name not in added}
    by_quantity = symbol_table.expand(in_model, "the beliefs")
    if cyclic := [quantity for quantity, belief in by_quantity.items() if belief.period and is_state(quantity)]:
        raise MismatchError(f"{listing(cyclic)} is a state, and only a parameter can have a period.")
    by_name = {quantity.name: belief for quantity, belief in by_quantity.items()}
    for name, match in added.items():
        kind, target = match.groups()
        for quantity in symbol_table.find(target, "the beliefs"):
            by_name[f"{kind}[{quantity}]"] = beliefs[name]
    return by_name


def covariance_matrix(argument: str, variances: pd.Series, given: Any) -> Array:
    """The diagonal matrix of these variances, with the entries of a user's labelled matrix, if any, in their place.

    `argument` is the name under which the user gave that matrix, for the errors.
    """
    full = pd.DataFrame(np.diag(variances.to_numpy(float)), variances.index, variances.index)
    if given is None:
        return full.to_numpy()
    if not isinstance(given, pd.DataFrame) or set(given.index) != set(given.columns) or not given.index.is_unique:
        raise DataError(f"{argument} must be a square DataFrame, with the same names for its rows and columns.")
    if unknown := [name for name in given.index if name not in full.index]:
        raise DataError(
            f"{argument} has '{unknown[0]}', which is not among {listing(full.index)}. "
            f"{suggestion(str(unknown[0]), full.index)}"
        )
    full.loc[given.index, given.columns] = given.apply(pd.to_numeric, errors="coerce").astype(float)
    matrix = full.to_numpy()
    deviations = np.sqrt(np.abs(np.diag(matrix))) + 1e-150  # a variance may be zero
    correlation = matrix / deviations / deviations[:, None]
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < -_EIGENVALUE_ROUNDING:
        raise DataError(
            f"{argument} is no covariance: it must be symmetric, with no negative variance in any direction."
        )
    return matrix


class AugmentedState:
    """The filter's state vector: the model's states, those that its events need, and those of the beliefs.

    With `has_disturbance` two more states come last, for `diagnose`: a disturbance that fades, and a constant one.
    Where they act is chosen by constants, so that one compiled filter serves every suspect.

    Attributes:
        model: The model's equations, with only the unknowns that the filter needs.
        model_states: The names of the model's own states.
        model_parameters: The names of the compiled model's free parameters, with a belief or without.
        suspects: Where a disturbance can act: each model state, each model parameter, and `bias[y]` for each response.
        indices: By name, the positions in the vector: one, or for a periodic parameter those of its level and of the
            weights of its cosine and sine.
        size: The length of the vector.
        dynamics: The filter's equations. Their constants are the values of `model_parameters`, then a 0 or 1 for
            each of `suspects` that says where the disturbances act, and last the rate of fading.
    """

    def __init__(
        self, discretized: DiscretizedModel, beliefs: Mapping[str, Belief], has_disturbance: bool, t0: float
    ) -> None:
        equations = discretized.equations
        self.model_states = [quantity.name for quantity in equations.structure.states]
        self.model_parameters = [quantity.name for quantity in equations.free]
        sensors = [f"bias[{quantity.name}]" for quantity in discretized.bound_model.samples.responses]
        self.suspects = [*self.model_states, *self.model_parameters, *sensors]
        self.beliefs = beliefs
        self.t0 = t0
        self.indices = {name: [k] for k, name in enumerate(self.model_states)}
        self.model = HybridModel(equations)
        self.size = self.model.n_states
        for name, belief in beliefs.items():
            if name not in self.indices:
                count = 3 if belief.period else 1
                self.indices[name] = list(range(self.size, self.size + count))
                self.size += count
        if has_disturbance:
            self.size += 2
        self.dynamics = self._augmented_dynamics(discretized, has_disturbance)

    def _augmented_dynamics(self, discretized: DiscretizedModel, has_disturbance: bool) -> Dynamics:
        """The model's equations and responses, written in terms of the augmented state."""
        equations, responses = discretized.equations, discretized.bound_model.samples.responses
        model, n_parameters, n_balances = self.model, len(self.model_parameters), len(self.model_states)
        n, width, unknowns = model.n_states, len(model.kept), model.unknowns
        data = equations.arguments[list(range(equations.width + n_parameters, equations.arguments.numel()))]
        time = model.trimmed(equations.slotted(data[0]))
        states = ca.vertcat(ca.vec(unknowns[list(range(n))]), ca.SX.sym("augmented", self.size - n))
        values = {
            name: ca.dot(ca.vertcat(*self.weights(name, time, ca)), states[indices])
            for name, indices in self.indices.items()
        }
        fixed_values = ca.SX.sym("parameter", n_parameters)
        is_disturbed = ca.SX.sym("is_disturbed", len(self.suspects))
        fading_rate = ca.SX.sym("fading_rate")
        added_rates = ca.SX.zeros(self.size - n)
        if has_disturbance:
            disturbances = is_disturbed * (states[CONSTANT_DISTURBANCE] + states[FADING_DISTURBANCE])
            added_rates[FADING_DISTURBANCE] = -fading_rate * states[FADING_DISTURBANCE]
        else:
            disturbances = 0 * is_disturbed
        parameters = column(
            values[name] + disturbances[n_balances + k] if name in self.beliefs else fixed_values[k]
            for k, name in enumerate(self.model_parameters)
        )

        def substituted(expressions: ca.SX) -> ca.SX:
            return ca.substitute(model.trimmed(expressions), equations.slots, parameters)

        rates = ca.vertsplit(substituted(equations.rates.expressions[model.kept])) if width else []
        outputs = [substituted(equations.response(quantity).expressions) for quantity in responses]
        for name in self.beliefs.keys() - set(self.model_parameters):  # the added terms
            kind, target = name[:-1].split("[", 1)
            if kind == "source":
                targets, sums, requirement = self.model_states, rates, "a state"
            else:
                targets, sums, requirement = [quantity.name for quantity in responses], outputs, "measured"
            if target not in targets:
                raise MismatchError(f"'{name}' needs '{target}' to be {requirement}. {suggestion(target, targets)}")
            sums[targets.index(target)] += values[name]
        for k in range(n_balances):
            rates[k] += disturbances[k]
        for k in range(len(outputs)):
            outputs[k] += disturbances[n_balances + n_parameters + k]
        state_rates, jump, triggers = column([*rates[:n], added_rates]), None, None
        if model.has_events:
            after = substituted(equations.jump.expressions[model.kept])
            jump = column([after[:n, :], states[n:, :], after[n:, :]])
            triggers = substituted(equations.triggers.expressions)
        return Dynamics(
            states=states,
            algebraic=ca.vec(unknowns[list(range(n, width))]),
            data=data,
            constants=ca.vertcat(fixed_values, is_disturbed, fading_rate),
            equations=column([state_rates, *rates[n:]]),
            responses=column(outputs),
            denominators=substituted(equations.denominators.expressions) if equations.denominators else ca.SX(0, 1),
            constraints=column(model.of_index_one(rates[n:], states, state_rates)),
            jump=jump,
            triggers=triggers,
        )

    def weights(self, name: str, time: Any, library: Any = np) -> list[Any]:
        """What multiplies each of a name's states to give its value: 1, or for a periodic one 1, cos ωt and sin ωt.

        `time` is an array with NumPy as the `library`, or a symbol with CasADi.
        """
        period = self.beliefs[name].period if name in self.beliefs else None
        angle = 2 * math.pi * (time - self.t0) / (period or 1)
        one = 1 + 0 * angle  # with the type and shape of the time
        return [one, library.cos(angle), library.sin(angle)] if period else [one]

    def embed_covariance(self, matrix: Array, names: list[str]) -> Array:
        """Turn a covariance of these names into one of the whole vector, of shape (size, size).

        A periodic parameter's variance goes half to its level and half to its cycle.
        """
        levels = [self.indices[name][0] for name in names]
        full = np.zeros((self.size, self.size))
        full[np.ix_(levels, levels)] = matrix
        for name in names:
            level, *cycle = self.indices[name]
            if cycle:
                half = full[level, level] / 2
                full[cycle, cycle] = half
                full[level] *= 0.5**0.5
                full[:, level] *= 0.5**0.5
                full[level, level] = half
        return full
