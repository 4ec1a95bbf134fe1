"""First guesses for a flowsheet, from the user's hook or from IDAES's own routines."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

from mechfit._util.checked_calls import callback, took_effect
from mechfit.models.clone import private_copy
from mechfit.models.frontend.component_paths import ComponentLocator
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.models.quiet_logging import silence
from mechfit.pyomo_solver.plugin import Ipopt, use_ipopt

_LAPS = 3
"""Times round a recycle, before all the units are solved together."""
_SOLVED_RESIDUAL = 1e-4
"""The absolute residual up to which a model's values are good enough as first guesses."""


def initialised(
    symbol_table: SymbolTable,
    inputs: Mapping[ModelQuantity, float],
    hook: Callable[[Any], Any] | None,
    guesses: Mapping[ModelQuantity, float] | None = None,
) -> Callable[[ModelQuantity], float | None]:
    """The first value of any quantity in an initialised copy of the model, which has these inputs.

    A model that is solved as it stands keeps its own inputs. In any other, the free Vars in `guesses` start from those.
    """
    model = private_copy(symbol_table.original)
    locator = ComponentLocator(model, None)

    def members(quantity: ModelQuantity) -> list[Any]:
        found = (
            locator.existing(quantity.path, time) for time in (symbol_table.times if quantity.is_timed else [None])
        )
        return [member for member in found if member is not None]

    with silence(), use_ipopt():
        if hook is not None or not _is_solved(model):
            for quantity, value in inputs.items():
                for member in members(quantity):
                    if member.is_variable_type():
                        member.fix(value, skip_validation=True)
                    else:
                        member.set_value(value)
            for quantity, value in (guesses or {}).items():
                for member in members(quantity):
                    member.set_value(value, skip_validation=True)
            if hook is None:
                _initialise_units(model, symbol_table.time_set is None)
            else:
                took_effect("initialize")
                with callback("The initialize hook"):
                    hook(model)
    return lambda quantity: next((member.value for member in members(quantity)), None)


def _is_solved(model: Any) -> bool:
    """Whether the model's values already satisfy all its equations. One that cannot be evaluated does not."""
    try:
        equations = (
            constraint
            for constraint in model.component_data_objects(pyo.Constraint, active=True)
            if constraint.equality
        )
        return all(abs(pyo.value(constraint.body) - constraint.ub) <= _SOLVED_RESIDUAL for constraint in equations)
    except Exception:
        return False


def _initialise_units(model: Any, is_steady: bool) -> None:
    """Initialise each unit in the order of the streams, with what has reached it so far.

    This is the sequential-modular approach. A failure is ignored, since the result is only a guess.
    """
    from idaes.core import UnitModelBlockData
    from idaes.core.util.initialization import propagate_state

    def unit_of(block: Any) -> Any:
        """The outermost unit model that holds a block, if any."""
        outermost = None
        while block is not None:
            if isinstance(block, UnitModelBlockData):
                outermost = block
            block = block.parent_block()
        return outermost

    units = [block for block in model.block_data_objects(active=True) if unit_of(block) is block]
    arcs = [
        (arc, unit_of(arc.source.parent_block()), unit_of(arc.destination.parent_block()))
        for arc in model.component_data_objects(Arc)
        if arc.directed
    ]
    order, has_recycle = _calculation_order(units, arcs)
    for unit in order * (_LAPS if has_recycle else 1):
        with suppress(Exception):
            try:
                unit.initialize()
            except Exception:
                unit.default_initializer().initialize(unit)
        for arc in (arc for arc, origin, _ in arcs if origin is unit):
            with suppress(Exception):
                propagate_state(arc)
    if is_steady and has_recycle:
        for objective in model.component_data_objects(pyo.Objective):
            objective.deactivate()
        with suppress(Exception):
            results = Ipopt({"max_iter": 100}, {"scale_model": True}).solve(model, load_solutions=False)
            if pyo.check_optimal_termination(results):
                model.solutions.load_from(results)


def _calculation_order(units: list[Any], arcs: list[Any]) -> tuple[list[Any], bool]:
    """The units from upstream to downstream, and whether a recycle had to be torn, at a unit that has some feed.

    Each of the `arcs` comes with the unit that it leaves and the one that it enters.
    """
    order: list[Any] = []
    has_recycle = False
    while waiting := [unit for unit in units if unit not in order]:
        missing = {
            id(unit): sum(to is unit and origin in waiting and origin is not unit for _, origin, to in arcs)
            for unit in waiting
        }
        chosen = min(waiting, key=lambda unit: (missing[id(unit)] > 0, not _is_fed(unit, arcs, order)))
        order.append(chosen)
        has_recycle |= missing[id(chosen)] > 0
    return order, has_recycle


def _is_fed(unit: Any, arcs: list[Any], done: list[Any]) -> bool:
    """Whether a stream already reaches it, or one of its ports is fixed."""
    from pyomo.network import Port

    ports = unit.component_data_objects(Port, descend_into=False)
    return any(to is unit and origin in done for _, origin, to in arcs) or any(port.is_fixed() for port in ports)
