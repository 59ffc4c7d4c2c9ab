"""Simulated stars, as arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arc2lake.science.injection.signals import Transit
from arc2lake.science.numerics.arrays import Floats
from arc2lake.simulator.detectors import Detector, Optics
from arc2lake.simulator.lookalikes import LOOKALIKES, Setting
from arc2lake.simulator.motion import Motion, jittered, rolled
from arc2lake.simulator.visits import Visit

# The spread of each trend's amplitude among stars, relative to their flux.
TREND_SIZES = np.array([4e-3, 8e-4, 4e-4, 1.5e-4, 6e-5, 3e-5, 2e-5, 1e-5])
APERTURE_CHANGE = 0.01  # from one month of short cadence to another, relative to the flux


class Shares(NamedTuple):
    """The chance that a star has each feature."""

    rotation: float
    transits: float
    flares: float
    dropouts: float
    lookalikes: float = 0.0  # each of them


class Feature(NamedTuple):
    kind: str  # "transit", "flare", "dropout", or a key of `LOOKALIKES`
    at: int
    amplitude: float  # relative


@dataclass(frozen=True)
class SimulatedStar:
    """One star. `signal`, `systematics` and `dropouts` are relative to `level`. Its motion multiplies their sum."""

    mag: float
    position: Floats
    crowdsap: float
    flfrcsap: float
    level: float
    noise: Floats  # in flux
    error: float
    signal: Floats
    systematics: Floats
    dropouts: Floats
    rotation_period: float
    features: list[Feature]
    motion: Motion

    def on_sky(self, channel: int) -> tuple[float, float]:
        return round(291 + 0.1 * channel + 0.7 * self.position[0], 6), round(44.5 + 0.5 * self.position[1], 6)

    @property
    def pointing(self) -> Floats:
        return self.motion.flux

    @property
    def sap_flux(self) -> Floats:
        return self.level * (1 + self.signal + self.systematics + self.dropouts) * (1 + self.pointing) + self.noise

    @property
    def ideal_flux(self) -> Floats:
        """What a perfect correction would give."""
        return (self.level * (self.crowdsap + self.signal) + self.noise) / self.flfrcsap


def simulate_star(
    detector: Detector, shares: Shares, rng: np.random.Generator, slow: Floats | float = 0.0, visit: Visit | None = None
) -> SimulatedStar:
    """`slow` is a further signal, as a fraction of its own light. With a `visit`, other spans see the star too."""
    time = detector.time
    optics = detector.optics
    stretch = detector.stretch
    exposure = detector.span.cadence_days
    mag = optics.faintest - min(5.5, rng.exponential(1.5))
    position = rng.uniform(-1, 1, 2)
    crowdsap = rng.uniform(0.85, 1)
    flfrcsap = rng.uniform(0.8, 0.98)
    brightness = optics.flux_at_magnitude_12 * 10 ** (-0.4 * (mag - 12))
    level = brightness * flfrcsap / crowdsap
    error = _error(level, optics)
    scatter = np.sqrt(2) * error / level
    amplitudes = detector.response @ [
        1,
        (mag - (optics.faintest - 1.5)) / 1.3,
        *(1.7 * position),
    ] + 0.25 * rng.standard_normal(len(TREND_SIZES))

    signal = np.zeros(time.size)
    dropouts = np.zeros(time.size)
    period = np.nan
    features: list[Feature] = []
    clear = detector.clear
    if rng.random() < shares.rotation:
        period = np.exp(rng.uniform(np.log(2), np.log(optics.longest_rotation)))
        phase = 2 * np.pi * (time / period + rng.random())
        spots = 1 + 0.3 * np.sin(2 * np.pi * (time / (5 * period) + rng.random()))
        signal += 10 ** rng.normal(-2.7, 0.4) * spots * (np.sin(phase) + 0.3 * np.sin(2 * phase + rng.uniform(0, 6)))
    if rng.random() < shares.transits:
        orbit = np.exp(rng.uniform(np.log(2), np.log(optics.longest_orbit)))
        start = visit.start if visit else time[0]
        transit = Transit.central(
            start + rng.uniform(0, orbit), orbit, min(0.02, scatter * 10 ** rng.uniform(0.3, 1.3))
        )
        signal += transit.flux(time, exposure)
        features += [
            Feature("transit", int(np.abs(time - centre).argmin()), -transit.depth) for centre in transit.centres(time)
        ]
    if visit:  # all that follows differs from span to span
        signal *= visit.crowdsap / crowdsap
        rng, crowdsap, flfrcsap = visit.rng, visit.crowdsap, visit.flfrcsap
        level = brightness * visit.caught / crowdsap
        error = _error(level, optics)
    signal += crowdsap * slow
    if rng.random() < shares.flares:
        for at in rng.choice(clear, rng.integers(1, 6)).tolist():
            height = scatter * 10 ** rng.uniform(0.5, 1.7)
            signal[at:] += height * np.exp(-np.arange(time.size - at) / (stretch * rng.uniform(0.7, 5)))
            features.append(Feature("flare", at, height))
    if rng.random() < shares.dropouts:
        at = int(rng.choice(clear))
        height = -scatter * 10 ** rng.uniform(0.7, 1.5)
        recovered = rng.uniform(0.2, 0.6) * (rng.random() < 0.5)
        dropouts[at:] = height * (1 + recovered * np.expm1(-np.arange(time.size - at) / (stretch * rng.uniform(5, 25))))
        features.append(Feature("dropout", at, height))
    noise = np.where(detector.observed, error * rng.standard_normal(time.size), np.nan)
    systematics = (TREND_SIZES * amplitudes) @ detector.trends + detector.glare
    for spike in detector.spikes:
        systematics += 5 * scatter * rng.standard_normal() * spike
    parts = {"signal": signal, "systematics": systematics, "noise": noise / level}
    for kind, (part, make) in LOOKALIKES.items():
        if shares.lookalikes and rng.random() < shares.lookalikes:
            at, change = make(Setting(time, detector.observed, int(rng.choice(clear)), scatter, exposure), rng)
            parts[part] += change
            features.append(Feature(kind, at, change[np.abs(change).argmax()]))
            noise = parts["noise"] * level
    motion = (visit and visit.motion) or _motion(detector, position, rng)
    for month in detector.months[1:]:
        motion.flux[month] += rng.normal(0, APERTURE_CHANGE)
    return SimulatedStar(
        mag, position, crowdsap, flfrcsap, level, noise, error, signal, systematics, dropouts, period, features, motion
    )


def _error(level: float, optics: Optics) -> float:
    return float(np.sqrt(level * optics.exposure_seconds + optics.background_variance) / optics.exposure_seconds)


def _motion(detector: Detector, position: Floats, rng: np.random.Generator) -> Motion:
    """Without a roll, the star follows the channel's trends, by an amount that depends on where it is."""
    if detector.roll:
        return rolled(detector.roll, detector.roll_direction, rng)
    trends = detector.trends
    slow = 0.02 * (1 + 0.3 * position[:, None]) * trends[:2] + np.outer([0.005, -0.005], trends[2])
    if detector.jitter is None:
        return Motion(slow, np.zeros(detector.time.size))
    fast = jittered(detector.jitter, rng)
    return fast._replace(shifts=slow + fast.shifts)
