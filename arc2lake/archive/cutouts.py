"""What TESScut leaves out of a cutout: its sector, its cadence numbers, and times for the star's own position."""

import re

import numpy as np

from arc2lake.archive.pixels import PixelFile
from arc2lake.errors import BadFile
from arc2lake.missions import Span, tess
from arc2lake.missions.span import SECONDS_IN_A_DAY

MOST_ROUNDING = 30 / SECONDS_IN_A_DAY  # some cutouts have their times in float32


def sector_of(file: PixelFile) -> int:
    """The oldest cutouts say it only in the names of their frames."""
    if file.header.text("SECTOR"):
        return file.header.integer("SECTOR")
    if not (named := re.search(r"-s(\d{4})-", file.first_frame)):
        raise BadFile("it names no SECTOR")
    return int(named[1])


def clock(file: PixelFile) -> tuple[Span, np.ndarray, np.ndarray]:
    """The span, and each frame's cadence number and time at the spacecraft. They are NaN if it has no time."""
    stated = file.columns["TIME"]
    time = np.where(stated > 0, stated - np.nan_to_num(file.columns["TIMECORR"]), np.nan)
    if (timed := time[np.isfinite(time)]).size < 2:
        raise BadFile("it has too few times to show its cadence length")
    seconds = np.median(np.diff(timed)) * SECONDS_IN_A_DAY
    if not (fitting := [one for one in tess.FULL_FRAME_EXPTIMES if abs(seconds / one - 1) < 0.1]):
        raise BadFile(f"its frames are {seconds:.4g} s apart, which TESS's full frames never are")
    span = file.product.span(sector_of(file), fitting[0])
    counted = np.round((time - timed[0]) / span.cadence_days)
    start = np.nanmedian(time - counted * span.cadence_days)
    regular = start + counted * span.cadence_days
    time = np.where(np.abs(time - regular) < MOST_ROUNDING, regular, time)
    return span, tess.full_frame_number(start, span.cadence_days) + counted, time
