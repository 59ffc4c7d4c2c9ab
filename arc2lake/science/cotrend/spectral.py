"""The weights of one star under a prior, fitted together with the spectrum of the star's own signal.

In B bins, and relative to the star's flux level, the model is

    y = Xᵀw + level + s + e
    w ~ N(μ, (λ Λ)⁻¹),  λ ~ Gamma(ν/2, ν/2)    so w is Student-t about the prior's mean
    s ~ N(0, Σ_f p_f K_f)                       the star's signal; each K_f depends only on the lag
    e ~ N(0, diag(noise + excess))              the excess is 0 but in bins that their neighbours do not predict

The level is free. The data decide the weights at the frequencies where the star is quiet, and the prior decides them
where it varies.
"""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science.cotrend.detrend import gram_and_sums
from arc2lake.science.cotrend.variational import invert
from arc2lake.science.numerics.arrays import Floats, Ints, add_product, add_scaled, dot, product, times, total
from arc2lake.science.numerics.compiled import kernel, part
from arc2lake.science.numerics.ranks import median

BINS = 160  # over the span, however long
# A signal that makes fewer cycles than this in the span is easily taken for a trend.
FEWEST_CYCLES = 1.75
SLOW_LENGTH = 0.25  # of the span
SLOW_DEGREE = 7  # of a polynomial that can follow whatever the slow term can
SPECTRUM_ROUNDS = 2
TRUST_ROUNDS = 3
DEGREES_OF_FREEDOM = 6.0  # ν
NEIGHBOURS_SHARE = 0.4  # with which the power at each frequency is pooled with that on either side
STRAY_BIN_SIGMA = 2.0

_LAGS = np.arange(BINS) / BINS
# K_f by lag, (F, BINS): waves half a cycle apart up to the bins' Nyquist frequency, and then the slow term.
WAVES = np.cos(2 * np.pi * np.arange(FEWEST_CYCLES, BINS / 2, 0.5)[:, None] * _LAGS)
WAVES_AND_SLOW_TERM = np.vstack([WAVES, np.exp(-0.5 * (_LAGS / SLOW_LENGTH) ** 2)])
_POLYNOMIALS = np.polynomial.legendre.legvander(2 * _LAGS - 1, SLOW_DEGREE).T[1:]


class Binned(NamedTuple):
    """One star in B bins, relative to its flux level. The flux and each vector have a mean of zero."""

    bins: Ints  # (B,): which of all BINS have data
    flux: Floats  # (B,)
    vectors: Floats  # (M, B)
    noise: float  # variance of a bin, from the point-to-point scatter


class Posterior(NamedTuple):
    """With P the inverse covariance of everything in y but Xᵀw."""

    weights: Floats  # (M,)
    covariance: Floats  # (M, M)
    information: Floats  # (M, M): X P Xᵀ
    pull: Floats  # (M,): X P y
    log_evidence: float  # ln p(y), less a constant that is the same for all fits of one star under one prior


def bin_star(cadence: Ints, vectors: Floats, flux: Floats, level: float, scatter: float) -> Binned:
    """Bin `flux` (n,) and `vectors` (M, n) alike, over the span of `cadence`."""
    width = max(1, math.ceil((cadence[-1] - cadence[0] + 1) / BINS))
    edges = np.searchsorted(cadence, cadence[0] + width * np.arange(BINS + 1))
    counts = np.diff(edges)
    index = np.flatnonzero(2 * counts >= median(counts[counts > 0].astype(float)))
    binned = _centred_means(flux.reshape(1, -1), edges, index)[0] / level
    noise = 0.5 * (scatter / level) ** 2 / counts[index].mean()
    return Binned(index, binned, _centred_means(vectors, edges, index), noise)


@kernel
def _centred_means(curves: Floats, edges: Ints, index: Ints) -> Floats:
    means = np.empty((curves.shape[0], index.size))
    for m in range(curves.shape[0]):
        for b in range(index.size):
            first = edges[index[b]]
            stop = edges[index[b] + 1]
            means[m, b] = total(curves[m, first:stop]) / (stop - first)
        centre = total(means[m]) / index.size
        for b in range(index.size):
            means[m, b] -= centre
    return means


def least_squares(star: Binned) -> tuple[Floats, float]:
    """The unshrunk weights, and the variance that they leave in a bin."""
    gram = gram_and_sums(star.vectors)[0]
    gram += np.diag(1e-10 * gram.diagonal() + 1e-300)  # vectors may repeat one another, or outnumber the bins
    weights = np.linalg.solve(gram, times(star.vectors, star.flux))
    left = star.flux - product(weights[None], star.vectors)[0]
    return weights, max(star.noise, float(np.mean(left**2)))


def infer(star: Binned, mean: Floats, prior_precision: Floats, *, slow_term: bool) -> Posterior:
    """Fit the model above for the prior μ = `mean` (M,) and Λ = `prior_precision` (M, M).

    Each round solves for w and λ, and then moves the spectrum and the excess towards the highest evidence:

        ln p(y) ≈ −½ [rᵀP r + λ δᵀΛ δ + ln|P⁻¹| + ln|C⁻¹| − M ln λ − ν (ln λ − λ + 1)]

    with r = y − Xᵀw, δ = w − μ, and C the covariance of w. The first spectrum is flat, and holds what least squares
    leaves. The slow term starts with all that the prior's mean leaves.
    """
    shapes = WAVES_AND_SLOW_TERM if slow_term else WAVES
    variance = least_squares(_with_polynomials(star) if slow_term else star)[1]
    power = np.full(len(shapes), 2 * variance / len(WAVES))
    if slow_term:
        power[-1] = np.mean((star.flux - product(mean[None], star.vectors)[0]) ** 2)
    excess: Floats = np.zeros(star.bins.size)
    trust = 1.0
    columns = star.vectors.T.copy()

    for done in range(SPECTRUM_ROUNDS + 1):
        by_lag = product(power[None], shapes)[0]
        by_lag[0] += star.noise + 1e-6 * variance + 1e-12 * by_lag[0]  # the last two bound the condition number
        precision, log_det = noise_precision(star.bins, by_lag, excess)
        whitened = product(star.vectors, precision)
        information = product(whitened, columns)
        pull = times(whitened, star.flux)
        weights, covariance, trust, prior_cost = student_posterior(information, pull, mean, prior_precision, trust)
        residual = star.flux - times(columns, weights)
        score = times(precision, residual)
        if done < SPECTRUM_ROUNDS:
            add_product(precision, -whitened.T.copy(), product(covariance, whitened))  # marginalises the weights
            power = updated_power(power, shapes, len(WAVES), star.bins, precision, score)
            excess = updated_excess(excess, precision.diagonal(), score)
    misfit = float((residual * score).sum())
    return Posterior(weights, covariance, information, pull, -0.5 * (misfit + log_det + prior_cost))


def _with_polynomials(star: Binned) -> Binned:
    polynomials = _POLYNOMIALS[:, star.bins]
    return star._replace(vectors=np.vstack([star.vectors, polynomials - polynomials.mean(axis=1, keepdims=True)]))


@kernel
def student_posterior(
    information: Floats, pull: Floats, mean: Floats, prior_precision: Floats, trust: float
) -> tuple[Floats, Floats, float, float]:
    """w, C and λ, starting from λ = `trust`; and their terms in −2 ln p(y).

    C = (X P Xᵀ + λ Λ)⁻¹,   w = C (X P y + λ Λ μ),   λ = min(1, (ν + M) / (ν + δᵀΛ δ + tr Λ C))
    """
    count = mean.size
    prior_pull = times(prior_precision, mean)
    covariance = np.empty((count, count))
    joint_pull = np.empty(count)
    for done in range(TRUST_ROUNDS + 1):
        for i in range(count):
            joint_pull[i] = pull[i] + trust * prior_pull[i]
            for j in range(count):
                covariance[i, j] = information[i, j] + trust * prior_precision[i, j]
        log_det = invert(covariance)
        weights = times(covariance, joint_pull)
        distance = trace = 0.0
        for i in range(count):
            for j in range(count):
                distance += (weights[i] - mean[i]) * prior_precision[i, j] * (weights[j] - mean[j])
                trace += prior_precision[i, j] * covariance[i, j]
        if done < TRUST_ROUNDS:
            trust = min(1.0, (DEGREES_OF_FREEDOM + count) / (DEGREES_OF_FREEDOM + distance + trace))
    tail = DEGREES_OF_FREEDOM * (math.log(trust) - trust + 1.0)
    return weights, covariance, trust, trust * distance + log_det - count * math.log(trust) - tail


@part
def _toeplitz_inverse(by_lag: Floats) -> tuple[Floats, float]:
    """The inverse and log determinant of a stationary covariance, in O(B²): Durbin's recursion, and then Trench's."""
    size = by_lag.size
    taps = np.zeros(size)
    taps[0] = 1.0
    innovation = by_lag[0]
    log_det = math.log(innovation)
    for order in range(1, size):
        reflection = 0.0
        for i in range(order):
            reflection -= taps[i] * by_lag[order - i]
        reflection /= innovation
        for i in range(order // 2 + 1):
            near = taps[i]
            far = taps[order - i]
            taps[i] = near + reflection * far
            taps[order - i] = far + reflection * near
        innovation *= 1.0 - reflection**2
        log_det += math.log(innovation)
    inverse = np.empty((size, size))
    inverse[0] = taps / innovation
    forward = taps[1:]
    backward = taps[:0:-1].copy()
    for i in range(1, size):
        ahead = taps[i] / innovation
        behind = backward[i - 1] / innovation
        inverse[i, 0] = ahead
        above = inverse[i - 1]
        row = inverse[i, 1:]
        for j in range(size - 1):
            row[j] = above[j] + ahead * forward[j] - behind * backward[j]
    return inverse, log_det


@kernel
def noise_precision(index: Ints, by_lag: Floats, excess: Floats) -> tuple[Floats, float]:
    """P (B, B) and ln|P⁻¹| for the covariance by_lag[|i − j|] + diag(excess) on the bins `index`, with a free level.

    Empty bins, the excess and the level each change the inverse of the stationary covariance by a term of rank one,
    P ← P − c cᵀ / w. Each c is found from the earlier ones, and all are then subtracted at once.
    """
    whole, log_det = _toeplitz_inverse(by_lag[: index[-1] + 1])
    size = len(whole)
    added = np.full(size, np.inf)
    for i in range(index.size):
        added[index[i]] = excess[i]
    changed = added.nonzero()[0]
    columns = np.empty((changed.size + 1, size))
    scaled = np.empty((size, changed.size + 1))  # −c / w
    for done, at in enumerate(changed):
        columns[done] = whole[at]
        for earlier in range(done):
            add_scaled(columns[done], scaled[at, earlier], columns[earlier])
        own = columns[done, at]
        log_det += math.log(own) if added[at] == np.inf else math.log1p(added[at] * own)
        scaled[:, done] = columns[done] / -(own + 1.0 / added[at])
    level = columns[-1]
    for i in range(size):
        level[i] = total(whole[i])
    for earlier in range(changed.size):
        add_scaled(level, scaled[:, earlier].sum(), columns[earlier])
    scaled[:, -1] = level / -total(level)
    add_product(whole, scaled, columns)
    precision = np.empty((index.size, index.size))
    for i in range(index.size):
        for j in range(index.size):
            precision[i, j] = whole[np.uint64(index[i]), np.uint64(index[j])]
    return precision, log_det + math.log(total(level))


@kernel
def updated_power(power: Floats, shapes: Floats, waves: int, index: Ints, precision: Floats, score: Floats) -> Floats:
    """MacKay's fixed point, p_f ← p_f² uᵀK_f u / (p_f tr P K_f), where u = P r is the `score`.

    For the first `waves` shapes, the numerator and the denominator are each pooled with their neighbours'.
    """
    seen = np.zeros(shapes.shape[1])
    expected = np.zeros(shapes.shape[1])
    for i in range(index.size):
        for j in range(i + 1):
            lag = np.uint64(index[i] - index[j])
            pairs = 1.0 + (i != j)
            seen[lag] += pairs * score[i] * score[j]
            expected[lag] += pairs * precision[i, j]
    above = np.zeros(power.size)
    below = np.zeros(power.size)
    for f in range(power.size):
        numerator = power[f] ** 2 * max(0.0, dot(seen, shapes[f]))
        denominator = power[f] * max(0.0, dot(expected, shapes[f]))
        above[f] += numerator
        below[f] += denominator
        for neighbour in (f - 1, f + 1):
            if f < waves and 0 <= neighbour < waves:
                above[neighbour] += NEIGHBOURS_SHARE * numerator
                below[neighbour] += NEIGHBOURS_SHARE * denominator
    for f in range(power.size):
        above[f] /= below[f] + 1e-300
    return above


def updated_excess(excess: Floats, diagonal: Floats, score: Floats) -> Floats:
    """The variance to add to each bin so that it is within STRAY_BIN_SIGMA of what the other bins predict for it.

    Bin i misses that prediction by u_i / P_ii, with a variance of 1 / P_ii that includes its present excess.
    """
    miss = score / diagonal
    return np.maximum(0.0, (miss / STRAY_BIN_SIGMA) ** 2 - (1 / diagonal - excess))
