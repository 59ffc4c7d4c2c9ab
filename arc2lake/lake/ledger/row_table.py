"""The row table of a span: which star is in each row of its raw cubes, what the row holds, and where it came from."""

import hashlib
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain, compress, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, legacy, shards
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.documents import ALL_STARS, DIGESTS, LEDGER
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import records, stamps
from arc2lake.lake.ledger.stamps import Stamp
from arc2lake.lake.packed import Packed
from arc2lake.missions import Extent, Span

KEY = f"{LEDGER}/catalog.jsonl.gz"
HEADER_FIELDS = ("target", "channel", "data_release", "mag", "ra", "dec", "teff", "logg", "crowdsap", "flfrcsap")
_HEADERS = np.dtype(list(zip(HEADER_FIELDS, "qqqddddddd", strict=True)))
_KEYED_FIELDS = attrgetter(*HEADER_FIELDS, "checksum")
_KEYED_TYPES = struct.Struct("<3q7dq")
_BOUNDS = struct.Struct("<2q")


class StagedBytes(NamedTuple):
    """Where parsed arrays wait, between being read and being given a row."""

    key: str
    start: int
    stop: int


class Row(NamedTuple):
    target: int
    channel: int
    data_release: int
    mag: float
    ra: float
    dec: float
    teff: float
    logg: float
    crowdsap: float
    flfrcsap: float
    checksum: int  # of its core curves together
    source: str
    member: str  # of a tarball
    staged: StagedBytes | None = None  # until the row's shard is written
    extent: Extent | None = None  # of its file and its checksums, unless a table gives the span's cadences
    extras: tuple[tuple[str, int], ...] = ()  # the name and checksum of each further curve that was read for it
    stages_only_extras: bool = False  # it is staged, but its core curves are already in its shard
    months: tuple["Row", ...] = ()  # if its product has them. They then hold the checksums, extents and staged bytes
    stamp: Stamp | None = None  # if it was measured from pixels

    @classmethod
    def of_months(cls, months: Iterable["Row"]) -> "Row":
        """One star's row, with the header values of its first month and the lowest of their data releases."""
        ordered = tuple(sorted(months, key=_month_values))
        contents = [(month.checksum, *_month_values(month)) for month in ordered]
        return ordered[0]._replace(
            data_release=min(month.data_release for month in ordered),
            checksum=int(fingerprint(contents), 16) // 2,
            staged=None,
            extent=None,
            months=ordered,
        )

    @classmethod
    def from_json(cls, values: Sequence[Any], fields: Sequence[str] | None) -> "Row":
        """Fields that the record lacks take their defaults."""
        if fields != _FIELDS:
            values = cls(**dict(zip(fields or legacy.ROW_FIELDS, values, strict=False)))
        *plain, staged, extent, extras, stages_only_extras, months, stamp = values
        rest = (
            staged and StagedBytes._make(staged),
            extent and Extent._make(extent),
            tuple(map(tuple, extras)),
            stages_only_extras,
            tuple([cls.from_json(month, fields) for month in months]) if months else (),
            stamp and Stamp(*stamp),
        )
        return cls._make((*plain, *rest))

    @property
    def files(self) -> tuple["Row", ...]:
        """A row for each file that it came from."""
        return self.months or (self,)

    def with_each_file(self, change: Callable[["Row"], "Row"]) -> "Row":
        return Row.of_months(map(change, self.months)) if self.months else change(self)

    @property
    def key(self) -> str:
        """A digest of its header values and core curves, wherever they came from. Runs depend on this."""
        bounds = _BOUNDS.pack(self.extent.first, self.extent.last) if self.extent else b""
        return hashlib.blake2b(_KEYED_TYPES.pack(*_KEYED_FIELDS(self)) + bounds, digest_size=8).hexdigest()

    @property
    def full_key(self) -> str:
        """A digest of all that it holds."""
        return self.key_of(self.curves)

    def key_of(self, columns: Collection[str]) -> str:
        """A digest of its header values, its core curves, and those of its extras that are among `columns`."""
        extras = tuple(one for one in self.extras if one[0] in columns)
        return fingerprint(self.key, extras) if extras else self.key

    @property
    def curves(self) -> tuple[str, ...]:
        return (*schema.CORE_CURVES, *(name for name, _ in self.extras))

    @property
    def has_core_in_shard(self) -> bool:
        return not self.staged or self.stages_only_extras

    def logged_detail(self, span: Span) -> str:
        """What the log of inputs says of its file, so that a repair can tell which month that gave."""
        return str(self.extent.first) if span.product.has_months and self.extent else ""

    def agrees_with(self, other: "Row") -> bool:
        """Whether the two are the same in all that both have."""
        theirs = dict(other.extras)
        return self.key == other.key and all(theirs.get(name, checksum) == checksum for name, checksum in self.extras)


_FIELDS = list(Row._fields)


def _month_values(month: Row) -> tuple[float, ...]:
    """In the order of `schema.MONTHS`."""
    assert month.extent
    return month.extent.first, month.extent.last, month.data_release, month.crowdsap, month.flfrcsap


def months_from(row: Row, span: Span, arrays: Mapping[Any, Any]) -> list[Row]:
    """A star's months, but for their checksums and sources, from its values of the variables in `schema.MONTHS`."""
    return [
        row._replace(
            extent=Extent(first, last, span.time_of(first)), data_release=release, crowdsap=crowdsap, flfrcsap=flfrcsap
        )
        for first, last, release, crowdsap, flfrcsap in zip(
            *(np.asarray(arrays[name]).tolist() for name in schema.MONTHS), strict=True
        )
        if first
    ]


def _month_arrays(rows: Sequence[Row]) -> codec.Arrays:
    shape = len(rows), max(len(row.months) for row in rows)
    arrays = {name: np.full(shape, variable.fill, variable.dtype) for name, variable in schema.MONTHS.items()}
    for index, row in enumerate(rows):
        for number, month in enumerate(row.months):
            for array, value in zip(arrays.values(), _month_values(month), strict=True):
                array[index, number] = value
    return arrays


@dataclass(frozen=True)
class ShardTask:
    """A shard to write, with its stars and the receipts of its earlier contents."""

    shard: shards.Shard
    rows: Sequence[Row]
    earlier_receipts: list[str]


@dataclass(frozen=True)
class RowTable:
    rows: Sequence[Row]
    shard_size: int
    extent: Extent | None = None  # of the cubes, unless a table gives the span's cadences. It only ever grows
    narrower: tuple[Extent, ...] = ()  # what it was, until every shard has been widened

    @cached_property
    def headers(self) -> np.ndarray:
        """The rows' HEADER_FIELDS, as a record for each."""
        return np.fromiter(map(attrgetter(*HEADER_FIELDS), self.rows), _HEADERS, len(self.rows))

    @cached_property
    def by_channel(self) -> dict[int, np.ndarray]:
        """The positions of each channel's rows, in order of target."""
        order = np.lexsort((self.headers["target"], self.headers["channel"]))
        numbers, starts = np.unique(self.headers["channel"][order], return_index=True)
        return dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=False))

    @cached_property
    def extras(self) -> dict[str, int]:
        """The number of rows that have each further curve."""
        return dict(sorted(Counter(name for row in self.rows for name, _ in row.extras).items()))

    def where(self, is_kept: np.ndarray) -> "RowTable":
        return self if is_kept.all() else replace(self, rows=Packed(compress(self.rows, is_kept)))

    def with_rows(self, rows: Sequence[Row]) -> "RowTable":
        extents = filter(None, chain([self.extent], (row.extent for row in rows)))
        wider = reduce(Extent.joined, extents, first) if (first := next(extents, None)) else None
        if not wider or not self.extent or wider.size == self.extent.size:
            return replace(self, rows=rows, extent=self.extent or wider)
        return RowTable(rows, self.shard_size, wider, (*self.narrower, self.extent))

    def shards(self, raw: Group) -> list[shards.Shard]:
        return shards.plan(raw.over(self.extent), [row.full_key for row in self.rows], self.shard_size, self.narrower)

    def digests(self, count: int) -> dict[str, str]:
        """Of the first `count` rows: all their core curves and header values, each channel's, and each extra curve."""
        parts: dict[str, list[object]] = defaultdict(list)
        parts[ALL_STARS] = [self.shard_size, self.extent and self.extent[:2]]
        for row in self.rows[:count]:
            parts[ALL_STARS].append(key := row.key)
            parts[str(row.channel)].append(key)
            for name, checksum in row.extras:
                parts[name].append((row.target, checksum))
        return {part: fingerprint(contents) for part, contents in parts.items()}

    def arrays(self, span: Span) -> codec.Arrays:
        """The raw group's arrays, but for the cubes."""
        values = {name: self.headers[field] for field, name in header_names(span).items()}
        if self.extent:
            bounds = np.fromiter((row.extent and row.extent[:2] for row in self.rows), (int, 2))
            values["first_cadence"], values["last_cadence"] = bounds.T
        if span.product.has_months:
            values |= _month_arrays(self.rows)
        if span.product.pixels:
            values |= stamps.as_arrays({row.target: row.stamp for row in self.rows})
        detectors = {channel: span.telescope.detector(channel) for channel in span.telescope.channels}
        for name in detectors[self.rows[0].channel]:
            values[name] = np.array([detectors[channel][name] for channel in self.headers["channel"].tolist()])
        return values | {"cadence": np.array(span.over(self.extent).cadences)}


def header_names(span: Span) -> dict[str, str]:
    """The raw group's name for each field of a row that it has."""
    return {field: span.telescope.magnitude if field == "mag" else field for field in HEADER_FIELDS}


def files_of(rows: Iterable[Row]) -> Iterator[Row]:
    """A row for each file that these rows came from."""
    return (file for row in rows for file in row.files)


def extras_among(rows: Iterable[Row]) -> list[str]:
    """The further curves that any of the rows has. A shard, or a group, has a cube for each."""
    return sorted({name for row in rows for name, _ in row.extras})


def core_checksum(curves: Mapping[str, np.ndarray] | np.ndarray) -> int:
    """Of one star's curves, by name."""
    return codec.checksum(*(curves[name] for name in schema.CORE_CURVES))


def extra_checksums(curves: Mapping[str, np.ndarray] | np.ndarray, names: Iterable[str]) -> tuple[tuple[str, int], ...]:
    return tuple((name, codec.checksum(curves[name])) for name in sorted(names))


def curves_at(span: Span, cubes: codec.Arrays, index: int, own: Extent | None) -> codec.Arrays:
    """One row of the cubes, over the cadences of its file."""
    window = span.extent.window(own or span.extent)
    return {name: cube[index, window] for name, cube in cubes.items()}


def check_rows(raw: Group, rows: Iterable[tuple[int, Row]], cubes: codec.Arrays, shard_size: int) -> None:
    """A sound shard may still be another's. `rows` are those of `cubes`, each with its position in the span."""
    for index, (position, row) in enumerate(rows):
        for file in (file for file in row.files if file.has_core_in_shard):
            curves = curves_at(raw.span, cubes, index, file.extent)
            extras = {name: checksum for name, checksum in file.extras if name in cubes and not file.staged}
            if core_checksum(curves) != file.checksum or dict(extra_checksums(curves, extras)) != extras:
                star = raw.span.catalog.star_name(row.target)
                raise raw.damaged(f"*/c/{position // shard_size}/0", f"{star} is not as it was ingested")


def read_curves(shard: shards.Shard, rows: Sequence[Row], extras: Iterable[str] = ()) -> codec.Arrays:
    """The core cubes of a raw shard and the `extras` that are asked for, checked. What was never read is fill."""
    wanted = schema.cubes(schema.raw_with(extras))
    written = {*schema.CORE_CURVES, *extras_among(row for row in rows if not row.staged)}
    cubes = shard.read({name: variable for name, variable in wanted.items() if name in written})
    check_rows(shard.group, enumerate(rows, shard.rows.start), cubes, shard.size)
    shape = shard.stars, shard.group.span.extent.size
    return cubes | {name: np.full(shape, one.fill, one.dtype) for name, one in wanted.items() if name not in written}


def stated_digests(raw: Group, before: RowTable, after: RowTable, count: int) -> dict[str, Any]:
    """The attributes by which a raw group states the digests of its first `count` rows."""
    first = legacy.first_digests(raw, lambda: before.digests(raw.attributes()["stars"]))
    return {DIGESTS: after.digests(count), **first}


def save(raw: Group, table: RowTable, *, is_written: bool = False) -> None:
    """Once its shards are all written, nothing is staged and no cube is narrower."""
    heading: dict[str, Any] = {"shard_size": table.shard_size, "fields": Row._fields}
    if table.extent:
        heading["reaches"] = [table.extent, *(() if is_written else table.narrower)]
    rows = (row.with_each_file(_unstaged) for row in table.rows) if is_written else table.rows
    raw.write(KEY, records.encode_list(chain([heading], rows)))


def _unstaged(file: Row) -> Row:
    return file._replace(staged=None, stages_only_extras=False)


def load(raw: Group) -> RowTable | None:
    return read(raw.checked())


def read(raw: Group) -> RowTable | None:
    if not (found := stream(raw)):
        return None
    empty, rows = found
    return replace(empty, rows=Packed(rows))


def stream(raw: Group) -> tuple[RowTable, Iterator[Row]] | None:
    """The table without its rows, and those one at a time."""
    stored = records.read_list(raw, KEY)
    if heading := next(stored, None):
        extents = [Extent(*one) for one in heading.get("reaches", [])]
        rows = map(Row.from_json, stored, repeat(heading.get("fields")))
        return RowTable([], heading["shard_size"], extents[0] if extents else None, tuple(extents[1:])), rows
    if raw.document():
        raise raw.missing(KEY)
    return None


def load_complete(beside: Group) -> RowTable:
    """That of a group's span."""
    raw = beside.sibling(RAW)
    if not (table := load(raw)) or not raw.attributes().get("complete"):
        raise Arc2LakeError(f"the ingest of {raw} of {raw.lake.root} is unfinished: run it again")
    return table
