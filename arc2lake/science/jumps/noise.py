"""A star's noise as an autoregression on its first differences, d[i] = flux[i] − flux[i−1].

A step in flux is a single spike in d. With Q the precision matrix of d, and the score u = Q d, any
template g has amplitude gᵀu / gᵀQg, and lowers χ² by (gᵀu)² / gᵀQg.

Long gaps cut the light curve into independent segments. Cadences missing inside a segment are
holes: they take the values that the model finds most likely, and so carry no evidence.
"""

import math
from bisect import bisect_right
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, add_correlation, add_scaled, dot, take_where
from arc2lake.science.numerics.compiled import inlined, kernel, part
from arc2lake.science.numerics.ranks import robust_scale

MAX_ORDER = 40  # a count: the cost grows with its square
LONGEST_HOLE_HOURS = 12
SHORTEST_SEGMENT = MAX_ORDER + 2
FIT_ROUNDS = 3
PEAK_SIGNIFICANCE = 4.4
# Another round is worth its time if the fit went through a peak this strong, or through holes so badly
# filled that they held this share of its variance.
REFIT_SIGNIFICANCE = 7.0
REFIT_SHARE = 0.05


class Precision(NamedTuple):
    """Q of a stationary autoregression: a Toeplitz band, less a corner at each end of a segment."""

    band: Floats  # (2 order + 1,), centred
    corner: Floats  # (order, order)


@kernel
def differences(flux: Floats, usable: Flags, longest_hole: int) -> tuple[Floats, Ints]:
    """d, interpolated over holes and 0 outside segments, and the (start, stop) of each segment of d."""
    size = flux.size
    steps = np.zeros(size)
    segments = np.empty((size // SHORTEST_SEGMENT + 1, 2), np.int64)
    count = 0
    first = -1
    last = -1
    for i in range(size + 1):
        if i < size and not usable[i]:
            continue
        if last >= 0 and i < size and i - last <= longest_hole + 1:
            steps[i] = flux[i] - flux[last]
            if i - last > 1:
                for j in range(last + 1, i + 1):
                    steps[j] = (flux[i] - flux[last]) / (i - last)
        else:
            if last - first >= SHORTEST_SEGMENT:
                segments[count, 0] = first + 1
                segments[count, 1] = last + 1
                count += 1
            else:
                for j in range(first + 1, last + 1):
                    steps[j] = 0.0
            first = i
        last = i
    return steps, segments[:count]


@part
def _add_correlations(out: Floats, steps: Floats, start: int, stop: int) -> None:
    """out[lag] += Σ d[t] d[t − lag] over [start, stop). Four lags to a pass are 1.6 times as fast as one."""
    now = steps[start:stop]
    lag = 0
    while lag + 4 <= out.size:
        a = steps[start - lag :]
        b = steps[start - lag - 1 :]
        c = steps[start - lag - 2 :]
        d = steps[start - lag - 3 :]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for i in range(now.size):
            sum_a += now[i] * a[i]
            sum_b += now[i] * b[i]
            sum_c += now[i] * c[i]
            sum_d += now[i] * d[i]
        for one in (sum_a, sum_b, sum_c, sum_d):
            out[lag] += one
            lag += 1
    for rest in range(lag, out.size):
        out[rest] += dot(now, steps[start - rest :])


@kernel
def lag_products(steps: Floats, clean: Flags, order: int) -> tuple[Floats, int]:
    """C[i, j] = Σ d[t−i] d[t−j] over every t whose d[t−order : t+1] is all clean, and the number of such t."""
    products = np.zeros((order + 1, order + 1))
    edges = np.zeros((order, order))
    newest = np.empty(order)
    oldest = np.empty(order)
    rows = run = 0
    for stop in range(steps.size + 1):
        if stop < steps.size and clean[stop]:
            run += 1
            continue
        if run > order:
            start = stop - run + order
            rows += stop - start
            _add_correlations(products[0], steps, start, stop)
            for i in range(order):
                oldest[i] = steps[start - 1 - i]
                newest[i] = steps[stop - 1 - i]
            for i in range(order):
                for j in range(order):
                    edges[i, j] += oldest[i] * oldest[j] - newest[i] * newest[j]
        run = 0
    for i in range(order):  # shifting both lags changes the sum only at the ends of each run
        products[i + 1, 0] = products[0, i + 1]
        for j in range(order):
            products[i + 1, j + 1] = products[i, j] + edges[i, j]
    return products, rows


@kernel
def whitening_filter(products: Floats) -> Floats:
    """Burg's recursion on lag products: the filter (1, φ₁ … φₚ), which is always stable."""
    size = products.shape[0]
    forward = np.zeros(size)
    backward = np.zeros(size)
    spare = np.zeros(size)
    forward[0] = 1.0
    for order in range(1, size):
        for i in range(order + 1):
            backward[i] = forward[order - i]
        cross = power = 0.0
        for i in range(order + 1):
            along = dot(forward[: order + 1], products[i])
            cross += backward[i] * along
            power += forward[i] * along + backward[i] * dot(backward[: order + 1], products[i])
        reflection = -2.0 * cross / (power * (1.0 + 1e-9) + 1e-300)
        for i in range(order + 1):
            spare[i] = forward[i] + reflection * backward[i]
        forward, spare = spare, forward
    return forward


@kernel
def precision_of(taps: Floats) -> Precision:
    """The Gohberg–Semencul form of Q for a filter whose innovations have unit variance."""
    order = taps.size - 1
    band = np.empty(2 * order + 1)
    corner = np.empty((order, order))
    for lag in range(order + 1):
        band[order - lag] = band[order + lag] = dot(taps[lag:], taps)
    for i in range(order - 1, -1, -1):
        for j in range(order):
            further = corner[i + 1, j + 1] if max(i, j) + 1 < order else 0.0
            corner[i, j] = taps[i + 1] * taps[j + 1] + further
    return Precision(band, corner)


@inlined
def add_column(out: Floats, first: int, scale: float, precision: Precision, column: int, start: int, stop: int) -> None:
    """out += scale · Q[first : first + len(out), column], within the segment [start, stop)."""
    order = precision.corner.shape[0]
    low = max(first, start, column - order)
    high = min(first + out.size, stop, column + order + 1)
    if low >= high:
        return
    add_scaled(out[low - first : high - first], scale, precision.band[low - column + order :])
    if column - start < order:
        for i in range(low, min(high, start + order)):
            out[i - first] -= scale * precision.corner[column - start, i - start]
    if stop - 1 - column < order:
        for i in range(max(low, stop - order), high):
            out[i - first] -= scale * precision.corner[stop - 1 - column, stop - 1 - i]


@kernel
def score_of(steps: Floats, segments: Ints, precision: Precision) -> Floats:
    """u = Q d, (N,)."""
    order = precision.corner.shape[0]
    score = np.zeros(steps.size)
    for s in range(segments.shape[0]):
        start = segments[s, 0]
        stop = segments[s, 1]
        out = score[start:stop]
        padded = np.zeros(stop - start + 2 * order)
        add_scaled(padded[order : order + out.size], 1.0, steps[start:])
        add_correlation(out, padded, precision.band)
        for i in range(order):
            head = tail = 0.0
            for j in range(order):
                head += precision.corner[i, j] * steps[start + j]
                tail += precision.corner[i, j] * steps[stop - 1 - j]
            score[start + i] -= head
            score[stop - 1 - i] -= tail
    return score


@kernel
def fill_holes(
    steps: Floats, score: Floats, usable: Flags, precision: Precision, start: int, stop: int, low: int, high: int
) -> float:
    """Move the holes among cadences [low, high) of one segment to their most likely flux, updating d and u.

    Moving flux[h] adds to d[h] and takes from d[h+1]. Holes interact only within the filter's reach,
    so the normal equations are banded, and are solved as L D Lᵀ. Returns the fall in dᵀQd.
    """
    reach = precision.corner.shape[0] + 1
    holes = np.empty(max(0, high - low), np.int64)
    count = 0
    for i in range(max(low, start), min(high, stop - 1)):
        if not usable[i]:
            holes[count] = i
            count += 1
    system = np.zeros((count, reach + 1))
    shift = np.empty(count)
    response = np.empty(reach + 2)
    for a in range(count):
        hole = holes[a]
        for i in range(response.size):
            response[i] = 0.0
        add_column(response, hole, 1.0, precision, hole, start, stop)
        add_column(response, hole, -1.0, precision, hole + 1, start, stop)
        for b in range(a, count):
            if holes[b] - hole > reach:
                break
            system[a, b - a] = response[holes[b] - hole] - response[holes[b] - hole + 1]
        system[a, 0] *= 1.0 + 1e-10
        shift[a] = score[hole + 1] - score[hole]
    gain = 0.0
    for a in range(count):
        gain += shift[a] ** 2 / system[a, 0]
        for k in range(1, min(reach + 1, count - a)):
            if system[a, k] != 0.0:
                factor = system[a, k] / system[a, 0]
                add_scaled(system[a + k, : reach + 1 - k], -factor, system[a, k:])
                shift[a + k] -= factor * shift[a]
    for a in range(count - 1, -1, -1):
        shift[a] = (shift[a] - dot(system[a, 1 : min(reach + 1, count - a)], shift[a + 1 :])) / system[a, 0]
        for column, change in ((holes[a], shift[a]), (holes[a] + 1, -shift[a])):
            steps[column] += change
            add_column(score, 0, change, precision, column, start, stop)
    return gain


@kernel
def _has_peak(score: Floats, among: Flags, limit: float) -> bool:
    found = False
    for i in range(score.size):
        found |= among[i] & (abs(score[i]) > limit)
    return found


@kernel
def add_steps(
    steps: Floats, score: Floats, precision: Precision, change: Floats, first: int, start: int, stop: int
) -> None:
    """d[first:] += change within the segment [start, stop), keeping u = Q d."""
    for i in range(change.size):
        steps[first + i] += change[i]
        add_column(score, 0, change[i], precision, first + i, start, stop)


@kernel
def _without_peaks(searched: Flags, peaks: Ints, order: int) -> Flags:
    """`searched`, less the cadences of `peaks` (strongest first).

    It stops when they have cost half of the fit's rows: features as common as that are the star's
    ordinary behaviour, which the model should learn.
    """
    clean = searched.copy()
    lost = np.zeros(searched.size, np.bool_)
    budget = 0.0
    for i in range(searched.size):
        budget += 0.5 * searched[i]
    for peak in peaks:
        if budget < 0:
            break
        clean[peak] = False
        for i in range(peak, min(peak + order + 1, lost.size)):
            budget -= not lost[i]
            lost[i] = True
    return clean


class Whitened(NamedTuple):
    """A light curve under its noise model, in units of `unit`: the flux of one innovation."""

    steps: Floats  # d
    score: Floats  # u
    precision: Precision
    segments: list[tuple[int, int]]  # the start and stop of each
    searched: Flags  # inside a segment
    spread: float  # of u, in noise alone
    unit: float
    per_hour: float

    def segment_of(self, at: int) -> tuple[int, int]:
        return self.segments[bisect_right(self.segments, at, key=itemgetter(1))]


def whiten(flux: Floats, usable: Flags, per_hour: float) -> Whitened | None:
    """Fit the autoregression, each round without the discontinuities that the last one showed.

    None if the curve is too short or has no noise.
    """
    steps, segments = differences(flux, usable, round(LONGEST_HOLE_HOURS * per_hour))
    bounds = [(start, stop) for start, stop in segments.tolist()]
    searched = np.zeros(flux.size, bool)
    for start, stop in bounds:
        searched[start:stop] = True
    evidence = searched & usable
    order = min(MAX_ORDER, int(0.65 * math.sqrt(np.count_nonzero(evidence))))  # short curves cannot afford more
    clean = searched
    unit = 0.0
    for _ in range(FIT_ROUNDS):
        products, rows = lag_products(steps, clean, order)
        if rows <= 4 * order:
            break
        precision = precision_of(whitening_filter(products))
        score = score_of(steps, segments, precision)
        refilled = sum(fill_holes(steps, score, usable, precision, *bound, *bound) for bound in bounds)
        spread = robust_scale(take_where(score, evidence))
        unit = spread / math.sqrt(precision.band[order])
        if refilled < REFIT_SHARE * rows * unit**2 and not _has_peak(score, clean, REFIT_SIGNIFICANCE * spread):
            break
        strength = np.abs(score)
        peaks = (strength > PEAK_SIGNIFICANCE * spread).nonzero()[0]
        clean = _without_peaks(searched, peaks[(-strength[peaks]).argsort(kind="stable")], order)
    if not unit > 0:
        return None
    steps *= 1 / unit
    score *= 1 / unit
    return Whitened(steps, score, precision, bounds, searched, spread / unit, unit, per_hour)
