"""Just enough FITS to read keywords and binary tables from bytes, some forty times faster than astropy.

It is strict: what it does not understand, it refuses.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from arc2lake.errors import BadFile

BLOCK = 2880
CARD = 80
MAGIC = b"SIMPLE  ="
MOST_HEADER_BLOCKS = 200
MOST_ROWS = 500_000  # a sector of 100 days at 20 s

_END = b"END".ljust(CARD)
_CARDS = np.dtype([("keyword", "S8"), ("rest", "S72")])
_FIRST_PRINTABLE = 32  # subtracting it wraps the lower bytes round to high ones
_LAST_PRINTABLE = 126
_BAD_CHARACTERS = "a header holds characters that FITS does not allow"
_KEYWORD_CHARACTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_- "
_VALUE = re.compile(
    rb"= +(?:'((?:[^']|'')*)'|([+-]?\d+)|([+-]?(?:\d+\.?\d*|\.\d+)(?:[EDed][+-]?\d+)?)|([TF])|) *(?:/.*)?"
)
_COLUMN_STEMS = ("TTYPE", "TFORM", "TSCAL", "TZERO", "TNULL")
_LAYOUT_KEYWORD = re.compile(rf"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|({'|'.join(_COLUMN_STEMS)})\d+")
_FORM = re.compile(r"(\d*)([LXBIJKAEDCMPQ])(.*)")
_WIDTHS = {"L": 1, "X": 1 / 8, "B": 1, "I": 2, "J": 4, "K": 8, "A": 1, "E": 4, "D": 8, "C": 8, "M": 16, "P": 8, "Q": 16}
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}

Value = str | int | float | bool | None


class Header:
    def __init__(self, text: bytes) -> None:
        cards = np.frombuffer(text, _CARDS)["keyword"].tobytes()
        if (np.frombuffer(text, "u1") - _FIRST_PRINTABLE).max(initial=0) > _LAST_PRINTABLE - _FIRST_PRINTABLE:
            raise BadFile(_BAD_CHARACTERS)
        self._text = text
        self._keywords = cards
        self._offsets = _offsets(cards)

    def followed_by(self, other: "Header") -> "Header":
        """One header, in which this one's keywords count first."""
        return Header(self._text + other._text)

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._offsets

    def __iter__(self) -> Iterator[str]:
        return iter(self._offsets)

    def get(self, keyword: str) -> Value:
        """None for a keyword that is missing or blank."""
        at = self._offsets.get(keyword)
        return None if at is None else _parse(keyword, self._text[at + 8 : at + CARD])

    def text(self, keyword: str) -> str:
        value = self.get(keyword)
        return "" if value is None else str(value).strip()

    def number(self, keyword: str) -> float:
        """NaN for a keyword that is missing or blank."""
        value = self.get(keyword)
        if value is None or (isinstance(value, str) and not value.strip()):
            return math.nan
        try:
            number = float(value)
        except ValueError:
            raise BadFile(f"{keyword} is {value!r}, not a number") from None
        return math.nan if math.isnan(number) else number  # one kind of NaN, since rows are digested bit for bit

    def integer(self, keyword: str, default: int | None = None) -> int:
        if type(value := self.get(keyword)) is int and 0 <= value < 2**53:
            return value
        value = self.number(keyword)
        if math.isnan(value) and default is not None:
            return default
        if not (value.is_integer() and 0 <= value < 2**53):
            raise BadFile(f"{keyword} is {'missing' if math.isnan(value) else f'{value}, not a count'}")
        return int(value)

    def layout(self) -> bytes:
        """The cards that lay out its data. Most files of a span share them, and so all that follows from them."""
        return b"".join([self._text[cards] for cards in _layout_cards(self._keywords)])


@lru_cache(maxsize=4096)
def _parse(keyword: str, card: bytes) -> Value:
    match = _VALUE.fullmatch(card)
    if not match:
        raise BadFile(f"the value of {keyword} cannot be read")
    string, integer, real, logical = match.groups()
    if string is not None:
        return string.decode().replace("''", "'").rstrip()
    if integer or real:
        return int(integer) if integer else float(real.upper().replace(b"D", b"E"))
    return logical == b"T" if logical else None


@lru_cache(maxsize=64)
def _offsets(keywords: bytes) -> dict[str, int]:
    """Where each card starts, worked out once for all the files that have the same cards. The first of two counts."""
    if keywords.translate(None, _KEYWORD_CHARACTERS):
        raise BadFile(_BAD_CHARACTERS)
    return {keywords[at : at + 8].decode().rstrip(): 10 * at for at in reversed(range(0, len(keywords), 8))}


@lru_cache(maxsize=64)
def _layout_cards(keywords: bytes) -> list[slice]:
    """Where they are. Those that follow one another share a slice."""
    runs: list[slice] = []
    for at in sorted(at for keyword, at in _offsets(keywords).items() if _LAYOUT_KEYWORD.fullmatch(keyword)):
        runs.append(slice(runs.pop().start if runs and runs[-1].stop == at else at, at + CARD))
    return runs


@lru_cache(maxsize=64)
def _data_bytes(layout: bytes) -> int:
    header = Header(layout)
    axes = header.integer("NAXIS")
    bits = header.get("BITPIX")
    if axes > 99 or bits not in (8, 16, 32, 64, -32, -64):
        raise BadFile("a header's NAXIS or BITPIX is impossible")
    elements = math.prod(header.integer(f"NAXIS{axis + 1}") for axis in range(axes)) if axes else 0
    return abs(int(bits)) // 8 * header.integer("GCOUNT", 1) * (header.integer("PCOUNT", 0) + elements)


class Column(NamedTuple):
    offset: int
    dtype: str | None  # None unless it holds numbers
    repeat: int
    scale: float
    zero: float
    null: int | None  # the integer that stands for no value


@lru_cache(maxsize=64)
def _columns(layout: bytes) -> dict[str, Column]:
    header = Header(layout)
    if header.text("XTENSION") != "BINTABLE":
        return {}
    count = header.integer("TFIELDS")
    if count > 999 or (header.get("BITPIX"), header.get("NAXIS"), header.get("GCOUNT")) != (8, 2, 1):
        raise BadFile("a table's header is malformed")
    row_bytes = header.integer("NAXIS1")
    columns = {}
    offset = 0
    for n in range(count):
        name, form, scale, zero, null = (header.get(f"{stem}{n + 1}") for stem in _COLUMN_STEMS)
        match = _FORM.fullmatch(str(form).strip())
        if not match or (match[3] and match[2] not in "APQ") or isinstance(scale, str) or isinstance(zero, str):
            raise BadFile(f"the format of column {n + 1} cannot be read")
        repeat = int(match[1] or 1)
        name = str(name).strip().upper()
        if name in columns and name != "NONE":
            raise BadFile(f"two columns are called {name}")
        scale = 1.0 if scale is None else float(scale)
        null = null if type(null) is int and match[2] in "BIJK" else None
        columns[name] = Column(offset, _NUMBERS.get(match[2]), repeat, scale, float(zero or 0), null)
        offset += math.ceil(repeat * _WIDTHS[match[2]])
    if offset != row_bytes:
        raise BadFile(f"the columns fill {offset} bytes, but a row has {row_bytes}")
    return columns


@dataclass
class Unit:
    """A header, and the place of its data in the file."""

    header: Header
    layout: bytes
    file: bytes
    start: int
    stop: int

    @property
    def columns(self) -> dict[str, Column]:
        """Empty unless the unit is a binary table."""
        return _columns(self.layout)

    def table(self, *names: str) -> dict[str, np.ndarray]:
        """Those of the named columns that exist, as views of the file where they can be. Null values are NaN."""
        columns = self.columns
        rows = self.header.integer("NAXIS2")
        stride = self.header.integer("NAXIS1")
        if rows > MOST_ROWS:
            raise BadFile(f"a table has {rows:,} rows, beyond the limit of {MOST_ROWS:,}")
        self.check_whole()
        return {name: self._values(name, columns[name], rows, stride) for name in names if name in columns}

    def _values(self, name: str, column: Column, rows: int, stride: int) -> np.ndarray:
        offset, dtype, repeat, scale, zero, null = column
        if dtype is None or repeat != 1:
            raise BadFile(f"column {name} does not hold one number a row")
        values: np.ndarray = (
            np.ndarray(rows, dtype, self.file, self.start + offset, (stride,)) if rows else np.empty(0, dtype)
        )
        if null is not None and (values == null).any():
            values = np.where(values == null, np.nan, values)
        return values if (scale, zero) == (1, 0) else values.astype(float) * scale + zero

    def pair(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The two numbers of a column that has two a row, as astropy writes times."""
        column = self.columns[name]
        rows = self.header.integer("NAXIS2")
        stride = self.header.integer("NAXIS1")
        width = np.dtype(column.dtype).itemsize
        first, second = (column._replace(offset=column.offset + at * width, repeat=1) for at in (0, 1))
        return self._values(name, first, rows, stride), self._values(name, second, rows, stride)

    def image(self) -> np.ndarray:
        """The data of a unit that holds an image of two dimensions."""
        if self.header.text("XTENSION") != "IMAGE" or self.header.integer("NAXIS") != 2:
            raise BadFile("it has no aperture image")
        self.check_whole()
        bits = int(self.header.number("BITPIX"))
        dtype = "u1" if bits == 8 else f">{'if'[bits < 0]}{abs(bits) // 8}"
        return np.ndarray((self.header.integer("NAXIS2"), self.header.integer("NAXIS1")), dtype, self.file, self.start)

    def check_whole(self) -> None:
        if self.stop > len(self.file):
            raise BadFile(f"it is truncated: {len(self.file):,} bytes, where its headers need at least {self.stop:,}")


def units(file: bytes) -> Iterator[Unit]:
    """The file's units, one at a time, so that its first bytes are enough to tell what it is."""
    offset = 0
    while offset < len(file):
        opening = b"XTENSION=" if offset else MAGIC
        if not file.startswith(opening[: len(file) - offset], offset):
            raise BadFile(f"it is damaged or unfinished from byte {offset:,}" if offset else "it is not a FITS file")
        end = _find_end(file, offset)
        header = Header(file[offset:end])
        start = offset + _padded(end + CARD - offset)
        layout = header.layout()
        unit = Unit(header, layout, file, start, start + _padded(_data_bytes(layout)))
        yield unit
        unit.check_whole()
        offset = unit.stop


def has_keyword_like(stem: bytes, start_of_file: bytes) -> bool:
    """Whether a card could begin with `stem`. Nothing is parsed, so data may pass for one."""
    return stem in np.ndarray(len(start_of_file) // CARD, f"S{len(stem)}", start_of_file, 0, CARD).tobytes()


def _find_end(file: bytes, offset: int) -> int:
    limit = offset + MOST_HEADER_BLOCKS * BLOCK
    end = file.find(_END, offset, limit)
    while end >= 0 and (end - offset) % CARD:
        end = file.find(_END, end + 1, limit)
    if end < 0:
        raise BadFile("it is truncated inside a header" if len(file) < limit else "a header has no end")
    return end


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK
