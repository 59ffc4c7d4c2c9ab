"""One corrected span in bins of days, and the way back from those to its cadences."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import Suspicion
from arc2lake.instrument import Drifts, Instrument
from arc2lake.science import metrics
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import ensemble
from arc2lake.science.cotrend.outliers import DEEPEST_RECOVERY
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.baseline import departures
from arc2lake.science.numerics.ranks import median, robust_scale
from arc2lake.science.pointing.track import Track
from arc2lake.science.stage import Curve
from arc2lake.science.star import FEWEST_POINTS, Channel, Star

GAP_DAYS = 0.35  # after a longer gap the instrument may step, and may have to recover
# After a gap the bins begin short, so that they can follow a ramp. Their ends lie ever further from it, by this ratio.
FIRST_BIN_DAYS = 0.25
GROWTH = 1.6
CLIP = 4.0  # times the usual departure from the baseline. Transits and flares beyond it stay out of the bins
RAMPS = (0.5, 1.5)  # times the usual length of a recovery
SUDDEN = 6.0  # times the point-to-point scatter


class Corrected(NamedTuple):
    """A star in one span, with what the method made of it. Arrays are (N,)."""

    curve: Curve  # as the first stage got it, with the channel only if its vectors were fitted
    flux: Floats
    flux_err: Floats
    trend_err: Floats
    jump_flux: Floats
    pointing: Floats
    doubts: Suspicion
    is_detrended: bool
    is_normalised: bool = False  # by the user, so that its level says nothing

    @classmethod
    def of(
        cls, method: Method, star: Star, channel: Channel | None, results: Mapping[str, Any], doubts: Suspicion
    ) -> "Corrected":
        is_detrended = method.settings.fits_cbvs
        curve = method.prepared(star, channel if is_detrended else None)
        flux, flux_err, trend_err, jump_flux = (
            np.asarray(results[name], float) for name in ("flux", "flux_err", "trend_err", "jump_flux")
        )
        pointing = np.nan_to_num(results.get("pointing", np.zeros(flux.size)))
        return cls(curve, flux, flux_err, trend_err, jump_flux, pointing, doubts, is_detrended)

    @property
    def has_positions(self) -> bool:
        return any(np.isfinite(self.curve.star.extras.get(name, np.nan)).any() for name in schema.POSITIONS)


class Grid(NamedTuple):
    """B bins over some of a span's N cadences. A segment is a stretch in which the instrument does not step."""

    cadence: Ints  # (n,): those that are averaged
    firsts: Ints  # (B,): where each bin begins among them
    centres: Floats  # (B,), in cadences
    segment: Ints  # (B,)
    ends: Ints  # (segments, 2): the first and last cadence of each
    size: int  # N

    @classmethod
    def of(cls, cadence: Ints, edges: Ints, ends: Ints, size: int) -> "Grid":
        """`edges` are the first cadences of the bins, and include those of the segments. Empty bins are dropped."""
        firsts = np.unique(cadence.searchsorted(edges[edges <= cadence[-1]]))
        centres = np.add.reduceat(cadence, firsts) / np.diff(firsts, append=cadence.size)
        return cls(cadence, firsts, centres, ends[:, 0].searchsorted(centres, "right") - 1, ends, size)

    @property
    def counts(self) -> Ints:
        return np.diff(self.firsts, append=self.cadence.size)

    @property
    def starts_segment(self) -> Flags:
        return np.asarray(np.diff(self.segment, prepend=-1) > 0)

    def means(self, values: Floats) -> Floats:
        """(..., N) to (..., B)."""
        return np.asarray(np.add.reduceat(values.take(self.cadence, axis=-1), self.firsts, -1, float) / self.counts)

    def spread(self, means: Floats) -> Floats:
        """(B,) to (N,), in straight lines that go on to the ends of each segment, and do not cross to the next."""
        first = np.flatnonzero(self.starts_segment)
        last = np.append(first[1:], means.size) - 1
        outer = np.array([first, last]).T
        inner = np.array([np.minimum(first + 1, last), np.maximum(last - 1, first)]).T
        ends = self.ends[self.segment[first]] + [-0.25, 0.25]
        apart = np.where(inner == outer, np.inf, self.centres[outer] - self.centres[inner])
        reach = np.minimum(1.0, (ends - self.centres[outer]) / apart)  # or two close bins could throw a line far out
        knots = np.append(self.centres, ends)
        values = np.append(means, means[outer] + reach * (means[outer] - means[inner]))
        order = knots.argsort()
        return np.asarray(np.interp(np.arange(self.size), knots[order], values[order]))


class Binned(NamedTuple):
    """Arrays are (B,), or (..., B)."""

    grid: Grid
    time: Floats
    days: Floats  # of data in each
    log_flux: Floats  # of the SAP flux less its dropouts and what the pointing stage removed
    variance: Floats  # of that, from the point-to-point scatter
    removed: Floats  # by the vectors and the crowding, on the scale of SAP
    after_gap: Flags
    ramps: Floats  # (2, B)
    position: Floats  # (2, B), in pixels. 0 if it is not known
    vectors: Floats  # (M, B), each of the size that its prior expects
    crowdsap: float
    flfrcsap: float
    has_known_scale: bool  # whether those two say how its level compares with that of other spans


def binned(span: Corrected, instrument: Instrument, drifts: Drifts) -> Binned | None:
    """None if it has too few cadences with a flux and a time, or no positive level to take the logarithm of."""
    curve = span.curve
    star = curve.star
    flux = span.flux * star.flfrcsap
    before = span.jump_flux - span.pointing * star.flfrcsap
    seen = np.flatnonzero(np.isfinite(flux + before) & (star.quality & instrument.no_flux_bits == 0))
    usable = seen[curve.usable[seen]]
    timed = np.flatnonzero(np.isfinite(star.time) & (star.time != 0))
    if usable.size < FEWEST_POINTS or not timed.size or not _is_positive(before[usable]):
        return None
    gaps = seen[np.diff(seen, prepend=-np.inf) * star.cadence_days > GAP_DAYS]
    scatter = metrics.scatter(usable, flux[usable])
    scatter = scatter if scatter > 0 else float(np.std(flux[usable]))
    starts = np.union1d(gaps, _steps(span, before, seen, drifts.step_bits, scatter))
    ends = _stretches(starts, seen)
    edges = np.union1d(starts, _edges(_stretches(gaps, seen), star.cadence_days, drifts.bin_days))
    last_gap = gaps[np.maximum(0, gaps.searchsorted(np.arange(flux.size), "right") - 1)]
    since_gap = np.maximum(0, np.arange(flux.size) - last_gap) * star.cadence_days
    calm = _calm(usable, flux, since_gap < RAMPS[-1] * drifts.ramp_days, star.per_hour)
    grid = Grid.of(calm, edges, ends, flux.size)
    if not (is_positive := grid.means(before) > 0).all():  # as a very faint star may not be
        grid = Grid.of(calm[is_positive.repeat(grid.counts)], edges, ends, flux.size)
    level = grid.means(before)
    return Binned(
        grid,
        time=median(star.time[timed] - timed * star.cadence_days) + grid.centres * star.cadence_days,
        days=grid.counts * star.cadence_days,
        log_flux=np.log(level),
        variance=(scatter / level) ** 2 / (2 * grid.counts),
        removed=level - grid.means(flux),
        after_gap=np.diff(last_gap[grid.cadence[grid.firsts]], prepend=-1) > 0,
        ramps=grid.means(np.exp(-since_gap / drifts.ramp_days / np.array(RAMPS)[:, None])),
        position=_position(curve, grid),
        vectors=_vectors(curve, grid, instrument),
        crowdsap=star.crowdsap,
        flfrcsap=star.flfrcsap,
        has_known_scale=star.flfrcsap != 1 and not span.is_normalised,
    )


def _is_positive(flux: Floats) -> bool:
    return metrics.has_level(flux) and median(flux) > 0 and flux.mean() > 0


def _steps(span: Corrected, flux: Floats, seen: Ints, step_bits: int, scatter: float) -> Ints:
    """Where the pointing was tweaked, and where the method removed a step whose height it could not know exactly.

    A reader may have dropped the row that flags a tweak. The flux then leaps across a missing cadence.
    """
    star = span.curve.star
    is_step = np.diff(np.cumsum(star.quality & step_bits != 0)[seen]) > 0
    apart = np.diff(seen)
    leaps = np.abs(np.diff(flux[seen]))
    pace = np.maximum(np.append(0.0, leaps[:-1]), np.append(leaps[1:], 0.0))  # which is high on the side of an eclipse
    is_step |= (apart > 1) & (leaps > SUDDEN * scatter) & (leaps > 2 * apart * pace)
    is_step |= np.abs(np.diff((star.whole_flux - span.jump_flux)[seen])) > scatter
    return seen[1:][is_step & ~np.append(False, is_step[:-1])]


def _stretches(starts: Ints, seen: Ints) -> Ints:
    """The first and the last cadence that is `seen` in each, (n, 2)."""
    return np.array([starts, seen[np.append(seen.searchsorted(starts[1:]), seen.size) - 1]]).T


def _edges(between_gaps: Ints, cadence_days: float, bin_days: float) -> Ints:
    """The first cadence of each bin. The full ones between two gaps are equally long."""
    short = [FIRST_BIN_DAYS * GROWTH**n for n in range(1 + math.ceil(math.log(bin_days / FIRST_BIN_DAYS, GROWTH)))]
    edges = []
    for first, last in between_gaps.tolist():
        length = (last + 1 - first) * cadence_days
        *own, full = [0.0, *(days for days in short if 1.5 * days < length)]
        count = max(1, round((length - full) / bin_days))
        own += [full + (length - full) * n / count for n in range(count)]
        edges += [first + round(days / cadence_days) for days in own]
    return np.array(edges)


def _calm(usable: Ints, flux: Floats, is_recovering: Flags, per_hour: float) -> Ints:
    """Without transits, eclipses and flares. A slight departure soon after a gap is kept, as it may be a ramp."""
    departure = np.abs(signed := departures(usable, flux[usable], per_hour)[0])
    may_be_ramp = is_recovering[usable] & (departure < DEEPEST_RECOVERY * abs(median(flux[usable])))
    return usable[(departure <= CLIP * (robust_scale(signed) or np.inf)) | may_be_ramp]


def _position(curve: Curve, grid: Grid) -> Floats:
    column, row = map(curve.star.extras.get, schema.POSITIONS)
    has_flux = np.isfinite(curve.flux)
    if column is None or row is None or not (track := Track.of(column, row, has_flux, curve.usable, 0.0)):
        return np.zeros((2, grid.centres.size))
    return grid.means(np.array([track.on_all_cadences(axis, 0.0) for axis in track.position]))


def _vectors(curve: Curve, grid: Grid, instrument: Instrument) -> Floats:
    """A learned prior gives only their sizes, which are taken halfway from those of the broad prior.

    It holds a little of the slow signals of the stars that it came from, and so its sizes are too large. Those signals
    run on through every span, and with its mean or its correlations the join would take them for this star's.
    """
    if not (channel := curve.channel):
        return np.empty((0, grid.centres.size))
    vectors = np.nan_to_num(grid.means(channel.vectors))
    vectors -= np.average(vectors, axis=1, weights=grid.counts)[:, None]
    broad = ensemble.broad(channel.spreads, instrument)
    learned = channel.prior or broad
    learned_sizes = np.sqrt(learned.covariance.diagonal() + learned.mean(curve.star.traits) ** 2)
    return np.asarray(np.sqrt(learned_sizes * np.sqrt(broad.covariance.diagonal()))[:, None] * vectors)
