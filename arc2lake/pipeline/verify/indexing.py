"""Check the index of stars, the markers and the ledger's listing against the groups, and make them again from those."""

import logging
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
from numpy.lib.recfunctions import repack_fields

from arc2lake.errors import Arc2LakeError, DamageError
from arc2lake.lake import contents
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import STATE
from arc2lake.lake.groups import RAW, Group, groups_of
from arc2lake.lake.index import entries, segments, upkeep
from arc2lake.lake.index.segments import BY_DECLINATION, BY_NUMBER, Segment, Series
from arc2lake.lake.ledger import runs
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.store import INDEX, INPUTS, LISTING, Lake
from arc2lake.missions import Span, span_at

log = logging.getLogger("arc2lake")


def faults(lake: Lake, known: Collection[str]) -> dict[str, str]:
    """The cause of each damaged key. What follows from the damage that is already `known` is left out."""
    found = {}
    held = Contents(Lake(lake.root))
    for segment in segments.listed(held.lake):
        try:
            if span := _first_difference(held, segment):
                found[segment.key] = f"it does not agree with {span.node}"
        except DamageError as error:
            found[segment.key] = error.cause
    lacking = [group for group in unindexed(lake) if STATE in group.attributes()]  # earlier releases had no index
    if lacking and not found and not known:
        found[INDEX] = f"it lacks {lacking[0]}" + (f" and {len(lacking) - 1} more" if lacking[1:] else "")
    if not lake.can_list:
        return found
    is_explained = lacking or any(key.startswith(INPUTS) for key in known)
    if not is_explained and contents.corrected_listing(lake):
        found[LISTING] = "it is missing or out of date"
    for group in (group for span in held.spans for group in groups_of(lake, span)):
        state = group.attributes().get(STATE)
        if state and not any(key.startswith(f"{group}/") for key in known):
            key = contents.marker_key(group.span.node, group.name, state)
            if (content := lake.read(key)) != state.encode():
                found[key] = DamageError.MISSING if content is None else DamageError.WRONG
    return found


def _first_difference(held: Contents, segment: Segment) -> Span | None:
    """Parts that are out of date are never used, and so are no fault."""
    series = segment.series
    stored = segment.find(range(len(segment.parts)), None)
    for part, rows in zip(segment.parts, stored, strict=True):
        span = span_at(part.node)
        if not span or upkeep.states(held, series, [span]).get(span) != part.state:
            continue
        with suppress(DamageError, runs.Unfinished):  # the group's own faults are reported with it
            if series in (BY_NUMBER, BY_DECLINATION):
                own = entries.of_raw(Group(held.lake, span, RAW))
            else:
                own = entries.of_run(Group(held.lake, span, series.name).checked())
            is_same = own.layout == part.layout and _as_bytes(segments.in_order(series, own.stars)) == _as_bytes(rows)
            if own.state == part.state and not is_same:
                return span
    return None


def _as_bytes(stars: np.ndarray) -> bytes:
    return bytes(repack_fields(stars).tobytes())


def unindexed(lake: Lake) -> list[Group]:
    """The complete raw groups and runs that the index lacks."""
    held = Contents(Lake(lake.root))
    parts = {
        (segment.series.name, *part[:2]) for segment in upkeep.sound(segments.listed(lake)) for part in segment.parts
    }

    def lacking(span: Span) -> Iterator[Group]:
        needed = {Group(lake, span, RAW): [BY_NUMBER, BY_DECLINATION]}
        needed |= {run: [Series(run.name)] for run in runs.runs_of(lake, span)}
        for group, series in needed.items():
            state = upkeep.states(held, series[0], [span]).get(span)
            if state and any((one.name, span.node, state) not in parts for one in series):
                yield group

    return [group for span in held.spans for group in lacking(span)]


def rebuild(lake: Lake, damaged: Collection[str]) -> None:
    lake.remove([key for key in damaged if key.startswith((f"{INDEX}/", contents.MARKERS))])
    lacking = unindexed(lake)
    if lacking and not damaged:
        log.info("Making the index of stars.")
        contents.raise_layout(lake)
    unmarked = [key.rsplit("/", 1)[1].rsplit(".", 1)[0] for key in damaged if key.startswith(contents.MARKERS)]
    for node, name in (marker.split(".", 1) for marker in unmarked):
        lacking += [Group(lake, span, name)] if (span := span_at(node)) else []
    for group in lacking:
        try:
            with writing(group) as held:
                held.announce()
                if group.name == RAW or runs.is_run(group.name):
                    upkeep.update(held)
        except Arc2LakeError as error:
            log.warning("%s cannot be indexed yet: %s", group, error)
    contents.finish(lake)
