"""The cadences of a star that its basis vectors are fitted to."""

from typing import NamedTuple

from arc2lake.science import metrics
from arc2lake.science.cotrend import outliers, spectral
from arc2lake.science.cotrend.design import Design
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take
from arc2lake.science.numerics.ranks import median


class Points(NamedTuple):
    """What a star's vectors are fitted to."""

    fitted: Flags  # (N,)
    cadence: Ints  # (n,): where those are
    flux: Floats  # (n,)
    level: float  # the median
    scatter: float

    @classmethod
    def of(cls, curve: Floats, fitted: Flags) -> "Points":
        cadence = fitted.nonzero()[0]
        flux = take(curve, cadence)
        return cls(fitted, cadence, flux, median(flux), metrics.scatter(cadence, flux))

    @classmethod
    def without_outliers(cls, curve: Floats, usable: Flags, per_hour: float) -> "Points":
        points = cls.of(curve, usable)
        wild = outliers.find(points.cadence, points.flux, points.level, points.scatter, per_hour)
        if not wild.any():
            return points
        fitted = usable.copy()
        fitted[points.cadence[wild]] = False
        return cls.of(curve, fitted)

    @property
    def unit(self) -> float:
        """What weights and injected signals are taken relative to. A faint star's level can be zero or negative."""
        return max(abs(self.level), self.scatter) or float(self.flux.std()) or 1.0

    def binned(self, design: Design) -> spectral.Binned:
        """With the vectors of a `design` on the same cadences, and relative to `unit`."""
        return spectral.bin_star(design, self.cadence, self.flux, self.unit, self.scatter)
