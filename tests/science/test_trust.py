"""The errors and warnings are true, on simulated stars of each mission."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from arc2lake.codes import Pointing, Suspicion
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science import scores
from arc2lake.science.channel import channel_from
from arc2lake.science.pointing import regression, whitening
from arc2lake.science.stage import Removal, for_each, stage_called
from tests.helpers import k2_suns, method_for, shifted, suns, tess_suns
from tests.science import trust


@pytest.mark.parametrize(
    ("mode", "least_flagged", "most_untouched"),
    [("Kepler", 0.7, 0.1), ("Kepler, ensemble", 0.3, 0.1), ("TESS", 0.3, 0.1), ("K2", 0.3, 0.45)],
)
def test_lost_waves_are_flagged_and_the_errors_cover_what_is_wrong(mode, least_flagged, most_untouched):
    rates = trust.measure(mode, 80, seed=1)
    assert rates.lost.sum() >= 4 and rates.flagged[rates.lost].mean() >= least_flagged
    assert rates.untouched.mean() <= most_untouched
    assert 0.2 < np.median(rates.over_trend_err) < 1.5 and np.quantile(rates.over_trend_err, 0.8) < 3
    assert 0.9 < np.median(rates.chi2) < 1.25


def test_flux_err_is_the_missions_even_where_the_trend_is_uncertain():
    detector, pairs = suns(3, 2, rotation=1.0)
    channel = channel_from(detector.vectors, 8, pairs[0][1].bins)
    for sun, star in pairs:
        result = method_for(prior="ensemble").correct(star, channel)
        seen = np.isfinite(result.flux)
        assert_allclose(result.flux_err[seen], sun.error / sun.flfrcsap)
        assert (result.trend_err[seen] > 0).all() and np.isnan([result.flux_err[~seen], result.trend_err[~seen]]).all()


def test_a_dropout_is_uncertain_from_when_it_falls():
    ratios = []
    for sun, star in suns(40, 3, dropouts=1.0)[1]:
        result = method_for(detrend=False).correct(star._replace(flux=star.flux - sun.level * sun.systematics), None)
        if result.n_jumps == 1:
            at = sun.features[0].at
            assert not np.nansum(result.trend_err[: at - 2])
            error = result.flux - sun.ideal_flux
            later = slice(at + 200, None)
            if np.isfinite(error[later]).any():
                ratios.append((np.nanmean(error[later]) - np.nanmean(error[:at])) / np.nanmean(result.trend_err[later]))
    assert len(ratios) > 25 and 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.6


def test_jitter_has_an_uncertainty_and_it_needs_no_errors_in_the_file():
    _, [(sun, star)] = tess_suns(1, 1, exptime=600, jitter=0.02)
    result = method_for(TESS_SPOC, cbvs=False).correct(star._replace(flux_err=star.flux_err * np.nan), None)
    assert np.isnan(result.flux_err).all() and 0 < np.nanmedian(result.trend_err) < 0.2 * sun.error


def test_k2s_errors_hold_noise_that_the_file_does_not_state():
    for sun, star in k2_suns(4, 2)[1]:
        extra = 2 * sun.error * np.random.default_rng(0).standard_normal(star.flux.size)
        pulsation = 20 * sun.error * np.sin(2.5 * np.arange(star.flux.size))
        result = method_for(K2_LONG).correct(star._replace(flux=star.flux + extra + pulsation), None)
        assert np.nanmedian(result.flux_err) * sun.flfrcsap == pytest.approx(np.sqrt(5) * sun.error, rel=0.15)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [(lambda days: np.sin(days * 12), Suspicion.NOISE_ADDED), (lambda days: days / 3, Suspicion.TREND_ADDED)],
)
def test_one_stages_harm_is_not_hidden_by_anothers_gain(harm, reason, monkeypatch):
    sun, star = max(k2_suns(8, 1)[1], key=lambda pair: np.std(pair[0].pointing) * pair[0].level / pair[0].error)
    star = star._replace(flux=star.flux - sun.level * sun.systematics * (1 + sun.pointing))
    method = method_for(K2_LONG, cbvs=False)
    sound = method.correct(star, None)
    spoiler = for_each(lambda curve, _: Removal(sun.error * harm(curve.star.time - curve.star.time.mean())))
    monkeypatch.setattr("arc2lake.science.stages.drift.STAGE", stage_called("drift")._replace(remove=spoiler))
    spoilt = method.correct(star, None)
    assert not sound.suspect and spoilt.suspect_reasons == reason and spoilt.cdpp[-1] < spoilt.cdpp[0]
    assert spoilt.noise_rose == (reason == Suspicion.NOISE_ADDED) and spoilt.added_noise > sound.added_noise


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_positions_that_only_drift_add_no_trend_and_take_none(noise):
    rng = np.random.default_rng(0)
    for sun, star in k2_suns(3, 3)[1]:
        along = np.linspace(-1, 1, star.flux.size)
        star = star._replace(flux=sun.level * (1 + 0.01 * along) + sun.noise, crowdsap=1.0, flfrcsap=1.0)
        column, row = np.array([0.3 * along, 0.1 * along**2]) + noise * rng.standard_normal((2, along.size))
        result = method_for(K2_LONG).correct(shifted(star, pos_corr1=column, pos_corr2=row), None)
        assert (result.pointing_status, result.suspect_reasons) == (Pointing.NO_POSITIONS, Suspicion.ROLL_LEFT)
        assert np.nanmax(np.abs(result.flux - star.flux)) == 0


def test_a_roll_that_noisy_positions_leave_in_is_flagged():
    sun, star = max(k2_suns(8, 1)[1], key=lambda pair: np.std(pair[0].pointing) * pair[0].level / pair[0].error)
    column, row = np.linspace(0, 1, sun.noise.size) + 0.03 * np.random.default_rng(0).standard_normal(
        (2, sun.noise.size)
    )
    method = method_for(K2_LONG, cbvs=False)
    assert method.correct(shifted(star, pos_corr1=column, pos_corr2=row), None).suspect_reasons & Suspicion.ROLL_LEFT
    assert not method.correct(star, None).suspect


@pytest.mark.parametrize("factors", [[2.0], [10.0], [0.7], [1.05], 1 + 0.5 * np.exp(-np.arange(8) / 1.5)], ids=str)
def test_one_wild_event_moves_no_other_cadence_of_k2(factors):
    method = method_for(K2_LONG)
    for sun, star in k2_suns(4, 4)[1]:
        flux = star.flux * (1 + 0.02 * np.sin(star.time * 2))  # so that a small event is no outlier in the raw flux
        plain = method.correct(star._replace(flux=flux), None)
        at = np.flatnonzero(np.isfinite(plain.flux))[1200]
        flux[at : at + len(factors)] *= factors
        result = method.correct(star._replace(flux=flux), None)
        far = np.abs(np.arange(flux.size) - at) > 100
        moved = (result.flux - plain.flux)[far]
        assert np.nanstd(np.diff(moved)) < 0.2 * sun.error and np.nanstd(moved) < 0.1 * np.nanmedian(plain.trend_err)
        assert np.nanmedian(result.flux_err / plain.flux_err) == pytest.approx(1, abs=0.05)


def test_k2s_drift_is_divided_out_and_a_rotation_is_kept():
    for sun, star in k2_suns(4, 5)[1]:
        days = star.time - star.time[0]
        drift = 0.05 * days / 75 - 0.02 * (days / 75) ** 2 + 0.01 * np.exp(-days / 1.5)
        own = 1 + 0.004 * np.sin(days / 3) - 0.01 * (days % 9 < 0.2)
        flux = sun.level * own * (1 + drift) * (1 + sun.pointing) + sun.noise
        star = star._replace(flux=flux, crowdsap=1.0, flfrcsap=1.0)
        removed, left = (method_for(K2_LONG, cbvs=cbvs).correct(star, None) for cbvs in (True, False))
        errors = [np.nanstd((one.flux - sun.noise) / own) / sun.level for one in (removed, left)]
        assert errors[0] < 0.1 * drift.std() < 0.8 * drift.std() < errors[1] and removed.n_cbv == 0
        assert_allclose(removed.flux + removed.pointing, left.flux + left.pointing)


def test_a_slow_wave_that_is_far_larger_than_k2s_drifts_is_kept():
    for sun, star in k2_suns(4, 5)[1]:
        wave = 0.3 * np.sin(np.linspace(0, 2 * np.pi, star.flux.size) + sun.mag)
        result = method_for(K2_LONG).correct(star._replace(flux=star.flux * (1 + wave), crowdsap=1.0), None)
        assert result.slow_share == 1 and np.nanstd(result.flux * sun.flfrcsap / sun.level - wave) < 0.3 * wave.std()


@pytest.mark.parametrize("seed", range(3))
def test_the_white_level_is_that_under_red_noise_and_peaks(seed):
    rng = np.random.default_rng(seed)
    curve = (
        3 * rng.standard_normal(4000) + 0.2 * rng.standard_normal(4000).cumsum() + 30 * np.sin(2.0 * np.arange(4000))
    )
    known = np.arange(4000) > 30
    taps = whitening.filter_for(curve, known, 24)
    assert whitening.white_level(whitening.filtered(curve[None], taps)[0], known, taps) == pytest.approx(3, rel=0.08)


@pytest.mark.parametrize("size", [5, 24, 1001])
def test_the_slow_size_is_that_of_block_means(size):
    flux = np.random.default_rng(size).standard_normal(size).cumsum()
    blocks = min(size, 24)
    means = np.array([one.mean() for one in np.split(flux, np.arange(1, blocks) * size // blocks)])
    assert scores.slow_size(flux) == pytest.approx(np.sqrt(np.mean((means - flux.mean()) ** 2)))


def test_the_joint_covariance_has_the_smoothers_on_its_diagonal():
    rng = np.random.default_rng(0)
    normal = regression.normal_equations(rng.normal(size=(4, 300)), rng.random(300), np.arange(4) * 100)
    prior = regression.Shrinkage(rng.random(3), 10 * rng.random(3))
    joint = regression.joint_covariance(normal, prior)
    found = regression.posterior(normal, prior)
    assert_allclose([joint[at : at + 3, at : at + 3] for at in range(0, 12, 3)], found.covariances, atol=1e-12)
    assert_allclose(joint @ normal.pull.ravel(), found.weights.ravel())
