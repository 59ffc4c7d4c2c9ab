"""Tables of ephemerides: users' own, and the public catalogues as they are downloaded."""

import math
import re
import warnings
from contextlib import suppress

from arc2lake.archive.columns import (
    DAYS_IN,
    STAR,
    Ambiguous,
    Cells,
    Table,
    read_table,
    real,
    target_in,
)
from arc2lake.arguments import CATALOG_NAMES, EARLIEST_BJD, Target
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.missions import DEFAULT_PRODUCT, TIME_ZEROS, Telescope, product_called
from arc2lake.missions.k2 import EPIC, could_have_seen
from arc2lake.missions.kepler import KIC, is_in_field
from arc2lake.missions.tess import TIC
from arc2lake.settings import BY_POSITION, Ephemerides, Ephemeris, SkippedRow
from arc2lake.storage import PathLike

_ORBIT = {
    "epoch": (
        *("epoch", "t0", "koitime0bk", "koitime0", "tcetime0bk", "tcetime0bt", "tcetime0", "pltranmid", "bjd0"),
        *("transitepoch", "epochvalue", "transitepochvalue"),
    ),
    "period": ("period", "koiperiod", "tceperiod", "plorbper", "orbitalperiod", "orbitalperiodvalue"),
    "duration": ("duration", "koiduration", "tceduration", "pltrandur", "pwidth", "transitdurationvalue"),
}
_EXTRAS = {"host": ("hostname",), "ra": ("ra",), "dec": ("dec",), "secondary": ("swidth",), "separation": ("sep",)}
_TIME_ZEROS = {name.lower(): zero for name, zero in TIME_ZEROS.items()} | {"mjd": 2400000.5, "bmjd": 2400000.5}


def _on_clock(epoch: float, unit: str, telescope: Telescope) -> tuple[float, bool]:
    """The epoch on the telescope's clock, and whether its zero was given. A full BJD can be told by its size."""
    if epoch > EARLIEST_BJD:
        return epoch - telescope.time_zero, True
    if unit == "rjd" and epoch > 50_000:
        return epoch + (EARLIEST_BJD - telescope.time_zero), True
    if unit and (named := re.search("|".join([r"24\d{5}", *_TIME_ZEROS]), unit)):
        return epoch + ((_TIME_ZEROS.get(named[0]) or float(named[0])) - telescope.time_zero), True
    if epoch > telescope.latest_epoch:
        raise Ambiguous(
            f"epoch {epoch} is neither {telescope.time_name} of {telescope.name}'s years nor a full BJD; "
            "give its zero in the heading, as in 'epoch (BJD-2450000)' or 'epoch (BTJD)'"
        )
    return epoch, False


def read_ephemerides(path: PathLike) -> list[Ephemeris]:
    """Read a table with the columns target, epoch, period and duration, or a public catalogue as it was downloaded.

    Epochs are full BJD or on the star's clock, BKJD or BTJD. Periods and durations are days. The heading or the
    format may say otherwise. Rows that cannot be used are skipped with a warning.
    """
    table = read_table(path, _ORBIT, STAR | _EXTRAS, "target, epoch, period and duration")
    if not table.columns.keys() & {*STAR, "host"} and not {"ra", "dec"} <= set(table.columns):
        raise Arc2LakeError(f"{table.location} has no column target: it needs {CATALOG_NAMES} numbers, or ra and dec")
    comma = table.uses_decimal_comma(_ORBIT)
    (epoch_unit, period_unit, duration_unit) = map(table.unit, _ORBIT)

    def build(row: Cells) -> list[Ephemeris]:
        stars = _stars_of(table, row, comma)
        catalog = stars[0][0].catalog
        telescope = (product_called(catalog) if catalog else DEFAULT_PRODUCT).telescope
        epoch, has_zero = _on_clock(real("epoch", row["epoch"], comma), epoch_unit, telescope)
        period = real("period", row["period"], comma) * DAYS_IN[period_unit]
        duration = real("duration", row["duration"], comma) * DAYS_IN.get(duration_unit, period)
        if duration >= period / 2 > 0 and not duration_unit:
            raise Ambiguous(f"a duration of {duration} days is half the {period}-day period or more; is it in hours?")
        signals = [(epoch, period, duration)]
        if duration_unit == "phase" and row.get("secondary") and row.get("separation"):
            width, separation = (real(field, row[field], comma) for field in ("secondary", "separation"))
            if 0 < width < 0.5 and separation > 0:  # the catalogue has −1 where there is no second eclipse
                signals.append((epoch + separation * period, period, width * period))
        clock = telescope.time_name if has_zero or len(stars) > 1 else ""
        return [
            Ephemeris(target.number, *signal, position, catalog=target.catalog, clock=clock)
            for target, position in stars
            for signal in signals
        ]

    parsed, odd = table.parse(build)
    table.skip(odd, len(parsed), doubtful=Ambiguous)
    ephemerides = Ephemerides(one for _, found in parsed for one in found)
    if not ephemerides:
        raise Arc2LakeError(f"{table.location} has a heading but no ephemerides")
    if not duration_unit and (long := [number for number, found in parsed if found and _looks_like_hours(found[0])]):
        warnings.warn(
            f"{table.location}: durations are read as days, which is very long for line {listing(long)}. "
            "Call the column duration_hours or duration_days.",
            stacklevel=2,
        )
    for line, _ in odd:
        with suppress(UsageError):
            stars = _stars_of(table, table.cells(line), comma)
            ephemerides.skipped += [SkippedRow(*star, place=f"{table.location}, line {line.number}") for star in stars]
    return ephemerides


def _stars_of(table: Table, row: Cells, decimal_comma: bool) -> list[tuple[Target, tuple[float, ...]]]:
    """Each with a number, or with a position."""
    if "target" in row or ("host" not in row and row.keys() & STAR):
        return [(target, ()) for target in table.stars(row)]
    return _hosts_of(row, decimal_comma)


def _hosts_of(row: Cells, decimal_comma: bool) -> list[tuple[Target, tuple[float, ...]]]:
    """The Exoplanet Archive's planetary-systems table has TIC numbers, but others only in a few hosts' names."""
    known = [target_in(row["host"], "")] if re.fullmatch(r"(KIC|TIC|EPIC) ?\d+", row.get("host", "")) else []
    for catalog in (catalog for catalog in (TIC, EPIC) if row.get(catalog.name.lower())):
        known = [one for one in known if one.catalog != catalog.name]
        known.append(target_in(row[catalog.name.lower()], catalog.name))
    named = {one.catalog for one in known}
    stars: list[tuple[Target, tuple[float, ...]]] = [(target, ()) for target in known]
    if KIC.name in named or not (row.get("ra") and row.get("dec")):
        if not known:
            raise UsageError(
                f"{row.get('host', 'the star')!r} is no {CATALOG_NAMES} number; add the columns ra and dec"
            )
        return stars
    position = real("ra", row["ra"], decimal_comma), real("dec", row["dec"], decimal_comma)
    if is_in_field(*position):
        return [(Target(BY_POSITION), position)]
    possible = [TIC.name, EPIC.name] if could_have_seen(*position) else [TIC.name]
    return stars + [(Target(BY_POSITION, catalog), position) for catalog in possible if catalog not in named]


def _looks_like_hours(one: Ephemeris) -> bool:
    """Only a giant's transits last several times as long as the Sun's, which take 13 hours in a year's orbit."""
    return one.duration >= 1 or 24 * one.duration > 4 * 13 * math.cbrt(one.period / 365.25)
