"""Find transits, eclipses and flares that nobody has named, so that the fit does not try to explain them."""

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take_where
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import robust_scale
from arc2lake.science.pointing.whitening import filtered

WIDTHS = np.array([1, 2, 3, 5, 8, 12])  # cadences
LEAST_SIGNIFICANCE = 5.0
WILD_SIGNIFICANCE = 25.0  # for a fit that is still rough


def find(curve: Floats, usable: Flags, taps: Floats, least: float) -> Flags:
    """The cadences (n,) of the boxes whose matched filter stands out in `curve` (1, n). The strongest come first."""
    score = filtered(filtered(curve, taps)[:, ::-1].copy(), taps)[0, ::-1]
    running = np.r_[0.0, np.cumsum(score)]
    strength = np.zeros((WIDTHS.size, score.size))
    for row, width in zip(strength, WIDTHS, strict=True):
        sums = np.abs(running[width:] - running[:-width])
        row[: sums.size] = sums / (robust_scale(take_where(sums, usable)) or np.inf)
    rows, starts = np.nonzero(strength > least)
    order = np.argsort(-strength[rows, starts], kind="stable")
    return _without_overlap(starts[order], WIDTHS[rows[order]], score.size)


@kernel
def _without_overlap(starts: Ints, widths: Ints, size: int) -> Flags:
    taken = np.zeros(size, np.bool_)
    for box in range(starts.size):
        start = starts[box]
        stop = start + widths[box]
        is_free = True
        for i in range(max(0, start - 1), min(size, stop + 1)):
            is_free &= not taken[i]
        for i in range(start, stop if is_free else start):
            taken[i] = True
    return taken
