"""Plain arrays from what people hold: lightkurve objects, tables, masked arrays, Quantities and Times.

Nothing here imports lightkurve, which takes seconds.
"""

import itertools
import math
import re
from typing import Any

import numpy as np

from arc2lake.arguments import EARLIEST_BJD, catalog_of, in_days
from arc2lake.errors import UsageError
from arc2lake.missions import DEFAULT_PRODUCT, PRODUCTS, Product, Telescope, product_called
from arc2lake.missions.span import SECONDS_IN_A_DAY
from arc2lake.schema import POSITIONS

STEP_TOLERANCE = 0.01
EXACT_STEP = 0.001
TOO_ALIKE = 0.05  # cadence lengths as close as 1765 and 1800 s do not show which mission a curve is from


def floats(values: Any, what: str) -> np.ndarray:
    """With NaN for masked values."""
    if isinstance(values, list | tuple) and any(np.ndim(one) or np.ma.is_masked(one) for one in values):
        values = [floats(one, what) for one in values]
    try:
        array = np.array(getattr(values, "unmasked", values), float)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be an array of numbers, not {type(values).__name__}") from None
    if isinstance(mask := getattr(values, "mask", None), np.ndarray):
        array[mask] = np.nan
    return array


def on_clock(time: Any, telescope: Telescope) -> np.ndarray:
    if getattr(getattr(time, "dtype", None), "kind", "") in ("M", "m"):
        raise UsageError(f"time must be {telescope.time_name}, BJD or an astropy Time, not dates")
    days = floats(in_days(time, "time", telescope.time_zero), "time")
    return np.where(days > EARLIEST_BJD, days - telescope.time_zero, days)


def is_light_curve(flux: Any) -> bool:
    return {"time", "flux"} <= set(getattr(flux, "colnames", ()))


def from_light_curve(curve: Any) -> dict[str, Any]:
    """The arguments that a LightCurve stands for. lightkurve's `flux` is PDCSAP unless it was asked for SAP."""
    meta = curve.meta
    columns = curve.colnames
    product = _stated_product(curve)
    if "QLP" in str(meta.get("ORIGIN", "")).upper():
        raise UsageError("the light curve is QLP's, whose flux is normalised and has no errors")
    origin = str(meta.get("FLUX_ORIGIN", "")).lower()
    name = "sap_flux" if "sap_flux" in columns and origin != "sap_flux" else "flux"
    if name == "flux" and origin == "pdcsap_flux":
        raise UsageError("the light curve has only PDCSAP flux, which is already corrected: read it with its sap_flux")
    names = {"flux": name, "flux_err": f"{name}_err", "time": "time", "cadence": "cadenceno", "quality": "quality"}
    names["pdc"] = "pdcsap_flux"
    names |= {name: name for name in POSITIONS if not product or product.trends.motion}
    found = {argument: curve[column] for argument, column in names.items() if column in columns}
    keywords = {
        "crowdsap": "CROWDSAP",
        "flfrcsap": "FLFRCSAP",
        "target": (product or DEFAULT_PRODUCT).catalog.keyword,
        "ra": "RA_OBJ",
        "dec": "DEC_OBJ",
    }
    found |= {name: meta[key] for name, key in keywords.items() if isinstance(meta.get(key), int | float)}
    return found | {"detector": _detector(meta)} | ({"mission": product.mission} if product else {})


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
    if claimed := next((one for one in reversed(PRODUCTS) if one.claims(header, False)), None):
        return product_called(claimed.mission)
    if not (stated := str(curve.meta.get("TELESCOP") or curve.meta.get("MISSION") or "").upper()):
        clock = getattr(curve["time"], "format", "").upper()
        product = next((one for one in PRODUCTS if one.telescope.time_name == clock), None)
        return None if product == DEFAULT_PRODUCT else product  # the spacing of the rows may still say otherwise
    for product in PRODUCTS:
        if stated == product.telescope.name.upper():
            return product
    known = " or ".join(dict.fromkeys(product.telescope.name for product in PRODUCTS))
    raise UsageError(f"the light curve is from {stated}, not from {known}")


def _detector(meta: Any) -> dict[str, int]:
    return {key: meta[key] for key in ("MODULE", "OUTPUT", "CAMPAIGN", "SECTOR", "CAMERA", "CCD") if meta.get(key)}


def product_of(known: dict[str, Any], target: Any) -> Product:
    """As it is stated; or else the product whose cadences are as far apart as the rows; or else the default."""
    if named := known.get("mission") or catalog_of(target):
        return product_called(named)
    if "time" not in known:
        return DEFAULT_PRODUCT
    time = on_clock(known["time"], DEFAULT_PRODUCT.telescope).ravel()
    step = _usual_step(time, None)
    if abs(step / DEFAULT_PRODUCT.cadence_days - 1) < TOO_ALIKE:
        return (
            _flying_at(float(np.nanmax(time)))
            if abs(step / DEFAULT_PRODUCT.cadence_days - 1) < EXACT_STEP
            else DEFAULT_PRODUCT
        )
    for product in PRODUCTS:
        if any(abs(step * SECONDS_IN_A_DAY / exptime - 1) < EXACT_STEP for exptime in product.exptimes):
            return product
    return DEFAULT_PRODUCT


def _flying_at(time: float) -> Product:
    """The latest mission with the default's cadences that had begun by then."""
    alike = (one for one in reversed(PRODUCTS) if one.cadence_days == DEFAULT_PRODUCT.cadence_days)
    begun = (one for one in alike if one.telescope.plausible_times[0] < time < one.telescope.plausible_times[1])
    return next(begun, DEFAULT_PRODUCT)


def _columns_of(table: Any) -> dict[str, Any]:
    """A table's columns by their names in upper case. A DataFrame may have been transposed."""
    if hasattr(table, "to_numpy") and "VECTOR_1" in (str(name).upper() for name in table.index):
        table = table.T
    names = getattr(getattr(table, "dtype", None), "names", None) or (table.keys() if hasattr(table, "keys") else ())
    return {str(name).upper(): table[name] for name in names}


def vectors(cbvs: Any, cadence: np.ndarray | None, detector: dict[str, int], step: float) -> np.ndarray:
    """(M, N), on the rows of the light curve, whose numbers are `cadence`."""
    if isinstance(cbvs, str) or hasattr(cbvs, "__fspath__"):
        raise UsageError(
            "cbvs must be vectors, not a path: use lightkurve's load_kepler_cbvs or load_tess_cbvs, or a table"
        )
    if type(cbvs).__name__ == "DesignMatrix":
        cbvs = cbvs.df if "VECTOR_1" in cbvs.df else cbvs.values.T
    columns = _columns_of(cbvs)
    if "VECTOR_1" not in columns:
        return _without_clocks(np.atleast_2d(floats(cbvs, "cbvs")), step)
    for key, theirs in _detector(getattr(cbvs, "meta", {})).items():
        if theirs != detector.get(key, theirs):
            raise UsageError(f"the CBVs are of {key.lower()} {theirs}, not of {key.lower()} {detector[key]}")
    if "TIME" in columns and "CADENCENO" in columns:
        their_step = _usual_step(
            floats(in_days(columns["TIME"], "TIME"), "TIME"), floats(columns["CADENCENO"], "CADENCENO")
        )
        if abs(their_step / step - 1) > STEP_TOLERANCE:
            seconds = SECONDS_IN_A_DAY
            raise UsageError(
                f"the CBVs are for cadences of {their_step * seconds:.0f} s, not of {step * seconds:.0f} s"
            )
    names = sorted((name for name in columns if re.fullmatch(r"VECTOR_\d+", name)), key=lambda name: int(name[7:]))
    values = np.array([floats(columns[name], name) for name in names])
    if "CADENCENO" not in columns or cadence is None:
        return values
    row_of = {number: row for row, number in enumerate(floats(columns["CADENCENO"], "CADENCENO").tolist())}
    rows = np.array([row_of.get(number, -1) for number in cadence.tolist()])
    if (rows < 0).all():
        raise UsageError(
            "the CBVs share no cadence with the light curve: are they of another quarter, sector or campaign?"
        )
    return np.where(rows < 0, np.nan, values[:, rows])


def _without_clocks(values: np.ndarray, step: float) -> np.ndarray:
    for number, row in enumerate(values if values.ndim == 2 else ()):
        row = row[np.isfinite(row)]
        steps = np.diff(row)
        is_clock = steps.size and row[0] > 100 and (steps > 0).all()
        if is_clock and np.isclose(np.median(steps), [1, step], rtol=STEP_TOLERANCE).any():
            raise UsageError(f"row {number} of cbvs holds times or cadence numbers: pass only the vectors")
    return values


def cadences_from(time: np.ndarray, step: float) -> np.ndarray:
    """Counted from 0. Rows without a time count as one cadence each."""
    timed = np.flatnonzero(np.isfinite(time))
    steps = np.ones(time.size, int)
    steps[timed[1:]] += np.round(np.diff(time[timed]) / step).astype(int) - np.diff(timed)
    return np.cumsum(steps) - 1


def _usual_step(time: np.ndarray, cadence: np.ndarray | None) -> float:
    """Days from one cadence to the next. NaN if the times do not tell."""
    timed = np.flatnonzero(np.isfinite(time) & (time != 0))
    with np.errstate(all="ignore"):
        steps = np.diff(time[timed]) / np.diff(timed if cadence is None else cadence[timed])
    if not steps.size or not (steps > 0).all():
        return math.nan
    return float(np.median(steps[steps <= 1.5 * np.quantile(steps, 0.1)]))


def cadence_days(product: Product, time: np.ndarray, cadence: np.ndarray | None) -> float:
    """The cadence length. Anything but the product's own cadences is refused. `time` may be all NaN."""
    step = _usual_step(time, cadence)
    if not product.exptimes:
        _check_step(product, step)
        _check_one_span(product, time, cadence)
        return product.cadence_days
    if math.isnan(step):
        raise UsageError(f"a {product.mission} light curve needs time, in order, to give its cadence length")
    seconds = step * SECONDS_IN_A_DAY
    for exptime in product.exptimes:
        if abs(seconds / exptime - 1) < STEP_TOLERANCE:
            return exptime / SECONDS_IN_A_DAY
    raise UsageError(f"the rows are {seconds:.3g} s apart, as none of {product.mission}'s are: are they bins?")


def cadences_of(product: Product) -> str:
    """For messages."""
    return f"{product.cadence_name.replace('-', ' ')}s"


def _check_step(product: Product, step: float) -> None:
    if abs(step / product.cadence_days - 1) > STEP_TOLERANCE:
        others = dict.fromkeys(one.mission for one in PRODUCTS if one.cadence_days != product.cadence_days)
        raise UsageError(
            f"the rows must be {cadences_of(product)} of {1440 * product.cadence_days:.3g} minutes, "
            f"but are {1440 * step:.3g} minutes apart: are they short cadences or bins, or is time not in days? "
            + " ".join(f"For {other}, pass mission={other!r}." for other in others)
        )


def _check_one_span(product: Product, time: np.ndarray, cadence: np.ndarray | None) -> None:
    for one, other in itertools.pairwise(product.fixed_spans):
        if cadence is None:
            cadence = one.first + (time[np.isfinite(time)] - one.extent.start) / one.cadence_days
        before = cadence < one.last + 3
        after = cadence > other.first - 3
        if before.any() and after.any() and (before | after).all():
            raise UsageError(
                f"the rows run from {one} into a later {product.span_word}: correct each alone, and then stitch"
            )
