"""Decide for each star whether its slow changes are its own, or a drift that the vectors should remove."""

import math

import numpy as np

from arc2lake.science.cotrend import spectral
from arc2lake.science.cotrend.spectral import Binned, Posterior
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
UNUSUAL_WEIGHTS = 3.0  # standard deviations of the prior, as a root mean square over the vectors


def fit(star: Binned, mean: Floats, prior_precision: Floats, *, derived: bool = False) -> tuple[Posterior, float]:
    """The star fitted without and with the slow term, as the evidence mixes them; and the share of the second fit."""
    plain = spectral.infer(star, mean, prior_precision, slow_term=False)
    slow = spectral.infer(star, mean, prior_precision, slow_term=True)
    if derived:
        distance = math.sqrt((plain.weights - mean) @ prior_precision @ (plain.weights - mean) / mean.size)
        slow = slow._replace(log_evidence=slow.log_evidence - DERIVED_COST * _under(distance, UNUSUAL_WEIGHTS))
    if not _share_of_slow_fit(star, plain, slow):
        return plain, 0.0
    plain = max(plain, _with_large_drift(star, mean, prior_precision), key=lambda one: one.log_evidence)
    share = _share_of_slow_fit(star, plain, slow)
    return _mixed(plain, slow, share), share


def _with_large_drift(star: Binned, mean: Floats, prior_precision: Floats) -> Posterior:
    """The plain fit of a star that follows the first vector far more strongly than the prior expects."""
    covariance = np.linalg.inv(prior_precision)
    added = DRIFT_FACTOR**2 * (covariance[0, 0] + mean[0] ** 2)
    covariance[0, 0] += added
    found = spectral.infer(star, mean, np.linalg.inv(covariance), slow_term=False)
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
    return float(np.sqrt(model @ model / model.size))


def _under(value: float, limit: float) -> float:
    """A smooth form of `value < limit`."""
    return float(1 / (1 + np.float64(value / limit) ** 4)) if limit else 0.0


def _mixed(plain: Posterior, slow: Posterior, share: float) -> Posterior:
    """The covariance of a mixture also holds the distance between its parts."""
    mixed = Posterior._make(
        (1 - share) * getattr(plain, name) + share * getattr(slow, name) for name in Posterior._fields
    )
    apart = slow.weights - plain.weights
    return mixed._replace(covariance=mixed.covariance + share * (1 - share) * np.outer(apart, apart))
