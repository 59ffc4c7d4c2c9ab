"""A block of stars as the kernels take it. The stars are of one span, and so have the same cadences."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.star import Piece, Star
from arc2lake.settings import Resolved


class Block(NamedTuple):
    """Curves are (S, N), in float64, and NaN wherever a star has no flux. Each star's own arrays are rows of them."""

    stars: list[Star]
    time: Floats
    flux: Floats
    pdc_flux: Floats

    @classmethod
    def of(cls, given: Sequence[Star], settings: Resolved) -> "Block":
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            given = [_in_pieces(star, settings.instrument.join_gap_hours) for star in given]
            time = np.array([star.time for star in given], float)
            flux = np.array([star.flux for star in given], float)
            errors = np.array([star.flux_err for star in given], float)
            pdc = np.array([star.pdc_flux for star in given], float)
        quality = np.array([star.quality for star in given], "int32")
        _blank_missing(flux, errors, pdc, quality, settings.instrument.no_flux_bits & settings.quality_mask)
        stars = [
            star._replace(
                time=time[row],
                flux=flux[row],
                flux_err=errors[row],
                pdc_flux=pdc[row],
                quality=quality[row],
                crowdsap=star.crowdsap if star.crowdsap > 0 else 1.0,
                flfrcsap=star.flfrcsap if star.flfrcsap > 0 else 1.0,
            )
            for row, star in enumerate(given)
        ]
        return cls(stars, time, flux, pdc)


def _in_pieces(star: Star, gap_hours: float) -> Star:
    """With its pieces, and with the crowding of the first that has flux, to which the others are joined."""
    pieces = star.pieces
    if gap_hours and not pieces:  # the files do not say where one ends, so every long gap could be a join
        seen = np.flatnonzero(np.isfinite(star.flux))
        starts = seen[1:][np.diff(seen) > gap_hours * star.per_hour]
        pieces = tuple(Piece(start, star.crowdsap, star.flfrcsap) for start in (0, *starts.tolist()))
    if not pieces:
        return star
    first_flux = np.isfinite(star.flux).argmax()
    first = next((piece for piece in reversed(pieces) if piece.start <= first_flux), pieces[0])
    return star._replace(pieces=pieces, crowdsap=first.crowdsap, flfrcsap=first.flfrcsap)


@kernel
def _blank_missing(flux: Floats, errors: Floats, pdc: Floats, quality: Ints, no_flux_bits: int) -> None:
    for star in range(flux.shape[0]):
        for i in range(flux.shape[1]):
            has_no_flux_bit = quality[star, i] & no_flux_bits != 0
            has_flux = (abs(flux[star, i]) < np.inf) & (not has_no_flux_bit)
            flux[star, i] = flux[star, i] if has_flux else np.nan
            errors[star, i] = errors[star, i] if has_flux else np.nan
            pdc[star, i] = np.nan if has_no_flux_bit else pdc[star, i]
