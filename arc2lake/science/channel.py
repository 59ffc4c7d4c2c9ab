"""Prepare what the stars of one channel share: its vectors, the steps in them, and a prior on their weights."""

from collections.abc import Iterator, Sequence

import numpy as np

from arc2lake.codes import Status
from arc2lake.science import jumps
from arc2lake.science.correction import Method, flux_unit, in_double_precision, level_and_scatter
from arc2lake.science.cotrend import basis, detrend, ensemble
from arc2lake.science.numerics.arrays import Floats, Ints
from arc2lake.science.star import Channel, Star, per_hour


def channel_from(vectors: Floats, most: int, cadence_days: float) -> Channel | None:
    """A channel from its first `most` vectors (M, N), up to the first that is empty. None if all are."""
    vectors = np.array(vectors[:most], float)
    vectors[np.isinf(vectors)] = np.nan
    count = int(np.cumprod((np.nan_to_num(vectors) != 0).any(axis=1)).sum())
    if not count:
        return None
    vectors = vectors[:count]
    vectors[:, np.isnan(vectors).any(axis=0)] = np.nan
    return Channel(vectors, jumps.steps_in_vectors(vectors, per_hour(cadence_days)))


def _sound(method: Method, stars: Sequence[Star]) -> Iterator[tuple[Star, Ints, float, float]]:
    """The stars that are fit to learn from, with their fitted cadences, level and scatter."""
    checked = [(star, *method.fitted_cadences(star)) for star in map(in_double_precision, stars)]
    sound = [(star, fitted) for star, fitted, status in checked if status == Status.OK]
    usual = np.median([fitted.size for _, fitted in sound]) if sound else 0
    for star, fitted in sound:
        level, scatter = level_and_scatter(fitted, star.flux[fitted])
        if fitted.size >= 0.7 * usual and scatter > 0:
            yield star, fitted, level, scatter


def learn_prior(method: Method, stars: Sequence[Star], vectors: Floats) -> ensemble.Prior | None:
    """The prior of a channel, or None if its sound stars are too few to give one.

    Jumps are left in: a star that has one looks variable, and so has little say.
    """
    binned, traits = [], []
    for star, fitted, level, scatter in _sound(method, stars):
        used = detrend.columns(vectors, fitted)
        if np.isfinite(used[0]).all():
            binned.append(ensemble.bin_star(fitted, used, star.flux[fitted], flux_unit(level, scatter), scatter))
            traits.append(star.traits)
    if len(binned) < ensemble.FEWEST_STARS:
        return None
    try:
        prior = ensemble.learn(binned, np.array(traits))
    except np.linalg.LinAlgError:
        return None
    return prior if np.isfinite(prior.covariance).all() else None


def derive_vectors(method: Method, stars: Sequence[Star]) -> tuple[Floats, list[int]]:
    """A channel's vectors (K, N) and the targets that made them. K is 0 with too few sound stars."""
    sound = [(star, fitted) for star, fitted, _, _ in _sound(method, stars)]
    if len(sound) < basis.FEWEST_STARS:
        return np.empty((0, stars[0].flux.size)), []
    events = [method.find_events(star, None) for star, _ in sound]
    # A step that many stars take at once belongs in the vectors, so it is not removed first.
    votes = np.bincount(
        [event.at for found in events for event in found if event.corrected], minlength=stars[0].flux.size
    )
    shared = np.convolve(votes, np.ones(3), "same") >= max(3, 0.05 * len(sound))
    curves = np.full((len(sound), votes.size), np.nan)
    for curve, (star, fitted), found in zip(curves, sound, events, strict=True):
        curve[fitted] = jumps.remove_dropouts(star.flux, [event for event in found if not shared[event.at]])[fitted]
    vectors, rows = basis.derive(curves, method.settings.vectors, stars[0].per_hour)
    return vectors, [sound[row][0].target for row in rows]
