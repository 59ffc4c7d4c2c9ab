"""Sinusoids on a grid of period and amplitude, which map what survives the correction."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.science import metrics
from arc2lake.science.numerics.arrays import Floats

PERIODS = np.array([1, 2, 5, 10, 15, 20, 30, 50, 75, 100, 150, 200, 300, 500])  # days
AMPLITUDES = np.array([3e-4, 1e-3, 3e-3, 1e-2, 3e-2])
SPREAD = 0.1  # of a period about its place in the grid, so that no place rests on one alias
# The periods that are tried, in spans.
IN_ONE_SPAN = (1 / 60, 1.5)
IN_A_JOIN = (1 / 10, 6.0)
SEARCHED = 4.0  # times the true period or the span, to either side
STEPS_IN_A_PEAK = 4
COARSEST_STEP = 0.02  # of the frequency


class Sinusoid(NamedTuple):
    period: float
    amplitude: float
    phase: float

    @classmethod
    def draw(cls, span_days: float, reach: tuple[float, float], rng: np.random.Generator) -> "Sinusoid":
        first, stop = PERIODS.searchsorted(span_days * np.array(reach))
        period = rng.choice(PERIODS[first : max(first + 1, stop)]) * (1 + rng.uniform(-SPREAD, SPREAD))
        return cls(float(period), float(rng.choice(AMPLITUDES)), rng.random())

    def flux(self, time: Floats) -> Floats:
        return self.amplitude * np.sin(2 * np.pi * (time / self.period + self.phase))

    @property
    def measures(self) -> dict[str, float]:
        return {"period": self.period, "amplitude": metrics.PPM * self.amplitude}

    def period_in(self, time: Floats, curve: Floats, span_days: float) -> float:
        """That of the sinusoid which, with a constant, fits `curve` best."""
        highest = SEARCHED / min(self.period, span_days)  # what the spans leave of a slow signal is faster than they
        bins = np.unique((3 * highest * (time - time.min())).astype(int), return_inverse=True)[1]
        counts = np.bincount(bins)
        days, values = (np.bincount(bins, one - one.mean()) / counts for one in (time, curve))
        frequency = _frequencies(1 / (SEARCHED * self.period), highest, max(float(np.ptp(time)), self.period))
        angles = (2 * np.pi * frequency[:, None] * days).astype("float32")  # whose sines are several times as quick
        weights = counts / counts.sum()
        cos, sin = (wave - (wave @ weights)[:, None] for wave in (np.cos(angles), np.sin(angles)))
        cc, ss, cs = cos**2 @ weights, sin**2 @ weights, (cos * sin) @ weights
        yc, ys = cos @ (weights * values), sin @ (weights * values)
        gains = (ss * yc**2 + cc * ys**2 - 2 * cs * yc * ys) / (cc * ss - cs**2 + 1e-12)
        return float(1 / frequency[gains.argmax()]) if np.isfinite(gains).all() else math.nan


def _frequencies(lowest: float, highest: float, days: float) -> Floats:
    found = [lowest]
    while found[-1] < highest:
        found.append(found[-1] + min(COARSEST_STEP * found[-1], 1 / (STEPS_IN_A_PEAK * days)))
    return np.array(found)
