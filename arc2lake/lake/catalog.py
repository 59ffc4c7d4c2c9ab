"""Which star is in each row of a quarter's raw cubes, and where it came from."""

import hashlib
import struct
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import records, shards
from arc2lake.lake.store import RAW, Group, Lake

CATALOG = "catalog.jsonl.gz"
_CONTENT = struct.Struct("<3q7dq")  # the fields of a row, up to its source


class Parcel(NamedTuple):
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
    parcel: Parcel | None  # until the row's shard is written

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Row":
        return cls._make([*fields[:-1], Parcel(*fields[-1])] if fields[-1] else fields)

    @property
    def key(self) -> str:
        """A digest of the content, wherever it came from."""
        return hashlib.blake2b(_CONTENT.pack(*self[:-3]), digest_size=8).hexdigest()


class Catalog(NamedTuple):
    rows: list[Row]
    shard_size: int

    def shards(self, raw: Group) -> list[shards.Shard]:
        return shards.plan(raw, [row.key for row in self.rows], self.shard_size)


def save(raw: Group, rows: Iterable[Row], shard_size: int) -> None:
    records.write(raw.lake, raw.ledger(CATALOG), chain([{"shard_size": shard_size}], rows))


def load(raw: Group) -> Catalog | None:
    stored = records.read(raw.lake, raw.ledger(CATALOG))
    if heading := next(stored, None):
        return Catalog([Row.from_json(row) for row in stored], heading["shard_size"])
    if raw.document():
        raise shards.damaged(raw, raw.ledger(CATALOG), "it is missing")
    return None


def load_complete(lake: Lake, quarter: int) -> Catalog:
    raw = lake.group(quarter, RAW)
    if not raw.attributes().get("complete") or not (catalog := load(raw)):
        raise Arc2LakeError(f"the ingest of {raw} of {lake.root} is unfinished: run it again")
    return catalog
