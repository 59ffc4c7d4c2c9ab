"""Search a star for a period, allowing for all else that the joined model holds."""

from typing import NamedTuple

import numpy as np

from arc2lake.instrument import Drifts
from arc2lake.science.joining.kalman import Solver
from arc2lake.science.numerics.arrays import Floats

FEWEST_CYCLES = 1.5  # in all the data
FEWEST_BINS = 4  # in a cycle
OVERSAMPLING = 3
FINEST_STEP = 1 / 80  # of the frequency. The term that is then added is several times as wide
# A peak that cannot be resolved from one of these harmonics of the instrument's own cycle counts for only this share.
HARMONICS = 4
AT_HARMONIC = 0.5
LEAST_AT_HARMONIC = 2e-3  # of the flux. A smaller one there does not count at all


class Peak(NamedTuple):
    frequency: float  # angular
    gain: float  # in χ²
    size: float  # the standard deviation of the sinusoid


def _frequencies(days: float, bin_days: float) -> Floats:
    found = [FEWEST_CYCLES / days]
    while found[-1] < 1 / (FEWEST_BINS * bin_days):
        found.append(found[-1] + max(1 / (OVERSAMPLING * days), FINEST_STEP * found[-1]))
    return 2 * np.pi * np.array(found)


def best_sinusoid(solver: Solver, time: Floats, y: Floats, drifts: Drifts) -> Peak:
    """By generalised least squares, with the model's covariance as the noise."""
    frequencies = _frequencies(days := max(drifts.bin_days, float(np.ptp(time))), drifts.bin_days)
    angles = ((time - time.mean())[:, None] * frequencies).astype("float32")  # whose sines are several times as quick
    white = solver.whitened(np.c_[y, np.cos(angles), np.sin(angles)])
    cos, sin = np.split(white[:, 1:], 2, axis=1)
    cc, ss, cs = (np.einsum("bf,bf->f", *pair) for pair in ((cos, cos), (sin, sin), (cos, sin)))
    yc, ys = white[:, 0] @ cos, white[:, 0] @ sin
    gains = (ss * yc**2 + cc * ys**2 - 2 * cs * yc * ys) / (cc * ss - cs**2 + 1e-9 * (cc + ss) ** 2 + 1e-300)
    cycles = frequencies * drifts.cycle_days / (2 * np.pi)
    apart = np.abs(cycles - cycles.round().clip(1, HARMONICS)) * days / drifts.cycle_days
    sizes = np.sqrt(gains.clip(0) / (cc + ss + 1e-300))
    gains = np.where(apart < 1, AT_HARMONIC * gains * (sizes > LEAST_AT_HARMONIC), gains)
    best = gains.argmax()
    return Peak(frequencies[best], gains[best], sizes[best])
