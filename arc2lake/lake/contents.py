"""Which groups a lake has, without a request for each, and keeping the root's copy of their metadata right.

Before a writer changes a group's zarr.json it puts down a marker, a file that is named after the group's new state.
Afterwards it updates the root, and then removes the group's other markers. So one listing of the markers shows where
the root's copy can be believed, whatever was killed and whoever else is writing.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache

from arc2lake.lake import codec, legacy
from arc2lake.lake.documents import (
    LAYOUT,
    LEDGER,
    LEDGER_METADATA,
    METADATA,
    Attributes,
    Document,
    Root,
    group_document,
    line_of,
    members_of,
    parsed,
    state_of,
)
from arc2lake.lake.ledger.manifest import holds
from arc2lake.lake.store import LISTED_FOLDERS, LISTING, ROOT_ATTRIBUTES, Lake
from arc2lake.missions import Span, span_at
from arc2lake.schema import LAYOUT_VERSION
from arc2lake.version import __version__

MARKERS = f"{LEDGER}/markers"
Markers = Mapping[str, Mapping[str, set[str]]]  # states, by node and then by group


def marker_key(node: str, name: str, state: str) -> str:
    return f"{MARKERS}/{node}.{name}.{state}"


def markers(lake: Lake) -> Markers:
    found: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for marker in lake.names(MARKERS):
        node, _, rest = marker.partition(".")
        name, _, state = rest.rpartition(".")
        found[node][name].add(state)
    return found


def _is_vouched_for(root: Root, node: str, name: str, marked: Markers) -> bool:
    """Whether the markers agree with what the root says of a group, which may be that there is no such group."""
    listed = root.groups(node).get(name)
    states = marked.get(node, {}).get(name)
    return states == {state_of(listed or {})} if states else listed is None and node in marked


class Contents:
    """The attributes of a lake's groups.

    A host that gives no listings is taken to hold what its root says. On a disk, where it costs little and people move
    folders by hand, a reader looks at each group itself.
    """

    def __init__(self, lake: Lake, *, looks_at_each: bool | None = None) -> None:
        self.lake = lake
        self._looks_at_each = lake.root.is_local if looks_at_each is None else looks_at_each
        self._found: dict[str, Attributes | None] = {}  # by path

    @classmethod
    def exact(cls, lake: Lake) -> "Contents":
        """For a few groups, which are looked at on any storage."""
        return cls(lake, looks_at_each=True)

    @classmethod
    def now(cls, lake: Lake) -> "Contents":
        """For a writer, whose lake has changed since it was opened."""
        return cls(Lake(lake.root), looks_at_each=False)

    @cached_property
    def spans(self) -> list[Span]:
        return self.lake.spans()

    @cached_property
    def _markers(self) -> Markers:
        return markers(self.lake)

    def of(self, name: str, spans: Iterable[Span] | None = None) -> dict[Span, Attributes]:
        """For each span in which the group has been begun. They are empty if it has no sound zarr.json."""
        spans = self.spans if spans is None else list(spans)
        self.look_at(f"{span.node}/{name}" for span in spans)
        return {span: attributes for span in spans if (attributes := self._found[f"{span.node}/{name}"]) is not None}

    def at(self, path: str) -> Attributes:
        """Of one group. They are empty if there is no such group."""
        self.look_at([path])
        return self._found[path] or {}

    def look_at(self, paths: Iterable[str]) -> None:
        """Any requests are made side by side."""
        unknown = [path for path in paths if path not in self._found]
        doubtful = [path for path in unknown if not self._is_believed(*path.split("/"))]
        own = dict(zip(doubtful, self.lake.each(self._own_attributes, doubtful), strict=True))
        for path in unknown:
            node, name = path.split("/")
            stored = own[path] if path in own else self.lake.as_opened.groups(node).get(name)
            self._found[path] = stored and legacy.attributes(stored)

    def _is_believed(self, node: str, name: str) -> bool:
        if not self.lake.can_list:
            return True
        return not self._looks_at_each and _is_vouched_for(self.lake.as_opened, node, name, self._markers)

    def _own_attributes(self, path: str) -> Attributes | None:
        attributes = _attributes_in(self.lake.read(f"{path}/{METADATA}"))
        if LAYOUT in attributes:
            return attributes
        return {} if self.lake.names(f"{path}/{LEDGER}") else None


@lru_cache(maxsize=512)  # a loop over stars asks again for each
def _attributes_in(data: bytes | None) -> Attributes:
    return dict(parsed(data).get("attributes", {}))


def _nodes_at(lake: Lake, paths: list[str], earlier: Mapping[str, Document]) -> dict[str, Document]:
    """The groups and arrays at these paths and below them, the user's own among them."""
    nodes: dict[str, Document] = {}
    for path, data in zip(paths, lake.each(lambda path: lake.read(f"{path}/{METADATA}"), paths), strict=True):
        document = parsed(data)
        if span := span_at(path):
            document = group_document(document.get("attributes", {}) | span.attributes)
        if not document and data is not None:  # it is damaged, and the root's copy may be the only one
            nodes |= {key: node for key, node in earlier.items() if f"{key}/".startswith(f"{path}/")}
        elif document.get("node_type") == "array":
            nodes[path] = document
        elif document:
            nodes[path] = group_document(document["attributes"], {})
            if LAYOUT in document["attributes"]:
                nodes |= {f"{path}/{name}": array for name, array in members_of(document).items()}
            else:
                nodes |= _nodes_at(lake, [f"{path}/{name}" for name in _possible_nodes(lake, path)], earlier)
    return nodes


def _possible_nodes(lake: Lake, folder: str) -> list[str]:
    return [name for name in lake.names(folder) if name not in (METADATA, LEDGER) and name[0] != "."]


def corrected_root(lake: Lake, *, thoroughly: bool, least_layout: int = 0) -> Root | None:
    """What the root's zarr.json should be, or None if it is right. Its layout is the newest of any group.

    Unless it looks `thoroughly`, it passes over the spans whose markers agree with the root.
    """
    current = lake.read_root()
    marked = markers(lake)

    def line_for(node: str) -> bytes:
        is_known = not thoroughly and node in current.lines and span_at(node)
        if is_known and all(_is_vouched_for(current, node, name, marked) for name in marked.get(node, ())):
            return current.lines[node]
        listed = current.members(node)
        members = _nodes_at(lake, [node], listed)
        is_current = holds(listed, members) and all(path in members or path.endswith(LEDGER) for path in listed)
        return current.lines.get(node, b"") if is_current else line_of(members)

    wanted = Root(current.attributes, {node: line for node in _possible_nodes(lake, "") if (line := line_for(node))})
    described = (current.attributes, *(one for node in wanted.lines for one in wanted.groups(node).values()))
    layouts = [layout for one in described if isinstance(layout := one.get(LAYOUT), int)]
    layout = max(least_layout, max(layouts, default=LAYOUT_VERSION))
    wanted = wanted._replace(attributes=current.attributes | {LAYOUT: layout} | ROOT_ATTRIBUTES)
    has_same_lines = wanted.lines == {node: line for node, line in current.lines.items() if node != LEDGER}
    return None if has_same_lines and holds(current.attributes, wanted.attributes) else wanted


def consolidate(lake: Lake, *, thoroughly: bool = False, least_layout: int = 0) -> None:
    """Bring the root's metadata up to date. Looking again after each write makes this safe beside other writers."""
    while wanted := corrected_root(lake, thoroughly=thoroughly, least_layout=least_layout):
        lake.write(
            METADATA, wanted._replace(attributes=wanted.attributes | {"arc2lake_version": __version__}).to_bytes()
        )
        lake.write(f"{LEDGER}/{METADATA}", LEDGER_METADATA)


def raise_layout(lake: Lake) -> None:
    """Call this before writing records that an earlier release would misread. It then asks for an upgrade."""
    if lake.read_root().layout < LAYOUT_VERSION:
        consolidate(lake, thoroughly=True, least_layout=LAYOUT_VERSION)


def corrected_listing(lake: Lake) -> bytes | None:
    """What the ledger's listing of itself should be, or None if it is right."""
    listing = {folder: names for folder in LISTED_FOLDERS if (names := lake.names(folder))}
    if (wanted := codec.to_json(listing)) == (lake.read(LISTING) or b"{}"):
        return None
    return wanted if legacy.keeps_index(lake.read_root().layout) else None


def finish(lake: Lake, *, thoroughly: bool = False) -> None:
    """What a command does last, so that the lake can be read wherever it is copied to."""
    consolidate(lake, thoroughly=thoroughly)
    update_listing(lake)


def update_listing(lake: Lake) -> None:
    while wanted := corrected_listing(lake):
        lake.write(LISTING, wanted)
