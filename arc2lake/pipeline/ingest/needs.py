"""Which remote files a selection needs, so that no others are fetched."""

from collections.abc import Collection, Iterable

from arc2lake.archive.sources import Source
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.missions import PRODUCTS, Span, identify
from arc2lake.settings import Selection


def split_by_name(sources: list[Source], selection: Selection) -> tuple[list[Source], list[Input]]:
    """The sources to read, and the remote light curves whose names in the archive put them outside the selection.

    A local file costs little to read, so there its content decides.
    """
    if selection == Selection():
        return sources, []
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


def vectors_named_by(source: Source) -> tuple[Span, int] | None:
    """The span and channel of a CBV file that a script or list gives by its URL in the archive."""
    if "://" not in source.url or source.stamp:
        return None
    return next(filter(None, (product.archive.identify_vectors(source.name) for product in PRODUCTS)), None)


class Detectors:
    """The channels that the selected stars are on. Only a star's file says which."""

    def __init__(self, found: Iterable[Input], selection: Selection) -> None:
        self._channels: dict[tuple[str, int], set[int]] = {}
        for one in found:
            is_star = one.outcome in (Outcome.STAR, Outcome.DUPLICATE)
            if is_star and one.span and selection.has_star(one.span, one.channel, one.target):
                self._channels.setdefault(one.span.observation, set()).add(one.channel)

    def in_each(self, spans: Collection[Span]) -> dict[Span, set[int]]:
        """For those of the spans that have any stars."""
        return {span: self._channels[span.observation] for span in spans if span.observation in self._channels}

    def vectors_among(self, sources: list[Source]) -> list[Source]:
        """Those that a star needs. If there are none, all are read, since they were then given for another reason."""
        named = ((source, vectors_named_by(source)) for source in sources)
        needed = [source for source, one in named if one and one[1] in self._channels.get(one[0].observation, ())]
        return needed or sources
