"""Users' text files (ephemerides, cadence ranges, target lists), as spreadsheets and people really save them."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.settings import CadenceRange, Ephemeris
from arc2lake.storage import ABOUT_THE_FILE, Location, PathLike, cause_of

T = TypeVar("T")
MOST_TABLE_BYTES = 64 * 2**20
_TARGET = ("target", "targetid", "kic", "kicid", "kepid", "keplerid")
_EPHEMERIS = {
    "target": _TARGET,
    "epoch": ("epoch", "t0", "koitime0bk", "koitime0"),
    "period": ("period", "koiperiod"),
    "duration": ("duration", "koiduration"),
}
_RANGE = {"first": ("first", "start", "firstcadence"), "last": ("last", "end", "lastcadence")}
_DAYS_IN = {"": 1.0, "d": 1.0, "day": 1.0, "days": 1.0} | dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1 / 24)
_UNITS = {
    "epoch": ("", "d", "day", "days", "bkjd", "bjd", "bjdtdb", "bjd2454833"),
    "period": _DAYS_IN,
    "duration": _DAYS_IN,
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def decode(content: bytes) -> str:
    """Text in whatever encoding. Only notes hold letters beyond ASCII, so a wrong code page changes no number."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if content[:40].count(0) > len(content[:40]) // 3:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


class _Line(NamedTuple):
    number: int
    cells: list[str]


class _Table(NamedTuple):
    location: Location
    columns: dict[str, tuple[int, str]]  # field: position, and the unit that its heading gives
    headings: list[str]
    lines: list[_Line]
    delimiter: str

    def parse(self, build: Callable[[dict[str, str]], T]) -> list[T]:
        parsed = []
        for number, cells in self.lines:
            try:
                if any(cells[len(self.headings) :]):
                    raise UsageError("it has more cells than the heading; is a comma being used inside a number?")
                if cells[: len(self.headings)] != self.headings:  # files joined end to end repeat the heading
                    parsed.append(build({name: "".join(cells[at : at + 1]) for name, (at, _) in self.columns.items()}))
            except UsageError as error:
                raise Arc2LakeError(f"{self.location}, line {number}: {error}") from None
        return parsed

    def uses_decimal_comma(self) -> bool:
        """A comma is a decimal point if no number has a real one, and some number cannot be thousands."""
        cells = [
            cell
            for _, row in self.lines
            for name, (at, _) in self.columns.items()
            if name != "target"
            for cell in row[at : at + 1]
        ]
        return not any("." in cell for cell in cells) and any(
            "," in cell and not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell) for cell in cells
        )


def _text(location: Location) -> str:
    try:
        content = location.read(0, MOST_TABLE_BYTES + 1)
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"{location}: {cause_of(error)}") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Arc2LakeError(f"{location} is a workbook: save it as CSV")
    if len(content) > MOST_TABLE_BYTES:
        raise Arc2LakeError(f"{location} is larger than the limit of {MOST_TABLE_BYTES // 2**20} MB")
    text = unicodedata.normalize("NFKC", decode(content)).replace("−", "-")
    return re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text)


def _lines(text: str, delimiter: str) -> Iterator[_Line]:
    # A comment may hold a lone quotation mark, which would swallow the lines after it.
    plain = re.sub(r"(?m)^[ \t]*#.*$", "", io.StringIO(text, newline=None).read())
    reader = csv.reader(io.StringIO(plain), delimiter=delimiter, skipinitialspace=True, strict=True)
    for row in reader:
        cells = [re.sub(r'^="(.*)"$|^\'', r"\1", cell.strip()) for cell in row]
        if any(cells):
            yield _Line(reader.line_num, cells)


def _find_columns(
    headings: list[str], fields: Mapping[str, tuple[str, ...]], location: Location
) -> dict[str, tuple[int, str]]:
    columns: dict[str, tuple[int, str]] = {}
    for position, heading in enumerate(headings):
        word = re.sub(r"[^a-z0-9]", "", heading.lower())
        for field, names in fields.items():
            units = [
                word[len(name) :]
                for name in names
                if word.startswith(name) and word[len(name) :] in _UNITS.get(field, ("",))
            ]
            if (
                units
                and field in columns
                and {word, headings[columns[field][0]].lower()} != {"koitime0", "koi_time0bk"}
            ):
                raise Arc2LakeError(
                    f"{location} has two columns for {field}: {headings[columns[field][0]]!r} and {heading!r}"
                )
            if units:  # the Exoplanet Archive gives durations in hours
                columns[field] = position, "h" if word == "koiduration" else units[0]
    return columns


def _read_table(
    location: Location, text: str, required: Mapping[str, tuple[str, ...]], optional: Mapping[str, tuple[str, ...]]
) -> _Table | list[str]:
    """The table, under whichever delimiter gives a heading with every required field. Otherwise, the fields missing."""
    missing = list(required)
    for delimiter in ",;\t| ":
        lines = _lines(text, delimiter)
        table = None
        try:
            for _, headings in lines:
                columns = _find_columns(headings, {**required, **optional}, location)
                absent = [field for field in required if field not in columns]
                missing = min(missing, absent, key=len)
                if not absent:
                    table = _Table(location, columns, headings, [], delimiter)
                    table.lines.extend(lines)
                    return table
        except csv.Error as error:
            if table:
                raise Arc2LakeError(f"{location}: a quotation mark is out of place ({error})") from None
    return missing


def _table(path: PathLike, required: Mapping[str, tuple[str, ...]], optional: Mapping[str, tuple[str, ...]]) -> _Table:
    location = Location.of(path)
    table = _read_table(location, _text(location), required, optional)
    if not isinstance(table, _Table):
        raise Arc2LakeError(
            f"{location} has no column {listing(table)}: it needs a heading line with {listing(required)}"
        )
    return table


def _real(field: str, cell: str, decimal_comma: bool) -> float:
    plain = cell.replace(",", ".") if decimal_comma else cell
    if re.fullmatch(r"\d{1,3}([, ']\d{3})+\.\d+", plain):
        plain = re.sub("[, ']", "", plain)
    if not _NUMBER.fullmatch(plain):
        hint = "; write it with a decimal point and no thousands separator" if "," in cell else ""
        raise UsageError(f"{field} {cell!r} is not a number{hint}" if cell else f"{field} is empty")
    if field == "epoch" and re.fullmatch(r"2\.\d{0,8}[eE]\+?0*6", plain):
        raise UsageError(f"epoch {cell!r} has been rounded by a spreadsheet; show all its digits before saving")
    return float(plain)


def whole_number(field: str, cell: str) -> int:
    match = re.fullmatch(
        r"(?:(?:KIC|kplr)[ _-]?)?(?:(\d{1,3}(?:[,. ']\d{3})+)|(\d+))(?:[.,]0{1,2})?", cell, re.IGNORECASE | re.ASCII
    )
    if not match or len(digits := re.sub(r"\D", "", match[1] or match[2])) > 15:
        raise UsageError(f"{field} {cell!r} is not a whole number" if cell else f"{field} is empty")
    return int(digits)


def read_ephemerides(path: PathLike) -> list[Ephemeris]:
    """Read a CSV table with the columns target, epoch, period and duration, any number of rows to a star.

    Epochs are BKJD or full BJD. Periods and durations are days, unless the heading says hours
    (`duration_hours`, `duration (h)`, or the Exoplanet Archive's `koi_duration`).
    """
    table = _table(path, _EPHEMERIS, {})
    decimal_comma = table.uses_decimal_comma()

    def build(row: dict[str, str]) -> Ephemeris:
        epoch, period, duration = (_real(field, row[field], decimal_comma) for field in ("epoch", "period", "duration"))
        period, duration = (
            period * _DAYS_IN[table.columns["period"][1]],
            duration * _DAYS_IN[table.columns["duration"][1]],
        )
        return Ephemeris(whole_number("target", row["target"]), epoch, period, duration)

    ephemerides = table.parse(build)
    if not ephemerides:
        raise Arc2LakeError(f"{table.location} has a heading but no ephemerides")
    if not table.columns["duration"][1] and min(one.duration for one in ephemerides) >= 1:
        warnings.warn(
            f"{table.location}: durations are read as days; if they are hours, call the column duration_hours",
            stacklevel=2,
        )
    return ephemerides


def read_cadence_ranges(path: PathLike) -> list[CadenceRange]:
    """Read a CSV table with the columns first and last and, optionally, target (empty for every star)."""

    def build(row: dict[str, str]) -> CadenceRange:
        target = whole_number("target", row.get("target") or "0")
        return CadenceRange(whole_number("first", row["first"]), whole_number("last", row["last"]), target)

    return _table(path, _RANGE, {"target": _TARGET}).parse(build)


def read_targets(path: PathLike) -> list[int]:
    """Read KIC numbers: one to a line, or the `target`, `kic` or `kepid` column of a table."""
    location = Location.of(path)
    text = _text(location)
    table = _read_table(location, text, {"target": _TARGET}, {})
    if not isinstance(table, _Table) or table.delimiter == " ":  # "KIC 757076" is a star, not a heading
        rows = enumerate(line.split("#")[0].strip(" \t,;\"'") for line in text.splitlines())
        lines = [_Line(number + 1, [cell]) for number, row in rows for cell in _targets_in(row)]
        table = _Table(location, {"target": (0, "")}, ["target"], lines, ",")
    if not (targets := table.parse(lambda row: whole_number("target", row["target"]))):
        raise Arc2LakeError(f"{location} lists no targets")
    return targets


def _targets_in(line: str) -> list[str]:
    """Several numbers may share a line, unless they could be the thousands of one."""
    several = re.split(r"[,;\s]+", line)
    return several if all(re.fullmatch(r"\d{4,}", cell) for cell in several) else [line] * bool(line)
