"""The whole method for one star: jumps, the CBV fits, the pointing, crowding, and the metrics."""

import numpy as np

from arc2lake.codes import Pointing, PriorUsed, Status
from arc2lake.science import joining, jumps, measuring, pointing
from arc2lake.science.cotrend import detrend, outliers
from arc2lake.science.detrending import Detrended, Detrender
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, take_where, widen
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median
from arc2lake.science.numerics.recent import Recent
from arc2lake.science.points import Points
from arc2lake.science.result import Correction
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.settings import Settings

# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 3
# The square of a squared flux must fit in a float64. No float32 that is not 0 comes near either limit.
SMALLEST_FLUX = 1e-60
LARGEST_FLUX = 1e60


class Method:
    """ARC2 under one set of settings. Give it a block of stars in turn: it reuses the work that their gaps share."""

    def __init__(self, settings: Settings, vector_sets: int = 1) -> None:
        self.settings = settings
        self.most_vectors = settings.vectors * vector_sets
        self.masks = Masks(settings)
        self._recent = Recent()
        self._detrender = Detrender(settings, self._recent)

    def correct(self, star: Star, channel: Channel | None) -> Correction:
        """Correct one star. Data that cannot be corrected give a status, so any exception is a fault of the program."""
        star = self.prepared(star)
        result = Correction.blank(star.flux.size, self.most_vectors)
        with np.errstate(all="ignore"):
            result.status = self._correct(star, channel, result)
            measuring.measure(star, result, self._recent)
        return result

    def prepared(self, star: Star) -> Star:
        """`star` as the kernels take it: float64, NaN wherever it has no flux, and 1 for missing crowding keywords."""
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            star = joining.in_pieces(star)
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
        for piece in star.pieces[1:]:
            shared[max(0, piece.start - 1) : piece.start + 2] = True
        if star.instrument.motion == "roll":
            shared |= self._possible_firings(star)
        elif channel is not None:  # vectors that hold the roll step at every firing
            shared |= channel.shared_steps
        usable, protected = self.masks.apply(star)
        flux = star.flux
        if usable.any() and (glitches := outliers.glitches(take_where(flux, usable), star.per_hour)).any():
            flux = flux.copy()
            flux[usable.nonzero()[0][glitches]] = np.nan
            usable = usable & np.isfinite(flux)
        return jumps.find_events(flux, usable, shared, protected, star.bins)

    def _possible_firings(self, star: Star) -> Flags:
        """Early files have no flags for them, and a reader may drop their rows. Only the positions rule one out."""
        if not (track := self.track(star)):
            return np.ones(star.flux.size, bool)
        return widen(np.isnan(star.flux) | track.leaps(), 1, 2)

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

    def track(self, star: Star) -> pointing.Track | None:
        """Where a prepared star was, if its positions are enough for a fit."""
        if star.column_shift is None or star.row_shift is None:
            return None
        steady = self.masks.apply(star)[0] & (star.quality & star.instrument.unsteady_bits == 0)
        return pointing.Track.of(star.column_shift, star.row_shift, np.isfinite(star.flux), steady, star.per_hour)

    def as_searched(self, star: Star) -> Star:
        """A prepared star, as the search for jumps sees it."""
        track = self.track(star) if star.instrument.motion == "roll" else None
        with np.errstate(all="ignore"):
            return _with_roll_out(star, pointing.roll(track, star.flux) if track else None)

    def joined(self, star: Star, vectors: Floats | None) -> Star:
        """A prepared star without the steps between its pieces, for learning from."""
        if len(star.pieces) < 2:
            return star
        usable, status = self.usable_cadences(star)
        with np.errstate(all="ignore"):
            joined = joining.join(star, vectors, star.flux, usable) if status == Status.OK else None
        return star._replace(flux=joined.flux) if joined else star

    def vectors_for(self, star: Star, channel: Channel) -> Channel:
        """The channel as a prepared star is fitted with it."""
        has_lost_roll = star.instrument.motion == "roll" and self.settings.removes_pointing
        if not has_lost_roll or not (track := self.track(star)):
            return channel
        return channel._replace(vectors=pointing.vectors_without_roll(track, channel.vectors))

    def _correct(self, star: Star, channel: Channel | None, result: Correction) -> Status:
        """A roll dwarfs all else, so it is fitted first. Jitter is small, and is fitted to what the vectors leave."""
        usable, status = self.usable_cadences(star)
        if status != Status.OK:
            return status
        motion = star.instrument.motion
        removes_pointing = bool(motion) and self.settings.removes_pointing
        track = self.track(star) if removes_pointing or (motion == "roll" and self.settings.jumps) else None
        removal = pointing.roll(track, star.flux) if track and motion == "roll" else None
        try:
            result.events = self.find_events(_with_roll_out(star, removal), channel)
        except jumps.NoNoise:
            return Status.NUMERICAL_FAILURE
        result.n_jumps = sum(event.corrected for event in result.events)
        result.jump_flux = jumps.remove_dropouts(star.flux, result.events)
        if joined := joining.join(star, channel.vectors if channel else None, result.jump_flux, usable):
            result.jump_flux = joined.flux
            star = star._replace(flux_err=star.flux_err * joined.gain)

        removal = removal if removes_pointing else None
        curve = result.jump_flux - removal.model if removal else result.jump_flux
        errors = removal.errors(star.flux_err) if removal else star.flux_err
        if isinstance(detrended := self._detrended(star, channel, curve, errors, usable, result), Status):
            return detrended
        flux, errors, level = detrended
        if track and motion == "jitter":
            removal = pointing.jitter(track, flux, curve - flux if result.n_cbv else None)
            flux = flux - removal.model if removal else flux
            errors = removal.errors(errors) if removal else errors
        result.flux = _uncrowded(star, flux, level)
        result.flux_err = errors / star.flfrcsap
        if motion:
            result.pointing = np.where(np.isnan(flux), np.nan, removal.model / star.flfrcsap if removal else 0.0)
        if removes_pointing:
            result.pointing_status = removal.status if removal else Pointing.NO_POSITIONS
        return Status.OK

    def _detrended(
        self, star: Star, channel: Channel | None, curve: Floats, errors: Floats, usable: Ints, result: Correction
    ) -> Detrended | Status:
        if self.settings.fits_cbvs:
            own = channel and self.vectors_for(star, channel)
            fitted = self._detrender.subtract(star, own, curve, errors, usable, result)
            if star.instrument.needs_cbvs or self.settings.n_cbv:
                return fitted
            if isinstance(fitted, Detrended) and measuring.is_cleaner(star, fitted.flux, curve, self._recent):
                return fitted
        result.n_cbv = result.n_outliers = 0
        result.prior = PriorUsed.NONE
        result.slow_share = np.nan
        result.weights[:] = result.weights_err[:] = 0.0
        return Detrended(curve, errors, median(curve[usable]))


def _with_roll_out(star: Star, roll: pointing.Removal | None) -> Star:
    """Cadences without a position still hold the roll, and so are left out. If none was fitted, no position counts."""
    if not roll:
        return star._replace(column_shift=None, row_shift=None)
    return star._replace(flux=np.where(roll.placed, star.flux - roll.model, np.nan))


def flux_for_each_k(method: Method, star: Star, channel: Channel, curve: Floats, weights_by_k: Floats) -> Floats:
    """The corrected flux (K, N) that each of a star's fits would give. `curve` is what they were fitted to."""
    star = method.prepared(star)
    count = len(channel.vectors)
    flux = curve.astype(float)
    fitted, _, level, _ = Points.without_outliers(flux, method.usable_cadences(star)[0], star.per_hour)
    vectors = method.vectors_for(star, channel).vectors
    curves = detrend.residuals(vectors, flux, weights_by_k[:count, :count].astype(float))
    return np.array([_uncrowded(star, one + level - median(one[fitted]), level) for one in curves])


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
