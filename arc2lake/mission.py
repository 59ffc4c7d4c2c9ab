"""Facts about the Kepler mission."""

from typing import Any, NamedTuple

CADENCE_DAYS = 0.02043359821692
CADENCES_PER_HOUR = 1 / (24 * CADENCE_DAYS)
BKJD_ZERO = 2454833.0
MODULES = tuple(module for module in range(2, 25) if module not in (5, 21))
CHANNELS = range(1, 85)
MOST_VECTORS = 16

ATTITUDE_TWEAK, SAFE_MODE, EARTH_POINT, DESATURATION, MANUAL_EXCLUDE = 1, 2, 8, 32, 256
# lightkurve's names for sets of SAP_QUALITY bits.
QUALITY_MASKS = {"none": 0, "default": 1130799, "hard": 1664431, "hardest": 2096639}


class Quarter(NamedTuple):
    stamp: str  # in file names
    first: int  # CADENCENO
    last: int

    @property
    def cadences(self) -> range:
        return range(self.first, self.last + 1)


QUARTERS = {
    0: Quarter("2009131105131", 568, 1043),
    1: Quarter("2009166043257", 1105, 2743),
    2: Quarter("2009259160929", 2965, 7318),
    3: Quarter("2009350155506", 7404, 11773),
    4: Quarter("2010078095331", 11914, 16310),
    5: Quarter("2010174085026", 16373, 21006),
    6: Quarter("2010265121752", 21069, 25466),
    7: Quarter("2010355172524", 25509, 29883),
    8: Quarter("2011073133259", 30657, 33935),
    9: Quarter("2011177032512", 34237, 39004),
    10: Quarter("2011271113734", 39049, 43621),
    11: Quarter("2012004120508", 43667, 48420),
    12: Quarter("2012088054726", 48473, 52516),
    13: Quarter("2012179063303", 52551, 56971),
    14: Quarter("2012277125453", 57024, 61780),
    15: Quarter("2013011073258", 61886, 66665),
    16: Quarter("2013098041711", 66712, 70914),
    17: Quarter("2013131215648", 70976, 72531),
}
# Module 3 died during Q4, so its files end early and have their own stamp.
MODULE_3_STAMP = "2010009091648"
FINAL_RELEASE = 25


def is_in_field(ra: float, dec: float) -> bool:
    return 279 < ra < 303 and 36 < dec < 53


def time_of(cadence: Any) -> Any:
    """The BKJD of a cadence's middle, to within the few minutes by which stars differ."""
    return 120.539 + (cadence - QUARTERS[0].first) * CADENCE_DAYS


def channel_of(module: int, output: int) -> int:
    return 4 * MODULES.index(module) + output


def modout_of(channel: int) -> tuple[int, int]:
    return MODULES[(channel - 1) // 4], (channel - 1) % 4 + 1


def light_curve_name(target: int, stamp: str) -> str:
    return f"kplr{target:09d}-{stamp}_llc.fits"


def cbv_name(quarter: int, release: int = FINAL_RELEASE) -> str:
    return f"kplr{QUARTERS[quarter].stamp}-q{quarter:02d}-d{release:02d}_lcbv.fits"
