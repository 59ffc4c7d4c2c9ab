"""At the end of a command, say which results are out of date."""

from collections.abc import Iterable
from contextlib import suppress

from arc2lake.errors import listing
from arc2lake.lake import freshness
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group, is_run
from arc2lake.lake.ledger.lease import Busy, writing
from arc2lake.lake.store import Lake
from arc2lake.missions import Span
from arc2lake.summary import folded


def announce(lake: Lake, touched: Iterable[Span]) -> list[str]:
    """Returns what to tell the user of the runs in these quarters, sectors and campaigns.

    Plain xarray compares no digests, so for its users each such group is also marked as incomplete. Our own readers
    compare, and so do not need that mark.
    """
    held = Contents.now(lake)
    observations = {span.observation for span in touched}
    notes = []
    for span in (span for span in held.spans if span.observation in observations):
        for group in (Group(lake, span, name) for name in held.lake.as_opened.groups(span.node)):
            attributes = held.at(str(group))
            if not freshness.is_outdated(held, str(group), attributes):
                continue
            if attributes.get("complete"):
                _mark(group)
            if channels := freshness.changed_channels(held, attributes):
                notes.append(
                    (group, f"it learned from the stars of channel {listing(channels, 84)}, which have changed.")
                )
            if is_run(group.name):
                notes.append((group, "it is out of date until it is corrected again."))
    return folded(notes)


def _mark(group: Group) -> None:
    with suppress(Busy), writing(group) as group:  # a writer that has it will end by doing the same
        if freshness.is_outdated(Contents.exact(group.lake), str(group), group.attributes()):
            group.mark_incomplete(outdated=True)
