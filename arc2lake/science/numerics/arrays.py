"""Array types, and the small numerical pieces that the kernels share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arc2lake.science.numerics.compiled import inlined, kernel

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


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


@inlined
def dot(left: Floats, right: Floats) -> float:
    """Σ left·right over `left`'s length. Unlike BLAS, it sums in an order that threads do not change."""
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


@kernel
def add_product(out: Floats, left: Floats, right: Floats) -> None:
    """out += left @ right, in an order that threads do not change. Zeros in `left` are cheap."""
    inner = left.shape[1]
    for k in range(0, inner - 3, 4):  # four rows of `right` to a pass are 1.8 times as fast as one
        for i in range(out.shape[0]):
            a = left[i, k]
            b = left[i, k + 1]
            c = left[i, k + 2]
            d = left[i, k + 3]
            for j in range(out.shape[1] if a or b or c or d else 0):
                out[i, j] += a * right[k, j] + b * right[k + 1, j] + c * right[k + 2, j] + d * right[k + 3, j]
    for k in range(inner - inner % 4, inner):
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                out[i, j] += left[i, k] * right[k, j]


@kernel
def product(left: Floats, right: Floats) -> Floats:
    """left @ right, likewise."""
    out = np.zeros((left.shape[0], right.shape[1]))
    add_product(out, left, right)
    return out


@kernel
def times(matrix: Floats, vector: Floats) -> Floats:
    """matrix @ vector, in an order that threads do not change."""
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
