"""The pointing stage on TESS's jitter."""

import numpy as np
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import CadenceRange
from arc2lake.codes import Pointing, Status
from arc2lake.missions import tess
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.channel import channel_from
from tests.helpers import SECTOR, edited, group, method_for, shifted, tess_suns


def corrected(star, channel, **settings):
    return method_for(TESS_SPOC, **settings).correct(star, channel)


def fast_error(sun, result):
    return np.nanstd(np.diff(result.flux - sun.ideal_flux)) * sun.flfrcsap / (np.sqrt(2) * sun.error)


@pytest.fixture(scope="module")
def shaky():
    detector, pairs = tess_suns(4, seed=2, jitter=0.1)
    return detector, pairs, channel_from(detector.vectors, 16, pairs[0][1].bins, detector.spikes)


def test_jitter_is_removed_with_vectors_and_without_and_can_be_put_back(shaky):
    _, pairs, channel = shaky
    for sun, star in pairs:
        result = corrected(star, channel)
        off = corrected(star, channel, pointing=False)
        assert fast_error(sun, result) < 0.25 * fast_error(sun, off) and result.pointing_status == Pointing.REMOVED
        assert fast_error(sun, corrected(star, None, cbvs=False)) < 0.5 * fast_error(sun, off)
        np.testing.assert_allclose(result.flux + result.pointing, off.flux, rtol=1e-12)
        assert np.nanmax(np.abs(corrected(star, None, detrend=False).pointing)) == 0


@pytest.mark.parametrize("share", [0.0, 1.0, -2.0])
def test_jitter_that_the_vectors_hold_is_not_removed_twice(shaky, share):
    """The star's trend is the first vector's. Of that vector's jitter, it has this `share`."""
    detector, pairs, _ = shaky
    sun, star = pairs[0]
    trend = detector.trends[0] / np.sqrt(star.flux.size)
    weight = 0.05 * sun.level / trend.std()
    jitter = 0.1 * trend.std() * detector.jitter[0] / detector.jitter[0].std()
    flux = sun.level + sun.noise + weight * (trend + share * jitter)
    star = star._replace(flux=flux, crowdsap=1.0, flfrcsap=1.0)

    def left(result):
        return np.nanstd(np.diff(result.flux - sun.noise)) / (np.sqrt(2) * sun.error)

    channel = channel_from((trend + jitter)[None], 1, star.bins)
    in_vector = weight * jitter.std() / sun.error
    assert in_vector > 1 and left(corrected(star, channel, prior="paper")) < 0.1 * in_vector
    off = left(corrected(star, channel, prior="paper", pointing=False))
    assert off == pytest.approx(abs(1 - share) * in_vector, abs=0.15 * in_vector)


@pytest.mark.parametrize("exptime", [120, 1800])
def test_steps_and_ramps_that_the_vectors_removed_are_not_removed_again(exptime):
    """The star moves at each momentum dump, and its flux follows its position there as it does in the jitter."""
    detector, pairs = tess_suns(1, seed=4, exptime=exptime, jitter=0.02)
    sun, star = pairs[0]
    drift = 0.1 * detector.trends[2] + 0.05 * detector.trends[1]
    column = drift + detector.jitter[0]
    flux = sun.level + sun.noise + 100 * sun.error * column
    star = shifted(star, pos_corr1=column)._replace(flux=flux, crowdsap=1.0, flfrcsap=1.0)
    error = (corrected(star, channel_from(drift[None], 1, star.bins)).flux - sun.noise) / sun.error
    left = error - np.nanmedian(error)
    assert np.nanmax(np.abs(left)) < 6 and np.nanstd(np.diff(left)) < 1


def test_fast_signals_survive(shaky):
    _, pairs, channel = shaky
    sun, star = pairs[1]
    plain = corrected(star, channel).flux
    for signal in (
        np.sin(2 * np.pi * 140 * star.time),
        -1.0 * (star.time % 1.3 < 0.02),
        np.exp(-(star.time % 5) / 0.003),
    ):
        back = (corrected(star._replace(flux=star.flux + 20 * sun.error * signal), channel).flux - plain) * sun.flfrcsap
        seen = np.isfinite(back)
        assert np.polyfit(signal[seen], back[seen], 1)[0] == pytest.approx(20 * sun.error, rel=0.005)


def test_a_steady_star_is_left_alone_and_a_gap_in_positions_is_marked(shaky):
    _, pairs, channel = shaky
    sun, star = pairs[0]
    steady = corrected(star._replace(flux=sun.level + sun.noise), None, cbvs=False)
    assert np.nanstd(steady.pointing) < 0.03 * sun.error
    row = np.where(np.abs(np.arange(star.flux.size) - 5000) < 1000, np.nan, star.extras["pos_corr2"])
    whole = corrected(star, channel)
    result = corrected(shifted(star, pos_corr2=row), channel)
    gap = np.isnan(row) & np.isfinite(whole.flux)
    assert (result.status, result.pointing_status) == (Status.OK, Pointing.PARTLY_REMOVED)
    assert not result.pointing[gap].any() and (result.flux_err[gap] > whole.flux_err[gap]).all()
    assert np.nanstd((result.flux - whole.flux)[~gap]) < 0.1 * np.nanstd(whole.pointing)


@pytest.mark.parametrize("hidden_by", ["the user", "a flag"])
def test_a_wild_position_that_the_fit_does_not_see_makes_no_spike(shaky, hidden_by):
    sun, star = shaky[1][0]
    wild = np.arange(star.flux.size) == 5000
    if hidden_by == "the user":
        settings = {"exclude": [CadenceRange(star.first_cadence + 4990, star.first_cadence + 5010)]}
    else:
        settings = {"quality_mask": "none"}
        star = star._replace(quality=star.quality | wild * tess.COARSE_POINT)
    plain, moved = (
        corrected(shifted(star, pos_corr1=star.extras["pos_corr1"] + shift * wild), None, cbvs=False, **settings)
        for shift in (0, 3)
    )
    assert moved.pointing[wild] == 0 and np.nanmax(np.abs(moved.flux - plain.flux)[~wild]) < 2 * sun.error


def test_a_curve_too_broken_up_to_fit_is_not_called_corrected(shaky):
    star = shaky[1][0][1]
    result = corrected(
        star._replace(flux=np.where(np.arange(star.flux.size) % 2, star.flux, np.nan)), None, cbvs=False, jumps=False
    )
    assert (result.status, result.pointing_status) == (Status.OK, Pointing.NO_POSITIONS)


def test_a_run_without_cbvs_or_positions_says_what_it_did(folder, new, cli):
    arc2lake.simulate(folder, stars=2, sector=27, exptime=600, jitter=0.1)
    first, second = sorted(folder.glob("*lc.fits"))
    edited(second, second, lambda units: units[1].columns.del_col("POS_CORR1"))
    assert "With --cbv none, jumps and pointing" in cli("run", first, second, "--lake", new).stderr
    done = cli("run", first, second, "--lake", new, "--cbv", "none")
    assert done.exit_code == 0 and "The jitter is left in 1 star without positions" in done.stdout
    assert "pointing: 1 no_positions, 1 removed" in cli("status", new).stdout
    result = group(new, "arc2", SECTOR)
    assert result["pointing_status"].values.tolist() == [Pointing.REMOVED, Pointing.NO_POSITIONS]
    table = fits.getdata(first)
    columns = {name: table[name.upper()] for name in ("time", "quality", "pos_corr1", "pos_corr2")}
    shares = {name: fits.getval(first, name, 1) for name in ("crowdsap", "flfrcsap")}
    alone = arc2lake.correct_light_curve(table["SAP_FLUX"], cadence=table["CADENCENO"], **columns, **shares)
    np.testing.assert_allclose(alone["flux"], result["flux"][0], rtol=1e-6)

    assert "pointing was True and is now False" in cli("correct", new, "--cbv", "none", "--no-pointing").stderr
    assert cli("correct", new, "--cbv", "none", "--no-pointing", "--name", "off").exit_code == 0
    np.testing.assert_allclose(result["flux"] + result["pointing"], group(new, "off", SECTOR)["flux"], rtol=1e-6)
    assert cli("run", first, "--lake", new, "--cbv", "none", "--cbv", "derive").exit_code == 2
