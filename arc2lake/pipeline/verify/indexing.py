"""Check the index of stars and the ledger's listing against the groups."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
from numpy.lib.recfunctions import repack_fields

from arc2lake.errors import DamageError, listing
from arc2lake.lake import contents, freshness
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import RAW, Group, groups_of
from arc2lake.lake.index import entries, segments, upkeep
from arc2lake.lake.index.segments import BY_DECLINATION, BY_NUMBER, Segment
from arc2lake.lake.store import INDEX, INPUTS, LISTING, Lake
from arc2lake.missions import Span, span_at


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
    groups = (group for span in held.spans for group in groups_of(lake, span))
    if lacking := [group for group in groups if upkeep.is_owed(group) and upkeep.is_behind(group)]:
        if not found and not known:
            found[INDEX] = f"it lacks {listing(lacking, 3)}"
    elif lake.can_list and not any(key.startswith(INPUTS) for key in known) and contents.corrected_listing(lake):
        found[LISTING] = "it is missing or out of date"
    return found


def _first_difference(held: Contents, segment: Segment) -> Span | None:
    """Parts that are out of date are never used, and so are no fault."""
    series = segment.series
    stored = segment.find(range(len(segment.parts)), None)
    for part, rows in zip(segment.parts, stored, strict=True):
        span = span_at(part.node)
        if not span or upkeep.states(held, series, [span]).get(span) != part.state:
            continue
        with suppress(DamageError, freshness.Unfinished):  # the group's own faults are reported with it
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
