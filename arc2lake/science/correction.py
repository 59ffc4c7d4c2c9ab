"""The whole method for one star: jumps, the CBV fits, the choice of K, crowding, and the metrics."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.codes import PriorUsed, Status
from arc2lake.science import jumps, measuring, metrics
from arc2lake.science.cotrend import detrend, ensemble, outliers, spectral, spikes
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, take_where, widen
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median
from arc2lake.science.numerics.recent import Recent
from arc2lake.science.result import Correction
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.settings import Settings

# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 3
# The square of a squared flux must fit in a float64. No float32 that is not 0 comes near either limit.
SMALLEST_FLUX = 1e-60
LARGEST_FLUX = 1e60


class Points(NamedTuple):
    """What a star's vectors are fitted to."""

    cadence: Ints  # (n,)
    flux: Floats  # (n,)
    level: float  # the median
    scatter: float

    @classmethod
    def of(cls, curve: Floats, cadence: Ints) -> "Points":
        flux = take(curve, cadence)
        return cls(cadence, flux, median(flux), metrics.scatter(cadence, flux))

    @classmethod
    def without_outliers(cls, curve: Floats, cadence: Ints, per_hour: float) -> "Points":
        points = cls.of(curve, cadence)
        wild = outliers.find(cadence, points.flux, points.level, points.scatter, per_hour)
        return cls.of(curve, cadence[~wild]) if wild.any() else points

    @property
    def unit(self) -> float:
        """What weights and injected signals are taken relative to. A faint star's level can be zero or negative."""
        return max(abs(self.level), self.scatter) or float(self.flux.std()) or 1.0

    def among(self, cadences: int) -> Flags:
        """Which of a curve's cadences they are."""
        chosen = np.zeros(cadences, bool)
        chosen[self.cadence] = True
        return chosen

    def binned(self, vectors: Floats) -> spectral.Binned:
        """With `vectors` (M, n), and relative to `unit`."""
        return spectral.bin_star(self.cadence, vectors, self.flux, self.unit, self.scatter)


class Method:
    """ARC2 under one set of settings. Give it a block of stars in turn: it reuses the work that their gaps share."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.masks = Masks(settings)
        self._recent = Recent()

    def correct(self, star: Star, channel: Channel | None) -> Correction:
        """Correct one star. Data that cannot be corrected give a status, so any exception is a fault of the program."""
        star = self.prepared(star)
        result = Correction.blank(star.flux.size, self.settings.vectors)
        with np.errstate(all="ignore"):
            result.status = self._correct(star, channel, result)
            measuring.measure(star, result, self._recent)
        return result

    def prepared(self, star: Star) -> Star:
        """`star` as the kernels take it: float64, NaN wherever it has no flux, and 1 for missing crowding keywords."""
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            flux, errors, pdc, time = (
                one.astype(float) for one in (star.flux, star.flux_err, star.pdc_flux, star.time)
            )
        _blank_missing(
            flux,
            errors,
            pdc,
            star.quality.astype("int32"),
            star.instrument.no_flux_bits & int(self.settings.quality_mask),
        )
        crowdsap, flfrcsap = (value if value > 0 else 1.0 for value in (star.crowdsap, star.flfrcsap))
        return star._replace(flux=flux, flux_err=errors, pdc_flux=pdc, time=time, crowdsap=crowdsap, flfrcsap=flfrcsap)

    def find_events(self, star: Star, channel: Channel | None) -> list[jumps.Event]:
        if not self.settings.jumps:
            return []
        shared = widen(star.quality & star.instrument.shared_event_bits != 0, 1, 2)
        if channel is not None:
            shared |= channel.shared_steps
        usable, protected = self.masks.apply(star)
        flux = star.flux
        if usable.any() and (glitches := outliers.glitches(take_where(flux, usable), star.per_hour)).any():
            flux = flux.copy()
            flux[usable.nonzero()[0][glitches]] = np.nan
            usable = usable & np.isfinite(flux)
        return jumps.find_events(flux, usable, shared, protected, star.bins)

    def usable_cadences(self, star: Star) -> tuple[Ints, Status]:
        """The cadences that have a flux and are not masked, and whether they can be fitted."""
        usable = self.masks.apply(star)[0].nonzero()[0]
        if usable.size < FEWEST_POINTS:
            return usable, Status.TOO_FEW_POINTS if np.isfinite(star.flux).any() else Status.ALL_NAN
        flux = take(star.flux, usable)
        lowest = flux.min()
        highest = flux.max()
        if lowest == highest:
            return usable, Status.CONSTANT
        return usable, Status.OK if SMALLEST_FLUX < max(-lowest, highest) < LARGEST_FLUX else Status.NUMERICAL_FAILURE

    def _design(self, vectors: Floats, chosen: Flags) -> detrend.Design:
        # The vectors are kept with the design, so that their id cannot pass to another array.
        key = id(vectors), np.packbits(chosen).tobytes()
        return self._recent.get(key, chosen.size, lambda: (detrend.Design.of(vectors, chosen.nonzero()[0]), vectors))[0]

    def _correct(self, star: Star, channel: Channel | None, result: Correction) -> Status:
        usable, status = self.usable_cadences(star)
        if status != Status.OK:
            return status
        try:
            result.events = self.find_events(star, channel)
        except jumps.NoNoise:
            return Status.NUMERICAL_FAILURE
        result.n_jumps = sum(event.corrected for event in result.events)
        result.jump_flux = jumps.remove_dropouts(star.flux, result.events)
        if self.settings.detrend:
            return self._detrend(star, channel, usable, result)
        result.weights[:] = result.weights_err[:] = 0.0
        result.flux = _uncrowded(star, result.jump_flux, median(result.jump_flux[usable]))
        result.flux_err = star.flux_err / star.flfrcsap
        return Status.OK

    def _detrend(self, star: Star, channel: Channel | None, usable: Ints, result: Correction) -> Status:
        if channel is None or len(channel.vectors) < (self.settings.n_cbv or 1):
            return Status.NO_CBVS
        design = self._design(channel.vectors, np.isfinite(star.flux))
        if math.isnan(design.sums[0]):
            return Status.CBVS_DO_NOT_COVER
        points = Points.without_outliers(result.jump_flux, usable, star.per_hour)
        fitted = points.cadence
        if fitted.size < design.vectors.shape[1]:
            design = self._design(channel.vectors, points.among(star.flux.size))
        if not (fits := self._fit(star, channel, design, points, result)):
            return Status.NUMERICAL_FAILURE

        result.n_outliers = usable.size - fitted.size
        shift, covariance = self._choose(star, design, points, fits, result)
        corrected = detrend.residuals(channel.vectors, result.jump_flux, result.weights[None])[0]
        if channel.spikes is not None:
            weights = spikes.fit(channel.spikes, fitted, corrected, metrics.scatter(fitted, take(corrected, fitted)))
            corrected = detrend.residuals(channel.spikes, corrected, weights[None])[0]
            result.n_spikes = int(np.count_nonzero(weights))
        result.flux = _uncrowded(star, corrected + shift, points.level)
        errors = detrend.with_model_error(star.flux_err, channel.vectors, design.sums / fitted.size, covariance)
        result.flux_err = errors / star.flfrcsap
        return Status.OK

    def _fit(
        self, star: Star, channel: Channel, design: detrend.Design, points: Points, result: Correction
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
        self, star: Star, design: detrend.Design, points: Points, fits: detrend.Fits, result: Correction
    ) -> tuple[float, Floats]:
        """Choose K, and note it in `result`. Returns the shift that restores the median, and the fit's covariance."""
        most = len(design.vectors)
        curves = detrend.residuals(design.vectors, points.flux, fits.weights)
        levels, ranges, scatters = metrics.level_range_scatter(points.cadence, curves)
        count = self.settings.n_cbv
        if count is None:  # any prior but the paper's already holds back the vectors that a star does not need
            count = detrend.plateau(ranges, self.settings.vectors) if result.prior == PriorUsed.PAPER else most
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
    prior: ensemble.Prior, star: Star, design: detrend.Design, points: Points, derived: bool
) -> tuple[detrend.Fits, float]:
    """The fits for every K, and the share that the slow term has in them."""
    traits = star.traits
    binned = points.binned(design.vectors)
    unit = points.unit
    if not metrics.has_level(points.flux):
        # Nothing says how large its systematics should be, so the prior is scaled to the size of the star's changes.
        unit *= max(1.0, binned.flux.std() / ensemble.usual_size(prior, traits, binned))
        binned = spectral.bin_star(points.cadence, design.vectors, points.flux, unit, points.scatter)
    posterior, slow_share = ensemble.posterior(binned, traits, prior, derived=derived)
    return detrend.nest(design, posterior.weights * unit, posterior.covariance * unit**2), slow_share


def flux_for_each_k(method: Method, star: Star, channel: Channel, jump_flux: Floats, weights_by_k: Floats) -> Floats:
    """The corrected flux (K, N) that each of a star's fits would give."""
    star = method.prepared(star)
    count = len(channel.vectors)
    flux = jump_flux.astype(float)
    fitted, _, level, _ = Points.without_outliers(flux, method.usable_cadences(star)[0], star.per_hour)
    curves = detrend.residuals(channel.vectors, flux, weights_by_k[:count, :count].astype(float))
    return np.array([_uncrowded(star, curve + level - median(curve[fitted]), level) for curve in curves])


@kernel
def _blank_missing(flux: Floats, errors: Floats, pdc: Floats, quality: Ints, no_flux_bits: int) -> None:
    for i in range(flux.size):
        has_no_flux_bit = quality[i] & no_flux_bits != 0
        has_flux = (abs(flux[i]) < np.inf) & (not has_no_flux_bit)
        flux[i] = flux[i] if has_flux else np.nan
        errors[i] = errors[i] if has_flux else np.nan
        pdc[i] = np.nan if has_no_flux_bit else pdc[i]


def _uncrowded(star: Star, flux: Floats, level: float) -> Floats:
    """The flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""
    return (flux - (1 - star.crowdsap) * level) / star.flfrcsap
