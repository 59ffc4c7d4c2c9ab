"""The light curves that arc2lake measures itself, from target pixel files and from TESScut's cutouts."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

from arc2lake.missions import k2, mirrors, tess
from arc2lake.missions.archive import Archive, Browser
from arc2lake.missions.product import Pixels, Product
from arc2lake.missions.products.k2_long import K2_LONG, K2Long
from arc2lake.missions.products.kepler_long import KEPLER_LONG, KeplerLong
from arc2lake.missions.products.tess_spoc import TESS_SPOC, TessSpoc
from arc2lake.missions.reader import Reader
from arc2lake.missions.span import Span
from arc2lake.missions.telescope import Header

AUTHOR = "pixels"
# In electrons a second. These are well below the usual levels, since those differ from one detector to another.
KEPLER_SATURATION = 1.2e5
TESS_SATURATION = 7e4


class PixelReader(Reader):
    """Pixel files are told by their columns. The light curves that this claims are those that arc2lake exported."""

    def __init__(self, usual: Product) -> None:
        self._usual = usual.reader
        self.columns = MappingProxyType({name: one for name, one in usual.reader.columns.items() if "pdc" not in name})
        self.identity = MappingProxyType({**usual.reader.identity, "AUTHOR": AUTHOR})
        self.position_step = usual.reader.position_step

    def claims(self, header: Header, has_vectors: bool) -> bool:
        return header.text("AUTHOR") == AUTHOR and self._usual.claims(header, has_vectors) and not has_vectors

    def span_of(self, product: Product, header: Header, last_cadence: float, step_days: float) -> Span:
        return self._usual.span_of(product, header, last_cadence, step_days)


class PixelArchive(Archive):
    """A pixel file is named and filed as its light curve is, but for the end of its name and its top folder."""

    def __init__(self, usual: Product, curve_ending: str, pixel_ending: str) -> None:
        self._usual = usual
        self._curve_ending = curve_ending
        self._pixel_ending = pixel_ending
        self.listing_depth = usual.archive.listing_depth

    def _of_curves(self, span: Span) -> Span:
        return self._usual.span(span.number, span.exptime)

    def _of_pixels(self, span: Span) -> Span:
        ours = next(one for one in (KEPLER_PIXELS, K2_PIXELS, TESS_PIXELS) if one.archive is self)
        return ours.span(span.number, span.exptime)

    def beside(self, light_curve: str) -> str:
        """The name of its pixel file."""
        return light_curve.removesuffix(self._curve_ending) + self._pixel_ending

    def _as_curve(self, name: str) -> str:
        """Empty for any name but a pixel file's."""
        stem, ending, rest = name.rpartition(self._pixel_ending.removesuffix(".gz"))
        return stem + self._curve_ending if ending and rest in ("", ".gz") else ""

    def cbv_name(self, span: Span, release: int = 0) -> str:
        return self._usual.archive.cbv_name(self._of_curves(span), release)

    def identify(self, url: str) -> tuple[Span, int] | None:
        found = self._usual.archive.identify(name) if (name := self._as_curve(url)) else None
        return found and (self._of_pixels(found[0]), found[1])

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        return list(map(self._of_pixels, self._usual.archive.spans(number, exptimes)))

    def folder(self, span: Span) -> str:
        return mirrors.pixels_beside(self._usual.archive.folder(self._of_curves(span)))

    def second_folder(self, span: Span) -> str:
        return self._usual.archive.second_folder(self._of_curves(span))

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        keys = self._usual.archive.keys(
            self._of_curves(span), target, lambda folder: list(map(self._as_curve, names_in(folder)))
        )
        return list(map(self.beside, keys))

    def cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        return self._usual.archive.cbvs(self._of_curves(span), channels, browser)


class FromPixels(Product):
    """Its curves are corrected as the mission's are, and with the same vectors."""

    author = AUTHOR
    usual: Product

    @property
    def caveat(self) -> str:
        return "A curve from pixels has no PDC flux, and is corrected for crowding only in the mission's aperture."

    @property
    def provenance(self) -> dict[str, str]:
        return {"author": self.author} | super().provenance

    def vector_span(self, span: Span) -> Span:
        return self.usual.span(span.number, span.exptime)


class KeplerPixels(FromPixels, KeplerLong):
    title = "Kepler (pixels)"
    usual = KEPLER_LONG
    node = "q{number:02d}-pixels"
    reader = PixelReader(KEPLER_LONG)
    archive = PixelArchive(KEPLER_LONG, "llc.fits", "lpd-targ.fits.gz")
    pixels = Pixels(KEPLER_SATURATION, cost_of_missed=5e-4)

    @cached_property
    def fixed_spans(self) -> tuple[Span, ...]:
        return tuple(
            replace(span, node=self.node.format(number=span.number), label=f"{span} from pixels", product=self)
            for span in KEPLER_LONG.fixed_spans
        )

    @property
    def attributes(self) -> dict[str, Any]:
        return super(KeplerLong, self).attributes


class K2Pixels(FromPixels, K2Long):
    title = "K2 (pixels)"
    usual = K2_LONG
    with_only_pixels = ()
    node = "c{number:02d}-pixels"
    reader = PixelReader(K2_LONG)
    archive = PixelArchive(K2_LONG, "llc.fits", "lpd-targ.fits.gz")
    pixels = KeplerPixels.pixels._replace(firing_bit=k2.THRUSTER_FIRING)

    def span(self, number: int, exptime: int = 0) -> Span:
        return replace(super().span(number), label=f"campaign {number} from pixels")


class TessPixels(FromPixels, TessSpoc):
    title = "TESS (pixels)"
    usual = TESS_SPOC
    node = "s{number:04d}-{exptime}s-pixels"
    label = "sector {number} at {exptime} s from pixels"
    reader = PixelReader(TESS_SPOC)
    archive = PixelArchive(TESS_SPOC, "lc.fits", "tp.fits")
    pixels = Pixels(TESS_SATURATION, cost_of_missed=1e-3, stray_light_bit=tess.STRAY_LIGHT)


KEPLER_PIXELS = KeplerPixels()
K2_PIXELS = K2Pixels()
TESS_PIXELS = TessPixels()
