"""Array types, and the small numerical pieces that the kernels share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arc2lake.science.numerics.compiled import inlined, kernel, part

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
TAPS_IN_A_PASS = 6  # over an array. With a fixed number, their sum is made in the processor's registers


@kernel
def total(values: Floats) -> float:
    running = 0.0
    for i in range(values.size):
        running += values[i]
    return running


def extremes(values: Floats) -> tuple[float, float]:
    """The least and the greatest. The methods `min` and `max` take twice as long over a light curve."""
    return values.item(values.argmin()), values.item(values.argmax())


@kernel
def take(values: Floats, cadence: Ints) -> Floats:
    """values[cadence] as float64."""
    taken = np.empty(cadence.size)
    for i in range(cadence.size):
        taken[i] = values[np.uint64(cadence[i])]  # unsigned spares the test for a negative index: 1.3 times as fast
    return taken


@kernel
def take_where(values: Floats, chosen: Flags) -> Floats:
    """values[chosen] as float64."""
    taken = np.empty(values.size)
    count = np.uint64(0)
    for i in range(values.size):
        taken[count] = values[i]
        count += np.uint64(chosen[i])
    return taken[:count]


@kernel
def in_quadrature(errors: Floats, variance: Floats) -> Floats:
    return np.sqrt(errors * errors + variance)  # compiled, it takes one pass


@inlined
def dot(left: Floats, right: Floats) -> float:
    """Σ left·right over `left`'s length. It costs less than a call to BLAS."""
    running = 0.0
    for i in range(left.size):
        running += left[i] * right[i]
    return running


@inlined
def add_scaled(out: Floats, scale: float, values: Floats) -> None:
    """out += scale · values, over `out`'s length."""
    for i in range(out.size):
        out[i] += scale * values[i]


@inlined
def set_scaled(out: Floats, scale: float, values: Floats) -> None:
    """out = scale · values, over `out`'s length. Assigning an array to a slice takes numba seconds to compile."""
    for i in range(out.size):
        out[i] = scale * values[i]


@part
def add_correlation(out: Floats, values: Floats, taps: Floats) -> None:
    """out[i] += Σₖ taps[k] values[i + k], over `out`'s length."""
    grouped = taps.size - taps.size % TAPS_IN_A_PASS
    for first in range(0, grouped, TAPS_IN_A_PASS):
        own = taps[first:]
        shifted = values[first:]
        for i in range(out.size):
            running = out[i]
            for k in range(TAPS_IN_A_PASS):
                running += own[k] * shifted[i + k]
            out[i] = running
    for k in range(grouped, taps.size):
        add_scaled(out, taps[k], values[k:])


@part
def times(matrix: Floats, vector: Floats) -> Floats:
    """matrix @ vector, for kernels."""
    out = np.empty(matrix.shape[0])
    for i in range(out.size):
        out[i] = dot(vector, matrix[i])
    return out


@inlined
def subtract_outer(matrix: Floats, column: Floats, weight: float) -> None:
    """matrix −= column columnᵀ / weight. With column = P t and weight = tᵀP t, this marginalises t out of P."""
    first = 0
    stop = column.size
    while first < stop and column[first] == 0.0:
        first += 1
    while first < stop and column[stop - 1] == 0.0:
        stop -= 1
    for i in range(first, stop):
        add_scaled(matrix[i, first:stop], -column[i] / weight, column[first:])


@kernel
def widen(flags: Flags, before: int, after: int) -> Flags:
    """`flags`, with `before` and `after` more cadences set around each set one."""
    wide = np.zeros(flags.size, np.bool_)
    for shift in range(-min(before, flags.size), min(after, flags.size) + 1):
        source = flags[max(0, -shift) :]
        out = wide[max(0, shift) :]
        for i in range(flags.size - abs(shift)):
            out[i] |= source[i]
    return wide
