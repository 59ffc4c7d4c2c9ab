"""Fit a channel's basis vectors to each star of a block for every K, choose K, and subtract that fit."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from arc2lake.codes import PriorUsed, Status
from arc2lake.science import metrics
from arc2lake.science.cotrend import detrend, ensemble, spectral, spikes
from arc2lake.science.cotrend.design import Basis, Design
from arc2lake.science.numerics.arrays import Flags, Floats, take
from arc2lake.science.numerics.ranks import median
from arc2lake.science.points import Points
from arc2lake.science.result import Correction
from arc2lake.science.star import Channel, Star
from arc2lake.settings import Resolved


class Given(NamedTuple):
    """One star to detrend. Arrays are (N,), and on the scale of the SAP flux."""

    star: Star
    channel: Channel | None
    curve: Floats
    errors: Floats
    usable: Flags
    result: Correction  # where its weights and K are noted


class Detrended(NamedTuple):
    """On the scale of the SAP flux."""

    flux: Floats  # (N,)
    errors: Floats  # (N,)
    level: float  # the median, which the fit keeps


class Detrender:
    def __init__(self, settings: Resolved) -> None:
        self.settings = settings
        self._latest: tuple[Floats, Basis] | None = None

    def subtract(self, block: Sequence[Given]) -> list[Detrended | Status]:
        """Each curve less the vectors, or why it cannot be had."""
        found: list[Detrended | Status] = []
        for _, neighbours in groupby(block, key=lambda one: id(one.channel)):
            alike = list(neighbours)
            channel = alike[0].channel
            if channel is None or len(channel.vectors) < (self.settings.n_cbv or 1):
                found += [Status.NO_CBVS] * len(alike)
            else:
                found += self._subtract_in(channel, alike)
        return found

    def _subtract_in(self, channel: Channel, block: list[Given]) -> list[Detrended | Status]:
        basis = self._basis(channel.vectors)
        covered = {row: one for row, one in enumerate(block) if np.isnan(one.star.flux[basis.unreached]).all()}
        points = {
            row: Points.without_outliers(one.curve, one.usable, one.star.per_hour) for row, one in covered.items()
        }
        designs = {row: basis.on(points[row].fitted) for row in covered}
        fits = {
            row: self._fit(one.star, channel, designs[row], points[row], one.result) for row, one in covered.items()
        }
        chosen = {
            row: self._choose(block[row].star, designs[row], points[row], own, block[row].result)
            for row, own in fits.items()
            if own
        }
        found: list[Detrended | Status] = [Status.CBVS_DO_NOT_COVER] * len(block)
        for row, one in covered.items():
            found[row] = Status.NUMERICAL_FAILURE
            if row in chosen:
                found[row] = _subtracted(one, channel, designs[row], points[row], *chosen[row])
        return found

    def _basis(self, vectors: Floats) -> Basis:
        """The stars of a channel come one after another, so only the last is kept."""
        if self._latest is None or self._latest[0] is not vectors:
            self._latest = vectors, Basis(vectors)
        return self._latest[1]

    def _fit(
        self, star: Star, channel: Channel, design: Design, points: Points, result: Correction
    ) -> detrend.Fits | None:
        """The fits for every K, or None if these data and vectors give none. Their prior is noted in `result`."""
        if channel.prior is None and self.settings.prior == "paper":
            fits = detrend.fit_alone(design, points)
            used = PriorUsed.PAPER
            slow_share = math.nan
        else:
            prior = channel.prior or ensemble.broad(design.spreads, star.instrument)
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
        self, star: Star, design: Design, points: Points, fits: detrend.Fits, result: Correction
    ) -> tuple[Floats, Floats]:
        """Choose K, and note it in `result`. Returns that fit's weights (K,) and their covariance."""
        most = len(fits.weights)
        ranges, scatters = detrend.metrics_by_k(design, points, fits.weights)
        count = self.settings.n_cbv
        if count is None:  # any prior but the paper's already holds back the vectors that a star does not need
            count = detrend.plateau(ranges, result.weights.size) if result.prior == PriorUsed.PAPER else most
            count = detrend.without_added_noise(count, scatters, points.scatter)

        covariance = fits.covariances[count - 1, :count, :count]
        to_ppm = metrics.ppm_per_flux(star.crowdsap * points.level)
        result.n_cbv = count
        result.weights[:] = result.weights_err[:] = result.weights_by_k[:most] = 0.0
        result.weights[:most] = fits.weights[count - 1]
        result.weights_err[:count] = np.sqrt(covariance.diagonal())
        result.weights_by_k[:most, :most] = fits.weights
        result.range_by_k[:most] = ranges * to_ppm
        result.sigma_by_k[:most] = scatters * to_ppm
        return fits.weights[count - 1, :count], covariance


def _subtracted(
    given: Given, channel: Channel, design: Design, points: Points, weights: Floats, covariance: Floats
) -> Detrended:
    fitted = points.cadence
    given.result.n_outliers = np.count_nonzero(given.usable) - fitted.size
    corrected = detrend.residual(design.basis.vectors, given.curve, weights)
    corrected += points.level - median(take(corrected, fitted))
    if channel.spikes is not None:
        heights = spikes.fit(channel.spikes, fitted, corrected, metrics.scatter(fitted, take(corrected, fitted)))
        corrected = detrend.residual(channel.spikes, corrected, heights)
        given.result.n_spikes = int(np.count_nonzero(heights))
    return Detrended(corrected, detrend.with_model_error(given.errors, design, covariance), points.level)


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
        binned = spectral.bin_star(design, points.cadence, points.flux, unit, points.scatter)
    posterior, slow_share = ensemble.posterior(binned, traits, prior, derived=derived)
    return detrend.nest(design, posterior.weights * unit, posterior.covariance * unit**2), slow_share
