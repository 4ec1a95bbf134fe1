"""Inputs and initial values with a sigma, against ODRPACK and against SciPy with the true values as parameters."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg
from scipy.optimize import least_squares

import mechfit as mf
from tests.cases import decay, explicit, ode, params
from tests.simulation.events.references import driven

TIMES = np.array([1.0, 2, 4, 8])


def assert_as_joint_fit(fit, residuals, start):
    """`residuals` takes the parameters and then the true values, in the order of `reconciled`."""
    found = least_squares(residuals, start, "3-point", x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    np.testing.assert_allclose(([*fit.estimates, *fit.reconciled["reconciled"]] - found.x) / errors, 0, atol=2e-3)
    np.testing.assert_allclose([*fit.std_errors, *fit.reconciled["std_error"]], errors, rtol=3e-4)
    assert fit.rss == pytest.approx(2 * found.cost, rel=1e-3)


def test_pearsons_line_with_yorks_weights():
    """The published solution is York's (1966), with the errors of York and others (2004)."""
    table = {
        "x": [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4],
        "y": [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5],
        "sx": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
        "sy": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
    }
    fit = mf.estimate(
        explicit(lambda m: m.a + m.b * m.x, a=1, b=1), mf.Experiment(table, sigma={"x": "sx", "y": "sy"}), ["a", "b"]
    )
    np.testing.assert_allclose(fit.estimates, [5.47991, -0.480533], rtol=2e-6)
    np.testing.assert_allclose(fit.std_errors, [0.29497, 0.057985], rtol=1e-4)
    assert fit.rss == pytest.approx(11.86635, rel=1e-6)


def saturating(count=25, seed=0, noise=0.02):
    random = np.random.default_rng(seed)
    x = np.linspace(0.5, 6, count)
    return x + 0.1 * random.normal(size=count), 2 * x / (1.5 + x) + noise * random.normal(size=count)


def test_a_curve_against_odrpack():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        odr = pytest.importorskip("scipy.odr")
    x, y = saturating()
    peer = odr.ODR(
        odr.RealData(x, y, 0.1, 0.02), odr.Model(lambda p, x: p[0] * x / (p[1] + x)), [1, 1], sstol=1e-15, partol=1e-15
    )
    peer.set_job(deriv=1)
    found = peer.run()
    run = mf.Experiment({"x": x, "y": y}, sigma={"x": 0.1, "y": 0.02})
    fit = mf.estimate(explicit(lambda m: m.a * m.x / (m.b + m.x), a=1, b=1), run, ["a", "b"])
    np.testing.assert_allclose(fit.estimates, found.beta, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, found.cov_beta, rtol=1e-3)
    np.testing.assert_allclose(fit.reconciled["reconciled"], found.xplus, rtol=1e-5)


def test_an_implicit_model_whose_input_is_a_free_variable():
    x, y = saturating()
    m = pyo.ConcreteModel()
    params(m, a=1, b=1)
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y * (m.b + m.x) == m.a * m.x)
    fit = mf.estimate(m, mf.Experiment({"x": x, "y": y}, responses=["y"], sigma={"x": 0.1, "y": 0.02}), ["a", "b"])
    assert_as_joint_fit(
        fit, lambda p: np.append((p[0] * p[2:] / (p[1] + p[2:]) - y) / 0.02, (p[2:] - x) / 0.1), [2, 1.5, *x]
    )


def test_an_unknown_noise_is_not_shrunk_and_the_slope_is_not_flattened():
    random = np.random.default_rng(0)
    true = random.uniform(0, 3, 4000)
    run = mf.Experiment(
        {"x": true + 0.3 * random.normal(size=4000), "y": 2 * true + 0.6 * random.normal(size=4000)}, sigma={"x": 0.3}
    )
    fit = mf.estimate(explicit(lambda m: m.a + m.b * m.x, a=1, b=1), run, ["a", "b"])
    assert abs(fit.estimates["b"] - 2) < 3 * fit.std_errors["b"] < 0.06  # least squares gives 1.79
    assert fit.noise["sigma"] == pytest.approx(0.6, rel=0.07)


def test_inputs_that_explain_all_the_scatter():
    x, y = saturating(noise=0.0)
    with pytest.warns(mf.MechfitWarning, match="explain all the scatter"):
        fit = mf.estimate(
            explicit(lambda m: m.a * m.x / (m.b + m.x), a=1, b=1),
            mf.Experiment({"x": x, "y": y}, sigma={"x": 0.2}),
            ["a", "b"],
        )
    inverse = least_squares(lambda p: p[1] * y / (p[0] - y) - x, [2, 1.5])
    np.testing.assert_allclose(fit.estimates, inverse.x, rtol=1e-3)


@pytest.mark.parametrize("as_column", [False, True])
def test_a_condition_of_each_run(as_column):
    random, read = np.random.default_rng(0), np.array([300.0, 310, 320, 330, 340])

    def curves(k, energy, temperatures):
        return np.exp(-k * np.exp(-energy * (1 / temperatures[:, None] - 1 / 320)) * TIMES)

    y = curves(0.3, 6000, read + random.normal(size=5) * (read > 300)) + random.normal(0, 0.005, (5, 4))
    m = ode({"A": lambda m, t: -m.k * pyo.exp(-m.E * (1 / m.T - 1 / 320)) * m.A[t]}, k=0.2, E=5000, T=300)
    runs = [
        mf.Experiment(
            {"t": TIMES, "A": row} | ({"T": [T] * 4} if as_column else {}),
            initial={"A": 1},
            conditions={} if as_column else {"T": T},
            sigma={"A": 0.005} | ({"T": 1.0} if T > 300 else {}),
        )
        for T, row in zip(read, y, strict=True)
    ]
    fit = mf.estimate(m, runs, ["k", "E"])
    assert_as_joint_fit(
        fit,
        lambda p: np.append((curves(*p[:2], np.append(300, p[2:])) - y) / 0.005, p[2:] - read[1:]),
        [0.3, 6000, *read[1:]],
    )
    last = fit.curves.query("experiment == 'run5'")
    assert np.interp(8, last["x"], last["value"]) == pytest.approx(fit.residuals["predicted"].iloc[-1], abs=1e-6)


@pytest.mark.parametrize("source", ["initial", "first sample", "both", "model"])
def test_a_measured_initial_value(source):
    y, m = 1.05 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.01, 4), decay()
    is_sampled = source in ("first sample", "both")
    table = {"t": [0, *TIMES], "A": [1.03 if source == "both" else 1, *y]} if is_sampled else {"t": TIMES, "A": y}
    if source == "model":
        m.A[0].fix(1)
    run = mf.Experiment(
        table, initial={"A": 1} if source in ("initial", "both") else {}, sigma={"A": 0.01, "A(0)": 0.04}
    )
    fit = mf.estimate(m, run, ["k"])
    assert_as_joint_fit(
        fit,
        lambda p: [
            *(p[1] * np.exp(-p[0] * TIMES) - y) / 0.01,
            (p[1] - 1) / 0.04,
            *[(p[1] - 1.03) / 0.01] * (source == "both"),
        ],
        [0.3, 1],
    )
    assert (fit.reconciled["name"].tolist(), fit.notes) == (["A(0)"], ())


@pytest.mark.parametrize("is_ramp", [False, True])
def test_a_record_has_a_true_value_for_each_entry(is_ramp):
    random, times = np.random.default_rng(0), np.arange(9.0)

    def tank(k, u):
        """The exact response to u, from the matrix exponential of (A, u, the slope of u)."""
        step, levels = linalg.expm([[-k, 1, 0], [0, 0, 1], [0, 0, 0]])[0], [0.0]
        for value, slope in zip(u, np.diff(u) * is_ramp, strict=False):
            levels.append(step @ [levels[-1], value, slope])
        return np.array(levels[1:])

    true = 1 + np.sin(times)
    read, y = true + 0.1 * random.normal(size=9), tank(0.5, true) + 0.02 * random.normal(size=8)
    table = {"t": times, "u (ramp)" if is_ramp else "u (steps)": read, "A": [np.nan, *y]}
    m = driven({"A": lambda m, t: m.u[t] - m.k * m.A[t]}, {"u": 0}, k=1.0)
    fit = mf.estimate(m, mf.Experiment(table, initial={"A": 0}, sigma={"A": 0.02, "u": 0.1}), ["k"])
    assert_as_joint_fit(fit, lambda p: np.append((tank(p[0], p[1:]) - y) / 0.02, (p[1:] - read) / 0.1), [0.5, *read])
    assert fit.reconciled["t"].tolist() == times.tolist()


def test_the_input_before_a_steady_start_is_exact():
    y = 1 + 1.1 * (1 - np.exp(-0.5 * TIMES)) + np.random.default_rng(0).normal(0, 0.01, 4)
    m = driven({"A": lambda m, t: m.k * (m.u[t] - m.A[t])}, {"u": 0}, k=1.0)
    run = mf.Experiment({"t": TIMES, "A": y}, steady={"u": 1}, conditions={"u": 2}, sigma={"A": 0.01, "u": 0.1})
    assert_as_joint_fit(
        mf.estimate(m, run, ["k"]),
        lambda p: np.append((p[1] + (1 - p[1]) * np.exp(-p[0] * TIMES) - y) / 0.01, (p[1] - 2) / 0.1),
        [0.5, 2],
    )


def test_the_time_of_a_dose_can_be_uncertain():
    m = decay()
    params(m, when=3.0)

    def curve(k, when):
        return np.exp(-k * TIMES) + (when < TIMES) * np.exp(-k * (TIMES - when))

    y = curve(0.3, 3.2) + np.random.default_rng(0).normal(0, 0.01, 4)
    run = mf.Experiment(
        {"t": TIMES, "A": y}, initial={"A": 1}, events=[mf.Event("when", add={"A": 1})], sigma={"A": 0.01, "when": 0.2}
    )
    assert_as_joint_fit(
        mf.estimate(m, run, ["k"]), lambda p: np.append((curve(*p) - y) / 0.01, (p[1] - 3) / 0.2), [0.3, 3]
    )


def test_profiles_and_the_bootstrap_count_the_errors_of_the_inputs():
    x, y = saturating()
    run = mf.Experiment({"x": x, "y": y}, sigma={"x": 0.1, "y": 0.02})
    fit = mf.estimate(explicit(lambda m: m.a * m.x / (m.b + m.x), a=1, b=1), run, ["a", "b"])

    def least(b):
        return (
            2
            * least_squares(
                lambda p: np.append((p[0] * p[1:] / (b + p[1:]) - y) / 0.02, (p[1:] - x) / 0.1), [2, *x]
            ).cost
        )

    rises = [least(b) - fit.rss for b in mf.profile(fit, "b").intervals().loc["b"]]
    np.testing.assert_allclose(rises, 3.8415, rtol=1e-3)
    np.testing.assert_allclose(mf.bootstrap(fit, 150, method="parametric").samples.std(), fit.std_errors, rtol=0.2)


def test_ipopt_solves_the_written_nlp_to_the_same_estimates():
    x, y = saturating(8)
    run = mf.Experiment({"x": x, "y": y}, sigma={"x": 0.1, "y": 0.02})
    fit = mf.estimate(explicit(lambda m: m.a * m.x / (m.b + m.x), a=1, b=1), run, ["a", "b"])
    written = fit.to_pyomo()
    written.a.set_value(1.5)
    pyo.SolverFactory("mechfit.ipopt").solve(written)
    np.testing.assert_allclose([written.a.value, written.b.value], fit.estimates, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"sigma": {"u": "nothing"}}, "must be a number or a column"),
        ({"sigma": {"u(0)": 1}}, "only a scalar variable"),
        ({"sigma": {"u": 1}, "conditions": {"u": mf.ramp(dict(enumerate(np.sin(np.arange(300.0)))))}}, "can have 200"),
    ],
)
def test_bad_input(options, text):
    m = driven({"A": lambda m, t: m.u[t] - m.k * m.A[t]}, {"u": 0}, k=1.0)
    with pytest.raises(mf.MechfitError, match=text):
        mf.estimate(m, mf.Experiment({"t": TIMES, "A": TIMES}, initial={"A": 0}, **options), ["k"])


def test_a_reading_of_zero_under_a_power_is_adjusted():
    random, true = np.random.default_rng(0), np.array([0.01, 0.05, 0.2, 0.5, 1, 2, 3, 4])
    x, y = np.append(0, random.normal(true[1:], 0.02)), random.normal(2 * true**0.5, 0.03)
    peer = least_squares(
        lambda z: np.append((z[0] * z[2:] ** z[1] - y) / 0.03, (z[2:] - x) / 0.02), [2, 0.5, *true], bounds=(0, 9)
    )
    run = mf.Experiment({"x": x, "y": y}, sigma={"x": 0.02, "y": 0.03})
    fit = mf.estimate(explicit(lambda m: m.a * m.x**m.n, a=1, n=1), run, ["a", "n"])
    np.testing.assert_allclose([*fit.estimates, *fit.reconciled["reconciled"]], peer.x, rtol=1e-3)
