"""What a design or an optimisation may change, as one vector."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import check_count, checked_later, flag, positive
from mechfit._util.checked_calls import OnlyIf, checked
from mechfit.data.events import Delayed
from mechfit.data.experiment import as_meant, ramp
from mechfit.data.numbers import finite_number
from mechfit.design.dynopt.plans import Plan, is_dynamic
from mechfit.errors import DataError, MismatchError, suggestion
from mechfit.estimation.parameters import as_range
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import InputSignal
from mechfit.simulation.parameter_table import join_label, split_label

_WIDEST_SCALE = 50
"""A scale is at most this many times the plan's values: bounds that are far wider say little about it."""
_NARROWEST_SCALE = 1e-4
"""A scale is still at least this share of the range, in case the plan's values are next to zero."""


@checked(
    n=checked_later,
    bounds=checked_later,
    ramp=flag,
    max_rate=OnlyIf(positive, lambda call: call.n != 1, "a single step never changes"),
    shares=checked_later,
)
@dataclass(frozen=True)
class Steps:
    """An input that takes `n` values over the horizon, as an entry of `vary` in a design or an optimisation.

    Args:
        n: The number of values.
        bounds: `(low, high)`, or one such pair for each value.
        ramp: Join the values by straight lines, the first at the start and the last at the end. Otherwise each holds
            for an equal share of the time.
        max_rate: The largest change from one value to the next, per unit of the time between them.
        shares: When each value applies, as rising shares of the horizon from 0, in place of equal ones.

    Raises:
        DataError: If the bounds or the shares do not suit the number of values.

    Examples:
        >>> import mechfit as mf
        >>> mf.Steps(4, (300, 350)).fractions.tolist()
        [0.0, 0.25, 0.5, 0.75]
        >>> mf.Steps(3, (300, 350), ramp=True).fractions.tolist()
        [0.0, 0.5, 1.0]
    """

    n: int
    bounds: Any
    _: KW_ONLY
    ramp: bool = False
    max_rate: float | None = None
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_count("The number of steps", self.n, 2 if self.ramp else 1)
        listed = list(self.bounds) if isinstance(self.bounds, Iterable) else [self.bounds]
        pairs = listed if listed and all(isinstance(pair, Iterable) for pair in listed) else [listed] * self.n
        if len(pairs) != self.n:
            raise DataError(
                f"Steps has {len(pairs)} pairs of bounds for {self.n} steps. Give one pair, or one for each."
            )
        # The class is frozen and takes these fields in several forms, so only this can store their plain form.
        object.__setattr__(self, "bounds", tuple(as_range("The bounds of a step", pair) for pair in pairs))
        if self.shares is not None:
            given = np.ravel(np.array(self.shares, object)).tolist()
            shares = tuple(finite_number("Each of the shares", share) for share in given)
            if len(shares) != self.n or shares[0] or shares[-1] > 1 or np.any(np.diff(shares) <= 0):
                raise DataError(f"shares must be {self.n} rising numbers, from 0 to at most 1.")
            object.__setattr__(self, "shares", shares)

    @property
    def fractions(self) -> Array:
        """When each value applies, as a share of the horizon."""
        if self.shares is not None:
            return np.array(self.shares)
        return np.arange(self.n) / (self.n - 1 if self.ramp else self.n)


class DecisionRole(Enum):
    """What is varied: a constant input, an initial value, steps, an input by row, times, or sensors' positions."""

    CONDITION = "condition"
    INITIAL = "initial"
    STEPS = "steps"
    ROWS = "rows"
    TIMES = "times"
    SENSORS = "sensors"


@dataclass(frozen=True)
class DecisionVariable:
    """One varied name in one plan, and its places in the vector."""

    plan: int
    name: str
    role: DecisionRole
    places: Array
    steps: Steps | None = None
    rows: Array | None = None
    """In a plan with positions, rows share times and sensors. This says which of the places each row has."""


LinearLimit = tuple[str, dict[int, float], float]
"""A name, and the coefficients and the constant of a sum that may not be positive."""


class DecisionVariables:
    """All that is varied in some plans, as one vector θ in the model's units.

    A range is cut to the model's bounds, except those that hold a Param which the plans set or which is `replaced`, as
    by an estimate. Those become limits of the NLP.

    Args:
        vary: `(low, high)` or `Steps` by label. A label such as `T@plan1` applies to one plan.
        is_final: Whether a varied time is the final one, with which steps stretch. Otherwise it is each sample's.
        spacing: The least time between two samples.

    Attributes:
        decisions: Each varied name in each plan.
        labels, lower, upper, start, scale: The name, bounds, first value and typical change of each entry of θ.
        horizons: For each plan, the time up to which its steps are spread.
    """

    def __init__(
        self,
        plans: list[Plan],
        vary: Any,
        symbol_tables: Sequence[SymbolTable],
        is_final: bool,
        spacing: float = 0.0,
        replaced: Iterable[str] = (),
    ) -> None:
        if not isinstance(vary, Mapping) or not vary:
            raise DataError("vary must be a dict from a name to (low, high) or to Steps.")
        self.plans, self.is_final, self.spacing = plans, is_final, spacing
        self.is_dynamic = is_dynamic(symbol_tables[0])
        self.time_name = symbol_tables[0].time_name
        self.decisions: list[DecisionVariable] = []
        self.labels: list[str] = []
        self._rows: list[tuple[float, float, float]] = []
        self.horizons = [plan.t0 if plan.times is None else float(plan.times.max()) for plan in plans]
        self.space = symbol_tables[0].space
        derivatives = (q for q in symbol_tables[0].by_path.values() if q.antiderivative)
        self._starts_at_rest = any(list(q.fixed) == symbol_tables[0].times[:1] for q in derivatives)
        is_sensor = {label: self.space is not None and split_label(label)[0] == self.space.name for label in vary}
        entries = self._entries({label: spec for label, spec in vary.items() if not is_sensor[label]}, symbol_tables)
        changed = [*replaced, *(name for plan in plans for name in [*plan.conditions, *plan.rows])]
        changed += [quantity.name for _, quantity in entries if quantity is not None]
        for symbol_table in symbol_tables:
            symbol_table.loosen_bounds(quantity for name in changed for quantity in symbol_table.members(name))
        for (k, quantity), spec in sorted(entries.items(), key=lambda entry: (entry[0][0], entry[0][1] is not None)):
            self._add(k, quantity, spec)
        sensors = self._entries({label: spec for label, spec in vary.items() if is_sensor[label]}, symbol_tables)
        for (k, _), spec in sensors.items():
            self._add_sensors(k, spec)
        self.lower, self.upper, start = np.array(self._rows).T
        self.start = self.ordered(start)
        self.scale = self._scales()

    def _scales(self) -> Array:
        """The width of each range, or the size of the start where the range is unbounded or far wider than that."""
        widths = self.upper - self.lower
        sizes = np.abs(self.start)
        scale = np.where(np.isfinite(widths) & (widths > 0), widths, np.where(sizes > 0, sizes, 1.0))
        for decision in self.decisions:
            if size := sizes[decision.places].max():
                widest = scale[decision.places]
                scale[decision.places] = np.clip(_WIDEST_SCALE * size, _NARROWEST_SCALE * widest, widest)
        return scale

    def _entries(
        self, vary: Mapping[str, Any], symbol_tables: Sequence[SymbolTable]
    ) -> dict[tuple[int, ModelQuantity | None], Any]:
        """The range or steps by plan and quantity, where None is the time. An entry for one plan or member wins."""
        names = [plan.name for plan in self.plans]
        entries = {}
        for label, spec in sorted(
            vary.items(), key=lambda item: (split_label(item[0])[1] is not None, "[" in str(item[0]))
        ):
            name, which = split_label(label)
            if which is not None and which not in names:
                raise DataError(f"vary names '{label}', but there is no plan '{which}'. {suggestion(which, names)}")
            members: Sequence[ModelQuantity | None] = [None]
            axes = [] if self.time_name is None else [self.time_name, symbol_tables[0].time_set.name]
            if name not in axes and (self.space is None or name != self.space.name):
                members = next((c for c in symbol_tables if c.members(name)), symbol_tables[0]).find(name, "vary")
            entries.update({(k, q): spec for k, plan in enumerate(names) if which in (None, plan) for q in members})
        return entries

    def _add(self, k: int, quantity: ModelQuantity | None, spec: Any) -> None:
        """Add the variables for a quantity of the kth plan, or with None for its times."""
        plan = self.plans[k]
        name = str(quantity or self.time_name)
        if isinstance(plan.conditions.get(name), Delayed):
            raise MismatchError(f"'{name}' is a delayed record, so it cannot be varied. Its dead time can.")
        if self.horizons[k] == np.inf and (quantity is None or isinstance(spec, Steps)):
            raise MismatchError(f"The plan '{plan.name}' has a sample at infinity, so only constants can be varied.")
        if isinstance(spec, Steps) and (
            quantity is None
            or (is_state(quantity) and name not in plan.conditions)
            or not self.is_dynamic
            or not quantity.is_timed
        ):
            raise MismatchError(
                f"'{name}' cannot be varied in Steps. That needs an input indexed by time, in a dynamic model."
            )
        bounds = np.array(spec.bounds if isinstance(spec, Steps) else [as_range(f"The range of '{name}'", spec)])
        if quantity is not None:
            bounds = np.column_stack(
                [np.maximum(bounds[:, 0], quantity.bounds[0]), np.minimum(bounds[:, 1], quantity.bounds[1])]
            )
            if (bounds[:, 0] > bounds[:, 1]).any():
                raise MismatchError(f"The range of '{name}' lies outside its bounds in the model, {quantity.bounds}.")
        if quantity is None:
            role, start = DecisionRole.TIMES, self._start_times(k, *bounds[0])
        else:
            role, start = self._role_and_start(k, quantity, spec)
        rows = None
        if quantity is None and plan.positions:
            start, rows = np.unique(start, return_inverse=True)
        self._register(
            DecisionVariable(k, name, role, np.arange(len(start)), spec if isinstance(spec, Steps) else None, rows),
            start,
            bounds,
        )

    def _add_sensors(self, k: int, spec: Any) -> None:
        """Add a variable for each distinct position in the kth plan."""
        assert self.space is not None
        name, plan = self.space.name, self.plans[k]
        low, high = np.clip(as_range(f"The range of '{name}'", spec), *self.space.ends)
        if not plan.positions or np.isnan(plan.positions[name]).any():
            raise DataError(
                f"'{name}' is varied, and the plan '{plan.name}' has rows with no position. Give it a column '{name}'."
            )
        start, rows = np.unique(plan.positions[name], return_inverse=True)
        self._register(
            DecisionVariable(k, name, DecisionRole.SENSORS, np.arange(len(start)), None, rows),
            start,
            np.array([[low, high]]),
        )

    def _register(self, decision: DecisionVariable, start: Array, bounds: Array) -> None:
        """Append a decision's entries to θ. A start of NaN becomes the middle of its range."""
        plan, name, role = self.plans[decision.plan], decision.name, decision.role
        bounds = np.broadcast_to(bounds, (len(start), 2))
        middle = np.where(np.isfinite(bounds).all(axis=1), np.nan_to_num(bounds, posinf=0, neginf=0).mean(axis=1), 1.0)
        self.decisions.append(replace(decision, places=len(self._rows) + decision.places))
        self._rows += zip(*bounds.T, np.clip(np.where(np.isnan(start), middle, start), *bounds.T), strict=True)
        stem = f"{name}(0)" if role is DecisionRole.INITIAL else name
        group = plan.name if len(self.plans) > 1 else None
        stems = [stem] if len(start) == 1 else [f"{stem}[{j}]" for j in range(1, len(start) + 1)]
        self.labels += [join_label(each, group) for each in stems]

    def _start_times(self, k: int, low: float, high: float) -> Array:
        """The kth plan's times, once their range is checked. Where samples move, its end becomes the plan's horizon."""
        plan = self.plans[k]
        assert plan.times is not None
        if not np.isfinite(high - low) or (self.is_dynamic and (low < plan.t0 or high <= plan.t0)):
            raise DataError(
                f"The range of the time, ({low:g}, {high:g}), must be finite and not before the start, {plan.t0:g}."
            )
        count = len(np.unique(plan.times)) if plan.positions else plan.size
        if (count - 1) * self.spacing > high - low:
            raise DataError(f"{count} samples, {self.spacing:g} apart, do not fit between {low:g} and {high:g}.")
        if not self.is_final:
            self.horizons[k] = high
        return plan.times

    def _role_and_start(self, k: int, quantity: ModelQuantity, spec: Any) -> tuple[DecisionRole, Array]:
        """How a quantity is varied, and its first values: the plan's, or else the model's, or else NaN."""
        plan, name = self.plans[k], quantity.name
        if quantity.nodes:
            raise MismatchError(f"'{name}' is a field over space. To vary it, write it in the model with a Param.")
        if (is_state(quantity) and name not in plan.conditions) or (self.is_dynamic and name in plan.initial):
            return DecisionRole.INITIAL, np.array([plan.initial.get(name, next(iter(quantity.fixed.values()), np.nan))])
        if name in plan.rows:
            return DecisionRole.ROWS, plan.rows[name]
        value = plan.conditions.get(name, np.nan if quantity.value is None else quantity.value)
        if not isinstance(spec, Steps):
            return DecisionRole.CONDITION, np.array([np.mean(value)])
        if isinstance(value, pd.Series):
            shares = spec.fractions if spec.ramp else spec.fractions + np.diff(spec.fractions, append=1) / 2
            times = plan.t0 + (self.horizons[k] - plan.t0) * shares
            value = InputSignal(value.index.to_numpy(), value.to_numpy(), "ramp" in value.attrs).after(times)
        return DecisionRole.STEPS, np.broadcast_to(value, spec.n)

    def ranges(self) -> dict[str, tuple[float, float]]:
        """By name, the least and the most that anything varied under it can be."""
        places: dict[str, list[int]] = {}
        for decision in self.decisions:
            places.setdefault(decision.name, []).extend(decision.places)
        return {name: (float(self.lower[at].min()), float(self.upper[at].max())) for name, at in places.items()}

    def time_decisions(self) -> list[DecisionVariable]:
        """The decisions that are times."""
        return [decision for decision in self.decisions if decision.role is DecisionRole.TIMES]

    def time_places(self, clock: ModelQuantity | None) -> dict[int, Array]:
        """By plan, the place in θ of each row's time. In an algebraic model, that may be the input `clock`."""
        return {
            decision.plan: decision.places if decision.rows is None else decision.places[decision.rows]
            for decision in self.decisions
            if decision.role is DecisionRole.TIMES
            or (decision.role is DecisionRole.ROWS and self.time_name is None and decision.name == str(clock))
        }

    def ordered(self, theta: Array, gap: float = 0.0) -> Array:
        """θ within its bounds, with each plan's times in order and apart by the spacing and a share `gap` of their
        scale.
        """
        theta = np.clip(theta, self.lower, self.upper)
        for decision in self.time_decisions() if self.is_dynamic or self.spacing else []:
            low, high = self.lower[decision.places[0]], self.upper[decision.places[0]]
            count = len(decision.places)
            apart = gap and gap * self.scale[decision.places[0]]
            least = max(self.spacing, apart / count) * np.arange(count)
            first = max(low, self.plans[decision.plan].t0 + apart) if self.is_dynamic else low
            theta[decision.places] = (
                np.maximum.accumulate(np.sort(theta[decision.places]) - least).clip(first, high - least[-1]) + least
            )
        return theta

    def step_times(self, decision: DecisionVariable, theta: Array) -> Array:
        """The time at which each value of a stepped input applies."""
        assert decision.steps is not None
        ends = [
            theta[clock.places[0]] for clock in self.time_decisions() if clock.plan == decision.plan and self.is_final
        ]
        t0 = self.plans[decision.plan].t0
        end = ends[0] if ends else self.horizons[decision.plan]
        return t0 + (end - t0) * decision.steps.fractions

    def realise(self, theta: Array) -> list[Plan]:
        """Copies of the plans with the values of θ in them."""
        plans = [copy.copy(plan) for plan in self.plans]
        for decision in self.decisions:
            plan, values = plans[decision.plan], theta[decision.places]
            values = values if decision.rows is None else values[decision.rows]
            if decision.role is DecisionRole.TIMES:
                plan.times = values
            elif decision.role is DecisionRole.SENSORS:
                plan.positions = {decision.name: values}
            elif decision.role is DecisionRole.INITIAL:
                plan.initial = {**plan.initial, decision.name: float(values[0])}
            elif decision.role is DecisionRole.ROWS:
                plan.rows = {**plan.rows, decision.name: values}
            elif decision.steps is None:
                plan.conditions = {**plan.conditions, decision.name: self._after_record(decision, float(values[0]))}
            else:
                steps = as_meant(pd.Series(values, self.step_times(decision, theta)))
                varied = ramp(steps) if decision.steps.ramp else steps
                plan.conditions = {**plan.conditions, decision.name: self._after_record(decision, varied)}
        return plans

    def _after_record(self, decision: DecisionVariable, varied: float | pd.Series) -> float | pd.Series:
        """A varied input, after the value that its record has before the start, if the run begins at rest there."""
        plan = self.plans[decision.plan]
        record = plan.conditions.get(decision.name)
        if not (plan.steady or self._starts_at_rest) or not isinstance(record, pd.Series):
            return varied
        signal = InputSignal(record.index.to_numpy(), record.to_numpy(), "ramp" in record.attrs)
        if not signal.precedes(plan.t0):
            return varied
        later = varied if isinstance(varied, pd.Series) else pd.Series([varied], [plan.t0])
        is_ramp = bool(decision.steps and decision.steps.ramp)
        when = plan.t0 if is_ramp else min(signal.times[0], plan.t0 - 1)
        joined = as_meant(pd.Series([*signal.before(np.array([plan.t0])), *later], [when, *later.index]))
        return ramp(joined) if is_ramp else joined

    def linear_limits(self) -> list[LinearLimit]:
        """The limits on θ itself: the order and spacing of the samples, and the rates at which steps may change."""
        limits: list[LinearLimit] = []
        for decision in self.decisions:
            pairs = list(zip(decision.places[:-1].tolist(), decision.places[1:].tolist(), strict=True))
            if decision.role is DecisionRole.TIMES and (self.is_dynamic or self.spacing):
                limits += [("the spacing of the samples", {a: 1.0, b: -1.0}, self.spacing) for a, b in pairs]
            if decision.steps and decision.steps.max_rate:
                ends = [
                    int(clock.places[0])
                    for clock in self.time_decisions()
                    if clock.plan == decision.plan and self.is_final
                ]
                span = (0.0 if ends else self.horizons[decision.plan]) - self.plans[decision.plan].t0
                limits += [
                    (f"the rate of '{decision.name}'", {a: -sign, b: sign, **dict.fromkeys(ends, -most)}, -most * span)
                    for (a, b), most in zip(
                        pairs, decision.steps.max_rate * np.diff(decision.steps.fractions), strict=True
                    )
                    for sign in (1.0, -1.0)
                ]
        return limits

    def starts(self, count: int, seed: int) -> Array:
        """The plan as given, and then points spread over the bounds. A profile starts level or as a slope."""
        from scipy.stats import qmc

        low = np.where(np.isfinite(self.lower), self.lower, np.minimum(self.start, self.upper) - self.scale)
        high = np.where(np.isfinite(self.upper), self.upper, np.maximum(self.start, low) + self.scale)
        shares = qmc.LatinHypercube(len(low), seed=np.random.default_rng(seed)).random(max(count - 1, 1))[: count - 1]
        for decision in self.decisions:
            if decision.steps:
                shares[1::2, decision.places] = np.linspace(
                    shares[1::2, decision.places[0]], shares[1::2, decision.places[-1]], len(decision.places)
                ).T
                shares[0::2, decision.places] = shares[0::2, decision.places[:1]]
            elif decision.role is DecisionRole.TIMES and not self.is_final:
                shares[1::2, decision.places] **= 3  # much of what there is to learn comes early
        return np.array([self.start, *map(self.ordered, low + (high - low) * shares)])
