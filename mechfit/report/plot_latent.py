"""The parts of a fit's figure that show its groups, its random effects and its uncertain inputs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.groups import group_labels
from mechfit.estimation.fit import Fit
from mechfit.report.figure_style import GREY, PALETTE, plain_label, scatter_style, spread_indices

MOST_LATENT_PANELS = 6
"""Two rows of three."""
_MOST_GROUP_LABELS = 12
"""The most names of groups along an axis. Of more, an evenly spaced choice is shown."""


class Series(NamedTuple):
    """The data and the curves of a fit, divided into what gets a colour of its own.

    Attributes:
        table, curves: The residuals and the curves, whose column `experiment` holds the name of the series.
        names: All those names.
        title: What they are the names of.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    names: list[str]
    title: str


def series_of(fit: Fit, table: pd.DataFrame, curves: pd.DataFrame) -> Series:
    """A series for each experiment, or where an experiment holds several groups, for each of those."""
    runs, labels = fit.question.experiments, list(dict.fromkeys(fit.question.labels))
    if fit.mesh.elements or not labels:
        return Series(table, curves, list(runs), "experiment")
    names, of_curves = table["experiment"].copy(), curves["experiment"].copy()
    used: dict[str, None] = {}
    for name, rows in table.groupby("experiment", sort=False):
        found = {label: group_labels(runs[str(name)], label) for label in labels}
        groups = pd.DataFrame({k: each[rows["row"]] for k, each in found.items() if each is not None}, rows.index)
        groups = groups.fillna("none").loc[:, lambda frame: frame.nunique() > 1]
        if groups.empty:
            continue
        used |= dict.fromkeys(groups)
        own = groups.agg(", ".join, axis=1)
        names[rows.index] = own = own if len(runs) == 1 else f"{name}: " + own
        # There is a line for each setting of the other inputs and the groups, in the order of their first rows.
        settings = fit.inputs.loc[rows.index].drop(columns=[fit.axis], errors="ignore").assign(**{" series": own})
        of_lines = settings.drop_duplicates()[" series"].reset_index(drop=True)
        lines = curves["line"][curves["experiment"] == name]
        of_curves[lines.index] = lines.map(of_lines)
    if not used:
        return Series(table, curves, list(runs), "experiment")
    curves = curves.assign(experiment=of_curves).dropna(subset="experiment")
    return Series(table.assign(experiment=names), curves, names.unique().tolist(), ", ".join(used))


def latent_names(fit: Fit) -> list[str]:
    """The random parameters and then the uncertain inputs, each of which has a panel."""
    return [*fit.effects, *(fit.reconciled["name"].unique() if len(fit.reconciled) else ())]


def draw_latent(axes: list[Any], fit: Fit) -> None:
    """A panel for each of the first `latent_names`."""
    for k, (ax, name) in enumerate(zip(axes, latent_names(fit), strict=False)):
        (_draw_effects if k < fit.effects.shape[1] else _draw_reconciled)(ax, fit, name)


def _draw_effects(ax: Any, fit: Fit, name: str) -> None:
    """Each group's own value, about the mean and a band of two spreads. A local mean has no one line."""
    values, spread = fit.effects[name].dropna(), fit.spread[name]
    ax.scatter(range(len(values)), values, color=PALETTE[-1], **scatter_style(len(values)))
    title = f"Effects: spread {spread:.3g}"
    if is_log := fit.question.parameters[name].log:
        title += " in the logarithm"
    if name in fit.estimates:
        mean, ends = fit.estimates[name], np.array([-2, 2]) * spread
        ax.axhline(mean, color=GREY, lw=0.8)
        ax.axhspan(*(mean * np.exp(ends) if is_log else mean + ends), color=GREY, alpha=0.15, lw=0)
        title += "\nthe band is two spreads"
    _name_places(ax, values.index)
    grouping = fit.question.parameters[name].random
    label = grouping if isinstance(grouping, str) else "experiment" if grouping is True else "group"
    ax.set(xlabel=plain_label(label), ylabel=plain_label(name, fit.units))
    ax.set_title(title, fontsize="medium")


def _draw_reconciled(ax: Any, fit: Fit, name: str) -> None:
    """How far each reading was adjusted: against its time in a record, or its value, or else its experiment."""
    rows = fit.reconciled[fit.reconciled["name"] == name]
    x, adjustments = rows["measured"].to_numpy(), rows["reconciled"] - rows["measured"]
    ax.set_xlabel(f"measured {plain_label(name, fit.units)}")
    if fit.mesh.elements and fit.axis in rows and rows[fit.axis].notna().all():
        x = rows[fit.axis].to_numpy()
        ax.set_xlabel(plain_label(fit.axis, fit.units))
    elif not np.ptp(x):
        x, names = pd.factorize(rows["experiment"])
        _name_places(ax, names)
        ax.set_xlabel(f"experiment (measured: {rows['measured'].iloc[0]:.4g})")
    style = scatter_style(len(rows))
    ends = (adjustments + sign * 2 * rows["std_error"] for sign in (-1, 1))
    ax.vlines(x, *ends, color=GREY, lw=0.8, alpha=0.6, rasterized=style["rasterized"])
    ax.scatter(x, adjustments, color=PALETTE[-1], **style)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set_ylabel("reconciled − measured")
    ax.set_title(f"Reconciled {plain_label(name, most=24)}\nbars are two standard errors", fontsize="medium")


def _name_places(ax: Any, names: Any) -> None:
    """Write names at the abscissas 0, 1 and so on."""
    ticks = spread_indices(len(names), min(len(names), _MOST_GROUP_LABELS))
    texts = [plain_label(names[k], most=12) for k in ticks]
    ax.set_xticks(ticks, texts, fontsize="small", rotation=90 if sum(map(len, texts)) > 30 else 0)
    ax.set_xlim(-0.6, len(names) - 0.4)


def reconciled_abscissa(fit: Fit) -> pd.Series:
    """For each residual, the true value of the input on the figure's axis, or NaN where that input is exact."""
    readings = fit.reconciled
    if readings.empty or not (readings["name"] == fit.axis).any():
        return pd.Series(np.nan, fit.residuals.index)
    readings = readings[readings["name"] == fit.axis]
    by_row = readings.dropna(subset="row").astype({"row": int})
    by_run = readings[readings["row"].isna()].drop_duplicates("experiment").set_index("experiment")["reconciled"]
    keys = ["experiment", "row"]
    values = fit.residuals[keys].merge(by_row[[*keys, "reconciled"]], how="left", on=keys)["reconciled"]
    return values.fillna(fit.residuals["experiment"].map(by_run).astype(float))
