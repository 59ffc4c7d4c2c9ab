"""A lake: opening it, and reading, listing and changing its objects."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from arc2lake.errors import Arc2LakeError, DamageError, StorageError, listing
from arc2lake.lake.documents import LAYOUT, LEDGER, LEDGER_METADATA, METADATA, Root
from arc2lake.lake.ledger.manifest import matches
from arc2lake.missions import Span, span_at
from arc2lake.schema import LAYOUT_VERSION
from arc2lake.storage import ABOUT_THE_FILE, Fence, Location, Options, PathLike, cause_of, concurrently
from arc2lake.version import __version__

SCRATCH = f"{LEDGER}/scratch"
INPUTS = f"{LEDGER}/inputs"
INDEX = f"{LEDGER}/index"
LISTED_FOLDERS = (INDEX, INPUTS)
LISTING = f"{LEDGER}/listing.json"  # what those folders hold, for hosts that give no listings
ROOT_ATTRIBUTES = {"method": "ARC2 (Aigrain et al. 2017, arXiv:1706.03064)"}
NO_LEDGERS = (
    f"The host seems to lack every `{LEDGER}` folder. GitHub Pages leaves out names that begin with an underscore, "
    "unless the top of the site has a file called `.nojekyll`."
)
WIDEST_GAP = 2**20  # bytes that take about as long to fetch as one more request would
LARGEST_RANGE = 2**25


@dataclass(frozen=True)
class Lake:
    root: Location
    fence: Fence | None = None  # the lease that every change goes through

    def __reduce__(self) -> tuple[type, tuple[Location, Fence | None]]:
        return Lake, (self.root, self.fence)  # tasks need not carry what it has read

    @classmethod
    def open(cls, path: PathLike, options: Options | None = None, *, create: bool = False) -> "Lake":
        lake = cls(Location.of(path, options))
        if create:
            lake.refuse_if_read_only()
        version = lake.as_opened.attributes.get(LAYOUT)
        if not isinstance(version, int):
            lake._create_if_empty(create)
            return cls(lake.root)
        if version > LAYOUT_VERSION:
            raise Arc2LakeError(
                f"{lake.root} has layout version {version}, which is newer than arc2lake {__version__} "
                f"can read ({LAYOUT_VERSION}). Upgrade arc2lake."
            )
        return lake

    def _create_if_empty(self, create: bool) -> None:
        if self.root.is_local and os.path.isfile(self.root.url):
            raise Arc2LakeError(f"{self.root} is not a lake: it is a file")
        try:
            found = set() if self.root.is_http else set(self.root.names()) - {LEDGER, "lost+found"}
        except ABOUT_THE_FILE as error:
            raise Arc2LakeError(f"{self.root} is not a lake: {cause_of(error)}") from None
        if LAYOUT in self.read_root().attributes:  # another writer has just made it
            return
        if (found or self.root.is_http) and self.read(f"{LEDGER}/{METADATA}") == LEDGER_METADATA:
            raise self.damaged(METADATA, "it does not describe a lake")
        if found:
            raise Arc2LakeError(
                f"{self.root} is not a lake, and is left as it is. It holds {listing(sorted(found), 4)}."
            )
        if not create:
            raise Arc2LakeError(f"there is no lake at {self.root}")
        attributes = {LAYOUT: LAYOUT_VERSION, **ROOT_ATTRIBUTES, "arc2lake_version": __version__}
        self.write(METADATA, Root(attributes, {}).to_bytes())
        self.write(f"{LEDGER}/{METADATA}", LEDGER_METADATA)

    def remove_if_empty(self) -> None:
        """Unless it holds anything but its metadata and its log, as it does if another job is at work in it."""
        files = self.root.files()
        bare = (METADATA, f"{LEDGER}/{METADATA}", LISTING)
        if all(key in bare or key.startswith(f"{INPUTS}/") for key in files):
            self.remove(files)
            for folder, _, _ in os.walk(self.root.url, topdown=False) if self.root.is_local else ():
                with suppress(OSError):
                    os.rmdir(folder)

    def refuse_if_read_only(self) -> None:
        if self.root.is_http:
            raise Arc2LakeError(f"{self.root} is on a web host, and can only be read. Copy it to a disk or a bucket.")

    def read_root(self) -> Root:
        return Root.from_bytes(self.read(METADATA))

    @cached_property
    def as_opened(self) -> Root:
        return self.read_root()

    def damaged(self, key: str, cause: str = DamageError.WRONG) -> DamageError:
        if LEDGER in key and self.lacks_ledgers:
            return DamageError(self.root, key, cause, NO_LEDGERS)
        return DamageError(self.root, key, cause)

    @cached_property
    def lacks_ledgers(self) -> bool:
        return self.root.is_http and self.read(f"{LEDGER}/{METADATA}") is None

    def read_checked(self, key: str, digest: str | None = None, shard_size: int = 1) -> bytes:
        """An object that must exist, and must have this digest if one is given."""
        if (data := self.read(key)) is None:
            raise self.damaged(key, DamageError.MISSING)
        if digest and not matches(data, digest, shard_size):
            raise self.damaged(key)
        return data

    def each(self, function: Any, items: Iterable[Any]) -> Iterator[Any]:
        """`map`, with requests side by side if the lake is remote."""
        return concurrently(function, items, remote=not self.root.is_local)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """An object's bytes, or None if there is no such object."""
        try:
            return (self.root / key).read(start, stop)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ABOUT_THE_FILE as error:
            if isinstance(error, PermissionError) and key != METADATA and not self.can_list:
                return None  # a host that hides its listings also hides which files it lacks
            raise StorageError(f"cannot read {self.root / key}: {cause_of(error)}") from None

    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> Iterator[bytes]:
        """The bytes of each (key, start, stop), or none if the object is missing. Neighbours share a request."""
        widest = 0 if self.root.is_local else WIDEST_GAP
        requests: list[list[tuple[str, int, int]]] = []
        for key, start, stop in ranges:
            last = requests[-1] if requests else [("", 0, 0)]
            if last[0][0] == key and 0 <= start - last[-1][2] <= widest and stop - last[0][1] <= LARGEST_RANGE:
                last.append((key, start, stop))
            else:
                requests.append([(key, start, stop)])

        def fetch(together: list[tuple[str, int, int]]) -> list[bytes]:
            key, first, _ = together[0]
            data = self.read(key, first, together[-1][2]) or b""
            return [data[start - first : stop - first] for _, start, stop in together]

        return (piece for pieces in self.each(fetch, requests) for piece in pieces)

    def write(self, key: str, data: bytes) -> None:
        if self.fence:
            self.fence.write(self.root / key, data)
        else:
            (self.root / key).write(data, self.root / SCRATCH)

    def write_all(self, objects: Mapping[str, bytes]) -> None:
        if self.fence:
            self.fence.write_all({self.root / key: data for key, data in objects.items()})
        else:
            list(self.each(lambda item: self.write(*item), objects.items()))

    def remove(self, keys: Iterable[str]) -> None:
        list(self.each(self.fence.remove if self.fence else Location.remove, (self.root / key for key in keys)))

    def half_written(self) -> list[str]:
        """The files in the scratch folder. Those still there at the end of a command were left by a killed one."""
        return [f"{SCRATCH}/{name}" for name in (self.root / SCRATCH).names() if name.endswith(".partial")]

    @cached_property
    def can_list(self) -> bool:
        """A web host is never asked for listings, and a public bucket may refuse them."""
        if self.root.is_local or self.root.is_http or self.fence:
            return not self.root.is_http
        try:
            (self.root / LEDGER).names()
        except PermissionError:
            return False
        return True

    def names(self, folder: str) -> list[str]:
        """What a folder holds. Without listings, that is what the root's metadata and the ledger say it holds."""
        if self.can_list:
            return (self.root / folder if folder else self.root).names()
        if not folder:
            return sorted(self.as_opened.lines)
        if folder.startswith(LEDGER):
            return list((self.own_listing or {}).get(folder, ()))
        paths = (path.rpartition("/") for path in self.as_opened.members(folder.split("/")[0]))
        return sorted(name for parent, _, name in paths if parent == folder)

    @cached_property
    def own_listing(self) -> dict[str, list[str]] | None:
        """None if it is missing or damaged."""
        try:
            return dict(json.loads(self.read(LISTING) or b""))
        except (ValueError, TypeError):
            return None

    def spans(self) -> list[Span]:
        return [span for name in self.names("") if (span := span_at(name))]
