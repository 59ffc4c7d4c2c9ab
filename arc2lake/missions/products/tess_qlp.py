"""TESS's light curves from MIT's Quick-Look Pipeline (QLP), which measures stars in the full-frame images."""

import math
import re
from collections.abc import Callable, Collection
from types import MappingProxyType

from arc2lake.missions import mirrors
from arc2lake.missions.archive import Browser
from arc2lake.missions.products.tess_spoc import TESS_SPOC, SpocArchive, SpocReader, TessSpoc
from arc2lake.missions.span import SECONDS_IN_A_DAY, Span
from arc2lake.missions.telescope import Header
from arc2lake.missions.tess import STRAY_LIGHT, USUAL_MASK, Tess, folder_of, full_frame_exptime

FIRST_SECTOR_OF_SECOND_LAYOUT = 56
# QLP's flag for cadences of low precision, in each layout. Most of them are usable, so they keep their flux.
EARLY_LOW_PRECISION = STRAY_LIGHT
LATE_LOW_PRECISION = 2**30
UNDOCUMENTED = 2**29  # users report it on bad cadences, and on those with scattered light
_VERSION = re.compile(r"_v(\d+)_llc(?=[^/]*$)")
_NAME = re.compile(r"hlsp_qlp_tess_ffi_s(?P<sector>\d{4})-(?P<tic>\d{16})_tess_v\d+_llc\.fits$")


def file_name(span: Span, target: int) -> str:
    return f"hlsp_qlp_tess_ffi_s{span.number:04d}-{target:016d}_tess_v01_llc.fits"


class TessWithQlpFlags(Tess):
    quality_masks = MappingProxyType(
        {name: bits | LATE_LOW_PRECISION if bits & STRAY_LIGHT else bits for name, bits in Tess.quality_masks.items()}
    )


class QlpReader(SpocReader):
    columns = MappingProxyType({"time": "TIME", "sap_flux": "SAP_FLUX", "quality": "QUALITY"})
    identity = MappingProxyType({**TESS_SPOC.reader.identity, "AUTHOR": "QLP"})
    is_normalised = True
    blank_value = -1.0

    def claims(self, header: Header, has_vectors: bool) -> bool:
        is_named = any("QLP" in header.text(keyword).upper() for keyword in ("ORIGIN", "AUTHOR"))
        return is_named and not has_vectors

    def stated_cadence_days(self, header: Header, step_days: float) -> float:
        """The times win, since no file of the second layout has been seen to show that its TIMEDEL is right."""
        return header.number("TIMEDEL") if math.isnan(step_days) else step_days


class QlpArchive(SpocArchive):
    def version_of(self, name: str) -> int:
        return int(match[1]) if (match := _VERSION.search(name)) else 1

    def reissued(self, key: str, version: int) -> str:
        return _VERSION.sub(f"_v{version:02d}_llc", key)

    def cbv_name(self, span: Span, release: int = 0) -> str:
        return super().cbv_name(TESS_QLP.vector_span(span))

    def identify(self, url: str) -> tuple[Span, int] | None:
        if not (match := _NAME.search(url)):
            return None
        return TESS_QLP.span(int(match["sector"]), full_frame_exptime(int(match["sector"]))), int(match["tic"])

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        return [TESS_QLP.span(number, full_frame_exptime(number))]

    def folder(self, span: Span) -> str:
        return f"{mirrors.bucket()}/mast/hlsp/qlp/s{span.number:04d}"

    def second_folder(self, span: Span) -> str:
        return mirrors.beside_bucket(f"qlp/s{span.number:04d}")

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        return [f"{folder_of(target)}/{file_name(span, target)}"]

    def cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        return super().cbvs(TESS_QLP.vector_span(span), channels, browser)


class TessQlp(TessSpoc):
    title = "TESS (QLP)"
    author = "QLP"
    telescope = TessWithQlpFlags()

    node = "s{number:04d}-{exptime}s-qlp"
    label = "QLP sector {number} at {exptime} s"
    cadence_days = 1800 / SECONDS_IN_A_DAY
    exptimes = (1800, 600, 200)

    reader = QlpReader()
    archive = QlpArchive()
    # Its centroids follow the star's own light, unlike POS_CORR. It normalises each orbit to its own median.
    stages = ("jumps", "pieces", "vectors", "crowding")
    instrument = TESS_SPOC.instrument._replace(
        no_flux_bits=TESS_SPOC.instrument.no_flux_bits & ~EARLY_LOW_PRECISION | UNDOCUMENTED, join_gap_hours=4
    )
    drifts = TESS_SPOC.drifts._replace(step=0.01)  # what normalising did to each orbit is not known
    defaults = TESS_SPOC.defaults._replace(quality_mask=USUAL_MASK | LATE_LOW_PRECISION | UNDOCUMENTED)

    @property
    def provenance(self) -> dict[str, str]:
        return {"author": self.author} | super().provenance

    def vector_span(self, span: Span) -> Span:
        return TESS_SPOC.span(span.number)


TESS_QLP = TessQlp()
