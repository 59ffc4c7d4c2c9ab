"""Periodic signals, as fractions of a star's flux, and fits to them. Most are those of the paper's section 4.1."""

import math
from typing import NamedTuple

import numpy as np
from exoplanet_core import quad_limbdark_light_curve

from arc2lake.science.numerics.arrays import Floats

Periods = tuple[float, float]  # the shortest and the longest, in days
PAPERS_PERIODS = (5.0, 60.0)
SLOW_PERIODS = (0.5, 5.0)  # times the length of the light curve
SLOW_AMPLITUDES = (0.005, 0.1)
LIMB_DARKENING = (0.4, 0.26)  # a Sun-like star in the Kepler band
SUBSAMPLES = 6
# a/R★ of a one-day orbit about a star of 1.5 g/cm³: (G ρ P² / 3π)^⅓.
ORBIT_AT_ONE_DAY = (6.674e-8 * 1.5 * 86400**2 / (3 * math.pi)) ** (1 / 3)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_periods(rng: np.random.Generator, count: int, periods: Periods) -> Floats:
    return np.exp(rng.uniform(math.log(periods[0]), math.log(periods[1]), count))


def draw_amplitudes(rng: np.random.Generator, count: int) -> Floats:
    return 10 ** rng.normal(-3, 0.5, count)


def draw_sinusoids(time: Floats, rng: np.random.Generator, periods: Periods = PAPERS_PERIODS) -> Floats:
    count = int(rng.integers(1, 6))
    waves = np.sin(2 * np.pi * (time[:, None] / draw_periods(rng, count, periods) + rng.random(count)))
    return np.asarray((waves * draw_amplitudes(rng, count)).sum(axis=1))


class SlowWave(NamedTuple):
    """The variability of a giant or a slow rotator."""

    period: float
    amplitude: float
    phase: float

    @classmethod
    def draw(cls, days: float, rng: np.random.Generator) -> "SlowWave":
        """For a light curve that is `days` long."""
        return cls(days * log_uniform(rng, *SLOW_PERIODS), log_uniform(rng, *SLOW_AMPLITUDES), rng.random())

    def flux(self, time: Floats) -> Floats:
        return self.amplitude * np.sin(2 * np.pi * (time / self.period + self.phase))


def best_sinusoids(
    time: Floats, curves: Floats, per_hour: float, periods: Periods = PAPERS_PERIODS
) -> tuple[Floats, Floats]:
    """The frequency and amplitude of the least-squares sinusoid in each of `curves` (M, n)."""
    frequency = np.linspace(0.5 / periods[1], 1.25 / periods[0], 250)
    stride = max(1, round(0.8 * periods[0] * per_hour))  # a thirtieth of the shortest period loses nothing
    size = time.size // stride * stride
    phase = 2 * np.pi * frequency[:, None] * time[:size].reshape(-1, stride).mean(axis=1)
    waves = np.stack([np.sin(phase), np.cos(phase)], axis=1)
    waves -= waves.mean(axis=2, keepdims=True)
    pulls = waves @ curves[:, :size].reshape(len(curves), -1, stride).mean(axis=2).T
    weights = np.linalg.solve(waves @ waves.transpose(0, 2, 1), pulls)
    best = (weights * pulls).sum(axis=1).argmax(axis=0)
    return frequency[best], np.linalg.norm(weights, axis=1)[best, np.arange(len(curves))]


class Transit(NamedTuple):
    """A planet on a circular orbit seen edge on. Times are days; `depth` is the squared radius ratio."""

    epoch: float
    period: float
    depth: float
    duration: float

    @classmethod
    def central(cls, epoch: float, period: float, depth: float) -> "Transit":
        orbit = ORBIT_AT_ONE_DAY * period ** (2 / 3)
        return cls(epoch, period, depth, period / math.pi * math.asin((1 + math.sqrt(depth)) / orbit))

    @classmethod
    def draw(cls, time: Floats, rng: np.random.Generator, periods: Periods = PAPERS_PERIODS) -> "Transit":
        period = float(draw_periods(rng, 1, periods)[0])
        return cls.central(
            time[0] + rng.uniform(0, min(period, time[-1] - time[0])), period, float(draw_amplitudes(rng, 1)[0])
        )

    def centres(self, time: Floats) -> Floats:
        first, last = ((edge - self.epoch) / self.period for edge in (time[0], time[-1]))
        return self.epoch + self.period * np.arange(math.ceil(first), math.floor(last) + 1)

    def offset(self, time: Floats) -> Floats:
        """Days from the nearest mid-transit."""
        return (time - self.epoch + self.period / 2) % self.period - self.period / 2

    def flux(self, time: Floats, exposure: float) -> Floats:
        """The change in flux, averaged over each exposure."""
        offset = self.offset(time)
        ratio = math.sqrt(abs(self.depth))
        near = np.abs(offset) < abs(self.duration) / 2 + exposure
        fine = offset[near, None] + exposure * ((np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5)
        separation = (1 + ratio) * np.abs(
            np.sin(2 * np.pi * fine / self.period) / math.sin(math.pi * self.duration / self.period)
        )
        change = np.zeros(time.size)
        change[near] = (
            quad_limbdark_light_curve(*LIMB_DARKENING, separation.ravel(), ratio).reshape(fine.shape).mean(axis=1)
        )
        return change

    def fit(self, time: Floats, flux: Floats, exposure: float) -> "Transit":
        """The least-squares transit near this one, on a free level. The period is NaN unless two transits were seen."""
        from scipy.optimize import least_squares

        near = np.abs(self.offset(time)) < 1.5 * self.duration
        time = time[near]
        flux = flux[near]
        seen = np.unique(np.round((time - self.epoch) / self.period)[self.flux(time, exposure) < 0]).size
        if not seen or time.size < 8:
            return Transit(*[math.nan] * 4)
        scales = np.array([self.duration, self.duration * (seen > 1), self.depth, self.duration])

        def misfit(change: Floats) -> Floats:
            residual = flux - Transit(*(self + change * scales)).flux(time, exposure)
            return np.asarray((residual - residual.mean()) / self.depth)

        best = Transit(*(self + least_squares(misfit, np.zeros(4), bounds=(-0.99, 2), max_nfev=50).x * scales))
        return best if seen > 1 else best._replace(period=math.nan)
