"""Binds a Pyomo model to experiments, and compiles its equations for the inputs and responses that they name."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, MismatchError, ModelError, UnusedData, listing, suggestion, warn
from mechfit.models.dae.causalization import boundary_value_problem
from mechfit.models.dae.compiled import CompiledDAE, is_state
from mechfit.models.dae.degrees_of_freedom import OverDeterminedError
from mechfit.models.dae.root_bounds import RootChoices
from mechfit.models.frontend.constraints import trace_expression
from mechfit.models.frontend.rule_tracer import RuleTracer
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind, SymbolTable
from mechfit.models.hybrid.forms import EventForms
from mechfit.models.options import SolveOptions
from mechfit.models.quiet_logging import silence
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.binding.input_checks import check_inputs
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.binding.timeline import Timeline
from mechfit.simulation.binding.uncertain_inputs import UncertainInputs
from mechfit.simulation.events.binding import BoundEvents


class BoundModel:
    """A model compiled for a set of experiments, with their observations and their timeline.

    Binding decides whether each name in the call is a parameter, an input, an initial value or a response.

    Args:
        free: The parameters, and whether each is estimated as its logarithm.
        fitting: Whether the samples are the measured values, or every response in every row.
        goals: What an optimisation needs besides the responses. The model may then have equations at the end.
        like: A bound model whose experiments differ only in their numbers, so that its equations serve again.
        varied: The names that an optimisation varies. It says itself which of them have no effect.
        labels: The columns and conditions that name groups of experiments.
        partly_known: The parameters that some experiments may know. So may any for which only some have a condition.
        counts_start: Whether a fit keeps the samples at the start that no parameter affects. By default it keeps those
            whose noise is a formula.
        with_noise: Whether a simulation has the formulas for the noise and the errors of the inputs, as a fit does.

    Attributes:
        uncertain: In a fit, or `with_noise`, the inputs that were measured with error.
    """

    def __init__(
        self,
        symbol_table: SymbolTable,
        experiments: Mapping[str, Experiment],
        free: Mapping[ModelQuantity, bool],
        settings: SolveOptions,
        fitting: bool,
        goals: Iterable[ModelQuantity] | None = None,
        like: "BoundModel | None" = None,
        varied: Collection[str] = (),
        labels: Collection[str] = (),
        partly_known: Collection[ModelQuantity] = (),
        counts_start: bool | None = None,
        with_noise: bool = False,
    ) -> None:
        self.symbol_table = symbol_table
        self.free = free
        self.settings = symbol_table.adjusted(settings)
        self.fitting = fitting
        self.with_noise = fitting or with_noise
        headers = Headers(symbol_table)
        self.bound_experiments = [
            BoundExperiment(name, experiment, headers, free, labels) for name, experiment in experiments.items()
        ]
        self.cautions = headers.cautions
        """What the caller should warn of."""
        self.stated: list[dict[ModelQuantity, float]] = []
        """What each experiment itself says of the parameters."""
        self._note_unmatched_columns()
        values = self._overrides(settings.values)
        self._varied = {quantity for name in varied for quantity in symbol_table.members(name)}
        self._programmes: dict[ModelQuantity, str] = {}
        """The inputs that have a DerivativeVar, each with an experiment that gives it."""
        self.events: list[BoundEvents] = []
        for bound_experiment in self.bound_experiments:
            self._classify_inputs(bound_experiment, values)
            self.stated.append(self._take_stated_parameters(bound_experiment))
            constant = partial(self._constant, bound_experiment, values)
            self.events.append(BoundEvents(bound_experiment, symbol_table, constant))
            self._add_derivatives(bound_experiment)
        self._partly_known = [q for q in free if fitting and (q in partly_known or self.is_known_in_some(q))]
        self.uncertain = UncertainInputs((), (), False)
        try:
            with silence():
                self.equations: CompiledDAE = like.equations if like else self._compile(values, goals or ())
            if like and like.uncertain.shifts:
                self.uncertain = self._uncertain_inputs(values).with_shifts(like.uncertain.shifts)
            if goals is None and (final := self.equations.structure.at_end):
                raise boundary_value_problem(final[0].name)
            self._take_inferred_inputs(values)
            self._check_dynamic()
            self._refuse_censored_inputs()
            self.samples = Observations(self.bound_experiments, self.equations, fitting, self.with_noise)
            self.timeline = Timeline(self.bound_experiments, self.events, self.equations, self.samples)
        except (DataError, ModelError):
            self.warn()  # an unread column is often the cause
            raise
        self._refuse_changes_of_held_inputs()
        self.roots: RootChoices = like.roots if like else RootChoices(self.equations)
        if fitting:
            self.samples = self.samples.without(self._uncounted(counts_start))
        if like is None:
            self.cautions += self._omissions()
            self._note_overridden(varied)
            self._note_idle_inputs(values, varied)
            self.cautions += check_inputs(self.bound_experiments, self.equations)
            self.cautions += self._late_events() if goals is None else []

    @property
    def units(self) -> dict[str, str]:
        """The model's units for what is reported, or else those that the columns state."""
        declared = {
            q.name: str(q.units)
            for q in [*self.free, *self.equations.inputs, *self.samples.responses]
            if q.units is not None
        }
        return declared | {
            name: unit for bound_experiment in self.bound_experiments for name, unit in bound_experiment.units.items()
        }

    def warn(self) -> None:
        """Issue each caution as a warning."""
        for caution in self.cautions:
            warn(caution)

    def is_known_in_some(self, quantity: ModelQuantity) -> bool:
        """Whether a parameter is a condition of some experiments, and not of all."""
        return not is_state(quantity) and len({quantity in stated for stated in self.stated}) > 1

    def _uncounted(self, counts_start: bool | None) -> Array:
        """The samples at the start that a fit leaves out. One that gives its own initial value never counts."""
        samples, timeline = self.samples, self.timeline
        is_counted = timeline.idle & (samples.formula >= 0 if counts_start is None else counts_start)
        for k in np.flatnonzero(is_counted).tolist():
            quantity, experiment = samples.responses[samples.response[k]], samples.experiment[k]
            is_stated = quantity in self.bound_experiments[experiment].initial
            is_counted[k] = is_stated or quantity not in timeline.starts[experiment].numbers
        return samples.with_their_formulas(timeline.idle & ~is_counted)

    def _refuse_censored_inputs(self) -> None:
        for run in self.bound_experiments:
            for quantity in run.limits.keys() - run.columns.keys():
                place = run.place(int(np.flatnonzero(run.limits[quantity][1])[0]))
                raise DataError(f"The input '{quantity}' is only a limit in {place}. Only a response can be censored.")

    def _overrides(self, by_name: Mapping[str, float]) -> dict[ModelQuantity, float]:
        """The call's `values` by quantity. That of a field goes to each of its nodes that is a state."""
        values = {}
        for quantity, value in self.symbol_table.expand(by_name, "values").items():
            state_nodes = [node for node in quantity.nodes.values() if is_state(node)]
            values.update(dict.fromkeys(state_nodes or [quantity], value))
        for quantity in [*values, *(q for q in self.free if not is_state(q))]:
            _check_settable(quantity)
        return values

    def _refuse_changes_of_held_inputs(self) -> None:
        """Raise if an input changes over time although the compiled equations need it to be constant."""
        for k, quantity in enumerate(self.equations.inputs):
            if quantity in self.equations.constant_inputs and self.timeline.varies(k):
                reason = self.equations.constant_inputs[quantity]
                raise MismatchError(f"'{quantity}' {reason}, so it cannot change during an experiment.")

    def _note_unmatched_columns(self) -> None:
        unmatched = [header for bound_experiment in self.bound_experiments for header in bound_experiment.unmatched]
        for header in dict.fromkeys(unmatched):
            text = (
                f"The column '{header}' matches nothing in the model, and is left out. "
                f"{suggestion(header, self.symbol_table.names)} Map it with columns={{'{header}': name}}, or to None."
            )
            self.cautions.append(UnusedData.about("column", header, text))

    def _classify_inputs(self, bound_experiment: BoundExperiment, values: Mapping[ModelQuantity, float]) -> None:
        """Move an experiment's input columns to its conditions, check those, and apply the call's `values`."""
        for quantity in list(bound_experiment.columns):
            is_set = (quantity in values or quantity in self.free) and not is_state(quantity)
            is_programme = is_state(quantity) and bound_experiment.has_shape(quantity)
            if is_set or is_programme or quantity.kind in (QuantityKind.INPUT, QuantityKind.CONSTANT):
                bound_experiment.conditions[quantity] = bound_experiment.columns.pop(quantity)
        for quantity in list(bound_experiment.initial):
            if quantity.whole and not is_state(quantity) and quantity.whole.nodes[1].derivative:
                del bound_experiment.initial[quantity]  # a boundary condition rules that end
            elif quantity.kind in (QuantityKind.INPUT, QuantityKind.CONSTANT):
                raise MismatchError(
                    f"'{quantity}' is {quantity.kind.value}, so it has no initial value in {bound_experiment.label}. "
                    "Give it in `conditions`."
                )
        for quantity, condition in list(bound_experiment.conditions.items()):
            if quantity.kind is QuantityKind.CONSTANT and np.all(_levels(condition) == quantity.value):
                del bound_experiment.conditions[quantity]
                continue
            _check_settable(quantity)
            if is_state(quantity):
                self._programmes.setdefault(quantity, bound_experiment.label)
                if quantity in bound_experiment.initial or quantity in self.free or quantity in values:
                    raise self._state_as_condition(quantity)
        for quantity, value in values.items():
            bound_experiment.conditions.pop(quantity, None)
            (bound_experiment.steady or {}).pop(quantity, None)
            if is_state(quantity):
                bound_experiment.initial[quantity] = value
        for quantity in bound_experiment.steady or ():
            _check_settable(quantity)
            if quantity in self.free or (is_state(quantity) and quantity not in bound_experiment.conditions):
                raise MismatchError(
                    f"`steady` takes the inputs that differed before the start of {bound_experiment.label}, and "
                    f"'{quantity}' is {'a state' if is_state(quantity) else 'a parameter'}."
                )

    def _state_as_condition(self, quantity: ModelQuantity) -> MismatchError:
        return MismatchError(
            f"'{quantity}' is a differential state, so it cannot be a condition of {self._programmes[quantity]}. "
            "Give its first value in `initial`."
        )

    def _add_derivatives(self, bound_experiment: BoundExperiment) -> None:
        """Make the derivative of each input that has a DerivativeVar an input too."""
        conditions = bound_experiment.conditions
        for quantity in (pending := list(conditions)):
            if (derivative := quantity.derivative) is None or derivative in conditions:
                continue
            signal = bound_experiment.profile(quantity)
            conditions[derivative] = signal.derivative()
            bound_experiment.derived.add(derivative)
            pending.append(derivative)

    def _constant(
        self, bound_experiment: BoundExperiment, values: Mapping[ModelQuantity, float], quantity: ModelQuantity
    ) -> float | None:
        """A quantity's value in an experiment, if it is one number that is known beforehand."""
        is_plain = quantity.kind in (QuantityKind.INPUT, QuantityKind.CONSTANT) and not quantity.is_timed
        is_uncertain = self.with_noise and quantity in bound_experiment.precision.entries("sigma")
        if not is_plain or quantity in self.free or quantity in self._varied or is_uncertain:
            return None
        if quantity in bound_experiment.conditions:
            return bound_experiment.level(quantity)
        return values.get(quantity, quantity.value)

    def _check_dynamic(self) -> None:
        """Raise if an experiment has events or a steady state, and the model has nothing that they could act on."""
        for bound_experiment, bound in zip(self.bound_experiments, self.events, strict=True):
            is_endless = bound_experiment.times is not None and np.isinf(bound_experiment.times).any()
            if (bound.actions or is_endless) and not self.equations.n_states:
                raise MismatchError(
                    f"The model has no differential equation, so {bound_experiment.label} can have no events, no "
                    "steady start or end, and no dead time that is estimated or varied."
                )

    def _late_events(self) -> list[str]:
        """A caution for the first event that is over only after the last sample of its experiment."""
        for run, end in zip(self.bound_experiments, self.timeline.end.tolist(), strict=False):
            for event in run.events:
                if event.at and all(isinstance(time, float) and time >= end for time in event.at):
                    return [f"{event!r} has no effect in {run.label}, since no sample follows it."]
        return []

    def _take_stated_parameters(self, bound_experiment: BoundExperiment) -> dict[ModelQuantity, float]:
        """Remove and return the values that an experiment gives for parameters. A field gives its middle node's."""
        stated = {}
        initial, conditions = bound_experiment.initial, bound_experiment.conditions
        for quantity in self.free:
            if at_nodes := [initial.pop(q) for q in quantity.nodes.values() or [quantity] if q in initial]:
                stated[quantity] = at_nodes[len(at_nodes) // 2]
        for quantity in self.free.keys() & conditions.keys():
            if len(levels := np.unique(_levels(conditions.pop(quantity)))) > 1:
                raise MismatchError(
                    f"'{quantity}' is a parameter, and also an input that varies in {bound_experiment.label}."
                )
            stated.update((quantity, float(level)) for level in levels)
        return stated

    def _uncertain_inputs(self, values: Mapping[ModelQuantity, float]) -> UncertainInputs:
        is_dynamic = any(map(is_state, self.symbol_table.by_path.values()))
        return UncertainInputs(self.bound_experiments, {*self.free, *values}, is_dynamic)

    def _compile(self, values: Mapping[ModelQuantity, float], goals: Iterable[ModelQuantity]) -> CompiledDAE:
        """Trace the model's rules and compile them. The `values` of constants enter the equations as numbers."""
        constants = {quantity: value for quantity, value in values.items() if not is_state(quantity)}
        given = self._given_inputs()
        if self.with_noise:
            self.uncertain = self._uncertain_inputs(values)
            given = self._given_inputs() if self.uncertain.shifts else given
        outputs = dict.fromkeys([*self._wanted_outputs(), *goals])
        candidates = self._candidate_inputs()
        is_plan = any(
            not bound_experiment.responses and set(bound_experiment.columns) <= set(candidates)
            for bound_experiment in self.bound_experiments
        )
        starts_together = len({bound_experiment.t0 for bound_experiment in self.bound_experiments}) == 1
        self.symbol_table.loosen_bounds([*constants, *given])
        forms = self._event_forms()
        tracer = RuleTracer(self.symbol_table, constants, given, self._time_span(), starts_together, forms.driven)
        shifts, is_plan = self.uncertain.shifts, is_plan and not self.fitting
        tracer.used.update(shift.position for shift in shifts if shift.position)
        tracer.is_endless = any(run.times is not None and run.times.max() == np.inf for run in self.bound_experiments)
        try:
            return CompiledDAE(tracer, self.free, outputs, candidates, is_plan, forms, shifts, self._partly_known)
        except ModelError as error:
            if self._programmes and isinstance(error, OverDeterminedError):  # one has a balance in the model
                raise self._state_as_condition(next(iter(self._programmes))) from None
            raise

    def _event_forms(self) -> EventForms:
        """What the equations have to provide for the events of all the experiments, and for the switches.

        A mesh that was given keeps its boundaries, unless a jump that it missed would make the derivatives wrong. In
        an optimisation, each boundary that a state moves limits the steps, so a kink is not given one.
        """
        runs = self.bound_experiments
        actions = dict.fromkeys(action for bound in self.events for action in bound.actions)
        watches = dict.fromkeys(watch for bound in self.events for watch in bound.watched)
        is_given = self.settings.mesh is not None or self.symbol_table.is_discretised
        return EventForms(
            actions={action: number for number, action in enumerate(actions, 1)},
            watches=sorted(watches, key=lambda watch: watch.position),
            ramps={quantity for run in runs for quantity in run.conditions if run.is_ramp(quantity)},
            varied=self._varied,
            settles=any(
                run.steady is not None or (run.times is not None and run.times.max() == np.inf) for run in runs
            ),
            follows_jumps=not is_given or bool(self.free or self._varied),
            follows_kinks=not is_given,
            follows_state_kinks=not self._varied,
        )

    def _given_inputs(self) -> dict[ModelQuantity, bool]:
        """Each input and parameter that the call sets, and whether every experiment has a value for it.

        What is a condition of one experiment is an input in all, so its columns move to the conditions too.
        """
        inputs = dict.fromkeys(q for run in self.bound_experiments for q in [*run.conditions, *(run.steady or ())])
        for bound_experiment in self.bound_experiments:
            for quantity in inputs.keys() & bound_experiment.columns.keys():
                bound_experiment.conditions[quantity] = bound_experiment.columns.pop(quantity)
        given = {}
        for quantity in inputs:
            lacking = [each for each in self.bound_experiments if quantity not in each.conditions]
            if lacking and (quantity.kind is QuantityKind.VARIABLE or quantity.value is None):
                raise MismatchError(f"The input '{quantity}' has no value in {lacking[0].label}, nor in the model.")
            given[quantity] = not lacking
        return given | {quantity: True for quantity in self.free if not is_state(quantity)}

    def _wanted_outputs(self) -> list[ModelQuantity]:
        """What the equations have to compute: the responses, and the scalars that are given an initial value."""
        wanted: list[ModelQuantity] = []
        for bound_experiment in self.bound_experiments:
            wanted.extend(responses := bound_experiment.responses or bound_experiment.columns)
            measured = [quantity for quantity in responses if quantity in bound_experiment.columns or not self.fitting]
            wanted.extend(bound_experiment.precision.formulas(measured).values() if self.with_noise else ())
            wanted.extend(quantity for quantity in bound_experiment.initial if not quantity.whole)
        return wanted

    def _candidate_inputs(self) -> list[ModelQuantity]:
        """The free algebraic variables that have a column, and may be inputs if no equation determines them."""
        responses = {q for bound_experiment in self.bound_experiments for q in bound_experiment.responses or []}
        columns = dict.fromkeys(q for bound_experiment in self.bound_experiments for q in bound_experiment.columns)
        algebraic = [q for q in columns if q.kind is QuantityKind.VARIABLE and not (q.derivative or q.antiderivative)]
        return [quantity for quantity in algebraic if quantity not in responses]

    def _time_span(self) -> tuple[float, float]:
        """The earliest and the latest time of any experiment. The span is never empty."""
        if self.symbol_table.time_set is None:
            return 0.0, 1.0
        known = [
            bound_experiment.times for bound_experiment in self.bound_experiments if bound_experiment.times is not None
        ]
        times = np.concatenate([[bound_experiment.t0 for bound_experiment in self.bound_experiments], *known])
        low, high = float(times.min()), float(times[times < np.inf].max())
        return low, high if high > low else low + 1.0

    def _take_inferred_inputs(self, values: Mapping[ModelQuantity, float]) -> None:
        """Move to the conditions each column that the structure of the equations has shown to be an input.

        If one of those has a sigma, the equations are compiled again, with its error.
        """
        for quantity in (inferred := self.equations.structure.inputs):
            for bound_experiment in self.bound_experiments:
                if quantity not in bound_experiment.columns:
                    raise MismatchError(f"The input '{quantity}' has no value in {bound_experiment.label}.")
                bound_experiment.conditions[quantity] = bound_experiment.columns.pop(quantity)
        if self.with_noise and any(
            q in run.precision.entries("sigma") for q in inferred for run in self.bound_experiments
        ):
            for run in self.bound_experiments:
                run.conditions = {q: each for q, each in run.conditions.items() if q.kind is not QuantityKind.AUXILIARY}
            with silence():
                self.equations = self._compile(values, ())

    def _omissions(self) -> list[str]:
        """The tracer's notes, and the inequalities that can be neither enforced nor checked."""
        structure = self.equations.structure
        usable = set(self.equations.inequalities)
        reasons = {}
        for inequality in (each for each in structure.relations.inequalities if each not in usable):
            lacking = structure.undetermined_in(inequality.residual)
            reasons[inequality.name] = (
                f"no equation determines {listing(lacking)}"
                if lacking
                else "it compares values along the way with one at the last time"
            )
        notes = list(dict.fromkeys(self.equations.tracer.cautions))
        if reasons:
            why = "; ".join(list(dict.fromkeys(reasons.values()))[:3])
            notes.append(f"The inequality {listing(reasons)} is left out: {why}.")
        return notes

    def _note_overridden(self, varied: Collection[str]) -> None:
        """Name what the model says of a varied input that the search cannot keep to."""
        first = self.symbol_table.times[:1]
        for quantity in (each for each in self.equations.inputs if each.name in varied):
            if quantity.kind is QuantityKind.VARIABLE and (later := [t for t in quantity.fixed if t not in first]):
                self.cautions.append(
                    f"'{quantity}' is fixed at t = {later[0]:g} in the model, and free at other times, but it is "
                    "varied at all of them. To hold it, give that step equal bounds, or write a constraint."
                )
            if quantity.is_integer:
                self.cautions.append(f"'{quantity}' can take only whole values, but it is varied as if continuous.")

    def _note_idle_inputs(self, values: Mapping[ModelQuantity, float], varied: Collection[str]) -> None:
        """Note the given inputs that no equation uses, as when a rule took their number as the model was built."""
        tracer = self.equations.tracer
        tracer.used.update(*(bound.constants for bound in self.events))
        derived = {quantity for run in self.bound_experiments for quantity in run.derived}
        # A run sheet still lists the constants that gave its events their times and amounts.
        sheets = [run for run in self.bound_experiments if run.events and run.actions]
        tracer.used.update(quantity for run in sheets for quantity in run.conditions if not quantity.is_timed)
        given = [
            quantity
            for quantity in [*self.equations.inputs, *values]
            if not (is_state(quantity) or quantity.name in varied or quantity in derived)
        ]
        if set(given) - tracer.used:
            for quantity in self.symbol_table.by_path.values():
                if quantity.kind is QuantityKind.EXPRESSION:
                    with silence(), suppress(ModelError):
                        trace_expression(tracer, quantity)
        if unused := [quantity for quantity in given if quantity not in tracer.used]:
            text = (
                f"No equation uses {listing(unused)}, so its value has no effect. A rule must use the component "
                "itself, and not its pyo.value()."
            )
            self.cautions.append(UnusedData.about("inputs", listing(unused), text))


def _levels(condition: object) -> np.ndarray:
    """The numbers that a condition takes, without its empty cells."""
    levels = np.atleast_1d(condition.values if isinstance(condition, InputSignal) else np.asarray(condition))
    return levels[~np.isnan(levels)]


def _check_settable(quantity: ModelQuantity) -> None:
    """Raise unless a call can give this quantity a value."""
    if quantity.kind is QuantityKind.CONSTANT:
        raise MismatchError(
            f"'{quantity}' is a Param that is not mutable, so Pyomo has already put its number into the "
            "equations. Declare it with mutable=True."
        )
    if quantity.kind is QuantityKind.FIELD:
        raise MismatchError(f"'{quantity}' is a field over space. To vary it, write it in the model with a Param.")
    if quantity.kind in (QuantityKind.EXPRESSION, QuantityKind.INTEGRAL):
        raise MismatchError(f"'{quantity}' is {quantity.kind.value}, which the model computes. It cannot be set.")
