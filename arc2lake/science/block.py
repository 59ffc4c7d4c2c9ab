"""A block of stars as the kernels take it. The stars are of one span, and so have the same cadences."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.science import joining
from arc2lake.science.numerics.arrays import Floats, Ints
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.star import Star

# Of all of a block's stars together. Larger blocks are no faster, since they leave the processor's cache.
BLOCK_CADENCES = 160_000


def stars_in_a_block(cadences: int) -> int:
    return max(1, BLOCK_CADENCES // cadences)


class Block(NamedTuple):
    """Curves are (S, N), in float64, and NaN wherever a star has no flux. Each star's own arrays are rows of them."""

    stars: list[Star]
    time: Floats
    flux: Floats
    pdc_flux: Floats
    crowdsap: Floats  # (S,), and 1 where the keyword is missing
    flfrcsap: Floats

    @classmethod
    def of(cls, given: Sequence[Star], quality_mask: int) -> "Block":
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            given = [joining.in_pieces(star) for star in given]
            time = np.array([star.time for star in given], float)
            flux = np.array([star.flux for star in given], float)
            errors = np.array([star.flux_err for star in given], float)
            pdc = np.array([star.pdc_flux for star in given], float)
        quality = np.array([star.quality for star in given], "int32")
        _blank_missing(flux, errors, pdc, quality, given[0].instrument.no_flux_bits & quality_mask)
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
        crowdsap = np.array([star.crowdsap for star in stars])
        return cls(stars, time, flux, pdc, crowdsap, np.array([star.flfrcsap for star in stars]))


@kernel
def _blank_missing(flux: Floats, errors: Floats, pdc: Floats, quality: Ints, no_flux_bits: int) -> None:
    for star in range(flux.shape[0]):
        for i in range(flux.shape[1]):
            has_no_flux_bit = quality[star, i] & no_flux_bits != 0
            has_flux = (abs(flux[star, i]) < np.inf) & (not has_no_flux_bit)
            flux[star, i] = flux[star, i] if has_flux else np.nan
            errors[star, i] = errors[star, i] if has_flux else np.nan
            pdc[star, i] = np.nan if has_no_flux_bit else pdc[star, i]
