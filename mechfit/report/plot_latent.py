"""The parts of a fit's figure that show its groups, its random effects and its uncertain inputs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.groups import group_labels
from mechfit.estimation.fit import Fit
from mechfit.report.choice import Caption, failures, named, spread_evenly
from mechfit.report.figure_style import GREY, PALETTE, name_ticks, plain_label, scatter_style
from mechfit.report.misfit import misfit

_MOST_PANELS = 6
"""Two rows of three."""
_NAMES_IN_ROW = 45
"""The most names of groups along the axes of a row of panels."""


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


def concerns_of(fit: Fit, name: str) -> pd.Series:
    """How far each group's own value lies from the mean, or each reading from its reconciled value, as a concern."""
    if name not in fit.effects:
        z = fit.reconciled["z"][fit.reconciled["name"] == name]
    else:
        values = fit.effects[name].dropna()
        scale_of = np.log if fit.question.parameters[name].log else np.asarray
        with np.errstate(all="ignore"):  # a local mean is not one number, and a spread may be zero
            z = pd.Series(
                (scale_of(values) - scale_of(fit.estimates.get(name, np.nan))) / fit.spread[name], values.index
            )
        z = z.where(np.isfinite(z))
    return misfit(z, z.index.to_series())


def chosen_latent(fit: Fit, caption: Caption) -> list[str]:
    """The random parameters and the uncertain inputs that get a panel."""
    names = [*fit.effects, *(fit.reconciled["name"].unique() if len(fit.reconciled) else ())]
    concern = pd.Series([concerns_of(fit, name).max() for name in names], names, dtype=float)
    return caption.choose(concern, _MOST_PANELS, "effects and inputs", "with the most unusual values")


def draw_latent(axes: list[Any], fit: Fit, names: list[str], caption: Caption) -> None:
    """A panel for each of these random parameters and uncertain inputs."""
    room = _NAMES_IN_ROW // min(len(axes), 3)
    for ax, name in zip(axes, names, strict=True):
        (_draw_effects if name in fit.effects else _draw_reconciled)(ax, fit, name, room, caption)


def _colours(concern: pd.Series) -> list[str]:
    return [PALETTE[1 if is_failed else -1] for is_failed in concern.index.isin(failures(concern))]


def _draw_effects(ax: Any, fit: Fit, name: str, room: int, caption: Caption) -> None:
    """Each group's own value, about the mean and a band of two spreads. A local mean has no one line."""
    values, spread, concern = fit.effects[name].dropna(), fit.spread[name], concerns_of(fit, name)
    ax.scatter(range(len(values)), values, color=_colours(concern), **scatter_style(len(values)))
    if len(failed := failures(concern)):
        caption.add(
            f"{plain_label(name)} is further from its mean than the spread explains in {named(failed)} (orange)."
        )
    title = f"Effects: spread {spread:.3g}"
    if is_log := fit.question.parameters[name].log:
        title += " in the logarithm"
    if name in fit.estimates:
        mean, ends = fit.estimates[name], np.array([-2, 2]) * spread
        ax.axhline(mean, color=GREY, lw=0.8)
        ax.axhspan(*(mean * np.exp(ends) if is_log else mean + ends), color=GREY, alpha=0.15, lw=0)
        title += "\nthe band is two spreads"
    grouping = fit.question.parameters[name].random
    label = grouping if isinstance(grouping, str) else "experiment" if grouping is True else "group"
    _name_places(ax, concern, room, plain_label(label))
    ax.set_ylabel(plain_label(name, fit.units))
    ax.set_title(title, fontsize="medium")


def _draw_reconciled(ax: Any, fit: Fit, name: str, room: int, caption: Caption) -> None:
    """How far each reading was adjusted: against its time in a record, or its value, or else its experiment."""
    rows = fit.reconciled[fit.reconciled["name"] == name]
    concern = concerns_of(fit, name)
    if len(failed := failures(concern)):
        runs = named(rows["experiment"][failed].unique())
        caption.add(f"{plain_label(name)} was adjusted by more than its sigma explains in {runs} (orange).")
    x, adjustments = rows["measured"].to_numpy(), rows["reconciled"] - rows["measured"]
    ax.set_xlabel(f"measured {plain_label(name, fit.units)}")
    if fit.mesh.elements and fit.axis in rows and rows[fit.axis].notna().all():
        x = rows[fit.axis].to_numpy()
        ax.set_xlabel(plain_label(fit.axis, fit.units))
    elif not np.ptp(x):
        x = pd.factorize(rows["experiment"])[0]
        label = f"experiment (measured: {rows['measured'].iloc[0]:.4g})"
        _name_places(ax, concern.groupby(rows["experiment"], sort=False).max(), room, label)
    style = scatter_style(len(rows))
    ends = (adjustments + sign * 2 * rows["std_error"] for sign in (-1, 1))
    ax.vlines(x, *ends, color=GREY, lw=0.8, alpha=0.6, rasterized=style["rasterized"])
    ax.scatter(x, adjustments, color=_colours(concern), **style)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set_ylabel("reconciled − measured")
    ax.set_title(f"Reconciled {plain_label(name, most=24)}\nbars are two standard errors", fontsize="medium")


def _name_places(ax: Any, concern: pd.Series, room: int, label: str) -> None:
    """Name the abscissas 0, 1 and so on. Where there is no room for all, the label of the axis says so."""
    names = Caption().choose(spread_evenly(concern, room), room, label)
    name_ticks(ax.xaxis, names, most=12, room=2 * room)
    ax.set_xticks(concern.index.get_indexer(names), [text.get_text() for text in ax.get_xticklabels()])
    ax.set_xlim(-0.6, len(concern) - 0.4)
    ax.set_xlabel(label + f", {len(names)} of {len(concern)} named" * (len(names) < len(concern)))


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
