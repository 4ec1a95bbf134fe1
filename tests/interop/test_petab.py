"""Small PEtab problems with synthetic data, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import mechfit as mf
from mechfit.cli import main
from tests.interop.sbml_files import Sbml, decay, write_problem

T, MEASURED = np.array([0.0, 1, 1, 2, 4]), np.array([2.1, 1.1, 1.3, 0.7, 0.3])
PARAMETERS = "parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate\n"
OBSERVABLES = "observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution\n"
MEASUREMENTS = (
    "observableId | simulationConditionId | time | measurement | observableParameters | noiseParameters"
    " | preequilibrationConditionId\n"
)
PLAIN = {
    "parameters": PARAMETERS + "k | log10 | 0.01 | 10 | 0.5 | 1",
    "observables": OBSERVABLES + "y | A | 0.1",
    "conditions": "conditionId\nc",
    "measurements": MEASUREMENTS + "\n".join(f"y | c | {t} | {y}" for t, y in zip(T, MEASURED, strict=True)),
}
SECOND = {
    "parameters": "parameterId | lowerBound | upperBound | nominalValue | estimate\np | 0 | 10 | 3 | true",
    "observables": "observableId | observableFormula | noiseFormula\ny | A | 0.1",
}


@pytest.fixture
def read(tmp_path):
    def read(model=None, version=1, **tables):
        defaults = PLAIN if version == 1 else SECOND
        return mf.read_petab(write_problem(tmp_path, model or decay(), version, **defaults | tables))

    return read


def simulated(problem, values=None):
    return problem.simulate(values)["simulation"].to_numpy()


def sampled(*samples):
    """A measurement table of version 2, with `y` at each pair of an experiment and a time."""
    return "observableId | experimentId | time | measurement\n" + "\n".join(f"y | {e} | {t} | 1" for e, t in samples)


def best(objective, start):
    options = {"xatol": 1e-9, "fatol": 1e-12}
    return np.exp(
        optimize.minimize(lambda x: -objective(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options).x
    )


DENSITIES = {
    "lin | normal": lambda y, s: stats.norm(y, s),
    "log | normal": lambda y, s: stats.lognorm(s, scale=y),
    "log10 | normal": lambda y, s: stats.lognorm(s * math.log(10), scale=y),
    "lin | laplace": lambda y, s: stats.laplace(y, s),
    "log | laplace": lambda y, s: stats.loglaplace(1 / s, scale=y),
    "log10 | laplace": lambda y, s: stats.loglaplace(1 / (s * math.log(10)), scale=y),
}


@pytest.mark.parametrize("noise", DENSITIES)
def test_the_likelihood_and_its_maximum_under_each_noise(read, noise):
    def log_likelihood(k, s):
        return DENSITIES[noise](2 * np.exp(-k * T), s).logpdf(MEASURED).sum()

    parameters = PLAIN["parameters"] + "\ns | log | 1e-3 | 10 | 0.2 | 1"
    problem = read(parameters=parameters, observables=f"{OBSERVABLES}y | A | s | {noise}")
    assert problem.log_likelihood() == pytest.approx(log_likelihood(0.5, 0.2), abs=1e-6)
    assert problem.log_likelihood({"k": 0.7}) == pytest.approx(log_likelihood(0.7, 0.2), abs=1e-6)
    if "laplace" in noise:
        with pytest.raises(mf.DataError, match="'y' has a Laplace distribution"):
            problem.estimate()
        with pytest.raises(mf.DataError, match="laplace' is not known"):
            mf.estimate(problem.model, problem.experiments, problem.parameters, errors=problem.errors)
        return
    fit, expected = problem.estimate(), best(log_likelihood, [0.5, 0.2])
    assert fit.estimates.to_numpy() == pytest.approx(expected, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood(*expected), abs=1e-4)


def test_known_and_estimated_noise_on_several_scales_in_one_fit(read):
    rows = [f"y | c | {t} | {y} | | {0.1 + t / 10}\nz | c | {t} | {y + 1}" for t, y in zip(T, MEASURED, strict=True)]
    problem = read(
        parameters=[PLAIN["parameters"], PARAMETERS + "s | lin | 0.001 | 10 | 0.2 | 1\none | lin | | | 1 | 0"],
        observables=[OBSERVABLES + "y | A | noiseParameter1_y | log10", OBSERVABLES + "z | A + one | s * z"],
        measurements=[MEASUREMENTS + "\n".join(rows[:2]), MEASUREMENTS + "\n".join(rows[2:])],
    )

    def log_likelihood(k, s):
        a = 2 * np.exp(-k * T)
        of_y = stats.lognorm((0.1 + T / 10) * math.log(10), scale=a).logpdf(MEASURED)
        return (of_y + stats.norm(a + 1, s * (a + 1)).logpdf(MEASURED + 1)).sum()

    fit, expected = problem.estimate(), best(log_likelihood, [0.5, 0.2])
    assert fit.estimates.to_numpy() == pytest.approx(expected, rel=1e-4)
    assert [fit.log_likelihood, problem.log_likelihood(fit.estimates)] == pytest.approx([log_likelihood(*expected)] * 2)


def test_placeholders_differ_by_measurement_and_the_rows_keep_their_order(read):
    problem = read(
        parameters=PLAIN["parameters"] + "\ngain | lin | 0 | 9 | 3 | 1\ns | lin | 0 | 9 | 0.4 | 1",
        observables=OBSERVABLES + "y | observableParameter1_y * A + observableParameter2_y | noiseParameter1_y",
        measurements=MEASUREMENTS
        + "y | c | 2 | 1 | gain;1 | s\ny | c | 0 | 2 | 2; gain | 0.3\ny | c | 2 | 3 | gain;1 | 2",
    )
    expected = [6 / math.e + 1, 7, 6 / math.e + 1]
    assert simulated(problem) == pytest.approx(expected)
    assert problem.simulate()["measurement"].tolist() == [1, 2, 3]
    assert problem.log_likelihood() == pytest.approx(stats.norm(expected, [0.4, 0.3, 2]).logpdf([1, 2, 3]).sum())


def test_conditions_mix_numbers_parameters_and_the_models_own_values(read):
    problem = read(
        decay().parameters(a=1.0).initial(A="2 * a"),
        parameters=PARAMETERS + "fast | log10 | 0.1 | 9 | 2 | 1\nmuch | lin | 0 | 9 | 5 | 1",
        conditions="conditionId | k | A | a\nc | fast | NaN | 3\nd | 0.25 | much |\ne | | 7 | much\nf | | | much",
        measurements=MEASUREMENTS
        + "\n".join(f"y | {c} | 1 | {y}" for c, y in zip("cdef", [6 / math.e, 3, 4, 5], strict=True)),
    )
    assert simulated(problem) == pytest.approx([6, 5, 7, 10] * np.exp(-np.array([2, 0.25, 0.5, 0.5])))
    slopes = np.exp([-0.25, -0.5]) * [1, 2]
    assert problem.estimate().estimates.to_dict() == pytest.approx(
        {"fast": 1, "much": slopes @ [3, 5] / (slopes @ slopes)}, rel=1e-5
    )


def exchange():
    """A ⇌ B, whose steady state has A = total · back / (k + back)."""
    return decay().parameters(back=1.0).reaction("r2", "cell * back * B", A=1, B=-1)


def test_pre_equilibration_with_some_states_set_anew(read):
    problem = read(
        exchange(),
        parameters=PARAMETERS + "new | lin | 0 | 9 | 4 | 1\nk0 | log10 | 0.1 | 9 | 3 | 1",
        observables=OBSERVABLES + "y | A | 0.1\nz | B | 0.1",
        conditions="conditionId | k | A | B\nrest | k0 | 8 |\nc | 1 | | new\nd | | 5 |",
        measurements=MEASUREMENTS
        + "y | c | 0 | 4 | | | rest\nz | c | 0 | 5 | | | rest\ny | c | inf | 4.5 | | | rest\n"
        + "z | d | 0 | 4 | | | rest\nz | d | inf | 3 | | | rest\ny | d | 0 | 5",
    )
    assert simulated(problem) == pytest.approx([2, 4, 3, 6, 11 / 3, 5], rel=1e-6)
    assert problem.estimate().estimates.to_dict() == pytest.approx({"new": 5, "k0": 1}, rel=1e-5)


def test_the_models_events_act_before_a_steady_start(read):
    """x relaxes towards p, and adds 2p to A when it rises through 2. The condition then sets off a second event."""
    model = Sbml().parameters(x=0.0, A=0.0, p=3.0).rates(x="p - x")
    model.event("x > 2", A="A + x * p").parameters(goal=0.0).event("goal > 1", A="A + 100")
    problem = read(
        model,
        2,
        conditions="conditionId | targetId | targetValue\nc | goal | 2",
        experiments="experimentId | time | conditionId\ne | -inf |\ne | 0 | c",
        measurements="observableId | experimentId | time | measurement\ny | e | 0 | 110\ny | e | 1 | 110",
    )
    assert simulated(problem) == pytest.approx([106, 106])
    assert simulated(problem, {"p": 1}) == pytest.approx([100, 100])
    assert problem.estimate().estimates["p"] == pytest.approx(5, rel=1e-5)


def test_periods_change_states_and_constants_and_a_sample_sees_the_change(read):
    problem = read(
        decay().parameters(first=None).initial(first="k"),
        2,
        observables="observableId | observableFormula | noiseFormula\ny | A + first | 0.1",
        conditions="conditionId | targetId | targetValue\nslow | k | 0.25\ndose | A | A + p\ndose | k | 2 * k",
        experiments="experimentId | time | conditionId\ne | 3 | dose\ne | 1 | slow",
        measurements=sampled(("e", 1), ("e", 3), ("e", 5), ("", 2)),
    )
    dosed = 2 * math.exp(-0.5) + 3
    assert simulated(problem) == pytest.approx([2.25, dosed + 0.25, dosed / math.e + 0.25, 2 / math.e + 0.5])


@pytest.mark.parametrize(("comparison", "expected"), [(">=", [0, 11, 11]), (">", [0, 0, 11])])
@pytest.mark.parametrize("when", ["3", "p"])
def test_a_sample_at_a_switch_or_an_event_follows_its_comparison(read, comparison, expected, when):
    model = Sbml().parameters(n=0.0, p=3.0).event(f"time {comparison} {when}", n="10")
    model.assigned(A=f"n + piecewise(1, time {comparison} {when}, 0)")
    assert simulated(read(model, 2, measurements=sampled(("", 2), ("", 3), ("", 4)))) == pytest.approx(expected)


def test_the_mapping_table_reaches_a_local_parameter_and_names_may_be_pyomos(read):
    model = Sbml().species("A", 2.0).parameters(name=1.0).reaction("r", "k * A * name", local={"k": 9.0}, A=-1)
    problem = read(
        model,
        2,
        parameters=SECOND["parameters"] + "\nname | 0 | 9 | 2 | true",
        mapping="petabEntityId | modelEntityId\np | r.k",
        measurements=sampled(("", 0.1)),
    )
    assert list(problem.parameters) == ["r_k", "name_"]
    for values in ({"p": 1, "name": 5}, {"r_k": 1, "name_": 5}):
        assert simulated(problem, values) == pytest.approx([2 * math.exp(-0.5)])


def test_the_grammar_of_formulas(read):
    formula = "-p^2 + 2**3^0 - 8/2/2 + log(8, 2) + log(exp(1)) + 10 * (p > 1 && !(p == 2)) + sign(-p)"
    formula += " + piecewise(time, false, 1e-1)"
    problem = read(
        version=2,
        observables=f"observableId | observableFormula | noiseFormula\ny | {formula} | 1",
        measurements=sampled(("", 1)),
    )
    assert simulated(problem) == pytest.approx([-9 + 2 - 2 + 3 + 1 + 10 - 1 + 0.1])


PRIORS = {
    (1, "normal", "0.3;0.05"): stats.norm(0.3, 0.05).logpdf,
    (1, "logNormal", "-1;0.2"): stats.lognorm(0.2, scale=math.exp(-1)).logpdf,
    (1, "laplace", "0.3;0.1"): stats.laplace(0.3, 0.1).logpdf,
    (1, "logLaplace", "-1;0.2"): stats.loglaplace(5, scale=math.exp(-1)).logpdf,
    (1, "uniform", "0.1;0.9"): stats.uniform(0.1, 0.8).logpdf,
    (1, "parameterScaleNormal", "-1;0.3"): lambda k: stats.norm(-1, 0.3).logpdf(np.log10(k)),
    (1, "parameterScaleLaplace", "-1;0.3"): lambda k: stats.laplace(-1, 0.3).logpdf(np.log10(k)),
    (1, "parameterScaleUniform", "-1;1"): lambda k: stats.uniform(-1, 2).logpdf(np.log10(k)),
    (2, "log-uniform", "0.1;2"): stats.loguniform(0.1, 2).logpdf,
    (2, "cauchy", "0.3;0.1"): stats.cauchy(0.3, 0.1).logpdf,
    (2, "chisquare", "8"): stats.chi2(8).logpdf,
    (2, "exponential", "0.1"): stats.expon(scale=0.1).logpdf,
    (2, "gamma", "0.5;0.1"): stats.gamma(0.5, scale=0.1).logpdf,
    (2, "rayleigh", "0.2"): stats.rayleigh(scale=0.2).logpdf,
}


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior[1])
def test_the_estimate_is_the_mode_that_the_prior_defines(read, prior):
    version, kind, numbers = prior
    if version == 1:
        header = PARAMETERS.strip() + " | objectivePriorType | objectivePriorParameters\nk | log10 | 0.01 | 10"
        problem = read(parameters=f"{header} | 0.5 | 1 | {kind} | {numbers}")
    else:
        header = "parameterId | lowerBound | upperBound | nominalValue | estimate | priorDistribution | priorParameters"
        measurements = "observableId | time | measurement\n" + "\n".join(
            f"y | {t} | {y}" for t, y in zip(T, MEASURED, strict=True)
        )
        problem = read(
            version=2, parameters=f"{header}\nk | 0 | inf | 0.5 | true | {kind} | {numbers}", measurements=measurements
        )
    expected = best(lambda k: stats.norm(2 * np.exp(-k * T), 0.1).logpdf(MEASURED).sum() + PRIORS[prior](k), [0.5])
    assert problem.estimate().estimates.to_numpy() == pytest.approx(expected, rel=1e-5)
    cut = math.log(stats.cauchy(0.3, 0.1).sf(0)) if kind == "cauchy" else 0
    assert problem.log_prior() == pytest.approx(PRIORS[prior](0.5) - cut)


def test_a_prior_on_the_logarithm_is_saved_and_sampled_as_it_is_stated(read, tmp_path):
    """The data say next to nothing, so the posterior of log₁₀ k is its prior."""
    header = PARAMETERS.strip() + " | objectivePriorType | objectivePriorParameters"
    problem = read(
        parameters=f"{header}\nk | log10 | 1e-6 | 1e3 | 0.5 | 1 | parameterScaleNormal | -1;0.5",
        observables=OBSERVABLES + "y | A | 1000",
    )
    mf.save(problem.estimate(), tmp_path / "fit.json")
    fit = mf.load(tmp_path / "fit.json", problem.model)
    assert fit.estimates["k"] == pytest.approx(0.1, rel=1e-3)
    logs = np.log10(mf.sample(fit, 2000).samples["k"])
    assert [logs.mean(), logs.std()] == pytest.approx([-1, 0.5], abs=0.1)


def test_other_verbs_take_the_parts_of_a_problem(read):
    problem = read()
    fit = mf.estimate(problem.model, problem.experiments, problem.parameters, errors=problem.errors)
    k = fit.estimates["k"]
    assert fit.std_errors["k"] == pytest.approx(0.1 / np.linalg.norm(2 * T * np.exp(-k * T)), rel=1e-4)
    design = mf.design_experiment(
        problem.model, mf.Experiment(times=[1], responses=["y"], sigma=0.1), {"t": (0.1, 9)}, parameters=["k"]
    )
    assert design.experiments[0].times == pytest.approx([2], rel=1e-3)


def test_values_are_checked_and_a_start_is_brought_within_its_bounds(read):
    problem = read(parameters=PARAMETERS + "k | log10 | 0.01 | 10 | | 1")
    with pytest.raises(mf.DataError, match="no nominal value of 'k'"):
        problem.simulate()
    with pytest.raises(mf.DataError, match=r"'kk'.*Did you mean 'k'"):
        problem.log_likelihood({"kk": 1})
    with pytest.warns(mf.MechfitWarning, match="'k' is missing or out of bounds"):
        fit = problem.estimate({"k": 0.001})
    assert fit.estimates["k"] == pytest.approx(
        best(lambda k: -np.sum((2 * np.exp(-k * T) - MEASURED) ** 2), [0.5])[0], rel=1e-5
    )


@pytest.mark.parametrize("table", ["observables", "conditions", "measurements"])
def test_a_formula_is_never_run(read, tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    code = "open('ran', 'w')"
    tables = {
        "observables": {"observables": f"{OBSERVABLES}y | {code} | 1"},
        "conditions": {"conditions": f"conditionId | A\nc | {code}"},
        "measurements": {
            "observables": OBSERVABLES + "y | A | noiseParameter1_y",
            "measurements": f"{MEASUREMENTS}y | c | 1 | 1 | | {code}",
        },
    }
    with pytest.raises(mf.DataError, match=r"line 2: .* cannot be read as a formula"):
        read(**tables[table])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("parameters", PARAMETERS + "k | log2 | 1 | 2 | 1 | 1", "line 2: parameterScale 'log2' is not supported"),
        ("parameters", PARAMETERS + "k | log10 | -2 | 2 | 1 | 1", "given on the linear scale"),
        ("parameters", PARAMETERS + "k | lin | 2 | 1 | 1 | 1", "lowerBound, 2, is above"),
        ("parameters", PARAMETERS + "k | lin | 0 | 1 | 0,5 | 1", "nominalValue must be a number, and is '0,5'"),
        ("parameters", PARAMETERS + "k | lin | 0 | 1 | | 0", "nominalValue must be a number"),
        ("parameters", PARAMETERS + "k | lin | 0 | 1 | 1 | 2", "estimate must be"),
        ("parameters", PARAMETERS + "A | lin | 0 | 1 | 1 | 1", "'A' is a species"),
        ("parameters", [PLAIN["parameters"]] * 2, "'k' is already defined in .*parameters0.tsv, line 2"),
        ("parameters", "parameterId | estimate | priorDistribution\nk | 1 | normal", "belongs to the other version"),
        ("observables", OBSERVABLES + "y | A * gain | 1", "'gain' .* neither in the model nor in the parameter table"),
        ("observables", OBSERVABLES + "y | erf(A) | 1", "'erf' is not supported"),
        ("observables", OBSERVABLES + "y | A B | 1", "cannot be read as a formula"),
        ("observables", OBSERVABLES + "y | 2 * y | 1", "depends on itself"),
        ("observables", OBSERVABLES + "y | A | 0", "must be positive"),
        ("observables", OBSERVABLES + "y | A | 1 | lin | poisson", "'poisson' is not supported"),
        ("observables", OBSERVABLES + "y | A | noiseParameter1_y", "0 entries, and 'y' has 1 placeholders"),
        ("conditions", "conditionId | k\nc | 1", "'k' is in the parameter table"),
        ("conditions", "conditionId | r\nc | 1", "'r' is determined by a rule"),
        ("conditions", "conditionId | a\nc | 1", "'a' is not in the model. Did you mean 'A'"),
        ("measurements", MEASUREMENTS + "y | d | 1 | 1", "no condition 'd'"),
        ("measurements", MEASUREMENTS + "x | c | 1 | 1", "no observable 'x'"),
        ("measurements", MEASUREMENTS + "y | c | 1 | NaN", "measurement must be a number"),
        ("measurements", MEASUREMENTS + "y | c | -1 | 1", "before the start"),
        ("measurements", MEASUREMENTS + "y | c | 1 | 1 | | 0.2", "1 entries, and 'y' has 0 placeholders"),
        ("measurements", MEASUREMENTS + "y | c | 1 | 1 | | | | 5", "under no header"),
        ("measurements", MEASUREMENTS, "has no rows"),
        ("measurements", "observableId,time,measurement\ny,1,1", "lacks the column .* tabs"),
        ("mapping", "petabEntityId | modelEntityId", "'mapping_files' is not supported"),
    ],
)
def test_a_bad_table_gets_a_clear_error(read, table, text, words):
    with pytest.raises(mf.DataError, match=words):
        read(**{table: text})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2.0.0", "3.0.0", "format_version '3.0.0'"),
        ("sbml", "pysb", "language 'pysb'"),
        ("model.xml", "https://example.invalid/model.xml", "is a URL"),
        ("model_files:", "model_files:\n  other: {language: sbml, location: other.xml}", "several models"),
        ("model_files:", "extensions: {sciml: {version: '1', required: true}}\nmodel_files:", "extension 'sciml'"),
        ("model_files:", "id: !!python/object/apply:os.getcwd []\nmodel_files:", "not valid YAML"),
        ("parameters0", "lost", r"lost\.tsv cannot be read"),
    ],
)
def test_a_bad_yaml_file_gets_a_clear_error(tmp_path, old, new, words):
    path = write_problem(tmp_path, decay(), 2, **SECOND, measurements=sampled(("", 1)))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(mf.DataError, match=words):
        mf.read_petab(path)


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("conditions", "conditionId\nc\nspare", "condition 'spare'"),
        ("observables", PLAIN["observables"] + "\nspare | B | 1", "observable 'spare'"),
        ("observables", OBSERVABLES.replace("Distribution", "Distributon") + "y | A | 1", "Did you mean 'noiseDistr"),
    ],
)
def test_what_has_no_effect_is_named(read, table, text, words):
    with pytest.warns(mf.MechfitWarning, match=words):
        read(**{table: text})


def test_the_command_fits_a_problem(tmp_path, capsys):
    path, saved = str(write_problem(tmp_path, decay(), **PLAIN)), str(tmp_path / "fit.json")
    assert main(["fit", path, "--save", saved, "--set", "k=1"]) == 0
    expected = best(lambda k: -np.sum((2 * np.exp(-k * T) - MEASURED) ** 2), [0.5])
    assert mf.load(saved).estimates.to_numpy() == pytest.approx(expected, rel=1e-5)
    assert main(["fit", path, "-p", "k"]) == 2
    assert "--parameter cannot be given with a PEtab problem" in capsys.readouterr().err
    assert main(["fit", path, "--save", str(tmp_path / "model.xml")]) == 2


def test_small_values_of_a_logarithmic_response_are_accurate(read):
    times = np.array([0, 30, 60, 120])
    rows = "\n".join(f"y | c | {t} | 1" for t in times)
    problem = read(observables=OBSERVABLES + "y | A | 0.1 | log", measurements=MEASUREMENTS + rows)
    assert np.log(simulated(problem)) == pytest.approx(math.log(2) - times / 2, abs=1e-5)


def test_an_observable_needs_a_value_only_where_it_is_measured(read):
    observables = OBSERVABLES + "y | A | 0.1\nz | ln(time - 2) | 1"
    problem = read(observables=observables, measurements=MEASUREMENTS + "y | c | 0 | 1\nz | c | 4 | 1")
    assert simulated(problem) == pytest.approx([2, math.log(2)])


def test_a_sample_at_a_change_that_is_over_at_once_gets_a_warning(read):
    problem = read(
        version=2,
        conditions="conditionId | targetId | targetValue\ndose | A | p",
        experiments="experimentId | time | conditionId\ne | 0 |\ne | 5 | dose",
        measurements=sampled(("e", 5), ("e", 1000)),
    )
    assert simulated(problem)[0] == pytest.approx(3)
    with pytest.warns(mf.MechfitWarning, match="Row 1 of the measurements is at a change"):
        problem.simulate({"k": 1e8})


def test_a_rule_of_the_time_gets_a_warning_only_if_it_acts_in_a_pre_equilibration(read):
    model = decay().parameters(u=0.0).reaction("feed", "1 + piecewise(u, time >= 3, 0)", A=1).reaction("out", "B", B=-1)
    conditions = "conditionId | u\noff | 0\non | 1"
    problem = read(model, conditions=conditions, measurements=MEASUREMENTS + "y | on | 5 | 1 | | | off")
    assert simulated(problem) == pytest.approx([4 - 2 / math.e])
    with pytest.warns(mf.MechfitWarning, match="'A' changes with the time in the pre-equilibration of 'on:off'"):
        read(model, conditions=conditions, measurements=MEASUREMENTS + "y | off | 5 | 1 | | | on")
