"""How much of a channel's systematics is left in each of its corrected stars."""

import numpy as np

from arc2lake.science.arrays import Floats, Ints
from arc2lake.science.compiled import kernel

SKETCH_BINS = 96
MOST_COMPARED = 500


@kernel
def sketch(cadence: Ints, flux: Floats, cadences: int) -> Floats:
    """A curve in SKETCH_BINS numbers, such that the dot product of two is their correlation on longer time scales."""
    width = -(-cadences // SKETCH_BINS)
    mean = squares = 0.0
    for i in range(flux.size):
        mean += flux[i] / flux.size
    for i in range(flux.size):
        squares += (flux[i] - mean) ** 2
    sums, i = np.zeros(SKETCH_BINS), 0
    for b in range(SKETCH_BINS):
        first, total = i, 0.0
        while i < flux.size and cadence[i] < (b + 1) * width:
            total, i = total + flux[i] - mean, i + 1
        if i > first and squares > 0:
            sums[b] = total / np.sqrt((i - first) * squares)
    return sums


def shared_correlation(sketches: Floats) -> Floats:
    """Each star's mean absolute correlation with the others (S,), or with an even sample of them in a large channel."""
    if len(sketches) < 2:
        return np.full(len(sketches), np.nan)
    others = np.arange(0, len(sketches), -(-len(sketches) // MOST_COMPARED))
    exact = sketches.astype(float)
    correlation = np.abs(exact @ exact[others].T)
    correlation[others, np.arange(others.size)] = 0
    return correlation.sum(axis=1) / (others.size - np.isin(np.arange(len(sketches)), others))
