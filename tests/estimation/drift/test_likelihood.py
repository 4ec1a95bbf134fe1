"""`estimate(..., drift=...)` against likelihoods that share no code with it. All data but the Nile's are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy import optimize, stats

import mechfit as mf
from tests.cases import decay, explicit, ode, params, reference, series
from tests.estimation.drift.references import (
    drawn,
    linear_moments,
    log_density,
    maximised,
    relaxation,
    relaxation_moments,
    relaxation_record,
    scalar_filter,
)
from tests.simulation.events.references import driven

T, X, RUN = relaxation_record(seed=1)


def agrees(fit, log_likelihood, start, noise=("drift[x]", "sigma[x]"), log_prior=lambda *_: 0.0):
    """The fit is at SciPy's maximum. The function takes the estimates and then the noise."""
    best, errors, height = maximised(lambda *values: log_likelihood(*values) + log_prior(*values), start)
    count = len(fit.estimates)
    assert (np.abs(np.append(fit.estimates, fit.noise[list(noise)]) - best) < 1e-3 * errors).all()
    assert fit.std_errors.to_numpy() == pytest.approx(errors[:count], rel=1e-3)
    assert fit.log_likelihood == pytest.approx(height - log_prior(*best), abs=1e-4)


def of_record(k, level, drift, sigma):
    return log_density(X, *relaxation_moments(T, k, level, drift), sigma)


def nile():
    table = pd.read_csv(reference("nile.csv"))
    model = ode({"level": lambda m, t: 0}, end=100, gain=1.0)
    model.volume = pyo.Expression(model.t, rule=lambda m, t: m.gain * m.level[t])
    return model, {"t": table["year"] - 1871, "volume": table["volume"]}


def test_the_nile_has_the_variances_of_durbin_and_koopman():
    model, table = nile()
    run = mf.Experiment(table, initial={"level": 0}, sigma={"level(0)": 1e7**0.5})
    fit = mf.estimate(model, run, {"gain": mf.Parameter(1, bounds=(1, 1))}, drift="level")
    assert [fit.noise["sigma[volume]"] ** 2, fit.noise["drift[level]"]] == pytest.approx([15099, 1469.1], rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-641.5856, abs=1e-4)


def test_the_nile_with_an_estimated_first_level_agrees_with_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model, table = nile()
    peer = UnobservedComponents(table["volume"].to_numpy(float), "local level", loglikelihood_burn=0)

    def log_likelihood(level, drift, sigma):
        peer.ssm.initialize_known(np.array([level]), np.zeros((1, 1)))
        return peer.loglike(np.array([sigma**2, drift]))

    fit = mf.estimate(model, mf.Experiment(table), {"level": 1000}, drift=["level"])
    agrees(fit, log_likelihood, [1100, 1300, 120], ("drift[level]", "sigma[volume]"))


@pytest.mark.parametrize("method", ["auto", "simultaneous", "sequential"])
def test_an_ornstein_uhlenbeck_process(method):
    fit = mf.estimate(relaxation(), RUN, {"k": mf.Parameter(5, log=True), "level": 1}, drift=["x"], method=method)
    agrees(fit, of_record, [1, 2, 0.1, 0.1])
    assert fit.hessian == "exact"
    errors = maximised(of_record, [1, 2, 0.1, 0.1])[1]
    assert f"drift[x] {errors[2]:.3g}, sigma[x] {errors[3]:.3g}" in fit.notes[-1]


@pytest.mark.parametrize(("size", "clock"), [(1e-9, 1e3), (1e7, 1e-4)])
def test_the_units_do_not_matter(size, clock):
    run = mf.Experiment({"t": clock * T, "x": size * X}, initial={"x": 0})
    fit = mf.estimate(relaxation(1 / clock, size), run, ["k", "level"], drift=["x"])
    best = maximised(of_record, [1, 2, 0.1, 0.1])[0] * [1 / clock, size, size**2 / clock, size]
    assert np.append(fit.estimates, fit.noise) == pytest.approx(best, rel=1e-4)


def test_what_is_known_stays_known():
    model, names = relaxation(), ["k", "level"]
    fit = mf.estimate(model, RUN.replace(sigma=0.1), names, drift={"x": None})
    agrees(fit, lambda *values: of_record(*values, 0.1), [1, 2, 0.1], ["drift[x]"])
    assert fit.sigma_is_known and list(fit.noise.index) == ["drift[x]"]
    fit = mf.estimate(model, RUN, names, drift={model.x: 0.09})
    agrees(fit, lambda k, level, sigma: of_record(k, level, 0.09, sigma), [1, 2, 0.1], ["sigma[x]"])
    assert fit.noise["drift[x]"] == 0.09
    fit = mf.estimate(model, RUN.replace(sigma=0.1), names, drift={"x": 0.09})
    agrees(fit, lambda *values: of_record(*values, 0.09, 0.1), [1, 2], [])
    assert fit.quantile() == pytest.approx(stats.norm.ppf(0.975))


def test_per_response_takes_a_sigma_as_a_relative_weight():
    with pytest.warns(mf.MechfitWarning, match="only as a relative weight"):
        fit = mf.estimate(relaxation(), RUN.replace(sigma=2.0), ["k", "level"], drift=["x"], errors="per_response")
    agrees(fit, lambda *values: of_record(*values[:3], 2 * values[3]), [1, 2, 0.1, 0.05])


def test_two_states_with_gaps_replicates_weights_and_rows_out_of_order():
    times = np.repeat(np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 25)), 2)
    t, states, weights = np.tile(times, 2), np.repeat([0, 1], 50), np.tile([1.0, 4.0], 50)

    def moments(k1, k2, drift_a, drift_b, sigma_a, sigma_b):
        mean, covariance = linear_moments(t, states, np.array([[-k1, 0], [k1, -k2]]), [drift_a, drift_b], [3, 0])
        return mean, covariance, np.where(states, sigma_b, sigma_a) / np.sqrt(weights)

    truth = [0.7, 0.2, 0.01, 0.02, 0.05, 0.08]
    y, kept = drawn(*moments(*truth), seed=0), np.arange(100) % 7 > 0
    a, b = np.where(kept, y, np.nan).reshape(2, -1)
    table = pd.DataFrame({"t": times, "B": b, "A": a, "w": weights[:50]}).sample(frac=1, random_state=0)
    fit = mf.estimate(
        series(), mf.Experiment(table, initial={"A": 3, "B": 0}, weights="w"), ["k1", "k2"], drift=["A", "B"]
    )

    def log_likelihood(*values):
        mean, covariance, sigmas = moments(*values)
        return log_density(y[kept], mean[kept], covariance[np.ix_(kept, kept)], sigmas[kept])

    agrees(fit, log_likelihood, truth, ("drift[A]", "drift[B]", "sigma[A]", "sigma[B]"))


def test_drift_in_a_state_that_is_not_measured():
    t = np.linspace(0.2, 12, 60)

    def moments(k1, drift):
        return linear_moments(t, np.ones(60, int), np.array([[-k1, 0], [k1, -0.2]]), [drift, 0], [3, 0])

    y = drawn(*moments(0.7, 0.01), 0.02, seed=0)
    fit = mf.estimate(series(k2=0.2), mf.Experiment({"t": t, "B": y}, initial={"A": 3, "B": 0}), ["k1"], drift=["A"])
    agrees(fit, lambda k, q, sigma: log_density(y, *moments(k, q), sigma), [0.7, 0.01, 0.02], ("drift[A]", "sigma[B]"))


def test_runs_with_groups_a_known_value_initial_values_and_a_prior():
    t, levels, starts = T[:20], [2.0, 2.0, 3.0, 1.5], [0.5, 1.0, 0.8, 4.0]
    data = [drawn(*relaxation_moments(t, 0.8, levels[j], 0.04, starts[j]), 0.1, j) for j in range(4)]
    runs = [mf.Experiment({"t": t, "x": x}, name=name) for name, x in zip("abcd", data, strict=True)]
    runs[3] = runs[3].replace(conditions={"level": 1.5})
    parameters = {
        "k": mf.Parameter(1, prior=(0.6, 0.2)),
        "level": mf.Parameter(1, local={"a": "p", "b": "p", "c": "q", "d": None}),
        "x": mf.Parameter(1, local=True, log=True),
    }

    def log_likelihood(k, p, q, *rest):
        own = zip(data, [p, p, q, 1.5], rest, strict=False)
        return sum(log_density(x, *relaxation_moments(t, k, level, rest[4], x0), rest[5]) for x, level, x0 in own)

    fit = mf.estimate(relaxation(), runs, parameters, drift=["x"])
    agrees(fit, log_likelihood, [0.8, 2, 3, *starts, 0.04, 0.1], log_prior=lambda k, *_: -(((k - 0.6) / 0.2) ** 2) / 2)


def test_a_sigma_on_the_initial_value_is_its_variance_at_the_start():
    fit = mf.estimate(relaxation(), RUN.replace(sigma={"x(0)": 0.3}), ["k", "level"], drift=["x"])
    agrees(fit, lambda k, mu, q, s: log_density(X, *relaxation_moments(T, k, mu, q, 0, 0.09), s), [1, 2, 0.1, 0.1])


def test_a_bound_holds_its_parameter():
    fit = mf.estimate(relaxation(), RUN, {"k": mf.Parameter(0.2, bounds=(0, 0.4)), "level": 1}, drift=["x"])
    best, errors, _ = maximised(lambda *values: of_record(0.4, *values), [2, 0.1, 0.1])
    assert fit.active_bounds == ["k"]
    assert [fit.estimates["level"], fit.std_errors["level"]] == pytest.approx([best[0], errors[0]], rel=1e-3)


@pytest.mark.parametrize("is_equation", [True, False])
def test_a_constraint_among_the_parameters(is_equation):
    model = relaxation(k=0.5)
    model.tie = pyo.Constraint(expr=model.k * model.level == 1 if is_equation else model.k * model.level <= 1)
    fit = mf.estimate(model, RUN, ["k", "level"], drift=["x"])
    best, errors, height = maximised(lambda k, *noise: of_record(k, 1 / k, *noise), [0.5, 0.1, 0.1])
    assert fit.estimates.tolist() == pytest.approx([best[0], 1 / best[0]], rel=1e-4)
    assert [fit.std_errors["k"], fit.log_likelihood] == pytest.approx([errors[0], height], rel=1e-3)
    assert fit.active_constraints == ["tie"] and fit.n_parameters == 1


def test_an_input_a_dose_of_unknown_size_and_a_steady_start():
    model = driven({"x": lambda m, t: -m.k * (m.x[t] - m.gain * m.u[t])}, {"u": 0}, k=1.0, gain=1.0, dose=1.0)
    t = T[:40]

    def moments(k, gain, dose, drift):
        mean = gain * (1 + (t > 2) * -np.expm1(-k * (t - 2))) + dose * (t > 7) * np.exp(-k * (t - 7))
        return mean, relaxation_moments(t, k, 0, drift)[1]

    x = drawn(*moments(0.8, 2, 1.5, 0.1), 0.1, seed=1)
    run = mf.Experiment(
        {"t": t, "x": x}, conditions={"u": {0: 1, 2: 2}}, steady=True, events=[mf.Event(7, add={"x": "dose"})]
    )
    fit = mf.estimate(model, run, ["k", "gain", "dose"], drift=["x"])
    agrees(fit, lambda *values: log_density(x, *moments(*values[:4]), values[4]), [0.8, 2, 1.5, 0.03, 0.1])


def second_order_tank(is_implicit):
    if not is_implicit:
        return ode({"x": lambda m, t: m.feed - m.k * m.x[t] ** 2}, k=1.0, feed=1.0)
    m = ode({}, k=1.0, feed=1.0)
    m.x, m.r = pyo.Var(m.t), pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed - m.k * m.r[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] + m.r[t] ** 3 == m.x[t] ** 2 + m.x[t] ** 6)
    return m


@pytest.mark.parametrize("is_implicit", [False, True])
def test_a_nonlinear_reactor_agrees_with_another_filter_and_with_kalman_filter(is_implicit):
    random, t, path = np.random.default_rng(3), np.arange(1, 41) / 5, [3.0]
    for kick in random.normal(size=2000) * np.sqrt(0.02 * 0.004):
        path.append(path[-1] + 0.004 * (0.6 - 0.5 * path[-1] ** 2) + kick)
    x = np.array(path[50::50]) + 0.04 * random.normal(size=40)
    model, run = second_order_tank(is_implicit), mf.Experiment({"t": t, "x": x}, initial={"x": 3})
    fit = mf.estimate(model, run, ["k", "feed"], drift=["x"])

    def log_likelihood(k, feed, *noise):
        return scalar_filter(t, x, lambda c: feed - k * c**2, lambda c: -2 * k * c, 3.0, *noise)

    agrees(fit, log_likelihood, [0.5, 0.6, 0.02, 0.04])
    beliefs, sigma = {"x": mf.Belief(3, 0, fit.noise["drift[x]"])}, fit.noise["sigma[x]"]
    by_hand = mf.kalman_filter(model, run.replace(sigma=sigma), beliefs, values=dict(fit.estimates))
    for filtered in (by_hand, mf.kalman_filter(fit, run, {})):
        assert filtered.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
        assert filtered.innovations["x"].to_numpy() == pytest.approx(fit.residuals["residual"], abs=1e-5)


def test_a_model_that_runs_away_without_the_filter(tmp_path):
    """A controller holds x near an unstable point. With its recorded moves alone, a simulation reaches infinity."""
    random, t, state, x, u = np.random.default_rng(1), np.arange(1, 81) / 4, 1.0, [], [0.0]
    for _ in t:
        for kick in random.normal(size=25) * np.sqrt(0.01 * 0.01):
            state += 0.01 * (state**3 / 3 + state - 4 / 3 + u[-1]) + kick
        x.append(state + 0.02 * random.normal())
        u.append(-3.5 * (x[-1] - 1))
    model = driven({"x": lambda m, t: m.x[t] ** 3 / 3 + m.x[t] - m.a + m.u[t]}, {"u": 0}, a=1.2)
    run = mf.Experiment({"t": t, "x": x}, conditions={"u": pd.Series(u, [0, *t])}, initial={"x": 1}, sigma=0.02)
    with pytest.warns(mf.MechfitWarning, match="cannot be simulated through the record"):
        fit = mf.estimate(model, run, ["a"], drift=["x"])

    def log_likelihood(a, drift):
        return scalar_filter(t, np.array(x), lambda c: c**3 / 3 + c - a, lambda c: c**2 + 1, 1, drift, 0.02, u[:-1])

    agrees(fit, log_likelihood, [1.3, 0.01], ["drift[x]"])
    mf.write_report(fit, tmp_path / "report.html")


def test_no_drift_is_the_ordinary_fit():
    plain, zero = (mf.estimate(relaxation(), RUN, ["k", "level"], drift=drift) for drift in (None, {"x": 0}))
    assert zero.summary() == plain.summary()


def test_a_drift_of_zero_is_an_answer_with_wider_intervals_than_least_squares():
    x = 2 * -np.expm1(-0.8 * T) + 0.1 * (-1) ** np.arange(len(T))
    with pytest.warns(mf.MechfitWarning, match="drift of 'x' is estimated as zero"):
        fit = mf.estimate(relaxation(k=0.8), mf.Experiment({"t": T, "x": x}, initial={"x": 0}), ["level"], drift=["x"])
    shape = -np.expm1(-0.8 * T)
    (level,), (rss,), *_ = np.linalg.lstsq(shape[:, None], x)
    half_width = stats.t.ppf(0.975, len(T) - 1) * np.sqrt(rss / (len(T) - 1) / (shape @ shape))
    assert fit.noise.tolist() == pytest.approx([0, np.sqrt(rss / len(T))], rel=1e-5)
    assert fit.std_errors["level"] == pytest.approx(np.sqrt(rss / len(T) / (shape @ shape)), rel=1e-5)
    assert fit.estimates["level"] == pytest.approx(level, rel=1e-7)
    assert half_width < fit.intervals().loc["level", "upper"] - level


def test_a_known_drift_that_is_next_to_nothing_gives_the_intervals_of_students_t():
    fit = mf.estimate(
        relaxation(k=0.8), mf.Experiment({"t": T[:8], "x": X[:8]}, initial={"x": 0}), ["level"], drift={"x": 1e-12}
    )
    shape = -np.expm1(-0.8 * T[:8])
    (level,), (rss,), *_ = np.linalg.lstsq(shape[:, None], X[:8])
    half_width = stats.t.ppf(0.975, 7) * np.sqrt(rss / 7 / (shape @ shape))
    assert (fit.intervals().loc["level"] - level).tolist() == pytest.approx([-half_width, half_width], rel=1e-3)


def test_a_sigma_of_zero_is_an_answer():
    t, x, run = relaxation_record(seed=0, sigma=1e-4)
    assert (
        optimize.approx_fprime([0.0], lambda v: log_density(x, *relaxation_moments(t, 0.8, 2, 0.09), v[0] ** 0.5)) < 0
    )
    with pytest.warns(mf.MechfitWarning, match="sigma of 'x' is estimated as zero: the drift explains"):
        fit = mf.estimate(relaxation(), run, ["k", "level"], drift=["x"])
    agrees(fit, lambda *values: log_density(x, *relaxation_moments(t, *values), 0.0), [1, 2, 0.1], ["drift[x]"])
    assert fit.noise["sigma[x]"] < 1e-6


def test_a_likelihood_without_a_bound_is_named():
    t, x, _ = relaxation_record(seed=0, sigma=1e-4)
    run = mf.Experiment({"t": [0, *t], "x": [0, *x]})
    with pytest.warns(mf.MechfitWarning, match="the log likelihood has no bound"):
        fit = mf.estimate(relaxation(), run, {"k": 1, "level": 1, "x": 0.2}, drift=["x"])
    best = maximised(lambda *values: log_density(x, *relaxation_moments(t, *values), 0.0), [1, 2, 0.1])[0]
    assert fit.estimates.tolist() == pytest.approx([*best[:2], 0], abs=1e-3)


def test_exact_data_give_the_truth():
    run = mf.Experiment({"t": T[:20], "A": np.exp(-0.7 * T[:20])}, initial={"A": 1})
    with pytest.warns(mf.MechfitWarning, match="estimated as zero"):
        assert mf.estimate(decay(), run, ["k"], drift=["A"]).estimates["k"] == pytest.approx(0.7, rel=1e-6)


def test_a_ridge_is_named():
    model = ode({"x": lambda m, t: -m.a * m.b * (m.x[t] - m.level)}, a=2.0, b=0.3, level=1.0)
    with pytest.warns(mf.MechfitWarning, match=r"a ?[·*] ?b"):
        fit = mf.estimate(model, RUN, ["a", "b", "level"], drift=["x"])
    best, errors, _ = maximised(of_record, [1, 2, 0.1, 0.1])
    assert fit.estimates["a"] * fit.estimates["b"] == pytest.approx(best[0], rel=1e-4)
    assert fit.std_errors.tolist() == pytest.approx([np.inf, np.inf, errors[1]], rel=1e-3)


def test_a_parameter_without_effect_stays_at_its_start():
    params(model := relaxation(), idle=1.0)
    with pytest.warns(mf.MechfitWarning, match="do not determine 'idle'"):
        fit = mf.estimate(model, RUN, ["k", "level", "idle"], drift=["x"])
    assert fit.estimates["idle"] == 1
    assert fit.std_errors.tolist() == pytest.approx([*maximised(of_record, [1, 2, 0.1, 0.1])[1][:2], np.inf], rel=1e-3)


def test_drifts_that_cannot_be_told_apart_are_named():
    model = ode(
        {name: lambda m, t, name=name: -m.k * (m.component(name)[t] - m.level / 2) for name in "AB"}, k=1, level=1
    )
    model.x = pyo.Expression(model.t, rule=lambda m, t: m.A[t] + m.B[t])
    with pytest.warns(mf.MechfitWarning, match=r"do not determine 'drift\[A\]'"):
        fit = mf.estimate(model, RUN.replace(initial={"A": 0, "B": 0}), ["k", "level"], drift=["A", "B"])
    assert fit.std_errors.to_numpy() == pytest.approx(maximised(of_record, [1, 2, 0.1, 0.1])[1][:2], rel=1e-3)


def test_known_noise_that_is_far_too_small_is_named():
    with pytest.warns(mf.MechfitWarning, match="innovations of 'x' are .* times as large"):
        mf.estimate(relaxation(), RUN.replace(sigma=0.01), ["k", "level"], drift={"x": 1e-3})


def test_several_starts_and_a_mesh():
    with pytest.warns(mf.MechfitWarning, match="mesh that was given has no effect"):
        fit = mf.estimate(relaxation(), RUN, ["k", "level"], drift=["x"], starts=3, mesh=5)
    agrees(fit, of_record, [1, 2, 0.1, 0.1])


def test_a_search_that_is_cut_short_is_no_answer():
    with pytest.raises(mf.SolveError, match="did not converge"):
        mf.estimate(relaxation(), RUN, ["k", "level"], drift=["x"], solver_options={"max_iter": 0})


def with_formula():
    model = relaxation()
    params(model, s=0.1)
    return {"model": model, "experiments": RUN.replace(sigma={"x": "s"})}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"drift": ["y"]}, "'y'"),
        (lambda: {"drift": ["k"]}, "'k' has none"),
        (lambda: {"drift": True}, "name or a list"),
        (lambda: {"drift": [0.1]}, "names of states"),
        (lambda: {"drift": {"x": -1}}, r"drift\['x'\]"),
        (lambda: {"drift": {"x": np.nan}}, r"drift\['x'\]"),
        (lambda: {"errors": {"x": "log"}, "experiments": RUN.replace(data={"t": T, "x": X + 1})}, "errors='log'"),
        (lambda: {"experiments": RUN.replace(sigma={"level": 0.1})}, "a sigma on the input 'level'"),
        (lambda: {"experiments": RUN.replace(data={"t": T[:3], "x": ["<0.1", 1, 2]})}, "censored values of 'x'"),
        (lambda: {"experiments": RUN.replace(data={"t": [1, 2, np.inf], "x": [1, 2, 2]})}, "row at t = inf"),
        (lambda: {"experiments": [RUN, RUN], "parameters": {"k": mf.Parameter(random=True)}}, "random effect of 'k'"),
        (with_formula, "formula for the noise of 'x'"),
        (
            lambda: {"model": explicit(lambda m: m.k * m.x, k=1), "experiments": mf.Experiment({"x": T, "y": X})},
            "no differential equation",
        ),
        (
            lambda: {
                "model": series(),
                "experiments": mf.Experiment({"t": T, "A": X}, initial={"A": 1, "B": 0}),
                "parameters": ["k1"],
                "drift": ["B"],
            },
            "No measurement depends on 'B'",
        ),
    ],
)
def test_what_the_filter_cannot_take_is_refused_by_name(changes, message):
    with pytest.raises(mf.MechfitError, match=message):
        mf.estimate(**{"model": relaxation(), "experiments": RUN, "parameters": ["k"], "drift": ["x"]} | changes())
