"""How a study estimates the parameters of a fit: with that fit's bounds, scales, priors and groups."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mechfit._util.checked_calls import caution
from mechfit.estimation.parameters import Parameter
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.groups import groups_of


def inherited(
    parameters: Mapping[str, Parameter],
    fitted: Mapping[str, Parameter],
    plans: BoundModel,
    fitted_runs: Collection[str],
    values: Collection[str],
) -> dict[str, Parameter]:
    """The parameters, with all that the call does not say of them taken from a fit, but for their starts.

    Args:
        fitted: The fit's parameters, by the name of each scalar.
        fitted_runs: The names of those plans that the fit was made from.
        values: The names that the call gives one true value, and that are therefore not local.
    """
    if not fitted:
        return dict(parameters)
    found = {}
    for quantity, given in plans.symbol_table.expand(parameters, "parameters").items():
        name, own = quantity.name, fitted.get(quantity.name, Parameter())
        local, random = given.local, given.random
        if not (local or random):
            local = own.local and name not in values and _among_plans(own.local, plans, fitted_runs)
            random = own.random and _among_plans(own.random, plans, fitted_runs)
        if local is True and not given.local and len(plans.bound_experiments) == 1:
            local = False
        if random and not given.random and len(_groups(plans, random)) < 2:
            caution(f"One group cannot show a spread, so the study draws '{name}' at random and fits it as a constant.")
            random = False
        bounds = given.bounds
        if bounds is None and isinstance(bounds := own.bounds, Mapping):
            groups = _groups(plans, local or own.local)
            bounds = {group: pair for group, pair in bounds.items() if group in groups} or None
            if bounds and not local:
                bounds = bounds[groups[0]] if len(groups) == 1 else None
        found[name] = replace(
            given, bounds=bounds, log=given.log or own.log, prior=given.prior or own.prior, local=local, random=random
        )
    return found


def _groups(plans: BoundModel, grouping: Any) -> list[str]:
    """The labels of the groups among the plans."""
    return pd.Series(groups_of(plans.timeline, grouping)).dropna().unique().tolist()


def _among_plans(grouping: Any, plans: BoundModel, fitted_runs: Collection[str]) -> Any:
    """A fit's grouping as it applies to the plans. Where it does not, each plan is a group of its own."""
    names = [run.name for run in plans.bound_experiments]
    if isinstance(grouping, Mapping):
        return {name: grouping.get(name) if name in fitted_runs else name for name in names} if fitted_runs else True
    return grouping if _groups(plans, grouping) else True
