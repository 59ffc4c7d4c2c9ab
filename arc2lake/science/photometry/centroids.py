"""How far the stars of a stamp have moved, measured from its pixels."""

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.ranks import median
from arc2lake.science.photometry.scene import Scene
from arc2lake.science.pointing.track import LEAP

MOST_NEIGHBOURS = 5  # whose brightness is fitted too
MODEL_ERROR = 0.003  # of a pixel's flux, so that the brightest does not decide alone


def shifts(flux: Floats, errors: Floats, scene: Scene, live: Flags, trusted: Flags) -> Floats:
    """The column and the row (2, N), from the `flux` (N, P) of the `live` pixels, whose usual `errors` are (P,).

    Each frame is fitted as the median image, plus its two gradients, a plane, and a change in each star's brightness.
    A plain centroid would move with the target's transits and flares, if it has a neighbour.
    """
    image = scene.image
    along_rows, along_columns = (
        np.gradient(image, axis=axis) if size > 1 else 0 * image for axis, size in enumerate(image.shape)
    )
    stars = [image * pixels for pixels in (scene.own, *scene.neighbours[:MOST_NEIGHBOURS])]
    terms = np.array([-along_columns, -along_rows, *stars, np.ones(image.shape), *np.indices(image.shape)])[:, live]
    weights = trusted[live] / np.maximum(1e-9, np.hypot(errors, MODEL_ERROR * image[live]))
    solver = (np.linalg.pinv(terms * weights) * weights[:, None])[:, :3]
    column, row, brightening = (flux @ solver.astype(flux.dtype) - image[live] @ solver).T
    information = ((terms[:2] * weights) ** 2).sum(axis=0)
    own_share = information[scene.own[live]].sum() / (information.sum() or np.inf)
    return np.array([column, row]) / np.maximum(0.1, 1 + own_share * brightening)  # a brighter star has steeper sides


def firings(shifts: Floats) -> Flags:
    """The cadences (N,) in which a leap of the stars began."""
    moves = np.hypot(*np.diff(shifts, prepend=np.nan))
    known = np.isfinite(moves)
    leaps = known & (moves > LEAP * (median(moves[known]) if known.any() else np.inf))
    return np.asarray(leaps & ~np.roll(leaps, 1))
