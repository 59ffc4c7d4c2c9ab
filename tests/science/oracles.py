"""Slow, obvious forms of the fast kernels."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, toeplitz
from scipy.signal import lfilter
from scipy.special import gammaln


def gp_log_likelihood(cadence, flux, amplitude, length, noise, break_before=0):
    after = np.arange(flux.size) >= break_before
    kernel = amplitude**2 * np.exp(-np.abs(cadence[:, None] - cadence) / length) * (after[:, None] == after)
    factor = cho_factor(kernel + noise**2 * np.eye(flux.size))
    return -0.5 * (
        flux @ cho_solve(factor, flux) + 2 * np.log(np.diag(factor[0])).sum() + flux.size * np.log(2 * np.pi)
    )


def autoregressive_precision(taps, size):
    """The inverse of the covariance matrix, which comes from the impulse response."""
    response = lfilter([1], taps, np.eye(1, 20_000)[0])
    return np.linalg.inv(toeplitz([response[lag:] @ response[: response.size - lag] for lag in range(size)]))


def variational_fit(vectors, flux):
    """The weights in flux units, their covariance, and the bound after each round."""
    scale, size = vectors.std(), flux.size
    x, y = np.column_stack([vectors.T / scale, np.ones(size)]), (flux - flux.mean()) / flux.std()
    a, c, alpha, bounds = 1e-2 + size / 2, 1e-2 + 0.5, np.full(x.shape[1], 100.0), []
    while len(bounds) < 2 or abs(bounds[-1] - bounds[-2]) >= 1e-5 * abs(bounds[-1]):
        v = np.linalg.inv(np.diag(alpha) + x.T @ x)
        w = v @ x.T @ y
        misfit = ((y - x @ w) ** 2).sum()
        b = 1e-4 + (misfit + alpha @ w**2) / 2
        d = 1e-4 + (a / b * w**2 + np.diag(v)) / 2
        alpha = c / d
        fit = -(a / b * misfit + np.trace(x.T @ x @ v)) / 2 + np.linalg.slogdet(v)[1] / 2
        bounds.append(fit - 1e-4 * a / b + gammaln(a) - a * np.log(b) + a + w.size * gammaln(c) - c * np.log(d).sum())
    unit = flux.std() / scale
    return w[:-1] * unit, v[:-1, :-1] * b / a * unit**2, np.array(bounds)


def sigma(flux):
    return 1e6 * 1.48 * np.nanmedian(np.abs(np.diff(flux))) / abs(np.nanmedian(flux))


def flux_range(flux):
    ranked = np.sort(flux[np.isfinite(flux)])
    return 1e6 * (ranked[int(0.95 * ranked.size)] - ranked[int(0.05 * ranked.size)]) / abs(np.median(ranked))


def cdpp(time, flux):
    index = np.flatnonzero(np.isfinite(flux))
    relative, residuals = flux[index] / flux[index].mean(), np.zeros(index.size)
    for i, centre in enumerate(index):
        near = np.abs(index - centre) <= 48
        if near.sum() > 3:
            residuals[i] = relative[i] - np.polyfit(index[near] - centre, relative[near], 2)[-1]
    kept = np.abs(residuals - residuals.mean()) < 5 * residuals.std()
    time, residuals, means = time[index][kept], residuals[kept], []
    width = 13 * np.median(np.diff(time))
    while time.size:
        block = time - time[0] < width
        if block.sum() >= 8:
            means.append(residuals[block].mean())
        time, residuals = time[~block], residuals[~block]
    return 1e6 * np.std(means)
