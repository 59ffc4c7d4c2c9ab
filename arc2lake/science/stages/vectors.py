"""Fit a channel's basis vectors to a star for every K, choose K, and subtract that fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import PriorUsed, Status
from arc2lake.science import measuring, metrics
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import detrend, ensemble, spectral, spikes
from arc2lake.science.cotrend.design import Basis, Design
from arc2lake.science.numerics.arrays import Flags, Floats, take, take_where
from arc2lake.science.numerics.ranks import median
from arc2lake.science.points import Points
from arc2lake.science.stage import Curve, Removal, Stage
from arc2lake.science.star import Channel
from arc2lake.settings import Resolved


class Fit(NamedTuple):
    """The chosen fit, on the scale of the SAP flux."""

    weights: Floats  # (K,)
    covariance: Floats  # (K, K)
    model: Floats  # (N,), with any spike vectors, and less the constant that keeps the level
    variance: Floats  # (N,), of the model
    usable: Flags  # (N,), without the cadences that the vectors lack. There the model is NaN
    level: float
    diagnostics: dict[str, Any]
    by_k: dict[str, Floats]  # those of every K that was tried


class _Posed(NamedTuple):
    """What one star's vectors are fitted to."""

    curve: Curve
    channel: Channel
    points: Points
    design: Design


def remove(curves: Sequence[Curve], method: Method) -> Iterator[Removal | Status]:
    settings = method.settings
    fits = fit(curves, settings, method.basis_of) if settings.fits_cbvs else [Status.NO_CBVS] * len(curves)
    return (_removal(curve, found, settings) for curve, found in zip(curves, fits, strict=True))


def _removal(curve: Curve, found: Fit | Status, settings: Resolved) -> Removal | Status:
    """A product that can do without vectors keeps their fit only if it helps."""
    is_needed = settings.fits_cbvs and (settings.instrument.needs_cbvs or bool(settings.n_cbv))
    results: dict[str, Any] = {name: np.zeros(settings.vectors) for name in ("weights", "weights_err")}
    if isinstance(found, Fit):
        results |= found.by_k
        if is_needed or measuring.is_cleaner(curve.star, curve.flux - found.model, curve.flux):
            results["weights"][: found.weights.size] = found.weights
            results["weights_err"][: found.weights.size] = np.sqrt(found.covariance.diagonal())
            handed_on = {"trend": found.model, "level": found.level, "usable": found.usable}
            return Removal(found.model, found.variance, results=results | found.diagnostics, handed_on=handed_on)
    elif is_needed:
        return found
    return Removal(results=results, handed_on={"level": median(take_where(curve.flux, curve.usable))})


def fit(curves: Sequence[Curve], settings: Resolved, basis_of: Callable[[Channel], Basis]) -> Iterator[Fit | Status]:
    """Each step is taken for all the curves before the next, which keeps its code and vectors in the cache."""
    posed = [_posed(curve, settings, basis_of) for curve in curves]
    tried = [one if isinstance(one, Status) else _tried(one, settings) for one in posed]
    return (one if isinstance(one, Status) else _chosen(*one, settings) for one in tried)


def _posed(curve: Curve, settings: Resolved, basis_of: Callable[[Channel], Basis]) -> _Posed | Status:
    if not curve.channel or len(curve.channel.vectors) < (settings.n_cbv or 1):
        return Status.NO_CBVS
    if not (reached := curve.within_reach()):
        return Status.CBVS_DO_NOT_COVER
    points = Points.without_outliers(reached.flux, reached.usable, curve.star.per_hour)
    return _Posed(reached, curve.channel, points, basis_of(curve.channel).on(points.fitted))


def _tried(posed: _Posed, settings: Resolved) -> tuple[_Posed, detrend.Fits, PriorUsed, float] | Status:
    """With the fits for every K, their prior, and the share that the slow term has in them."""
    curve, channel, points, design = posed
    if channel.prior is None and settings.prior == "paper":
        fits, used, slow_share = detrend.fit_alone(design, points), PriorUsed.PAPER, math.nan
    else:
        used = PriorUsed.ENSEMBLE if channel.prior else PriorUsed.BROAD
        prior = channel.prior or ensemble.broad(design.spreads, settings.instrument)
        try:
            fits, slow_share = _fits_under(prior, curve.star.traits, design, points, settings.derive_cbvs)
        except np.linalg.LinAlgError:  # a prior or vectors that are singular
            return Status.NUMERICAL_FAILURE
    is_sound = math.isfinite(fits.covariances.sum() + fits.weights.sum())
    return (posed, fits, used, slow_share) if is_sound else Status.NUMERICAL_FAILURE


def _chosen(posed: _Posed, fits: detrend.Fits, prior: PriorUsed, slow_share: float, settings: Resolved) -> Fit:
    curve, channel, points, design = posed
    most = len(fits.weights)
    ranges, scatters = measures = detrend.metrics_by_k(design, points, fits.weights)
    count = settings.n_cbv
    if count is None:  # any prior but the paper's already holds back the vectors that a star does not need
        count = detrend.plateau(ranges, settings.vectors) if prior == PriorUsed.PAPER else most
        count = detrend.without_added_noise(count, scatters, points.scatter)
    weights = fits.weights[count - 1, :count]
    covariance = fits.covariances[count - 1, :count, :count]
    variance = detrend.model_variance(design, covariance)
    variance[design.basis.unreached] = np.nan

    left = _without_vectors(curve.flux, design.basis.vectors, weights, points)
    n_outliers = np.count_nonzero(curve.usable) - points.cadence.size
    diagnostics = {"prior": prior, "slow_share": slow_share, "n_cbv": count, "n_outliers": n_outliers}
    diagnostics["n_uncovered"] = np.count_nonzero(np.isfinite(curve.star.flux[design.basis.unreached]))
    if channel.spikes is not None:
        scatter = metrics.scatter(points.cadence, take(left, points.cadence))
        heights = spikes.fit(channel.spikes, points.cadence, left, scatter)
        left = detrend.residual(channel.spikes, left, heights)
        diagnostics["n_spikes"] = np.count_nonzero(heights)
    by_k = _by_k(fits.weights, measures * metrics.ppm_per_flux(curve.star.crowdsap * points.level), settings.vectors)
    return Fit(weights, covariance, curve.flux - left, variance, curve.usable, points.level, diagnostics, by_k)


def _fits_under(
    prior: ensemble.Prior, traits: Floats, design: Design, points: Points, derived: bool
) -> tuple[detrend.Fits, float]:
    binned = points.binned(design)
    unit = points.unit
    if not metrics.has_level(points.flux):
        # Nothing says how large its systematics should be, so the prior is scaled to the size of the star's changes.
        unit *= max(1.0, binned.flux.std() / ensemble.usual_size(prior, traits, binned))
        binned = spectral.bin_star(design, points.cadence, points.flux, unit, points.scatter)
    posterior, slow_share = ensemble.posterior(binned, traits, prior, derived=derived)
    return detrend.nest(design, posterior.weights * unit, posterior.covariance * unit**2), slow_share


def _without_vectors(flux: Floats, vectors: Floats, weights: Floats, points: Points) -> Floats:
    left = detrend.residual(vectors, flux, weights)
    left += points.level - median(take(left, points.cadence))
    return left


def _by_k(weights: Floats, measures: Floats, size: int) -> dict[str, Floats]:
    """A channel may have fewer vectors than the run has room for."""
    most = len(weights)
    padded = np.full((size + 2, size), np.nan)
    padded[:most] = 0.0
    padded[:most, :most] = weights
    padded[size:, :most] = measures
    return {"weights_by_k": padded[:size], "range_by_k": padded[size], "sigma_by_k": padded[size + 1]}


def flux_for_each_k(method: Method, curve: Curve, weights_by_k: Floats) -> Floats:
    """The corrected flux (K, N) that each of a star's fits would give, for a curve as this stage gets it."""
    curve = curve.within_reach() or curve
    assert curve.channel
    vectors = curve.channel.vectors
    points = Points.without_outliers(curve.flux, curve.usable, curve.star.per_hour)
    fits = weights_by_k[: len(vectors), : len(vectors)].astype(float)
    curves = (
        curve._replace(flux=_without_vectors(curve.flux, vectors, one, points), level=points.level) for one in fits
    )
    return np.array([one.flux for one in method.apply(["crowding"], curves)])


STAGE = Stage(remove, schema.VECTORS)
