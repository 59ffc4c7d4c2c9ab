"""The whole method for one star: jumps, the CBV fits, the choice of K, crowding, and the metrics."""

import math
from dataclasses import dataclass, field

import numpy as np

from arc2lake import mission
from arc2lake.codes import STAGES, PriorUsed, Status
from arc2lake.science import detrend, ensemble, jumps, metrics, scores
from arc2lake.science.arrays import Flags, Floats, Ints, total, widen
from arc2lake.science.ranks import median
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
            level = median(result.jump_flux[fitted])
            result.flux = _uncrowded(star, result.jump_flux, level)
            result.flux_err = np.where(finite, star.flux_err / star.flfrcsap, np.nan)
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
        levels, ranges, scatters = metrics.level_range_scatter(fitted, curves)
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
        result.range_by_k[:most] = ranges * metrics.ppm_per_flux(star.crowdsap * level)
        result.sigma_by_k[:most] = scatters * metrics.ppm_per_flux(star.crowdsap * level)
        fallback = PriorUsed.PAPER_AS_FALLBACK if self.settings.prior == "ensemble" else PriorUsed.PAPER
        result.prior = fallback if channel.prior is None else PriorUsed.ENSEMBLE

        seen = np.flatnonzero(finite)
        corrected = detrend.residuals(channel.vectors, result.jump_flux, chosen[None])[0] + (level - levels[count - 1])
        used = vectors if seen.size == fitted.size else detrend.columns(channel.vectors, seen)
        result.flux = _uncrowded(star, corrected, level)
        result.flux_err[seen] = (
            np.sqrt(star.flux_err[seen] ** 2 + detrend.model_variance(used, covariance)) / star.flfrcsap
        )


def flux_for_each_k(method: Method, star: Star, channel: Channel, jump_flux: Floats, weights_by_k: Floats) -> Floats:
    """The corrected flux (K, N) that each of a star's fits would give."""
    star, count = in_double_precision(star), len(channel.vectors)
    fitted, flux = method.fitted_cadences(star)[0], jump_flux.astype(float)
    curves = detrend.residuals(channel.vectors, flux, weights_by_k[:count, :count].astype(float))
    level = median(flux[fitted])
    return np.array([_uncrowded(star, curve + level - median(curve[fitted]), level) for curve in curves])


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
    return median(flux), metrics.scatter(cadence, flux)


def flux_unit(level: float, scatter: float) -> float:
    """What a star's weights are taken relative to. A faint star's level can be zero or negative."""
    return max(abs(level), scatter)


def _uncrowded(star: Star, flux: Floats, level: float) -> Floats:
    """The flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""
    return (flux - (1 - star.crowdsap) * level) / star.flfrcsap


def measure(star: Star, result: Correction) -> None:
    """Fill in σ, R and CDPP of every stage that exists, and the scores of the last."""
    sap, pdc, jump, final = range(len(STAGES))
    if (seen := np.flatnonzero(np.isfinite(star.pdc_flux))).size:
        _Meter(seen, star.time, result).measure(pdc, star.pdc_flux[seen].astype(float))
    if not (seen := np.flatnonzero(np.isfinite(star.flux))).size:
        return
    meter = _Meter(seen, star.time, result)
    meter.measure(sap, star.flux[seen], star.crowdsap)
    if result.n_jumps:
        meter.measure(jump, result.jump_flux[seen], star.crowdsap)
    elif np.isfinite(result.jump_flux[seen[0]]):
        result.sigma[jump], result.range[jump], result.cdpp[jump] = (
            result.sigma[sap],
            result.range[sap],
            result.cdpp[sap],
        )
    if result.status == Status.OK:
        flux = result.flux[seen]
        to_ppm = meter.measure(final, flux)
        result.sigma_rose = bool(result.sigma[final] > detrend.SCATTER_TOLERANCE * result.sigma[sap])
        result.sketch = scores.sketch(seen, flux, star.flux.size)
        added = metrics.added_variance(result.jump_flux / star.flfrcsap, result.flux, 5 * result.sigma[jump] / to_ppm)
        result.added_noise = 0.0 if added < 0 else math.sqrt(added) * to_ppm


class _Meter:
    """Measures curves that share their cadences."""

    def __init__(self, cadence: Ints, time: Floats, result: Correction) -> None:
        self._cadence, self._time, self._result = cadence, time[cadence], result
        self._weights = metrics.smoothing_weights(cadence)

    def measure(self, stage: int, flux: Floats, crowdsap: float = 1.0) -> float:
        """Returns the stage's ppm per unit of flux. Correcting for crowding only lowers the level that metrics divide by."""
        level, span = metrics.level_and_range(flux)
        to_ppm, result = metrics.ppm_per_flux(crowdsap * level), self._result
        result.range[stage], result.sigma[stage] = span * to_ppm, metrics.scatter(self._cadence, flux) * to_ppm
        mean = total(flux) / flux.size - (1 - crowdsap) * level
        result.cdpp[stage] = metrics.cdpp(self._cadence, self._time, flux, self._weights) * metrics.ppm_per_flux(mean)
        return to_ppm
