"""Fit a curve with functions of position, together with the star's own signal.

    curve(t) = Σⱼ wⱼ(t) termⱼ(t) + star(t),        Σₖ tapₖ star(t − k) ~ Student-t

Each pass learns the taps from what the model leaves, filters the curve and the terms with them, and fits the weights.
The weights change so slowly that they can be taken out of the filter.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, widen
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import robust_scale
from arc2lake.science.pointing import periodic, regression, transients, whitening
from arc2lake.science.pointing.terms import Design

DEGREES_OF_FREEDOM = 4.0
REWEIGHTINGS = 2  # in each pass
PRIOR_ROUNDS = 2  # in each reweighting
CADENCES_PER_TAP = 20
FIRST_CHANGE = 0.3  # the first prior on a weight's change from knot to knot, in units of the curve's scatter
SCALE_SAMPLES = 4000
FLARE_TAIL = 5  # cadences


class Plan(NamedTuple):
    orders: tuple[int, ...]  # of the star's autoregression, in each pass
    longest_hole: int  # cadences. A longer gap interrupts the filter
    is_thorough: bool = False  # it looks for a periodic star after the first pass, and for transients in the last


class Fit(NamedTuple):
    model: Floats  # (n,)
    weights: Floats  # (T + 1, J)
    covariances: Floats  # (T + 1, J, J)
    noise: float = 0.0  # the standard deviation of the white noise that is left, if the plan is thorough
    joint_covariance: Callable[[], Floats] | None = None  # of all the weights, knot by knot


class _Gaps(NamedTuple):
    """The cadences that are not fitted: short holes, which are filled, and long gaps."""

    fitted: Flags
    in_gap: Flags

    @classmethod
    def of(cls, fitted: Flags, longest_hole: int) -> "_Gaps":
        reach = longest_hole // 2
        return cls(fitted, widen(~widen(fitted, reach, reach), reach, reach) if reach else ~fitted)

    def live(self, order: int) -> Flags:
        """The cadences at which a filter of this order touches no long gap, and no end."""
        live = ~widen(self.in_gap, 0, order + 1)
        live[: order + 1] = False
        return live

    def fill(self, curves: Floats, taps: Floats | None) -> Floats:
        whitening.bridge(curves, self.fitted)
        if taps is not None:
            reach = taps.size - 1
            holes = reach + np.flatnonzero(~(self.fitted | self.in_gap)[reach:-reach])
            if holes.size:
                whitening.fill(curves, holes, taps)
        return curves

    def filtered(self, terms: Floats, curve: Floats, taps: Floats) -> Floats:
        """The terms (J, n) and then the curve (1, n), in the precision of the terms. Holes are filled first."""
        if not (self.fitted | self.in_gap).all():
            terms = self.fill(terms.copy(), taps)
        both = whitening.filtered(terms, taps), whitening.filtered(self.fill(curve, taps), taps)
        return np.concatenate(both, dtype=terms.dtype)


def fit(design: Design, curve: Floats, fitted: Flags, knots: Ints, plan: Plan) -> Fit:
    """Only the `fitted` cadences of `curve` (n,) count. The model is zero if they are too broken up to say anything."""
    count = len(design.values)
    found = Fit(np.zeros(curve.size), np.zeros((knots.size, count)), np.zeros((knots.size, count, count)))
    gaps = _Gaps.of(fitted, plan.longest_hole)
    cadence = fitted.nonzero()[0]
    unit = robust_scale(take(curve, _sample(cadence[1:])) - take(curve, _sample(cadence[:-1])))
    prior = regression.Shrinkage(np.full(count, 1 / knots.size), np.full(count, FIRST_CHANGE**-2))
    taps = None
    frequency = None
    for done, most in enumerate(plan.orders, start=1):
        order = _order(gaps, most)
        live = gaps.live(order)
        if not unit > 0 or np.count_nonzero(live & fitted) < CADENCES_PER_TAP * (order + 1):
            break
        left = ((curve - found.model) * (1 / unit))[None]
        if plan.is_thorough and done == 2:
            frequency = periodic.frequency_of(left[0], fitted)
        if frequency:
            left -= periodic.template(left[0], fitted, frequency)
        if plan.is_thorough and taps is not None:  # one flare could outweigh all else that the taps are learned from
            gaps = gaps._replace(fitted=fitted)
            wild = transients.find(gaps.fill(left.copy(), taps), fitted, taps, transients.WILD_SIGNIFICANCE)
            wild = widen(wild, 1, FLARE_TAIL)
            calm = gaps._replace(fitted=fitted & ~wild).fill(left.copy(), taps)
            gaps = gaps._replace(fitted=fitted & ~(wild & design.common))
        else:
            calm = gaps.fill(left, taps)
        taps = whitening.filter_for(calm[0], ~gaps.in_gap, order)
        if plan.is_thorough and done == len(plan.orders):
            spared = transients.find(gaps.fill(left, taps), fitted, taps, transients.LEAST_SIGNIFICANCE) & design.usual
            gaps = gaps._replace(fitted=gaps.fitted & ~spared)
        curves = gaps.filtered(design.values, left, taps)
        solved, prior, joint = _reweighted(curves, found.weights / unit, live, gaps.fitted, knots, prior, design.groups)
        model = np.multiply(regression.weighted_sum(design.values, solved.weights, knots), unit, dtype=float)
        found = Fit(model, solved.weights * unit, solved.covariances * unit**2, 0.0, partial(joint, unit))
        if plan.is_thorough and done > 1:
            misses = curves[-1] - regression.weighted_sum(curves, solved.weights, knots)
            found = found._replace(noise=unit * whitening.white_level(misses, live & gaps.fitted, taps))
    return found


def variance(values: Floats, covariances: Floats, knots: Ints) -> Floats:
    """Of a model (n,) with the terms `values` (J, n). Between two knots, the mean of their covariances is used."""
    found = np.empty(values.shape[1])
    between = (0.5 * (covariances[:-1] + covariances[1:])).astype(values.dtype)
    for covariance, (start, stop) in zip(between, pairwise(knots), strict=True):
        found[start:stop] = np.einsum("jn,jn->n", covariance @ values[:, start:stop], values[:, start:stop])
    return np.abs(found)


def by_knot(values: Floats, knots: Ints) -> Floats:
    """What each weight multiplies, (T + 1, J, n): its term, faded out towards the neighbouring knots."""
    shares = np.array([np.interp(np.arange(values.shape[1]), knots, own) for own in np.eye(knots.size)])
    return shares[:, None] * values


def _order(gaps: _Gaps, most: int) -> int:
    """Lowered in a curve that is short, or that long gaps cut into pieces."""
    order = min(most, int(np.count_nonzero(gaps.fitted)) // (2 * CADENCES_PER_TAP))
    while order > 1 and 2 * np.count_nonzero(gaps.live(order) & gaps.fitted) < np.count_nonzero(gaps.fitted):
        order //= 2
    return order


def _sample(cadence: Ints) -> Ints:
    """Enough of them to measure a scale on."""
    return cadence[:: max(1, cadence.size // SCALE_SAMPLES)].copy()


def _reweighted(
    curves: Floats, weights: Floats, live: Flags, fitted: Flags, knots: Ints, prior: regression.Shrinkage, groups: Ints
) -> tuple[regression.Posterior, regression.Shrinkage, Callable[[float], Floats]]:
    """The posterior, the next prior, and a way to the joint covariance.

    `curves` are the filtered terms, and then what the `weights` leave.
    """
    misses = curves[-1].copy()
    sample = _sample((live & fitted).nonzero()[0])
    if weights.any():
        curves[-1] += regression.weighted_sum(curves, weights, knots)
    for done in range(REWEIGHTINGS):
        if done:
            misses = curves[-1] - regression.weighted_sum(curves, weights, knots)
        scatter = max(robust_scale(take(misses, sample)), 1e-6)
        normal = regression.normal_equations(curves, _importance(misses, live, scatter**2), knots)
        for _ in range(PRIOR_ROUNDS):
            found = regression.posterior(normal, prior)
            joint = partial(regression.joint_covariance, normal, prior)
            prior = regression.updated(prior, found, groups)
        weights = found.weights
    return found, prior, joint


@kernel
def _importance(misses: Floats, live: Flags, variance: float) -> Floats:
    """The expected precision of each point, under a Student-t."""
    importance = np.empty(misses.size, misses.dtype)
    for i in range(misses.size):
        importance[i] = live[i] * (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variance + misses[i] ** 2)
    return importance
