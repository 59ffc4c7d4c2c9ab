"""Simulated stamps as target pixel files, and as TESScut's cutouts."""

from typing import Any

import numpy as np
from astropy.io import fits

from arc2lake.archive.pixels import COLLECTED, SUMMED
from arc2lake.missions import of_pixels, tess
from arc2lake.science.numerics.sphere import light_time
from arc2lake.simulator import formats
from arc2lake.simulator.detectors import Detector
from arc2lake.simulator.sky import SimulatedStar
from arc2lake.simulator.stamps import Frames

PIXEL_DEGREES = {"Kepler": 3.98 / 3600, "TESS": 21 / 3600}
# lightkurve takes the fifth and the sixth for the flux and its error.
COLUMNS = ("TIME", "TIMECORR", "CADENCENO", "QUALITY", "FLUX", "FLUX_ERR", "POS_CORR1", "POS_CORR2")
CCD_MIDDLE = 5.0  # degrees to the north of every cutout
STRAY_LIGHT_IN_FRAMES = 2048


def pixel_file(target: int, channel: int, detector: Detector, star: SimulatedStar, frames: Frames) -> formats.Files:
    """A cutout, if the cadences are those of TESS's full frames."""
    span = detector.span
    cards = formats.star_cards(span, target, channel, star)
    if span.telescope is tess.TESS and span.exptime in tess.FULL_FRAME_EXPTIMES:
        return _cutout(cards, detector, frames)
    columns = {"TIME": detector.time, "TIMECORR": 0 * detector.time, "CADENCENO": np.array(span.cadences)}
    columns |= {"FLUX": frames.flux - frames.sky, "FLUX_ERR": frames.flux_err, "QUALITY": detector.quality}
    columns |= dict(zip(("POS_CORR1", "POS_CORR2"), np.where(detector.observed, frames.shifts, np.nan), strict=True))
    table = {"CROWDSAP": frames.crowdsap, "FLFRCSAP": frames.flfrcsap, "BACKAPP": True}
    cards["CREATOR"] = "arc2lake simulated TargetPixelExporter"
    units = _units(cards, table, columns, detector, frames, COLLECTED + SUMMED * frames.aperture)
    archive: Any = of_pixels(span.product).archive
    return {archive.beside(formats.file_name(span, target)).removesuffix(".gz"): units}


def _cutout(cards: dict[str, Any], detector: Detector, frames: Frames) -> formats.Files:
    """It names no star, holds the sky, has no rows in gaps, and has the times of the CCD's middle."""
    span = detector.span
    cards |= {"CREATOR": "astrocut, as a simulated TargetPixel file", "OBJECT": "", "TICID": "", "TESSMAG": 0.0}
    ra, dec = cards["RA_OBJ"], cards["DEC_OBJ"]
    some = detector.time[::50]
    delay = np.interp(detector.time, some, light_time(span.telescope.time_zero + some, ra, dec + CCD_MIDDLE))
    quality = np.where(detector.quality == tess.STRAY_LIGHT, STRAY_LIGHT_IN_FRAMES, detector.quality)
    columns = {"TIME": detector.time + delay, "TIMECORR": delay, "CADENCENO": 0 * quality, "QUALITY": quality}
    columns |= {"FLUX": frames.flux, "FLUX_ERR": frames.flux_err, "POS_CORR1": 0 * delay, "POS_CORR2": 0 * delay}
    columns = {name: values[detector.observed] for name, values in columns.items()}
    height, width = frames.aperture.shape
    place = "{CAMERA}-{CCD}".format(**cards)
    units = _units(cards, {"FFIINDEX": span.first}, columns, detector, frames, np.full((height, width), COLLECTED))
    return {f"tess-s{span.number:04d}-{place}_{ra:.6f}_{dec:.6f}_{width}x{height}_astrocut.fits": units}


def _column(name: str, values: np.ndarray) -> fits.Column:
    if values.ndim == 1:
        return fits.Column(name, "J" if values.dtype.kind == "i" else "D" if name == "TIME" else "E", array=values)
    _, height, width = values.shape
    return fits.Column(name, f"{height * width}E", "e-/s", dim=f"({width},{height})", array=values)


def _units(
    primary: dict[str, Any],
    of_table: dict[str, Any],
    columns: dict[str, np.ndarray],
    detector: Detector,
    frames: Frames,
    aperture: np.ndarray,
) -> fits.HDUList:
    span = detector.span
    clock = {"BJDREFI": int(span.telescope.time_zero), "BJDREFF": 0.0, "TIMEDEL": span.cadence_days}
    name = "PIXELS" if span.telescope is tess.TESS else "TARGETTABLES"
    table = formats.table(name, clock | of_table, [_column(one, columns[one]) for one in COLUMNS])
    scale = PIXEL_DEGREES[span.telescope.name]
    where = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": primary["RA_OBJ"], "CRVAL2": primary["DEC_OBJ"]}
    where |= {"CRPIX1": frames.place[1] + 1, "CRPIX2": frames.place[0] + 1, "CDELT1": -scale, "CDELT2": scale}
    image = fits.ImageHDU(aperture.astype("int32"), fits.Header(list(where.items())), "APERTURE")
    return fits.HDUList([formats.primary_of(span, primary), table, image])
