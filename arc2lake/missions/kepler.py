"""Kepler, at long cadence."""

import re
from types import MappingProxyType as Fixed

from arc2lake.errors import BadFile
from arc2lake.missions.mission import Header, Mission, Reach, Span

CADENCE_DAYS = 0.02043359821692
MODULES = tuple(module for module in range(2, 25) if module not in (5, 21))
FINAL_RELEASE = 25
ATTITUDE_TWEAK, SAFE_MODE, EARTH_POINT, DESATURATION, MANUAL_EXCLUDE = 1, 2, 8, 32, 256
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


def modout_of(channel: int) -> tuple[int, int]:
    return MODULES[(channel - 1) // 4], (channel - 1) % 4 + 1


def is_in_field(ra: float, dec: float) -> bool:
    return 279 < ra < 303 and 36 < dec < 53


def _is_k2(header: Header) -> bool:
    is_named = header.text("MISSION").upper() == "K2" or header.text("OBJECT").startswith("EPIC")
    return is_named or bool(header.text("CAMPAIGN"))


class Kepler(Mission):
    name, catalog, span_word = "Kepler", "KIC", "quarter"
    exptimes, attributes = (), Fixed({})
    channels, most_vectors, has_spike_vectors = range(1, 85), 16, False
    time_zero, time_name, magnitude = 2454833.0, "BKJD", "kepmag"
    words = Fixed(
        {"mission": name, "mag": magnitude, "mag_symbol": "Kp", "zero": "2454833", "flags": "SAP_QUALITY"}
        | {"cadence": "long-cadence", "channel": "CCD channel"}
        | {"unit": "module", "unit_meaning": "CCD module", "part": "output", "part_meaning": "output of the CCD module"}
    )
    columns = Fixed(
        {name: name.upper() for name in ("time", "sap_flux", "sap_flux_err", "pdcsap_flux")}
        | {"quality": "SAP_QUALITY"}
    )
    keywords = Fixed(
        {"target": "KEPLERID", "data_release": "DATA_REL", "ra": "RA_OBJ", "dec": "DEC_OBJ"}
        | {name: name.upper() for name in ("channel", "module", "output", "kepmag", "teff", "logg")}
    )
    identity = Fixed({"TELESCOP": "Kepler", "MISSION": "Kepler", "OBSMODE": "long cadence"})
    quality_masks = Fixed({"none": 0, "default": 1130799, "hard": 1664431, "hardest": 2096639})  # lightkurve's
    upsets = ATTITUDE_TWEAK | SAFE_MODE | EARTH_POINT | MANUAL_EXCLUDE  # the last marks solar storms
    voids = 0
    fewest_to_derive = 20
    usual_trend = 5e-3
    trend_falloff = 2.0
    broad_prior_stars = 0
    defaults = Fixed({"max_cbvs": 8, "prior": "paper", "quality_mask": 0})
    periods = (5.0, 60.0)

    def __init__(self) -> None:
        reaches = [Reach(first, last, 120.539 + (first - 568) * CADENCE_DAYS) for _, first, last in _QUARTERS]
        self.spans = tuple(Span(f"q{n:02d}", f"Q{n}", n, CADENCE_DAYS, self, one) for n, one in enumerate(reaches))

    def span_at(self, node: str) -> Span | None:
        return next((span for span in self.spans if span.node == node), None)

    def claims(self, header: Header, has_vectors: bool) -> bool:
        telescope = header.text("TELESCOP").upper()
        is_unnamed = not telescope and "KEPLERID" in header
        return telescope == "KEPLER" or is_unnamed or _is_k2(header) or (has_vectors and telescope != "TESS")

    def other_kind(self, header: Header) -> str | None:
        if _is_k2(header):
            return "K2"
        return "short cadence" if "short" in header.text("OBSMODE").lower() else None

    def span_of(self, header: Header, last_cadence: float, step_days: float) -> Span:
        number = header.integer("QUARTER", -1)
        for span in self.spans:
            if span.number == number or (number < 0 and span.first <= last_cadence <= span.last):
                return span
        raise BadFile("it belongs to none of the quarters 0 to 17")

    def target_of(self, header: Header) -> int:
        named = re.fullmatch(r"KIC ?(\d{1,15})", header.text("OBJECT"))
        if not (target := header.integer("KEPLERID", int(named[1]) if named else 0)):
            raise BadFile("it names no star: KEPLERID is missing")
        return target

    def channel_of(self, header: Header) -> int:
        named = re.fullmatch(r"MODOUT_(\d+)_(\d)", header.text("EXTNAME"))
        module = header.integer("MODULE", int(named[1]) if named else 0)
        output = header.integer("OUTPUT", int(named[2]) if named else 0)
        implied = 4 * MODULES.index(module) + output if module in MODULES and 1 <= output <= 4 else 0
        if (channel := header.integer("CHANNEL", implied)) not in self.channels:
            raise BadFile("it names none of the channels 1 to 84")
        if implied and implied != channel:
            raise BadFile(f"CHANNEL is {channel}, but module {module} output {output} is channel {implied}")
        return channel

    def detector(self, channel: int) -> dict[str, int]:
        return dict(zip(("module", "output"), modout_of(channel), strict=True))

    def cell(self, channel: int) -> tuple[float, float]:
        """Modules fill a 5 × 5 grid by number, without its corners. Outputs are placed schematically."""
        module, output = modout_of(channel)
        return 2.2 * ((module - 1) % 5) + (output - 1) % 2, 2.2 * ((module - 1) // 5) + (output - 1) // 2

    def channel_name(self, channel: int) -> str:
        return f"channel {channel}"

    def file_name(self, span: Span, target: int, ending: str) -> str:
        return f"kplr{target:09d}-{_QUARTERS[span.number][0]}_{ending}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        return f"kplr{_QUARTERS[span.number][0]}-{span.node}-d{release or FINAL_RELEASE:02d}_lcbv.fits"

    def archive_keys(self, span: Span, target: int) -> list[str]:
        """Where the star could be, below the archive's folder of light curves."""
        kic = f"{target:09d}"
        return [f"{kic[:4]}/{kic}/kplr{kic}-{stamp}_llc.fits" for stamp in _STAMPS if _STAMPS[stamp] == span.number]

    def identify(self, url: str) -> tuple[Span, int] | None:
        match = re.search(r"kplr(\d{9})-(\d{13})_llc\.fits$", url)
        return (self.spans[_STAMPS[match[2]]], int(match[1])) if match and match[2] in _STAMPS else None


KEPLER = Kepler()
