"""The apertures that are worth trying, and which of them leaves the least noise."""

import heapq
from collections.abc import Iterator

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.ranks import robust_scale
from arc2lake.science.photometry.scene import Scene

GROWTH = 1.4  # in the number of pixels, from one aperture to the next
MOST_PHOTON_NOISE = 1.6  # times that of the best aperture
MOST_TRIED = 10
ENOUGH_LIGHT = 0.99  # of all the target's
LONGEST_HOURS = 12.0  # of the changes that count as noise
BANDS = 8
CLIP = 4.0  # times the scatter. The edges of transits and flares lie beyond it
CHANCE = 0.1  # of the variance beyond the photon noise. A loud star's signal makes apertures differ by this much
TOLERANCE = 0.05  # of the photon noise's variance. A smaller gain does not overrule the order of preference


def _in_order_of_light(scene: Scene) -> Iterator[tuple[int, int]]:
    """The core, and then always the brightest pixel that touches those before."""
    height, width = scene.image.shape
    waiting: list[tuple[float, int, int]] = [(-np.inf, row, column) for row, column in np.argwhere(scene.core).tolist()]
    reached = scene.core.copy()
    while waiting:
        _, row, column = heapq.heappop(waiting)
        yield row, column
        for place in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            if 0 <= place[0] < height and 0 <= place[1] < width and scene.allowed[place] and not reached[place]:
                reached[place] = True
                heapq.heappush(waiting, (-scene.image[place], *place))


def candidates(scene: Scene, errors: Floats) -> list[Flags]:
    """Each (H, W) holds the one before. `errors` (H, W) are those of a cadence."""
    order = tuple(np.array(list(_in_order_of_light(scene))).T)
    rank = np.full(scene.image.shape, scene.image.size)
    rank[order] = np.arange(order[0].size)
    counts = np.unique(np.minimum(order[0].size, np.round(scene.core.sum() * GROWTH ** np.arange(20)))).astype(int)
    own_light = np.cumsum((scene.image * scene.own)[order])
    counts = counts[: 1 + np.argmax(own_light[counts - 1] >= ENOUGH_LIGHT * own_light[counts - 1].max())]
    precision = (own_light / np.sqrt(np.cumsum(errors[order] ** 2) + 1e-30))[counts - 1]
    worthy = counts[precision >= precision.max() / MOST_PHOTON_NOISE] if precision.max() > 0 else counts[:1]
    return [rank < count for count in worthy[-MOST_TRIED:]]


def quietest(curves: Floats, photon_noise: Floats, unseen: Floats, per_hour: float) -> int:
    """Which of the relative fluxes (C, N) to keep. They are in order of preference.

    `unseen` (C,) counts as further noise in half an hour, for the harm that is done on longer times than are measured.
    The star's own signal is the same in them all, but its chance likeness to their noise could decide. So the
    frequencies at which even the quietest is loud count for little, and sudden changes count for nothing.
    """
    in_a_bin = max(1, round(per_hour / 2))
    binned = curves[:, : curves.shape[1] // in_a_bin * in_a_bin].reshape(len(curves), -1, in_a_bin)
    counts = np.isfinite(binned).all(axis=0).sum(axis=1)
    steps = np.diff(np.nansum(binned, axis=2) / np.where(2 * counts > in_a_bin, counts, np.nan))
    if (known := np.isfinite(steps).all(axis=0)).sum() < 4 * BANDS:
        return int(photon_noise.argmin())
    sizes = np.abs(steps[:, known]).min(axis=0)
    known[known] = sizes < CLIP * min(map(robust_scale, steps[:, known]))
    frequencies = np.fft.rfftfreq(known.size)
    power = np.abs(np.fft.rfft(np.where(known, steps, 0.0))) ** 2 / known.sum()
    edges = np.unique(frequencies.searchsorted(np.geomspace(1 / (2 * LONGEST_HOURS), 0.5, BANDS + 1)[:-1]))
    # White noise has the same variance in every band.
    variances = np.add.reduceat(power, edges, axis=1) / np.add.reduceat(4 * np.sin(np.pi * frequencies) ** 2, edges)
    weights = np.sqrt(np.diff(edges, append=frequencies.size)) / variances.min(axis=0) ** 2
    measured = variances @ weights / weights.sum()
    photons = photon_noise**2 / in_a_bin
    beyond_chance = measured - measured.min() - CHANCE * max(0.0, measured.min() - photons.min())
    noise = np.maximum(beyond_chance, photons - photons[measured.argmin()]) + unseen**2
    return int(np.argmax(noise <= noise.min() + TOLERANCE * photons.min()))
