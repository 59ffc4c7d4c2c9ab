"""The join of real stars, with nothing added and with signals added."""

import numpy as np
import pytest

import arc2lake
from arc2lake import Selection, Settings
from tests.joining.scoring import means

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*is suspect")]


def scatter_beyond_pdc(star, days):
    ours, theirs = (means(star["time"].values, star[name].values, days).var() for name in ("flux", "pdcsap_flux"))
    return np.sqrt(max(0, ours - theirs))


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
