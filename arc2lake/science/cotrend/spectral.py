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
import scipy

from arc2lake.science.cotrend.design import Design
from arc2lake.science.cotrend.variational import invert, root_of
from arc2lake.science.numerics.arrays import Floats, Ints, add_scaled, dot, set_scaled, times, total
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median

BINS = 160  # over the span, however long
# A signal that makes fewer cycles than this in the span is easily taken for a trend.
FEWEST_CYCLES = 1.75
SLOW_LENGTHS = np.array([[0.25], [0.8]])  # of the span. Each part of the slow term has a size in proportion to its own
SLOW_DEGREE = 7  # of a polynomial that can follow whatever the slow term can
SPECTRUM_ROUNDS = 2
TRUST_ROUNDS = 3
DEGREES_OF_FREEDOM = 6.0  # ν
NEIGHBOURS_SHARE = 0.4  # with which the power at each frequency is pooled with that on either side
STRAY_BIN_SIGMA = 2.0

_LAGS = np.arange(BINS) / BINS
# K_f by lag, (F, BINS): waves half a cycle apart up to the bins' Nyquist frequency, and then the slow term.
WAVES = np.cos(2 * np.pi * np.arange(FEWEST_CYCLES, BINS / 2, 0.5)[:, None] * _LAGS)
_SLOW_PARTS = (SLOW_LENGTHS / SLOW_LENGTHS[0]) ** 2 * np.exp(-0.5 * (_LAGS / SLOW_LENGTHS) ** 2)
WAVES_AND_SLOW_TERM = np.vstack([WAVES, _SLOW_PARTS.sum(axis=0)])
_POLYNOMIALS = np.polynomial.legendre.legvander(2 * _LAGS - 1, SLOW_DEGREE).T[1:].copy()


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


def bin_star(design: Design, cadence: Ints, flux: Floats, level: float, scatter: float) -> Binned:
    """Bin `flux` (n,) and the design's vectors alike, over the span of their cadences (n,)."""
    width = max(1, math.ceil((cadence[-1] - cadence[0] + 1) / BINS))
    edges = cadence[0] + width * np.arange(BINS + 1)
    firsts = cadence.searchsorted(edges)
    counts = firsts[1:] - firsts[:-1]
    filled = counts.nonzero()[0]
    index = (2 * counts >= median(counts[filled].astype(float))).nonzero()[0]
    sums = np.zeros((1 + design.sums.size, BINS))
    sums[0, filled] = np.add.reduceat(flux, firsts[filled]) / level
    sums[1:] = design.sums_between(edges).T
    means = sums.take(index, axis=1) / counts[index]
    means -= means.mean(axis=1, keepdims=True)
    return Binned(index, means[0], means[1:], 0.5 * (scatter / level) ** 2 * index.size / counts[index].sum())


def least_squares(star: Binned) -> tuple[Floats, float]:
    """The unshrunk weights, and the variance that they leave in a bin."""
    gram = star.vectors @ star.vectors.T
    gram += np.diag(1e-10 * gram.diagonal() + 1e-300)  # vectors may repeat one another, or outnumber the bins
    weights = scipy.linalg.lapack.dpotrs(_cholesky(gram), star.vectors @ star.flux, lower=True)[0]
    return weights, max(star.noise, _variance_left(star, weights))


def _variance_left(star: Binned, weights: Floats) -> float:
    left = star.flux - weights @ star.vectors
    return float(left @ left) / left.size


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
        power[-1] = _variance_left(star, mean)
    trust = 1.0
    # An empty bin is one with an infinite excess. Keeping it in its place lets the kernels' loops run straight through.
    excess: Floats = np.full(star.bins[-1] + 1, np.inf)
    excess[star.bins] = 0.0
    curves = np.zeros((mean.size + 1, excess.size))  # X, and then y
    curves[:-1, star.bins] = star.vectors
    curves[-1, star.bins] = star.flux

    for done in range(SPECTRUM_ROUNDS + 1):
        by_lag = power @ shapes
        by_lag[0] += star.noise + 1e-6 * variance + 1e-12 * by_lag[0]  # the last two bound the condition number
        stationary, freed, log_det = noise_precision(by_lag, excess)
        whitened = curves @ stationary - curves @ freed.T @ freed
        information = whitened[:-1] @ curves[:-1].T
        pull = whitened[:-1] @ curves[-1]
        weights, covariance, trust, prior_cost = student_posterior(information, pull, mean, prior_precision, trust)
        score = whitened[-1] - weights @ whitened[:-1]
        if done < SPECTRUM_ROUNDS:
            # P − P XᵀC X P, in which the weights are marginalised too
            marginal = _less_gram(stationary, np.concatenate([freed, root_of(covariance) @ whitened[:-1]]))
            power = updated_power(power, shapes, len(WAVES), marginal, score)
            excess = updated_excess(excess, marginal, score)
    misfit = float((curves[-1] - weights @ curves[:-1]) @ score)
    return Posterior(weights, covariance, information, pull, -0.5 * (misfit + log_det + prior_cost))


def _less_gram(matrix: Floats, rows: Floats) -> Floats:
    """The upper triangle of `matrix` − rowsᵀ rows, in its place. Transposed, each is in the order that BLAS takes."""
    found: Floats = scipy.linalg.blas.dsyrk(-1.0, rows.T, 1.0, matrix.T, lower=True, overwrite_c=True)
    return found.T


def _cholesky(matrix: Floats) -> Floats:
    """The lower triangle, or NaN if there is none. NumPy's checks take several times as long as these small ones do."""
    lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return np.full(matrix.shape, np.nan) if failed else lower


def _with_polynomials(star: Binned) -> Binned:
    polynomials = _POLYNOMIALS.take(star.bins, axis=1)
    polynomials -= polynomials.sum(axis=1, keepdims=True) / star.bins.size
    return star._replace(vectors=np.concatenate([star.vectors, polynomials]))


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


@kernel
def _toeplitz_inverse(by_lag: Floats) -> tuple[Floats, float]:
    """The inverse and log determinant of a stationary covariance, in O(B²): Durbin's recursion, and then Trench's."""
    size = by_lag.size
    taps = np.zeros(size)
    mirrored = np.zeros(size)  # the same taps, from the last to the first, and ending at the end of the array
    taps[0] = mirrored[-1] = 1.0
    innovation = by_lag[0]
    log_det = math.log(innovation)
    for order in range(1, size):
        backward = mirrored[size - 1 - order :]
        reflection = -dot(backward, by_lag) / innovation
        for i in range(order + 1):
            ahead = taps[i]
            taps[i] += reflection * backward[i]
            backward[i] += reflection * ahead
        innovation *= 1.0 - reflection**2
        log_det += math.log(innovation)
    inverse = np.empty((size, size))
    set_scaled(inverse[0], 1 / innovation, taps)
    forward = taps[1:]
    for i in range(1, size):
        ahead = taps[i] / innovation
        behind = mirrored[i - 1] / innovation
        inverse[i, 0] = ahead
        above = inverse[i - 1]
        row = inverse[i, 1:]
        for j in range(size - 1):
            row[j] = above[j] + ahead * forward[j] - behind * mirrored[j]
    return inverse, log_det


def noise_precision(by_lag: Floats, excess: Floats) -> tuple[Floats, Floats, float]:
    """P = S − FᵀF as S (B, B) and F, and ln|P⁻¹|, for the covariance by_lag[|i − j|] + diag(excess) with a free level.

    S is the inverse of the stationary part. With U holding a unit row for each bin that has an excess, and a row of
    ones for the level, Woodbury's identity gives F = L⁻¹ U S, where L Lᵀ = U S Uᵀ + diag(1 / excess).
    A bin whose excess is infinite is left out: its row of P is zero.
    """
    stationary, log_det = _toeplitz_inverse(by_lag[: excess.size])
    freed, coupling, log_excess = _coupling(stationary, excess)
    lower = _cholesky(coupling)
    freed = scipy.linalg.lapack.dtrtri(lower, lower=True)[0] @ freed
    return stationary, freed, log_det + log_excess + 2 * np.log(lower.diagonal()).sum()


@kernel
def _coupling(stationary: Floats, excess: Floats) -> tuple[Floats, Floats, float]:
    """U S, U S Uᵀ + diag(1 / excess), and the sum of the logarithms of the finite excesses."""
    changed = excess.nonzero()[0]
    rows = np.empty((changed.size + 1, excess.size))
    coupling = np.empty((changed.size + 1, changed.size + 1))
    log_excess = 0.0
    for i in range(excess.size):
        rows[-1, i] = total(stationary[i])
    for a in range(changed.size + 1):
        if a < changed.size:
            set_scaled(rows[a], 1.0, stationary[changed[a]])
        for b in range(changed.size):
            coupling[a, b] = rows[a, changed[b]]
        coupling[a, -1] = total(rows[a])
    for a, at in enumerate(changed):
        coupling[a, a] += 1 / excess[at]
        log_excess += math.log(excess[at]) if excess[at] < np.inf else 0.0
    return rows, coupling, log_excess


@kernel
def updated_power(power: Floats, shapes: Floats, waves: int, precision: Floats, score: Floats) -> Floats:
    """MacKay's fixed point, p_f ← p_f² uᵀK_f u / (p_f tr P K_f), where u = P r is the `score`.

    Only the upper triangle of P is read. For the first `waves` shapes, the numerator and the denominator are each
    pooled with their neighbours'.
    """
    seen = np.zeros(shapes.shape[1])  # by lag
    expected = np.zeros(shapes.shape[1])
    for i in range(score.size):
        add_scaled(seen[: score.size - i], 2.0 * score[i], score[i:])
        add_scaled(expected[: score.size - i], 2.0, precision[i, i:])
    seen[0] /= 2.0
    expected[0] /= 2.0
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


@kernel
def updated_excess(excess: Floats, precision: Floats, score: Floats) -> Floats:
    """The variance to add to each bin so that it is within STRAY_BIN_SIGMA of what the other bins predict for it.

    Bin i misses that prediction by u_i / P_ii, with a variance of 1 / P_ii that includes its present excess.
    """
    updated = excess.copy()
    for i in range(excess.size):
        if excess[i] < np.inf:
            miss = score[i] / precision[i, i]
            updated[i] = max(0.0, (miss / STRAY_BIN_SIGMA) ** 2 - (1 / precision[i, i] - excess[i]))
    return updated
