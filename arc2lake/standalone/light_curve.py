"""Correct one light curve, with no lake and no cluster."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arc2lake import schema
from arc2lake.arguments import instance, star_number
from arc2lake.bridge import results
from arc2lake.codes import ANY_SUSPICION, NO_LEVEL, UNCOVERED, Status, Suspicion
from arc2lake.errors import UsageError, listing
from arc2lake.lake import harm
from arc2lake.science.correction import METHOD_VERSION, Method
from arc2lake.science.joining.binning import Corrected
from arc2lake.science.star import Channel, Star
from arc2lake.settings import Resolved, Settings
from arc2lake.settings.masks import BY_POSITION, bare_epochs, doubts_of
from arc2lake.standalone import conversion, joining, matching, pixels
from arc2lake.standalone.curve import Curve
from arc2lake.version import __version__

_OF_A_COLLECTION = ("target", "mission", "ra", "dec")
_VERSIONS = {"arc2lake_version": __version__, "method_version": METHOD_VERSION}


class _Done(NamedTuple):
    curve: Curve
    method: Method
    star: Star
    channel: Channel | None
    result: SimpleNamespace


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
    joined: bool = False,
    aperture: str | ArrayLike | None = None,
) -> Any:
    """Correct one light curve in memory, with no lake and no cluster.

    The curve must be of a single quarter, sector or campaign, at one of the mission's cadence lengths, so correct it
    before you stitch or bin it. A `LightCurve` supplies `time` and the other columns and header values itself. You get
    a warning if the star could not be corrected, if it is `suspect`, or if its flux is centred on zero.

    Args:
        flux: A lightkurve `LightCurve`, whose SAP flux is corrected, or a `TargetPixelFile`, whose pixels are measured
            as in a lake, or a collection or list of either. It can also be an array of SAP flux, in which missing
            values are NaN or masked.
        cbvs: The co-trending basis vectors. Give lightkurve's CBV object or any table with `VECTOR_n` columns, which is
            matched to the curve by cadence number or by time. You can also give an array of shape (vectors, rows), or a
            list of sets, such as single-scale and spike vectors or the sets for every curve of a collection. Without
            vectors, only jumps, pointing and K2's drift are corrected. If you then pass `settings` for Kepler or TESS,
            they need `cbvs=False`.
        time: The time of each row, as BKJD, BTJD or full BJD, or as a Quantity or an astropy Time. TESS and Kepler's
            short cadence need it. Rows may have been dropped, as long as `time` or `cadence` shows where. Times that
            were rounded by over half a cadence, as float32 can do, need `cadence` too.
        cadence: The cadence number (CADENCENO) of each row. If it is absent or the times contradict it, gaps are found
            from `time`, and the result's `cadence` and `event_cadence` count from the first row. Without either, the
            rows are taken to be consecutive.
        flux_err: The uncertainty of the SAP flux in each row.
        quality: The quality flags of each row. The SAP flux of TESS and K2 has values on flagged cadences that are not
            the star's, so you are warned if the flags are lacking. Pass 0 if you have already removed those cadences.
        mask: One boolean for each row, which is True for the cadences to protect, as `create_transit_mask` returns it.
            Those cadences stay out of the fits, and are still corrected. lightkurve's `cadence_mask` means the
            opposite, so a mask that protects most of a curve brings a warning. For a collection, give a list with one
            mask for each curve.
        pos_corr1: The star's shift in column in each row, in pixels. TESS's jitter and K2's roll are removed only if
            both shifts are known.
        pos_corr2: The star's shift in row, in pixels.
        crowdsap: The share of the aperture's flux that is the star's (CROWDSAP). The default is 1.
        flfrcsap: The share of the star's flux that is in the aperture (FLFRCSAP). The default is 1.
        ra: The star's right ascension in degrees. Arrays from TESS need the position in order to be matched exactly to
            vectors of another cadence length, and you are warned if it is lacking.
        dec: The star's declination in degrees.
        target: The KIC, TIC or EPIC number. It is needed if the settings have masks for particular stars.
        mission: "Kepler", "TESS" or "K2". It is needed only for arrays of TESS at 1800 s, and for arrays of K2 that
            come without `time`. Rows 20, 120, 200 or 600 s apart are taken to be TESS's, long cadences from 2014 on to
            be K2's, and others to be Kepler's.
        settings: How to correct the star. There are no other stars to learn from, so `prior="ensemble"`, which is the
            default for TESS and K2, uses the broad prior.
        joined: Whether to join a collection of one star's light curves with one fit. That keeps the star's slow
            changes, where stitching the curves by their medians would lose them, and could make false periods.
        aperture: Which pixels of a `TargetPixelFile` are summed. "best", the default, chooses those that leave the
            least noise, and "mission" takes those of the mission's SAP flux. You can also give a boolean image.

    Returns:
        An xarray Dataset on the same rows as the input. `flux` is the corrected flux, `flux_err` its independent noise,
        and `trend_err` the uncertainty of what was removed, all in the input's units. The other variables are those of
        a run in a lake. Pixels also give `sap_flux`, its error, the positions, `image` and `aperture`.
        A collection gives a list of Datasets, in its own order. With `joined` it gives one Dataset,
        on all the rows in order of time. That has `flux`, `flux_err` and `trend_err`, which are divided by the star's
        median flux, and also `quality`, `suspect` and `suspect_reasons`.

    Example:
        >>> import glob, lightkurve
        >>> truth = arc2lake.simulate("one_star", stars=1, campaign=5)
        >>> curve = lightkurve.read(glob.glob("one_star/*_llc.fits")[0])
        >>> result = arc2lake.correct_light_curve(curve)
        >>> result["flux"].size == len(curve)
        True
    """
    if settings is not None:
        instance(settings, Settings, "settings")
    stated = {"time": time, "cadence": cadence, "flux_err": flux_err, "quality": quality}
    stated |= {"pos_corr1": pos_corr1, "pos_corr2": pos_corr2, "crowdsap": crowdsap, "flfrcsap": flfrcsap}
    stated |= {"ra": ra, "dec": dec, "target": star_number(target) or None, "mission": mission}
    stated = {name: value for name, value in stated.items() if value is not None}
    if settings and not settings.fits_cbvs:
        cbvs = None

    if (members := conversion.curves_in(flux)) is None:
        curves = [_curve(flux, stated, target, aperture)]
        work = [(curves[0], matching.for_one(curves[0], cbvs), mask)]
    elif of_one_curve := [name for name in stated if name not in _OF_A_COLLECTION]:
        raise UsageError(f"{listing(of_one_curve)} cannot be given for a collection, whose curves each have their own")
    else:
        curves = [_curve(member, stated, target, aperture) for member in members]
        work = list(zip(curves, matching.for_each(curves, cbvs), _masks(mask, curves), strict=True))
    if joined:
        return _joined([_corrected(*work[at], settings) for at in joining.in_order(curves)])
    datasets = []
    for one in work:
        done = _corrected(*one, settings)
        for caution in _cautions(done.result, done.curve):
            warnings.warn(caution, stacklevel=2)
        datasets.append(_as_dataset(done.curve, done.star, done.result, done.method))
    return datasets[0] if members is None else datasets


def _curve(flux: Any, stated: dict[str, Any], target: int | str, aperture: Any) -> Curve:
    if conversion.is_pixel_file(flux):
        if of_rows := [name for name in stated if name not in (*_OF_A_COLLECTION, "crowdsap", "flfrcsap")]:
            raise UsageError(f"{listing(of_rows)} cannot be given for a pixel file, which has its own")
        known = pixels.measured(flux, aperture) | stated
    elif aperture is not None:
        raise UsageError("aperture is for a TargetPixelFile, and a light curve's pixels have already been summed")
    else:
        known = (conversion.from_light_curve(flux) if conversion.is_light_curve(flux) else {"flux": flux}) | stated
    product = conversion.product_of(known, target)
    positions = stated.keys() & set(schema.POSITIONS)
    if not positions <= product.reader.columns.keys() - schema.rounded_in(product):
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


def _corrected(curve: Curve, matches: list[matching.Match], mask: Any, asked: Settings | None) -> _Done:
    asked = asked or Settings(cbvs=bool(matches) or not curve.product.instrument.needs_cbvs)
    star = curve.star(mask)
    _check(asked, curve, star, has_cbvs=bool(matches))
    settings = asked.for_product(curve.product)
    channel, sets = matching.channel_of(matches, settings.vectors, star.bins)
    method = Method(replace(settings.for_stars([star]), max_cbvs=settings.vectors * sets))
    return _Done(curve, method, star, channel, method.correct(star, channel))


def _joined(done: list[_Done]) -> xr.Dataset:
    curves = [one.curve for one in done]
    spans = []
    for curve, method, star, channel, result in done:
        span = Corrected.of(method, star, channel, vars(result), harm.reasons_of(curve.product, vars(result)))
        spans.append(span._replace(is_normalised=curve.known.get("is_normalised", False)))
    joined = joining.fit(curves, spans)
    for caution in (text for one in done for text in _cautions(one.result, one.curve, joined.doubts)):
        warnings.warn(caution, stacklevel=3)
    return joining.as_dataset(curves, spans, joined).assign_attrs(_VERSIONS)


def _cautions(result: SimpleNamespace, curve: Curve, among: Suspicion = ANY_SUSPICION) -> list[str]:
    causes = []
    if harm.lacks_level(result.status, result.range):
        causes.append(f"{NO_LEVEL}, so its metrics in ppm are NaN")
    if result.n_uncovered:
        causes.append(f"{UNCOVERED}: n_uncovered is {result.n_uncovered}")
    doubts = harm.explained(curve.product, vars(result), in_python=True, among=among)
    causes += [f"it is suspect: {doubt}" for doubt in doubts]
    if result.status != Status.OK:
        causes.append(f"it has no corrected flux: {Status(result.status).name.lower()}")
    return [f"{curve}: {cause}" for cause in causes]


def _as_dataset(curve: Curve, star: Star, result: SimpleNamespace, method: Method) -> xr.Dataset:
    variables: dict[str, Any] = {}
    table = schema.named(method.variables, curve.product)
    for name, variable in schema.per_star(table).items():
        data = np.asarray(getattr(result, name))
        data = data[curve.places] if variable.dims == schema.CUBE else data
        variables[name] = variable.dims[1:], data, variable.attributes
    events = results.event_table(table, results.event_rows(star, result.events))
    variables |= {name: (table[name].dims, values, table[name].attributes) for name, values in events.items()}
    coordinates = {
        "cadence": curve.numbering.numbers,
        "time": ("cadence", curve.columns["time"]),
        **schema.axes(method.settings.vectors),
    }
    attributes = dict(_VERSIONS)
    attributes |= {key.lower(): number for key, number in curve.known.get("detector", {}).items()}
    attributes |= {"flux_column": curve.known["flux_column"]} if "flux_column" in curve.known else {}
    dataset = xr.Dataset(variables, coordinates, attributes)
    for name in () if curve.numbering.is_stated else ("cadence", "event_cadence"):
        dataset[name].attrs["long_name"] = "cadences since the first row; not CADENCENO"
    if photometry := curve.known.get("photometry"):
        dataset = photometry.added_to(dataset, curve.columns).isel(cadence=curve.shown)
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
    needs_cbvs = product.instrument.needs_cbvs or settings.n_cbv
    needs = {
        "detrending needs cbvs: pass them, or use Settings(cbvs=False)": settings.fits_cbvs
        and needs_cbvs
        and not has_cbvs,
        "ephemerides need time, so pass that argument": settings.ephemerides and "time" not in known,
        f"ephemerides need time in {clocks}": settings.ephemerides and (starts_at_zero or not is_on_clock),
        "excluded ranges need cadence numbers, so pass the argument cadence": settings.exclude
        and not curve.numbering.is_stated,
        "a quality mask needs quality flags, so pass the argument quality": dict(asked.chosen).get("quality_mask", 0)
        not in (0, "none")
        and "quality" not in known,
        "masks for particular stars need target, which is this star's number": not star.target and targets - {0},
        "ephemerides by position need ra and dec, or a LightCurve with RA_OBJ and DEC_OBJ": BY_POSITION in targets
        and "ra" not in known,
    }
    if unmet := [need for need, is_unmet in needs.items() if is_unmet]:
        raise UsageError("; ".join(unmet))
    for doubt in _doubts(asked, settings, curve, star):
        warnings.warn(doubt, stacklevel=4)


def _doubts(asked: Settings, settings: Resolved, curve: Curve, star: Star) -> Iterator[str]:
    """`settings` are those that were `asked` for, as they apply to the curve's product."""
    product = curve.product
    needs_flags = settings.quality_mask & product.defaults.quality_mask & product.instrument.no_flux_bits
    if needs_flags and np.isnan(curve.columns["quality"]).all():
        yield (
            f"{product.mission} needs quality flags: its SAP flux has values on flagged cadences that are not the "
            "star's, and they spoil the fit. Pass them as quality, or pass quality=0 if those cadences are gone"
        )
    if curve.known.get("flux_column") == "fraw" and not np.isfinite(curve.columns["pos_corr1"]).any():
        yield (
            f"{curve} is from a pipeline that gives no positions, so the roll stays in its raw flux, which is the "
            "one that is corrected. Use the mission's own curve or its pixels, or pass pos_corr1 and pos_corr2"
        )
    if curve.known.get("is_changed"):
        column = curve.known["flux_column"]
        yield (
            f"the flux of {curve} is no longer one of its file's columns, as after adding a signal, flattening, or "
            f"stitching {product.span_word}s. It is {column} that is corrected, so that change is not in the result. "
            f"Change {column} instead, or correct the curve first. To join several, pass them with joined=True"
        )
    if curve.known.get("holds_sky"):
        yield (
            f"{curve} is from a cutout, and seems still to hold the sky and its scattered light, which dilute the star "
            "and stay in the result. Pass the pixels themselves, in place of their to_lightcurve()"
        )
    own = settings.for_stars([star]).ephemerides
    if skipped := asked.skipped_rows_of([star], product.catalog):
        yield f"not masked, because its row of the table was skipped: {skipped[0]}"
    elif asked.ephemerides and not own:
        yield f"none of the {len(asked.ephemerides):,} ephemerides is for {product.catalog.star_name(star.target)}"
    bare = bare_epochs(asked.ephemerides)
    yield from dict.fromkeys(doubt for one in own for doubt in doubts_of(one, product, has_zero=one.epoch not in bare))
