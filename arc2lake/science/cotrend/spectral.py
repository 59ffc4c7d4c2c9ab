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

from arc2lake.science.cotrend import stationary
from arc2lake.science.cotrend.design import Design
from arc2lake.science.cotrend.variational import invert, root_of
from arc2lake.science.numerics.arrays import Floats, Ints, add_scaled, dot, set_scaled, times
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
    gram.flat[:: len(gram) + 1] += 1e-10 * gram.diagonal() + 1e-300  # vectors may repeat, or outnumber the bins
    _, weights, failed = scipy.linalg.lapack.dposv(gram, star.vectors @ star.flux)
    weights = np.full(weights.size, np.nan) if failed else weights
    return weights, max(star.noise, _variance_left(star, weights))


def _variance_left(star: Binned, weights: Floats) -> float:
    left = star.flux - weights @ star.vectors
    return float(left.dot(left)) / left.size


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
    white = star.noise + 1e-6 * variance  # the latter bounds the condition number
    # An empty bin is one with an infinite excess. Keeping it in its place lets the kernels' loops run straight through.
    excess = np.full(star.bins[-1] + 1, np.inf)
    excess[star.bins] = 0.0
    curves = np.zeros((mean.size + 1, excess.size))  # X, and then y
    curves[:-1, star.bins] = star.vectors
    curves[-1, star.bins] = star.flux
    trust = 1.0
    for done in range(SPECTRUM_ROUNDS + 1):
        by_lag = power.dot(shapes)
        by_lag[0] += white + 1e-12 * by_lag[0]
        inverse, log_det = stationary.toeplitz_inverse(by_lag[: excess.size])
        freed, log_freed = stationary.freed_rows(inverse, excess)
        whitened = stationary.products(curves, inverse)
        whitened -= curves.dot(freed.T).dot(freed)
        products = whitened.dot(curves.T)
        weights, covariance, trust, prior_cost = _student_posterior(products, mean, prior_precision, trust)
        score = whitened[-1] - weights.dot(whitened[:-1])
        if done < SPECTRUM_ROUNDS:
            # With the weights marginalised too, the precision is S − takenᵀ taken.
            taken = np.concatenate([freed, root_of(covariance).dot(whitened[:-1])])
            seen, explained = stationary.lag_sums(score[None]), stationary.lag_sums(taken)
            power = _updated_power(power, shapes, len(WAVES), seen, inverse, explained)
            _update_excess(excess, inverse, taken, score)
    misfit = float((curves[-1] - weights.dot(curves[:-1])).dot(score))
    log_evidence = -0.5 * (misfit + log_det + log_freed + prior_cost)
    return Posterior(weights, covariance, products[:-1, :-1], products[:-1, -1], log_evidence)


def _with_polynomials(star: Binned) -> Binned:
    polynomials = _POLYNOMIALS.take(star.bins, axis=1)
    polynomials -= polynomials.sum(axis=1, keepdims=True) / star.bins.size
    return star._replace(vectors=np.concatenate([star.vectors, polynomials]))


@kernel
def _student_posterior(
    products: Floats, mean: Floats, prior_precision: Floats, trust: float
) -> tuple[Floats, Floats, float, float]:
    """w, C and λ, starting from λ = `trust`; and their terms in −2 ln p(y). `products` is [X; y] P [X; y]ᵀ.

    C = (X P Xᵀ + λ Λ)⁻¹,   w = C (X P y + λ Λ μ),   λ = min(1, (ν + M) / (ν + δᵀΛ δ + tr Λ C))
    """
    count = mean.size
    prior_pull = times(prior_precision, mean)
    covariance = np.empty((count, count))
    joint_pull = np.empty(count)
    for done in range(TRUST_ROUNDS + 1):
        for i in range(count):
            joint_pull[i] = products[i, count] + trust * prior_pull[i]
            for j in range(count):
                covariance[i, j] = products[i, j] + trust * prior_precision[i, j]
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
def _updated_power(
    power: Floats, shapes: Floats, waves: int, seen: Floats, inverse: Floats, explained: Floats
) -> Floats:
    """MacKay's fixed point, p_f ← p_f² uᵀK_f u / (p_f tr P K_f), where u = P r.

    `seen` and `explained` are the sums along the upper diagonals of u uᵀ and of `inverse` − P. `seen` is changed. For
    the first `waves` shapes, the numerator and the denominator are each pooled with their neighbours'.
    """
    expected = np.empty(seen.size)
    set_scaled(expected, -1.0, explained)
    for i in range(seen.size):
        add_scaled(expected[: seen.size - i], 1.0, inverse[i, i:])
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
def _update_excess(excess: Floats, inverse: Floats, taken: Floats, score: Floats) -> None:
    """Set the variance to add to each bin so that it is within STRAY_BIN_SIGMA of what the other bins predict for it.

    Bin i misses that prediction by u_i / P_ii, with a variance of 1 / P_ii that includes its present excess.
    """
    for i in range(excess.size):
        if excess[i] < np.inf:
            precision = inverse[i, i]
            for r in range(len(taken)):
                precision -= taken[r, i] ** 2
            miss = score[i] / precision
            excess[i] = max(0.0, (miss / STRAY_BIN_SIGMA) ** 2 - (1 / precision - excess[i]))
