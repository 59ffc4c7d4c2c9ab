"""Long lists in the ledger, as gzipped JSON. Each line holds a page of items, so the text is never whole in memory."""

import gzip
import io
import json
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec
from arc2lake.lake.store import Lake

PAGE_ITEMS = 2048


def write(lake: Lake, key: str, items: Iterable[Any]) -> None:
    buffer, waiting = io.BytesIO(), iter(items)
    with gzip.GzipFile(fileobj=buffer, mode="wb", compresslevel=1, mtime=0) as file:
        while page := list(islice(waiting, PAGE_ITEMS)):
            file.write(codec.to_json(page) + b"\n")
    lake.write(key, buffer.getvalue())


def read(lake: Lake, key: str) -> Iterator[Any]:
    """Nothing, if there is no such object."""
    if (data := lake.read(key)) is None:
        return
    try:
        if not data:
            raise EOFError
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while file.read(2**20):  # only at its end does gzip vouch for the content
                pass
            file.seek(0)
            for line in file:
                yield from json.loads(line)
    except (OSError, EOFError, ValueError, zlib.error):
        raise Arc2LakeError(f"{lake.root / key} is damaged: it cannot be unpacked") from None
