"""One star across quarters, sectors or campaigns."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.analysis.choosing import Numbers, begun, without_repeats
from arc2lake.analysis.datasets import with_raw
from arc2lake.analysis.saving import savable
from arc2lake.arguments import target_of
from arc2lake.codes import NO_LEVEL, NOISE_ROSE, ROLL_IS_LEFT, Status
from arc2lake.errors import Arc2LakeError, listing, number_of
from arc2lake.lake import harm
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.missions import DEFAULT_PRODUCT, Span, product_called
from arc2lake.schema import POSITIONS
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike

_CURVES = ("flux", "flux_err", "jump_flux", "sap_flux", "sap_flux_err", "pdcsap_flux")
StarInSpan = tuple[Group, xr.Dataset]  # a run's group, and one star's row of it


def locate(lake: Lake, name: str, target: int | str, **spans: Any) -> list[StarInSpan]:
    """The star's row, not yet read, in each of a run's groups that has it. `spans` are as for `begun`."""
    wanted = target_of(target)
    number = wanted.number
    opened: dict[Span, StarInSpan] = {}
    for with_unasked in (False, True):  # a star with no long cadence gives its short cadence
        groups = begun(lake, name, with_unasked=with_unasked, **spans)
        if possible := [group for group in groups if wanted.may_be_in(group.span.catalog) and group.span not in opened]:
            opened |= {run.span: (run, with_raw(run, chunked=False)) for run in runs.finished(possible)}
        if having := [run for run, stars in opened.values() if number in stars.indexes["target"]]:
            break
    if not opened:
        raise Arc2LakeError(f"{lake.root} has no {target} in {listing((one.span for one in groups), 18)}")
    if not having:
        raise unknown_stars([number], [run for run, _ in opened.values()])
    if len(names := sorted({repr(run.span.catalog.star_name(number)) for run in having})) > 1:
        raise Arc2LakeError(f"{number} is two stars in {lake.root}: write {' or '.join(names)}")
    return [(run, opened[run.span][1].sel(target=number)) for run in without_repeats(having)]


def unknown_stars(wanted: list[int], groups: list[Group]) -> Arc2LakeError:
    targets = np.unique(np.concatenate([read_array(run, "target") for run in groups]))
    nearest = np.sort(targets[np.argsort(np.abs(targets - float(wanted[0])))[:6]])
    products = dict.fromkeys(product_called(run.span.product.mission) for run in groups)
    catalogs = " or ".join(dict.fromkeys(one.catalog.name for one in products))
    observations = sorted({run.span.observation for run in groups})
    places = (
        f"{one.span_word} {listing((number for mission, number in observations if mission == one.mission), 18)}"
        for one in products
    )
    return Arc2LakeError(
        f"{groups[0].lake.root} has no {catalogs} {listing(wanted)} in {' or '.join(places)}. "
        f"It has {number_of(targets.size, 'star')} there; the nearest numbers are {listing(nearest)}."
    )


def warn_if_uncorrected(span: Span, star: xr.Dataset) -> None:
    if (status := Status(int(star["status"]))) != Status.OK:
        name = span.catalog.star_name(int(star["target"]))
        warnings.warn(f"{name} has no corrected flux in {span}: {status.name.lower()}", stacklevel=3)


def open_star(
    lake: PathLike,
    target: int | str,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """One star's light curves along `cadence`, over all its quarters, sectors or campaigns. Only its chunks are read.

    Args:
        target: Its number. Where the lake has that number from two missions, write "TIC 757076" or "KIC 757076".
        exptime: The cadence length in seconds. By default each sector gives 120 s, or else its shortest. Kepler gives
            its short cadence if this is 60, or if the star has no long cadence.
        author: TESS's pipeline: "SPOC", which includes TESS-SPOC, or "QLP". By default it is SPOC if the star has it.
        normalize: Stitch the curves, by dividing each one by its own median. Otherwise, keep e-/s.
    """
    spans = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    found = locate(Lake.open(lake, storage_options), name, target, **spans)
    for run, star in found:
        _warn_of_harm(run.span, star, normalize)
    return savable(stitch(found, normalize))


def _warn_of_harm(span: Span, star: xr.Dataset, normalize: bool) -> None:
    place = f"{span.catalog.star_name(int(star['target']))} in {span}"
    if star["noise_rose"]:
        warnings.warn(f"{place}: {NOISE_ROSE}, so compare flux with jump_flux", stacklevel=3)
    if harm.has_roll_left(span.product, star.get("pointing_status")):
        warnings.warn(f"{place}: {ROLL_IS_LEFT}", stacklevel=3)
    if normalize and harm.lacks_level(star["status"], star["range"]):
        warnings.warn(f"{place}: {NO_LEVEL}, so its median is no scale; pass normalize=False", stacklevel=3)


def stitch(found: list[StarInSpan], normalize: bool) -> xr.Dataset:
    parts = []
    further = [name for name in ("pointing", *POSITIONS) if any(name in star for _, star in found)]
    for span, star in ((run.span, star) for run, star in found):
        warn_if_uncorrected(span, star)
        unknown = {name: xr.full_like(star["flux"], np.nan) for name in further if name not in star}
        part = star.assign(unknown)[[*_CURVES, "time", "quality", *further]]
        part = part.reset_coords(drop=True).drop_encoding().chunk(cadence=-1)
        if normalize:
            scales = {name: name.removesuffix("_err") for name in _CURVES}
            scales |= {"pointing": "flux"} if "pointing" in further else {}
            part = part.assign(
                {name: _normalized(part[name], part[by], name == by, span) for name, by in scales.items()}
            )
        labels = {name: ("cadence", np.full(part.sizes["cadence"], value)) for name, value in span.labels.items()}
        parts.append(part.assign_coords(labels))
    stitched = xr.concat(parts, "cadence").set_coords("time").drop_attrs(deep=False)
    first = found[0][1]
    place = {name: float(first[name]) for name in (span.telescope.magnitude, "ra", "dec")}
    channels = sorted({int(star["channel"]) for _, star in found})
    return stitched.assign_attrs(target=int(first["target"]), **place, channels=channels, **span.product.attributes)


def _normalized(curve: xr.DataArray, scale: xr.DataArray, is_flux: bool, span: Span) -> xr.DataArray:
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
    return relative.assign_attrs(
        units="1", long_name=f"{curve.attrs['long_name']}, over the {span.product.span_word}'s median"
    )


def to_lightkurve(
    lake: PathLike,
    target: int | str,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> Any:
    """`open_star` as lightkurve's `KeplerLightCurve` or `TessLightCurve`, whose flux is ours. It needs lightkurve."""
    try:
        import lightkurve
    except ImportError:
        raise Arc2LakeError("this needs lightkurve: pip install lightkurve") from None
    from astropy import units
    from astropy.time import Time

    spans: dict[str, Any] = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime}
    spans["author"] = author
    star = open_star(lake, target, name=name, normalize=normalize, storage_options=storage_options, **spans).load()
    star = star.isel(cadence=np.isfinite(star["time"].values) & (star["time"].values != 0))
    product = product_called(star.attrs.get("mission", DEFAULT_PRODUCT.mission))
    telescope = product.telescope
    number = star.attrs["target"]
    channels = star.attrs["channels"]
    word = product.span_word
    meta = {"TARGETID": number, product.catalog.keyword: number, "LABEL": product.catalog.star_name(number)}
    is_relative = star["flux"].attrs["units"] == "1"
    meta |= {"MISSION": product.mission, "NORMALIZED": is_relative}
    meta |= {key.upper(): star.attrs[key] for key in ("author", "note") if key in star.attrs}
    meta |= {name.upper(): star.attrs[name] if np.isfinite(star.attrs[name]) else None for name in ("ra", "dec")}
    seen = {"channel": channels, word: np.unique(star[word]).tolist()}
    seen |= {name: list({telescope.detector(one)[name] for one in channels}) for name in telescope.detector(1)}
    meta |= {name.upper(): values[0] if len(values) == 1 else None for name, values in seen.items()}
    unit = units.dimensionless_unscaled if is_relative else units.electron / units.s
    curve = getattr(lightkurve, telescope.lightkurve_class)(
        time=Time(star["time"].values, format=telescope.time_name.lower(), scale="tdb"),
        flux=star["flux"].values * unit,
        flux_err=star["flux_err"].values * unit,
        meta=meta,
    )
    for column in (one for one in ("sap_flux", "sap_flux_err", "jump_flux", "pdcsap_flux", "pointing") if one in star):
        curve[column] = star[column].values * unit
    for column in (column for column in POSITIONS if column in star):
        curve[column] = star[column].values * units.pix
    curve["cadenceno"] = star["cadence"].values
    for column in (column for column in ("quality", word, "exptime") if column in star.variables):
        curve[column] = star[column].values
    for column in ("centroid_col", "centroid_row"):  # the lake has none, but `to_fits` needs them
        curve[column] = np.full(len(curve), np.nan) * units.pix
    return curve
