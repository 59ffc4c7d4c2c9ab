"""What tells a pixel's lasting loss from all that resembles it.

A dropout stands out from the noise where it is, is sudden, is no taller than the data's own change, changes the
level, and is not undone later. `matrix` and `score` are a window of `models.cut_window`, and `at` is an index in it.
"""

import math
from collections.abc import Iterator

import numpy as np

from arc2lake.science.jumps.dropout import RECOVERY_HOURS, Dropout, fit_grid
from arc2lake.science.jumps.events import Shape
from arc2lake.science.jumps.models import HALF_WINDOW_HOURS, TINY
from arc2lake.science.jumps.noise import Whitened
from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import order_statistics, robust_scale

NOISE_HOURS = (6, 12, 24)  # on each side
# Noise that is measured in n cadences must exceed the star's by this over √n before it is believed.
NOISE_ALLOWANCE = 1.5
CONTEXT_HOURS = 3
ANALOGUES = 9
ANALOGUE_ALLOWANCE = 1.5

SLOW_FALL_HOURS = (1.5, 2.0, 3.0, 4.5)
# After such a fall the flux goes on down, as over a darkened limb; or stays; or comes half, or all, of the way back.
SLOW_SHARES = np.array([-1.0, 0.0, 0.5, 1.0])
# By how much χ² a dropout may lose to a slow fall that stays, and to one that goes again, since those are many.
STAYS_MARGIN = 4.0
GOES_MARGIN = 2.0
INEXACT_SHARE = 0.02  # of a dropout's gain: no template is exact
MOSTLY = 2 / 3

LEVEL_HOURS = 48
STEADY = 3.0  # a step over the usual change of level

RETURN_CHI2 = 9.0
SOONEST_RETURN_HOURS = 10
LEAST_RETURN = 0.65  # times the fall
MOST_RETURN = 3.0


def noise_around(leftover: Floats, at: int, per_hour: float) -> float:
    """How many times noisier the curve is near `at` than its model says. A poor fit counts as noise."""
    spans = (leftover[max(0, at - reach) : at + reach + 1] for reach in (round(h * per_hour) for h in NOISE_HOURS))
    return max(
        1.0, *(math.sqrt(span @ span / span.size) / (1 + NOISE_ALLOWANCE / math.sqrt(span.size)) for span in spans)
    )


def noise_at_like_phases(curve: Whitened, usable: Flags, at: int, per_hour: float) -> float:
    """The same where the curve looks as it does at cadence `at`: the model errs most at eclipses and sharp peaks."""
    distance = context_distance(curve.steps, at, max(2, round(CONTEXT_HOURS * per_hour)))
    reach = round(HALF_WINDOW_HOURS * per_hour)
    distance[max(0, at - reach) : at + reach] = np.inf
    elsewhere = np.flatnonzero(curve.searched & usable & (distance < np.inf))
    if elsewhere.size < ANALOGUES:
        return 1.0
    analogues = elsewhere[distance[elsewhere] <= order_statistics(distance[elsewhere], np.array([ANALOGUES - 1]))]
    return robust_scale(curve.score[analogues]) / curve.spread / ANALOGUE_ALLOWANCE


@kernel
def context_distance(steps: Floats, at: int, reach: int) -> Floats:
    """How unlike the surroundings of each cadence are to those of `at`, leaving out a step there and its strike."""
    distance = np.full(steps.size, np.inf)
    inner = distance[reach : steps.size - reach]
    for i in range(inner.size):
        inner[i] = 0.0
    for lag in range(-reach, reach + 1):
        if not -1 <= lag <= 0 and 0 <= at + lag < steps.size:
            value = steps[at + lag]
            shifted = steps[reach + lag :]
            for i in range(inner.size):
                inner[i] += (shifted[i] - value) ** 2
    return distance


def is_gradual(matrix: Floats, score: Floats, at: int, dropout: Dropout, noise: float, per_hour: float) -> bool:
    """Whether a change that takes hours explains the data as well: the edge of an eclipse, or a comet's dip."""
    shape = dropout.shape
    times = RECOVERY_HOURS[1::2] * per_hour
    gains = np.zeros(SLOW_SHARES.size)
    for width in {max(3, round(hours * per_hour)) for hours in SLOW_FALL_HOURS}:
        for first in range(max(0, at - width // 2 - 1), min(score.size - width, at - width // 2 + 2)):
            grid = fit_grid(matrix, score, first, width, False, times, SLOW_SHARES, math.copysign(1, shape.height))
            gains = np.maximum(gains, grid.gains.max(axis=0))
    lead = (dropout.gain + dropout.strike_gain - gains) / noise**2
    if abs(shape.fading) > MOSTLY * abs(shape.height) and lead[-1] < GOES_MARGIN:
        return True  # little lasts, so suddenness is all the evidence there is
    slack = INEXACT_SHARE * dropout.gain / noise**2
    return bool(lead[:-1].min() + slack < -STAYS_MARGIN or lead[-1] + slack < -GOES_MARGIN)


def is_taller_than_data(flux: Floats, usable: Flags, shape: Shape, per_hour: float) -> bool:
    """Whether taking the step out would open one that is larger than any change beside it."""
    reach = round(NOISE_HOURS[0] * per_hour)
    seen = np.flatnonzero(usable)
    before = seen[seen < shape.start][-reach:]
    after = seen[seen >= shape.peak][:reach]
    usual = max(np.abs(np.diff(flux[side]) / np.diff(side)).max(initial=0.0) for side in (before, after))
    return bool(abs(flux[after[0]] - flux[before[-1]] - shape.height) > 2 * usual * (after[0] - before[-1]))


def leaves_the_level(flux: Floats, usable: Flags, shape: Shape, per_hour: float) -> bool:
    """Whether the level is the same on both sides, in a star steady enough to tell. Medians pass over eclipses."""
    values = flux[usable]
    width = round(LEVEL_HOURS * per_hour)
    at = int(usable[: shape.peak].sum())
    if not width <= at <= values.size - width:
        return False
    levels = np.median(values[at % width :][: (values.size - at % width) // width * width].reshape(-1, width), axis=1)
    changes = np.diff(levels)
    is_steady = robust_scale(changes) < abs(shape.lasting) / STEADY
    return bool(is_steady and abs(changes[at // width - 1]) < abs(shape.lasting) / 3)


def other_edges(
    matrix: Floats, score: Floats, at: int, height: float, lasting: float, per_hour: float
) -> Iterator[tuple[int, float]]:
    """Where the window may hold the other edge of an eclipse: a like rise after a fall, or a like fall before a rise.

    With each index comes its evidence, over what is needed.
    """
    opposite = -math.copysign(1, height)
    for width in (1, 3):
        pull = opposite * np.convolve(score, np.ones(width), "valid") / width
        bands = (np.convolve(matrix.diagonal(lag), np.ones(width - lag), "valid") for lag in range(width))
        norm = np.maximum(TINY, (next(bands) + 2 * sum(bands)) / width**2)
        size = pull / norm
        significance = pull / np.sqrt(norm)
        significance /= max(1.0, robust_scale(significance))
        hours = opposite * (np.arange(pull.size) - at) / per_hour
        # The later it comes, the more places there were for noise to imitate it.
        needed = np.sqrt(RETURN_CHI2 + 2 * np.log(hours.clip(SOONEST_RETURN_HOURS)))
        is_alike = (size > LEAST_RETURN * abs(height)) & (size < MOST_RETURN * abs(lasting))
        margin = np.where(is_alike & (hours > CONTEXT_HOURS), significance / needed, 0.0)
        if margin.max() > 1:
            yield int(margin.argmax()) + width // 2, float(margin.max())
