"""Kepler's long-cadence light curves."""

import re
from collections.abc import Callable, Collection
from functools import cached_property
from types import MappingProxyType
from typing import Any

from arc2lake.instrument import Drifts, Instrument, Year
from arc2lake.missions import mirrors
from arc2lake.missions.archive import Archive, Browser
from arc2lake.missions.kepler import ATTITUDE_TWEAK, KEPLER, KIC, LONG_CADENCE_DAYS, SHARED_EVENTS
from arc2lake.missions.product import Product
from arc2lake.missions.reader import POSITION_COLUMNS, USUAL_COLUMNS, Reader
from arc2lake.missions.span import Extent, Span
from arc2lake.missions.telescope import Header

FINAL_RELEASE = 25
FIRST_CADENCE = 568
FIRST_TIME = 120.539
FLUX_COLUMNS = USUAL_COLUMNS | {"quality": "SAP_QUALITY"}
# Each quarter's stamp in file names, and its first and last cadence.
_QUARTERS = [
    ("2009131105131", 568, 1043),
    ("2009166043257", 1105, 2743),
    ("2009259160929", 2965, 7318),
    ("2009350155506", 7404, 11773),
    ("2010078095331", 11914, 16310),
    ("2010174085026", 16373, 21006),
    ("2010265121752", 21069, 25466),
    ("2010355172524", 25509, 29883),
    ("2011073133259", 30657, 33935),
    ("2011177032512", 34237, 39004),
    ("2011271113734", 39049, 43621),
    ("2012004120508", 43667, 48420),
    ("2012088054726", 48473, 52516),
    ("2012179063303", 52551, 56971),
    ("2012277125453", 57024, 61780),
    ("2013011073258", 61886, 66665),
    ("2013098041711", 66712, 70914),
    ("2013131215648", 70976, 72531),
]
MODULE_3_STAMP = "2010009091648"  # it died during Q4, so its files end early
_STAMPS = {stamp: number for number, (stamp, _, _) in enumerate(_QUARTERS)} | {MODULE_3_STAMP: 4}


def folder_of(target: int) -> str:
    """A star's, in the archive."""
    kic = f"{target:09d}"
    return f"{kic[:4]}/{kic}"


class LongReader(Reader):
    columns = MappingProxyType(FLUX_COLUMNS | POSITION_COLUMNS)
    position_step = 2**-10  # only their means over days are used
    identity = MappingProxyType({"TELESCOP": "Kepler", "MISSION": "Kepler", "OBSMODE": "long cadence"})

    def claims(self, header: Header, has_vectors: bool) -> bool:
        telescope = header.text("TELESCOP").upper()
        is_unnamed = not telescope and KIC.keyword in header
        return telescope == "KEPLER" or is_unnamed or has_vectors


class LongArchive(Archive):
    def export_name(self, span: Span, target: int, run: str) -> str:
        return f"kplr{target:09d}-{_QUARTERS[span.number][0]}_{run}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        return f"kplr{_QUARTERS[span.number][0]}-{span.node}-d{release or FINAL_RELEASE:02d}_lcbv.fits"

    def identify(self, url: str) -> tuple[Span, int] | None:
        match = re.search(r"kplr(\d{9})-(\d{13})_llc\.fits$", url)
        return (KEPLER_LONG.span(_STAMPS[match[2]]), int(match[1])) if match and match[2] in _STAMPS else None

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        return [KEPLER_LONG.span(number)]

    def folder(self, span: Span) -> str:
        return mirrors.kepler_light_curves()

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        stamps = (stamp for stamp, number in _STAMPS.items() if number == span.number)
        return [f"{folder_of(target)}/kplr{target:09d}-{stamp}_llc.fits" for stamp in stamps]

    def cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        return [f"{mirrors.kepler_cbvs()}/{self.cbv_name(span)}"]


class KeplerLong(Product):
    title = "Kepler (long cadence)"
    mission = "Kepler"
    author = "Kepler"
    telescope = KEPLER
    catalog = KIC

    span_word = "quarter"
    span_numbers = range(len(_QUARTERS))
    node = "q{number:02d}"
    cadence_days = LONG_CADENCE_DAYS
    cadence_name = "long-cadence"
    usual_most_days = LONG_CADENCE_DAYS * max(last - first + 1 for _, first, last in _QUARTERS)

    reader: Reader = LongReader()
    archive: Archive = LongArchive()
    stages = ("jumps", "vectors", "crowding")
    instrument = Instrument(shared_event_bits=SHARED_EVENTS, no_flux_bits=KEPLER.quality_masks["default"])
    drifts = Drifts(
        span_days=93.0,
        bin_days=3.0,  # the reaction wheels are unloaded this often, and so their cycle averages out
        step_bits=ATTITUDE_TWEAK,
        level=2e-3,  # this and the next two are what is left by the terms that repeat each year
        slope=0.01,
        trend=8e-4,
        year=Year(days=372.5, first_roll=72.0, decline=0.01),
    )

    @cached_property
    def fixed_spans(self) -> tuple[Span, ...]:
        spans = []
        for number, (_, first, last) in enumerate(_QUARTERS):
            extent = Extent(first, last, FIRST_TIME + (first - FIRST_CADENCE) * LONG_CADENCE_DAYS)
            spans.append(Span(self.node.format(number=number), f"Q{number}", number, LONG_CADENCE_DAYS, self, extent))
        return tuple(spans)

    @property
    def attributes(self) -> dict[str, Any]:
        return {}  # as in the lakes of every release


KEPLER_LONG = KeplerLong()
