"""Every verb on every kind of model and every error model, and every error model on every kind. Data are synthetic."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf
from tests.cases import EXAMPLES, explicit, ode, params
from tests.simulation.events.references import driven

pytestmark = pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
ERRORS = ["constant", "per_response", "power", "log", "ar1", "determinant", "huber"]
K, A, POINTS = 0.6, 0.3, np.linspace(0.2, 4, 16)


@dataclass(frozen=True)
class Kind:
    """`varied` lowers `response` as it rises. `names` are the parameters, of which the first has a known `truth`."""

    model: object
    runs: list
    plan: mf.Experiment
    names: tuple = ("k", "a")
    truth: float = K
    varied: str = "x"
    span: tuple = (0.5, 2.0)
    response: str = "y"


def measured(exact, seed):
    return exact * (1 + 0.01 * np.random.default_rng(seed).normal(size=len(exact)))


def steady(model):
    runs = [mf.Experiment({"x": x, "y": measured(A + np.exp(-K * x), j)}) for j, x in enumerate([POINTS, POINTS / 2])]
    return Kind(model, runs, mf.Experiment(conditions={"x": 1}, responses=["y"]))


def dynamic(model, initial, times=POINTS, **place):
    runs = [
        mf.Experiment({"t": times, **place, "y": measured(A + np.exp(-K * x * times), x)}, conditions={"x": x})
        for x in (1, 2)
    ]
    plan = mf.Experiment({"t": [1.0, 2.0], **place}, conditions={"x": 1}, responses=["y"])
    return Kind(model, [run.replace(initial=initial) for run in runs], plan.replace(initial=initial))


def algebraic():
    return steady(explicit(lambda m: m.a + pyo.exp(-m.k * m.x), k=0.5, a=0.4))


def implicit():
    m = pyo.ConcreteModel()
    params(m, x=1, k=0.5, a=0.4)
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y + m.y**3 == (right := m.a + pyo.exp(-m.k * m.x)) + right**3)
    return steady(m)


def ordinary():
    return dynamic(ode({"y": lambda m, t: -m.k * m.x * (m.y[t] - m.a)}, x=1, k=0.5, a=0.4), {"y": 1 + A})


def differential_algebraic():
    m = ode({}, x=1, k=0.5, a=0.4)
    m.y, m.r = pyo.Var(m.t), pyo.Var(m.t, initialize=0.5)
    m.dy = DerivativeVar(m.y)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -m.k * m.x * m.r[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] + m.r[t] ** 3 == m.y[t] - m.a + (m.y[t] - m.a) ** 3)
    return dynamic(m, {"y": 1 + A})


def partial():
    m = ode({}, x=1, k=0.5, a=0.4)
    m.z = ContinuousSet(bounds=(0, np.pi))
    m.y = pyo.Var(m.t, m.z)
    m.yt, m.yzz = DerivativeVar(m.y, wrt=m.t), DerivativeVar(m.y, wrt=(m.z, m.z))
    m.heat = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.yt[t, z] == m.k * m.x * m.yzz[t, z])
    m.ends = pyo.Constraint(m.t, [0, 1], rule=lambda m, t, j: m.y[t, (m.z.first(), m.z.last())[j]] == m.a)
    m.start = pyo.Constraint(m.z, rule=lambda m, z: m.y[0, z] == m.a + pyo.sin(z))
    return dynamic(m, {}, POINTS[::3], z=np.pi / 2)


def with_events():
    """From rest at y = 1 + a, the feed u stops after a dead time. It resumes at a level, and a dose follows."""
    m = driven({"y": lambda m, t: -m.k * m.x * (m.y[t] - m.a - m.u[t])}, {"u": 0}, x=1, k=0.5, a=0.4)
    events = [mf.Event(3.1, add={"y": 0.5}), mf.Event(falls={"y": 0.8}, set={"u": 0.25})]
    course = {"events": events, "steady": True}
    feed, times, runs = mf.delayed({0: 1, 0.1: 0}, 0.2), np.append(POINTS, np.inf), []
    for x in (1, 2):
        shares = {0.3: 1, 3.1: 0.5, (resumed := 0.3 + np.log(2) / (K * x)): -0.25}
        y = A + (times <= 0.3) + sum(size * np.exp(-K * x * (times - t)) * (times > t) for t, size in shares.items())
        y += 0.25 * (times > resumed)
        runs.append(mf.Experiment({"t": times, "y": measured(y, x)}, conditions={"x": x, "u": feed}, **course))
    return Kind(m, runs, mf.Experiment({"t": [3.0, 4.0]}, conditions={"x": 1, "u": feed}, responses=["y"], **course))


def flowsheet():
    pytest.importorskip("idaes")
    from saponification import ARRHENIUS, ENERGY, FLOW, HEAT, LEFT, TRUE_ENERGY, stirred_tank, tank_rows

    rows, plan = tank_rows(32), mf.Experiment(conditions={FLOW: 1e-3, HEAT: 305}, responses=[LEFT])
    runs = [mf.Experiment(rows[:16]), mf.Experiment(rows[16:])]
    return Kind(stirred_tank(), runs, plan, (ENERGY, ARRHENIUS), TRUE_ENERGY, HEAT, (300, 320), LEFT)


KINDS = {
    "algebraic": cache(algebraic),
    "implicit": cache(implicit),
    "ODE": cache(ordinary),
    "DAE": cache(differential_algebraic),
    "PDE": cache(partial),
    "events": cache(with_events),
    "flowsheet": cache(flowsheet),
}


@cache
def fitted(kind, errors):
    own = KINDS[kind]()
    return mf.estimate(own.model, own.runs, own.names, errors=errors)


def near(fit, name):
    return {name: (fit.estimates[name] - fit.std_errors[name], fit.estimates[name] + fit.std_errors[name])}


def holds_the_truth(result, own, fit):
    """An interval is about where, and about as wide as, the data allow."""
    low, high = result.intervals().loc[own.names[0], ["lower", "upper"]]
    assert 0.5 < (high - low) / fit.std_errors[own.names[0]] < 10
    assert abs((low + high) / 2 - own.truth) < 5 * fit.std_errors[own.names[0]]
    return result


def optimum(own, fit):
    best = mf.optimize(fit, own.plan, {own.varied: own.span}, minimize=own.response, starts=1)
    assert best.variables["value"].item() == pytest.approx(own.span[1], rel=1e-4)
    return best


def design(own, fit):
    found = mf.design_experiment(fit, own.plan, {own.varied: own.span}, starts=1)
    assert own.span[0] <= found.variables["value"].item() <= own.span[1]
    return found


def rivals(own, fit):
    models = {"both": (own.model, own.names), "one": (own.model, own.names[:1])}
    return mf.discriminate(mf.estimate_rivals(models, own.runs, errors=fit.errors))


def candidates(own):
    return [own.plan.replace(conditions={**own.plan.conditions, own.varied: x}, name=str(x)) for x in own.span]


def record(own):
    """The first run without its final steady state, which the filter refuses."""
    run = own.runs[0]
    return run.replace(data=run.data[np.isfinite(run.data).all(axis=1)])


def filtered(own, fit):
    name, error = own.names[0], fit.std_errors[own.names[0]]
    result = mf.kalman_filter(fit, record(own), {name: mf.Belief(fit.estimates[name] + 3 * error, 100 * error**2)})
    assert abs(result.filtered[name].iloc[-1] - own.truth) < 5 * error
    return result


VERBS = {
    "estimate": lambda own, fit: holds_the_truth(fit, own, fit),
    "simulate": lambda own, fit: mf.simulate(fit, own.plan),
    "predict": lambda own, fit: fit.predict(own.plan),
    "sweep": lambda own, fit: mf.sweep(fit, own.plan, {own.varied: own.span}),
    "profile": lambda own, fit: holds_the_truth(mf.profile(fit, own.names[0]), own, fit),
    "bootstrap": lambda own, fit: holds_the_truth(mf.bootstrap(fit, 12), own, fit),
    "sample": lambda own, fit: holds_the_truth(mf.sample(fit, 32), own, fit),
    "landscape": lambda own, fit: mf.landscape(fit, near(fit, own.names[0]), 3),
    "identifiability": lambda own, fit: mf.identifiability(fit),
    "sensitivity": lambda own, fit: mf.sensitivity(fit, own.plan, near(fit, own.names[0]), n=4),
    "propagate": lambda own, fit: mf.propagate(mf.carry(fit, own.model), own.plan),
    "discriminate": rivals,
    "criticize": lambda own, fit: mf.criticize(fit),
    "validate": lambda own, fit: mf.validate(fit, own.runs[0]),
    "cross_validate": lambda own, fit: mf.cross_validate(fit),
    "design_experiment": design,
    "design_weights": lambda own, fit: mf.design_weights(fit, candidates(own), 2),
    "optimize": optimum,
    "pareto": lambda own, fit: mf.pareto(
        fit, own.plan, {own.varied: own.span}, minimize=[own.response, own.varied], points=2, starts=1
    ),
    "study": lambda own, fit: mf.study(fit, own.runs[0], own.names, noise=0.01, replicates=3),
    "kalman_filter": filtered,
    "diagnose": lambda own, fit: mf.diagnose(fit, record(own)),
}

REFUSED = {(verb, "PDE"): "takes no model with a space coordinate" for verb in ("kalman_filter", "diagnose")}
PAIRS = [
    *((verb, kind, "constant") for kind in KINDS for verb in VERBS),
    *((verb, "ODE", errors) for errors in ERRORS[1:] for verb in VERBS),
    *(("estimate", kind, errors) for kind in KINDS if kind != "ODE" for errors in ERRORS[1:]),
]


@pytest.mark.parametrize(("verb", "kind", "errors"), PAIRS)
def test_it_works_or_is_refused_as_the_manual_says(verb, kind, errors, tmp_path):
    own = KINDS[kind]()
    if reason := REFUSED.get((verb, kind)):
        with pytest.raises(mf.MechfitError, match=reason):
            VERBS[verb](own, fitted(kind, errors))
        assert reason in (EXAMPLES.parent / "docs" / "api.md").read_text("utf-8")
        return
    result = VERBS[verb](own, fitted(kind, errors))
    mf.save(result, tmp_path / "saved.json")
    again = mf.load(tmp_path / "saved.json")
    if isinstance(result, pd.DataFrame):
        assert np.isfinite(result[own.response]).all()
        pd.testing.assert_frame_equal(again, result)
    else:
        assert again.summary() == result.summary() != ""
    if errors == "constant" or (verb, kind) == ("estimate", "ODE"):
        mf.write_report(again, tmp_path / "report.html")  # which plots it
        assert "<img" in (page := (tmp_path / "report.html").read_text("utf-8")) or "<svg" in page
