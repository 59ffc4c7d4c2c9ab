"""A group's cubes, a shard at a time.

A receipt, written after the shard's cubes, is the only evidence that the shard is finished. Its
name holds a fingerprint of everything that went into the shard, so one listing shows what is left to do.
"""

import hashlib
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from arc2lake import mission
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec
from arc2lake.lake.codec import Arrays
from arc2lake.lake.schema import Table, cubes
from arc2lake.lake.store import Group
from arc2lake.storage import concurrently

RECEIPTS = "receipts"


def fingerprint(*parts: object) -> str:
    """A short digest of plain values."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def damaged(group: Group, key: str, cause: str) -> Arc2LakeError:
    return Arc2LakeError(
        f"{group.lake.root / key} is damaged: {cause}. `arc2lake verify` lists the damage and what to do."
    )


def read_record(group: Group, name: str) -> Arrays | None:
    """Arrays from the group's ledger."""
    data = group.lake.read(group.ledger(name))
    try:
        return None if data is None else codec.unpack(data)
    except (zipfile.BadZipFile, ValueError, EOFError, OSError):
        raise damaged(group, group.ledger(name), "it cannot be unpacked") from None


def receipts(group: Group) -> dict[int, list[str]]:
    """The names of the receipts that each shard has."""
    found = defaultdict(list)
    for name in (group.lake.root / group.ledger(RECEIPTS)).names():
        if name[:6].isdecimal():
            found[int(name[:6])].append(name)
    return dict(found)


@dataclass(frozen=True)
class Shard:
    """Rows [index × size, index × size + stars) of every cube of a group."""

    group: Group
    index: int
    size: int
    stars: int
    fingerprint: str

    @property
    def rows(self) -> slice:
        return slice(self.index * self.size, self.index * self.size + self.stars)

    @property
    def receipt_name(self) -> str:
        return f"{self.index:06d}-{self.fingerprint}.npz"

    def key(self, cube: str) -> str:
        return f"{self.group}/{cube}/c/{self.index}/0"

    def receipt(self, name: str | None = None) -> Arrays | None:
        return read_record(self.group, f"{RECEIPTS}/{name or self.receipt_name}")

    def withdraw(self, names: Iterable[str]) -> None:
        """Remove earlier receipts, which must go before the cubes that they vouch for change."""
        for name in names:
            (self.group.lake.root / self.group.ledger(f"{RECEIPTS}/{name}")).remove()

    def read(self, table: Table) -> Arrays:
        lake, variables = self.group.lake, cubes(table)
        shape = (self.stars, len(mission.QUARTERS[self.group.quarter].cadences))
        fetched = concurrently(lake.read, map(self.key, variables), remote=not lake.root.is_local)
        arrays = {}
        for (name, variable), data in zip(variables.items(), fetched, strict=True):
            if data is None:  # Zarr would read it as fill values
                raise damaged(self.group, self.key(name), "it is missing")
            try:
                arrays[name] = codec.decode_shard(variable, data, shape, self.size)
            except ValueError:
                raise damaged(self.group, self.key(name), "it fails its checksum") from None
        return arrays

    def write(self, table: Table, arrays: Mapping[str, Any]) -> None:
        """Write the cubes among `arrays`, and then the receipt, which keeps the rest."""
        variables = cubes(table)
        objects = {self.key(name): codec.encode_shard(one, arrays[name], self.size) for name, one in variables.items()}
        self.group.lake.write_all(objects)
        kept = {name: values for name, values in arrays.items() if name not in variables}
        kept["checksums"] = np.array([codec.checksum(data) for data in objects.values()])
        self.group.lake.write(self.group.ledger(f"{RECEIPTS}/{self.receipt_name}"), codec.pack(kept))


def read_rows(group: Group, table: Table, size: int, positions: np.ndarray) -> Arrays:
    """Scattered rows of every cube, fetching only their chunks. Zarr's own indexing takes several times as long."""
    lake, stars, cadences = group.lake, codec.chunk_stars(size), len(mission.QUARTERS[group.quarter].cadences)
    arrays = {name: np.empty((positions.size, cadences), one.dtype) for name, one in cubes(table).items()}

    def fill(part: tuple[str, int]) -> None:
        name, index = part
        key, chunk = Shard(group, index, size, size, "").key(name), np.empty((stars, cadences), arrays[name].dtype)
        if (tail := lake.read(key, -codec.index_bytes(size))) is None:
            raise damaged(group, key, "it is missing")
        try:
            places = codec.chunk_places(tail, size)
            for number in np.unique(positions[positions // size == index] // stars).tolist():
                codec.decode_chunk(lake.read(key, *places[number % (size // stars)]) or b"", chunk)
                inside = positions // stars == number
                arrays[name][inside] = chunk[positions[inside] % stars]
        except (ValueError, IndexError):
            raise damaged(group, key, "it fails its checksum") from None

    list(concurrently(fill, product(arrays, np.unique(positions // size).tolist()), remote=not lake.root.is_local))
    return arrays


def plan(group: Group, keys: list[str], size: int) -> list[Shard]:
    """The shards of a group whose rows have these `keys`: digests of all that decides each row."""
    blocks = [keys[start : start + size] for start in range(0, len(keys), size)]
    return [Shard(group, index, size, len(block), fingerprint(size, block)) for index, block in enumerate(blocks)]


def save_plan(group: Group, shards: list[Shard]) -> None:
    """Keep the plan, against which `status` and `verify` check the receipts."""
    rows = [[shard.size, shard.stars, shard.fingerprint] for shard in shards]
    group.lake.write(group.ledger("plan.json"), codec.to_json(rows))


def saved_plan(group: Group) -> list[Shard]:
    return [
        Shard(group, index, *row) for index, row in enumerate(group.lake.read_json(group.ledger("plan.json")) or [])
    ]


def unfinished(group: Group, shards: list[Shard]) -> list[tuple[Shard, list[str]]]:
    """The shards still to be written, each with the receipts of its earlier contents."""
    found = receipts(group)
    return [(shard, found.get(shard.index, [])) for shard in shards if found.get(shard.index) != [shard.receipt_name]]
