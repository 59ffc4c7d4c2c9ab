"""Kepler's short-cadence light curves, which come as one file a month."""

import re
from collections.abc import Callable, Collection
from functools import cached_property
from types import MappingProxyType

from arc2lake.missions.kepler import IN_A_LONG_CADENCE, KEPLER, KIC, LONG_CADENCE_DAYS
from arc2lake.missions.product import Product
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import FLUX_COLUMNS, KEPLER_LONG, LongArchive, folder_of
from arc2lake.missions.reader import Reader
from arc2lake.missions.span import Extent, Span
from arc2lake.missions.telescope import Header

NUMBERING_OFFSET = 11540  # long cadence L begins with short cadence 30 L - 11540
# The stamps in the names of each quarter's files. The first of Q4's is for module 3, which died in that month.
MONTH_STAMPS = (
    ("2009131110544",),
    ("2009166044711",),
    ("2009201121230", "2009231120729", "2009259162342"),
    ("2009291181958", "2009322144938", "2009350160919"),
    ("2010009094841", "2010019161129", "2010049094358", "2010078100744"),
    ("2010111051353", "2010140023957", "2010174090439"),
    ("2010203174610", "2010234115140", "2010265121752"),
    ("2010296114515", "2010326094124", "2010355172524"),
    ("2011024051157", "2011053090032", "2011073133259"),
    ("2011116030358", "2011145075126", "2011177032512"),
    ("2011208035123", "2011240104155", "2011271113734"),
    ("2011303113607", "2011334093404", "2012004120508"),
    ("2012032013838", "2012060035710", "2012088054726"),
    ("2012121044856", "2012151031540", "2012179063303"),
    ("2012211050319", "2012242122129", "2012277125453"),
    ("2012310112549", "2012341132017", "2013011073258"),
    ("2013017113907", "2013065031647", "2013098041711"),
    ("2013121191144", "2013131215648"),
)
_QUARTER_OF = {stamp: number for number, stamps in enumerate(MONTH_STAMPS) for stamp in stamps}


def month_name(target: int, stamp: str) -> str:
    return f"kplr{target:09d}-{stamp}_slc.fits"


class ShortReader(Reader):
    columns = MappingProxyType(FLUX_COLUMNS)
    identity = MappingProxyType({**KEPLER_LONG.reader.identity, "OBSMODE": "short cadence"})

    def claims(self, header: Header, has_vectors: bool) -> bool:
        is_keplers = KEPLER_LONG.reader.claims(header, False) and not K2_LONG.reader.claims(header, False)
        return is_keplers and "short" in header.text("OBSMODE").lower() and not has_vectors


class ShortArchive(LongArchive):
    def export_name(self, span: Span, target: int, run: str) -> str:
        return f"kplr{target:09d}-{span.node}_{run}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        return super().cbv_name(KEPLER_SHORT.vector_span(span), release)

    def identify(self, url: str) -> tuple[Span, int] | None:
        match = re.search(r"kplr(\d{9})-(\d{13})_slc\.fits$", url)
        return (KEPLER_SHORT.span(_QUARTER_OF[match[2]]), int(match[1])) if match and match[2] in _QUARTER_OF else None

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        return [KEPLER_SHORT.span(number)] if exptimes else []

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        return [f"{folder_of(target)}/{month_name(target, stamp)}" for stamp in MONTH_STAMPS[span.number]]


class KeplerShort(Product):
    title = "Kepler (short cadence)"
    mission = "Kepler"
    author = "Kepler"
    telescope = KEPLER
    catalog = KIC

    span_word = "quarter"
    span_numbers = KEPLER_LONG.span_numbers
    node = "q{number:02d}-60s"
    cadence_days = LONG_CADENCE_DAYS / IN_A_LONG_CADENCE
    cadence_name = "short-cadence"
    rounded_exptime = 60
    usual_most_days = KEPLER_LONG.usual_most_days
    has_months = True
    is_on_request = True

    reader = ShortReader()
    archive = ShortArchive()
    stages = ("jumps", "pieces", "vectors", "crowding")
    instrument = KEPLER_LONG.instrument._replace(join_gap_hours=6)
    drifts = KEPLER_LONG.drifts._replace(step=0.01)  # each month has its own aperture

    @cached_property
    def fixed_spans(self) -> tuple[Span, ...]:
        spans = []
        for long in KEPLER_LONG.fixed_spans:
            extent = Extent(
                first=IN_A_LONG_CADENCE * long.first - NUMBERING_OFFSET,
                last=IN_A_LONG_CADENCE * (long.last + 1) - NUMBERING_OFFSET - 1,
                start=long.extent.start - (long.cadence_days - self.cadence_days) / 2,
            )
            node = self.node.format(number=long.number)
            spans.append(Span(node, f"{long} at 60 s", long.number, self.cadence_days, self, extent))
        return tuple(spans)

    def vector_span(self, span: Span) -> Span:
        return KEPLER_LONG.span(span.number)


KEPLER_SHORT = KeplerShort()
