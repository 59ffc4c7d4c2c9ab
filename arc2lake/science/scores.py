"""Scores of a corrected star: its slow changes, the systematics that it shares, and its distance from PDC."""

import numpy as np

from arc2lake.schema import SKETCH_BINS
from arc2lake.science.numerics.arrays import Floats, Ints, total
from arc2lake.science.numerics.compiled import kernel

MOST_COMPARED = 500
SLOW_BLOCKS = 24


@kernel
def sketch(cadence: Ints, flux: Floats, cadences: int) -> Floats:
    """A curve in SKETCH_BINS numbers, such that the dot product of two is their correlation on longer time scales."""
    width = -(-cadences // SKETCH_BINS)
    mean = total(flux) / flux.size
    squares = 0.0
    for i in range(flux.size):
        squares += (flux[i] - mean) ** 2
    sums = np.zeros(SKETCH_BINS)
    first = 0
    for b in range(SKETCH_BINS):
        stop = min(first + width, flux.size)
        while stop > first and cadence[stop - 1] >= (b + 1) * width:
            stop -= 1
        if stop > first and squares > 0:
            sums[b] = (total(flux[first:stop]) - (stop - first) * mean) / np.sqrt((stop - first) * squares)
        first = stop
    return sums


@kernel
def slow_size(flux: Floats) -> float:
    """The standard deviation of the means of SLOW_BLOCKS equal shares of the points."""
    blocks = min(SLOW_BLOCKS, flux.size)
    mean = total(flux) / flux.size
    squares = 0.0
    for b in range(blocks):
        own = flux[b * flux.size // blocks : (b + 1) * flux.size // blocks]
        squares += (total(own) / own.size - mean) ** 2
    return np.sqrt(squares / blocks)


def shared_correlation(sketches: Floats) -> Floats:
    """Each star's mean absolute correlation with the others (S,), or with an even sample of them in a large channel."""
    if len(sketches) < 2:
        return np.full(len(sketches), np.nan)
    others = np.arange(0, len(sketches), -(-len(sketches) // MOST_COMPARED))
    compared = sketches[others].astype(float)
    sums = np.empty(len(sketches))
    for start in range(0, len(sketches), 256):  # blocks that stay in the cache
        sums[start : start + 256] = np.abs(sketches[start : start + 256] @ compared.T).sum(axis=1)
    sums[others] -= (compared**2).sum(axis=1)
    return sums / (others.size - np.isin(np.arange(len(sketches)), others))


@kernel
def disagreement(ours: Floats, theirs: Floats) -> float:
    """The standard deviation of the difference of two fluxes, each over its mean, where both are finite."""
    count = 0
    our_sum = 0.0
    their_sum = 0.0
    squares = 0.0
    for i in range(ours.size):
        if abs(ours[i] + theirs[i]) < np.inf:
            count = count + 1
            our_sum = our_sum + ours[i]
            their_sum = their_sum + theirs[i]
    if count < 2:
        return np.nan
    for i in range(ours.size):
        if abs(ours[i] + theirs[i]) < np.inf:
            squares += (ours[i] / our_sum - theirs[i] / their_sum) ** 2
    return np.sqrt(squares * count)
