"""Decide for each star whether its slow changes are its own, or a drift that the vectors should remove."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.codes import NO_SUSPICION, Suspicion
from arc2lake.science.cotrend import spectral
from arc2lake.science.cotrend.spectral import Binned, Posterior
from arc2lake.science.cotrend.variational import inverse_of
from arc2lake.science.numerics.arrays import Floats

# The rise in log evidence that the slow term needs. A real drift is never quite in the vectors, and so also gains
# some evidence from the term. But it comes with steps and ramps of a like size, which a star's variability does not.
NEEDED_IF_SMALL = 20.0
NEEDED_IF_LARGE = 2.0
LARGE = 2.0  # times the size of the star's systematics
DOUBT = 0.3  # within this share of what is needed, the fits are mixed, so that a slight change cannot flip the result
DRIFT_FACTOR = 10.0  # an unusual star may follow the first vector this many times more strongly than the others
DRIFT_COST = 2.0  # the log odds against being such a star
# Derived vectors are few and smoothed, so they leave more of a drift unexplained. With them the slow term needs this
# much more evidence, unless the star's weights would be unusual without it.
DERIVED_COST = 30.0
USUAL_COST = 0.5  # the share of it that the misfit of such vectors usually explains. The rest is a margin
UNUSUAL_WEIGHTS = 3.0  # standard deviations of the prior, as a root mean square over the vectors
# The choice is in doubt if the slow term's evidence lies between these, and if it changes the result by this share.
SOME_EVIDENCE = 7.0
AMPLE_EVIDENCE = 40.0
MATTERS = 0.2


class Choice(NamedTuple):
    """A star fitted without and with the slow term. Weights are relative to its flux level."""

    star: Binned
    plain: Posterior
    slow: Posterior
    evidence: float  # the rise in its logarithm that the slow term brings
    share: float  # of the slow fit in the result

    @property
    def mixed(self) -> Posterior:
        """Its covariance also holds the distance to each of the two fits, by the chance that that is the right one."""
        share = self.share
        mixed = self.slow if share else self.plain
        if 0 < share < 1:
            mixed = Posterior._make(
                (1 - share) * getattr(self.plain, name) + share * getattr(self.slow, name) for name in Posterior._fields
            )
        chance = min(max(self.evidence / AMPLE_EVIDENCE, 0.0), 1.0)
        apart = self.slow.weights - self.plain.weights
        spread = chance * (1 - share) ** 2 + (1 - chance) * share**2
        return mixed._replace(covariance=mixed.covariance + spread * apart * apart[:, None])

    def differs(self, weights: Floats, others: Floats, least: float = 0.0) -> bool:
        """Whether the others would change what these `weights` leave by a share that matters, and by `least`."""
        left = _size(self.star.flux - weights @ self.star.vectors)
        return _size((weights - others) @ self.star.vectors) > max(least, MATTERS * left, math.sqrt(self.star.noise))

    def doubts(self, weights: Floats) -> Suspicion:
        """Of the result, if it is these `weights` that are used."""
        if self.share < 0.5:
            is_removed = self.evidence > SOME_EVIDENCE and self.differs(weights, self.slow.weights)
            return Suspicion.SIGNAL_REMOVED if is_removed else NO_SUSPICION
        is_kept = self.evidence < AMPLE_EVIDENCE and self.differs(weights, self.plain.weights)
        return Suspicion.DRIFT_KEPT if is_kept else NO_SUSPICION


def fit(star: Binned, mean: Floats, prior_precision: Floats, *, derived: bool = False) -> Choice:
    plain = spectral.infer(star, mean, prior_precision, slow_term=False)
    slow = spectral.infer(star, mean, prior_precision, slow_term=True)
    evidence = slow.log_evidence - plain.log_evidence
    if derived:
        distance = math.sqrt((plain.weights - mean) @ prior_precision @ (plain.weights - mean) / mean.size)
        cost = DERIVED_COST * _under(distance, UNUSUAL_WEIGHTS)
        slow = slow._replace(log_evidence=slow.log_evidence - cost)
        evidence -= USUAL_COST * cost
    if share := _share_of_slow_fit(star, plain, slow):
        plain = max(plain, _with_large_drift(star, mean, prior_precision), key=lambda one: one.log_evidence)
        share = _share_of_slow_fit(star, plain, slow)
    return Choice(star, plain, slow, evidence, share)


def _with_large_drift(star: Binned, mean: Floats, prior_precision: Floats) -> Posterior:
    """The plain fit of a star that follows the first vector far more strongly than the prior expects."""
    covariance = inverse_of(prior_precision)
    added = DRIFT_FACTOR**2 * (covariance[0, 0] + mean[0] ** 2)
    covariance[0, 0] += added
    found = spectral.infer(star, mean, inverse_of(covariance), slow_term=False)
    wider = 0.5 * np.log1p(added * prior_precision[0, 0])  # the change in ½ ln|Λ|, which `infer` leaves out
    return found._replace(log_evidence=found.log_evidence - wider - DRIFT_COST)


def _share_of_slow_fit(star: Binned, plain: Posterior, slow: Posterior) -> float:
    # The sizes of what only the slow fit leaves in the star, and of what that fit removes.
    at_stake = _size((plain.weights - slow.weights) @ star.vectors)
    systematics = _size(slow.weights @ star.vectors)
    gain = slow.log_evidence - plain.log_evidence
    smallness = _under(at_stake, LARGE * systematics)
    needed = NEEDED_IF_LARGE + (NEEDED_IF_SMALL - NEEDED_IF_LARGE) * smallness
    return min(max(0.5 + (gain / needed - 1) / (2 * DOUBT), 0.0), 1.0)


def _size(model: Floats) -> float:
    """Its standard deviation, since the vectors have a mean of zero."""
    return math.sqrt(model.dot(model) / model.size)


def _under(value: float, limit: float) -> float:
    """A smooth form of `value < limit`."""
    return float(1 / (1 + np.float64(value / limit) ** 4)) if limit else 0.0
