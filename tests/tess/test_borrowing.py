"""Vectors of another cadence length, in a lake and for one light curve."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

import arc2lake
from arc2lake import Arc2LakeError, Selection
from arc2lake.science.cotrend.resampling import Overlay
from arc2lake.science.numerics.sphere import light_time
from tests.helpers import edited, group

LEAD = 7  # two-minute cadences before the first full frame
FIRST_FRAME = 4697
RA, DEC = 320.0, -15.0  # on the ecliptic and at opposition, where light is 8 minutes early


def slow_resampling(vector, covered, first, step, size):
    half = max(1, step) / 2
    means = []
    for middle in first + step * np.arange(size):
        end = np.clip(middle, *np.flatnonzero(covered)[[0, -1]])
        middle = end if half < abs(middle - end) < 4 * half else middle
        overlaps = [max(0, min(middle + half, at + 0.5) - max(middle - half, at - 0.5)) for at in range(vector.size)]
        weights = np.where(np.isnan(vector), 0, overlaps)
        means.append(np.average(np.nan_to_num(vector), weights=weights) if weights.sum() > 1e-3 else np.nan)
    return means


@pytest.mark.parametrize(("step", "size"), [(15, 6), (5 / 3, 40), (1, 70), (1 / 30, 2000)])
@pytest.mark.parametrize("first", [-3.1, 4.3])
def test_resampling_matches_its_oracle(step, size, first):
    rng = np.random.default_rng(size)
    vectors = np.where(rng.random((2, 60)) < 0.2, np.nan, rng.standard_normal((2, 60)))
    covered = np.isfinite(vectors).any(axis=0)
    expected = [slow_resampling(vector, covered, first, step, size) for vector in vectors]
    np.testing.assert_allclose(Overlay(first, step, size).resampled(vectors), expected, atol=1e-9)


def test_light_time_matches_astropy():
    dates = 2458325 + np.arange(0, 400, 37.0)
    earth = get_body_barycentric("earth", Time(dates, format="jd", scale="tdb"), "builtin")
    expected = earth.dot(SkyCoord(RA, DEC, unit="deg").cartesian).to_value(units.lyr) * 365.25
    np.testing.assert_allclose(light_time(dates, RA, DEC), expected, atol=1e-7)
    assert np.isnan(light_time(np.array([np.nan]), RA, DEC))


def in_frames(units_):
    """Thirty-minute means, with cadence numbers of their own."""
    for unit in units_[1:]:
        table = unit.data[LEAD:][: (len(unit.data) - LEAD) // 15 * 15]
        frames = table[::15].copy()
        for name in table.names:
            cells = np.array(table[name]).reshape(-1, 15)
            frames[name] = cells.mean(axis=1) if cells.dtype.kind == "f" else cells.max(axis=1)
        frames["CADENCENO"] = FIRST_FRAME + np.arange(len(frames))
        unit.data = frames
        unit.header["TIMEDEL"] = 1 / 48


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """One bright star and its vectors, at 120 and 1800 s. The first vector is rough, so that timing matters."""
    folder = tmp_path_factory.mktemp("lengths")
    arc2lake.simulate(folder, stars=1, sector=1, rotation=0, transits=0, flares=0, dropouts=0)
    paths = {"vectors": next(folder.glob("*cbv.fits")), "star": next(folder.glob("*lc.fits"))}
    rough = np.random.default_rng(0).standard_normal(len(fits.getdata(paths["star"])))

    def roughened(units_):
        units_[1].data["VECTOR_1"] += 0.01 * rough

    def at_the_barycentre(units_):
        table = units_[1].data
        first = fits.getdata(paths["vectors"])["VECTOR_1"]
        table["SAP_FLUX"] = 1e5 * (1 + 0.3 * first + 3e-4 * np.roll(rough, 5000)) + 0 * table["SAP_FLUX"]
        table["TIME"] += light_time(2457000 + table["TIME"], RA, DEC)
        units_[0].header.update(RA_OBJ=RA, DEC_OBJ=DEC)

    edited(paths["vectors"], paths["vectors"], roughened)
    edited(paths["star"], paths["star"], at_the_barycentre)
    return paths | {
        f"slow {name}": edited(path, folder / f"slow-{name}.fits", in_frames) for name, path in paths.items()
    }


def ppm_between(one, other):
    return 1e6 * float(np.nanmax(abs(np.asarray(one) / np.asarray(other) - 1)))


def corrected(star, vectors, **more):
    table = fits.getdata(star)
    arguments = {"time": table["TIME"], "cadence": table["CADENCENO"], "quality": table["QUALITY"], "mission": "TESS"}
    return arc2lake.correct_light_curve(table["SAP_FLUX"], Table.read(vectors, 1), **arguments | more)["flux"]


@pytest.mark.filterwarnings("error")
def test_finer_vectors_are_averaged_at_the_spacecrafts_time(sky):
    own = corrected(sky["slow star"], sky["slow vectors"])
    assert ppm_between(corrected(sky["slow star"], sky["vectors"], ra=RA, dec=DEC), own) < 20
    with pytest.warns(UserWarning, match="8 minutes off"):
        assert ppm_between(corrected(sky["slow star"], sky["vectors"]), own) > 300


def test_other_cadence_numbers_are_matched_by_time(sky):
    own = corrected(sky["star"], sky["vectors"])
    rows = np.arange(own.size)
    np.testing.assert_array_equal(corrected(sky["star"], sky["vectors"], cadence=rows, ra=RA, dec=DEC), own)


def test_coarser_vectors_are_interpolated_with_a_warning(sky, new, on):
    with pytest.warns(UserWarning, match="1800 s, not of 120 s, so they are interpolated"):
        alone = corrected(sky["star"], sky["slow vectors"], ra=RA, dec=DEC)
    with pytest.warns(UserWarning, match="at 1800 s are interpolated for sector 1 at 120 s"):
        assert arc2lake.run(sky["star"], new, cbv=sky["slow vectors"], **on).ok
    for flux in (alone, group(new, quarter="s0001-120s")["flux"][0]):
        assert (flux / flux.median()).rolling(cadence=360, min_periods=300).mean().std() < 1e-4  # it was 2e-3


def test_a_lake_borrows_until_it_has_its_own(sky, new, on):
    def flux(name="arc2"):
        return group(new, name, "s0001-1800s")["flux"]

    assert arc2lake.run(sky["slow star"], new, cbv=sky["vectors"], select=Selection(exptimes=[1800]), **on).ok
    borrowed = flux()
    assert group(new, quarter="s0001-1800s").attrs["borrowed_vectors"] == {"s0001-120s": [14]}
    assert arc2lake.correct(new, **on).reused == 1 and arc2lake.verify(new, **on) == []
    assert "out of date" in str(arc2lake.ingest(sky["slow vectors"], new, **on))
    assert arc2lake.correct(new, **on).corrected == 1 and ppm_between(flux(), borrowed) < 20
    assert "borrowed_vectors" not in group(new, quarter="s0001-1800s").attrs
    assert arc2lake.run([sky["slow star"], sky["vectors"]], new, **on).reused == 1
    assert "averaged" in str(arc2lake.run(sky["slow star"], new, cbv=sky["vectors"], name="named", **on))
    assert flux("named").equals(borrowed)


def test_vectors_of_other_times_are_refused(sky, folder, new, on):
    def later(units_):
        for unit in units_[1:]:
            unit.data["TIME"] += 60

    wrong = edited(sky["vectors"], folder / "wrong.fits", later)
    with pytest.raises(Arc2LakeError, match=r"wrong\.fits cannot be for sector 1 at 1800 s"):
        arc2lake.run(sky["slow star"], new, cbv=wrong, **on)
    with pytest.raises(Arc2LakeError, match="another quarter, sector"):
        corrected(sky["slow star"], wrong)


def test_a_released_lakes_vectors_are_lent_once_their_file_is_read_again(second_release, folder, on):
    (vectors, *_) = sorted(second_release.parent.glob("sky/**/*tess*cbv.fits"))
    header = fits.getheader(vectors, 1)
    channel = 4 * (header["CAMERA"] - 1) + header["CCD"]
    arc2lake.simulate(folder, stars=1, sector=fits.getval(vectors, "SECTOR"), exptime=200, channels=[channel])
    star = next(folder.glob("*_lc.fits"))
    with pytest.raises(Arc2LakeError, match="ingest it again"):
        arc2lake.run(star, second_release, name="new", **on)
    arc2lake.ingest(vectors, second_release, **on)
    with pytest.warns(UserWarning, match="interpolated"):
        assert arc2lake.run(star, second_release, name="new", **on).corrected == 1
    assert arc2lake.verify(second_release, **on) == []


def test_real_full_frame_vectors_cover_a_two_minute_curve_that_ends_later(tess):
    table = Table.read(next(tess.glob("cbv/*4-1-s0002*")), 1)
    with pytest.warns(UserWarning, match="interpolated"):
        flux = corrected(next(tess.glob("one-star/tess*-s0002-*")), next(tess.glob("cbv/*4-1-s0002*")))
    assert flux.count() > 18000 and flux["time"].max() > table["TIME"][-1] + 1 / 72
