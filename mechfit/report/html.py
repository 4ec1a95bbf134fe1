"""The verb `write_report`.

A result describes itself through its `title`, `headline()`, `warnings` and `blocks()`, and `plot` draws it. This module
only passes those to the template `page.html`, so a new kind of result needs nothing here.
"""

import base64
import io
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata, resources
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from mechfit._util.argument_rules import file_path, reusable
from mechfit._util.checked_calls import caution, checked
from mechfit._util.progress import Progress
from mechfit.data.io.output_files import write_atomically
from mechfit.errors import DataError, SolveError
from mechfit.estimation.fit import Fit
from mechfit.report.plot import plot
from mechfit.results import Block, Result, Table, counted

Reportable: TypeAlias = Result | pd.DataFrame | SolveError
"""A result, the table of a simulation, or the error that `estimate_rivals` gives in place of a fit."""

_MOST_EVENTS = 30
"""How many events a section lists."""


@dataclass(frozen=True)
class _Section:
    """One result as the template takes it. `image` is its figure as SVG in base64, if it has one."""

    title: str
    headline: str
    warnings: tuple[str, ...]
    blocks: list[Block]
    image: str | None


def _html_path(name: str, path: Any) -> Any:
    """Read the path of a report. An ending that promises another format gets an error or a warning."""
    ending = os.path.splitext(file_path(name, path))[1].lower()
    if ending in (".pdf", ".docx", ".xlsx", ".png", ".svg"):
        raise DataError(f"A report is HTML, and cannot be a {ending} file. Name it .html, and print it from a browser.")
    if ending not in (".html", ".htm", ""):
        caution(f"A report is HTML, although this {name} ends in {ending}. Name it .html.")
    return path


def _title(name: str, title: Any) -> str:
    """Read the title of a report. A number or a path will do as text, and anything else gets a warning."""
    if not isinstance(title, str | Real | os.PathLike):
        caution(f"{name} must be text. The report is titled '{title}'.")
    return str(title)


@checked(results=reusable, path=_html_path, title=_title)
def write_report(
    results: Reportable | Iterable[Reportable] | Mapping[str, Reportable],
    path: str | os.PathLike[str],
    *,
    title: str = "mechfit report",
) -> None:
    """Write results as one HTML file that needs nothing else, and that prints well.

    The report opens with each result's conclusion and warnings. A section for each follows, with its tables and figure.

    Args:
        results: One result, a list of them, or a dict of them by heading. A table from `simulate` or `predict` counts
            as a result, and so does the `SolveError` of a fit that failed.
        path: The file to write, usually with the ending .html. One that exists is replaced.
        title: The heading of the page.

    Raises:
        DataError: There are no results, one of them is no result, or the file cannot be written as HTML.

    Examples:
        >>> import mechfit as mf
        >>> from pathlib import Path
        >>> run = mf.Experiment(times=[0, 1, 2], initial={"A": 1, "B": 0})
        >>> table = mf.simulate(mf.reactors.batch("A -> B"), run, values={"k1": 0.5})
        >>> mf.write_report({"First-order decay": table}, "report.html", title="Batch 7")
        >>> "<h2>First-order decay</h2>" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    write_atomically(path, render(results, title))


def render(results: Any, title: str) -> str:
    """The text of the report that `write_report` writes."""
    import jinja2

    if isinstance(results, Mapping):
        entries = [(str(name), result) for name, result in results.items()]
    else:
        entries = [("", result) for result in (results if isinstance(results, list | tuple) else [results])]
    if not entries:
        raise DataError("There are no results to report.")
    sections = []
    with Progress("Drawing", len(entries)) as progress:
        for name, result in entries:
            sections.append(_section(name, result))
            progress.advance()
    template = jinja2.Template(
        resources.files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True, trim_blocks=True
    )
    return template.render(title=title, sections=sections, version=metadata.version("mechfit"))


def _section(name: str, result: Any) -> _Section:
    """The section of a result. If `name` is empty, the heading is the kind of result."""
    if isinstance(result, SolveError):
        return _Section(name or "Failed fit", "The fit failed.", (str(result),), [], None)
    if isinstance(result, pd.DataFrame):
        table = result.set_index("experiment") if "experiment" in result else result
        blocks = [Table("", table), *_events_of(result)]
        return _Section(
            name or "Simulation", f"{counted(len(result), 'row')} of responses.", (), blocks, _image(result)
        )
    if not isinstance(result, Result):
        raise DataError(f"A {type(result).__name__} is not a result, so it cannot go into a report.")
    over_time = getattr(result, "curves", getattr(result, "trajectory", None))
    blocks = [*result.blocks(), *_latent_tables(result), *_events_of(over_time)]
    return _Section(name or result.title, result.headline(), result.warnings, blocks, _image(result))


def _latent_tables(result: Result) -> list[Block]:
    """A fit's `effects` and `reconciled`, which are too long for its summary."""
    blocks: list[Block] = []
    if isinstance(result, Fit) and len(result.effects):
        blocks.append(Table("Effects: each group's own value", result.effects, 5))
    if isinstance(result, Fit) and len(result.reconciled):
        table = result.reconciled.dropna(axis="columns", how="all").set_index("experiment")
        blocks.append(Table("Reconciled inputs", table, 5))
    return blocks


def _events_of(table: Any) -> list[Block]:
    """A table of the first events in a table of responses over time, if it has any."""
    if not isinstance(table, pd.DataFrame) or not (events := table.attrs.get("events")):
        return []
    caption = "Events" if len(events) <= _MOST_EVENTS else f"The first {_MOST_EVENTS} of {len(events)} events"
    shown = pd.DataFrame(events[:_MOST_EVENTS]).set_index("experiment")
    return [Table(caption, shown[["time", "description"]])]


def _image(result: Any) -> str:
    """A result's figure as SVG in base64. It is embedded as an image, so nothing in it can act on the page."""
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mechfit"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        plot(result).savefig(
            buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return base64.b64encode(buffer.getvalue()).decode()
