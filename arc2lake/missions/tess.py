"""The TESS telescope, and its catalogue."""

import re
from types import MappingProxyType

from arc2lake.errors import BadFile
from arc2lake.missions.catalog import Catalog
from arc2lake.missions.telescope import DetectorNumber, Header, Telescope

CAMERAS = range(1, 5)
CCDS = range(1, 5)

ATTITUDE_TWEAK = 1
SAFE_MODE = 2
COARSE_POINT = 4
EARTH_POINT = 8
MOMENTUM_DUMP = 32
MANUAL_EXCLUDE = 128
IMPULSIVE_OUTLIER = 512
STRAY_LIGHT = 4096
SHARED_EVENTS = ATTITUDE_TWEAK | SAFE_MODE | COARSE_POINT | EARTH_POINT | MOMENTUM_DUMP
# It leaves no cadence that PDCSAP lacks. Of those that PDCSAP has, it drops little but the impulsive outliers.
USUAL_MASK = 62143

FULL_FRAME_EXPTIMES = (1800, 600, 200)
# When full frame 0 would have begun at any of those lengths, and the share by which the spacecraft's clock runs fast.
FRAME_ZERO = 1227.458963
CLOCK_GAIN = 4.2e-7

TIC = Catalog(
    name="TIC",
    title="TESS Input Catalog",
    keyword="TICID",
    headings=("tic", "ticid", "ticnumber", "ticno", "tid", "tessid"),
    names_positions=True,
)


def full_frame_number(middle: float, cadence_days: float) -> int:
    """The cadence number that TESS-SPOC gives the full frame with this time at the spacecraft."""
    return round((middle - FRAME_ZERO) * (1 + CLOCK_GAIN) / cadence_days - 0.5)


def camera_and_ccd(channel: int) -> tuple[int, int]:
    return (channel - 1) // 4 + 1, (channel - 1) % 4 + 1


def channel_at(camera: int, ccd: int) -> int:
    return 4 * (camera - 1) + ccd


def full_frame_exptime(sector: int) -> int:
    """That of the TESS-SPOC light curves, so far. Files are believed over this."""
    return 1800 if sector < 27 else 600 if sector < 56 else 200


def folder_of(target: int) -> str:
    """A star's, below its sector's folder in the archive."""
    return "/".join(re.findall(r"\d{4}", f"{target:016d}"))


class Tess(Telescope):
    name = "TESS"
    lightkurve_class = "TessLightCurve"

    time_zero = 2457000.0
    time_name = "BTJD"
    plausible_times = (1300, 20_000)
    latest_epoch = 8000
    is_near_earth = True

    magnitude = "tessmag"
    magnitude_symbol = "T"

    channels = range(1, 17)
    channel_meaning = "CCD, as 4 × (camera - 1) + ccd"
    detector_numbers = (DetectorNumber("camera", "camera", CAMERAS), DetectorNumber("ccd", "CCD of the camera", CCDS))
    has_channel_keyword = False
    most_vectors = 16
    has_spike_vectors = True

    quality_masks = MappingProxyType({"none": 0, "default": 17087, "hard": 24319, "hardest": 65535})

    def channel_of(self, header: Header) -> int:
        named = re.fullmatch(r"CBV\..*\.(\d)\.(\d)", header.text("EXTNAME"), re.IGNORECASE)
        camera = header.integer("CAMERA", int(named[1]) if named else None)
        ccd = header.integer("CCD", int(named[2]) if named else None)
        if camera not in CAMERAS or ccd not in CCDS:
            raise BadFile(f"TESS has no camera {camera}, CCD {ccd}")
        return channel_at(camera, ccd)

    def detector(self, channel: int) -> dict[str, int]:
        camera, ccd = camera_and_ccd(channel)
        return {"camera": camera, "ccd": ccd}

    def cell(self, channel: int) -> tuple[float, float]:
        """The four cameras lie in a row. Their CCDs are placed schematically."""
        camera, ccd = camera_and_ccd(channel)
        return 2.2 * (camera - 1) + (ccd - 1) % 2, (ccd - 1) // 2

    def cell_label(self, channel: int) -> str:
        return "Cam {}\nCCD {}".format(*camera_and_ccd(channel))

    def channel_name(self, channel: int) -> str:
        return "camera {} CCD {}".format(*camera_and_ccd(channel))


TESS = Tess()
