"""Every verb on every kind of model and every error model, and every error model on every kind. Data are synthetic."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats

import mechfit as mf
from tests.cases import EXAMPLES, explicit, ode, params
from tests.simulation.events.references import driven

pytestmark = pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
ERRORS = ["constant", "per_response", "power", "log", "ar1", "determinant", "huber"]
K, A, POINTS = 0.6, 0.3, np.linspace(0.2, 4, 16)


@dataclass(frozen=True)
class Kind:
    """`varied` lowers `response` as it rises. `names` are the parameters, of which the first has a known `truth`.

    `how` has the `Parameter` of any that is not plain, and `errors` and `drift` are the kind's own noise.
    """

    model: object
    runs: list
    plan: mf.Experiment
    names: tuple = ("k", "a")
    truth: float = K
    varied: str = "x"
    span: tuple = (0.5, 2.0)
    response: str = "y"
    how: dict = field(default_factory=dict)
    errors: object = "constant"
    drift: object = None

    def parameters(self, without=None):
        return {name: self.how.get(name) for name in self.names if name != without}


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


def in_lots(offsets, **options):
    """The ODE, with a run for each of these values of a. Each pair of runs is a lot."""
    own, times, runs = ordinary(), POINTS[::2], []
    for j, a in enumerate(offsets):
        y = a + (1 + A - a) * np.exp(-K * (x := 1 + j % 2) * times)
        table = {"t": times, "lot": ["pqr"[j // 2]] * len(times), "y": measured(y, j)}
        runs.append(mf.Experiment(table, conditions={"x": x}, initial={"y": 1 + A}, **options))
    return replace(own, runs=runs)


def groups():
    own = in_lots([A, A, 1.2 * A, 1.2 * A])
    plan = own.plan.replace(data=own.plan.data.assign(lot="p"))
    return replace(own, plan=plan, how={"a": mf.Parameter(local="lot")})


def random_effects():
    return replace(in_lots(A * np.array([0.9, 1.05, 1.15, 0.95])), how={"a": mf.Parameter(log=True, random=True)})


def uncertain_inputs():
    own = ordinary()
    return replace(own, runs=[run.replace(sigma={"x": 0.01, "y(0)": 0.01}) for run in own.runs])


def with_limit(run, limit):
    return run.replace(data=run.data.assign(y=[f"<{limit}" if y < limit else y for y in run.data["y"]]))


def censored():
    own = ordinary()
    return replace(own, runs=[with_limit(run, 0.32) for run in own.runs])


def with_formula(own, **sigma):
    params(own.model, s=0.02)
    own.model.noise = pyo.Expression(own.model.t, rule=lambda m, t: m.s * m.y[t])
    return replace(own, runs=[run.replace(sigma={"y": "noise", **sigma}) for run in own.runs], names=(*own.names, "s"))


def by_response():
    own = ordinary()
    own.model.z = pyo.Expression(own.model.t, rule=lambda m, t: 2 - m.y[t])
    exact = [2 - A - np.exp(-K * x * POINTS) for x in (1, 2)]
    runs = [run.replace(data=run.data.assign(z=measured(exact[j], 5 + j))) for j, run in enumerate(own.runs)]
    return replace(own, runs=runs, errors={"y": "log", "z": "constant"})


def with_drift():
    """The ODE, whose state is disturbed between the samples."""
    own, random, runs = ordinary(), np.random.default_rng(0), []
    for run in own.runs:
        kept, gap, y = np.exp(-K * run.conditions["x"] * np.diff(POINTS, prepend=0)), 1.0, []
        for share in kept:
            y.append(A + (gap := share * gap + 0.01 * random.normal()))
        runs.append(run.replace(data=run.data.assign(y=measured(np.array(y), len(runs)))))
    return replace(own, runs=runs, drift=["y"])


def everything():
    """A dose at t = 2.1, a random level, a gain for each lot, an uncertain input, limits, a formula and a prior."""
    m = ode({"c": lambda m, t: -m.k * m.x * (m.c[t] - m.a)}, x=1, k=0.5, a=0.4, gain=1.0)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.c[t])
    course, times, runs = {"events": [mf.Event(2.1, add={"c": 0.5})], "initial": {"c": 1 + A}}, POINTS[::2], []
    for j, a in enumerate(A * np.array([0.9, 1.05, 1.15, 0.95])):
        rate = K * (x := 1 + j % 2)
        c = a + (1 + A - a) * np.exp(-rate * times) + 0.5 * np.exp(-rate * (times - 2.1)) * (times > 2.1)
        table = {"t": times, "lot": ["pq"[j // 2]] * len(times), "y": measured((1 + j // 2 / 20) * c, j)}
        runs.append(with_limit(mf.Experiment(table, conditions={"x": x}, **course), 0.4))
    plan = mf.Experiment({"t": [3.0, 4.0], "lot": ["p", "p"]}, conditions={"x": 1}, responses=["y"], **course)
    how = {
        "k": mf.Parameter(prior=stats.lognorm(0.5, scale=0.5)),
        "a": mf.Parameter(log=True, random=True),
        "gain": mf.Parameter(local="lot"),
    }
    return with_formula(Kind(m, runs, plan, ("k", "a", "gain"), how=how, errors={"y": "constant"}), x=0.01)


KINDS = {
    "algebraic": cache(algebraic),
    "implicit": cache(implicit),
    "ODE": cache(ordinary),
    "DAE": cache(differential_algebraic),
    "PDE": cache(partial),
    "events": cache(with_events),
    "flowsheet": cache(flowsheet),
    "groups": cache(groups),
    "random": cache(random_effects),
    "uncertain inputs": cache(uncertain_inputs),
    "censored": cache(censored),
    "formula": cache(lambda: with_formula(ordinary())),
    "by response": cache(by_response),
    "drift": cache(with_drift),
    "everything": cache(everything),
}


@cache
def fitted(kind, errors):
    own = KINDS[kind]()
    errors = own.errors if errors == "constant" else errors
    return mf.estimate(own.model, own.runs, own.parameters(), errors=errors, drift=own.drift)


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
    models = {"all": (own.model, own.parameters()), "fewer": (own.model, own.parameters(without=own.names[1]))}
    result = mf.discriminate(mf.estimate_rivals(models, own.runs, errors=fit.errors, drift=own.drift))
    assert result.table["aicc"].notna().all()
    return result


def candidates(own):
    return [own.plan.replace(conditions={**own.plan.conditions, own.varied: x}, name=str(x)) for x in own.span]


def record(own):
    """The first run without its final steady state, which the filter refuses."""
    run = own.runs[0]
    return run.replace(data=run.data[(run.data != np.inf).all(axis=1)])


def filtered(own, fit):
    name, error = own.names[0], fit.std_errors[own.names[0]]
    result = mf.kalman_filter(fit, record(own), {name: mf.Belief(fit.estimates[name] + 3 * error, 100 * error**2)})
    assert abs(result.filtered[name].iloc[-1] - own.truth) < 5 * error
    return result


def studied(own, fit):
    """One run cannot show a spread, so only a local parameter keeps its form."""
    parameters = {name: how if how and how.local else None for name, how in own.parameters().items()}
    return mf.study(fit, own.runs[0], parameters, noise=0.01, replicates=3)


def reconciled(own, fit):
    """The first run's rows, in which the response and the input are both measured."""
    table = own.runs[0].data
    sigma = {name: 0.01 * table[name].abs().max() for name in (own.response, own.varied) if name in table}
    return mf.reconcile(fit, own.runs[0].replace(data=table[:3], sigma=sigma))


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
    "study": studied,
    "kalman_filter": filtered,
    "diagnose": lambda own, fit: mf.diagnose(fit, record(own)),
    "reconcile": reconciled,
}

REFUSED: dict[tuple, str] = {
    (verb, "PDE"): "takes no model with a space coordinate" for verb in ("kalman_filter", "diagnose")
}
STEADY = ("algebraic", "implicit", "flowsheet")
REFUSED |= {("reconcile", kind): "takes a steady model" for kind in KINDS if kind not in STEADY}
REFUSED |= {(verb, "drift"): "cannot allow for the drift" for verb in ("design_experiment", "design_weights")}
REFUSED |= {("study", kind): "cannot use the formula" for kind in ("formula", "everything")}
REFUSED |= {
    ("estimate", kind, errors): reason
    for kinds, names, reason in (
        (("formula", "everything"), ("power", "ar1", "determinant"), "has a formula for its sigma"),
        (("censored", "everything"), ("ar1", "determinant", "huber"), "has censored values"),
        (("drift",), ("power", "log", "ar1", "determinant", "huber"), "A fit with drift cannot take"),
    )
    for kind in kinds
    for errors in names
}
PAIRS = [
    *((verb, kind, "constant") for kind in KINDS for verb in VERBS),
    *((verb, "ODE", errors) for errors in ERRORS[1:] for verb in VERBS),
    *(("estimate", kind, errors) for kind in KINDS if kind != "ODE" for errors in ERRORS[1:]),
]


@pytest.mark.parametrize(("verb", "kind", "errors"), PAIRS)
def test_it_works_or_is_refused_as_the_manual_says(verb, kind, errors, tmp_path):
    own = KINDS[kind]()
    if reason := REFUSED.get((verb, kind)) or REFUSED.get((verb, kind, errors)):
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


@pytest.mark.parametrize("kind", ["PDE", "flowsheet"])
@pytest.mark.parametrize("latent", ["random", "uncertain input"])
def test_large_models_take_latent_variables(kind, latent, tmp_path):
    own = KINDS[kind]()
    runs, parameters = own.runs, own.parameters()
    if latent == "random":
        parameters[own.names[1]] = mf.Parameter(log=True, random=True)
    else:
        runs = [run.replace(sigma={own.varied: 0.002 * (own.span[1] - own.span[0])}) for run in runs]
    fit = mf.estimate(own.model, runs, parameters)
    holds_the_truth(fit, own, fit)
    assert len(fit.effects if latent == "random" else fit.reconciled) >= 2
    mf.save(fit, tmp_path / "saved.json")
    mf.write_report(again := mf.load(tmp_path / "saved.json"), tmp_path / "report.html")
    assert again.summary() == fit.summary()
