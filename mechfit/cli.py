"""The `mechfit` command.

Each subcommand has a function that declares its options, `_add_fit` and so on, and one that runs it by calling the
public verbs. `main` turns mechfit's errors and warnings into plain messages and exit codes.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import mechfit as mf
from mechfit.data.event_text import number_or_name, parse_event
from mechfit.data.io.output_files import check_outputs
from mechfit.data.io.write_table import as_csv
from mechfit.errors import DataError, MechfitError, SolveError, warn
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.estimation.solve.methods import METHODS
from mechfit.models.load_file import load_model

_EXIT_CODES = """exit codes: 0 done, perhaps with warnings; 1 the solve failed; 2 a mistake in the command,
the data or the model; 130 interrupted"""
_READING_OPTIONS = (
    "sheet",
    "sep",
    "decimal",
    "encoding",
    "header",
    "missing",
    "time_unit",
    "time_origin",
    "time_format",
    "dayfirst",
)
"""The options that go to `read_experiments` under the same names, and say how a file is to be read."""
_PETAB_OPTIONS = ("set", "tolerance", "starts", "time_limit", "method", "report", "save")
"""The options that apply to a PEtab problem. Its own files state all that the others would."""


def _assignment_parser(convert: Callable[[str], Any], form: str) -> Callable[[str], tuple[str, Any]]:
    """A parser of `NAME=VALUE`. `convert` gets the value, or an empty text if there is no `=`."""

    def parse(text: str) -> tuple[str, Any]:
        name, equals, value = text.rpartition("=")
        try:
            return (name.strip(), convert(value.strip())) if equals else (text, convert(""))
        except ValueError:
            raise argparse.ArgumentTypeError(f"'{text}' is not of the form {form}") from None

    return parse


def _value(text: str) -> float | str:
    """A number or the name of a column, which must not be left out."""
    if not text:
        raise ValueError("The value is missing.")
    return number_or_name(text)


def _grouping(text: str) -> str | bool:
    """The column that names the groups, or without one True, for each experiment."""
    return text or True


def _errors(text: str) -> tuple[str | None, str]:
    """The response, if there is one, and the error model in `[RESPONSE=]MODEL`."""
    response, equals, kind = (part.strip() for part in text.rpartition("="))
    if kind not in ERROR_MODELS or (equals and not response):
        raise argparse.ArgumentTypeError(f"invalid choice: '{text}' (choose from {', '.join(ERROR_MODELS)})")
    return response or None, kind


def _bounds(text: str) -> tuple[float | None, ...]:
    """The two sides of `LOW:HIGH`, with None for an empty one."""
    low, high = text.split(":")
    return tuple(float(side) if side else None for side in (low, high))


def _times(text: str) -> list[float]:
    """The times in `T1,T2,…`, or the evenly spaced ones of `FIRST:LAST:COUNT`."""
    try:
        if ":" not in text:
            return [float(time) for time in text.split(",")]
        first, last, count = text.split(":")
        return np.linspace(float(first), float(last), int(count)).tolist()
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is neither T1,T2,… nor FIRST:LAST:COUNT") from None


def _event(text: str) -> mf.Event:
    try:
        return parse_event(text)
    except DataError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class _CollectAssignments(argparse.Action):
    """Collects an option's assignments in a dict."""

    def __call__(self, parser: Any, namespace: Any, pair: Any, flag: str | None = None) -> None:
        name, value = pair
        earlier = getattr(namespace, self.dest)
        if earlier.get(name, value) != value:
            subject = "" if name is None else f" for '{name}'"
            warn(f"{flag} is given more than once{subject}, and only the last is used.")
        setattr(namespace, self.dest, {**earlier, name: value})


def _add_assignment_option(
    group: Any, flags: str, form: str, convert: Callable[[str], Any], purpose: str, **more: Any
) -> None:
    """Add an option that takes `NAME=VALUE`, may repeat, and gives a dict. Spaces separate its `flags`."""
    group.add_argument(
        *flags.split(),
        action=_CollectAssignments,
        default={},
        type=_assignment_parser(convert, form),
        metavar=form,
        help=purpose,
        **more,
    )


def _add_experiment_options(parser: argparse.ArgumentParser, data_nargs: str, has_time: bool = True) -> None:
    """Add the model, the data files and the options that describe experiments, which several commands share."""
    parser.add_argument("model", metavar="MODEL", help="a Python file that defines `model`" + ", or SBML" * has_time)
    parser.add_argument("data", metavar="DATA", nargs=data_nargs, help="tables: csv, tsv, dat, txt, xlsx, xls or ods")
    group = parser.add_argument_group("experiments (a VALUE is a number or a column; these options may repeat)")
    group.add_argument("--by", action="append", metavar="COLUMN", help="one experiment for each value in this column")
    _add_assignment_option(group, "--initial", "NAME=VALUE", _value, "an initial value")
    _add_assignment_option(group, "--condition", "NAME=VALUE", _value, "an input")
    _add_assignment_option(group, "--set", "NAME=NUMBER", float, "override a value of the model")
    _add_assignment_option(
        group,
        "--column",
        "HEADER=NAME",
        lambda name: name or None,
        "map a header to a name, or with no NAME leave it out",
    )
    group.add_argument("--response", action="append", metavar="NAME", help="use only these responses")
    if has_time:
        _add_time_options(group)
    else:
        parser.set_defaults(t0=None, event=None, steady=False, before={})
    _add_reading_options(parser)


def _add_time_options(group: Any) -> None:
    group.add_argument("--t0", type=number_or_name, metavar="VALUE", help="when the experiments start")
    group.add_argument(
        "--event",
        action="append",
        type=_event,
        metavar="'WHEN: WHAT'",
        help="such as '2, 4: A += 1', 'lag: valve = 1', 'T > 352: heater = 0' or 'once h < 1: h = 2'",
    )
    group.add_argument("--steady", action="store_true", help="start from the steady state under the first inputs")
    _add_assignment_option(group, "--before", "NAME=VALUE", _value, "start from the steady state under this input")
    group.add_argument("--tolerance", type=float, help="the discretisation error allowed (default 1e-6)")


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading (needed only where a file is ambiguous)")
    group.add_argument("--sheet", help="one sheet of a workbook")
    group.add_argument("--sep", help="the separator")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark")
    group.add_argument("--encoding", help="such as utf-8 or cp1252")
    group.add_argument("--header", type=int, metavar="LINE", help="the header's line, from 1")
    group.add_argument("--missing", action="append", metavar="TEXT", help="a text that means a missing value")
    group.add_argument("--time-unit", metavar="UNIT", help="turn time stamps into elapsed ms, s, min, h or d")
    group.add_argument("--time-origin", metavar="STAMP", help="time zero (default: the first stamp)")
    group.add_argument("--time-format", metavar="FORMAT", help="a strptime format for the stamps")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mechfit", description="Simulate Pyomo models and fit them to data.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"mechfit {mf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_fit(commands)
    _add_simulate(commands)
    _add_reconcile(commands)
    _add_report(commands)
    _add_modest_commands(commands)
    return parser


def _add_command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], None], purpose: str, example: str
) -> argparse.ArgumentParser:
    """Add a subcommand that calls `run`, and return its parser. Its help ends with the arguments in `example`."""
    parser = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog=f"example:\n  mechfit {name} {example}\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run, parser=parser)
    return parser


def _add_fit(commands: Any) -> None:
    example = "model.py runs.csv -p k1 -p k2=0.1 --by run --initial A=1 --report fit.html"
    example += "\n  mechfit fit problem.yaml --starts 20    (a PEtab problem, which needs no DATA and no -p)"
    fit = _add_command(commands, "fit", _fit, "estimate parameters", example)
    _add_assignment_option(
        fit,
        "-p --parameter",
        "NAME[=START]",
        lambda text: float(text) if text else None,
        "a parameter to estimate",
    )
    _add_assignment_option(fit, "--bounds", "NAME=LOW:HIGH", _bounds, "bounds; either side may be empty")
    fit.add_argument("--log", action="append", default=[], metavar="NAME", help="search in this parameter's logarithm")
    _add_assignment_option(fit, "--local", "NAME[=COLUMN]", _grouping, "one value for each experiment, or each group")
    _add_assignment_option(fit, "--random", "NAME[=COLUMN]", _grouping, "varies at random by experiment, or by group")
    purpose = "the standard deviation of a response, an input or 'A(0)': a number, a column or a formula of the model"
    _add_assignment_option(fit, "--sigma", "NAME=VALUE", _value, purpose)
    _add_assignment_option(fit, "--weight", "RESPONSE=VALUE", _value, "a relative weight")
    fit.add_argument(
        "--errors",
        action=_CollectAssignments,
        default={},
        type=_errors,
        metavar="[RESPONSE=]MODEL",
        help=f"the error model of all responses, or of one: {', '.join(ERROR_MODELS)}",
    )
    fit.add_argument(
        "--count-start", action=argparse.BooleanOptionalAction, help="whether measurements at the start count"
    )
    purpose = "a state whose balance has noise, with its variance per unit of time if that is known"
    _add_assignment_option(fit, "--drift", "STATE[=VARIANCE]", lambda text: float(text) if text else None, purpose)
    fit.add_argument("--starts", type=int, default=1, metavar="N", help="search from this many starts")
    fit.add_argument("--time-limit", type=float, metavar="SECONDS", help="the longest that the search may take")
    fit.add_argument("--method", choices=METHODS, default="auto", help="how the minimum is reached")
    fit.add_argument("--report", metavar="FILE", help="write an HTML report")
    fit.add_argument("--save", metavar="FILE", help="save the fit as JSON")
    _add_experiment_options(fit, "*")


def _add_simulate(commands: Any) -> None:
    simulate = _add_command(
        commands,
        "simulate",
        _simulate,
        "print the responses as CSV",
        "model.py --times 0:10:21 --initial A=1 --set k1=0.7",
    )
    simulate.add_argument(
        "--times", type=_times, help="T1,T2,… or FIRST:LAST:COUNT, where there is no DATA; inf is the end state"
    )
    simulate.add_argument("--fit", metavar="FILE", help="use the estimates of a saved fit")
    simulate.add_argument("-o", "--output", metavar="FILE", help="write the CSV here")
    simulate.add_argument("--report", metavar="FILE", help="write an HTML report")
    _add_experiment_options(simulate, "*")


def _add_reconcile(commands: Any) -> None:
    example = "plant.py meters.csv --sigma feed=1 --sigma top=0.5 --sigma bottom=0.5 -o reconciled.csv"
    reconcile = _add_command(commands, "reconcile", _reconcile, "adjust measurements to fit a steady model", example)
    _add_assignment_option(reconcile, "--sigma", "NAME=VALUE", _value, "a standard deviation", required=True)
    reconcile.add_argument("--level", type=float, default=0.95, help="the confidence of the search for gross errors")
    reconcile.add_argument("--fit", metavar="FILE", help="use the estimates of a saved fit")
    reconcile.add_argument("-o", "--output", metavar="FILE", help="write the table of reconciled values here")
    reconcile.add_argument("--report", metavar="FILE", help="write an HTML report")
    reconcile.add_argument("--save", metavar="FILE", help="save the result as JSON")
    _add_experiment_options(reconcile, "+", has_time=False)


def _add_report(commands: Any) -> None:
    report = _add_command(commands, "report", _report, "write an HTML report of saved results", "fit.json -o fit.html")
    report.add_argument("saved", metavar="RESULT.json", nargs="+", help="files written by --save or mechfit.save")
    report.add_argument("-o", "--output", "--report", metavar="FILE", help="default: the first file's name, with .html")


def _add_modest_commands(commands: Any) -> None:
    run = _add_command(commands, "run", _run, "run a Modest job file", "boxo.nml --model boxo.py")
    run.add_argument("job", metavar="JOB.nml")
    run.add_argument("--model", metavar="MODEL.py", required=True, help="a Python file that defines `model`")
    run.add_argument("--folder", help="where the outputs go (default: beside the job)")
    init = _add_command(commands, "init", _init, "write a Pyomo model file for a Modest job", "boxo.nml")
    init.add_argument("job", metavar="JOB.nml")
    init.add_argument("-o", "--output", "--model", metavar="MODEL.py", help="default: the project's name, with .py")


def _experiments(arguments: argparse.Namespace, **more: Any) -> list[mf.Experiment]:
    """The experiments in the DATA files, or without any a single one. `more` are further options of `Experiment`."""
    options = {
        "initial": arguments.initial,
        "conditions": arguments.condition,
        "responses": arguments.response,
        "t0": arguments.t0,
        "events": arguments.event,
        "steady": arguments.before or arguments.steady,
        **more,
    }
    if not arguments.data:
        for name in ("by", "column", *_READING_OPTIONS):
            if getattr(arguments, name) not in (None, {}):
                warn(f"--{name.replace('_', '-')} has no effect, because there is no DATA to read.")
        return [mf.Experiment(**options)]
    reading = {name: getattr(arguments, name) for name in _READING_OPTIONS}
    reading["sep"] = {r"\t": "\t", "tab": "\t"}.get(reading["sep"], reading["sep"])
    return mf.read_experiments(arguments.data, by=arguments.by, columns=arguments.column, **options, **reading)


def _is_petab(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


def _model(path: str) -> Any:
    if _is_petab(path):
        raise DataError(f"{path} is a PEtab problem, which only `mechfit fit` takes. Give its SBML file.")
    return mf.read_sbml(path) if path.lower().endswith((".xml", ".sbml", ".xml.gz")) else load_model(path)


def _fit_petab_problem(arguments: argparse.Namespace) -> "mf.Fit":
    for name, value in vars(arguments).items():
        if name not in (*_PETAB_OPTIONS, "model") and value not in (arguments.parser.get_default(name), []):
            given = "DATA" if name == "data" else f"--{name.replace('_', '-')}"
            raise DataError(f"{given} cannot be given with a PEtab problem, whose own files state that.")
    problem = mf.read_petab(arguments.model)
    check_outputs([arguments.report, arguments.save], [*map(str, problem.paths)])
    options = {name: getattr(arguments, name) for name in ("starts", "time_limit", "method", "tolerance")}
    return problem.estimate(arguments.set, **options)


def _fit(arguments: argparse.Namespace) -> None:
    fit = _fit_petab_problem(arguments) if _is_petab(arguments.model) else _fit_to_tables(arguments)
    if arguments.save:
        mf.save(fit, arguments.save)
    if arguments.report:
        mf.write_report(fit, arguments.report)
    print(fit.summary())


def _fit_to_tables(arguments: argparse.Namespace) -> "mf.Fit":
    if lacking := ["DATA"] * (not arguments.data) + ["-p/--parameter"] * (not arguments.parameter):
        arguments.parser.error(f"the following arguments are required: {', '.join(lacking)}")
    check_outputs([arguments.report, arguments.save], [arguments.model, *arguments.data])
    starts = arguments.parameter
    bounds = arguments.bounds
    if stray := [name for name in [*bounds, *arguments.log, *arguments.local, *arguments.random] if name not in starts]:
        raise DataError(f"'{stray[0]}' is not among the parameters. Add -p {stray[0]}.")
    parameters = {
        name: mf.Parameter(
            start,
            bounds.get(name),
            log=name in arguments.log,
            local=arguments.local.get(name, False),
            random=arguments.random.get(name, False),
        )
        for name, start in starts.items()
    }
    if None in (errors := arguments.errors) and len(errors) > 1:
        raise DataError("Give --errors either one model for all responses, or RESPONSE=MODEL for each.")
    experiments = _experiments(arguments, sigma=arguments.sigma or None, weights=arguments.weight or None)
    options = {
        "errors": errors.get(None) or errors or "constant",
        "count_start": arguments.count_start,
        "drift": arguments.drift or None,
        "starts": arguments.starts,
        "time_limit": arguments.time_limit,
        "method": arguments.method,
        "values": arguments.set,
        "tolerance": arguments.tolerance,
    }
    return mf.estimate(_model(arguments.model), experiments, parameters, **options)


def _simulate(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.report, arguments.output], [arguments.model, arguments.fit, *arguments.data])
    model = _model(arguments.model)
    source = mf.load(arguments.fit, model) if arguments.fit else model
    experiments = _experiments(arguments, times=arguments.times)
    table = mf.simulate(source, experiments, values=arguments.set, tolerance=arguments.tolerance)
    if arguments.report:
        mf.write_report(table, arguments.report)
    if arguments.output:
        mf.write_table(table, arguments.output)
    else:
        print(as_csv(table), end="")


def _reconcile(arguments: argparse.Namespace) -> None:
    outputs = [arguments.report, arguments.save, arguments.output]
    check_outputs(outputs, [arguments.model, arguments.fit, *arguments.data])
    model = load_model(arguments.model)
    source = mf.load(arguments.fit, model) if arguments.fit else model
    experiments = _experiments(arguments, sigma=arguments.sigma)
    result = mf.reconcile(source, experiments, level=arguments.level, values=arguments.set)
    if arguments.save:
        mf.save(result, arguments.save)
    if arguments.report:
        mf.write_report(result, arguments.report)
    if arguments.output:
        mf.write_table(result.table.reset_index(), arguments.output)
    print(result.summary())


def _report(arguments: argparse.Namespace) -> None:
    output = arguments.output or os.path.splitext(arguments.saved[0])[0] + ".html"
    check_outputs([output], arguments.saved)
    loaded = [mf.load(path) for path in arguments.saved]
    results: list[Any] = []
    for content in loaded:
        if isinstance(content, dict):
            results += content.values()
        elif isinstance(content, list):
            results += content
        else:
            results.append(content)
    mf.write_report(loaded[0] if len(loaded) == 1 else results, output)  # a single dict keeps its headings
    print(f"Wrote {output}")


def _run(arguments: argparse.Namespace) -> None:
    print(mf.run_job(arguments.job, arguments.model, folder=arguments.folder).summary())


def _init(arguments: argparse.Namespace) -> None:
    print(f"Wrote {mf.init_job(arguments.job, arguments.output)}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or by default the process's, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console may lack characters such as ±
    with warnings.catch_warnings():
        warnings.simplefilter("always", mf.MechfitWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"mechfit: warning: {message}", file=sys.stderr)
        arguments = _parser().parse_args(argv)
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except MechfitError as error:
            print(f"mechfit: error: {error}", file=sys.stderr)
            return 1 if isinstance(error, SolveError) else 2
        except KeyboardInterrupt:
            print("mechfit: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
