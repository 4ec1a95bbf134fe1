"""A grammar of events and switches in one small reactor, with a reference over SciPy's `solve_ivp`.

Pyomo's own discretisation cannot express an event, so these stand beside the idioms. The reactor is

    dA/dt = u + w + timed(t) − rate(A) + a·[A > threshold],    dB/dt = rate(A) − k₂B + b·[A > threshold],

where events set u, and w is a delayed record. Most times lie on the grid of the samples, so ties are common.
"""

import math
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import mechfit as mf

SAMPLES = np.arange(0, 5.1, 0.5)
TABLE = [-5, 0.4, 0.9, 1.5, 20], [-5, 0.4, 0.6, 1.4, 12]
RECORD = {0: 0.2, 0.5: 0.9, 1.5: 0.0, 2: 0.4}
STEPS = {0: 0.6, 2: 0.1, 3.25: 0.8}
"""The record of u, if it has one."""
START = {"A": 0.3, "B": 0.1}
REST = 150.0
"""A time by which everything has come to rest."""

PYOMO = SimpleNamespace(
    If=pyo.Expr_if, min=lambda *pair: MinExpression(pair), max=lambda *pair: MaxExpression(pair), floor=pyo.floor
)
PLAIN = SimpleNamespace(If=lambda is_true, yes, no: yes if is_true else no, min=min, max=max, floor=math.floor)

RATES = {
    "linear": lambda c, f: c.k1 * c.A,
    "implicit": lambda c, f: 2 * c.k1 * c.z,
    "min": lambda c, f: 0.4 * c.A + f.min(c.k1 * c.A, c.cap),
    "max": lambda c, f: f.max(c.k1 * c.A, 2 * c.k1 * c.A - c.cap),
    "abs": lambda c, f: c.k1 * c.A + 0.3 * abs(c.B - c.cap),
    "Expr_if": lambda c, f: f.If(c.cap > c.A, c.k1 * c.A, c.k1 * (3 * c.A - 2 * c.cap)),
    "table": lambda c, f: c.k1 * c.q,
}
TIMED = {
    "none": lambda c, f: 0,
    "step": lambda c, f: f.If(c.side >= c.onset, 0.7, 0),
    "window": lambda c, f: f.If(c.side > c.onset, f.If(c.side < c.onset + 1, 0.9, 0), 0.1),
    "min": lambda c, f: 0.3 * f.min(c.t, c.onset),
    "tent": lambda c, f: f.max(1 - abs(c.t - c.onset), 0),
    "stairs": lambda c, f: 0.2 * f.floor(f.min(c.side, 4.4) / (c.onset + 0.5)),
}
"""A jump is written in `side`. That is the time, for which the reference takes the middle of the current stretch."""
JUMPS = {"none": None, "in B": (0, 0.5), "weak": (-0.15, 0.1), "sliding": (-2.5, 0.4), "repelling": (0.4, 0)}
"""The sizes a and b of the jump in the rates."""
SCHEDULED = {
    "dose": {"at": [1], "add": {"A": 0.8}},
    "doses": {"at": [0, 1.5, 2, 3.3], "add": {"A": "dose"}},
    "named dose": {"at": ["first"], "add": {"A": "dose", "B": 0.2}},
    "two named doses": {"at": ["first", "second"], "add": {"B": 0.3}},
    "swap": {"at": [2], "set": {"A": "B", "B": "A"}},
    "named halving": {"at": ["second"], "set": {"A": "half"}},
    "valve": {"at": [1, 2.5], "set": {"u": "dose"}},
    "named valve": {"at": ["first"], "set": {"u": 1.4}},
    "named shut": {"at": ["second"], "set": {"u": 0.0}},
    "feedback": {"at": [1.5], "set": {"u": "half"}},
    "dose of the input": {"at": [1, "second"], "add": {"B": "u"}},
}
WATCHED = {
    "none": [],
    "shut": [{"rises": {"B": "level"}, "set": {"u": 0.0}}],
    "thermostat": [{"rises": {"B": "level"}, "set": {"u": 0.0}}, {"falls": {"B": "low"}, "set": {"u": 1.5}}],
    "harvest": [{"rises": {"B": "level"}, "add": {"B": -0.4}}],
    "top up once": [{"falls": {"A": "level"}, "add": {"A": "dose"}, "once": True}],
    "either way": [{"rises": {"A": "level"}, "falls": {"A": "level"}, "add": {"B": 0.1}}],
    "of z": [{"rises": {"z": 0.6}, "set": {"A": "half"}}],
}
CHOICES = {
    "rate": list(RATES),
    "timed": list(TIMED),
    "jump": ["none", *JUMPS],
    "watched": ["none", *WATCHED],
    "delay": ["none", "steps", "ramp"],
    "has_steps": [False, True],
    "steady": ["no", "no", "at rest", "under another input", "but for B"],
    "is_endless": [False, False, True],
    "tie": ["none", "none", "level", "threshold", "cap"],
    "first": [0, 1, 1.5, 2, 1.23],
    "second": [1, 1.5, 2, 2.71, 5],
    "onset": [0.5, 1, 2, 1.37],
    "dead": [0, 0.5, 1, 0.81],
    "level": [0.55, 0.8, 1.2],
    "threshold": [0.3, 0.5, 0.85],
}


@dataclass(frozen=True)
class Case:
    """One reactor and its experiment. A `tie` moves that level to where the run crosses it at a sample."""

    scheduled: tuple = ()
    rate: str = "linear"
    timed: str = "none"
    jump: str = "none"
    watched: str = "none"
    delay: str = "none"
    has_steps: bool = False
    steady: str = "no"
    is_endless: bool = False
    tie: str = "none"
    first: float = 1
    second: float = 2
    onset: float = 1
    dead: float = 0.5
    level: float = 0.8
    threshold: float = 0.5
    constants: dict = field(default_factory=lambda: {"k1": 0.9, "k2": 0.7, "dose": 0.45, "cap": 0.65})

    @property
    def times(self):
        return np.append(SAMPLES, [np.inf] * self.is_endless)

    @property
    def events(self):
        return [*(SCHEDULED[name] for name in self.scheduled), *WATCHED[self.watched]]

    @property
    def values(self):
        """The constants that have a part in this case, by name."""
        named = repr(self.events)
        is_used = {name: f"'{name}'" in named for name in ("first", "second", "dose", "level")}
        is_used |= {"onset": self.timed != "none", "dead": self.delay != "none", "threshold": self.jump != "none"}
        is_used |= {"k1": True, "k2": True, "cap": self.rate in ("min", "max", "abs", "Expr_if")}
        values = {name: float((vars(self) | self.constants)[name]) for name in is_used if is_used[name]}
        if self.tie in values:
            state = "B" if "'B': 'level'" in named and self.tie == "level" else "A"
            unreached = replace(self, is_endless=False, steady="no" if self.tie == "cap" else self.steady)
            values[self.tie] = float(reference(unreached, values | {self.tie: 10})["AB".index(state), 2])
        return values


cases = st.builds(
    Case,
    scheduled=st.lists(st.sampled_from(list(SCHEDULED)), max_size=4, unique=True).map(tuple),
    **{name: st.sampled_from(options) for name, options in CHOICES.items()},
)


def declare(case, values):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    for name, value in values.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.u, m.w = pyo.Param(m.t, default=0.6, mutable=True), pyo.Param(m.t, default=0, mutable=True)
    m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.A[0].fix(START["A"]), m.B[0].fix(START["B"])
    m.half = pyo.Expression(m.t, rule=lambda m, t: m.A[t] / 2)
    if "level" in values:
        m.low = pyo.Expression(expr=m.level - 0.2)
    if case.rate == "implicit" or case.watched == "of z":
        m.z = pyo.Var(m.t, initialize=0.3)
        m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.A[t])
    if case.rate == "table":
        m.q = pyo.Var(m.t)
        options = {"pw_constr_type": "EQ", "unbounded_domain_var": True}
        m.table = pyo.Piecewise(m.t, m.q, m.A, pw_pts=TABLE[0], f_rule=TABLE[1], **options)

    def balance(m, name, t):
        timed = {each: m.component(each)[t] for each in "ABuwzq" if m.component(each) is not None}
        c = SimpleNamespace(t=t, side=t, **timed, **{each: m.component(each) for each in values})
        rate = RATES[case.rate](c, PYOMO)
        smooth = c.u + c.w + TIMED[case.timed](c, PYOMO) - rate if name == "A" else rate - c.k2 * c.B
        size = JUMPS[case.jump] and JUMPS[case.jump]["AB".index(name)]
        return m.component(f"d{name}")[t] == smooth + (pyo.Expr_if(c.threshold < c.A, size, 0) if size else 0)

    m.balance = pyo.Constraint(["A", "B"], m.t, rule=balance)
    return m


def options(case):
    """The arguments of the experiment, but for its samples."""
    conditions = {"u": STEPS} if case.has_steps else {}
    if case.delay != "none":
        conditions["w"] = mf.delayed(mf.ramp(RECORD) if case.delay == "ramp" else RECORD, "dead")
    return {
        "events": [mf.Event(**event) for event in case.events],
        "conditions": conditions,
        "steady": {"u": 0.25} if case.steady == "under another input" else case.steady != "no",
        "initial": {"B": 0.15} if case.steady == "but for B" else None,
    }


class Undefined(Exception):
    """The case has no one answer: it never rests, or an order that nothing defines decides it."""


class _Run:
    """A run that stops at each time where something is due, and at each crossing that `solve_ivp` locates.

    The `mode` of the jump is 0 below the threshold and 1 above. It is None while A slides along it.
    """

    def __init__(self, case, values):
        self.case, self.values = case, values
        self.t, self.side, self.y, self.u = 0.0, 0.0, np.array([START["A"], START["B"]]), 0.6
        self.sizes, self.mode, self.is_settling, self.watches = JUMPS[case.jump], 0, False, []

    def at(self, t, y):
        """Every component, by name."""
        t, side = (0.0, 0.0) if self.is_settling else (t, self.side)
        c = SimpleNamespace(t=t, side=side, A=y[0], B=y[1], u=self.u, w=0.0, half=y[0] / 2, **self.values)
        c.z = 2 / math.sqrt(3) * math.sinh(math.asinh(1.5 * math.sqrt(3) * c.A) / 3)
        c.low = self.values.get("level", 0) - 0.2
        if self.case.rate == "table":
            c.q = np.interp(c.A, *TABLE)
        if self.case.delay == "ramp":
            c.w = np.interp(t - c.dead, list(RECORD), list(RECORD.values()))
        elif self.case.delay == "steps":
            c.w = RECORD[max(time for time in RECORD if time <= max(side - c.dead, 0))]
        return c

    def value(self, given, t=None, y=None):
        if not isinstance(given, str):
            return given
        return getattr(self.at(self.t, self.y) if t is None else self.at(t, y), given)

    def below(self, t, y):
        """The rates below the threshold."""
        c = self.at(t, y)
        rate = RATES[self.case.rate](c, PLAIN)
        return c.u + c.w + TIMED[self.case.timed](c, PLAIN) - rate, rate - c.k2 * c.B

    def rates(self, t, y):
        (a, b), sizes = self.below(t, y), self.sizes or (0, 0)
        if self.mode is None:
            return 0.0, b - a / sizes[0] * sizes[1]
        return a + self.mode * sizes[0], b + self.mode * sizes[1]

    def choose_mode(self):
        gap = self.y[0] - self.values["threshold"]
        below = self.below(self.t + 1e-9, self.y)[0]
        above = below + self.sizes[0]
        if abs(gap) > 1e-11:
            self.mode = int(gap > 0)
        elif below < 0 < above:
            raise Undefined
        else:
            self.mode = None if above < 0 < below else int(below > 0)

    def mode_ends(self):
        """The functions that rise through zero where the mode ends, each with the mode that follows."""
        if not self.sizes:
            return []
        if self.mode is None:
            return [
                (lambda t, y: -self.below(t, y)[0] - 1e-13, 0),
                (lambda t, y: self.below(t, y)[0] + self.sizes[0] - 1e-13, 1),
            ]
        return [(lambda t, y: (1 - 2 * self.mode) * (y[0] - self.values["threshold"]) - 1e-13, "choose")]

    def gap(self, watch, t=None, y=None):
        return watch.sign * (self.value(watch.name, t, y) - self.value(watch.level, t, y))

    def act(self, event):
        new = {name: self.value(name) + self.value(amount) for name, amount in event.get("add", {}).items()}
        new |= {name: self.value(amount) for name, amount in event.get("set", {}).items()}
        self.y, self.u = np.array([new.get("A", self.y[0]), new.get("B", self.y[1])]), new.get("u", self.u)

    def fire(self, watch):
        if self.t > REST / 3:
            raise Undefined
        watch.is_armed = False
        if watch.event.get("once"):
            self.watches = [each for each in self.watches if each.event is not watch.event]
        self.act(watch.event)

    def crossed(self):
        return [watch for watch in self.watches if watch.is_armed and self.gap(watch) > 1e-10]

    def after_jumps(self):
        """Set off the events whose levels a jump has crossed."""
        while crossed := self.crossed():
            self.arm()
            self.fire(crossed[0])
        self.arm()

    def arm(self):
        for watch in self.watches:
            watch.is_armed |= self.gap(watch) < -1e-10

    def advance(self, end):
        self.side = (self.t + end) / 2
        if self.sizes:
            self.choose_mode()
        for _ in range(500):
            ends, watches = self.mode_ends(), list(self.watches)
            triggers = [trigger for trigger, _ in ends] + [
                (lambda t, y, each=each: self.gap(each, t, y) if each.is_armed else -self.gap(each, t, y) - 1e-9)
                for each in watches
            ]
            for trigger in triggers:
                trigger.terminal, trigger.direction = True, 1
            longest = 0.06 if triggers and self.t < SAMPLES[-1] + 3 and not self.is_settling else np.inf
            span = self.t, min(end, self.t + 3) if longest < 1 else end
            found = solve_ivp(
                self.rates, span, self.y, "DOP853", events=triggers, rtol=1e-12, atol=1e-13, max_step=longest
            )
            self.t, self.y = found.t[-1], found.y[:, -1]
            if found.status == 0 and self.t == end:
                return
            hit = next((k for k, times in enumerate(found.t_events) if len(times)), None)
            if hit is None:
                continue
            if hit < len(ends) and ends[hit][1] != "choose":
                self.mode = ends[hit][1]
                continue
            if hit >= len(ends) and (watch := watches[hit - len(ends)]).is_armed:
                self.fire(watch)
            self.after_jumps()
            if self.sizes:
                self.choose_mode()
        raise Undefined

    def begin(self):
        if self.case.steady != "no":
            self.is_settling, self.u = True, 0.25 if self.case.steady == "under another input" else 0.6
            self.advance(REST)
            self.is_settling, self.t, self.u = False, 0.0, 0.6
            self.y[1] = 0.15 if self.case.steady == "but for B" else self.y[1]
        self.watches = [
            SimpleNamespace(event=event, name=name, level=level, sign=sign, is_armed=False)
            for event in WATCHED[self.case.watched]
            for kind, sign in (("rises", 1), ("falls", -1))
            for name, level in event.get(kind, {}).items()
        ]
        self.arm()


def reference(case, values):
    """A and B at the samples, as two rows."""
    run = _Run(case, values)
    run.begin()
    due = [(max(run.value(time), 0), event) for event in case.events for time in event.get("at", [])]
    set_at = {time for time, event in due if "u" in event.get("set", {})}  # an event there overrides the step
    due += [(time, {"set": {"u": value}}) for time, value in STEPS.items() if case.has_steps and time not in set_at]
    onset, times = values.get("onset", 0), np.minimum(case.times, REST)
    bends = [
        onset - 1,
        onset,
        onset + 1,
        *((onset + 0.5) * np.arange(6)),
        *(values.get("dead", 0) + np.array([*RECORD])),
    ]
    samples = []
    for time in sorted(time for time in {*times, *bends, *(time for time, _ in due)} if 0 <= time <= times[-1]):
        if time > run.t:
            run.advance(time)
        samples += [run.y] * (time in times)
        for event in (event for when, event in due if when == time):
            if run.crossed():
                raise Undefined
            run.act(event)
            run.arm()
        run.after_jumps()
    return np.array(samples).T


def checked_reference(case, values, names=("level", "threshold")):
    """The reference, unless it jumps as one of these constants changes, as when a level is only touched."""
    exact = reference(case, values)
    for name in values.keys() & set(names):
        for change in (-1e-5, 1e-5):
            if np.abs(reference(case, values | {name: values[name] + change}) - exact).max() > 1e-3:
                raise Undefined
    return exact
