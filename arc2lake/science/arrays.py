"""Array types, and the small numerical pieces that the kernels share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arc2lake.science.compiled import kernel

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

MAD_TO_SIGMA = 1.48


def median_in_place(values: Floats) -> Floats:
    """Medians along the last axis, leaving `values` partitioned about the middle. No NaNs.

    Partitioning about a single index takes NumPy's vectorised path, which `np.median` does not.
    """
    half, odd = divmod(values.shape[-1], 2)
    values.partition(half)
    upper = values[..., half].copy()
    return upper if odd else 0.5 * (upper + values[..., :half].max(axis=-1))


def robust_scale(values: Floats) -> float:
    """The standard deviation of zero-centred values, from their median size."""
    return MAD_TO_SIGMA * float(median_in_place(np.abs(values)))


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Σ left·right over `left`'s length. Unlike BLAS, it sums in an order that threads do not change."""
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@kernel
def add_scaled(total: Floats, scale: float, values: Floats) -> None:
    """total += scale · values, over `total`'s length."""
    for i in range(total.size):
        total[i] += scale * values[i]


@kernel
def widen(flags: Flags, before: int, after: int) -> Flags:
    """`flags`, with `before` and `after` more cadences set around each set one."""
    wide = np.zeros(flags.size, np.bool_)
    reached = 0
    for i in range(flags.size):
        if flags[i]:
            stop = min(flags.size, i + after + 1)
            for j in range(max(reached, i - before), stop):
                wide[j] = True
            reached = stop
    return wide
