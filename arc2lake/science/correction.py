"""The whole method for a block of stars: jumps, the CBV fits, the pointing, crowding, and the metrics."""

from collections.abc import Iterator, Sequence

import numpy as np

from arc2lake.codes import Status
from arc2lake.science import joining, jumps, measuring, pointing
from arc2lake.science.block import Block, stars_in_a_block
from arc2lake.science.cotrend import detrend, outliers
from arc2lake.science.detrending import Detrended, Detrender, Given
from arc2lake.science.numerics.arrays import Flags, Floats, extremes, take_where, widen
from arc2lake.science.numerics.blas import one_thread
from arc2lake.science.numerics.ranks import median
from arc2lake.science.numerics.recent import Recent
from arc2lake.science.points import Points
from arc2lake.science.result import Correction, Corrections
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.science.work import Work, uncrowded
from arc2lake.settings import Resolved

# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 3
# The square of a squared flux must fit in a float64. No float32 that is not 0 comes near either limit.
SMALLEST_FLUX = 1e-60
LARGEST_FLUX = 1e60


class Method:
    """ARC2 under one set of settings. A star's result does not depend on which others are in its block."""

    def __init__(self, settings: Resolved, vector_sets: int = 1) -> None:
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

    @one_thread()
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
                works.append(Work(star, channel, Correction(results, row), usable, star.flux, star.flux_err))
            for step in (self._fit_roll, self._remove_jumps, self._remove_vectors, self._remove_jitter, self._finish):
                if sound := [works[row] for row in np.flatnonzero(results.status == Status.OK.value)]:
                    step(sound)
            measuring.measure(block, results, self._recent)
        return results

    def prepared(self, star: Star) -> Star:
        """`star` as it is in a `Block`."""
        return Block.of([star], int(self.settings.quality_mask)).stars[0]

    def find_events(self, star: Star, channel: Channel | None) -> list[jumps.Event]:
        """Those of one prepared star. Raises `jumps.NoNoise`."""
        [events] = self._find_events([star], [channel])
        if events is None:
            raise jumps.NoNoise
        return events

    def _find_events(self, stars: Sequence[Star], channels: Sequence[Channel | None]) -> list[jumps.Found]:
        if not self.settings.jumps:
            return [[] for _ in stars]
        return jumps.find_events(list(map(self._to_search, stars, channels)), stars[0].bins)

    def _to_search(self, star: Star, channel: Channel | None) -> jumps.Curve:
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
        return jumps.Curve(flux, usable, shared, protected)

    def _possible_firings(self, star: Star) -> Flags:
        """Early files have no flags for them, and a reader may drop their rows. Only the positions rule one out."""
        if not (track := self.track(star)):
            return np.ones(star.flux.size, bool)
        return widen(np.isnan(star.flux) | track.leaps(), 1, 2)

    def usable_cadences(self, star: Star) -> tuple[Flags, Status]:
        """The cadences that have a flux and are not masked, and whether they can be fitted."""
        usable = self.masks.apply(star)[0]
        flux = take_where(star.flux, usable)
        if flux.size < FEWEST_POINTS:
            return usable, Status.TOO_FEW_POINTS if np.isfinite(star.flux).any() else Status.ALL_NAN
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

    @one_thread()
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

    def _fit_roll(self, works: list[Work]) -> None:
        if works[0].star.instrument.motion == "roll" and (self.settings.removes_pointing or self.settings.jumps):
            for work in works:
                track = self.track(work.star)
                work.removal = pointing.roll(track, work.star.flux) if track else None

    def _remove_jumps(self, works: list[Work]) -> None:
        """And then the roll, which the search for them needed even if it is to be left in."""
        searched = [_with_roll_out(work.star, work.removal) for work in works]
        for work, events in zip(works, self._find_events(searched, [work.channel for work in works]), strict=True):
            if events is None:
                work.result.status = Status.NUMERICAL_FAILURE
            else:
                work.remove_steps(events)
                work.remove(work.removal if self.settings.removes_pointing else None)

    def _remove_vectors(self, works: list[Work]) -> None:
        if not self.settings.fits_cbvs:
            for work in works:
                work.leave_vectors_in()
            return
        channels = [work.channel and self.vectors_for(work.star, work.channel) for work in works]
        given = [
            Given(work.star, channel, work.curve, work.errors, work.usable, work.result)
            for work, channel in zip(works, channels, strict=True)
        ]
        is_needed = works[0].star.instrument.needs_cbvs or self.settings.n_cbv
        for work, fitted in zip(works, self._detrender.subtract(given), strict=True):
            if isinstance(fitted, Detrended) and (
                is_needed or measuring.is_cleaner(work.star, fitted.flux, work.curve, self._recent)
            ):
                work.before_vectors = work.curve
                work.curve, work.errors, work.level = fitted
            elif is_needed:
                work.result.status = fitted
            else:
                work.leave_vectors_in()

    def _remove_jitter(self, works: list[Work]) -> None:
        if works[0].star.instrument.motion == "jitter" and self.settings.removes_pointing:
            for work in works:
                if track := self.track(work.star):
                    trend = None if work.before_vectors is None else work.before_vectors - work.curve
                    work.remove(pointing.jitter(track, work.curve, trend))

    def _finish(self, works: list[Work]) -> None:
        for work in works:
            work.finish(self.settings.removes_pointing)


def _with_roll_out(star: Star, roll: pointing.Removal | None) -> Star:
    """Cadences without a position still hold the roll, and so are left out. If none was fitted, no position counts."""
    if not roll:
        return star._replace(column_shift=None, row_shift=None)
    return star._replace(flux=np.where(roll.placed, star.flux - roll.model, np.nan))


@one_thread()
def flux_for_each_k(method: Method, star: Star, channel: Channel, curve: Floats, weights_by_k: Floats) -> Floats:
    """The corrected flux (K, N) that each of a star's fits would give. `curve` is what they were fitted to."""
    star = method.prepared(star)
    count = len(channel.vectors)
    flux = curve.astype(float)
    fitted, _, _, level, _ = Points.without_outliers(flux, method.usable_cadences(star)[0], star.per_hour)
    vectors = method.vectors_for(star, channel).vectors
    curves = [detrend.residual(vectors, flux, weights) for weights in weights_by_k[:count, :count].astype(float)]
    return np.array([uncrowded(star, one + level - median(one[fitted]), level) for one in curves])
