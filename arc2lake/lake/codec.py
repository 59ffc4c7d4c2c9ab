"""Arrays to Zarr objects and back.

The lake stores the bytes itself, so that each object is written in one step, retried on its own, and
checksummed. Zarr makes the metadata. Chunks of numbers and shards are laid out here, because Zarr's
general machinery takes 2.7 times as long over them.
"""

import hashlib
import json
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import BitRound, Blosc
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from arc2lake.schema import CHUNK_STARS, CUBE, Variable

Arrays = dict[str, np.ndarray]
Buffer = bytes | memoryview
TABLE_CHUNK_ROWS = 16384
# On light curves these are four times faster than zstd. Each chunk says how it was shuffled, so either reads it.
_BLOSC = Blosc("lz4", 5, Blosc.BITSHUFFLE)
_BLOSC_BY_SHUFFLE = {"bitshuffle": _BLOSC, "shuffle": Blosc("lz4", 5, Blosc.SHUFFLE)}
_ABSENT = 2**64 - 1


def checksum(*parts: Buffer | np.ndarray) -> int:
    """Of the parts one after another. The library takes an array without copying it, but refuses a memoryview."""
    running = 0
    for part in parts:
        running = google_crc32c.extend(running, np.frombuffer(part, "u1") if isinstance(part, memoryview) else part)
    return running


def fingerprint(*parts: object) -> str:
    """A short digest of plain values."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def chunk_stars(shard_size: int) -> int:
    return math.gcd(CHUNK_STARS, shard_size)


def _chunk_rows(variable: Variable, shape: tuple[int, ...], shard_size: int) -> int:
    if variable.dims == CUBE:
        return chunk_stars(shard_size)
    return 1 if variable.dims[0] == "channel" and len(shape) > 1 else max(1, min(shape[0], TABLE_CHUNK_ROWS))


def create(objects: dict[str, Any], variable: Variable, shape: tuple[int, ...], shard_size: int) -> zarr.Array[Any]:
    """An empty array, whose objects Zarr keeps in `objects`."""
    return zarr.create_array(
        MemoryStore(objects),
        shape=shape,
        dtype=variable.dtype,
        fill_value=variable.fill,
        compressors=[BloscCodec(cname=_BLOSC.cname, clevel=_BLOSC.clevel, shuffle=variable.shuffle), Crc32cCodec()],
        dimension_names=variable.dims,
        attributes=variable.attributes,
        chunks=(_chunk_rows(variable, shape, shard_size), *(max(1, size) for size in shape[1:])),
        shards=(shard_size, shape[1]) if variable.dims == CUBE else None,
    )


@lru_cache(maxsize=256)
def _made_by_zarr(
    variable: Variable, shape: tuple[int, ...], shard_size: int, words: tuple[str, ...]
) -> dict[str, bytes]:
    objects: dict[str, Any] = {}
    array = create(objects, variable, shape, shard_size)
    if words:
        array[:] = np.array(words, array.dtype)
    return {key: buffer.to_bytes() for key, buffer in objects.items()}


def encode(variable: Variable, shape: tuple[int, ...], values: Any, shard_size: int) -> dict[str, bytes]:
    """The objects of an array that is not sharded, by key. Without `values`, just the metadata of any array."""
    if values is None or variable.dtype == "str":
        return _made_by_zarr(variable, shape, shard_size, () if values is None else tuple(values))
    return _made_by_zarr(variable, shape, shard_size, ()) | encode_rows(variable, shape, np.asarray(values), 0)


def encode_rows(variable: Variable, shape: tuple[int, ...], values: np.ndarray, start: int) -> dict[str, bytes]:
    """The chunks, by key, that hold these rows of an array that is not sharded. A chunk must begin at `start`."""
    rows = _chunk_rows(variable, shape, 1)
    chunks = enumerate(_chunks(variable, values, rows), start // rows)
    return {chunk_key(number, len(shape)): chunk + _seal(chunk) for number, chunk in chunks}


def chunk_key(number: int, dimensions: int) -> str:
    return f"c/{number}{'/0' * (dimensions - 1)}"


def _chunks(variable: Variable, values: np.ndarray, rows: int) -> Iterator[bytes]:
    for start in range(0, len(values), rows):
        chunk = np.ascontiguousarray(values[start : start + rows], variable.dtype)
        if len(chunk) < rows:
            chunk = np.concatenate([chunk, np.full((rows - len(chunk), *chunk.shape[1:]), variable.fill, chunk.dtype)])
        chunk = BitRound(variable.bits).encode(chunk) if variable.bits else chunk
        yield _BLOSC_BY_SHUFFLE[variable.shuffle].encode(chunk)


def _seal(data: bytes) -> bytes:
    """The checksum that follows a chunk or an index."""
    return checksum(data).to_bytes(4, "little")


def checked(data: Buffer) -> memoryview:
    if len(data) <= 4 or checksum(content := memoryview(data)[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("checksum mismatch")
    return content


def encode_shard(variable: Variable, values: np.ndarray, shard_size: int) -> bytes:
    """Chunks, and then an index of their offsets and lengths, in which a chunk never written is all ones."""
    rows = chunk_stars(shard_size)
    chunks = list(_chunks(variable, values, rows))
    index = np.full((shard_size // rows, 2), _ABSENT, "<u8")
    lengths = np.array([len(chunk) + 4 for chunk in chunks])
    index[: len(chunks)] = np.column_stack([lengths.cumsum() - lengths, lengths])
    return b"".join([piece for data in (*chunks, index.tobytes()) for piece in (data, _seal(data))])


def index_bytes(shard_size: int) -> int:
    return 16 * (shard_size // chunk_stars(shard_size)) + 4


def chunk_places(data: bytes, shard_size: int) -> list[tuple[int, int]]:
    """The start and stop of each chunk, from a shard or its last `index_bytes`. Raises ValueError for damage."""
    index = np.frombuffer(checked(data[-index_bytes(shard_size) :]), "<u8").reshape(-1, 2).tolist()
    return [(offset, offset + length) for offset, length in index if offset != _ABSENT]


def decode_chunk(data: Buffer, out: np.ndarray) -> np.ndarray:
    """Returns `out`. Raises ValueError for damage."""
    compressed = checked(data)
    if int.from_bytes(compressed[4:8], "little") != out.nbytes:  # Blosc's header gives the decoded size
        raise ValueError("a chunk has another shape")
    _BLOSC.decode(compressed, out=out)
    return out


def decode_shard(variable: Variable, data: bytes, shape: tuple[int, int], shard_size: int) -> np.ndarray:
    """The shard's first rows. Raises ValueError if any of them is damaged or absent."""
    rows = chunk_stars(shard_size)
    chunks = np.empty((math.ceil(shape[0] / rows), rows, shape[1]), variable.dtype)
    for chunk, (start, stop) in zip(chunks, chunk_places(data, shard_size)[: len(chunks)], strict=True):
        decode_chunk(memoryview(data)[start:stop], chunk)
    return chunks.reshape(-1, shape[1])[: shape[0]]


def to_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()
