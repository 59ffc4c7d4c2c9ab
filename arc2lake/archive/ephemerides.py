"""Tables of ephemerides: users' own, and the public catalogues as they are downloaded."""

import math
import re
import warnings
from collections import Counter
from contextlib import suppress

from arc2lake.archive import binaries, hosts
from arc2lake.archive.columns import (
    DAYS_IN,
    ECLIPSE_WIDTHS,
    NOTED_ZERO,
    Ambiguous,
    Cells,
    Table,
    is_blank,
    read_table,
    real,
)
from arc2lake.arguments import CATALOG_NAMES, EARLIEST_BJD
from arc2lake.errors import Arc2LakeError, UsageError, listing, number_of
from arc2lake.missions import DEFAULT_PRODUCT, TIME_ZEROS, Product, Telescope, product_called
from arc2lake.settings import Ephemerides, Ephemeris
from arc2lake.settings.masks import SkippedRow, doubts_of, sunlike_duration
from arc2lake.storage import PathLike

_ORBIT = {
    "epoch": (
        *("epoch", "t0", "koitime0bk", "koitime0", "tcetime0bk", "tcetime0bt", "tcetime0", "pltranmid", "bjd0"),
        *("transitepoch", "orbitalepoch", "epoc", "midpoint", "transitmidpoint"),
    ),
    "period": ("period", "koiperiod", "tceperiod", "plorbper", "orbitalperiod", "per"),
    "duration": ("duration", "koiduration", "tceduration", "pltrandur", "transitduration", *ECLIPSE_WIDTHS),
}
_TIME_ZEROS = {name.lower(): zero for name, zero in TIME_ZEROS.items()} | {"mjd": 2400000.5, "bmjd": 2400000.5}
_TIME_ZEROS |= dict.fromkeys(("tbjd", "tjd"), TIME_ZEROS["BTJD"])
_NO_PERIOD = (0, -1)  # as catalogues mark a single transit
_OF_K2_CANDIDATES = re.compile(r"\W*(k2c_|epic_name\b)", re.I)  # headings that the later k2pandc does not have


def _product_of(catalog: str) -> Product:
    return product_called(catalog) if catalog else DEFAULT_PRODUCT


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
    """Read a table of the transits or eclipses that a run should protect.

    The table needs the columns `target`, `epoch`, `period` and `duration`, or it can be a public catalogue just as you
    downloaded it. Epochs are full BJD, or are on the star's own clock, BKJD or BTJD. Periods and durations are in days,
    unless a heading such as `duration_hours` says otherwise. A row with no period is a single transit. Rows that cannot
    be used are skipped with a warning.

    Args:
        path: The path or URL of a text table, such as a CSV, ECSV or IPAC file.

    Returns:
        A list of `Ephemeris` objects, ready for `Settings(ephemerides=...)`.

    Example:
        >>> with open("planets.csv", "w") as table:
        ...     print("tic,epoch,period,duration_hours", file=table)
        ...     print("38846515,1360.9376,2.849382,6", file=table)
        >>> arc2lake.read_ephemerides("planets.csv")[0].duration
        0.25
    """
    table = read_table(path, _ORBIT, {**hosts.COLUMNS, **binaries.COLUMNS}, "target, epoch, period and duration")
    if not table.names_stars and not {"ra", "dec"} <= set(table.columns):
        raise Arc2LakeError(f"{table.location} has no column target: it needs {CATALOG_NAMES} numbers, or ra and dec")
    comma = table.uses_decimal_comma(_ORBIT)
    epoch_unit = table.unit("epoch")
    period_unit = table.unit("period")
    duration_unit = _duration_unit(table)

    def build(row: Cells) -> list[Ephemeris]:
        stars = hosts.stars_of(table, row, comma)
        numbered = (one.target.catalog for one in stars if one.target.catalog and not one.position)
        catalogs = list(numbered) or [stars[0].target.catalog]
        telescope, *others = (_product_of(name).telescope for name in catalogs)
        epoch, has_zero = _on_clock(real("epoch", row["epoch"], comma), epoch_unit, telescope)
        if not has_zero and not table.columns["epoch"].name.endswith("bk"):
            _refuse_two_clocks(epoch, telescope, others)
        period = _period(row["period"], comma) * DAYS_IN[period_unit]
        if duration_unit == "phase":
            if math.isinf(period):
                raise UsageError("its eclipse widths are phases, but it has no period")
            events = [(epoch + phase * period, width * period) for phase, width in binaries.eclipses(row, comma)]
        else:
            duration = real("duration", row["duration"], comma) * DAYS_IN[duration_unit]
            if duration >= period / 2 > 0 and DAYS_IN[duration_unit] == 1:
                raise Ambiguous(
                    f"a duration of {duration} days is half the {period}-day period or more; is it in hours? "
                    "If so, call its column duration_hours."
                )
            events = [(epoch, duration)]
        clock = telescope.time_name if has_zero or len(stars) > 1 else ""
        return [
            Ephemeris(target.number, middle, period, duration, position, catalog=target.catalog, clock=clock)
            for target, position in stars
            for middle, duration in events
        ]

    parsed, odd = table.parse(build, needed=table.columns["period"].position + 1)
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
    else:
        _warn_of_columns(table, [found[0] for _, found in parsed if found])
    if not epoch_unit:
        _warn_of_unused_zero(table, ephemerides)
    for line, _ in odd:
        with suppress(UsageError):
            stars = hosts.stars_of(table, table.cells(line), comma)
            ephemerides.skipped += [SkippedRow(*star, place=f"{table.location}, line {line.number}") for star in stars]
    return ephemerides


def _warn_of_columns(table: Table, rows: list[Ephemeris]) -> None:
    """A doubt about most rows is about a whole column. The others are raised only for the stars that are corrected."""
    products = {name: _product_of(name) for name in {one.catalog for one in rows}}
    doubts = Counter(doubt for one in rows for doubt in doubts_of(one, products[one.catalog], has_zero=bool(one.clock)))
    for doubt in (doubt for doubt, count in doubts.items() if 2 * count > len(rows)):
        warnings.warn(f"{table.location}: in {doubts[doubt]:,} of {number_of(len(rows), 'row')}, {doubt}", stacklevel=3)


def _warn_of_unused_zero(table: Table, rows: list[Ephemeris]) -> None:
    """A comment that does not name the column could be about other times."""
    catalogs = {one.catalog for one in rows if not one.clock}
    read_as = {_product_of(name).telescope.time_zero for name in catalogs}
    notes = (comment for comment in table.sheet.comments if "COLUMN" not in comment)
    for zero in (int(found.replace(",", "")) for note in notes for found in NOTED_ZERO.findall(note)):
        if read_as - {zero}:
            warnings.warn(
                f"{table.location}: a comment speaks of BJD − {zero}, but the epochs are read on each star's own "
                f"clock. If they count from that zero, call their column 'epoch (BJD-{zero})'",
                stacklevel=3,
            )
            return


def _refuse_two_clocks(epoch: float, telescope: Telescope, others: list[Telescope]) -> None:
    """In a row that numbers its star for two missions, a bare epoch could be on the clock of either."""
    for other in others:
        is_possible = epoch > other.plausible_times[0] or epoch < telescope.plausible_times[0]
        if other.time_name != telescope.time_name and is_possible:
            raise Ambiguous(
                f"epoch {epoch} could be {telescope.time_name} or {other.time_name}; "
                f"say which in the heading, as in 'epoch ({other.time_name})'"
            )


def _duration_unit(table: Table) -> str:
    """As it is stated, or else as the table's layout implies."""
    if stated := table.stated_unit("duration"):
        return stated
    if table.columns["duration"].name == "pltrandur" and any(map(_OF_K2_CANDIDATES.match, table.sheet.headings)):
        return "d"  # the archive's old table of K2's candidates, whose pl_trandur is unlike that of its others
    is_mits_first = table.columns["epoch"].name == "epoc"  # which gave hours under a bare "Duration"
    return table.implied_unit("duration") or ("h" if is_mits_first else "")


def _period(cell: str, decimal_comma: bool) -> float:
    """Infinite for a single transit."""
    period = 0 if is_blank(cell) else real("period", cell, decimal_comma)
    return math.inf if period in _NO_PERIOD else period


def _looks_like_hours(one: Ephemeris) -> bool:
    """Only a giant's transits last several times as long as the Sun's."""
    return one.duration >= 1 or one.duration > 4 * sunlike_duration(one.period)
