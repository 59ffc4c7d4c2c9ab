"""Filter the star's own signal out of several curves at once, so that what is left of it is white noise.

The star is an autoregression on first differences, as in the search for jumps. It can therefore drift, rotate or
pulsate freely, and the fit relies on the frequencies at which it is quiet.
"""

import math

import numpy as np

from arc2lake.science.jumps import noise
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, add_correlation, add_scaled, dot
from arc2lake.science.numerics.compiled import kernel, part
from arc2lake.science.numerics.ranks import median, robust_scale

MOST_NOISE = 5.0  # standard deviations. Anything further out is taken for an event of the star


def filter_for(curve: Floats, clean: Flags, order: int) -> Floats:
    """The taps (order + 2,) that whiten `curve` (N,), learned from the steps into the `clean` cadences."""
    steps = np.zeros(curve.size)
    np.subtract(curve[1:], curve[:-1], out=steps[1:])
    products, _ = noise.lag_products(steps, clean, order)
    return np.convolve(noise.whitening_filter(products), [1.0, -1.0])


def white_level(misses: Floats, known: Flags, taps: Floats) -> float:
    """The white noise of a curve that the `taps` turn into `misses`: its spectrum's level at high frequencies.

    A median passes over the peaks of a pulsating star. That of a periodogram is ln 2 times its mean.
    """
    kept = known & (np.abs(misses) <= MOST_NOISE * robust_scale(misses[known]))
    size = 2 ** math.ceil(math.log2(misses.size))
    high = slice(size // 4, None)
    amplitudes = np.abs(np.fft.rfft(np.where(kept, misses, 0.0), size)[high] / np.fft.rfft(taps, size)[high])
    return median(amplitudes) / math.sqrt(math.log(2) * np.count_nonzero(kept))


@kernel
def bridge(curves: Floats, known: Flags) -> None:
    """Replace the cadences of `curves` (J, N) that are not `known` by straight lines, which are level at the ends."""
    size = known.size
    last = -1
    for i in range(size + 1):
        if i < size and not known[i]:
            continue
        if i - last > 1:
            for j in range(curves.shape[0]):
                before = curves[j, last if last >= 0 else i]
                after = curves[j, i if i < size else last]
                for missing in range(last + 1, i):
                    curves[j, missing] = before + (after - before) * (missing - last) / (i - last)
        last = i


@kernel
def fill(curves: Floats, holes: Ints, taps: Floats) -> None:
    """Move each of `curves` (J, N), at the cadences `holes`, to the values that leave it smallest once filtered.

    A hole then carries no evidence, exactly as if it had been marginalised. With Q the autocorrelation of the taps,
    the shifts z solve Q[holes, holes] z = (Q curve)[holes]. Holes must be a filter's length from both ends.
    """
    reach = taps.size - 1
    band = np.empty(2 * reach + 1)
    for lag in range(reach + 1):
        band[reach - lag] = band[reach + lag] = dot(taps[lag:], taps)
    lower, first = _factor(holes, band[reach:])
    shifts = np.empty((holes.size, curves.shape[0]))
    for h in range(holes.size):
        for j in range(curves.shape[0]):
            shifts[h, j] = dot(band, curves[j, holes[h] - reach :])
        for g in range(first[h], h):
            add_scaled(shifts[h], -lower[h, h - g] / lower[g, 0], shifts[g])
    for h in range(holes.size - 1, -1, -1):
        for j in range(curves.shape[0]):
            shifts[h, j] /= lower[h, 0]
            curves[j, holes[h]] -= shifts[h, j]
        for g in range(first[h], h):
            add_scaled(shifts[g], -lower[h, h - g], shifts[h])


@part
def _factor(holes: Ints, by_lag: Floats) -> tuple[Floats, Ints]:
    """L D of Q[holes, holes] = L D Lᵀ, as [h, h − g]; and the first hole g that each hole h is within reach of."""
    lower = np.zeros((holes.size, by_lag.size))
    first = np.empty(holes.size, np.int64)
    nearest = 0
    for h in range(holes.size):
        while holes[h] - holes[nearest] >= by_lag.size:
            nearest += 1
        first[h] = nearest
        for g in range(nearest, h + 1):
            value = by_lag[holes[h] - holes[g]]
            for f in range(nearest, g):
                value -= lower[h, h - f] * lower[g, g - f] / lower[f, 0]
            lower[h, h - g] = value
        lower[h, 0] += 1e-9 * by_lag[0]
    return lower, first


@kernel
def filtered(curves: Floats, taps: Floats) -> Floats:
    """Σₖ taps[k] curves[:, i − k], (J, N). It is 0 until the whole filter is within the curve."""
    reach = taps.size - 1
    out = np.zeros(curves.shape, curves.dtype)
    backwards = np.empty(taps.size, curves.dtype)
    for lag in range(taps.size):
        backwards[reach - lag] = taps[lag]
    for j in range(curves.shape[0]):
        add_correlation(out[j, reach:], curves[j], backwards)
    return out
