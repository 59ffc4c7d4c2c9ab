"""Which stars to work on."""

import math
from bisect import bisect
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from arc2lake import star_numbers
from arc2lake.arguments import Target, assign, position_of, star_number, whole, wholes
from arc2lake.errors import UsageError, listing
from arc2lake.missions import AUTHORS, CATALOGS, CUTOUT_CATALOG, DEFAULT_PRODUCT, PRODUCTS, Catalog, Product, Span
from arc2lake.missions.catalog import position_at
from arc2lake.star_numbers import StarNumbers

_POSSIBLE: dict[str, Collection[int]] = {
    "channel": max((product.telescope.channels for product in PRODUCTS), key=len),
    **{what: values for product in reversed(PRODUCTS) for what, values in product.filters.items()},
}
_FIXED_EXPTIMES = {
    mission: {span.exptime for product in PRODUCTS if product.mission == mission for span in product.fixed_spans}
    for mission in {product.mission for product in PRODUCTS}
}
HALF_AN_HOUR = 1800  # what lightkurve calls Kepler's long cadence
MOST_SEPARATION = 15 / 3600  # degrees, from a cutout's middle to its star


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which stars to work on.

    A star must pass every filter that is given for its mission. If you give filters for only one mission, the other
    missions are left out. `channels` and `targets` apply to all of them.

    A selection cannot be changed, so use `dataclasses.replace` to make a variant. Its attribute `targets` holds bare
    numbers, without their catalogues.

    Args:
        quarters: Kepler quarters, from 0 to 17.
        channels: CCD channels, from 1 to 84 for Kepler and K2, and from 1 to 16 for TESS.
        modules: CCD modules of Kepler and K2, from 2 to 24.
        outputs: Outputs of each module, from 1 to 4.
        modouts: Pairs of (module, output).
        targets: KIC, TIC or EPIC numbers. A bare number selects that star in every catalogue, and text such as "TIC
            38846515" selects it in one. A `range` may be of any length. A dictionary from TIC numbers to positions,
            each as (ra, dec) in degrees or a SkyCoord, also gives its number to a cutout within 15 arcseconds of one.
        sectors: TESS sectors.
        exptimes: Cadence lengths in seconds. 60 and 1765 are Kepler's short and long cadence, and all others are
            TESS's. When it is given together with 60, 1800 also stands for Kepler's long cadence.
        cameras: TESS cameras, from 1 to 4.
        ccds: CCDs of each TESS camera, from 1 to 4.
        campaigns: K2 campaigns. The number of a split campaign, such as 11, selects both its halves, 111 and 112.
        authors: Who made the light curves: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for
            those that arc2lake measures in pixel files.

    Example:
        >>> select = arc2lake.Selection(sectors=[1], targets=[90000000001, 90000000002])
        >>> len(arc2lake.export("tess.zarr", out="two_stars", select=select))
        2
    """

    quarters: Collection[int] | None = None
    channels: Collection[int] | None = None
    modules: Collection[int] | None = None
    outputs: Collection[int] | None = None
    modouts: Collection[tuple[int, int]] | None = None
    targets: Collection[int] | None = None
    sectors: Collection[int] | None = None
    exptimes: Collection[int] | None = None
    cameras: Collection[int] | None = None
    ccds: Collection[int] | None = None
    campaigns: Collection[int] | None = None
    authors: Collection[str] | None = None
    _named_targets: tuple[Target, ...] = ()  # those of `targets` that were given only with a catalogue
    _positions: tuple[tuple[int, float, float], ...] = ()  # the number, ra and dec of those that were given with one

    def __post_init__(self) -> None:
        for what, possible in _POSSIBLE.items():
            if (given := self._filter(f"{what}s")) is not None:
                assign(self, **{f"{what}s": wholes(given, what, possible)})
        if isinstance(self.targets, Mapping):
            assign(self, _positions=tuple(sorted(_positions_in(self.targets))))
        if self.targets is None:
            assign(self, _named_targets=(), _positions=())
        else:
            self._split_targets(*star_numbers.split(self.targets))
        if self.modouts is not None:
            assign(self, modouts=_module_output_pairs(self.modouts))
        if self.authors is not None:
            assign(self, authors=_authors(self.authors))

    def _split_targets(self, targets: frozenset[Target], ranges: tuple[range, ...]) -> None:
        """Into numbers and catalogues. A bare number that `dataclasses.replace` passes on keeps its catalogue."""
        bare = {target.number for target in targets if not target.catalog}
        named = {target for target in targets if target.number not in bare}
        named.update(Target(number, catalog) for number, catalog in self._named_targets if number in bare)
        numbers = star_numbers.numbers_of((one.number for one in targets), ranges)
        assign(self, targets=numbers, _named_targets=tuple(sorted(named)))

    @property
    def single_targets(self) -> Collection[int]:
        """Those that were asked for one by one, or in short ranges."""
        return self.targets.singles if isinstance(self.targets, StarNumbers) else self.targets or ()

    @property
    def target_ranges(self) -> tuple[range, ...]:
        return self.targets.ranges if isinstance(self.targets, StarNumbers) else ()

    @classmethod
    def filter_names(cls) -> list[str]:
        return [field.name for field in fields(cls) if not field.name.startswith("_")]

    def _filter(self, name: str) -> Any:
        """None if it is not given, or if a product has a filter that this class does not offer."""
        return getattr(self, name, None)

    def numbers_of(self, product: Product) -> Collection[int] | None:
        """The quarters, sectors or campaigns that it names."""
        numbers: Collection[int] | None = self._filter(f"{product.span_word}s")
        return numbers

    @property
    def has_whole_spans(self) -> bool:
        """Whether it takes every star of the spans that it has."""
        of_spans = {"exptimes", "authors", *(f"{product.span_word}s" for product in PRODUCTS)}
        return all(self._filter(name) is None for name in self.filter_names() if name not in of_spans)

    @cached_property
    def named_catalogs(self) -> dict[int, list[str]]:
        """The catalogues of each target that was given with them."""
        named: dict[int, list[str]] = {}
        for target in self._named_targets:
            named.setdefault(target.number, []).append(target.catalog)
        return named

    def targets_in(self, catalog: Catalog) -> Set[int]:
        """The targets that may be this catalogue's."""
        return self._targets[catalog.name]

    def name_for(self, target: int) -> int:
        """The number of the listed star at a cutout's position, if `target` stands for that. Otherwise `target`."""
        if not CUTOUT_CATALOG.is_unnamed(target):
            return target
        ra, dec = position_at(target)
        stars = self._by_declination
        near = stars[bisect(stars, (dec - MOST_SEPARATION,)) : bisect(stars, (dec + MOST_SEPARATION,))]
        shrink = math.cos(math.radians(dec))
        found = [(math.hypot(shrink * math.remainder(along - ra, 360), up - dec), star) for up, along, star in near]
        return min([*found, (MOST_SEPARATION, target)])[1]

    @cached_property
    def _by_declination(self) -> list[tuple[float, float, int]]:
        listed = self.targets_in(CUTOUT_CATALOG)
        return sorted((dec, ra, number) for number, ra, dec in self._positions if number in listed)

    def channels_of(self, product: Product) -> set[int]:
        return self._channels[product]

    def has_quarter(self, quarter: int | Span) -> bool:
        """Whether it has one of Kepler's quarters, by number, or any span."""
        if not isinstance(quarter, Span):
            return DEFAULT_PRODUCT in self._products and _passes(quarter, self.quarters)
        return self.has_observation(quarter) and self.has_author(quarter.product) and self._has_exptime(quarter)

    def has_observation(self, span: Span) -> bool:
        """Whether it has the span at any cadence length and from any pipeline, so that its CBVs could be of use."""
        named = self.numbers_of(span.product)
        is_named = named is None or any(span.number in span.product.numbers_meant_by(number) for number in named)
        return is_named and span.product in self._products

    def has_author(self, product: Product) -> bool:
        return not self.names_author_of(product) or _passes(product.author, self.authors)

    def names_author_of(self, product: Product) -> bool:
        """Whether `authors` has any of its mission's."""
        return any(one.author in (self.authors or ()) for one in PRODUCTS if one.mission == product.mission)

    def _has_exptime(self, span: Span) -> bool:
        if self.exptimes is None or span.exptime in self.exptimes:
            return True
        if span.product.exptimes or span.product.is_on_request:
            return False
        return not self._names_exptime_of(span.product) or HALF_AN_HOUR in self.exptimes

    def _names_exptime_of(self, product: Product) -> bool:
        """Whether `exptimes` has one of the fixed lengths of a mission that has several."""
        lengths = _FIXED_EXPTIMES[product.mission]
        return len(lengths) > 1 and not lengths.isdisjoint(self.exptimes or ())

    def has_star(self, quarter: int | Span, channel: int, target: int) -> bool:
        product, name = (quarter.product, quarter.node) if isinstance(quarter, Span) else (DEFAULT_PRODUCT, quarter)
        if name not in self._channels_by_span:
            self._channels_by_span[name] = self.channels_of(product) if self.has_quarter(quarter) else set()
        is_wanted = self.targets is None or target in self.targets_in(product.catalog)
        return is_wanted and channel in self._channels_by_span[name]

    @cached_property
    def _channels_by_span(self) -> dict[str | int, set[int]]:
        """Filled in as it is needed, since `has_star` is asked of every file of a job."""
        return {}

    def _given_filters(self, product: Product) -> set[str]:
        names = [*(f"{what}s" for what in product.filters), product.telescope.pair_filter]
        names += ["authors"] if self.names_author_of(product) else []
        names += ["exptimes"] if self._names_exptime_of(product) else []
        return {name for name in names if self._filter(name) is not None}

    @cached_property
    def _products(self) -> list[Product]:
        """Those whose spans it names, and those with a given filter that is not meant for one of the former."""
        by_span = [product for product in PRODUCTS if self.numbers_of(product) is not None]
        explained = {name for product in by_span for name in self._given_filters(product)}
        by_detector = [product for product in PRODUCTS if self._given_filters(product) - explained]
        return by_span + by_detector or list(PRODUCTS)

    @cached_property
    def _targets(self) -> dict[str, Set[int]]:
        def singles_in(name: str) -> Iterable[int]:
            return (number for number in self.single_targets if name in self.named_catalogs.get(number, [name]))

        return {name: star_numbers.numbers_of(singles_in(name), self.target_ranges) for name in CATALOGS}

    @cached_property
    def _channels(self) -> dict[Product, set[int]]:
        return {
            product: {channel for channel in product.telescope.channels if self._has_channel(product, channel)}
            for product in PRODUCTS
        }

    def _has_channel(self, product: Product, channel: int) -> bool:
        detector = product.telescope.detector(channel)
        return (
            _passes(channel, self.channels)
            and all(_passes(number, self._filter(f"{name}s")) for name, number in detector.items())
            and _passes(tuple(detector.values()), self._filter(product.telescope.pair_filter))
        )


def _positions_in(targets: Mapping[Any, Any]) -> Iterator[tuple[int, float, float]]:
    """Any dictionary can give the targets, whatever its values are."""
    for star, value in targets.items():
        with suppress(UsageError):
            yield star_number(star), *position_of(value)


def _authors(given: Any) -> frozenset[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    plain = {str(name).strip().upper().removeprefix("TESS-") for name in names}
    known = {author.upper(): author for author in AUTHORS}
    if unknown := sorted(plain.difference(known)):
        raise UsageError(f"author {unknown[0]!r:.40} is not possible: choose from {listing(AUTHORS)}")
    return frozenset(known[name] for name in plain)


def _module_output_pairs(given: Any) -> frozenset[tuple[int, int]]:
    pairs = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(pair, Collection) and len(pair) == 2 for pair in pairs):
        raise UsageError(f"modouts must be a list of (module, output) pairs, not {pairs!r:.80}")
    return frozenset(
        (whole(module, "module", _POSSIBLE["module"]), whole(output, "output", _POSSIBLE["output"]))
        for module, output in pairs
    )


def _passes(value: object, wanted: Collection[object] | None) -> bool:
    return wanted is None or value in wanted
