"""The whole method for one star: jumps, the CBV fits, the choice of K, crowding, and the metrics."""

import math
from dataclasses import dataclass, field

import numpy as np

from arc2lake import mission
from arc2lake.codes import STAGES, PriorUsed, Status
from arc2lake.science import detrend, ensemble, jumps, metrics, scores
from arc2lake.science.arrays import Flags, Floats, Ints, median_in_place, widen
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.settings import Settings

# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 1
POINTING_CHANGES = mission.ATTITUDE_TWEAK | mission.SAFE_MODE | mission.EARTH_POINT


@dataclass
class Correction:
    """One star's results, under the names that the lake gives them. What could not be computed stays NaN."""

    jump_flux: Floats
    flux: Floats
    flux_err: Floats
    weights: Floats
    weights_err: Floats
    weights_by_k: Floats
    sigma_by_k: Floats
    range_by_k: Floats
    sigma: Floats
    range: Floats
    cdpp: Floats
    sketch: Floats
    status: Status = Status.OK
    prior: PriorUsed = PriorUsed.NONE
    n_cbv: int = 0
    n_jumps: int = 0
    sigma_rose: bool = False
    added_noise: float = math.nan
    events: list[jumps.Event] = field(default_factory=list)

    @classmethod
    def blank(cls, cadences: int, vectors: int) -> "Correction":
        shapes = [cadences] * 3 + [vectors] * 2 + [(vectors, vectors)] + [vectors] * 2 + [len(STAGES)] * 3
        return cls(*(np.full(shape, np.nan) for shape in [*shapes, scores.SKETCH_BINS]))  # type: ignore[arg-type]


class Method:
    """ARC2 under one set of settings."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.masks = Masks(settings)

    def correct(self, star: Star, channel: Channel | None) -> Correction:
        """Correct one star. A star that cannot be corrected gets a status, never an exception."""
        star = in_double_precision(star)
        result = Correction.blank(star.flux.size, self.settings.vectors)
        with np.errstate(all="ignore"):
            try:
                result.status = self._correct(star, channel, result)
            except (ArithmeticError, np.linalg.LinAlgError):
                result.status = Status.NUMERICAL_FAILURE
            measure(star, result)
        return result

    def find_events(self, star: Star, channel: Channel | None) -> list[jumps.Event]:
        if not self.settings.jumps:
            return []
        protected = self.masks.protected(star)
        shared = widen(star.quality & POINTING_CHANGES != 0, 1, 2)
        if channel is not None:
            shared |= channel.shared_steps
        return jumps.find_events(star.flux, self.masks.usable(star, protected), shared, protected)

    def fitted_cadences(self, star: Star) -> tuple[Ints, Status]:
        """The cadences that the fits use, and whether they are enough."""
        fitted = np.flatnonzero(self.masks.usable(star, self.masks.protected(star)))
        if fitted.size < FEWEST_POINTS:
            return fitted, Status.TOO_FEW_POINTS if np.isfinite(star.flux).any() else Status.ALL_NAN
        return fitted, Status.OK if np.ptp(star.flux[fitted]) > 0 else Status.CONSTANT

    def _correct(self, star: Star, channel: Channel | None, result: Correction) -> Status:
        fitted, status = self.fitted_cadences(star)
        if status != Status.OK:
            return status
        result.events = self.find_events(star, channel)
        result.n_jumps = sum(event.corrected for event in result.events)
        result.jump_flux = jumps.remove_dropouts(star.flux, result.events)
        finite = np.isfinite(star.flux)
        if not self.settings.detrend:
            result.weights[:] = result.weights_err[:] = 0.0
            level = float(median_in_place(result.jump_flux[fitted]))
            _finish(star, result, result.jump_flux, np.where(finite, star.flux_err, np.nan), level)
            return Status.OK
        if channel is None or len(channel.vectors) < (self.settings.n_cbv or 1):
            return Status.NO_CBVS
        if (finite & np.isnan(channel.vectors[0])).any():
            return Status.CBVS_DO_NOT_COVER
        self._detrend(star, channel, finite, fitted, result)
        return Status.OK

    def _detrend(self, star: Star, channel: Channel, finite: Flags, fitted: Ints, result: Correction) -> None:
        vectors, flux = detrend.columns(channel.vectors, fitted), result.jump_flux[fitted]
        level, scatter = level_and_scatter(fitted, flux)
        if channel.prior is None:
            fits = detrend.fit_alone(vectors, flux)
        else:
            unit = flux_unit(level, scatter)
            binned = ensemble.bin_star(fitted, vectors, flux, unit, scatter)
            weights, covariance = ensemble.posterior(binned, np.array(star.traits), channel.prior)
            fits = detrend.nest(vectors, flux, weights * unit, covariance * unit**2)
        if not np.isfinite(fits.covariances).all() or not np.isfinite(fits.weights).all():
            raise FloatingPointError("the fit is not finite")

        curves = detrend.residuals(vectors, flux, fits.weights)
        (levels, ranges), scatters = metrics.level_and_range(curves), metrics.scatter(fitted, curves)
        count = self.settings.n_cbv
        if count is None:  # a learned prior already holds back the vectors that a star does not need
            count = detrend.plateau(ranges, self.settings.vectors) if channel.prior is None else len(vectors)
            count = detrend.without_added_noise(count, scatters, scatter)

        most, chosen, covariance = (
            len(vectors),
            fits.weights[count - 1],
            fits.covariances[count - 1, :count, :count].copy(),
        )
        result.n_cbv = count
        result.weights[:] = result.weights_err[:] = result.weights_by_k[:most] = 0.0
        result.weights[:most], result.weights_err[:count] = chosen, np.sqrt(np.diag(covariance))
        result.weights_by_k[:most, :most] = fits.weights
        result.range_by_k[:most] = metrics.in_ppm(ranges, star.crowdsap * level)
        result.sigma_by_k[:most] = metrics.in_ppm(scatters, star.crowdsap * level)
        fallback = PriorUsed.PAPER_AS_FALLBACK if self.settings.prior == "ensemble" else PriorUsed.PAPER
        result.prior = fallback if channel.prior is None else PriorUsed.ENSEMBLE

        seen = np.flatnonzero(finite)
        corrected = detrend.residuals(channel.vectors, result.jump_flux, chosen[None])[0] + (level - levels[count - 1])
        used = vectors if seen.size == fitted.size else detrend.columns(channel.vectors, seen)
        errors = np.full(star.flux.size, np.nan)
        errors[seen] = np.sqrt(star.flux_err[seen] ** 2 + detrend.model_variance(used, covariance))
        _finish(star, result, corrected, errors, level)


def in_double_precision(star: Star) -> Star:
    """`star` as the kernels take it: float64, with NaN for infinite flux, and 1 for a missing crowding keyword."""
    flux = star.flux.astype(float)
    flux[np.isinf(flux)] = np.nan
    crowdsap, flfrcsap = (value if value > 0 else 1.0 for value in (star.crowdsap, star.flfrcsap))
    return star._replace(
        flux=flux,
        flux_err=star.flux_err.astype(float),
        time=np.asarray(star.time, float),
        crowdsap=crowdsap,
        flfrcsap=flfrcsap,
    )


def level_and_scatter(cadence: Ints, flux: Floats) -> tuple[float, float]:
    return float(median_in_place(flux.copy())), float(metrics.scatter(cadence, flux[None])[0])


def flux_unit(level: float, scatter: float) -> float:
    """What a star's weights are taken relative to. A faint star's level can be zero or negative."""
    return max(abs(level), scatter)


def _finish(star: Star, result: Correction, flux: Floats, errors: Floats, level: float) -> None:
    """Put the flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""
    result.flux = (flux - (1 - star.crowdsap) * level) / star.flfrcsap
    result.flux_err = errors / star.flfrcsap


def measure(star: Star, result: Correction) -> None:
    """Fill in σ, R and CDPP of every stage that exists, and the scores of the last."""
    sap, pdc, jump, final = range(len(STAGES))
    seen = np.flatnonzero(np.isfinite(star.pdc_flux))
    _measure_stages(result, seen, star.time, {pdc: star.pdc_flux[seen].astype(float)}, 1.0)

    seen = np.flatnonzero(np.isfinite(star.flux))
    curves = {sap: star.flux[seen]}
    if result.n_jumps:
        curves[jump] = result.jump_flux[seen]
    if result.status == Status.OK:
        curves[final] = result.flux[seen]
    levels = _measure_stages(result, seen, star.time, curves, star.crowdsap)
    if not result.n_jumps and seen.size and np.isfinite(result.jump_flux[seen[0]]):
        for metric in (result.sigma, result.range, result.cdpp):
            metric[jump] = metric[sap]
    if result.status == Status.OK:
        result.sigma_rose = bool(result.sigma[final] > detrend.SCATTER_TOLERANCE * result.sigma[sap])
        result.sketch = scores.sketch(seen, curves[final], star.flux.size)
        limit = 5 * result.sigma[sap] / metrics.PPM * abs(levels[-1])
        added = metrics.added_variance(seen, result.jump_flux[seen] / star.flfrcsap, curves[final], limit)
        result.added_noise = float(metrics.in_ppm(np.sqrt(np.maximum(added, 0.0)), levels[-1]))


def _measure_stages(
    result: Correction, cadence: Ints, time: Floats, curves: dict[int, Floats], crowdsap: float
) -> Floats:
    """Measure curves that share their cadences, and return their medians."""
    if cadence.size < 2:
        return np.full(len(curves), np.nan)
    stages, stack = list(curves), np.array(list(curves.values()))
    levels, ranges = metrics.level_and_range(stack)
    # Correcting the SAP and jump stages for crowding would only lower their level, so do just that.
    neighbours = levels * [(1 - crowdsap) * (STAGES[stage] in ("sap", "jump")) for stage in stages]
    result.range[stages] = metrics.in_ppm(ranges, levels - neighbours)
    result.sigma[stages] = metrics.in_ppm(metrics.scatter(cadence, stack), levels - neighbours)
    result.cdpp[stages] = metrics.in_ppm(metrics.cdpp(cadence, time[cadence], stack), stack.mean(axis=1) - neighbours)
    return levels
