"""Fit a star's CBVs for every K, and choose among the fits (section 3 of the paper)."""

from typing import NamedTuple

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE
from arc2lake.science.cotrend import variational
from arc2lake.science.numerics.arrays import Floats, Ints, dot, product, total
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median, robust_scale

BLOCK = 256  # cadences: all the vectors then stay in the processor's cache
RIDGE = 1e-11  # just above the rounding error of a sum over a light curve


class Fits(NamedTuple):
    """Row K − 1 is the fit of the first K of M vectors, in flux units, and is zero beyond K."""

    weights: Floats  # (M, M)
    covariances: Floats  # (M, M, M)


@kernel
def columns(vectors: Floats, cadence: Ints) -> Floats:
    """vectors[:, cadence], with each vector's values side by side in memory."""
    taken = np.empty((vectors.shape[0], cadence.size))
    for m in range(vectors.shape[0]):
        for i in range(cadence.size):
            taken[m, i] = vectors[m, np.uint64(cadence[i])]
    return taken


@kernel
def gram_and_sums(vectors: Floats) -> tuple[Floats, Floats]:
    count = vectors.shape[0]
    gram = np.empty((count, count))
    sums = np.empty(count)
    for i in range(count):
        sums[i] = total(vectors[i])
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(vectors[i], vectors[j])
    return gram, sums


class Design(NamedTuple):
    """A channel's vectors on one set of cadences. Stars with the same gaps share it."""

    vectors: Floats  # (M, n)
    gram: Floats  # (M, M)
    sums: Floats  # (M,)

    @classmethod
    def of(cls, vectors: Floats, cadence: Ints) -> "Design":
        packed = columns(vectors, cadence)
        return cls(packed, *gram_and_sums(packed))

    @property
    def centred_gram(self) -> Floats:
        """Of the vectors less their means. A slight ridge keeps it invertible when one is constant, or is repeated."""
        ridge = np.diag(RIDGE * self.gram.diagonal())
        return self.gram - np.outer(self.sums, self.sums) / self.vectors.shape[1] + ridge

    @property
    def spreads(self) -> Floats:
        return np.sqrt(self.centred_gram.diagonal() / self.vectors.shape[1])


@kernel
def _pull(vectors: Floats, flux: Floats) -> tuple[Floats, float]:
    """Xᵀy and the standard deviation of y, where y is `flux` less its mean."""
    mean = total(flux) / flux.size
    centred = np.empty(flux.size)
    pull = np.empty(vectors.shape[0])
    for i in range(flux.size):
        centred[i] = flux[i] - mean
    for k in range(pull.size):
        pull[k] = dot(vectors[k], centred)
    return pull, np.sqrt(dot(centred, centred) / flux.size)


def fit_alone(design: Design, flux: Floats) -> Fits:
    """The paper's fits to `flux` (n,)."""
    pull, deviation = _pull(design.vectors, flux)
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
def residuals(vectors: Floats, flux: Floats, weights: Floats) -> Floats:
    """`flux` less the model of each row of `weights`, (rows, n)."""
    curves = np.empty((weights.shape[0], flux.size))
    for row in range(weights.shape[0]):
        curve = curves[row]
        last = vectors.shape[0] - 1
        while last and weights[row, last] == 0.0:
            last -= 1
        # Four vectors to a pass are 1.4 times as fast as one. Beyond the last, it stands in with no weight.
        for k in range(0, last + 1, 4):
            a = vectors[k]
            b = vectors[min(k + 1, last)]
            c = vectors[min(k + 2, last)]
            d = vectors[min(k + 3, last)]
            wa = weights[row, k]
            wb = weights[row, k + 1] if k + 1 <= last else 0.0
            wc = weights[row, k + 2] if k + 2 <= last else 0.0
            wd = weights[row, k + 3] if k + 3 <= last else 0.0
            if k:
                for i in range(curve.size):
                    curve[i] -= wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
            else:
                for i in range(curve.size):
                    curve[i] = flux[i] - (wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i])
    return curves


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
    padded = np.concatenate([ranges[:most], ranges[-1:].repeat(max(0, most - ranges.size))])
    centre = median(padded)
    spread = robust_scale(padded - centre)
    return int((padded < centre + 3 * spread if spread > 0 else padded == centre).argmax()) + 1


def without_added_noise(count: int, scatters: Floats, scatter_before: float) -> int:
    """`count`, lowered until the fit raises σ by no more than a tenth, or to 1."""
    while count > 1 and scatters[count - 1] > NOISE_TOLERANCE * scatter_before:
        count -= 1
    return count
