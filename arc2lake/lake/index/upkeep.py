"""Keep the index right. Writers need no lock: each writes a new segment before it removes those that it replaces."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache

from arc2lake.errors import DamageError
from arc2lake.lake import contents, freshness, legacy
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import LAYOUT, state_of
from arc2lake.lake.groups import RAW, Group, is_run
from arc2lake.lake.index import entries, segments
from arc2lake.lake.index.entries import Entries
from arc2lake.lake.index.segments import BY_DECLINATION, BY_NUMBER, Segment, Series
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.missions import Span, span_at

# Segments are merged up to this size, which bounds the cost of adding a span, and sets that of finding a star.
SEGMENT_ROWS = 2**20


def states(held: Contents, series: Series, spans: list[Span] | None = None) -> dict[Span, str]:
    """What each span's part must have been made from. Spans that are not complete have none."""
    groups = [held.of(RAW, spans)]
    if series not in (BY_NUMBER, BY_DECLINATION):
        groups.append(held.of(series.name, spans))
    found = {span: entries.joint_state(*(one.get(span, {}) for one in groups)) for span in groups[-1]}
    return {span: state for span, state in found.items() if state}


def sound(listed: list[Segment]) -> Iterator[Segment]:
    """Those whose directories can be read."""

    def is_sound(segment: Segment) -> bool:
        with suppress(DamageError):
            return bool(segment.parts)
        return False

    found = list(listed[0].lake.each(is_sound, listed)) if listed else []
    return (segment for segment, is_readable in zip(listed, found, strict=True) if is_readable)


def _lacking(group: Group) -> dict[Series, str]:
    """The series that lack the span as it now is, each with that state. A raw group answers for its runs too."""
    if group.name != RAW and not is_run(group.name):
        return {}
    raw = group.sibling(RAW).attributes()
    wanted = dict.fromkeys((BY_NUMBER, BY_DECLINATION), entries.joint_state(raw))
    for run in runs.runs_of(group.lake, group.span) if group.name == RAW else [group]:
        if not freshness.changed_parts(attributes := run.attributes(), str(run.sibling(RAW)), raw):
            wanted[Series(run.name)] = entries.joint_state(raw, attributes)

    def has(series: Series, state: str) -> bool:
        parts = (part for segment in sound(segments.listed(group.lake, series)) for part in segment.parts)
        return (group.span.node, state) in (part[:2] for part in parts)

    return {series: state for series, state in wanted.items() if state and not has(series, state)}


def is_owed(group: Group) -> bool:
    """Whether the release that wrote the group should have indexed it."""
    return legacy.keeps_index(group.attributes().get(LAYOUT, 0))


def is_behind(group: Group) -> bool:
    """Whether the index or the markers lack the group as it now is."""
    marked = contents.markers(group.lake)[group.span.node][group.name]
    return (group.lake.can_list and state_of(group.attributes()) not in marked) or bool(_lacking(group))


def update(held: Group) -> None:
    """Index a group whose lease we hold."""
    if not legacy.keeps_index(held.lake.read_root().layout):
        return
    held.announce()
    if is_run(held.name):  # whose lease also keeps the raw group's writers away
        held.sibling(RAW).announce()
    stars = cache(lambda: entries.of_raw(held.sibling(RAW)))
    for series in _lacking(held):
        with suppress(DamageError, freshness.Unfinished):  # `verify` reports that, and it need not stop a command
            is_of_stars = series in (BY_NUMBER, BY_DECLINATION)
            own = stars() if is_of_stars else entries.of_run(held.sibling(series.name).checked())
            add(held.lake, series, {held.span.node: own})


def add(lake: Lake, series: Series, new: Mapping[str, Entries]) -> None:
    """Write some spans' entries, in one segment with as many of the smallest others as there is room for."""
    listed = list(sound(segments.listed(lake, series)))
    nodes = {part.node for segment in listed for part in segment.parts} - new.keys()
    # Read after the listing, so that whatever a listed segment holds is no newer than these.
    now = states(Contents.now(lake), series, list(filter(None, map(span_at, sorted(nodes)))))
    current = {span.node: state for span, state in now.items()}

    def live_rows(segment: Segment) -> int:
        return sum(part.rows for part in segment.parts if current.get(part.node) == part.state)

    room = max(0, SEGMENT_ROWS - sum(one.stars.size for one in new.values()))
    merged = []
    for segment in sorted(listed, key=live_rows):
        if (rows := live_rows(segment)) > room:
            break
        room -= rows
        numbers = [number for number, part in enumerate(segment.parts) if current.get(part.node) == part.state]
        for number in numbers:  # writers that worked side by side have each kept a copy
            del current[segment.parts[number].node]
        merged.append((segment, numbers))
    try:
        name = segments.write(lake, series, new, merged)
    except DamageError:  # most likely, another writer has just merged one of them
        segments.write(lake, series, new, [])
    else:
        lake.remove(segment.key for segment, _ in merged if segment.name != name)
    contents.update_listing(lake)
