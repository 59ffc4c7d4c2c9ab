"""TESS, at each of its cadence lengths. The mission goes on, so nothing here lists its sectors."""

import math
import re
from types import MappingProxyType as Fixed

from arc2lake.errors import BadFile
from arc2lake.missions.mission import SECONDS_IN_A_DAY, Header, Mission, Span

SECTORS, CAMERAS, CCDS, EXPTIMES = range(1, 10_000), range(1, 5), range(1, 5), range(2, 1801)
ATTITUDE_TWEAK, SAFE_MODE, COARSE_POINT, EARTH_POINT, MOMENTUM_DUMP, MANUAL_EXCLUDE = 1, 2, 4, 8, 32, 128
IMPULSIVE_OUTLIER, STRAY_LIGHT = 512, 4096
# It leaves no cadence that PDCSAP lacks. Of those that PDCSAP has, it drops little but the impulsive outliers.
USUAL_MASK = 62143
STEP_TOLERANCE = 0.01
_FILE_NAME = re.compile(r"(?:-s(?P<sector>\d{4})-(?P<tic>\d{16})-\d{4}-\w_(?P<fast>fast-)?)lc\.fits$")
_FULL_FRAME_NAME = re.compile(r"hlsp_tess-spoc_tess_phot_(?P<tic>\d{16})-s(?P<sector>\d{4})_tess_v\d+_lc\.fits$")


def full_frame_exptime(sector: int) -> int:
    """That of the TESS-SPOC light curves, so far. Files are believed over this."""
    return 1800 if sector < 27 else 600 if sector < 56 else 200


def camera_and_ccd(channel: int) -> tuple[int, int]:
    return (channel - 1) // 4 + 1, (channel - 1) % 4 + 1


class Tess(Mission):
    name, catalog, span_word = "TESS", "TIC", "sector"
    spans, exptimes = (), (120, 20, 200, 600, 1800)
    channels, most_vectors, has_spike_vectors = range(1, 17), 16, True
    time_zero, time_name, magnitude = 2457000.0, "BTJD", "tessmag"
    attributes = Fixed({"mission": name, "time_zero": time_zero})
    words = Fixed(
        {"mission": name, "mag": magnitude, "mag_symbol": "T", "zero": "2457000", "flags": "QUALITY"}
        | {"cadence": "cadence", "channel": "CCD, as 4 × (camera - 1) + ccd"}
        | {"unit": "camera", "unit_meaning": "camera", "part": "ccd", "part_meaning": "CCD of the camera"}
    )
    columns = Fixed({name: name.upper() for name in ("time", "sap_flux", "sap_flux_err", "pdcsap_flux", "quality")})
    keywords = Fixed(
        {"target": "TICID", "data_release": "DATA_REL", "ra": "RA_OBJ", "dec": "DEC_OBJ"}
        | {name: name.upper() for name in ("camera", "ccd", "tessmag", "teff", "logg")}
    )
    identity = Fixed({"TELESCOP": "TESS", "MISSION": "TESS"})
    quality_masks = Fixed({"none": 0, "default": 17087, "hard": 24319, "hardest": 65535})  # lightkurve's
    upsets = ATTITUDE_TWEAK | SAFE_MODE | COARSE_POINT | EARTH_POINT | MOMENTUM_DUMP
    voids = USUAL_MASK & ~IMPULSIVE_OUTLIER  # which may be the peak of a flare
    fewest_to_derive = 15
    usual_trend = 1e-3
    trend_falloff = 1.0
    broad_prior_stars = 20
    defaults = Fixed({"max_cbvs": 16, "prior": "ensemble", "quality_mask": USUAL_MASK})
    periods = (1.0, 13.0)

    def span(self, sector: int, exptime: int) -> Span:
        return Span(
            f"s{sector:04d}-{exptime}s", f"sector {sector} at {exptime} s", sector, exptime / SECONDS_IN_A_DAY, self
        )

    def span_at(self, node: str) -> Span | None:
        match = re.fullmatch(r"s(\d{4})-([1-9]\d{0,3})s", node)
        return self.span(int(match[1]), int(match[2])) if match else None

    def claims(self, header: Header, has_vectors: bool) -> bool:
        return header.text("TELESCOP").upper() == "TESS" or (not header.text("TELESCOP") and "TICID" in header)

    def other_kind(self, header: Header) -> str | None:
        if "QLP" in header.text("ORIGIN").upper():
            return "QLP light curve (its flux is normalised, and has no errors)"
        return None

    def span_of(self, header: Header, last_cadence: float, step_days: float) -> Span:
        if (sector := header.integer("SECTOR")) not in SECTORS:
            raise BadFile(f"SECTOR {sector} is impossible")
        stated, step = header.number("TIMEDEL") * SECONDS_IN_A_DAY, step_days * SECONDS_IN_A_DAY
        if abs(step - stated) > STEP_TOLERANCE * stated:
            raise BadFile(f"TIMEDEL is {stated:.4g} s, but its cadences are {step:.4g} s apart")
        if not math.isfinite(seconds := step if math.isnan(stated) else stated):
            raise BadFile("it has neither TIMEDEL nor the times that would give its cadence length")
        exptime = next((one for one in self.exptimes if abs(seconds / one - 1) < STEP_TOLERANCE), round(seconds))
        if exptime not in EXPTIMES:
            raise BadFile(f"its cadences are {seconds:.4g} s apart, which TESS's never are")
        return self.span(sector, exptime)

    def target_of(self, header: Header) -> int:
        named = re.fullmatch(r"TIC ?(\d{1,15})", header.text("OBJECT"))
        if not (target := header.integer("TICID", int(named[1]) if named else 0)):
            raise BadFile("it names no star: TICID is missing")
        return target

    def channel_of(self, header: Header) -> int:
        named = re.fullmatch(r"CBV\..*\.(\d)\.(\d)", header.text("EXTNAME"), re.IGNORECASE)
        camera = header.integer("CAMERA", int(named[1]) if named else None)
        ccd = header.integer("CCD", int(named[2]) if named else None)
        if camera not in CAMERAS or ccd not in CCDS:
            raise BadFile(f"TESS has no camera {camera}, CCD {ccd}")
        return 4 * (camera - 1) + ccd

    def detector(self, channel: int) -> dict[str, int]:
        return dict(zip(("camera", "ccd"), camera_and_ccd(channel), strict=True))

    def cell(self, channel: int) -> tuple[float, float]:
        """The four cameras lie in a row. Their CCDs are placed schematically."""
        camera, ccd = camera_and_ccd(channel)
        return 2.2 * (camera - 1) + (ccd - 1) % 2, (ccd - 1) // 2

    def channel_name(self, channel: int) -> str:
        return "camera {} CCD {}".format(*camera_and_ccd(channel))

    def file_name(self, span: Span, target: int, ending: str) -> str:
        return f"tess-{span.node}-{target:016d}_{ending}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        if span.exptime in (20, 120):
            return f"tess*-s{span.number:04d}-*{'a_fast-' if span.exptime == 20 else 's_'}cbv.fits"
        return f"hlsp_tess-spoc_tess_phot_*-s{span.number:04d}_tess_v1_cbv.fits"

    def identify(self, url: str) -> tuple[Span, int] | None:
        if match := _FILE_NAME.search(url):
            return self.span(int(match["sector"]), 20 if match["fast"] else 120), int(match["tic"])
        if match := _FULL_FRAME_NAME.search(url):
            return self.span(int(match["sector"]), full_frame_exptime(int(match["sector"]))), int(match["tic"])
        return None


TESS = Tess()
