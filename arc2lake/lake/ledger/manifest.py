"""What each object of a finished group must hold.

A digest has one of these forms:

    5d41402abc4b2a76       of the whole object
    chunks 1a2b3c4d …      a shard's, by the checksums of its chunks and index, so that one chunk can be checked alone
    crc 1234567            see `legacy`
    sound                  any whole shard will do
"""

import hashlib
import json
from typing import Any, NamedTuple

from arc2lake.lake import codec, legacy

SOUND = "sound"
UNKNOWN = "chunks"  # which nothing matches
Document = dict[str, Any]


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def shard_digest(data: bytes, shard_size: int) -> str:
    stops = [stop for _, stop in codec.chunk_places(data, shard_size)]
    return " ".join(["chunks", *(data[stop - 4 : stop].hex() for stop in [*stops, len(data)])])


def matches(data: bytes, expected: str, shard_size: int) -> bool:
    if legacy.is_crc_digest(expected):
        return legacy.crc_digest(codec.checksum(data)) == expected
    if not expected.startswith(("chunks", SOUND)):
        return digest(data) == expected
    try:
        for start, stop in codec.chunk_places(data, shard_size):
            codec.checked(memoryview(data)[start:stop])
    except ValueError:
        return False
    return expected in (SOUND, shard_digest(data, shard_size))


def is_chunk_of(piece: bytes, expected: str) -> bool:
    """Whether these bytes are exactly one chunk, or the index, of the shard with that digest."""
    try:
        codec.checked(piece)
    except ValueError:
        return False
    return not expected.startswith("chunks") or piece[-4:].hex() in expected.split()


def holds(found: Any, wanted: Any) -> bool:
    """Whether metadata says all that it should. Users may add to it, with attributes or groups of their own."""
    if not isinstance(wanted, dict):
        return bool(found == wanted or repr(found) == repr(wanted))  # NaN is not equal to itself
    return isinstance(found, dict) and all(key in found and holds(found[key], wanted[key]) for key in wanted)


class Manifest(NamedTuple):
    document: Document  # the group's zarr.json
    digests: dict[str, str]  # by key within the group
    shard_size: int

    def to_bytes(self) -> bytes:
        content = codec.to_json(self._asdict())
        return codec.to_json(digest(content)) + b"\n" + content

    @classmethod
    def from_bytes(cls, data: bytes) -> "Manifest | None":
        """None if it is damaged."""
        own, _, content = data.partition(b"\n")
        return cls(**json.loads(content)) if own == codec.to_json(digest(content)) else None
