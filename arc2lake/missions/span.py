"""A span is a quarter, sector or campaign at one cadence length: the observations that are corrected as one."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from arc2lake.missions.catalog import Catalog
from arc2lake.missions.telescope import Telescope

if TYPE_CHECKING:
    from arc2lake.missions.product import Product

SECONDS_IN_A_DAY = 86400
LONGEST_SPAN_DAYS = 100  # the longest campaign had 89


class Extent(NamedTuple):
    """A range of cadences, and when it began."""

    first: int  # CADENCENO
    last: int
    start: float  # the time of the first cadence's middle, to within the few minutes by which stars differ

    @property
    def size(self) -> int:
        return self.last - self.first + 1

    def overlaps(self, other: "Extent") -> bool:
        return self.first <= other.last and other.first <= self.last

    def joined(self, other: "Extent") -> "Extent":
        return min(self, other, key=lambda one: one.first)._replace(last=max(self.last, other.last))

    def window(self, part: "Extent") -> slice:
        """Where a part of it lies in its arrays."""
        return slice(part.first - self.first, part.last + 1 - self.first)


@dataclass(frozen=True, order=True)
class Span:
    """Such as Kepler's Q9, or TESS's sector 1 at 120 s.

    Unless its product has a table of spans, its cadences are known only from files or from a lake. It is the same
    span whether they are known or not.
    """

    node: str  # its name in a lake
    label: str
    number: int
    cadence_days: float
    product: "Product" = field(compare=False, repr=False)
    known_extent: Extent | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return self.label

    @property
    def telescope(self) -> Telescope:
        return self.product.telescope

    @property
    def catalog(self) -> Catalog:
        return self.product.catalog

    def over(self, extent: Extent | None) -> "Span":
        return replace(self, known_extent=extent) if extent else self

    @property
    def extent(self) -> Extent:
        assert self.known_extent, f"the cadences of {self} have not been looked up"
        return self.known_extent

    @property
    def recorded_extent(self) -> Extent | None:
        """The range of cadences, if a lake has to record it because no table gives it."""
        return None if self.product.fixed_spans else self.extent

    @property
    def first(self) -> int:
        return self.extent.first

    @property
    def last(self) -> int:
        return self.extent.last

    @property
    def cadences(self) -> range:
        return range(self.first, self.last + 1)

    @property
    def exptime(self) -> int:
        """The cadence length in whole seconds."""
        return self.product.rounded_exptime or round(self.cadence_days * SECONDS_IN_A_DAY)

    @property
    def cadence_phrase(self) -> str:
        """Such as "long cadence" or "120 s", as the mission's own documents put it."""
        return f"{self.exptime} s" if self.product.exptimes else self.product.cadence_name.replace("-", " ")

    @property
    def labels(self) -> dict[str, int]:
        """What tells it from the product's other spans, as columns of a table."""
        has_exptime = self.product.exptimes or self.product.is_on_request
        return {self.product.span_word: self.number} | ({"exptime": self.exptime} if has_exptime else {})

    @property
    def observation(self) -> tuple[str, int]:
        """What the spans of one quarter, sector or campaign have in common."""
        return self.product.mission, self.number

    @property
    def attributes(self) -> dict[str, Any]:
        return {**self.labels, **self.product.attributes}

    def could_hold(self, cadences: int) -> bool:
        return cadences * self.cadence_days <= LONGEST_SPAN_DAYS

    def lag_behind(self, other: "Span") -> float:
        """Where its cadence number 0 falls among the other's cadence numbers, if tables give both their times."""
        return round(float(self.time_of(0) - other.time_of(0)) / other.cadence_days, 6)

    def time_of(self, cadence: Any) -> Any:
        return self.extent.start + (cadence - self.first) * self.cadence_days
