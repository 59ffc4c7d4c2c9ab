"""Which star is in each row of a span's raw cubes, and where it came from."""

import hashlib
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, shards
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import records
from arc2lake.lake.store import LEDGER
from arc2lake.missions import Reach, Span

CATALOG = f"{LEDGER}/catalog.jsonl.gz"
_CONTENT = struct.Struct("<3q7dq")  # the fields of a row, up to its source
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
    checksum: int  # of the arrays
    source: str
    member: str  # of a tarball
    staged: StagedBytes | None  # until the row's shard is written
    reach: Reach | None = None  # of its file and its checksum, where the mission does not fix that

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Row":
        row = cls(*fields)
        if row.staged or row.reach:
            return row._replace(staged=row.staged and StagedBytes(*row.staged), reach=row.reach and Reach(*row.reach))
        return row

    def to_json(self) -> tuple[Any, ...]:
        return self if self.reach else self[:-1]

    @property
    def key(self) -> str:
        """A digest of the content, wherever it came from."""
        content = _CONTENT.pack(*self[:-4]) + (_BOUNDS.pack(*self.reach[:2]) if self.reach else b"")
        return hashlib.blake2b(content, digest_size=8).hexdigest()


@dataclass(frozen=True)
class ShardTask:
    """A shard to write, with its stars and the receipts of its earlier contents."""

    shard: shards.Shard
    rows: list[Row]
    earlier_receipts: list[str]


class Catalog(NamedTuple):
    rows: list[Row]
    shard_size: int
    reach: Reach | None = None  # of the cubes, where the mission does not fix that. It only ever grows
    narrower: tuple[Reach, ...] = ()  # what it was, until every shard has been widened

    def with_rows(self, rows: list[Row]) -> "Catalog":
        reaches = [reach for reach in (self.reach, *(row.reach for row in rows)) if reach]
        wider = reduce(Reach.joined, reaches) if reaches else None
        if not wider or not self.reach or wider.size == self.reach.size:
            return self._replace(rows=rows, reach=self.reach or wider)
        return Catalog(rows, self.shard_size, wider, (*self.narrower, self.reach))

    def shards(self, raw: Group) -> list[shards.Shard]:
        return shards.plan(raw.over(self.reach), [row.key for row in self.rows], self.shard_size, self.narrower)

    def arrays(self, span: Span) -> codec.Arrays:
        """The raw group's arrays, but for the cubes."""
        columns = dict(zip(Row._fields, zip(*self.rows, strict=True), strict=True))
        values = {name: np.array(columns[field]) for field, name in header_names(span).items()}
        if self.reach:
            values["first_cadence"], values["last_cadence"], _ = map(np.array, zip(*columns["reach"], strict=True))
        detectors = {channel: span.mission.detector(channel) for channel in span.mission.channels}
        for name in detectors[self.rows[0].channel]:
            values[name] = np.array([detectors[row.channel][name] for row in self.rows])
        return values | {"cadence": np.array(span.over(self.reach).cadences)}


def header_names(span: Span) -> dict[str, str]:
    """The raw group's name for each field of a row that it has."""
    return {field: span.mission.magnitude if field == "mag" else field for field in Row._fields[:-5]}


def row_checksum(span: Span, cubes: codec.Arrays, index: int, own: Reach | None) -> int:
    window = span.reach.window(own or span.reach)
    return codec.checksum(b"".join(cube[index, window].data for cube in cubes.values()))


def check_rows(raw: Group, rows: Iterable[tuple[int, Row]], cubes: codec.Arrays, shard_size: int) -> None:
    """A sound shard may still be another's. `rows` are those of `cubes`, each with its position in the span."""
    for index, (position, row) in enumerate(rows):
        if not row.staged and row_checksum(raw.span, cubes, index, row.reach) != row.checksum:
            raise raw.damaged(
                f"*/c/{position // shard_size}/0", f"{raw.span.mission.star_name(row.target)} is not as it was ingested"
            )


def save(raw: Group, listed: Catalog) -> None:
    heading: dict[str, Any] = {"shard_size": listed.shard_size}
    if listed.reach:
        heading["reaches"] = [listed.reach, *listed.narrower]
    raw.write(CATALOG, records.encode_list(chain([heading], map(Row.to_json, listed.rows))))


def load(raw: Group) -> Catalog | None:
    return read(raw.checked())


def read(raw: Group) -> Catalog | None:
    stored = records.read_list(raw, CATALOG)
    if heading := next(stored, None):
        reaches = [Reach(*one) for one in heading.get("reaches", [])]
        rows = [Row.from_json(row) for row in stored]
        return Catalog(rows, heading["shard_size"], reaches[0] if reaches else None, tuple(reaches[1:]))
    if raw.document():
        raise raw.missing(CATALOG)
    return None


def load_complete(beside: Group) -> Catalog:
    """That of a group's span."""
    raw = beside.sibling(RAW)
    if not (catalog := load(raw)) or not raw.attributes().get("complete"):
        raise Arc2LakeError(f"the ingest of {raw} of {raw.lake.root} is unfinished: run it again")
    return catalog
