"""The functions of a star's position that its flux is fitted with. Each is scaled to be of about unit size."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take_where
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import quantile, robust_scale
from arc2lake.science.pointing.slow_part import slow_part, without_lines
from arc2lake.science.pointing.track import Track

ROLL_WAVES = 24
GROUPS_IN_AN_OCTAVE = 1.5  # of the waves' frequencies
RARE = 0.002  # this share of the positions lies beyond the waves, at each end
UNCOMMON = 0.02  # and this share is too seldom visited to tell a wild flux from what the roll does there
DRIFT_HOURS = 120  # the changing weights stand in for any slower motion across the roll
BLUR_CADENCES = 5
TREND_CLIP = 4.0  # standard deviations
SCALE_SAMPLES = 1000


class Design(NamedTuple):
    values: Floats  # (J, n)
    groups: Ints  # (J,): terms with the same number share their priors
    usual: Flags  # (n,): the star was within the range that the terms describe well
    common: Flags  # (n,): it was where it often is, so that a wild flux there is not the motion's doing


def _scale(values: Floats, known: Flags) -> float:
    """A robust standard deviation about zero. A sample is enough, since only the first prior depends on it."""
    step = max(1, values.size // SCALE_SAMPLES)
    return robust_scale(values[::step][known[::step]].astype(float)) or 1.0


def _within_fitted(values: Floats, track: Track) -> Floats:
    """A masked cadence may lie far beyond all that the fit sees, and the model must not be extrapolated to it."""
    fitted = take_where(values, track.fitted)
    return values.clip(fitted.min(), fitted.max())


def of_jitter(track: Track, trend: Floats | None, blocks: Ints) -> Design:
    """x, y, r² = x² + y² and a running mean of r, where x and y are the position less a line in each of the `blocks`.

    The last two stand for the blur within an exposure. A fifth is the fast part of the vectors' `trend`: their weights
    come from slow changes, and need not suit their jitter and noise. It is clipped, so that no real step is put back.
    The terms are few and far from collinear, so float32 is enough for them, and halves the time of the fit.
    """
    values = np.empty((4 + (trend is not None), track.placed.size), "float32")
    for row, axis in zip(values, track.position, strict=False):
        row[:] = without_lines(axis, track.placed, blocks)
    _add_blur(values, 1 / (3 * math.hypot(*(_scale(axis, track.placed) for axis in values[:2]))))
    if trend is not None:
        fast = without_lines(trend, track.placed, blocks)
        fast *= 1 / (TREND_CLIP * _scale(fast, track.placed))
        values[4] = fast.clip(-1, 1, out=fast)
    return Design(values, np.arange(len(values)), track.placed, track.placed)


@kernel
def _add_blur(values: Floats, scale: float) -> None:
    """Scale x and y, which are the first two rows, and fill in the next two."""
    size = values.shape[1]
    distance = np.zeros(size + BLUR_CADENCES, values.dtype)
    centred = distance[BLUR_CADENCES // 2 :]
    x = values[0]
    y = values[1]
    squared = values[2]
    blur = values[3]
    for i in range(size):
        x[i] *= scale
        y[i] *= scale
    for i in range(size):
        squared[i] = x[i] * x[i] + y[i] * y[i]
        centred[i] = np.sqrt(squared[i])
    for i in range(size):
        near = distance[i]
        for lag in range(1, BLUR_CADENCES):
            near += distance[i + lag]
        blur[i] = near * (1 / BLUR_CADENCES)


@lru_cache(maxsize=1)  # a star's vectors are fitted with the first of its own terms
def of_roll(track: Track) -> Design:
    """With u along the roll from −1 to 1, and v across it: u, u², v, uv, and cos(kπ(u + 1)/2) for k from 2.

    Beyond the usual range of u these are level, and a straight line at each end takes over.
    """
    along, across = track.along_and_across
    low, high = (quantile(take_where(along, track.fitted), share) for share in (RARE, 1 - RARE))
    whole = _within_fitted((2 * along - low - high) / (high - low or 1.0), track)
    u = whole.clip(-1, 1)
    v = _within_fitted(_apart_from(along, across, track), track)
    plain = np.array([u, u * u, v, u * v, np.maximum(whole - 1, 0), np.minimum(whole + 1, 0)])
    octaves = (GROUPS_IN_AN_OCTAVE * np.log2(np.arange(2, ROLL_WAVES + 2))).astype(int)
    groups = np.unique(np.r_[-4, -3, -2, -1, 0, 0, octaves], return_inverse=True)[1]
    return Design(
        np.vstack([plain, _cosines(np.cos(np.pi / 2 * (u + 1)), ROLL_WAVES)]), groups, u == whole, is_common(track)
    )


def is_common(track: Track) -> Flags:
    along = track.along_and_across[0]
    low, high = (quantile(take_where(along, track.fitted), share) for share in (UNCOMMON, 1 - UNCOMMON))
    return np.asarray((along >= low) & (along <= high))


def _apart_from(along: Floats, across: Floats, track: Track) -> Floats:
    """The fast motion across the roll, less any that merely follows the roll."""
    width = round(DRIFT_HOURS * track.per_hour)
    u, v = ((axis - slow_part(axis, track.fitted, width)) for axis in (along, across))
    v -= u * (u * v)[track.fitted].sum() / ((u * u)[track.fitted].sum() or 1.0)
    # Rounding errors, as in a star that moves along an exact line, must not be scaled up into a term.
    return np.asarray(v / (3 * max(v[track.fitted].std(), 1e-4)))


@kernel
def _cosines(first: Floats, count: int) -> Floats:
    """cos kθ for `count` values of k from 2, given cos θ (n,), by Chebyshev's recurrence."""
    waves = np.empty((count + 2, first.size))
    for i in range(first.size):
        waves[0, i] = 1.0
        waves[1, i] = first[i]
    for k in range(2, count + 2):
        for i in range(first.size):
            waves[k, i] = 2 * first[i] * waves[k - 1, i] - waves[k - 2, i]
    return waves[2:]
