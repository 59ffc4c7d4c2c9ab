"""Tell from a file's content what it is, and read it if it is a Kepler light curve or CBV file."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from arc2lake import mission
from arc2lake.archive import fits
from arc2lake.archive.fits import BadFile, Header, Unit

# The lake's name for each column of a light curve, its type, and what stands for a missing row.
COLUMNS = {
    "time": ("TIME", "<f8", np.nan),
    "sap_flux": ("SAP_FLUX", "<f4", np.nan),
    "sap_flux_err": ("SAP_FLUX_ERR", "<f4", np.nan),
    "pdcsap_flux": ("PDCSAP_FLUX", "<f4", np.nan),
    "quality": ("SAP_QUALITY", "<i4", 0),
}
_VECTORS = [f"VECTOR_{n}" for n in range(1, mission.MOST_VECTORS + 1)]
STRAY = "stray file"
MOST_CLOCK_ERROR = 5.0  # days


class LightCurve(NamedTuple):
    quarter: int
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
    arrays: np.ndarray  # one record of `record_type(quarter)`


class CbvFile(NamedTuple):
    quarter: int
    data_release: int
    channels: dict[int, np.ndarray]  # (M, N) over the whole quarter


class Skipped(NamedTuple):
    kind: str


@cache
def record_type(quarter: int) -> np.dtype:
    """One star's arrays, each over the quarter's whole range of cadences."""
    size = len(mission.QUARTERS[quarter].cadences)
    return np.dtype([(name, dtype, size) for name, (_, dtype, _) in COLUMNS.items()])


def other_product(start_of_file: bytes) -> Skipped | None:
    """What the file is, if its first two headers show that it is not for us."""
    units = fits.units(start_of_file)
    return _other_product(next(units), next(units, None))


def _about_the_star(primary: Unit, first: Unit | None) -> Header:
    """A light curve that lightkurve wrote as a table has all its keywords there."""
    is_bare = "TELESCOP" not in primary.header and "KEPLERID" not in primary.header
    return primary.header.followed_by(first.header) if first and is_bare else primary.header


def _other_product(primary: Unit, first: Unit | None) -> Skipped | None:
    header = _about_the_star(primary, first)
    telescope, columns = header.text("TELESCOP").upper(), first.columns if first else {}
    if telescope == "TESS":
        return Skipped("TESS")
    if header.text("MISSION").upper() == "K2" or header.text("CAMPAIGN") or header.text("OBJECT").startswith("EPIC"):
        return Skipped("K2")
    if telescope != "KEPLER" and (telescope or "KEPLERID" not in header) and "VECTOR_1" not in columns:
        return Skipped("other FITS file")
    if first is None:
        raise BadFile("it is truncated: nothing follows its first header")
    if "RAW_CNTS" in columns or first.header.text("EXTNAME") == "TARGETTABLES":
        return Skipped("pixel file")
    if "short" in header.text("OBSMODE").lower():
        return Skipped("short cadence")
    if "SAP_FLUX" in columns or "VECTOR_1" in columns or first.header.text("EXTNAME").startswith("MODOUT"):
        return None
    return Skipped("light curve with no SAP column" if "TIME" in columns else "other FITS file")


def read(file: bytes) -> LightCurve | CbvFile | Skipped:
    """Raises BadFile, with the cause."""
    units = fits.units(file)
    primary, first = next(units), next(units, None)
    if skipped := _other_product(primary, first):
        return skipped
    assert first is not None
    if "SAP_FLUX" not in first.columns:
        return _cbv_file(primary.header, chain([first], units))
    light_curve = _light_curve(_about_the_star(primary, first), first)
    for _ in units:  # a download that stopped after the table is still not to be trusted
        pass
    return light_curve


def _light_curve(primary: Header, unit: Unit) -> LightCurve:
    table = unit.table("CADENCENO", *(column for column, _, _ in COLUMNS.values() if column != "TIME"))
    if missing := [name for name in ("CADENCENO", "TIME") if name not in unit.columns]:
        raise BadFile(f"it has no {missing[0]} column")
    quarter = _quarter(primary, table["CADENCENO"])
    rows, places = placement(quarter, table["CADENCENO"], table["SAP_FLUX"])
    table["TIME"] = _in_bkjd(unit, table["CADENCENO"], table["SAP_FLUX"])
    if (
        quality := table["SAP_QUALITY"] if "SAP_QUALITY" in table else unit.table("QUALITY").get("QUALITY")
    ) is not None:
        table["SAP_QUALITY"] = np.nan_to_num(quality) if quality.dtype.kind == "f" else quality
    arrays = np.empty((), record_type(quarter))
    with np.errstate(all="ignore"):
        for name, (column, _, fill) in COLUMNS.items():
            if column not in table or not isinstance(places, slice):
                arrays[name] = fill
            if column in table:
                arrays[name][places] = table[column][rows]
    physical = [primary.number(keyword) for keyword in ("KEPMAG", "RA_OBJ", "DEC_OBJ", "TEFF", "LOGG")]
    crowding = [unit.header.number(keyword) for keyword in ("CROWDSAP", "FLFRCSAP")]
    return LightCurve._make(
        [quarter, _target(primary), _channel(primary), _release(primary), *physical, *crowding, arrays]
    )


def _in_bkjd(unit: Unit, cadence: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """The times. They are often changed without their header, so the cadence numbers have the last word."""
    header = unit.header
    if unit.columns["TIME"].repeat == 2:
        days, fraction = unit.pair("TIME")
        time = days + (np.nan_to_num(header.number("JDREF")) - mission.BKJD_ZERO) + fraction
    else:
        time = unit.table("TIME")["TIME"]
    has_data = np.isfinite(time) & np.isfinite(flux) & (flux != 0)
    if not has_data[row := int(has_data.argmax())]:
        return time
    stated = np.nansum([header.number(keyword) for keyword in ("BJDREFI", "BJDREFF")])
    for zero in (stated or mission.BKJD_ZERO, mission.BKJD_ZERO, 0.0):
        if abs(time[row] + zero - mission.BKJD_ZERO - mission.time_of(float(cadence[row]))) < MOST_CLOCK_ERROR:
            return time if zero == mission.BKJD_ZERO else time.astype(float) + (zero - mission.BKJD_ZERO)
    raise BadFile(f"its TIME at cadence {cadence[row]} is {time[row]}: neither BKJD, BJD, nor counted from BJDREFI")


def has_column(file: bytes, name: str) -> bool:
    try:
        return any(name in unit.columns for unit in fits.units(file))
    except BadFile:
        return False


def extra_column(file: bytes, quarter: int, name: str) -> np.ndarray | None:
    """One more column of a sound light curve, over the quarter's whole range. None if the file lacks it."""
    table = list(fits.units(file))[1].table("CADENCENO", "SAP_FLUX", name)
    if name not in table:
        return None
    rows, places = placement(quarter, table["CADENCENO"], table["SAP_FLUX"])
    values = np.full(len(mission.QUARTERS[quarter].cadences), np.nan, "float32")
    values[places] = table[name][rows]
    return values


def _cbv_file(primary: Header, units: Iterator[Unit]) -> CbvFile:
    channels, quarter = {}, None
    for unit in units:
        table = unit.table("CADENCENO", *_VECTORS) if unit.columns else {}
        if not table.get("VECTOR_1", np.empty(0)).size:  # a dead channel has no rows
            continue
        names = _VECTORS[: len(table) - 1]
        if set(table) != {"CADENCENO", *names}:
            raise BadFile(f"{unit.header.text('EXTNAME')} lacks CADENCENO or one of its vectors")
        quarter = _quarter(primary, table["CADENCENO"]) if quarter is None else quarter
        rows, places = placement(quarter, table["CADENCENO"], table["VECTOR_1"])
        vectors = np.full((len(names), len(mission.QUARTERS[quarter].cadences)), np.nan, "float32")
        vectors[:, places] = [table[name][rows] for name in names]
        if (channel := _channel(unit.header)) in channels:
            raise BadFile(f"it holds channel {channel} twice")
        if np.isfinite(vectors).any():
            channels[channel] = vectors
    if quarter is None or not channels:
        raise BadFile("it holds no basis vectors")
    return CbvFile(quarter, _release(primary), channels)


def placement(quarter: int, cadence: np.ndarray, data: np.ndarray) -> tuple[slice | np.ndarray, slice | np.ndarray]:
    """Which rows to take, and where in the quarter each goes. Rows without data may be padding, with any number."""
    span = mission.QUARTERS[quarter]
    if cadence.dtype == ">i4" and cadence.tobytes() == _as_in_files(quarter):
        return slice(None), slice(None)
    inside = (cadence >= span.first) & (cadence <= span.last) & (cadence == np.round(cadence))
    has_data = np.isfinite(data) & (inside | (data != 0))
    if (has_data & ~inside).any():
        stray = cadence[has_data & ~inside][0]
        raise BadFile(f"it has data at cadence {stray}, outside Q{quarter} ({span.first} to {span.last})")
    numbers, counts = np.unique(cadence[has_data], return_counts=True)
    if (counts > 1).any():
        raise BadFile(f"cadence {numbers[counts > 1][0]} appears twice")
    rows = np.concatenate([np.flatnonzero(has_data), np.flatnonzero(inside & ~has_data)])
    places, first_of_each = np.unique(cadence[rows].astype(int) - span.first, return_index=True)
    return rows[first_of_each], places


@cache
def _as_in_files(quarter: int) -> bytes:
    """The CADENCENO column of a whole file."""
    return np.array(mission.QUARTERS[quarter].cadences, ">i4").tobytes()


def _quarter(header: Header, cadence: np.ndarray) -> int:
    if not cadence.size:
        raise BadFile("its table has no rows")
    quarter = header.integer("QUARTER", -1)
    if quarter < 0:
        quarter = next(
            (number for number, span in mission.QUARTERS.items() if span.first <= np.nanmax(cadence) <= span.last), -1
        )
    if quarter not in mission.QUARTERS:
        raise BadFile("it belongs to none of the quarters 0 to 17")
    return quarter


def _target(header: Header) -> int:
    named = re.fullmatch(r"KIC ?(\d{1,15})", header.text("OBJECT"))
    if not (target := header.integer("KEPLERID", int(named[1]) if named else 0)):
        raise BadFile("it names no star: KEPLERID is missing")
    return target


def _channel(header: Header) -> int:
    named = re.fullmatch(r"MODOUT_(\d+)_(\d)", header.text("EXTNAME"))
    module, output = (
        header.integer("MODULE", int(named[1]) if named else 0),
        header.integer("OUTPUT", int(named[2]) if named else 0),
    )
    implied = mission.channel_of(module, output) if module in mission.MODULES and 1 <= output <= 4 else 0
    channel = header.integer("CHANNEL", implied)
    if channel not in mission.CHANNELS:
        raise BadFile("it names none of the channels 1 to 84")
    if implied and implied != channel:
        raise BadFile(f"CHANNEL is {channel}, but module {module} output {output} is channel {implied}")
    return channel


def _release(header: Header) -> int:
    if (release := header.integer("DATA_REL", 0)) > 9999:
        raise BadFile(f"DATA_REL {release} is impossible")
    return release
