"""What must be known of a telescope."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

SECONDS_IN_A_DAY = 86400
LONGEST_SPAN_DAYS = 100  # no sector has been much over half of this


class Header(Protocol):
    def __contains__(self, keyword: str) -> bool: ...
    def text(self, keyword: str) -> str: ...
    def number(self, keyword: str) -> float: ...
    def integer(self, keyword: str, default: int | None = None) -> int: ...


class Reach(NamedTuple):
    """A range of cadences, and when it began."""

    first: int  # CADENCENO
    last: int
    start: float  # the time of the first cadence's middle, to within the few minutes by which stars differ

    @property
    def size(self) -> int:
        return self.last - self.first + 1

    def joined(self, other: "Reach") -> "Reach":
        return min(self, other, key=lambda one: one.first)._replace(last=max(self.last, other.last))

    def window(self, part: "Reach") -> slice:
        """Where a part of it lies in its arrays."""
        return slice(part.first - self.first, part.last + 1 - self.first)


@dataclass(frozen=True, order=True)
class Span:
    """A stretch of observation that is corrected as one, such as Kepler's Q9, or TESS's sector 1 at 120 s.

    How far a sector reaches is known only from files or from a lake's catalog. It is the same span whatever its reach.
    """

    node: str  # its name in a lake
    label: str
    number: int
    cadence_days: float
    mission: "Mission" = field(compare=False, repr=False)
    known_reach: Reach | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return self.label

    def over(self, reach: Reach | None) -> "Span":
        return replace(self, known_reach=reach) if reach else self

    @property
    def reach(self) -> Reach:
        assert self.known_reach, f"the cadences of {self} have not been looked up"
        return self.known_reach

    @property
    def own_reach(self) -> Reach | None:
        """The reach, if it has to be recorded because the mission's table does not give it."""
        return None if self.mission.spans else self.reach

    @property
    def first(self) -> int:
        return self.reach.first

    @property
    def last(self) -> int:
        return self.reach.last

    @property
    def cadences(self) -> range:
        return range(self.first, self.last + 1)

    @property
    def exptime(self) -> int:
        """The cadence length in whole seconds."""
        return round(self.cadence_days * SECONDS_IN_A_DAY)

    @property
    def labels(self) -> dict[str, int]:
        """What tells it from the mission's other spans, as columns of a table."""
        return {self.mission.span_word: self.number} | ({"exptime": self.exptime} if self.mission.exptimes else {})

    @property
    def attributes(self) -> dict[str, Any]:
        return {**self.labels, **self.mission.attributes}

    def could_hold(self, cadences: int) -> bool:
        return cadences * self.cadence_days <= LONGEST_SPAN_DAYS

    def time_of(self, cadence: Any) -> Any:
        return self.reach.start + (cadence - self.first) * self.cadence_days


class Mission(Protocol):
    """The methods that read a header raise BadFile."""

    name: str
    catalog: str  # whose numbers the stars go by
    span_word: str
    spans: tuple[Span, ...]  # none, if the mission goes on
    exptimes: tuple[int, ...]  # the cadence lengths so far, the usual one first; none, if there is only one
    attributes: Mapping[str, Any]  # of each of its groups in a lake
    channels: range
    magnitude: str  # the lake's name for it
    words: Mapping[str, str]  # that fill the blanks in the lake's names and descriptions
    time_zero: float  # BJD
    time_name: str
    columns: Mapping[str, str]  # of a light curve, by the lake's names
    keywords: Mapping[str, str]  # of its primary header, likewise
    identity: Mapping[str, str]  # the cards by which other tools know a file for this mission's
    quality_masks: Mapping[str, int]
    upsets: int  # the quality bits of events that move every star at once
    voids: int  # those of cadences that have a flux, but not the star's
    fewest_to_derive: int  # this and the next three are as in the method's `Telescope`
    usual_trend: float
    trend_falloff: float
    broad_prior_stars: int
    most_vectors: int
    has_spike_vectors: bool
    defaults: Mapping[str, Any]  # of the settings
    periods: tuple[float, float]  # of the signals that are injected, in days

    def __reduce__(self) -> str:
        return self.name.upper()  # every task carries a span, and need not carry all that is known of its mission

    def star_name(self, target: object) -> str:
        return f"{self.catalog} {target}"

    def span_at(self, node: str) -> Span | None: ...
    def claims(self, header: Header, has_vectors: bool) -> bool:
        """Whether the file comes from this telescope."""

    def other_kind(self, header: Header) -> str | None:
        """What one of the telescope's files is, if it is of a kind that we do not take."""

    def span_of(self, header: Header, last_cadence: float, step_days: float) -> Span:
        """`step_days` is the time from one cadence to the next in the file's table, or NaN."""

    def target_of(self, header: Header) -> int: ...
    def channel_of(self, header: Header) -> int: ...
    def detector(self, channel: int) -> dict[str, int]:
        """The channel's other numbers, by the lake's names."""

    def cell(self, channel: int) -> tuple[float, float]:
        """Where a unit square stands for the channel, in a map of the focal plane."""

    def channel_name(self, channel: int) -> str: ...
    def file_name(self, span: Span, target: int, ending: str) -> str: ...
    def cbv_name(self, span: Span, release: int = 0) -> str:
        """That of the last release, if none is named."""

    def identify(self, url: str) -> tuple[Span, int] | None:
        """The span and target that an archive name stands for."""
