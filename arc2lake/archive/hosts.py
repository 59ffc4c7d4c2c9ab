"""The star that a row of ephemerides is for: by each number that the row has, and by position where it has none."""

import math
from typing import NamedTuple

from arc2lake.archive.columns import Cells, Names, Table, is_blank, real
from arc2lake.arguments import Target
from arc2lake.errors import UsageError
from arc2lake.missions.k2 import EPIC, could_have_seen
from arc2lake.missions.kepler import KIC, is_in_field
from arc2lake.missions.tess import TIC
from arc2lake.settings.masks import BY_POSITION

COLUMNS: Names = {"ra": ("ra",), "dec": ("dec",), "pmra": ("sypmra",), "pmdec": ("sypmdec",)}
# The Exoplanet Archive's positions are for 2015.5, and the light curves' are for 2000.0.
YEARS_SINCE_2000 = 15.5
MILLIARCSECONDS_IN_A_DEGREE = 3_600_000


class Host(NamedTuple):
    target: Target
    position: tuple[float, ...] = ()


def stars_of(table: Table, row: Cells, decimal_comma: bool) -> list[Host]:
    """The planetary-systems tables have TIC numbers, but those of other catalogues only in a few hosts' names."""
    has_position = not is_blank(row.get("ra", "")) and not is_blank(row.get("dec", ""))
    has_host = any(column.name == "hostname" for column in table.columns.values())
    numbers = table.numbers_in(row)
    stars = [Host(target) for target in numbers]
    named = {target.catalog for target in numbers}
    if has_position and (not numbers or (has_host and not named & {"", KIC.name})):
        position = _position(row, decimal_comma)
        stars += [Host(Target(BY_POSITION, catalog), position) for catalog in _catalogs_at(position, named)]
    if not stars:
        cause = table.lack_of_number(row)
        raise UsageError(f"{cause}. Or add the columns ra and dec" if has_host else cause)
    return stars


def _position(row: Cells, decimal_comma: bool) -> tuple[float, float]:
    """At the epoch of the light curves' positions, if the row has the proper motion."""
    ra, dec = (real(field, row[field], decimal_comma) for field in ("ra", "dec"))
    if is_blank(row.get("pmra", "")) or is_blank(row.get("pmdec", "")):
        return ra, dec
    east, north = (real(field, row[field], decimal_comma) for field in ("pmra", "pmdec"))
    scale = YEARS_SINCE_2000 / MILLIARCSECONDS_IN_A_DEGREE
    return ra - east * scale / math.cos(math.radians(dec)), dec - north * scale


def _catalogs_at(position: tuple[float, float], named: set[str]) -> list[str]:
    """Those in which the row gives no number, of the missions that could have seen the star."""
    if is_in_field(*position):
        return [KIC.name] if TIC.name in named else [""]
    possible = [TIC.name, EPIC.name] if could_have_seen(*position) else [TIC.name]
    return [catalog for catalog in possible if catalog not in named]
