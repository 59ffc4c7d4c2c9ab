"""Find the heading and the cells of a user's table, however it was saved. What they mean is for `tables`."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, product, takewhile
from typing import Any, NamedTuple

from arc2lake.errors import Arc2LakeError
from arc2lake.storage import ABOUT_THE_FILE, Location, cause_of

MOST_BYTES = 256 * 2**20
MOST_TITLE_LINES = 50
MOST_PROBED = 1000  # rows that are looked at to judge a heading
_SPREADSHEET_ERROR = re.compile(r"#(N/A|N/V|NV|[A-Z/0]+[!?])")
_DELIMITERS = ",;\t|"
_SPACES = " "


class Line(NamedTuple):
    number: int
    cells: Sequence[str]  # not yet `cleaned`


class Sheet(NamedTuple):
    headings: list[str]
    units: list[str]  # where the format has a place for them
    lines: Iterable[Line]
    is_aligned: bool = False  # split at spaces, so that an empty cell shifts the rest
    comments: Sequence[str] = ()  # those above the heading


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


def read(location: Location) -> str:
    try:
        is_too_large = bool(location.read(MOST_BYTES, MOST_BYTES + 1)) if not location.is_http else False
        content = b"" if is_too_large else location.read(0, MOST_BYTES + 1)
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"{location}: {cause_of(error)}") from None
    if is_too_large or len(content) > MOST_BYTES:
        raise Arc2LakeError(f"{location} is larger than the limit of {MOST_BYTES // 2**20} MB")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Arc2LakeError(f"{location} is a workbook: save it as CSV")
    if content.startswith((b"SIMPLE  =", b"\x1f\x8b", b"<?xml", b"PAR1")):
        raise Arc2LakeError(f"{location} is a FITS, VOTable, Parquet or gzipped file: save it as plain CSV or ECSV")
    text = decode(content).replace("\x1a", "")
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFKC", text).replace("−", "-"))
    return io.StringIO(text, newline=None).read() if "\r" in text else text


def cleaned(cell: str) -> str:
    """Without the marks by which spreadsheets keep a number as text."""
    cell = cell.strip()
    return re.sub(r'^="(.*)"$|^\'', r"\1", cell) if cell[:1] in ("=", "'") else cell


def is_comment(line: str) -> bool:
    start = line.lstrip(" \t")
    return start.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(start)


def find_sheet(
    location: Location, text: str, is_heading: Callable[[list[str]], bool], is_data: Callable[[str], object]
) -> Sheet | None:
    """The table below the first line that passes for a heading. No heading can follow a line that `is_data`.

    Any sentence splits at its spaces, so spaces are the delimiter only if no other gives a heading.
    """
    lines = text.split("\n")
    if text.startswith("# %ECSV") or _is_ipac(lines):
        typed = _read_with_astropy(location, lines)
        return typed if is_heading(typed.headings) else None
    # A comment may hold a lone quotation mark, which would swallow the lines after it.
    plain = ["" if line[:1] in "#` \t" and is_comment(line) else line for line in lines]
    filled = list(islice((at for at, line in enumerate(plain) if line.strip()), MOST_TITLE_LINES))
    # The first line may be a title that starts with a date, if the next has a delimiter that it lacks.
    has_title = len(filled) > 1 and any(one in plain[filled[1]] and one not in plain[filled[0]] for one in ",;|")
    above_data = takewhile(lambda at: (has_title and at == filled[0]) or not is_data(plain[at]), filled)
    candidates = [(at, plain[at]) for at in above_data]
    # The heading may also be the last comment.
    comments = [at for at in range(filled[0] if filled else len(lines)) if lines[at].strip("#-= \t")]
    candidates += [(at, lines[at].lstrip("# \t")) for at in comments[-1:]]
    for delimiters in (_DELIMITERS, _SPACES):
        for (at, line), delimiter in product(candidates, delimiters):
            heading = _cells_of(line, delimiter)
            if is_heading([cleaned(cell) for cell in heading]):
                rows = _Rows(plain, delimiter, at + 1, heading)
                if delimiter != _SPACES or _is_aligned(line, rows, is_heading):
                    return _sheet_of(rows)._replace(comments=[one for one in lines[:at] if is_comment(one)])
    return None


def _is_aligned(line: str, rows: "_Rows", is_heading: Callable[[list[str]], bool]) -> bool:
    """Whether a line that names a column heads a table split at spaces, and is not a title or a row of another."""
    below = [list(row.cells) for row in islice(rows, MOST_PROBED)]
    if re.search(r"[,;|]", re.sub(r"[(\[].*?[)\]]", "", line)) or not below or is_heading(below[0]):
        return False
    return any(len(cells) == len(rows.heading) for cells in below)


@dataclass(frozen=True)
class _Rows:
    """Split as they are asked for, since holding every cell of a wide catalogue doubles the time."""

    lines: list[str]
    delimiter: str
    start: int
    heading: list[str]  # which files joined end to end repeat

    def __iter__(self) -> Iterator[Line]:
        return (line for line in self.with_rules() if line.cells != self.heading and not _is_rule(line.cells))

    def with_rules(self) -> Iterator[Line]:
        start = self.start
        while start < len(self.lines):
            reader = _reader((self.lines[at] for at in range(start, len(self.lines))), self.delimiter)
            done = start
            try:
                for cells in reader:
                    done = start + reader.line_num
                    if any(cells):
                        yield Line(done, cells)
                return
            except csv.Error:
                yield Line(done + 1, _split_loosely(self.lines[done], self.delimiter))
                start = done + 1


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == _SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _cells_of(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line], delimiter), [])
    except csv.Error:
        return _split_loosely(line, delimiter)


def _split_loosely(line: str, delimiter: str) -> list[str]:
    """For notes with arcseconds in them: a quotation mark counts only at each end of a cell."""
    between = re.escape(delimiter)
    cells = re.findall(rf'{between} *(?:"(.*?)"(?= *{between}|$)|([^{between}]*))', delimiter + line.strip(" "))
    return [quoted or plain for quoted, plain in cells]


def _is_rule(cells: Sequence[str]) -> bool:
    return "--" in cells[0] + cells[len(cells) > 1] and not "".join(cells).strip("-: ")


def _sheet_of(rows: _Rows) -> Sheet:
    """VizieR puts a line of units, and then a rule, below the heading."""
    headings = [cleaned(cell) for cell in rows.heading]
    units = [""] * len(headings)
    first = list(islice(rows.with_rules(), 2))
    has_rule = len(first) == 2 and _is_rule(first[1].cells) and len(first[0].cells) == len(headings)
    if has_rule and not re.search(r"\d{3}", " ".join(first[0].cells)):
        units = [cleaned(cell) for cell in first[0].cells]
        rows = replace(rows, start=first[0].number)
    return Sheet(headings, units, rows, rows.delimiter == _SPACES)


def _is_ipac(lines: list[str]) -> bool:
    """Its rows, unlike its heading, have no bars."""
    start = [line for line in lines[:2000] if line.strip() and line[0] not in "\\#"][:5]
    return len(start) > 1 and start[0].startswith("|") and not start[-1].startswith("|")


def _read_with_astropy(location: Location, lines: list[str]) -> Sheet:
    from astropy.io import ascii as formats
    from astropy.time import Time

    is_ipac = not lines[0].startswith("# %ECSV")
    numbers = [at for at, line in enumerate(lines, 1) if line.strip() and line[0] not in ("\\#|" if is_ipac else "#")]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units that astropy does not know
            table = formats.read(lines, format="ipac" if is_ipac else "ecsv", guess=False)
    except (ValueError, TypeError, KeyError) as error:
        raise Arc2LakeError(f"{location} cannot be read as {'IPAC' if is_ipac else 'ECSV'}: {error}") from None
    units = []
    columns = []
    for column in table.itercols():
        is_time = isinstance(column, Time)
        units.append("bjd" if is_time else str(getattr(column, "unit", None) or ""))
        columns.append(column.tdb.jd if is_time else getattr(column, "value", column))
    as_text = cache(lambda at: ["" if value is None else str(value) for value in columns[at].tolist()])
    rows = enumerate(numbers[len(numbers) - len(table) :])
    return Sheet(table.colnames, units, [Line(number, _Cells(as_text, row, len(columns))) for row, number in rows])


class _Cells(Sequence[str]):
    """One row of typed columns, of which only the few that are used become text."""

    def __init__(self, column: Callable[[int], list[str]], row: int, count: int) -> None:
        self._column = column
        self._row = row
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, at: Any) -> Any:
        return self._column(at)[self._row]
