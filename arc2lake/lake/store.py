"""A lake: opening it, reading and changing its objects, and the metadata at its root."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from arc2lake.errors import Arc2LakeError, DamageError, StorageError, listing
from arc2lake.lake import codec
from arc2lake.lake.ledger.manifest import Document, holds, matches
from arc2lake.missions import Span, span_at
from arc2lake.schema import LAYOUT_VERSION
from arc2lake.storage import ABOUT_THE_FILE, Fence, Location, Options, PathLike, cause_of, concurrently
from arc2lake.version import __version__

METADATA = "zarr.json"
LEDGER = "_ledger"
SCRATCH = f"{LEDGER}/scratch"
# Zarr warns about any file in a group that is not a node, but does not look inside arrays. So
# each ledger is dressed as an empty array, which the consolidated metadata leaves out.
LEDGER_METADATA = codec.to_json(
    {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [],
        "data_type": "uint8",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": []}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": 0,
        "codecs": [{"name": "bytes"}],
        "attributes": {"units": "1", "long_name": "arc2lake's record of its work; holds no data"},
    }
)
_ROOT_ATTRIBUTES = {"method": "ARC2 (Aigrain et al. 2017, arXiv:1706.03064)"}


def group_document(attributes: Mapping[str, Any], members: Mapping[str, Document] | None = None) -> Document:
    document: Document = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": dict(members)}
    return document


def members_of(document: Document) -> dict[str, Document]:
    return dict((document.get("consolidated_metadata") or {}).get("metadata", {}))


def parsed(data: bytes | None) -> Document:
    """A node's metadata. Empty if it is missing or damaged."""
    try:
        document = json.loads(data or b"")
    except ValueError:
        return {}
    is_node = isinstance(document, dict) and document.get("node_type") in ("group", "array")
    return {"attributes": {}} | document if is_node else {}


@dataclass(frozen=True)
class Lake:
    root: Location
    fence: Fence | None = None  # the lease that every change goes through

    @classmethod
    def open(cls, path: PathLike, options: Options | None = None, *, create: bool = False) -> "Lake":
        lake = cls(Location.of(path, options))
        version = lake.document().get("attributes", {}).get("arc2lake_layout")
        if not isinstance(version, int):
            lake._create_if_empty(create)
        elif version > LAYOUT_VERSION:
            raise Arc2LakeError(
                f"{lake.root} has layout version {version}, which is newer than arc2lake {__version__} "
                f"can read ({LAYOUT_VERSION}). Upgrade arc2lake."
            )
        return lake

    def _create_if_empty(self, create: bool) -> None:
        if self.root.is_local and os.path.isfile(self.root.url):
            raise Arc2LakeError(f"{self.root} is not a lake: it is a file")
        try:
            found = set(self.root.names()) - {LEDGER, "lost+found"}
        except ABOUT_THE_FILE as error:
            raise Arc2LakeError(f"{self.root} is not a lake: {cause_of(error)}") from None
        if "arc2lake_layout" in self.document().get("attributes", {}):  # another writer has just made it
            return
        if found and self.read(f"{LEDGER}/{METADATA}") == LEDGER_METADATA:
            raise self.damaged(METADATA, "it does not describe a lake")
        if found:
            raise Arc2LakeError(
                f"{self.root} is not a lake, and is left as it is. It holds {listing(sorted(found), 4)}."
            )
        if not create:
            raise Arc2LakeError(f"there is no lake at {self.root}")
        self.consolidate()

    def damaged(self, key: str, cause: str = DamageError.WRONG) -> DamageError:
        return DamageError(self.root, key, cause)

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
            raise StorageError(f"cannot read {self.root / key}: {cause_of(error)}") from None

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

    def spans(self) -> list[Span]:
        return [span for name in self.root.names() if (span := span_at(name))]

    def document(self) -> Document:
        return parsed(self.read(METADATA))

    def _nodes_below(self, folder: str, earlier: dict[str, Document]) -> dict[str, Document]:
        """Every group and array below a folder, the user's own among them, by path."""
        place = self.root / folder if folder else self.root
        names = [name for name in place.names() if name not in (METADATA, LEDGER) and name[0] != "."]
        paths = [f"{folder}/{name}".lstrip("/") for name in names]
        nodes: dict[str, Document] = {}
        for path, data in zip(paths, self.each(lambda path: self.read(f"{path}/{METADATA}"), paths), strict=True):
            document = parsed(data)
            if span := span_at(path):
                document = group_document(document.get("attributes", {}) | span.attributes)
            if not document and data is not None:  # it is damaged, and the root's copy may be the only one
                nodes |= {key: node for key, node in earlier.items() if f"{key}/".startswith(f"{path}/")}
            elif document.get("node_type") == "array":
                nodes[path] = document
            elif document:
                nodes[path] = group_document(document["attributes"], {})
                if "arc2lake_layout" in document["attributes"]:
                    nodes |= {f"{path}/{name}": array for name, array in members_of(document).items()}
                else:
                    nodes |= self._nodes_below(path, earlier)
        return nodes

    def corrected_metadata(self, least_layout: int = 0) -> Document | None:
        """What the root's zarr.json should be, or None if it is up to date. Its layout is the newest of any group."""
        current = self.document()
        listed = members_of(current)
        nodes = self._nodes_below("", listed)
        attributes = current.get("attributes", {})
        layouts = [one.get("attributes", {}).get("arc2lake_layout") for one in (current, *nodes.values())]
        layout = max(least_layout, max((one for one in layouts if isinstance(one, int)), default=LAYOUT_VERSION))
        wanted = group_document(attributes | {"arc2lake_layout": layout} | _ROOT_ATTRIBUTES, nodes)
        is_current = holds(current, wanted) and all(path in nodes or path.endswith(LEDGER) for path in listed)
        return None if is_current else wanted

    def consolidate(self, least_layout: int = 0) -> None:
        """Bring the root's metadata up to date. Looking again after each write makes this safe beside other writers."""
        while wanted := self.corrected_metadata(least_layout):
            wanted["attributes"]["arc2lake_version"] = __version__
            self.write(METADATA, codec.to_json(wanted))
            self.write(f"{LEDGER}/{METADATA}", LEDGER_METADATA)

    def raise_layout(self) -> None:
        """Call this before writing records that an earlier release would misread. It then asks for an upgrade."""
        if self.document().get("attributes", {}).get("arc2lake_layout") != LAYOUT_VERSION:
            self.consolidate(LAYOUT_VERSION)
