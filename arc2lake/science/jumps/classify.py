"""Choose among the five models of one candidate, by BIC."""

import math

from arc2lake.codes import Kind, Verdict
from arc2lake.science.arrays import Floats, add_scaled
from arc2lake.science.compiled import kernel
from arc2lake.science.jumps import models
from arc2lake.science.jumps.events import Event, Shape
from arc2lake.science.jumps.models import CLEARLY, best_outlier, decay_shape, marginalise, step_significance, sudden
from arc2lake.science.ranks import robust_scale

PARAMETER_COST = math.log(2 * models.HALF_WINDOW + 1)
OUTLIER_PARAMETERS, TRANSIT_PARAMETERS, FLARE_PARAMETERS, STEP_PARAMETERS, RECOVERY_PARAMETERS = 2, 3, 2, 2, 3
STRIKE_PARAMETERS = 1
# A candidate is the best of some fifty windows, which gives every model a head start over none.
SEARCH_PARAMETERS = 1.5
NEIGHBOUR_SIGNIFICANCE = 4.5
LOCAL_CADENCES = 24
# The noise measured in so few cadences must exceed the star's by this much before it is believed.
LOCAL_ALLOWANCE = 1.25


def classify(matrix: Floats, score: Floats, at: int, offset: int, unit: float) -> Event:
    """Classify the candidate at index `at` of a window that starts at cadence `offset`. It is not yet judged.

    `matrix` and `score` come from `models.cut_window`, and are changed. `unit` is the flux of one of their units.
    """
    at, inflation, partial_gain, partial_at, first_part = _isolate_step(matrix, score, at)
    outlier_gain, outlier_at = best_outlier(matrix, score, at - 2, at + 2)
    transit_gain, depth, ingress, egress, ramp = models.best_transit(matrix, score, at)
    flare = models.best_flare(matrix, score, _likely_rise(score, at))
    flare_gain, flare_height, flare_start, flare_peak, flare_time = flare

    # What a step leaves behind is noise only if a flare or a recovery would leave it too.
    if inflation > 1:
        _, drop, recovered, time = models.best_recovery(matrix, score, at)
        for rival in (
            (at, at, drop, -recovered, time),
            (flare_start, flare_peak, flare_height, flare_height, flare_time),
        ):
            inflation = min(inflation, _inflation(_leftover(matrix, score, *rival), at))
    cost = PARAMETER_COST * inflation**2

    # A cosmic ray strikes inside a cadence, whose flux is then anything: a dropout may pay to leave it free.
    start, peak, bonus = at, at, 0.0
    if partial_gain > STRIKE_PARAMETERS * cost:
        start, peak = partial_at, partial_at + 1
        bonus = marginalise(matrix, score, sudden(True), start) - STRIKE_PARAMETERS * cost
    height = score.item(peak) / max(matrix.item(peak, peak), models.TINY)
    step_gain = height * score.item(peak)
    recovery_gain, drop, recovered, recovery_time = models.best_recovery(matrix, score, peak)

    def dropout(height: float, fading: float = 0.0, time: float = 1.0) -> Shape:
        lead = min(1.0, max(0.0, first_part / height)) if height else 0.0
        return Shape(height * unit, offset + start, offset + peak, fading * unit, time, lead=lead)

    shapes = [
        Shape(0.0, offset + outlier_at, offset + outlier_at),
        Shape(-depth * unit, offset + ingress, offset + ingress + ramp - 1, egress=offset + egress),
        Shape(flare_height * unit, offset + flare_start, offset + flare_peak, flare_height * unit, flare_time),
        dropout(height),
        dropout(drop, -recovered, recovery_time),
    ]
    bic = [
        min(-SEARCH_PARAMETERS * cost, OUTLIER_PARAMETERS * cost - outlier_gain),
        TRANSIT_PARAMETERS * cost - transit_gain if transit_gain else math.inf,
        FLARE_PARAMETERS * cost - flare_gain if flare_gain else math.inf,
        STEP_PARAMETERS * cost - step_gain - bonus,
        RECOVERY_PARAMETERS * cost - recovery_gain - bonus if recovery_gain else math.inf,
    ]
    lowest = min(bic)
    kind = Kind([value - lowest <= (CLEARLY - 1) * abs(lowest) for value in bic].index(True))
    significance = math.sqrt((outlier_gain, transit_gain, flare_gain, step_gain, recovery_gain)[kind]) / inflation

    excess = [max(0.0, value - bic[kind]) / inflation**2 for value in bic]
    at = flare_start if kind == Kind.FLARE else at
    return Event(offset + at, kind, Verdict.NOT_A_DROPOUT, significance, shapes, excess)


@kernel
def _likely_rise(score: Floats, at: int) -> int:
    """Where a flare would have risen. A fall at `at` may be the decay of one that rose some time before."""
    where = max(0, at - LOCAL_CADENCES) if score[at] < 0 else at
    for i in range(where, at + 1):
        if score[i] - score[where] > (CLEARLY - 1) * abs(score[where]):
            where = i
    return where


@kernel
def _inflation(leftover: Floats, at: int) -> float:
    """How much noisier the curve is here than its model says."""
    return max(1.0, robust_scale(leftover[max(0, at - LOCAL_CADENCES) : at + LOCAL_CADENCES]) / LOCAL_ALLOWANCE)


@kernel
def _strongest(values: Floats, low: int, high: int) -> int:
    where = max(0, low)
    for i in range(where, min(high, values.size)):
        if abs(values[i]) > CLEARLY * abs(values[where]):
            where = i
    return where


@kernel
def _isolate_step(matrix: Floats, score: Floats, at: int) -> tuple[int, float, float, int, float]:
    """Settle the step's cadence, and marginalise outliers and steps of its sign elsewhere in the window.

    Steps of the other sign stay: they may be the other edge of a transit. Returns the cadence; the
    `_inflation` of what the step leaves; and the gain, cadence and rise of a partial first cadence.
    """
    at = _strongest(step_significance(matrix, score), at - 2, at + 3)
    sign = score[at]
    rest_matrix, rest_score = matrix.copy(), score.copy()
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
    return at, _inflation(leftover, at), gain, i, rise


@kernel
def _leftover(matrix: Floats, score: Floats, start: int, at: int, height: float, fading: float, time: float) -> Floats:
    """The significance of a step at each cadence, once a dropout or flare has been taken out."""
    residual, tail = score.copy(), decay_shape(score.size - at - 1, time)
    add_scaled(residual, -0.5 * height, matrix[start])
    add_scaled(residual, -0.5 * height, matrix[at])
    for i in range(tail.size):
        add_scaled(residual, -fading * tail[i], matrix[at + 1 + i])
    return step_significance(matrix, residual)
