"""An extended Kalman filter and a Rauch–Tung–Striebel smoother over any flow, with finite-difference transitions."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def slopes(function, x, step=1e-5):
    return np.column_stack([(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))])


def solved(rates, x, left, right, event=None):
    """The state at `right`, or where the event rises through zero, with the time and whether it did."""
    if event is not None:
        event.terminal, event.direction = True, 1
    found = solve_ivp(rates, (left, right), x, "DOP853", events=event, rtol=1e-12, atol=1e-13)
    return found.y[:, -1].copy(), found.t[-1], found.status == 1


def gathered(flow, x, left, right, drift, breaks):
    """∫ Φ W Φᵀ dt, by Gauss's rule between the `breaks`, at which Φ may jump."""
    noise = np.zeros(drift.shape)
    for low, high in pairwise([left, *(t for t in breaks if left < t < right), right]):
        for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            time = low + (high - low) * (node + 1) / 2
            onwards = slopes(lambda y, time=time: flow(y, time, right), flow(x, left, time))
            noise += weight * (high - low) / 2 * onwards @ drift @ onwards.T
    return noise


def reference(flow, mean, covariance, times, measured, sigma, seen=lambda x: x[:1], noise=None):
    """The filtered and the smoothed rows of means and deviations in turn, and the log likelihood.

    `flow(x, left, right)` gives the state at `right`, and `noise` with the same arguments the covariance gathered.
    """
    mean, steps, likelihood = np.array(mean, float), [], 0.0
    for left, right, value in zip([0, *times], times, measured, strict=False):
        onwards = slopes(lambda x, left=left, right=right: flow(x, left, right), mean)
        prior = onwards @ covariance @ onwards.T + (noise(mean, left, right) if noise else 0)
        predicted = flow(mean, left, right)
        (row,), (error,) = slopes(seen, predicted), value - seen(predicted)
        variance = row @ prior @ row + sigma**2
        gain = prior @ row / variance
        mean, covariance = predicted + gain * error, prior - np.outer(gain, gain) * variance
        likelihood -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
        steps.append((onwards, predicted, prior, mean, covariance))
    filtered = [step[3:] for step in steps]
    smoothed = filtered[-1:]
    for (mean, covariance), (onwards, predicted, prior, *_) in zip(filtered[-2::-1], steps[:0:-1], strict=True):
        gain, (later, spread) = covariance @ onwards.T @ np.linalg.pinv(prior, 1e-12), smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - predicted), covariance + gain @ (spread - prior) @ gain.T))

    def table(rows):
        return np.array([np.column_stack([x, np.sqrt(np.diag(spread).clip(0))]).ravel() for x, spread in rows])

    return table(filtered), table(smoothed), likelihood


def assert_follows(found, names, expected, tolerance=3e-6):
    columns = [name + ending for name in names for ending in ("", "_sd")]
    np.testing.assert_allclose(found.filtered[columns], expected[0], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(found.smoothed[columns], expected[1], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(found.log_likelihood, expected[2], atol=300 * tolerance)
