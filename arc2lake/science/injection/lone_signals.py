"""Things that happen once, and that jump correction could take for one another."""

from collections.abc import Callable

import numpy as np

from arc2lake.science.injection.signals import SUBSAMPLES, Transit, log_uniform
from arc2lake.science.numerics.arrays import Floats

HOUR = 1 / 24
# A shape is given the days since its epoch, the exposure in days, and the relative scatter σ. It returns relative flux.
Shape = Callable[[Floats, float, float, np.random.Generator], Floats]


def _exposed(days: Floats, exposure: float, profile: Callable[[Floats], Floats]) -> Floats:
    """`profile` averaged over each exposure, and scaled to an extreme of ±1."""
    within = exposure * ((np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5)
    seen = profile(days[:, None] + within).mean(axis=1)
    return np.asarray(seen / np.abs(seen).max())


def flare(days: Floats, exposure: float, scatter: float, rng: np.random.Generator) -> Floats:
    """4 to 100 σ high and 0.25 to 6 hours wide: a quick rise, a quick fall, and a slow tail."""
    width = log_uniform(rng, 0.25, 6) * HOUR
    tail = rng.uniform(0.15, 0.45)

    def profile(time: Floats) -> Floats:
        age = np.abs(time) / width
        return np.where(time < 0, np.exp(-4 * age), (1 - tail) * np.exp(-1.5 * age) + tail * np.exp(-age / 4))

    return log_uniform(rng, 4, 100) * scatter * _exposed(days, exposure, profile)


def comet(days: Floats, exposure: float, scatter: float, rng: np.random.Generator) -> Floats:
    """A dip of 3 to 15 σ, whose head takes some hours to pass, and whose tail takes 2 to 5 times as long."""
    head = rng.uniform(1, 4) * HOUR
    tail = head * rng.uniform(2, 5)
    dip = _exposed(
        days, exposure, lambda time: -np.exp(np.where(time < 0, -0.5 * (time / head) ** 2, -np.abs(time) / tail))
    )
    return log_uniform(rng, 3, 15) * scatter * dip


def eclipse(days: Floats, exposure: float, scatter: float, rng: np.random.Generator) -> Floats:
    """1 to 8 days long, and 0.1 to 20% deep."""
    return _one_transit(days, exposure, log_uniform(rng, 0.001, 0.2), log_uniform(rng, 1, 8))


def long_transit(days: Floats, exposure: float, scatter: float, rng: np.random.Generator) -> Floats:
    """10 to 40 hours long, and 2 to 50 σ deep."""
    return _one_transit(days, exposure, min(0.2, log_uniform(rng, 2, 50) * scatter), rng.uniform(10, 40) * HOUR)


def _one_transit(days: Floats, exposure: float, depth: float, duration: float) -> Floats:
    return Transit(0.0, 4 * (float(np.ptp(days)) + duration), depth, duration).flux(days, exposure)


def dropout(size: int, exposure: float, at: int, lasting_share: float, rng: np.random.Generator) -> Floats:
    """A fall of 1 inside cadence `at`, which may hold the cosmic ray's charge, and a recovery of 1.5 to 20 hours."""
    hours = (np.arange(size) - at).clip(0) * exposure / HOUR
    fall = -lasting_share - (1 - lasting_share) * np.exp(-hours / log_uniform(rng, 1.5, 20))
    fall[:at] = 0.0
    fall[at] = -rng.random() + (rng.uniform(0, 3) if rng.random() < 0.5 else 0.0)
    return np.asarray(fall)


SHAPES: dict[str, Shape] = {"flares": flare, "eclipses": eclipse, "long_transits": long_transit, "comets": comet}
