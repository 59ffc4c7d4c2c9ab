"""Plain arrays from what people hold: lightkurve objects, tables, masked arrays, Quantities and Times.

Nothing here imports lightkurve, which takes seconds.
"""

import itertools
import re
from typing import Any

import numpy as np

from arc2lake.arguments import in_days
from arc2lake.errors import UsageError
from arc2lake.missions import KEPLER
from arc2lake.missions.kepler import CADENCE_DAYS, modout_of

STEP_TOLERANCE = 0.01
_EARLIEST_BJD = 2_400_000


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


def bkjd(time: Any) -> np.ndarray:
    if getattr(getattr(time, "dtype", None), "kind", "") in ("M", "m"):
        raise UsageError("time must be BKJD, BJD or an astropy Time, not dates")
    days = floats(in_days(time, "time"), "time")
    return np.where(days > _EARLIEST_BJD, days - KEPLER.time_zero, days)


def is_light_curve(flux: Any) -> bool:
    return {"time", "flux"} <= set(getattr(flux, "colnames", ()))


def from_light_curve(curve: Any) -> dict[str, Any]:
    """The arguments that a LightCurve stands for. lightkurve's `flux` is PDCSAP unless it was asked for SAP."""
    meta, columns = curve.meta, curve.colnames
    if str(meta.get("TELESCOP") or meta.get("MISSION") or "Kepler").upper() not in ("KEPLER", "K2"):
        raise UsageError(f"the light curve is from {meta.get('TELESCOP') or meta['MISSION']}, not from Kepler")
    origin = str(meta.get("FLUX_ORIGIN", "")).lower()
    name = "sap_flux" if "sap_flux" in columns and origin != "sap_flux" else "flux"
    if name == "flux" and origin == "pdcsap_flux":
        raise UsageError("the light curve has only PDCSAP flux, which is already corrected: read it with its sap_flux")
    names = {"flux": name, "flux_err": f"{name}_err", "time": "time", "cadence": "cadenceno", "quality": "quality"}
    found = {
        argument: curve[column] for argument, column in (names | {"pdc": "pdcsap_flux"}).items() if column in columns
    }
    keywords = {"crowdsap": "CROWDSAP", "flfrcsap": "FLFRCSAP", "target": "KEPLERID", "ra": "RA_OBJ", "dec": "DEC_OBJ"}
    keywords |= {"channel": "CHANNEL"}
    return found | {name: meta[key] for name, key in keywords.items() if isinstance(meta.get(key), int | float)}


def _columns_of(table: Any) -> dict[str, Any]:
    """A table's columns by their names in upper case. A DataFrame may have been transposed."""
    if hasattr(table, "to_numpy") and "VECTOR_1" in (str(name).upper() for name in table.index):
        table = table.T
    names = getattr(getattr(table, "dtype", None), "names", None) or (table.keys() if hasattr(table, "keys") else ())
    return {str(name).upper(): table[name] for name in names}


def vectors(cbvs: Any, cadence: np.ndarray | None, channel: int | None) -> np.ndarray:
    """(M, N), on the rows of the light curve, whose numbers are `cadence`."""
    if isinstance(cbvs, str) or hasattr(cbvs, "__fspath__"):
        raise UsageError("cbvs must be vectors, not a path: use lightkurve's load_kepler_cbvs, or a table of the file")
    if type(cbvs).__name__ == "DesignMatrix":
        cbvs = cbvs.df if "VECTOR_1" in cbvs.df else cbvs.values.T
    columns = _columns_of(cbvs)
    if "VECTOR_1" not in columns:
        return _without_clocks(np.atleast_2d(floats(cbvs, "cbvs")))
    theirs = getattr(cbvs, "meta", {})
    if channel and theirs.get("MODULE") and (theirs["MODULE"], theirs.get("OUTPUT")) != modout_of(channel):
        raise UsageError(f"the CBVs are of module {theirs['MODULE']}.{theirs.get('OUTPUT')}, not of channel {channel}")
    names = sorted((name for name in columns if re.fullmatch(r"VECTOR_\d+", name)), key=lambda name: int(name[7:]))
    values = np.array([floats(columns[name], name) for name in names])
    if "CADENCENO" not in columns or cadence is None:
        return values
    row_of = {number: row for row, number in enumerate(floats(columns["CADENCENO"], "CADENCENO").tolist())}
    rows = np.array([row_of.get(number, -1) for number in cadence.tolist()])
    if (rows < 0).all():
        raise UsageError("the CBVs share no cadence with the light curve: are they of another quarter?")
    return np.where(rows < 0, np.nan, values[:, rows])


def _without_clocks(values: np.ndarray) -> np.ndarray:
    for number, row in enumerate(values if values.ndim == 2 else ()):
        row = row[np.isfinite(row)]
        steps = np.diff(row)
        is_clock = steps.size and row[0] > 100 and (steps > 0).all()
        if is_clock and np.isclose(np.median(steps), [1, CADENCE_DAYS], rtol=STEP_TOLERANCE).any():
            raise UsageError(f"row {number} of cbvs holds times or cadence numbers: pass only the vectors")
    return values


def cadences_from(time: np.ndarray) -> np.ndarray:
    """Counted from 0. Rows without a time count as one cadence each."""
    timed = np.flatnonzero(np.isfinite(time))
    steps = np.ones(time.size, int)
    steps[timed[1:]] += np.round(np.diff(time[timed]) / CADENCE_DAYS).astype(int) - np.diff(timed)
    return np.cumsum(steps) - 1


def check_clock(time: np.ndarray, cadence: np.ndarray | None) -> None:
    """Refuse anything but long cadences of one quarter. `time` may be all NaN."""
    timed = np.flatnonzero(np.isfinite(time))
    with np.errstate(all="ignore"):
        steps = np.diff(time[timed]) / np.diff(timed if cadence is None else cadence[timed])
    if steps.size and (steps > 0).all():
        usual = np.median(steps[steps <= 1.5 * np.quantile(steps, 0.1)])
        if abs(usual / CADENCE_DAYS - 1) > STEP_TOLERANCE:
            raise UsageError(
                f"the rows must be long cadences of 29.4 minutes, but are {1440 * usual:.3g} minutes apart: "
                "are they short cadences or bins, or is time not in days?"
            )
    if cadence is None:
        cadence = KEPLER.spans[0].first + (time[timed] - KEPLER.spans[0].start) / CADENCE_DAYS
    for one, other in itertools.pairwise(KEPLER.spans):
        before, after = cadence < one.last + 3, cadence > other.first - 3
        if before.any() and after.any() and (before | after).all():
            raise UsageError(f"the rows run from {one} into a later quarter: correct each alone, and then stitch")
