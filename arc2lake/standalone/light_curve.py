"""Correct one light curve, with no lake and no cluster."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arc2lake import schema
from arc2lake.arguments import instance, whole
from arc2lake.bridge import results
from arc2lake.bridge.stars import instrument_of
from arc2lake.codes import NO_LEVEL, NOISE_ROSE, ROLL_IS_LEFT, Pointing, PriorUsed, Status
from arc2lake.errors import UsageError
from arc2lake.lake import harm
from arc2lake.missions import Product
from arc2lake.science.channel import channel_from
from arc2lake.science.correction import METHOD_VERSION, Method
from arc2lake.science.result import Correction
from arc2lake.science.star import Star
from arc2lake.settings import BY_POSITION, Settings
from arc2lake.standalone import conversion
from arc2lake.version import __version__

MOST_CADENCES = 500_000
MOST_SHARE = 1.5  # the mission's crowding keywords can be a little over 1


def correct_light_curve(
    flux: ArrayLike,
    cbvs: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    cadence: ArrayLike | None = None,
    flux_err: ArrayLike | None = None,
    quality: ArrayLike | None = None,
    pos_corr1: ArrayLike | None = None,
    pos_corr2: ArrayLike | None = None,
    crowdsap: float | None = None,
    flfrcsap: float | None = None,
    target: int | str = 0,
    mission: str | None = None,
    settings: Settings | None = None,
) -> xr.Dataset:
    """Correct one quarter, sector or campaign of one star. The result has the lake's variables, on the same rows.

    Args:
        flux: SAP flux (N,), in which missing values are NaN or masked. Or a lightkurve LightCurve, which then gives
            the other arguments too.
        cbvs: Basis vectors (M, N) on the same rows; or lightkurve's CBVs, or any table with VECTOR_n columns, which
            is joined on CADENCENO. Without them, only jumps and pointing are corrected.
        time: BKJD, BTJD or BJD (N,), or a Time. TESS needs it.
        cadence: Cadence numbers (N,). Without them, gaps are found from `time`; without either, rows are consecutive.
            The result's `cadence` and `event_cadence` then count from the first row.
        flux_err, quality: SAP_FLUX_ERR and the quality flags (N,).
        pos_corr1, pos_corr2: The star's shifts in pixels (N,), by which TESS's jitter and K2's roll are removed.
        crowdsap, flfrcsap: The header's crowding keywords; 1 if not given.
        target: The KIC, TIC or EPIC number, if the settings have masks for particular stars.
        mission: "Kepler", "TESS" or "K2". By default a LightCurve's own; TESS for rows 20, 120, 200 or 600 s apart;
            K2 for long cadences from 2014 on; or else Kepler.
        settings: As for `correct`. There are no other stars to learn from, so `prior="ensemble"`, which is the
            default of TESS and K2, fits the star under the broad prior.
    """
    settings = Settings(cbvs=cbvs is not None) if settings is None else instance(settings, Settings, "settings")
    named = {"time": time, "cadence": cadence, "flux_err": flux_err, "quality": quality}
    named |= {"pos_corr1": pos_corr1, "pos_corr2": pos_corr2}
    stated = named | {
        "crowdsap": crowdsap,
        "flfrcsap": flfrcsap,
        "target": whole(target, "target") or None,
        "mission": mission,
    }
    known: dict[str, Any] = conversion.from_light_curve(flux) if conversion.is_light_curve(flux) else {"flux": flux}
    known |= {name: value for name, value in stated.items() if value is not None}

    product = conversion.product_of(known, target)
    if (pos_corr1 is not None or pos_corr2 is not None) and not product.trends.motion:
        raise UsageError(f"{product.mission}'s light curves are not corrected for pointing: is it of another mission?")
    if (pos_corr1 is None) != (pos_corr2 is None):
        raise UsageError("give both pos_corr1 and pos_corr2")
    columns = _columns(known, product)
    numbers, step = _cadence_numbers(columns, known, product)
    places = numbers - numbers[0]
    star = _star(
        known, {name: _on_grid(values, places) for name, values in columns.items()}, int(numbers[0]), step, product
    )
    _check(settings, product, star, known, has_cbvs=cbvs is not None)
    settings = settings.for_product(product)
    channel = None
    if settings.fits_cbvs and cbvs is not None:
        vectors = conversion.vectors(cbvs, numbers if "cadence" in known else None, known.get("detector", {}), step)
        if vectors.ndim != 2 or vectors.shape[1] != places.size:
            raise UsageError(
                f"cbvs has shape {vectors.shape}, but its last axis must match the {places.size} rows of flux"
            )
        channel = channel_from(_on_grid(vectors, places), settings.vectors, star.bins)

    result = Method(settings.for_stars([star])).correct(star, channel)
    _warn_of_harm(result, product)
    dataset = _as_dataset(star, result, numbers, columns["time"], settings.vectors, product)
    if "cadence" not in known:
        for name in ("cadence", "event_cadence"):
            dataset[name].attrs["long_name"] = "cadences since the first row; not CADENCENO"
    return dataset


def _columns(known: dict[str, Any], product: Product) -> dict[str, np.ndarray]:
    flux = conversion.floats(known["flux"], "flux")
    if flux.ndim != 1 or not flux.size:
        raise UsageError(f"flux must be one curve, not an array of shape {flux.shape}")
    columns = {"flux": flux}
    for name in ("time", "cadence", "flux_err", "quality", "pdc", *schema.POSITIONS):
        values = known.get(name, np.full(flux.size, np.nan))
        columns[name] = (
            conversion.on_clock(values, product.telescope) if name == "time" else conversion.floats(values, name)
        )
        if columns[name].shape != flux.shape:
            raise UsageError(f"{name} has shape {columns[name].shape}, but must match the {flux.size} rows of flux")
    return columns


def _cadence_numbers(
    columns: dict[str, np.ndarray], known: dict[str, Any], product: Product
) -> tuple[np.ndarray, float]:
    """And the days from one to the next."""
    stated = np.nan_to_num(columns["cadence"]).astype(int) if "cadence" in known else None
    is_counted = stated is not None and (np.diff(stated) > 0).all()  # binning makes nonsense of them
    step = conversion.cadence_days(product, columns["time"], stated if is_counted else None)
    numbers = conversion.cadences_from(columns["time"], step) if stated is None else stated
    if (np.diff(numbers) < 1).any() or numbers[-1] - numbers[0] >= MOST_CADENCES:
        rows = f"{conversion.cadences_of(product)} of one {product.span_word}"
        raise UsageError(f"the rows must be {rows}, in order and each once")
    if (numbers[-1] - numbers[0]) * step > product.usual_most_days:
        usual = f"any {product.span_word}" if product.fixed_spans else f"most {product.span_word}s"
        warnings.warn(f"the light curve is longer than {usual}, but is taken for one", stacklevel=3)
    return numbers, step


def _on_grid(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    grid = np.full((*array.shape[:-1], places[-1] + 1), np.nan)
    grid[..., places] = array
    return grid


def _star(
    known: dict[str, Any], grids: dict[str, np.ndarray], first_cadence: int, step: float, product: Product
) -> Star:
    return Star(
        target=known.get("target", 0),
        first_cadence=first_cadence,
        cadence_days=step,
        time=grids["time"] if "time" in known else np.arange(grids["time"].size) * step,
        flux=grids["flux"],
        flux_err=grids["flux_err"],
        pdc_flux=grids["pdc"],
        quality=np.nan_to_num(grids["quality"]).astype("int32"),
        crowdsap=_share(known.get("crowdsap", 1.0), "crowdsap"),
        flfrcsap=_share(known.get("flfrcsap", 1.0), "flfrcsap"),
        ra=known.get("ra", math.nan),
        dec=known.get("dec", math.nan),
        instrument=instrument_of(product),
        column_shift=grids["pos_corr1"],
        row_shift=grids["pos_corr2"],
    )


def _share(value: Any, name: str) -> float:
    share = conversion.floats(value, name)
    if share.size != 1 or share < 0 or share > MOST_SHARE:
        raise UsageError(f"{name} must be a share between 0 and 1, not {value!r:.40}")
    return share.item() if share > 0 else 1.0


def _warn_of_harm(result: Correction, product: Product) -> None:
    if result.status != Status.OK:
        warnings.warn(f"the light curve has no corrected flux: {result.status.name.lower()}", stacklevel=3)
    if harm.lacks_level(result.status, result.range):
        warnings.warn(f"{NO_LEVEL}, so its metrics in ppm are NaN", stacklevel=3)
    if product.trends.motion == "roll" and result.pointing_status > Pointing.REMOVED:
        warnings.warn(f"{ROLL_IS_LEFT}: see pos_corr1 and pos_corr2", stacklevel=3)
    if result.noise_rose:
        remedy = "Settings(prior='ensemble')" if result.prior == PriorUsed.PAPER else "a lower max_cbvs"
        warnings.warn(f"noise_rose: {NOISE_ROSE}. Compare flux with jump_flux, and try {remedy}.", stacklevel=3)


def _as_dataset(
    star: Star, result: Correction, numbers: np.ndarray, time: np.ndarray, vectors: int, product: Product
) -> xr.Dataset:
    variables: dict[str, Any] = {}
    table = schema.named(schema.RESULT, product)
    for name, variable in schema.per_star(table).items():
        data = np.asarray(getattr(result, name))
        data = data[numbers - numbers[0]] if variable.dims == schema.CUBE else data
        variables[name] = variable.dims[1:], data, variable.attributes
    events = results.event_table(table, results.event_rows(star, result.events))
    variables |= {name: (table[name].dims, values, table[name].attributes) for name, values in events.items()}
    coordinates = {"cadence": numbers, "time": ("cadence", time), **results.axes(vectors)}
    return xr.Dataset(variables, coordinates, {"arc2lake_version": __version__, "method_version": METHOD_VERSION})


def _check(asked: Settings, product: Product, star: Star, known: dict[str, Any], *, has_cbvs: bool) -> None:
    """A setting that could not take effect must not be dropped in silence."""
    if asked.derive_cbvs:
        raise UsageError("derived CBVs need a lake of stars")
    settings = asked.for_product(product)
    earliest, latest = product.telescope.plausible_times
    targets = {mask.target for masks in (settings.ephemerides, settings.exclude) for mask in masks}
    is_on_clock = "time" not in known or ((star.time > earliest) & (star.time < latest)).any()
    starts_at_zero = "time" in known and earliest < product.usual_most_days and (np.abs(star.time) < 1).any()
    clocks = f"{product.telescope.time_name} or full BJD, not MJD or days from the start"
    needs_cbvs = product.trends.needs_cbvs or settings.n_cbv
    needs = {
        "detrending needs cbvs, or Settings(cbvs=False)": settings.fits_cbvs and needs_cbvs and not has_cbvs,
        "ephemerides need time": settings.ephemerides and "time" not in known,
        f"ephemerides need time in {clocks}": settings.ephemerides and (starts_at_zero or not is_on_clock),
        "excluded ranges need cadence": settings.exclude and "cadence" not in known,
        "a quality mask needs quality": asked.quality_mask and "quality" not in known,
        "masks for particular stars need target": not star.target and targets - {0},
        "ephemerides by position need a LightCurve with RA_OBJ and DEC_OBJ": BY_POSITION in targets
        and "ra" not in known,
    }
    if unmet := [need for need, is_unmet in needs.items() if is_unmet]:
        raise UsageError("; ".join(unmet))
    if skipped := settings.skipped_rows_of([star], product.catalog):
        warnings.warn(f"not masked, because its row of the table was skipped: {skipped[0]}", stacklevel=3)
