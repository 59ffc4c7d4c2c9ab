"""K2's long-cadence light curves."""

import re
import warnings
from collections.abc import Callable, Collection
from types import MappingProxyType

from arc2lake.errors import Arc2LakeError
from arc2lake.instrument import Drifts, Instrument
from arc2lake.missions import mirrors
from arc2lake.missions.archive import Archive, Browser
from arc2lake.missions.k2 import COARSE_POINT, EPIC, FIRINGS, K2, USUAL_MASK
from arc2lake.missions.kepler import IN_A_LONG_CADENCE, LONG_CADENCE_DAYS, SHARED_EVENTS
from arc2lake.missions.product import Defaults, Product
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.reader import Reader
from arc2lake.missions.span import Span
from arc2lake.missions.telescope import Header

SHORT_CADENCE = "K2 short cadence"
NO_SHORT_CADENCE = "K2's short cadence is not supported, because its roll cannot be removed"
HALVES = MappingProxyType({9: (91, 92), 10: (101, 102), 11: (111, 112)})


class K2Reader(Reader):
    columns = KEPLER_LONG.reader.columns
    identity = MappingProxyType({"TELESCOP": "Kepler", "MISSION": "K2", "OBSMODE": "long cadence"})
    why_unread = MappingProxyType({SHORT_CADENCE: NO_SHORT_CADENCE})

    def claims(self, header: Header, has_vectors: bool) -> bool:
        is_named = header.text("MISSION").upper() == "K2" or header.text("OBJECT").startswith("EPIC")
        return (is_named or bool(header.text("CAMPAIGN"))) and header.text("TELESCOP").upper() != "TESS"

    def other_kind(self, header: Header) -> str | None:
        return SHORT_CADENCE if "short" in header.text("OBSMODE").lower() else None


class K2Archive(Archive):
    def export_name(self, span: Span, target: int, run: str) -> str:
        return f"ktwo{target:09d}-{span.node}_{run}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        return f"ktwo-{span.node}-d{f'{release:02d}' if release else '*'}_lcbv.fits"

    def identify(self, url: str) -> tuple[Span, int] | None:
        match = re.search(r"ktwo(\d{9})-(c\d{2,3})_llc\.fits$", url)
        return (span, int(match[1])) if match and (span := K2_LONG.span_at(match[2])) else None

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        return [K2_LONG.span(part) for part in HALVES.get(number, [number])]

    def folder(self, span: Span) -> str:
        return f"{mirrors.k2_light_curves()}/c{span.number}"

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        epic = f"{target:09d}"
        return [f"{epic[:4]}00000/{epic[4:6]}000/{self.export_name(span, target, 'llc')}"]

    def cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        """The latest release's. Only a listing gives its number, and the campaign can do without."""
        try:
            names = browser.names(mirrors.k2_cbvs())
        except Arc2LakeError as error:
            warnings.warn(f"{span} gets no CBVs from the archive: {error}", stacklevel=2)
            return []
        found = filter(None, (re.fullmatch(rf"ktwo-{span.node}-d(\d+)_lcbv\.fits", name) for name in names))
        if not (latest := max(found, key=lambda match: int(match[1]), default=None)):
            warnings.warn(
                f"the archive lists no CBVs for {span}, and without them slow drifts are left in", stacklevel=2
            )
        return [f"{mirrors.k2_cbvs()}/{latest[0]}"] if latest else []


class K2Long(Product):
    title = "K2"
    mission = "K2"
    author = "K2"
    telescope = K2
    catalog = EPIC

    span_word = "campaign"
    span_numbers = (*range(20), *(half for both in HALVES.values() for half in both))
    split_spans = HALVES
    parts_meet = (2696.0, 2848.0)
    with_only_pixels: tuple[int, ...] = (91, 92, 101)
    node = "c{number:02d}"
    cadence_days = LONG_CADENCE_DAYS
    cadence_name = "long-cadence"
    unsupported_cadences = MappingProxyType({LONG_CADENCE_DAYS / IN_A_LONG_CADENCE: NO_SHORT_CADENCE})
    usual_most_days = 90

    reader: Reader = K2Reader()
    archive: Archive = K2Archive()
    stages = ("roll", "jumps", "vectors", "drift", "crowding")
    instrument = Instrument(
        shared_event_bits=SHARED_EVENTS | FIRINGS,
        no_flux_bits=USUAL_MASK,  # a firing smears the star along the roll, so no one position describes its flux
        unsteady_bits=COARSE_POINT | FIRINGS,
        needs_cbvs=False,
    )
    drifts = Drifts(span_days=80.0, least_missed=0.15)
    defaults = Defaults(prior="ensemble", quality_mask=USUAL_MASK)
    periods = (1.0, 40.0)


K2_LONG = K2Long()
