"""Join the pieces of a light curve: months of short cadence with apertures of their own, or orbits normalised alone.

Equal medians would erase a star's slow changes. So the step at each join is fitted together with the basis vectors
and with the star's own spectrum, which says how far the star could have moved during the gap.
"""

import itertools
from typing import NamedTuple

import numpy as np

from arc2lake.science import metrics
from arc2lake.science.cotrend import ensemble, spectral
from arc2lake.science.cotrend.design import Basis
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.ranks import median
from arc2lake.science.points import Points
from arc2lake.science.star import Piece, Star

STEP_PRIOR = 1.0  # of the flux level: so wide that only the data decide
LEAST_SIGNIFICANCE = 2.0
ROUNDS = 2  # the second corrects for the change of scale that the first has found, if that matters


class Joined(NamedTuple):
    """Arrays are (N,)."""

    flux: Floats  # as if every piece had the first one's scale
    gain: Floats  # by which the star's changes, and so the errors, were multiplied


def in_pieces(star: Star) -> Star:
    """With its pieces, and with the crowding of the first that has flux, to which the others are joined."""
    if not (pieces := _pieces_of(star)):
        return star
    first_flux = np.isfinite(star.flux).argmax()
    first = next((piece for piece in reversed(pieces) if piece.start <= first_flux), pieces[0])
    return star._replace(pieces=pieces, crowdsap=first.crowdsap, flfrcsap=first.flfrcsap)


def _pieces_of(star: Star) -> tuple[Piece, ...]:
    """If the files do not say where one ends, every gap that is long enough could be a join."""
    if star.pieces or not star.instrument.join_gap_hours:
        return star.pieces
    seen = np.flatnonzero(np.isfinite(star.flux))
    starts = seen[1:][np.diff(seen) > star.instrument.join_gap_hours * star.per_hour]
    return tuple(Piece(start, star.crowdsap, star.flfrcsap) for start in (0, *starts.tolist()))


def join(star: Star, vectors: Floats | None, flux: Floats, usable: Flags) -> Joined | None:
    """`flux` (N,) without the steps between the star's pieces. None if it has flux in only one."""
    if len(star.pieces) < 2:
        return None
    windows = [slice(*ends) for ends in itertools.pairwise([0, *(piece.start for piece in star.pieces[1:]), flux.size])]
    seen = [pair for pair in zip(star.pieces, windows, strict=True) if np.isfinite(flux[pair[1]]).any()]
    if len(seen) < 2:
        return None
    parts = [flux[window][np.isfinite(flux[window])] for _, window in seen]
    levels = np.array([median(part) for part in parts])
    has_level = all(map(metrics.has_level, parts)) and bool((levels > 0).all())
    dilutions = np.array([star.crowdsap / (piece.crowdsap if piece.crowdsap > 0 else 1.0) for piece, _ in seen])

    def moved(steps: Floats) -> Joined:
        joined = Joined(flux.copy(), np.ones(flux.size))
        new_levels = levels - np.r_[0.0, np.cumsum(steps)]
        gains = dilutions * (new_levels / levels if has_level and (new_levels > 0).all() else 1.0)
        for (_, window), level, new_level, gain in zip(seen, levels, new_levels, gains, strict=True):
            joined.flux[window] = new_level + gain * (flux[window] - level)
            joined.gain[window] = gain
        return joined

    starts = np.array([window.start for _, window in seen[1:]])
    steps = np.diff(levels)  # a first guess, which keeps large steps from being taken for wild cadences
    swing = max(metrics.level_and_range(part)[1] for part in parts)
    for _ in range(ROUNDS):
        left, errors = _steps(star, vectors, moved(steps).flux, usable, starts)
        steps = steps + left
        if (abs(left) * swing < errors * abs(levels[0])).all():
            break
    return moved(steps * np.maximum(0.0, 1 - (LEAST_SIGNIFICANCE * errors / np.maximum(abs(steps), 1e-300)) ** 2))


def _steps(star: Star, vectors: Floats | None, flux: Floats, usable: Flags, starts: Ints) -> tuple[Floats, Floats]:
    """The height of a step at each of `starts`, and its uncertainty."""
    points = Points.without_outliers(flux, usable, star.per_hour)
    terms = (np.arange(flux.size) >= starts[:, None]).astype(float)
    variances = np.full(starts.size, STEP_PRIOR**2)
    if vectors is not None and np.isfinite(fitted := vectors[:, points.cadence]).all():
        terms = np.vstack([terms, vectors])
        spreads = np.maximum(fitted.std(axis=1), 1e-30)
        variances = np.r_[variances, ensemble.broad(spreads, star.instrument).covariance.diagonal()]
    binned = points.binned(Basis(terms).on(points.fitted))
    fit = spectral.infer(binned, np.zeros(variances.size), np.diag(1 / variances), slow_term=True)
    return fit.weights[: starts.size] * points.unit, np.sqrt(fit.covariance.diagonal()[: starts.size]) * points.unit
