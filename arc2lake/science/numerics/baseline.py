"""A light curve's departures from its baseline over two days, which no event shorter than a day can move."""

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import order_statistics

BLOCK_HOURS = 48
FEWEST_BLOCKS = 3


@kernel
def departures(cadence: Ints, flux: Floats, per_hour: float) -> tuple[Floats, Floats]:
    """The flux less its baseline, and by how much the baseline changes across each point's part of it. All are (n,).

    The baseline joins the medians of equal blocks of points by straight lines, which go on to the curve's ends.
    """
    blocks = max(FEWEST_BLOCKS, round(flux.size / (BLOCK_HOURS * per_hour)))
    middles = np.empty(blocks, np.int64)
    medians = np.empty(blocks)
    for b in range(blocks):
        first = b * flux.size // blocks
        stop = (b + 1) * flux.size // blocks
        middles[b] = (first + stop) // 2
        medians[b] = order_statistics(flux[first:stop], np.array((middles[b] - first,)))[0]
    departure = np.empty(flux.size)
    change = np.empty(flux.size)
    for b in range(blocks - 1):
        rise = medians[b + 1] - medians[b]
        origin = cadence[middles[b]]
        slope = rise / (cadence[middles[b + 1]] - origin)
        for i in range(middles[b] if b else 0, middles[b + 1] if b < blocks - 2 else flux.size):
            departure[i] = flux[i] - medians[b] - slope * (cadence[i] - origin)
            change[i] = abs(rise)
    return departure, change
