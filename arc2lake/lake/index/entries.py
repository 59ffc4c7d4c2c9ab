"""What the index says of each star in one span, and how that is read from the span's groups."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.lake import codec, harm, legacy
from arc2lake.lake.arrays import raw_beside, read_array
from arc2lake.lake.documents import Attributes, shard_size_of, state_of
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import manifest, row_table

RAW_CUBES = tuple(schema.cubes(schema.RAW))
PLACED = np.dtype(
    [("target", "<i8"), ("row", "<i4"), ("channel", "<i2"), ("ra", "<f8"), ("dec", "<f8"), ("mag", "<f8")]
)


class Fields(NamedTuple):
    """What a run's entries hold besides the star's place. A segment records its own, so they can grow."""

    outcomes: tuple[tuple[str, str], ...]  # the name and type of each
    cubes: tuple[str, ...]

    @property
    def dtype(self) -> np.dtype:
        count = len(self.cubes)
        chunks = ("start", "<u8", count), ("size", "<i4", count), ("checksum", "<u4", count)
        return np.dtype([*PLACED.descr, *self.outcomes, *chunks])


CUBES = (*RAW_CUBES, *schema.cubes(schema.RESULT))
_INDEXED = {name: np.dtype(one.dtype).str for name, one in schema.RESULT.items() if one.is_indexed}
FIELDS = Fields((*_INDEXED.items(), ("lacks_level", "?")), CUBES)
CORRECTED = FIELDS.dtype
NOT_KNOWN = 0  # the size of a chunk whose manifest does not give it
NO_CHUNK = -1  # and of one that is all fill, and was never written

Choice = Callable[[np.ndarray], np.ndarray]  # from targets to whether each is wanted


class Layout(NamedTuple):
    """The cubes that a run and its raw group have."""

    shard_size: int
    first_cadence: int
    cadences: int
    cubes: tuple[str, ...]


class Entries(NamedTuple):
    """Some stars of one span."""

    state: str  # of the groups that they were read from
    stars: np.ndarray  # of the type PLACED or, for a run, CORRECTED
    layout: Layout | None = None  # for a run


def converted(rows: np.ndarray, theirs: Fields, dtype: np.dtype) -> np.ndarray:
    """Entries that have other fields, with today's. What they lack, their runs lack too."""
    ours = np.zeros(rows.size, dtype)
    ours["size"] = NO_CHUNK
    for name in set(dtype.names or ()).intersection(rows.dtype.names or ()):
        if not dtype[name].shape:
            ours[name] = rows[name]
            continue
        for cube in set(CUBES).intersection(theirs.cubes):
            ours[name][:, CUBES.index(cube)] = rows[name][:, theirs.cubes.index(cube)]
    return ours


def joint_state(*groups: Attributes) -> str:
    """Of a raw group, and perhaps a run. Empty unless all are complete."""
    return " ".join(map(state_of, groups)) if all(one.get("complete") for one in groups) else ""


def everything(targets: np.ndarray) -> np.ndarray:
    return np.ones(targets.size, bool)


def _placed(raw: Group, read: Callable[..., np.ndarray], wanted: Choice) -> np.ndarray:
    targets = read("target")
    rows = np.flatnonzero(wanted(targets))
    stars = np.zeros(rows.size, PLACED)
    stars["target"] = targets[rows]
    stars["row"] = rows
    for field in ("channel", "ra", "dec", "mag") if rows.size else ():
        stars[field] = read(row_table.header_names(raw.span)[field], rows)
    return stars


def of_raw(raw: Group, wanted: Choice = everything, *, with_planned: bool = False) -> Entries:
    """During an ingest these are the stars from before it, and `with_planned` adds those that it is bringing."""
    raw = raw.checked()
    if raw.manifest:
        return Entries(joint_state(raw.attributes()), _placed(raw, partial(read_array, raw), wanted))
    rows = listed.rows if (listed := row_table.read(raw)) else []
    if not with_planned:
        has_been_complete = any(file.has_core_in_shard for file in row_table.files_of(rows))
        rows = rows[: raw.attributes().get("stars", 0)] if has_been_complete else []
    stars = np.array([(row.target, at, row.channel, row.ra, row.dec, row.mag) for at, row in enumerate(rows)], PLACED)
    return Entries("", stars[wanted(stars["target"])])


def of_run(run: Group, wanted: Choice = everything) -> Entries:
    """`run` is checked and complete."""
    raw, overlay = raw_beside(run)
    placed = _placed(raw, partial(read_array, raw, overlay=overlay), wanted)
    stars = np.zeros(placed.size, CORRECTED)
    stars[list(PLACED.names or ())] = placed
    state = joint_state(raw.attributes(), run.attributes())
    if not stars.size:
        return Entries(state, stars)
    for name, values in _outcomes(run, stars["row"]).items():
        stars[name] = values
    stars["size"] = NO_CHUNK
    groups = {cube: group for cube in CUBES if cube in (group := raw if cube in RAW_CUBES else run).variables()}
    for cube, group in groups.items():
        for field, values in zip(("start", "size", "checksum"), _places(group, cube, stars["row"]).T, strict=True):
            stars[field][:, CUBES.index(cube)] = values
    cadences = read_array(run, "cadence")
    return Entries(state, stars, Layout(shard_size_of(raw.document()), int(cadences[0]), cadences.size, tuple(groups)))


def _outcomes(run: Group, rows: np.ndarray) -> Mapping[str, np.ndarray]:
    found = {name: read_array(run, name, rows) for name in run.variables().intersection(_INDEXED)}
    if "noise_rose" not in found:
        found["noise_rose"] = legacy.noise_rose(read_array(run, "cdpp", rows))
    return found | {"lacks_level": harm.lacks_level(found["status"], read_array(run, "range", rows))}


def _places(group: Group, cube: str, rows: np.ndarray) -> np.ndarray:
    """The start, size and checksum of the chunk that holds each row."""
    assert group.manifest
    size = group.manifest.shard_size
    chunk_stars = codec.chunk_stars(size)
    shards, nth_shard = np.unique(rows // size, return_inverse=True)
    places = np.full((shards.size, size // chunk_stars, 3), NOT_KNOWN, "int64")
    for own, shard in zip(places, shards.tolist(), strict=True):
        if not (digest := group.manifest.digests.get(f"{cube}/c/{shard}/0")):
            own[:, 1] = NO_CHUNK
        elif chunks := manifest.chunks_in(digest):
            own[: len(chunks)] = chunks
    return np.asarray(places[nth_shard, rows % size // chunk_stars])
