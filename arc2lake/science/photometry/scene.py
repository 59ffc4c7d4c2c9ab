"""What the median image of a stamp shows: which pixels are the target's, and which are its neighbours'."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from arc2lake.science.numerics.arrays import Flags, Floats, Ints

AROUND = np.ones((3, 3), bool)
FURTHEST_PEAK = 1.8  # pixels, from where the target should be to the middle of its brightest pixel
LEAST_PEAK = 5.0  # times the error of a pixel in one cadence
LEAST_NEIGHBOUR = 0.5  # of the target's peak. A fainter star may be taken into the aperture
TRAIL_MARGIN = np.ones((5, 1), bool)  # a trail runs along a column, and its ends move
MOST_AT_EDGE = 0.25  # of the target's peak
MOST_BESIDE = 0.1  # of the target's light, in a neighbour's pixel that touches the aperture
LEAST_OWN = 0.8  # of the light in an aperture
LOST_IN_GLARE = 1.5  # pixels: the radius that is taken for a target with no peak of its own


class Scene(NamedTuple):
    """Arrays are (H, W)."""

    image: Floats  # above the darkest pixels. 0 where a pixel is not live
    own: Flags  # the pixels from which the way uphill leads to the target
    allowed: Flags  # those that an aperture may hold
    core: Flags  # those that every aperture must hold: the peak, or a saturated trail and its ends
    neighbours: list[Flags]  # the pixels of each, the brightest star first
    offset: float  # in pixels, from where the target should be to the star that was found. Infinite if there is none
    is_cut_off: bool

    @classmethod
    def of(cls, image: Floats, live: Flags, saturated: Flags, place: tuple[float, float], noise: float) -> "Scene":
        """`place` is the target's row and column. `saturated` pixels are so at any time."""
        image = np.where(live, image, 0.0)
        rows, columns = np.indices(image.shape)
        distance = np.where(live, np.hypot(rows - place[0], columns - place[1]), np.inf)
        peaks = _peaks(image, live, saturated)
        heights = image.ravel()[peaks]
        trail = saturated & (peaks == peaks.flat[distance.argmin()])
        near = live & (distance.ravel()[peaks] <= FURTHEST_PEAK) & (heights > LEAST_PEAK * noise)
        if has_star := bool(trail.any() or near.any()):
            peak = peaks.flat[np.where(trail if trail.any() else near, distance, np.inf).argmin()]
            own = live & (peaks == peak)
            core = trail if trail.any() else np.arange(image.size).reshape(image.shape) == peak
            middle = ndimage.center_of_mass(image.clip(0) * ndimage.binary_dilation(core, AROUND))
            offset = 0.0 if trail.any() else math.dist(middle, place)
        else:
            offset = math.inf
            own = core = distance <= max(LOST_IN_GLARE, distance.min())
        height = image[core].max()
        others = live & ~own & (heights > max(LEAST_NEIGHBOUR * height, LEAST_PEAK * noise))
        brightest_first = sorted(np.unique(peaks[others]), key=lambda at: -image.flat[at])
        at_edge = ndimage.binary_dilation(~live, border_value=1)
        is_cut_off = has_star and (own & at_edge & (trail | (image > MOST_AT_EDGE * height))).any()
        if trail.any():
            core = own & ndimage.binary_dilation(trail, TRAIL_MARGIN)
        allowed = live & ~others if has_star else own
        neighbours = [others & (peaks == at) for at in brightest_first]
        return cls(image, own, allowed, core, neighbours, offset, bool(is_cut_off))

    def is_diluted(self, aperture: Flags, flux: float) -> bool:
        """Whether much of an aperture's `flux` is not the target's. A neighbour's light also spills into its pixels."""
        beside = ndimage.binary_dilation(aperture) & np.any(self.neighbours, axis=0)
        light = self.image[aperture & self.own].sum()
        return bool(light < LEAST_OWN * flux or (self.image[beside] > MOST_BESIDE * light).any())


def _peaks(image: Floats, live: Flags, saturated: Flags) -> Ints:
    """The flat index of the peak to which each pixel climbs. A saturated trail has one peak."""
    heights = np.pad(np.where(live, image, -np.inf), 1, constant_values=-np.inf)
    around = np.lib.stride_tricks.sliding_window_view(heights, (3, 3)).reshape(*image.shape, 9)
    up, across = np.divmod(np.where(live, around.argmax(axis=2), 4), 3)
    steps = np.arange(image.size).reshape(image.shape) + (up - 1) * image.shape[1] + across - 1
    trails, count = ndimage.label(saturated, AROUND)
    for trail in (trails == number + 1 for number in range(count)):
        steps[trail] = np.where(trail, image, -np.inf).argmax()
    for _ in range(image.size.bit_length()):
        steps = steps.ravel()[steps]
    return np.asarray(steps)
