"""A group's arrays, read by Zarr and xarray through a store that checks every object.

Left to itself, Zarr reads a missing chunk as fill values, and another run's as this one's.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from arc2lake import schema
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, freshness, legacy
from arc2lake.lake.documents import METADATA, members_of, shard_size_of
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import manifest, row_table

if TYPE_CHECKING:
    import xarray as xr


class CheckedStore(Store):
    """`overlay` holds objects that stand in for those in the lake."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, group: Group, overlay: Mapping[str, bytes] | None = None) -> None:
        super().__init__(read_only=True)
        document = group.document()
        members = {f"{name}/{METADATA}": codec.to_json(array) for name, array in members_of(document).items()}
        self._group = group
        self._overlay = {METADATA: codec.to_json(document), **members, **(overlay or {})}
        self._shard_size = shard_size_of(document)

    def __eq__(self, other: object) -> bool:
        return self is other

    def _read(self, key: str, start: int, stop: int | None) -> bytes | None:
        if key in self._overlay:
            return self._overlay[key][start:stop]
        data = self._group.read(key, start, stop)
        # An unfinished group has no manifest, but its chunks still carry their own checksums.
        if data is not None and not self._group.manifest and not _is_whole(data, self._shard_size):
            raise self._group.damaged(key)
        return data

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        start = 0
        stop = None
        if isinstance(byte_range, RangeByteRequest):
            start = byte_range.start
            stop = byte_range.end
        elif byte_range is not None:
            start = byte_range.offset if isinstance(byte_range, OffsetByteRequest) else -byte_range.suffix
        data = await asyncio.to_thread(self._read, key, start, stop)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key, 0, None) is not None

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("this store only reads the objects that the metadata names")

    set = delete = list = list_prefix = list_dir = _unsupported


def _is_whole(data: bytes, shard_size: int) -> bool:
    return manifest.is_chunk_of(data, manifest.SOUND) or manifest.matches(data, manifest.SOUND, shard_size)


def open_dataset(group: Group, *, chunked: bool = True, overlay: Mapping[str, bytes] | None = None) -> "xr.Dataset":
    """The group as a lazy Dataset. Its Dask chunks are whole shards, or there would be tens of thousands."""
    import xarray as xr

    dataset: xr.Dataset = xr.open_zarr(CheckedStore(group, overlay), chunks=None, zarr_format=3, consolidated=True)
    dataset = _in_shards(dataset) if chunked else dataset
    if "cdpp" in dataset and "noise_rose" not in dataset:
        rose = legacy.noise_rose(dataset["cdpp"].variable)
        dataset["noise_rose"] = rose.dims, rose.data, schema.RESULT["noise_rose"].attributes
    if "method_version" in (attributes := group.attributes()):
        dataset.attrs |= {"method_version": attributes["method_version"], "complete": bool(group.manifest)}
    return dataset


def _in_shards(dataset: "xr.Dataset") -> "xr.Dataset":
    chunks = {name: one.encoding.get("shards") or one.encoding["chunks"] for name, one in dataset.data_vars.items()}
    by_dim = {name: dict(zip(dataset[name].dims, sizes, strict=True)) for name, sizes in chunks.items()}
    return dataset.assign({name: dataset[name].variable.chunk(sizes) for name, sizes in by_dim.items()})


def open_raw(run: Group, *, chunked: bool) -> "xr.Dataset":
    raw, overlay = raw_beside(run)
    return open_dataset(raw, chunked=chunked, overlay=overlay)


def raw_beside(run: Group) -> tuple[Group, Mapping[str, bytes]]:
    """A run's raw group, checked, and the objects that stand in for its own.

    While an ingest is adding stars, or if one was killed, it is the group from before.
    """
    raw = run.sibling(RAW).checked()
    if not raw.document():
        raise raw.missing(METADATA)
    if run.manifest and freshness.changed_parts(run.attributes(), str(raw), raw.attributes()):
        raise freshness.unfinished_error([run])
    if raw.manifest:
        return raw, {}
    listed = row_table.load(raw)
    rows = listed.rows[: members_of(run.document())["target"]["shape"][0]] if listed and run.manifest else []
    if not listed or listed.narrower or not all(file.has_core_in_shard for file in row_table.files_of(rows)):
        raise Arc2LakeError(f"the ingest of {raw} of {raw.lake.root} is unfinished: run it again")
    if not rows:
        return raw, {}
    size = listed.shard_size
    extras = row_table.extras_among(row for row in rows if not row.staged)
    document, objects = raw.encode(schema.raw_with(extras), replace(listed, rows=rows).arrays(raw.span), {}, size)
    before = raw.stored_manifest()
    whole, rest = divmod(len(rows), size)
    keys = [f"{name}/c/{index}/0" for name in schema.CORE_CURVES for index in range(whole + bool(rest))]
    digests = dict.fromkeys(keys, manifest.SOUND)
    if before:  # the shard that is being filled up has changed, and no other
        digests |= {
            key: before.digests[key] for key in keys if key in before.digests and int(key.split("/")[2]) < whole
        }
    for start in range(0, len(rows), size):
        written = row_table.extras_among(row for row in rows[start : start + size] if not row.staged)
        digests |= {f"{name}/c/{start // size}/0": manifest.SOUND for name in written}
    return replace(raw, manifest=manifest.Manifest(document, digests, size)), objects


def read_array(
    group: Group, name: str, rows: Any = slice(None), overlay: Mapping[str, bytes] | None = None
) -> np.ndarray:
    """One array, or some of its rows."""
    return np.asarray(zarr.open_array(CheckedStore(group, overlay), path=name, mode="r", zarr_format=3).oindex[rows])
