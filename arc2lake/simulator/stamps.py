"""A simulated star in its pixels, with neighbours, saturation, the sky and scattered light."""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from arc2lake.missions import tess
from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.simulator.detectors import ORBIT_DAYS, Detector
from arc2lake.simulator.sky import SimulatedStar

WIDTH = 11  # pixels
SATURATED_HEIGHT = 25
CORE = 0.6  # the standard deviation of a star's image, in pixels
HALO = 1.6
IN_HALO = 0.1  # of its light
FLAT_ERROR = 0.005  # by which the pixels' sensitivities differ
CHANCE_OF_NEIGHBOUR = 0.5
CHANCE_OF_SATURATION = 0.15
MISSION_RADIUS = 2.2  # pixels
GLARE_DAYS = 0.6  # in which the scattered light rises by a factor of e, before each downlink
POSITION_ERROR = 0.001  # pixels


class Camera(NamedTuple):
    """Fluxes are of one pixel, in electrons a second."""

    full_well: float
    sky: float
    most_glare: float


KEPLER_CAMERA = Camera(1.7e5, 250.0, 0.0)
TESS_CAMERA = Camera(1.1e5, 150.0, 600.0)


class Source(NamedTuple):
    row: float
    column: float
    flux: Floats | float  # (N,)


class Frames(NamedTuple):
    flux: Floats  # (N, H, W), with the sky
    flux_err: Floats
    sky: Floats
    shifts: Floats  # (2, N), as the mission measures them
    place: tuple[float, float]
    aperture: Flags  # (H, W): the mission's
    crowdsap: float
    flfrcsap: float


def camera_of(detector: Detector) -> Camera:
    return TESS_CAMERA if detector.span.telescope is tess.TESS else KEPLER_CAMERA


def with_field(star: SimulatedStar, detector: Detector, rng: np.random.Generator) -> list[Source]:
    """The target and any neighbours, of which the first is variable. Some targets are made so bright as to saturate."""
    light = star.level * (1 + star.signal / star.crowdsap + star.systematics - detector.glare + star.dropouts)
    is_saturated = rng.random() < CHANCE_OF_SATURATION
    light *= rng.uniform(8, 20) * camera_of(detector).full_well / star.level if is_saturated else 1.0
    row, column = np.array([SATURATED_HEIGHT if is_saturated else WIDTH, WIDTH]) // 2 + rng.uniform(-0.5, 0.5, 2)
    sources = [Source(row, column, light)]
    for number in range(rng.integers(1, 4) if rng.random() < CHANCE_OF_NEIGHBOUR else 0):
        away = rng.uniform(3.5, 5.5) * np.exp(2j * np.pi * rng.random())
        change = 0.0 if number else 0.02 * np.sin(2 * np.pi * detector.time / rng.uniform(0.5, 5))
        flux = star.level * 10 ** rng.uniform(-1.5, 0.7) * (1 + change)
        sources.append(Source(row + away.imag, column + away.real, flux))
    return sources


def _spread(source: Source, shifts: Floats, shape: tuple[int, int]) -> Floats:
    """The share of its light in each pixel, (N, H, W)."""
    shares = np.zeros((shifts.shape[1], *shape), "float32")
    for width, share in ((CORE, 1 - IN_HALO), (HALO, IN_HALO)):
        rows, columns = (
            np.diff(erf((np.arange(size + 1) - 0.5 - at - shift[:, None]) / (np.sqrt(2) * width))).astype("float32") / 2
            for size, at, shift in zip(shape, source[:2], shifts[::-1], strict=True)
        )
        shares += share * rows[:, :, None] * columns[:, None, :]
    return shares


def bled(flux: Floats, full_well: float) -> Floats:
    """What a pixel cannot hold runs along its column, half each way. What passes the edge is lost."""
    held = np.minimum(flux, full_well)
    excess = (flux - held) / 2
    for rows in (range(flux.shape[1]), reversed(range(flux.shape[1]))) if excess.any() else ():
        running = np.zeros_like(held[:, 0])
        for row in rows:
            running += held[:, row] + excess[:, row]
            held[:, row] = np.minimum(running, full_well)
            running -= held[:, row]
    return held


def frames_of(sources: list[Source], shifts: Floats, detector: Detector, rng: np.random.Generator) -> Frames:
    """The first source is the target, near the middle of the stamp. `shifts` (2, N) are in column and row."""
    camera = camera_of(detector)
    target = sources[0]
    shape = 2 * round(target.row) + 1, 2 * round(target.column) + 1
    rows, columns = np.indices(shape)
    lights = [_spread(one, shifts, shape) * np.reshape(one.flux, (-1, 1, 1)).astype("float32") for one in sources]
    starlight = bled(sum(lights) * rng.normal(1, FLAT_ERROR, shape).astype("float32"), camera.full_well)
    in_orbit = (detector.time - detector.time[0]) % ORBIT_DAYS
    glare = camera.most_glare * np.exp((in_orbit - in_orbit[detector.observed].max()).clip(None, 0) / GLARE_DAYS)
    tilt = 1 + rng.normal(0, 0.003) * (rows - target.row) + rng.normal(0, 0.003) * (columns - target.column)
    sky = (camera.sky + glare[:, None, None] * tilt).astype("float32")
    errors = np.sqrt((starlight + sky) / detector.optics.exposure_seconds)
    errors[~detector.observed] = np.nan

    own = bled(lights[0].mean(axis=0, keepdims=True), camera.full_well)[0]
    trail = own >= camera.full_well
    aperture = np.hypot(rows - target.row, columns - target.column) < MISSION_RADIUS
    for up, across in np.ndindex(5, 3):
        aperture |= np.roll(trail, (up - 2, across - 1), (0, 1))
    collected = float(own[aperture].sum())
    return Frames(
        starlight + sky + errors * rng.standard_normal(errors.shape, "float32"),
        errors,
        sky,
        shifts + POSITION_ERROR * rng.standard_normal(shifts.shape),
        target[:2],
        aperture,
        crowdsap=min(1.0, collected and collected / float(starlight.mean(axis=0)[aperture].sum())),
        flfrcsap=collected and collected / float(np.mean(target.flux)),
    )
