"""Figures of large results show what failed first, and say what they leave out. The data are synthetic."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mechfit as mf
from mechfit.report.choice import Caption
from mechfit.report.figure_style import new_figure
from tests.cases import batch, decay, explicit, params, series

X = np.linspace(0.2, 3, 6)
RESPONSES = [f"y{k}" for k in range(14)]
TERMS = [f"c{k}" for k in range(16)]


def caption(figure):
    return " ".join(figure.get_suptitle().split())


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def panel(figure, label):
    return next(ax for ax in figure.axes if label in f"{ax.get_title()} {ax.get_xlabel()} {ax.get_ylabel()}")


def lines():
    """Each response has a slope of its own."""
    m = pyo.ConcreteModel()
    params(m, x=0.0, **{f"a{k}": 1.0 for k in range(14)})
    for k, name in enumerate(RESPONSES):
        m.add_component(name, pyo.Expression(expr=m.component(f"a{k}") * m.x))
    return m


def runs(seed=0):
    """Thirty runs, in which the last response of run 27 has an offset of eight sigmas."""
    values = X[:, None] + 0.1 * np.random.default_rng(seed).normal(size=(30, 6, 14))
    values[26, :, -1] += 0.8
    return [mf.Experiment(pd.DataFrame(each, columns=RESPONSES).assign(x=X)) for each in values]


@pytest.fixture(scope="module")
def fit():
    return mf.estimate(lines(), runs(), [f"a{k}" for k in range(14)])


def cosines(count=16):
    """A Fourier series. Its last coefficient is too small for the data to show."""
    values = {f"c{k}": 1.0 for k in range(count - 1)} | {f"c{count - 1}": 1e-3}
    return explicit(lambda m: sum(m.component(f"c{k}") * pyo.cos(k * m.x) for k in range(count)), **values)


GRID = mf.Experiment({"x": np.pi * (np.arange(48) + 0.5) / 48}, responses=["y"], sigma=0.05)


def test_failures_come_first_and_the_rest_is_named():
    words = Caption()
    concern = pd.Series([0.1, 0.5, 2, np.nan, 0.3, np.inf, 0.2], [*"abcdefg"])
    assert words.choose(concern, 4, "runs", "that fit worst") == [*"fcbe"]
    assert words.choose(concern, 1, "lots") == ["f"]
    assert words.choose(concern, 7, "days") == [*"fcabdeg"]
    assert caption(words.write(new_figure(1))) == (
        "Shown: 4 of 7 runs, those that fit worst. Left out: g, a, d. "
        "Shown: 1 of 7 lots. Left out, of which the first 1 also fail: c, b, e, g, a, d."
    )


def test_a_fit_leads_with_the_response_and_the_run_that_it_misses(fit):
    figure = mf.plot(fit)
    assert "larger than the noise explains for y13 in run27." in caption(figure)
    assert "12 of 14 responses" in caption(figure)
    assert "12 of 14 parameters in the correlations" in caption(figure)
    first = next(ax for ax in figure.axes if ax.get_ylabel() in RESPONSES)
    assert first.get_ylabel() == "y13"
    assert [text.get_text() for text in first.get_legend().get_texts()] == ["run27", "29 others"]
    overview = panel(figure, "by response and experiment")
    assert (ticks(overview.xaxis)[0], ticks(overview.yaxis)[0]) == ("run27", "y13")
    assert overview.images[0].get_array().shape == (14, 30)


def test_a_sound_fit_raises_no_alarm_and_names_each_of_ten_responses():
    data = [run.replace(responses=RESPONSES[:10]) for run in runs()]
    figure = mf.plot(mf.estimate(lines(), data, [f"a{k}" for k in range(10)]))
    assert "larger than" not in caption(figure)
    assert [text.get_text() for text in panel(figure, "Parity").get_legend().get_texts()] == RESPONSES[:10]


def test_a_criticism_and_a_validation_name_what_failed(fit):
    assert "6 outliers, of y13 in run27" in caption(mf.plot(mf.criticize(fit)))
    new = [run.replace(name=f"new{k}") for k, run in enumerate(runs(1), 1)]
    found = mf.validate(fit, new)
    by_fold = replace(found, table=found.table[:3].set_axis(pd.Index([1, 2, 3], name="fold")))
    for result in (found, by_fold):
        figure = mf.plot(result)
        assert "y13 in new27" in caption(figure)
        assert sum(len(each.get_offsets()) for each in panel(figure, "predicted").collections) == 30 * 6 * 14


def test_a_measurement_at_zero_stays_on_an_axis_of_decades():
    x = np.append(0, np.geomspace(1e-3, 100, 8))
    found = mf.estimate(explicit(lambda m: m.a + m.x, a=1), mf.Experiment({"x": x, "y": 1 + x + np.sin(x) / 9}), "a")
    ax = mf.plot(found).axes[0]
    assert ax.get_xscale() == "symlog"
    assert ax.get_xlim()[0] <= 0


def test_a_study_shows_every_parameter():
    found = mf.study(cosines(), GRID, TERMS, noise=[0.01, 0.05], replicates=4)
    figure = mf.plot(found)
    assert sorted(ticks(panel(figure, "coverage").yaxis)) == sorted(TERMS)
    assert panel(figure, "precision of c15")
    assert "10 of 16 parameters in panels of their own" in caption(figure)
    assert panel(figure, "iterations")
    short = found.table.assign(coverage=np.where(found.table["parameter"] == "c12", 0.0, 1.0))
    figure = mf.plot(replace(found, table=short))
    assert ticks(panel(figure, "coverage").yaxis)[0] == "c12"
    assert "The intervals of c12 cover less often" in caption(figure)


def test_identifiability_keeps_the_worst_parameter():
    figure = mf.plot(mf.identifiability(cosines(44), GRID, [f"c{k}" for k in range(44)]))
    assert ticks(figure.axes[0].yaxis)[0] == "c43"
    assert "30 of 44 parameters" in caption(figure)


@pytest.fixture(scope="module")
def bounded():
    """A fit in which only the interval of the last of 16 parameters reaches a bound."""
    x = GRID.data["x"].to_numpy()
    y = np.cos(np.outer(x, range(15))).sum(axis=1) + 0.004 * np.cos(15 * x)
    parameters = dict.fromkeys(TERMS) | {"c15": mf.Parameter(bounds=(0, None))}
    return mf.estimate(cosines(), mf.Experiment({"x": x, "y": y}, sigma=0.05), parameters)


def test_a_profile_that_does_not_close_comes_first(bounded):
    figure = mf.plot(mf.profile(bounded, TERMS[3:]))
    assert figure.axes[0].get_xlabel() == "c15"
    assert "12 of 13 profiles" in caption(figure)


def test_a_corner_plot_has_the_parameter_that_is_not_gaussian(bounded):
    figure = mf.plot(mf.bootstrap(bounded, 200, method="parametric"))
    assert "c15" in [ax.get_title() for ax in figure.axes]
    assert "6 of 16 parameters in pairs" in caption(figure)
    assert sorted(ticks(panel(figure, "Each interval").yaxis)) == sorted(TERMS)


@pytest.fixture(scope="module")
def kinetics():
    return mf.estimate(series(), batch(), ["k1", "k2"])


def test_a_propagation_is_drawn_against_what_the_user_set(kinetics, bounded):
    plans = [
        mf.Experiment(times=times, initial={"A": 1, "B": 0}, responses=["A"], name=name)
        for name, times in (("early", [1, 2]), ("late", [5, 9]))
    ]
    (ax,) = mf.plot(mf.propagate(kinetics, plans)).axes
    assert ax.get_xlabel() == "t"
    assert [line.get_xdata().tolist() for line in ax.lines] == [[1, 2], [5, 9]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["early", "late"]
    (ax,) = mf.plot(mf.propagate(kinetics, [plan.replace(times=[3]) for plan in plans])).axes
    assert ticks(ax.xaxis) == ["early", "late"]
    (ax,) = mf.plot(mf.propagate(bounded, mf.Experiment({"x": [0.5, 2.5, 1.5]}, responses=["y"]))).axes
    assert (ax.get_xlabel(), ax.lines[0].get_xdata().tolist()) == ("x", [0.5, 2.5, 1.5])


def test_sparse_predictions_are_not_joined(kinetics):
    def style(table):
        return mf.plot(table).axes[0].lines[0].get_linestyle()

    assert style(kinetics.predict()) == "None"
    assert style(mf.simulate(kinetics, kinetics.experiments)) == ":"
    assert style(kinetics.predict(mf.Experiment(times=np.linspace(0, 9, 60), initial={"A": 1, "B": 0}))) == "-"


def test_bands_are_no_inputs(kinetics):
    plans = [mf.Experiment(times=[1, 2, 3], initial={"A": a, "B": 0}) for a in (1, 2)]
    assert mf.plot(mf.bootstrap(kinetics, 10).bands(plans)).axes[0].get_xlabel() == "t"


def test_a_sweep_of_two_factors_names_each_level():
    plan = mf.Experiment(times=[1, 2], initial={"A": 1, "B": 0})
    (legend,) = mf.plot(mf.sweep(series(), plan, {"k1": [1, 1.0001, 3, 4, 5], "k2": [6, 7, 8]})).legends
    assert [text.get_text() for text in legend.get_texts()] == [
        *(f"k1 = {x}" for x in (1, 1.0001, 3, 4, 5)),
        *(f"k2 = {x}" for x in (6, 7, 8)),
    ]


def test_a_poor_plan_does_not_flatten_a_design():
    """The error of k is σ·exp(kt) / t, which is over 10⁴ times as large at t = 13 as at the best time, 1."""
    plan = mf.Experiment(times=[13], initial={"A": 1}, responses=["A"], sigma=0.01)
    ax = panel(mf.plot(mf.design_experiment(decay(), plan, {"t": (0.1, 14)}, parameters=["k"], starts=2)), "relative")
    drawn = {line.get_label(): line.get_xdata()[0] for line in ax.lines}
    assert ax.get_xscale() == "log"
    assert drawn == pytest.approx({"plan given": np.exp(13) / 13, "this design": np.e}, rel=0.05)


def test_a_front_is_not_joined_across_a_gap():
    table = pd.DataFrame({"yield": [1.0, 2, 9, 10], "cost": [1.0, 2, 9, 10]})
    (ax,) = mf.plot(mf.Front(table=table, experiments=[], is_maximised={"yield": True, "cost": False})).axes
    assert [line.get_linestyle() for line in ax.lines] == ["None"]
    (shaded,) = ax.collections[0].get_paths()
    assert shaded.contains_point((5, 1.9))
    assert not shaded.contains_point((5, 2.1))


def test_a_rival_that_failed_and_a_warning_are_on_the_figure(kinetics):
    found = mf.discriminate({"one": kinetics, "two": kinetics}, sigma=0.02)
    found = replace(
        found, table=found.table.reindex(["one", "two", "broken"]), warnings=("It costs $5 or $6.", "More.")
    )
    figure = mf.plot(found)
    figure.savefig(io.BytesIO(), dpi=20)
    assert "could not be fitted: broken" in caption(figure)
    assert "Warning: It costs" in caption(figure)


def test_a_field_shows_the_run_and_the_sensor_that_are_missed():
    model = mf.transport.settling_column()
    grid = {"t": np.repeat([1000.0, 2000], 14), "z": np.tile(np.linspace(7, 189, 14) + 0.3, 2)}
    exact = mf.simulate(model, mf.Experiment(grid, responses=["C"]))["C"]
    offset = 0.1 * np.isclose(grid["z"], 21.3)
    data = [mf.Experiment({**grid, "C": exact + offset * (k == 3)}, sigma=0.02) for k in range(4)]
    figure = mf.plot(fit := mf.estimate(model, data, ["D"]))
    mass = mf.plot(mf.propagate(fit, mf.Experiment(grid, responses=["C", "mass"]))).axes[1]
    assert set(mass.lines[0].get_xdata()) == {1000, 2000}
    assert "3 of 4 fields" in caption(figure)
    assert "C in run4 is missed at z = 21.3." in caption(figure)
    ax = panel(figure, "C in run4")
    assert "8 of 14 positions" in ax.get_title()
    place = [text.get_text() for text in ax.get_legend().get_texts()].index("21.3")
    assert np.interp(1000, *ax.lines[place].get_data()) == pytest.approx(fit.residuals["predicted"][1], abs=2e-3)
