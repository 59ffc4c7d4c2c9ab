"""The paper's σ, R and CDPP, in flux units, for curves (n,) from which missing cadences have been dropped."""

from typing import Any

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints, add_scaled, total
from arc2lake.science.numerics.compiled import inlined, kernel, part
from arc2lake.science.numerics.ranks import MAD_TO_SIGMA, median_of_largest, order_statistics

PPM = 1e6
SMOOTHING_HOURS = 23.5  # on each side
CLIP_SIGMA = 5.0
BLOCK_HOURS = 6.5
SHORTEST_BLOCK_HOURS = 4


@inlined
def ranks_of_range(size: int) -> tuple[int, int]:
    """Those of the 5th and the 95th percentile."""
    return int(0.05 * size), int(0.95 * size)


@kernel
def level_and_range(flux: Floats) -> tuple[float, float]:
    """The median, and the span from the 5th to the 95th percentile."""
    low, high = ranks_of_range(flux.size)
    ranked = order_statistics(flux, np.array((low, (flux.size - 1) // 2, flux.size // 2, high)))
    return 0.5 * (ranked[1] + ranked[2]), ranked[3] - ranked[0]


@kernel
def has_level(flux: Floats) -> bool:
    """Whether the median is something to divide by. It is not if over a tenth of the flux lies on each side of zero."""
    below = above = 0
    for i in range(flux.size):
        below += flux[i] < 0
        above += flux[i] > 0
    return min(below, above) <= 0.1 * flux.size


def scatter(cadence: Ints, flux: Floats) -> float:
    """1.48 × the median |first difference| over adjacent cadences."""
    return scatter_between_gaps(flux, before_gaps(cadence))


@kernel
def before_gaps(cadence: Ints) -> Ints:
    """The points, in order, that the next does not follow at once. Most blocks have none, which their ends show."""
    found = np.empty(cadence.size, np.int64)
    count = 0
    for start in range(0, cadence.size - 1, 32):
        stop = min(start + 32, cadence.size - 1)
        for i in range(start, stop if cadence[stop] - cadence[start] > stop - start else start):
            if cadence[i + 1] - cadence[i] > 1:
                found[count] = i
                count += 1
    return found[:count]


@kernel
def scatter_between_gaps(flux: Floats, gaps: Ints) -> float:
    """`scatter`, given the points that come `before_gaps`."""
    next_flux = flux[1:]
    changes = np.empty(next_flux.size, flux.dtype)
    for i in range(changes.size):
        changes[i] = abs(next_flux[i] - flux[i])
    for i in gaps:
        changes[i] = 0.0
    return MAD_TO_SIGMA * median_of_largest(changes, changes.size - gaps.size)


def ppm_per_flux(level: Any) -> Any:
    """The level is negative in some faint stars. If it is zero, nothing is relative to it."""
    return PPM / np.where(level, abs(level), np.nan)


@kernel
def smoothing_weights(cadence: Ints, per_hour: float) -> Floats:
    """(3, N) on the span of `cadence`: a quadratic fitted within a day is, at its centre, Σₖ weights[k] Σ xᵏ y.

    They need Σxᵏ up to k = 4, with x counted from the centre: those of a full window, less each missing cadence's part.
    The weights are NaN where too few points would leave the fit no freedom.
    """
    reach = round(SMOOTHING_HOURS * per_hour)
    size = cadence[-1] - cadence[0] + 1
    powers = np.empty((5, 2 * reach + 1))
    sums = np.empty((5, size))
    for k in range(5):
        for j in range(2 * reach + 1):
            powers[k, j] = float(reach - j) ** k
        sums[k] = total(powers[k])
    last = -reach - 1
    for i in range(cadence.size + 1):
        following = cadence[i] - cadence[0] if i < cadence.size else size + reach
        for missing in range(last + 1, following):
            low = max(0, missing - reach)
            for k in range(5):
                add_scaled(sums[k, low : missing + reach + 1], -1.0, powers[k, low - missing + reach :])
        last = following
    weights = np.empty((3, size))
    for i in range(size):
        s0 = sums[0, i]
        s1 = sums[1, i]
        s2 = sums[2, i]
        s3 = sums[3, i]
        s4 = sums[4, i]
        a = s2 * s4 - s3 * s3
        b = s2 * s3 - s1 * s4
        c = s1 * s3 - s2 * s2
        scale = 1.0 / (s0 * a + s1 * b + s2 * c) if s0 > 3 else np.nan
        weights[0, i] = a * scale
        weights[1, i] = b * scale
        weights[2, i] = c * scale
    return weights


@part
def smoothing_residuals(cadence: Ints, flux: Floats, weights: Floats, per_hour: float) -> Floats:
    """Each point less its quadratic. Σ xᵏ y in each window is a difference of cumulative sums."""
    reach = round(SMOOTHING_HOURS * per_hour)
    size = weights.shape[1]
    mean = total(flux) / flux.size
    width = 2 * reach + 1
    origin = size // 2
    grid = np.zeros(size + 2 * reach)
    first = cadence[0]
    for i in range(flux.size):
        grid[np.uint64(cadence[i] - first + reach)] = flux[i] - mean
    p0 = np.empty(grid.size + 1)
    p1 = np.empty(grid.size + 1)
    p2 = np.empty(grid.size + 1)
    p0[0] = p1[0] = p2[0] = t0 = t1 = t2 = 0.0
    x = float(-reach - origin)
    for i in range(grid.size):
        t0 = t0 + grid[i]
        t1 = t1 + x * grid[i]
        t2 = t2 + x * x * grid[i]
        x = x + 1.0
        p0[i + 1] = t0
        p1[i + 1] = t1
        p2[i + 1] = t2
    q0 = p0[width:]
    q1 = p1[width:]
    q2 = p2[width:]
    centred = grid[reach:]
    for i in range(size):
        x = float(np.int32(i - origin))
        t0 = q0[i] - p0[i]
        t1 = q1[i] - p1[i]
        t2 = q2[i] - p2[i]
        fit = weights[0, i] * t0 + weights[1, i] * (t1 - x * t0) + weights[2, i] * (t2 - x * (2 * t1 - x * t0))
        centred[i] = 0.0 if np.isnan(fit) else centred[i] - fit
    residuals = np.empty(flux.size)
    for i in range(flux.size):
        residuals[i] = centred[np.uint64(cadence[i] - first)]
    return residuals


@part
def _clipped(time: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The times and values of the residuals within 5 standard deviations."""
    centre = total(residuals) / residuals.size
    squares = 0.0
    for i in range(residuals.size):
        squares += (residuals[i] - centre) ** 2
    limit = CLIP_SIGMA * np.sqrt(squares / residuals.size)
    times = np.empty(time.size)
    kept = np.empty(time.size)
    count = np.uint64(0)
    for i in range(residuals.size):
        times[count] = time[i]
        kept[count] = residuals[i]
        count += np.uint64((abs(residuals[i] - centre) < limit) & (abs(time[i]) < np.inf))
    return times[:count], kept[:count]


@part
def _spread_of_block_means(time: Floats, residuals: Floats, width: float, fewest: int) -> float:
    blocks = start = 0
    means = squares = 0.0
    while start < time.size:
        stop = start + 1
        block = residuals[start]
        while stop < time.size and time[np.uint64(stop)] - time[start] < width:
            block += residuals[np.uint64(stop)]
            stop += 1
        if stop - start >= fewest:
            mean = block / (stop - start)
            blocks = blocks + 1
            means = means + mean
            squares = squares + mean * mean
        start = stop
    return np.sqrt(max(0.0, squares / blocks - (means / blocks) ** 2)) if blocks > 1 else np.nan


@kernel
def cdpp(cadence: Ints, time: Floats, flux: Floats, weights: Floats, per_hour: float) -> float:
    """The 6.5-hour CDPP proxy. `weights` are the `smoothing_weights` of `cadence`."""
    times, kept = _clipped(time, smoothing_residuals(cadence, flux, weights, per_hour))
    later = times[1:]
    apart = np.empty(later.size)
    for i in range(apart.size):
        apart[i] = later[i] - times[i]
    width = round(BLOCK_HOURS * per_hour) * median_of_largest(apart, apart.size)
    return _spread_of_block_means(times, kept, width, round(SHORTEST_BLOCK_HOURS * per_hour))


@kernel
def added_variance(before: Floats, after: Floats, limit: float) -> float:
    """The rise in mean squared first difference, over the neighbours that differed by less than `limit`.

    Comparing the same pairs cancels the star's own noise, which two values of σ would not. Gaps are NaN.
    """
    rise = pairs = 0.0
    next_before = before[1:]
    next_after = after[1:]
    for i in range(next_before.size):
        old = next_before[i] - before[i]
        new = next_after[i] - after[i]
        counts = (abs(old) < limit) & (abs(new) < np.inf)
        rise += new * new - old * old if counts else 0.0
        pairs += 1.0 if counts else 0.0
    return rise / pairs
