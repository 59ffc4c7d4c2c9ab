"""What must be known of a telescope."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol


class Header(Protocol):
    def __contains__(self, keyword: str) -> bool: ...
    def text(self, keyword: str) -> str: ...
    def integer(self, keyword: str, default: int | None = None) -> int: ...


@dataclass(frozen=True, order=True)
class Span:
    """A stretch of observation that is corrected as one, such as Kepler's Q9."""

    node: str  # its name in a lake
    label: str
    number: int
    first: int  # CADENCENO
    last: int
    cadence_days: float
    start: float  # the time of the first cadence's middle, to within the few minutes by which stars differ
    mission: "Mission" = field(compare=False, repr=False)

    def __str__(self) -> str:
        return self.label

    @property
    def cadences(self) -> range:
        return range(self.first, self.last + 1)

    @property
    def attributes(self) -> dict[str, int]:
        return {self.mission.span_word: self.number}

    def time_of(self, cadence: Any) -> Any:
        return self.start + (cadence - self.first) * self.cadence_days


class Mission(Protocol):
    """The methods that read a header raise BadFile."""

    name: str
    catalog: str  # whose numbers the stars go by
    span_word: str
    spans: Sequence[Span]
    channels: range
    time_zero: float  # BJD
    time_name: str
    columns: Mapping[str, str]  # of a light curve, by the lake's names
    keywords: Mapping[str, str]  # of its primary header, likewise
    identity: Mapping[str, str]  # the cards by which other tools know a file for this mission's
    quality_masks: Mapping[str, int]
    upsets: int  # the quality bits of events that move every star at once
    most_vectors: int
    defaults: Mapping[str, Any]  # of the settings
    light_curves_url: str
    cbvs_url: str

    def star_name(self, target: object) -> str:
        return f"{self.catalog} {target}"

    def other_kind(self, header: Header, has_vectors: bool) -> str | None:
        """What a file is, unless it is this mission's and at a cadence that we take."""

    def span_of(self, header: Header, last_cadence: float) -> Span: ...
    def target_of(self, header: Header) -> int: ...
    def channel_of(self, header: Header) -> int: ...
    def detector(self, channel: int) -> dict[str, int]:
        """The channel's other numbers, by the lake's names."""

    def cell(self, channel: int) -> tuple[float, float]:
        """Where a unit square stands for the channel, in a map of the focal plane."""

    def file_name(self, span: Span, target: int, ending: str) -> str: ...
    def cbv_name(self, span: Span, release: int = 0) -> str:
        """That of the last release, if none is named."""

    def archive_keys(self, span: Span, target: int) -> list[str]:
        """Where below `light_curves_url` the star could be."""

    def identify(self, url: str) -> tuple[Span | None, int]:
        """The span and target that an archive name stands for, or (None, 0)."""
