"""The signals and cadences that a user keeps out of the fits."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from arc2lake.arguments import EARLIEST_BJD, Target, assign, catalog_of, is_date, one_time, star_number, whole
from arc2lake.errors import UsageError
from arc2lake.missions import CATALOGS, DEFAULT_PRODUCT, TIME_ZEROS, Product, product_called

BY_POSITION = -1  # the target of an ephemeris whose star is known only by its place
MATCH_DEGREES = 4 / 3600  # one of Kepler's pixels
# Times the duration of the Sun's transit in the same orbit. Only white dwarfs and giants lie beyond these.
SHORTEST_TRANSIT = 0.15
LONGEST_TRANSIT = 6.0


class Placed(Protocol):
    @property
    def target(self) -> int: ...
    @property
    def ra(self) -> float: ...
    @property
    def dec(self) -> float: ...


def degrees_from(star: Placed, position: tuple[float, ...]) -> float:
    ra, dec = position
    ra_apart = (star.ra - ra + 180) % 360 - 180
    return math.hypot(ra_apart * math.cos(math.radians(dec)), star.dec - dec)


def stars_near(
    positions: Sequence[tuple[float, ...]], stars: Iterable[Placed], degrees: float
) -> Iterator[tuple[int, Placed]]:
    """Each star within `degrees` of a position, after that position's index. The search is by bands of declination."""
    if not positions:
        return
    bands = defaultdict(list)
    for star in stars:
        if math.isfinite(star.dec):
            bands[round(star.dec / degrees)].append(star)
    for index, position in enumerate(positions):
        band = round(position[1] / degrees)
        for star in (*bands[band - 1], *bands[band], *bands[band + 1]):
            if degrees_from(star, position) < degrees:
                yield index, star


def _catalog(target: Any, stated: str) -> str:
    named = {product_called(word).catalog.name for word in (catalog_of(target), stated) if word}
    if len(named) > 1:
        raise UsageError(f"the target {target} cannot be in both the {' and the '.join(sorted(named))}")
    return named.pop() if named else ""


@dataclass(frozen=True, order=True)
class Ephemeris:
    """A transit or eclipse to protect. Its cadences stay out of the fits, and are still corrected.

    `catalog` and `clock` are filled in where the other arguments show them. If they stay empty, they follow the light
    curve.

    Args:
        target: The star, as a number or as text such as "TIC 38846515". 0 means every star, and −1 means the stars
            within 4 arcseconds of `position`.
        epoch: The time of the middle of one transit. Give a full BJD, an astropy Time, or days on the star's own clock,
            which is BKJD or BTJD.
        period: The period, in days or as a Quantity. For a single transit, give `math.inf`.
        duration: The whole duration, in days or as a Quantity. It must be under half the period.
        position: The star's (ra, dec) in degrees. Give it only if `target` is −1.
        catalog: "KIC", "TIC" or "EPIC", which says whose number `target` is.
        clock: "BKJD" or "BTJD", which says how `epoch` is counted.

    Example:
        >>> planet = arc2lake.Ephemeris("TIC 38846515", epoch=2458360.9376, period=2.849382, duration=0.2)
        >>> round(planet.epoch, 4), planet.clock
        (1360.9376, 'BTJD')
        >>> settings = arc2lake.Settings(ephemerides=[planet])
    """

    target: int
    epoch: float
    period: float
    duration: float
    position: tuple[float, ...] = field(default=(), repr=False)
    catalog: str = ""
    clock: str = ""

    def __post_init__(self) -> None:
        is_plain = type(self.target) is int
        target = self.target if is_plain else star_number(self.target)
        catalog = self.catalog if is_plain and self.catalog in ("", *CATALOGS) else _catalog(self.target, self.catalog)
        whose = self.clock or catalog
        telescope = (product_called(whose) if whose else DEFAULT_PRODUCT).telescope
        epoch = one_time(self.epoch, "epoch", telescope.time_zero)
        period = one_time(self.period, "period")
        duration = one_time(self.duration, "duration")
        clock = telescope.time_name if self.clock or epoch > EARLIEST_BJD or is_date(self.epoch) else ""
        if epoch > EARLIEST_BJD:
            epoch -= telescope.time_zero
        assign(self, target=target, epoch=epoch, period=period, duration=duration, position=tuple(self.position))
        assign(self, catalog=catalog, clock=clock)
        # Reduced Julian dates (about 55,000) could be MJD or BJD − 2,400,000, half a day apart.
        if not abs(epoch) < 20_000:
            clocks = ", ".join(f"{name} (BJD − {zero:.0f})" for name, zero in TIME_ZEROS.items())
            raise UsageError(f"epoch {epoch} is neither {clocks} nor a full BJD")
        if not (period > 0 and duration > 0):
            raise UsageError(f"period {period} and duration {duration} must both be positive")
        if duration >= period / 2:
            raise UsageError(f"a duration of {duration:.4g} days is half the {period}-day period or more")
        if len(self.position) != (2 if target == BY_POSITION else 0):
            raise UsageError("to find a star by its position, give both target=-1 and position=(ra, dec)")

    @property
    def _meaning(self) -> tuple[Any, ...]:
        """An epoch with no clock is on that of its catalogue, so saying so changes nothing."""
        clock = self.clock or (self.catalog and product_called(self.catalog).telescope.time_name)
        return self.target, self.epoch, self.period, self.duration, self.position, self.catalog, clock

    def __eq__(self, other: object) -> bool:
        return self._meaning == other._meaning if isinstance(other, Ephemeris) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.target, self.epoch, self.period))

    def for_product(self, product: Product) -> "Ephemeris":
        """The same, as a plain number and a time on the product's clock."""
        if not self.catalog and not self.clock:
            return self
        shift = TIME_ZEROS[self.clock] - product.telescope.time_zero if self.clock else 0.0
        return Ephemeris(self.target, self.epoch + shift, self.period, self.duration, self.position)


def sunlike_duration(period: float) -> float:
    """In days, of a central transit of the Sun. It takes 13 hours in a year's orbit."""
    return 13 / 24 * math.cbrt(period / 365.25)


def doubts_of(one: Ephemeris, product: Product, *, has_zero: bool) -> Iterator[str]:
    """What is unlikely in an ephemeris, whatever its table claimed. `has_zero` if its epoch's zero was given."""
    if math.isfinite(one.period):
        ratio = one.duration / sunlike_duration(one.period)
        if ratio < SHORTEST_TRANSIT:
            yield "a transit is masked for too short a time for its period, as if days had been taken for hours"
        if ratio > LONGEST_TRANSIT:
            yield "a transit's duration is too long for its period, as if hours had been taken for days"
    if not has_zero and one.epoch < product.telescope.plausible_times[0]:
        clock = product.telescope.time_name
        yield (
            f"an epoch is read as {clock}, which puts it before {product.mission} began. If it counts from another "
            f"zero, give a full BJD, or a heading such as 'epoch (BJD-2457000)'; if it does not, say '{clock}'"
        )


def bare_epochs(asked: Iterable[Ephemeris]) -> set[float]:
    """Those with no stated zero. They are the same on any product's clock."""
    return {one.epoch for one in asked if not one.clock}


def from_nearest(one: Ephemeris, time: Any) -> Any:
    """Days from the middle of the nearest transit, for a time or an array of them."""
    if math.isinf(one.period):
        return time - one.epoch
    return (time - one.epoch + one.period / 2) % one.period - one.period / 2


class SkippedRow(NamedTuple):
    """A row of a table that names a star, but could not be used."""

    target: Target
    position: tuple[float, ...]
    place: str  # the file and line


class Ephemerides(list[Ephemeris]):
    """A table's ephemerides, with the rows that were skipped."""

    def __init__(self, ephemerides: Iterable[Ephemeris] = ()) -> None:
        super().__init__(ephemerides)
        self.skipped: list[SkippedRow] = []

    def __add__(self, other: Any) -> Any:
        both = Ephemerides([*self, *other])
        both.skipped = self.skipped + getattr(other, "skipped", [])
        return both


@dataclass(frozen=True, order=True)
class CadenceRange:
    """A range of cadences to keep out of the fits. They are still corrected.

    Args:
        first: The number (CADENCENO) of the first cadence.
        last: The number of the last cadence, which is included.
        target: The star, as a number or as text such as "TIC 38846515". 0 means every star.
        catalog: "KIC", "TIC" or "EPIC", which says whose number `target` is. If it is empty, it follows the light
            curve.

    Example:
        >>> settings = arc2lake.Settings(exclude=[arc2lake.CadenceRange(35000, 35100)])
    """

    first: int
    last: int
    target: int = 0
    catalog: str = ""  # as for an Ephemeris

    def __post_init__(self) -> None:
        assign(self, catalog=_catalog(self.target, self.catalog), target=star_number(self.target))
        assign(self, first=whole(self.first, "first"), last=whole(self.last, "last"))
        if self.first > self.last:
            raise UsageError(f"the cadence range {self.first}-{self.last} ends before it starts")


class _WithSkippedRows(tuple[Ephemeris, ...]):
    skipped: Sequence[SkippedRow] = ()


def as_table(given: Any, kind: type, what: str, example: str) -> tuple[Any, ...]:
    """Masks of one kind, in order and each once. `dataclasses.asdict` makes a mapping of each."""
    masks = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    with suppress(TypeError):  # other mappings are refused below
        masks = [kind(**one) if isinstance(one, dict) else one for one in masks]
    if not all(isinstance(one, kind) for one in masks):
        raise UsageError(f"{what} must be {kind.__name__} objects, such as {example}; not {given!r:.80}")
    table = tuple(sorted(set(masks)))
    if getattr(given, "skipped", None):
        table = _WithSkippedRows(table)
        table.skipped = tuple(given.skipped)
    return table
