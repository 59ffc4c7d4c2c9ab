"""Injection tests."""

import numpy as np
import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.missions.kepler import LONG_CADENCE_DAYS
from arc2lake.science.injection import signals
from tests.helpers import group

TIME = 130 + np.arange(3000) * LONG_CADENCE_DAYS


def test_the_transit_model_is_a_limb_darkened_disc():
    transit = signals.Transit.central(TIME[500], 365.25, 1e-4)
    u1, u2 = signals.LIMB_DARKENING
    assert transit.flux(TIME, LONG_CADENCE_DAYS)[500] == pytest.approx(-1e-4 / (1 - u1 / 3 - u2 / 6), rel=1e-3)
    assert 24 * transit.duration == pytest.approx(12.8, abs=0.1)  # the Earth, about a slightly denser Sun
    assert np.count_nonzero(transit.flux(TIME, LONG_CADENCE_DAYS)) == pytest.approx(
        transit.duration / LONG_CADENCE_DAYS + 1, abs=1
    )


def test_the_fit_finds_a_transit_that_differs_from_its_start():
    start = signals.Transit(133.0, 7.0, 1e-3, 0.15)
    actual = signals.Transit(133.004, 7.0002, 8e-4, 0.16)
    assert start.fit(TIME, actual.flux(TIME, LONG_CADENCE_DAYS) + 3e-4, LONG_CADENCE_DAYS) == pytest.approx(
        actual, rel=1e-5
    )
    assert np.isnan(start.fit(TIME[:300], actual.flux(TIME[:300], LONG_CADENCE_DAYS), LONG_CADENCE_DAYS).period)


def test_the_best_sinusoid():
    frequency, amplitude = signals.best_sinusoids(TIME, 2e-3 * np.sin(2 * np.pi * TIME[None] / 11 + 1) + 5, 2.039)
    assert (frequency[0], amplitude[0]) == pytest.approx((1 / 11, 2e-3), rel=0.01)


def test_the_papers_tests_are_stored_and_printed_beside_its_figures(own_lake, cli):
    done = cli("inject", own_lake, "--trials", 60)
    assert done.exit_code == 0 and all(
        text in done.stdout for text in ("Pearson P > 0.9", "83%", "about 2%", "5 to 10 σ")
    )
    transits, steps = (group(own_lake, f"arc2.inject.{test}-n60-s0") for test in ("transits", "steps"))
    assert np.unique(transits["target"]).size == 50 and transits["n_damaged"].sum() <= 1
    assert abs(transits["recovered_depth"] / transits["depth"] - 1).median() < 0.02
    assert (
        steps["corrected"][abs(steps["height"]) > 5].mean() > 0.9 > steps["corrected"][abs(steps["height"]) < 2].mean()
    )
    assert cli("verify", own_lake).exit_code == 0
    assert cli("correct", own_lake, "--overwrite").exit_code == 0 and not list(own_lake.glob("q01/*inject*"))


def test_trials_depend_on_the_seed_alone(own_lake, sky, new, on):
    arc2lake.run(sky, new, shard_size=7, **on)
    one, same, other = (
        arc2lake.inject(lake, trials=12, seed=seed, **on) for lake, seed in ((own_lake, 3), (new, 3), (new, 4))
    )
    xr.testing.assert_equal(one, same)
    assert not one["frequency"].equals(other["frequency"])
    assert arc2lake.open_injections(new, "sinusoids").sizes["trial"] == 24


def test_ones_own_signal_goes_through_the_named_runs_settings(own_lake, on):
    def ramp(time, rng):
        return rng.uniform(1e-4, 2e-4) * (time - time[0])

    arc2lake.correct(own_lake, name="bare", settings=Settings(jumps=False, detrend=False), **on)
    arguments = {"trials": 10, "label": "ramp", "select": Selection(channels=[41]), **on}
    kept, absorbed = (arc2lake.inject(own_lake, ramp, name=name, **arguments) for name in ("bare", "arc2"))
    np.testing.assert_allclose(kept["recovered_share"], 1)
    assert absorbed["recovered_share"].median() < 0.1 and (absorbed["target"] % 2 == 0).all()
    with pytest.raises(Arc2LakeError, match="one finite value for each"):
        arc2lake.inject(own_lake, lambda time, rng: time[:5], trials=1, **on)
    with pytest.raises(Arc2LakeError, match="It has: ramp"):
        arc2lake.open_injections(own_lake, "steps")


@pytest.mark.slow
def test_realistic_signals(own_lake, cli, on):
    lone = ("flares", "eclipses", "long_transits", "comets")
    done = cli("inject", own_lake, "--trials", 50, "--signal=dropouts", *(f"--signal={name}" for name in lone))
    assert done.exit_code == 0 and done.stdout.count("moved by over a tenth") == 4
    assert arc2lake.open_injections(own_lake, "dropouts")["lasting_error"].compute().median() < 0.1
    for name in lone:
        assert (arc2lake.open_injections(own_lake, name)["moved"] > 0.1).sum() <= 2
    assert arc2lake.open_injections(own_lake, "eclipses")["duration"].min() > 0.7
    arc2lake.correct(own_lake, name="bare", settings=Settings(jumps=False), **on)
    kept = arc2lake.inject(own_lake, "dropouts", trials=10, name="bare", **on)
    np.testing.assert_allclose(kept["lasting_error"], kept["lasting_share"], atol=0.02)


@pytest.mark.slow
def test_slow_waves_are_lost_in_the_papers_fit_and_kept_under_a_prior(own_lake, cli, on, tmp_path):
    arc2lake.correct(own_lake, name="prior", settings=Settings(prior="ensemble"), **on)
    done = cli("inject", own_lake, "--name", "prior", "--trials", 50, "--signal", "slow_waves")
    assert done.exit_code == 0 and "kept, with an error under 20%" in done.stdout
    kept = arc2lake.open_injections(own_lake, "slow_waves", name="prior").load()
    lost = arc2lake.inject(own_lake, "slow_waves", trials=50, **on)
    assert kept["relative_error"].median() < 0.25 and lost["relative_error"].median() > 0.9
    assert (kept["rough_error"] > 1).mean() < 0.1 < (lost["rough_error"] > 1).mean()
    assert kept["amplitude"].min() >= 5000 and kept["period"].max() > 100
    arc2lake.report(own_lake, tmp_path / "report.html", name="prior")
    assert "Injected slow_waves" in (tmp_path / "report.html").read_text()


def test_a_functions_label_may_be_the_name_of_a_newer_signal(own_lake, on):
    own = arc2lake.inject(own_lake, lambda time, rng: 1e-3 * np.sin(time), label="flares", trials=3, **on)
    assert "moved" not in own and arc2lake.report(own_lake)["injections"][0]["name"] == "Pearson P > 0.9"
    with pytest.raises(Arc2LakeError, match="another signal called 'flares'"):
        arc2lake.inject(own_lake, "flares", trials=3, **on)


@pytest.mark.parametrize("signal", ["steps", lambda time, rng: 1e-3 * np.sin(time + rng.random())], ids=["ours", "own"])
def test_a_longer_series_does_not_count_the_first_trials_twice(own_lake, on, signal):
    name = signal if isinstance(signal, str) else "custom"
    arc2lake.inject(own_lake, signal, trials=4, **on)
    longer = arc2lake.inject(own_lake, signal, trials=10, **on)
    stored = arc2lake.open_injections(own_lake, name).load()
    assert stored.attrs["trials"] == 10 and sorted(stored["rms_error"].values) == sorted(longer["rms_error"].values)
    arc2lake.inject(own_lake, signal, trials=4, seed=1, **on)
    assert arc2lake.open_injections(own_lake, name).sizes["trial"] == 14
