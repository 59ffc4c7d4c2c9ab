"""Which of a run's groups a reader means."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace

from arc2lake import run_spans
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.store import Lake
from arc2lake.missions import DEFAULT_PRODUCT, Product, Span, product_called
from arc2lake.settings import Selection
from arc2lake.settings.selection import HALF_AN_HOUR

Numbers = Collection[int] | None
LONG_EXPTIME = DEFAULT_PRODUCT.fixed_spans[0].exptime


def selection(held: Contents, **spans: Numbers | int | str) -> Selection:
    """The spans that a reader's arguments name, such as `quarters=[8, 9]` or `exptime=120`."""
    filters = {f"{argument.removesuffix('s')}s": numbers for argument, numbers in spans.items()}
    named = Selection(**filters)  # type: ignore[arg-type]  # it takes one number as well
    if named.exptimes == {HALF_AN_HOUR} and not any(span.exptime == HALF_AN_HOUR for span in held.spans):
        return replace(named, exptimes=[LONG_EXPTIME])
    return named


def begun(lake: Lake, name: str, mission: str | None = None, **spans: Numbers | int | str) -> list[Group]:
    """The run's groups in those spans, with a warning if it lacks some that have light curves of the mission."""
    held = Contents(lake)
    wanted = selection(held, **spans)
    groups = run_spans.begun(held, name, wanted)
    uncorrected = run_spans.uncorrected(held, name, wanted)
    if lacking := [
        span for span in uncorrected if not mission or span.product.mission == product_called(mission).mission
    ]:
        warnings.warn(run_spans.lack_of_results(held, name, lacking), stacklevel=3)
    return groups


def of_mission(groups: list[Group], product: Product) -> list[Group]:
    if theirs := [group for group in groups if group.span.product.mission == product.mission]:
        return theirs
    other = groups[0].span.product
    held = listing(group.span for group in groups)
    raise Arc2LakeError(
        f"the run {groups[0].name!r} has no {product.span_word}, only {held}: see open_{other.span_word}"
    )


def narrowed(groups: list[Group], rule: Callable[[list[Span]], run_spans.Chosen]) -> list[Group]:
    """The groups that one of the rules above keeps, with a warning if it leaves any out."""
    spans, notes = rule([group.span for group in groups])
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return [group for group in groups if group.span in spans]
