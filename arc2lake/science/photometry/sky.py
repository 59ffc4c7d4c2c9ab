"""The sky and the scattered light in a stamp, as a plane at each cadence."""

from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.ranks import MAD_TO_SIGMA

FAINTEST_SHARE = 0.3  # of the pixels in each quarter of the stamp
DARKEST_SHARE = 0.1  # of all the pixels. The others have some starlight
FEWEST_FOR_GRADIENT = 8
FEWEST_PIXELS = 3
CLIP = 5.0  # times a pixel's usual departure from the plane. A cosmic ray or an asteroid lies beyond it
ROUNDS = 4
SAMPLED = 300  # cadences


class Sky(NamedTuple):
    """Over N cadences and P pixels."""

    weights: Floats  # (N, terms)
    terms: Floats  # (terms, P): a level, and the slopes if there are enough pixels for them
    pixel_error: Floats  # the error of the weights, as a share of that of one pixel, (terms, terms)
    misfit: Floats  # (N,): how far the sky's pixels depart from the plane, beyond their noise

    def in_aperture(self, aperture: Flags) -> Floats:
        return np.asarray(self.weights @ self.terms[:, aperture].sum(axis=1))

    def variance_in(self, aperture: Flags) -> float:
        """Of that, over the variance of one pixel of sky."""
        total = self.terms[:, aperture].sum(axis=1)
        return float(total @ self.pixel_error @ total)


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
    sample = np.flatnonzero(usable)[:: 1 + usable.sum() // SAMPLED]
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
