"""Synthetic records with process noise, and likelihoods for them that share no code with mechfit."""

import numpy as np
from scipy import linalg, optimize

import mechfit as mf
from tests.cases import ode


def relaxation(k=1.0, level=1.0):
    """With drift in x, this is an Ornstein–Uhlenbeck process."""
    return ode({"x": lambda m, t: -m.k * (m.x[t] - m.level)}, k=k, level=level)


def relaxation_moments(t, k, level, drift, x0=0.0, start_variance=0.0):
    """The mean and the covariance of an Ornstein–Uhlenbeck process at some times."""
    gap, total = np.abs(t[:, None] - t), t[:, None] + t
    covariance = drift / (2 * k) * (np.exp(-k * gap) - np.exp(-k * total)) + start_variance * np.exp(-k * total)
    return level + (x0 - level) * np.exp(-k * t), covariance


def drawn(mean, covariance, sigma, seed):
    """One Gaussian record, with its measurement errors."""
    noise = np.diag(np.broadcast_to(sigma, len(mean)) ** 2.0)
    return mean + np.linalg.cholesky(covariance + noise) @ np.random.default_rng(seed).normal(size=len(mean))


def relaxation_record(count=60, seed=0, k=0.8, drift=0.09, sigma=0.1, **options):
    """Irregular times, the measurements, and their experiment. The level is 2."""
    t = np.cumsum(np.random.default_rng(100 + seed).uniform(0.1, 0.5, count))
    x = drawn(*relaxation_moments(t, k, 2.0, drift), sigma, seed)
    return t, x, mf.Experiment({"t": t, "x": x}, **{"initial": {"x": 0}, **options})


def log_density(values, mean, covariance, sigma):
    """That of a Gaussian record with measurement errors."""
    factor = np.linalg.cholesky(covariance + np.diag(np.broadcast_to(sigma, len(mean)) ** 2.0))
    z = linalg.solve_triangular(factor, values - mean, lower=True)
    return -z @ z / 2 - np.log(np.diag(factor)).sum() - len(z) * np.log(2 * np.pi) / 2


def linear_moments(t, states, matrix, drifts, x0):
    """The mean and the covariance of samples of a stable system dx/dt = A x + w, which are of these states."""
    rates, vectors = np.linalg.eig(matrix)
    inverse, sums = np.linalg.inv(vectors), rates[:, None] + rates
    modal = inverse @ np.diag(drifts) @ inverse.T / sums
    rows, shared = vectors[states] * np.exp(t[:, None] * rates), np.minimum(t[:, None], t)
    covariance = np.einsum("ia,jb,ab,ijab->ij", rows, rows, modal, -np.expm1(-shared[..., None, None] * sums))
    return rows @ inverse @ x0, covariance


def maximised(log_likelihood, start):
    """SciPy's maximum of a function of positive values, the standard errors from its Hessian, and its value there."""
    found = optimize.minimize(lambda logs: -log_likelihood(*np.exp(logs)), np.log(start), jac="3-point", tol=1e-6)
    best = np.exp(found.x)
    steps = np.diag(1e-3 * best)
    hessian = [
        [sum(a * b * log_likelihood(*(best + a * u + b * v)) for a in (1, -1) for b in (1, -1)) for u in steps]
        for v in steps
    ]
    covariance = np.linalg.inv(-np.array(hessian) / 4 / np.outer(np.diag(steps), np.diag(steps)))
    return best, np.sqrt(np.diag(covariance)), -found.fun


def scalar_filter(t, measured, rate, slope, x0, drift, sigma, feeds=0.0, substeps=12):
    """The log likelihood of an extended Kalman filter for one measured state, by the classical Runge–Kutta method.

    `feeds` are added to the rate on the way to each sample.
    """

    def rates(x, variance, feed):
        return rate(x) + feed, 2 * slope(x) * variance + drift

    x, variance, total = x0, 0.0, 0.0
    for h, y, feed in np.column_stack([np.diff(t, prepend=0) / substeps, measured, feeds + 0 * t]).tolist():
        for _ in range(substeps):
            a = rates(x, variance, feed)
            b = rates(x + h / 2 * a[0], variance + h / 2 * a[1], feed)
            c = rates(x + h / 2 * b[0], variance + h / 2 * b[1], feed)
            d = rates(x + h * c[0], variance + h * c[1], feed)
            x += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            variance += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
        spread = variance + sigma**2
        total -= ((y - x) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        x, variance = x + variance / spread * (y - x), variance * sigma**2 / spread
    return total
