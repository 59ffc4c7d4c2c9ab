"""A product is one kind of light-curve file: how to read it, where it is kept, and how to correct it by default."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from arc2lake.errors import BadFile, UsageError
from arc2lake.missions.catalog import Catalog
from arc2lake.missions.span import Span
from arc2lake.missions.telescope import Header, Telescope


class Defaults(NamedTuple):
    """The settings that follow the product unless the user gives them."""

    max_cbvs: int = 8
    prior: str = "paper"
    quality_mask: int = 0


class Trends(NamedTuple):
    """What the method assumes of the product's systematics. `science.star.Instrument` explains each."""

    motion: str = ""
    needs_cbvs: bool = True
    fewest_to_derive: int = 20
    usual_trend: float = 5e-3
    trend_falloff: float = 2.0
    broad_prior_stars: int = 0
    join_gap_hours: float = 0


class Browser(Protocol):
    """How a product looks into the public archive. Each takes URLs."""

    def names(self, folder: str) -> list[str]: ...
    def files(self, places: list[str]) -> list[str]:
        """These files, and all that are below these folders."""

    def has(self, file: str) -> bool: ...
    def text(self, file: str) -> str: ...


class Product(ABC):
    """A subclass gives the attributes that have no value here, and `claims`. See docs/development.md."""

    title: str  # for messages
    mission: str  # what users pass as `mission`. Products of one mission share a catalogue and the numbers of spans
    author: str = ""  # the pipeline that made it, where a mission has several
    telescope: Telescope
    catalog: Catalog

    span_word: str  # "quarter". In upper case, it is the header's keyword
    span_numbers: Collection[int]
    split_spans: Mapping[int, tuple[int, ...]] = MappingProxyType({})  # a number that also stands for its parts
    node: str  # the name of a span in a lake, as a template with {number}
    cadence_days: float
    cadence_name: str = "cadence"
    exptimes: tuple[int, ...] = ()  # if there are several cadence lengths: those so far in seconds, the usual one first
    rounded_exptime: int = 0  # what its cadence length is called, if that is not the nearest second
    has_months: bool = False  # whether a star's span comes as several files. Such a product can have no extra columns
    is_on_request: bool = False  # whether readers and `mast` leave it out, unless its cadence length is asked for
    usual_most_days: float = 100  # in a span. `correct_light_curve` warns of a longer curve
    longer_spans: Mapping[int, float] = MappingProxyType({})  # the same, for the spans that are known to be longer

    columns: Mapping[str, str]  # the file's column for each of the lake's variables that it has
    identity: Mapping[str, str]  # the cards by which other tools know an exported file for this mission's
    is_normalised: bool = False  # whether its flux is relative, and not in electrons a second
    blank_value: float = math.nan  # what its headers give for a property of the star that is not known

    defaults: Defaults = Defaults()
    trends: Trends = Trends()
    periods: tuple[float, float] = (5.0, 60.0)  # of the signals that `inject` adds, in days

    listing_depth: int = 1  # the levels of numbered folders in the archive, among which tasks share out a listing
    lists_each_star: bool = False  # whether `archive_keys` has to ask the archive

    def __repr__(self) -> str:
        return self.title

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)  # a product that has been sent to a worker is still the same one

    def __getstate__(self) -> None:
        return None  # every task carries a span, and need not carry what its product has cached

    def __hash__(self) -> int:
        return hash(type(self))

    # Spans

    @property
    def fixed_spans(self) -> tuple[Span, ...]:
        """Every span with its cadences, if a table gives them. Otherwise they are learned from the files."""
        return ()

    def span(self, number: int) -> Span:
        if self.fixed_spans:
            return next(span for span in self.fixed_spans if span.number == number)
        return Span(self.node.format(number=number), f"{self.span_word} {number}", number, self.cadence_days, self)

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
    def has_pdc(self) -> bool:
        return "pdcsap_flux" in self.columns

    @property
    def provenance(self) -> dict[str, str]:
        """What tables and datasets must say of a product that is not its mission's usual one, or that lacks columns."""
        return {"note": self.caveat} if self.caveat else {}

    @property
    def caveat(self) -> str:
        """What its results have to do without, as a sentence. Empty if they lack nothing."""
        names = {"sap_flux_err": "errors", "pdcsap_flux": "PDC flux"}
        lacking = " and no ".join(words for name, words in names.items() if name not in self.columns)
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

    # Reading files

    @abstractmethod
    def claims(self, header: Header, has_vectors: bool) -> bool:
        """Whether a light curve or CBV file with this primary header is this product's."""

    def other_kind(self, header: Header) -> str | None:
        """What a claimed file is, if it is of a related kind that no product reads."""
        return None

    def span_of(self, header: Header, last_cadence: float, step_days: float) -> Span:
        """`step_days` is the time from one cadence to the next in the file's table. Either number may be NaN."""
        if not self.fixed_spans:
            return self.span(self.span_number_of(header))
        number = header.integer(self.span_word.upper(), -1)
        for span in self.fixed_spans:
            if span.number == number or (number < 0 and span.first <= last_cadence <= span.last):
                return span
        first, *_, last = self.span_numbers
        raise BadFile(f"it belongs to none of the {self.span_word}s {first} to {last}")

    def span_number_of(self, header: Header) -> int:
        keyword = self.span_word.upper()
        if (number := header.integer(keyword)) not in self.span_numbers:
            raise BadFile(f"{keyword} {number} is impossible")
        return number

    def target_of(self, header: Header) -> int:
        """lightkurve writes the bare number as TARGETID and as OBJECT."""
        if target := header.integer(self.catalog.keyword, 0):
            return target
        for keyword in ("TARGETID", "OBJECT"):
            named = re.fullmatch(rf"(?:{self.catalog.name} ?)?(\d{{1,15}})", header.text(keyword))
            if named and (target := int(named[1])):
                return target
        raise BadFile(f"it names no star: {self.catalog.keyword} is missing")

    @cached_property
    def keywords(self) -> dict[str, str]:
        """The primary header's keyword for each of the lake's variables that it gives."""
        renamed = {"target": self.catalog.keyword, "data_release": "DATA_REL", "ra": "RA_OBJ", "dec": "DEC_OBJ"}
        place = self.telescope.detector_keywords(self.telescope.channels[0])
        return renamed | {name.lower(): name.upper() for name in (*place, self.telescope.magnitude, "teff", "logg")}

    # Names of files

    def export_name(self, span: Span, target: int, run: str) -> str:
        return f"{self.catalog.name.lower()}{target}-{span.node}_{run}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        """What to tell a user to look for."""
        return f"of CBVs for {span}"

    def identify(self, url: str) -> tuple[Span, int] | None:
        """The span and target that a name in the archive stands for."""
        return None

    def identify_vectors(self, url: str) -> tuple[Span, int] | None:
        """The span and channel of a CBV file, if the archive has one for each channel and its name says which."""
        return None

    # The public archive

    def archive_spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        """What the source `mast` fetches for a span's number. Nothing, unless the product says where it is kept."""
        return []

    def archive_folder(self, span: Span) -> str:
        """The URL of a folder that has all the span's light curves below it."""
        raise UsageError(f"the archive has no files of {self}")

    def archive_keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        """Where below that folder the star is, or could be. `names_in` lists a folder below it."""
        return []

    def archive_cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        """The URLs of the CBV files for these channels."""
        return []
