"""Tables of cadence ranges, and lists of targets."""

import re

from arc2lake.archive import text
from arc2lake.archive.columns import (
    ADD_NUMBERS,
    STAR,
    Ambiguous,
    Cells,
    Column,
    Nameless,
    Table,
    find_list,
    heads_names,
    is_named_star,
    quoted,
    read_table,
    real,
    whole_number,
    word_of,
)
from arc2lake.archive.text import Line, Sheet
from arc2lake.arguments import CATALOG_NAMES, STAR_PREFIX, Target, position_of
from arc2lake.errors import Arc2LakeError
from arc2lake.settings import CadenceRange
from arc2lake.storage import Location, PathLike

_RANGE = {"first": ("first", "start", "firstcadence"), "last": ("last", "end", "lastcadence")}
_POSITION = {
    "ra": ("ra", "radeg", "raj2000", "raobj", "raicrs", "rightascension"),
    "dec": ("dec", "decdeg", "dej2000", "decj2000", "decobj", "deicrs", "dedeg", "declination"),
}
_DEGREES = ("", "deg", "degree", "degrees")
_STAR_AMONG_CELLS = re.compile(rf"(?<![^,;\s\"|])({STAR_PREFIX}[ _-]?\d{{4,}}|\d{{6,13}})(?:\.0\d)?(?![^,;\s\"|])")
_LIKE_A_STAR = re.compile(rf"\d{{6,11}}|({STAR_PREFIX}|KOI|Kepler|TOI)\W?\d+")


def read_cadence_ranges(path: PathLike) -> list[CadenceRange]:
    """Read a table with the columns first and last and, optionally, target (empty for every star)."""

    def build(row: Cells) -> list[CadenceRange]:
        first = whole_number("first", row["first"])
        last = whole_number("last", row["last"])
        targets = table.stars(row) if any(map(row.get, STAR)) else [Target(0)]
        return [CadenceRange(first, last, target.number, target.catalog) for target in targets]

    table = read_table(path, _RANGE, {}, "first and last")
    known = {table.columns[field].position for field in _RANGE}
    for at, heading in enumerate(table.sheet.headings) if not table.columns.keys() & STAR else ():
        cells = [text.cleaned(line.cells[at]) for line in table.sheet.lines if at < len(line.cells) and at not in known]
        is_named = re.search(r"star|obj|kic|kep|koi|toi|targ|host|name|source|^id$", word_of(heading))
        if cells and (is_named or any(map(_LIKE_A_STAR.fullmatch, cells))):
            raise Arc2LakeError(
                f"{table.location}: the column {quoted(heading)} may name stars. "
                f"If it holds {CATALOG_NAMES} numbers, call it target; if the ranges are for every star, remove it."
            )
    parsed, odd = table.parse(build)
    table.skip(odd, len(parsed))
    return [one for _, found in parsed for one in found]


def read_targets(path: PathLike) -> list[Target]:
    """Read stars' numbers: one to a line, or a column of a table, such as `target`, `kic`, `kepid` or `tic`."""
    return read_targets_and_positions(path)[0]


def read_targets_and_positions(path: PathLike) -> tuple[list[Target], dict[Target, tuple[float, float]]]:
    """The stars, and the positions of those that the table gives one."""
    location = Location.of(path)
    content = text.read(location)
    table = find_list(location, content) or _without_heading(location, content)
    if not table.names_stars:
        raise Arc2LakeError(f"{location} has no column of {CATALOG_NAMES} numbers: {ADD_NUMBERS}")
    parsed, odd = table.parse(table.stars)
    odd = [(line, error if isinstance(error, Nameless) else Ambiguous(str(error))) for line, error in odd]
    table.skip(odd, len(parsed), doubtful=Ambiguous)
    if not parsed:
        raise Arc2LakeError(f"{location} lists no targets")
    return [target for _, found in parsed for target in found], _positions_in(table)


def _positions_in(table: Table) -> dict[Target, tuple[float, float]]:
    """They are only of use for cutouts, so a table whose positions cannot be read still gives its stars."""
    words = [word_of(heading) for heading in table.sheet.headings]
    found = {
        field: next((words.index(name) for name in names if name in words), None) for field, names in _POSITION.items()
    }
    columns = {field: Column(at, field, "") for field, at in found.items() if at is not None}
    if len(columns) < len(_POSITION) or any(
        word_of(table.sheet.units[one.position]) not in _DEGREES for one in columns.values()
    ):
        return {}
    table = table._replace(columns=table.columns | columns)
    comma = table.uses_decimal_comma(_POSITION)

    def build(row: Cells) -> tuple[list[Target], tuple[float, float]]:
        return table.stars(row), position_of([_degrees(field, row[field], comma) for field in _POSITION])

    parsed, _ = table.parse(build)
    return {target: position for _, (targets, position) in parsed for target in targets}


def _degrees(field: str, cell: str, decimal_comma: bool) -> float:
    """In three parts, a right ascension is in hours."""
    if not (parts := re.fullmatch(r"([+-]?)(\d\d?)[: hd](\d\d?)[: m](\d\d?(?:\.\d*)?)s?", cell)):
        return real(field, cell, decimal_comma)
    size = sum(float(part) / 60**at for at, part in enumerate(parts.groups()[1:]))
    return size * (15 if field == "ra" else -1 if parts[1] == "-" else 1)


def _without_heading(location: Location, content: str) -> Table:
    """With no columns, if its first line has several and names no star, as a heading that is not known would."""
    rows = [(number, line) for number, line in enumerate(content.split("\n"), 1) if not text.is_comment(line)]
    lines = [Line(number, [cell]) for number, line in rows for cell in _targets_in(line)]
    first = lines[0].cells[0] if lines else ""
    if heads_names(first) and any(is_named_star(line.cells[0]) for line in lines):
        return Table(location, Sheet([first], [""], lines[1:]), {"name": Column(0, "name", "")})
    is_heading = re.search(r"[,;|\t]", first) and not re.search(r"\d{3}", first)
    is_heading = is_heading and all(re.search(r"[,;|\t]", line) for _, line in rows if line.strip())
    return Table(location, Sheet(["target"], [""], lines), {} if is_heading else {"target": Column(0, "target", "")})


def _targets_in(line: str) -> list[str]:
    """Several numbers may share a line, unless they could be the thousands of one. So may a star and other cells."""
    line = re.sub(r"(?<=.)#.*", "", line.strip()).strip(" \t,;\"'")
    several = re.split(r"[,;\s]+", line)
    if all(re.fullmatch(r"\d{4,}|\d{6,}\.0\d|\d\.\d+[eE]\+0[5-9]", cell) for cell in several):
        return several
    stars = _STAR_AMONG_CELLS.findall(line)
    return stars if len(stars) == 1 else [line] if line else []
