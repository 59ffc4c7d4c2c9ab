"""Find stars, by the index where it is up to date, and by the groups themselves where it is not."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

import numpy as np

from arc2lake.errors import DamageError
from arc2lake.lake import freshness
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index import entries, segments, upkeep
from arc2lake.lake.index.entries import Choice, Entries
from arc2lake.lake.index.segments import BY_DECLINATION, BY_NUMBER, Intervals, Segment, Series
from arc2lake.lake.store import Lake
from arc2lake.missions import Span
from arc2lake.star_numbers import StarNumbers

Targets = Collection[int] | None  # None is all of them


def indexed(lake: Lake, series: Series, states: Mapping[Span, str], wanted: Intervals | None) -> dict[Span, Entries]:
    """The wanted entries of those spans that the index holds in these states."""
    waiting = {(span.node, state): span for span, state in states.items()}
    shares = []
    for segment in upkeep.sound(segments.listed(lake, series)) if states else ():
        own = {at: waiting.pop(part[:2]) for at, part in enumerate(segment.parts) if part[:2] in waiting}
        shares += [(segment, own)] if own else []

    def read(share: tuple[Segment, dict[int, Span]]) -> dict[Span, Entries]:
        segment, own = share
        with suppress(DamageError):
            found = zip(own.items(), segment.find(list(own), wanted), strict=True)
            return {span: Entries(states[span], stars, segment.parts[at].layout) for (at, span), stars in found}
        return {}

    return {span: one for found in lake.each(read, shares) for span, one in found.items()}


def _by_number(targets: Targets) -> tuple[Intervals | None, Choice]:
    if targets is None:
        return None, entries.everything
    singles, ranges = (targets.singles, targets.ranges) if isinstance(targets, StarNumbers) else (targets, ())
    lone = {one for one in singles if abs(one) < 2**63 and not any(part.start <= one < part.stop for part in ranges)}
    bounds = sorted([*((one, one) for one in lone), *((part.start, part.stop - 1) for part in ranges)])
    wanted = Intervals(*np.array(bounds, "int64").reshape(-1, 2).T)
    return wanted, lambda held: wanted.meet(held, held)


def _completed(
    lake: Lake, spans: Collection[Span], found: dict[Span, Entries], read: Callable[[Span], Entries]
) -> dict[Span, Entries]:
    lacking = [span for span in spans if span not in found]
    found |= dict(zip(lacking, lake.each(read, lacking), strict=True))
    return {span: found[span] for span in spans}


def placed(held: Contents, spans: list[Span], targets: Targets, *, with_planned: bool = False) -> dict[Span, Entries]:
    """The stars that each span's raw group has. `with_planned` is as for `entries.of_raw`."""
    lake = held.lake
    intervals, choice = _by_number(targets)
    found = indexed(lake, BY_NUMBER, upkeep.states(held, BY_NUMBER, spans), intervals)
    return _completed(
        lake, spans, found, lambda span: entries.of_raw(Group(lake, span, RAW), choice, with_planned=with_planned)
    )


def in_band(held: Contents, spans: list[Span], south: float, north: float) -> dict[Span, Entries]:
    """The same, for the stars between two declinations."""
    band = Intervals(np.array([south]), np.array([north]))

    def read(span: Span) -> Entries:
        own = entries.of_raw(Group(held.lake, span, RAW))
        return own._replace(stars=own.stars[(own.stars["dec"] >= south) & (own.stars["dec"] <= north)])

    found = indexed(held.lake, BY_DECLINATION, upkeep.states(held, BY_DECLINATION, spans), band)
    return _completed(held.lake, spans, found, read)


def corrected(held: Contents, name: str, spans: list[Span], targets: Targets) -> dict[Span, Entries]:
    """The stars that a run has in each span, where it is complete."""
    intervals, choice = _by_number(targets)
    found = indexed(held.lake, Series(name), upkeep.states(held, Series(name), spans), intervals)

    def read(span: Span) -> Entries:
        if not (run := Group(held.lake, span, name).checked()).manifest:
            raise freshness.unfinished_error([run])
        return entries.of_run(run, choice)

    return _completed(held.lake, spans, found, read)
