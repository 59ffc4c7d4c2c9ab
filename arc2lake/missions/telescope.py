"""A telescope has detectors, quality bits and a time zero."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol


class Header(Protocol):
    """A FITS header. The methods that read one raise BadFile if it does not say what they need."""

    def __contains__(self, keyword: str) -> bool: ...
    def text(self, keyword: str) -> str: ...
    def number(self, keyword: str) -> float: ...
    def integer(self, keyword: str, default: int | None = None) -> int: ...


class DetectorNumber(NamedTuple):
    """One of the two numbers by which a telescope's own documents name a channel, such as module and output."""

    name: str
    meaning: str
    values: Collection[int]


class Telescope(ABC):
    name: str
    lightkurve_class: str

    time_zero: float  # BJD
    time_name: str
    plausible_times: tuple[float, float]  # outside these, a light curve's times count from another zero
    is_near_earth: bool = False  # so that light reaches it when it reaches the Earth
    latest_epoch: float  # in a table of ephemerides, a later one would count from BJD 2450000

    magnitude: str  # the lake's name for a star's magnitude, and in upper case the header's
    magnitude_symbol: str

    channels: range  # a channel is the part of the detector that one set of basis vectors covers
    channel_meaning: str
    detector_numbers: tuple[DetectorNumber, DetectorNumber]
    has_channel_keyword: bool
    pair_filter: str = ""  # the field of a Selection that takes pairs of detector numbers
    most_vectors: int
    has_spike_vectors: bool

    quality_masks: Mapping[str, int]  # lightkurve's, by name

    def __repr__(self) -> str:
        return self.name

    @abstractmethod
    def channel_of(self, header: Header) -> int: ...

    @abstractmethod
    def detector(self, channel: int) -> dict[str, int]:
        """The channel's detector numbers, by name."""

    @abstractmethod
    def cell(self, channel: int) -> tuple[float, float]:
        """Where a unit square stands for the channel, in a map of the focal plane."""

    def channel_name(self, channel: int) -> str:
        return f"channel {channel}"

    def cell_label(self, channel: int) -> str:
        """What is written in the channel's square."""
        return str(channel)

    def detector_keywords(self, channel: int) -> dict[str, int]:
        """The cards by which a FITS header names the channel."""
        numbers = {name.upper(): number for name, number in self.detector(channel).items()}
        return {"CHANNEL": channel, **numbers} if self.has_channel_keyword else numbers
