"""Fit a channel's basis vectors to one star for every K, choose K, and subtract that fit."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.codes import PriorUsed, Status
from arc2lake.science import metrics
from arc2lake.science.cotrend import detrend, ensemble, spectral, spikes
from arc2lake.science.cotrend.design import Basis, Design
from arc2lake.science.numerics.arrays import Floats, Ints, take
from arc2lake.science.points import Points
from arc2lake.science.result import Correction
from arc2lake.science.star import Channel, Star
from arc2lake.settings import Settings


class Detrended(NamedTuple):
    """On the scale of the SAP flux."""

    flux: Floats  # (N,)
    errors: Floats  # (N,)
    level: float  # the median, which the fit keeps


class Detrender:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._latest: tuple[Floats, Basis] | None = None

    def subtract(
        self, star: Star, channel: Channel | None, curve: Floats, errors: Floats, usable: Ints, result: Correction
    ) -> Detrended | Status:
        """`curve` less the vectors, or why it cannot be had. The weights and K are noted in `result`."""
        if channel is None or len(channel.vectors) < (self.settings.n_cbv or 1):
            return Status.NO_CBVS
        basis = self._basis(channel.vectors)
        if (np.isfinite(star.flux) & ~basis.reached).any():
            return Status.CBVS_DO_NOT_COVER
        points = Points.without_outliers(curve, usable, star.per_hour)
        fitted = points.cadence
        design = basis.on(fitted)
        if not (fits := self._fit(star, channel, design, points, result)):
            return Status.NUMERICAL_FAILURE

        result.n_outliers = usable.size - fitted.size
        shift, covariance = self._choose(star, design, curve, points, fits, result)
        corrected = detrend.residual(basis.vectors, curve, fits.weights[result.n_cbv - 1])
        if channel.spikes is not None:
            weights = spikes.fit(channel.spikes, fitted, corrected, metrics.scatter(fitted, take(corrected, fitted)))
            corrected = detrend.residual(channel.spikes, corrected, weights)
            result.n_spikes = int(np.count_nonzero(weights))
        errors = detrend.with_model_error(errors, basis.vectors, design.sums / fitted.size, covariance)
        return Detrended(corrected + shift, errors, points.level)

    def _basis(self, vectors: Floats) -> Basis:
        """The stars of a channel come one after another, so only the last is kept."""
        if self._latest is None or self._latest[0] is not vectors:
            self._latest = vectors, Basis.of(vectors)
        return self._latest[1]

    def _fit(
        self, star: Star, channel: Channel, design: Design, points: Points, result: Correction
    ) -> detrend.Fits | None:
        """The fits for every K, or None if these data and vectors give none. Their prior is noted in `result`."""
        if channel.prior is None and self.settings.prior == "paper":
            fits = detrend.fit_alone(design, points.flux)
            used = PriorUsed.PAPER
            slow_share = math.nan
        else:
            prior = channel.prior or star.instrument.broad_prior(design.spreads)
            used = PriorUsed.ENSEMBLE if channel.prior else PriorUsed.BROAD
            try:
                fits, slow_share = _fit_under(prior, star, design, points, self.settings.derive_cbvs)
            except np.linalg.LinAlgError:  # a prior or vectors that are singular
                return None
        if not math.isfinite(fits.covariances.sum() + fits.weights.sum()):
            return None
        result.prior = used
        result.slow_share = slow_share
        return fits

    def _choose(
        self, star: Star, design: Design, curve: Floats, points: Points, fits: detrend.Fits, result: Correction
    ) -> tuple[float, Floats]:
        """Choose K, and note it in `result`. Returns the shift that restores the median, and the fit's covariance."""
        most = len(fits.weights)
        levels, ranges, scatters = detrend.metrics_by_k(design.basis.vectors, curve, points.cadence, fits.weights)
        count = self.settings.n_cbv
        if count is None:  # any prior but the paper's already holds back the vectors that a star does not need
            count = detrend.plateau(ranges, result.weights.size) if result.prior == PriorUsed.PAPER else most
            count = detrend.without_added_noise(count, scatters, points.scatter)

        covariance = fits.covariances[count - 1, :count, :count].copy()
        to_ppm = metrics.ppm_per_flux(star.crowdsap * points.level)
        result.n_cbv = count
        result.weights[:] = result.weights_err[:] = result.weights_by_k[:most] = 0.0
        result.weights[:most] = fits.weights[count - 1]
        result.weights_err[:count] = np.sqrt(covariance.diagonal())
        result.weights_by_k[:most, :most] = fits.weights
        result.range_by_k[:most] = ranges * to_ppm
        result.sigma_by_k[:most] = scatters * to_ppm
        return points.level - levels[count - 1], covariance


def _fit_under(
    prior: ensemble.Prior, star: Star, design: Design, points: Points, derived: bool
) -> tuple[detrend.Fits, float]:
    """The fits for every K, and the share that the slow term has in them."""
    traits = star.traits
    binned = points.binned(design)
    unit = points.unit
    if not metrics.has_level(points.flux):
        # Nothing says how large its systematics should be, so the prior is scaled to the size of the star's changes.
        unit *= max(1.0, binned.flux.std() / ensemble.usual_size(prior, traits, binned))
        binned = spectral.bin_star(design, points.flux, unit, points.scatter)
    posterior, slow_share = ensemble.posterior(binned, traits, prior, derived=derived)
    return detrend.nest(design, posterior.weights * unit, posterior.covariance * unit**2), slow_share
