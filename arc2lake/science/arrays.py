"""Array types, and the small numerical pieces that the kernels share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arc2lake.science.compiled import kernel

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


@kernel
def total(values: Floats) -> float:
    running = 0.0
    for i in range(values.size):
        running += values[i]
    return running


@kernel
def next_gap(cadence: Ints, first: int) -> int:
    """The end of the run of consecutive numbers that starts at cadence[first]."""
    low, high = first, cadence.size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if cadence[middle] - cadence[first] == middle - first else (low, middle)
    return high


@kernel
def take(values: Floats, cadence: Ints) -> Floats:
    """values[cadence] as float64, copied a run at a time."""
    taken, first = np.empty(cadence.size), 0
    while first < cadence.size:
        source, out = values[cadence[first] :], taken[first : next_gap(cadence, first)]
        for i in range(out.size):
            out[i] = source[i]
        first += out.size
    return taken


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Σ left·right over `left`'s length. Unlike BLAS, it sums in an order that threads do not change."""
    running = 0.0
    for i in range(left.size):
        running += left[i] * right[i]
    return running


@kernel
def add_scaled(out: Floats, scale: float, values: Floats) -> None:
    """out += scale · values, over `out`'s length."""
    for i in range(out.size):
        out[i] += scale * values[i]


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
