"""A lake and its groups: creating, opening and publishing them."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from arc2lake import __version__
from arc2lake.errors import Arc2LakeError, StorageError, UsageError, listing
from arc2lake.lake import codec
from arc2lake.lake.schema import CUBE, LAYOUT_VERSION, Table
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, PathLike, cause_of, concurrently, retrying

if TYPE_CHECKING:
    import xarray as xr

RAW, CBV = "raw", "cbv"
METADATA = "zarr.json"
LEDGER = "_ledger"
# Zarr warns about any file in a group that is not a node, but does not look inside arrays. So
# each ledger is dressed as an empty array, which the consolidated metadata leaves out.
_LEDGER_METADATA = {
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
_COMPANION = re.compile(r"\.(cbv|inject)\b")

Document = dict[str, Any]


def _group_document(attributes: Mapping[str, Any], members: Mapping[str, Document]) -> Document:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": dict(members)}
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": dict(attributes),
        "consolidated_metadata": consolidated,
    }


def _entry(path: str, document: Document) -> bytes:
    return codec.to_json({path: document})[1:-1]


@lru_cache(maxsize=256)
def _entries(path: str, metadata: bytes) -> bytes:
    """What a group with this zarr.json adds to the root's."""
    document = json.loads(metadata)
    arrays = (document.get("consolidated_metadata") or {}).get("metadata", {})
    own = _group_document(document["attributes"], {}) if document["node_type"] == "group" else document
    return b",".join([_entry(path, own), *(_entry(f"{path}/{name}", array) for name, array in arrays.items())])


def check_run_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII) or not is_run(name) or name == METADATA:
        raise UsageError(
            f"{name!r} cannot name a run: use letters, digits, '_', '-' and '.', "
            "and not 'raw', 'cbv', '.cbv' or '.inject'"
        )


def is_run(name: str) -> bool:
    return name.lower() not in (RAW, CBV) and not _COMPANION.search(name)


@dataclass(frozen=True)
class Lake:
    root: Location

    @classmethod
    def open(cls, path: PathLike, options: Options | None = None, *, create: bool = False) -> "Lake":
        lake = cls(Location.of(path, options))
        document = lake.read_json(METADATA)
        version = document.get("attributes", {}).get("arc2lake_layout") if isinstance(document, dict) else None
        if version is None:
            lake._create_if_empty(create)
        elif version > LAYOUT_VERSION:
            raise Arc2LakeError(
                f"{lake.root} has layout version {version}, which is newer than arc2lake {__version__} "
                f"can read ({LAYOUT_VERSION}). Upgrade arc2lake."
            )
        return lake

    def _create_if_empty(self, create: bool) -> None:
        try:
            found = set(self.root.names()) - {LEDGER, "lost+found"}
        except ABOUT_THE_FILE as error:
            raise Arc2LakeError(f"{self.root} is not a lake: {cause_of(error)}") from None
        if found and "arc2lake_layout" not in str(self.read_json(METADATA)):  # another writer may just have made it
            raise Arc2LakeError(
                f"{self.root} is not a lake, and is left as it is. It holds {listing(sorted(found), 4)}."
            )
        if not create:
            raise Arc2LakeError(f"there is no lake at {self.root}")
        if not found:
            self.write(METADATA, self._root_metadata())

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """An object's bytes, or None if there is no such object."""
        try:
            return (self.root / key).read(start, stop)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ABOUT_THE_FILE as error:
            raise StorageError(f"cannot read {self.root / key}: {cause_of(error)}") from None

    def read_json(self, key: str) -> Any:
        data = self.read(key)
        try:
            return None if data is None else json.loads(data)
        except ValueError:
            raise Arc2LakeError(f"{self.root / key} is damaged: it is not JSON") from None

    def write(self, key: str, data: bytes) -> None:
        (self.root / key).write(data, self.root / LEDGER / "scratch")

    def write_all(self, objects: Mapping[str, bytes]) -> None:
        list(concurrently(lambda item: self.write(*item), objects.items(), remote=not self.root.is_local))

    def sweep(self, before: float) -> None:
        """Remove the half-written files that killed runs left before a time."""
        scratch = self.root / LEDGER / "scratch"
        for name in scratch.names() if self.root.is_local else ():
            try:
                if os.path.getmtime((scratch / name).url) < before:
                    (scratch / name).remove()
            except FileNotFoundError:
                continue

    def quarters(self) -> list[int]:
        return [int(name[1:]) for name in self.root.names() if re.fullmatch(r"q\d\d", name)]

    def group(self, quarter: int, name: str) -> "Group":
        return Group(self, quarter, name)

    def _group_names(self, quarter: int) -> list[str]:
        return [name for name in (self.root / f"q{quarter:02d}").names() if name != METADATA and name[0] != "."]

    def groups(self, quarter: int) -> dict[str, Document]:
        """The metadata of each of a quarter's groups."""
        names = self._group_names(quarter)
        found = concurrently(lambda name: self.group(quarter, name).document(), names, remote=not self.root.is_local)
        return {name: document for name, document in zip(names, found, strict=True) if document}

    def _root_metadata(self) -> bytes:
        """The root's zarr.json, pieced together as text: a mission's has two megabytes, and changes often."""
        paths = [f"q{quarter:02d}/{name}" for quarter in self.quarters() for name in self._group_names(quarter)]
        found = concurrently(lambda path: self.read(f"{path}/{METADATA}"), paths, remote=not self.root.is_local)
        members = [_entry(f"q{quarter:02d}", _group_document({"quarter": quarter}, {})) for quarter in self.quarters()]
        for path, data in zip(paths, found, strict=True):
            try:
                members += [_entries(path, data)] if data else []
            except (ValueError, KeyError):
                raise Arc2LakeError(f"{self.root / path / METADATA} is damaged") from None
        attributes = {"arc2lake_layout": LAYOUT_VERSION, "method": "ARC2 (Aigrain et al. 2017, arXiv:1706.03064)"}
        return codec.to_json(_group_document(attributes, {})).removesuffix(b"}}}") + b",".join(members) + b"}}}"

    def is_stale(self) -> bool:
        return self._root_metadata() != self.read(METADATA)

    def consolidate(self) -> None:
        """Bring the root's metadata up to date. Looking again after each write makes this safe beside other writers."""
        while (wanted := self._root_metadata()) != self.read(METADATA):
            self.write_all({METADATA: wanted, f"{LEDGER}/{METADATA}": codec.to_json(_LEDGER_METADATA)})


@dataclass(frozen=True)
class Group:
    """One group of one quarter. Its zarr.json is written last, and says whether it is complete."""

    lake: Lake
    quarter: int
    name: str

    def __str__(self) -> str:
        return f"q{self.quarter:02d}/{self.name}"

    @property
    def location(self) -> Location:
        return self.lake.root / str(self)

    def ledger(self, name: str) -> str:
        """The key of a record that lives and dies with this group."""
        return f"{self}/{LEDGER}/{name}"

    def companion(self, suffix: str) -> "Group":
        return self.lake.group(self.quarter, f"{self.name}.{suffix}")

    def document(self) -> Document | None:
        document: Document | None = self.lake.read_json(f"{self}/{METADATA}")
        return document

    def attributes(self) -> dict[str, Any]:
        return dict((self.document() or {}).get("attributes", {}))

    def variables(self) -> set[str]:
        return set((self.document() or {}).get("consolidated_metadata", {}).get("metadata", ()))

    def publish(
        self, table: Table, values: Mapping[str, Any], attributes: Mapping[str, Any], shard_size: int = 1
    ) -> None:
        """Write every array but the cubes' shards, then the group itself. An array not in `values` is all fill."""
        if self.attributes().get("complete"):
            self.update(complete=False)
        sizes = {
            dim: size for name, one in values.items() for dim, size in zip(table[name].dims, np.shape(one), strict=True)
        }
        coordinates = [name for name, variable in table.items() if variable.is_coordinate]
        members, checksums = {}, dict[str, int]()
        waiting = {
            f"q{self.quarter:02d}/{METADATA}": self._quarter_metadata(),
            self.ledger(METADATA): codec.to_json(_LEDGER_METADATA),
        }
        for name, variable in table.items():
            shape = tuple(sizes.get(dim, 0) for dim in variable.dims)
            data = None if variable.dims == CUBE else values.get(name, np.broadcast_to(variable.fill, shape))
            objects = codec.encode(variable, shape, data, shard_size)
            members[name] = json.loads(objects[METADATA])
            checksums |= {f"{name}/{key}": codec.checksum(content) for key, content in objects.items()}
            waiting |= {f"{self}/{name}/{key}": content for key, content in objects.items()}
        self.lake.write_all({**waiting, self.ledger("checksums.json"): codec.to_json(checksums)})
        stamp = {"arc2lake_layout": LAYOUT_VERSION, "arc2lake_version": __version__, "quarter": self.quarter}
        if coordinates:
            stamp["coordinates"] = " ".join(coordinates)
        self._write_document(_group_document({**stamp, **attributes}, members))

    def _quarter_metadata(self) -> bytes:
        return codec.to_json({"zarr_format": 3, "node_type": "group", "attributes": {"quarter": self.quarter}})

    def update(self, **attributes: Any) -> None:
        if document := self.document():
            self._write_document({**document, "attributes": {**document["attributes"], **attributes}})

    def _write_document(self, document: Document) -> None:
        self.lake.write(f"{self}/{METADATA}", codec.to_json(document))
        self.lake.consolidate()

    def remove(self, records_first: tuple[str, ...] = ()) -> None:
        """Delete the group, such that one half deleted is neither complete nor believed to hold anything."""
        self.update(complete=False)
        for name in records_first:
            (self.lake.root / self.ledger(name)).remove(recursive=True)
        (self.location / METADATA).remove()
        self.lake.consolidate()
        self.location.remove(recursive=True)

    def store(self) -> Store:
        if self.location.is_local:
            return LocalStore(self.location.url, read_only=True)
        return FsspecStore.from_url(self.location.url, self.location.fsspec_options, read_only=True)

    def open(self, *, chunked: bool = True) -> "xr.Dataset":
        """The group as a lazy Dataset. Its Dask chunks are whole shards, or there would be tens of thousands."""
        import xarray as xr

        dataset: xr.Dataset = retrying(
            self.location.url, lambda: xr.open_zarr(self.store(), chunks=None, zarr_format=3)
        )
        if not chunked:
            return dataset
        chunks = {name: one.encoding.get("shards") or one.encoding["chunks"] for name, one in dataset.data_vars.items()}
        return dataset.assign(
            {
                name: dataset[name].variable.chunk(dict(zip(dataset[name].dims, sizes, strict=True)))
                for name, sizes in chunks.items()
            }
        )

    def read(self, name: str, rows: Any = slice(None)) -> np.ndarray:
        """One array, or some of its rows."""
        store = self.store()
        return retrying(
            f"{self.location}/{name}",
            lambda: np.asarray(zarr.open_array(store, path=name, mode="r", zarr_format=3).oindex[rows]),
        )
