"""The TESS catalogues under their own headings, with rows of our own."""

import math
from dataclasses import replace

import numpy as np
import pytest

import arc2lake
from arc2lake import Ephemeris, Settings, read_ephemerides
from arc2lake.archive.tables import read_targets
from arc2lake.arguments import Target
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.star import Masks
from tests.helpers import group, tess_suns

STAR = 123456789
MIT = "Source Pipeline,TIC,Full TOI ID,TIC Right Ascension,{},Orbital Epoch Error,{},{},Public Comment\n"
MIT_ROW = "spoc,123456789,9001.01,10.5,1400.5,0.001,4.0,3.0,on target\n"
CTOI = (
    "TIC ID,CTOI,RA,Dec,{},Midpoint err,Period (days),Period (days) Error,Duration (hrs),Duration (hrs) Error,Notes\n"
)
CTOI_ROW = "123456789,123456789.01,10.5,-20.5,2458400.5,.001,4,.0001,3,.1,main target\n"
EB = "tess_id,signal_id,ra,dec,bjd0,bjd0_uncert,period,period_uncert,"
EB += ",".join(
    f"{which}_{what}_{fit}" for fit in ("pf", "2g") for which in ("prim", "sec") for what in ("width", "pos")
)
PLANETS = "pl_name,hostname,tic_id,pl_orbper,pl_tranmid,pl_trandur,ra,dec"
LAYOUTS = {
    "TCE of 2018": "#Select Statistics Per TCE\n#\ntceid,ticid,planetNumber,orbitalPeriodDays,orbitalPeriodDays_err,"
    "transitDurationHours,transitEpochBtjd,transitEpochBtjd_err\n00123456789-01,123456789,1,4,8.9e-005,3,1400.5,-1\n",
    "TCE of today": "#Mission = TESS    \n#    \ntceid,ticid,tce_period,tce_period_err,tce_time0bt,tce_time0,"
    "tce_duration,tcet_period,tcet_time0bt,tcet_duration\n00123456789-01,123456789,4,-1,1400.5,2458400.5,3,5,1401,2\n",
    "exo.MAST": "TCE ID,TIC ID,Orbital Period [day],Transit Duration [hour],Transit Epoch [BTJD]\n"
    "123456789-1-S1,123456789,4,3,1400.5\n",
    "CTOI of 2019": (CTOI.format("Midpoint (BJD)") + CTOI_ROW).replace(",", "|"),
    "CTOI": CTOI.format("Transit Epoch (BJD)") + CTOI_ROW,
    "CTOI with arcseconds": CTOI.format("Transit Epoch (BJD)")
    + CTOI_ROW.replace("main target", '"star 4" away, faint"'),
    "ExoFOP": "TIC ID,TOI,RA,Dec,Epoch (BJD),Epoch (BJD) err,Epoch (TBJD),Period (days),Duration (hours),Sectors\n"
    '123456789,9001.01,00:42:00.0,-20:30:00,2458400.5,6.0E-5,1400.5,4,3,"1,2"\n',
    "MIT of 2019": "src,tic_id,toi_id,RA,Dec,Epoc,Epoc Err,Period,Period Err,Duration,Duration Err\n"
    "qlp,123456789,09001.01,10.5,-20.5,1400.5,0.001,4,0.001,3,0.1\n",
    "MIT of 2020": "# TESS Object of Interest\n"
    + MIT.format("Orbital Epoch Value", "Orbital Period Value", "Transit Duration Value")
    + MIT_ROW,
    "MIT": MIT.format("Orbital Epoch Value", "Orbital Period (days) Value", "Transit Duration (hours) Value") + MIT_ROW,
    "TESS-EB": f"{EB}\n123456789,1,10.5,-20.5,1400.5,0.01,4,0.001,0.03125,1.0,,,,,,\n",
    "TESS-EB at VizieR": "#Table\tJ_ApJS_258_16:\n\nTIC\tm_TIC\tBJD0\te_BJD0\tPer\tWp-pf\tPhip-pf\tWp-2g\tPhip-2g\n"
    " \t \td\td\td\t \t \t \t \n----------\t-\t------\t----\t---\t---\t---\t---\t---\n"
    " 123456789\t1\t1400.5\t0.01\t4.0\t     \t     \t0.03125\t0.000\n",
    "our own, with the number twice": "target,tic,epoch,midpoint,period,duration_h\n123456789,123456789,1400.5,7,4,3\n",
    "planets in Kepler's field": f"{PLANETS}\nA b,A,TIC 123456789,4,2458400.5,3,297.7,48.1\n",
}


def for_tess(path):
    found = Settings(ephemerides=read_ephemerides(path)).for_product(TESS_SPOC).ephemerides
    return np.array([(one.target, one.epoch, one.period, one.duration) for one in found])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_catalogue_serves_as_ephemerides_and_as_targets(saved, layout):
    path = saved(LAYOUTS[layout])
    np.testing.assert_allclose(for_tess(path), [(STAR, 1400.5, 4, 0.125)], rtol=1e-12)
    assert read_targets(path) == [Target(STAR, "TIC")]


@pytest.mark.parametrize(
    ("fits", "expected"),
    [
        (
            "0.05,0.999,,,0.06,1.0,0.04,0.45",
            [(1400, 0.6), (1404.5, 0.4)],
        ),  # the wider of two fits, and a second eclipse
        ("0.05,0.45,0.02,1.0,,,,", [(1400, 0.2), (1404.5, 0.5)]),  # the epoch is that of the shallower eclipse
        ("0.1,0.7,,,0.3,0.01,,", [(1400.1, 3), (1407, 1)]),  # the fits disagree
        ("0.05,1.0,,,0.8,0.0,nan,nan", [(1400, 0.5)]),  # one has failed
    ],
)
def test_each_eclipse_of_a_binary_is_masked_where_its_fits_put_it(saved, fits, expected):
    np.testing.assert_allclose(for_tess(saved(f"{EB}\n5,1,0,0,1400,0,10,0,{fits}\n"))[:, [1, 3]], expected)


def test_a_binary_with_no_width_or_no_period_is_skipped_and_is_still_a_target(saved):
    path = saved(f"{EB}\n5,1,0,0,1400,0,10,0,0.1,1,,,,,,\n6,1,0,0,1400,0,10,0,,,,,,,,\n7,1,0,0,1400,0,,0,0.1,1,,,,,,\n")
    with pytest.warns(UserWarning, match="line 3: it gives no eclipse a width.*line 4: .* no period"):
        assert for_tess(path)[:, 0].tolist() == [5]
    assert [target.number for target in read_targets(path)] == [5, 6, 7]


def test_a_catalogue_that_lacks_many_numbers_gives_the_targets_that_it_has(saved):
    with pytest.warns(UserWarning, match="rows skipped: 2"):
        assert read_targets(saved("hostname,tic_id\nA,TIC 5\nB,\nC,\n")) == [Target(5, "TIC")]


@pytest.mark.parametrize("period", ["", "0", "0.0", "NaN", "-1"])
def test_a_row_with_no_period_masks_its_one_transit(saved, period):
    [(_, star)] = tess_suns(1, seed=0)[1]
    middle = np.nanmin(star.time) + 5
    path = saved(f"tic,Epoch (BJD),Period (days),Duration (hours)\n1,{middle + 2457000},{period},6\n")
    _, protected = Masks(Settings(ephemerides=read_ephemerides(path)).for_product(TESS_SPOC)).apply(star)
    assert protected.sum() in (181, 182) and np.abs(star.time[protected] - middle).max() < 0.126


def test_a_single_transit_is_kept_in_the_lake_and_the_matches_are_counted(own_lake, lake, saved, cli):
    rows = ["900000004,140,,7", "900000005,400,,7", "900000006,140,3.6,0.089", "5,140,3,2"]
    words = ["correct", own_lake, "--name", "m", "--ephemerides"]
    words.append(saved("\n".join(["kic,epoch,period,duration_hours", *rows])))
    told = cli(*words).stdout
    changed = (group(lake)["weights"] != group(own_lake, "m")["weights"]).any("vector")
    assert np.flatnonzero(changed).tolist() == [3, 5]
    assert "Ephemerides: 3 of 4 matched a star. Stars with an ephemeris: 3 of 50." in told
    assert "with no period, which mask one transit: 2." in told
    assert "1 (the transit at 400.00 of KIC 900000005)" in told and "taken for hours: KIC 900000006." in told
    assert "50 already done" in cli(*words).stdout and cli("verify", own_lake).exit_code == 0


def test_a_host_in_keplers_field_is_found_by_its_number_for_tess_and_its_position_for_kepler(saved):
    settings = Settings(ephemerides=read_ephemerides(saved(LAYOUTS["planets in Kepler's field"])))
    assert settings.for_product(KEPLER_LONG).ephemerides == (Ephemeris(-1, 3567.5, 4, 0.125, (297.7, 48.1)),)
    assert settings.for_product(TESS_SPOC).ephemerides == (Ephemeris(STAR, 1400.5, 4, 0.125),)


def test_a_host_that_has_moved_is_matched_by_its_proper_motion_or_else_named(own_lake, lake, saved, on):
    star = group(lake, "raw").isel(target=3)
    east = 15.5 * 0.3 / 3600 / math.cos(math.radians(star["dec"].item()))
    row = f"A b,A,TIC 7,4,2454965,7,{star['ra'].item() + east},{star['dec'].item() - 15.5 * 0.2 / 3600}"
    settings = Settings(detrend=False, ephemerides=read_ephemerides(saved(f"{PLANETS}\n{row}\n")))
    with pytest.warns(UserWarning, match="no ephemeris is for a star"):
        told = str(arc2lake.correct(own_lake, name="still", settings=settings, **on))
    assert "0 of 1 matched" in told and "KIC 900000004 (5.6 arcseconds)" in told
    moved = replace(settings, ephemerides=read_ephemerides(saved(f"{PLANETS},sy_pmra,sy_pmdec\n{row},300,-200\n")))
    told = str(arc2lake.correct(own_lake, name="moved", settings=moved, **on))
    assert "1 of 1 matched a star. Stars with an ephemeris: 1 of" in told and "arcseconds" not in told
