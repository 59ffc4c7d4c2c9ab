"""A pixel file, measured as a light curve."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.archive import clocks, contents, cutouts, flags
from arc2lake.archive.contents import LightCurve, Rows
from arc2lake.archive.pixels import COLLECTED, SUMMED, PixelFile
from arc2lake.codes import Aperture
from arc2lake.errors import BadFile
from arc2lake.lake.ledger.stamps import Stamp
from arc2lake.missions import Span
from arc2lake.missions.catalog import number_at
from arc2lake.science.correction import Method
from arc2lake.science.numerics.sphere import light_time
from arc2lake.science.photometry.measuring import Measured, Stamps, measure
from arc2lake.science.star import Star, per_hour
from arc2lake.settings import Settings

TIMED = 50  # cadences at which the light's travel time is computed


class Placed(NamedTuple):
    """A pixel file's place in its span. Arrays have one value for each of its rows."""

    file: PixelFile
    span: Span
    cadence: np.ndarray
    time: np.ndarray
    quality: np.ndarray
    rows: Rows  # those that have a place in the span
    places: Rows
    target: int  # for a cutout that names no star, the number that is made from its position
    channel: int

    @classmethod
    def of(cls, file: PixelFile) -> "Placed":
        """Raises BadFile."""
        product = file.product
        header = file.header
        time = file.columns["TIME"]
        has_data = np.where(time > 0, 1.0, np.nan)
        if file.is_cutout:
            span, cadence, time = cutouts.clock(file)
            time = _at_barycentre(time, span, header.number("RA_OBJ"), header.number("DEC_OBJ"))
        else:
            cadence = file.columns["CADENCENO"]
            step = clocks.step_between(cadence, time, has_data)
            span = product.reader.span_of(product, header, np.fmax.reduce(cadence), step)
        span = span if product.fixed_spans else clocks.over_rows(span, cadence, has_data)
        span, time = clocks.on_clock(span, header, time, cadence, has_data)
        quality = flags.whole_numbers(file.columns["QUALITY"], "QUALITY").astype("int32")
        rows, places = clocks.placement(span, cadence, has_data)
        return cls(
            file, span, cadence, time, quality, rows, places, _target_of(file), product.telescope.channel_of(header)
        )

    def on_span(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        spread = np.full((*values.shape[:-1], self.span.extent.size), fill, values.dtype)
        spread[..., self.places] = values[..., self.rows]
        return spread


def _at_barycentre(time: np.ndarray, span: Span, ra: float, dec: float) -> np.ndarray:
    """The spacecraft is taken to be at the Earth, which is true to about a second."""
    if not math.isfinite(ra + dec):
        raise BadFile("it is a cutout, but RA_OBJ and DEC_OBJ do not say of where")
    some = np.linspace(np.nanmin(time), np.nanmax(time), TIMED)
    return np.asarray(time + np.interp(time, some, light_time(span.telescope.time_zero + some, ra, dec)))


def _target_of(file: PixelFile) -> int:
    try:
        return file.product.reader.target_of(file.product, file.header)
    except BadFile:
        if not file.is_cutout:
            raise
    return number_at(file.header.number("RA_OBJ"), file.header.number("DEC_OBJ"))


def light_curve(placed: Placed, aperture: Aperture | np.ndarray) -> tuple[LightCurve, Measured]:
    """Raises BadFile."""
    file, span = placed[:2]
    product = file.product
    assert product.pixels
    is_missions = aperture is Aperture.MISSION
    given = file.aperture & SUMMED != 0 if is_missions else aperture if isinstance(aperture, np.ndarray) else None
    if is_missions and not (file.aperture & SUMMED).any():
        raise BadFile("the mission chose no aperture for it, so use the aperture 'best'")
    quality = placed.quality
    shifts = np.array([file.columns["POS_CORR1"], file.columns["POS_CORR2"]], float)
    stamps = Stamps(
        flux=file.columns["FLUX"],
        flux_err=file.columns["FLUX_ERR"],
        usable=(quality & product.mask_under("ensemble") == 0) & (placed.time > 0),
        collected=file.aperture & COLLECTED != 0,
        place=file.place,
        shifts=shifts if np.nan_to_num(shifts).any() else np.nan * shifts,
        has_sky=file.is_cutout,
        lacks_firings=bool(firing_bit := product.pixels.firing_bit) and not (quality & firing_bit).any(),
        saturation=product.pixels.saturation,
        cost_of_missed=product.pixels.cost_of_missed,
    )
    found = measure(stamps, given, partial(_without_pointing, placed), per_hour(span.cadence_days))
    table = {"time": placed.time, "sap_flux": found.flux, "sap_flux_err": found.flux_err}
    table["quality"] = quality | found.is_sky_left * product.pixels.stray_light_bit | found.is_firing * firing_bit
    table |= dict(zip(schema.POSITIONS, found.shifts, strict=True))
    arrays = contents.record_of(span, table, placed.rows, placed.places)
    curve = contents.described(span, placed.target, file.header, file.header, arrays)
    if not is_missions:
        curve = curve._replace(crowdsap=math.nan, flfrcsap=math.nan)
    if file.is_cutout:  # its header has zeros for these
        curve = curve._replace(mag=curve.mag or math.nan, teff=curve.teff or math.nan, logg=curve.logg or math.nan)
    return curve, found


def stamp_of(file: PixelFile, aperture: Aperture, found: Measured) -> Stamp:
    return Stamp.of(aperture, found.doubts, found.place, file.checksum, found.image, found.aperture)


def _without_pointing(placed: Placed, flux: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The flux on the span's cadences, as the product's pointing stage leaves it."""
    span = placed.span
    flux = placed.on_span(flux)
    if not span.product.motion:
        return flux
    blank = np.full(flux.size, np.nan)
    star = Star(
        target=0,
        first_cadence=span.first,
        cadence_days=span.cadence_days,
        time=placed.on_span(placed.time),
        flux=flux,
        flux_err=blank,
        pdc_flux=blank,
        quality=placed.on_span(placed.quality, 0),
        extras=dict(zip(schema.POSITIONS, placed.on_span(shifts), strict=True)),
    )
    method = Method(Settings(cbvs=False).for_product(span.product))
    return method.apply([span.product.motion], [method.prepared(star)])[0].flux
