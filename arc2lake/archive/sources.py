"""Turn what the user names into a list of files."""

import os
import re
from collections.abc import Iterable, Iterator
from glob import glob, has_magic
from typing import Any, NamedTuple

from arc2lake.archive import fits, tables
from arc2lake.errors import Arc2LakeError, redact
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, PathLike, cause_of

MOST_LIST_BYTES = 512 * 2**20
_TARBALL = re.compile(r"\.(tar|tgz|tar\.gz)$", re.IGNORECASE)
_NOT_A_LIST = re.compile(r"\.(fits?|gz|tar|tgz)$", re.IGNORECASE)


class Source(NamedTuple):
    url: str
    stamp: str = ""  # changes when the file does; empty where only a request would tell
    may_be_absent: bool = False

    @property
    def name(self) -> str:
        """The URL as it may be shown and stored."""
        return redact(self.url)

    @property
    def is_named_as_tarball(self) -> bool:
        return bool(_TARBALL.search(self.name))


def discover(paths: Iterable[PathLike], options: Options) -> list[Source]:
    """Every file that `paths` name, once each and in order of URL."""
    found: dict[str, Source] = {}
    for path in paths:
        location = Location.of(path, options)
        try:
            found |= {source.url: source for source in _expand(location)}
        except ABOUT_THE_FILE as error:
            raise Arc2LakeError(f"{location}: {cause_of(error)}") from None
    return sorted(found.values())


def _expand(location: Location) -> Iterator[Source]:
    url = location.url
    if location.is_local:
        matches = [url] if os.path.lexists(url) or not has_magic(url) else glob(url, recursive=True)
        if not matches:
            raise Arc2LakeError(f"no file matches {location}")
        if matches == [url] and os.path.isfile(url):
            yield from _listed(location) or [_local(url)]
            return
        for match in matches:
            os.lstat(match)
            yield from _walk(match, set())
    elif has_magic(url.split("?")[0] if location.is_http else url):
        if not (matched := location.call("glob", detail=True)):
            raise Arc2LakeError(f"no file matches {location}")
        for name, details in matched.items():
            yield from remote_files(Location(_url(location, name), location.options), details)
    elif location.is_http and _NOT_A_LIST.search(redact(url)):
        yield Source(url)
    else:
        details = location.call("info")
        if location.is_http and details.get("mimetype") == "text/html":
            details = {"type": "directory"}
        yield from (details["type"] == "file" and _listed(location)) or remote_files(location, details)


def remote_files(location: Location, details: dict[str, Any]) -> Iterator[Source]:
    if details["type"] == "file":
        yield Source(location.url, _stamp(details))
        return
    root = Location(location.url.rstrip("/") + "/" * location.is_http, location.options)
    for name, one in root.call("find", detail=True).items():
        if not name.endswith("/") and not (
            location.is_http and "?" in name
        ):  # folder markers, and an index's sort links
            yield Source(_url(location, name), _stamp(one))


def _url(parent: Location, name: str) -> str:
    return name if parent.is_http else str(parent.filesystem()[0].unstrip_protocol(name))


def _stamp(details: dict[str, Any]) -> str:
    version = next(
        (details[key] for key in ("ETag", "etag", "generation", "LastModified", "mtime") if details.get(key)), ""
    )
    return "" if details.get("size") is None else f"{details['size']} {version}"


def _local(path: str) -> Source:
    try:
        stat = os.stat(path)
    except OSError:  # reading it will name the cause
        return Source(path)
    return Source(path, f"{stat.st_size} {stat.st_mtime_ns}")


def _walk(path: str, seen: set[str]) -> Iterator[Source]:
    """Follows links, as folders of links to an archive are common. Lakes, pipes and devices are passed over."""
    if not os.path.isdir(path):
        if os.path.isfile(path) or not os.path.exists(path):
            yield _local(path)
        return
    if (real := os.path.realpath(path)) in seen:
        return
    seen.add(real)
    try:
        entries = sorted(os.scandir(path), key=lambda entry: entry.name)
    except PermissionError:
        yield Source(path)
        return
    if not {"zarr.json", "_ledger"} <= {entry.name for entry in entries}:
        for entry in entries:
            yield from [_local(entry.path)] if entry.is_file() else _walk(entry.path, seen)


def _listed(location: Location) -> list[Source]:
    """The files that a text file lists, one to a line. Empty if it is not such a list."""
    if _NOT_A_LIST.search(redact(location.url)):
        return []
    start = location.read(0, 4096)
    is_utf16 = start[:2] in (b"\xff\xfe", b"\xfe\xff")
    if start.startswith(fits.MAGIC) or (b"\0" in start and not is_utf16):
        return []
    content = start if len(start) < 4096 else location.read(0, MOST_LIST_BYTES + 1)
    if len(content) > MOST_LIST_BYTES:
        raise Arc2LakeError(f"{location}: a list of files may have at most {MOST_LIST_BYTES // 2**20} MB")
    lines = [line.strip().strip('"') for line in tables.decode(content).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    if not any("://" in line or _NOT_A_LIST.search(line) for line in lines):
        return []
    folder = location.url.rsplit("/", 1)[0]
    places = (
        Location.of(line if "://" in line or line.startswith(("/", "~")) else f"{folder}/{line}") for line in lines
    )
    return [_local(place.url) if place.is_local else Source(place.url) for place in places]
