"""The strictly periodic part of a star such as an RR Lyrae star or an eclipsing binary.

An autoregression cannot follow so many harmonics. What it missed would be noise to the fit, and would reach the model.
"""

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take_where
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.pointing.slow_part import slow_part

FEWEST_CYCLES = 8
PADDING = 4  # of the Fourier transform
MULTIPLES = (1, 2, 3, 4)  # of the strongest period, which may be a harmonic of the true one
POINTS_IN_A_BIN = 16
MOST_REFINEMENTS = 12
SETTLED = 1e-3  # cycles by which a refinement moves the curve's end
SHAPE_ROUNDS = 3
# The share of the curve's roughness that a template may leave. A longer period must do this much better again.
MOST_LEFT = 0.7


def frequency_of(curve: Floats, known: Flags) -> float | None:
    """Cycles in a cadence, if a fixed shape at that frequency explains much of the roughness of `curve` (n,)."""
    cadence = known.nonzero()[0]
    values = take_where(_without_drift(curve, known), known)
    grid = np.zeros(PADDING * 2 ** int(np.ceil(np.log2(curve.size))))
    grid[cadence] = values
    power = np.abs(np.fft.rfft(grid))
    power[: FEWEST_CYCLES * grid.size // curve.size] = 0
    strongest = power.argmax() / grid.size
    best = None
    least = _roughness(values)
    for multiple in (one for one in MULTIPLES if strongest / one * curve.size >= FEWEST_CYCLES):
        frequency = strongest / multiple
        for _ in range(MOST_REFINEMENTS):
            shape, slope = _folded(cadence, values, frequency)
            change = slope * (cadence - cadence.mean())  # of the shape with the frequency
            step = (change * (values - shape)).sum() / ((change**2).sum() or 1.0)
            frequency += step
            if abs(step) * curve.size < SETTLED:
                break
        if (left := _roughness(values - _folded(cadence, values, frequency)[0])) < MOST_LEFT * least:
            best = float(frequency)
            least = left
    return best


def template(curve: Floats, known: Flags, frequency: float) -> Floats:
    """The fixed shape (n,), at the `known` cadences."""
    cadence = known.nonzero()[0]
    shape = np.zeros(curve.size)
    for _ in range(2):  # deep eclipses pull the first estimate of the drift
        shape[cadence] = _folded(cadence, take_where(_without_drift(curve - shape, known) + shape, known), frequency)[0]
    return shape


def _without_drift(curve: Floats, known: Flags) -> Floats:
    return curve - slow_part(curve, known, 2 * curve.size // FEWEST_CYCLES)


def _roughness(values: Floats) -> float:
    return float(np.abs(np.diff(values, 2)).mean())


@kernel
def _folded(cadence: Ints, values: Floats, frequency: float) -> tuple[Floats, Floats]:
    """A broken line through `values` (m,) against phase, at each point; and its slope there, per cycle."""
    bins = max(4, cadence.size // POINTS_IN_A_BIN)
    lower = np.empty(cadence.size, np.int64)
    along = np.empty(cadence.size)
    counts = np.zeros(bins + 1)
    for i in range(cadence.size):
        place = (cadence[i] * frequency) % 1.0 * bins
        lower[i] = min(int(place), bins - 1)
        along[i] = place - lower[i]
        counts[lower[i]] += 1 - along[i]
        counts[lower[i] + 1] += along[i]
    nodes = np.zeros(bins + 1)
    shape = np.zeros(cadence.size)
    slope = np.zeros(cadence.size)
    for _ in range(SHAPE_ROUNDS):  # each moves the nodes by the mean of what they miss
        missed = np.zeros(bins + 1)
        for i in range(cadence.size):
            missed[lower[i]] += (1 - along[i]) * (values[i] - shape[i])
            missed[lower[i] + 1] += along[i] * (values[i] - shape[i])
        for node in range(bins + 1):
            nodes[node] += missed[node] / (counts[node] + 1e-9)
        for i in range(cadence.size):
            slope[i] = (nodes[lower[i] + 1] - nodes[lower[i]]) * bins
            shape[i] = nodes[lower[i]] + along[i] * slope[i] / bins
    return shape, slope
