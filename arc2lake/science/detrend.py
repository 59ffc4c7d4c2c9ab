"""Fit a star's CBVs for every K, and choose among the fits (section 3 of the paper)."""

from typing import NamedTuple

import numpy as np

from arc2lake.science import variational
from arc2lake.science.arrays import Floats, Ints, add_scaled, dot, next_gap, total
from arc2lake.science.compiled import kernel
from arc2lake.science.ranks import median, robust_scale

SCATTER_TOLERANCE = 1.1


class Fits(NamedTuple):
    """Row K − 1 is the fit of the first K of M vectors, in flux units, and is zero beyond K."""

    weights: Floats  # (M, M)
    covariances: Floats  # (M, M, M)


@kernel
def columns(vectors: Floats, cadence: Ints) -> Floats:
    """vectors[:, cadence], laid out for the loops below."""
    packed = np.empty((vectors.shape[0], cadence.size))
    first = 0
    while first < cadence.size:
        stop = next_gap(cadence, first)
        for k in range(vectors.shape[0]):
            source, out = vectors[k, cadence[first] :], packed[k, first:stop]
            for i in range(out.size):
                out[i] = source[i]
        first = stop
    return packed


@kernel
def products(vectors: Floats, flux: Floats) -> tuple[Floats, Floats, Floats, float]:
    """XᵀX, the sums of X, Xᵀy and the standard deviation of y, where y is `flux` (n,) less its mean."""
    count = vectors.shape[0]
    mean, centred = total(flux) / flux.size, np.empty(flux.size)
    for i in range(flux.size):
        centred[i] = flux[i] - mean
    gram, sums, pull = np.empty((count, count)), np.empty(count), np.empty(count)
    for i in range(count):
        sums[i], pull[i] = total(vectors[i]), dot(vectors[i], centred)
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(vectors[i], vectors[j])
    return gram, sums, pull, np.sqrt(dot(centred, centred) / flux.size)


def fit_alone(vectors: Floats, flux: Floats) -> Fits:
    """The paper's fits of `vectors` (M, n) to `flux` (n,)."""
    gram, sums, pull, deviation = products(vectors, flux)
    return Fits(*variational.fit_nested(gram, sums, pull, flux.size, deviation))


def nest(vectors: Floats, flux: Floats, weights: Floats, covariance: Floats) -> Fits:
    """From one fit of all M vectors, the nearest model that uses only the first K, for each K."""
    gram, sums, _, _ = products(vectors, flux)
    return Fits(*_project(gram - np.outer(sums, sums) / flux.size, weights, covariance))


@kernel
def _project(gram: Floats, weights: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    most = weights.size
    nested, covariances = np.zeros((most, most)), np.zeros((most, most, most))
    mapping, carried = np.empty((most, most)), np.empty(most)
    for k in range(1, most + 1):
        inverse = gram[:k, :k].copy()
        variational.invert(inverse)
        for i in range(k):
            for j in range(most):
                mapping[i, j] = 1.0 * (i == j) if j < k else dot(inverse[i], gram[j])
        for i in range(k):
            nested[k - 1, i] = dot(weights, mapping[i])
            for j in range(most):
                carried[j] = dot(mapping[i], covariance[j])
            for j in range(k):
                covariances[k - 1, i, j] = dot(carried, mapping[j])
    return nested, covariances


@kernel
def residuals(vectors: Floats, flux: Floats, weights: Floats) -> Floats:
    """`flux` less the model of each row of `weights`, (rows, n)."""
    curves = np.empty((weights.shape[0], flux.size))
    for row in range(weights.shape[0]):
        curve = curves[row]
        for i in range(flux.size):
            curve[i] = flux[i]
        for k in range(vectors.shape[0]):
            if weights[row, k] != 0.0:
                add_scaled(curve, -weights[row, k], vectors[k])
    return curves


@kernel
def model_variance(vectors: Floats, covariance: Floats) -> Floats:
    """xᵀ C x at each cadence (n,). The vectors are taken about their means, since the model's level is restored."""
    count, size = covariance.shape[0], vectors.shape[1]
    variance, mixed, means = np.zeros(size), np.empty(size), np.empty(count)
    for k in range(count):
        means[k] = total(vectors[k]) / size
    for k in range(count):
        offset = 2.0 * dot(means[:k], covariance[k]) + covariance[k, k] * means[k]
        vector = vectors[k]
        for i in range(size):
            mixed[i] = covariance[k, k] * vector[i] - offset
        for j in range(k):
            add_scaled(mixed, 2.0 * covariance[k, j], vectors[j])
        for i in range(size):
            variance[i] += (vector[i] - means[k]) * mixed[i]
    return variance


def plateau(ranges: Floats, most: int) -> int:
    """The smallest K at which R(K) has stopped falling, of K = 1 … most. R stays level beyond the last vector."""
    if ranges.size < most:
        ranges = np.pad(ranges, (0, most - ranges.size), "edge")
    centre = median(ranges)
    spread = robust_scale(ranges - centre)
    return 1 + int(np.argmax(ranges < centre + 3 * spread if spread > 0 else ranges == centre))


def without_added_noise(count: int, scatters: Floats, scatter_before: float) -> int:
    """`count`, lowered until the fit raises σ by no more than a tenth, or to 1."""
    while count > 1 and scatters[count - 1] > SCATTER_TOLERANCE * scatter_before:
        count -= 1
    return count
