"""lightkurve's pixel objects, and the curves that it makes of them."""

import warnings

import lightkurve
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import arc2lake
from arc2lake import Arc2LakeError, Ephemeris, Settings, correct_light_curve
from tests.helpers import edited
from tests.joining.scoring import relative_error

pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")


@pytest.mark.parametrize("made", ["kepler_pixels", "k2_pixels", "tess_pixels", "cutouts"])
def test_the_numbers_are_those_of_a_lake_on_the_objects_rows(made, request, new, on):
    path = request.getfixturevalue(made).files[0]
    arc2lake.run(path, new, settings=Settings(cbvs=False), **on)
    stamps = lightkurve.read(path)
    result = correct_light_curve(stamps, settings=Settings(cbvs=False))
    star = arc2lake.open_star(new, arc2lake.list_stars(new)["target"][0], normalize=False).sel(
        cadence=result["cadence"]
    )
    assert_allclose(result["time"], stamps.time.value, atol=1e-3)
    assert_array_equal(result["sap_flux"], star["sap_flux"])
    assert_allclose(result["flux"], star["flux"], rtol=2e-7)
    assert result["aperture"].shape == result["image"].shape == stamps.shape[1:]


def test_an_aperture_can_be_given(k2_pixels):
    stamps = lightkurve.read(k2_pixels.files[0])
    own = stamps.create_threshold_mask(5)
    for given, summed in ((own, own), ("mission", stamps.pipeline_mask)):
        result = correct_light_curve(stamps, aperture=given)
        assert_allclose(result["sap_flux"], stamps.flux.value[:, summed].sum(axis=1), rtol=1e-6)
    for wrong in (own[1:], own & False, 2 * own, "all"):
        with pytest.raises(Arc2LakeError, match="aperture must be"):
            correct_light_curve(stamps, aperture=wrong)
    with pytest.raises(Arc2LakeError, match="aperture is for a TargetPixelFile"):
        correct_light_curve(stamps.to_lightcurve(), aperture="best")
    with pytest.raises(Arc2LakeError, match="time cannot be given for a pixel file"):
        correct_light_curve(stamps, time=stamps.time)


def test_a_mask_is_on_the_objects_rows_and_a_slice_keeps_its_own(k2_pixels):
    stamps = lightkurve.read(k2_pixels.files[0])[500:2500]
    planet = Ephemeris(k2_pixels.targets[0], stamps.time.value[100], 5.0, 0.5)
    by_ephemeris = correct_light_curve(stamps, settings=Settings(ephemerides=[planet]))
    mask = np.abs((stamps.time.value - planet.epoch + 2.5) % 5 - 2.5) <= (0.5 + 0.02043) / 2
    assert_allclose(correct_light_curve(stamps, mask=mask)["flux"], by_ephemeris["flux"], rtol=1e-7)
    assert by_ephemeris.sizes["cadence"] == 2000


def test_a_collection_of_cutouts_is_joined(cutouts):
    target = cutouts.targets[0]
    files = [path for path in cutouts.files if f"{cutouts.positions[target][0]:.6f}" in path.name]
    stamps = lightkurve.TargetPixelFileCollection([lightkurve.read(path) for path in files])
    result = correct_light_curve(stamps, [Table.read(path, 1) for path in cutouts.sky.glob("*cbv.fits")], joined=True)
    assert result.sizes["cadence"] == sum(len(one.time) for one in stamps)
    assert relative_error(result.assign_attrs(target=target), cutouts.truth) < 0.8


def test_the_roll_is_removed_with_no_positions_and_no_flags_for_firings(k2_pixels, tmp_path):
    def as_campaign_9(units):
        for name, value in (("POS_CORR1", np.nan), ("POS_CORR2", np.nan), ("QUALITY", 0)):
            units[1].data[name] = value

    path = k2_pixels.files[0]
    usual, bare = (
        correct_light_curve(lightkurve.read(one)) for one in (path, edited(path, tmp_path / "a.fits", as_campaign_9))
    )
    assert bare["cdpp"].sel(stage="arc2") < 1.3 * usual["cdpp"].sel(stage="arc2") < 0.5 * usual["cdpp"].sel(stage="sap")


def test_a_curve_from_to_lightcurve_has_its_centroids_and_its_name(k2_pixels):
    curve = lightkurve.read(k2_pixels.files[0]).to_lightcurve()
    planet = Ephemeris(k2_pixels.targets[0], curve.time.value[100], 5.0, 0.1)
    cdpp = correct_light_curve(curve, settings=Settings(ephemerides=[planet]))["cdpp"]
    assert cdpp.sel(stage="arc2") < 0.5 * cdpp.sel(stage="sap")


def test_a_cutouts_curve_brings_a_warning_only_while_it_holds_the_sky(cutouts):
    stamps = lightkurve.read(cutouts.files[0])
    aperture = stamps.create_threshold_mask(3)
    curve = stamps.to_lightcurve(aperture_mask=aperture)
    with pytest.warns(UserWarning, match="seems still to hold the sky.*Pass the pixels"):
        correct_light_curve(curve)
    curve.flux -= aperture.sum() * np.median(stamps.flux[:, ~aperture], axis=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*hold the sky")
        correct_light_curve(curve)


def test_rows_that_lightkurves_arithmetic_passed_over_are_not_used(kepler_pixels, tmp_path):
    def flag(units):
        units[1].data["QUALITY"][::7] |= 128

    stamps = lightkurve.read(edited(kepler_pixels.files[0], tmp_path / "a.fits", flag), quality_bitmask="hard")
    plain, doubled = (
        correct_light_curve(one, aperture="mission")["cdpp"].sel(stage="arc2") for one in (stamps, stamps * 2)
    )
    assert float(doubled / plain) == pytest.approx(1, abs=0.15)


def test_a_large_fast_variation_of_a_rolling_star_does_not_shrink_its_aperture(k2_pixels):
    stamps = lightkurve.read(k2_pixels.files[0])
    signal = 1 + 0.3 * np.sin(2 * np.pi * stamps.time.value / 0.3)
    plain, varying = (correct_light_curve(one) for one in (stamps, stamps * signal[:, None, None]))
    assert int(varying["aperture"].sum()) >= 0.7 * int(plain["aperture"].sum())


def test_cutouts_of_two_positions_are_not_joined(cutouts):
    with pytest.raises(Arc2LakeError, match="only one star's light curves can be joined"):
        correct_light_curve([lightkurve.read(cutouts.files[at]) for at in (0, -1)], joined=True)
