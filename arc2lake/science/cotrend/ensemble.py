"""CBV weights under a prior learned from the quiet stars of a channel.

A star's relative flux, in bins, is modelled as y = X w + s + noise. The weights are
Student-t about a mean that depends on magnitude and position. The star's own signal s is a
stationary process whose spectrum is fitted with it. So the data decide the weights at the
frequencies where the star is quiet, and the prior decides them where it varies.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from arc2lake.science.cotrend.detrend import gram_and_sums
from arc2lake.science.cotrend.variational import invert
from arc2lake.science.numerics.arrays import Floats, Ints, add_scaled, dot, product, subtract_outer, total
from arc2lake.science.numerics.compiled import kernel, part
from arc2lake.science.numerics.ranks import median

FEWEST_STARS = 10
# A signal that makes fewer cycles than this in the span cannot be told from a trend.
FEWEST_CYCLES = 1.75
SPECTRUM_ROUNDS = 2
PRIOR_ROUNDS = 10
DEGREES_OF_FREEDOM = 6.0
STARS_PER_TERM = 12
BROAD_PRIOR_STARS = 20  # it has the say of this many


class Binned(NamedTuple):
    """One star in B bins, relative to its flux level."""

    bins: Ints  # (B,): which of `all_bins` have data
    flux: Floats  # (B,)
    vectors: Floats  # (M, B)
    noise: float  # variance of a bin, from the point-to-point scatter
    all_bins: int  # over the span, however long


class Prior(NamedTuple):
    """Weights over flux level, for stars with traits (magnitude, ra, dec)."""

    centre: Floats  # (3,), of the traits
    width: Floats  # (3,)
    coefficients: Floats  # (terms, M)
    covariance: Floats  # (M, M)

    def mean(self, traits: Floats) -> Floats:
        return _terms(traits, self.centre, self.width)[..., : len(self.coefficients)] @ self.coefficients


def _terms(traits: Floats, centre: Floats, width: Floats) -> Floats:
    """A quadratic in the traits, lowest order first. A trait that is missing counts as typical."""
    standard = np.minimum(3, np.maximum(-3, (traits - centre) / width))
    m, x, y = np.where(np.isnan(standard), 0.0, standard).T
    return np.array([1 + 0 * m, m, x, y, m * m - 1, x * x - 1, y * y - 1, x * y, m * x, m * y]).T


def bin_star(cadence: Ints, vectors: Floats, flux: Floats, level: float, scatter: float, count: int) -> Binned:
    """Bin `flux` (n,) and `vectors` (M, n) alike, over the span of `cadence`."""
    width = max(1, math.ceil((cadence[-1] - cadence[0] + 1) / count))
    edges = np.searchsorted(cadence, cadence[0] + width * np.arange(count + 1))
    counts = np.diff(edges)
    index = np.flatnonzero(2 * counts >= median(counts[counts > 0].astype(float)))
    binned = _bin_means(flux.reshape(1, -1), edges, index)[0] / level
    noise = 0.5 * (scatter / level) ** 2 / counts[index].mean()
    return Binned(index, binned - binned.mean(), _bin_means(vectors, edges, index), noise, count)


@kernel
def _bin_means(curves: Floats, edges: Ints, index: Ints) -> Floats:
    means = np.empty((curves.shape[0], index.size))
    for m in range(curves.shape[0]):
        for b in range(index.size):
            first, stop = edges[index[b]], edges[index[b] + 1]
            means[m, b] = total(curves[m, first:stop]) / (stop - first)
    return means


@lru_cache(maxsize=4)
def _waves(bins: int) -> Floats:
    """cos(2π f lag), (F, bins), for frequencies half a cycle apart up to the bins' Nyquist frequency."""
    cycles = np.arange(FEWEST_CYCLES, bins / 2, 0.5)
    return np.cos(2 * np.pi * cycles[:, None] * np.arange(bins) / bins)


@kernel
def _least_squares(star: Binned) -> tuple[Floats, float]:
    """The unshrunk weights, and the variance that they leave in a bin."""
    count, size = star.vectors.shape
    centred, pull = star.vectors.copy(), np.empty(count)
    for i in range(count):
        add_scaled(centred[i], -total(centred[i]) / size, np.ones(size))
        pull[i] = dot(centred[i], star.flux)
    gram = gram_and_sums(centred)[0]
    ridge = 1e-10 * np.trace(gram)
    for i in range(count):
        gram[i, i] += ridge
    invert(gram)
    weights, left = np.empty(count), star.flux.copy()
    for i in range(count):
        weights[i] = dot(gram[i], pull)
        add_scaled(left, -weights[i], centred[i])
    return weights, max(star.noise, dot(left, left) / size)


@part
def _toeplitz_inverse(by_lag: Floats) -> Floats:
    """The inverse of a stationary covariance, in O(B²): Durbin's recursion, and then Trench's."""
    size = by_lag.size
    taps, innovation = np.zeros(size), by_lag[0]
    taps[0] = 1.0
    for order in range(1, size):
        reflection = 0.0
        for i in range(order):
            reflection -= taps[i] * by_lag[order - i]
        reflection /= innovation
        for i in range(order // 2 + 1):
            near, far = taps[i], taps[order - i]
            taps[i], taps[order - i] = near + reflection * far, far + reflection * near
        innovation *= 1.0 - reflection**2
    inverse, backward = np.zeros((size, size)), taps[:0:-1].copy()
    add_scaled(inverse[0], 1.0 / innovation, taps)
    for i in range(1, size):
        add_scaled(inverse[i], taps[i] / innovation, taps)
        add_scaled(inverse[i, 1:], -backward[i - 1] / innovation, backward)
        add_scaled(inverse[i, 1:], 1.0, inverse[i - 1])
    return inverse


@part
def noise_precision(index: Ints, noise: float, power: Floats, waves: Floats) -> Floats:
    """The inverse covariance (B, B) of white noise plus a signal with spectrum `power`, with its level left free."""
    by_lag = np.zeros(index[-1] + 1)
    by_lag[0] = noise
    for f in range(power.size):
        add_scaled(by_lag, power[f], waves[f])
    whole, size = _toeplitz_inverse(by_lag), index.size
    for i in range(size):
        for empty in range(index[i - 1] + 1 if i else 0, index[i]):
            subtract_outer(whole, whole[empty].copy(), whole[empty, empty])
    precision, level = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            precision[i, j] = whole[index[i], np.uint64(index[j])]
        level[i] = total(precision[i])
    subtract_outer(precision, level, total(level))
    return precision


@part
def _update_spectrum(power: Floats, index: Ints, precision: Floats, surprise: Floats, waves: Floats) -> None:
    """MacKay's fixed point: scale each power by what the data show over what was expected, with its neighbours'."""
    seen, expected = np.zeros(waves.shape[1]), np.zeros(waves.shape[1])
    for i in range(index.size):
        for j in range(i + 1):
            lag, pairs = index[i] - index[j], 1.0 + (i != j)
            seen[lag] += pairs * surprise[i] * surprise[j]
            expected[lag] += pairs * precision[i, j]
    above, below = np.zeros(power.size + 2), np.zeros(power.size + 2)
    for f in range(power.size):
        above[f + 1] = power[f] ** 2 * max(0.0, dot(seen, waves[f]))
        below[f + 1] = power[f] * max(0.0, dot(expected, waves[f]))
    for f in range(power.size):
        shown = above[f + 1] + 0.4 * (above[f] + above[f + 2])
        power[f] = shown / (below[f + 1] + 0.4 * (below[f] + below[f + 2]) + 1e-300)


@kernel
def _infer(
    star: Binned, variance: float, mean: Floats, prior_precision: Floats, waves: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The posterior mean and covariance of the weights, and the star's own information on them: XᵀPX and XᵀPy."""
    count, size = star.vectors.shape
    power = np.full(waves.shape[0], 2.0 * variance / waves.shape[0])
    information, covariance = np.empty((count, count)), np.empty((count, count))
    pull, joint, weights, surprise = np.empty(count), np.empty(count), np.empty(count), np.empty(size)
    trust = 1.0  # falls for a star that the channel describes badly: the Student-t tail
    for done in range(SPECTRUM_ROUNDS + 1):
        precision = noise_precision(star.bins, star.noise + 1e-6 * variance, power, waves)
        whitened = product(star.vectors, precision)
        for i in range(count):
            pull[i] = dot(star.flux, whitened[i])
            for j in range(count):
                information[i, j] = dot(star.vectors[j], whitened[i])
        for _ in range(3):
            for i in range(count):
                joint[i] = pull[i] + trust * dot(mean, prior_precision[i])
                for j in range(count):
                    covariance[i, j] = information[i, j] + trust * prior_precision[i, j]
            invert(covariance)
            for i in range(count):
                weights[i] = dot(joint, covariance[i])
            distance = 0.0
            for i in range(count):
                for j in range(count):
                    second_moment = (weights[i] - mean[i]) * (weights[j] - mean[j]) + covariance[i, j]
                    distance += prior_precision[i, j] * second_moment
            trust = min(1.0, (DEGREES_OF_FREEDOM + count) / (DEGREES_OF_FREEDOM + distance))
        if done < SPECTRUM_ROUNDS:
            absorbed = product(covariance, whitened)
            for b in range(size):
                surprise[b] = dot(star.flux, precision[b])
                for i in range(count):
                    surprise[b] -= weights[i] * whitened[i, b]
                    add_scaled(precision[b], -whitened[i, b], absorbed[i])
            _update_spectrum(power, star.bins, precision, surprise, waves)
    return weights, covariance, information, pull


def posterior(star: Binned, traits: Floats, prior: Prior) -> tuple[Floats, Floats]:
    """The mean (M,) and covariance (M, M) of a star's weights, relative to its flux level."""
    precision = np.linalg.inv(prior.covariance)
    return _infer(star, _least_squares(star)[1], prior.mean(traits), precision, _waves(star.all_bins))[:2]


def broad(spreads: Floats, usual_trend: float) -> Prior:
    """What is known without other stars: vector k moves the flux by about `usual_trend` / k, either way.

    `spreads` (M,) are the vectors' standard deviations.
    """
    widths = usual_trend / np.arange(1, spreads.size + 1) / spreads
    return Prior(np.zeros(3), np.ones(3), np.zeros((1, spreads.size)), np.diag(widths**2))


def steadied(learned: Prior, stars: int, broad: Prior) -> Prior:
    """A few dozen stars cannot pin down a covariance, and the weights of a variable star would follow its errors."""
    share = BROAD_PRIOR_STARS / (BROAD_PRIOR_STARS + stars)
    return learned._replace(covariance=(1 - share) * learned.covariance + share * broad.covariance)


def learn(stars: list[Binned], traits: Floats) -> Prior:
    """The prior of a channel, by expectation-maximisation: each star's own errors are not counted as spread.

    A star's say falls smoothly with its variability, so that one star cannot tip the result.
    """
    fits = [_least_squares(star) for star in stars]
    weights, variances = np.array([fit[0] for fit in fits]), np.array([fit[1] for fit in fits])
    quietness = 1 / (1 + (variances / np.median(variances)) ** 2)
    known = np.ma.masked_invalid(traits)
    centre, width = known.mean(axis=0).filled(0.0), np.maximum(known.std(axis=0).filled(1.0), 1e-6)
    count = max(terms for terms in (1, 2, 4, 10) if terms == 1 or terms * STARS_PER_TERM <= quietness.sum())
    design = _terms(traits, centre, width)[:, :count]

    def refit(weights: Floats, covariances: Floats, say: Floats) -> Prior:
        ridge = np.diag(2.0 * (np.arange(count) > 0))
        coefficients = np.linalg.solve((design.T * say) @ design + ridge, (design.T * say) @ weights)
        misses, voters = weights - design @ coefficients, quietness.sum()
        spread = (misses.T * say) @ misses / (voters - count) + np.tensordot(say, covariances, 1) / voters
        doubt = min(1.0, 5 / voters)  # few stars measure correlations badly
        return Prior(centre, width, coefficients, (1 - doubt) * spread + doubt * np.diag(np.diag(spread)))

    size = weights.shape[1]
    errors = np.array([np.diag(star.noise / (star.vectors**2).sum(axis=1)) for star in stars])
    prior = refit(weights, errors, quietness)
    precision, means = np.linalg.inv(prior.covariance), design @ prior.coefficients
    waves = _waves(stars[0].all_bins)
    inferred = [_infer(*args, precision, waves) for args in zip(stars, variances, means, strict=True)]
    information, pull = np.array([one[2] for one in inferred]), np.array([one[3] for one in inferred])
    trust = np.ones(len(stars))
    for _ in range(PRIOR_ROUNDS):
        precision, means = np.linalg.inv(prior.covariance), design @ prior.coefficients
        covariances = np.linalg.inv(information + trust[:, None, None] * precision)
        weights = np.einsum("sij,sj->si", covariances, pull + trust[:, None] * (means @ precision))
        misses = weights - means
        distance = np.einsum("si,ij,sj->s", misses, precision, misses) + np.einsum("ij,sij->s", precision, covariances)
        trust = np.minimum(1.0, (DEGREES_OF_FREEDOM + size) / (DEGREES_OF_FREEDOM + distance))
        prior = refit(weights, covariances, quietness * trust)
    return prior
