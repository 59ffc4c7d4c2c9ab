"""Choose among the five models of one candidate, by BIC."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.codes import Kind, Verdict
from arc2lake.science.jumps import models
from arc2lake.science.jumps.events import Event, NoNoise, Shape
from arc2lake.science.jumps.models import (
    CLEARLY,
    DecayFit,
    best_outlier,
    decay_shape,
    marginalise,
    step_significance,
    sudden,
)
from arc2lake.science.numerics.arrays import Floats, add_scaled
from arc2lake.science.numerics.compiled import inlined, kernel, part
from arc2lake.science.numerics.ranks import robust_scale_of_few

PARAMETERS = (2, 3, 2, 2, 3)  # of each model, in the order of `Kind`
_KINDS = tuple(Kind)
STRIKE_PARAMETERS = 1
# A candidate is the best of some fifty windows, which gives every model a head start over none.
SEARCH_PARAMETERS = 1.5
NEIGHBOUR_SIGNIFICANCE = 4.5
LOCAL_HOURS = 12
# The noise measured in so short a time must exceed the star's by this much before it is believed.
LOCAL_ALLOWANCE = 1.25
MOST_INFLATION = 1e100  # its square must not overflow


class _Step(NamedTuple):
    at: int
    leftover: Floats  # the significance of a step at each cadence, once it is out
    strike_gain: float  # of leaving one cadence beside it free
    strike_at: int
    strike_rise: float


@kernel
def classify(matrix: Floats, score: Floats, at: int, offset: int, unit: float, per_hour: float) -> Event:
    """Classify the candidate at index `at` of a window that starts at cadence `offset`. It is not yet judged.

    `matrix` and `score` come from `models.cut_window`, and are changed. `unit` is the flux of one of their units.
    """
    reach = round(LOCAL_HOURS * per_hour)
    step = _isolate_step(matrix, score, at)
    outlier_gain, outlier_at = best_outlier(matrix, score, step.at - 2, step.at + 2)
    transit = models.best_transit(matrix, score, step.at, per_hour)
    flare = models.best_flare(matrix, score, _likely_rise(score, step.at, reach), per_hour)
    inflation = _inflation(step.leftover, step.at, reach)
    if inflation > 1:  # what a step leaves behind is noise only if a flare or a recovery would leave it too
        for rival in (models.best_recovery(matrix, score, step.at, per_hour), flare):
            inflation = min(inflation, _inflation(_leftover(matrix, score, rival), step.at, reach))
    if not inflation < MOST_INFLATION:
        raise NoNoise
    cost = math.log(2 * round(models.HALF_WINDOW_HOURS * per_hour) + 1) * inflation**2

    # A cosmic ray's cadence is left free, if that pays.
    is_struck = step.strike_gain > STRIKE_PARAMETERS * cost
    start = step.strike_at if is_struck else step.at
    peak = start + is_struck
    bonus = marginalise(matrix, score, sudden(is_struck), start) - STRIKE_PARAMETERS * cost if is_struck else 0.0
    height = score[peak] / max(matrix[peak, peak], models.TINY)
    dropout = DecayFit(height * score[peak], height, peak, peak, 0.0, 1.0)
    recovery = models.best_recovery(matrix, score, peak, per_hour)
    if not math.isfinite(outlier_gain + transit.gain + flare.gain + dropout.gain + recovery.gain + bonus):
        raise NoNoise

    gains = outlier_gain, transit.gain, flare.gain, dropout.gain, recovery.gain
    ingress = offset + transit.ingress
    shapes = (
        Shape(0.0, offset + outlier_at, offset + outlier_at, 0.0, 1.0, 0, 0.5),
        Shape(-transit.depth * unit, ingress, ingress + transit.ramp - 1, 0.0, 1.0, offset + transit.egress, 0.5),
        _placed(flare, flare.start, offset, unit, 0.5),
        _placed(dropout, start, offset, unit, _lead(step, dropout)),
        _placed(recovery, start, offset, unit, _lead(step, recovery)),
    )
    best, excess = _choose(gains, cost, bonus, inflation**2)
    kind = _KINDS[best]
    at = offset + (flare.start if kind == Kind.FLARE else step.at)
    return Event(at, kind, Verdict.NOT_A_DROPOUT, math.sqrt(gains[best]) / inflation, shapes, excess, math.nan)


@inlined
def _placed(fit: DecayFit, start: int, offset: int, unit: float, lead: float) -> Shape:
    return Shape(fit.height * unit, offset + start, offset + fit.peak, fit.fading * unit, fit.time, 0, lead)


@inlined
def _lead(step: _Step, fit: DecayFit) -> float:
    """The share of a dropout's height that the struck cadence reached."""
    return min(1.0, max(0.0, step.strike_rise / fit.height)) if fit.height else 0.0


@part
def _choose(gains: tuple[float, ...], cost: float, bonus: float, variance: float) -> tuple[int, tuple[float, ...]]:
    """The first model with the lowest BIC, and each model's BIC above that, in units of the local `variance`."""
    outlier, transit, flare, dropout, recovery = gains
    bic = (
        min(-SEARCH_PARAMETERS * cost, PARAMETERS[0] * cost - outlier),
        PARAMETERS[1] * cost - transit if transit else math.inf,
        PARAMETERS[2] * cost - flare if flare else math.inf,
        PARAMETERS[3] * cost - dropout - bonus,
        PARAMETERS[4] * cost - recovery - bonus if recovery else math.inf,
    )
    lowest = min(bic)
    best = 0
    while bic[best] - lowest > (CLEARLY - 1) * abs(lowest):
        best += 1
    excess = np.empty(len(bic))
    for model in range(len(bic)):
        excess[model] = max(0.0, bic[model] - bic[best]) / variance
    return best, (excess[0], excess[1], excess[2], excess[3], excess[4])


@part
def _likely_rise(score: Floats, at: int, reach: int) -> int:
    """Where a flare would have risen. A fall at `at` may be the decay of one that rose some time before."""
    where = max(0, at - reach) if score[at] < 0 else at
    for i in range(where, at + 1):
        if score[i] - score[where] > (CLEARLY - 1) * abs(score[where]):
            where = i
    return where


@part
def _inflation(leftover: Floats, at: int, reach: int) -> float:
    """How much noisier the curve is here than its model says."""
    return max(1.0, robust_scale_of_few(leftover[max(0, at - reach) : at + reach]) / LOCAL_ALLOWANCE)


@part
def _strongest(values: Floats, low: int, high: int) -> int:
    where = max(0, low)
    for i in range(where, min(high, values.size)):
        if abs(values[i]) > CLEARLY * abs(values[where]):
            where = i
    return where


@part
def _isolate_step(matrix: Floats, score: Floats, at: int) -> _Step:
    """Settle the step's cadence, and marginalise outliers and steps of its sign elsewhere in the window.

    Steps of the other sign stay: they may be the other edge of a transit.
    """
    at = _strongest(step_significance(matrix, score), at - 2, at + 3)
    sign = score[at]
    rest_matrix = matrix.copy()
    rest_score = score.copy()
    marginalise(rest_matrix, rest_score, sudden(False), at)
    leftover = step_significance(rest_matrix, rest_score)
    for _ in range(3):
        where = _strongest(leftover, 0, score.size)
        gain, outlier_at = best_outlier(rest_matrix, rest_score, 0, score.size)
        is_outlier = gain > CLEARLY * leftover[where] ** 2
        where, gain = (outlier_at, gain) if is_outlier else (where, leftover[where] ** 2)
        if gain < NEIGHBOUR_SIGNIFICANCE**2 or abs(where - at) < 3 or not (is_outlier or sign * leftover[where] > 0):
            break
        marginalise(matrix, score, sudden(is_outlier), where)
        marginalise(rest_matrix, rest_score, sudden(is_outlier), where)
        leftover = step_significance(rest_matrix, rest_score)
    gain, i = best_outlier(rest_matrix, rest_score, at - 1, at + 1)
    determinant = matrix[i, i] * matrix[i + 1, i + 1] - matrix[i, i + 1] ** 2
    rise = (matrix[i + 1, i + 1] * score[i] - matrix[i, i + 1] * score[i + 1]) / max(determinant, models.TINY)
    return _Step(at, leftover, gain, i, rise)


@part
def _leftover(matrix: Floats, score: Floats, fit: DecayFit) -> Floats:
    """The significance of a step at each cadence, once a dropout or flare has been taken out."""
    residual = score.copy()
    tail = decay_shape(score.size - fit.peak - 1, fit.time)
    add_scaled(residual, -0.5 * fit.height, matrix[fit.start])
    add_scaled(residual, -0.5 * fit.height, matrix[fit.peak])
    for i in range(tail.size):
        add_scaled(residual, -fit.fading * tail[i], matrix[fit.peak + 1 + i])
    return step_significance(matrix, residual)
