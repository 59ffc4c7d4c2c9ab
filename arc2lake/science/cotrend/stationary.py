"""The inverse of a covariance that depends only on the lag, but for an excess in a few bins and a free level.

With S the inverse of the stationary part, the precision is P = S − FᵀF. F has a row for each bin with an excess, and
one for the level. P itself is never formed.
"""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Floats, add_scaled, dot, set_scaled, total
from arc2lake.science.numerics.compiled import part


class Precision(NamedTuple):
    stationary: Floats  # S, (B, B)
    freed: Floats  # F
    log_det: float  # ln|P⁻¹|


@part
def precision_of(by_lag: Floats, excess: Floats) -> Precision:
    """For the covariance by_lag[|i − j|] + diag(excess). A bin whose excess is infinite has a row of zeros in P.

    Freeing the amplitude of a template t, under a prior variance v, takes P t tᵀP / (tᵀP t + 1 / v) from P.
    """
    stationary, log_det = _toeplitz_inverse(by_lag)
    count = 0
    for i in range(excess.size):
        count += excess[i] > 0
    freed = np.empty((count + 1, excess.size))
    done = 0
    for at in range(excess.size):
        if excess[at] > 0:
            row = freed[done]
            set_scaled(row, 1.0, stationary[at])
            for earlier in range(done):
                add_scaled(row, -freed[earlier, at], freed[earlier])
            pivot = row[at] + 1 / excess[at]
            log_det += math.log(pivot * excess[at] if excess[at] < np.inf else pivot)
            set_scaled(row, 1 / math.sqrt(pivot), row)
            done += 1
    level = freed[count]
    for i in range(level.size):
        level[i] = total(stationary[i])
    for earlier in range(count):
        add_scaled(level, -total(freed[earlier]), freed[earlier])
    pivot = total(level)
    set_scaled(level, 1 / math.sqrt(pivot), level)
    return Precision(stationary, freed, log_det + math.log(pivot))


@part
def _toeplitz_inverse(by_lag: Floats) -> tuple[Floats, float]:
    """The inverse and log determinant of a stationary covariance, in O(B²): Durbin's recursion, and then Trench's."""
    size = by_lag.size
    taps = np.zeros(size)
    mirrored = np.zeros(size)  # the same taps, from the last to the first, and ending at the end of the array
    taps[0] = mirrored[-1] = 1.0
    innovation = by_lag[0]
    log_det = math.log(innovation)
    for order in range(1, size):
        backward = mirrored[size - 1 - order :]
        reflection = -dot(backward, by_lag) / innovation
        for i in range(order + 1):
            ahead = taps[i]
            taps[i] += reflection * backward[i]
            backward[i] += reflection * ahead
        innovation *= 1.0 - reflection**2
        log_det += math.log(innovation)
    inverse = np.empty((size, size))
    set_scaled(inverse[0], 1 / innovation, taps)
    forward = taps[1:]
    for i in range(1, size):
        ahead = taps[i] / innovation
        behind = mirrored[i - 1] / innovation
        inverse[i, 0] = ahead
        above = inverse[i - 1]
        row = inverse[i, 1:]
        for j in range(size - 1):
            row[j] = above[j] + ahead * forward[j] - behind * mirrored[j]
    return inverse, log_det


@part
def whitened(curves: Floats, precision: Precision) -> Floats:
    """`curves` (R, B) times P."""
    out = products(curves, precision.stationary)
    along = products(curves, precision.freed)
    for r in range(len(out)):
        for f in range(len(precision.freed)):
            add_scaled(out[r], -along[r, f], precision.freed[f])
    return out


@part
def products(left: Floats, right: Floats) -> Floats:
    """left @ right.T. Eight sums to a pass make it as fast as BLAS, and there is no call to pay for."""
    out = np.empty((len(left), len(right)))
    for a in range(0, len(right), 4):
        b = min(a + 1, len(right) - 1)
        c = min(a + 2, len(right) - 1)
        d = min(a + 3, len(right) - 1)
        for x in range(0, len(left), 2):
            y = min(x + 1, len(left) - 1)
            xa = xb = xc = xd = ya = yb = yc = yd = 0.0
            for i in range(left.shape[1]):
                xa += left[x, i] * right[a, i]
                xb += left[x, i] * right[b, i]
                xc += left[x, i] * right[c, i]
                xd += left[x, i] * right[d, i]
                ya += left[y, i] * right[a, i]
                yb += left[y, i] * right[b, i]
                yc += left[y, i] * right[c, i]
                yd += left[y, i] * right[d, i]
            out[x, a], out[x, b], out[x, c], out[x, d] = xa, xb, xc, xd
            out[y, a], out[y, b], out[y, c], out[y, d] = ya, yb, yc, yd
    return out


@part
def diagonals(precision: Precision, more: Floats) -> tuple[Floats, Floats]:
    """Of P − moreᵀ more: the main diagonal (B,), and the sum (B,) of each diagonal from that one up."""
    stationary, freed, _ = precision
    size = len(stationary)
    rows = np.empty((size, len(freed) + len(more)))
    main = np.empty(size)
    for i in range(size):
        for f in range(len(freed)):
            rows[i, f] = freed[f, i]
        for m in range(len(more)):
            rows[i, len(freed) + m] = more[m, i]
        main[i] = stationary[i, i] - dot(rows[i], rows[i])
    sums = lag_sums(rows.ravel(), rows.shape[1])
    set_scaled(sums, -1.0, sums)
    for i in range(size):
        add_scaled(sums[: size - i], 1.0, stationary[i, i:])
    return main, sums


@part
def lag_sums(values: Floats, step: int) -> Floats:
    """Σᵢ values[i] values[i + lag × step], for every lag. Four lags to a pass are faster than one."""
    size = values.size // step
    padded = np.zeros(values.size + 3 * step)
    add_scaled(padded[: values.size], 1.0, values)
    sums = np.empty(size + 3)
    for lag in range(0, size, 4):
        a = padded[lag * step :]
        b = a[step:]
        c = b[step:]
        d = c[step:]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for i in range((size - lag) * step):
            sum_a += values[i] * a[i]
            sum_b += values[i] * b[i]
            sum_c += values[i] * c[i]
            sum_d += values[i] * d[i]
        sums[lag], sums[lag + 1], sums[lag + 2], sums[lag + 3] = sum_a, sum_b, sum_c, sum_d
    return sums[:size]
