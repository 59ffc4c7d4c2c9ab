"""The files that the public archive has for a span. Each product says where its own are kept."""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from arc2lake.archive.sources import Source, anonymous, discover
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.missions import PRODUCTS, Product, Span, identify, mirrors, product_called
from arc2lake.settings import Selection
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, cause_of, concurrently

KEYWORD = "mast"
MOST_SCRIPT_BYTES = 2**20


def holds(url: str) -> bool:
    return url.startswith(tuple(Location.of(root).url for root in mirrors.light_curve_roots()))


def _is_asked_for(product: Product, selection: Selection) -> bool:
    """A mission's second pipeline is fetched only by name."""
    if selection.authors is None:
        return product.author == product_called(product.mission).author
    return selection.has_author(product)


def spans_of(selection: Selection) -> list[Span]:
    spans = [
        span
        for product in PRODUCTS
        if _is_asked_for(product, selection)
        for number in sorted(selection.numbers_of(product) or ())
        for span in product.archive.spans(number, selection.exptimes)
    ]
    if spans and not any(map(selection.has_quarter, spans)):
        raise UsageError(f"the archive has only {listing(spans, 18)}, which --exptimes leaves out")
    spans = list(filter(selection.has_quarter, spans))
    if not (spans := list(dict.fromkeys(spans))):
        flags = dict.fromkeys(f"--{product.span_word}s" for product in PRODUCTS)
        raise UsageError(f"the source 'mast' needs {' or '.join(flags)}")
    return spans


def root_of(span: Span, options: Options) -> Location:
    """The folder that has the span's light curves, and perhaps those of other spans."""
    return Location.of(span.product.archive.folder(span), anonymous(options))


def light_curves(span: Span, targets: Collection[int], options: Options) -> list[Source]:
    """Every key at which one of the stars is, or could be."""
    root = root_of(span, options)

    def keys_of(target: int) -> list[str]:
        return span.product.archive.keys(span, target, lambda folder: _names(root / folder))

    found = concurrently(keys_of, sorted(targets), remote=span.product.archive.lists_each_star and not root.is_local)
    return [Source((root / key).url, may_be_absent=True, is_public=True) for keys in found for key in keys]


def _names(folder: Location) -> list[str]:
    try:
        return folder.names()
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"cannot list {folder}: {cause_of(error)}") from None


class Prefix(NamedTuple):
    """A part of the archive that one task lists."""

    folder: Location
    spans: Collection[Span]


def prefixes(spans: list[Span], options: Options) -> list[Prefix]:
    """For spans that share a root. No prefix selects a quarter or a camera, so all of these must be listed."""
    folders = [root := root_of(spans[0], options)]
    for _ in range(spans[0].product.archive.listing_depth):
        folders = [one / name for one in folders for name in _names(one) if re.fullmatch(r"\d+", name)]
    is_part = any(spans[0].number in parts for parts in spans[0].product.split_spans.values())
    if not folders and is_part:  # the mission made no light curves of some
        warnings.warn(f"the archive has no light curves of {spans[0]}", stacklevel=2)
    elif not folders:
        raise Arc2LakeError(f"{root} holds no folders of light curves")
    return [Prefix(folder, spans) for folder in folders]


def list_prefix(task: Prefix) -> list[Source]:
    found = discover([task.folder.url], task.folder.options)
    return [source._replace(is_public=True) for source in found if identify(source.url)[0] in task.spans]


@dataclass(frozen=True)
class _CbvBrowser:
    options: Options = field(repr=False)

    def names(self, folder: str) -> list[str]:
        return _names(Location.of(folder, self.options))

    def files(self, places: list[str]) -> list[str]:
        return [source.url for source in discover(places, self.options)]

    def has(self, file: str) -> bool:
        try:
            return bool(Location.of(file, self.options).call("info"))
        except ABOUT_THE_FILE:
            return False

    def text(self, file: str) -> str:
        location = Location.of(file)
        try:
            return location.read(0, MOST_SCRIPT_BYTES).decode(errors="replace")
        except ABOUT_THE_FILE as error:
            raise Arc2LakeError(f"{location}: {cause_of(error)}. Give --cbv the files, or use --cbv derive.") from None


def cbv_files(channels: Mapping[Span, Collection[int]], options: Options) -> list[Source]:
    browser = _CbvBrowser(anonymous(options))
    urls = (url for span, own in channels.items() for url in span.product.archive.cbvs(span, own, browser))
    return [Source(Location.of(url).url, is_public=True) for url in urls]
