"""A product is one kind of light-curve file: how to read it, where it is kept, and how to correct it by default."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

from arc2lake.instrument import Drifts, Instrument
from arc2lake.missions.archive import Archive
from arc2lake.missions.catalog import Catalog
from arc2lake.missions.reader import Reader
from arc2lake.missions.span import Span
from arc2lake.missions.telescope import Telescope


class Defaults(NamedTuple):
    """The settings that follow the product unless the user gives them."""

    max_cbvs: int = 8
    prior: str = "paper"
    quality_mask: int = 0


class Pixels(NamedTuple):
    """What is needed to measure a star in a telescope's pixels."""

    saturation: float  # in electrons a second. A pixel with more may be saturated
    cost_of_missed: float  # what is left of the drifts, as noise, for each share of its light that an aperture misses
    stray_light_bit: int = 0  # the quality bit for a cadence whose scattered light could not be removed
    firing_bit: int = 0  # that for one in which thrusters fired, if they do so every few hours


class Product:
    """A subclass gives the attributes that have no value here. See docs/development.md."""

    title: str  # for messages
    mission: str  # what users pass as `mission`. Products of one mission share a catalogue and the numbers of spans
    author: str = ""  # the pipeline that made it, where a mission has several. Its own may have the mission's name
    telescope: Telescope
    catalog: Catalog

    span_word: str  # "quarter". In upper case, it is the header's keyword
    span_numbers: Collection[int]
    split_spans: Mapping[int, tuple[int, ...]] = MappingProxyType({})  # a number that also stands for its parts
    parts_meet: tuple[float, ...] = ()  # the times of the gaps between such parts
    with_only_pixels: tuple[int, ...] = ()  # the spans of which the mission made no light curves
    node: str  # the name of a span in a lake, as a template with {number}
    cadence_days: float
    cadence_name: str = "cadence"
    exptimes: tuple[int, ...] = ()  # if there are several cadence lengths: those so far in seconds, the usual one first
    unsupported_cadences: Mapping[float, str] = MappingProxyType({})  # the mission's other lengths in days, and why
    rounded_exptime: int = 0  # what its cadence length is called, if that is not the nearest second
    has_months: bool = False  # whether a star's span comes as several files. Such a product can have no extra columns
    is_on_request: bool = False  # whether readers and `mast` leave it out, unless its cadence length is asked for
    usual_most_days: float = 100  # in a span. `correct_light_curve` warns of a longer curve
    longer_spans: Mapping[int, float] = MappingProxyType({})  # the same, for the spans that are known to be longer

    reader: Reader
    archive: Archive = Archive()
    stages: tuple[str, ...]  # modules of `science.stages`, in the order in which they are applied
    instrument: Instrument
    drifts: Drifts = Drifts()
    defaults: Defaults = Defaults()
    pixels: Pixels | None = None  # if arc2lake measures its curves itself
    periods: tuple[float, float] = (5.0, 60.0)  # of the signals that `inject` adds, in days

    def __repr__(self) -> str:
        return self.title

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)  # a product that has been sent to a worker is still the same one

    def __getstate__(self) -> None:
        return None  # every task carries a span, and need not carry what its product has cached

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def fixed_spans(self) -> tuple[Span, ...]:
        """Every span with its cadences, if a table gives them. Otherwise they are learned from the files."""
        return ()

    def span(self, number: int, exptime: int = 0) -> Span:
        """`exptime` is for a product that has several cadence lengths."""
        if self.fixed_spans:
            return next(span for span in self.fixed_spans if span.number == number)
        return Span(self.node.format(number=number), f"{self.span_word} {number}", number, self.cadence_days, self)

    def mask_under(self, prior: str) -> int:
        """The default quality mask. Only the paper's method goes without one."""
        return self.defaults.quality_mask or (0 if prior == "paper" else self.telescope.quality_masks["default"])

    def numbers_meant_by(self, number: int) -> set[int]:
        return {number, *self.split_spans.get(number, ())}

    def span_at(self, node: str) -> Span | None:
        digits = re.search(r"\d+", node, re.ASCII)
        if not digits or int(digits[0]) not in self.span_numbers:
            return None
        span = self.span(int(digits[0]))
        return span if span.node == node else None

    def vector_span(self, span: Span) -> Span:
        """The span whose CBVs the mission publishes for this one."""
        return span

    @property
    def motion(self) -> str:
        """What messages call the motion that its pointing stage removes. Empty if it has no such stage."""
        return next((stage for stage in self.stages if stage in ("roll", "jitter")), "")

    @property
    def has_pdc(self) -> bool:
        return "pdcsap_flux" in self.reader.columns

    @property
    def provenance(self) -> dict[str, str]:
        """What tables and datasets must say of a product that is not its mission's usual one, or that lacks columns."""
        return {"note": self.caveat} if self.caveat else {}

    @property
    def caveat(self) -> str:
        """What its results have to do without, as a sentence. Empty if they lack nothing."""
        names = {"sap_flux_err": "errors", "pdcsap_flux": "PDC flux"}
        lacking = " and no ".join(words for name, words in names.items() if name not in self.reader.columns)
        return lacking and f"{self.author or self.title} has no {lacking}, so what needs them is NaN or left out."

    @property
    def attributes(self) -> dict[str, Any]:
        """Those of each of its groups in a lake."""
        return {"mission": self.mission, "time_zero": self.telescope.time_zero, **self.provenance}

    @property
    def filters(self) -> dict[str, Collection[int]]:
        """What its stars can be selected by, besides channel and target, with the possible values."""
        detector = {number.name: number.values for number in self.telescope.detector_numbers}
        return {self.span_word: self.span_numbers, **detector}

    @cached_property
    def keywords(self) -> dict[str, str]:
        """The primary header's keyword for each of the lake's variables that it gives."""
        renamed = {"target": self.catalog.keyword, "data_release": "DATA_REL", "ra": "RA_OBJ", "dec": "DEC_OBJ"}
        place = self.telescope.detector_keywords(self.telescope.channels[0])
        return renamed | {name.lower(): name.upper() for name in (*place, self.telescope.magnitude, "teff", "logg")}
