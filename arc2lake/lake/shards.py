"""A group's cubes, a shard at a time.

A receipt, written after the shard's cubes, is the only evidence that the shard is finished. Its
name holds a fingerprint of everything that went into the shard, so one listing shows what is left to do.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from arc2lake.lake import codec
from arc2lake.lake.codec import Arrays, fingerprint
from arc2lake.lake.documents import LEDGER, members_of
from arc2lake.lake.groups import RECEIPTS, Group
from arc2lake.lake.ledger import manifest, records
from arc2lake.missions import Extent, Span
from arc2lake.schema import Table, cubes

PLAN = f"{LEDGER}/plan.json"


def bounds(span: Span) -> tuple[int, ...]:
    """What a fingerprint must say of a span's cadences: nothing, if they can never change."""
    return (span.first, span.last) if span.recorded_extent else ()


def receipts(group: Group) -> dict[int, list[str]]:
    """The names of the receipts that each shard has."""
    found = defaultdict(list)
    if group.lake.can_list:
        names = (group.location / RECEIPTS).names()
    else:
        keys = group.manifest.digests if group.manifest else ()
        names = [key.removeprefix(f"{RECEIPTS}/") for key in keys if key.startswith(RECEIPTS)]
    for name in names:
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
    narrower: tuple[Extent, ...] = ()  # what its cubes may still cover, while an ingest is widening them

    @property
    def rows(self) -> slice:
        return slice(self.index * self.size, self.index * self.size + self.stars)

    @property
    def receipt_name(self) -> str:
        return f"{self.index:06d}-{self.fingerprint}.npz"

    def key(self, cube: str) -> str:
        return f"{cube}/c/{self.index}/0"

    def receipt(self, name: str | None = None) -> Arrays:
        return records.read_arrays(self.group, f"{RECEIPTS}/{name or self.receipt_name}")

    def digests(self, receipt: Arrays) -> dict[str, str]:
        """What the receipt says of the shard's objects."""
        cubes, digests = receipt["cubes"].tolist(), receipt["digests"].tolist()
        return dict(zip(map(self.key, cubes), digests, strict=True))

    def read(self, table: Table, digests: Mapping[str, str] | None = None) -> Arrays:
        def read_cube(name: str) -> np.ndarray:
            key = self.key(name)
            variable = table[name]
            extent = self.group.span.extent
            data = self.group.lake.read_checked(f"{self.group}/{key}", digests[key] if digests else None, self.size)
            for written in (extent, *self.narrower):  # no two are equally long, so only one can be decoded
                with suppress(ValueError):
                    values = codec.decode_shard(variable, data, (self.stars, written.size), self.size)
                    return values if written == extent else widened(values, written, extent, variable.fill)
            raise self.group.damaged(key)

        return dict(zip(cubes(table), self.group.lake.each(read_cube, cubes(table)), strict=True))

    def write(
        self, table: Table, arrays: Mapping[str, Any], earlier_receipts: Iterable[str], unchanged: Collection[str] = ()
    ) -> None:
        """Write the cubes among `arrays` that are not `unchanged`, and then the receipt, which keeps the rest."""
        # Receipts of other contents must go before the cubes that they vouch for change.
        self.group.remove([f"{RECEIPTS}/{name}" for name in earlier_receipts if name != self.receipt_name])
        lake = self.group.lake
        variables = cubes(table)
        paths = {name: f"{self.group}/{self.key(name)}" for name in variables}
        objects = {
            name: codec.encode_shard(variable, arrays[name], self.size)
            for name, variable in variables.items()
            if name not in unchanged
        }
        lake.write_all({paths[name]: data for name, data in objects.items()})
        objects |= {name: lake.read_checked(paths[name]) for name in unchanged}
        digests = {name: manifest.shard_digest(objects[name], self.size) for name in variables}
        self.write_receipt(digests, {name: values for name, values in arrays.items() if name not in variables})

    def write_receipt(self, digests: Mapping[str, str], arrays: Mapping[str, Any]) -> None:
        """`digests` are by cube."""
        key = f"{RECEIPTS}/{self.receipt_name}"
        contents = {**arrays, "cubes": list(digests), "digests": list(digests.values())}
        self.group.write(key, records.encode_arrays(key, contents))

    def receipt_and_digests(self) -> tuple[Arrays, dict[str, str]]:
        """The receipt; and its digest, with those of the shard's objects, for the group's manifest."""
        key = f"{RECEIPTS}/{self.receipt_name}"
        data = self.group.require(key)
        receipt = records.decode_arrays(self.group, key, data)
        return receipt, {key: manifest.digest(data), **self.digests(receipt)}


def widened(values: np.ndarray, own: Extent, wider: Extent, fill: Any) -> np.ndarray:
    padded = np.full((*values.shape[:-1], wider.size), fill, values.dtype)
    padded[..., wider.window(own)] = values
    return padded


def read_chunks(group: Group, key: str, size: int, numbers: Iterable[int], like: np.ndarray) -> Iterator[np.ndarray]:
    """Some chunks of a cube, from one shard and by its own index. Each has the shape and type of `like`."""
    try:
        places = codec.chunk_places(group.require(key, -codec.index_bytes(size)), size)
        for number in numbers:
            yield codec.decode_chunk(group.require(key, *places[number % (size // len(like))]), np.empty_like(like))
    except (ValueError, IndexError):
        raise group.damaged(key) from None


def read_rows(group: Group, table: Table, size: int, positions: np.ndarray) -> Arrays:
    """Scattered rows of every cube, fetching only their chunks. Zarr's own indexing takes several times as long."""
    stars = codec.chunk_stars(size)
    cadences = len(group.span.cadences)
    arrays = {name: np.empty((positions.size, cadences), one.dtype) for name, one in cubes(table).items()}

    def fill(part: tuple[str, int]) -> None:
        name, index = part
        numbers = np.unique(positions[positions // size == index] // stars).tolist()
        chunks = read_chunks(
            group, f"{name}/c/{index}/0", size, numbers, np.empty((stars, cadences), table[name].dtype)
        )
        for number, chunk in zip(numbers, chunks, strict=True):
            inside = positions // stars == number
            arrays[name][inside] = chunk[positions[inside] % stars]

    list(group.lake.each(fill, product(arrays, np.unique(positions // size).tolist())))
    return arrays


def plan(group: Group, keys: list[str], size: int, narrower: tuple[Extent, ...] = ()) -> list[Shard]:
    """The shards of a group whose rows have these `keys`: digests of all that decides each row."""
    blocks = [keys[start : start + size] for start in range(0, len(keys), size)]
    return [
        Shard(group, index, size, len(block), fingerprint(size, block, *bounds(group.span)), narrower)
        for index, block in enumerate(blocks)
    ]


def discard_if_narrower(group: Group, table: Table) -> None:
    """Remove shards from before the span was widened. Under its new shape, nothing could read them."""
    axis = members_of(group.document()).get("cadence")
    if axis and axis["shape"] != [group.span.extent.size]:
        for folder in (RECEIPTS, *(f"{name}/c" for name in cubes(table))):
            group.remove([f"{folder}/{key}" for key in (group.location / folder).files()])


def save_plan(group: Group, shards: list[Shard]) -> None:
    """Keep the plan, against which `status` and `verify` check the receipts."""
    rows = [[shard.size, shard.stars, shard.fingerprint] for shard in shards]
    group.write(PLAN, codec.to_json(rows))
    (group.location / RECEIPTS).make_folder()  # if a worker made it, NFS could hide it from us for a minute


def saved_plan(group: Group) -> list[Shard]:
    return [Shard(group, index, *row) for index, row in enumerate(group.read_json(PLAN) or [])]


def unfinished(group: Group, shards: list[Shard]) -> list[tuple[Shard, list[str]]]:
    """The shards still to be written, each with the receipts of its earlier contents."""
    found = receipts(group)
    return [(shard, found.get(shard.index, [])) for shard in shards if found.get(shard.index) != [shard.receipt_name]]
