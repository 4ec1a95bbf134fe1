"""Figures and reports of fits with limits, groups, random effects and uncertain inputs. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from scipy import stats

import mechfit as mf
from tests.cases import explicit

X = np.array([1.0, 2, 3, 4])


def line():
    return explicit(lambda m: m.a * m.x, a=1.0)


def arrows(ax, label):
    return np.vstack([each.get_offsets() for each in ax.collections if each.get_label() == label])


def test_censored_values_are_drawn_at_their_limits():
    run = mf.Experiment({"x": X, "y": ["<1.5", 2.1, 2.9, ">3.5"]}, sigma=0.1)
    fit = mf.estimate(line(), run, "a")
    figure, a = mf.plot(fit), fit.estimates["a"]
    data, residuals, parity = figure.axes
    for label, x, limit in (("below this limit", 1, 1.5), ("above this limit", 4, 3.5)):
        np.testing.assert_allclose(arrows(data, label), [[x, limit]])
        np.testing.assert_allclose(arrows(residuals, label), [[x, (limit - a * x) / 0.1]])
        np.testing.assert_allclose(arrows(parity, label), [[a * x, limit]])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["below this limit", "above this limit"]
    new = mf.Experiment({"x": [5, 6], "y": [5, ">5.5"]}, sigma=0.1)
    np.testing.assert_allclose(arrows(mf.plot(mf.validate(fit, new)).axes[0], "above this limit"), [[6 * a, 5.5]])


@pytest.fixture(scope="module")
def by_lot():
    slopes = {"q": 3.0, "p": 1.0, "r": 2.0}
    table = pd.DataFrame([(lot, x, a * x + 0.01 * (-1) ** x) for x in X for lot, a in slopes.items()])
    return mf.estimate(
        line(), mf.Experiment(table.set_axis(["lot", "x", "y"], axis=1)), {"a": mf.Parameter(random="lot")}
    )


def test_each_group_of_one_table_has_its_own_curve_in_its_own_colour(by_lot):
    figure = mf.plot(by_lot)
    data, effects = figure.axes[0], figure.axes[-1]
    assert [text.get_text() for text in data.get_legend().get_texts()] == ["q", "p", "r"]
    curves = next(each for each in data.collections if isinstance(each, LineCollection))
    ends = {
        to_hex(colour): path[-1, 1] for colour, path in zip(curves.get_colors(), curves.get_segments(), strict=True)
    }
    for handle, slope in zip(data.get_legend().legend_handles, (3, 1, 2), strict=True):
        assert ends[to_hex(handle.get_color())] == pytest.approx(4 * slope, abs=0.02)
    np.testing.assert_allclose(effects.collections[0].get_offsets()[:, 1], [3, 1, 2], atol=0.01)


def test_a_profile_has_the_threshold_of_its_own_parameter():
    random = np.random.default_rng(0)
    y = random.normal(size=(4, 1)) + X + 0.1 * random.normal(size=(4, 4))
    table = pd.DataFrame({"lot": np.repeat([*"pqrs"], 4), "x": np.tile(X, 4) - X.mean(), "y": y.ravel()})
    model = explicit(lambda m: m.a * m.x + m.b, a=1.0, b=1.0)
    fit = mf.estimate(model, mf.Experiment(table), {"a": None, "b": mf.Parameter(random="lot")})
    thresholds = [ax.lines[-1].get_ydata()[0] for ax in mf.plot(mf.profile(fit)).axes]
    expected = [stats.t.ppf(0.975, size - 1) * np.sqrt(size / (size - 1)) for size in (12, 4)]
    np.testing.assert_allclose(thresholds, expected, rtol=0.01)


def test_readings_are_drawn_and_reported_with_their_adjustments(by_lot, tmp_path):
    y = np.array([1.2, 1.8, 3.3, 3.9])
    fit = mf.estimate(line(), mf.Experiment({"x": X, "y": y}, sigma={"x": 0.1, "y": 0.1}), "a")
    a = fit.estimates["a"]
    drawn = mf.plot(fit).axes[-1].collections[-1].get_offsets()
    np.testing.assert_allclose(drawn, np.column_stack([X, a * (y - a * X) / (1 + a**2)]), atol=1e-6)
    mf.write_report([fit, by_lot], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(f"<caption>{caption}" in page for caption in ("Random effects", "Effects", "Reconciled inputs"))
