"""Signals that last for many spans, as fractions of a star's own light."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from arc2lake.science.injection.signals import log_uniform
from arc2lake.science.numerics.arrays import Floats

PERIODS = (0.45, 3.5)  # spans
AMPLITUDES = (0.005, 0.05)
WANDERING_CYCLES = (4.0, 9.0)  # in which the amplitude and the phase of a wave come back to where they were
SWELL = 0.3  # of its amplitude
LAG = 0.5  # radians
WALK_SIZE = 0.05
WALK_MEMORY = 2.0  # spans
WALK_STEPS = 150  # in that time


class Wave(NamedTuple):
    """Its amplitude and phase wander, as those of a spotted or a semiregular star do."""

    period: float
    amplitude: float
    cycles: Floats  # (3,): in which the wave, its amplitude and its phase each repeat
    phases: Floats  # (3,)

    @classmethod
    def draw(cls, span_days: float, rng: np.random.Generator) -> "Wave":
        period = span_days * log_uniform(rng, *PERIODS)
        cycles = np.r_[1.0, rng.uniform(*WANDERING_CYCLES, 2)]
        return cls(period, log_uniform(rng, *AMPLITUDES), cycles, rng.random(3))

    def flux(self, time: Floats) -> Floats:
        own, swell, lag = 2 * np.pi * (time / (self.period * self.cycles[:, None]) + self.phases[:, None])
        return np.asarray(self.amplitude * (1 + SWELL * np.sin(swell)) * np.sin(own + LAG * np.sin(lag)))


class Walk(NamedTuple):
    """A damped random walk, which has no period, like the light of an active galaxy."""

    time: Floats
    values: Floats

    @classmethod
    def draw(cls, span_days: float, first: float, last: float, rng: np.random.Generator) -> "Walk":
        step = WALK_MEMORY * span_days / WALK_STEPS
        time = np.arange(first, last + step, step)
        kept = math.exp(-1 / WALK_STEPS)
        kicks = WALK_SIZE * rng.standard_normal(time.size)
        kicks[1:] *= math.sqrt(1 - kept**2)
        return cls(time, scipy.signal.lfilter([1.0], [1.0, -kept], kicks))

    def flux(self, time: Floats) -> Floats:
        return np.asarray(np.interp(time, self.time, self.values))
