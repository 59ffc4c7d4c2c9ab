"""The metadata documents of a lake: each group's zarr.json, and the root's, which holds a copy of them all."""

import hashlib
import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from arc2lake.lake import codec
from arc2lake.schema import CUBE

Document = dict[str, Any]
Attributes = Mapping[str, Any]

METADATA = "zarr.json"
LEDGER = "_ledger"
LAYOUT = "arc2lake_layout"  # an attribute of the root, and of every group that arc2lake made
STATE = "arc2lake_state"  # an attribute that changes whenever a group's metadata or contents do
DIGESTS = "digests"  # of a raw or cbv group: a digest of each part of it that a run can depend on
MADE_FROM = "made_from"  # of a run: the digests that it found, by the path of their group
ALL_STARS = "stars"  # the part of a raw group that every run depends on
ANY_OTHER = "*"  # stands for the parts that are not named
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
_CLOSING = b"}}}"  # of a group's members, its consolidated metadata, and its document


def group_document(attributes: Attributes, members: Mapping[str, Document] | None = None) -> Document:
    document: Document = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": dict(members)}
    return document


def members_of(document: Document) -> dict[str, Document]:
    return dict((document.get("consolidated_metadata") or {}).get("metadata", {}))


def cubes_of(document: Document) -> dict[str, Document]:
    return {name: one for name, one in members_of(document).items() if one.get("dimension_names") == list(CUBE)}


def shard_size_of(document: Document) -> int:
    return next((cube["chunk_grid"]["configuration"]["chunk_shape"][0] for cube in cubes_of(document).values()), 1)


def parsed(data: bytes | None) -> Document:
    """A node's metadata. Empty if it is missing or damaged."""
    try:
        document = json.loads(data or b"")
    except ValueError:
        return {}
    is_node = isinstance(document, dict) and document.get("node_type") in ("group", "array")
    return {"attributes": {}} | document if is_node else {}


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def with_new_state(document: Document, contents: Any = None) -> Document:
    return document | {"attributes": document["attributes"] | {STATE: _digest([document, contents])}}


def state_of(attributes: Attributes) -> str:
    """Without the attribute, as for a group that does not exist, the others stand in for it."""
    return str(attributes.get(STATE) or _digest(dict(attributes)))


class Root(NamedTuple):
    """The root's zarr.json.

    With a hundred sectors it has several megabytes. So each top-level node is given one line of the file, and changing
    one node leaves the others' lines as they are.
    """

    attributes: dict[str, Any]  # empty if the file is missing or damaged
    lines: dict[str, bytes]  # by node

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "Root":
        head, *middle = (data or b"").split(b"\n")
        if middle[-1:] == [_CLOSING] and (document := parsed(head + _CLOSING)):
            lines = [line.removesuffix(b",") for line in middle[:-1] if line]
            try:
                return cls(document["attributes"], {_summary(line).node: line for line in lines})
            except (ValueError, AttributeError):
                return cls({}, {})
        document = parsed(data)  # as Zarr or an earlier release wrote it
        by_node: dict[str, dict[str, Document]] = {}
        for path, member in members_of(document).items():
            by_node.setdefault(path.split("/")[0], {})[path] = member
        return cls(document.get("attributes", {}), {node: line_of(members) for node, members in by_node.items()})

    @property
    def layout(self) -> int:
        return int(self.attributes.get(LAYOUT, 0))

    def to_bytes(self) -> bytes:
        head = codec.to_json(group_document(self.attributes, {})).removesuffix(_CLOSING)
        return b"\n".join([head, b",\n".join(line for _, line in sorted(self.lines.items())), _CLOSING])

    def members(self, node: str) -> dict[str, Document]:
        """The metadata of a node and of all below it, by path."""
        return _members_in(self.lines.get(node, b""))

    def groups(self, node: str) -> Mapping[str, Attributes]:
        """The attributes of each group that arc2lake made in a node, by its name."""
        return _summary(self.lines[node]).groups if node in self.lines else {}


def line_of(members: Mapping[str, Document]) -> bytes:
    return codec.to_json(members)[1:-1]


def _members_in(line: bytes) -> dict[str, Document]:
    return dict(json.loads(b"{" + line + b"}"))


class _Summary(NamedTuple):
    node: str
    groups: dict[str, Attributes]


@lru_cache(maxsize=512)
def _summary(line: bytes) -> _Summary:
    members = _members_in(line)
    node = max(members, key=len).split("/")[0]
    names = dict.fromkeys(path.split("/")[1] for path in members if "/" in path)
    described = {name: members.get(f"{node}/{name}", {}).get("attributes") for name in names}
    # A group whose arrays are listed without it is kept, so that damage here cannot hide a span.
    return _Summary(node, {name: one or {} for name, one in described.items() if one is None or LAYOUT in one})
