"""Measure a dropout over the days after it.

A template is a fall of unit height, of which a share s comes back in a time τ. In first differences it is
g = fall + s · decay(τ). With Q and u = Q d of `noise`, its height is gᵀu / gᵀQg and its gain (gᵀu)² / gᵀQg.
"""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science.jumps.events import Shape
from arc2lake.science.jumps.models import (
    CLEARLY,
    TINY,
    decay_shape,
    decay_within,
    decays_of,
    marginalise,
    norms_of,
    outlier_norm,
    step_significance,
    sudden,
)
from arc2lake.science.numerics.arrays import Floats, add_scaled, dot, total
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
    best_gain: float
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
    """Fit a fall over the `width` cadences from `first`, with each recovery. The `times` must increase."""
    fall = np.zeros(score.size)  # Q times the fall
    fall_pull = 0.0
    for i in range(first, first + width):
        add_scaled(fall, 1.0 / width, matrix[i])
        fall_pull += score[i] / width
    fall_norm = total(fall[first : first + width]) / width
    # Leaving the struck cadence free takes the part along `strike` out of every product.
    strike = np.zeros(score.size)
    strike_pull = strike_fall = 0.0
    if is_struck and outlier_norm(matrix, first - 1) >= TINY:
        scale = 1 / math.sqrt(outlier_norm(matrix, first - 1))
        add_scaled(strike, scale, matrix[first - 1])
        add_scaled(strike, -scale, matrix[first])
        strike_pull = scale * (score[first - 1] - score[first])
        strike_fall = scale * (fall[first - 1] - fall[first])
    fall_pull -= strike_fall * strike_pull
    fall_norm -= strike_fall**2

    size = times.size, shares.size
    heights = np.empty(size)
    norms = np.empty(size)
    gains = np.empty(size)
    best_gain = 0.0
    after = first + width
    decays = decays_of(times, score.size - after)
    decay_norms = norms_of(matrix, decays, after)
    for row in range(times.size):
        decay = decay_within(decays, row, score.size - after)
        strike_decay = dot(decay, strike[after:])
        pull = dot(decay, score[after:]) - strike_decay * strike_pull
        cross = dot(decay, fall[after:]) - strike_decay * strike_fall
        own = decay_norms[row] - strike_decay**2
        for k in range(shares.size):
            norm = max(TINY, fall_norm + shares[k] * (2 * cross + shares[k] * own))
            height = (fall_pull + shares[k] * pull) / norm
            heights[row, k] = height
            norms[row, k] = norm
            gains[row, k] = height * height * norm if sign * height > 0 and norm > TINY else 0.0
            best_gain = max(best_gain, gains[row, k])
    return Grid(heights, norms, gains, best_gain, strike_pull**2)


def measure(matrix: Floats, score: Floats, at: int, sign: float, per_hour: float) -> Dropout:
    """The dropout at or beside index `at`. A rise does not recover: one that did would be a flare."""
    times = RECOVERY_HOURS * per_hour
    shares = SHARES if sign < 0 else SHARES[:1]
    best = -math.inf
    for is_struck in (False, True):
        for first in range(max(int(is_struck), at - 1), min(score.size, at + 2 + is_struck)):
            tried = fit_grid(matrix, score, first, 1, is_struck, times, shares, sign)
            bonus = tried.strike_gain - STRIKE_COST if is_struck else 0.0
            if (gain := tried.best_gain + bonus) > best + (CLEARLY - 1) * abs(gain):
                best = gain
                grid = tried
                start = first - is_struck
                peak = first
                strike_gain = bonus

    weights = SHARE_PRIOR[: shares.size] * np.exp(0.5 * (grid.gains - grid.best_gain))
    weights /= weights.sum()
    lasting = grid.heights * (1 - shares)
    height = float(np.vdot(weights, grid.heights))
    depth = float(np.vdot(weights, lasting))
    variance = np.vdot(weights, (lasting - depth) ** 2 + (1 - shares) ** 2 / grid.norms)
    recovering = weights @ shares + TINY
    time = math.exp(recovering @ np.log(times) / recovering.sum())
    shape, leftover = _taken_out(matrix.copy(), score.copy(), Shape(height, start, peak, height - depth, time))
    return Dropout(shape, math.sqrt(variance), grid.best_gain, strike_gain, leftover)


def _taken_out(matrix: Floats, score: Floats, shape: Shape) -> tuple[Shape, Floats]:
    """The shape with the share of its height that the struck cadence reached, and what it leaves behind."""
    start = shape.start
    peak = shape.peak
    height = shape.height or TINY
    recovery = shape.fading / height * decay_shape(score.size - peak - 1, shape.time)
    marginalise(matrix, score, np.concatenate([[1.0], recovery]), peak)
    if start < peak:
        reached = float(score[start] - score[peak]) / max(outlier_norm(matrix, start), TINY)
        shape = shape._replace(lead=min(1.0, max(0.0, reached / height)))
        marginalise(matrix, score, sudden(True), start)
    return shape, step_significance(matrix, score)
