"""The Kepler telescope on two reaction wheels, and the catalogue of that mission."""

import math

from arc2lake.missions import kepler
from arc2lake.missions.catalog import Catalog

COARSE_POINT = 4
POSSIBLE_FIRING = 524288
THRUSTER_FIRING = 1048576
FIRINGS = kepler.DESATURATION | POSSIBLE_FIRING | THRUSTER_FIRING
USUAL_MASK = kepler.KEPLER.quality_masks["default"]
OBLIQUITY = math.radians(23.44)
FARTHEST_FROM_ECLIPTIC = math.radians(12)

EPIC = Catalog(
    name="EPIC",
    title="Ecliptic Plane Input Catalog",
    keyword="KEPLERID",
    headings=(
        *("epic", "epicid", "epicnumber", "epicno", "epicname", "epichostname"),
        *("epiccandname", "epiccandidate", "k2id"),
    ),
    other_prefixes=("ktwo",),
    own_numbers=range(200_000_000, 900_000_000),
)


def could_have_seen(ra: float, dec: float) -> bool:
    """Every field lay along the ecliptic."""
    height = math.sin(math.radians(dec)) * math.cos(OBLIQUITY)
    height -= math.cos(math.radians(dec)) * math.sin(OBLIQUITY) * math.sin(math.radians(ra))
    return abs(height) < math.sin(FARTHEST_FROM_ECLIPTIC)


class TwoWheeledKepler(kepler.Kepler):
    plausible_times = (1850, 4000)
    latest_epoch = 4000


K2 = TwoWheeledKepler()
