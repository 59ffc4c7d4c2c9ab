"""The prior on the CBV weights: learned from the stars of a channel, or a broad one where they are too few."""

from typing import NamedTuple

import numpy as np

from arc2lake.instrument import Instrument
from arc2lake.science import metrics
from arc2lake.science.cotrend import slow, spectral
from arc2lake.science.cotrend.design import Design
from arc2lake.science.cotrend.spectral import DEGREES_OF_FREEDOM, Binned
from arc2lake.science.cotrend.variational import inverse_of
from arc2lake.science.numerics import sphere
from arc2lake.science.numerics.arrays import Floats
from arc2lake.science.numerics.ranks import MAD_TO_SIGMA
from arc2lake.science.points import Points

FEWEST_STARS = 10
PRIOR_ROUNDS = 10
STARS_PER_TERM = 12


class Prior(NamedTuple):
    """Weights over flux level, for stars with traits (magnitude, ra, dec)."""

    origin: Floats  # (3,): the traits of the channel's middle
    scale: Floats  # (3,): the stars' spread about it in magnitude, and in degrees to the east and north
    coefficients: Floats  # (terms, M)
    covariance: Floats  # (M, M)

    def mean(self, traits: Floats) -> Floats:
        if len(self.coefficients) == 1:  # it is the same for every star
            return self.coefficients[0]
        return _terms(traits, self.origin, self.scale)[..., : len(self.coefficients)] @ self.coefficients


def _offsets(traits: Floats, origin: Floats) -> Floats:
    magnitude, ra, dec = traits.T
    return np.array([magnitude - origin[0], *sphere.east_and_north(ra, dec, origin[1], origin[2])]).T


def _origin_and_scale(traits: Floats) -> tuple[Floats, Floats]:
    magnitudes = traits[np.isfinite(traits[:, 0]), 0]
    placed = traits[np.isfinite(traits[:, 1:]).all(axis=1)]
    origin = np.array([magnitudes.mean() if magnitudes.size else 0.0, *sphere.middle(placed[:, 1], placed[:, 2])])
    spread = np.ma.masked_invalid(_offsets(traits, origin)).std(axis=0)
    return origin, np.maximum(spread.filled(1.0), 1e-6)


def _terms(traits: Floats, origin: Floats, scale: Floats) -> Floats:
    """A quadratic in the traits, lowest order first. A trait that is missing counts as typical."""
    standard = np.minimum(3, np.maximum(-3, _offsets(traits, origin) / scale))
    m, x, y = np.where(np.isnan(standard), 0.0, standard).T
    return np.array([1 + 0 * m, m, x, y, m * m - 1, x * x - 1, y * y - 1, x * y, m * x, m * y]).T


class Found(NamedTuple):
    """One star's fit under a prior, in the units of its flux."""

    weights: Floats  # (M,)
    covariance: Floats  # (M, M)
    choice: slow.Choice
    unit: float  # of the weights in `choice`

    @classmethod
    def of(cls, choice: slow.Choice, unit: float) -> "Found":
        posterior = choice.mixed
        return cls(posterior.weights * unit, posterior.covariance * unit**2, choice, unit)


def fit(prior: Prior, traits: Floats, design: Design, points: Points, *, derived: bool = False) -> Found:
    binned = points.binned(design)
    unit = points.unit
    if not metrics.has_level(points.flux):
        # Nothing says how large its systematics should be, so the prior is scaled to the size of the star's changes.
        unit *= max(1.0, binned.flux.std() / usual_size(prior, traits, binned))
        binned = spectral.bin_star(design, points.cadence, points.flux, unit, points.scatter)
    return Found.of(slow.fit(binned, prior.mean(traits), inverse_of(prior.covariance), derived=derived), unit)


def usual_size(prior: Prior, traits: Floats, star: Binned) -> float:
    """The standard deviation that the prior expects of a star's systematics, relative to its flux level."""
    mean = prior.mean(traits)
    second_moment = prior.covariance + np.outer(mean, mean)
    return float(np.sqrt(np.einsum("ib,ij,jb->", star.vectors, second_moment, star.vectors) / star.bins.size))


def broad(spreads: Floats, instrument: Instrument) -> Prior:
    """What is known without other stars: vector k moves the flux by about `usual_trend` / k^`trend_falloff`.

    `spreads` (M,) are the vectors' standard deviations.
    """
    return of_widths(instrument.usual_trend / np.arange(1, spreads.size + 1) ** instrument.trend_falloff / spreads)


def of_widths(widths: Floats) -> Prior:
    """The same for every star: weights that are independent, and centred on zero."""
    return Prior(np.zeros(3), np.ones(3), np.zeros((1, widths.size)), np.diag(widths**2))


def steadied(learned: Prior, broad: Prior, share: float) -> Prior:
    """A few dozen stars cannot pin down a covariance, and the weights of a variable star would follow its errors."""
    return learned._replace(covariance=(1 - share) * learned.covariance + share * broad.covariance)


def learn(stars: list[Binned], traits: Floats) -> Prior:
    """The prior of a channel, by expectation-maximisation: each star's own errors are not counted as spread.

    A star counts for less the more it varies, and the further its weights are from the others'. Both change smoothly,
    so that one star cannot tip the result.
    """
    fits = [spectral.least_squares(star) for star in stars]
    weights = np.array([fit[0] for fit in fits])
    variances = np.array([fit[1] for fit in fits])
    quietness = 1 / (1 + (variances / np.median(variances)) ** 2)
    origin, scale = _origin_and_scale(traits)
    count = max(terms for terms in (1, 2, 4, 10) if terms == 1 or terms * STARS_PER_TERM <= quietness.sum())
    design = _terms(traits, origin, scale)[:, :count]
    size = weights.shape[1]

    def refit(weights: Floats, covariances: Floats, influence: Floats) -> Prior:
        ridge = np.diag(2.0 * (np.arange(count) > 0))
        coefficients = np.linalg.solve((design.T * influence) @ design + ridge, (design.T * influence) @ weights)
        misses = weights - design @ coefficients
        voters = quietness.sum()
        spread = (misses.T * influence) @ misses / (voters - count) + np.tensordot(influence, covariances, 1) / voters
        doubt = min(1.0, 5 / voters)  # few stars measure correlations badly
        return Prior(origin, scale, coefficients, (1 - doubt) * spread + doubt * np.diag(np.diag(spread)))

    def trust_at(distance: Floats) -> Floats:
        return np.minimum(1.0, (DEGREES_OF_FREEDOM + size) / (DEGREES_OF_FREEDOM + distance))

    # Least squares gives a slow variable huge weights and leaves it looking quiet, so the first prior follows medians.
    misses = weights - np.median(weights, axis=0)
    errors = np.array([star.noise / (star.vectors**2).sum(axis=1) for star in stars])
    usual = (MAD_TO_SIGMA * np.median(np.abs(misses), axis=0)) ** 2 + errors
    prior = refit(weights, errors[:, None] * np.eye(size), quietness * trust_at((misses**2 / usual).sum(axis=1)))

    precision = np.linalg.inv(prior.covariance)
    means = design @ prior.coefficients
    inferred = [slow.fit(star, mean, precision).mixed for star, mean in zip(stars, means, strict=True)]
    information = np.array([one.information for one in inferred])
    pull = np.array([one.pull for one in inferred])
    trust: Floats = np.ones(len(stars))
    for _ in range(PRIOR_ROUNDS):
        precision = np.linalg.inv(prior.covariance)
        means = design @ prior.coefficients
        covariances = np.linalg.inv(information + trust[:, None, None] * precision)
        weights = np.einsum("sij,sj->si", covariances, pull + trust[:, None] * (means @ precision))
        misses = weights - means
        distance = np.einsum("si,ij,sj->s", misses, precision, misses) + np.einsum("ij,sij->s", precision, covariances)
        trust = trust_at(distance)
        prior = refit(weights, covariances, quietness * trust)
    return prior
