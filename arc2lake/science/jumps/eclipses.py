"""Deep eclipses, found from their slopes alone.

They dominate a noise model that is fitted through them, and so hide the steps between them.
"""

import numpy as np

from arc2lake.science.arrays import Flags, Floats
from arc2lake.science.compiled import kernel

STEEP_SIGMA = 4.0
SLOPING_SIGMA = 1.5
LONGEST_FLOOR = 48
MARGIN = 2


@kernel
def find_eclipses(flux: Floats, usable: Flags, scatter: float) -> tuple[Flags, int]:
    """The cadences from each steep fall to the end of the steep rise after it, and the number of such dips.

    Steep means for two cadences running, which a step is not.
    """
    inside, count = np.zeros(flux.size, np.bool_), 0
    change, scale = np.zeros(flux.size + 1), 1.0 / scatter
    for i in range(1, flux.size):
        if usable[i] and usable[i - 1]:
            change[i] = (flux[i] - flux[i - 1]) * scale
        elif usable[i] and i > 1 and usable[i - 2]:
            change[i - 1] = change[i] = (flux[i] - flux[i - 2]) * 0.5 * scale
    first = last_fall = -1
    for i in range(1, flux.size - 1):
        if max(change[i], change[i + 1]) < -STEEP_SIGMA:
            if first < 0 or i - last_fall > LONGEST_FLOOR:
                first = i
            last_fall = i
        elif min(change[i], change[i + 1]) > STEEP_SIGMA and first >= 0 and i - last_fall <= LONGEST_FLOOR:
            last = i
            while change[first - 1] < -SLOPING_SIGMA:
                first -= 1
            while change[last + 1] > SLOPING_SIGMA:
                last += 1
            for j in range(max(0, first - MARGIN), min(flux.size, last + MARGIN)):
                inside[j] = True
            first, count = -1, count + 1
    return inside, count
