"""A block of stars as the kernels take it. The stars are of one span, and so have the same cadences."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.instrument import Instrument
from arc2lake.science import metrics
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median
from arc2lake.science.star import Piece, Star
from arc2lake.settings import Resolved

FAR_FROM_ZERO = 0.5  # of the median flux
MOST_STAND_INS = 3  # different values. With more they are measurements, as in a total eclipse


class Block(NamedTuple):
    """Curves are (S, N), in float64, and NaN where they are missing. Each star's own arrays are rows of them."""

    stars: list[Star]
    time: Floats
    flux: Floats
    pdc_flux: Floats

    @classmethod
    def of(cls, given: Sequence[Star], settings: Resolved) -> "Block":
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            time = np.array([star.time for star in given], float)
            flux = np.array([star.flux for star in given], float)
            errors = np.array([star.flux_err for star in given], float)
            pdc = np.array([star.pdc_flux for star in given], float)
        quality = np.array([star.quality for star in given], "int32")
        for curves in (flux, pdc):
            for row in np.flatnonzero((curves <= 0).any(axis=1)):
                curves[row, _stand_ins(curves[row])] = np.nan
        given = [_in_pieces(star, own, settings.instrument) for star, own in zip(given, flux, strict=True)]
        unmasked = np.where(np.isfinite(flux), flux, np.nan) if settings.keep_flagged else None
        _blank_missing(flux, pdc, quality, settings.instrument.no_flux_bits & settings.quality_mask)
        stars = [
            star._replace(
                time=time[row],
                flux=flux[row],
                flux_err=errors[row],
                pdc_flux=pdc[row],
                quality=quality[row],
                unmasked=None if unmasked is None else unmasked[row],
                crowdsap=star.crowdsap if star.crowdsap > 0 else 1.0,
                flfrcsap=star.flfrcsap if star.flfrcsap > 0 else 1.0,
            )
            for row, star in enumerate(given)
        ]
        return cls(stars, time, flux, pdc)


def _stand_ins(flux: Floats) -> Flags:
    """Where another tool wrote a number for a missing value, such as 0 or −999.

    A flux that is centred on zero can truly have such values, and a faint one can truly be negative.
    """
    known = np.isfinite(flux)
    positive = flux[known & (flux > 0)]
    is_bright = positive.size and positive.min() > FAR_FROM_ZERO * median(positive)
    if is_bright and np.unique(flux[known & (flux <= 0)]).size <= MOST_STAND_INS:
        return flux <= 0
    is_lowest = flux == flux[known].min(initial=0.0)
    found = (flux == 0) | (is_lowest & (np.count_nonzero(is_lowest) > 1))
    others = flux[known & ~found]
    return np.asarray(found & bool(others.size and metrics.has_level(others) and median(others) > 0))


def _in_pieces(star: Star, flux: Floats, instrument: Instrument) -> Star:
    """With its pieces, and with the crowding of the first that has flux, to which the others are joined."""
    pieces = star.pieces
    gap_hours = instrument.join_gap_hours
    if gap_hours and not pieces:  # the files do not say where one ends, so every long gap could be a join
        seen = np.flatnonzero(np.isfinite(flux))
        starts = seen[1:][np.diff(seen) > gap_hours * star.per_hour]
        pieces = tuple(Piece(start, star.crowdsap, star.flfrcsap) for start in (0, *starts.tolist()))
    if not pieces:
        return star
    first_flux = np.isfinite(flux).argmax()
    first = next((piece for piece in reversed(pieces) if piece.start <= first_flux), pieces[0])
    return star._replace(pieces=pieces, crowdsap=first.crowdsap, flfrcsap=first.flfrcsap)


@kernel
def _blank_missing(flux: Floats, pdc: Floats, quality: Ints, no_flux_bits: int) -> None:
    for star in range(flux.shape[0]):
        for i in range(flux.shape[1]):
            has_no_flux_bit = quality[star, i] & no_flux_bits != 0
            has_flux = (abs(flux[star, i]) < np.inf) & (not has_no_flux_bit)
            flux[star, i] = flux[star, i] if has_flux else np.nan
            pdc[star, i] = np.nan if has_no_flux_bit else pdc[star, i]
