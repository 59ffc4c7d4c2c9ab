"""Variational Bayes for a linear model with shrinkage priors (section 3.1 of the paper).

y ~ N(Xw, 1/τ),  w_d ~ N(0, 1/(τ α_d)),  τ ~ Gamma(a0, b0),  α_d ~ Gamma(c0, d0)
"""

import math

import numpy as np
import scipy

from arc2lake.science.numerics.arrays import Floats, add_scaled, dot
from arc2lake.science.numerics.compiled import kernel, part

PRIOR_SHAPE = 1e-2  # a0 and c0
PRIOR_RATE = 1e-4  # b0 and d0
TOLERANCE = 1e-5
MOST_ROUNDS = 500
SINGULAR = 1e-14  # the share of a variance that is only rounding


@part
def invert(matrix: Floats) -> float:
    """Invert a small positive-definite matrix in place, and return the log determinant that it had."""
    size = matrix.shape[0]
    log_det = 0.0
    pivot_row = np.empty(size)  # a copy, which the compiler knows not to overlap the other rows
    for k in range(size):
        pivot = matrix[k, k]
        matrix[k, k] = 1.0
        log_det += math.log(pivot)
        for j in range(size):
            pivot_row[j] = matrix[k, j] = matrix[k, j] / pivot
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                for j in range(size):
                    matrix[i, j] -= factor * pivot_row[j]
                matrix[i, k] = -factor * pivot_row[k]
    return log_det


def inverse_of(covariance: Floats) -> Floats:
    """NaN if it is singular. NumPy's checks take several times as long as so small an inverse does."""
    _, _, inverse, failed = scipy.linalg.lapack.dgesv(covariance, np.eye(len(covariance)))
    return np.full(covariance.shape, np.nan) if failed else np.asarray(inverse.T)


@kernel
def root_of(covariance: Floats) -> Floats:
    """Cholesky's R, with RᵀR = `covariance`. It has a row of zeros for each direction in which that is singular."""
    root = np.zeros(covariance.shape)
    for k in range(len(root)):
        row = root[k, k:]
        add_scaled(row, 1.0, covariance[k, k:])
        for j in range(k):
            add_scaled(row, -root[j, k], root[j, k:])
        scale = row[0] ** -0.5 if row[0] > SINGULAR * covariance[k, k] else 0.0
        for j in range(row.size):
            row[j] *= scale
    return root


@part
def solve(gram: Floats, pull: Floats, points: int) -> tuple[Floats, Floats, Floats]:
    """The mean (D,) and covariance (D, D) of w, and the bound L after each round.

    gram is XᵀX and pull is Xᵀy, for a y of zero mean and unit variance, so that yᵀy = points.
    """
    size = pull.size
    a = PRIOR_SHAPE + 0.5 * points
    c = PRIOR_SHAPE + 0.5
    alpha = np.full(size, PRIOR_SHAPE / PRIOR_RATE)
    weights = np.empty(size)
    spread = np.empty((size, size))
    bounds = np.empty(MOST_ROUNDS)
    for done in range(MOST_ROUNDS):
        for i in range(size):
            for j in range(size):
                spread[i, j] = gram[i, j]
            spread[i, i] += alpha[i]
        log_det = -invert(spread)
        for i in range(size):
            weights[i] = dot(pull, spread[i])
        misfit = float(points)
        penalty = 0.0
        trace = 0.0
        for i in range(size):
            misfit += weights[i] * (dot(weights, gram[i]) - 2.0 * pull[i])
            penalty += alpha[i] * weights[i] ** 2
            trace += dot(gram[i], spread[i])
        misfit = max(misfit, 0.0)
        b = PRIOR_RATE + 0.5 * (misfit + penalty)
        tau = a / b
        bound = 0.5 * (log_det - tau * misfit - trace) - PRIOR_RATE * tau + math.lgamma(a) - a * math.log(b) + a
        for i in range(size):
            d = PRIOR_RATE + 0.5 * (tau * weights[i] ** 2 + spread[i, i])
            alpha[i] = c / d
            bound += math.lgamma(c) - c * math.log(d)
        bounds[done] = bound
        if done and abs(bound - bounds[done - 1]) < TOLERANCE * abs(bound):
            break
    for i in range(size):
        for j in range(size):
            spread[i, j] /= tau
    return weights, spread, bounds[: done + 1]


@kernel
def fit_nested(gram: Floats, sums: Floats, pull: Floats, points: int, deviation: float) -> tuple[Floats, Floats]:
    """Fit the first K vectors, for each K up to all M, from one set of products over the fitted cadences.

    gram (M, M): the vectors with each other. sums (M,): their sums. pull (M,): with the flux less its mean,
    whose standard deviation is `deviation`. Returns weights (M, M) and covariances (M, M, M) in flux units,
    where row K − 1 belongs to K and is zero beyond it.
    """
    most = pull.size
    weights = np.zeros((most, most))
    covariances = np.zeros((most, most, most))
    total = squares = 0.0
    for k in range(1, most + 1):
        total = total + sums[k - 1]
        squares = squares + gram[k - 1, k - 1]
        scale = math.sqrt(squares / (k * points) - (total / (k * points)) ** 2)
        scaled_gram = np.empty((k + 1, k + 1))
        scaled_pull = np.zeros(k + 1)
        scaled_gram[k, k] = points
        for i in range(k):
            scaled_pull[i] = pull[i] / (scale * deviation)
            scaled_gram[i, k] = scaled_gram[k, i] = sums[i] / scale
            for j in range(k):
                scaled_gram[i, j] = gram[i, j] / scale**2
        mean, covariance, _ = solve(scaled_gram, scaled_pull, points)
        for i in range(k):
            weights[k - 1, i] = mean[i] * deviation / scale
            for j in range(k):
                covariances[k - 1, i, j] = covariance[i, j] * (deviation / scale) ** 2
    return weights, covariances
