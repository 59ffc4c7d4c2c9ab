"""The simulated instrument and stars, as arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arc2lake.missions import KEPLER, kepler
from arc2lake.science.injection.signals import Transit
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.simulator.lookalikes import LOOKALIKES, Setting

EXPOSURE_SECONDS = 1625.35
FLUX_AT_MAGNITUDE_12 = 2.1e5  # electrons a second
BACKGROUND_VARIANCE = 4e6  # electrons², read noise included
DOWNLINK_CADENCES = 1550
DESATURATION_CADENCES = 146
# The spread of each trend's amplitude among stars, relative to their flux.
TREND_SIZES = np.array([4e-3, 8e-4, 4e-4, 1.5e-4, 6e-5, 3e-5, 2e-5, 1e-5])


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
class Detector:
    """One channel in one quarter. Arrays are (N,), or (8, N)."""

    time: Floats
    observed: Flags
    quality: Ints
    trends: Floats  # orthogonal, with unit standard deviation
    vectors: Floats  # the same with noise, and unit length: the CBVs
    response: Floats  # (8, 4): how amplitudes depend on 1, magnitude and position


@dataclass(frozen=True)
class Sun:
    """One star. `signal`, `systematics` and `dropouts` are relative to `level`."""

    kepmag: float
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

    @property
    def sap_flux(self) -> Floats:
        return self.level * (1 + self.signal + self.systematics + self.dropouts) + self.noise

    @property
    def ideal_flux(self) -> Floats:
        """What a perfect correction would give."""
        return (self.level * (self.crowdsap + self.signal) + self.noise) / self.flfrcsap


def make_detector(quarter: int, rng: np.random.Generator) -> Detector:
    cadences = np.array(KEPLER.spans[quarter].cadences)
    index, x = np.arange(cadences.size), np.linspace(-1, 1, cadences.size)
    quality, thermal = np.zeros(index.size, "int32"), np.exp(-index / 70)
    quality[100::DESATURATION_CADENCES] = kepler.DESATURATION
    for start in range(DOWNLINK_CADENCES, index.size - 400, DOWNLINK_CADENCES):
        quality[start : start + 45] = kepler.EARTH_POINT
        thermal += (index >= start + 45) * np.exp(-np.abs(index - start - 45) / 70)
    waves = [np.sin(np.pi * cycles * x + rng.uniform(0, 2 * np.pi)) for cycles in (1.4, 3.1, 4.6)]
    heater = index % DESATURATION_CADENCES / DESATURATION_CADENCES
    drift, cycle = np.sin(1.2 * x + rng.normal(0, 0.3)), np.sin(2 * np.pi * heater)
    shapes = [np.ones_like(x), drift, x**2, thermal, x**3, waves[0], cycle, *waves[1:]]
    trends = np.linalg.qr(np.array(shapes).T)[0].T[1:] * np.sqrt(index.size)
    vectors = trends + np.geomspace(0.002, 0.2, len(trends))[:, None] * rng.standard_normal(trends.shape)
    return Detector(
        time=120.528 + (cadences - 568) * kepler.CADENCE_DAYS,
        observed=quality == 0,
        quality=quality,
        trends=trends,
        vectors=vectors / np.linalg.norm(vectors, axis=1, keepdims=True),
        response=rng.standard_normal((len(trends), 4)) * [0.8, 0.3, 0.4, 0.4],
    )


def make_sun(detector: Detector, shares: Shares, rng: np.random.Generator) -> Sun:
    time = detector.time
    kepmag, position = 16 - min(5.5, rng.exponential(1.5)), rng.uniform(-1, 1, 2)
    crowdsap, flfrcsap = rng.uniform(0.85, 1), rng.uniform(0.8, 0.98)
    level = FLUX_AT_MAGNITUDE_12 * 10 ** (-0.4 * (kepmag - 12)) * flfrcsap / crowdsap
    error = np.sqrt(level * EXPOSURE_SECONDS + BACKGROUND_VARIANCE) / EXPOSURE_SECONDS
    scatter = np.sqrt(2) * error / level
    amplitudes = detector.response @ [1, (kepmag - 14.5) / 1.3, *(1.7 * position)] + 0.25 * rng.standard_normal(
        len(TREND_SIZES)
    )

    signal, dropouts, period = np.zeros(time.size), np.zeros(time.size), np.nan
    features: list[Feature] = []
    # Sudden features keep clear of the gaps, beside which nothing could classify them.
    clear = np.flatnonzero(np.convolve(detector.observed, np.ones(81), "same") >= 79)
    if rng.random() < shares.rotation:
        period = np.exp(rng.uniform(np.log(2), np.log(40)))
        phase = 2 * np.pi * (time / period + rng.random())
        spots = 1 + 0.3 * np.sin(2 * np.pi * (time / (5 * period) + rng.random()))
        signal += 10 ** rng.normal(-2.7, 0.4) * spots * (np.sin(phase) + 0.3 * np.sin(2 * phase + rng.uniform(0, 6)))
    if rng.random() < shares.transits:
        orbit = np.exp(rng.uniform(np.log(2), np.log(25)))
        transit = Transit.central(
            time[0] + rng.uniform(0, orbit), orbit, min(0.02, scatter * 10 ** rng.uniform(0.3, 1.3))
        )
        signal += transit.flux(time, kepler.CADENCE_DAYS)
        features += [
            Feature("transit", int(np.abs(time - centre).argmin()), -transit.depth) for centre in transit.centres(time)
        ]
    if rng.random() < shares.flares:
        for at in rng.choice(clear, rng.integers(1, 6)).tolist():
            height = scatter * 10 ** rng.uniform(0.5, 1.7)
            signal[at:] += height * np.exp(-np.arange(time.size - at) / rng.uniform(0.7, 5))
            features.append(Feature("flare", at, height))
    if rng.random() < shares.dropouts:
        at, height = int(rng.choice(clear)), -scatter * 10 ** rng.uniform(0.7, 1.5)
        recovered = rng.uniform(0.2, 0.6) * (rng.random() < 0.5)
        dropouts[at:] = height * (1 + recovered * np.expm1(-np.arange(time.size - at) / rng.uniform(5, 25)))
        features.append(Feature("dropout", at, height))
    noise = np.where(detector.observed, error * rng.standard_normal(time.size), np.nan)
    systematics = (TREND_SIZES * amplitudes) @ detector.trends
    parts = {"signal": signal, "systematics": systematics, "noise": noise / level}
    for kind, (part, make) in LOOKALIKES.items():
        if shares.lookalikes and rng.random() < shares.lookalikes:
            at, change = make(Setting(time, detector.observed, int(rng.choice(clear)), scatter), rng)
            parts[part] += change
            features.append(Feature(kind, at, change[np.abs(change).argmax()]))
            noise = parts["noise"] * level
    return Sun(
        kepmag, position, crowdsap, flfrcsap, level, noise, error, signal, systematics, dropouts, period, features
    )
