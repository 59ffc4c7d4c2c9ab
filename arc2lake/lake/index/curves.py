"""Read stars' curves from the chunks that their entries point to."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, legacy, shards
from arc2lake.lake.arrays import raw_beside, read_array
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index.entries import CUBES, NO_CHUNK, NOT_KNOWN, RAW_CUBES, Layout, joint_state

VARIABLES = {name: (schema.RAW if name in RAW_CUBES else schema.RESULT)[name] for name in CUBES}


@dataclass(frozen=True, eq=False)  # stars that were found together share one, and it is hashed for each chunk
class Source:
    """A run's group with the raw one beside it, as they were when some entries were read."""

    run: Group
    state: str
    layout: Layout

    @property
    def chunk_stars(self) -> int:
        return codec.chunk_stars(self.layout.shard_size)

    @property
    def own_attributes(self) -> dict[str, dict[str, str]]:
        """Of the cubes that do not mean in this run what `VARIABLES` says."""
        return legacy.attributes_of_cubes(self.layout.cubes)

    @cached_property
    def _checked(self) -> tuple[Group, Group, Mapping[str, bytes]]:
        """With the raw group's overlay. A chunk needs the manifests only if it is not where or what it should be."""
        run = self.run.checked()
        raw, overlay = raw_beside(run) if run.manifest else (run, {})
        if not run.manifest or (self.state and self.state != joint_state(raw.attributes(), run.attributes())):
            raise Arc2LakeError(f"{run.location} was changed while it was being read. Open it again.")
        return raw, run, overlay

    def group_of(self, cube: str, *, checked: bool = False) -> Group:
        raw, run = self._checked[:2] if checked else (self.run.sibling(RAW), self.run)
        return raw if cube in RAW_CUBES else run

    def of_stars(self, name: str, rows: Sequence[int]) -> np.ndarray:
        """A header value that the index does not hold."""
        raw, _, overlay = self._checked
        return read_array(raw, name, np.array(rows), overlay)


class StarInSource(NamedTuple):
    source: Source
    entry: np.void  # of the type CORRECTED

    @property
    def offset(self) -> int:
        """Its row within its chunks."""
        return int(self.entry["row"]) % self.source.chunk_stars


class Chunk(NamedTuple):
    source: Source
    cube: str
    number: int  # within the cube
    start: int
    size: int
    checksum: int

    @property
    def key(self) -> str:
        """Of its shard, within its group."""
        return f"{self.cube}/c/{self.number * self.source.chunk_stars // self.source.layout.shard_size}/0"

    @property
    def path(self) -> str:
        return f"{self.source.group_of(self.cube)}/{self.key}"


def chunks_of(star: StarInSource, cubes: Collection[str] = CUBES) -> dict[str, Chunk]:
    """By cube. A curve with no chunk is all fill."""
    source, entry = star
    number = int(entry["row"]) // source.chunk_stars
    places = zip(CUBES, entry["start"].tolist(), entry["size"].tolist(), entry["checksum"].tolist(), strict=True)
    return {
        cube: Chunk(source, cube, number, start, size, checksum)
        for cube, start, size, checksum in places
        if size != NO_CHUNK and cube in cubes
    }


def fetch(chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Each chunk once, checked and decoded: (stars, cadences)."""
    by_shard: dict[str, list[Chunk]] = {}
    for chunk in sorted(set(chunks), key=lambda chunk: chunk.number):
        by_shard.setdefault(chunk.path, []).append(chunk)
    if not by_shard:
        return
    lake = next(iter(by_shard.values()))[0].source.run.lake
    for shard in lake.each(_fetch_from_shard, by_shard.values()):
        yield from shard


def _fetch_from_shard(chunks: list[Chunk]) -> list[tuple[Chunk, np.ndarray]]:
    source, cube, *_ = first = chunks[0]
    like = np.empty((source.chunk_stars, source.layout.cadences), VARIABLES[cube].dtype)
    if first.size != NOT_KNOWN:
        ranges = [(first.path, chunk.start, chunk.start + chunk.size) for chunk in chunks]
        pieces = dict(zip(chunks, source.run.lake.read_ranges(ranges), strict=True))
        if all(piece[-4:] == chunk.checksum.to_bytes(4, "little") for chunk, piece in pieces.items()):
            with suppress(ValueError):  # the manifest will tell damage from change
                return [(chunk, codec.decode_chunk(piece, np.empty_like(like))) for chunk, piece in pieces.items()]
    numbers = (chunk.number for chunk in chunks)
    found = shards.read_chunks(source.group_of(cube, checked=True), first.key, source.layout.shard_size, numbers, like)
    return list(zip(chunks, found, strict=True))


def curves_of(star: StarInSource, rows: Mapping[Chunk, np.ndarray], cubes: Collection[str] = CUBES) -> codec.Arrays:
    """One star's curves, from its `rows` of the chunks."""
    found = {cube: rows[chunk] for cube, chunk in chunks_of(star, cubes).items()}
    lacking = {cube: VARIABLES[cube] for cube in cubes if cube not in found}
    return found | {cube: np.full(star.source.layout.cadences, one.fill, one.dtype) for cube, one in lacking.items()}
