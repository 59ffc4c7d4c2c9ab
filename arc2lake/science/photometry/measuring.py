"""From the stamps of one star to its flux: find it, remove the sky, and sum the pixels that leave the least noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from arc2lake.codes import NO_SUSPICION, Suspicion
from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.blas import one_thread
from arc2lake.science.numerics.ranks import median, robust_scale
from arc2lake.science.photometry import apertures, centroids, sky
from arc2lake.science.photometry.scene import AROUND, Scene
from arc2lake.science.photometry.sky import Sky
from arc2lake.science.star import FEWEST_POINTS

REACH = 8  # pixels beyond the target, its trail or a given aperture. Those further out are not used
# Times a pixel's error. Where most pixels have the first, the sky is still in, and those under the second are dead.
USUAL_SKY = 30.0
LEAST_SKY = 5.0
MOST_OFFSET = 0.8  # pixels, from the target's position to the star that was found. It may be a brighter neighbour
MOST_SKY_ERROR = 3.0  # times the star's noise
COST_OF_FOREIGN = 5e-3  # the noise that stands for the dilution, for each share of the light that is a neighbour's
BESIDE_TRAIL = np.ones((7, 3), bool)  # where a gradient of the image says nothing of motion
# We measure the sky of a mission's file only to mend the mission's estimate. That needs enough pixels, and dark ones.
FEWEST_FOR_LOCAL_SKY = 12
MOST_LOCAL_SKY = 0.1  # of the target's peak

# From a flux (N,) and shifts (2, N), that flux on consecutive cadences and without the effect of the pointing.
Steady = Callable[[Floats, Floats], Floats]


class Stamps(NamedTuple):
    flux: Floats  # (N, H, W)
    flux_err: Floats
    usable: Flags  # (N,)
    collected: Flags  # (H, W)
    place: tuple[float, float]  # the target's row and column. NaN if they are not known
    shifts: Floats  # (2, N), in column and row. NaN if the file has none
    has_sky: bool
    lacks_firings: bool  # thrusters fired, but no cadence is flagged for that
    saturation: float  # a pixel with more flux may be saturated
    cost_of_missed: float  # the noise that stands for the drifts, for each share of its light that an aperture misses


class Measured(NamedTuple):
    flux: Floats  # (N,)
    flux_err: Floats
    shifts: Floats  # (2, N)
    is_sky_left: Flags  # (N,): scattered light was too uneven to be removed
    is_firing: Flags  # (N,), if the stamps lack those flags
    image: Floats  # (H, W): the median, less any sky that was removed. NaN where it was not used
    aperture: Flags  # (H, W)
    place: tuple[float, float]
    doubts: Suspicion


class _Sum(NamedTuple):
    """One way to measure the star."""

    aperture: Flags  # (P,)
    sky: Sky | None


@one_thread()
def measure(stamps: Stamps, aperture: Flags | None, steady: Steady, per_hour: float) -> Measured:
    """Without an `aperture` (H, W), the best is chosen."""
    with np.errstate(all="ignore"):
        return _Photometer(stamps, aperture, steady, per_hour).measured()


def _median(frames: Floats) -> Floats:
    """Of each pixel. NaN for one that lacks most of its values."""
    ordered = np.sort(frames, axis=0)
    counts = np.isfinite(frames).sum(axis=0)
    middle = np.take_along_axis(ordered, counts[None] // 2, axis=0)[0] if len(frames) else counts
    return np.where(2 * counts > len(frames), middle, np.nan).astype(float)


def _level(flux: Floats) -> float:
    return median(known) if (known := flux[np.isfinite(flux)]).size else np.nan


class _Photometer:
    """It keeps the P live pixels around the target, as arrays (N, P) and (P,)."""

    def __init__(self, stamps: Stamps, given: Flags | None, steady: Steady, per_hour: float) -> None:
        self._stamps = stamps
        self._steady = steady
        self._per_hour = per_hour
        self._has_data = (np.isfinite(stamps.flux) & (stamps.flux != 0)).any(axis=(1, 2))
        usable = stamps.usable & self._has_data
        self._usable = usable if usable.sum() >= FEWEST_POINTS else self._has_data.copy()
        sample = sky.sample_of(self._usable)
        image = _median(stamps.flux[sample])
        errors = np.nan_to_num(_median(stamps.flux_err[sample]))
        live = stamps.collected & np.isfinite(image)
        if stamps.has_sky:  # unless the user has taken it out
            live &= image != 0
            live &= (image > LEAST_SKY * errors) | (2 * (image > USUAL_SKY * errors)[live].sum() <= live.sum())
        self._is_placed = all(-1 < at < size for at, size in zip(stamps.place, image.shape, strict=True))
        self._place = stamps.place if self._is_placed else ((image.shape[0] - 1) / 2, (image.shape[1] - 1) / 2)
        highest = np.fmax.reduce(stamps.flux, axis=0, where=self._usable[:, None, None], initial=-np.inf)
        self._saturated = ndimage.binary_propagation(
            live & (image > stamps.saturation), AROUND, live & (highest > stamps.saturation)
        )
        self._given = given
        self._live = live & self._surroundings()
        self._flux = stamps.flux[:, self._live]
        self._errors = stamps.flux_err[:, self._live]
        self._image = image
        self._usual_errors = errors
        self._places = np.argwhere(self._live).T - np.array(self._place)[:, None]

    def _surroundings(self) -> Flags:
        rows, columns = np.indices(self._saturated.shape)
        middle = np.hypot(rows - self._place[0], columns - self._place[1]) < 1.5
        middle |= ndimage.binary_propagation(middle & self._saturated, AROUND, self._saturated)
        middle |= False if self._given is None else self._given
        return np.asarray(ndimage.maximum_filter(middle, 2 * REACH + 1, mode="constant"))

    def measured(self) -> Measured:
        stamps = self._stamps
        live = self._live
        if not live.any():
            blank = np.full(len(stamps.flux), np.nan)
            return Measured(
                blank, blank, stamps.shifts, blank > 0, blank > 0, self._image, live, self._place, NO_SUSPICION
            )
        floor = float(np.quantile(self._image[live], sky.DARKEST_SHARE))
        scene = Scene.of(
            self._image - floor, live, self._saturated & live, self._place, median(self._usual_errors[live])
        )
        sums = self._sums(scene, floor)
        shifts = stamps.shifts
        if np.isnan(shifts).all():
            trusted = ~ndimage.binary_dilation(self._saturated, BESIDE_TRAIL)
            shifts = centroids.shifts(self._flux, self._usual_errors[live], scene, live, trusted)
            own = self._flux_of(_Sum(scene.own[live], sums[0].sky))
            shifts = centroids.without_signal(shifts, own, self._usable)
        shifts = np.where(self._has_data, shifts, np.nan)
        is_firing = centroids.firings(shifts) & stamps.lacks_firings
        self._usable &= ~is_firing
        chosen = sums[0] if len(sums) == 1 else self._quietest(sums, scene, floor, shifts)
        flux = self._flux_of(chosen)
        aperture = np.zeros(live.shape, bool)
        aperture[live] = chosen.aperture
        doubts = NO_SUSPICION
        if self._given is None:
            doubts |= Suspicion.NO_STAR * (not (self._is_placed and scene.offset < MOST_OFFSET))
            doubts |= Suspicion.STAR_CUT_OFF * scene.is_cut_off
            doubts |= Suspicion.DILUTED * scene.is_diluted(aperture, _level(flux[self._usable]))
        return Measured(
            flux,
            self._error_of(chosen) + 0 * flux,
            shifts,
            self._is_sky_left(chosen, flux),
            is_firing,
            np.where(live, self._image - (floor if chosen.sky else 0.0), np.nan),
            aperture,
            self._place,
            doubts,
        )

    def _sums(self, scene: Scene, floor: float) -> list[_Sum]:
        """In order of preference. The mission's own estimate of the sky can be poor, so ours is tried too."""
        live = self._live
        masks = apertures.candidates(scene, self._usual_errors)[::-1] if self._given is None else [self._given]
        stars = ndimage.binary_dilation(scene.core, AROUND) | (masks[0] if self._given is not None else False)
        pixels = sky.faintest(self._image[live], self._places, ~stars[live])
        is_dark = pixels.sum() >= FEWEST_FOR_LOCAL_SKY and floor < MOST_LOCAL_SKY * scene.image[scene.core].max()
        if self._stamps.has_sky:
            if pixels.sum() < sky.FEWEST_PIXELS:  # the stamp is tiny
                pixels = self._image[live] <= np.quantile(self._image[live], sky.FAINTEST_SHARE)
            found = sky.with_straps(
                self._sky_from(pixels), self._flux, self._usable, self._image[live], self._places, stars[live]
            )
            skies: list[Sky | None] = [found]
        elif self._given is None and np.isfinite(scene.offset) and is_dark:
            skies = [None, self._sky_from(pixels)]
        else:
            skies = [None]
        return [_Sum(mask[live], one) for one in skies for mask in masks]

    def _sky_from(self, pixels: Flags) -> Sky:
        return sky.fit(self._flux, self._errors, self._usable, self._image[self._live], self._places, pixels)

    def _flux_of(self, one: _Sum) -> Floats:
        flux = self._flux[:, one.aperture].sum(axis=1, dtype=float)
        flux -= one.sky.in_aperture(one.aperture) if one.sky else 0.0
        return np.where(self._has_data & one.aperture.any(), flux, np.nan)

    def _error_of(self, one: _Sum) -> Floats:
        """NaN where the file gives errors of zero."""
        variance = (self._errors[:, one.aperture] ** 2).sum(axis=1, dtype=float)
        if one.sky:
            of_a_pixel = self._errors[:, self._usual_errors[self._live].argmin()] ** 2
            variance += one.sky.variance_in(one.aperture) * of_a_pixel
        return np.where(variance > 0, np.sqrt(variance), np.nan)

    def _quietest(self, sums: list[_Sum], scene: Scene, floor: float, shifts: Floats) -> _Sum:
        """The noise is over the target's own light, so that taking in a neighbour gains nothing."""
        summed = np.array([one.aperture for one in sums])
        fluxes = (np.where(self._usable, self._flux_of(one), np.nan) for one in sums)
        curves = np.array([self._steady(flux, shifts) for flux in fluxes])
        of_neighbours = summed @ (scene.image * ~scene.own)[self._live]
        of_sky = np.array([0.0 if one.sky else floor * one.aperture.sum() for one in sums])
        light = np.array([_level(curve) for curve in curves]) - of_neighbours - of_sky
        if not (light > 0).all():
            return sums[0]
        noise = np.sqrt(summed @ self._usual_errors[self._live] ** 2) / light
        foreign = (of_neighbours / light).clip(0)
        unseen = np.hypot(self._stamps.cost_of_missed * (1 - light / light.max()), COST_OF_FOREIGN * foreign)
        return sums[apertures.quietest(curves / light[:, None], noise, unseen, self._per_hour)]

    def _is_sky_left(self, one: _Sum, flux: Floats) -> Flags:
        steps = np.diff(flux[self._usable & np.isfinite(flux)], 2)
        if not one.sky or not self._stamps.has_sky or not steps.size:
            return np.zeros(flux.size, bool)
        return np.asarray(one.aperture.sum() * one.sky.misfit > MOST_SKY_ERROR * robust_scale(steps) / np.sqrt(6))
