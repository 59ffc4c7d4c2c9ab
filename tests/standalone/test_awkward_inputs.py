"""Times, cadence numbers and flags that are rounded, wrong or missing, and objects that are not light curves."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.timeseries import TimeSeries

import arc2lake
from arc2lake import Arc2LakeError, Ephemeris, Settings, correct_light_curve
from arc2lake.archive import contents
from arc2lake.errors import BadFile
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.standalone import cadences
from tests.helpers import SECTOR, edited, group, tess_suns

pytestmark = pytest.mark.filterwarnings("ignore:.*tpfmodel", "ignore::astropy.units.UnitsWarning")
JUMPS_ONLY = Settings(detrend=False)


@pytest.fixture(scope="module")
def star():
    return tess_suns(1, seed=3, dropouts=1)[1][0][1]


def rows_of(exptime, start, seed=0):
    """Cadence numbers and times of a sector with a downlink and some missing rows."""
    numbers = np.arange(int(26 * 86400 / exptime))
    kept = (np.random.default_rng(seed).random(numbers.size) > 0.05) & (np.abs(numbers / numbers.size - 0.5) > 0.02)
    days = numbers[kept] * exptime / 86400
    return numbers[kept] + 1000, start + days + 0.004 * np.sin(days / 58)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("exptime", "start", "rounded"),
    [
        *((120, start, np.float32) for start in (1325.3, 2035.1, 4200.7)),
        *((exptime, 3000.2, np.float32) for exptime in (200, 600, 1800)),
        (120, 1325.3, lambda time: time.round(4)),
        (600, 1325.3, lambda time: time.round(3)),
    ],
)
def test_rounded_times_place_every_row(exptime, start, rounded):
    numbers, time = rows_of(exptime, start)
    for stated in (None, numbers):
        _, found = cadences.of_one_span(TESS_SPOC, rounded(time).astype(float), stated)
        assert round(found.step * 86400) == exptime and found.is_stated == (stated is not None)
        np.testing.assert_array_equal(found.numbers - found.numbers[0], numbers - numbers[0])


def test_times_too_coarse_for_the_cadence_need_its_numbers():
    numbers, time = rows_of(20, 3000.2)
    coarse = time.astype("float32").astype(float)
    with pytest.raises(Arc2LakeError, match=r"rounded to 21 s.*or give cadence"):
        cadences.of_one_span(TESS_SPOC, coarse, None)
    with pytest.warns(UserWarning, match="rounded to 21 s"):
        np.testing.assert_array_equal(cadences.of_one_span(TESS_SPOC, coarse, numbers)[1].numbers, numbers)
    with pytest.raises(Arc2LakeError, match=r"rounded to 21600 s.*in full$"):
        correct_light_curve(np.ones(time.size), time=np.float32(time + 2457000), cadence=numbers, mission="TESS")


@pytest.mark.filterwarnings("ignore:the times are rounded")
@pytest.mark.parametrize("digits", [2, 3])
def test_times_with_few_digits_need_only_the_numbers(digits):
    numbers, time = rows_of(120, 1325.3)
    with pytest.raises(Arc2LakeError, match="or give cadence"):
        cadences.of_one_span(TESS_SPOC, time.round(digits), None)
    assert cadences.of_one_span(TESS_SPOC, time.round(digits), numbers)[1].is_stated


def test_one_repeated_time_neither_spoils_true_numbers_nor_hides_false_ones():
    numbers, time = rows_of(1765.46, 810.0)
    time[100] = time[99]
    assert cadences.of_one_span(KEPLER_LONG, time, numbers)[1].is_stated
    for wrong_time, wrong_numbers in ((time, np.arange(time.size)), (time[::-1], numbers)):
        with pytest.raises(Arc2LakeError, match="in order and each once"):
            cadences.of_one_span(KEPLER_LONG, wrong_time, wrong_numbers)


def test_float32_times_give_the_same_flux_and_still_show_the_mission(star):
    exact, rounded = (
        correct_light_curve(star.flux, time=time, quality=star.quality) for time in (star.time, np.float32(star.time))
    )
    np.testing.assert_array_equal(rounded["flux"], exact["flux"])
    assert exact["n_jumps"] > 0
    as_bjd = correct_light_curve(star.flux, time=np.float32(star.time).astype(float) + 2457000, quality=star.quality)
    np.testing.assert_array_equal(as_bjd["flux"], exact["flux"])


def test_tess_arrays_without_flags_bring_a_warning(star, recwarn):
    correct_light_curve(star.flux, time=star.time, quality=0)
    correct_light_curve(star.flux, time=star.time, settings=Settings(detrend=False, quality_mask="none"))
    assert not recwarn.list
    for quality in (None, np.full(star.flux.size, np.nan)):
        with pytest.warns(UserWarning, match="TESS needs quality"):
            correct_light_curve(star.flux, time=star.time, quality=quality)


def test_ephemerides_for_other_stars_bring_a_warning(star):
    settings = Settings(detrend=False, ephemerides=[Ephemeris("KIC 7", 140, 3, 0.1), Ephemeris(8, 1330, 3, 0.1)])
    with pytest.warns(UserWarning, match="none of the 2 ephemerides is for TIC 7"):
        correct_light_curve(star.flux, time=star.time, quality=star.quality, target=7, settings=settings)


def test_a_sector_that_is_known_to_be_long_brings_no_warning(recwarn):
    import lightkurve

    time = 3933.1 + np.arange(55 * 48) / 48
    flux = np.random.default_rng(0).normal(1000, 1, time.size)
    curve = lightkurve.TessLightCurve(time=time, flux=flux, quality=np.zeros(time.size, int), meta={"SECTOR": 97})
    recwarn.clear()
    assert correct_light_curve(curve)["status"] == 0 and not recwarn.list
    curve.meta["SECTOR"] = 27
    with pytest.warns(UserWarning, match="longer than most sectors"):
        correct_light_curve(curve)


def wrong_objects(path):
    import lightkurve
    from lightkurve.targetpixelfile import TargetPixelFileFactory

    factory = TargetPixelFileFactory(n_cadences=3, n_rows=2, n_cols=2)
    for frame in range(3):
        factory.add_cadence(frame, flux=np.ones((2, 2)), header={"TSTART": 100 + frame, "TSTOP": 101 + frame})
    pixels = factory.get_tpf(hdu0_keywords={"TELESCOP": "Kepler"})
    curve = lightkurve.read(path)[:300]
    return {
        "pixel file cannot be used": [pixels, [pixels], lightkurve.TargetPixelFileCollection([pixels])],
        "download": [lightkurve.SearchResult()],
        "that it was made from": [curve.to_periodogram()],
        "before you fold": [curve.fold(2.0)],
        "Pass its columns": [Table.read(path), pd.DataFrame({"flux": [1.0]}), {"flux": [1.0]}, fits.getdata(path, 1)],
        "lightkurve.read": [path, str(path), fits.HDUList([fits.PrimaryHDU()])],
        "array of numbers or a LightCurve": [iter([1.0]), np.ones(300, complex), curve.time, object()],
    }


def test_an_object_of_the_wrong_type_is_told_what_to_pass(files):
    objects = wrong_objects(files[0])
    for advice, examples in objects.items():
        for wrong in examples:
            with pytest.raises(Arc2LakeError, match=advice):
                correct_light_curve(wrong)
    pixels = objects["pixel file cannot be used"][0]
    for name in ("cbvs", "time", "cadence", "flux_err", "quality", "mask", "crowdsap"):
        for wrong in (pixels, [pixels], [[pixels]]):
            with pytest.raises(Arc2LakeError, match=f"{name} must be .*TargetPixelFile"):
                correct_light_curve(np.ones(300), **{name: wrong})


def as_to_fits_writes(source, destination, rows=slice(None), **changed):
    """The header and columns of lightkurve's `to_fits(flux_column_name="SAP_FLUX")`, which older versions ignore."""
    with fits.open(source) as units:
        old = units[0].header
        table = Table(units[1].data[rows])
    number = old.get("TICID") or old["KEPLERID"]
    kept = ("TELESCOP", "MISSION", "CAMERA", "CCD", "SECTOR", "CHANNEL", "QUARTER", "CAMPAIGN")
    header = fits.Header(
        {"CREATOR": "lightkurve.LightCurve.to_fits()", "OBJECT": str(number), "TARGETID": number}
        | {key: old[key] for key in kept if key in old}
    )
    names = [name for name in ("TIME", "SAP_FLUX", "CADENCENO", "QUALITY", "SAP_QUALITY") if name in table.colnames]
    columns = {name: changed.get(name, lambda same: same)(table[name].data) for name in names}
    table = Table({name: values for name, values in columns.items() if values is not None})
    fits.HDUList([fits.PrimaryHDU(header=header), fits.table_to_hdu(table)]).writeto(destination, overwrite=True)
    return destination


@pytest.mark.parametrize(
    "sky",
    [{"sector": 3}, {"sector": 30, "exptime": 600}, {"quarter": 1}, {"quarter": 1, "exptime": 60}, {"campaign": 5}],
)
def test_what_lightkurves_to_fits_writes_is_read_as_the_original_is(sky, folder):
    arc2lake.simulate(folder, stars=1, **sky)
    original = next(folder.glob("*lc.fits"))
    saved = as_to_fits_writes(original, folder / "star.fits", np.isfinite(fits.getdata(original, 1)["TIME"]))
    one, other = (contents.read(path.read_bytes()) for path in (original, saved))
    assert (other.span, other.target, other.channel) == (one.span, one.target, one.channel) and not other.lacks_flags
    flux, again = (curve.arrays["sap_flux"] for curve in (one, other))
    np.testing.assert_array_equal(again[np.isfinite(again)], flux[np.isfinite(flux)])


def test_a_flux_column_is_not_taken_for_sap_and_the_error_says_how_to_save_it(curves, folder, new, on):
    import lightkurve

    curve = lightkurve.read(curves[0])
    curve["centroid_col"] = curve["centroid_row"] = np.zeros(len(curve))  # which lightkurve 2.5 insists on
    curve.to_fits(folder / "star.fits")
    with pytest.raises(Arc2LakeError, match=r'no SAP column\n.*flux_column_name="SAP_FLUX"'):
        arc2lake.ingest(folder, new, **on)


def test_a_lake_rejects_cadence_numbers_that_are_not_the_missions(curves, folder):
    has_flux = np.isfinite(fits.getdata(curves[0], 1)["SAP_FLUX"])
    renumbered = as_to_fits_writes(curves[0], folder / "a.fits", has_flux, CADENCENO=lambda old: np.arange(old.size))
    with pytest.raises(BadFile, match=r"cadence numbers and its times disagree by \d\.\d+ days"):
        contents.read(renumbered.read_bytes())
    with pytest.raises(BadFile, match="3 cadences apart, as bins are"):
        contents.read(as_to_fits_writes(curves[0], folder / "b.fits", slice(None, None, 3)).read_bytes())
    rounded = as_to_fits_writes(curves[0], folder / "c.fits", TIME=np.float32)
    assert contents.read(rounded.read_bytes()).span.node == SECTOR


def test_a_normalised_curve_that_names_no_pipeline_is_not_taken_for_spocs(folder):
    arc2lake.simulate(folder, stars=1, sector=2, author="QLP")
    saved = as_to_fits_writes(next(folder.glob("*llc.fits")), folder / "star.fits")
    with pytest.raises(BadFile, match='AUTHOR="QLP"'):
        contents.read(saved.read_bytes())
    fits.setval(saved, "AUTHOR", value="QLP")
    assert contents.read(saved.read_bytes()).span.node == "s0002-1800s-qlp"


def test_a_file_without_flags_is_named(curves, folder, new, on):
    bare = as_to_fits_writes(curves[0], folder / "bare.fits", QUALITY=lambda _: None)
    summary = arc2lake.ingest([bare, curves[1]], new, **on)
    assert summary.added == 2 and f"whose bad cadences stay in the fits: 1 ({bare})." in str(summary)


@pytest.mark.parametrize(("value", "is_valid"), [(1, True), (True, True), (0, False), (False, False), ("F", False)])
def test_vectors_that_the_mission_marks_as_invalid_are_not_used(sector, curves, folder, value, is_valid):
    path = edited(
        min(sector.glob("*cbv.fits")), folder / "v.fits", lambda units: units[1].header.update(CBVVALID=value)
    )
    if is_valid:
        assert contents.read(path.read_bytes()).channels
        return
    with pytest.raises(BadFile, match="CBVVALID marks as invalid"):
        contents.read(path.read_bytes())
    rows = fits.getdata(curves[0], 1)
    with pytest.raises(Arc2LakeError, match="marked these CBVs as invalid"):
        correct_light_curve(rows["SAP_FLUX"], Table.read(path, 1), time=rows["TIME"], quality=rows["QUALITY"])


@pytest.mark.filterwarnings("ignore:Ignoring .* rows with NaN times")
@pytest.mark.parametrize(
    ("sky", "form"),
    [
        ({"quarter": 0}, "kepler.fits"),
        ({"sector": 2, "exptime": 1800}, "tess.fits"),
        pytest.param({"sector": 2, "author": "QLP"}, "tess.fits", marks=pytest.mark.slow),
        pytest.param({"campaign": 5}, "kepler.fits", marks=pytest.mark.slow),
    ],
)
def test_astropy_reads_an_export_as_a_time_series(sky, form, folder, new, tmp_path, on):
    arc2lake.simulate(folder, stars=1, **sky)
    arc2lake.run(folder, new, settings=JUMPS_ONLY, **on)
    [exported] = arc2lake.export(new, out=tmp_path / "out")
    series = TimeSeries.read(exported, format=form)
    stored = group(new, "raw", next(new.glob("[qsc]0*/raw")).parent.name)["time"].values[0]
    zero = 2457000 if form == "tess.fits" else 2454833
    np.testing.assert_allclose(series.time.tdb.jd - zero, stored[np.isfinite(stored)], rtol=0, atol=1e-8)
