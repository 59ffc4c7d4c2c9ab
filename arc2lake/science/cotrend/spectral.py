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

from arc2lake.science.cotrend import stationary
from arc2lake.science.cotrend.design import Design
from arc2lake.science.cotrend.variational import invert, root_of
from arc2lake.science.numerics.arrays import Floats, Ints, add_scaled, dot, times
from arc2lake.science.numerics.compiled import kernel, part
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
    weights, variance = _least_squares(star.vectors, star.flux)
    return weights, max(star.noise, variance)


@kernel
def _least_squares(vectors: Floats, flux: Floats) -> tuple[Floats, float]:
    gram = stationary.products(vectors, vectors)
    for j in range(len(gram)):
        gram[j, j] += 1e-10 * gram[j, j] + 1e-300  # vectors may repeat one another, or outnumber the bins
    root = root_of(gram)
    weights = times(vectors, flux)
    for j in range(len(gram)):
        weights[j] /= root[j, j]
        add_scaled(weights[j + 1 :], -weights[j], root[j, j + 1 :])
    for j in range(len(gram) - 1, -1, -1):
        weights[j] = (weights[j] - dot(weights[j + 1 :], root[j, j + 1 :])) / root[j, j]
    left = _less(flux, weights, vectors)
    return weights, dot(left, left) / left.size


@part
def _less(curve: Floats, weights: Floats, rows: Floats) -> Floats:
    """curve − weights @ rows, over as many of the rows as there are weights."""
    left = curve.copy()
    for j in range(weights.size):
        add_scaled(left, -weights[j], rows[j])
    return left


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
        left = star.flux - mean @ star.vectors
        power[-1] = left @ left / left.size
    white = star.noise + 1e-6 * variance  # the latter bounds the condition number
    return Posterior(*_rounds(*star[:3], white, power, shapes, len(WAVES), mean, prior_precision))


@kernel
def _rounds(
    bins: Ints,
    flux: Floats,
    vectors: Floats,
    white: float,
    power: Floats,
    shapes: Floats,
    waves: int,
    mean: Floats,
    prior_precision: Floats,
) -> tuple[Floats, Floats, Floats, Floats, float]:
    count = mean.size
    # An empty bin is one with an infinite excess. Keeping it in its place lets the loops run straight through.
    excess = np.full(bins[-1] + 1, np.inf)
    curves = np.zeros((count + 1, excess.size))  # X, and then y
    for i in range(bins.size):
        excess[bins[i]] = 0.0
        curves[count, bins[i]] = flux[i]
        for j in range(count):
            curves[j, bins[i]] = vectors[j, i]
    trust = 1.0
    for done in range(SPECTRUM_ROUNDS + 1):
        by_lag = np.zeros(excess.size)
        for f in range(power.size):
            add_scaled(by_lag, power[f], shapes[f])
        by_lag[0] += white + 1e-12 * by_lag[0]
        precision = stationary.precision_of(by_lag, excess)
        whitened = stationary.whitened(curves, precision)
        information = stationary.products(whitened[:count], curves[:count])
        pull = times(whitened[:count], curves[count])
        weights, covariance, trust, prior_cost = _student_posterior(information, pull, mean, prior_precision, trust)
        score = _less(whitened[count], weights, whitened)
        if done < SPECTRUM_ROUNDS:
            # These are of P − P XᵀC X P, in which the weights are marginalised too.
            root = root_of(covariance)
            taken = np.zeros((count, excess.size))
            for j in range(count):
                for k in range(j, count):
                    add_scaled(taken[j], root[j, k], whitened[k])
            main, sums = stationary.diagonals(precision, taken)
            power = _updated_power(power, shapes, waves, stationary.lag_sums(score, 1), sums)
            _update_excess(excess, main, score)
    misfit = dot(_less(curves[count], weights, curves), score)
    return weights, covariance, information, pull, -0.5 * (misfit + precision.log_det + prior_cost)


def _with_polynomials(star: Binned) -> Binned:
    polynomials = _POLYNOMIALS.take(star.bins, axis=1)
    polynomials -= polynomials.sum(axis=1, keepdims=True) / star.bins.size
    return star._replace(vectors=np.concatenate([star.vectors, polynomials]))


@part
def _student_posterior(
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
def _updated_power(power: Floats, shapes: Floats, waves: int, seen: Floats, expected: Floats) -> Floats:
    """MacKay's fixed point, p_f ← p_f² uᵀK_f u / (p_f tr P K_f), where u = P r.

    `seen` and `expected` are the sums along the upper diagonals of u uᵀ and of P, and are changed. For the first
    `waves` shapes, the numerator and the denominator are each pooled with their neighbours'.
    """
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


@part
def _update_excess(excess: Floats, precision: Floats, score: Floats) -> None:
    """Set the variance to add to each bin so that it is within STRAY_BIN_SIGMA of what the other bins predict for it.

    Bin i misses that prediction by u_i / P_ii, with a variance of 1 / P_ii that includes its present excess.
    """
    for i in range(excess.size):
        if excess[i] < np.inf:
            miss = score[i] / precision[i]
            excess[i] = max(0.0, (miss / STRAY_BIN_SIGMA) ** 2 - (1 / precision[i] - excess[i]))
