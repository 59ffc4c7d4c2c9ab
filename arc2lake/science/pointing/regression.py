"""A linear fit whose weights change slowly with time, under shrinkage priors that are learned from the data.

The weight of each of J terms is given at T + 1 evenly spaced knots, and is a straight line between them:

    y(t) = Σⱼ wⱼ(t) xⱼ(t) + e(t),                     e(t) ~ N(0, 1 / importance(t))
    −2 ln p(w) = Σⱼ [αⱼ Σₖ wⱼₖ² + βⱼ Σₖ (wⱼₖ₊₁ − wⱼₖ)²]

α holds back a term's size and β its change. Terms of one group share both. Each knot touches only its neighbours, so
the precision of w is block tridiagonal, and the cost grows only in proportion to the number of knots.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from arc2lake.science.cotrend.variational import invert
from arc2lake.science.numerics.arrays import Floats, Ints, add_scaled, set_scaled, times
from arc2lake.science.numerics.compiled import kernel, part

LARGEST_STEP = 1e3  # the factor by which α or β may change at once
PRECISIONS = (1e-10, 1e8)  # the limits of α and β, which keep the equations solvable


class Normal(NamedTuple):
    """The normal equations of the data alone."""

    diagonal: Floats  # (T + 1, J, J): each knot with itself
    beside: Floats  # (T, J, J): each knot with the next. Each block is symmetric
    pull: Floats  # (T + 1, J)


class Shrinkage(NamedTuple):
    size: Floats  # α (J,)
    change: Floats  # β (J,)


class Posterior(NamedTuple):
    weights: Floats  # (T + 1, J)
    covariances: Floats  # (T + 1, J, J): of each knot's weights
    change_variance: Floats  # (J,): Σₖ var(wₖ₊₁ − wₖ)


@kernel
def normal_equations(curves: Floats, importance: Floats, knots: Ints) -> Normal:
    """`curves` (J + 1, N) holds the terms and then y. `knots` (T + 1,) are cadences, of which the last is N.

    The sums between two knots have the precision of `curves`.
    """
    count = curves.shape[0] - 1
    diagonal = np.zeros((knots.size, count + 1, count + 1))
    beside = np.zeros((knots.size - 1, count + 1, count + 1))
    for k in range(knots.size - 1):
        length = knots[k + 1] - knots[k]
        along = _along(length, curves)
        own = importance[knots[k] :]
        weighted = np.empty(length, curves.dtype)
        for a in range(count + 1):
            left = curves[a, knots[k] :]
            for i in range(length):
                weighted[i] = own[i] * left[i]
            for b in range(a + 1):
                right = curves[b, knots[k] :]
                plain = once = twice = curves.dtype.type(0)
                for i in range(length):
                    both = weighted[i] * right[i]
                    plain += both
                    once += both * along[i]
                    twice += both * along[i] * along[i]
                diagonal[k, a, b] = diagonal[k, b, a] = diagonal[k, a, b] + plain - 2.0 * once + twice
                diagonal[k + 1, a, b] = diagonal[k + 1, b, a] = twice
                beside[k, a, b] = beside[k, b, a] = once - twice
    pull = diagonal[:, count, :count].copy()  # y has the same weight, 1, at every knot
    for k in range(knots.size - 1):
        add_scaled(pull[k], 1.0, beside[k, count])
        add_scaled(pull[k + 1], 1.0, beside[k, count])
    return Normal(diagonal[:, :count, :count].copy(), beside[:, :count, :count].copy(), pull)


@part
def _along(length: int, like: Floats) -> Floats:
    """How far each cadence is from one knot to the next."""
    along = np.empty(length, like.dtype)
    for i in range(length):
        along[i] = np.int32(i) * (1 / length)
    return along


@kernel
def posterior(normal: Normal, prior: Shrinkage) -> Posterior:
    """Eliminate each knot in turn, and then go back for the means and covariances, as a Kalman smoother does."""
    knots, count = normal.pull.shape
    covariances = normal.diagonal.copy()
    gains = np.empty((knots - 1, count, count))
    weights = normal.pull.copy()
    for k in range(knots):
        for j in range(count):
            covariances[k, j, j] += prior.size[j] + prior.change[j] * ((k > 0) + (k < knots - 1))
        invert(covariances[k])
        set_scaled(weights[k], 1.0, times(covariances[k], weights[k]))
        if k < knots - 1:
            link = normal.beside[k].copy()
            for j in range(count):
                link[j, j] -= prior.change[j]
            np.dot(covariances[k], link, gains[k])
            add_scaled(covariances[k + 1].ravel(), -1.0, np.dot(link, gains[k]).ravel())
            add_scaled(weights[k + 1], -1.0, times(link, weights[k]))
    change_variance = np.zeros(count)
    for k in range(knots - 2, -1, -1):
        add_scaled(weights[k], -1.0, times(gains[k], weights[k + 1]))
        carried = np.dot(gains[k], covariances[k + 1])  # minus the covariance of this knot with the next
        add_scaled(covariances[k].ravel(), 1.0, np.dot(carried, gains[k].T).ravel())
        for j in range(count):
            change_variance[j] += covariances[k, j, j] + covariances[k + 1, j, j] + 2 * carried[j, j]
    return Posterior(weights, covariances, change_variance)


def joint_covariance(normal: Normal, prior: Shrinkage, unit: float = 1.0) -> Floats:
    """That of all (T + 1) J weights, in this `unit`. Its cost grows as the cube of the number of knots."""
    knots, count = normal.pull.shape
    changes = np.diff(np.eye(knots), axis=0)
    precision = np.kron(np.eye(knots), np.diag(prior.size)) + np.kron(changes.T @ changes, np.diag(prior.change))
    precision += scipy.linalg.block_diag(*normal.diagonal)
    beside = scipy.linalg.block_diag(*normal.beside)
    precision[:-count, count:] += beside
    precision[count:, :-count] += beside
    covariance = np.linalg.inv(precision)
    return 0.5 * unit**2 * (covariance + covariance.T)


@kernel
def updated(prior: Shrinkage, found: Posterior, groups: Ints) -> Shrinkage:
    """A step of MacKay's fixed point towards the highest evidence: each precision becomes γ / |w|².

    γ is that precision times the fall in variance from the prior to the posterior, summed over a group.
    """
    knots, count = found.weights.shape
    falls = np.zeros((2, count))  # of the size and of the change, by group
    squares = np.zeros((2, count))
    for j in range(count):
        falls[1, groups[j]] -= found.change_variance[j]
        for k in range(knots):
            mode = 2 - 2 * math.cos(math.pi * k / knots)  # an eigenvalue of Σ (wₖ₊₁ − wₖ)²
            variance = 1 / (prior.size[j] + prior.change[j] * mode)
            falls[0, groups[j]] += variance - found.covariances[k, j, j]
            falls[1, groups[j]] += variance * mode
            squares[0, groups[j]] += found.weights[k, j] ** 2
            squares[1, groups[j]] += (found.weights[k, j] - found.weights[max(0, k - 1), j]) ** 2
    moved = np.empty((2, count))
    for j in range(count):
        for which, precision in enumerate((prior.size[j], prior.change[j])):
            factor = falls[which, groups[j]] / (squares[which, groups[j]] + 1e-300)
            # With no fall to measure, the data say nothing, and the prior stays as it is.
            factor = min(max(factor, 1 / LARGEST_STEP), LARGEST_STEP) if factor > 0 else 1.0
            moved[which, j] = min(max(precision * factor, PRECISIONS[0]), PRECISIONS[1])
    return Shrinkage(moved[0], moved[1])


@kernel
def weighted_sum(curves: Floats, weights: Floats, knots: Ints) -> Floats:
    """Σⱼ wⱼ(t) curves[j, t], (N,), over as many of the curves as there are weights."""
    out = np.zeros(curves.shape[1], curves.dtype)
    for k in range(knots.size - 1):
        block = out[knots[k] : knots[k + 1]]
        along = _along(block.size, curves)
        for j in range(weights.shape[1]):
            curve = curves[j, knots[k] :]
            start = curves.dtype.type(weights[k, j])
            rise = curves.dtype.type(weights[k + 1, j] - weights[k, j])
            for i in range(block.size):
                block[i] += (start + rise * along[i]) * curve[i]
    return out
