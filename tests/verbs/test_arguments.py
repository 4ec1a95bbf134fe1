"""One arbitrary argument is added to a working call. The answer changes as it should, or mechfit objects."""

import inspect
import io
import math
import warnings
from functools import cache, partial
from numbers import Integral, Real

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import mechfit as mf
from mechfit.results import Result
from tests.cases import decay, explicit

X = np.linspace(0.5, 4, 8)
Y = 2 * np.exp(-0.6 * X) + 0.02 * np.random.default_rng(0).normal(size=(2, 8))
ROWS = [mf.Experiment({"x": X, "y": y}) for y in Y]
RUN = mf.Experiment({"t": X, "A": Y[0]}, initial={"A": 2}, sigma=0.02)
POINT = mf.Experiment(conditions={"x": 1.0}, responses=["y"], sigma=0.02)
PLAN = mf.Experiment(times=[1.0, 2.0], initial={"A": 2}, responses=["A"], sigma=0.02)
RANGE = {"x": (0.1, 5)}


def curve():
    m = explicit(lambda m: m.a * pyo.exp(-m.k * m.x), a=2.0, k=0.5)
    m.made = pyo.Expression(expr=m.x * m.y)
    return m


def hyperbola():
    return explicit(lambda m: m.a / (1 + m.k * m.x**2), a=2.0, k=0.5)


def record():
    u = np.random.default_rng(1).normal(size=120)
    y = np.convolve(u, [0, 0, 1, 0.5])[:120] + 0.1 * np.random.default_rng(2).normal(size=120)
    return pd.DataFrame({"t": np.arange(120.0), "u": u, "y": y})


@cache
def calls():
    """Working calls by name, each a function with the arguments that it needs."""
    rivals = {"curve": (curve(), ["a", "k"]), "hyperbola": (hyperbola(), ["a", "k"])}
    fit, dynamic = mf.estimate(curve(), ROWS, ["a", "k"]), mf.estimate(decay(), RUN, ["k"])
    fits = mf.estimate_rivals(rivals, ROWS)
    draws, beliefs = mf.bootstrap(fit, 20), {"k": mf.Belief(0.5, 0.1)}
    return {
        "simulate": partial(mf.simulate, decay(), PLAN),
        "simulate a formula": partial(mf.simulate, curve(), POINT),
        "sweep": partial(mf.sweep, decay(), PLAN, {"k": [1, 2]}),
        "estimate": partial(mf.estimate, decay(), RUN, ["k"]),
        "estimate a formula": partial(mf.estimate, curve(), ROWS, {"a": 1, "k": 1}),
        "predict": partial(dynamic.predict),
        "intervals": partial(fit.intervals),
        "bands": partial(draws.bands),
        "reconcile": partial(mf.reconcile, curve(), ROWS[0].replace(sigma=0.05)),
        "profile": partial(mf.profile, fit),
        "bootstrap": partial(mf.bootstrap, fit, n=20),
        "sample": partial(mf.sample, dynamic, n=64),
        "landscape": partial(mf.landscape, fit, {"a": (1, 3), "k": (0.4, 0.8)}, points=3),
        "identifiability": partial(mf.identifiability, fit),
        "sensitivity": partial(mf.sensitivity, curve(), POINT, {"a": (1, 3), "k": (0.4, 0.8)}, n=8),
        "carry": partial(mf.carry, fit, hyperbola()),
        "propagate": partial(mf.propagate, dynamic, PLAN),
        "estimate_rivals": partial(mf.estimate_rivals, rivals, ROWS),
        "discriminate": partial(mf.discriminate, fits),
        "criticize": partial(mf.criticize, fit),
        "polynomial_error": partial(mf.polynomial_error, fit),
        "balance_error": partial(mf.balance_error, fit, {"y": 1}),
        "cross_validate": partial(mf.cross_validate, fit),
        "kalman_filter": partial(mf.kalman_filter, decay(), RUN, beliefs=beliefs),
        "diagnose": partial(mf.diagnose, dynamic),
        "identify_transfer_function": partial(mf.identify_transfer_function, record(), "y", ["u"], method="ls"),
        "design_experiment": partial(mf.design_experiment, fit, POINT, RANGE, starts=2),
        "design for rivals": partial(mf.design_experiment, mf.discriminate(fits), POINT, RANGE, starts=2),
        "design_weights": partial(mf.design_weights, fit, mf.Experiment({"x": X}, responses=["y"], sigma=0.02)),
        "optimize": partial(mf.optimize, fit, POINT, RANGE, maximize="made", starts=2),
        "pareto": partial(mf.pareto, curve(), POINT, RANGE, maximize=["made", "y"], points=3, starts=1),
        "study": partial(mf.study, curve(), ROWS[0], ["a", "k"], noise=0.02, replicates=4),
        "Parameter": partial(mf.Parameter),
        "Steps": partial(mf.Steps, 2, (0, 1)),
        "Belief": partial(mf.Belief, 1.0, 1.0),
        "stirred_tank": partial(mf.reactors.stirred_tank, ["A -> B"]),
        "dispersed_tube": partial(mf.reactors.dispersed_tube, ["A -> B"]),
        "settling_column": partial(mf.transport.settling_column),
    }


def rules_of(call):
    return (call.func.__init__ if isinstance(call.func, type) else call.func).rules


def shown(answer):
    """All that an answer holds, as text."""
    if isinstance(answer, pyo.ConcreteModel):
        answer.pprint(ostream=(text := io.StringIO()))
        return text.getvalue()
    if isinstance(answer, Result):
        return shown({name: value for name, value in vars(answer).items() if name[0] != "_" and name != "question"})
    if isinstance(answer, dict):
        return str({name: shown(value) for name, value in answer.items()})
    return answer.to_csv() if isinstance(answer, pd.DataFrame | pd.Series) else repr(answer)


def outcome(call, **more):
    """The answer and the warnings. Any warning but mechfit's own is an error."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("error")
        warnings.simplefilter("always", mf.MechfitWarning)
        return shown(call(**more)), {str(warning.message) for warning in said}


@cache
def usual(name):
    return outcome(calls()[name])


NAMES = st.sampled_from(["k", "a", "x", "y", "A", "t", "u", "K", "k1", "made", "curve", "run1", "nothing"])
CHOICES = """no yes False D A E Ds trace variance prediction global T box_hill worst expected log huber exact morris
    uniform parametric experiment residuals replicates polynomial value iv"""
WORDS = st.sampled_from(CHOICES.split())
NUMBERS = st.one_of(st.integers(-1, 5), st.sampled_from([0.3, 0.9, 2.5, 1e-4, -0.5, math.nan, math.inf]))
SCALARS = st.one_of(NUMBERS, NAMES, WORDS, st.sampled_from([None, True, False, "", "3", b"k", 1j, len, object()]))
PAIRS = st.tuples(NUMBERS | st.none(), NUMBERS | st.none())
ANYTHING = st.one_of(
    SCALARS,
    PAIRS,
    st.lists(SCALARS | PAIRS, max_size=3),
    st.lists(NAMES, min_size=1, max_size=2),
    st.dictionaries(NAMES | st.integers(0, 1), SCALARS | PAIRS, max_size=2),
    st.dictionaries(NAMES, NUMBERS, min_size=1, max_size=2).map(pd.Series),
    (NUMBERS | st.lists(NUMBERS, max_size=3)).map(np.array),
    st.sampled_from([POINT, PLAN, [POINT], pd.DataFrame({"k": [0.4, 0.8]}), pd.DataFrame(), {0.9, 0.1}]),
    st.sampled_from([{"max_iter": 50}, {"max_itr": 50}, {"linear_solver": "ma57"}, {"tol": "small"}]),
)


def is_count(value, least):
    return isinstance(value, Integral) and not isinstance(value, bool) and value >= least


def is_empty(value):
    return value is None or (
        isinstance(value, list | tuple | dict | pd.Series | pd.DataFrame | np.ndarray) and not len(value)
    )


def is_number(value):
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_slack(value):
    """Limits need not bind."""
    return isinstance(value, dict) and all(isinstance(pair, tuple) for pair in value.values())


def names_in(value):
    return sorted([value] if isinstance(value, str) else value.keys() if hasattr(value, "keys") else value)


MAY_AGREE = {
    "workers": lambda value: is_count(value, 1),
    "seed": lambda value: is_count(value, 0) or isinstance(value, np.ndarray | list | tuple),
    "starts": lambda value: is_count(value, 1),
    "tolerance": is_number,
    "solver_options": lambda value: isinstance(value, dict) and list(value) == ["max_iter"],
    "time": lambda value: value == "t",
    "constraints": is_slack,
    "final": is_slack,
    "names": lambda value: names_in(value) == ["a", "k"],
    "parameters": lambda value: names_in(value) == ["a", "k"],
    "criterion": lambda value: value in ("D", "box_hill"),
    "relative": lambda value: value == 1,
    "mesh": lambda value: is_count(value, 1) or all(map(math.isfinite, value)),
}
"""The values with which an argument can be obeyed, and the answer still be the same."""
MAY_AGREE_IN = {
    ("estimate", "method"): lambda value: value in ("simultaneous", "sequential"),
    ("kalman_filter", "level"): lambda value: 0 < value < 1,
    ("identify_transfer_function", "terms"): lambda value: value in (2, 3, {"u": 2}, {"u": 3}),
    ("identify_transfer_function", "lags"): lambda value: sorted(value) == [2, 3],
    ("study", "dropout"): lambda value: list(value) == [0],
    ("stirred_tank", "constants"): lambda value: dict(value) == {"k1": 1},
}
"""The same for one call, whose tests pass at any level, or which would take that value anyway."""


def asks_nothing(call, argument, value):
    parameter = inspect.signature(call.func).parameters.get(argument)
    default = call.keywords.get(argument, parameter.default if parameter else None)
    if isinstance(value, Real | str) and isinstance(default, Real | str):
        return value == default
    return (is_empty(value) or (isinstance(value, int | str) and not value)) and not default


def optional_arguments(call):
    given_by_place = list(inspect.signature(call.func).parameters)[: len(call.args)]
    return [name for name in rules_of(call) if name not in given_by_place]


def check(name, argument, value):
    call, plain = calls()[name], value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    try:
        answer, said = outcome(call, **{argument: value})
    except mf.MechfitError:
        return
    if answer == usual(name)[0] and said <= usual(name)[1]:
        may_agree = MAY_AGREE_IN.get((name, argument)) or MAY_AGREE.get(argument, lambda _: False)
        assert asks_nothing(call, argument, plain) or may_agree(plain), "no effect, and no word of it"


@settings(max_examples=6 * settings.default.max_examples)
@given(st.data())
def test_any_argument_changes_the_answer_or_is_named(data):
    name = data.draw(st.sampled_from(sorted(calls())), "call")
    argument = data.draw(st.sampled_from(optional_arguments(calls()[name])), "argument")
    value = data.draw(ANYTHING, "value")
    assume(
        argument != "workers" or not is_count(value[()] if isinstance(value, np.ndarray) else value, 2)
    )  # processes are slow to start
    check(name, argument, value)


def test_the_same_call_gives_the_same_answer():
    """Otherwise any argument would seem to have an effect."""
    assert [name for name, call in calls().items() if outcome(call) != usual(name)] == []


@given(st.data(), st.text("abcdefghijklmnopqrstuvwxyz_", min_size=1, max_size=10))
def test_an_argument_that_does_not_exist_is_refused(data, argument):
    call = calls()[data.draw(st.sampled_from(sorted(calls())))]
    assume(argument not in rules_of(call))
    with pytest.raises(mf.DataError, match=f"no argument '{argument}'") as raised:
        call(**{argument: 1})
    assert isinstance(raised.value, TypeError)


def predicted(verb, **options):
    """A at the end of the plan, by each verb that can tell it."""
    if verb == "simulate":
        return mf.simulate(decay(), PLAN, **options)["A"].iloc[-1]
    if verb == "sweep":
        return mf.sweep(decay(), PLAN, {"A": [2]}, **options)["A"].iloc[-1]
    if verb == "optimize":
        return mf.optimize(decay(), PLAN, {"A": (1, 2)}, maximize="A", starts=1, **options).value
    if verb == "estimate":
        run = mf.Experiment({"t": [2.0], "A": [1.0]}, sigma=0.1)
        return 2 / mf.estimate(decay(), run, {"A": 1}, **options).estimates["A"]
    return calls()["predict"](PLAN, **options)["A"].iloc[-1]


@given(st.sampled_from(["simulate", "sweep", "optimize", "estimate", "predict"]), st.floats(0.1, 2), st.integers(3, 9))
def test_values_and_tolerance_act_as_the_closed_form_says(verb, k, digits):
    found = predicted(verb, values={"k": k}, tolerance=10.0**-digits)
    assert found == pytest.approx(2 * math.exp(-2 * k), abs=2 * 10.0**-digits + 1e-8)


@given(st.floats(0.01, 0.999), st.floats(-3, 3), st.floats(0.01, 3))
def test_a_level_and_a_prior_act_as_the_closed_form_says(level, mean, spread):
    run = mf.Experiment({"x": X, "y": 2 * X}, sigma=0.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The residuals are")  # a tight prior may contradict the data
        fit = mf.estimate(explicit(lambda m: m.k * m.x, k=1), run, {"k": mf.Parameter(prior=(mean, spread))})
    precision = X @ X / 0.25 + spread**-2
    expected = stats.norm((2 * X @ X / 0.25 + mean / spread**2) / precision, precision**-0.5).interval(level)
    assert list(fit.intervals(level).loc["k"]) == pytest.approx(expected, abs=1e-7)


def public_callables():
    """Those of tables and files have checks of their own."""
    for name in mf.__all__:
        member = getattr(mf, name)
        if inspect.ismodule(member):
            yield from (f for _, f in inspect.getmembers(member, inspect.isfunction) if f.__module__ == member.__name__)
        elif inspect.isfunction(member) or member in (mf.Parameter, mf.Steps, mf.Belief):
            yield member
    kinds = [Result]
    for kind in kinds:
        kinds += kind.__subclasses__()
        yield from filter(inspect.isfunction, vars(kind).values())


def test_every_public_argument_has_a_rule():
    unchecked = [
        public.__qualname__
        for public in public_callables()
        if not public.__name__.startswith("_")
        and not public.__module__.startswith(("mechfit.data", "mechfit.storage"))
        and inspect.signature(public).parameters.keys() - {"self"}
        and not hasattr(public.__init__ if isinstance(public, type) else public, "rules")
    ]
    assert unchecked == []


def test_a_front_whose_goals_no_variable_affects_names_its_missing_points():
    with pytest.warns(mf.MechfitWarning, match="did not converge, and are left out"):
        mf.pareto(curve(), POINT, RANGE, maximize=["made", "y"], points=3, starts=1, values={"k": 0})
