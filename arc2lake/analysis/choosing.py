"""Which of a run's groups a reader means."""

import warnings
from collections.abc import Collection
from dataclasses import replace

from arc2lake.errors import listing
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.missions import DEFAULT_PRODUCT, Product, Span, rank
from arc2lake.settings import Selection
from arc2lake.settings.selection import HALF_AN_HOUR

Numbers = Collection[int] | None
LONG_EXPTIME = DEFAULT_PRODUCT.fixed_spans[0].exptime


def begun(lake: Lake, name: str, *, with_unasked: bool = False, **spans: Numbers | int | str) -> list[Group]:
    """The run's groups in the spans that a reader's arguments name, such as `quarters=[8, 9]` or `exptime=120`."""
    filters = {f"{argument.removesuffix('s')}s": numbers for argument, numbers in spans.items()}
    selection = Selection(**filters)  # type: ignore[arg-type]  # it takes one number as well
    if selection.exptimes == {HALF_AN_HOUR} and not any(span.exptime == HALF_AN_HOUR for span in lake.spans()):
        selection = replace(selection, exptimes=[LONG_EXPTIME])
    return runs.begun(lake, name, selection, with_unasked=with_unasked)


def of_one_pipeline(groups: list[Group]) -> list[Group]:
    """Each mission's earliest product alone. Two pipelines differ in aperture and scale, and so are never mixed."""
    chosen: dict[str, Product] = {}
    for span in sorted((group.span for group in groups), key=rank):
        chosen.setdefault(span.product.mission, span.product)
    if others := [group.span for group in groups if group.span.product not in chosen.values()]:
        warnings.warn(f"left out, for another pipeline: {listing(others)}. Choose one with author.", stacklevel=4)
    return [group for group in groups if group.span not in others]


def without_repeats(groups: list[Group]) -> list[Group]:
    """One pipeline's groups, at one cadence length for each sector: the usual one, or else the shortest."""
    groups = of_one_pipeline(groups)
    chosen: dict[tuple[str, int], Span] = {}
    for span in sorted((group.span for group in groups), key=_preference):
        chosen.setdefault(span.observation, span)
    if others := [group.span for group in groups if group.span not in chosen.values()]:
        warnings.warn(
            f"left out, for another cadence length: {listing(others)}. Choose one with exptime.", stacklevel=4
        )
    return [group for group in groups if group.span not in others]


def _preference(span: Span) -> tuple[bool, int]:
    return span.cadence_days != span.product.cadence_days, span.exptime
