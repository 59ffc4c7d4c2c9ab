"""How a simulated star is seen in each of several spans: through another aperture, and for Kepler in its season."""

from typing import NamedTuple

import numpy as np
from numpy.random import default_rng
from scipy.special import erf

from arc2lake.missions.kepler import KEPLER, MODULES
from arc2lake.science.numerics.arrays import Floats
from arc2lake.simulator.detectors import SEASONS, YEAR_DAYS, Detector, season_of
from arc2lake.simulator.motion import Motion

HALF_WIDTHS = (1.3, 2.2)  # of a square aperture, in pixels
RESIZED = 0.25  # the chance that an aperture is not the usual one of its season
RESIZE = 0.3  # pixels
BLUR = 0.8  # the standard deviation of a star's image, in pixels
FOCUS = 0.01  # by which share the blur changes in a year
MISJUDGED = 0.1  # FLFRCSAP is wrong by this share of the light that is missed
DECLINE = 0.01  # of Kepler's sensitivity, in a year


class Visit(NamedTuple):
    rng: np.random.Generator  # for what happens in this span alone
    start: float  # of the first span
    crowdsap: float
    flfrcsap: float  # as the header states it
    caught: float  # the true share of the star's light
    motion: Motion | None  # if the aperture decides it


def turned(channel: int, seasons: int) -> int:
    """Where Kepler's rolls have put a channel's stars. The middle module turns about itself."""
    module, output = KEPLER.detector(channel).values()
    for _ in range(seasons % SEASONS):
        row, column = divmod(module - 1, 5)
        module = 5 * (4 - column) + row + 1
        output = output % 4 + 1 if module == 13 else output
    return 4 * MODULES.index(module) + output


def visit(detector: Detector, start: float, seeds: list[int]) -> Visit:
    """`seeds` are the star's."""
    rng = default_rng([*seeds, 2, detector.span.number])
    pixels = default_rng([*seeds, 3, season_of(detector.span.number)]) if detector.season else rng
    place = pixels.uniform(-0.5, 0.5, (2, 1))
    half_width = pixels.uniform(*HALF_WIDTHS) + RESIZE * rng.choice([-1, 1]) * (rng.random() < RESIZED)
    crowdsap = 1 - pixels.uniform(0, 0.02) * half_width**2
    caught = float(_caught(place, half_width, BLUR)[0])
    flfrcsap = 1 - (1 - caught) * (1 + MISJUDGED * pixels.standard_normal())
    if not (season := detector.season):
        return Visit(rng, start, crowdsap, flfrcsap, caught, None)
    share = _caught(place + season.shifts, half_width, BLUR * (1 + FOCUS * season.focus))
    share *= 1 - DECLINE * (detector.time - start) / YEAR_DAYS
    return Visit(rng, start, crowdsap, flfrcsap, share.mean(), Motion(season.shifts, share / share.mean() - 1))


def _caught(place: Floats, half_width: float, blur: Floats | float) -> Floats:
    """The share (N,) of a round image at `place` (2, N) that falls in a square aperture."""
    width = np.sqrt(2) * blur
    return np.asarray(((erf((half_width - place) / width) + erf((half_width + place) / width)) / 2).prod(axis=0))
