"""The cadences of a star that its basis vectors are fitted to."""

from typing import NamedTuple

import numpy as np

from arc2lake.science import metrics
from arc2lake.science.cotrend import outliers, spectral
from arc2lake.science.cotrend.design import Design
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take
from arc2lake.science.numerics.ranks import median


class Points(NamedTuple):
    """What a star's vectors are fitted to."""

    cadence: Ints  # (n,)
    flux: Floats  # (n,)
    level: float  # the median
    scatter: float

    @classmethod
    def of(cls, curve: Floats, cadence: Ints) -> "Points":
        flux = take(curve, cadence)
        return cls(cadence, flux, median(flux), metrics.scatter(cadence, flux))

    @classmethod
    def without_outliers(cls, curve: Floats, cadence: Ints, per_hour: float) -> "Points":
        points = cls.of(curve, cadence)
        wild = outliers.find(cadence, points.flux, points.level, points.scatter, per_hour)
        return cls.of(curve, cadence[~wild]) if wild.any() else points

    @property
    def unit(self) -> float:
        """What weights and injected signals are taken relative to. A faint star's level can be zero or negative."""
        return max(abs(self.level), self.scatter) or float(self.flux.std()) or 1.0

    def among(self, cadences: int) -> Flags:
        """Which of a curve's cadences they are."""
        chosen = np.zeros(cadences, bool)
        chosen[self.cadence] = True
        return chosen

    def binned(self, design: Design) -> spectral.Binned:
        """With the vectors of a `design` on the same cadences, and relative to `unit`."""
        return spectral.bin_star(design, self.flux, self.unit, self.scatter)
