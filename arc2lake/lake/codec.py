"""Arrays to Zarr objects and back.

Zarr works in memory here and the lake stores the bytes, so that each object is written in one
step, retried on its own, and checksummed.
"""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from arc2lake.lake.schema import CHUNK_STARS, CUBE, Variable

Arrays = dict[str, np.ndarray]
TABLE_CHUNK_ROWS = 16384


def checksum(data: bytes) -> int:
    return int(google_crc32c.value(data))


def _create(objects: dict[str, Any], variable: Variable, shape: tuple[int, ...], shard_size: int) -> zarr.Array[Any]:
    layout: dict[str, Any]
    if variable.dims == CUBE:
        layout = {"chunks": (math.gcd(CHUNK_STARS, shard_size), shape[1]), "shards": (shard_size, shape[1])}
    else:
        rows = 1 if variable.dims[0] == "channel" and len(shape) > 1 else TABLE_CHUNK_ROWS
        layout = {"chunks": (max(1, min(shape[0], rows)), *(max(1, size) for size in shape[1:]))}
    return zarr.create_array(
        MemoryStore(objects),
        shape=shape,
        dtype=variable.dtype,
        fill_value=variable.fill,
        # On light curves this is both smaller and four times faster than zstd after a byte shuffle.
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"), Crc32cCodec()],
        dimension_names=variable.dims,
        attributes=variable.attributes,
        # A chunk of fill values must replace what was there, and NaNs must keep their bits.
        config={"write_empty_chunks": True},
        **layout,
    )


def encode(variable: Variable, shape: tuple[int, ...], values: Any, shard_size: int) -> dict[str, bytes]:
    """The objects of one array, by key. Without `values`, just its metadata."""
    objects: dict[str, Any] = {}
    array = _create(objects, variable, shape, shard_size)
    if values is not None and math.prod(shape):
        array[...] = np.asarray(values, array.dtype)
    return {key: buffer.to_bytes() for key, buffer in objects.items()}


def encode_shard(variable: Variable, values: np.ndarray, shard_size: int) -> bytes:
    return encode(variable, values.shape, values, shard_size)["c/0/0"]


def decode_shard(variable: Variable, data: bytes, shape: tuple[int, int], shard_size: int) -> np.ndarray:
    objects: dict[str, Any] = {}
    array = _create(objects, variable, shape, shard_size)
    objects["c/0/0"] = cpu.Buffer.from_bytes(data)
    return np.asarray(array[...])


def pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpack(data: bytes) -> Arrays:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


def to_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()
