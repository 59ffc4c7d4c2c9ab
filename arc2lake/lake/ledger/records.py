"""The ledger's two formats.

Lists are gzipped JSON, with a page of items to a line, so that the text is never whole in memory. Arrays are npz.
"""

import gzip
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from arc2lake.lake import codec, legacy
from arc2lake.lake.groups import Group

PAGE_ITEMS = 2048


def encode_list(items: Iterable[Any]) -> bytes:
    buffer = io.BytesIO()
    waiting = iter(items)
    with gzip.GzipFile(fileobj=buffer, mode="wb", compresslevel=1, mtime=0) as file:
        while page := list(islice(waiting, PAGE_ITEMS)):
            file.write(codec.to_json(page) + b"\n")
    return buffer.getvalue()


def is_whole_list(data: bytes) -> bool:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while file.read(2**20):  # only at its end does gzip vouch for the content
                pass
    except (OSError, EOFError, zlib.error):
        return False
    return bool(data)


def decode_list(data: bytes) -> Iterator[Any]:
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
        for line in file:
            yield from json.loads(line)


def read_list(group: Group, key: str) -> Iterator[Any]:
    """Nothing, if there is no such object."""
    if (data := group.read(key)) is not None and not is_whole_list(data):
        raise group.damaged(key, "it cannot be unpacked")
    return decode_list(data or b"")


def encode_arrays(key: str, arrays: Mapping[str, Any]) -> bytes:
    """A record's name is a digest of what went into it. It is kept inside too, so that no other can pass for it."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, name=os.path.basename(key))
    return buffer.getvalue()


def decode_arrays(group: Group, key: str, data: bytes) -> codec.Arrays:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as packed:
            arrays = legacy.record(dict(packed), key)
    except (zipfile.BadZipFile, ValueError, EOFError, OSError, NotImplementedError, RuntimeError):
        raise group.damaged(key, "it cannot be unpacked") from None
    if str(arrays.pop("name")) != os.path.basename(key):
        raise group.damaged(key, "it belongs elsewhere")
    return arrays


def read_arrays(group: Group, key: str) -> codec.Arrays:
    return decode_arrays(group, key, group.require(key))
