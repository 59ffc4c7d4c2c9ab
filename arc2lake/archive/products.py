"""Tell from a file's content what it is, and read it if it is a light curve or CBV file."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from arc2lake.archive import fits
from arc2lake.archive.fits import Header, Unit
from arc2lake.errors import BadFile
from arc2lake.missions import MISSIONS, Mission, Span

# The type of each of a light curve's arrays, and what stands for a missing row.
_TYPES = {"time": ("<f8", np.nan), "quality": ("<i4", 0)}
_FLUX = ("<f4", np.nan)
STRAY = "stray file"
MOST_CLOCK_ERROR = 5.0  # days


class LightCurve(NamedTuple):
    span: Span
    target: int
    channel: int
    data_release: int
    kepmag: float
    ra: float
    dec: float
    teff: float
    logg: float
    crowdsap: float
    flfrcsap: float
    arrays: np.ndarray  # one record of `record_type(span)`


class CbvFile(NamedTuple):
    span: Span
    data_release: int
    channels: dict[int, np.ndarray]  # (M, N) over the whole quarter


class Skipped(NamedTuple):
    kind: str


@cache
def record_type(span: Span) -> np.dtype:
    """One star's arrays, each over the quarter's whole range of cadences."""
    size = len(span.cadences)
    return np.dtype([(name, _TYPES.get(name, _FLUX)[0], size) for name in span.mission.columns])


def other_product(start_of_file: bytes) -> Skipped | None:
    """What the file is, if its first two headers show that it is not for us."""
    units = fits.units(start_of_file)
    whose = _whose(next(units), next(units, None))
    return whose if isinstance(whose, Skipped) else None


def _about_the_star(primary: Unit, first: Unit | None) -> Header:
    """A light curve that lightkurve wrote as a table has all its keywords there."""
    is_bare = not any(key in primary.header for key in ("TELESCOP", *(one.keywords["target"] for one in MISSIONS)))
    return primary.header.followed_by(first.header) if first and is_bare else primary.header


def _whose(primary: Unit, first: Unit | None) -> Mission | Skipped:
    header, columns = _about_the_star(primary, first), first.columns if first else {}
    kinds = {mission: mission.other_kind(header, "VECTOR_1" in columns) for mission in MISSIONS}
    if not (mission := next((mission for mission, kind in kinds.items() if kind is None), None)):
        return Skipped(kinds[MISSIONS[0]] or STRAY)
    if first is None:
        raise BadFile("it is truncated: nothing follows its first header")
    if "RAW_CNTS" in columns or first.header.text("EXTNAME") == "TARGETTABLES":
        return Skipped("pixel file")
    if "SAP_FLUX" in columns or "VECTOR_1" in columns or first.header.text("EXTNAME").startswith("MODOUT"):
        return mission
    return Skipped("light curve with no SAP column" if "TIME" in columns else "other FITS file")


def read(file: bytes) -> LightCurve | CbvFile | Skipped:
    """Raises BadFile, with the cause."""
    units = fits.units(file)
    primary, first = next(units), next(units, None)
    if isinstance(mission := _whose(primary, first), Skipped):
        return mission
    assert first is not None
    if "SAP_FLUX" not in first.columns:
        return _cbv_file(mission, primary.header, chain([first], units))
    light_curve = _light_curve(mission, _about_the_star(primary, first), first)
    for _ in units:  # a download that stopped after the table is still not to be trusted
        pass
    return light_curve


def _light_curve(mission: Mission, primary: Header, unit: Unit) -> LightCurve:
    if missing := [name for name in ("CADENCENO", "TIME") if name not in unit.columns]:
        raise BadFile(f"it has no {missing[0]} column")
    table = unit.table("CADENCENO", *(column for column in mission.columns.values() if column != "TIME"))
    span, flags = _span(mission, primary, table["CADENCENO"]), mission.columns["quality"]
    rows, places = placement(span, table["CADENCENO"], table["SAP_FLUX"])
    table["TIME"] = _times(span, unit, table["CADENCENO"], table["SAP_FLUX"])
    if flags not in table and "QUALITY" in unit.columns:  # lightkurve's name
        table[flags] = unit.table("QUALITY")["QUALITY"]
    if flags in table and table[flags].dtype.kind == "f":
        table[flags] = np.nan_to_num(table[flags])
    arrays = np.empty((), record_type(span))
    with np.errstate(all="ignore"):
        for name, column in mission.columns.items():
            if column not in table or not isinstance(places, slice):
                arrays[name] = _TYPES.get(name, _FLUX)[1]
            if column in table:
                arrays[name][places] = table[column][rows]
    identity = span, mission.target_of(primary), mission.channel_of(primary), _release(primary)
    physical = [primary.number(mission.keywords[name]) for name in ("kepmag", "ra", "dec", "teff", "logg")]
    crowding = [unit.header.number(keyword) for keyword in ("CROWDSAP", "FLFRCSAP")]
    return LightCurve._make([*identity, *physical, *crowding, arrays])


def _times(span: Span, unit: Unit, cadence: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """From the mission's zero. Times are often changed without their header, so cadence numbers have the last word."""
    header, ours = unit.header, span.mission.time_zero
    if unit.columns["TIME"].repeat == 2:
        days, fraction = unit.pair("TIME")
        time = days + (np.nan_to_num(header.number("JDREF")) - ours) + fraction
    else:
        time = unit.table("TIME")["TIME"]
    if (row := next((at for at in range(time.size) if flux[at] and math.isfinite(time[at] + flux[at])), -1)) < 0:
        return time
    stated = sum(filter(math.isfinite, map(header.number, ("BJDREFI", "BJDREFF"))))
    for zero in (stated or ours, ours, 0.0):
        if abs(time[row] + zero - ours - span.time_of(float(cadence[row]))) < MOST_CLOCK_ERROR:
            return time if zero == ours else time.astype(float) + (zero - ours)
    forms = f"{span.mission.time_name}, BJD, nor counted from BJDREFI"
    raise BadFile(f"its TIME at cadence {cadence[row]} is {time[row]}: neither {forms}")


def has_column(file: bytes, name: str) -> bool:
    try:
        return any(name in unit.columns for unit in fits.units(file))
    except BadFile:
        return False


def extra_column(file: bytes, span: Span, name: str) -> np.ndarray | None:
    """One more column of a sound light curve, over the quarter's whole range. None if the file lacks it."""
    table = list(fits.units(file))[1].table("CADENCENO", "SAP_FLUX", name)
    if name not in table:
        return None
    rows, places = placement(span, table["CADENCENO"], table["SAP_FLUX"])
    values = np.full(len(span.cadences), np.nan, "float32")
    values[places] = table[name][rows]
    return values


def _cbv_file(mission: Mission, primary: Header, units: Iterator[Unit]) -> CbvFile:
    channels, span, possible = {}, None, [f"VECTOR_{n + 1}" for n in range(mission.most_vectors)]
    for unit in units:
        table = unit.table("CADENCENO", *possible) if unit.columns else {}
        if not table.get("VECTOR_1", np.empty(0)).size:  # a dead channel has no rows
            continue
        names = possible[: len(table) - 1]
        if set(table) != {"CADENCENO", *names}:
            raise BadFile(f"{unit.header.text('EXTNAME')} lacks CADENCENO or one of its vectors")
        span = span or _span(mission, primary, table["CADENCENO"])
        rows, places = placement(span, table["CADENCENO"], table["VECTOR_1"])
        vectors = np.full((len(names), len(span.cadences)), np.nan, "float32")
        vectors[:, places] = [table[name][rows] for name in names]
        if (channel := mission.channel_of(unit.header)) in channels:
            raise BadFile(f"it holds channel {channel} twice")
        if np.isfinite(vectors).any():
            channels[channel] = vectors
    if span is None or not channels:
        raise BadFile("it holds no basis vectors")
    return CbvFile(span, _release(primary), channels)


def placement(span: Span, cadence: np.ndarray, data: np.ndarray) -> tuple[slice | np.ndarray, slice | np.ndarray]:
    """Which rows to take, and where in the quarter each goes. Rows without data may be padding, with any number."""
    if cadence.dtype == ">i4" and cadence.tobytes() == _as_in_files(span):
        return slice(None), slice(None)
    inside = (cadence >= span.first) & (cadence <= span.last) & (cadence == np.round(cadence))
    has_data = np.isfinite(data) & (inside | (data != 0))
    if (has_data & ~inside).any():
        stray = cadence[has_data & ~inside][0]
        raise BadFile(f"it has data at cadence {stray}, outside {span} ({span.first} to {span.last})")
    numbers, counts = np.unique(cadence[has_data], return_counts=True)
    if (counts > 1).any():
        raise BadFile(f"cadence {numbers[counts > 1][0]} appears twice")
    rows = np.concatenate([np.flatnonzero(has_data), np.flatnonzero(inside & ~has_data)])
    places, first_of_each = np.unique(cadence[rows].astype(int) - span.first, return_index=True)
    return rows[first_of_each], places


@cache
def _as_in_files(span: Span) -> bytes:
    """The CADENCENO column of a whole file."""
    return np.array(span.cadences, ">i4").tobytes()


def _span(mission: Mission, header: Header, cadence: np.ndarray) -> Span:
    if not cadence.size:
        raise BadFile("its table has no rows")
    return mission.span_of(header, np.fmax.reduce(cadence))


def _release(header: Header) -> int:
    if (release := header.integer("DATA_REL", 0)) > 9999:
        raise BadFile(f"DATA_REL {release} is impossible")
    return release
