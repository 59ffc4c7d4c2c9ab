"""Fit a channel's basis vectors to a star for every K, choose K, and subtract that fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import PriorUsed, Status, Suspicion
from arc2lake.science import measuring, metrics
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import detrend, ensemble, spikes
from arc2lake.science.cotrend.design import Basis, Design
from arc2lake.science.linear_model import LinearModel, together
from arc2lake.science.numerics.arrays import Floats, take, take_where
from arc2lake.science.numerics.ranks import median
from arc2lake.science.points import Points
from arc2lake.science.stage import Curve, Removal, Stage
from arc2lake.science.star import Channel
from arc2lake.settings import Resolved

LEAST_LOST = 8e-4  # of the flux. The paper's fit and one that models the star often differ by less


class Fit(NamedTuple):
    """The chosen fit, on the scale of the SAP flux."""

    removal: Removal
    by_k: dict[str, Floats]  # the diagnostics of every K that was tried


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
        if is_needed or measuring.is_cleaner(curve.star, found.removal.applied_to(curve.flux), curve.flux):
            return found.removal._replace(results={**found.by_k, **found.removal.results})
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


def _tried(posed: _Posed, settings: Resolved) -> tuple[_Posed, detrend.Fits, PriorUsed, ensemble.Found] | Status:
    """With the fits for every K, their prior, and a fit that models the star's own signal too.

    The paper's fit takes that signal for white noise. So only the other can tell its true errors, and what it has lost.
    """
    curve, channel, points, design = posed
    used = PriorUsed.ENSEMBLE if channel.prior else PriorUsed.PAPER if settings.prior == "paper" else PriorUsed.BROAD
    prior = channel.prior or ensemble.broad(design.spreads, settings.instrument)
    found = ensemble.fit(prior, curve.star.traits, design, points, derived=settings.derive_cbvs)
    fits = detrend.fit_alone(design, points) if used == PriorUsed.PAPER else detrend.nest(design, *found[:2])
    is_sound = math.isfinite(fits.covariances.sum() + fits.weights.sum())
    return (posed, fits, used, found) if is_sound else Status.NUMERICAL_FAILURE


def _chosen(posed: _Posed, fits: detrend.Fits, prior: PriorUsed, found: ensemble.Found, settings: Resolved) -> Fit:
    curve, channel, points, design = posed
    is_papers = prior == PriorUsed.PAPER
    ranges, scatters = measures = detrend.metrics_by_k(design, points, fits.weights)
    count = settings.n_cbv
    if count is None:  # any prior but the paper's already holds back the vectors that a star does not need
        count = detrend.plateau(ranges, settings.vectors) if is_papers else len(fits.weights)
        count = detrend.without_added_noise(count, scatters, points.scatter)
    weights = fits.weights[count - 1]
    covariance = found.covariance + np.outer(weights - found.weights, weights - found.weights)
    model = _model(design.basis.vectors, weights[:count], points)
    model[design.basis.unreached] = np.nan
    variance = detrend.model_variance(design, covariance)

    results: dict[str, Any] = {
        "prior": prior,
        "n_cbv": count,
        "slow_share": math.nan if is_papers else found.choice.share,
    }
    for name, values in (("weights", weights), ("weights_err", np.sqrt(fits.covariances[count - 1].diagonal()))):
        results[name] = np.concatenate([values, np.zeros(settings.vectors - values.size)])
    results["n_outliers"] = np.count_nonzero(curve.usable) - points.cadence.size
    results["n_uncovered"] = np.count_nonzero(np.isfinite(curve.star.flux[design.basis.unreached]))
    brief = []
    if channel.spikes is not None:
        brief.append(found_spikes := _spikes(channel.spikes, curve.flux - model, points))
        results["n_spikes"] = found_spikes.weights.size
        if found_spikes.names:
            model += found_spikes.weights @ found_spikes.design
            variance += found_spikes.variance

    def terms() -> LinearModel:
        names = [f"vector_{number + 1}" for number in range(weights.size)]
        centred = channel.vectors - (design.sums / design.size)[:, None]
        return together([LinearModel(names, centred, weights, covariance), *brief])

    handed_on = {"trend": model, "level": points.level, "usable": curve.usable}
    doubts = _doubts(found, weights, is_papers=is_papers)
    by_k = _by_k(fits.weights, measures * metrics.ppm_per_flux(curve.star.crowdsap * points.level), settings.vectors)
    return Fit(Removal(model, variance, terms=terms, results=results, handed_on=handed_on, doubts=doubts), by_k)


def _doubts(found: ensemble.Found, weights: Floats, *, is_papers: bool) -> Suspicion:
    relative = weights / found.unit
    if not is_papers:
        return found.choice.doubts(relative)
    if found.choice.differs(relative, found.weights / found.unit, LEAST_LOST):
        return Suspicion.SIGNAL_REMOVED
    return found.choice._replace(share=0.0).doubts(relative)


def _spikes(vectors: Floats, left: Floats, points: Points) -> LinearModel:
    heights, errors = spikes.fit(
        vectors, points.cadence, left, metrics.scatter(points.cadence, take(left, points.cadence))
    )
    used = heights.nonzero()[0]
    return LinearModel(
        [f"spike_{number + 1}" for number in used], vectors[used], heights[used], np.diag(errors[used] ** 2)
    )


def _model(vectors: Floats, weights: Floats, points: Points) -> Floats:
    """Subtracting it keeps the median."""
    model = weights @ vectors[: weights.size]
    return model + (median(points.flux - take(model, points.cadence)) - points.level)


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
    curves = (curve._replace(flux=curve.flux - _model(vectors, one, points), level=points.level) for one in fits)
    return np.array([one.flux for one in method.apply(["crowding"], curves)])


STAGE = Stage(remove, schema.VECTORS)
