"""Plain arrays from what people hold: lightkurve objects, tables, masked arrays, Quantities and Times.

Nothing here imports lightkurve, which takes seconds.
"""

import itertools
import math
import re
from typing import Any

import numpy as np

from arc2lake.arguments import EARLIEST_BJD, catalogs_of, in_days
from arc2lake.errors import UsageError
from arc2lake.missions import KEPLER, TESS, Mission, mission_called
from arc2lake.missions.kepler import CADENCE_DAYS
from arc2lake.missions.mission import SECONDS_IN_A_DAY

STEP_TOLERANCE, EXACT_STEP = 0.01, 0.001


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


def on_clock(time: Any, mission: Mission) -> np.ndarray:
    if getattr(getattr(time, "dtype", None), "kind", "") in ("M", "m"):
        raise UsageError(f"time must be {mission.time_name}, BJD or an astropy Time, not dates")
    days = floats(in_days(time, "time", mission), "time")
    return np.where(days > EARLIEST_BJD, days - mission.time_zero, days)


def is_light_curve(flux: Any) -> bool:
    return {"time", "flux"} <= set(getattr(flux, "colnames", ()))


def from_light_curve(curve: Any) -> dict[str, Any]:
    """The arguments that a LightCurve stands for. lightkurve's `flux` is PDCSAP unless it was asked for SAP."""
    meta, columns = curve.meta, curve.colnames
    is_btjd = getattr(curve["time"], "format", "") == "btjd"
    telescope = str(meta.get("TELESCOP") or meta.get("MISSION") or ("TESS" if is_btjd else "")).upper()
    if telescope not in ("KEPLER", "K2", "TESS", ""):
        raise UsageError(f"the light curve is from {telescope}, not from Kepler or TESS")
    mission = TESS if telescope == "TESS" else KEPLER
    if "QLP" in str(meta.get("ORIGIN", "")).upper():
        raise UsageError("the light curve is QLP's, whose flux is normalised and has no errors")
    origin = str(meta.get("FLUX_ORIGIN", "")).lower()
    name = "sap_flux" if "sap_flux" in columns and origin != "sap_flux" else "flux"
    if name == "flux" and origin == "pdcsap_flux":
        raise UsageError("the light curve has only PDCSAP flux, which is already corrected: read it with its sap_flux")
    names = {"flux": name, "flux_err": f"{name}_err", "time": "time", "cadence": "cadenceno", "quality": "quality"}
    found = {
        argument: curve[column] for argument, column in (names | {"pdc": "pdcsap_flux"}).items() if column in columns
    }
    keywords = {
        "crowdsap": "CROWDSAP",
        "flfrcsap": "FLFRCSAP",
        "target": mission.keywords["target"],
        "ra": "RA_OBJ",
        "dec": "DEC_OBJ",
    }
    found |= {name: meta[key] for name, key in keywords.items() if isinstance(meta.get(key), int | float)}
    return found | {"detector": _detector(meta)} | ({"mission": mission.name} if telescope else {})


def _detector(meta: Any) -> dict[str, int]:
    return {key: meta[key] for key in ("MODULE", "OUTPUT", "SECTOR", "CAMERA", "CCD") if meta.get(key)}


def mission_of(known: dict[str, Any], target: Any) -> Mission:
    """As it is stated; or else TESS, if the rows are as far apart as only its cadences are."""
    if named := known.get("mission") or min(catalogs_of(target), default=""):
        return mission_called(named)
    step = _usual_step(on_clock(known["time"], KEPLER).ravel(), None) if "time" in known else math.nan
    is_short = any(abs(step * SECONDS_IN_A_DAY / one - 1) < EXACT_STEP for one in TESS.exptimes if one < 1800)
    return TESS if is_short else KEPLER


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
        raise UsageError("the CBVs share no cadence with the light curve: are they of another quarter or sector?")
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


def cadence_days(mission: Mission, time: np.ndarray, cadence: np.ndarray | None) -> float:
    """The cadence length. Anything but the mission's own cadences is refused. `time` may be all NaN."""
    step = _usual_step(time, cadence)
    if mission is KEPLER:
        _check_quarter(time, cadence, step)
        return CADENCE_DAYS
    if math.isnan(step):
        raise UsageError("a TESS light curve needs time, in order, to give its cadence length")
    for exptime in TESS.exptimes:
        if abs(step * SECONDS_IN_A_DAY / exptime - 1) < STEP_TOLERANCE:
            return exptime / SECONDS_IN_A_DAY
    raise UsageError(f"the rows are {step * SECONDS_IN_A_DAY:.3g} s apart, as none of TESS's are: are they bins?")


def _check_quarter(time: np.ndarray, cadence: np.ndarray | None, step: float) -> None:
    if abs(step / CADENCE_DAYS - 1) > STEP_TOLERANCE:
        raise UsageError(
            f"the rows must be long cadences of 29.4 minutes, but are {1440 * step:.3g} minutes apart: "
            "are they short cadences or bins, or is time not in days? For TESS, pass mission='TESS'."
        )
    if cadence is None:
        cadence = (
            KEPLER.spans[0].first
            + (time[np.isfinite(time)] - KEPLER.spans[0].time_of(KEPLER.spans[0].first)) / CADENCE_DAYS
        )
    for one, other in itertools.pairwise(KEPLER.spans):
        before, after = cadence < one.last + 3, cadence > other.first - 3
        if before.any() and after.any() and (before | after).all():
            raise UsageError(f"the rows run from {one} into a later quarter: correct each alone, and then stitch")
