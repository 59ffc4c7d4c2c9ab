"""Prepare what the stars of one channel share: its vectors, the steps in them, and a prior on their weights.

The stars are taken one at a time, and only their bins are kept: whole, they would not fit in a worker's memory.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from arc2lake.codes import Status
from arc2lake.science import metrics
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import basis, ensemble, spectral
from arc2lake.science.cotrend.design import Basis
from arc2lake.science.cotrend.resampling import Overlay
from arc2lake.science.numerics.arrays import Floats
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.numerics.blas import one_thread
from arc2lake.science.points import Points
from arc2lake.science.stage import Curve
from arc2lake.science.stages.jumps import steps_in_vectors
from arc2lake.science.star import Channel, Star

T = TypeVar("T")
LEAST_COVER = 0.7  # of the cadences that the usual star has


def channel_from(vectors: Floats, most: int, bins: Bins, spikes: Floats | None = None) -> Channel | None:
    """A channel from its first `most` vectors (M, N), up to the first that is empty. None if all are."""
    vectors = np.array(vectors[:most], float)
    vectors[np.isinf(vectors)] = np.nan
    count = int(np.cumprod((np.nan_to_num(vectors) != 0).any(axis=1)).sum())
    if not count:
        return None
    vectors = vectors[:count]
    vectors[:, np.isnan(vectors).any(axis=0)] = np.nan
    spikes = np.where(np.isfinite(spikes), spikes, 0).astype(float) if spikes is not None and len(spikes) else None
    return Channel(vectors, steps_in_vectors(vectors, bins), spikes=spikes)


def channel_over(overlay: Overlay, vectors: Floats, most: int, bins: Bins, spikes: Floats | None) -> Channel | None:
    """As `channel_from`, for vectors that have cadences of their own. `bins` are those of the light curves.

    Coarser vectors show their steps best before they are interpolated, and their spikes are too blurred to use.
    """
    if not overlay.is_finer:
        return channel_from(
            overlay.resampled(vectors[:most]), most, bins, None if spikes is None else overlay.resampled(spikes)
        )
    own_bins = Bins.of(0, vectors.shape[1], bins.per_hour * bins.width * overlay.step)
    coarse = channel_from(vectors, most, own_bins)
    return coarse and interpolated(coarse, overlay)


def interpolated(channel: Channel, overlay: Overlay) -> Channel:
    """On finer cadences. The vectors keep their scale, so the prior still holds."""
    return Channel(overlay.resampled(channel.vectors), overlay.flags(channel.shared_steps), channel.prior)


def _of_usable(
    method: Method, stars: Iterable[Star], reduce: Callable[[Curve, Points], T], channel: Channel | None = None
) -> list[T]:
    """`reduce` of each star that is fit to learn from, given the points that its own fit would use."""
    joining = [stage for stage in method.settings.stages if stage == "pieces"]
    sizes = []
    reduced = []
    for star in stars:
        [joined] = method.apply(joining, [method.prepared(star, channel)])
        if joined.status == Status.OK and (curve := joined.within_reach()):
            points = Points.without_outliers(curve.flux, curve.usable, star.per_hour)
            sizes.append(np.count_nonzero(curve.usable))
            if points.scatter > 0 and metrics.has_level(points.flux):
                reduced.append((points.cadence.size, reduce(curve, points)))
    usual = np.median(sizes) if sizes else 0
    return [one for size, one in reduced if size >= LEAST_COVER * usual]


@one_thread()
def learn_prior(method: Method, stars: Iterable[Star], channel: Channel) -> ensemble.Prior | None:
    """The prior of a channel, or None if its usable stars are too few to give one.

    Jumps are left in: a star that has one looks variable, and so counts for little.
    """
    instrument = method.settings.instrument
    shared = Basis(channel.vectors)

    def binned(curve: Curve, points: Points) -> tuple[spectral.Binned, Floats]:
        return points.binned(shared.on(points.fitted)), curve.star.traits

    covered = _of_usable(method, stars, binned, channel)
    if len(covered) < ensemble.FEWEST_STARS:
        return None
    curves, traits = zip(*covered, strict=True)
    try:
        prior = ensemble.learn(list(curves), np.array(traits))
    except np.linalg.LinAlgError:
        return None
    if instrument.broad_prior_stars:
        share = instrument.broad_prior_stars / (instrument.broad_prior_stars + len(curves))
        prior = ensemble.steadied(prior, ensemble.broad(np.nanstd(channel.vectors, axis=1), instrument), share)
    return prior if np.isfinite(prior.covariance).all() else None


class _Coarse(NamedTuple):
    """A star in half-hour bins."""

    target: int
    bins: Bins
    flux: Floats
    dropouts: list[tuple[int, Floats]]  # the bin of each, and its model


@one_thread()
def derive_vectors(method: Method, stars: Iterable[Star]) -> tuple[Floats, list[int]]:
    """A channel's vectors (K, N) and the targets that made them. K is 0 with too few usable stars."""

    def coarse(curve: Curve, points: Points) -> _Coarse | None:
        bins = curve.star.bins
        usable = points.fitted
        [searched] = method.apply(["jumps"], [method.before("jumps", curve)])
        if searched.status != Status.OK:
            return None
        events = [event for event in searched.results["events"] if event.corrected]
        dropouts = [(bins.holding(one.at), bins.means(one.shape.flux(usable.size), usable)) for one in events]
        return _Coarse(curve.star.target, bins, bins.means(curve.flux, usable), dropouts)

    sound = [star for star in _of_usable(method, stars, coarse) if star and np.isfinite(star.flux).any()]
    if not sound or len(sound) < method.settings.instrument.fewest_to_derive:
        return np.empty((0, 0)), []
    # A step that many stars take at once belongs in the vectors, so it is not removed first.
    votes = np.bincount([at for star in sound for at, _ in star.dropouts], minlength=sound[0].flux.size)
    shared = np.convolve(votes, np.ones(3), "same") >= max(3, 0.05 * len(sound))
    curves = np.array([star.flux for star in sound])
    bins = sound[0].bins
    for curve, star in zip(curves, sound, strict=True):
        for model in (model for at, model in star.dropouts if not shared[at]):
            curve -= model
    vectors, rows = basis.derive(curves, method.settings.vectors, bins.per_hour)
    vectors = np.array([bins.spread(vector) for vector in vectors]) / np.sqrt(bins.width)
    return vectors, [sound[row].target for row in rows]
