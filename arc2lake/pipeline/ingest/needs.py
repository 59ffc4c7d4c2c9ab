"""Which remote files a selection needs, so that no others are fetched."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from arc2lake.archive.sources import Source
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.missions import Span, identify
from arc2lake.settings import Selection


def split_by_name(sources: Iterable[Source], selection: Selection) -> tuple[list[Source], list[Input]]:
    """The sources to read, and the remote light curves whose names in the archive put them outside the selection.

    A local file costs little to read, so there its content decides.
    """
    needed = []
    passed_over = []
    for source in sources:
        span, target = identify(source.name.removesuffix(".gz")) if "://" in source.url else (None, 0)
        if span and not _may_have(selection, span, target):
            passed_over.append(Input(source.name, "", source.stamp, Outcome.UNSELECTED, span=span, target=target))
        else:
            needed.append(source)
    return needed, passed_over


def _may_have(selection: Selection, span: Span, target: int) -> bool:
    """A name gives no detector, and does not always give the cadence length."""
    is_wanted = selection.targets is None or target in selection.targets_in(span.catalog)
    return is_wanted and selection.has_observation(span) and selection.has_author(span.product)


def channels_of(found: Iterable[Input], spans: Collection[Span], selection: Selection) -> dict[Span, set[int]]:
    """The channels that the selected stars are on, in those of the spans that have any."""
    channels = defaultdict(set)
    for one in found:
        is_star = one.outcome in (Outcome.STAR, Outcome.DUPLICATE)
        if is_star and one.span and selection.has_star(one.span, one.channel, one.target):
            channels[one.span.observation].add(one.channel)
    return {span: channels[span.observation] for span in spans if span.observation in channels}
