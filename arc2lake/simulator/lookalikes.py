"""What stars and the spacecraft do that can pass for a dropout. Each returns its cadence and relative flux."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arc2lake.science.injection import lone_signals
from arc2lake.science.injection.lone_signals import HOUR
from arc2lake.science.injection.signals import Transit, log_uniform
from arc2lake.science.numerics.arrays import Flags, Floats


class Setting(NamedTuple):
    time: Floats
    observed: Flags
    at: int  # a cadence that is clear of gaps
    scatter: float
    exposure: float  # days

    @property
    def days(self) -> Floats:
        return np.asarray(self.time - self.time[self.at])


def thermal_recovery(setting: Setting, rng: np.random.Generator) -> tuple[int, Floats]:
    """The star's own, steeper than its channel's, after a long gap or the start. The focus rings as it settles."""
    is_after_gap = setting.observed & (np.convolve(setting.observed, np.ones(12))[: setting.time.size] == 1)
    at = int(rng.choice(np.flatnonzero(is_after_gap)))
    age = (setting.time - setting.time[at]).clip(0) / (log_uniform(rng, 3, 30) * HOUR)
    curve = (setting.time >= setting.time[at]) * np.exp(-age) * (1 + 0.2 * np.sin(rng.uniform(1, 4) * age))
    return at, rng.choice([-1, 1]) * log_uniform(rng, 10, 200) * setting.scatter * curve


def noise_burst(setting: Setting, rng: np.random.Generator) -> tuple[int, Floats]:
    """Half a day to two days of noise that is several times stronger, and correlated, as in a solar storm."""
    wander = np.convolve(rng.standard_normal(setting.time.size), np.ones(3) / np.sqrt(3), "same")
    return setting.at, rng.uniform(1.5, 4) * setting.scatter * wander * (np.abs(setting.days) < rng.uniform(0.25, 1))


def pointing_spikes(setting: Setting, rng: np.random.Generator) -> tuple[int, Floats]:
    """A train of dips, each a cadence or a few long, while the star is off its place in the aperture."""
    dips = np.zeros(setting.time.size)
    start = setting.at
    for _ in range(rng.integers(3, 9)):
        stop = start + int(rng.integers(1, 4))
        dips[start:stop] = -rng.uniform(0.3, 1, dips[start:stop].size)
        start = stop + int(rng.integers(2, 12))
    return setting.at, log_uniform(rng, 5, 40) * setting.scatter * dips


def long_eclipse(setting: Setting, rng: np.random.Generator) -> tuple[int, Floats]:
    return setting.at, lone_signals.eclipse(setting.days, setting.exposure, setting.scatter, rng)


def binary_flare(setting: Setting, rng: np.random.Generator) -> tuple[int, Floats]:
    """A flare on a close binary, with both eclipses and its tidal variation."""
    period = log_uniform(rng, 0.5, 4)
    depth = log_uniform(rng, 0.02, 0.3)
    days = setting.days - rng.uniform(0, period)
    eclipses = sum(
        Transit(phase * period, period, depth / (1 + 4 * phase), period / 12).flux(days, setting.exposure)
        for phase in (0, 0.5)
    )
    tides = -0.05 * depth * np.cos(4 * np.pi * days / period)
    return setting.at, eclipses + tides + lone_signals.flare(setting.days, setting.exposure, 3 * setting.scatter, rng)


# Each with the part of a star's flux that it belongs to.
LOOKALIKES: dict[str, tuple[str, Callable[[Setting, np.random.Generator], tuple[int, Floats]]]] = {
    "thermal_recovery": ("systematics", thermal_recovery),
    "noise_burst": ("noise", noise_burst),
    "pointing_spikes": ("systematics", pointing_spikes),
    "long_eclipse": ("signal", long_eclipse),
    "binary_flare": ("signal", binary_flare),
}
