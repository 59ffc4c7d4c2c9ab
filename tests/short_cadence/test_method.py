"""The method at one minute, and across the joins of a curve that comes in pieces."""

import numpy as np
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import Settings
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from arc2lake.science.channel import channel_from
from arc2lake.science.star import Piece
from tests.helpers import group, method_for, suns

JOINS = 1595, 3145  # the simulator's downlinks end there


def in_pieces(star, factors, crowding=(1, 1, 1)):
    flux = star.flux * np.repeat(factors, np.diff([0, *JOINS, star.flux.size]))
    pieces = (
        Piece(start, star.crowdsap * share, star.flfrcsap) for start, share in zip((0, *JOINS), crowding, strict=True)
    )
    return star._replace(flux=flux, pieces=tuple(pieces))


@pytest.mark.parametrize("factors", [(1, 1, 1), (1, 1.03, 0.96)])
def test_steps_are_found_without_flattening_a_slow_star(factors):
    detector, pairs = suns(8, seed=3)
    method = method_for(KEPLER_SHORT)
    errors = []
    for number, (_, star) in enumerate(pairs):
        star = star._replace(flux=star.flux * (1 + 0.01 * np.sin(2 * np.pi * star.time / 45 + number)))
        cut = method.prepared(in_pieces(star, factors), channel_from(detector.vectors, 16, star.bins))
        [joined] = method.apply(["pieces"], [cut])
        errors.append(np.nanmax(abs(joined.flux / star.flux - 1)))
    assert np.median(errors) < 4e-4 and max(errors) < 1.5e-3  # equal medians would be out by 1%


def test_a_transit_has_one_depth_in_months_of_other_crowding():
    detector, [(sun, star)] = suns(1, seed=5)
    dips = np.arange(star.flux.size) % 200 < 8
    crowding = np.repeat([1, 0.8, 0.9], np.diff([0, *JOINS, dips.size]))
    star = star._replace(flux=star.flux - 0.02 * sun.level * star.crowdsap * crowding * dips)
    channel = channel_from(detector.vectors, 8, star.bins)
    flux = method_for(KEPLER_SHORT, jumps=False).correct(in_pieces(star, (1, 1.2, 1.1), (1, 0.8, 0.9)), channel).flux
    for month, inside in zip(np.split(flux, JOINS), np.split(dips, JOINS), strict=True):
        assert 1 - np.nanmean(month[inside]) / np.nanmean(month[~inside]) == pytest.approx(0.02, rel=0.02)


def test_a_piece_without_flux_is_passed_over():
    _, [(_, star)] = suns(1, seed=6)
    cut = in_pieces(star, (np.nan, 1, np.nan), (0.6, 1, 0.7))._replace(crowdsap=0.6 * star.crowdsap)
    method = method_for(KEPLER_SHORT, detrend=False)
    np.testing.assert_array_equal(
        method.correct(cut, None).flux, method_for(detrend=False).correct(star._replace(flux=cut.flux), None).flux
    )


@pytest.fixture(scope="module")
def minutes():
    cadence = np.arange(14000)
    return 121 + cadence * 58.85 / 86400, cadence, 1e6 + 150 * np.random.default_rng(1).standard_normal(cadence.size)


def test_a_dropout_is_placed_at_its_minute_and_a_flare_is_left(minutes):
    time, cadence, flux = minutes
    flux = flux + 3e4 * (cadence >= 3000) * np.exp(-abs(cadence - 3000) / 12)
    result = arc2lake.correct_light_curve(flux - 1500 * (cadence >= 7013), time=time)
    assert result["event_cadence"][result["event_corrected"]].values.tolist() == [7013]
    assert abs(result["flux"] - flux).max() < 200


def test_a_dropout_beside_a_transit_is_removed_only_once(minutes):
    time, cadence, flux = minutes
    flux = flux - 6600 * np.clip((120 - abs(cadence % 3237 - 1220)) / 25, 0, 1)
    for at in range(11070, 11400, 23):
        result = arc2lake.correct_light_curve(flux - 2e4 * (cadence >= at), time=time)
        assert result["n_jumps"] <= 1 and (result["flux"] - flux)[at + 700 :].median() < 4e3


@pytest.mark.filterwarnings("ignore:.*CBVs of data release")
def test_hat_p_7_keeps_its_depth_and_agrees_with_its_long_cadence(kepler, new, on):
    sources = [*kepler.glob("short-cadence/*10666592*"), *kepler.glob("odd/*10666592*")]
    assert arc2lake.run(sources, new, cbv=next(kepler.glob("cbv/*q00*")), **on).ok
    long, short = (arc2lake.open_quarter(new, exptime=one).isel(target=0).load() for one in (1765, 60))
    from_centre = abs((short["time"] - 121.3585 + 1.1) % 2.204735 - 1.1)

    def depth(flux):
        return float(1 - flux.where(from_centre < 0.04).median() / flux.where(abs(from_centre - 0.18) < 0.07).median())

    assert depth(short["flux"]) == pytest.approx(depth(short["sap_flux"]), rel=0.02)
    ratio = short["flux"].coarsen(cadence=30).mean().values / long["flux"].values
    assert np.nanstd(ratio) / np.nanmean(ratio) < 1e-4


def test_the_flares_of_gj_1243_survive(kepler, new, on):
    path = next(kepler.glob("short-cadence/*9726699*"))
    assert arc2lake.run(path, new, settings=Settings(detrend=False), **on).ok
    table = fits.getdata(path)
    kept = group(new, quarter="q06-60s")["jump_flux"][0].sel(cadence=table["CADENCENO"])
    np.testing.assert_array_equal(kept, table["SAP_FLUX"])
