"""The files that the public archive has for a span. Each product says where its own are kept."""

import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from arc2lake.archive.sources import Source, anonymous, discover
from arc2lake.errors import Arc2LakeError, StorageError, UsageError, listing
from arc2lake.missions import PRODUCTS, Product, Span, identify, mirrors, product_called
from arc2lake.settings import Selection
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, cause_of, concurrently

KEYWORD = "mast"
MOST_SCRIPT_BYTES = 2**20
VERSIONS = range(1, 10)
MOST_WITHDRAWN = 2  # issues of one file, before the first that is still there


def holds(url: str) -> bool:
    return url.startswith(tuple(Location.of(root).url for root in mirrors.light_curve_roots()))


def _is_asked_for(product: Product, selection: Selection) -> bool:
    """A mission's second pipeline is fetched only by name."""
    if not selection.names_author_of(product):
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


def roots_of(span: Span, options: Options) -> list[Location]:
    """The folders that have the span's light curves, and perhaps those of other spans, in the order to try them."""
    folders = span.product.archive.folder(span), span.product.archive.second_folder(span)
    return [Location.of(folder, anonymous(options)) for folder in folders if folder]


def light_curves(span: Span, targets: Collection[int], options: Options) -> list[Source]:
    """Every key at which one of the stars is, or could be."""
    archive = span.product.archive
    root, *others = roots_of(span, options)
    others = list(filter(_answers, others))

    def place_of(key: str) -> Location | None:
        if _exists(root / key):
            return root / key
        try:
            return next(filter(_exists, [other / key for other in others]), None)
        except StorageError as error:
            others.clear()
            _warn_of_host(error)
            return None

    def latest(key: str) -> Location:
        """An issue may be withdrawn when the next appears."""
        issues = list(dict.fromkeys(archive.reissued(key, version) for version in VERSIONS))
        found = None
        for before, issue in enumerate(issues if others or issues[1:] else ()):
            if not (place := place_of(issue)) and (found or before == MOST_WITHDRAWN):
                break
            found = place
        return found or root / key

    def places_of(target: int) -> list[Location]:
        return list(map(latest, archive.keys(span, target, lambda folder: _names(root / folder))))

    found = concurrently(places_of, sorted(targets), remote=bool(others) or not root.is_local)
    return [Source(place.url, may_be_absent=True, is_public=True) for places in found for place in places]


def _exists(file: Location) -> bool:
    """Some hosts answer with a page for a file that they lack."""
    try:
        return bool(file.call("info").get("mimetype") != "text/html")
    except ABOUT_THE_FILE:
        return False


def _warn_of_host(error: StorageError) -> None:
    warnings.warn(f"files that the bucket lacks cannot be sought at {error}", stacklevel=2)


def _answers(root: Location) -> bool:
    """Many clusters can reach the bucket and nothing else, so this does not wait for the host."""
    try:
        root.call("info", seconds=0)
    except ABOUT_THE_FILE:
        pass
    except StorageError as error:
        _warn_of_host(error)
        return False
    return True


def _names(folder: Location) -> list[str]:
    try:
        return folder.names()
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"cannot list {folder}: {cause_of(error)}") from None


class Prefix(NamedTuple):
    """A part of the archive that one task lists."""

    folder: Location
    spans: Collection[Span]


def prefixes(spans: list[Span], options: Options) -> tuple[Location, list[Prefix]]:
    """For spans that share their roots: the first that has any folders, and those folders.

    No prefix selects a quarter or a camera, so all of them must be listed.
    """

    def folders_in(root: Location) -> list[Location]:
        folders = [root]
        for _ in range(spans[0].product.archive.listing_depth):
            folders = [one / name for one in folders for name in _names(one) if re.fullmatch(r"\d+", name)]
        return folders

    root, *others = roots_of(spans[0], options)
    if not (folders := folders_in(root)) and others and _answers(others[0]):
        with suppress(Arc2LakeError):
            root, folders = others[0], folders_in(others[0])
    is_part = any(spans[0].number in parts for parts in spans[0].product.split_spans.values())
    if not folders and is_part:  # the mission made no light curves of some
        advice = ". Add --pixels to use its pixel files" * (spans[0].number in spans[0].product.with_only_pixels)
        warnings.warn(f"the archive has no light curves of {spans[0]}{advice}", stacklevel=2)
    elif not folders:
        advice = " If the archive gives no listings, name the stars with --targets." if others else ""
        places = " and in ".join(map(str, roots_of(spans[0], options)))
        raise Arc2LakeError(f"there are no folders of light curves in {places}.{advice}")
    return root, [Prefix(folder, spans) for folder in folders]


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
        return _exists(Location.of(file, self.options))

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
