"""Files on a disk, a web server or an object store."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import fsspec
from fsspec.asyn import AsyncFileSystem

from arc2lake.errors import StorageError, UsageError, redact
from arc2lake.storage import web
from arc2lake.storage.faults import ABOUT_THE_FILE, Refused, cause_of, retrying

T = TypeVar("T")
R = TypeVar("R")
PathLike = str | os.PathLike[str]
Options = Mapping[str, Any]

CONCURRENT_REQUESTS = 24
STREAM_BLOCK_BYTES = 32 * 2**20
# fsspec has these, but they keep a connection or an open file, which Dask's workers cannot share.
_UNSUPPORTED = ("ftp", "sftp", "ssh", "zip", "tar")


def as_text(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(
            f"a path or URL is needed, not {type(path).__name__}. Workers read files for themselves, so save data "
            "first; or pass one light curve to correct_light_curve."
        )
    return os.fsdecode(path)


@dataclass(frozen=True)
class Location:
    """A path or URL with its storage options, which may hold secrets and so are never shown."""

    url: str
    options: Options = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, path: PathLike, options: Options | None = None) -> "Location":
        """Local paths are made absolute, since workers have their own working directories."""
        url = as_text(path).removeprefix("file://")
        url = url.rstrip("/") if "://" in url else os.path.abspath(os.path.expanduser(url)).replace(os.sep, "/")
        return cls(url, dict(options or {}))

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def is_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    @property
    def lists_flat(self) -> bool:
        """Whether `find` is the store's own one listing, which fails as a whole, and not fsspec's walk."""
        kind = type(self.filesystem()[0])
        method = "_find" if kind.async_impl else "find"
        return getattr(kind, method) is not getattr(AsyncFileSystem, method)

    @property
    def fsspec_options(self) -> dict[str, Any]:
        if self.is_local:
            return {}
        if self.is_http:  # the options are meant for the object stores among the sources
            from aiohttp import ClientTimeout

            headers = {"headers": self.options["headers"]} if "headers" in self.options else {}
            timeout = ClientTimeout(total=None, sock_connect=30, sock_read=120)  # a tarball can take hours
            return {"client_kwargs": {"timeout": timeout, "trust_env": True}, **headers}
        options = {**self.options, "use_listings_cache": False}  # the cache hides other workers' writes
        if self.is_s3:
            given = {**fsspec.config.conf.get("s3", {}), **options}
            options["config_kwargs"] = _checksum_options(given.get("profile")) | (given.get("config_kwargs") or {})
        return options

    def filesystem(self) -> tuple[Any, str]:
        if (scheme := self.url.split(":")[0]) in _UNSUPPORTED:
            raise UsageError(f"{self}: {scheme}:// is not supported. Use a path, or an s3://, http:// or https:// URL.")
        try:
            filesystem, path = fsspec.core.url_to_fs(self.url, **self.fsspec_options)
        except (ImportError, ValueError) as error:
            raise UsageError(f"{self}: {error}") from None
        return filesystem, path

    def call(self, method: str, *args: Any, seconds: float | None = None, **kwargs: Any) -> Any:
        """`seconds` is as for `retrying`."""
        filesystem, path = self.filesystem()
        return retrying(self.url, lambda: getattr(filesystem, method)(path, *args, **kwargs), seconds)

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """Bytes [start, stop), or fewer at the end of the file. A negative `start` counts from the end."""
        if self.is_local:
            return retrying(self.url, lambda: _read_local(self.url, start, stop))
        try:
            if self.is_http:
                return web.read(self._http_stream, self.url, start, stop)
            return bytes(self.call("cat_file", start=start, end=stop))
        except Refused as error:
            if error.code == "InvalidRange":  # it starts beyond the end, as any range of an empty file does
                return b""
            raise

    def _http_stream(self, headers: Mapping[str, str], **options: Any) -> Any:
        filesystem, path = self.filesystem()
        headers = {**self.options.get("headers", {}), **headers}
        return filesystem.open(path, "rb", block_size=0, size=1, headers=headers, **options)  # a size spares a request

    def open_at(self, position: int) -> Any:
        """A file for reading on from `position`, in large blocks. The caller does the retrying."""
        if self.is_http:
            return web.open_at(self._http_stream, self.url, position)
        filesystem, path = self.filesystem()
        file = filesystem.open(path, "rb", block_size=STREAM_BLOCK_BYTES, cache_type="readahead")
        file.seek(position)
        return file

    def write(self, data: bytes, scratch: "Location") -> None:
        """Replace the file in one step. A local one is first written in `scratch`."""
        try:
            if self.is_local:
                retrying(self.url, lambda: write_local(self.url, data, scratch.make_folder().url))
            else:
                self.call("pipe_file", data)
        except ABOUT_THE_FILE as error:
            cause = "no such bucket or folder" if isinstance(error, FileNotFoundError) else cause_of(error)
            raise StorageError(f"cannot write {self}: {cause}") from None

    def names(self) -> list[str]:
        """What the folder holds. Nothing, if it does not exist."""
        try:
            found = retrying(self.url, lambda: os.listdir(self.url)) if self.is_local else self.call("ls", detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        own = None if self.is_local else self.filesystem()[1].rstrip("/")
        paths = (path.rstrip("/") for path in found if not is_litter(path))
        return sorted({path.rsplit("/", 1)[-1] for path in paths if path != own})

    def files(self) -> list[str]:
        """The paths of all the files below the folder, relative to it."""
        if self.is_local:
            found = (os.path.join(folder, name) for folder, _, names in os.walk(self.url) for name in names)
            keys = [os.path.relpath(path, self.url).replace(os.sep, "/") for path in found]
        else:
            prefix = self.filesystem()[1].rstrip("/") + "/"
            keys = [key.removeprefix(prefix) for key in self.call("find") if key.startswith(prefix) and key[-1] != "/"]
        return sorted(key for key in keys if not is_litter(key))

    def make_folder(self) -> "Location":
        """Object stores need none."""
        if self.is_local:
            retrying(self.url, lambda: os.makedirs(self.url, exist_ok=True))
        return self

    def remove(self) -> None:
        """This file and no other: fsspec's `rm` expands patterns, and s3fs hides the failures of a bulk delete."""
        try:
            self.call("rm_file")
        except FileNotFoundError:
            return
        except ABOUT_THE_FILE as error:
            raise StorageError(f"cannot delete {self}: {cause_of(error)}") from None


def is_litter(path: str) -> bool:
    """Whether it is one of the files that macOS leaves in folders."""
    name = path.rstrip("/").rsplit("/", 1)[-1]
    return name == ".DS_Store" or name.startswith("._")


@cache
def _checksum_options(profile: str | None) -> dict[str, str]:
    """Google Cloud Storage and many Ceph servers refuse botocore's optional checksums. The user may still ask."""
    import botocore.exceptions
    import botocore.session

    try:
        configured = botocore.session.Session(profile=profile).get_scoped_config()
    except botocore.exceptions.BotoCoreError:  # the first request will report it
        configured = {}
    names = ("request_checksum_calculation", "response_checksum_validation")
    return {name: os.environ.get(f"AWS_{name.upper()}") or configured.get(name, "when_required") for name in names}


def _read_local(path: str, start: int, stop: int | None) -> bytes:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        start = file.seek(max(0, size + start) if start < 0 else start)
        return file.read(max(0, min(size, stop or size) - start))


def save(path: PathLike, data: bytes) -> None:
    """Write one of the user's own files, in one step. A link is followed, and a file keeps its permissions."""
    location = Location.of(path)
    if location.is_local:
        location = Location(os.path.realpath(location.url))
    location.write(data, Location(os.path.dirname(location.url)))


def write_local(path: str, data: bytes, scratch: str) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = os.path.join(scratch, f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(data)
        with suppress(FileNotFoundError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def concurrently(function: Callable[[T], R], items: Iterable[T], *, remote: bool = True) -> Iterator[R]:
    """`map`, in order, with a bounded number of remote requests in flight."""
    if not remote:
        yield from map(function, items)
        return
    waiting = iter(items)
    with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
        running = [pool.submit(function, item) for item in islice(waiting, 2 * CONCURRENT_REQUESTS)]
        try:
            while running:
                result = running.pop(0).result()
                running.extend(pool.submit(function, item) for item in islice(waiting, 1))
                yield result
        finally:
            pool.shutdown(cancel_futures=True)
