"""The paper's breakpoint scan, in O(N).

The kernel k(c, c') = a² exp(−|c − c'|/λ) + σ² δ is that of a Markov process seen through white
noise, so a Kalman filter gives exactly what a dense Cholesky factorisation would.
"""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints, total
from arc2lake.science.numerics.compiled import kernel, part

TRAINING_POINTS = 512
TRIED = 16  # kernels at once
THRESHOLD = 10.0
BASELINE_HOURS = 22  # on each side


class Hyperparameters(NamedTuple):
    amplitude: float
    length: float
    noise: float


@part
def likelihood_terms(cadence: Ints, flux: Floats, variance: Floats, length: Floats) -> tuple[Floats, Floats]:
    """yᵀK⁻¹y and ln|K| for M = TRIED kernels at once, each with σ = 1 and a² = `variance`.

    cadence, flux: (N,). variance, length and both results: (M,). Vector instructions run across M.
    """
    mean = np.zeros(TRIED)
    misfit = np.zeros(TRIED)
    log_det = np.zeros(TRIED)
    spread = np.empty(TRIED)
    product = np.empty(TRIED)
    adjacent = np.empty(TRIED)
    decay = np.empty(TRIED)
    for m in range(TRIED):
        spread[m] = variance[m]
        product[m] = 1.0
        adjacent[m] = math.exp(-1.0 / length[m])
    last_lag = 0
    for i in range(flux.size):
        lag = cadence[i] - cadence[i - 1] if i else 1
        if lag != last_lag:
            for m in range(TRIED):
                decay[m] = adjacent[m] ** lag
            last_lag = lag
        value = flux[i]
        for m in range(TRIED):
            predicted = variance[m] + decay[m] * decay[m] * (spread[m] - variance[m])
            innovation = value - decay[m] * mean[m]
            weight = 1.0 / (predicted + 1.0)
            misfit[m] += innovation * innovation * weight
            product[m] *= predicted + 1.0
            mean[m] = value - weight * innovation
            spread[m] = predicted * weight
        if i % 16 == 15 or i == flux.size - 1:  # one logarithm to 16 points is 4.5 times as fast
            for m in range(TRIED):
                log_det[m] += math.log(product[m])
                product[m] = 1.0
    return misfit, log_det


@kernel
def _maximise_likelihood(cadence: Ints, flux: Floats) -> tuple[float, float, float]:
    """A shrinking 4 × 4 grid in ln λ and ln(a²/λσ²), which the data constrain separately. σ is profiled out."""
    log_rate = 0.0
    log_length = 5.5
    rate_step = 4.0
    length_step = 2.4
    variance = np.empty(TRIED)
    length = np.empty(TRIED)
    best = np.inf
    found = (1.0, 1.0, 1.0)
    for _ in range(4):
        for m in range(TRIED):
            length[m] = math.exp(log_length + (m // 4 - 1.5) * length_step)
            variance[m] = length[m] * math.exp(log_rate + (m % 4 - 1.5) * rate_step)
        misfit, log_det = likelihood_terms(cadence, flux, variance, length)
        for m in range(TRIED):
            noise = max(misfit[m] / flux.size, 1e-24)
            cost = flux.size * math.log(noise) + log_det[m]
            if cost < best:
                best = cost
                found = (math.sqrt(variance[m] * noise), length[m], math.sqrt(noise))
                log_rate = math.log(variance[m] / length[m])
                log_length = math.log(length[m])
        rate_step = 0.4 * rate_step
        length_step = 0.4 * length_step
    return found


def fit_hyperparameters(cadence: Ints, flux: Floats) -> Hyperparameters:
    """Maximum-likelihood (a, λ, σ) of zero-mean `flux`, from its first points after the thermal settling."""
    start = max(0, min(flux.size // 8, flux.size - TRAINING_POINTS))
    subset = slice(start, start + TRAINING_POINTS)
    return Hyperparameters(*_maximise_likelihood(cadence[subset], flux[subset]))


@kernel
def breakpoint_ratio(cadence: Ints, flux: Floats, amplitude: float, length: float, noise: float) -> Floats:
    """ln L₁/L₀ for a break just before each point: ln p(y[:i]) + ln p(y[i:]) − ln p(y). All are (N,).

    With the process at i distributed as N(m, P) given y[:i], and as N(m', P') given y[i:],
    L₀/L₁ = ∫ N(x; m, P) N(x; m', P') / N(x; 0, a²) dx.
    """
    size = flux.size
    prior = amplitude**2
    white = noise**2
    decay = np.zeros(size + 1)
    adjacent = math.exp(-1.0 / length)
    for i in range(1, size):
        lag = cadence[i] - cadence[i - 1]
        decay[i] = adjacent if lag == 1 else math.exp(-lag / length)
    renewed = np.empty(size + 1)
    for i in range(size + 1):
        renewed[i] = prior * (1.0 - decay[i] ** 2)
    means = np.empty(size)
    spreads = np.empty(size)
    back_means = np.empty(size)
    back_spreads = np.empty(size)
    mean = back_mean = 0.0
    spread = back_spread = prior
    for i in range(size):  # both passes in one loop, which is 1.5 times as fast as two
        j = size - 1 - i
        means[i] = mean
        spreads[i] = spread
        gain = spread / (spread + white)
        back_gain = back_spread / (back_spread + white)
        back_means[j] = back_mean + back_gain * (flux[j] - back_mean)
        back_spreads[j] = back_gain * white
        kept = decay[i + 1] ** 2
        back_kept = decay[j] ** 2
        mean = decay[i + 1] * (mean + gain * (flux[i] - mean))
        back_mean = decay[j] * back_means[j]
        spread = renewed[i + 1] + kept * white * gain
        back_spread = renewed[j] + back_kept * white * back_gain
    ratio = np.empty(size)
    joint = np.empty(size)
    for i in range(size):
        joint[i] = spreads[i] + back_spreads[i] - spreads[i] * back_spreads[i] / prior
        clash = (means[i] - back_means[i]) ** 2 - (
            means[i] ** 2 * back_spreads[i] + back_means[i] ** 2 * spreads[i]
        ) / prior
        ratio[i] = 0.5 * clash / joint[i]
    known = prior
    inverse = 1.0 / prior
    logarithm = 0.0
    for i in range(size):
        change = (joint[i] - known) * inverse
        if abs(change) > 1e-2:  # away from gaps a series does for the logarithm, and is 1.6 times as fast
            known = joint[i]
            inverse = 1.0 / joint[i]
            logarithm = math.log(joint[i] / prior)
            change = 0.0
        ratio[i] += 0.5 * (logarithm + change * (1.0 - change * (1 / 2 - change * (1 / 3 - change / 4))))
    ratio[0] = 0.0
    return ratio


def scan(cadence: Ints, flux: Floats) -> Floats:
    """The log likelihood ratio of a breakpoint before each point, under the star's own kernel."""
    centred = flux - total(flux) / flux.size
    return breakpoint_ratio(cadence, centred, *fit_hyperparameters(cadence, centred))


@kernel
def outliers(ratio: Floats, per_hour: float) -> Ints:
    """Points where the ratio stands THRESHOLD standard deviations above its running median."""
    mean = total(ratio) / ratio.size
    squares = 0.0
    half = round(BASELINE_HOURS * per_hour)
    for i in range(ratio.size):
        squares += (ratio[i] - mean) ** 2
    limit = THRESHOLD * math.sqrt(squares / ratio.size)
    found = np.empty(ratio.size, np.int64)
    count = 0
    for i in range(1, ratio.size):
        if ratio[i] > mean + 0.5 * limit:
            # To be above the median is to be above most of the values, and counting is quicker than ranking.
            around = ratio[max(1, i - half) : i + half]
            below = 0
            for j in range(around.size):
                below += ratio[i] - around[j] > limit
            found[count] = i
            count += 2 * below > around.size
    return found[:count]
