"""Cadences that are flagged, or that hold a stand-in for a missing flux."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.missions import kepler
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_qlp import TESS_QLP
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.channel import channel_from
from tests.helpers import group, k2_suns, method_for, suns, tess_suns

DESATURATION = 32  # in every mission


@pytest.fixture(params=[KEPLER_LONG, TESS_SPOC, TESS_QLP, K2_LONG], ids=str)
def case(request):
    """A product, a star with its truth, and its channel."""
    product = request.param
    if product == K2_LONG:
        return product, *k2_suns(1, 0)[1][0], None
    jitter = 0.02 * (product == TESS_SPOC)
    make = suns if product == KEPLER_LONG else lambda *both, **more: tess_suns(*both, 600, jitter=jitter, **more)
    detector, [(sun, star)] = make(1, 0, dropouts=1.0)
    return product, sun, star, channel_from(detector.vectors, 8, star.bins)


def test_flagged_cadences_are_missing_or_kept_and_never_move_the_others(case):
    product, sun, star, channel = case
    whole = method_for(product, prior="ensemble").correct(star, channel)
    flagged = np.flatnonzero(np.isfinite(whole.flux))[100::211]
    quality, flux = star.quality.copy(), star.flux.copy()
    quality[flagged] |= DESATURATION
    flux[flagged] += 0.05 * sun.level
    star = star._replace(flux=flux, quality=quality)
    usual, kept = (
        method_for(product, prior="ensemble", keep_flagged=keep).correct(star, channel) for keep in (False, True)
    )
    seen = np.isfinite(usual.flux)
    assert not seen[flagged].any()
    for name in ("flux", "flux_err", "trend_err", "jump_flux"):
        assert_allclose(getattr(kept, name)[seen], getattr(usual, name)[seen], rtol=1e-12, err_msg=name)
        assert np.isfinite(getattr(kept, name)[flagged]).all()
    assert_allclose([kept.cdpp, kept.sigma], [usual.cdpp, usual.sigma], rtol=1e-12)
    excess = (kept.flux - whole.flux)[flagged] * sun.flfrcsap / sun.level
    assert np.median(excess) == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("stand_in", [0.0, -999.0])
def test_a_stand_in_for_a_missing_flux_is_missing(case, stand_in):
    product, _, star, channel = case
    blank = np.isnan(star.flux) | (np.arange(star.flux.size) // 20 == 30)
    ours, clean = (
        method_for(product).correct(star._replace(flux=np.where(blank, value, star.flux)), channel)
        for value in (stand_in, np.nan)
    )
    assert_array_equal(ours.flux, clean.flux)
    assert_array_equal(ours.cdpp, clean.cdpp)


@pytest.mark.parametrize(("scatter", "lost"), [(0.01, [5, 6, 7]), (0.3, [5])])
def test_a_lone_negative_flux_is_missing_only_in_a_bright_star(scatter, lost):
    _, [(_, star)] = suns(1, 0)
    flux = 100 * (1 + scatter * np.random.default_rng(0).standard_normal(star.flux.size))
    flux[5:8] = 0, -1, -999
    assert (
        np.flatnonzero(np.isnan(method_for(detrend=False).correct(star._replace(flux=flux), None).flux)).tolist()
        == lost
    )


def test_a_total_eclipse_that_falls_below_zero_is_kept():
    _, [(sun, star)] = suns(1, 0)
    flux = np.where(np.arange(star.flux.size) % 100 < 3, sun.noise - 10 * sun.error, star.flux)
    result = method_for(detrend=False).correct(star._replace(flux=flux), None)
    assert_array_equal(np.isnan(result.flux), np.isnan(flux))


def test_a_flux_that_is_centred_on_zero_keeps_its_zeros():
    _, [(_, star)] = suns(1, 0)
    counts = np.random.default_rng(0).poisson(9, star.flux.size) - 9.0
    assert np.isfinite(method_for(detrend=False).correct(star._replace(flux=counts), None).flux).all()


def test_only_the_papers_mode_has_no_mask():
    detector, [(_, star)] = suns(1, 0)
    at = np.flatnonzero(np.isfinite(star.flux))[500]
    star = star._replace(quality=np.where(np.arange(star.flux.size) == at, kepler.MANUAL_EXCLUDE, 0))
    channel = channel_from(detector.vectors, 8, star.bins)
    asked = [{}, {"quality_mask": "default"}, {"prior": "ensemble"}, {"prior": "ensemble", "quality_mask": "none"}]
    has_flux = [np.isfinite(method_for(**settings).correct(star, channel).flux[at]) for settings in asked]
    assert has_flux == [True, False, False, True]


def test_the_flag_reaches_the_run_and_is_one_of_its_settings(sector, new, cli):
    assert cli("run", sector, "--lake", new, "--keep-flagged").exit_code == 0
    assert cli("correct", new, "--name", "usual").exit_code == 0
    kept, usual = (arc2lake.open_sector(new, name=name)["flux"].load() for name in ("arc2", "usual"))
    assert kept.count() > usual.count() and abs(kept - usual).max() == 0
    model = arc2lake.open_model(new, int(kept["target"][0]))
    assert_array_equal(model["flagged"], kept[0].notnull() & usual[0].isnull())
    assert "keep_flagged was True" in cli("correct", new).output


@pytest.mark.parametrize("mask", [None, "none"])
def test_an_old_command_with_the_prior_still_runs_on_its_old_lake(third_release, on, mask):
    settings = Settings(prior="ensemble", quality_mask=mask)
    arguments = {"name": "lone", "select": Selection(quarters=[1]), **on}
    before = group(third_release, "lone")
    assert before.attrs["settings"]["quality_mask"] == 0
    assert arc2lake.correct(third_release, settings=settings, **arguments).corrected == 0
    assert group(third_release, "lone").identical(before)
    with pytest.raises(Arc2LakeError, match="quality_mask was 0"):
        arc2lake.correct(third_release, settings=replace(settings, quality_mask="hard"), **arguments)
    assert arc2lake.correct(third_release, name="lone", settings=settings, select=Selection(quarters=[0]), **on).ok
    masks = {group(third_release, "lone", quarter).attrs["settings"]["quality_mask"] for quarter in (0, 1)}
    assert masks == {0 if mask else 1130799}
