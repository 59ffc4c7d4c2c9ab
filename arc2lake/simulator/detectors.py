"""One simulated channel in one span: its clock, gaps and flags, and the trends that its stars share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arc2lake.missions import Extent, Span, k2, kepler, tess
from arc2lake.missions.kepler import IN_A_LONG_CADENCE
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT, MONTH_STAMPS
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.simulator.motion import Roll, make_roll

DOWNLINK_CADENCES = 1550
DESATURATION_CADENCES = 146
MONTHS_IN_A_QUARTER = 3
SEASONS = 4
YEAR_DAYS = 372.5
OWN_TRENDS = 0.1  # of their usual size, beside a drift that repeats each year
FIRST_SECTOR_START = 1325.3
SECTOR_DAYS = 27.4
CLOCK_ZERO = 1227.46  # when TESS's cadence numbers were 0
ORBIT_DAYS = 13.5
DOWNLINK_DAYS = 1.0
STRAY_LIGHT_DAYS = 0.5
DUMP_DAYS = 2.5
SPIKE_VECTORS = 2
SPIKES_EACH = 8
FIRST_CAMPAIGN_CADENCE = 87_400
CAMPAIGN_SPACING = 4120  # cadences
CAMPAIGN_CADENCES = 3700
ROLL_IN_VECTORS = 0.3  # of the first two vectors' size
JITTER_IN_VECTORS = 0.03


class Optics(NamedTuple):
    exposure_seconds: float
    flux_at_magnitude_12: float  # electrons a second
    background_variance: float  # electrons², read noise included
    faintest: float
    longest_rotation: float  # days
    longest_orbit: float


KEPLER_OPTICS = Optics(1625.35, 2.1e5, 4e6, 16, 40, 25)


class Season(NamedTuple):
    """What happens to the images of a channel's stars, much as it did a year before."""

    shifts: Floats  # (2, N), in pixels
    focus: Floats  # (N,), of about unit size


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
    roll: Roll | None = None
    roll_direction: float = 0.0
    jitter: Floats | None = None  # (2, N), in pixels
    months: tuple[slice, ...] = ()  # the cadences of each file, at short cadence
    season: Season | None = None  # if it is one of several quarters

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


def season_of(quarter: int) -> int:
    return max(1, quarter) % SEASONS  # there was no roll between Q0 and Q1


def _season(time: Floats, thermal: Floats, yearly: np.random.Generator, rng: np.random.Generator) -> Season:
    """Aberration moves a star round an ellipse in a year. The pointing and the focus are never quite as before."""
    angle = 2 * np.pi * time / YEAR_DAYS
    shifts = yearly.normal(0, 0.2, (2, 2)) @ np.array([np.sin(angle), np.cos(angle)])
    shifts += (
        rng.normal(0, 0.01, (2, 1)) - shifts.mean(axis=1, keepdims=True) + yearly.normal(0, 0.01, (2, 1)) * thermal
    )
    focus = sum(np.sin(cycles * angle + yearly.uniform(0, 2 * np.pi)) / cycles**2 for cycles in (1, 2, 3))
    return Season(shifts, (1 + rng.normal(0, 0.05)) * focus + 0.3 * thermal)


def make_detector(quarter: int, rng: np.random.Generator, yearly: np.random.Generator | None = None) -> Detector:
    """One of Kepler's. `yearly` gives it a season, and must be the same in each year."""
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
    shapes = [drift, x**2, thermal, x**3, waves[0], cycle, *waves[1:]]
    season = _season(_kepler_time(cadences), thermal, yearly, rng) if yearly else None
    if season:
        shapes = [*season.shifts, season.focus, thermal, (season.shifts**2).sum(axis=0), cycle, *waves[:2]]
    trends, vectors, response = _shared(shapes, 0.2, rng)
    no_spikes = np.empty((0, index.size))
    no_glare = np.zeros(index.size)
    return Detector(
        KEPLER_LONG.span(quarter),
        KEPLER_OPTICS,
        _kepler_time(cadences),
        quality == 0,
        quality,
        OWN_TRENDS * trends if season else trends,
        vectors,
        response,
        no_spikes,
        no_glare,
        season=season,
    )


def at_short_cadence(long: Detector) -> Detector:
    """The same channel every minute. Its `vectors` stay those of the long cadence, as the mission has no others."""
    span = KEPLER_SHORT.span(long.span.number)
    offsets = (np.arange(IN_A_LONG_CADENCE) - (IN_A_LONG_CADENCE - 1) / 2) * span.cadence_days
    time = (long.time[:, None] + offsets).ravel()
    quality = long.quality.repeat(IN_A_LONG_CADENCE)
    downlinks = np.flatnonzero(np.diff(np.r_[0, quality == kepler.EARTH_POINT])).reshape(-1, 2)
    downlinks = downlinks[: min(MONTHS_IN_A_QUARTER, len(MONTH_STAMPS[span.number])) - 1]
    edges = np.r_[0, downlinks.ravel(), time.size].reshape(-1, 2)

    def finer(curves: Floats) -> Floats:
        return np.array([np.interp(time, long.time, curve) for curve in curves])

    return replace(
        long,
        span=span,
        optics=long.optics._replace(
            exposure_seconds=long.optics.exposure_seconds / IN_A_LONG_CADENCE,
            background_variance=long.optics.background_variance / IN_A_LONG_CADENCE,
        ),
        time=time,
        observed=quality == 0,
        quality=quality,
        trends=finer(long.trends),
        season=long.season and Season(finer(long.season.shifts), finer(long.season.focus[None])[0]),
        spikes=np.empty((0, time.size)),
        glare=np.zeros(time.size),
        months=tuple(slice(start, stop) for start, stop in edges.tolist()),
    )


def _kepler_time(cadences: Ints) -> Floats:
    return 120.528 + (cadences - 568) * kepler.LONG_CADENCE_DAYS


def make_rolling(campaign: int, roll_rng: np.random.Generator, rng: np.random.Generator) -> Detector:
    """One of K2's. All channels share the roll, each in its own direction, and the vectors hold some of it."""
    whole = next((number for number, halves in K2_LONG.split_spans.items() if campaign in halves), campaign)
    size = CAMPAIGN_CADENCES if whole == campaign else CAMPAIGN_CADENCES // 2
    first = (
        FIRST_CAMPAIGN_CADENCE + CAMPAIGN_SPACING * whole + (whole != campaign and campaign % 10 == 2) * (size + 100)
    )
    time = _kepler_time(first + np.arange(size))
    roll = make_roll(size, roll_rng)
    quality = (roll.firings * k2.THRUSTER_FIRING | roll.desaturations * kepler.DESATURATION).astype("int32")
    x = np.linspace(-1, 1, size)
    waves = [np.sin(np.pi * cycles * x + rng.uniform(0, 2 * np.pi)) for cycles in (1.4, 3.1, 4.6, 6.2)]
    drift = np.sin(1.2 * x + rng.normal(0, 0.3))
    trends, vectors, response = _shared([drift, x**2, np.exp(-np.arange(size) / 70), x**3, *waves], 0.2, rng)
    angle = roll.angle.mean(axis=1)
    return Detector(
        span=K2_LONG.span(campaign).over(Extent(first, first + size - 1, time[0])),
        optics=KEPLER_OPTICS,
        time=time,
        observed=~roll.desaturations,
        quality=quality,
        trends=trends,
        vectors=_with_motion(vectors, np.array([angle, angle**2]), ROLL_IN_VECTORS),
        response=response,
        spikes=np.empty((0, size)),
        glare=np.zeros(size),
        roll=roll,
        roll_direction=rng.uniform(0, np.pi),
    )


def with_jitter(detector: Detector, pixels: float, rng: np.random.Generator) -> Detector:
    """The pointing is three times as steady after a momentum dump as before the next.

    The first two vectors hold some of the jitter, and two further ones hold little else.
    """
    days = detector.time - detector.time[0]
    jitter = pixels * (0.5 + days % ORBIT_DAYS % DUMP_DAYS / DUMP_DAYS) * rng.standard_normal((2, days.size))
    noise = 0.3 * rng.standard_normal(jitter.shape) / np.sqrt(days.size)
    vectors = np.vstack([_with_motion(detector.vectors, jitter, JITTER_IN_VECTORS), _with_motion(noise, jitter, 1.0)])
    return replace(detector, jitter=jitter, vectors=vectors)


def _with_motion(vectors: Floats, motion: Floats, share: float) -> Floats:
    """The first two vectors each get one of the two rows of `motion`."""
    shapes = (motion - motion.mean(axis=1, keepdims=True)) / motion.std(axis=1, keepdims=True)
    mixed = vectors.copy()
    mixed[:2] += share * shapes / np.sqrt(shapes.shape[1])
    return mixed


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
