"""Figures of filters, diagnoses and transfer functions. Each shows what failed first, and says what it leaves out."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mechfit.estimation.filtering.diagnosis import Diagnosis
from mechfit.estimation.filtering.kalman_filter import Filtered
from mechfit.estimation.filtering.residual_correlation import correlations
from mechfit.estimation.timeseries.transfer_function import TransferFunction
from mechfit.report.choice import Caption, named
from mechfit.report.figure_style import (
    GREY,
    MOST_PANELS,
    PALETTE,
    Drawings,
    add_legend,
    colours,
    panel_figure,
    plain_label,
    scatter_style,
)

_MOST_CORRELOGRAMS = 3
"""The most significant correlations that get a panel ahead of what has passed its test."""
_MOST_SOUND_INNOVATIONS = 2
"""So many responses whose innovations are white get a panel of them, ahead of the remaining states."""
_MOST_RIVALS = 2
"""The most rivals of a diagnosis's leading suspect whose disturbances are drawn."""
_MOST_RECURSIVE = 6
"""The most coefficients whose recursive estimates share a panel."""
_MOST_DISTURBANCES = 15
"""The most bars in a diagnosis's ranking, each of which has a label."""
_MOST_INPUTS = 2
"""Each input of a transfer function takes a row of panels, below two for the output, and a figure has four rows."""
_MOST_RESIDUAL_LAG = 20
"""The last lag, in rows, at which the autocorrelation of a transfer function's residuals is drawn."""
_NORMAL_95 = 1.96
"""The autocorrelations of n samples of white noise lie within ±1.96/√n with a probability of about 95%."""


def _note_left_out(figure: Figure, left_out: Mapping[str, Sequence[Any]]) -> None:
    """Say in a figure's caption what it has no room for. The keys of `left_out` are the kinds, as in "the inputs"."""
    caption = Caption()
    if parts := [f"{kind} {named(names)}" for kind, names in left_out.items() if len(names)]:
        caption.add(f"Left out: {'; '.join(parts)}.")
    caption.write(figure)


def _verdict(ax: Any, text: str, has_failed: bool) -> None:
    ax.set_title(text, fontsize="medium", color=PALETTE[1] if has_failed else "black")


def _draw_correlogram(ax: Any, lags: Any, values: Any, limit: Any, title: str, has_failed: bool = False) -> None:
    """Correlations against their lags, over a band of ±`limit` within which one alone may be due to chance."""
    ax.fill_between(lags, -limit, limit, color=GREY, alpha=0.2, lw=0)
    ax.vlines(lags, 0, values, color=PALETTE[0])
    ax.set(xlabel="lag (rows)", ylabel="correlation")
    ax.locator_params(axis="x", integer=True)
    _verdict(ax, title, has_failed)


def _ranked_pairs(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Each series and column with a significant correlation, the surest first, or else the one pair that is nearest."""
    if table.empty:
        return []
    ranked = table.assign(size=-table["correlation"].abs() / table["limit"])
    ranked = ranked.sort_values([key for key in ("p_value", "size") if key in ranked])
    chosen = ranked[ranked["significant"]] if ranked["significant"].any() else ranked.iloc[:1]
    return list(dict.fromkeys(zip(chosen["series"], chosen["column"], strict=True)))


def draw_filtered(result: Filtered) -> Figure:
    """The failed tests, the worst first, then the significant correlations, and then the estimates over time."""
    p_values = result.whiteness[["p_mean", "p_white"]].min(axis=1).sort_values()
    faulty, sound = ([name for name in p_values.index if result.white[name] == passed] for passed in (False, True))
    moving = [name for name in result.changes["p_value"].sort_values().index if not result.stationary[name]]
    pairs = _ranked_pairs(result.correlations)
    estimate, innovation, correlation = "the estimates of", "the innovations of", "the significant correlations of"
    # The kinds of failure take turns, so that many of one kind do not crowd out the others.
    failures: list[list[tuple[str, Any]]] = [
        [(innovation, name) for name in faulty],
        [(estimate, name) for name in moving],
        [(correlation, pair) for pair in pairs[:_MOST_CORRELOGRAMS] if result.correlations["significant"].any()],
    ]
    wanted = [panel for turn in zip_longest(*failures) for panel in turn if panel]
    wanted += [(estimate, name) for name in (*faulty, *result.parameters[:4], *sound[:3])]
    wanted += [(innovation, name) for name in sound[:_MOST_SOUND_INNOVATIONS]] + [(correlation, pair) for pair in pairs]
    wanted += [(estimate, name) for name in result.filtered.columns[1::2]] + [(innovation, name) for name in sound]
    wanted = list(dict.fromkeys(wanted))

    figure, axes = panel_figure(min(len(wanted), MOST_PANELS))
    drawings: dict[str, Callable[..., None]] = {
        estimate: _draw_estimate,
        innovation: _draw_innovations,
        correlation: _draw_correlation,
    }
    for ax, (kind, subject) in zip(axes, wanted, strict=False):
        drawings[kind](ax, result, subject)
    with_lines = [ax for ax, (kind, _) in zip(axes, wanted, strict=False) if kind == estimate]
    if with_lines:
        max(with_lines, key=lambda ax: len(ax.get_legend_handles_labels()[0])).legend(frameon=False, fontsize="small")
    left_out: dict[str, list[str]] = {}
    for kind, subject in wanted[MOST_PANELS:]:
        if kind != correlation:
            has_failed = subject in (faulty if kind == innovation else moving)
            left_out.setdefault(kind, []).append(f"{subject} (failed)" if has_failed else subject)
        elif result.correlations["significant"].any():
            left_out.setdefault(kind, []).append(" with ".join(subject))
    _note_left_out(figure, left_out)
    return figure


def _draw_correlation(ax: Any, result: Filtered, pair: tuple[str, str]) -> None:
    """One series against one column by lag. As in Beck's figure 11, a dot marks each lag that is significant."""
    table = result.correlations
    rows = table[(table["series"] == pair[0]) & (table["column"] == pair[1])]
    marked = rows[rows["significant"]]
    title = " after ".join(plain_label(name, most=14) for name in pair)
    title += "\nsignificant at the dots" if len(marked) else "\nnot significant"
    _draw_correlogram(ax, rows["lag"], rows["correlation"], rows["limit"], title, len(marked) > 0)
    ax.plot(marked["lag"], marked["correlation"], "o", color=PALETTE[1], ms=5)


def _draw_estimate(ax: Any, result: Filtered, name: str) -> None:
    """One state or parameter over time, with a band of two standard deviations."""
    filtered = result.filtered
    time = filtered.columns[0]
    is_constant = name in result.stationary.index
    ax.plot(filtered[time], filtered[name], color=PALETTE[0], lw=1.2, label="filtered")
    if not is_constant:
        ax.plot(filtered[time], result.smoothed[name], color=PALETTE[1], lw=1.2, label="smoothed")
    if name in result.measured:
        ax.scatter(result.measured[time], result.measured[name], color=GREY, **scatter_style(4 * len(filtered)))
    low, high = (filtered[name] + side * filtered[f"{name}_sd"] for side in (-2, 2))
    # The band is often far wider at the start than later, so its extremes do not set the scale.
    limits = min(ax.get_ylim()[0], low.quantile(0.05)), max(ax.get_ylim()[1], high.quantile(0.95))
    ax.fill_between(filtered[time], low, high, color=PALETTE[0], alpha=0.15, lw=0)
    ax.set(xlabel=plain_label(time), ylabel=plain_label(name), ylim=limits)
    if is_constant:
        verdict = "settles" if result.stationary[name] else "does not settle"
        _verdict(
            ax, "not tested" if np.isnan(result.changes.loc[name, "p_value"]) else verdict, not result.stationary[name]
        )
        if not result.stationary[name]:
            ax.axvline(result.changes.loc[name, "from"], color=PALETTE[1], ls="--", lw=1)


def _draw_innovations(ax: Any, result: Filtered, response: str) -> None:
    """A response's errors of prediction one step ahead, in their standard deviations."""
    innovations = result.innovations
    time = result.filtered.columns[0]
    standardized = innovations[response] / innovations[f"{response}_sd"]
    ax.axhspan(-2, 2, color=GREY, alpha=0.2, lw=0)
    ax.scatter(innovations[time], standardized, color=PALETTE[0], **scatter_style(2 * len(innovations)))
    ax.set(xlabel=plain_label(time), ylabel=f"innovation of {plain_label(response, most=16)} (sd)")
    verdict = "white" if result.white[response] else "not white with zero mean"
    _verdict(
        ax, "not tested" if np.isnan(result.whiteness.loc[response, "p_white"]) else verdict, not result.white[response]
    )


def draw_diagnosis(result: Diagnosis) -> Figure:
    """The suspects by their gain in likelihood, and the disturbances of the best and of its rivals over time."""
    table, drawn = result.table.iloc[:_MOST_DISTURBANCES], [result.table.index[0], *result.rivals[:_MOST_RIVALS]]
    figure, (ranking, *axes) = panel_figure(1 + len(drawn))
    shades = [PALETTE[0] if p < 1 - result.level else GREY for p in table["p_value"]]
    leading = [PALETTE[1] if name in (result.best, *result.rivals) else None for name in table.index]
    ranking.barh(range(len(table)), table["gain"], color=[a or b for a, b in zip(leading, shades, strict=True)])
    ranking.set_yticks(range(len(table)), [plain_label(name, most=20) for name in table.index], fontsize="small")
    ranking.set(xlabel="gain in log likelihood", ylim=(len(table) - 0.5, -0.5))
    ranking.set_title("Orange leads, and grey is not significant", fontsize="medium")
    for ax, label in zip(axes, drawn, strict=True):
        _draw_disturbance(ax, result, label)
    _note_left_out(
        figure,
        {
            "the disturbances of the rivals": result.rivals[_MOST_RIVALS:],
            "the weaker suspects": list(result.table.index[_MOST_DISTURBANCES:]),
        },
    )
    return figure


def _draw_disturbance(ax: Any, result: Diagnosis, label: str) -> None:
    """One suspect's smoothed disturbance, with what any column that it follows would make of it."""
    row, time, disturbance = result.table.loc[label], result.disturbances.iloc[:, 0], result.disturbances[label]
    ax.axhline(0, color=GREY, lw=0.8)
    ax.plot(time, disturbance, color=PALETTE[0], label="smoothed")
    if row["follows"] in result.columns:
        column = result.columns[row["follows"]].shift(int(row["lag"]))
        explained = disturbance.mean() + row["slope"] * (column - column.mean())
        ax.plot(time, explained, color=PALETTE[1], lw=1, label=f"from {plain_label(row['follows'])}")
    ax.set(xlabel=plain_label(time.name), ylabel=f"disturbance: {plain_label(label, most=20)}")
    ax.legend(frameon=False, fontsize="small")
    verdict = "The best" if label == result.best else "Indistinguishable from the best"
    ax.set_title(verdict if result.best else "Not significant", fontsize="medium")


def draw_transfer_function(result: TransferFunction) -> Figure:
    """The record, the residuals, the output's autocorrelation and the recursive estimates, then a row for each input.

    Inputs that the residuals still follow come first, and then those that matter.
    """
    failed = result.checks.index[~result.checks["passed"]]
    candidates = list(result.means.index.drop(result.output))
    suspect = [name for name in candidates if f"independent of {name}" in failed]
    inputs = list(dict.fromkeys([*suspect, *result.delays.index, *candidates]))
    figure, axes = panel_figure(6 + 3 * min(len(inputs), _MOST_INPUTS))
    record, by_row, residuals, plain, partial, recursive = axes[:6]
    record.plot(result.series[result.output], color=GREY, lw=0.8, label="measured")
    record.plot(result.simulated, color=PALETTE[0], lw=1, label="from the inputs")
    record.set(xlabel="row", ylabel=plain_label(result.output))
    record.legend(frameon=False, fontsize="x-small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    errors = result.residuals.to_numpy()
    by_row.scatter(result.residuals.index, errors, color=PALETTE[0], **scatter_style(2 * len(errors)))
    by_row.set(xlabel="row", ylabel="residual")
    _verdict(by_row, "Residuals" + ": mean not zero" * ("zero mean" in failed), "zero mean" in failed)
    lags = np.arange(1, min(_MOST_RESIDUAL_LAG + 1, len(errors)))
    limit, title = _NORMAL_95 / np.sqrt(len(errors)), "Residuals" + ": not white" * ("white" in failed)
    _draw_correlogram(residuals, lags, correlations(errors, errors, lags), limit, title, "white" in failed)
    own = result.autocorrelation
    _draw_correlogram(plain, own.index, own["correlation"], own["limit"], "Autocorrelation of the output")
    _draw_correlogram(partial, own.index, own["partial"], own["limit"], "Partial autocorrelation")
    departures = (result.recursive - result.coefficients) / result.std_errors
    unsettled = departures.iloc[len(departures) // 2 :].abs().max().sort_values(ascending=False).index
    shown = [name for name in result.coefficients.index if name in unsettled[:_MOST_RECURSIVE]]
    for name, colour in zip(shown, colours(len(shown)), strict=True):
        recursive.plot(departures[name], color=colour, lw=1)
    recursive.set(xlabel="row", ylabel="from the final (std. errors)", ylim=(-12, 12))
    recursive.set_title("Recursive estimates", fontsize="medium")
    add_legend(figure, [recursive], shown, "", markers=False)
    for k, name in enumerate(inputs[:_MOST_INPUTS], 2):
        draw = _draw_plant_test if name in result.before else _draw_cross_correlations
        draw(axes[3 * k : 3 * k + 3], result, name)
        title = plain_label(name, most=16) + (": the residuals follow it" if name in suspect else "")
        _verdict(axes[3 * k], title, name in suspect)
    hidden = [f"{name} (failed)" if name in suspect else name for name in inputs[_MOST_INPUTS:]]
    _note_left_out(figure, {"the inputs": hidden, "the steadier estimates of": list(unsettled[_MOST_RECURSIVE:])})
    return figure


def _draw_cross_correlations(axes: list[Any], result: TransferFunction, name: str) -> None:
    """An input's cross-correlation with the output, the same after prewhitening, and the impulse response."""
    raw, prewhitened, impulse = axes
    rows = result.correlations[result.correlations["input"] == name]
    _draw_correlogram(raw, rows["lag"], rows["correlation"], rows["limit"], "")
    _draw_correlogram(prewhitened, rows["lag"], rows["prewhitened"], rows["prewhitened_limit"], "Prewhitened")
    rows = rows[rows["lag"] >= 0]
    impulse.plot(rows["lag"], rows["impulse"], "o", color=GREY, ms=3)
    impulse.plot(rows["lag"], rows["model_impulse"], color=PALETTE[0])
    impulse.set(xlabel="lag (rows)", ylabel="impulse response")
    impulse.set_title("From the record, and the model's", fontsize="medium")


def _draw_plant_test(axes: list[Any], result: TransferFunction, name: str) -> None:
    """An input's moves, the model's response to a step beside its gain, and what the inputs leave unexplained.

    Correlations say little of an input that moves only a few times.
    """
    moves, response, rest = axes
    moves.step(np.arange(-1, len(result.series)), [result.before[name], *result.series[name]], where="post")
    moves.set(xlabel="row", ylabel=plain_label(name))
    response.plot(result.step_responses[name], color=PALETTE[0])
    gain, error = result.gains.get(name, 0.0), result.gain_errors.get(name, np.inf)
    if np.isfinite(gain):
        response.axhline(gain, color=GREY, ls="--", lw=1)
    if np.isfinite(error):
        response.axhspan(gain - 2 * error, gain + 2 * error, color=GREY, alpha=0.2, lw=0)
    response.set(xlabel="rows after a step", ylabel="response per unit")
    response.set_title("The model's step response and gain" if name in result.gains else "No effect", fontsize="medium")
    rest.plot(result.series[result.output] - result.simulated, color=GREY, lw=0.8)
    rest.set(xlabel="row", ylabel=plain_label(result.output))
    rest.set_title("Not explained by the inputs", fontsize="medium")


DRAWINGS: Drawings = {
    Filtered: draw_filtered,
    Diagnosis: draw_diagnosis,
    TransferFunction: draw_transfer_function,
}
