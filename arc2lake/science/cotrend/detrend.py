"""Fit a star's CBVs for every K, and choose among the fits (section 3 of the paper)."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE
from arc2lake.science import metrics
from arc2lake.science.cotrend import variational
from arc2lake.science.cotrend.design import Design
from arc2lake.science.numerics.arrays import Floats, Ints, dot, set_scaled, total
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import MAD_TO_SIGMA, order_statistics
from arc2lake.science.points import Points

BLOCK = 512  # cadences: all the vectors then stay in the processor's cache


class Fits(NamedTuple):
    """Row K − 1 is the fit of the first K of M vectors, in flux units, and is zero beyond K."""

    weights: Floats  # (M, M)
    covariances: Floats  # (M, M, M)


@kernel
def _pull(vectors: Floats, cadence: Ints, flux: Floats) -> tuple[Floats, float]:
    """Xᵀy and the standard deviation of y, where y is `flux` (n,) less its mean, and is 0 in its gaps."""
    mean = total(flux) / flux.size
    centred = np.zeros(vectors.shape[1])
    pull = np.empty(vectors.shape[0])
    for i in range(flux.size):
        centred[np.uint64(cadence[i])] = flux[i] - mean
    for k in range(pull.size):
        pull[k] = dot(vectors[k], centred)
    return pull, np.sqrt(dot(centred, centred) / flux.size)


def fit_alone(design: Design, points: Points) -> Fits:
    """The paper's fits."""
    pull, deviation = _pull(design.basis.vectors, points.cadence, points.flux)
    return Fits(*variational.fit_nested(design.gram, design.sums, pull, design.size, deviation))


def nest(design: Design, weights: Floats, covariance: Floats) -> Fits:
    """From one fit of all M vectors, the nearest model that uses only the first K, for each K."""
    return Fits(*_project(design.centred_gram, weights, covariance))


@kernel
def _project(gram: Floats, weights: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    most = weights.size
    nested = np.zeros((most, most))
    covariances = np.zeros((most, most, most))
    mapping = np.empty((most, most))
    carried = np.empty(most)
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


def metrics_by_k(design: Design, points: Points, weights: Floats) -> Floats:
    """R and σ of what each row of `weights` leaves of the points, as (2, rows).

    They are taken in float32 about the flux's level, and so are rounded less than a flux in the mission's files is.
    """
    vectors = design.summed.standardised
    centred = points.flux - points.level
    unit = math.sqrt(centred @ centred) or 1.0
    models = (weights * (vectors.scales / unit)).astype("float32") @ vectors.values
    return unit * _ranges_and_scatters(centred, 1 / unit, models, points.cadence)


@kernel
def _ranges_and_scatters(flux: Floats, scale: float, models: Floats, cadence: Ints) -> Floats:
    """Of `scale` × `flux` (n,) less each of the `models` (rows, N) at its cadences."""
    scaled = np.empty(flux.size, np.float32)
    for i in range(flux.size):
        scaled[i] = scale * flux[i]
    gaps = metrics.before_gaps(cadence)
    ranks = np.array(metrics.ranks_of_range(flux.size))
    left = np.empty(flux.size, np.float32)
    found = np.empty((2, models.shape[0]))
    for row in range(models.shape[0]):
        start = 0
        for run in range(gaps.size + 1):  # of adjacent cadences, which vector instructions can take together
            stop = gaps[run] + 1 if run < gaps.size else flux.size
            given = scaled[start:stop]
            model = models[row, cadence[start] :]
            out = left[start:]
            for i in range(given.size):
                out[i] = given[i] - model[i]
            start = stop
        lowest, highest = order_statistics(left, ranks)
        found[0, row] = highest - lowest
        found[1, row] = metrics.scatter_between_gaps(left, gaps)
    return found


def model_variance(design: Design, covariance: Floats) -> Floats:
    """xᵀ C x at each cadence (N,), with x the vectors less their means, since the level is restored."""
    values, means, scales = design.basis.standardised
    own = scales[: len(covariance)]
    return _variance(values, (design.sums / design.size - means) / scales, covariance * own * own[:, None])


@kernel
def _variance(vectors: Floats, means: Floats, covariance: Floats) -> Floats:
    """With C = RᵀR, xᵀ C x is |R x|²: a sum of squares, in which float32 loses nothing to cancellation."""
    count = len(covariance)
    root = variational.root_of(covariance)
    unit = 1e-300  # keeps the squares within the range of float32
    for k in range(count):
        unit = max(unit, root[k, k])
    weights = np.zeros((count, count + 3), np.float32)
    for k in range(count):
        set_scaled(weights[k, :count], 1 / unit, root[k])
    variance = np.empty(vectors.shape[1])
    for start in range(0, variance.size, BLOCK):
        out = variance[start : start + BLOCK]
        squares = np.zeros(out.size, np.float32)
        term = np.empty(out.size, np.float32)
        for k in range(count):
            term[:] = -dot(root[k], means) / unit
            for j in range(k, count, 4):  # four vectors to a pass are twice as fast as one
                a, b, c, d = weights[k, j], weights[k, j + 1], weights[k, j + 2], weights[k, j + 3]
                first = vectors[j, start:]
                second = vectors[min(j + 1, count - 1), start:]
                third = vectors[min(j + 2, count - 1), start:]
                fourth = vectors[min(j + 3, count - 1), start:]
                for i in range(out.size):
                    term[i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]
            for i in range(out.size):
                squares[i] += term[i] * term[i]
        set_scaled(out, unit**2, squares)
    return variance


def plateau(ranges: Floats, most: int) -> int:
    """The smallest K at which R(K) has stopped falling, of K = 1 … most. R stays level beyond the last vector."""
    padded = [*ranges[:most].tolist(), *[ranges.item(-1)] * (most - ranges.size)]
    centre = statistics.median(padded)
    spread = MAD_TO_SIGMA * statistics.median([abs(one - centre) for one in padded])
    is_level = [one < centre + 3 * spread if spread > 0 else one == centre for one in padded]
    return is_level.index(True) + 1 if any(is_level) else 1


def without_added_noise(count: int, scatters: Floats, scatter_before: float) -> int:
    """`count`, lowered until the fit raises σ by no more than a tenth, or to 1."""
    while count > 1 and scatters[count - 1] > NOISE_TOLERANCE * scatter_before:
        count -= 1
    return count
