"""The verbs on a fit with drift, against the exact distribution of a synthetic Ornstein–Uhlenbeck process."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import mechfit as mf
from mechfit.cli import main
from tests.estimation.drift.references import (
    drawn,
    log_density,
    maximised,
    relaxation,
    relaxation_moments,
    relaxation_record,
)

T, X, RUN = relaxation_record(seed=1)
PLAN = mf.Experiment(times=[0.5, 2, 8], responses=["x"], initial={"x": 0})
SHAPE, COVARIANCE = relaxation_moments(T, 0.8, 1.0, 0.09)
NOISE = COVARIANCE + 0.01 * np.eye(len(T))
LEVEL_ERROR = (SHAPE @ np.linalg.solve(NOISE, SHAPE)) ** -0.5
LEVEL = LEVEL_ERROR**2 * SHAPE @ np.linalg.solve(NOISE, X)


@cache
def linear_fit():
    """Only the level is unknown, so generalised least squares is exact."""
    return mf.estimate(relaxation(k=0.8), RUN.replace(sigma=0.1), ["level"], drift={"x": 0.09})


@cache
def full_fit():
    return mf.estimate(relaxation(), RUN, ["k", "level"], drift=["x"])


def test_every_account_of_the_uncertainty_is_that_of_generalised_least_squares():
    fit, limits = linear_fit(), stats.norm.interval(0.95, LEVEL, LEVEL_ERROR)
    assert fit.intervals().loc["level"].tolist() == pytest.approx(limits, rel=1e-6)
    assert mf.profile(fit).intervals().loc["level"].tolist() == pytest.approx(limits, rel=1e-5)
    assert mf.identifiability(fit).table.loc["level", "relative_error"] == pytest.approx(LEVEL_ERROR / LEVEL, rel=1e-5)
    rises = mf.landscape(fit, {"level": (LEVEL, LEVEL + 2 * LEVEL_ERROR)}, 3).table["objective"].diff().iloc[1:]
    assert rises.tolist() == pytest.approx([1, 3], rel=1e-5)


@pytest.mark.filterwarnings("ignore:The (chains|effective)")
@pytest.mark.parametrize("verb", [lambda fit: mf.bootstrap(fit, 100), lambda fit: mf.sample(fit, 400)])
def test_draws_scatter_as_generalised_least_squares_does(verb):
    draws = verb(linear_fit())
    assert draws.samples["level"].mean() == pytest.approx(LEVEL, abs=0.3 * LEVEL_ERROR)
    assert draws.samples["level"].std() == pytest.approx(LEVEL_ERROR, rel=0.2)
    with pytest.warns(mf.MechfitWarning, match="leaves out the drift of 'x'"):
        draws.bands(PLAN)


@pytest.mark.parametrize("events", [[], [mf.Event(5.01, add={"x": 1.0})]])
def test_a_bootstrap_draws_from_the_distribution_of_the_record(events):
    dose = len(events) * (T > 5.01) * np.exp(-0.8 * (T - 5.01))
    run = RUN.replace(data={"t": T, "x": X + dose}, sigma=0.1, events=events)
    estimation = mf.estimate(relaxation(k=0.8), run, ["level"], drift={"x": 0.09})._estimation
    z = np.random.default_rng(0).normal(size=len(T))
    expected = LEVEL * SHAPE + dose - np.linalg.cholesky(NOISE) @ z
    assert estimation.error_model.disturbed(estimation.values, z) == pytest.approx(expected, abs=1e-5)


def test_a_profile_fits_the_noise_again():
    curve = mf.profile(full_fit(), "k").curves
    height = maximised(lambda *v: log_density(X, *relaxation_moments(T, *v[:3]), v[3]), [1, 2, 0.1, 0.1])[2]
    size = full_fit()._sizes.loc["k", "size"]
    for row in (curve.iloc[1], curve.iloc[-2]):
        cost = optimize.minimize(
            lambda v, k=row["value"]: -log_density(X, *relaxation_moments(T, k, v[0], v[1] ** 2), v[2]), [2, 0.3, 0.1]
        ).fun
        assert size * np.log1p(row["statistic"] / size) == pytest.approx(2 * (height + cost), rel=1e-4)


def test_predictions_include_what_the_drift_adds():
    shape, covariance = relaxation_moments(np.array([0.5, 2, 8]), 0.8, 1.0, 0.09)
    expected = np.sqrt((shape * LEVEL_ERROR) ** 2 + np.diag(covariance))
    assert linear_fit().predict(PLAN)["x_se"].to_numpy() == pytest.approx(expected, rel=1e-5)
    assert mf.propagate(linear_fit(), PLAN).table["std_error"].to_numpy() == pytest.approx(expected, rel=1e-5)
    faster = linear_fit().predict(PLAN, values={"k": 2.0, "level": 1.0})["x_se"].to_numpy()
    assert faster**2 == pytest.approx(np.diag(relaxation_moments(np.array([0.5, 2, 8]), 2.0, 1, 0.09)[1]), rel=1e-5)
    with pytest.warns(mf.MechfitWarning, match="no standard errors .* t = inf"):
        assert linear_fit().predict(PLAN.replace(times=[1, np.inf]))["x_se"].isna().all()


def test_validation_tests_the_innovations():
    t, x, run = relaxation_record(30, seed=5, sigma=0.1)
    shape, covariance = relaxation_moments(t, 0.8, 1.0, 0.09)
    factor, errors = np.linalg.cholesky(covariance + 0.01 * np.eye(30)), x - LEVEL * shape
    result = mf.validate(linear_fit(), run)
    innovations = np.diag(factor) * linalg.solve_triangular(factor, errors, lower=True)
    assert result.points["residual"].to_numpy() == pytest.approx(innovations, abs=1e-6)
    squares = errors @ np.linalg.solve(factor @ factor.T + LEVEL_ERROR**2 * np.outer(shape, shape), errors)
    assert result.table["p_value"].item() == pytest.approx(stats.chi2.sf(squares, 30), rel=1e-4)
    assert mf.validate(full_fit(), run.replace(data={"t": t, "x": 2 * x})).missed
    with pytest.raises(mf.DataError, match="cannot take censored values"):
        mf.validate(full_fit(), run.replace(data={"t": [1, 2], "x": ["<1", 2]}))


@pytest.mark.parametrize("options", [{}, {"by": "row", "folds": 2}])
def test_cross_validation_takes_local_parameters(options):
    data = [drawn(*relaxation_moments(T[:15], 0.8, 2, 0.09, j), 0.1, j) for j in range(3)]
    runs = [mf.Experiment({"t": T[:15], "x": x}, sigma=0.1) for x in data]
    fit = mf.estimate(relaxation(k=0.8), runs, {"level": 1, "x": mf.Parameter(1, local=True)}, drift=["x"])
    result = mf.cross_validate(fit, **options)
    assert len(result.points) == 45 and not result.missed


def test_rivals_with_and_without_drift_are_compared_by_their_likelihoods():
    run, model = RUN.replace(sigma=0.1), relaxation(k=0.8)
    with pytest.warns(mf.MechfitWarning, match="as large as sigma allows"):
        fits = {"known": linear_fit(), "none": mf.estimate(model, run, ["level"])}
    fits["estimated"] = mf.estimate(model, run, ["level"], drift=["x"])
    table = mf.discriminate(fits).table
    plain = SHAPE * (SHAPE @ X) / (SHAPE @ SHAPE)
    expected = [log_density(X, LEVEL * SHAPE, COVARIANCE, 0.1), log_density(X, plain, 0 * COVARIANCE, 0.1)]
    assert table.loc[["known", "none"], "log_likelihood"].tolist() == pytest.approx(expected, abs=1e-3)
    assert table.loc[list(fits), "n_parameters"].tolist() == [1, 1, 2] and table.index[-1] == "none"


def test_criticism_is_of_the_innovations():
    factor = np.linalg.cholesky(NOISE)
    criticism = mf.criticize(linear_fit())
    whitened = linalg.solve_triangular(factor, X - LEVEL * SHAPE, lower=True)
    assert criticism.points["standardized"].to_numpy() == pytest.approx(whitened, abs=1e-5)
    assert np.isnan(criticism.p_value) and "drift" in criticism.source


def test_identifiability_of_a_fit_on_a_bound():
    parameters = {"level": mf.Parameter(1, bounds=(0, 1.9))}
    fit = mf.estimate(relaxation(k=0.8), RUN.replace(sigma=0.1), parameters, drift={"x": 0.09})
    with pytest.warns(mf.MechfitWarning, match="held at a limit"):
        assert mf.identifiability(fit).table.loc["level", "relative_error"] == pytest.approx(LEVEL_ERROR / 1.9)


def test_a_belief_overrides_the_fitted_drift():
    filtered = mf.kalman_filter(linear_fit(), RUN, {"x": mf.Belief(0, 0, 0.2)})
    assert filtered.log_likelihood == pytest.approx(
        log_density(X, *relaxation_moments(T, 0.8, LEVEL, 0.2), 0.1), abs=1e-4
    )


def test_a_saved_fit_is_solved_again_with_its_noise(tmp_path):
    mf.save(full_fit(), tmp_path / "fit.json")
    again = mf.load(tmp_path / "fit.json", model=relaxation())
    pd.testing.assert_frame_equal(again.predict(PLAN), full_fit().predict(PLAN))
    assert again.summary() == full_fit().summary()


@pytest.mark.parametrize(
    "verb",
    [
        lambda fit: mf.propagate(fit, PLAN, samples=4),
        lambda fit: mf.carry(fit, relaxation()),
        lambda fit: mf.optimize(fit, PLAN, {"x": (0, 1)}, minimize="x", starts=1),
        lambda fit: mf.study(fit, PLAN, ["level"], noise=0.1, replicates=2),
    ],
)
def test_what_leaves_the_drift_out_says_so(verb):
    with pytest.warns(mf.MechfitWarning, match="leaves out the (fit's )?drift of 'x'"):
        verb(linear_fit())


@pytest.mark.parametrize(
    "verb",
    [
        lambda fit: mf.identifiability(fit, PLAN),
        lambda fit: fit.to_pyomo(),
        lambda fit: mf.criticize(fit, sigma=0.1),
        lambda fit: mf.discriminate({"a": fit, "b": fit}, resamples=3),
    ],
)
def test_what_cannot_allow_for_the_drift_is_refused(verb):
    with pytest.raises(mf.MechfitError, match="drift"):
        verb(linear_fit())


def test_the_command_line(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "from tests.estimation.drift.references import relaxation\nmodel = relaxation(k=0.8)\ndel relaxation\n"
    )
    pd.DataFrame({"t": T, "x": X}).to_csv(tmp_path / "run.csv", index=False)
    call = ["fit", str(tmp_path / "model.py"), str(tmp_path / "run.csv"), "-p", "level", "--initial", "x=0"]
    assert main([*call, "--sigma", "x=0.1", "--drift", "x=0.09"]) == 0
    assert f"{LEVEL:.5f}" in capsys.readouterr().out
    assert main([*call, "--drift", "x"]) == 0
    assert "sigma[x] =" in capsys.readouterr().out
