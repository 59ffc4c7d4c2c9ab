"""The Kepler telescope, and the catalogue of its prime mission."""

import re
from types import MappingProxyType

from arc2lake.errors import BadFile
from arc2lake.missions.catalog import Catalog
from arc2lake.missions.telescope import DetectorNumber, Header, Telescope

LONG_CADENCE_DAYS = 0.02043359821692
IN_A_LONG_CADENCE = 30  # short cadences
MODULES = tuple(module for module in range(2, 25) if module not in (5, 21))
OUTPUTS = range(1, 5)

ATTITUDE_TWEAK = 1
SAFE_MODE = 2
EARTH_POINT = 8
DESATURATION = 32
MANUAL_EXCLUDE = 256
SHARED_EVENTS = ATTITUDE_TWEAK | SAFE_MODE | EARTH_POINT | MANUAL_EXCLUDE  # the last marks solar storms

KIC = Catalog(
    name="KIC",
    title="Kepler Input Catalog",
    keyword="KEPLERID",
    headings=("kic", "kicid", "kicnumber", "kicno", "kepid", "keplerid"),
    other_prefixes=("kplr",),
)


def is_in_field(ra: float, dec: float) -> bool:
    return 279 < ra < 303 and 36 < dec < 53


class Kepler(Telescope):
    name = "Kepler"
    lightkurve_class = "KeplerLightCurve"

    time_zero = 2454833.0
    time_name = "BKJD"
    plausible_times = (50, 4000)
    latest_epoch = 3000

    magnitude = "kepmag"
    magnitude_symbol = "Kp"

    channels = range(1, 85)
    channel_meaning = "CCD channel"
    detector_numbers = (
        DetectorNumber("module", "CCD module", MODULES),
        DetectorNumber("output", "output of the CCD module", OUTPUTS),
    )
    has_channel_keyword = True
    pair_filter = "modouts"
    most_vectors = 16
    has_spike_vectors = False

    quality_masks = MappingProxyType({"none": 0, "default": 1130799, "hard": 1664431, "hardest": 2096639})

    def channel_of(self, header: Header) -> int:
        named = re.fullmatch(r"MODOUT_(\d+)_(\d)", header.text("EXTNAME"))
        module = header.integer("MODULE", int(named[1]) if named else 0)
        output = header.integer("OUTPUT", int(named[2]) if named else 0)
        implied = 4 * MODULES.index(module) + output if module in MODULES and output in OUTPUTS else 0
        if (channel := header.integer("CHANNEL", implied)) not in self.channels:
            raise BadFile("it names none of the channels 1 to 84")
        if implied and implied != channel:
            raise BadFile(f"CHANNEL is {channel}, but module {module} output {output} is channel {implied}")
        return channel

    def detector(self, channel: int) -> dict[str, int]:
        return {"module": MODULES[(channel - 1) // 4], "output": (channel - 1) % 4 + 1}

    def cell(self, channel: int) -> tuple[float, float]:
        """Modules fill a 5 × 5 grid by number, without its corners. Outputs are placed schematically."""
        module, output = self.detector(channel).values()
        return 2.2 * ((module - 1) % 5) + (output - 1) % 2, 2.2 * ((module - 1) // 5) + (output - 1) // 2


KEPLER = Kepler()
