"""How far the stars of a stamp have moved, measured from its pixels."""

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.ranks import median
from arc2lake.science.photometry.scene import Scene
from arc2lake.science.pointing.track import LEAP
from arc2lake.science.star import FEWEST_POINTS

MOST_NEIGHBOURS = 5  # whose brightness is fitted too
MODEL_ERROR = 0.003  # of a pixel's flux, so that the brightest does not decide alone
MOST_SENSITIVITY = 0.3  # the share of its flux that a star can lose by moving one pixel
MOST_PULL = 1.5  # pixels, from a star to the centroid of its blend
ROUNDS = 6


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


def without_signal(shifts: Floats, flux: Floats, usable: Flags) -> Floats:
    """The centroid of a blend moves in proportion to 1 / `flux`, and a fit of the pointing would remove that signal.

    The pointing changes the flux too. So the proportion is measured in second differences, which hardly see K2's
    steady roll, and is used only if the flux changes by far more than any motion could explain.
    """
    known = usable & np.isfinite(shifts).all(axis=0) & (flux > 0)
    if known.sum() < FEWEST_POINTS:
        return shifts
    faintness = np.where(flux > 0, median(flux[known]) / np.where(flux > 0, flux, 1.0) - 1, 0.0)
    bends = np.diff(np.where(known, [faintness, *shifts], np.nan), 2)
    of_flux, *of_shifts = bends[:, np.isfinite(bends[0])]
    if not of_flux.any():
        return shifts
    weights = np.ones(of_flux.size)
    for _ in range(ROUNDS):  # thruster firings count for less and less
        slopes = np.array(of_shifts) @ (weights * of_flux) / (weights @ of_flux**2)
        motion = np.hypot(*(of_shifts - slopes[:, None] * of_flux))
        weights = 1 / (1 + (motion / (2 * median(motion) or 1.0)) ** 2) ** 2
    is_the_stars = np.sqrt(np.average(of_flux**2, weights=weights)) > MOST_SENSITIVITY * median(motion)
    return shifts - slopes[:, None] * faintness if is_the_stars and np.hypot(*slopes) < MOST_PULL else shifts


def firings(shifts: Floats) -> Flags:
    """The cadences (N,) in which a leap of the stars began."""
    moves = np.hypot(*np.diff(shifts, prepend=np.nan))
    known = np.isfinite(moves)
    leaps = known & (moves > LEAP * (median(moves[known]) if known.any() else np.inf))
    return np.asarray(leaps & ~np.roll(leaps, 1))
