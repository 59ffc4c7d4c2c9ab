"""One simulated channel in one span: its clock, gaps and flags, and the trends that its stars share."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arc2lake.missions import Extent, Span, kepler, tess
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.numerics.arrays import Flags, Floats, Ints

DOWNLINK_CADENCES = 1550
DESATURATION_CADENCES = 146
FIRST_SECTOR_START = 1325.3
SECTOR_DAYS = 27.4
CLOCK_ZERO = 1227.46  # when TESS's cadence numbers were 0
ORBIT_DAYS = 13.5
DOWNLINK_DAYS = 1.0
STRAY_LIGHT_DAYS = 0.5
DUMP_DAYS = 2.5
SPIKE_VECTORS = 2
SPIKES_EACH = 8


class Optics(NamedTuple):
    exposure_seconds: float
    flux_at_magnitude_12: float  # electrons a second
    background_variance: float  # electrons², read noise included
    faintest: float
    longest_rotation: float  # days
    longest_orbit: float


@dataclass(frozen=True)
class Detector:
    """Arrays are (N,), or (8, N)."""

    span: Span
    optics: Optics
    time: Floats
    observed: Flags
    quality: Ints
    trends: Floats  # orthogonal, with unit standard deviation
    vectors: Floats  # the same with noise, and unit length: the CBVs
    response: Floats  # (8, 4): how amplitudes depend on 1, magnitude and position
    spikes: Floats  # (S, N), of unit height
    glare: Floats  # stray light, relative to a star's flux. It is flagged, and not in the vectors

    @property
    def stretch(self) -> int:
        """Cadences in half an hour."""
        return max(1, round(1 / 48 / self.span.cadence_days))

    @cached_property
    def clear(self) -> Ints:
        """The cadences that are far enough from gaps for a sudden feature to be classified."""
        reach = 40 * self.stretch
        seen = np.pad(self.observed & (self.glare == 0), (reach + 1, reach)).cumsum()
        return np.flatnonzero(seen[2 * reach + 1 :] - seen[: -2 * reach - 1] >= 2 * reach + 1 - 2 * self.stretch)


def _shared(shapes: list[Floats], noisiest: float, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    trends = np.linalg.qr(np.array([np.ones_like(shapes[0]), *shapes]).T)[0].T[1:] * np.sqrt(shapes[0].size)
    vectors = trends + np.geomspace(noisiest / 100, noisiest, len(trends))[:, None] * rng.standard_normal(trends.shape)
    response = rng.standard_normal((len(trends), 4)) * [0.8, 0.3, 0.4, 0.4]
    return trends, vectors / np.linalg.norm(vectors, axis=1, keepdims=True), response


def make_detector(quarter: int, rng: np.random.Generator) -> Detector:
    """One of Kepler's."""
    cadences = np.array(KEPLER_LONG.span(quarter).cadences)
    index = np.arange(cadences.size)
    x = np.linspace(-1, 1, cadences.size)
    quality = np.zeros(index.size, "int32")
    thermal = np.exp(-index / 70)
    quality[100::DESATURATION_CADENCES] = kepler.DESATURATION
    for start in range(DOWNLINK_CADENCES, index.size - 400, DOWNLINK_CADENCES):
        quality[start : start + 45] = kepler.EARTH_POINT
        thermal += (index >= start + 45) * np.exp(-np.abs(index - start - 45) / 70)
    waves = [np.sin(np.pi * cycles * x + rng.uniform(0, 2 * np.pi)) for cycles in (1.4, 3.1, 4.6)]
    heater = index % DESATURATION_CADENCES / DESATURATION_CADENCES
    drift = np.sin(1.2 * x + rng.normal(0, 0.3))
    cycle = np.sin(2 * np.pi * heater)
    shared = _shared([drift, x**2, thermal, x**3, waves[0], cycle, *waves[1:]], 0.2, rng)
    time = 120.528 + (cadences - 568) * kepler.LONG_CADENCE_DAYS
    optics = Optics(1625.35, 2.1e5, 4e6, 16, 40, 25)
    no_spikes = np.empty((0, index.size))
    no_glare = np.zeros(index.size)
    return Detector(KEPLER_LONG.span(quarter), optics, time, quality == 0, quality, *shared, no_spikes, no_glare)


def make_ccd(sector: int, exptime: int, rng: np.random.Generator) -> Detector:
    """One of TESS's, over two orbits. The pointing drifts between dumps, and the Earth rises before a downlink."""
    span = TESS_SPOC.span(sector, exptime)
    step = span.cadence_days
    first = round((FIRST_SECTOR_START + SECTOR_DAYS * (sector - 1) - CLOCK_ZERO) / step)
    days = step * np.arange(round((2 * ORBIT_DAYS - DOWNLINK_DAYS) / step))
    time = CLOCK_ZERO + step * first + days
    in_orbit = days % ORBIT_DAYS
    x = np.linspace(-1, 1, days.size)
    to_downlink = ORBIT_DAYS - DOWNLINK_DAYS - in_orbit
    is_dump = np.diff(in_orbit // DUMP_DAYS, prepend=0) > 0
    quality = np.select(
        [to_downlink < 0, to_downlink < STRAY_LIGHT_DAYS, is_dump],
        [tess.EARTH_POINT, tess.STRAY_LIGHT, tess.MOMENTUM_DUMP],
    )
    glare = np.where(quality == tess.STRAY_LIGHT, 0.05 * (1 - to_downlink / STRAY_LIGHT_DAYS), 0.0)
    waves = [np.sin(np.pi * cycles * x + rng.uniform(0, 2 * np.pi)) for cycles in (2.0, 4.0)]
    drift = np.sin(1.2 * x + rng.normal(0, 0.3))
    thermal = np.exp(-in_orbit / 0.6)
    shared = _shared([drift, thermal, in_orbit % DUMP_DAYS, x**2, in_orbit, x**3, *waves], 0.05, rng)
    spikes = np.zeros((SPIKE_VECTORS, days.size))
    observed = (quality == 0) | (glare > 0)
    for spike in spikes:
        spike[rng.choice(np.flatnonzero(quality == 0), SPIKES_EACH)] = rng.uniform(0.5, 1, SPIKES_EACH)
    span = span.over(Extent(first, first + days.size - 1, time[0]))
    optics = Optics(0.8 * exptime, 2400, 2000 * exptime, 12, 12, 12)
    return Detector(span, optics, time, observed, quality.astype("int32"), *shared, spikes, glare)
