"""The five models of a discontinuity, fitted in closed form in a window of first differences.

Every function takes `matrix` (W, W) and `score` (W,): Q and Q d of `noise`, cut to the window.
A model's gain is the χ² that it removes.
"""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science.jumps.noise import Precision, add_column
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, add_scaled, dot, subtract_outer
from arc2lake.science.numerics.compiled import inlined, kernel, part

HALF_WINDOW_HOURS = 23.5
SETTLING_HOURS = 49
RAMP_HOURS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.5)
FLARE_HOURS = (0.34, 0.64, 1.08, 1.72, 2.7, 4.4, 7.35)
RECOVERY_HOURS = (2.0, 3.5, 5.5, 8.0, 12.0, 19.5)
TINY = 1e-9
# Beside holes, different templates can fit exactly as well. The first is kept unless another is better by
# this factor, so that rounding, which differs between processors, does not choose.
CLEARLY = 1 + 1e-6


class TransitFit(NamedTuple):
    gain: float
    depth: float
    ingress: int
    egress: int
    ramp: int


class DecayFit(NamedTuple):
    """A flare, or a dropout that recovers. The fields after the gain are those of `events.Shape`."""

    gain: float
    height: float
    start: int
    peak: int
    fading: float
    time: float


@kernel
def sudden(is_outlier: bool) -> Floats:
    """The template of a step, or of one cadence's flux."""
    template = np.ones(1 + is_outlier)
    template[1:] = -1.0
    return template


@kernel
def marginalise(matrix: Floats, score: Floats, template: Floats, start: int) -> float:
    """Free the amplitude of a template that begins at `start`, in place, and return the gain."""
    column = np.zeros(score.size)
    for i in range(template.size):
        add_scaled(column, template[i], matrix[start + i])
    pull = dot(template, score[start:])
    norm = dot(template, column[start:])
    if norm < TINY:
        return 0.0
    add_scaled(score, -pull / norm, column)
    subtract_outer(matrix, column, norm)
    return pull * pull / norm


@kernel
def cut_window(
    score: Floats, usable: Flags, precision: Precision, start: int, stop: int, low: int, high: int, per_hour: float
) -> tuple[Floats, Floats]:
    """Q and Q d over [low, high) of the segment [start, stop), with the holes marginalised."""
    matrix = np.zeros((high - low, high - low))
    local = score[low:high].copy()
    for column in range(low, high):
        add_column(matrix[column - low], low, 1.0, precision, column, start, stop)
    for hole in range(low, high - 1):
        if not usable[hole]:
            marginalise(matrix, local, sudden(True), hole - low)
    if low - start < round(SETTLING_HOURS * per_hour):  # a thermal recovery is steeper than the rest of the curve
        marginalise(matrix, local, np.ones(high - low), 0)
    return matrix, local


@kernel
def step_significance(matrix: Floats, score: Floats) -> Floats:
    """The signed signal-to-noise ratio of a step at each cadence."""
    ratio = np.zeros(score.size)
    for i in range(score.size):
        if matrix[i, i] > TINY:
            ratio[i] = score[i] / math.sqrt(matrix[i, i])
    return ratio


@inlined
def outlier_norm(matrix: Floats, at: int) -> float:
    """gᵀQg for the flux of one cadence."""
    return float(matrix[at, at] - 2.0 * matrix[at, at + 1] + matrix[at + 1, at + 1])


@kernel
def best_outlier(matrix: Floats, score: Floats, low: int, high: int) -> tuple[float, int]:
    """The gain and cadence of the best single outlier in [low, high)."""
    best = 0.0
    where = 0
    for i in range(max(0, low), min(high, score.size - 1)):
        norm = outlier_norm(matrix, i)
        if norm > TINY and (score[i] - score[i + 1]) ** 2 > CLEARLY * best * norm:
            best = (score[i] - score[i + 1]) ** 2 / norm
            where = i
    return best, where


@part
def _sums_of_rows(matrix: Floats, low: int, high: int) -> Floats:
    """sums[i, j] = Σ matrix[low : low + i, :j], for the rows up to `high`."""
    sums = np.zeros((high - low + 1, len(matrix) + 1))
    for i in range(high - low):
        row = 0.0
        for j in range(len(matrix)):
            row += matrix[low + i, j]
            sums[i + 1, j + 1] = sums[i, j + 1] + row
    return sums


@part
def _sums_of_squares(matrix: Floats, widest: int) -> Floats:
    """sums[w, i] = Σ matrix[i : i + w, i : i + w], where that square lies inside the symmetric matrix."""
    sums = np.zeros((widest + 1, len(matrix)))
    beside = np.zeros(len(matrix))  # the part of each row that is within w of the diagonal, on its left
    for width in range(widest):
        for last in range(width, len(matrix)):
            beside[last] += matrix[last, last - width]
            sums[width + 1, last - width] = sums[width, last - width] + 2.0 * beside[last] - matrix[last, last]
    return sums


@kernel
def best_transit(matrix: Floats, score: Floats, at: int, per_hour: float) -> TransitFit:
    """The best dip with an edge at `at`.

    Trapezoids run from boxes to V shapes. In differences each is two flat blocks, so that cumulative
    sums give its fit in constant time.
    """
    size = score.size
    widest = max(1, round(RAMP_HOURS[-1] * per_hour))
    low = max(0, at - widest)
    sums = _sums_of_rows(matrix, low, min(size, at + widest + 1))
    squares = _sums_of_squares(matrix, widest)
    pulls = np.zeros(size + 1)
    for i in range(size):
        pulls[i + 1] = pulls[i] + score[i]
    best = TransitFit(0.0, 0.0, 0, 0, 1)
    for hours in RAMP_HOURS:
        ramp = max(1, round(hours * per_hour))
        places = max(0, size - ramp + 1)
        rises = np.empty(places)
        gains = np.empty(places)
        for edge in range(places):
            rises[edge] = pulls[edge + ramp] - pulls[edge]
        for edge in range(max(0, at - ramp), min(at + 2, places)):
            if not _trapezoid_gains(gains, sums[edge - low :], rises, squares[ramp], edge, ramp, CLEARLY * best.gain):
                continue
            for other in range(places):
                if gains[other] > CLEARLY * best.gain:
                    depth = ramp * gains[other] / abs(rises[other] - rises[edge])
                    best = TransitFit(gains[other], depth, min(edge, other), max(edge, other), ramp)
    return best


@inlined
def _trapezoid_gains(
    gains: Floats, sums: Floats, rises: Floats, own: Floats, edge: int, ramp: int, least: float
) -> bool:
    """Fill in the gain of the dip between `edge` and each other place, and say whether any exceeds `least`.

    `sums` start at the row of `edge`.
    """
    top = sums[0]
    bottom = sums[ramp]
    top_ahead = top[ramp:]
    bottom_ahead = bottom[ramp:]
    rise = rises[edge]
    own_norm = own[edge]
    found = False
    for other in range(gains.size):
        pull = rises[other] - rise if other > edge else rise - rises[other]
        cross = bottom_ahead[other] - top_ahead[other] - bottom[other] + top[other]
        norm = own_norm + own[other] - 2.0 * cross
        # With its other edge marginalised, a dip would be a step by another name.
        is_dip = (pull > 0) & (abs(other - edge) >= max(ramp, 2)) & (own[other] >= TINY) & (norm > TINY)
        gains[other] = pull * pull / norm if is_dip else 0.0
        found |= gains[other] > least
    return found


@kernel
def decay_shape(size: int, time: float) -> Floats:
    """The first differences of exp(−t/time), for t = 1, 2, …, until they stop mattering."""
    shape = np.empty(max(0, min(size, int(6 * time) + 1)))
    factor = math.exp(-1.0 / time)
    value = factor - 1.0
    for i in range(shape.size):
        shape[i] = value
        value *= factor
    return shape


@kernel
def rise_and_decay(size: int, lead: float, rise: int, height: float, fading: float, time: float) -> Floats:
    """The first differences of a flare or dropout, from its start until they stop mattering. See `events.Shape`."""
    tail = decay_shape(min(size - rise - 1, int(6 * time)) if fading else 0, time)
    steps = np.zeros(rise + 1 + tail.size)
    steps[0] = lead * height
    steps[rise] += height - steps[0]
    add_scaled(steps[rise + 1 :], fading, tail)
    return steps


class Decays(NamedTuple):
    """The templates g of several exponential decays, each as `decay_shape` gives it. Their times must increase."""

    shapes: Floats  # (T, 2 L): each goes on for twice the length at which it stops mattering
    lengths: Ints  # (T,)


@part
def decays_of(times: Floats, size: int) -> Decays:
    """For a window in which none can be longer than `size`."""
    shapes = np.empty((times.size, 2 * size + 1))
    lengths = np.empty(times.size, np.int64)
    for row in range(times.size):
        lengths[row] = min(size, int(6 * times[row]) + 1)
        factor = math.exp(-1.0 / times[row])
        value = factor - 1.0
        for i in range(2 * lengths[row] + 1):
            shapes[row, i] = value
            value *= factor
    return Decays(shapes, lengths)


@inlined
def decay_within(decays: Decays, row: int, size: int) -> Floats:
    return decays.shapes[row, : min(size, decays.lengths[row])]


@part
def norms_of(matrix: Floats, decays: Decays, start: int) -> Floats:
    """gᵀQg of each decay (T,), if it begins at `start`.

    In an exponential gᵢ gⱼ = g₀ gᵢ₊ⱼ, so the sums of Q along its antidiagonals serve all of them.
    """
    room = len(matrix) - start
    antidiagonals = np.zeros(2 * room)
    norms = np.empty(decays.lengths.size)
    summed = 0
    for row in range(norms.size):
        length = min(room, decays.lengths[row])
        for i in range(summed, length):
            add_scaled(antidiagonals[i : 2 * i], 2.0, matrix[start + i, start:])
            antidiagonals[2 * i] += matrix[start + i, start + i]
        summed = length
        norms[row] = decays.shapes[row, 0] * dot(antidiagonals[: 2 * length], decays.shapes[row])
    return norms


@kernel
def best_flare(matrix: Floats, score: Floats, at: int, per_hour: float) -> DecayFit:
    """The best flare that rises over one or two cadences near `at`."""
    best = DecayFit(0.0, 0.0, 0, 0, 0.0, 1.0)
    times = np.empty(len(FLARE_HOURS))
    for row, hours in enumerate(FLARE_HOURS):
        times[row] = round(10 * hours * per_hour) / 10
    decays = decays_of(times, score.size)
    for peak in range(max(0, at - 3), min(at + 2, score.size - 1)):
        tail_norms = norms_of(matrix, decays, peak + 1)
        for row in range(times.size):
            tail = decay_within(decays, row, score.size - peak - 1)
            tail_pull = dot(tail, score[peak + 1 :])
            for start in range(max(0, peak - 1), peak + 1):
                pull = tail_pull + 0.5 * (score[start] + score[peak])
                norm = tail_norms[row] + 0.25 * (matrix[start, start] + 2.0 * matrix[start, peak] + matrix[peak, peak])
                norm += dot(tail, matrix[start, peak + 1 :]) + dot(tail, matrix[peak, peak + 1 :])
                if pull > 0 and norm > TINY and pull * pull > CLEARLY * best.gain * norm:
                    best = DecayFit(pull * pull / norm, pull / norm, start, peak, pull / norm, times[row])
    return best


@kernel
def best_recovery(matrix: Floats, score: Floats, at: int, per_hour: float) -> DecayFit:
    """The best drop at `at` that then recovers, at most fully."""
    best = DecayFit(0.0, 0.0, at, at, 0.0, 1.0)
    step_pull = score[at]
    step_norm = matrix[at, at]
    times = np.empty(len(RECOVERY_HOURS))
    for row, hours in enumerate(RECOVERY_HOURS):
        times[row] = round(hours * per_hour)
    decays = decays_of(times, score.size - at - 1)
    norms = norms_of(matrix, decays, at + 1)
    for row in range(times.size):
        tail = decay_within(decays, row, score.size - at - 1)
        pull = dot(tail, score[at + 1 :])
        norm = norms[row]
        cross = dot(tail, matrix[at, at + 1 :])
        determinant = step_norm * norm - cross * cross
        if determinant < TINY * TINY:
            continue
        height = (norm * step_pull - cross * pull) / determinant
        fading = (step_norm * pull - cross * step_pull) / determinant
        if fading < height:
            height = fading = (step_pull + pull) / (step_norm + 2.0 * cross + norm)
        gain = height * step_pull + fading * pull
        if height < 0 and fading < 0 and gain > CLEARLY * best.gain:
            best = DecayFit(gain, height, at, at, fading, times[row])
    return best
