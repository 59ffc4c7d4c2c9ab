"""Which of a run's groups a reader means."""

import warnings
from collections.abc import Collection

from arc2lake.errors import listing
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.missions import TESS
from arc2lake.settings import Selection

Numbers = Collection[int] | None


def begun(lake: Lake, name: str, quarters: Numbers, sectors: Numbers, exptime: int | None) -> list[Group]:
    exptimes = None if exptime is None else [exptime]
    return runs.begun(lake, name, Selection(quarters=quarters, sectors=sectors, exptimes=exptimes))


def one_for_each_sector(groups: list[Group]) -> list[Group]:
    """Two cadence lengths of a sector are the same light. That of 120 s is taken, or else the shortest."""
    preferred = sorted(groups, key=lambda group: (group.span.exptime != TESS.exptimes[0], group.span.exptime))
    chosen = {(group.span.mission, group.span.number): group.span for group in reversed(preferred)}.values()
    if others := [group.span for group in groups if group.span not in chosen]:
        warnings.warn(
            f"left out, for another cadence length: {listing(others)}. Choose one with exptime.", stacklevel=4
        )
    return [group for group in groups if group.span in chosen]
