"""What each object of a finished group must hold.

A digest has one of these forms:

    5d41402abc4b2a76       of the whole object
    chunks 1a2b3c4d … sizes 8120 …
                           a shard's, by the checksums of its chunks and index and the lengths of its chunks, so that
                           one chunk can be fetched and checked alone. The lengths may be absent
    crc 1234567            shows damage, but cannot tell two sound chunks apart
    sound                  any whole shard will do
"""

import hashlib
import json
from itertools import accumulate
from typing import Any, NamedTuple

from arc2lake.lake import codec
from arc2lake.lake.documents import Document
from arc2lake.storage import is_litter

CRC = "crc"
SOUND = "sound"
UNKNOWN = "chunks"  # which nothing matches
_SIZES = " sizes "


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def shard_digest(data: bytes, shard_size: int) -> str:
    places = codec.chunk_places(data, shard_size)
    checksums = " ".join(data[stop - 4 : stop].hex() for _, stop in [*places, (0, len(data))])
    return f"chunks {checksums}{_SIZES}" + " ".join(str(stop - start) for start, stop in places)


def chunks_in(expected: str) -> list[tuple[int, int, int]]:
    """The start, length and checksum of each chunk of a shard, if its digest gives them."""
    checksums, _, lengths = expected.partition(_SIZES)
    sizes = list(map(int, lengths.split()))
    numbers = (int.from_bytes(bytes.fromhex(word), "little") for word in checksums.split()[1:])
    return list(zip(accumulate(sizes, initial=0), sizes, numbers, strict=False)) if sizes else []


def matches(data: bytes, expected: str, shard_size: int) -> bool:
    if expected.startswith(CRC):
        return expected == f"{CRC} {codec.checksum(data)}"
    if not expected.startswith(("chunks", SOUND)):
        return digest(data) == expected
    try:
        for start, stop in codec.chunk_places(data, shard_size):
            codec.checked(memoryview(data)[start:stop])
    except ValueError:
        return False
    found = shard_digest(data, shard_size)
    return expected in (SOUND, found, found.partition(_SIZES)[0])


def is_exact(expected: str) -> bool:
    """Whether another group's sound object would fail to match it."""
    return not expected.startswith((CRC, SOUND))


def is_chunk_of(piece: bytes, expected: str) -> bool:
    """Whether these bytes are exactly one chunk, or the index, of the shard with that digest."""
    try:
        codec.checked(piece)
    except ValueError:
        return False
    return not expected.startswith("chunks") or piece[-4:].hex() in expected.partition(_SIZES)[0].split()


def holds(found: Any, wanted: Any) -> bool:
    """Whether metadata says all that it should. Users may add to it, with attributes or groups of their own."""
    if not isinstance(wanted, dict):
        return bool(found == wanted or repr(found) == repr(wanted))  # NaN is not equal to itself
    return isinstance(found, dict) and all(key in found and holds(found[key], wanted[key]) for key in wanted)


class Manifest(NamedTuple):
    document: Document  # the group's zarr.json
    digests: dict[str, str]  # by key within the group
    shard_size: int

    @property
    def is_exact(self) -> bool:
        return all(map(is_exact, self.digests.values()))

    def to_bytes(self) -> bytes:
        content = codec.to_json(self._asdict())
        return codec.to_json(digest(content)) + b"\n" + content

    @classmethod
    def from_bytes(cls, data: bytes) -> "Manifest | None":
        """None if it is damaged."""
        own, _, content = data.partition(b"\n")
        if own != codec.to_json(digest(content)):
            return None
        stored = cls(**json.loads(content))
        return stored._replace(digests={key: one for key, one in stored.digests.items() if not is_litter(key)})
