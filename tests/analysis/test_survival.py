"""The map of what survives, against period and amplitude."""

import numpy as np
import pandas as pd
import pytest
from astropy.timeseries import LombScargle

import arc2lake
from arc2lake import Arc2LakeError
from arc2lake.analysis import survival_figure
from arc2lake.science.injection import survival


@pytest.mark.parametrize("period", [2, 20, 75, 300])
def test_the_recovered_period_is_the_peak_of_a_periodogram(period):
    rng = np.random.default_rng(period)
    time = np.sort(rng.uniform(0, 400, 9000))
    time = time[time % 90 > 4]
    wave = survival.Sinusoid(period, 1e-3, rng.random())
    stitched = pd.Series(wave.flux(time)).groupby(time // 90).transform(lambda own: own - own.median()).to_numpy()
    assert wave.period_in(time, wave.flux(time), 90) == pytest.approx(period, rel=0.02)
    frequency = np.geomspace(0.25 / period, 4 / min(period, 90), 20000)
    peak = 1 / frequency[LombScargle(time, stitched).power(frequency, method="cython").argmax()]
    assert wave.period_in(time, stitched, 90) == pytest.approx(peak, rel=0.02)
    assert (abs(peak / period - 1) > 0.1) == (period == 300)


def test_a_cell_has_the_median_share_and_a_cross_if_most_periods_are_wrong():
    trials = pd.DataFrame(
        {
            "period": [19, 21, 20, 5.3, 4.8],
            "amplitude": [1000, 1000, 1000, 300, 300],
            "recovered_share": [0.1, 0.15, 0.9, 1.0, 0.98],
            "recovered_period": [11, np.nan, 20, 5.3, 9],
        }
    )
    axes = survival_figure.survival({"Mine": trials}).axes[0]
    periods, amplitudes = (
        [one.get_text() for one in ticks] for ticks in (axes.get_xticklabels(), axes.get_yticklabels())
    )
    shown = {
        (periods[text.get_position()[0]], amplitudes[text.get_position()[1]]): text.get_text() for text in axes.texts
    }
    assert shown == {("20", "0.1%"): "15 ✕", ("5", "0.03%"): "99"}


def test_inject_draws_the_map_and_the_report_shows_it(own_lake, tmp_path, cli, on):
    done = cli("inject", own_lake, "--trials", 60, "--out", tmp_path / "map.svg")
    assert "recovered period over 10% out" in done.stdout and "<svg" in (tmp_path / "map.svg").read_text()
    trials = arc2lake.open_injections(own_lake, "survival").to_dataframe()
    fast, slow = trials[trials["period"] < 3], trials[trials["period"] > 25]
    assert fast["recovered_share"].min() > 0.95 and slow["recovered_share"].median() < 0.8
    np.testing.assert_allclose(fast["recovered_period"], fast["period"], rtol=0.02)
    assert set(trials["amplitude"].round()) == {300, 1000, 3000, 10000, 30000}
    arc2lake.report(own_lake, tmp_path / "report.html")
    assert "Injected survival" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("signal", "out", "cause"), [("flares", "a.png", "only the signal"), ("survival", "a.doc", "end in")]
)
def test_a_picture_that_cannot_be_drawn_is_refused_before_any_trial(own_lake, signal, out, cause, on):
    with pytest.raises(Arc2LakeError, match=cause):
        arc2lake.inject(own_lake, signal, out=out, **on)
    assert not list(own_lake.glob("*/*.inject.*"))


def test_a_joined_map_shows_one_span_beside_the_join(folder, new, tmp_path, on):
    arc2lake.simulate(folder, stars=2, sector=range(1, 9), exptime=1800, rotation=0, transits=0, flares=0)
    arc2lake.run(folder, new, **on)
    trials = arc2lake.inject(new, "survival", joined=True, trials=24, out=tmp_path / "map.png", **on)
    alone, joined = survival_figure.panels_of(trials).values()
    is_slow = (joined["period"] > 40) & (joined["amplitude"] > 2000)
    assert joined["recovered_share"][is_slow].median() > 0.8 and (tmp_path / "map.png").exists()
    assert alone["recovered_share"][joined["period"] < 12].median() > 0.9
    assert not alone["recovered_share"].equals(joined["recovered_share"])
