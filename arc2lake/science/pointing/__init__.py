"""The pointing stage: remove what a star's motion on the detector does to its flux. It is our extension of the paper.

One fit serves both kinds of motion. They differ in their terms, and in how much of the model is subtracted.
Both give None for a curve that gaps have left too broken up to fit.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from arc2lake.codes import Pointing
from arc2lake.science import metrics
from arc2lake.science.numerics.arrays import Flags, Floats, take_where
from arc2lake.science.numerics.ranks import median, quantile
from arc2lake.science.pointing import fitting, terms
from arc2lake.science.pointing.slow_part import blocks_between_gaps, slow_part, without_lines
from arc2lake.science.pointing.track import LEAST_FITTED, Track
from arc2lake.science.pointing.whitening import bridge

__all__ = ["Removal", "Track", "jitter", "roll", "vectors_without_roll"]

JITTER_HOURS = 4.0  # slower changes are left to the basis vectors, or to the star
FEWEST_JITTER_CADENCES = 12  # in that time
JITTER_KNOT_DAYS = 7.0
ROLL_HOURS = 12.0  # two turns of the roll
ROLL_KNOT_DAYS = 5.0
MOST_UNPLACED = 0.01  # of the cadences, in a star that counts as wholly corrected
RARE_DOUBT = 5.0  # times the model's median uncertainty: the star was rarely at such a position
LOWEST_FOR_LOGARITHM = 0.002  # the flux must be positive from this quantile up

_JITTER = fitting.Plan(orders=(4,), longest_hole=0)
_ROLL = fitting.Plan(orders=(2, 24, 24), longest_hole=12, is_thorough=True)
_ROLL_OF_VECTOR = fitting.Plan(orders=(2,), longest_hole=12)


class Removal(NamedTuple):
    """Arrays are (N,)."""

    status: Pointing
    model: Floats  # what to subtract from the flux
    placed: Flags  # the cadences that have a position
    doubt: Floats | None  # the uncertainty of the model, if it matters
    gain: Floats | float = 1.0  # by which the noise has been multiplied

    def errors(self, given: Floats) -> Floats:
        return given if self.doubt is None else np.sqrt((given * self.gain) ** 2 + self.doubt**2)


def jitter(track: Track, flux: Floats, trend: Floats | None) -> Removal | None:
    """TESS's small and fast motion, in `flux` (N,) from which the basis vectors' `trend` has been subtracted.

    The fit sees only the jitter that the vectors left or put in, so none is removed twice.
    """
    track = track.without_strays()
    width = max(FEWEST_JITTER_CADENCES, round(JITTER_HOURS * track.per_hour))
    blocks = blocks_between_gaps(track.placed, width)
    design = terms.of_jitter(track, None if trend is None else trend[track.window], blocks)
    model = fitting.fit(design, flux[track.window], track.fitted, track.knots(JITTER_KNOT_DAYS), _JITTER).model
    if not model.any():
        return None
    model = without_lines(model, track.placed, blocks)
    doubt = None
    if track.unplaced:
        doubt = track.on_all_cadences(_fill_unplaced(model, track, 0.0), 0.0)
    return Removal(_status(track), track.on_all_cadences(model, 0.0), track.on_all_cadences(track.placed, False), doubt)


def roll(track: Track, flux: Floats) -> Removal | None:
    """K2's motion of about a pixel, in `flux` (N,). The median flux is kept.

    The roll loses a share of the light, so the fit is to the logarithm, unless the flux is too near zero to have one.
    """
    seen = flux[track.window]
    fitted = take_where(seen, track.fitted)
    is_relative = quantile(fitted, LOWEST_FOR_LOGARITHM) > 0 and metrics.has_level(fitted)
    chosen = track.fitted & (seen > 0) if is_relative else track.fitted
    model, doubt = _roll_model(track, np.log(seen) if is_relative else seen, chosen, terms.ROLL_WAVES, _ROLL)
    if not model.any():
        return None
    if track.unplaced:
        usual = slow_part(model, track.placed, round(2 * ROLL_HOURS * track.per_hour))
        doubt = np.where(track.placed, doubt, _fill_unplaced(model, track, usual))
    doubt = track.on_all_cadences(doubt, 0.0)
    model = track.on_all_cadences(model, 0.0)
    placed = track.on_all_cadences(track.placed, False)
    among = track.on_all_cadences(track.fitted, False)
    level = median(fitted)
    status = Pointing.PARTLY_REMOVED if _has_masked_stretch(track) else _status(track)
    if not is_relative:
        return Removal(status, model + median(take_where(flux - model, among)) - level, placed, doubt)
    gain = np.exp(-model)
    gain *= level / median(take_where(flux * gain, among))
    return Removal(status, flux * (1 - gain), placed, doubt * level, gain)


def vectors_without_roll(track: Track, vectors: Floats) -> Floats:
    """The slow trends (M, N) of K2's basis vectors. They hold the roll as well, which must not be removed twice."""
    from scipy.signal import savgol_filter  # the import is slow

    width = 2 * round(ROLL_HOURS * track.per_hour) + 1
    trends = vectors.copy()
    for trend in trends[:, track.window]:
        known = track.fitted & np.isfinite(trend)
        if not known.any():
            continue
        steadied = trend - _roll_model(track, trend, known, 2, _ROLL_OF_VECTOR)[0]
        bridge(steadied[None], known)
        np.copyto(trend, savgol_filter(steadied, width, 2), where=np.isfinite(trend))
    return trends


def _roll_model(track: Track, curve: Floats, fitted: Flags, waves: int, plan: fitting.Plan) -> tuple[Floats, Floats]:
    """What the motion does, and its uncertainty, less what the changing weights would do to a star that stayed still.

    The fit cannot tell the latter from the star's own slow changes, and so must leave it in the flux.
    """
    design = terms.of_roll(track, waves)
    knots = track.knots(ROLL_KNOT_DAYS)
    found = fitting.fit(design, curve, fitted, knots, plan)
    usual = design.usual & fitted
    counts = np.add.reduceat(usual.astype(int), knots[:-1])
    means = np.add.reduceat(design.values * usual, knots[:-1], axis=1) / np.maximum(counts, 1)
    if counts.any():
        bridge(means, counts > 0)  # or a long gap would leave a step
    drift = np.cumsum((means.T * np.diff(found.weights, axis=0)).sum(axis=1))
    model: Floats = found.model - np.interp(np.arange(curve.size), knots, np.r_[0.0, drift])
    variance = np.empty(curve.size)
    for block, (start, stop) in enumerate(pairwise(knots)):
        offsets = design.values[:, start:stop] - means[:, block, None]
        covariance = found.covariances[block : block + 2].mean(axis=0)
        variance[start:stop] = (covariance @ offsets * offsets).sum(axis=0)
    doubt = np.sqrt(np.abs(variance))
    is_rare = track.placed & (~design.usual | (doubt > RARE_DOUBT * median(doubt)))
    if is_rare.any():  # any departure there may be the motion's doing
        departure = curve - model - slow_part(curve - model, fitted, round(ROLL_HOURS * track.per_hour))
        doubt[is_rare] = np.fmax(doubt, np.abs(departure))[is_rare]
    return model - median(take_where(model, fitted)), doubt


def _fill_unplaced(model: Floats, track: Track, usual: Floats | float) -> Floats:
    """Give cadences without a position the `usual` value. Their uncertainty is the model's scatter about that."""
    np.copyto(model, usual, where=~track.placed)
    return np.where(track.placed, 0.0, take_where(model - usual, track.placed).std())


def _has_masked_stretch(track: Track) -> bool:
    """Whether masks hide so long a stretch from the fit that the roll's pattern there is only a guess."""
    starts = track.knots(ROLL_KNOT_DAYS)[:-1]
    placed, fitted = (np.add.reduceat(flags.astype(int), starts) for flags in (track.placed, track.fitted))
    return bool(placed[fitted < LEAST_FITTED * placed].sum() > MOST_UNPLACED * track.placed.size)


def _status(track: Track) -> Pointing:
    return Pointing.PARTLY_REMOVED if track.unplaced > MOST_UNPLACED * track.placed.size else Pointing.REMOVED
