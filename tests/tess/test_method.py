"""The method at TESS's cadences, on simulated stars."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from arc2lake import CadenceRange, Ephemeris, Selection, Settings
from arc2lake.codes import PriorUsed, Status, Verdict
from arc2lake.missions import tess
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.channel import channel_from, derive_vectors, learn_prior
from arc2lake.science.cotrend import spikes
from arc2lake.science.injection.signals import Transit
from arc2lake.science.measuring import FINAL, PDC, SAP
from arc2lake.science.numerics.bins import Bins
from tests.helpers import method_for, tess_suns

METHOD = method_for(TESS_SPOC)
JUMPS = method_for(TESS_SPOC, detrend=False)


def added(star, change):
    return star._replace(flux=star.flux + change)


def after(star, at):
    return np.arange(star.flux.size) >= at


def error_of(sun, result):
    return np.nanstd(result.flux - sun.ideal_flux) / sun.error


@pytest.mark.parametrize("seed", range(5))
def test_bins_are_means_over_whole_multiples_of_the_cadence_number(seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(0, 10**6)
    size = rng.integers(50, 500)
    width = (1, 3, 9, 15, 90)[seed]
    values = rng.normal(size=size)
    usable = rng.random(size) < 0.55
    bins = Bins.of(first, size, 2 * width)
    number = (first + np.arange(size)) // width
    members = [usable & (number == one) for one in np.unique(number)]
    assert_allclose(
        bins.means(values, usable), [values[one].mean() if 2 * one.sum() >= width else np.nan for one in members]
    )
    assert bins.any(usable).tolist() == [one.any() for one in members]
    assert [bins.start(index) for index in range(len(members))] == np.unique(number, return_index=True)[1].tolist()


def test_a_setting_that_is_left_alone_follows_the_mission():
    for settings in (Settings(jumps=False), replace(Settings(), jumps=False), pickle.loads(pickle.dumps(Settings()))):
        for mission, wanted in ((KEPLER_LONG, (8, "paper", 0)), (TESS_SPOC, (16, "ensemble", 62143))):
            own = settings.for_product(mission)
            assert (own.max_cbvs, own.prior, own.quality_mask) == wanted
        assert (settings.max_cbvs, settings.prior, settings.quality_mask) == (8, "paper", 0)
    stated = Settings(max_cbvs=8, prior="paper", quality_mask=0)
    own = stated.for_product(TESS_SPOC)
    assert (own.max_cbvs, own.prior, own.quality_mask) == (8, "paper", 0)
    assert [Settings(quality_mask="default").for_product(one).quality_mask for one in (KEPLER_LONG, TESS_SPOC)] == [
        1130799,
        17087,
    ]


def test_masks_and_selections_keep_the_catalogs_apart():
    ephemerides = [Ephemeris(name, 1400.0, 3, 0.1) for name in ("KIC 5", "TIC 5")] + [Ephemeris(6, 2458400.0, 3, 0.1)]
    settings = Settings(ephemerides=ephemerides, exclude=[CadenceRange(1, 2, "TIC 5")])
    assert [one.epoch for one in settings.for_product(KEPLER_LONG).ephemerides] == [1400, 3567]
    assert [one.epoch for one in settings.for_product(TESS_SPOC).ephemerides] == [1400, 1400]
    assert [len(settings.for_product(one).exclude) for one in (KEPLER_LONG, TESS_SPOC)] == [0, 1]
    spans = KEPLER_LONG.span(9), TESS_SPOC.span(9, 120), TESS_SPOC.span(9, 20)
    for selection, wanted in [
        (Selection(targets=[5]), [True, True, True]),
        (replace(Selection(targets=["TIC 5"]), channels=[7]), [False, True, True]),
        (Selection(targets=["TIC 5", "KIC 5"]), [True, True, True]),
        (Selection(quarters=[9]), [True, False, False]),
        (Selection(quarters=[9], sectors=[9], exptimes=[20]), [True, False, True]),
        (Selection(cameras=[2], ccds=[3]), [False, True, True]),
        (Selection(cameras=[3]), [False, False, False]),
    ]:
        assert [selection.has_star(span, 7, 5) for span in spans] == wanted


@pytest.mark.parametrize("exptime", [20, 120, 200, 600])
def test_a_fall_is_removed_at_its_own_cadence(exptime):
    detector, pairs = tess_suns(4, exptime, exptime, rotation=0.5)
    for (sun, star), day in zip(pairs, (1.23, 6.07, 17.11, 22.4), strict=True):
        at = round(day / star.cadence_days)
        height = -10 * sun.error
        result = JUMPS.correct(fallen := added(star, height * after(star, at)), None)
        assert [event.at for event in result.events if event.corrected] == [at]
        assert np.nanmax(np.abs(result.jump_flux - star.flux)) < 0.3 * abs(height)
        assert np.array_equal(np.isnan(result.jump_flux), np.isnan(fallen.flux) | (detector.glare > 0))


def test_steps_at_dumps_downlinks_and_stray_light_are_left():
    detector, pairs = tess_suns(3, 1)
    edges = np.flatnonzero(np.diff(detector.quality) < 0) + 1
    stray = np.flatnonzero(detector.quality == tess.STRAY_LIGHT)[0]
    verdicts = set()
    for (sun, star), places in zip(pairs, (edges[[1]], edges[[4]], [stray]), strict=True):
        result = JUMPS.correct(added(star, -8 * sun.error * after(star, places[0])), None)
        verdicts |= {event.verdict for event in result.events}
        assert result.n_jumps == 0
    assert Verdict.SHARED in verdicts


@pytest.mark.parametrize("exptime", [20, 120, 1800])
@pytest.mark.parametrize("hours", [1, 4, 12, 30])
def test_transits_of_hundreds_of_cadences_are_left_whatever_their_edges(exptime, hours):
    _, pairs = tess_suns(2, hours, exptime)
    for (sun, star), is_box in zip(pairs, (False, True), strict=True):
        transit = Transit(star.time[0] + 3.8, 14.3, 0.005, hours / 24)
        dip = (
            -0.005 * (np.abs(transit.offset(star.time)) < hours / 48)
            if is_box
            else transit.flux(star.time, star.cadence_days)
        )
        assert JUMPS.correct(added(star, sun.level * dip), None).n_jumps == 0


def test_a_prior_and_the_broad_one_both_keep_rotation_and_remove_the_trends():
    detector, pairs = tess_suns(30, 2, rotation=0.5)
    stars = [star for _, star in pairs]
    alone = channel_from(detector.vectors, 16, stars[0].bins, detector.spikes)
    together = replace(alone, prior=learn_prior(METHOD, stars, alone))
    for channel, used in ((together, PriorUsed.ENSEMBLE), (alone, PriorUsed.BROAD)):
        results = [METHOD.correct(star, channel) for star in stars]
        assert {(result.status, result.prior) for result in results} == {(Status.OK, used)}
        errors = [error_of(sun, result) for (sun, _), result in zip(pairs, results, strict=True)]
        assert np.median(errors) < 0.2 and max(errors) < 2
        assert np.median([result.range[FINAL] / result.range[PDC] for result in results]) == pytest.approx(1, abs=0.02)


def test_derived_vectors_remove_the_trends():
    _, pairs = tess_suns(40, 3, rotation=0.2)
    stars = [star for _, star in pairs]
    channel = channel_from(derive_vectors(METHOD, stars)[0], 16, stars[0].bins)
    results = [METHOD.correct(star, channel) for star in stars]
    assert np.median([result.range[PDC] / result.range[FINAL] for result in results]) > 0.97
    assert np.median([result.range[PDC] / result.range[SAP] for result in results]) < 0.6


def test_spike_vectors_are_used_only_where_they_help():
    rng = np.random.default_rng(0)
    cadence = np.arange(5000)
    vectors = np.zeros((2, 5000))
    vectors[0, 100::500] = 1
    vectors[1, 300::500] = 1
    noise = rng.normal(size=5000)
    flare = 100 * (cadence == 1300)
    assert_allclose(spikes.fit(vectors, cadence, noise + 10 * vectors[0] + flare, 2**0.5)[0], [10, 0], atol=1)
    assert not spikes.fit(vectors, cadence, noise, 2**0.5)[0].any()


def test_cdpp_is_the_same_at_every_cadence_length_and_sigma_is_not():
    measured = []
    for exptime in (20, 120, 600, 1800):
        _, [(_, star)] = tess_suns(1, 0, exptime)
        draws = np.random.default_rng(exptime).normal(1, 1e-3 * np.sqrt(120 / exptime), (6, star.flux.size))
        results = [JUMPS.correct(star._replace(flux=flux, crowdsap=1.0), None) for flux in draws]
        measured.append(np.mean([(one.cdpp[SAP], one.sigma[SAP] * np.sqrt(exptime / 120)) for one in results], axis=0))
    # The quadratic takes a sixth of the noise of a 6.5-hour mean with it.
    assert_allclose(measured, [[0.83 * 1e3 / np.sqrt(195), 1e3 * np.sqrt(2)]] * 4, rtol=0.1)


def test_an_impulsive_outlier_keeps_its_flux_and_no_mask_keeps_all():
    detector, [(_, star)] = tess_suns(1, 0)
    flagged = star._replace(quality=star.quality | tess.IMPULSIVE_OUTLIER * (np.arange(star.flux.size) == 900))
    assert np.isfinite(JUMPS.correct(flagged, None).flux[900])
    unmasked = method_for(TESS_SPOC, detrend=False, quality_mask="none").correct(star, None)
    assert np.array_equal(np.isfinite(unmasked.flux), detector.observed)
