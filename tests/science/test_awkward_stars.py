"""Stars that a fit could spoil: slow variables, curves with wild cadences, and curves that are no light curves."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import arc2lake
from arc2lake import Settings
from arc2lake.codes import PriorUsed, Status
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.channel import channel_from, derive_vectors, learn_prior
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import detrend, outliers, spectral
from arc2lake.science.injection.signals import SlowWave
from arc2lake.science.jumps import search
from tests.helpers import method_for, suns, tess_suns

PRIOR = Settings(prior="ensemble")


@pytest.fixture(scope="module", params=[KEPLER_LONG, TESS_SPOC], ids=["Kepler", "TESS"])
def field(request):
    """The method under a prior, a channel's vectors, and 48 quiet stars."""
    detector, pairs = suns(48, 7) if request.param is KEPLER_LONG else tess_suns(48, 7, exptime=600)
    method = Method(PRIOR.for_product(request.param))
    return method, channel_from(detector.vectors, method.settings.vectors, pairs[0][1].bins), pairs


def with_slow_waves(pairs, every):
    """The stars, of which each `every`th has a wave of 2 to 10%; and those waves by position, in flux."""
    rng = np.random.default_rng(0)
    stars = [star for _, star in pairs]
    waves = {}
    for index in range(0, len(pairs), every):
        sun, star = pairs[index]
        days = star.cadence_days * np.arange(star.flux.size)
        wave = SlowWave(days[-1] * rng.uniform(0.5, 2), rng.uniform(0.02, 0.1), rng.random())
        waves[index] = sun.level * wave.flux(days)
        stars[index] = star._replace(flux=star.flux + waves[index])
    return stars, waves


@pytest.mark.parametrize("mode", ["learned", "alone", "derived"])
def test_slow_variables_keep_their_signal_and_quiet_stars_lose_their_drift(field, mode):
    method, channel, pairs = field
    stars, waves = with_slow_waves(pairs, every=6)
    if mode == "derived":
        method = Method(replace(method.settings, derive_cbvs=True))
        channel = channel_from(derive_vectors(method, stars)[0], method.settings.vectors, stars[0].bins)
    if mode != "alone":
        channel = replace(channel, prior=learn_prior(method, stars, channel))
    slow_errors = []
    drifts_left = []
    shares = []
    for index, ((sun, _), star) in enumerate(zip(pairs, stars, strict=True)):
        result = method.correct(star, channel)
        error = np.nanstd((result.flux - sun.ideal_flux) * sun.flfrcsap - waves.get(index, 0))
        if index in waves:
            assert result.slow_share == 1
            assert mode == "derived" or not result.noise_rose  # derived vectors are too smooth for the brightest stars
            slow_errors.append(error / waves[index].std())
        else:
            drifts_left.append(error / (sun.level * sun.systematics[np.isfinite(result.flux)].std()))
            shares.append(result.slow_share)
    assert np.median(slow_errors) < 0.15 and max(slow_errors) < 0.4
    assert np.median(drifts_left) < 0.15 and np.mean(shares) < 0.1


def test_a_lone_star_loses_a_drift_that_is_far_larger_than_the_prior_expects(field):
    method, channel, pairs = field
    first = channel.vectors[0] / np.nanstd(channel.vectors[0])
    for sun, star in pairs[:8]:
        result = method.correct(star._replace(flux=star.flux + 0.02 * sun.level * first), channel)
        assert np.nanstd(result.flux - sun.ideal_flux) < 0.002 * sun.level


def test_one_light_curve_keeps_a_slow_wave_under_the_prior_and_is_warned_of_without_it():
    detector, [(sun, star)] = suns(1, 2)
    wave = 0.1 * sun.level * np.sin(detector.time / 11)
    vectors = detector.vectors + 3e-4 * (np.arange(wave.size) // 40 % 2)  # real vectors have such fine structure
    result = arc2lake.correct_light_curve(star.flux + wave, vectors, settings=PRIOR)
    assert result["prior"] == PriorUsed.BROAD and not result["noise_rose"]
    assert np.nanstd(result["flux"] - wave - sun.noise) < 0.15 * wave.std()
    with pytest.warns(UserWarning, match="suspect.*prior='ensemble'"):
        result = arc2lake.correct_light_curve(star.flux + wave, vectors)
    assert result["noise_rose"] and np.isnan(result["slow_share"])


def _blank(flux, at, per_hour):
    return slice(at, at + 1), 1.0


def _blanks(flux, at, per_hour):
    return slice(at, at + 3), 1.0


def _spike(flux, at, per_hour):
    return slice(at, at + 1), 3 * flux[at]


def _eclipse(flux, at, per_hour):
    during = slice(at, at + round(4 * per_hour))
    return during, 0.6 * flux[during]


def _flare(flux, at, per_hour):
    during = slice(at, at + round(4 * per_hour))
    return during, flux[during] * (1 + 0.5 * np.exp(-np.arange(during.stop - at) / (0.8 * per_hour)))


@pytest.mark.parametrize("prior", ["paper", "ensemble"])
@pytest.mark.parametrize("event", [_blank, _blanks, _spike, _eclipse, _flare])
def test_wild_cadences_move_no_others_and_stay_in_the_flux(field, event, prior):
    method, channel, pairs = field
    method = Method(replace(method.settings, prior=prior))
    for sun, star in pairs[:4]:
        star = method.prepared(star).star
        at = next(at for at in range(star.flux.size // 5, star.flux.size) if np.isfinite(star.flux[at : at + 30]).all())
        during, values = event(star.flux, at, star.per_hour)
        wild = star.flux.copy()
        missing = star.flux.copy()
        wild[during] = values
        missing[during] = np.nan
        kept, without = (method.correct(star._replace(flux=flux), channel) for flux in (wild, missing))
        assert np.nanstd(kept.flux - without.flux) < 0.02 * sun.error
        assert kept.n_outliers >= during.stop - at and not without.n_outliers
        change = (kept.flux - method.correct(star, channel).flux) * sun.flfrcsap
        assert_allclose(change[during] - np.nanmedian(change), (wild - star.flux)[during], atol=sun.error)


def test_a_blank_cadence_is_left_out_of_a_faint_star_too():
    detector, [(sun, star)] = tess_suns(1, 3)
    flux = star.flux + 0.02 * sun.level * np.random.default_rng(0).normal(size=star.flux.size)
    flux[5000] = 1
    channel = channel_from(detector.vectors, 8, star.bins)
    assert method_for(TESS_SPOC).correct(star._replace(flux=flux), channel).n_outliers == 1


def test_blank_cadences_make_no_dropout_and_are_found_in_a_star_that_varies_by_as_much():
    detector, pairs = tess_suns(12, 4)
    method = method_for(TESS_SPOC)
    channel = channel_from(detector.vectors, 8, pairs[0][1].bins)
    for offset, (_, star) in enumerate(pairs):
        flux = star.flux * (1 + 0.3 * (offset % 2) * np.sin(star.time * 9))
        missing = flux.copy()
        flux[5000 + offset : 5003 + offset] = 1
        missing[5000 + offset : 5003 + offset] = np.nan
        kept, without = (method.correct(star._replace(flux=one), channel) for one in (flux, missing))
        assert kept.n_outliers == 3 and [one.at for one in kept.events] == [one.at for one in without.events]
        assert np.nanmax(np.abs(kept.flux - without.flux)) < 1e-9 * np.nanmedian(flux)


def test_the_peaks_of_an_rr_lyrae_star_are_no_glitches():
    phase = np.delete(np.arange(8, 4000), np.s_[1500:1546]) / 22.3 % 1
    flux = 1 + 1.6 * np.minimum(phase / 0.08, np.exp(-(phase - 0.08) / 0.18))
    assert not outliers.glitches(flux, 2.0).any()
    flux[[0, 700]] = 0
    assert np.flatnonzero(outliers.glitches(flux, 2.0)).tolist() == [0, 700]


def test_ordinary_stars_are_fitted_on_every_cadence():
    detector, pairs = suns(100, 8, rotation=0.5, dropouts=0.3)
    channel = channel_from(detector.vectors, 8, pairs[0][1].bins)
    assert not any(method_for().correct(star, channel).n_outliers for _, star in pairs)


def test_a_star_that_is_centred_on_zero_is_corrected_as_it_would_be_with_a_level(field):
    method, channel, pairs = field
    for sun, star in pairs[:6]:
        result = method.correct(star._replace(flux=star.flux - np.nanmedian(star.flux)), channel)
        assert np.nanstd(result.flux - method.correct(star, channel).flux) < 0.1 * sun.error
        in_ppm = [*result.sigma[[0, 2, 3]], *result.cdpp[[0, 2, 3]], *result.range_by_k, result.added_noise]
        assert np.isnan([*in_ppm, result.jump_total, result.pdc_disagreement]).all()


def wild_curve(rng):
    size = rng.integers(1, 900)
    flux = rng.choice([0, 1e-20, 1, 1e30]) * rng.standard_cauchy(size).cumsum().round(rng.integers(-1, 3))
    flux[np.repeat(rng.random(size) < rng.random() ** 2, rng.integers(1, 40))[:size]] = rng.choice([np.nan, np.inf, 0])
    return flux


@pytest.mark.filterwarnings("ignore:.*(no corrected flux|centred on zero|suspect)")
@pytest.mark.parametrize("prior", ["paper", "ensemble"])
@pytest.mark.parametrize("seed", range(40))
def test_wild_curves_get_a_status_and_never_an_exception(seed, prior):
    rng = np.random.default_rng(seed)
    flux = wild_curve(rng)
    result = arc2lake.correct_light_curve(flux, rng.normal(size=(3, flux.size)), settings=Settings(prior=prior))
    status = result["status"].item()
    seen = flux[np.isfinite(flux)]
    lost = np.isfinite(result["flux"]) != (np.isfinite(flux) & (status == Status.OK))
    assert (flux[lost] <= 0).all()  # which may stand for missing values
    if seen.size >= 100 and np.unique(seen).size > seen.size / 2:  # it has noise, so nothing excuses a failure
        assert status == Status.OK


@pytest.mark.parametrize(("module", "name"), [(detrend, "nest"), (spectral, "infer"), (search, "classify")])
def test_a_fault_of_the_program_is_raised_and_not_blamed_on_the_star(monkeypatch, module, name):
    detector, [(_, star)] = suns(1, 2, dropouts=1)
    monkeypatch.setattr(module, name, lambda *_, **__: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast"):
        arc2lake.correct_light_curve(star.flux, detector.vectors, settings=PRIOR)


@pytest.mark.parametrize("extra", ["constant", "repeated"])
def test_a_vector_that_adds_nothing_changes_nothing(extra):
    detector, [(sun, star)] = tess_suns(1, 5, exptime=600)
    vectors = detector.vectors[:4].astype(float)
    added = np.full(star.flux.size, 0.0137) if extra == "constant" else vectors[3]
    method = method_for(TESS_SPOC)
    without, given = (method.correct(star, channel_from(one, 8, star.bins)) for one in (vectors, [*vectors, added]))
    assert given.status == Status.OK and np.nanmax(np.abs(given.flux - without.flux)) < 0.2 * sun.error
