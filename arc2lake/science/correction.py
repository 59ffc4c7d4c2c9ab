"""The whole method for one star: jumps, the CBV fits, the choice of K, crowding, and the metrics."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from arc2lake.codes import STAGES, PriorUsed, Status
from arc2lake.science import jumps, metrics, scores
from arc2lake.science.cotrend import detrend, ensemble, spikes
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, total, widen
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.settings import Settings

T = TypeVar("T")
# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 2
MOST_REMEMBERED, MOST_REMEMBERED_CADENCES = 32, 700_000
SAP, PDC, JUMP, FINAL = range(len(STAGES))


@lru_cache(maxsize=32)
def _no_curve(cadences: int) -> Floats:
    """Read-only, since all stars share it."""
    return np.broadcast_to(np.nan, cadences)


@dataclass
class Correction:
    """One star's results, under the names that the lake gives them. What could not be computed stays NaN."""

    jump_flux: Floats
    flux: Floats
    flux_err: Floats
    weights: Floats
    weights_err: Floats
    sigma_by_k: Floats
    range_by_k: Floats
    sigma: Floats
    range: Floats
    cdpp: Floats
    weights_by_k: Floats
    sketch: Floats
    status: Status = Status.OK
    prior: PriorUsed = PriorUsed.NONE
    n_cbv: int = 0
    n_spikes: int = 0
    n_jumps: int = 0
    sigma_rose: bool = False
    added_noise: float = math.nan
    jump_total: float = math.nan
    pdc_disagreement: float = math.nan
    events: list[jumps.Event] = field(default_factory=list)

    @classmethod
    def blank(cls, cadences: int, vectors: int) -> "Correction":
        shapes = (4, vectors), (3, len(STAGES)), (1, vectors, vectors), (1, scores.SKETCH_BINS)
        curve = _no_curve(cadences)
        return cls(curve, curve, curve, *(row for shape in shapes for row in np.full(shape, np.nan)))


class Method:
    """ARC2 under one set of settings. Give it a block of stars in turn: it reuses the work that their gaps share."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.masks = Masks(settings)
        self._remembered: dict[Hashable, Any] = {}

    def correct(self, star: Star, channel: Channel | None) -> Correction:
        """Correct one star. A star that cannot be corrected gets a status, never an exception."""
        star = self.prepared(star)
        result = Correction.blank(star.flux.size, self.settings.vectors)
        with np.errstate(all="ignore"):
            try:
                result.status = self._correct(star, channel, result)
            except (ArithmeticError, ValueError):  # math's and LAPACK's refusals are ValueErrors
                result.status = Status.NUMERICAL_FAILURE
            self._measure(star, result)
        return result

    def prepared(self, star: Star) -> Star:
        """`star` as the kernels take it: float64, NaN wherever it has no flux, and 1 for missing crowding keywords."""
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            flux, errors, pdc, time = (
                one.astype(float) for one in (star.flux, star.flux_err, star.pdc_flux, star.time)
            )
        _blank_missing(
            flux, errors, pdc, star.quality.astype("int32"), star.telescope.voids & int(self.settings.quality_mask)
        )
        crowdsap, flfrcsap = (value if value > 0 else 1.0 for value in (star.crowdsap, star.flfrcsap))
        return star._replace(flux=flux, flux_err=errors, pdc_flux=pdc, time=time, crowdsap=crowdsap, flfrcsap=flfrcsap)

    def find_events(self, star: Star, channel: Channel | None) -> list[jumps.Event]:
        if not self.settings.jumps:
            return []
        shared = widen(star.quality & star.upsets != 0, 1, 2)
        if channel is not None:
            shared |= channel.shared_steps
        usable, protected = self.masks.apply(star)
        return jumps.find_events(star.flux, usable, shared, protected, star.bins)

    def fitted_cadences(self, star: Star) -> tuple[Ints, Status]:
        """The cadences that the fits use, and whether they are enough."""
        fitted = self.masks.apply(star)[0].nonzero()[0]
        if fitted.size < FEWEST_POINTS:
            return fitted, Status.TOO_FEW_POINTS if np.isfinite(star.flux).any() else Status.ALL_NAN
        first = star.flux[fitted[0]]
        varies = star.flux[fitted[1]] != first or (star.flux[fitted] != first).any()
        return fitted, Status.OK if varies else Status.CONSTANT

    def _remember(self, key: Hashable, cadences: int, make: Callable[[], T]) -> T:
        found: T = self._remembered.pop(key) if key in self._remembered else make()
        if len(self._remembered) >= min(MOST_REMEMBERED, MOST_REMEMBERED_CADENCES / cadences):
            del self._remembered[next(iter(self._remembered))]  # the one that was last used longest ago
        self._remembered[key] = found
        return found

    def _design(self, vectors: Floats, chosen: Flags) -> detrend.Design:
        # The vectors are kept with the design, so that their id cannot pass to another array.
        key = id(vectors), np.packbits(chosen).tobytes()
        design, _ = self._remember(key, chosen.size, lambda: (detrend.Design.of(vectors, chosen.nonzero()[0]), vectors))
        return design

    def _correct(self, star: Star, channel: Channel | None, result: Correction) -> Status:
        fitted, status = self.fitted_cadences(star)
        if status != Status.OK:
            return status
        result.events = self.find_events(star, channel)
        result.n_jumps = sum(event.corrected for event in result.events)
        result.jump_flux = jumps.remove_dropouts(star.flux, result.events)
        if not self.settings.detrend:
            result.weights[:] = result.weights_err[:] = 0.0
            result.flux = _uncrowded(star, result.jump_flux, median(result.jump_flux[fitted]))
            result.flux_err = star.flux_err / star.flfrcsap
            return Status.OK
        if channel is None or len(channel.vectors) < (self.settings.n_cbv or 1):
            return Status.NO_CBVS
        design = self._design(channel.vectors, np.isfinite(star.flux))
        if math.isnan(design.sums[0]):
            return Status.CBVS_DO_NOT_COVER
        if fitted.size < design.vectors.shape[1]:
            design = self._design(channel.vectors, self.masks.apply(star)[0])

        level, shift, covariance = self._fit(star, channel, design, fitted, result)
        corrected = detrend.residuals(channel.vectors, result.jump_flux, result.weights[None])[0]
        if channel.spikes is not None:
            weights = spikes.fit(channel.spikes, fitted, corrected, metrics.scatter(fitted, take(corrected, fitted)))
            corrected = detrend.residuals(channel.spikes, corrected, weights[None])[0]
            result.n_spikes = int(np.count_nonzero(weights))
        result.flux = _uncrowded(star, corrected + shift, level)
        errors = detrend.with_model_error(star.flux_err, channel.vectors, design.sums / fitted.size, covariance)
        result.flux_err = errors / star.flfrcsap
        return Status.OK

    def _prior(self, star: Star, channel: Channel, design: detrend.Design) -> tuple[ensemble.Prior | None, PriorUsed]:
        if channel.prior is not None:
            return channel.prior, PriorUsed.ENSEMBLE
        if self.settings.prior == "paper":
            return None, PriorUsed.PAPER
        if star.telescope.usual_trend:
            return ensemble.broad(design.spreads, star.telescope.usual_trend), PriorUsed.BROAD
        return None, PriorUsed.PAPER_AS_FALLBACK

    def _fit(
        self, star: Star, channel: Channel, design: detrend.Design, fitted: Ints, result: Correction
    ) -> tuple[float, float, Floats]:
        """Fit every K and choose one. Returns the median flux, the shift that restores it, and the covariance."""
        flux, most = take(result.jump_flux, fitted), len(design.vectors)
        level, scatter = level_and_scatter(fitted, flux)
        prior, used = self._prior(star, channel, design)
        if prior is None:
            fits = detrend.fit_alone(design, flux)
        else:
            unit = flux_unit(level, scatter)
            binned = ensemble.bin_star(fitted, design.vectors, flux, unit, scatter, star.telescope.fit_bins)
            weights, covariance = ensemble.posterior(binned, np.array(star.traits), prior)
            fits = detrend.nest(design, weights * unit, covariance * unit**2)
        if not math.isfinite(fits.covariances.sum() + fits.weights.sum()):
            raise FloatingPointError("the fit is not finite")

        levels, ranges, scatters = metrics.level_range_scatter(
            fitted, detrend.residuals(design.vectors, flux, fits.weights)
        )
        count = self.settings.n_cbv
        if count is None:  # a learned prior already holds back the vectors that a star does not need
            count = detrend.plateau(ranges, self.settings.vectors) if prior is None else most
            count = detrend.without_added_noise(count, scatters, scatter)

        covariance = fits.covariances[count - 1, :count, :count].copy()
        to_ppm = metrics.ppm_per_flux(star.crowdsap * level)
        result.n_cbv = count
        result.weights[:] = result.weights_err[:] = result.weights_by_k[:most] = 0.0
        result.weights[:most], result.weights_err[:count] = fits.weights[count - 1], np.sqrt(covariance.diagonal())
        result.weights_by_k[:most, :most] = fits.weights
        result.range_by_k[:most], result.sigma_by_k[:most] = ranges * to_ppm, scatters * to_ppm
        result.prior = used
        return level, level - levels[count - 1], covariance

    def _measure(self, star: Star, result: Correction) -> None:
        """Fill in σ, R and CDPP of every stage that exists, and the scores of the last."""
        if meter := self._meter(star.pdc_flux, star.bins):
            meter.measure(result, PDC, star.time, star.pdc_flux)
        if not (meter := self._meter(star.flux, star.bins)):
            return
        to_ppm = meter.measure(result, SAP, star.time, star.flux, star.crowdsap)
        if np.isfinite(result.jump_flux[meter.cadence[0]]):
            result.jump_total = to_ppm * sum(abs(event.shape.height) for event in result.events if event.corrected)
        if result.n_jumps:
            meter.measure(result, JUMP, star.time, result.jump_flux, star.crowdsap)
        elif np.isfinite(result.jump_flux[meter.cadence[0]]):
            for metric in (result.sigma, result.range, result.cdpp):
                metric[JUMP] = metric[SAP]
        if result.status == Status.OK:
            to_ppm = meter.measure(result, FINAL, star.time, result.flux)
            result.sigma_rose = bool(result.sigma[FINAL] > detrend.SCATTER_TOLERANCE * result.sigma[SAP])
            result.sketch = scores.sketch(meter.cadence, take(result.flux, meter.cadence), star.flux.size)
            result.pdc_disagreement = metrics.PPM * scores.disagreement(result.flux, star.pdc_flux)
            added = metrics.added_variance(
                result.jump_flux / star.flfrcsap, result.flux, 5 * result.sigma[JUMP] / to_ppm
            )
            result.added_noise = 0.0 if added < 0 else math.sqrt(added) * to_ppm

    def _meter(self, flux: Floats, bins: Bins) -> "_Meter | None":
        finite = np.isfinite(flux)
        return self._remember(
            (bins, np.packbits(finite).tobytes()),
            flux.size,
            lambda: _Meter(finite, bins) if finite.any() else None,
        )


class _Meter:
    """Measures curves that are finite on the same cadences."""

    def __init__(self, finite: Flags, bins: Bins) -> None:
        self.cadence, self._finite, self._bins = finite.nonzero()[0], finite, bins
        self._filled = np.isfinite(bins.means(np.zeros(finite.size), finite)).nonzero()[0]
        self._weights = metrics.smoothing_weights(self._filled, bins.per_hour) if self._filled.size else np.empty(0)

    def measure(self, result: Correction, stage: int, time: Floats, curve: Floats, crowdsap: float = 1.0) -> float:
        """Returns the stage's ppm per unit of flux. Crowding only changes the level that metrics divide by."""
        flux = take(curve, self.cadence)
        level, span = metrics.level_and_range(flux)
        to_ppm, mean = metrics.ppm_per_flux(crowdsap * level), total(flux) / flux.size - (1 - crowdsap) * level
        result.range[stage], result.sigma[stage] = span * to_ppm, metrics.scatter(self.cadence, flux) * to_ppm
        result.cdpp[stage] = self._cdpp(time, curve) * metrics.ppm_per_flux(mean)
        return to_ppm

    def _cdpp(self, time: Floats, curve: Floats) -> float:
        """In half-hour bins, so that its clipping means the same at every cadence length."""
        if not self._filled.size:
            return math.nan
        if self._bins.width > 1:
            time, curve = (self._bins.means(values, self._finite) for values in (time, curve))
        filled = self._filled
        return metrics.cdpp(filled, take(time, filled), take(curve, filled), self._weights, self._bins.per_hour)


def flux_for_each_k(method: Method, star: Star, channel: Channel, jump_flux: Floats, weights_by_k: Floats) -> Floats:
    """The corrected flux (K, N) that each of a star's fits would give."""
    star, count = method.prepared(star), len(channel.vectors)
    fitted, flux = method.fitted_cadences(star)[0], jump_flux.astype(float)
    curves = detrend.residuals(channel.vectors, flux, weights_by_k[:count, :count].astype(float))
    level = median(flux[fitted])
    return np.array([_uncrowded(star, curve + level - median(curve[fitted]), level) for curve in curves])


@kernel
def _blank_missing(flux: Floats, errors: Floats, pdc: Floats, quality: Ints, voids: int) -> None:
    for i in range(flux.size):
        is_void = quality[i] & voids != 0
        has_flux = (abs(flux[i]) < np.inf) & (not is_void)
        flux[i], errors[i] = flux[i] if has_flux else np.nan, errors[i] if has_flux else np.nan
        pdc[i] = np.nan if is_void else pdc[i]


def level_and_scatter(cadence: Ints, flux: Floats) -> tuple[float, float]:
    return median(flux), metrics.scatter(cadence, flux)


def flux_unit(level: float, scatter: float) -> float:
    """What a star's weights are taken relative to. A faint star's level can be zero or negative."""
    return max(abs(level), scatter)


def _uncrowded(star: Star, flux: Floats, level: float) -> Floats:
    """The flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""
    return (flux - (1 - star.crowdsap) * level) / star.flfrcsap
