"""Reading from web hosts, which may ignore a range, cut a reply short, or say that a file is encoded with gzip."""

from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any

from arc2lake.errors import redact
from arc2lake.storage.faults import retrying

Request = Callable[..., Any]  # from headers and aiohttp's options to fsspec's stream
BLOCK_BYTES = 32 * 2**20
MOST_UNSURE_REPLIES = 5


def read(request: Request, url: str, start: int, stop: int | None) -> bytes:
    """A reply that does not say where it ends is believed once another is as long."""
    longest = None
    for _ in range(MOST_UNSURE_REPLIES):
        data, is_whole = retrying(url, lambda: _read_once(request, url, start, stop))
        if is_whole or data == longest:
            return data
        longest = max(data, longest or b"", key=len)
    return longest or b""


def _read_once(request: Request, url: str, start: int, stop: int | None) -> tuple[bytes, bool]:
    """The bytes, and whether they are known to be all. aiohttp itself checks a stated length, and chunks."""
    with _stream(request, url, start, stop) as stream:
        data = b"".join(_blocks(stream, stop - start)) if stop else bytes(stream.read()[min(start, 0) :])
        headers = stream.r.headers
    size = headers.get("Content-Range", "").rpartition("/")[2]
    if size.isdecimal() and len(data) < len(range(int(size))[start:stop]):
        raise ConnectionError("the reply was cut short")
    is_delimited = size.isdecimal() or "Content-Length" in headers or "Transfer-Encoding" in headers
    return data, is_delimited or start + len(data) == stop


class _CheckedStream:
    """The rest of a file. It may not end before the size that the host has stated."""

    def __init__(self, stream: Any, position: int) -> None:
        size = stream.r.headers.get("Content-Range", "").rpartition("/")[2]
        self._stream = stream
        self._due = int(size) - position if size.isdecimal() else 0

    def read(self, size: int) -> bytes:
        data = bytes(self._stream.read(size))
        if size and not data and self._due > 0:
            raise ConnectionError("the reply was cut short")
        self._due -= len(data)
        return data

    def close(self) -> None:
        self._stream.close()


def open_at(request: Request, url: str, position: int) -> _CheckedStream:
    """It asks for a byte more, since a range that starts at the very end is an error."""
    start = max(0, position - 1)
    stream = _CheckedStream(_stream(request, url, start, None), start)
    stream.read(position - start)
    return stream


def _stream(request: Request, url: str, start: int, stop: int | None) -> Any:
    """At `start`; or, if that counts from the end, perhaps earlier."""
    is_packed = redact(url).endswith((".gz", ".tgz"))
    whole = {"Accept-Encoding": "gzip" if is_packed else "identity"}  # or else some hosts would unpack it
    wanted = f"bytes={start}" if start < 0 else f"bytes={start}-{stop - 1 if stop else ''}"
    stream = request(whole | {"Range": wanted} if start or stop else whole, auto_decompress=False)
    is_labelled = stream.r.headers.get("Content-Encoding", "identity") != "identity"
    if is_labelled and (not is_packed or _is_packed_twice(request, whole)):  # no part can be decoded alone
        stream.close()
        stream = request(whole)
    for _ in _blocks(stream, 0 if stream.r.status == HTTPStatus.PARTIAL_CONTENT else start):
        pass
    return stream


def _is_packed_twice(request: Request, headers: dict[str, str]) -> bool:
    """Most hosts that label a .gz file as encoded send it as it is."""
    with request(headers) as decoded:
        return b"".join(_blocks(decoded, 2)) == b"\x1f\x8b"


def _blocks(stream: Any, size: int) -> Iterator[bytes]:
    while size > 0 and (block := stream.read(min(size, BLOCK_BYTES))):
        size -= len(block)
        yield block
