"""A gzip stream, inflated by ISA-L in a second thread while the first parses what it gave.

isal's own threaded reader drops the block in which a cut download ends, and with it files that are whole.
"""

import gzip
import io
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from isal import igzip_lib

# After each call the thread waits for the GIL, so calls are few.
READ_BYTES = 2**22
BLOCK_BYTES = 2**23
BLOCKS_AHEAD = 3


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """Raises EOFError and BadGzipFile as the gzip module does. Several members may follow one another."""
    data = stream.read(READ_BYTES)
    while data:
        inflater = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        while not inflater.eof:
            try:
                block = inflater.decompress(data, BLOCK_BYTES)
            except igzip_lib.IsalError as error:  # type: ignore[misc]
                raise gzip.BadGzipFile(str(error)) from None
            if block:
                yield block
            data = stream.read(READ_BYTES) if inflater.needs_input and not inflater.eof else b""
            if not block and not data and not inflater.eof:
                raise EOFError
        data = inflater.unused_data
        while not (data := data.lstrip(b"\0")) and (data := stream.read(READ_BYTES)):  # tapes pad with zeros
            pass


class Inflated:
    """Like a pipe, it may give fewer bytes than were asked for. A fault is raised only when the reader gets to it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._source = _blocks(stream)
        self._thread = ThreadPoolExecutor(1)
        self._block = io.BytesIO()
        self._ahead = deque(self._thread.submit(next, self._source, b"") for _ in range(BLOCKS_AHEAD))

    def read(self, size: int) -> bytes:
        if not (data := self._block.read(size)):
            self._block = io.BytesIO(self._ahead[0].result())
            self._ahead.popleft()
            self._ahead.append(self._thread.submit(next, self._source, b""))
            data = self._block.read(size)
        return data

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(cancel_futures=True)
