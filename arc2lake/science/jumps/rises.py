"""A pixel's dropout is a fall. In a star that varies strongly, what looks like a rise is a flare or part of a cycle."""

import numpy as np

from arc2lake.codes import Verdict
from arc2lake.science.jumps import noise
from arc2lake.science.jumps.events import Event, remove_dropouts
from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.baseline import departures
from arc2lake.science.numerics.bins import Bins

STRONG_VARIABILITY = 10.0


def left_in_variable_star(events: list[Event], flux: Floats, usable: Flags, bins: Bins) -> list[Event]:
    """`events`, with no rise corrected if the star varies strongly."""
    if any(map(_is_corrected_rise, events)) and variability(events, flux, usable, bins) > STRONG_VARIABILITY:
        return [one._replace(verdict=Verdict.VARIABLE_STAR) if _is_corrected_rise(one) else one for one in events]
    return events


def variability(events: list[Event], flux: Floats, usable: Flags, bins: Bins) -> float:
    """The standard deviation of the star about its baseline, over that of the part that cannot be predicted."""
    means = bins.means(remove_dropouts(flux, events), usable)
    filled = np.isfinite(means)
    if not (curve := noise.whiten(means, filled, bins.per_hour)):
        return np.inf
    return float(departures(filled.nonzero()[0], means[filled], bins.per_hour)[0].std() / curve.unit)


def _is_corrected_rise(event: Event) -> bool:
    return event.corrected and event.shape.height > 0
