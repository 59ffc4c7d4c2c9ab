"""How a simulated star moves on the detector, and what that does to its flux."""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from arc2lake.science.numerics.arrays import Flags, Floats

MOMENTS = 5  # within each exposure
FIRING_CADENCES = 12
DESATURATION_CADENCES = 96
FASTEST_DRIFT = 0.07  # pixels in a cadence
DEAD_BAND = 0.15  # pixels. The thrusters do not fire for less
POSITION_ERROR = 0.002  # pixels


class Roll(NamedTuple):
    """Arrays are (N,), but for the angle."""

    angle: Floats  # (N, MOMENTS), as pixels at the edge of the field
    firings: Flags
    desaturations: Flags


class Motion(NamedTuple):
    shifts: Floats  # (2, N): the column and row that the star's file gives
    flux: Floats  # (N,): the relative change in flux


def make_roll(cadences: int, rng: np.random.Generator) -> Roll:
    """Sunlight turns the spacecraft one way early in a campaign, and the other way later. Thrusters turn it back."""
    index = np.arange(cadences)
    torque = np.tanh((index / cadences - rng.uniform(0.4, 0.6)) / 0.15)
    torque += 0.25 * np.sin(2 * np.pi * (index / rng.uniform(150, 250) + rng.random()))
    rate = FASTEST_DRIFT * (torque + 0.03 * rng.standard_normal(cadences))
    desaturations = index % DESATURATION_CADENCES == DESATURATION_CADENCES - 1
    firings = np.zeros(cadences, bool)
    angle = np.empty((cadences, MOMENTS))
    now = 0.0
    for at in range(cadences):
        angle[at] = now + rate[at] * (np.arange(MOMENTS) + 0.5) / MOMENTS
        now += rate[at]
        if desaturations[at] or (at % FIRING_CADENCES == FIRING_CADENCES - 1 and abs(now) > DEAD_BAND):
            firings[at] = True
            now = rng.normal(-0.1 * torque[at], 0.08)
            angle[at, MOMENTS // 2 :] = now
    return Roll(angle, firings, desaturations)


def rolled(roll: Roll, direction: float, rng: np.random.Generator) -> Motion:
    """A round star in a square aperture, on pixels that are more sensitive in their middles. It also drifts slowly."""
    along = np.array([np.cos(direction), np.sin(direction)])[:, None, None]
    drift = rng.normal(0, 0.12, (2, 1, 1)) * np.linspace(-1, 1, len(roll.angle))[:, None] ** 2
    shifts = rng.uniform(0.4, 1.1) * along * roll.angle + drift
    place = shifts + rng.uniform(-0.5, 0.5, (2, 1, 1))
    half_width = rng.uniform(2.0, 3.0)
    blur = np.sqrt(2) * rng.uniform(0.7, 0.9)
    caught = (erf((half_width - place) / blur) + erf((half_width + place) / blur)) / 2
    flux = (caught * (1 + 0.001 * np.cos(2 * np.pi * place))).prod(axis=0).mean(axis=1)
    measured = shifts.mean(axis=2) + POSITION_ERROR * rng.standard_normal(shifts.shape[:2])
    return Motion(measured, flux / np.median(flux) - 1)


def jittered(jitter: Floats, rng: np.random.Generator) -> Motion:
    """`jitter` (2, N) is in pixels. So small a motion changes the flux in proportion, less a little for the blur."""
    flux = rng.normal(0, 0.03, 2) @ jitter - rng.uniform(0, 0.05) * (jitter**2).sum(axis=0)
    return Motion(jitter + 0.05 * jitter.std() * rng.standard_normal(jitter.shape), flux - flux.mean())
