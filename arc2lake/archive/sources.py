"""Turn what the user names into a list of files."""

import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from glob import glob, has_magic
from typing import Any, NamedTuple

from arc2lake.archive import fits, text
from arc2lake.errors import Arc2LakeError, redact
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, PathLike, cause_of, is_litter

MOST_LIST_BYTES = 512 * 2**20
_TARBALL = re.compile(r"\.(tar|tgz|tar\.gz|zip)$", re.IGNORECASE)
_NOT_A_LIST = re.compile(r"\.(fits?|gz|tar|tgz|zip)$", re.IGNORECASE)
_SIGNATURE = re.compile(r"[^=]*(x-amz-|x-goog-|sig|token|key|cred|auth|expires|policy|jwt|pwd|pass)", re.IGNORECASE)
_DOWNLOAD = re.compile(r"(?:^|[;&|] *)(?:\S*/)?(?:wget|curl)(?:\.exe)?\s(.*)")
_URL = re.compile(
    r"""(?<!-e )(?<!-x )(?<!referer )(?<!proxy )(?<!\S)(?:'(\w+://[^']*)'|"(\w+://[^"]*)"|(\w+://[^\s;]+))"""
)


class Source(NamedTuple):
    url: str
    stamp: str = ""  # changes when the file does; empty where only a request would tell
    may_be_absent: bool = False
    is_public: bool = False
    namesake: int = 0  # tells apart URLs that differ only in what may not be shown

    @property
    def name(self) -> str:
        """The URL as it may be shown and stored."""
        return f"{redact(self.url)} ({self.namesake + 1})" if self.namesake else redact(self.url)

    @property
    def size(self) -> int:
        """In bytes, or 0 if it is not known."""
        return int(first) if (first := self.stamp.split(" ")[0]).isdecimal() else 0

    @property
    def is_named_as_tarball(self) -> bool:
        return bool(_TARBALL.search(redact(self.url)))

    def location(self, options: Options) -> Location:
        return Location(self.url, anonymous(options) if self.is_public else options)


def anonymous(options: Options) -> Options:
    """Requests to a public bucket go unsigned, unless the options say who is asking."""
    return options if {"anon", "key", "profile"} & set(options) else {**options, "anon": True}


def discover(paths: Iterable[PathLike], options: Options) -> list[Source]:
    """Every file that `paths` name, once each and in order of URL."""
    found: dict[str, Source] = {}
    for path in paths:
        location = Location.of(path, options)
        try:
            found.update((source.url, source) for source in _expand(location))
        except ABOUT_THE_FILE as error:
            raise Arc2LakeError(f"{location}: {cause_of(error)}") from None
    return sorted(found.values())


def distinct(sources: Iterable[Source]) -> list[Source]:
    """Each once, under a name of its own. One whose name may not identify it gets a new stamp, and is read again."""
    seen: dict[str, int] = {}
    named = []
    for source in sorted({source.url: source for source in sources}.values()):
        name = source.name
        count = seen.get(name, 0)
        seen[name] = count + 1
        if name != source.url and (count or _has_unknown_parameter(source)):
            source = source._replace(stamp=f"0 {uuid.uuid4().hex}", namesake=count)
        named.append(source)
    return named


def _has_unknown_parameter(source: Source) -> bool:
    dropped = [pair for pair in source.url.partition("?")[2].split("&") if pair not in source.name]
    return bool(dropped) and not (_NOT_A_LIST.search(source.name) and all(map(_SIGNATURE.match, dropped)))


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
    elif has_magic(_path_of(location)) and (location.is_http or not location.call("exists")):
        if not (matched := list(_matching(location))):
            raise Arc2LakeError(f"no file matches {location}")
        yield from matched
    elif location.is_http and _NOT_A_LIST.search(redact(url)):
        yield Source(url)
    else:
        details = _details(location)
        yield from (details["type"] == "file" and _listed(location)) or _remote_files(location, details)


def _details(location: Location) -> dict[str, Any]:
    details: dict[str, Any] = location.call("info")
    return {"type": "directory"} if location.is_http and details.get("mimetype") == "text/html" else details


def _path_of(location: Location) -> str:
    """The URL without its host, whose password may hold anything, and without a query."""
    path = location.url.split("://", 1)[1].partition("/")[2]
    return path.split("?")[0] if location.is_http else path


def _entries(folder: Location) -> Iterator[tuple[Location, dict[str, Any]]]:
    """One listing. fsspec's `find` and `glob` would pass over a folder whose listing fails."""
    base = folder.url.rstrip("/") + "/"
    try:
        listed = Location(base, folder.options).call("ls", detail=True)
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"cannot list {folder}: {cause_of(error)}") from None
    url_of = _urls_below(folder)
    for details in listed:
        url = url_of(details["name"]).rstrip("/")
        name = url.removeprefix(base).removeprefix("./")
        # An index page also links to its parent, and to itself in other orders.
        is_link = folder.is_http and re.search(r"[?#:]|^\.\.?(/|$)", name)
        if url.startswith(base) and name and not is_link and not is_litter(name):
            yield folder / name, details


def _matching(pattern: Location) -> Iterator[Source]:
    def below(place: Location, details: dict[str, Any], parts: list[str]) -> Iterator[Source]:
        if not parts or parts == ["**"]:
            yield from _remote_files(place, details)
        elif details["type"] == "directory":
            if parts[0] == "**":
                yield from below(place, details, parts[1:])
            for entry, its_details in _entries(place):
                if fnmatchcase(entry.url.rsplit("/", 1)[1], parts[0]):
                    yield from below(entry, its_details, parts if parts[0] == "**" else parts[1:])

    parts = _path_of(pattern).split("/")
    fixed = next(index for index, part in enumerate(parts) if has_magic(part))
    root = "/".join(pattern.url.split("/")[: 3 + fixed])
    return below(Location(root, pattern.options), {"type": "directory"}, parts[fixed:])


def _remote_files(location: Location, details: dict[str, Any]) -> Iterator[Source]:
    if details["type"] == "file":
        yield Source(location.url, _stamp(details))
    elif location.lists_flat:
        url_of = _urls_below(location)
        found = location.call("find", detail=True)
        while found:  # what the store says of a file takes several times the memory of what is kept
            name, one = found.popitem()
            if not name.endswith("/") and not is_litter(name):  # the former is a folder's marker
                yield Source(url_of(name), _stamp(one))
    else:
        for entry in _entries(location):
            yield from _remote_files(*entry)


def _urls_below(parent: Location) -> Callable[[str], str]:
    """From a name in its listing to a URL."""
    return str if parent.is_http else parent.filesystem()[0].unstrip_protocol


def _stamp(details: dict[str, Any]) -> str:
    version = next(filter(None, map(details.get, ("ETag", "etag", "generation", "LastModified", "mtime"))), "")
    return "" if details.get("size") is None else f"{details['size']} {version}"


def _local(path: str) -> Source:
    path = path.replace(os.sep, "/")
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
        entries = sorted(
            (entry for entry in os.scandir(path) if not is_litter(entry.name)), key=lambda entry: entry.name
        )
    except PermissionError:
        yield Source(path)
        return
    if not {"zarr.json", "_ledger"} <= {entry.name for entry in entries}:
        for entry in entries:
            yield from [_local(entry.path)] if entry.is_file(follow_symlinks=False) else _walk(entry.path, seen)


def _listed(location: Location) -> list[Source]:
    """The files that a text file lists, one to a line or as a download script does. Empty if it is not such a list."""
    if _NOT_A_LIST.search(redact(location.url)):
        return []
    start = location.read(0, 4096)
    is_utf16 = start[:2] in (b"\xff\xfe", b"\xfe\xff")
    if start.startswith(fits.MAGIC) or (b"\0" in start and not is_utf16):
        return []
    content = start if len(start) < 4096 else location.read(0, MOST_LIST_BYTES + 1)
    if len(content) > MOST_LIST_BYTES:
        raise Arc2LakeError(f"{location}: a list of files may have at most {MOST_LIST_BYTES // 2**20} MB")
    written = text.decode(content)
    if commands := [found[1] for found in map(_DOWNLOAD.search, _lines(re.sub(r"\\\r?\n", " ", written))) if found]:
        return _downloaded_by(location, commands)
    lines = [line.strip('"') for line in _lines(written)]
    places = [_place_of(line, location) for line in lines]
    is_of_folders = all(os.path.isdir(os.path.expanduser(place)) for place in places)
    if not is_of_folders and not any("://" in line or _NOT_A_LIST.search(line) for line in lines):
        return []
    return [source for place in places for source in _named_in_list(place, location.options)]


def _lines(written: str) -> list[str]:
    return [line for line in map(str.strip, written.splitlines()) if line and not line.startswith("#")]


def _is_on_a_drive(path: str) -> bool:
    """As Windows writes a full path, with a letter or with the name of a server."""
    return bool(re.match(r"[A-Za-z]:[\\/]|\\\\", path))


def _place_of(line: str, file: Location) -> str:
    """A relative path starts from the list's own folder. A backslash is a separator, unless a name here has one."""
    if "://" in line or _is_on_a_drive(line):
        return line
    place = line if line.startswith(("/", "~")) else f"{file.url.rsplit('/', 1)[0]}/{line}"
    has_separators = "\\" in line and not os.path.lexists(os.path.expanduser(place))
    return _place_of(line.replace("\\", "/"), file) if has_separators else place


def _named_in_list(place: str, options: Options) -> Iterator[Source]:
    if _is_on_a_drive(place) and not os.path.isabs(place):  # so that the report names it as the list does
        yield Source(place)
        return
    location = Location.of(place, options)
    if location.is_local:
        yield from _walk(location.url, set()) if os.path.isdir(location.url) else [_local(location.url)]
    elif place.endswith("/") or ("." not in place.rsplit("/", 1)[1] and "?" not in place):
        yield from _remote_files(location, _details(location))
    else:
        yield Source(location.url)


def _downloaded_by(script: Location, commands: list[str]) -> list[Source]:
    """The URLs that wget and curl are given. The script is never run."""
    urls = ["".join(quoted) for command in commands for quoted in _URL.findall(command)]
    if not urls or any("$" in url for url in urls):
        raise Arc2LakeError(f"{script} is a script that works out its URLs as it runs. Run it, and ingest the files.")
    return [Source(url) for url in urls]
