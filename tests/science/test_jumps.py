"""What jump correction removes, and what it spares."""

import numpy as np
import pytest
from scipy.signal import lfilter

import arc2lake
from arc2lake import CadenceRange, Ephemeris, Settings
from arc2lake.codes import Kind, Verdict
from arc2lake.missions.kepler import LONG_CADENCE_DAYS
from arc2lake.science.injection import lone_signals
from arc2lake.simulator.lookalikes import LOOKALIKES, Setting
from tests.helpers import method_for, suns

METHOD = method_for(detrend=False)
N = 3000
INDEX = np.arange(N)


@pytest.fixture(params=range(3))
def quiet(request):
    return 1e4 + np.random.default_rng(request.param).normal(size=N) + 20 * np.sin(INDEX / 400)


def removed(flux, cbvs=None, **arguments):
    result = arc2lake.correct_light_curve(flux, cbvs, **arguments)
    return flux - result["jump_flux"].values, result


def verdicts_near(result, at, reach=3):
    return {
        Verdict(code) for code in result["event_verdict"].values[np.abs(result["event_cadence"].values - at) <= reach]
    }


def test_simulated_dropouts_are_removed():
    errors = []
    for sun, star in suns(200, 1, rotation=0.3, dropouts=1)[1]:
        at, height = sun.features[-1][1:]
        left = (star.flux - METHOD.correct(star, None).jump_flux) / sun.level - sun.dropouts
        errors.append(np.nanmax(np.abs(left[at - 30 : at + 30])) / -height)
    assert np.mean(np.array(errors) < 0.35) >= 0.98
    assert np.median(errors) < 0.1


def test_jump_free_stars_are_left_alone():
    results = [METHOD.correct(star, None) for seed in range(4) for _, star in suns(250, seed, rotation=0.3)[1]]
    assert np.mean([result.n_jumps > 0 for result in results]) <= 0.01


@pytest.mark.parametrize(("feature", "kind"), [("flares", Kind.FLARE), ("transits", Kind.TRANSIT)])
def test_flares_and_transits_are_kept_and_named(feature, kind):
    touched = []
    named = []
    for sun, star in suns(300, 2, rotation=0.3, **{feature: 1})[1]:
        events = METHOD.correct(star, None).events
        for _, at, _ in sun.features:
            near = [event for event in events if abs(event.at - at) <= 12]
            touched.append(any(event.corrected for event in near))
            named += [any(event.kind == kind for event in near)] if near else []
    assert np.mean(touched) <= 0.003
    assert np.mean(named) > 0.9


@pytest.mark.parametrize("kind", LOOKALIKES)
def test_lookalikes_are_left_alone(kind):
    (detector, pairs) = suns(200, 6, rotation=0.3)
    rng = np.random.default_rng(6)
    touched = []
    for sun, star in pairs:
        setting = Setting(
            detector.time,
            detector.observed,
            rng.integers(300, 1250),
            1.4 * sun.error / sun.level,
            detector.span.cadence_days,
        )
        flux = star.flux + sun.level * LOOKALIKES[kind][1](setting, rng)[1]
        touched.append(METHOD.correct(star._replace(flux=flux), None).n_jumps > 0)
    assert np.mean(touched) <= 0.02


def test_the_simulator_adds_lookalikes_to_the_same_stars(tmp_path):
    plain, odd = (arc2lake.simulate(tmp_path, stars=4, quarter=1, lookalikes=share) for share in (0, 1))
    assert set(odd["event_kind"].values) >= set(LOOKALIKES) and odd["dropouts"].equals(plain["dropouts"])
    assert (odd["signal"].min("cadence") < -0.01).all()


def test_the_lasting_depth_and_its_uncertainty():
    rng = np.random.default_rng(7)
    errors = []
    pulls = []
    for sun, star in suns(200, 7, rotation=0.3)[1]:
        height = lone_signals.log_uniform(rng, 6, 40) * 1.4 * sun.error
        share = rng.uniform(0.2, 1)
        fall = height * lone_signals.dropout(star.flux.size, LONG_CADENCE_DAYS, rng.integers(300, 1250), share, rng)
        result = arc2lake.correct_light_curve(star.flux + fall, crowdsap=sun.crowdsap)
        removed = result.isel(event=result["event_corrected"].values)
        errors.append(abs(removed["event_lasting"].sum() + share * height) / height)
        if result["n_jumps"] == 1:
            pulls.append(((removed["event_lasting"] + share * height) / removed["event_lasting_err"]).item())
            level = sun.crowdsap * np.nanmedian(star.flux + fall)
            assert result["jump_total"] == pytest.approx(-1e6 * removed["event_amplitude"].item() / level, rel=1e-5)
    assert np.mean(np.array(errors) > 0.25) < 0.05
    assert 0.55 < np.mean(np.abs(pulls) < 1) < 0.85 and np.mean(np.abs(pulls) < 3) > 0.96


def test_a_recovery_is_modelled(quiet):
    dropout = -40 * (INDEX >= 1200) * (0.5 + 0.5 * np.exp(-(INDEX - 1200).clip(0) / 12))
    taken, result = removed(quiet + dropout)
    assert result["event_class"].values[result["event_corrected"].values].tolist() == [Kind.DROPOUT_RECOVERY]
    assert np.abs(taken - dropout).max() < 4


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_a_step_inside_a_cadence(quiet, share):
    step = -60.0 * (INDEX > 900) - 60 * share * (INDEX == 900)
    assert np.abs(removed(quiet + step)[0] - step).max() < 4


@pytest.mark.parametrize("apart", [6, 20, 70])
def test_two_dropouts_close_together(quiet, apart):
    steps = -25.0 * (INDEX >= 1000) - 15.0 * (1000 + apart <= INDEX)
    taken, result = removed(quiet + steps)
    assert result["n_jumps"] == 2 and np.abs(taken - steps).max() < 4


def test_a_dip_within_hours_of_a_dropout_leaves_its_lasting_depth_right(quiet):
    step = -30.0 * (INDEX >= 1000)
    dip = -14.0 * ((INDEX >= 1002) & (INDEX < 1006))
    error = np.abs(removed(quiet + step + dip)[0] - step)
    assert error.max() < 14 and error[1020:].max() < 3.5


@pytest.mark.parametrize("length", [5, 30, 60, 120, 230])
@pytest.mark.parametrize("depth", [10, 500])
def test_eclipses_of_any_length_are_kept(quiet, length, depth):
    assert not removed(quiet - depth * ((INDEX >= 1000) & (1000 + length > INDEX)))[0].any()


@pytest.mark.parametrize(("length", "depth"), [(52, 10), (60, 100), (80, 500), (60, 5000)])
def test_eclipses_that_end_just_beyond_the_window_are_kept(length, depth):
    eclipse = depth * ((INDEX >= 1000) & (1000 + length > INDEX))
    curves = 1e4 + np.random.default_rng(3).normal(size=(40, N)) + 20 * np.sin(INDEX / 400) - eclipse
    assert not any(removed(curve)[0].any() for curve in curves)


def test_rounding_decides_nothing():
    rng = np.random.default_rng(4)
    for _, star in suns(60, 5, rotation=0.5, dropouts=0.5, flares=0.5, transits=0.5)[1]:
        flux = np.where(rng.random(star.flux.size) < 0.1, np.nan, star.flux.astype(float))
        for at in rng.integers(flux.size - 30) + np.array([0, rng.integers(3, 30)]):
            flux[at:] -= rng.uniform(5, 30) * np.nanmedian(np.abs(np.diff(flux)))
        jittered = flux * (1 + 1e-14 * rng.normal(size=flux.size))
        one, other = (METHOD.correct(star._replace(flux=curve), None) for curve in (flux, jittered))
        assert [event[:3] for event in one.events] == [event[:3] for event in other.events]
        np.testing.assert_allclose(one.jump_flux, other.jump_flux, rtol=1e-8)


def test_a_dropout_between_deep_eclipses(quiet):
    eclipses = -600 * (1 - np.abs((INDEX % 97.3 - 20) / 5)).clip(0)
    step = -10.0 * (INDEX >= 1525)
    assert np.abs(removed(quiet + eclipses + step)[0] - step).max() < 3


def test_a_small_step_in_a_large_pulsator(quiet):
    pulsation = 2000 * np.sin(INDEX / 1.7) + 900 * np.sin(INDEX / 0.9)
    step = -20.0 * (INDEX >= 1500)
    flux = quiet + pulsation
    flux[100::146] = np.nan
    assert np.nanmax(np.abs(removed(flux + step)[0] - step)) < 3


def test_red_noise_gives_no_false_steps(quiet):
    granulation = lfilter([1], [1, -0.85], np.random.default_rng(9).normal(size=N) * 8)
    assert not removed(quiet + granulation)[0].any()


def test_events_beside_gaps(quiet):
    quiet[1000:1060] = quiet[2000] = np.nan
    half_transits = -20.0 * ((INDEX >= 990) & (INDEX < 1068))
    thermal = 60 * (INDEX >= 1060) * np.exp(-(INDEX - 1060).clip(0) / 60)
    step = -15.0 * (INDEX >= 1200) - 25.0 * (INDEX >= 2000)
    taken, result = removed(quiet + half_transits + thermal + step)
    assert result["n_jumps"] == 2 and np.nanmax(np.abs(taken - step)) < 3


def test_steps_that_recur_at_one_height_are_the_stars(quiet):
    taken, result = removed(quiet + 30 * (INDEX % 300) / 300)
    assert not taken.any() and verdicts_near(result, 900) == {Verdict.RECURS}


def test_steps_of_the_whole_channel_are_left_to_the_cbvs(quiet):
    step = 1.0 * (INDEX >= 1500)
    quality = np.zeros(N, int)
    vectors = np.array([np.sin(INDEX / 400), step]) + 0.003 * np.random.default_rng(0).normal(size=(2, N))
    taken, result = removed(quiet - 30 * step, vectors)
    assert not taken.any() and verdicts_near(result, 1500) == {Verdict.SHARED}
    assert result["flux"].std() < 1.1
    quality[1499] = 1  # an attitude tweak
    assert not removed(quiet - 30 * step, quality=quality)[0].any()


def test_the_missions_dropout_flag_decides_nothing(quiet):
    flux = quiet - 12.0 * (INDEX >= 700)
    flags = 1024 * np.isin(INDEX, [699, 2000])
    assert np.array_equal(removed(flux, quality=flags)[0], removed(flux)[0])


def test_masked_signals_stay_out_of_the_fits_and_are_still_corrected(quiet):
    time = 100 + INDEX * LONG_CADENCE_DAYS
    trend = np.sin(INDEX / 400)
    transits = np.abs((time - 101 + 1.5) % 3 - 1.5) < 0.1
    lone_edge = -300.0 * ((INDEX >= 2005) & (INDEX < 2300))
    step = -20.0 * (INDEX >= 1150)
    signal = -800.0 * transits * (1 + trend) + lone_edge
    settings = Settings(ephemerides=[Ephemeris(7, 2454934.0, 3, 0.2)], exclude=[CadenceRange(2000, 2305)])
    taken, result = removed(quiet + signal + step, trend[None], time=time, cadence=INDEX, target=7, settings=settings)
    assert np.abs(taken - step).max() < 2
    assert result["weights"][0] == pytest.approx(20, abs=1)
    assert (result["flux"].values - signal).std() < 1.2


def test_no_step_is_corrected_in_an_excluded_range(quiet):
    settings = Settings(detrend=False, exclude=[CadenceRange(1499, 1501)])
    taken, result = removed(quiet - 30.0 * (INDEX >= 1500), cadence=INDEX, settings=settings)
    assert not taken.any() and verdicts_near(result, 1500) == {Verdict.MASKED}


def test_a_step_among_quality_masked_cadences_is_placed_by_their_flux(quiet):
    step = -30.0 * (INDEX >= 1502)
    quality = 128 * ((INDEX >= 1500) & (INDEX < 1504))
    taken, _ = removed(quiet + step, quality=quality, settings=Settings(detrend=False, quality_mask="hard"))
    assert np.abs(taken - step).max() < 2


@pytest.mark.parametrize("height", [-40.0, 40.0])
@pytest.mark.parametrize("swing", [0.0, 60.0])
def test_a_rise_is_left_in_a_strongly_variable_star_and_a_fall_is_not(quiet, height, swing):
    _, result = removed(quiet + swing * np.sin(INDEX / 11) + height * (INDEX >= 1500))
    assert verdicts_near(result, 1500) == {Verdict.VARIABLE_STAR if swing and height > 0 else Verdict.CORRECTED}
