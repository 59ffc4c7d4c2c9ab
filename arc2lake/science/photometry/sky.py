"""The sky and the scattered light in a stamp, as a plane at each cadence."""

from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.ranks import MAD_TO_SIGMA
from arc2lake.science.star import FEWEST_POINTS

FAINTEST_SHARE = 0.3  # of the pixels in each quarter of the stamp
DARKEST_SHARE = 0.1  # of all the pixels. The others have some starlight
FEWEST_FOR_GRADIENT = 8
FEWEST_PIXELS = 3
CLIP = 5.0  # times a pixel's usual departure from the plane. A cosmic ray or an asteroid lies beyond it
ROUNDS = 4
IN_A_COLUMN = 3  # pixels
LEAST_STRAP = 5.0  # times the error of its gain
SAMPLED = 300  # cadences, of which a median image or a usual scatter is made


class Sky(NamedTuple):
    """Over N cadences and P pixels."""

    weights: Floats  # (N, terms)
    terms: Floats  # (terms, P): a level, the slopes if there are enough pixels for them, and any straps
    pixel_error: Floats  # the error of the weights, as a share of that of one pixel, (terms, terms)
    misfit: Floats  # (N,): how far the sky's pixels depart from the plane, beyond their noise

    def in_aperture(self, aperture: Flags) -> Floats:
        return np.asarray(self.weights @ self.terms[:, aperture].sum(axis=1))

    def variance_in(self, aperture: Flags) -> float:
        """Of that, over the variance of one pixel of sky."""
        total = self.terms[:, aperture].sum(axis=1)
        return float(total @ self.pixel_error @ total)


def sample_of(usable: Flags) -> np.ndarray:
    return np.flatnonzero(usable)[:: 1 + usable.sum() // SAMPLED]


def faintest(image: Floats, places: Floats, free: Flags) -> Flags:
    """Some on every side of the target, so that the plane is not extrapolated. `places` (2, P) count from it."""
    chosen = np.zeros(image.size, bool)
    quarter = 2 * (places[0] > 0) + (places[1] > 0)
    for own in (free & (quarter == number) for number in np.unique(quarter[free])):
        chosen |= own & (image <= np.quantile(image[own], FAINTEST_SHARE))
    return chosen & (image <= np.median(image))


def fit(flux: Floats, errors: Floats, usable: Flags, image: Floats, places: Floats, pixels: Flags) -> Sky:
    """`flux` and `errors` are (N, P), and `image` is the median flux. Only the changes of the `pixels` are fitted."""
    terms = np.vstack([np.ones(image.size), places])[: 3 if pixels.sum() >= FEWEST_FOR_GRADIENT else 1]
    design = terms[:, pixels]
    changes = flux[:, pixels] - image[pixels].astype(flux.dtype)
    sample = sample_of(usable)
    scatter = np.ones(design.shape[1])
    for _ in range(2):  # a pixel that holds a variable star counts for less
        left = changes[sample] - _planes(changes[sample], design, scatter)[0] @ design
        scatter = MAD_TO_SIGMA * np.median(np.abs(np.nan_to_num(left)), axis=0)
        scatter = np.maximum(scatter, np.median(scatter) or 1.0)
    weights, usual = _planes(changes, design, scatter)

    stated = np.nan_to_num(errors[:, pixels]).mean(axis=1)
    growth = np.maximum(1.0, stated / (np.median(stated[sample]) or np.inf))  # scattered light brings its own noise
    misfit = np.median(scatter) * np.sqrt(np.maximum(0.0, usual**2 - (2 * growth) ** 2))
    weights[:, 0] += np.quantile(image, DARKEST_SHARE)
    return Sky(weights, terms, np.linalg.pinv(design @ design.T), misfit)


def with_straps(sky: Sky, flux: Floats, usable: Flags, image: Floats, places: Floats, star: Flags) -> Sky:
    """TESS's CCDs have metal straps behind some columns, which reflect a few per cent more of the scattered light.

    Each column's gain is found from its darkest pixels. The `star`'s changes are fitted too, as its wings lie there.
    """
    darkest_first = [at for at in image.argsort() if not star[at]]
    columns = [[at for at in darkest_first if places[1, at] == one][:IN_A_COLUMN] for one in np.unique(places[1])]
    left = np.array([flux[:, own].sum(axis=1) - sky.weights @ sky.terms[:, own].sum(axis=1) for own in columns])
    left /= np.maximum(1, [[len(own)] for own in columns])
    peak = star & (2 * image > image[star].max() + image.min())
    design = np.array([sky.weights[:, 0], flux[:, peak].sum(axis=1) - sky.in_aperture(peak)])
    if (known := usable & np.isfinite(left).all(axis=0) & np.isfinite(design).all(axis=0)).sum() < FEWEST_POINTS:
        return sky
    glare = design[0] - np.median(design[0, known])
    design, left = (values[:, known] - values[:, known].mean(axis=1, keepdims=True) for values in (design, left))
    inverse = np.linalg.pinv(design @ design.T)
    slopes = left @ design.T @ inverse
    errors = (left - slopes @ design).std(axis=1) * np.sqrt(inverse[0, 0])
    gains = np.where(np.abs(slopes[:, 0]) > LEAST_STRAP * errors, slopes[:, 0], 0.0)
    terms = np.vstack([sky.terms, gains[np.unique(places[1], return_inverse=True)[1]]])
    return Sky(np.c_[sky.weights, glare], terms, np.pad(sky.pixel_error, (0, 1)), sky.misfit)


def _planes(changes: Floats, design: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    """The weights (N, terms) without each frame's outliers, and its usual departure (N,) in units of the `scatter`."""
    is_missing = ~np.isfinite(changes)
    solver = np.linalg.pinv(design / scatter)
    weights = np.zeros((len(changes), len(design)))
    weights[:, 0] = np.median(np.where(is_missing, 0, changes), axis=1)
    for _ in range(ROUNDS):
        left = np.where(is_missing, 0.0, (changes - weights @ design) / scatter)
        usual = MAD_TO_SIGMA * np.median(np.abs(left), axis=1)
        left[np.abs(left) > CLIP * np.maximum(usual, np.median(usual))[:, None]] = 0
        weights += left @ solver
    weights[is_missing.mean(axis=1) > 0.5] = np.nan
    return weights, usual
