"""The paper's σ, R and CDPP, for stacks of curves (M, n) from which missing cadences have been dropped."""

import numpy as np

from arc2lake.science.arrays import MAD_TO_SIGMA, Floats, Ints, median_in_place
from arc2lake.science.compiled import kernel

PPM = 1e6
SMOOTHING_CADENCES = 48
CLIP_SIGMA = 5.0
BLOCK_CADENCES = 13
FEWEST_IN_BLOCK = 8


def level_and_range(curves: Floats) -> tuple[Floats, Floats]:
    """The median of each curve, and its span from the 5th to the 95th percentile, both in flux units."""
    size = curves.shape[1]
    ranked = curves.copy()
    ranked.sort()
    return 0.5 * (ranked[:, (size - 1) // 2] + ranked[:, size // 2]), ranked[:, int(0.95 * size)] - ranked[
        :, int(0.05 * size)
    ]


def scatter(cadence: Ints, curves: Floats) -> Floats:
    """1.48 × the median |first difference| over adjacent cadences, in flux units."""
    changes = _adjacent_changes(cadence, curves)
    return MAD_TO_SIGMA * median_in_place(changes) if changes.size else np.full(len(curves), np.nan)


@kernel
def _adjacent_changes(cadence: Ints, curves: Floats) -> Floats:
    count = 0
    for i in range(1, cadence.size):
        count += cadence[i] - cadence[i - 1] == 1
    changes = np.empty((curves.shape[0], count))
    first = done = 0
    for stop in range(1, cadence.size + 1):
        if stop == cadence.size or cadence[stop] - cadence[stop - 1] != 1:
            for m in range(curves.shape[0]):
                run, out = curves[m, first:stop], changes[m, done:]
                for i in range(run.size - 1):
                    out[i] = abs(run[i + 1] - run[i])
            first, done = stop, done + stop - first - 1
    return changes


def in_ppm(values: Floats, level: Floats | float) -> Floats:
    """`values` relative to a flux level, which is negative in some faint stars. NaN if it is zero."""
    return PPM * values / np.where(level == 0, np.nan, np.abs(level))


@kernel
def smoothing_residuals(cadence: Ints, curves: Floats) -> Floats:
    """Each point less a quadratic fitted to the points within ±48 cadences, (M, n).

    The fit needs Σxᵏ (k ≤ 4), which all the curves share, and Σxᵏy (k ≤ 2), where x counts from the
    point itself. Both slide along: shift the origin, add what enters, and take off what leaves.
    """
    count, size = curves.shape
    residuals, weights = np.empty((count, size)), np.empty((size, 3))
    enters, leaves = np.empty(size, np.int64), np.empty(size, np.int64)
    s0 = s1 = s2 = s3 = s4 = 0.0
    low = high = 0
    for i in range(size):
        h = float(cadence[i - 1] - cadence[i]) if i else 0.0
        if -h > 2 * SMOOTHING_CADENCES:
            s0 = s1 = s2 = s3 = s4 = 0.0
            low = high
        s4 += h * (4 * s3 + h * (6 * s2 + h * (4 * s1 + h * s0)))
        s3 += h * (3 * s2 + h * (3 * s1 + h * s0))
        s2 += h * (2 * s1 + h * s0)
        s1 += h * s0
        while high < size and cadence[high] - cadence[i] <= SMOOTHING_CADENCES:
            x = float(cadence[high] - cadence[i])
            s0, s1, s2, s3, s4, high = s0 + 1, s1 + x, s2 + x**2, s3 + x**3, s4 + x**4, high + 1
        while cadence[i] - cadence[low] > SMOOTHING_CADENCES:
            x = float(cadence[low] - cadence[i])
            s0, s1, s2, s3, s4, low = s0 - 1, s1 - x, s2 - x**2, s3 - x**3, s4 - x**4, low + 1
        enters[i], leaves[i] = high, low
        a, b, c = s2 * s4 - s3 * s3, s2 * s3 - s1 * s4, s1 * s3 - s2 * s2
        scale = 1.0 / (s0 * a + s1 * b + s2 * c)
        weights[i, 0], weights[i, 1], weights[i, 2] = a * scale, b * scale, c * scale
    for m in range(count):
        flux = curves[m]
        t0 = t1 = t2 = origin = 0.0
        low = high = 0
        for i in range(size):
            h = float(cadence[i - 1] - cadence[i]) if i else 0.0
            t2 += h * (2 * t1 + h * t0)
            t1 += h * t0
            if i % 512 == 0 or -h > 2 * SMOOTHING_CADENCES:  # start afresh, before rounding errors grow
                t0 = t1 = t2 = 0.0
                low = high = leaves[i]
                origin = flux[i]
            while high < enters[i]:
                x, y = float(cadence[high] - cadence[i]), flux[high] - origin
                t0, t1, t2, high = t0 + y, t1 + x * y, t2 + x * x * y, high + 1
            while low < leaves[i]:
                x, y = float(cadence[low] - cadence[i]), flux[low] - origin
                t0, t1, t2, low = t0 - y, t1 - x * y, t2 - x * x * y, low + 1
            fitted = weights[i, 0] * t0 + weights[i, 1] * t1 + weights[i, 2] * t2
            residuals[m, i] = flux[i] - origin - fitted if high - low > 3 else 0.0
    return residuals


@kernel
def _clipped(time: Floats, residuals: Floats) -> tuple[Floats, Floats, Floats]:
    """The times and values of the residuals within 5 standard deviations, and the steps between those times."""
    total = squares = 0.0
    for i in range(residuals.size):
        total, squares = total + residuals[i], squares + residuals[i] ** 2
    centre = total / residuals.size
    limit = CLIP_SIGMA * np.sqrt(max(0.0, squares / residuals.size - centre**2))
    times, kept, count = np.empty(time.size), np.empty(time.size), 0
    for i in range(residuals.size):
        times[count], kept[count] = time[i], residuals[i]
        count += abs(residuals[i] - centre) < limit and np.isfinite(time[i])
    steps = np.empty(max(0, count - 1))
    for i in range(steps.size):
        steps[i] = times[i + 1] - times[i]
    return times[:count], kept[:count], steps


@kernel
def _spread_of_block_means(time: Floats, residuals: Floats, width: float) -> float:
    blocks = start = 0
    total = squares = 0.0
    while start < time.size:
        stop, block = start + 1, residuals[start]
        while stop < time.size and time[stop] - time[start] < width:
            stop, block = stop + 1, block + residuals[stop]
        if stop - start >= FEWEST_IN_BLOCK:
            mean = block / (stop - start)
            blocks, total, squares = blocks + 1, total + mean, squares + mean * mean
        start = stop
    return np.sqrt(max(0.0, squares / blocks - (total / blocks) ** 2)) if blocks > 1 else np.nan


def cdpp(cadence: Ints, time: Floats, curves: Floats) -> Floats:
    """The 6.5-hour CDPP proxy, in flux units."""
    found = np.full(len(curves), np.nan)
    for m, residuals in enumerate(smoothing_residuals(cadence, curves)):
        times, kept, steps = _clipped(time, residuals)
        if steps.size:
            found[m] = _spread_of_block_means(times, kept, BLOCK_CADENCES * float(median_in_place(steps)))
    return found


@kernel
def added_variance(cadence: Ints, before: Floats, after: Floats, limit: float) -> float:
    """The rise in mean squared first difference, over adjacent cadences that differed by less than `limit`.

    Comparing the same pairs of cadences cancels the star's own noise, which two values of σ would not.
    """
    total, pairs = 0.0, 0
    for i in range(1, cadence.size):
        old, new = before[i] - before[i - 1], after[i] - after[i - 1]
        if cadence[i] - cadence[i - 1] == 1 and abs(old) < limit:
            total, pairs = total + new * new - old * old, pairs + 1
    return total / pairs if pairs else np.nan
