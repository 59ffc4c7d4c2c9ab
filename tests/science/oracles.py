"""Slow, obvious forms of the fast kernels."""

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, toeplitz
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
    scale = vectors.std()
    size = flux.size
    x = np.column_stack([vectors.T / scale, np.ones(size)])
    y = (flux - flux.mean()) / flux.std()
    a = 1e-2 + size / 2
    c = 1e-2 + 0.5
    alpha = np.full(x.shape[1], 100.0)
    bounds = []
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


def spectral_fit(star, mean, prior_precision, slow_term):
    """The weights, their covariance and the log evidence, by the equations of `spectral` with dense matrices."""
    x = star.vectors
    y = star.flux
    size = star.bins.size
    lag = (star.bins[:, None] - star.bins) / 160
    kernels = [np.cos(2 * np.pi * cycles * lag) for cycles in np.arange(1.75, 80, 0.5)]
    waves = len(kernels)
    design = np.column_stack([x.T, np.vander(star.bins / 80 - 1, 8 if slow_term else 1)])
    variance = max(star.noise, np.var(y - design @ np.linalg.lstsq(design, y)[0]))
    power = np.full(waves, 2 * variance / waves)
    pooling = np.eye(waves) + 0.4 * (np.eye(waves, k=1) + np.eye(waves, k=-1))
    if slow_term:
        kernels.append(sum((length / 0.25) ** 2 * np.exp(-0.5 * (lag / length) ** 2) for length in (0.25, 0.8)))
        power = np.append(power, np.var(y - mean @ x))
        pooling = block_diag(pooling, 1)
    kernels = np.array(kernels)
    excess = np.zeros(size)
    trust = 1.0
    freedom = 6

    for _ in range(3):
        noise = np.tensordot(power, kernels, 1) + np.diag(star.noise + 1e-6 * variance + excess)
        inverse = np.linalg.inv(noise)
        precision = inverse - np.outer(inverse.sum(axis=1), inverse.sum(axis=1)) / inverse.sum()
        for is_last in (False, False, False, True):
            covariance = np.linalg.inv(x @ precision @ x.T + trust * prior_precision)
            weights = covariance @ (x @ precision @ y + trust * prior_precision @ mean)
            distance = (weights - mean) @ prior_precision @ (weights - mean) + np.trace(prior_precision @ covariance)
            trust = trust if is_last else min(1, (freedom + mean.size) / (freedom + distance))
        score = precision @ (y - weights @ x)
        marginal = precision - precision @ x.T @ covariance @ x @ precision
        seen = power**2 * [score @ kernel @ score for kernel in kernels]
        power = pooling @ seen / (pooling @ (power * [(marginal * kernel).sum() for kernel in kernels]))
        variances = 1 / marginal.diagonal()
        excess = np.maximum(0, (score * variances / 2) ** 2 - (variances - excess))

    # The evidence is the Gaussian density of y with the weights and the level integrated out, times λ's own prior.
    whole = noise + x.T @ np.linalg.inv(trust * prior_precision) @ x
    inverse = np.linalg.inv(whole)
    left = y - mean @ x
    misfit = left @ inverse @ left - (inverse @ left).sum() ** 2 / inverse.sum()
    log_det = np.linalg.slogdet(whole)[1] + np.log(inverse.sum()) + np.linalg.slogdet(prior_precision)[1]
    return weights, covariance, -0.5 * (misfit + log_det - freedom * (np.log(trust) - trust + 1))


def sigma(flux):
    return 1e6 * 1.48 * np.nanmedian(np.abs(np.diff(flux))) / abs(np.nanmedian(flux))


def flux_range(flux):
    ranked = np.sort(flux[np.isfinite(flux)])
    return 1e6 * (ranked[int(0.95 * ranked.size)] - ranked[int(0.05 * ranked.size)]) / abs(np.median(ranked))


def cdpp(time, flux):
    index = np.flatnonzero(np.isfinite(flux))
    relative = flux[index] / flux[index].mean()
    residuals = np.zeros(index.size)
    for i, centre in enumerate(index):
        near = np.abs(index - centre) <= 48
        if near.sum() > 3:
            residuals[i] = relative[i] - np.polyfit(index[near] - centre, relative[near], 2)[-1]
    kept = np.abs(residuals - residuals.mean()) < 5 * residuals.std()
    time = time[index][kept]
    residuals = residuals[kept]
    means = []
    width = 13 * np.median(np.diff(time))
    while time.size:
        block = time - time[0] < width
        if block.sum() >= 8:
            means.append(residuals[block].mean())
        time = time[~block]
        residuals = residuals[~block]
    return 1e6 * np.std(means)
