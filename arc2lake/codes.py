"""The coded values that results hold. The numbers are part of the lake's layout: add to them, never change them."""

from collections.abc import Iterable
from enum import IntEnum, IntFlag

STAGES = ("sap", "pdc", "jump", "arc2")
NOISE_TOLERANCE = 1.1  # a noise that grows by more than this factor has risen, as `sigma_rose` and `noise_rose` say
NOISE_ROSE = f"detrending raised the CDPP by over {NOISE_TOLERANCE - 1:.0%}"
ROLL_IS_LEFT = "positions are missing, masked or poor, so some or all of the roll is still in the flux"
UNCOVERED = "the corrected flux is NaN at cadences that the CBVs lack"
NO_LEVEL = "the flux is centred on zero"
NOT_JOINED = "a join needs times, and a flux that is clearly above zero"


class Status(IntEnum):
    """How a star's correction ended."""

    OK = 0
    PENDING = 1
    NOT_SELECTED = 2
    ALL_NAN = 3
    CONSTANT = 4
    TOO_FEW_POINTS = 5
    NO_CBVS = 6
    CBVS_DO_NOT_COVER = 7
    NUMERICAL_FAILURE = 8


class Suspicion(IntFlag):
    """The reasons to distrust a corrected star."""

    NOISE_ADDED = 1
    TREND_ADDED = 2
    SIGNAL_REMOVED = 4
    DRIFT_KEPT = 8
    ROLL_LEFT = 16
    JOIN_UNSURE = 32  # these two are of a joined curve, and so no run has them
    LONG_GAP = 64
    NO_STAR = 128  # these three are of a curve from pixels
    STAR_CUT_OFF = 256
    DILUTED = 512


NO_SUSPICION = Suspicion(0)
ANY_SUSPICION = ~NO_SUSPICION
REASONS = {
    Suspicion.NOISE_ADDED: NOISE_ROSE,
    Suspicion.TREND_ADDED: "the correction added a slow trend",
    Suspicion.SIGNAL_REMOVED: "the fit may have removed a real slow signal",
    Suspicion.DRIFT_KEPT: "a slow change was kept that may be a drift",
    Suspicion.ROLL_LEFT: ROLL_IS_LEFT,
    Suspicion.JOIN_UNSURE: "the join cannot tell the star's slow changes from the instrument's",
    Suspicion.LONG_GAP: "the star's level cannot be known across a long gap",
    Suspicion.NO_STAR: "no star stands out at the target's position",
    Suspicion.STAR_CUT_OFF: "the star runs off its stamp or the detector",
    Suspicion.DILUTED: "other light in the aperture dilutes the star's changes",
}


class Aperture(IntEnum):
    """Which pixels are summed."""

    BEST = 1
    MISSION = 2


class PriorUsed(IntEnum):
    NONE = 0
    PAPER = 1
    ENSEMBLE = 2
    PAPER_AS_FALLBACK = 3  # only in runs of methods 1 and 2
    BROAD = 4


class Pointing(IntEnum):
    """What the pointing stage did for a star."""

    NOT_TRIED = 0  # it is turned off, or the star failed earlier
    REMOVED = 1
    PARTLY_REMOVED = 2  # over 1% of the cadences have no position, or days of a roll are masked
    NO_POSITIONS = 3


class Kind(IntEnum):
    """The paper's five classes of discontinuity."""

    FALSE_ALARM = 0
    TRANSIT = 1
    FLARE = 2
    DROPOUT = 3
    DROPOUT_RECOVERY = 4


class Verdict(IntEnum):
    """Whether a discontinuity was corrected, or why it was left."""

    CORRECTED = 0
    NOT_A_DROPOUT = 1
    TOO_WEAK = 2
    POOR_FIT = 3
    BESIDE_GAP = 4
    SHARED = 5
    PAIRED = 6
    RECURS = 7
    MASKED = 8
    GRADUAL = 9
    VARIABLE_STAR = 10


def names(codes: Iterable[IntEnum | IntFlag]) -> list[str]:
    return [str(code.name).lower() for code in codes]
