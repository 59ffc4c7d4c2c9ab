"""One group of one span: publishing it, reading it as it was published, and deleting it."""

import json
import os
import re
from collections.abc import Collection, Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.errors import Arc2LakeError, DamageError, listing
from arc2lake.lake import codec, contents, legacy
from arc2lake.lake.documents import (
    LAYOUT,
    LEDGER,
    LEDGER_METADATA,
    METADATA,
    Attributes,
    Document,
    group_document,
    members_of,
    parsed,
    state_of,
    with_new_state,
)
from arc2lake.lake.ledger import manifest
from arc2lake.lake.ledger.manifest import Manifest
from arc2lake.lake.store import Lake
from arc2lake.missions import Extent, Span
from arc2lake.storage import Location
from arc2lake.version import __version__

RAW = "raw"
CBV = "cbv"
MANIFEST = f"{LEDGER}/manifest.jsonl"
RECEIPTS = f"{LEDGER}/receipts"
LOST = f"{LEDGER}/lost.json"  # the raw shards that a repair found damaged, for the next ingest to write again
_TABLES = schema.RAW, schema.CBV, schema.SPIKES, schema.RESULT, schema.TRIAL, *schema.TRIALS.values()


@dataclass(frozen=True)
class Group:
    """Its zarr.json is written last, and says whether it is complete. Keys here are relative to the group."""

    lake: Lake
    span: Span
    name: str
    manifest: Manifest | None = field(default=None, compare=False, repr=False)  # which every read is checked against

    def __str__(self) -> str:
        return f"{self.span.node}/{self.name}"

    @property
    def location(self) -> Location:
        return self.lake.root / str(self)

    def sibling(self, name: str) -> "Group":
        return Group(self.lake, self.span, name)

    def over(self, extent: Extent | None) -> "Group":
        """The group, knowing how far its cubes reach."""
        return replace(self, span=self.span.over(extent))

    def damaged(self, key: str, cause: str = DamageError.WRONG) -> DamageError:
        return self.lake.damaged(f"{self}/{key}", cause)

    def missing(self, key: str) -> DamageError:
        return self.damaged(key, DamageError.MISSING)

    def document(self) -> Document:
        """Empty if there is none, or it is damaged."""
        return self.manifest.document if self.manifest else parsed(self.lake.read(f"{self}/{METADATA}"))

    def attributes(self) -> dict[str, Any]:
        return legacy.attributes(self.document().get("attributes", {}))

    def variables(self) -> set[str]:
        return set(members_of(self.document()))

    def known(self, table: schema.Table, names: Collection[str]) -> schema.Table:
        """These variables of the table, for writing. Writing without one that is unknown would lose it."""
        table = schema.named(table, self.span.product)
        if unknown := sorted(set(names) - table.keys()):
            raise Arc2LakeError(
                f"{self.location} has {listing(unknown)}, which arc2lake {__version__} can read but not write. "
                "Upgrade arc2lake."
            )
        return {name: variable for name, variable in table.items() if name in names}

    def exists(self) -> bool:
        """Whether arc2lake has begun to write it."""
        if not self.lake.can_list:
            return self.name in self.lake.as_opened.groups(self.span.node)
        return bool((self.location / LEDGER).names())

    def refuse_if_foreign(self) -> None:
        if not self.exists() and LAYOUT not in self.attributes() and self.location.files():
            raise Arc2LakeError(f"{self.location} was not made by arc2lake, and is left as it is. Use another name.")

    def stored_manifest(self) -> Manifest | None:
        return Manifest.from_bytes(self.lake.read(f"{self}/{MANIFEST}") or b"")

    def checked(self) -> "Group":
        """The group as it is now. If it is complete, a later read of anything else raises an error."""
        data = self.lake.read(f"{self}/{METADATA}")
        attributes = (document := parsed(data)).get("attributes", {})
        if attributes.get("complete") is False:
            return replace(self, manifest=None)
        if described := legacy.manifest_of(self, document):
            return replace(self, manifest=described)
        stored = self.stored_manifest()
        if stored and manifest.holds(document, stored.document):
            return replace(self, manifest=stored)
        if data is None and not stored:
            return replace(self, manifest=None)
        if data != self.lake.read(f"{self}/{METADATA}"):  # a writer is at work
            return self.checked()
        if not stored and document:
            raise self.damaged(legacy.manifest_key(attributes) or MANIFEST, "it is missing or cannot be read")
        raise self.missing(METADATA) if data is None else self.damaged(METADATA, f"it does not agree with {MANIFEST}")

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """An object, or a range of a shard. None if there is no such object, and none is expected."""
        if not self.manifest or not (digest := self.manifest.digests.get(key)):
            return self.lake.read(f"{self}/{key}", start, stop)
        try:
            data = self.lake.read(f"{self}/{key}", start, stop) if start or stop else None
            if not data or not manifest.is_chunk_of(data, digest):  # a range may also span several chunks
                data = self.lake.read_checked(f"{self}/{key}", digest, self.manifest.shard_size)[start:stop]
        except DamageError:
            self._refuse_if_changed()
            raise
        if self.name != RAW and not manifest.is_exact(digest):
            self._refuse_if_changed()
        return data

    def _refuse_if_changed(self) -> None:
        if not manifest.holds(self.sibling(self.name).document(), self.document()):
            raise Arc2LakeError(f"{self.location} was changed while it was being read. Open it again.") from None

    def require(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        if (data := self.read(key, start, stop)) is None:
            raise self.missing(key)
        return data

    def read_json(self, key: str) -> Any:
        data = self.read(key)
        try:
            return None if data is None else json.loads(data)
        except ValueError:
            raise self.damaged(key, "it is not JSON") from None

    def write(self, key: str, data: bytes) -> None:
        self.lake.write(f"{self}/{key}", data)

    def remove(self, keys: list[str]) -> None:
        self.lake.remove(f"{self}/{key}" for key in keys)

    def write_chunk(self, table: schema.Table, values: codec.Arrays, start: int, stars: int) -> dict[str, str]:
        """Write one chunk of each of these arrays, ahead of `publish`, and return their digests for it."""
        objects = {
            f"{name}/{key}": data
            for name, variable in table.items()
            for key, data in codec.encode_rows(variable, (stars, *values[name].shape[1:]), values[name], start).items()
        }
        self.lake.write_all({f"{self}/{key}": data for key, data in objects.items()})
        return {key: manifest.digest(data) for key, data in objects.items()}

    def encode(
        self,
        table: schema.Table,
        values: Mapping[str, Any],
        attributes: Mapping[str, Any],
        shard_size: int,
        written: Container[str] = (),
    ) -> tuple[Document, dict[str, bytes]]:
        """The group's metadata, and every object but the cubes' shards and the arrays whose chunks are `written`.

        Any other array that is not in `values` is all fill.
        """
        table = schema.named(table, self.span.product)
        sizes = {
            dim: size for name, one in values.items() for dim, size in zip(table[name].dims, np.shape(one), strict=True)
        }
        objects: dict[str, bytes] = {}
        for name, variable in table.items():
            shape = tuple(sizes.get(dim, 0) for dim in variable.dims)
            is_apart = variable.dims == schema.CUBE or f"{name}/{codec.chunk_key(0, len(shape))}" in written
            data = None if is_apart else values.get(name, np.broadcast_to(variable.fill, shape))
            objects |= {f"{name}/{key}": one for key, one in codec.encode(variable, shape, data, shard_size).items()}
        stamp = {LAYOUT: schema.LAYOUT_VERSION, "arc2lake_version": __version__} | self.span.attributes
        if coordinates := [name for name, variable in table.items() if variable.is_coordinate]:
            stamp["coordinates"] = " ".join(coordinates)
        members = {name: json.loads(objects[f"{name}/{METADATA}"]) for name in table}
        return group_document({**stamp, "sealed": True, **attributes}, members), objects

    def publish(
        self,
        table: schema.Table,
        values: Mapping[str, Any],
        attributes: Mapping[str, Any],
        shard_size: int = 1,
        shard_digests: Mapping[str, str] | None = None,
    ) -> None:
        """Write the arrays; if the group is complete, its manifest; and its zarr.json.

        `shard_digests` are the digests of its shards, their receipts, and the chunks from `write_chunk`.
        """
        self.refuse_if_foreign()
        self.mark_incomplete()
        document, objects = self.encode(table, values, attributes, shard_size, shard_digests or ())
        self.write(f"{LEDGER}/{METADATA}", LEDGER_METADATA)
        self.lake.write_all({f"{self}/{key}": data for key, data in objects.items()})
        mend_node(self.lake, self.span)
        digests = {key: manifest.digest(data) for key, data in objects.items()} | dict(shard_digests or {})
        document = with_new_state(document, {key: one for key, one in digests.items() if not key.startswith(LEDGER)})
        if attributes["complete"]:
            records = [f"{LEDGER}/{key}" for key in (self.location / LEDGER).files()]
            self.remove([key for key in records if key in legacy.SUPERSEDED])
            records = [key for key in records if not key.startswith((MANIFEST, RECEIPTS, LOST, *legacy.SUPERSEDED))]
            stored = self.lake.each(self.sibling(self.name).read, records)
            digests |= dict(zip(records, map(manifest.digest, stored), strict=True))
            self.write(MANIFEST, Manifest(document, dict(sorted(digests.items())), shard_size).to_bytes())
        self.write_document(document)

    def mark_incomplete(self, **attributes: Any) -> None:
        """Say that the group is not complete. This comes before any change to it."""
        contents.raise_layout(self.lake)
        changes = {"complete": False, **attributes}
        if (document := self.sibling(self.name).document()) and not changes.items() <= document["attributes"].items():
            self.write_document(with_new_state({**document, "attributes": document["attributes"] | changes}))
        elif document:  # a writer that was killed may not have told the root
            self.announce()

    def write_document(self, document: Document) -> None:
        with self._marked(document["attributes"]):
            self.write(METADATA, codec.to_json(document))

    def announce(self) -> None:
        """Make the markers and the root agree with the group's zarr.json."""
        attributes = self.sibling(self.name).attributes()
        if attributes and contents.markers(self.lake)[self.span.node][self.name] != {state_of(attributes)}:
            with self._marked(attributes):
                pass

    @contextmanager
    def _marked(self, attributes: Attributes) -> Iterator[None]:
        """Around a change to the group's zarr.json, after which it has these attributes. See `contents`."""
        node = self.span.node
        state = state_of(attributes)
        earlier = contents.markers(self.lake)[node][self.name]
        first = [] if earlier else [state_of({})]  # a lone marker would say that the root has been told
        for new in (one for one in (*first, state) if one not in earlier):
            self.lake.write(contents.marker_key(node, self.name, new), new.encode())
            earlier.add(new)
        yield
        contents.consolidate(self.lake)
        self.lake.remove(contents.marker_key(node, self.name, other) for other in earlier - {state})

    def delete(self) -> None:
        """Delete what arc2lake made. A group half deleted is neither complete nor believed to hold anything."""
        if not self.exists():
            return
        self.mark_incomplete()
        files = self.location.files()
        ours = self.variables() | {name for table in _TABLES for name in schema.named(table, self.span.product)}
        last = f"{LEDGER}/{METADATA}"
        self.write(last, LEDGER_METADATA)  # which shows whose folder it is until the end
        self.remove([key for key in files if key.startswith(f"{LEDGER}/") and key != last])
        with self._marked({}):
            self.remove([METADATA])
        arrays = (re.fullmatch(r"(\w+)/(zarr\.json|c(/\d+)+)", key) for key in files)
        self.remove([match[0] for match in arrays if match and match[1] in ours])
        self.remove([last])
        for folder, _, _ in os.walk(self.location.url, topdown=False) if self.location.is_local else ():
            with suppress(OSError):  # it holds something of the user's
                os.rmdir(folder)


def run_behind(name: str) -> str:
    """The run that derived vectors or injections came from. Any other name is its own."""
    return re.split(r"\.(?:cbv|inject)\b", name)[0]


def is_run(name: str) -> bool:
    return name.lower() not in (RAW, CBV) and run_behind(name) == name


def groups_of(lake: Lake, span: Span) -> Iterator[Group]:
    """The groups that arc2lake has begun to write, whatever their state."""
    names = [name for name in lake.names(span.node) if name != METADATA and name[0] != "."]
    groups = [Group(lake, span, name) for name in names]

    def is_ours(group: Group) -> bool:
        return group.exists() or LAYOUT in group.attributes()

    return (group for group, ours in zip(groups, list(lake.each(is_ours, groups)), strict=True) if ours)


def is_node_sound(lake: Lake, span: Span) -> bool:
    return manifest.holds(parsed(lake.read(f"{span.node}/{METADATA}")), group_document(span.attributes))


def mend_node(lake: Lake, span: Span) -> None:
    if not is_node_sound(lake, span):
        lake.write(f"{span.node}/{METADATA}", codec.to_json(group_document(span.attributes)))
