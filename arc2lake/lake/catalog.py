"""Which star is in each row of a quarter's raw cubes, and where it came from."""

import gzip
import json
import zlib
from typing import Any, NamedTuple

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, shards
from arc2lake.lake.store import RAW, Group, Lake

CATALOG = "catalog.json.gz"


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
        return cls._make([*fields[:-1], fields[-1] and Parcel(*fields[-1])])

    @property
    def key(self) -> str:
        """A digest of the content, wherever it came from."""
        return shards.fingerprint(self[: self._fields.index("source")])


class Catalog(NamedTuple):
    rows: list[Row]
    shard_size: int

    def shards(self, raw: Group) -> list[shards.Shard]:
        return shards.plan(raw, [row.key for row in self.rows], self.shard_size)


def write_compressed(lake: Lake, key: str, value: Any) -> None:
    lake.write(key, gzip.compress(codec.to_json(value), 1, mtime=0))


def read_compressed(lake: Lake, key: str) -> Any:
    data = lake.read(key)
    try:
        return None if data is None else json.loads(gzip.decompress(data))
    except (OSError, EOFError, ValueError, zlib.error):
        raise Arc2LakeError(f"{lake.root / key} is damaged: it cannot be unpacked") from None


def save(raw: Group, catalog: Catalog) -> None:
    write_compressed(raw.lake, raw.ledger(CATALOG), catalog._asdict())


def load(raw: Group) -> Catalog | None:
    stored = read_compressed(raw.lake, raw.ledger(CATALOG))
    if stored is None and raw.document():
        raise shards.damaged(raw, raw.ledger(CATALOG), "it is missing")
    return None if stored is None else Catalog([Row.from_json(row) for row in stored["rows"]], stored["shard_size"])


def load_complete(lake: Lake, quarter: int) -> Catalog:
    raw = lake.group(quarter, RAW)
    if not raw.attributes().get("complete") or not (catalog := load(raw)):
        raise Arc2LakeError(f"the ingest of {raw} of {lake.root} is unfinished: run it again")
    return catalog
