"""Which star is in each row of a quarter's raw cubes, and where it came from."""

import hashlib
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, schema, shards
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import records
from arc2lake.lake.store import LEDGER
from arc2lake.missions import Span

CATALOG = f"{LEDGER}/catalog.jsonl.gz"
_CONTENT = struct.Struct("<3q7dq")  # the fields of a row, up to its source


class StagedBytes(NamedTuple):
    """Where parsed arrays wait, between being read and being given a row."""

    key: str
    start: int
    stop: int


class Row(NamedTuple):
    target: int
    channel: int
    data_release: int
    kepmag: float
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

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Row":
        return cls._make([*fields[:-1], StagedBytes(*fields[-1])] if fields[-1] else fields)

    @property
    def key(self) -> str:
        """A digest of the content, wherever it came from."""
        return hashlib.blake2b(_CONTENT.pack(*self[:-3]), digest_size=8).hexdigest()


@dataclass(frozen=True)
class ShardTask:
    """A shard to write, with its stars and the receipts of its earlier contents."""

    shard: shards.Shard
    rows: list[Row]
    earlier_receipts: list[str]


class Catalog(NamedTuple):
    rows: list[Row]
    shard_size: int

    def shards(self, raw: Group) -> list[shards.Shard]:
        return shards.plan(raw, [row.key for row in self.rows], self.shard_size)

    def arrays(self, span: Span) -> codec.Arrays:
        """The raw group's arrays, but for the cubes."""
        values = {
            name: np.array([getattr(row, name) for row in self.rows]) for name in Row._fields if name in schema.RAW
        }
        detectors = {channel: span.mission.detector(channel) for channel in span.mission.channels}
        for name in detectors[self.rows[0].channel]:
            values[name] = np.array([detectors[row.channel][name] for row in self.rows])
        return values | {"cadence": np.array(span.cadences)}


def row_checksum(cubes: codec.Arrays, index: int) -> int:
    return codec.checksum(b"".join(cube[index].tobytes() for cube in cubes.values()))


def check_rows(raw: Group, rows: Iterable[tuple[int, Row]], cubes: codec.Arrays, shard_size: int) -> None:
    """A sound shard may still be another's. `rows` are those of `cubes`, each with its position in the quarter."""
    for index, (position, row) in enumerate(rows):
        if not row.staged and row_checksum(cubes, index) != row.checksum:
            raise raw.damaged(
                f"*/c/{position // shard_size}/0", f"{raw.span.mission.star_name(row.target)} is not as it was ingested"
            )


def save(raw: Group, rows: Iterable[Row], shard_size: int) -> None:
    raw.write(CATALOG, records.encode_list(chain([{"shard_size": shard_size}], rows)))


def load(raw: Group) -> Catalog | None:
    return read(raw.checked())


def read(raw: Group) -> Catalog | None:
    stored = records.read_list(raw, CATALOG)
    if heading := next(stored, None):
        return Catalog([Row.from_json(row) for row in stored], heading["shard_size"])
    if raw.document():
        raise raw.missing(CATALOG)
    return None


def load_complete(beside: Group) -> Catalog:
    """That of a group's quarter."""
    raw = beside.sibling(RAW)
    if not (catalog := load(raw)) or not raw.attributes().get("complete"):
        raise Arc2LakeError(f"the ingest of {raw} of {raw.lake.root} is unfinished: run it again")
    return catalog
