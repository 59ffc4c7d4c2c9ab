"""Light curves in bins of half an hour.

What a pixel or the spacecraft does takes no less time than that, and the method's windows are made for it.
"""

from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.compiled import kernel

BIN_HOURS = 0.5


class Bins(NamedTuple):
    """They start at whole multiples of their width in CADENCENO, and so do not depend on where a curve starts."""

    width: int  # 1 if cadences are as long as a bin
    lead: int  # cadences of the first bin that come before the curve's first
    cadences: int
    per_hour: float  # bins

    @classmethod
    def of(cls, first_cadence: int, cadences: int, per_hour: float) -> "Bins":
        width = max(1, round(BIN_HOURS * per_hour))
        return cls(width, first_cadence % width, cadences, per_hour / width)

    def start(self, index: int) -> int:
        """A bin's first cadence, or the nearest that the curve has."""
        return min(self.cadences, max(0, index * self.width - self.lead))

    def holding(self, cadence: int) -> int:
        return (cadence + self.lead) // self.width

    def means(self, values: Floats, usable: Flags) -> Floats:
        """(N,) to (B,). NaN where under half of a bin is usable."""
        return bin_means(values, usable, self.width, self.lead)

    def any(self, flags: Flags) -> Flags:
        found = np.zeros(self.holding(self.cadences - 1) + 1, bool)
        found[(flags.nonzero()[0] + self.lead) // self.width] = True
        return found

    def spread(self, means: Floats) -> Floats:
        """(B,) to (N,), in straight lines between the bins' centres."""
        centres = self.width * np.arange(means.size) - self.lead + (self.width - 1) / 2
        return np.interp(np.arange(self.cadences), centres, means)


@kernel
def bin_means(values: Floats, usable: Flags, width: int, lead: int) -> Floats:
    means = np.empty((values.size + lead + width - 1) // width)
    for b in range(means.size):
        first = max(0, b * width - lead)
        own = values[first : (b + 1) * width - lead]
        chosen = usable[first:]
        running = 0.0
        count = 0
        for i in range(own.size):
            value = own[i]
            running += value if chosen[i] else 0.0
            count += chosen[i]
        means[b] = running / count if 2 * count >= width else np.nan
    return means
