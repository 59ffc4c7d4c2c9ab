"""Stars across quarters, sectors or campaigns."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.analysis import batches, stitching
from arc2lake.analysis.choosing import Numbers
from arc2lake.analysis.finding import Finder, Located
from arc2lake.arguments import target_of
from arc2lake.errors import Arc2LakeError
from arc2lake.lake.contents import Contents
from arc2lake.lake.index.curves import VARIABLES
from arc2lake.lake.store import Lake
from arc2lake.missions import DEFAULT_PRODUCT, product_called
from arc2lake.schema import FLUX
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike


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
    joined: bool = False,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open one star's light curve, over all its quarters, sectors or campaigns.

    Only the parts of the lake that hold the star are read. You get a warning if the star could not be corrected, or if
    it is `suspect`.

    Args:
        lake: The path or URL of the lake.
        target: The KIC, TIC or EPIC number of the star. If the lake has that number from two missions, name the
            catalogue too, as in "TIC 757076".
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: The cadence length in seconds. By default each TESS sector gives 120 s if it has that, and otherwise
            its shortest. Kepler gives its short cadence if this is 60, or if the star has no long cadence.
        author: The pipeline: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that
            arc2lake measured. By default it is the first of these that is there.
        normalize: Whether to divide each quarter, sector or campaign by its own median. That removes whatever is slower
            than one of them, and can make false periods. If false, fluxes stay in electrons per second.
        joined: Whether to join the quarters, sectors or campaigns with one fit, which keeps the star's slow changes.
            `normalize` then divides the corrected flux and its errors by one median, that of the whole curve.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset along `cadence`, with `time` (BKJD or BTJD) and `quarter`, `sector` or `campaign` as
        coordinates, and for TESS also `exptime`. `flux` is the corrected flux, `flux_err` its independent noise, and
        `trend_err` the uncertainty of what was removed, which neighbouring cadences share. They are NaN in gaps. It
        also has `sap_flux`, `sap_flux_err`, `pdcsap_flux`, `jump_flux` and `quality`. TESS and K2 add the positions
        `pos_corr1` and `pos_corr2`, and `pointing`, which is what the star's motion did. The attributes give the star's
        number, magnitude and position. A joined star is in memory, and also has `suspect` and `suspect_reasons`. Only
        its `flux`, `flux_err` and `trend_err` are joined.

    Example:
        >>> star = arc2lake.open_star("demo.zarr", 900000001)
        >>> time, flux = star["time"].values, star["flux"].values
        >>> round(float(star["flux"].compute().median()), 6)
        1.0
    """
    spans = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    star = Finder.of(Contents(Lake.open(lake, storage_options)), name, **spans).one(target_of(target))
    if joined:
        return in_memory([star], normalize, joined)[0]
    for caution in stitching.cautions(star, normalize):
        warnings.warn(caution, stacklevel=2)
    return stitching.lazily(star.parts, normalize)


def open_stars(
    lake: PathLike,
    targets: Collection[int | str],
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    normalize: bool = True,
    joined: bool = False,
    storage_options: Options | None = None,
) -> dict[int, xr.Dataset]:
    """Read several stars into memory at once, which is faster than calling `open_star` for each.

    A star that is absent, or that is in an unfinished quarter, sector or campaign, is left out with a warning. It is an
    error if that leaves none. For more stars than fit in memory, use `map_stars`.

    Args:
        lake: The path or URL of the lake.
        targets: The stars, as numbers or as text such as "TIC 38846515".
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: The cadence length in seconds. By default each TESS sector gives 120 s if it has that, and otherwise
            its shortest. Kepler gives its short cadence if this is 60, or if the star has no long cadence.
        author: The pipeline: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that
            arc2lake measured. By default it is the first of these that is there.
        normalize: Whether to divide each quarter, sector or campaign by its own median. That removes whatever is slower
            than one of them, and can make false periods. If false, fluxes stay in electrons per second.
        joined: Whether to join the quarters, sectors or campaigns with one fit, which keeps the star's slow changes.
            `normalize` then divides the corrected flux and its errors by one median, that of the whole curve.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A dictionary from each star's number to the Dataset that `open_star` gives for it.

    Example:
        >>> stars = arc2lake.open_stars("demo.zarr", [900000001, 900000002])
        >>> list(stars)
        [900000001, 900000002]
    """
    spans = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    finder = Finder.of(Contents(Lake.open(lake, storage_options)), name, **spans)
    stars = finder.several(finder.among(targets))
    return dict(zip((star.number for star in stars), in_memory(stars, normalize, joined), strict=True))


def read(stars: Sequence[stitching.Parts], normalize: bool, joined: bool) -> Iterator[tuple[xr.Dataset, list[str]]]:
    """Each star in turn, with any warnings that only reading it could give."""
    if not joined:
        return ((star, []) for star in batches.read(stars, normalize))
    from arc2lake.analysis import joining  # which imports numba

    return joining.read(stars, normalize)


def in_memory(stars: Sequence[Located], normalize: bool, joined: bool) -> list[xr.Dataset]:
    """With each of their warnings once."""
    found = list(read([star.parts for star in stars], normalize, joined))
    known = (text for star in stars for text in stitching.cautions(star, normalize, joined))
    for caution in dict.fromkeys(chain(known, *(cautions for _, cautions in found))):
        warnings.warn(caution, stacklevel=3)
    return [dataset for dataset, _ in found]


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
    joined: bool = False,
    storage_options: Options | None = None,
) -> Any:
    """Read one star from a lake as a lightkurve object.

    This needs the package lightkurve.

    Args:
        lake: The path or URL of the lake.
        target: The KIC, TIC or EPIC number of the star. If the lake has that number from two missions, name the
            catalogue too, as in "TIC 757076".
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: The cadence length in seconds. By default each TESS sector gives 120 s if it has that, and otherwise
            its shortest. Kepler gives its short cadence if this is 60, or if the star has no long cadence.
        author: The pipeline: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that
            arc2lake measured. By default it is the first of these that is there.
        normalize: Whether to divide each quarter, sector or campaign by its own median. That removes whatever is slower
            than one of them, and can make false periods. If false, fluxes stay in electrons per second.
        joined: Whether to join the quarters, sectors or campaigns with one fit, which keeps the star's slow changes.
            `normalize` then divides the corrected flux and its errors by one median, that of the whole curve.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A `KeplerLightCurve` or `TessLightCurve` whose `flux` is the corrected flux. The other curves of `open_star` are
        further columns. Cadences without a time are left out. A joined curve has `SUSPECT` and `SUSPECT_REASONS` in its
        `meta`.

    Example:
        >>> curve = arc2lake.to_lightkurve("demo.zarr", 900000001)
        >>> folded = curve.remove_nans().fold(period=3.5)
    """
    try:
        import lightkurve
    except ImportError:
        raise Arc2LakeError("to_lightkurve needs the package lightkurve: pip install lightkurve") from None
    from astropy import units
    from astropy.time import Time

    spans: dict[str, Any] = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime}
    spans |= {"author": author, "joined": joined}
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
    meta |= {str(name).upper(): value.item() for name, value in star.items() if not value.dims}
    unit = units.dimensionless_unscaled if is_relative else units.electron / units.s
    curve = getattr(lightkurve, telescope.lightkurve_class)(
        time=Time(star["time"].values, format=telescope.time_name.lower(), scale="tdb"),
        flux=star["flux"].values * unit,
        flux_err=star["flux_err"].values * unit,
        meta=meta,
    )
    others = [str(name) for name, one in star.items() if one.dims and name not in ("flux", "flux_err", "quality")]
    for column in sorted(others, key=lambda name: not name.startswith("sap_")):
        stored = VARIABLES[column].units
        curve[column] = star[column].values * (unit if stored == FLUX else units.Unit(stored))
    curve["cadenceno"] = star["cadence"].values
    for column in (column for column in ("quality", word, "exptime") if column in star.variables):
        curve[column] = star[column].values
    for column in ("centroid_col", "centroid_row"):  # the lake has none, but `to_fits` needs them
        curve[column] = np.full(len(curve), np.nan) * units.pix
    return curve
