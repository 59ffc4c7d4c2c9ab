"""Plain arrays from what people hold: lightkurve objects, tables, masked arrays, Quantities and Times.

Nothing here imports lightkurve, which takes seconds.
"""

import math
import re
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from arc2lake.arguments import EARLIEST_BJD, STAR_PREFIX, catalog_of, in_days, is_date
from arc2lake.errors import UsageError
from arc2lake.missions import DEFAULT_PRODUCT, PRODUCTS, Product, Telescope, claimant, product_called
from arc2lake.schema import EXTRAS, POSITIONS, extras_of
from arc2lake.science.photometry.centroids import without_signal
from arc2lake.standalone import cadences, flux_column

PLACE_KEYWORDS = ("MODULE", "OUTPUT", "CAMERA", "CCD")
_CENTROIDS = ("centroid_col", "centroid_row")
LEAST_LIKENESS = 0.999  # a correlation
_PASS_COLUMNS = "Pass its columns, as in correct_light_curve(table['SAP_FLUX'], time=table['TIME'])."
_READ_IT = "To correct a file, pass lightkurve.read(path), or give the path to arc2lake.run."
# By the name of a class, since few of them can be imported cheaply.
_IN_PLACE_OF = {
    "SearchResult": "Fetch the light curves first, with download() or download_all().",
    "Periodogram": "Pass the light curve that it was made from.",
    "Corrector": "Pass the light curve that it holds.",
    "FoldedLightCurve": "Correct the light curve before you fold it.",
    **dict.fromkeys(("Table", "DataFrame", "Dataset", "FITS_rec", "BinTableHDU", "dict"), _PASS_COLUMNS),
    **dict.fromkeys(("PurePath", "HDUList"), _READ_IT),
}


def floats(values: Any, what: str) -> np.ndarray:
    """With NaN for masked values."""
    _refuse_unless_array(values, what)
    if isinstance(values, list | tuple) and not all(isinstance(one, float | int) for one in values):
        values = [floats(one, what) for one in values]
    try:
        if getattr(getattr(values, "dtype", None), "kind", "") in ("c", "M", "m"):
            raise TypeError
        array = np.array(getattr(values, "unmasked", values), float)
    except (TypeError, ValueError):
        raise _wrong_type(values, what) from None
    if isinstance(mask := getattr(values, "mask", None), np.ndarray):
        array[mask] = np.nan
    return array


def _refuse_unless_array(values: Any, what: str) -> None:
    """NumPy takes anything that can be indexed for an array, and never gets to the end of a pixel file."""
    is_plain = values is None or isinstance(values, Number | Sequence) or hasattr(values, "__array__")
    if not is_plain or (what == "flux" and _advice(values)):
        raise _wrong_type(values, what)


def _advice(flux: Any) -> str:
    """What to pass in place of something that is not a light curve."""
    if isinstance(flux, str | bytes) and not flux.strip()[-1:].isdigit():
        return _READ_IT
    kinds = (kind.__name__ for kind in type(flux).__mro__)
    return next((_IN_PLACE_OF[kind] for kind in kinds if kind in _IN_PLACE_OF), "")


def _wrong_type(values: Any, what: str) -> UsageError:
    kind = type(values).__name__
    if what == "flux":
        return UsageError(f"flux must be an array of numbers or a LightCurve, not {kind}. {_advice(values)}".strip())
    if what == "cbvs":
        return UsageError(f"cbvs must be an array of numbers, a table of vectors or lightkurve's CBVs, not {kind}")
    return UsageError(f"{what} must be an array of numbers, not {kind}")


def on_clock(time: Any, telescope: Telescope) -> np.ndarray:
    if getattr(getattr(time, "dtype", None), "kind", "") in ("M", "m"):
        raise UsageError(f"time must be {telescope.time_name}, BJD or an astropy Time, not dates")
    if is_date(time) and time.format == "jd" and (time.jd1 < EARLIEST_BJD).all():  # lightkurve's label for any numbers
        time = time.value
    days = floats(in_days(time, "time", telescope.time_zero), "time")
    return np.where(days > EARLIEST_BJD, days - telescope.time_zero, days)


def is_on_clock(time: np.ndarray, telescope: Telescope) -> np.ndarray:
    """Which times are those of the telescope's own years, and so count from its zero."""
    return np.asarray((time > telescope.plausible_times[0]) & (time < telescope.plausible_times[1]))


def degrees(angle: Any, what: str) -> float:
    """NaN for None."""
    try:
        return math.nan if angle is None else float(angle.to_value("deg") if hasattr(angle, "to_value") else angle)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be one angle, in degrees, not {angle!r:.40}") from None


def is_light_curve(flux: Any) -> bool:
    return {"time", "flux"} <= set(getattr(flux, "colnames", ())) and type(flux).__name__ != "FoldedLightCurve"


def is_pixel_file(flux: Any) -> bool:
    return any(kind.__name__ == "TargetPixelFile" for kind in type(flux).__mro__)


def curves_in(flux: Any) -> list[Any] | None:
    """The members of a collection or a list of LightCurves or TargetPixelFiles. None for anything else."""

    def is_member(one: Any) -> bool:
        return is_light_curve(one) or is_pixel_file(one)

    is_collection = type(flux).__name__ in ("LightCurveCollection", "TargetPixelFileCollection")
    if not is_collection and not (isinstance(flux, list | tuple) and flux and is_member(flux[0])):
        return None
    if not (curves := list(flux)) or not all(map(is_member, curves)):
        raise UsageError("a collection must hold one or more LightCurves or TargetPixelFiles, and nothing else")
    return curves


def number_in(name: Any) -> int:
    """The star that lightkurve's TARGETID names. 0 if it is a position or a name."""
    digits = re.fullmatch(rf"(?:{STAR_PREFIX} ?)?(\d{{1,15}})", str(name).strip())
    return int(digits[1]) if digits else 0


def from_light_curve(curve: Any) -> dict[str, Any]:
    """The arguments that a LightCurve stands for."""
    meta = curve.meta
    product = _stated_product(curve)

    def read(column: str) -> np.ndarray:
        return floats(curve[column], column)

    name = flux_column.uncorrected(curve, read)
    names = {"flux": name, "flux_err": f"{name}_err", "time": "time", "cadence": "cadenceno", "quality": "quality"}
    names |= {"pdc": "pdcsap_flux", "timecorr": "timecorr"}
    names |= {name: name for name in (extras_of(product) if product else EXTRAS)}
    found = {argument: curve[column] for argument, column in names.items() if column in curve.colnames}
    keywords = [("crowdsap", "CROWDSAP"), ("flfrcsap", "FLFRCSAP")]
    keywords += [("target", (product or DEFAULT_PRODUCT).catalog.keyword)]
    keywords += [("ra", "RA"), ("dec", "DEC"), ("ra", "RA_OBJ"), ("dec", "DEC_OBJ")]
    found |= {name: meta[key] for name, key in keywords if isinstance(meta.get(key), int | float)}
    found["target"] = found.get("target") or number_in(meta.get("TARGETID"))
    has_positions = any(np.nan_to_num(floats(found[one], one)).any() for one in POSITIONS if one in found)
    if product and product.motion and not has_positions and set(_CENTROIDS) <= set(curve.colnames):
        flux = read(name)
        shifts = np.array(list(map(read, _CENTROIDS)))
        found |= dict(zip(POSITIONS, without_signal(shifts, flux, np.isfinite(flux)), strict=True))
    found["is_changed"] = name != "flux" and flux_column.is_changed(curve, read)
    found["holds_sky"] = name == "flux" and _is_from_cutout(curve) and _follows_its_errors(found)
    found["is_normalised"] = name == "flux" and bool(meta.get("NORMALIZED"))
    return found | {"detector": detector_of(meta), "flux_column": name} | ({"product": product} if product else {})


def _is_from_cutout(curve: Any) -> bool:
    """to_lightcurve() keeps little of the header, but only a cutout's names no star."""
    is_from_pixels = set(_CENTROIDS) <= set(curve.colnames) and "SECTOR" in curve.meta
    return is_from_pixels and not curve.meta.get("LABEL")


def _follows_its_errors(found: dict[str, Any]) -> bool:
    """The variance of the photons follows all the light. So it follows the flux, unless the sky is out of that."""
    flux = floats(found["flux"], "flux")
    variance = floats(found.get("flux_err", np.nan * flux), "flux_err") ** 2
    known = np.isfinite(flux + variance) & (variance > 0)
    if known.sum() < 2 or not np.ptp(variance[known]) or not np.ptp(flux[known]):
        return True  # nothing shows that it was taken out
    return bool(np.corrcoef(flux[known], variance[known])[0, 1] > LEAST_LIKENESS)


class _Meta(dict[str, Any]):
    """A LightCurve's metadata, as the header that a product looks at."""

    def text(self, keyword: str) -> str:
        return "" if self.get(keyword) is None else str(self[keyword])

    def number(self, keyword: str) -> float:
        return float(self.get(keyword, math.nan))

    def integer(self, keyword: str, default: int | None = None) -> int:
        return int(self[keyword] if default is None else self.get(keyword, default))


def _stated_product(curve: Any) -> Product | None:
    """By the curve's header, or else by the format of its times."""
    header = _Meta(curve.meta)
    if claimed := claimant(header, has_vectors=False):
        return claimed
    if not (stated := str(curve.meta.get("TELESCOP") or curve.meta.get("MISSION") or "").upper()):
        clock = getattr(curve["time"], "format", "").upper()
        product = next((one for one in PRODUCTS if one.telescope.time_name == clock), None)
        return None if product == DEFAULT_PRODUCT else product  # the spacing of the rows may still say otherwise
    for product in PRODUCTS:
        if stated == product.telescope.name.upper():
            return product
    known = " or ".join(dict.fromkeys(product.telescope.name for product in PRODUCTS))
    raise UsageError(f"the light curve is from {stated}, not from {known}")


def detector_of(meta: Any) -> dict[str, int]:
    """When and where on the detector, as far as the metadata say."""
    keys = ("QUARTER", "CAMPAIGN", "SECTOR", *PLACE_KEYWORDS)
    stated = {key: int(text) for key in keys if (text := str(meta.get(key)).strip()).isdecimal()}
    return {key: number for key, number in stated.items() if number or key in ("QUARTER", "CAMPAIGN")}


def product_of(known: dict[str, Any], target: Any) -> Product:
    """As it is stated; or else the product whose cadences are as far apart as the rows; or else the default."""
    own: Product | None = known.get("product")
    if named := known.get("mission") or (not own and catalog_of(target)):
        return own if own and own.mission == product_called(named).mission else product_called(named)
    if own or "time" not in known:
        return own or DEFAULT_PRODUCT
    return cadences.product_spaced_as(on_clock(known["time"], DEFAULT_PRODUCT.telescope).ravel())
