"""The columns of users' tables: their headings, their units, and the numbers in their cells."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple, TypeVar

from arc2lake.archive import text
from arc2lake.archive.text import Line, Sheet
from arc2lake.arguments import CATALOG_NAMES, PLANET, STAR_PREFIX, Target, catalog_of, without_planet
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.missions import CATALOGS, DEFAULT_PRODUCT, catalog_with
from arc2lake.storage import Location, PathLike

T = TypeVar("T")
Names = Mapping[str, tuple[str, ...]]
Cells = dict[str, str]
# Doubts that touch more of a table's rows than this are about the whole column.
MOST_DOUBTFUL = 0.1
MOST_QUOTED = 60  # characters

# Headings, in lower case and without punctuation. Of a catalogue's two forms of one value, the first is taken.
STAR = {"target": ("target", "targetid", *DEFAULT_PRODUCT.catalog.headings)}
STAR |= {one.name.lower(): one.headings for one in CATALOGS.values() if one != DEFAULT_PRODUCT.catalog and one.headings}
_CATALOG_OF_HEADING = {heading: one.name for one in CATALOGS.values() for heading in one.headings}
# The headings of the first eclipse's width: in Kepler's catalogue, and in TESS-EB as MAST and VizieR serve it.
ECLIPSE_WIDTHS = ("pwidth", "primwidthpf", "primwidth2g", "wppf", "wp2g")
_IMPLIED_UNITS = dict.fromkeys(("koiduration", "tceduration", "pltrandur", "transitdurationvalue"), "h")
_IMPLIED_UNITS |= dict.fromkeys(ECLIPSE_WIDTHS, "phase")
_IMPLIED_UNITS |= {"bjd0": "rjd", "tcetime0bt": "btjd"}
_FORM = re.compile(r"(bk|bt|pf|2g)$")  # ends the names under which a catalogue gives one value twice
_LAST_RESORTS = ("midpoint", "transitmidpoint", "per", "transitduration")  # where a table has no plainer name
_NOTES = re.compile(r"note|comment|remark")
_IN_A_DAY = {1: ("", "d", "day", "days"), 24: ("h", "hr", "hrs", "hour", "hours"), 1440: ("min", "mins", "minutes")}
DAYS_IN = {name: 1 / count for count, names in _IN_A_DAY.items() for name in names}
DAYS_IN |= dict.fromkeys(("s", "sec", "seconds"), 1 / 86400) | dict.fromkeys(("yr", "years"), 365.25)
_EPOCH_UNIT = re.compile(r"(|d|days?|rjd|bkjd|btjd|tb?jd|b?mjd|bjd(tdb)?(24\d{5})?)(d|days)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_STAR_NUMBER = rf"(?:{STAR_PREFIX}[ _-]?\d{{3,}}|\d{{5,11}})(?:\.0*)?"
_NAMED_STAR = re.compile(rf"{STAR_PREFIX}[ _-]?\d+{PLANET}")
_NAME = "name"  # how the fields of the columns that may hold such a name begin
_HEADING_OF_NAMES = re.compile(r".*name|object|star|host|candidate|planet|id")
NOTED_ZERO = re.compile(r"JD[\W_]?(?:TDB)?\W? *(?:[-−–]|minus) *(2,?4\d\d,?\d{3})(?!\d|\.\d*[1-9])", re.I)
_NOTED_UNIT = re.compile(r"\[(.*?)\]|\((.*?)\)|(?:\bin(?: units of)?|[:=]) *([A-Za-z]+)")
ADD_NUMBERS = "add a column of those numbers, and call it kic, tic or epic. The archive's are tic_id and epic_hostname"
_STARTS_WITH_A_STAR = re.compile(rf"\W*{_STAR_NUMBER}(?![\w./-])")


class Ambiguous(UsageError):
    """A value that could mean two things."""


class Nameless(UsageError):
    """A row that gives its star no number. A catalogue may have many, and they cast no doubt on the others."""


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= MOST_QUOTED else f"{cell[:MOST_QUOTED]}…")


class Column(NamedTuple):
    position: int
    name: str
    unit: str


def word_of(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


def _is_unit_of(field: str, unit: str) -> bool:
    if field == "epoch":
        return bool(_EPOCH_UNIT.fullmatch(unit))
    return unit in (DAYS_IN if field in ("period", "duration") else ("",))


def _candidates(headings: list[str], field: str, names: tuple[str, ...]) -> list[Column]:
    """In the order of the names. MIT's headings end in "Value"."""
    words = [word_of(heading).removesuffix("value") for heading in headings]
    return [
        Column(position, name, word.removeprefix(name))
        for name in names
        for position, word in enumerate(words)
        if word.startswith(name) and _is_unit_of(field, word.removeprefix(name))
    ]


def is_named_star(cell: str) -> bool:
    """Such as "EPIC 201367065" or "EPIC 201367065 b"."""
    return bool(_NAMED_STAR.fullmatch(text.cleaned(cell)))


def heads_names(heading: str) -> bool:
    return bool(_HEADING_OF_NAMES.fullmatch(word_of(heading)))


def _numbers_the_rows(sheet: Sheet, column: Column) -> bool:
    """As under "Target #", or under "Target" beside a column that has the stars' numbers."""
    if column.name != "target":
        return False
    rows = [line.cells for line in islice(sheet.lines, text.MOST_PROBED)]
    cells = [text.cleaned(row[column.position]) for row in rows if column.position < len(row)]
    if not cells or not all(re.fullmatch(r"\d{1,4}\.?", cell) for cell in cells):
        return False
    has_other = any(word_of(heading) in _CATALOG_OF_HEADING for heading in sheet.headings)
    has_other |= all(any(map(is_named_star, row)) for row in rows)
    return "#" in sheet.headings[column.position] or (has_other and cells != ["0"] * len(cells))


def _columns(sheet: Sheet, fields: Names, location: Location) -> dict[str, Column]:
    """Those of the `fields`, and those that say which star a row is for."""
    columns = {}
    for field, names in {**fields, **STAR}.items():
        found = _candidates(sheet.headings, field, names)
        found = [one for one in found if field not in STAR or not _numbers_the_rows(sheet, one)]
        found = [one for one in found if one.name not in _LAST_RESORTS] or found
        for other in found[1:]:
            if not _are_one_value(sheet, field, found[0], other):
                first, second = (sheet.headings[at] for at in sorted((found[0].position, other.position)))
                raise Arc2LakeError(f"{location} has two columns for {field}: {quoted(first)} and {quoted(second)}")
        if found:
            columns[field] = found[0]
    taken = {column.position for column in columns.values()}
    for position, heading in enumerate(sheet.headings):
        if position not in taken and heads_names(heading):
            columns[f"{_NAME}{position}"] = Column(position, word_of(heading), "")
    return columns


def _are_one_value(sheet: Sheet, field: str, one: Column, other: Column) -> bool:
    """Two forms or two units of one value, or the two copies of a star's number that joining tables leaves."""
    if one.position == other.position:
        return True
    if field in STAR:
        rows = (line.cells for line in sheet.lines if len(line.cells) > max(one.position, other.position))
        pairs = ([re.findall(r"[1-9]\d*", row[at])[:1] for at in (one.position, other.position)] for row in rows)
        return all(not second or first == second for first, second in pairs)
    if one.name == other.name:
        return bool(one.unit and other.unit and one.unit != other.unit)
    return _FORM.sub("", one.name) == _FORM.sub("", other.name)


class Table(NamedTuple):
    location: Location
    sheet: Sheet
    columns: dict[str, Column]

    @property
    def names_stars(self) -> bool:
        return any(field in STAR or field.startswith(_NAME) for field in self.columns)

    def numbers_in(self, row: Cells) -> list[Target]:
        """The numbers that a row gives its star, each with its catalog if the cell or the heading names one.

        A name such as "EPIC 201367065 b" counts for a catalogue that has no column. Empty if the row has no number.
        """
        found: list[Target] = []
        errors = []
        for field in (field for field in STAR if not is_blank(row.get(field, ""))):
            try:
                found.append(target_in(row[field], _CATALOG_OF_HEADING.get(self.columns[field].name, "")))
            except UsageError as error:
                errors.append(error)
        if errors and not found:
            raise errors[0]
        for cell in (cell for field, cell in row.items() if field.startswith(_NAME) and is_named_star(cell)):
            if (own := target_in(cell, "")).catalog not in {one.catalog for one in found}:
                found.append(own)
        # Beside another number, 0 means none, and a bare copy of that number says no more than it does.
        named = {one.number for one in found if one.catalog}
        return [one for one in found if one.catalog or (one.number and one.number not in named)] or found[:1]

    def stars(self, row: Cells) -> list[Target]:
        """The same, for a row that must have one."""
        if not (found := self.numbers_in(row)):
            raise Nameless(self.lack_of_number(row))
        return found

    def lack_of_number(self, row: Cells) -> str:
        name = next((cell for field, cell in row.items() if field.startswith(_NAME) and cell), "")
        if re.fullmatch(_STAR_NUMBER, without_planet(name)):
            return f"the heading above {quoted(name)} names no catalogue; call it kic, tic or epic"
        return f"{quoted(name)} is no {CATALOG_NAMES} number; {ADD_NUMBERS}" if name else "target is empty"

    def cells(self, line: Line) -> Cells:
        count = len(line.cells)
        return {field: text.cleaned(line.cells[at]) if at < count else "" for field, (at, _, _) in self.columns.items()}

    def stated_unit(self, field: str) -> str:
        """In the format's own place for it, in the heading, or in a comment."""
        position, _, in_heading = self.columns[field]
        declared = word_of(self.sheet.units[position])
        if not _is_unit_of(field, declared):
            raise Arc2LakeError(
                f"{self.location}: the unit of {field}, {quoted(self.sheet.units[position])}, is not understood"
            )
        # Days do not say from when.
        units = (unit for unit in (declared, in_heading, *self._noted_units(field)) if _is_unit_of(field, unit))
        return next((unit for unit in units if unit and not (field == "epoch" and unit in _IN_A_DAY[1])), "")

    def _noted_units(self, field: str) -> Iterator[str]:
        """As in "COLUMN pl_trandur: Transit Duration [days]", or "period in days, duration in hours"."""
        own, *others = (
            rf"(?<!\w){re.escape(self.sheet.headings[self.columns[one].position])}s?(?!\w)"
            for one in (field, *self.columns.keys() - {field})
        )
        for comment in self.sheet.comments:
            if described := re.match(r"\W*COLUMN +(\S+):(.*)", comment):
                about = described[2] if re.fullmatch(own, described[1]) else ""
            elif named := re.search(own, comment, re.I):
                about = re.split("|".join(others), comment[named.end() :], flags=re.I)[0]
            else:
                continue
            yield from (f"bjd{word_of(zero)}" for zero in NOTED_ZERO.findall(about))
            yield from (word_of("".join(parts)) for parts in _NOTED_UNIT.findall(about))

    def implied_unit(self, field: str) -> str:
        """That of a catalogue's column with this heading."""
        position, name, _ = self.columns[field]
        return _IMPLIED_UNITS.get(word_of(self.sheet.headings[position])) or _IMPLIED_UNITS.get(name, "")

    def unit(self, field: str) -> str:
        return self.stated_unit(field) or self.implied_unit(field)

    def parse(
        self, build: Callable[[Cells], T], needed: int = 0
    ) -> tuple[list[tuple[int, T]], list[tuple[Line, UsageError]]]:
        """What each sound row gives, with its number, and what is wrong with each of the others.

        A row must have `needed` cells, though they may be empty.
        """
        parsed = []
        odd = []
        width = len(self.sheet.headings)
        # Split at spaces, a last column of notes has any number of cells.
        ends_in_words = self.sheet.is_aligned and bool(_NOTES.match(word_of(self.sheet.headings[-1])))
        for line in self.sheet.lines:
            try:
                if len(line.cells) > width and not ends_in_words and any(map(str.strip, line.cells[width:])):
                    raise Ambiguous("it has more cells than the heading; is a comma being used inside a number?")
                if len(line.cells) < (width - ends_in_words if self.sheet.is_aligned else needed):
                    raise UsageError("it has fewer cells than the heading")
                cells = self.cells(line)
                if any(cell.startswith('"') for cell in cells.values()):
                    raise Ambiguous("a quotation mark is out of place")
                parsed.append((line.number, build(cells)))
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

    def uses_decimal_comma(self, fields: Names) -> bool:
        """A comma is a decimal point if no number has a real one, and some number cannot be thousands."""
        is_decimal = False
        for cells in map(self.cells, self.sheet.lines):
            for cell in (cells[field] for field in fields):
                if "." in cell:
                    return False
                is_decimal |= "," in cell and not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell)
        return is_decimal


def find_list(location: Location, content: str) -> Table | None:
    """A table that has a column of stars. One word could be in any note, so no heading is sought below a star."""

    def is_heading(cells: list[str]) -> bool:
        has_names = len(cells) > 1 and any(map(heads_names, cells))
        return _are_words(cells) and (has_names or any(_candidates(cells, *one) for one in STAR.items()))

    if not (sheet := text.find_sheet(location, content, is_heading, _STARTS_WITH_A_STAR.match)):
        return None
    columns = _columns(sheet, {}, location)
    if sheet.is_aligned and _has_stars_elsewhere(sheet, {column.position for column in columns.values()}):
        raise Arc2LakeError(
            f"{location}: {quoted(' '.join(sheet.headings))} could be a heading, or a note above the stars. "
            "Separate the columns with commas, or remove that line."
        )
    return Table(location, sheet, columns)


def _has_stars_elsewhere(sheet: Sheet, named: set[int]) -> bool:
    """Whether stars' numbers fill a column that is not `named` as theirs, and the heading does not account for it."""
    rows = [line.cells for line in islice(sheet.lines, text.MOST_PROBED)]
    columns = range(len(sheet.headings))
    starlike = {at for at in columns if all(re.fullmatch(r"\d{6,11}", row[at]) for row in rows if at < len(row))}
    return bool(starlike - named) and (len(starlike) == len(columns) or not starlike & named)


def read_table(path: PathLike, required: Names, optional: Names, needs: str) -> Table:
    location = Location.of(path)
    missing = list(required)  # from the likeliest heading

    def is_heading(cells: list[str]) -> bool:
        nonlocal missing
        if not _are_words(cells):
            return False
        absent = [field for field, names in required.items() if not _candidates(cells, field, names)]
        missing = min(missing, absent, key=len)
        return not absent

    if not (sheet := text.find_sheet(location, text.read(location), is_heading, lambda _: False)):
        lacking = listing(missing or required)
        raise Arc2LakeError(f"{location} has no column {lacking}: it needs a heading line with {needs}")
    return Table(location, sheet, _columns(sheet, {**required, **optional}, location))


def _are_words(cells: list[str]) -> bool:
    return not any(_NUMBER.fullmatch(cell) or re.fullmatch(_STAR_NUMBER, cell) for cell in cells)


def real(field: str, cell: str, decimal_comma: bool) -> float:
    if cell.replace(".", "", 1).isdecimal():  # as nearly all are
        return float(cell)
    plain = cell.replace(",", ".") if decimal_comma else cell
    if re.fullmatch(r"\d{1,3}([, ']\d{3})+\.\d+", plain):
        plain = re.sub("[, ']", "", plain)
    if "," in plain:
        raise Ambiguous(
            f"{field} {quoted(cell)} is not a number; write it with a decimal point and no thousands separator"
        )
    if not _NUMBER.fullmatch(plain):
        raise UsageError(f"{field} {quoted(cell)} is not a number" if cell else f"{field} is empty")
    if field == "epoch" and re.fullmatch(r"2\.\d{0,8}[eE]\+?0*6", plain):
        raise Ambiguous(f"epoch {quoted(cell)} has been rounded by a spreadsheet; show all its digits before saving")
    return float(plain)


def is_blank(cell: str) -> bool:
    """Whether it is empty, or holds a word by which catalogues say so."""
    return cell.lower() in ("", "nan", "null", "none", "na", "n/a", "-", "--")


def whole_number(field: str, cell: str) -> int:
    if cell.isdecimal() and len(cell) <= 15:
        return int(cell)
    if power := re.fullmatch(r"\d\.(\d+)[eE]\+?(\d\d?)", cell):  # numpy.savetxt's, or a spreadsheet's
        if int(power[2]) <= min(14, len(power[1])) and float(cell).is_integer():
            return int(float(cell))
        raise Ambiguous(f"{field} {quoted(cell)} is not a whole number with all its digits")
    pattern = f"(?:{STAR_PREFIX}[ _-]?)?" + r"(?:(\d{1,3}(?:[,. ']\d{3})+)|(\d+))(?:[.,]0{1,2}|\.0{4,})?"
    match = re.fullmatch(pattern, cell, re.IGNORECASE | re.ASCII)
    if not match or len(digits := re.sub(r"\D", "", match[1] or match[2])) > 15:
        raise UsageError(f"{field} {quoted(cell)} is not a whole number" if cell else f"{field} is empty")
    return int(digits)


def target_in(cell: str, catalog: str) -> Target:
    """The cell's own prefix wins over the `catalog` of its column. The number 0 stands for every star of any."""
    number = whole_number("target", cell := without_planet(cell))
    return Target(number, (catalog_of(cell) or catalog_with(number, catalog)) if number else "")
