"""One star across quarters."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.analysis.datasets import with_raw
from arc2lake.analysis.saving import savable
from arc2lake.arguments import whole
from arc2lake.codes import Status
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike

_CURVES = ("flux", "flux_err", "jump_flux", "sap_flux", "sap_flux_err", "pdcsap_flux")


def locate(lake: Lake, name: str, target: int, quarters: Collection[int] | None) -> list[tuple[Group, xr.Dataset]]:
    """The star's row, not yet read, in each quarter of the run that has it."""
    target = whole(target, "target")
    opened = [(run, with_raw(run, chunked=False)) for run in runs.finished(lake, name, quarters)]
    if found := [(run, quarter.sel(target=target)) for run, quarter in opened if target in quarter.indexes["target"]]:
        return found
    raise unknown_stars(lake, [target], {run.span.number: quarter["target"].values for run, quarter in opened})


def unknown_stars(lake: Lake, wanted: list[int], held: dict[int, np.ndarray]) -> Arc2LakeError:
    targets = np.unique(np.concatenate(list(held.values())))
    nearest = np.sort(targets[np.argsort(np.abs(targets - float(wanted[0])))[:6]])
    return Arc2LakeError(
        f"{lake.root} has no KIC {listing(wanted)} in quarter {listing(held, 18)}. "
        f"It has {targets.size:,} stars there; the nearest numbers are {listing(nearest)}."
    )


def warn_if_uncorrected(star: xr.Dataset) -> None:
    if (status := Status(int(star["status"]))) != Status.OK:
        warnings.warn(
            f"KIC {int(star['target'])} has no corrected flux in Q{star.attrs['quarter']}: {status.name.lower()}",
            stacklevel=3,
        )


def open_star(
    lake: PathLike,
    target: int,
    *,
    name: str = DEFAULT_NAME,
    quarters: Collection[int] | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """One star's light curves along `cadence`, over all its quarters. Only its own chunks are ever read.

    Args:
        normalize: Stitch the quarters, by dividing each curve by its median in each. Otherwise, keep e-/s.
    """
    found = locate(Lake.open(lake, storage_options), name, target, quarters)
    return savable(stitch([star for _, star in found], normalize))


def stitch(quarters: list[xr.Dataset], normalize: bool) -> xr.Dataset:
    parts = []
    for star in quarters:
        warn_if_uncorrected(star)
        part = star[[*_CURVES, "time", "quality"]].reset_coords(drop=True).drop_encoding().chunk(cadence=-1)
        if normalize:
            scales = {name: name.removesuffix("_err") for name in _CURVES}
            part = part.assign({name: _normalized(part[name], part[by], name == by) for name, by in scales.items()})
        parts.append(part.assign_coords(quarter=("cadence", np.full(part.sizes["cadence"], star.attrs["quarter"]))))
    stitched = xr.concat(parts, "cadence").set_coords("time").drop_attrs(deep=False)
    first, place = quarters[0], {name: float(quarters[0][name]) for name in ("kepmag", "ra", "dec")}
    channels = sorted({int(star["channel"]) for star in quarters})
    return stitched.assign_attrs(target=int(first["target"]), **place, channels=channels)


def _normalized(curve: xr.DataArray, scale: xr.DataArray, is_flux: bool) -> xr.DataArray:
    """A negative median must not turn transits into flares."""

    def divide(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        finite = reference[np.isfinite(reference)].astype(float)
        level = (np.median(finite) if finite.size else 0.0) or np.nan
        return np.asarray(
            (values.astype(float) - level) / abs(level) + 1 if is_flux else values.astype(float) / abs(level)
        )

    relative: xr.DataArray = xr.apply_ufunc(
        divide, curve, scale, dask="parallelized", output_dtypes=[float], keep_attrs=False
    )
    return relative.assign_attrs(units="1", long_name=f"{curve.attrs['long_name']}, over the quarter's median")


def to_lightkurve(
    lake: PathLike,
    target: int,
    *,
    name: str = DEFAULT_NAME,
    quarters: Collection[int] | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> Any:
    """`open_star` as a `lightkurve.KeplerLightCurve` whose flux is ours. Needs the `lightkurve` extra."""
    try:
        import lightkurve
    except ImportError:
        raise Arc2LakeError("this needs lightkurve: pip install lightkurve") from None
    from astropy import units
    from astropy.time import Time

    star = open_star(
        lake, target, name=name, quarters=quarters, normalize=normalize, storage_options=storage_options
    ).load()
    star = star.isel(cadence=np.isfinite(star["time"].values))
    target, channels, quarter = star.attrs["target"], star.attrs["channels"], np.unique(star["quarter"]).tolist()
    unit = units.dimensionless_unscaled if normalize else units.electron / units.s
    curve = lightkurve.KeplerLightCurve(
        time=Time(star["time"].values, format="bkjd", scale="tdb"),
        flux=star["flux"].values * unit,
        flux_err=star["flux_err"].values * unit,
        meta={
            "TARGETID": target,
            "KEPLERID": target,
            "LABEL": f"KIC {target}",
            "MISSION": "Kepler",
            "NORMALIZED": normalize,
            "RA": star.attrs["ra"] if np.isfinite(star.attrs["ra"]) else None,
            "DEC": star.attrs["dec"] if np.isfinite(star.attrs["dec"]) else None,
            "CHANNEL": channels[0] if len(channels) == 1 else None,
            "QUARTER": quarter[0] if len(quarter) == 1 else None,
        },
    )
    for column in ("sap_flux", "sap_flux_err", "jump_flux", "pdcsap_flux"):
        curve[column] = star[column].values * unit
    curve["cadenceno"], curve["quality"], curve["quarter"] = (
        star[column].values for column in ("cadence", "quality", "quarter")
    )
    for column in ("centroid_col", "centroid_row"):  # the lake has none, but `to_fits` needs them
        curve[column] = np.full(len(curve), np.nan) * units.pix
    return curve
