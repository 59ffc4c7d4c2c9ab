"""Fetch sources and unwrap them (gzip, tar, zip), within limits on size."""

import gzip
import io
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import IO, Any, NamedTuple, TypeVar

from arc2lake.archive import contents, fits, pixels
from arc2lake.archive.contents import STRAY, CbvFile, LightCurve, Skipped
from arc2lake.archive.inflating import Inflated
from arc2lake.archive.pixels import PixelFile
from arc2lake.archive.sources import Source
from arc2lake.errors import BadFile, number_of
from arc2lake.missions import identify
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, cause_of, concurrently, is_litter, retrying

# One request fetches a light curve of Kepler (0.5 MB), or of TESS at 120 s (2 MB). A CBV file has up to 40 MB.
FIRST_READ_BYTES = 2_200_000
MOST_FILE_BYTES = 128 * 2**20
MOST_NESTING = 3
FILES_IN_A_BLOCK = 4  # more are no faster, and a block of CBV files takes much memory
_ZIP_MAGIC = b"PK\x03\x04"
MOST_HEADER_BYTES = 2**16
_TOO_LONG = f"a name or header beyond the limit of {MOST_HEADER_BYTES // 1024} kB"
_LONG_HEADERS = (tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK, tarfile.XHDTYPE, tarfile.XGLTYPE, b"X")
_GZIP_MAGIC = b"\x1f\x8b"
_PRODUCT_NAME = re.compile(
    r"(.*(_llc|_slc|_lcbv|_lpd-targ).*\.fits(\.gz)?|.*tess.*[_-](lc|cbv|tp|astrocut)\b.*fits(\.gz)?"
    r"|.*\.(tar|tgz|tar\.gz|zip))",
    re.IGNORECASE,
)


T = TypeVar("T")


class Rejected(NamedTuple):
    cause: str
    spoils_members: bool = False  # what was read from inside this file cannot be trusted


class Absent(NamedTuple):
    """A file that was only guessed at does not exist."""


Content = LightCurve | PixelFile | CbvFile | Skipped | Rejected | Absent


def read_sources(sources: Sequence[Source], options: Options) -> Iterator[tuple[Source, str, Content]]:
    """What each source holds, with the member's name for what is in a tarball. Storage faults are raised."""
    return _in_blocks(_contents_of(sources, options), lambda found: isinstance(found[2], PixelFile))


def _in_blocks(items: Iterator[T], is_large: Callable[[T], bool] = lambda _: False) -> Iterator[T]:
    """The same items, made a block at a time. A step that is repeated at once finds its code in the cache."""
    block = []
    for item in items:
        block.append(item)
        if len(block) == FILES_IN_A_BLOCK or is_large(item):
            yield from block
            block = []
    yield from block


def _contents_of(sources: Sequence[Source], options: Options) -> Iterator[tuple[Source, str, Content]]:
    def first_bytes(source: Source) -> bytes | OSError:
        try:
            return source.location(options).read(0, FIRST_READ_BYTES)
        except ABOUT_THE_FILE as error:
            return error

    remote = any("://" in source.url for source in sources)
    for source, start in zip(sources, _in_blocks(concurrently(first_bytes, sources, remote=remote)), strict=True):
        if isinstance(start, OSError):
            absent = source.may_be_absent and isinstance(start, FileNotFoundError)
            yield source, "", Absent() if absent else Rejected(cause_of(start))
            continue
        with _Resuming(source.location(options), start) as stream:
            try:
                if _is_zip(source.name, start) and not remote:  # which is read in place
                    found = _zip_members(source.url, 0)
                else:
                    found = _unpacked(source.name, start, stream, source.size, 0)
                yield from ((source, member, content) for member, content in found)
            except ABOUT_THE_FILE as error:
                yield source, "", Rejected(cause_of(error))


def unwrapped(file: bytes) -> bytes:
    """The FITS file inside, if `file` is gzipped."""
    return _gunzip(io.BytesIO(file), MOST_FILE_BYTES) if file.startswith(_GZIP_MAGIC) else file


def _gunzip(stream: IO[bytes], most: int) -> bytes:
    try:
        return gzip.GzipFile(fileobj=stream).read(most)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise BadFile(_gzip_fault(error)) from None


def _gzip_fault(error: Exception) -> str:
    if isinstance(error, EOFError):
        return "it is truncated: the gzip stream ends early"
    return f"its gzip stream is damaged ({error})"


def _peek(start: bytes, size: int) -> bytes:
    """The first bytes of the content, gzipped or not."""
    try:
        return zlib.decompressobj(31).decompress(start, size) if start.startswith(_GZIP_MAGIC) else start
    except zlib.error:
        return b""


def _is_tarball(start: bytes) -> bool:
    return _peek(start, 512)[257:262] == b"ustar"


def _is_zip(name: str, start: bytes) -> bool:
    """Documents and .npz files are zips too, but hold nothing of ours."""
    return start.startswith(_ZIP_MAGIC) and (name.lower().endswith(".zip") or "." not in name.rsplit("/", 1)[-1])


def _unpacked(name: str, start: bytes, stream: Any, size: int, depth: int) -> Iterator[tuple[str, Content]]:
    """What a file holds, by member. `stream` is the whole file, and `start` its first bytes."""
    is_zip = _is_zip(name, start)
    if not is_zip and not _is_tarball(start):
        yield "", _read_pixels(start, stream) or _read_file(name, stream, size)
    elif depth == MOST_NESTING:
        yield "", Rejected(f"it is packed more than {MOST_NESTING} deep")
    elif is_zip:
        with tempfile.TemporaryFile() as copy:  # a zip's index is at its end
            shutil.copyfileobj(stream, copy)
            yield from _zip_members(copy, depth)
    else:
        yield from _members(stream, start.startswith(_GZIP_MAGIC), depth)


def _member(names: Counter[str], name: str, stream: Any, size: int, depth: int) -> Iterator[tuple[str, Content]]:
    """`names` counts those met so far, since two members may have one."""
    names[name] += 1
    unique = f"{name} ({names[name]})" if names[name] > 1 else name
    start = stream.read(FIRST_READ_BYTES)
    whole = io.BytesIO(start) if len(start) < FIRST_READ_BYTES else _Rejoined(start, stream)
    try:
        is_packed = False
        for inner, content in _unpacked(name, start, whole, size, depth + 1):
            is_packed |= bool(inner)
            yield f"{unique}::{inner}" if inner else unique, content
    except _OuterFault as fault:
        raise fault.args[0] from None
    while is_packed and stream.read(FIRST_READ_BYTES):  # only at its end does a zip vouch for a member
        pass


class _OuterFault(Exception):
    """Carries an error of the outer tarball or zip past the handlers of an inner one."""


class _Rejoined(io.BytesIO):
    """A stream with the bytes that were already taken from it put back."""

    def __init__(self, start: bytes, rest: IO[bytes]) -> None:
        super().__init__(start)
        self._rest = rest

    def read(self, size: int | None = -1) -> bytes:
        assert size is not None and size >= 0
        data = super().read(size)
        try:
            return data + self._rest.read(size - len(data))
        except Exception as error:
            raise _OuterFault(error) from None


def _zip_members(file: str | IO[bytes], depth: int) -> Iterator[tuple[str, Content]]:
    names = Counter[str]()
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        yield "", Rejected(f"the zip file is truncated or damaged ({error})")
        return
    with archive:
        for entry in (entry for entry in archive.infolist() if not entry.is_dir()):
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
                # Other methods are decompressed without a limit on size.
                yield entry.filename, Rejected("it is encrypted, or compressed in an unusual way: unzip it first")
                continue
            try:
                with archive.open(entry) as stream:
                    yield from _member(names, entry.filename, stream, entry.file_size, depth)
            except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
                yield entry.filename, Rejected(f"it is damaged in the zip file ({error})", spoils_members=True)
    if not archive.infolist():
        yield "", Skipped(STRAY)


def _is_named_as_ours(name: str) -> bool:
    return not is_litter(name) and bool(_PRODUCT_NAME.fullmatch(name) or identify(name)[0])


def _read_pixels(start: bytes, stream: Any) -> Content | None:
    """None, with nothing taken from the stream, if it is not a pixel file."""
    if not fits.has_keyword_like(
        b"TDIM", _peek(start, pixels.PEEK_BYTES)[: pixels.PEEK_BYTES]
    ):  # which is quick to see
        return None
    if not (units := pixels.first_units(_peek(start, FIRST_READ_BYTES))):
        return None
    try:
        with Inflated(stream) if start.startswith(_GZIP_MAGIC) else nullcontext(stream) as plain:
            return pixels.read(*units, plain.read)
    except BadFile as error:
        return Rejected(str(error))
    except (EOFError, gzip.BadGzipFile) as error:
        return Rejected(_gzip_fault(error))


def _read_file(name: str, stream: Any, size: int) -> Content:
    """Read one file. A large one is not read beyond its start if that settles what it is."""
    file = stream.read(FIRST_READ_BYTES)
    limit = f"the limit of {MOST_FILE_BYTES // 2**20} MB"
    try:
        if not _peek(file, len(fits.MAGIC)).startswith(fits.MAGIC):
            if not _is_named_as_ours(name.rsplit("/", 1)[-1]):
                return Skipped(STRAY)
            damaged = "its gzip stream is damaged or holds no FITS file" if file.startswith(_GZIP_MAGIC) else None
            return Rejected(damaged or ("it is not a FITS file" if file else "it is empty"))
        if len(file) == FIRST_READ_BYTES:
            if skipped := contents.other_product(_peek(file, FIRST_READ_BYTES)):
                return skipped
            if size > MOST_FILE_BYTES or len(file := file + stream.read(MOST_FILE_BYTES)) > MOST_FILE_BYTES:
                return Rejected(f"it is larger than {limit}")
        if (
            file.startswith(_GZIP_MAGIC)
            and len(file := _gunzip(io.BytesIO(file), MOST_FILE_BYTES + 1)) > MOST_FILE_BYTES
        ):
            return contents.other_product(file) or Rejected(f"it decompresses to more than {limit}")
        return contents.read(file)
    except BadFile as error:
        return Rejected(str(error))


class _Member(tarfile.TarInfo):
    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:  # tarfile's hook for subclasses
        if self.type in _LONG_HEADERS and self.size > MOST_HEADER_BYTES:  # tarfile would read it whole
            raise tarfile.ReadError(_TOO_LONG)
        member: tarfile.TarInfo = super()._proc_member(archive)  # type: ignore[misc]
        return member


def _members(stream: Any, is_gzipped: bool, depth: int) -> Iterator[tuple[str, Content]]:
    """One pass through a tarball. Its end is checked too, since only there does gzip vouch for the content."""
    count = 0
    names = Counter[str]()
    try:
        with (
            Inflated(stream) if is_gzipped else nullcontext(stream) as plain,
            tarfile.open(fileobj=plain, mode="r|", bufsize=2**18, tarinfo=_Member) as archive,
        ):
            for member in archive:
                if member.isfile():
                    count += 1
                    yield from _member(names, member.name, archive.extractfile(member), member.size, depth)
            padding = 0
            while block := archive.fileobj.read(2**20):
                padding += len(block)
                if block.strip(b"\0"):
                    yield "", _broken("is damaged", count, spoils_members=is_gzipped)
                    return
        if padding < tarfile.BLOCKSIZE:
            raise EOFError
        if not count:
            yield "", Skipped(STRAY)
    except (gzip.BadGzipFile, zlib.error) as error:
        yield "", Rejected(f"the tarball is damaged, so none of it is used ({error})", spoils_members=True)
    except (EOFError, RecursionError, tarfile.TarError) as error:
        if isinstance(error, RecursionError) or str(error) == _TOO_LONG:
            yield "", _broken(f"has {_TOO_LONG},", count, spoils_members=False)
            return
        # tarfile turns a decompression error into one of its own.
        spoiled = "zlib" in str(error)
        yield "", _broken("is damaged" if spoiled else "is truncated", count, spoils_members=spoiled)


def _broken(fault: str, files_read: int, *, spoils_members: bool) -> Rejected:
    return Rejected(f"the tarball {fault} after {number_of(files_read, 'file')}", spoils_members)


class _Resuming(io.BufferedIOBase):
    """A file read from end to end. It serves the bytes already fetched, and reopens where it was after a fault."""

    def __init__(self, location: Location, start: bytes) -> None:
        self._location = location
        self._start = start
        self._position = 0
        self._file: Any = None

    def read(self, size: int | None = -1) -> bytes:
        assert size is not None and size >= 0
        pieces = [self._start[self._position : self._position + size]]
        stop = self._position + size
        self._position = self._position + len(pieces[0])
        while self._position < stop and len(self._start) == FIRST_READ_BYTES:
            pieces.append(retrying(self._location.url, lambda: self._read_on(stop - self._position)))
            if not pieces[-1]:
                break
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def _read_on(self, size: int) -> bytes:
        try:
            if self._file is None:
                self._file = self._location.open_at(self._position)
            data: bytes = self._file.read(size)
            return data
        except Exception:
            self._file = None
            raise

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()
