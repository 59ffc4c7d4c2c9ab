"""Curves as K2's users hold them, and the commands as they meet them."""

import warnings

import lightkurve
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import arc2lake
from arc2lake import Arc2LakeError, Ephemeris, Selection, Settings, correct_light_curve
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from arc2lake.pipeline.ingest import reading
from arc2lake.standalone.cadences import product_spaced_as
from tests.helpers import edited

STAR = 800000001
pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_star")
    arc2lake.simulate(folder, stars=1, campaign=5, rotation=1)
    return next(folder.glob("*llc.fits"))


@pytest.fixture
def curve(path):
    return lightkurve.read(path, quality_bitmask="none")


def as_arrays(curve, **changed):
    columns = {"time": curve.time.value, "quality": curve.quality, "cadence": curve.cadenceno}
    columns |= {"pos_corr1": curve.pos_corr1, "pos_corr2": curve.pos_corr2}
    return correct_light_curve(curve.sap_flux, **columns | changed)


@pytest.mark.parametrize("flags", [(128, 4096), (32, 1048576), (4,)])
def test_flags_that_were_saved_as_binary_digits_are_refused_with_a_way_to_read_them(curve, flags, tmp_path):
    curve["quality"][:] = 0
    curve["quality"][: len(flags)] = flags
    pd.DataFrame({"quality": [f"{one:016b}" for one in curve["quality"].value]}).to_csv(tmp_path / "curve.csv")
    with pytest.raises(Arc2LakeError, match=r"quality holds binary digits.*int\(cell, 2\)"):
        as_arrays(curve, quality=pd.read_csv(tmp_path / "curve.csv")["quality"])
    mended = [int(cell, 2) for cell in pd.read_csv(tmp_path / "curve.csv", dtype=str)["quality"]]
    assert_array_equal(as_arrays(curve, quality=mended)["flux"], as_arrays(curve)["flux"])


@pytest.mark.parametrize("name, wrong", [("quality", 0.5), ("quality", 2.0**40), ("cadence", 0.5), ("cadence", np.inf)])
def test_a_value_that_a_cast_would_change_is_refused(curve, name, wrong):
    values = np.array(curve["cadenceno" if name == "cadence" else name], float)
    values[100] += wrong
    with pytest.raises(Arc2LakeError, match=f"{name} must hold whole numbers"):
        as_arrays(curve, **{name: values})


def test_so_it_is_in_a_file(path, folder, new, on):
    def widen(units):
        others = [column for column in units[1].columns if column.name != "SAP_QUALITY"]
        wide = fits.Column("SAP_QUALITY", "K", array=units[1].data["SAP_QUALITY"].astype("int64") * 3 << 20)
        units[1] = fits.BinTableHDU.from_columns([*others, wide], units[1].header)

    wide = edited(path, folder / "wide.fits", widen)
    assert "SAP_QUALITY must hold whole numbers" in arc2lake.ingest([path, wide], new, **on).rejected[str(wide)]


def test_a_flux_that_was_changed_or_stitched_brings_a_warning_and_one_that_was_scaled_does_not(curve):
    dipped = curve.copy()
    dipped.flux[200:210] *= 0.999
    renamed = curve.copy()
    renamed["injected_flux"] = dipped.flux
    stitched = lightkurve.LightCurveCollection([curve[:1000], curve[1100:]]).stitch()
    for changed in (dipped, renamed.select_flux("injected_flux"), curve.flatten(), stitched):
        with pytest.warns(UserWarning, match="no longer one of its file's columns.*It is sap_flux that is corrected"):
            correct_light_curve(changed)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no longer")
        for same in (curve.normalize(unit="ppm"), curve.remove_outliers(), curve.select_flux("sap_flux") * 2):
            correct_light_curve(same)


def test_arrays_of_two_halves_of_a_campaign_bring_a_warning(curve):
    halves = curve[np.r_[:1100, 1250:3600]]
    with pytest.warns(UserWarning, match="from one half of a split campaign into the other"):
        as_arrays(halves, time=halves.time.value - halves.time.value[1100] + 2849.7)


def test_a_file_of_both_halves_is_rejected(path, folder, new, on):
    def stitch(units):
        rows = units[1].data = units[1].data[np.r_[:1100, 1250:3600]]
        later = round((2849.7 - rows["TIME"][1100]) / K2_LONG.cadence_days)
        rows["TIME"] += later * K2_LONG.cadence_days
        rows["CADENCENO"] += later
        units[0].header["CAMPAIGN"] = 112

    both = edited(path, folder / "both.fits", stitch)
    assert "both halves of a split campaign" in arc2lake.ingest([path, both], new, **on).rejected[str(both)]


@pytest.mark.parametrize("author, origin", [("K2SFF", "fcor"), ("EVEREST", "flux"), ("EVEREST", "fcor")])
def test_another_pipelines_raw_flux_is_the_one_that_is_corrected(curve, author, origin):
    expected = correct_light_curve(curve)["flux"]
    curve.rename_columns(["sap_flux", "sap_flux_err", "pdcsap_flux"], ["fraw", "fraw_err", "fcor"])
    curve.meta.update(AUTHOR=author, FLUX_ORIGIN=origin)
    result = correct_light_curve(curve)
    assert result.attrs["flux_column"] == "fraw" and result["flux"].equals(expected)
    curve.remove_columns([name for name in curve.colnames if "pos_corr" in name or "centr" in name])
    with pytest.warns(UserWarning, match="gives no positions, so the roll stays"):
        correct_light_curve(curve)
    curve.remove_column("fraw")
    with pytest.raises(Arc2LakeError, match=f"from {author} has only a flux that is already corrected"):
        correct_light_curve(curve)


def test_plain_arrays_are_never_taken_for_a_curve_from_pixels(curve):
    assert product_spaced_as(curve.time.value) is K2_LONG


def test_short_cadence_is_told_that_its_roll_cannot_be_removed():
    time = 2905 + KEPLER_SHORT.cadence_days * np.arange(3000)
    flux = np.random.default_rng(0).normal(1000, 1, time.size)
    with pytest.warns(UserWarning, match="K2's short cadence is not supported, because its roll cannot be removed"):
        correct_light_curve(flux, time=time)
    for named in ({"mission": "K2"}, {"target": "EPIC 246199087"}):
        with pytest.raises(Arc2LakeError, match="K2's short cadence is not supported"):
            correct_light_curve(flux, time=time, **named)


def test_an_unlikely_ephemeris_is_doubted_when_its_star_is_corrected(path, curve, new, on):
    settings = Settings(ephemerides=[Ephemeris(STAR, 153.1, 20.0, 3.0)])
    with pytest.warns(UserWarning) as caught:
        correct_light_curve(curve, settings=settings)
    summary = arc2lake.run(path, new, settings=settings, **on)
    for said in (" ".join(str(one.message) for one in caught), str(summary)):
        assert "before K2 began" in said and "as if hours had been taken for days" in said
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*before K2")
        correct_light_curve(curve, settings=Settings(ephemerides=[Ephemeris(STAR, 153.1, 20.0, 0.1, clock="BKJD")]))


@pytest.mark.parametrize("options", [{"campaign": 6}, {"campaign": 5, "channels": [2]}, {"quarter": 1}])
def test_vectors_that_fit_no_star_are_named(path, options, folder, new, on):
    arc2lake.simulate(folder, stars=1, **options)
    summary = arc2lake.run(path, new, cbv=folder / "*cbv.fits", **on)
    assert "Warning: none of the CBVs given is for the stars of campaign 5 (channel 41)" in str(summary)
    assert "none of the CBVs" not in str(arc2lake.run(path, new, cbv=path.parent / "*cbv.fits", **on))


def test_a_first_run_that_selects_nothing_says_how_it_read_the_numbers_and_leaves_no_lake(path, new, on):
    other = Selection(targets=[f"KIC {STAR}"])
    with pytest.raises(Arc2LakeError, match=f"(?s)KIC {STAR}.*The sources have EPIC {STAR} in campaign 5"):
        arc2lake.run(path, new, select=other, **on)
    assert not new.exists()
    arc2lake.ingest(path, new, **on)
    with pytest.raises(Arc2LakeError, match="found no light curve"):
        arc2lake.run(path, new, select=other, **on)
    with pytest.raises(Arc2LakeError, match=f"no star .* is selected.*KIC {STAR}"):
        arc2lake.correct(new, select=other, **on)


def test_a_job_whose_new_lake_was_given_up_by_another_makes_it_again(path, new, on, monkeypatch):
    def after_a_rival_failed(lake, *more, read=reading.read_needed):
        lake.remove_if_empty()
        assert not new.exists()
        return read(lake, *more)

    monkeypatch.setattr(reading, "read_needed", after_a_rival_failed)
    assert arc2lake.run(path, new, **on).ok and arc2lake.verify(new, **on) == []


@pytest.mark.parametrize("more", [[], ["--targets", STAR]])
def test_a_campaign_with_no_light_curves_points_to_its_pixels(more, tmp_path, new, cli, monkeypatch):
    monkeypatch.setenv("ARC2LAKE_MAST_URL", str(tmp_path / "kepler/public/lightcurves"))
    done = cli("run", "mast", "--campaigns", 9, *more, "--cbv", "none", "--lake", new)
    assert done.exit_code == 1 and "only pixel files for campaign 91, campaign 92. Add --pixels" in done.output


def test_exports_plots_and_status_of_two_runs(path, folder, tmp_path, new, cli, on, monkeypatch):
    def blank(units):
        units[0].header["KEPLERID"] += 1
        units[1].data["SAP_FLUX"] = np.nan

    edited(path, folder / "blank.fits", blank)
    for name, settings in (("arc2", Settings()), ("bare", Settings(jumps=False))):
        arc2lake.run([path, folder], new, name=name, settings=settings, **on)
    for joined in (False, True):
        with pytest.warns(UserWarning):
            assert len(arc2lake.export(new, out=tmp_path / "out", joined=joined)) == 1
    monkeypatch.chdir(tmp_path)
    names = [cli("plot", new, STAR, "--name", name).stdout.strip() for name in ("arc2", "bare")]
    assert names == [f"epic{STAR}.png", f"epic{STAR}_bare.png"]
    assert "Settings of bare in c05: jumps=False, " in cli("status", new).stdout


def test_a_librarys_warning_under_our_call_fails_a_test(curve, no_library_warns_our_users):
    class Noisy:
        def __array__(self, *_, **__):
            warnings.warn("this will change", FutureWarning, stacklevel=2)
            return np.asarray(curve.quality)

    as_arrays(curve, quality=Noisy())
    assert "FutureWarning: this will change" in no_library_warns_our_users.pop()
