"""TESS's light curves from the SPOC pipeline: of chosen targets at 20 and 120 s, and from full frames (TESS-SPOC).

The mission goes on, so nothing here lists its sectors.
"""

import math
import re
import warnings
from collections.abc import Callable, Collection
from types import MappingProxyType

from arc2lake.errors import BadFile, UsageError, listing, redact
from arc2lake.instrument import Drifts, Instrument
from arc2lake.missions import mirrors, tess
from arc2lake.missions.archive import Archive, Browser
from arc2lake.missions.product import Defaults, Product
from arc2lake.missions.reader import POSITION_COLUMNS, USUAL_COLUMNS, Reader
from arc2lake.missions.span import SECONDS_IN_A_DAY, Span
from arc2lake.missions.telescope import Header
from arc2lake.missions.tess import TESS, TIC, USUAL_MASK, camera_and_ccd, channel_at, folder_of, full_frame_exptime

USUAL_EXPTIME = 120
FAST_EXPTIME = 20
TARGET_EXPTIMES = (FAST_EXPTIME, USUAL_EXPTIME)
POSSIBLE_EXPTIMES = range(2, 1801)
STEP_TOLERANCE = 0.01
_TARGET_NAME = re.compile(r"(?:-s(?P<sector>\d{4})-(?P<tic>\d{16})-\d{4}-\w_(?P<fast>fast-)?)lc\.fits$")
_FULL_FRAME_NAME = re.compile(r"hlsp_tess-spoc_tess_phot_(?P<tic>\d{16})-s(?P<sector>\d{4})_tess_v\d+_lc\.fits$")
_CBV_NAME = re.compile(r"[-_](?P<camera>[1-4])-(?P<ccd>[1-4])-(\d{4}-\w_(fast-)?|s\d{4}_tess_v\d+_)cbv\.fits(\.gz)?$")


def name_ending(span: Span, kind: str) -> str:
    """How the name of a file at 20 or 120 s ends. Its `kind` is "lc" or "cbv"."""
    return f"a_fast-{kind}.fits" if span.exptime == FAST_EXPTIME else f"s_{kind}.fits"


def full_frame_name(span: Span, subject: str, kind: str) -> str:
    return f"hlsp_tess-spoc_tess_phot_{subject}-s{span.number:04d}_tess_v1_{kind}.fits"


class SpocReader(Reader):
    columns = MappingProxyType(USUAL_COLUMNS | {"quality": "QUALITY"} | POSITION_COLUMNS)
    identity = MappingProxyType({"TELESCOP": "TESS", "MISSION": "TESS"})

    def claims(self, header: Header, has_vectors: bool) -> bool:
        return header.text("TELESCOP").upper() == "TESS" or (not header.text("TELESCOP") and TIC.keyword in header)

    def stated_cadence_days(self, header: Header, step_days: float) -> float:
        return header.number("TIMEDEL")

    def span_of(self, product: Product, header: Header, last_cadence: float, step_days: float) -> Span:
        sector = super().span_of(product, header, last_cadence, step_days).number
        stated = self.stated_cadence_days(header, step_days) * SECONDS_IN_A_DAY
        step = step_days * SECONDS_IN_A_DAY
        if abs(step - stated) > STEP_TOLERANCE * stated:
            raise BadFile(f"TIMEDEL is {stated:.4g} s, but its cadences are {step:.4g} s apart")
        if not math.isfinite(seconds := step if math.isnan(stated) else stated):
            raise BadFile("it has neither TIMEDEL nor the times that would give its cadence length")
        exptime = next((one for one in product.exptimes if abs(seconds / one - 1) < STEP_TOLERANCE), round(seconds))
        if exptime not in POSSIBLE_EXPTIMES:
            raise BadFile(f"its cadences are {seconds:.4g} s apart, which TESS's never are")
        return product.span(sector, exptime)


class SpocArchive(Archive):
    listing_depth = 2  # nearly every TIC number starts with 0000

    def export_name(self, span: Span, target: int, run: str) -> str:
        return f"tess-{span.node}-{target:016d}_{run}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        if span.exptime in TARGET_EXPTIMES:
            return f"tess*-s{span.number:04d}-*{name_ending(span, 'cbv')}"
        return full_frame_name(span, "*", "cbv")

    def identify(self, url: str) -> tuple[Span, int] | None:
        if match := _TARGET_NAME.search(url):
            return TESS_SPOC.span(int(match["sector"]), FAST_EXPTIME if match["fast"] else USUAL_EXPTIME), int(
                match["tic"]
            )
        if match := _FULL_FRAME_NAME.search(url):
            return TESS_SPOC.span(int(match["sector"]), full_frame_exptime(int(match["sector"]))), int(match["tic"])
        return None

    def identify_vectors(self, url: str) -> tuple[Span, int] | None:
        if not (ccd := _CBV_NAME.search(url)) or not (sector := re.search(r"-s(\d{4})[-_][^/]*$", url)):
            return None
        return TESS_SPOC.span(int(sector[1])), channel_at(int(ccd["camera"]), int(ccd["ccd"]))

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        offered = (*TARGET_EXPTIMES, full_frame_exptime(number))
        if not (wanted := sorted(set(exptimes or [USUAL_EXPTIME]).intersection(offered))):
            raise UsageError(f"the archive can have sector {number} only at {listing(offered)} s")
        return [TESS_SPOC.span(number, exptime) for exptime in wanted]

    def folder(self, span: Span) -> str:
        if span.exptime in TARGET_EXPTIMES:
            return f"{mirrors.bucket()}/tess/public/tid/s{span.number:04d}"
        return f"{mirrors.bucket()}/mast/hlsp/tess-spoc/s{span.number:04d}/target"

    def second_folder(self, span: Span) -> str:
        return "" if span.exptime in TARGET_EXPTIMES else mirrors.beside_bucket(f"tess-spoc/s{span.number:04d}/target")

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        tic = f"{target:016d}"
        folder = folder_of(target)
        if span.exptime not in TARGET_EXPTIMES:
            return [f"{folder}/{full_frame_name(span, tic, 'lc')}"]
        # The names hold two numbers that only a listing gives. A name without them stands for a star that is absent.
        names = [name for name in names_in(folder) if self.identify(name) == (span, target)]
        absent = f"tess-s{span.number:04d}-{tic}-0000-{name_ending(span, 'lc')}"
        return [f"{folder}/{name}" for name in names or [absent]]

    def cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        wanted = sorted(map(camera_and_ccd, channels))
        if span.exptime in TARGET_EXPTIMES:
            return _of_ccds(self._target_cbvs(span, browser), wanted)
        return _of_ccds(self._beside_light_curves(span, browser), wanted) or self._on_the_web(span, wanted, browser)

    def _target_cbvs(self, span: Span, browser: Browser) -> list[str]:
        """Only the sector's download script has their names. It is read, and never run or followed to another host."""
        root = mirrors.tess_cbvs()
        script = browser.text(f"{root}/download_scripts/sector/tesscurl_sector_{span.number}_cbv.sh")
        stems = set(re.findall(r"/(ffi/s\d{4}/\d{4}/\d{3}/\d-\d/tess[\ds-]+)-s_cbv\.fits", script))
        return [f"{root}/{stem}-{name_ending(span, 'cbv')}" for stem in sorted(stems)]

    def _beside_light_curves(self, span: Span, browser: Browser) -> list[str]:
        """The public bucket is not known to have any, but a mirror may."""
        sector = self.folder(span).removesuffix("/target")
        names = browser.names(sector)
        likely = [name for name in names if re.fullmatch(r".*cbv\.fits(\.gz)?|(?!target$)[\w-]+", name)]
        return browser.files([f"{sector}/{name}" for name in likely])

    def _on_the_web(self, span: Span, wanted: list[tuple[int, int]], browser: Browser) -> list[str]:
        """TESS-SPOC's have been reported as a gzipped file for each CCD, and as one tarball for the sector."""
        sector = f"{mirrors.tess_spoc_cbvs()}/s{span.number:04d}"
        files = [f"{sector}/cbv/{full_frame_name(span, f'{camera}-{ccd}', 'cbv')}.gz" for camera, ccd in wanted]
        found = list(filter(browser.has, files))
        tarball = f"{sector}/hlsp_tess-spoc_tess_ffi_s{span.number:04d}_tess_v01_cbv-bulk-dl.tar.gz"
        if found != files and browser.has(tarball):
            return [tarball]
        if files and not found:
            warnings.warn(f"found no CBVs for {span} under {redact(sector)}; those at 120 s can stand in", stacklevel=2)
        return found


def _of_ccds(urls: list[str], wanted: Collection[tuple[int, int]]) -> list[str]:
    named = filter(None, map(_CBV_NAME.search, urls))
    return [match.string for match in named if (int(match["camera"]), int(match["ccd"])) in wanted]


class TessSpoc(Product):
    title = "TESS"
    mission = "TESS"
    author = "SPOC"
    telescope = TESS
    catalog = TIC

    span_word = "sector"
    span_numbers = range(1, 10_000)
    node = "s{number:04d}-{exptime}s"
    label = "sector {number} at {exptime} s"
    cadence_days = USUAL_EXPTIME / SECONDS_IN_A_DAY
    exptimes: tuple[int, ...] = (USUAL_EXPTIME, FAST_EXPTIME, 200, 600, 1800)
    usual_most_days = 32
    longer_spans = MappingProxyType({97: 60, 98: 60})

    reader: Reader = SpocReader()
    archive: Archive = SpocArchive()
    stages = ("jumps", "vectors", "jitter", "crowding")
    instrument = Instrument(
        shared_event_bits=tess.SHARED_EVENTS,
        no_flux_bits=USUAL_MASK & ~tess.IMPULSIVE_OUTLIER,  # which may be the peak of a flare
        unsteady_bits=tess.SHARED_EVENTS | tess.MANUAL_EXCLUDE,
        fewest_to_derive=15,
        usual_trend=7e-4,
        trend_falloff=1.0,
        broad_prior_stars=60,
    )
    drifts = Drifts(
        span_days=27.4,
        bin_days=0.5,
        ramp_days=0.5,
        wander_days=3.0,
        cycle_days=13.7,
        step_bits=tess.ATTITUDE_TWEAK,
        level=0.04,
        trend=1e-3,
        ramp=4e-4,
        step=3e-4,
        wander=3e-4,
    )
    defaults = Defaults(max_cbvs=16, prior="ensemble", quality_mask=USUAL_MASK)
    periods = (1.0, 13.0)

    def span(self, number: int, exptime: int = USUAL_EXPTIME) -> Span:
        node, label = (template.format(number=number, exptime=exptime) for template in (self.node, self.label))
        return Span(node, label, number, exptime / SECONDS_IN_A_DAY, self)

    def span_at(self, node: str) -> Span | None:
        match = re.match(r"s(\d{4})-([1-9]\d{0,3})s", node)
        span = match and self.span(int(match[1]), int(match[2]))
        return span if span and span.node == node else None

    @property
    def filters(self) -> dict[str, Collection[int]]:
        return super().filters | {"exptime": POSSIBLE_EXPTIMES}


TESS_SPOC = TessSpoc()
