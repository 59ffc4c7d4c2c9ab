"""The files of the index.

A segment holds the entries of some spans, in order of one field. It begins with a directory, which gives the spans,
each page's range of values and the entries' fields. The pages follow. So finding a star takes two small reads of a
segment, and every byte that is read has a checksum. A segment is named after its content, and never changes.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd

from arc2lake.lake import codec, legacy
from arc2lake.lake.index.entries import CORRECTED, FIELDS, PLACED, Entries, Fields, Layout, converted
from arc2lake.lake.ledger import manifest
from arc2lake.lake.store import INDEX, Lake

PAGE_ROWS = 2048
_SUFFIX = "v2"
_READABLE = (f".{_SUFFIX}", f".{legacy.INDEX_SUFFIX}")  # segments of any other format are left alone
_PART = ("part", "<u2")
_ZSTD = Zstd(1)


class Series(NamedTuple):
    """The segments that hold one kind of entry. A run's series has the name of the run."""

    name: str
    key: str = "target"
    dtype: np.dtype = CORRECTED

    @property
    def stored_dtype(self) -> np.dtype:
        return np.dtype([*self.dtype.descr, _PART])


BY_NUMBER = Series("_stars", "target", PLACED)
BY_DECLINATION = Series("_sky", "dec", PLACED)


class Part(NamedTuple):
    """One span's share of a segment."""

    node: str
    state: str
    rows: int
    layout: Layout | None


class Page(NamedTuple):
    lowest: float
    highest: float
    size: int
    checksum: int


class Intervals(NamedTuple):
    """Values of a series' key: from each of `lows` to its high, both included. They are in order and do not overlap."""

    lows: np.ndarray
    highs: np.ndarray

    def meet(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(self.highs, lowest) < np.searchsorted(self.lows, highest, "right"))


@dataclass(frozen=True)
class Segment:
    """Reading one raises DamageError if it is damaged, or has been merged into another since it was listed."""

    lake: Lake
    name: str  # series.digest.size of the directory.format

    @property
    def key(self) -> str:
        return f"{INDEX}/{self.name}"

    @property
    def series(self) -> Series:
        name = self.name.rsplit(".", 3)[0]
        return next((one for one in (BY_NUMBER, BY_DECLINATION) if one.name == name), Series(name))

    @cached_property
    def _directory(self) -> tuple[list[Part], list[Page], list[int], Fields]:
        _, digest, size, _ = self.name.rsplit(".", 3)
        data = self.lake.read(self.key, 0, int(size))
        if data is None or manifest.digest(data) != digest:
            raise self.lake.damaged(self.key, "it is missing or fails its checksum")
        parts, pages, *stated = json.loads(data)
        outcomes, cubes = stated or legacy.INDEX_FIELDS
        parts = [Part(node, state, rows, _layout(layout)) for node, state, rows, layout in parts]
        pages = [Page(*fields) for fields in pages]
        starts = list(accumulate((page.size for page in pages), initial=int(size)))
        return parts, pages, starts, Fields(tuple((name, kind) for name, kind in outcomes), tuple(cubes))

    @property
    def parts(self) -> list[Part]:
        return self._directory[0]

    @property
    def pages(self) -> list[Page]:
        return self._directory[1]

    def read_pages(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        starts, fields = self._directory[2:]
        ours = self.series.stored_dtype
        stored = np.dtype([*fields.dtype.descr, _PART]) if self.series.dtype == CORRECTED else ours
        pieces = self.lake.read_ranges([(self.key, starts[number], starts[number + 1]) for number in numbers])
        for number, data in zip(numbers, pieces, strict=True):
            if len(data) != self.pages[number].size or codec.checksum(data) != self.pages[number].checksum:
                raise self.lake.damaged(self.key, "it is missing or fails its checksum")
            rows = np.frombuffer(_ZSTD.decode(data), stored)
            yield rows if stored is ours or fields == FIELDS else converted(rows, fields, ours)

    def find(self, parts: Sequence[int], wanted: Intervals | None) -> list[np.ndarray]:
        """The wanted rows of each of these parts, in order of the key."""
        series = self.series
        numbers = np.arange(len(self.pages))
        if wanted and self.pages:
            numbers = numbers[wanted.meet(*np.array([page[:2] for page in self.pages]).T)]
        kept = [np.empty(0, series.stored_dtype)]
        for page in self.read_pages(numbers.tolist()):
            is_kept = np.isin(page["part"], parts)
            kept.append(page[is_kept & wanted.meet(page[series.key], page[series.key]) if wanted else is_kept])
        rows = _joined(kept)
        del kept  # a whole segment takes 230 MB
        rows = rows.take(np.argsort(rows["part"], kind="stable"))
        bounds = np.searchsorted(rows["part"], np.arange(len(self.parts) + 1))
        return [rows[bounds[part] : bounds[part + 1]][list(series.dtype.names or ())] for part in parts]


def _layout(fields: list[Any] | None) -> Layout | None:
    return Layout(*fields)._replace(cubes=tuple(fields[-1])) if fields else None


def listed(lake: Lake, series: Series | None = None) -> list[Segment]:
    names = (name for name in lake.names(INDEX) if name.count(".") >= 3 and name.endswith(_READABLE))
    segments = [Segment(lake, name) for name in names if name.split(".")[-2].isdecimal()]
    return [segment for segment in segments if series is None or segment.series.name == series.name]


def write(lake: Lake, series: Series, new: Mapping[str, Entries], merged: Sequence[tuple[Segment, list[int]]]) -> str:
    """Write a segment with the `new` entries, by node, and the numbered parts of other segments. Returns its name."""
    # A star with no position has no place in the order of declination.
    placed = {node: _where(one.stars, np.isfinite(one.stars[series.key])) for node, one in new.items()}
    parts = [Part(node, one.state, placed[node].size, one.layout) for node, one in new.items()]
    pieces = list(placed.values())
    for segment, numbers in merged:
        parts += [segment.parts[number] for number in numbers]
        pieces += segment.find(numbers, None) if numbers else []
    stars = _joined([pieces.pop(0).astype(series.dtype, copy=False) for _ in parts])
    part_of = np.repeat(np.arange(len(parts)), [part.rows for part in parts])
    order = np.argsort(stars[series.key], kind="stable")
    pages = []
    contents = []
    for chosen in (order[start : start + PAGE_ROWS] for start in range(0, order.size, PAGE_ROWS)):
        page = np.empty(chosen.size, series.stored_dtype)
        page[list(series.dtype.names or ())] = stars.take(chosen)
        page["part"] = part_of[chosen]
        contents.append(data := bytes(_ZSTD.encode(page.view("u1"))))
        pages.append(Page(page[series.key][0].item(), page[series.key][-1].item(), len(data), codec.checksum(data)))
    directory = codec.to_json([parts, pages, *FIELDS])
    name = f"{series.name}.{manifest.digest(directory)}.{len(directory)}.{_SUFFIX}"
    lake.write(f"{INDEX}/{name}", b"".join([directory, *contents]))
    return name


def _where(rows: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    return rows if is_kept.all() else rows[is_kept]  # a copy of a million takes 230 MB


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """`concatenate`, which is several times slower if it can see the fields, and which copies even a lone array."""
    if len(arrays) == 1:
        return arrays[0]
    dtype = arrays[0].dtype
    return np.concatenate([one.view(f"V{dtype.itemsize}") for one in arrays]).view(dtype)
