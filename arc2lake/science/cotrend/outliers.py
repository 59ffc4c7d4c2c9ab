"""The few cadences that are wild enough to move the fit of all the others: blanks, spikes, deep eclipses, large flares.

Only what matters is left out, so that an ordinary star is fitted on every cadence, as in the paper.
"""

import math

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, extremes
from arc2lake.science.numerics.baseline import departures
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median, robust_scale

# These two are in units of the star's usual departure from its baseline.
PEAK = 8.0  # an excursion must reach this
FOOT = 3.0  # and lasts for as long as it exceeds this
# An excursion with a sum of A moves a fit of n cadences by A / (σ √n) times that fit's standard error.
LEAST_STANDARD_ERRORS = 2.0
MOST_NOISE = 4.0  # times the point-to-point scatter: in a star that varies more, σ is counted as this
# What sets in or fades over hours beside a gap is a thermal recovery or stray light, and belongs to the vectors.
GAP_HOURS = 4
SHORTEST_RECOVERY_HOURS = 2
DEEPEST_RECOVERY = 0.05  # of the flux level
GLITCH = 0.5  # of the flux level. So tall a peak is wild whatever its sum, which is small in a faint star
LONGEST_GLITCH = 3  # cadences, or the following if that is more
LONGEST_GLITCH_HOURS = 0.5


def find(cadence: Ints, flux: Floats, level: float, scatter: float, per_hour: float) -> Flags:
    """Which of the points (n,) to leave out of the fit. `level` and `scatter` are their median and their σ."""
    departure, change = departures(cadence, flux, per_hour)
    usual = robust_scale(departure)
    least_sum = LEAST_STANDARD_ERRORS * math.sqrt(cadence.size) * min(usual, MOST_NOISE * scatter)
    wild = glitches(flux, per_hour)
    if not least_sum > 0:  # with no noise to compare with, nothing can be called wild
        return wild
    for start, stop in excursions(departure, change, usual, least_sum, GLITCH * abs(level)).tolist():
        is_slight = np.abs(departure[start:stop]).max() < DEEPEST_RECOVERY * abs(level)
        is_long = stop - start > SHORTEST_RECOVERY_HOURS * per_hour
        wild[start:stop] |= not (is_slight and is_long and _is_beside_gap(cadence, start, stop, per_hour))
    return wild


def glitches(flux: Floats, per_hour: float) -> Flags:
    """Which points (n,) are in brief runs that begin and end with a leap of half the flux, as blank cadences do.

    The peak of an RR Lyrae star is as tall and as brief, but the flux falls from it by degrees.
    """
    lowest, highest = extremes(flux)
    if highest - lowest < GLITCH * min(abs(lowest), abs(highest)):
        return np.zeros(flux.size, bool)
    changes = np.diff(flux)
    least = max(GLITCH * abs(median(flux)), PEAK * robust_scale(changes))
    is_leap = np.concatenate([[True], np.abs(changes) > least, [True]])  # into each point, and out of the last
    if not is_leap[1:-1].any():
        return np.zeros(flux.size, bool)
    from scipy.ndimage import median_filter  # few stars get this far, and the import is slow

    longest = max(LONGEST_GLITCH, round(LONGEST_GLITCH_HOURS * per_hour))
    is_far = np.abs(flux - median_filter(flux, 2 * longest + 1, mode="mirror")) > least
    for start, stop in np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2):
        is_far[start:stop] = is_leap[start] and is_leap[stop]
    return np.asarray(is_far)


def _is_beside_gap(cadence: Ints, start: int, stop: int, per_hour: float) -> bool:
    """Whether there is a gap, or an end of the curve, within SHORTEST_RECOVERY_HOURS of the points [start, stop)."""
    reach = math.ceil(SHORTEST_RECOVERY_HOURS * per_hour)
    if start < reach or stop + reach > cadence.size:
        return True
    return bool(np.diff(cadence[start - reach : stop + reach]).max() > GAP_HOURS * per_hour)


@kernel
def excursions(departure: Floats, change: Floats, usual: float, least_sum: float, tall: float) -> Ints:
    """The (start, stop) of each run of points beyond FOOT, on one side, that reaches PEAK and matters.

    It matters if it sums to `least_sum`, or its peak is `tall`. A peak counts from the baseline's own `change`, which
    the points on either side of a step do not exceed.
    """
    found = np.empty((departure.size, 2), np.int64)
    count = start = 0
    while start < departure.size:
        side = math.copysign(1.0, departure[start])
        stop = start
        area = peak = 0.0
        while stop < departure.size and side * departure[stop] > FOOT * usual:
            area += side * departure[stop]
            peak = max(peak, side * departure[stop] - change[stop])
            stop += 1
        if peak > PEAK * usual and (area > least_sum or peak > tall):
            found[count, 0] = start
            found[count, 1] = stop
            count += 1
        start = max(stop, start + 1)
    return found[:count]
