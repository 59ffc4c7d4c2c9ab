"""The inverse of a covariance that depends only on the lag, but for an excess in a few bins and a free level.

With S the inverse of the stationary part, the precision is P = S − FᵀF. F has a row for each bin with an excess, and
one for the level. P itself is never formed.
"""

import math

import numpy as np

from arc2lake.science.numerics.arrays import Floats, add_scaled, dot, set_scaled, total
from arc2lake.science.numerics.compiled import kernel


@kernel
def toeplitz_inverse(by_lag: Floats) -> tuple[Floats, float]:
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


@kernel
def freed_rows(stationary: Floats, excess: Floats) -> tuple[Floats, float]:
    """F, and ln|P⁻¹| − ln|S⁻¹|. A bin whose excess is infinite has a row of zeros in P.

    Freeing the amplitude of a template t, under a prior variance v, takes P t tᵀP / (tᵀP t + 1 / v) from P.
    """
    log_det = 0.0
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
    return freed, log_det + math.log(pivot)


@kernel
def products(left: Floats, right: Floats) -> Floats:
    """left @ right.T. At the sizes of a star's bins, eight sums to a pass are faster than BLAS."""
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


@kernel
def lag_sums(rows: Floats) -> Floats:
    """The sum (B,) along each diagonal of rowsᵀ rows, from the main one up.

    With the rows interleaved, each is one long sum. Four lags to a pass are faster than one.
    """
    step, size = rows.shape
    values = np.zeros((size + 3) * step)
    for r in range(step):
        for i in range(size):
            values[i * step + r] = rows[r, i]
    sums = np.empty(size + 3)
    for lag in range(0, size, 4):
        a = values[lag * step :]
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
