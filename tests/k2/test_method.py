"""The roll, on simulated stars whose truth is known."""

import numpy as np
import pytest

from arc2lake import CadenceRange, Ephemeris
from arc2lake.codes import Pointing, Status
from arc2lake.missions import k2
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.science.channel import channel_from
from tests.helpers import k2_suns, method_for, shifted


def corrected(star, channel=None, **settings):
    return method_for(K2_LONG, **settings).correct(star, channel)


def roughness(curve):
    return np.nanstd(np.diff(curve)) / np.sqrt(2)


def error(sun, flux):
    """Over the white noise. The channel's slow trends are not the pointing stage's to remove."""
    return (flux - sun.ideal_flux - sun.level * sun.systematics / sun.flfrcsap) * sun.flfrcsap / sun.error


@pytest.fixture(scope="module")
def quiet():
    return k2_suns(8, seed=1)


def test_the_roll_is_removed_and_can_be_put_back(quiet):
    detector, pairs = quiet
    left = []
    for sun, star in pairs:
        result = corrected(star)
        off = corrected(star, pointing=False)
        assert (result.status, result.pointing_status, result.n_cbv) == (Status.OK, Pointing.REMOVED, 0)
        assert off.pointing_status == Pointing.NOT_TRIED and np.nanmax(np.abs(off.pointing)) == 0
        np.testing.assert_allclose(result.flux + result.pointing, off.flux, rtol=1e-9)
        np.testing.assert_array_equal(corrected(star, detrend=False).flux, off.flux)
        np.testing.assert_array_equal(np.isnan(result.flux), detector.quality != 0)
        assert np.nanmedian(result.flux) == pytest.approx(np.nanmedian(off.flux), rel=1e-9)
        left.append((roughness(error(sun, result.flux)), roughness(error(sun, off.flux))))
    ours, before = np.median(left, axis=0)
    assert ours < 0.4 and before > 2 and all(one < 0.15 * other or one < 0.3 for one, other in left)


def shapes(time, rng):
    days = time - time[0] + rng.uniform(0, 5)
    phase = days / 0.567 % 1
    return {
        "transits": -1.0 * (days % 7.3 < 0.13),
        "flares": np.exp(-(days % 17.1) / 0.04),
        "pulsations": np.sin(2 * np.pi * 11.3 * days) + np.sin(2 * np.pi * 3.7 * days),
        "slow": 30 * np.sin(days / 15),
        "eclipses": -60 * np.exp(-(((days % 2.31 - 1) / 0.06) ** 2)),
        "RR Lyrae": 100 * np.where(phase < 0.15, phase / 0.15, (1 - phase) / 0.85),
    }


@pytest.mark.parametrize("kind", ["transits", "flares", "pulsations", "slow", "eclipses", "RR Lyrae"])
def test_signals_survive_without_a_mask(quiet, kind):
    for seed, (sun, star) in enumerate(quiet[1][:4]):
        signal = 0.004 * shapes(star.time, np.random.default_rng(seed))[kind]
        plain = corrected(star._replace(crowdsap=1.0), cbvs=kind != "slow").flux
        recovered = (
            corrected(star._replace(flux=star.flux * (1 + signal), crowdsap=1.0), cbvs=kind != "slow").flux / plain
        )
        seen = np.isfinite(recovered)
        slope, level = np.polyfit(signal[seen], recovered[seen], 1)
        assert slope / level == pytest.approx(1, abs=0.02)
        assert roughness(recovered / level - 1 - signal) < sun.error / sun.level


def test_an_ephemeris_keeps_a_transit_wholly_out_of_the_fit(quiet):
    _, star = quiet[1][0]
    inside = np.abs((star.time - star.time[0] + 2) % 4 - 2) < 0.08
    planet = [Ephemeris(0, star.time[0], 4.0, 0.2)]
    plain, dimmed = (
        corrected(star._replace(flux=star.flux * (1 - depth * inside), crowdsap=1.0), ephemerides=planet).flux
        for depth in (0, 0.001)
    )
    np.testing.assert_allclose(
        (dimmed / plain)[np.isfinite(plain)], (1 - 0.001 * inside)[np.isfinite(plain)], rtol=1e-9
    )


@pytest.mark.parametrize("lacks", ["nothing", "flags", "positions", "both"])
def test_firings_are_not_taken_for_dropouts(quiet, lacks):
    for _, star in quiet[1]:
        if lacks in ("flags", "both"):
            star = star._replace(quality=star.quality & ~k2.THRUSTER_FIRING)
        if lacks in ("positions", "both"):
            star = star._replace(extras={})
        assert corrected(star).n_jumps == corrected(star, detrend=False).n_jumps == 0


def test_a_dropout_far_smaller_than_the_roll_is_removed(quiet):
    sun, star = max(quiet[1], key=lambda pair: pair[0].pointing.std() / pair[0].error * pair[0].level)
    step = -20 * sun.error * (np.arange(star.flux.size) >= 1805)
    result = corrected(star._replace(flux=star.flux + step))
    assert sun.level * sun.pointing.std() > 20 * sun.error
    assert result.n_jumps == 1 and np.nanmedian((result.jump_flux - star.flux)[1900:]) == pytest.approx(
        0, abs=5 * sun.error
    )


@pytest.mark.parametrize("shift", [np.nan, 0.0, np.inf])
def test_useless_positions_leave_the_flux_as_it_was_and_say_so(quiet, shift):
    star = quiet[1][0][1]
    useless = np.full(star.flux.size, shift)
    result = corrected(shifted(star, pos_corr1=useless, pos_corr2=useless))
    assert (result.status, result.pointing_status) == (Status.OK, Pointing.NO_POSITIONS)
    np.testing.assert_array_equal(result.flux, corrected(star, pointing=False).flux)


@pytest.mark.parametrize("gap", [slice(0, 500), slice(1500, 2300), slice(None, None, 7)])
def test_gaps_in_the_positions_spoil_nothing_and_show_in_the_errors(quiet, gap):
    sun, star = quiet[1][1]
    column = star.extras["pos_corr1"].copy()
    column[gap] = np.nan
    whole = corrected(star)
    result = corrected(shifted(star, pos_corr1=column))
    np.testing.assert_array_equal(np.isnan(result.flux), np.isnan(whole.flux))
    misses = (result.flux - whole.flux - np.nanmedian(result.flux - whole.flux)) / result.flux_err
    assert roughness(np.where(np.isnan(column), np.nan, error(sun, result.flux))) < 1.2 * roughness(
        error(sun, whole.flux)
    )
    assert np.nanstd(misses[gap]) < 2.5 and result.pointing_status == Pointing.PARTLY_REMOVED


@pytest.mark.parametrize("change", ["centred on zero", "negative", "short", "one line", "broken up", "blank cadence"])
def test_awkward_stars_are_not_made_worse(quiet, change):
    _, star = quiet[1][1]
    index = np.arange(star.flux.size)
    star = star._replace(
        **{
            "centred on zero": {"flux": star.flux - np.nanmedian(star.flux)},
            "negative": {"flux": -star.flux},
            "short": {"flux": np.where(index < 250, star.flux, np.nan)},
            "one line": {"extras": {**star.extras, "pos_corr2": 0.5 * star.extras["pos_corr1"]}},
            "broken up": {"flux": np.where(index % 50 < 25, star.flux, np.nan)},
            "blank cadence": {"flux": np.where(index == 1000, 0.0, star.flux)},
        }[change]
    )
    result = corrected(star)
    before = corrected(star, pointing=False).flux
    assert result.pointing_status == Pointing.REMOVED and np.isfinite(result.flux_err[np.isfinite(before)]).all()
    assert roughness(result.flux[index != 1000]) < 0.5 * roughness(before[index != 1000])


def test_masked_cadences_that_the_fit_cannot_vouch_for_are_marked(quiet):
    _, star = quiet[1][1]
    excursion = np.abs(np.arange(star.flux.size) - 1002) < 3
    moved = shifted(star, pos_corr1=star.extras["pos_corr1"] + 3 * excursion)._replace(
        flux=star.flux * (1 - 0.3 * excursion)
    )
    result = corrected(moved, exclude=[CadenceRange(star.first_cadence + 999, star.first_cadence + 1005)])
    level = np.nanmedian(result.flux)
    assert np.nanmax(np.abs(result.pointing)) < 0.2 * level and result.pointing_status == Pointing.REMOVED
    assert (np.abs(result.flux - level)[excursion] < 1.5 * result.flux_err[excursion]).all()
    long = [CadenceRange(star.first_cadence, star.first_cadence + 600)]
    assert corrected(star, exclude=long).pointing_status == Pointing.PARTLY_REMOVED


def test_a_long_gap_leaves_no_step(quiet):
    for _, star in quiet[1]:
        seen = np.abs(np.arange(star.flux.size) - 900) > 400
        whole = corrected(star, cbvs=False)
        change = corrected(star._replace(flux=np.where(seen, star.flux, np.nan)), cbvs=False).flux - whole.flux
        assert abs(np.nanmean(change[300:500]) - np.nanmean(change[1300:1500])) < 0.15 * np.nanstd(whole.pointing)


def test_vectors_remove_the_trends_without_bringing_their_roll_back(quiet):
    detector, pairs = quiet
    channel = channel_from(detector.vectors, 8, pairs[0][1].bins)
    errors = []
    for sun, star in pairs:
        helped = corrected(star, channel)
        alone = corrected(star, cbvs=False)
        assert roughness(helped.flux) < 1.01 * roughness(alone.flux)
        errors.append([np.nanstd(one.flux - sun.ideal_flux) for one in (helped, alone)])
    assert np.median(np.divide(*np.transpose(errors))) < 0.2


def test_vectors_that_do_not_help_or_do_not_cover_are_left_out(quiet):
    _, star = quiet[1][0]
    vector = np.sin(np.arange(star.flux.size) / 20)[None]
    alone = corrected(star, cbvs=False)
    for vectors in (vector, np.where(np.arange(star.flux.size) < 100, vector, np.nan)):
        result = corrected(star, channel_from(vectors, 8, star.bins))
        assert (
            result.status == Status.OK
            and result.range[-1] <= alone.range[-1]
            and result.cdpp[-1] < 1.1 * alone.cdpp[-1]
        )
    assert result.n_cbv == 0 and not result.weights.any()
    assert corrected(star, n_cbv=1).status == Status.NO_CBVS
