"""Basis vectors as people hold them: arrays, tables, lightkurve's objects, and lists of any of these."""

import re
from typing import Any, NamedTuple

import numpy as np

from arc2lake.archive.contents import is_marked_invalid
from arc2lake.errors import UsageError
from arc2lake.missions import Telescope
from arc2lake.standalone import conversion
from arc2lake.standalone.cadences import STEP_TOLERANCE

MJD_ZERO = 2400000.5
EARLIEST_MJD = 50_000


class GivenVectors(NamedTuple):
    values: np.ndarray  # (M, n)
    cadence: np.ndarray | None = None
    time: Any = None  # as it was given
    meta: Any = None

    @property
    def has_only_rows(self) -> bool:
        """Whether nothing but its place in a list can say which light curve it is for."""
        return self.cadence is None and self.time is None

    @property
    def kind(self) -> str:
        """Such as "singlescale" or "spike". Empty if it is not stated."""
        meta = self.meta or {}
        named = re.match(r"CBV\.([\w-]+)", str(meta.get("EXTNAME", "")), re.IGNORECASE)
        stated = named[1] if named else f"{meta.get('CBV_TYPE') or ''}{meta.get('BAND') or ''}"
        return stated.lower().replace("-band-", "").replace("-", "")

    def times_on(self, telescope: Telescope) -> np.ndarray:
        """Kepler's files give modified Julian dates. lightkurve replaces missing times with the year 2000."""
        if self.time is None:
            return np.full(self.values.shape[1], np.nan)
        time = conversion.on_clock(self.time, telescope)
        time = np.where(time > EARLIEST_MJD, time + (MJD_ZERO - telescope.time_zero), time)
        is_on_clock = conversion.is_on_clock(time, telescope)
        return np.where(is_on_clock, time, np.nan) if is_on_clock.any() else time

    def refuse_clocks(self, step: float) -> None:
        """A table that was turned into an array may still have its first columns."""
        for number, row in enumerate(self.values if self.has_only_rows else ()):
            row = row[np.isfinite(row)]
            steps = np.diff(row)
            is_clock = steps.size and row[0] > 100 and (steps > 0).all()
            if is_clock and np.isclose(np.median(steps), [1, step], rtol=STEP_TOLERANCE).any():
                raise UsageError(f"row {number} of cbvs holds times or cadence numbers: pass only the vectors")


def sets_in(cbvs: Any) -> list[GivenVectors]:
    """A list of rows is one set. A list of tables, or of arrays that each have several rows, is several."""
    if cbvs is None:
        return []
    if isinstance(cbvs, list | tuple) and any(map(_is_set, cbvs)):
        return [one for part in cbvs for one in sets_in(part)]
    return [_one_set(cbvs)]


def _is_set(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and (_is_set(value[0]) or conversion.floats(value[0], "cbvs").ndim > 0)
    is_table = _is_path(value) or _is_design_matrix(value) or "VECTOR_1" in _columns_of(value)
    return value is None or is_table or getattr(value, "ndim", 0) > 1


def _is_path(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "__fspath__")


def _is_design_matrix(value: Any) -> bool:
    return type(value).__name__ == "DesignMatrix"


def _one_set(cbvs: Any) -> GivenVectors:
    if _is_path(cbvs):
        raise UsageError(
            "cbvs must be vectors, not a path: use lightkurve's load_kepler_cbvs or load_tess_cbvs, or a table"
        )
    if _is_design_matrix(cbvs):
        cbvs = cbvs.df if "VECTOR_1" in cbvs.df else cbvs.values.T
    columns = _columns_of(cbvs)
    if "VECTOR_1" not in columns:
        if (values := np.atleast_2d(conversion.floats(cbvs, "cbvs"))).ndim != 2:
            raise UsageError(f"cbvs has shape {values.shape}, but its last axis must match the rows of flux")
        return GivenVectors(values)
    meta = getattr(cbvs, "meta", None)
    if is_marked_invalid((meta or {}).get("CBVVALID")):
        raise UsageError("the mission has marked these CBVs as invalid: their CBVVALID is false")
    names = sorted((name for name in columns if re.fullmatch(r"VECTOR_\d+", name)), key=lambda name: int(name[7:]))
    return GivenVectors(
        values=np.array([conversion.floats(columns[name], name) for name in names]),
        cadence=conversion.floats(columns["CADENCENO"], "CADENCENO") if "CADENCENO" in columns else None,
        time=columns.get("TIME", columns.get("TIME_MJD")),
        meta=meta,
    )


def _columns_of(table: Any) -> dict[str, Any]:
    """A table's columns by their names in upper case. A DataFrame may have been transposed."""
    if hasattr(table, "to_numpy") and "VECTOR_1" in (str(name).upper() for name in getattr(table, "index", ())):
        table = table.T
    names = getattr(getattr(table, "dtype", None), "names", None) or (table.keys() if hasattr(table, "keys") else ())
    return {str(name).upper(): table[name] for name in names}
