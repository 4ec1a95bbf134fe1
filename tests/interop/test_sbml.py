"""SBML models against closed forms."""

import gzip
import math
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import mechfit as mf
from mechfit.cli import main
from tests.interop.sbml_files import Sbml, decay, libsbml

T = np.array([0.0, 0.7, 1.9, 3.3])
E = np.exp(-0.5 * T)


@pytest.fixture
def check(tmp_path):
    def check(model, times=T, **expected):
        table = mf.simulate(mf.read_sbml(model.write(tmp_path)), mf.Experiment(times=times, responses=list(expected)))
        for name, values in expected.items():
            assert table[name].to_numpy() == pytest.approx(values + np.zeros(len(times)), rel=1e-5, abs=1e-7), name

    return check


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_amounts_and_concentrations_in_two_compartments(check, level):
    model = (
        Sbml(2.0, level).compartment("out", 5.0).species("A", InitialAmount=4.0).species("B", 0.0, Compartment="out")
    )
    model.species("N", 3.0, HasOnlySubstanceUnits=True).parameters(k=9.0)
    model.reaction("r", "k * A", local={"k": 1.0}, A=-1, B=2, N=1)
    check(model, A=2 * E, B=2 * 4 * (1 - E) / 5, N=6 + 4 * (1 - E), r=2 * E, k=9, r_k=1)


def test_boundary_and_constant_species_are_not_changed_by_reactions(check):
    model = Sbml().species("S", 3.0, BoundaryCondition=True).species("K", 2.0, BoundaryCondition=True, Constant=True)
    model.species("R", 1.0, BoundaryCondition=True).rates(R="1").species("P", 0.0)
    check(model.reaction("r", "S * K * R", S=-1, K=-1, R=-1, P=1), S=3, K=2, R=1 + T, P=6 * (T + T**2 / 2))


@pytest.mark.parametrize("growth", ["rate", "assignment", "algebraic"])
def test_a_growing_compartment_dilutes_all_but_a_species_with_a_rule(check, growth):
    model = decay(2.0).species("K", 3.0, Constant=True).species("R", 1.0).rates(R="1")
    if growth == "algebraic":
        model.varying("cell").algebraic("cell - 2 - time")
    else:
        model.rates(cell="1") if growth == "rate" else model.assigned(cell="2 + time")
    check(model, A=4 * E / (2 + T), B=4 * (1 - E) / (2 + T), K=6 / (2 + T), R=1 + T)


def test_the_conversion_factor_of_a_species_overrides_the_models(check):
    model = decay().parameters(f=3.0, g=1.0)
    model.model.setConversionFactor("f")
    model.model.getSpecies("A").setConversionFactor("g")
    check(model, A=2 * E, B=6 * (1 - E))


def test_stoichiometry_by_identifier_and_by_formula(check):
    model = Sbml().species("P", 0.0).species("Q", 0.0).parameters(n=3.0).reaction("r", "2", P="p", Q="q")
    check(model.initial(p="n + 1").assigned(q="time"), P=8 * T, Q=T**2)
    old = Sbml(level=(2, 4)).species("P", 0.0).reaction("r", "2", P=1)
    old.model.getReaction(0).getProduct(0).createStoichiometryMath().setMath(libsbml.parseL3Formula("3 * time"))
    check(old, P=3 * T**2)


def test_initial_assignments_hold_only_at_the_start_and_in_any_order(check):
    model = decay().parameters(total=None, a=4.0).assigned(twice="2 * A + time")
    model.initial(total="A + B", B="twice", A="a", k="a / 8")
    check(model, A=4 * E, B=12 - 4 * E, total=12)


def test_a_constant_acts_through_the_initial_assignments_and_can_be_estimated(tmp_path):
    model = mf.read_sbml(decay().parameters(a=1.0).initial(A="2 * a").write(tmp_path))
    fit = mf.estimate(model, mf.Experiment({"t": T, "A": 6 * E**2}), ["a", "k"])
    assert fit.estimates.to_dict() == pytest.approx({"a": 3, "k": 1}, rel=1e-5)


def test_functions_call_functions_and_their_arguments_hide_the_models_names(check):
    model = (
        Sbml().parameters(x=5.0, y=7.0).function("f", "lambda(x, y, x - y)").function("g", "lambda(y, x, 2 * f(y, x))")
    )
    check(model.assigned(z="g(y, x) + f(time, x)"), z=4 + T - 5)


def test_an_algebraic_rule_and_a_constant_that_follows_from_it(check):
    model = decay().parameters(z=1.0, first=None).varying("z").algebraic("z^3 - A").initial(first="z")
    check(model, z=(2 * E) ** (1 / 3), first=2 ** (1 / 3))


def test_the_rate_of_a_state(check):
    check(
        decay(2.0).rates(cell="1").assigned(v="rateOf(A)", w="rateOf(k)"), v=-4 * E * (0.5 + 1 / (2 + T)) / (2 + T), w=0
    )


def test_every_function_of_mathml(check):
    x = 0.3
    expected = {
        "log(2, x) + log10(x) + ln(x)": math.log2(x) + math.log10(x) + math.log(x),
        "root(3, -x) + sqrt(x) + root(4, x)": -(x ** (1 / 3)) + x**0.5 + x**0.25,
        "sec(x) + 2 * csc(x) + 3 * cot(x)": 1 / math.cos(x) + 2 / math.sin(x) + 3 / math.tan(x),
        "sech(x) + 2 * csch(x) + 3 * coth(x)": 1 / math.cosh(x) + 2 / math.sinh(x) + 3 / math.tanh(x),
        "arcsec(1/x) + 2 * arccsc(1/x) + 3 * arccot(x)": math.acos(x) + 2 * math.asin(x) + 3 * math.atan(1 / x),
        "arcsech(x) + 2 * arccsch(x) + 3 * arccoth(1/x)": math.acosh(1 / x) + 2 * math.asinh(1 / x) + 3 * math.atanh(x),
        "quotient(-7, 10 * x - 1) + 10 * rem(-7, 10 * x - 1)": -3 - 10,
        "floor(-x) + 10 * ceil(x) + abs(-x) + factorial(4)": -1 + 10 + x + 24,
        "min(x, 1, 2) + 10 * max(x, -1)": 11 * x,
        "pi + exponentiale + avogadro / 1e23 + 2.5e-1": math.pi + math.e + 6.02214179 + 0.25,
        "(x > 0) + 2 * (x != 1) + 4 * xor(x > 0, x < 1, true) + 8 * implies(x > 1, false)": 15,
        "piecewise(1, x > 1 || !(x <= 1), 2, 0 < x < 1 && x == 0.3, 3)": 2,
        "piecewise(ln(-x), x < 0, -x^2)": -(x**2),
    }
    formulas = {f"f{k}": formula for k, formula in enumerate(expected)}
    check(Sbml().parameters(x=x).assigned(**formulas), **dict(zip(formulas, expected.values(), strict=True)))


def test_a_long_sum(check):
    model = Sbml(level=(2, 4)).parameters(x=1.0).assigned(total=" + ".join(["x"] * 1500))
    check(model, total=1500)


def test_piecewise_in_time_and_in_a_state(check):
    model = Sbml().parameters(x=0.0, y=0.0, on=1.0)
    model.rates(x="piecewise(1, time >= on && time < 2, 0)", y="piecewise(2, y < 1, 1)")
    check(model, x=np.clip(T - 1, 0, 1), y=np.minimum(2 * T, T + 0.5))


def test_names_that_pyomo_or_mechfit_use_get_an_underscore(check):
    model = Sbml().parameters(t=2.0, name=3.0, name_=4.0, clone=0.0, dclone__dt=5.0, unreported=6.0, _k=1.0)
    check(model.rates(clone="t * name * name_ * dclone__dt * unreported * _k"), clone_=720 * T, t_=2, name__=3, name_=4)


def test_events_at_times(check):
    model = decay().parameters(when=1.0, n=0.0).event("time >= when", A="A + 1", n="A")
    model.event("time > 1", delay="when", B="0")
    later = np.exp(-0.5 * (T - 1)) * (T > 1)
    a = 2 * E + later
    b = np.where(T > 2, 2 / math.e + math.exp(-0.5) - a, 2 + (T > 1) - a)
    check(model, A=a, B=b, n=2 * math.exp(-0.5) * (T > 1))


@pytest.mark.parametrize(
    ("trigger", "at_start", "count"),
    [
        ("time >= 0", False, [0, 0]),
        ("time >= 0", True, [1, 1]),
        ("time > 0", False, [0, 1]),
        ("time > -1", False, [0, 0]),
        ("A > 1", False, [0, 0]),
        ("A > 1", True, [1, 1]),
        ("B > 0", False, [0, 1]),
        ("A < 1 && time < 1", False, [0, 0]),
        ("A < 1 && k == 0.5", False, [0, 1]),
        ("!(A >= 1) || time > 9", False, [0, 1]),
        ("time >= 1 && time <= 2", False, [0, 1]),
        ("sin(10 * time) > 0.5", False, [0, 5]),
    ],
)
def test_an_event_fires_when_its_trigger_turns_true(check, trigger, at_start, count):
    check(decay().parameters(n=0.0).event(trigger, at_start=at_start, n="n + 1"), times=[0, 3], n=np.array(count))


def test_an_event_fires_again_and_sets_off_another(check):
    model = decay().parameters(n=0.0, seen=0.0).event("A <= 1", A="2", n="n + 1").event("n == 2", seen="time")
    period = 2 * math.log(2)
    check(model, A=2 * np.exp(-0.5 * (T % period)), n=T // period, seen=2 * period * (2 * period < T))


def test_simultaneous_events_act_by_priority(check):
    model = (
        Sbml().parameters(x=1.0).event("time > 1", priority="1", x="x + 1").event("time > 1", priority="2", x="3 * x")
    )
    check(model, x=np.where(T > 1, 4, 1))


def test_an_event_that_resizes_a_compartment_keeps_the_amounts(check):
    model = Sbml(2.0).species("S", 3.0).species("R", 1.0).rates(R="0").species("Z", 1.0)
    after = T > 1
    check(model.event("time > 1", cell="4", Z="5"), S=3 - 1.5 * after, R=1 - 0.5 * after, Z=1 + 1.5 * after)


def test_the_time_of_an_event_can_be_estimated(tmp_path):
    model = mf.read_sbml(decay().parameters(when=1.2).event("time >= when", A="A + 1").write(tmp_path))
    run = mf.Experiment({"t": T, "A": 2 * E + np.exp(-0.5 * (T - 1.5)) * (T > 1.5)})
    assert mf.estimate(model, run, ["when"]).estimates["when"] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: decay().assigned(late="delay(A, 1)"), "'late'.*'delay'"),
        (lambda: Sbml(level=(3, 1)).species("A", 1.0).reaction("r", "A", fast=True, A=-1), "'r' is marked as fast"),
        (lambda: decay().reaction("bare", None, A=-1), "'bare' has no kinetic law"),
        (lambda: decay().assigned(x="2 * kk"), "'kk'.*Did you mean 'k'"),
        (lambda: decay().assigned(x="f(k)"), "'f' is not defined"),
        (lambda: decay().function("f", "lambda(x, f(x))").assigned(x="f(k)"), "'f' calls itself"),
        (lambda: decay().assigned(x="y", y="x"), "in a circle"),
        (lambda: decay().initial(A="B", B="A"), "in a circle"),
        (lambda: decay().rates(A="1"), "changes 'A', which is constant or has a rule"),
        (lambda: decay().assigned(x="factorial(A)"), "'factorial'"),
        (lambda: decay().algebraic("A - 1"), "1 algebraic rules for 0 variables"),
        (lambda: decay().event("A < 1", delay="1", A="2"), "'e1' has a delay"),
        (lambda: decay().event("A == 1", A="2"), "'e1' tests a changing value"),
        (lambda: decay().event("B >= 0", A="2"), "'e1' is true at the start"),
        (lambda: decay().event("A < 1", priority="k", A="2"), "priority of the event 'e1'"),
        (lambda: decay().event("A < 1", B="0").event("A < 1", stale=True, k="B"), "'e1' and 'e2' fire together"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, build, words):
    with pytest.raises(mf.ModelError, match=words):
        mf.read_sbml(build().write(tmp_path))


def test_the_events_of_a_block_are_not_dropped(tmp_path):
    whole = pyo.ConcreteModel()
    whole.part = mf.read_sbml(decay().event("time > 1", A="2").write(tmp_path))
    with pytest.raises(mf.ModelError, match="'part' has events of its own"):
        mf.simulate(whole, mf.Experiment(times=[2]))
    assert mf.simulate(whole.part, mf.Experiment(times=[3])).iloc[0, 2] == pytest.approx(2 / math.e, rel=1e-5)


def test_a_missing_value_is_named_and_not_guessed(tmp_path):
    model = mf.read_sbml(Sbml().species("A").rates(A="-A").write(tmp_path))
    with pytest.raises(mf.ModelError, match="'A_initial' has no value"):
        mf.simulate(model, mf.Experiment({"t": [0, 1], "A": [1, 0.4]}))


def test_a_constraint_is_named_in_a_warning(tmp_path):
    model = decay()
    model.model.createConstraint().setMath(libsbml.parseL3Formula("A > 0"))
    with pytest.warns(mf.MechfitWarning, match="constraints, which are not checked"):
        mf.read_sbml(model.write(tmp_path))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[: len(text) // 2], "line .*not valid SBML"),
        (lambda text: "t,A\n1,2\n", "not valid SBML"),
        (lambda text: "", "not valid SBML"),
        (lambda text: text.replace("<times/>", "<curl/>"), "not valid SBML"),
        (lambda text: text.replace("listOfReactions", "listOfReaction"), "not valid SBML"),
        (lambda text: text.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "1">]><sbml'), "DOCTYPE"),
        (
            lambda text: text.replace(
                "<sbml",
                '<sbml xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"',
            ),
            "package 'comp'",
        ),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, change, words):
    path = decay().write(tmp_path)
    path.write_text(change(path.read_text("utf-8")), "utf-8")
    with pytest.raises(mf.ModelError, match=words):
        mf.read_sbml(path)


@pytest.mark.parametrize("encode", [lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())])
def test_other_encodings(tmp_path, encode):
    path = decay().write(tmp_path)
    path.write_bytes(encode(path.read_text("utf-8")))
    assert mf.read_sbml(path).k.value == 0.5


def test_a_missing_file_or_library_is_named(tmp_path, monkeypatch):
    with pytest.raises(mf.DataError, match=r"none\.xml cannot be read"):
        mf.read_sbml(tmp_path / "none.xml")
    monkeypatch.setitem(sys.modules, "libsbml", None)
    for read in (mf.read_sbml, mf.read_petab):
        with pytest.raises(mf.MechfitError, match=r"pip install 'mechfit\[petab\]'"):
            read(tmp_path / "none.xml")


def test_the_command_takes_an_sbml_file(tmp_path, capsys):
    assert main(["simulate", str(decay().write(tmp_path)), "--times", "2", "--response", "A"]) == 0
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(2 / math.e, rel=1e-5)
