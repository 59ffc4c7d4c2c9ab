"""What the columns of users' tables mean: ephemerides, cadence ranges and lists of targets."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, TypeVar

from arc2lake.archive import text
from arc2lake.archive.text import Line, Sheet
from arc2lake.arguments import EARLIEST_BJD, Target, catalogs_of
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.missions import KEPLER, TESS, Mission, kepler, mission_called
from arc2lake.settings import BY_POSITION, CadenceRange, Ephemerides, Ephemeris
from arc2lake.storage import Location, PathLike

T = TypeVar("T")
Names = Mapping[str, tuple[str, ...]]
Cells = dict[str, str]
# Doubts that touch more of a table's rows than this are about the whole column.
MOST_DOUBTFUL = 0.1

# Headings, in lower case and without punctuation. Of a catalogue's two forms of one value, the first is taken.
_STAR = {
    "target": ("target", "targetid", "kic", "kicid", "kicnumber", "kicno", "kepid", "keplerid"),
    "tic": ("tic", "ticid", "ticnumber", "ticno", "tid", "tessid"),
}
_ORBIT = {
    "epoch": (
        *("epoch", "t0", "koitime0bk", "koitime0", "tcetime0bk", "tcetime0bt", "tcetime0", "pltranmid", "bjd0"),
        *("transitepoch", "epochvalue", "transitepochvalue"),
    ),
    "period": ("period", "koiperiod", "tceperiod", "plorbper", "orbitalperiod", "orbitalperiodvalue"),
    "duration": ("duration", "koiduration", "tceduration", "pltrandur", "pwidth", "transitdurationvalue"),
}
_EXTRAS = {"host": ("hostname",), "ra": ("ra",), "dec": ("dec",), "secondary": ("swidth",), "separation": ("sep",)}
_RANGE = {"first": ("first", "start", "firstcadence"), "last": ("last", "end", "lastcadence")}
_IMPLIED_UNITS = dict.fromkeys(("koiduration", "tceduration", "pltrandur", "transitdurationvalue"), "h")
_IMPLIED_UNITS |= {"pwidth": "phase", "bjd0": "rjd", "tcetime0bt": "btjd"}
_IN_A_DAY = {1: ("", "d", "day", "days"), 24: ("h", "hr", "hrs", "hour", "hours"), 1440: ("min", "mins", "minutes")}
_DAYS_IN = {name: 1 / count for count, names in _IN_A_DAY.items() for name in names}
_DAYS_IN |= dict.fromkeys(("s", "sec", "seconds"), 1 / 86400) | dict.fromkeys(("yr", "years"), 365.25)
_TIME_ZEROS = {"bkjd": KEPLER.time_zero, "btjd": TESS.time_zero, "mjd": 2400000.5, "bmjd": 2400000.5}
_LATEST_EPOCHS = {KEPLER: 3000, TESS: 8000}  # a later one would count from BJD 2450000
_EPOCH_UNIT = re.compile(r"(|d|days?|rjd|bkjd|btjd|b?mjd|bjd(tdb)?(24\d{5})?)(d|days)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class _Ambiguous(UsageError):
    """A value that could mean two things."""


class _Column(NamedTuple):
    position: int
    name: str
    unit: str


def _word(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


def _is_unit_of(field: str, unit: str) -> bool:
    if field == "epoch":
        return bool(_EPOCH_UNIT.fullmatch(unit))
    return unit in (_DAYS_IN if field in ("period", "duration") else ("",))


def _columns(headings: list[str], fields: Names, location: Location) -> dict[str, _Column]:
    columns, words = {}, [_word(heading) for heading in headings]
    for field, names in fields.items():
        found = [
            _Column(position, name, word.removeprefix(name))
            for name in names
            for position, word in enumerate(words)
            if word.startswith(name) and _is_unit_of(field, word.removeprefix(name))
        ]
        if rivals := [
            one
            for one in found[1:]
            if one.position != found[0].position and found[0].name not in (f"{one.name}bk", f"{one.name}bt")
        ]:
            first, second = sorted((found[0].position, rivals[0].position))
            raise Arc2LakeError(f"{location} has two columns for {field}: {headings[first]!r} and {headings[second]!r}")
        if found:
            columns[field] = found[0]
    return columns


class _Table(NamedTuple):
    location: Location
    sheet: Sheet
    columns: dict[str, _Column]

    def stars(self, row: Cells) -> list[int]:
        """The numbers that a row gives its star, each with its catalog if the cell or the heading names one."""
        found, errors = list[int](), []
        for field in (field for field in _STAR if field in row):
            is_kic = self.columns[field].name.startswith("k")
            try:
                found.append(_target(row[field], "TIC" if field == "tic" else "KIC" if is_kic else ""))
            except UsageError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        return found

    def cells(self, line: Line) -> Cells:
        count = len(line.cells)
        return {field: text.cleaned(line.cells[at]) if at < count else "" for field, (at, _, _) in self.columns.items()}

    def unit(self, field: str) -> str:
        position, name, in_heading = self.columns[field]
        declared = _word(self.sheet.units[position])
        if not _is_unit_of(field, declared):
            raise Arc2LakeError(
                f"{self.location}: the unit of {field}, {self.sheet.units[position]!r}, is not understood"
            )
        if field == "epoch" and declared in ("d", "day", "days"):  # which does not say from when
            declared = ""
        return declared or in_heading or _IMPLIED_UNITS.get(name, "")

    def parse(self, build: Callable[[Cells], T]) -> tuple[list[tuple[int, T]], list[tuple[Line, UsageError]]]:
        """What each sound row gives, with its number, and what is wrong with each of the others."""
        parsed, odd, width = [], [], len(self.sheet.headings)
        for line in self.sheet.lines:
            try:
                if len(line.cells) > width and any(cell.strip() for cell in line.cells[width:]):
                    raise _Ambiguous("it has more cells than the heading; is a comma being used inside a number?")
                if self.sheet.is_aligned and len(line.cells) < width:
                    raise UsageError("it has fewer cells than the heading")
                parsed.append((line.number, build(self.cells(line))))
            except UsageError as error:
                if any(str(cell).strip() for cell in line.cells):
                    odd.append((line, error))
        return parsed, odd

    def skip(self, odd: list[tuple[Line, UsageError]], sound: int, *, doubtful: type[UsageError] = UsageError) -> None:
        """Warn of the odd rows, or refuse the table if it has no others, or too many that are `doubtful`."""
        causes = [f"line {line.number}: {error}" for line, error in odd]
        doubts = [cause for cause, (_, error) in zip(causes, odd, strict=True) if isinstance(error, doubtful)]
        if odd and (not sound or len(doubts) > MOST_DOUBTFUL * (sound + len(odd))):
            raise Arc2LakeError(f"{self.location}, {(doubts or causes)[0]}")
        if odd:
            more = f"; and lines {listing((line.number for line, _ in odd[5:]), 20)}" if odd[5:] else ""
            warnings.warn(f"{self.location}: rows skipped: {len(odd):,}. {'; '.join(causes[:5])}{more}", stacklevel=3)

    def uses_decimal_comma(self) -> bool:
        """A comma is a decimal point if no number has a real one, and some number cannot be thousands."""
        is_decimal = False
        for cells in map(self.cells, self.sheet.lines):
            for cell in (cells[field] for field in _ORBIT):
                if "." in cell:
                    return False
                is_decimal |= "," in cell and not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell)
        return is_decimal


def _find_table(location: Location, content: str, required: Names, optional: Names) -> _Table | list[str]:
    """The table, or else the fields that its likeliest heading lacks."""
    missing = list(required)

    def is_heading(cells: list[str]) -> bool:
        nonlocal missing
        if any(map(_NUMBER.fullmatch, cells)):  # "KIC 757076" is a star
            return False
        absent = [field for field in required if field not in _columns(cells, {field: required[field]}, location)]
        missing = min(missing, absent, key=len)
        return not absent

    if not (sheet := text.find_sheet(location, content, is_heading)):
        return missing or list(required)
    return _Table(location, sheet, _columns(sheet.headings, {**required, **optional}, location))


def _table(path: PathLike, required: Names, optional: Names, needs: str) -> _Table:
    location = Location.of(path)
    table = _find_table(location, text.read(location), required, optional)
    if not isinstance(table, _Table):
        raise Arc2LakeError(f"{location} has no column {listing(table)}: it needs a heading line with {needs}")
    return table


def _real(field: str, cell: str, decimal_comma: bool) -> float:
    if cell.replace(".", "", 1).isdecimal():  # as nearly all are
        return float(cell)
    plain = cell.replace(",", ".") if decimal_comma else cell
    if re.fullmatch(r"\d{1,3}([, ']\d{3})+\.\d+", plain):
        plain = re.sub("[, ']", "", plain)
    if "," in plain:
        raise _Ambiguous(f"{field} {cell!r} is not a number; write it with a decimal point and no thousands separator")
    if not _NUMBER.fullmatch(plain):
        raise UsageError(f"{field} {cell!r} is not a number" if cell else f"{field} is empty")
    if field == "epoch" and re.fullmatch(r"2\.\d{0,8}[eE]\+?0*6", plain):
        raise _Ambiguous(f"epoch {cell!r} has been rounded by a spreadsheet; show all its digits before saving")
    return float(plain)


def whole_number(field: str, cell: str) -> int:
    if cell.isdecimal() and len(cell) <= 15:
        return int(cell)
    if power := re.fullmatch(r"\d\.(\d+)[eE]\+?(\d\d?)", cell):  # numpy.savetxt's, or a spreadsheet's
        if int(power[2]) <= min(14, len(power[1])) and float(cell).is_integer():
            return int(float(cell))
        raise _Ambiguous(f"{field} {cell!r} is not a whole number with all its digits")
    pattern = r"(?:(?:KIC|kplr|TIC)[ _-]?)?(?:(\d{1,3}(?:[,. ']\d{3})+)|(\d+))(?:[.,]0{1,2}|\.0{4,})?"
    match = re.fullmatch(pattern, cell, re.IGNORECASE | re.ASCII)
    if not match or len(digits := re.sub(r"\D", "", match[1] or match[2])) > 15:
        raise UsageError(f"{field} {cell!r} is not a whole number" if cell else f"{field} is empty")
    return int(digits)


def _target(cell: str, catalog: str) -> int:
    number, prefix = whole_number("target", cell), cell[:1].upper()
    catalog = {"K": "KIC", "T": "TIC"}.get(prefix, catalog)
    return Target.of(number, [catalog]) if catalog and number else number


def _on_clock(epoch: float, unit: str, mission: Mission) -> tuple[float, bool]:
    """The epoch on the mission's clock, and whether its zero was given. A full BJD can be told by its size."""
    if epoch > EARLIEST_BJD:
        return epoch - mission.time_zero, True
    if unit == "rjd" and epoch > 50_000:
        return epoch + (EARLIEST_BJD - mission.time_zero), True
    if unit and (named := re.search(r"24\d{5}|bkjd|btjd|b?mjd", unit)):
        return epoch + ((_TIME_ZEROS.get(named[0]) or float(named[0])) - mission.time_zero), True
    if epoch > _LATEST_EPOCHS[mission]:
        raise _Ambiguous(
            f"epoch {epoch} is neither {mission.time_name} of {mission.name}'s years nor a full BJD; "
            "give its zero in the heading, as in 'epoch (BJD-2450000)' or 'epoch (BTJD)'"
        )
    return epoch, False


def read_ephemerides(path: PathLike) -> list[Ephemeris]:
    """Read a table with the columns target, epoch, period and duration, or a public catalogue as it was downloaded.

    Epochs are full BJD or on the star's clock, BKJD or BTJD. Periods and durations are days. The heading or the
    format may say otherwise. Rows that cannot be used are skipped with a warning.
    """
    table = _table(path, _ORBIT, _STAR | _EXTRAS, "target, epoch, period and duration")
    if not table.columns.keys() & {*_STAR, "host"} and not {"ra", "dec"} <= set(table.columns):
        raise Arc2LakeError(f"{table.location} has no column target: it needs KIC or TIC numbers, or ra and dec")
    comma, (epoch_unit, period_unit, duration_unit) = table.uses_decimal_comma(), map(table.unit, _ORBIT)

    def build(row: Cells) -> list[Ephemeris]:
        stars = _stars_of(table, row, comma)
        catalogs = [min(catalogs_of(target), default="") for target, _ in stars]
        mission = mission_called(catalogs[0]) if catalogs[0] else KEPLER
        epoch, has_zero = _on_clock(_real("epoch", row["epoch"], comma), epoch_unit, mission)
        period = _real("period", row["period"], comma) * _DAYS_IN[period_unit]
        duration = _real("duration", row["duration"], comma) * _DAYS_IN.get(duration_unit, period)
        if duration >= period / 2 > 0 and not duration_unit:
            raise _Ambiguous(f"a duration of {duration} days is half the {period}-day period or more; is it in hours?")
        signals = [(epoch, period, duration)]
        if duration_unit == "phase" and row.get("secondary") and row.get("separation"):
            width, separation = (_real(field, row[field], comma) for field in ("secondary", "separation"))
            if 0 < width < 0.5 and separation > 0:  # the catalogue has −1 where there is no second eclipse
                signals.append((epoch + separation * period, period, width * period))
        clock = mission.time_name if has_zero or len(stars) > 1 else ""
        return [
            Ephemeris(int(target), *signal, position, catalog=catalog, clock=clock)
            for (target, position), catalog in zip(stars, catalogs, strict=True)
            for signal in signals
        ]

    parsed, odd = table.parse(build)
    table.skip(odd, len(parsed), doubtful=_Ambiguous)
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
            ephemerides.skipped += [(*star, f"{table.location}, line {line.number}") for star in stars]
    return ephemerides


def _stars_of(table: _Table, row: Cells, decimal_comma: bool) -> list[tuple[int, tuple[float, ...]]]:
    """Numbers, or a position. The planetary-systems table has no KIC numbers, but for a few host names."""
    if "target" in row or ("tic" in row and "host" not in row):
        return [(target, ()) for target in table.stars(row)]
    known = [_target(row["host"], "")] if re.fullmatch(r"[KT]IC ?\d+", row.get("host", "")) else []
    if row.get("tic"):
        known = [one for one in known if "KIC" in catalogs_of(one)] + [_target(row["tic"], "TIC")]
    if (known and "KIC" in catalogs_of(known[0])) or not (row.get("ra") and row.get("dec")):
        if not known:
            raise UsageError(f"{row.get('host', 'the star')!r} is no KIC or TIC number; add the columns ra and dec")
        return [(target, ()) for target in known]
    position = _real("ra", row["ra"], decimal_comma), _real("dec", row["dec"], decimal_comma)
    if kepler.is_in_field(*position):
        return [(BY_POSITION, position)]
    return [(known[0], ())] if known else [(Target.of(BY_POSITION, ["TIC"]), position)]


def _looks_like_hours(one: Ephemeris) -> bool:
    """Only a giant's transits last several times as long as the Sun's, which take 13 hours in a year's orbit."""
    return one.duration >= 1 or 24 * one.duration > 4 * 13 * math.cbrt(one.period / 365.25)


def read_cadence_ranges(path: PathLike) -> list[CadenceRange]:
    """Read a table with the columns first and last and, optionally, target (empty for every star)."""

    def build(row: Cells) -> list[CadenceRange]:
        first, last = whole_number("first", row["first"]), whole_number("last", row["last"])
        return [CadenceRange(first, last, one) for one in (table.stars(row) if any(map(row.get, _STAR)) else [0])]

    table = _table(path, _RANGE, _STAR, "first and last")
    known = {column.position for column in table.columns.values()}
    for at, heading in enumerate(table.sheet.headings) if not table.columns.keys() & _STAR else ():
        cells = [text.cleaned(line.cells[at]) for line in table.sheet.lines if at < len(line.cells) and at not in known]
        is_named = re.search(r"star|obj|kic|kep|koi|toi|targ|host|name|source|^id$", _word(heading))
        if cells and (
            is_named or any(re.fullmatch(r"\d{6,11}|(KIC|KOI|Kepler|kplr|TIC|TOI)\W?\d+", cell) for cell in cells)
        ):
            raise Arc2LakeError(
                f"{table.location}: the column {heading!r} may name stars. "
                "If it holds KIC or TIC numbers, call it target; if the ranges are for every star, remove it."
            )
    parsed, odd = table.parse(build)
    table.skip(odd, len(parsed))
    return [one for _, found in parsed for one in found]


def read_targets(path: PathLike) -> list[int]:
    """Read stars' numbers: one to a line, or a column of a table, such as `target`, `kic`, `kepid` or `tic`."""
    location = Location.of(path)
    content = text.read(location)
    tables = (_find_table(location, content, {field: _STAR[field]}, _STAR) for field in _STAR)
    table = next((table for table in tables if isinstance(table, _Table)), None)
    if table is None:
        rows = ((number, line) for number, line in enumerate(content.split("\n"), 1) if not text.is_comment(line))
        lines = [Line(number, [cell]) for number, line in rows for cell in _targets_in(line)]
        table = _Table(location, Sheet(["target"], [""], lines), {"target": _Column(0, "target", "")})
    parsed, odd = table.parse(table.stars)
    table.skip(odd, len(parsed))
    if not parsed:
        raise Arc2LakeError(f"{location} lists no targets")
    return [target for _, found in parsed for target in found]


def _targets_in(line: str) -> list[str]:
    """Several numbers may share a line, unless they could be the thousands of one."""
    line = re.sub(r"(?<=.)#.*", "", line.strip()).strip(" \t,;\"'")
    several = re.split(r"[,;\s]+", line)
    if all(re.fullmatch(r"\d{4,}|\d\.\d+[eE]\+0[5-9]", cell) for cell in several):
        return several
    return [line] if line else []
