"""Posteriors with long tails, curved valleys, several minima and equations, against closed forms and quadrature.

All the data but the BOD table are synthetic.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import special, stats

import mechfit as mf
from mechfit.estimation.uncertainty import mcmc
from mechfit.estimation.uncertainty.mcmc_diagnostics import effective_size, tail_effective_size
from mechfit.estimation.uncertainty.sampling import warm_up
from tests.cases import batch, explicit, params, series, series_data, series_exact

DAYS, DEMAND = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])  # Bates and Watts (1988), A1.4
X = np.linspace(0, 1, 8)
NOISE = np.random.default_rng(0).normal(size=8)


def distance(draws, grid, density):
    """Kolmogorov's distance of some draws from a density on an even grid. It is about 0.014 for 4,000 exact draws."""
    return stats.kstest(draws, lambda x: np.interp(x, grid, (density.cumsum() - density / 2) / density.sum())).statistic


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def bod(parameters):
    model = explicit(lambda m: m.a * (1 - pyo.exp(-m.k * m.x)), a=20, k=0.5)
    return mf.estimate(model, mf.Experiment({"x": DAYS, "y": DEMAND}), parameters)


@pytest.mark.parametrize("seed", range(3))
def test_both_tails_of_the_bod_posterior(seed):
    fit = bod({"a": mf.Parameter(bounds=(0, 60)), "k": mf.Parameter(bounds=(0, 6))})
    a, k = midpoints(0, 60, 300), midpoints(0, 6, 600)
    density = np.sum((DEMAND - a[:, None, None] * (1 - np.exp(-k[:, None] * DAYS))) ** 2, axis=2) ** -3.0
    density /= density.sum()
    draws = mf.sample(fit, 20000, seed=seed).samples
    assert (draws.k > 4).mean() == pytest.approx(density[:, k > 4].sum(), rel=0.12)
    assert (draws.a > 35).mean() == pytest.approx(density[a > 35].sum(), rel=0.25)
    assert distance(draws.k, k, density.sum(axis=0)) < 0.015


@pytest.mark.filterwarnings("ignore:The (effective|chains)")
@pytest.mark.parametrize("how", [None, mf.Parameter(log=True)])
def test_an_improper_posterior_is_named(how):
    with pytest.warns(mf.MechfitWarning, match="improper: the data set no limit to .*'k'"):
        mf.sample(bod({"a": mf.Parameter(bounds=(0, 60)), "k": how}), 500)


@pytest.mark.filterwarnings("ignore:The (effective|chains)")
def test_a_valley_that_never_closes_is_named():
    """For a large a, the data fix a·k. The valley's width is then as 1/a, whose integral diverges."""
    with pytest.warns(mf.MechfitWarning, match="improper: the data set no limit to 'a'"):
        mf.sample(bod({"a": None, "k": mf.Parameter(bounds=(0, 6))}), 2000)


def test_a_tail_as_heavy_as_cauchys_is_proper():
    fit = mf.estimate(
        explicit(lambda m: m.a + m.b * m.x, a=1, b=1), mf.Experiment({"x": X[:3], "y": NOISE[:3]}), ["a", "b"]
    )
    line = stats.linregress(X[:3], NOISE[:3])
    assert stats.kstest(mf.sample(fit).samples.b, stats.cauchy(line.slope, line.stderr).cdf).statistic < 0.035


def test_nothing_to_sample_is_refused():
    fit = bod({"a": mf.Parameter(20, (20, 20))})
    with pytest.raises(mf.DataError, match="fixed by its bounds"):
        mf.sample(fit)


def test_a_low_plateau_is_found_without_a_visit():
    """As k grows the misfit levels off at χ² = 20, where the density is e⁻¹⁰ of its peak for ever."""
    run = mf.Experiment({"x": [1.0], "y": [0.5]}, sigma=0.5 / 20**0.5)
    fit = mf.estimate(explicit(lambda m: pyo.exp(-m.k * m.x), k=1), run, ["k"])
    with pytest.warns(mf.MechfitWarning) as caught:
        mf.sample(fit, 100)
    assert "improper" in str(caught[0].message)


def test_the_curved_valley_of_an_uncentred_arrhenius_law():
    """Given E the law is linear in k0, which can be integrated out. The posterior of k0 spans four decades."""
    temperatures, sigma = np.linspace(300, 330, 8), 0.02
    y = 1e9 * np.exp(-7200 / temperatures) + sigma * NOISE
    model = explicit(lambda m: m.k0 * pyo.exp(-m.E / m.x), k0=1e9, E=7200)
    how = {"k0": None, "E": mf.Parameter(bounds=(0, 15000))}
    fit = mf.estimate(model, mf.Experiment({"x": temperatures, "y": y}, sigma=sigma), how)
    energies = midpoints(0, 15000, 4000)
    shapes = np.exp(-energies[:, None] / temperatures)
    norms = np.linalg.norm(shapes, axis=1)
    density = np.exp(((shapes @ y / norms) ** 2 - y @ y) / sigma**2 / 2) / norms
    draws = mf.sample(fit).samples
    assert distance(draws.E, energies, density) < 0.035
    assert draws.k0.quantile(0.99) > 1e4 * draws.k0.quantile(0.01)


def test_twenty_parameters_in_groups():
    """Each run has its own two parameters, so the posterior of each pair is a quadrature."""
    random, x = np.random.default_rng(1), np.linspace(0.3, 6, 8)
    tables = [1 - np.exp(-0.7 * x) + 0.05 * random.normal(size=8) for _ in range(10)]
    own = mf.Parameter(local=True, bounds=(0, 4))
    model = explicit(lambda m: m.a * (1 - pyo.exp(-m.k * m.x)), a=1, k=0.5)
    fit = mf.estimate(model, [mf.Experiment({"x": x, "y": y}, sigma=0.05) for y in tables], {"a": own, "k": own})
    draws, a, k = mf.sample(fit).samples, midpoints(0.5, 2, 150), midpoints(0, 4, 400)
    for number, y in enumerate(tables, 1):
        density = np.exp(-np.sum((y - a[:, None, None] * (1 - np.exp(-k[:, None] * x))) ** 2, axis=2) / 0.005)
        assert distance(draws[f"k@run{number}"], k, density.sum(axis=0)) < 0.045


def test_local_moves_leave_the_posterior_as_it_is(monkeypatch):
    monkeypatch.setattr(warm_up, "_PERIODS", ((-1.0, 8),))
    monkeypatch.setattr(mcmc, "GENEROUS", warm_up.FRUGAL._replace(rounds=(480, 480), correlation_times=1))
    model = explicit(lambda m: m.a + m.b * m.x, a=1, b=1)
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": 1 + X + NOISE}), {"a": mf.Parameter(bounds=(-99, 99)), "b": 1})
    line = stats.linregress(X, 1 + X + NOISE)
    assert stats.kstest(mf.sample(fit).samples.b, stats.t(6, line.slope, line.stderr).cdf).statistic < 0.035


def test_the_tail_effective_size_sees_a_chain_that_sticks_far_out():
    chains = np.random.default_rng(0).normal(size=(4, 2000))
    assert tail_effective_size(chains) == pytest.approx(8000, rel=0.1)
    chains[:, 500:560] = 3.0
    assert tail_effective_size(chains) < 400 < effective_size(chains)


def two_modes(sigma=0.05):
    """a² is measured as 1 when a > 0, and 9a² when a < 0. So the modes at 1 and −1/3 have the weights 3/4 and 1/4."""
    model = explicit(lambda m: (2 * m.a - abs(m.a)) ** 2 + m.b * m.x, a=1, b=1)
    run = mf.Experiment({"x": [-1, 1], "y": [0.5, 1.5]}, sigma=sigma)
    with pytest.warns(mf.MechfitWarning, match="about as well"):
        return mf.estimate(model, run, {"a": mf.Parameter(bounds=(-2, 2)), "b": 1}, starts=6)


@pytest.mark.parametrize("sigma", [0.05, 1e-5])
def test_two_modes_have_their_weights(sigma):
    assert (mf.sample(two_modes(sigma)).samples.a > 0).mean() == pytest.approx(0.75, abs=0.025)


def test_a_minimum_that_is_not_sampled_is_named(monkeypatch):
    monkeypatch.setattr(mcmc, "solved_at", lambda *_: None)
    with pytest.warns(mf.MechfitWarning, match=r"never came to minimum 1 \(a = "):
        mf.sample(two_modes(1e-5))


def test_a_profile_names_a_minimum_only_for_the_intervals_that_leave_it_out():
    fit = two_modes()
    with pytest.warns(mf.MechfitWarning, match=r"also allow minimum 1 \(a = .*intervals of 'a' leave out"):
        mf.profile(fit)
    assert not mf.profile(fit, "b").warnings


@pytest.mark.filterwarnings("ignore:1 other minimum")
def test_a_profile_names_a_minimum_only_under_its_threshold():
    """The prior puts the minimum at −1 higher by (2² − 0²)/0.9² = 4.9, between the thresholds of 95% and 99%."""
    run = mf.Experiment({"x": [1], "y": [1]}, sigma=0.01)
    how = {"a": mf.Parameter(bounds=(-2, 2), prior=(1, 0.9))}
    fit = mf.estimate(explicit(lambda m: m.a**2 * m.x, a=1), run, how, starts=6)
    assert not mf.profile(fit).warnings
    with pytest.warns(mf.MechfitWarning, match="also allow minimum 1"):
        mf.profile(fit, level=0.99)


def test_rate_constants_that_swap_under_an_unknown_scale():
    """B is linear in its scale, which can be integrated out of the posterior."""
    data, model = series_data(noise=0.01), series()
    params(model, scale=1.0)
    model.y = pyo.Expression(model.t, rule=lambda m, t: m.scale * m.B[t])
    rate, run = mf.Parameter(bounds=(0.05, 2)), batch(pd.DataFrame({"t": data.t, "y": data.B}), sigma=0.01)
    with pytest.warns(mf.MechfitWarning, match="about as well"):
        fit = mf.estimate(model, run, {"k1": rate, "k2": rate, "scale": 1}, starts=8)
    k1, k2 = midpoints(0.1, 1.1, 400), midpoints(0.1, 1.1, 400) + 1e-4
    shapes, y = series_exact(data.t, k1[:, None, None], k2[:, None])[1], data.B.to_numpy()
    norms = np.linalg.norm(shapes, axis=2)
    density = np.exp(((shapes @ y / norms) ** 2 - y @ y) / 0.01**2 / 2) / norms
    assert distance(mf.sample(fit).samples.k1, k1, density.sum(axis=1)) < 0.035
    with pytest.warns(mf.MechfitWarning, match="also allow minimum 1"):
        mf.profile(fit, "k1")


def blend(*rules, **values):
    """y = a·x + b·(1 − x), under some constraints."""
    model = explicit(lambda m: m.a * m.x + m.b * (1 - m.x), **{"a": 0.6, "b": 0.4} | values)
    model.rules = pyo.ConstraintList()
    for rule in rules:
        model.rules.add(rule(model))
    return model


def sum_is_one(m):
    return m.a + m.b == 1


SHARES = midpoints(0, 1, 2000)
BLENDED = 0.8 * X + 0.2 * (1 - X) + 0.15 * NOISE
MISFITS = SHARES[:, None] * X + (1 - SHARES[:, None]) * (1 - X) - BLENDED


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3])
def test_a_linear_equation_with_a_bound_an_inequality_and_a_prior(log, sigma):
    how = {"a": mf.Parameter(log=log, prior=(0.6, 0.3)), "b": mf.Parameter(log=log, bounds=(0.1, None))}
    model = blend(sum_is_one, lambda m: m.a >= 1.4 * m.b)
    draws = mf.sample(mf.estimate(model, mf.Experiment({"x": X, "y": BLENDED}, sigma=sigma), how)).samples
    rss = np.sum(MISFITS**2, axis=1)
    density = (np.exp(-rss / sigma**2 / 2) if sigma else rss**-4.0) * stats.norm.pdf(SHARES, 0.6, 0.3)
    np.testing.assert_allclose(draws.a + draws.b, 1, rtol=1e-9)
    assert distance(draws.a, SHARES, density * (SHARES < 0.9) * (SHARES > 7 / 12)) < 0.035


@pytest.mark.parametrize("sigma", [0.01, 1.0])
@pytest.mark.parametrize("rule", [lambda m: m.a**2 + m.b**2 == 1, lambda m: pyo.exp(m.a**2) == pyo.exp(1 - m.b**2)])
def test_the_posterior_on_a_circle_is_that_of_von_mises(rule, sigma):
    """With the larger noise it goes all the way round. How the circle is written makes no difference."""
    run = mf.Experiment({"x": [1, 0], "y": [0.6, 0.8]}, sigma=sigma)
    draws = mf.sample(mf.estimate(blend(rule, a=0.8, b=0.6), run, ["a", "b"])).samples
    np.testing.assert_allclose(np.hypot(draws.a, draws.b), 1, rtol=1e-8)
    assert (
        stats.kstest(np.angle((draws.a + 1j * draws.b) / (0.6 + 0.8j)), stats.vonmises(1 / sigma**2).cdf).statistic
        < 0.035
    )


@pytest.mark.parametrize("log", [False, True])
def test_a_flat_prior_is_uniform_along_a_hyperbola(log):
    run, a = mf.Experiment({"x": [1, 0], "y": [2.0, 0.7]}, sigma=[1.0, 0.5][log]), midpoints(0, 8, 4000)
    how = mf.Parameter(log=log, bounds=(1e-3, None))
    fit = mf.estimate(blend(lambda m: m.a * m.b == 1, a=2, b=0.5), run, {"a": how, "b": how})
    density = np.exp(-((a - 2) ** 2 + (1 / a - 0.7) ** 2) / [1.0, 0.5][log] ** 2 / 2) * np.hypot(1, a**-2)
    assert distance(mf.sample(fit).samples.a, a, density) < 0.035


def test_two_equations_and_one_that_pins_a_parameter():
    model = blend(lambda m: m.c == 2, lambda m: m.a + m.b + m.c == 3, c=2)
    posterior = mf.sample(mf.estimate(model, mf.Experiment({"x": X, "y": BLENDED}, sigma=0.05), ["a", "b", "c"]))
    np.testing.assert_allclose(posterior.samples.c, 2)
    assert distance(posterior.samples.a, SHARES, np.exp(-np.sum(MISFITS**2, axis=1) / 0.005)) < 0.035


def test_an_equation_holds_in_each_group():
    runs = [mf.Experiment({"x": X, "y": y}, sigma=0.05) for y in (BLENDED, BLENDED[::-1])]
    draws = mf.sample(mf.estimate(blend(sum_is_one), runs, dict.fromkeys("ab", mf.Parameter(local=True)))).samples
    np.testing.assert_allclose(draws["a@run2"] + draws["b@run2"], 1, rtol=1e-9)
    for name in ("a@run1", "b@run2"):
        assert distance(draws[name], SHARES, np.exp(-np.sum(MISFITS**2, axis=1) / 0.005)) < 0.035


def test_an_equation_with_censored_values():
    run = mf.Experiment({"x": X, "y": [f"<{0.5}" if y < 0.5 else y for y in BLENDED]}, sigma=0.1)
    censored = special.log_ndtr((0.5 - MISFITS - BLENDED) / 0.1)
    density = np.exp(np.where(BLENDED < 0.5, censored, -(MISFITS**2) / 0.02).sum(axis=1))
    fit = mf.estimate(blend(sum_is_one), run, dict.fromkeys("ab", mf.Parameter(bounds=(0, 1))))
    assert distance(mf.sample(fit).samples.a, SHARES, density) < 0.035


@pytest.mark.parametrize("errors", ["log", "huber", "per_response", "determinant", "ar1"])
@pytest.mark.filterwarnings("ignore:.*intervals are")
def test_an_equation_under_each_error_model(errors):
    residuals = np.log1p(MISFITS / BLENDED) if errors == "log" else MISFITS
    density, sigma = np.sum(residuals**2, axis=1) ** -4.0, None
    if errors == "huber":  # the loss is tempered by E ψ² / E ψ′
        inside, mean_square = 2 * stats.norm.cdf(1.345) - 1, stats.norm.expect(lambda z: min(z * z, 1.345**2))
        density, sigma = np.exp(-special.huber(1.345, residuals / 0.1).sum(axis=1) * inside / mean_square), 0.1
    if errors == "ar1":
        phi = midpoints(-1, 1, 200)[:, None]
        innovations = np.sum((residuals[:, 1:] - phi[:, :, None] * residuals[:, :-1]) ** 2, axis=2)
        density = np.sum((residuals[:, 0] ** 2 + innovations / (1 - phi**2)) ** -4.0 * (1 - phi**2) ** -3.5, axis=0)
    run = mf.Experiment({"x": X, "y": BLENDED}, sigma=sigma)
    fit = mf.estimate(blend(sum_is_one), run, dict.fromkeys("ab", mf.Parameter(bounds=(0, 1))), errors=errors)
    assert distance(mf.sample(fit).samples.a, SHARES, density) < 0.035


@pytest.mark.filterwarnings("ignore:The (effective|chains)")
def test_an_equation_beside_a_random_effect(monkeypatch):
    """With the same centred x in every lot, the slope a − b = 2a − 1 is independent of the lots' levels."""
    monkeypatch.setattr(mcmc, "FRUGAL", warm_up.FRUGAL._replace(rounds=(48,), most_thinning=2))
    random, x = np.random.default_rng(0), np.tile([-1.0, 0.0, 1.0], 6)
    y = random.normal(size=6).repeat(3) + 0.4 * x + 0.2 * random.normal(size=18)
    model = explicit(lambda m: m.level + (m.a - m.b) * m.x, level=0.1, a=0.6, b=0.4)
    model.total = pyo.Constraint(expr=sum_is_one(model))
    run = mf.Experiment({"lot": np.repeat([*"pqrstu"], 3), "x": x, "y": y}, sigma=0.2)
    draws = mf.sample(mf.estimate(model, run, {"level": mf.Parameter(random="lot"), "a": None, "b": None}), 300).samples
    np.testing.assert_allclose(draws.a + draws.b, 1, rtol=1e-9)
    assert stats.kstest(2 * draws.a - 1, stats.norm(x @ y / 12, 0.2 / 12**0.5).cdf).statistic < 0.13


def test_the_tail_effective_size_is_saved(tmp_path):
    posterior = mf.sample(mf.estimate(blend(), mf.Experiment({"x": X, "y": BLENDED}, sigma=0.1), ["a", "b"]))
    mf.save(posterior, tmp_path / "posterior.json")
    pd.testing.assert_series_equal(
        mf.load(tmp_path / "posterior.json").tail_effective_size, posterior.tail_effective_size
    )
