"""Measure a dropout over the days after it.

A template is a fall of unit height, of which a share s comes back in a time τ. In first differences it is
g = fall + s · decay(τ). With Q and u = Q d of `noise`, its height is gᵀu / gᵀQg and its gain (gᵀu)² / gᵀQg.
"""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science.jumps.events import Shape
from arc2lake.science.jumps.models import CLEARLY, TINY, decay_shape, marginalise, step_significance, sudden
from arc2lake.science.numerics.arrays import Floats, dot, product
from arc2lake.science.numerics.compiled import kernel

RECOVERY_HOURS = np.geomspace(1.2, 24, 8)
SHARES = np.linspace(0, 1, 21)
# Some dropouts never recover, most do in part, and few do wholly.
SHARE_PRIOR = np.r_[3.5, np.interp(SHARES[1:], [0.6, 1], [1, 0.02])]
# The price, in χ², of leaving free the cadence in which a cosmic ray struck.
STRIKE_COST = 2.0


class Grid(NamedTuple):
    """The templates of one fall. Each array is (times, shares)."""

    heights: Floats
    norms: Floats  # gᵀQg
    gains: Floats  # 0 where the height has the wrong sign
    strike_gain: float  # of the cadence before the fall, if that was left free


class Dropout(NamedTuple):
    """In the units and indices of the window."""

    shape: Shape  # the posterior mean
    lasting_err: float
    gain: float  # of the best template
    strike_gain: float  # less its cost
    leftover: Floats  # the significance of a step at each cadence, once the dropout is out


@kernel
def fit_grid(
    matrix: Floats, score: Floats, first: int, width: int, is_struck: bool, times: Floats, shares: Floats, sign: float
) -> Grid:
    """Fit a fall over the `width` cadences from `first`, with each recovery."""
    fall = times.size
    strike = times.size + 1
    basis = np.zeros((times.size + 2, score.size))
    for row in range(times.size):
        decay = decay_shape(score.size - first - width, times[row])
        for i in range(decay.size):
            basis[row, first + width + i] = decay[i]
    for i in range(width):
        basis[fall, first + i] = 1.0 / width
    if is_struck:
        basis[strike, first - 1] = 1.0
        basis[strike, first] = -1.0
    weighted = product(basis, matrix)
    gram = np.empty((strike + 1, strike + 1))
    pull = np.empty(strike + 1)
    for row in range(strike + 1):
        pull[row] = dot(basis[row], score)
        for column in range(strike + 1):
            gram[row, column] = dot(weighted[row], basis[column])
    strike_gain = marginalise(gram, pull, sudden(False), strike)

    size = times.size, shares.size
    heights = np.empty(size)
    norms = np.empty(size)
    gains = np.empty(size)
    for row in range(times.size):
        for k in range(shares.size):
            norm = max(TINY, gram[fall, fall] + shares[k] * (2 * gram[fall, row] + shares[k] * gram[row, row]))
            height = (pull[fall] + shares[k] * pull[row]) / norm
            heights[row, k] = height
            norms[row, k] = norm
            gains[row, k] = height * height * norm if sign * height > 0 and norm > TINY else 0.0
    return Grid(heights, norms, gains, strike_gain)


def measure(matrix: Floats, score: Floats, at: int, sign: float, per_hour: float) -> Dropout:
    """The dropout at or beside index `at`. A rise does not recover: one that did would be a flare."""
    times = RECOVERY_HOURS * per_hour
    shares = SHARES if sign < 0 else SHARES[:1]
    best = -math.inf
    for is_struck in (False, True):
        for first in range(max(int(is_struck), at - 1), min(score.size, at + 2 + is_struck)):
            tried = fit_grid(matrix, score, first, 1, is_struck, times, shares, sign)
            bonus = tried.strike_gain - STRIKE_COST if is_struck else 0.0
            if (total := tried.gains.max() + bonus) > best + (CLEARLY - 1) * abs(total):
                best = total
                grid = tried
                start = first - is_struck
                peak = first
                strike_gain = bonus

    weights = SHARE_PRIOR[: shares.size] * np.exp(0.5 * (grid.gains - grid.gains.max()))
    weights /= weights.sum()
    lasting = grid.heights * (1 - shares)
    height = float((weights * grid.heights).sum())
    depth = float((weights * lasting).sum())
    variance = (weights * ((lasting - depth) ** 2 + (1 - shares) ** 2 / grid.norms)).sum()
    time = math.exp(np.average(np.log(times), weights=(weights * shares).sum(axis=1) + TINY))
    shape, leftover = _taken_out(matrix.copy(), score.copy(), Shape(height, start, peak, height - depth, time))
    return Dropout(shape, math.sqrt(variance), grid.gains.max(), strike_gain, leftover)


def _taken_out(matrix: Floats, score: Floats, shape: Shape) -> tuple[Shape, Floats]:
    """The shape with the share of its height that the struck cadence reached, and what it leaves behind."""
    start = shape.start
    peak = shape.peak
    height = shape.height or TINY
    recovery = shape.fading / height * decay_shape(score.size - peak - 1, shape.time)
    marginalise(matrix, score, np.r_[1.0, recovery], peak)
    if start < peak:
        norm = matrix[start, start] - 2 * matrix[start, peak] + matrix[peak, peak]
        reached = float(score[start] - score[peak]) / max(norm, TINY)
        shape = shape._replace(lead=min(1.0, max(0.0, reached / height)))
        marginalise(matrix, score, sudden(True), start)
    return shape, step_significance(matrix, score)
