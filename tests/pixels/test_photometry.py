"""Stars whose surroundings are chosen by hand, measured from their pixels."""

import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal

from arc2lake.codes import NO_SUSPICION, Suspicion
from arc2lake.science.photometry import centroids, scene, sky
from arc2lake.science.photometry.measuring import Stamps, measure
from arc2lake.simulator import detectors
from arc2lake.simulator.stamps import TESS_CAMERA, Source, bled, frames_of

CCD = detectors.make_ccd(1, 1800, default_rng(0))
TIME = CCD.time - CCD.time[0]
STILL = np.zeros((2, TIME.size))
ECLIPSES = np.where(TIME % 3.1 < 0.2, 0.7, 1.0)
FLARES = 1 + 0.5 * np.exp(-((TIME + 2) % 5.3) / 0.03)


def stamps_of(*sources, shifts=STILL, seed=0):
    frames = frames_of(list(sources), shifts, CCD, default_rng(seed))
    collected = np.ones(frames.aperture.shape, bool)
    return Stamps(
        frames.flux, frames.flux_err, CCD.observed, collected, frames.place, np.nan * STILL, True, False, 7e4, 1e-3
    )


def measured(stamps, aperture=None):
    return measure(stamps, aperture, lambda flux, _: flux, per_hour=2.0)


def relative(found):
    return found.flux / np.nanmedian(found.flux)


def test_scattered_light_goes_and_the_errors_are_true():
    found = measured(stamps_of(Source(5.2, 4.8, 2000.0)))
    assert found.doubts == NO_SUSPICION and not found.is_sky_left.any()
    assert 1600 < np.nanmedian(found.flux) < 2000
    assert np.nanstd((found.flux - np.nanmedian(found.flux)) / found.flux_err) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_sky_is_the_plane_of_least_squares_whatever_strikes_one_pixel(seed):
    rng = default_rng(seed)
    places = np.indices((7, 7)).reshape(2, -1) - 3.0
    planes = rng.normal(0, [100, 3, 3], (200, 3)) @ np.vstack([np.ones(49), places])
    clean = planes + rng.normal(size=planes.shape)
    struck = clean + 1e4 * (np.arange(49) == rng.integers(49, size=(200, 1)))
    everything = np.ones(49, bool)
    found = sky.fit(struck, np.ones(clean.shape), np.ones(200, bool), np.zeros(49), places, everything)
    slow = [np.linalg.lstsq(np.c_[np.ones(49), places.T], frame)[0] for frame in clean]
    assert_allclose(found.weights, slow, atol=0.3)


def test_only_the_stray_light_that_no_plane_follows_is_given_up():
    stamps = stamps_of(Source(5, 5, 2000.0))
    uneven = (TIME > 5) & (TIME < 5.5)
    stamps.flux[uneven] += 20 * np.sin(np.arange(11)) ** 2
    assert_array_equal(measured(stamps).is_sky_left, uneven)


def test_the_further_light_on_a_strap_goes_too():
    stamps = stamps_of(Source(5, 5, 2000.0))
    stamps.flux[:, :, 4:6] += 0.04 * (np.median(stamps.flux[:, 0], axis=1) - TESS_CAMERA.sky)[:, None, None]
    assert np.nanmax(np.abs(relative(measured(stamps)) - 1)) < 6e-3


def test_a_sky_that_the_user_has_taken_out_is_not_missed():
    stamps = stamps_of(Source(5, 5, 100.0))
    plain = measured(stamps)
    found = measured(stamps._replace(flux=stamps.flux - np.median(stamps.flux, axis=(1, 2), keepdims=True)))
    assert not found.doubts and np.nanmedian(found.flux / plain.flux) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_each_pixel_climbs_to_the_peak_that_a_walk_uphill_finds(seed):
    rng = default_rng(seed)
    image = rng.random((9, 12))
    live = rng.random(image.shape) < 0.9
    peaks = scene._peaks(image, live, np.zeros(image.shape, bool))
    for start in map(tuple, np.argwhere(live)):
        here, best = None, start
        while best != here:
            here = best
            near = [tuple(one) for one in np.argwhere(live) if max(abs(one - here)) <= 1]
            best = max(near, key=image.__getitem__)
        assert peaks[start] == np.ravel_multi_index(here, image.shape)


def test_a_brighter_neighbour_stays_out():
    found = measured(stamps_of(Source(5, 5, 3000.0), Source(5.3, 9.2, 30000 * ECLIPSES)))
    assert found.aperture[5, 5] and not found.aperture[:, 8:].any()
    assert np.nanmedian(relative(found)[ECLIPSES < 1]) > 0.97


def test_a_position_that_is_a_pixel_out_still_finds_the_star():
    stamps = stamps_of(Source(5, 5, 3000.0))
    assert_array_equal(measured(stamps._replace(place=(5.9, 4.2))).aperture, measured(stamps).aperture)


def test_the_whole_trail_of_a_saturated_star_is_summed_even_in_a_flare():
    stamps = stamps_of(Source(12, 5, 12 * TESS_CAMERA.full_well * FLARES))
    found = measured(stamps)
    assert found.aperture[np.nanmax(stamps.flux, axis=0) > 0.99 * TESS_CAMERA.full_well].all() and not found.doubts
    assert np.nanmax(np.abs(relative(found) / FLARES - 1)) < 2e-3


def test_bleeding_keeps_the_charge():
    flux = np.zeros((2, 15, 3))
    flux[:, 7, 1] = 5.5, 0.5
    assert_allclose(bled(flux, 1.0).sum(axis=1), flux.sum(axis=1))
    assert bled(flux, 1.0).max() == 1


@pytest.mark.parametrize("signal", [1 + (ECLIPSES - 1) / 10, FLARES, 1 + 0.03 * np.sin(2 * np.pi * TIME / 0.31)])
@pytest.mark.parametrize("flux", [500.0, 30000.0])
def test_a_signal_does_not_sway_the_choice_and_is_kept(signal, flux):
    neighbour = Source(8.5, 2, flux / 3)
    plain, varying = (measured(stamps_of(Source(5.1, 5.3, flux * own), neighbour)) for own in (1.0, signal))
    assert plain.aperture.sum() / varying.aperture.sum() == pytest.approx(1, abs=0.3)
    seen = CCD.observed
    assert np.polyfit(signal[seen], relative(varying)[seen], 1)[0] == pytest.approx(1, abs=0.02)


def test_centroids_follow_the_pointing_and_not_the_eclipses_of_a_star_with_a_neighbour():
    shifts = default_rng(1).normal(0, 0.02, STILL.shape)
    found = measured(stamps_of(Source(5, 5, 20000 * ECLIPSES), Source(6, 8.5, 20000.0), shifts=shifts))
    seen = CCD.observed
    for ours, true in zip(found.shifts[:, seen], shifts[:, seen], strict=True):
        assert np.corrcoef(ours, true)[0, 1] > 0.97
        assert abs(np.mean((ours - np.polyfit(true, ours, 1)[0] * true)[ECLIPSES[seen] < 1])) < 0.005


@pytest.mark.parametrize("amplitude, pull", [(0.4, 0.6), (0.0, 0.0)])
def test_a_blends_centroid_loses_the_signal_and_keeps_the_roll(amplitude, pull):
    rng = default_rng(0)
    roll = np.outer([1, 0.5], 0.05 * (np.arange(2000) % 12) + rng.normal(0, 0.003, 2000))
    star = 1 + amplitude * np.sin(np.arange(2000) / 2.3)
    flux = star * (1 + 0.02 * roll[0]) + rng.normal(0, 2e-4, 2000)
    found = centroids.without_signal(roll + [[pull], [0]] / star, flux, np.ones(2000, bool))
    assert (found - roll).std(axis=1).max() < 0.005


def test_firings_are_where_the_stars_leap_back():
    along = 0.05 * (np.arange(100) % 12)
    assert_array_equal(np.flatnonzero(centroids.firings(np.array([along, -along]))), np.arange(12, 100, 12))


@pytest.mark.parametrize(
    "sources, doubt",
    [
        ([Source(5, 5, 0.0)], Suspicion.NO_STAR),
        ([Source(5, 5, 100.0), Source(5, 7.4, 1e5)], Suspicion.NO_STAR),
        ([Source(5, 5.4, 3000.0), Source(5, 3.6, 3e4)], Suspicion.NO_STAR),
        ([Source(5, 5, 3000.0), Source(5, 8, 3e4)], Suspicion.DILUTED),
        ([Source(5, 5, 40 * TESS_CAMERA.full_well)], Suspicion.STAR_CUT_OFF),
    ],
)
def test_a_star_that_cannot_be_measured_well_is_doubted(sources, doubt):
    found = measured(stamps_of(*sources))
    assert doubt in found.doubts and np.isfinite(found.flux[CCD.observed]).all()


@pytest.mark.parametrize("beyond", [0.0, np.nan])
@pytest.mark.parametrize("edge, doubts", [(9, NO_SUSPICION), (6, Suspicion.STAR_CUT_OFF)])
def test_pixels_beyond_the_detector_are_neither_star_nor_sky(beyond, edge, doubts):
    stamps = stamps_of(Source(5, 5, 3000.0))
    stamps.flux[:, :, edge:] = beyond
    found = measured(stamps)
    assert found.doubts == doubts and not found.aperture[:, edge:].any() and np.nanstd(relative(found)) < 2e-3


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (3, 3), (11, 2)])
def test_a_tiny_stamp_gives_a_flux(shape):
    whole = stamps_of(Source(5, 5, 3000.0))
    rows, columns = (slice(5 - size // 2, 5 - size // 2 + size) for size in shape)
    cut = {name: getattr(whole, name)[..., rows, columns] for name in ("flux", "flux_err", "collected")}
    found = measured(whole._replace(**cut, place=(shape[0] // 2, shape[1] // 2)))
    assert np.isfinite(found.flux[CCD.observed]).all() and found.aperture.any()


def test_frames_of_zeros_have_no_flux_and_errors_of_zero_are_not_known():
    stamps = stamps_of(Source(5, 5, 3000.0))
    stamps.flux[10] = stamps.flux_err[20] = 0
    found = measured(stamps)
    assert np.isnan(found.flux[10]) and np.isfinite(found.flux[20]) and np.isnan(found.flux_err[20])
