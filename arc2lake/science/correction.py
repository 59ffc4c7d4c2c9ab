"""The whole method for a block of stars: jumps, the CBV fits, the pointing, crowding, and the metrics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from arc2lake.codes import Pointing, PriorUsed, Status
from arc2lake.science import joining, jumps, measuring, pointing
from arc2lake.science.block import Block, stars_in_a_block
from arc2lake.science.cotrend import detrend, outliers
from arc2lake.science.detrending import Detrended, Detrender
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, extremes, take, take_where, widen
from arc2lake.science.numerics.ranks import median
from arc2lake.science.numerics.recent import Recent
from arc2lake.science.points import Points
from arc2lake.science.result import Correction, Corrections
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.settings import Settings

# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 3
# The square of a squared flux must fit in a float64. No float32 that is not 0 comes near either limit.
SMALLEST_FLUX = 1e-60
LARGEST_FLUX = 1e60


@dataclass
class _Work:
    """One star, on its way through the steps. Each step changes `curve` and `errors`, on the scale of the SAP flux."""

    star: Star
    channel: Channel | None
    result: Correction
    usable: Ints
    curve: Floats
    errors: Floats
    level: float = np.nan  # the median, which the steps keep
    before_vectors: Floats | None = None  # the curve as it was, if any were subtracted
    removal: pointing.Removal | None = None

    def remove(self, removal: pointing.Removal | None) -> None:
        self.removal = removal
        if removal:
            self.curve = self.curve - removal.model
            self.errors = removal.errors(self.errors)


class Method:
    """ARC2 under one set of settings. A star's result does not depend on which others are in its block."""

    def __init__(self, settings: Settings, vector_sets: int = 1) -> None:
        self.settings = settings
        self.most_vectors = settings.vectors * vector_sets
        self.masks = Masks(settings)
        self._recent = Recent()
        self._detrender = Detrender(settings)

    def correct_all(
        self, stars: Sequence[Star], channels: Sequence[Channel | None]
    ) -> Iterator[tuple[slice, Corrections]]:
        """Correct the stars of one span, a block at a time. Each block's results come with its place in `stars`."""
        size = stars_in_a_block(stars[0].flux.size)
        for rows in (slice(start, start + size) for start in range(0, len(stars), size)):
            yield rows, self.correct_block(stars[rows], channels[rows])

    def correct(self, star: Star, channel: Channel | None) -> Correction:
        return Correction(self.correct_block([star], [channel]), 0)

    def correct_block(self, stars: Sequence[Star], channels: Sequence[Channel | None]) -> Corrections:
        """Data that cannot be corrected give a status, so any exception is a fault of the program.

        A roll dwarfs all else, so it is fitted first. Jitter is small, and is fitted to what the vectors leave.
        """
        block = Block.of(stars, int(self.settings.quality_mask))
        results = Corrections.blank(len(stars), block.flux.shape[1], self.most_vectors)
        with np.errstate(all="ignore"):
            works = []
            for row, (star, channel) in enumerate(zip(block.stars, channels, strict=True)):
                usable, results.status[row] = self.usable_cadences(star)
                works.append(_Work(star, channel, Correction(results, row), usable, star.flux, star.flux_err))
            for step in (self._fit_roll, self._remove_jumps, self._remove_vectors, self._remove_jitter, self._finish):
                for row in np.flatnonzero(results.status == Status.OK.value).tolist():
                    step(works[row])
            measuring.measure(block, results, self._recent)
        return results

    def prepared(self, star: Star) -> Star:
        """`star` as it is in a `Block`."""
        return Block.of([star], int(self.settings.quality_mask)).stars[0]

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
        lowest, highest = extremes(flux)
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

    def _fit_roll(self, work: _Work) -> None:
        if work.star.instrument.motion == "roll" and (self.settings.removes_pointing or self.settings.jumps):
            track = self.track(work.star)
            work.removal = pointing.roll(track, work.star.flux) if track else None

    def _remove_jumps(self, work: _Work) -> None:
        """And then the roll, which the search for them needed even if it is to be left in."""
        star = work.star
        try:
            events = self.find_events(_with_roll_out(star, work.removal), work.channel)
        except jumps.NoNoise:
            work.result.status = Status.NUMERICAL_FAILURE
            return
        work.curve = jumps.remove_dropouts(star.flux, events)
        if joined := joining.join(star, work.channel.vectors if work.channel else None, work.curve, work.usable):
            work.curve = joined.flux
            work.errors = work.errors * joined.gain
        work.result.events = events
        work.result.n_jumps = sum(event.corrected for event in events)
        work.result.jump_flux = work.curve
        work.remove(work.removal if self.settings.removes_pointing else None)

    def _remove_vectors(self, work: _Work) -> None:
        star = work.star
        result = work.result
        if self.settings.fits_cbvs:
            own = work.channel and self.vectors_for(star, work.channel)
            fitted = self._detrender.subtract(star, own, work.curve, work.errors, work.usable, result)
            is_needed = star.instrument.needs_cbvs or self.settings.n_cbv
            if isinstance(fitted, Detrended):
                if is_needed or measuring.is_cleaner(star, fitted.flux, work.curve, self._recent):
                    work.before_vectors = work.curve
                    work.curve, work.errors, work.level = fitted
                    return
            elif is_needed:
                result.status = fitted
                return
        result.n_cbv = result.n_outliers = 0
        result.prior = PriorUsed.NONE
        result.slow_share = np.nan
        result.weights = result.weights_err = 0.0
        work.level = median(work.curve[work.usable])

    def _remove_jitter(self, work: _Work) -> None:
        is_wanted = work.star.instrument.motion == "jitter" and self.settings.removes_pointing
        if is_wanted and (track := self.track(work.star)):
            trend = None if work.before_vectors is None else work.before_vectors - work.curve
            work.remove(pointing.jitter(track, work.curve, trend))

    def _finish(self, work: _Work) -> None:
        """Put the results on the scale of PDCSAP."""
        star = work.star
        result = work.result
        removal = work.removal
        result.flux = _uncrowded(star, work.curve, work.level)
        result.flux_err = work.errors / star.flfrcsap
        if star.instrument.motion:
            result.pointing = np.where(np.isnan(work.curve), np.nan, removal.model / star.flfrcsap if removal else 0.0)
            if self.settings.removes_pointing:
                result.pointing_status = removal.status if removal else Pointing.NO_POSITIONS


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
    curves = [detrend.residual(vectors, flux, weights) for weights in weights_by_k[:count, :count].astype(float)]
    return np.array([_uncrowded(star, one + level - median(one[fitted]), level) for one in curves])


def _uncrowded(star: Star, flux: Floats, level: float) -> Floats:
    """The flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""
    return (flux - (1 - star.crowdsap) * level) / star.flfrcsap
