"""Which of a run's groups a reader means."""

import warnings
from collections.abc import Collection

from arc2lake.errors import listing
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.missions import Span, rank
from arc2lake.settings import Selection

Numbers = Collection[int] | None


def begun(lake: Lake, name: str, **spans: Numbers | int) -> list[Group]:
    """The run's groups in the spans that a reader's arguments name, such as `quarters=[8, 9]` or `exptime=120`."""
    filters = {f"{argument.removesuffix('s')}s": numbers for argument, numbers in spans.items()}
    return runs.begun(lake, name, Selection(**filters))  # type: ignore[arg-type]  # it takes one number as well


def _preference(span: Span) -> tuple[int, bool, int]:
    return rank(span), span.cadence_days != span.product.cadence_days, span.exptime


def without_repeats(groups: list[Group]) -> list[Group]:
    """Two cadence lengths or products of a sector are the same light, so only one is taken.

    That is the earliest product's, at its usual cadence length or else its shortest.
    """
    chosen: dict[tuple[str, int], Span] = {}
    for span in sorted((group.span for group in groups), key=_preference):
        chosen.setdefault((span.product.mission, span.number), span)
    if others := [group.span for group in groups if group.span not in chosen.values()]:
        warnings.warn(
            f"left out, for another cadence length: {listing(others)}. Choose one with exptime.", stacklevel=4
        )
    return [group for group in groups if group.span not in others]
