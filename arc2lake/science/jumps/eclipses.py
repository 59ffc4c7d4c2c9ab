"""Deep eclipses, found from their slopes alone.

They dominate a noise model that is fitted through them, and so hide the steps between them.
"""

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.compiled import kernel

STEEP_SIGMA = 4.0
SLOPING_SIGMA = 1.5
LONGEST_FLOOR_HOURS = 23.5
MARGIN_CADENCES = 2


@kernel
def find_eclipses(flux: Floats, usable: Flags, scatter: float, per_hour: float) -> tuple[Flags, int]:
    """The cadences from each steep fall to the end of the steep rise after it, and the number of such dips.

    Steep means for two cadences running, which a step is not.
    """
    inside = np.zeros(flux.size, np.bool_)
    count = 0
    change = np.zeros(flux.size + 1)
    scale = 1.0 / scatter
    for i in range(1, flux.size):
        if usable[i] and usable[i - 1]:
            change[i] = (flux[i] - flux[i - 1]) * scale
        elif usable[i] and i > 1 and usable[i - 2]:
            change[i - 1] = change[i] = (flux[i] - flux[i - 2]) * 0.5 * scale
    first = -1
    last_fall = -1
    longest = round(LONGEST_FLOOR_HOURS * per_hour)
    for i in range(1, flux.size - 1):
        if max(change[i], change[i + 1]) < -STEEP_SIGMA:
            if first < 0 or i - last_fall > longest:
                first = i
            last_fall = i
        elif min(change[i], change[i + 1]) > STEEP_SIGMA and first >= 0 and i - last_fall <= longest:
            last = i
            while change[first - 1] < -SLOPING_SIGMA:
                first -= 1
            while change[last + 1] > SLOPING_SIGMA:
                last += 1
            for j in range(max(0, first - MARGIN_CADENCES), min(flux.size, last + MARGIN_CADENCES)):
                inside[j] = True
            first = -1
            count = count + 1
    return inside, count
