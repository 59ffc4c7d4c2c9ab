"""The join of real stars, with nothing added and with signals added."""

import lightkurve
import numpy as np
import pytest

import arc2lake
from arc2lake import Selection, Settings
from tests.joining.scoring import scatter_beyond_pdc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*is suspect")]


def test_four_years_of_stars_that_drift_by_up_to_half(kepler, new, on):
    arc2lake.run(kepler / "years", new, settings=Settings(cbvs=False), **on)
    stars = arc2lake.open_stars(new, [892667, 892772, 1164109], joined=True)
    assert max(scatter_beyond_pdc(star, 3) for star in stars.values()) < 1.5e-3
    trials = arc2lake.inject(new, "random_walks", trials=6, joined=True, select=Selection(targets=list(stars)), **on)
    assert trials["relative_error"].median() < 0.5 and trials["stitched_error"].median() > 0.8


def test_a_year_of_tess(tess, new, on):
    arc2lake.run(list((tess / "year").glob("*.fits")), new, cbv=[tess / "year/cbv"], **on)
    assert scatter_beyond_pdc(arc2lake.open_star(new, 38846515, joined=True), 1) < 3e-4
    assert arc2lake.inject(new, "slow_waves", trials=6, joined=True, **on)["relative_error"].median() < 0.12


def test_the_roll_does_not_come_back_when_a_campaign_is_cut_in_two(k2):
    curve = lightkurve.read(next(k2.glob("mission/*211436265*")))
    halves = [curve[: len(curve) // 2], curve[len(curve) // 2 :]]
    joined = arc2lake.correct_light_curve(halves, joined=True)["flux"].values
    alone = np.concatenate([one["flux"] / one["flux"].median() for one in arc2lake.correct_light_curve(halves)])
    assert np.nanstd(joined - alone) < 3e-3
