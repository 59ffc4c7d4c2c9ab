"""Correct one light curve, with no lake and no cluster."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arc2lake import schema
from arc2lake.arguments import instance, whole
from arc2lake.bridge import results
from arc2lake.codes import NO_LEVEL, NOISE_ROSE, ROLL_IS_LEFT, PriorUsed, Status
from arc2lake.errors import UsageError, listing
from arc2lake.lake import harm
from arc2lake.science.correction import METHOD_VERSION, Method
from arc2lake.science.result import Correction
from arc2lake.science.star import Star
from arc2lake.settings import BY_POSITION, Settings
from arc2lake.settings.masks import TOO_SHORT, is_too_short
from arc2lake.standalone import conversion, matching
from arc2lake.standalone.curve import Curve
from arc2lake.version import __version__

_OF_A_COLLECTION = ("target", "mission", "ra", "dec")


def correct_light_curve(
    flux: ArrayLike,
    cbvs: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    cadence: ArrayLike | None = None,
    flux_err: ArrayLike | None = None,
    quality: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    pos_corr1: ArrayLike | None = None,
    pos_corr2: ArrayLike | None = None,
    crowdsap: float | None = None,
    flfrcsap: float | None = None,
    ra: float | None = None,
    dec: float | None = None,
    target: int | str = 0,
    mission: str | None = None,
    settings: Settings | None = None,
) -> Any:
    """Correct one quarter, sector or campaign of one star, or each light curve of a collection.

    Args:
        flux: SAP flux (N,), in which missing values are NaN or masked. Or a lightkurve LightCurve, which then gives
            the other arguments too. Or a LightCurveCollection, or a list of LightCurves.
        cbvs: Basis vectors (M, N) on the same rows; or lightkurve's CBVs, or any table with VECTOR_n columns, which
            is matched by cadence number or by time. Or a list of these, such as single-scale and spike vectors, or
            the sets for every curve of a collection. Without them, only jumps and pointing are corrected.
        time: BKJD, BTJD or BJD (N,), or a Time. TESS and Kepler's short cadence need it.
        cadence: Cadence numbers (N,). Without them, or if they contradict `time`, gaps are found from `time`; without
            either, rows are consecutive. The result's `cadence` and `event_cadence` then count from the first row.
        flux_err: SAP_FLUX_ERR (N,).
        quality: The quality flags (N,), which TESS and K2 need. Pass 0 if the flagged cadences are already removed.
        mask: Booleans (N,) that are True for the cadences to protect, as `create_transit_mask` returns them. Those
            are kept out of the fits, and are still corrected. For a collection, give a list with one for each curve.
        pos_corr1, pos_corr2: The star's shifts in pixels (N,), by which TESS's jitter and K2's roll are removed.
        crowdsap, flfrcsap: The header's crowding keywords; 1 if not given.
        ra, dec: The star's position in degrees, by which its times are matched to the spacecraft's.
        target: The KIC, TIC or EPIC number, if the settings have masks for particular stars.
        mission: "Kepler", "TESS" or "K2". By default a LightCurve's own; TESS for rows 20, 120, 200 or 600 s apart;
            K2 for long cadences from 2014 on; or else Kepler.
        settings: As for `correct`. There are no other stars to learn from, so `prior="ensemble"`, which is the
            default of TESS and K2, fits the star under the broad prior.

    Returns:
        An xarray Dataset with the lake's variables, on the same rows. For a collection, a list of them in its order.
    """
    if settings is not None:
        instance(settings, Settings, "settings")
    stated = {"time": time, "cadence": cadence, "flux_err": flux_err, "quality": quality}
    stated |= {"pos_corr1": pos_corr1, "pos_corr2": pos_corr2, "crowdsap": crowdsap, "flfrcsap": flfrcsap}
    stated |= {"ra": ra, "dec": dec, "target": whole(target, "target") or None, "mission": mission}
    stated = {name: value for name, value in stated.items() if value is not None}
    if settings and not settings.fits_cbvs:
        cbvs = None

    if (members := conversion.curves_in(flux)) is None:
        curve = _curve(flux, stated, target)
        return _corrected(curve, matching.for_one(curve, cbvs), mask, settings)
    if of_one_curve := [name for name in stated if name not in _OF_A_COLLECTION]:
        raise UsageError(f"{listing(of_one_curve)} cannot be given for a collection, whose curves each have their own")
    curves = [_curve(member, stated, target) for member in members]
    work = zip(curves, matching.for_each(curves, cbvs), _masks(mask, curves), strict=True)
    return [_corrected(curve, matches, own_mask, settings) for curve, matches, own_mask in work]


def _curve(flux: Any, stated: dict[str, Any], target: int | str) -> Curve:
    known = (conversion.from_light_curve(flux) if conversion.is_light_curve(flux) else {"flux": flux}) | stated
    product = conversion.product_of(known, target)
    positions = stated.keys() & set(schema.POSITIONS)
    if positions and not product.trends.motion:
        raise UsageError(f"{product.mission}'s light curves are not corrected for pointing: is it of another mission?")
    if len(positions) == 1:
        raise UsageError("give both pos_corr1 and pos_corr2")
    return Curve.of(known, product)


def _masks(mask: Any, curves: list[Curve]) -> list[Any]:
    if mask is None:
        return [None] * len(curves)
    if not isinstance(mask, list | tuple) or len(mask) != len(curves):
        raise UsageError(f"mask must be a list of {len(curves)} arrays, one for each curve of the collection")
    return list(mask)


def _corrected(curve: Curve, matches: list[matching.Match], mask: Any, asked: Settings | None) -> xr.Dataset:
    asked = asked or Settings(cbvs=bool(matches))
    star = curve.star(mask)
    _check(asked, curve, star, has_cbvs=bool(matches))
    settings = asked.for_product(curve.product)
    channel, sets = matching.channel_of(matches, settings.vectors, star.bins)
    method = Method(settings.for_stars([star]), sets)
    result = method.correct(star, channel)
    _warn_of_harm(result, curve)
    return _as_dataset(curve, star, result, method.most_vectors)


def _warn_of_harm(result: Correction, curve: Curve) -> None:
    causes = []
    if harm.lacks_level(result.status, result.range):
        causes.append(f"{NO_LEVEL}, so its metrics in ppm are NaN")
    if harm.has_roll_left(curve.product, result.pointing_status):
        causes.append(f"{ROLL_IS_LEFT}: see pos_corr1 and pos_corr2")
    if result.noise_rose:
        remedy = "Settings(prior='ensemble')" if result.prior == PriorUsed.PAPER else "a lower max_cbvs"
        causes.append(f"noise_rose: {NOISE_ROSE}. Compare flux with jump_flux, and try {remedy}.")
    if result.status != Status.OK:
        causes.append(f"it has no corrected flux: {Status(result.status).name.lower()}")
    for cause in causes:
        warnings.warn(f"{curve}: {cause}", stacklevel=4)


def _as_dataset(curve: Curve, star: Star, result: Correction, vectors: int) -> xr.Dataset:
    variables: dict[str, Any] = {}
    table = schema.named(schema.RESULT, curve.product)
    for name, variable in schema.per_star(table).items():
        data = np.asarray(getattr(result, name))
        data = data[curve.places] if variable.dims == schema.CUBE else data
        variables[name] = variable.dims[1:], data, variable.attributes
    events = results.event_table(table, results.event_rows(star, result.events))
    variables |= {name: (table[name].dims, values, table[name].attributes) for name, values in events.items()}
    coordinates = {
        "cadence": curve.numbering.numbers,
        "time": ("cadence", curve.columns["time"]),
        **results.axes(vectors),
    }
    attributes = {"arc2lake_version": __version__, "method_version": METHOD_VERSION}
    attributes |= {key.lower(): number for key, number in curve.known.get("detector", {}).items()}
    attributes |= {"flux_column": curve.known["flux_column"]} if "flux_column" in curve.known else {}
    dataset = xr.Dataset(variables, coordinates, attributes)
    for name in () if curve.numbering.is_stated else ("cadence", "event_cadence"):
        dataset[name].attrs["long_name"] = "cadences since the first row; not CADENCENO"
    return dataset


def _check(asked: Settings, curve: Curve, star: Star, *, has_cbvs: bool) -> None:
    """A setting that could not take effect must not be dropped in silence."""
    if asked.derive_cbvs:
        raise UsageError("derived CBVs need a lake of stars")
    product = curve.product
    known = curve.known
    settings = asked.for_product(product)
    earliest = product.telescope.plausible_times[0]
    targets = {mask.target for masks in (settings.ephemerides, settings.exclude) for mask in masks}
    is_on_clock = "time" not in known or conversion.is_on_clock(star.time, product.telescope).any()
    starts_at_zero = "time" in known and earliest < product.usual_most_days and (np.abs(star.time) < 1).any()
    clocks = f"{product.telescope.time_name} or full BJD, not MJD or days from the start"
    needs_cbvs = product.trends.needs_cbvs or settings.n_cbv
    needs = {
        "detrending needs cbvs, or Settings(cbvs=False)": settings.fits_cbvs and needs_cbvs and not has_cbvs,
        "ephemerides need time": settings.ephemerides and "time" not in known,
        f"ephemerides need time in {clocks}": settings.ephemerides and (starts_at_zero or not is_on_clock),
        "excluded ranges need cadence": settings.exclude and not curve.numbering.is_stated,
        "a quality mask needs quality": asked.quality_mask and "quality" not in known,
        "masks for particular stars need target": not star.target and targets - {0},
        "ephemerides by position need ra and dec, or a LightCurve with RA_OBJ and DEC_OBJ": BY_POSITION in targets
        and "ra" not in known,
    }
    if unmet := [need for need, is_unmet in needs.items() if is_unmet]:
        raise UsageError("; ".join(unmet))
    for doubt in _doubts(asked, settings, curve, star):
        warnings.warn(doubt, stacklevel=4)


def _doubts(asked: Settings, settings: Settings, curve: Curve, star: Star) -> Iterator[str]:
    """`settings` are those that were `asked` for, as they apply to the curve's product."""
    product = curve.product
    if int(settings.quality_mask) & product.telescope.no_flux_bits and np.isnan(curve.columns["quality"]).all():
        yield (
            f"{product.mission} needs quality: its SAP flux has values on flagged cadences that are not the star's, "
            "and they spoil the fit of the others. If you have already removed those, pass quality=0"
        )
    own = settings.for_stars([star]).ephemerides
    if skipped := settings.skipped_rows_of([star], product.catalog):
        yield f"not masked, because its row of the table was skipped: {skipped[0]}"
    elif asked.ephemerides and not own:
        yield f"none of the {len(asked.ephemerides):,} ephemerides is for {product.catalog.star_name(star.target)}"
    if any(map(is_too_short, own)):
        yield TOO_SHORT
