"""Fit a star's CBVs for every K, and choose among the fits (section 3 of the paper)."""

import statistics
from typing import NamedTuple

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE
from arc2lake.science import metrics
from arc2lake.science.cotrend import variational
from arc2lake.science.cotrend.design import Design
from arc2lake.science.numerics.arrays import Floats, Ints, add_product, dot, product, set_scaled, take, total
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import MAD_TO_SIGMA

BLOCK = 256  # cadences: all the vectors then stay in the processor's cache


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


def fit_alone(design: Design, flux: Floats) -> Fits:
    """The paper's fits to `flux` (n,)."""
    pull, deviation = _pull(design.basis.vectors, design.cadence, flux)
    return Fits(*variational.fit_nested(design.gram, design.sums, pull, flux.size, deviation))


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


@kernel
def residual(vectors: Floats, flux: Floats, weights: Floats) -> Floats:
    """`flux` (N,) less the model with these `weights`, which are for the first of the vectors."""
    curve = np.empty((1, flux.size))
    negated = np.empty((1, weights.size))
    set_scaled(curve[0], 1.0, flux)
    set_scaled(negated[0], -1.0, weights)
    add_product(curve, negated, vectors)
    return curve[0]


@kernel
def metrics_by_k(vectors: Floats, flux: Floats, cadence: Ints, weights: Floats) -> Floats:
    """The median, R and σ on the cadences (n,) of the `residual` of each row of `weights`, as (3, rows)."""
    gaps = metrics.before_gaps(cadence)
    found = np.empty((3, weights.shape[0]))
    for row in range(weights.shape[0]):
        left = take(residual(vectors, flux, weights[row]), cadence)
        found[0, row], found[1, row] = metrics.level_and_range(left)
        found[2, row] = metrics.scatter_between_gaps(left, gaps)
    return found


@kernel
def with_model_error(errors: Floats, vectors: Floats, means: Floats, covariance: Floats) -> Floats:
    """√(errors² + xᵀ C x) at each cadence (N,), with x the vectors less their `means`, since the level is restored."""
    count = covariance.shape[0]
    folded = np.zeros((count, count))  # C is symmetric, so one triangle is enough
    for k in range(count):
        for j in range(k + 1):
            folded[k, j] = covariance[k, j] * (1 + (j < k))
    combined = np.empty(errors.size)
    centred = np.zeros((count, BLOCK))
    for start in range(0, errors.size, BLOCK):
        variance = combined[start : start + BLOCK]
        given = errors[start:]
        for i in range(variance.size):
            variance[i] = given[i] ** 2
        for k in range(count):
            vector = vectors[k, start:]
            for i in range(variance.size):
                centred[k, i] = vector[i] - means[k]
        mixed = product(folded, centred)
        for k in range(count):
            for i in range(variance.size):
                variance[i] += centred[k, i] * mixed[k, i]
        for i in range(variance.size):
            variance[i] = np.sqrt(variance[i])
    return combined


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
