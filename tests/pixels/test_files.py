"""Reading pixel files, sound and damaged."""

import gzip
import io
import tarfile
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import arc2lake
from arc2lake import Settings
from arc2lake.archive import pixels
from arc2lake.archive.reading import Rejected, _read_pixels, read_sources
from arc2lake.archive.sources import Source
from arc2lake.bridge import photometry
from arc2lake.codes import Aperture, Status
from arc2lake.missions import tess
from arc2lake.missions.catalog import number_at, position_at
from arc2lake.science.numerics.sphere import light_time
from tests.helpers import edited


def content_of(path):
    return [content for *_, content in read_sources([Source(str(path))], {})][-1]


@pytest.mark.parametrize("packing", ["plain", "gzip", "tar"])
def test_the_pieces_make_up_what_astropy_reads(k2_pixels, packing, tmp_path, monkeypatch):
    monkeypatch.setattr(pixels, "PIECE_BYTES", 100_003)
    path = k2_pixels.files[0]
    if packing != "plain":
        (path := tmp_path / "one.fits.gz").write_bytes(gzip.compress(k2_pixels.files[0].read_bytes(), 1))
    if packing == "tar":
        with tarfile.open(path := tmp_path / "all.tar", "w") as archive:
            archive.add(tmp_path / "one.fits.gz", "one.fits.gz")
    ours = content_of(path)
    with fits.open(k2_pixels.files[0]) as theirs:
        for name, values in ours.columns.items():
            assert_array_equal(values, theirs[1].data[name])
        assert_array_equal(ours.aperture, theirs[2].data)
        assert_allclose(ours.place, [theirs[2].header[f"CRPIX{axis}"] - 1 for axis in (2, 1)], atol=1e-6)


def test_the_target_is_placed_by_its_position_and_not_by_the_reference_pixel(k2_pixels, tmp_path):
    north = edited(
        k2_pixels.files[0],
        tmp_path / "a.fits",
        lambda units: units[2].header.update(CRVAL2=units[0].header["DEC_OBJ"] - 2 * units[2].header["CDELT2"]),
    )
    assert_allclose(content_of(north).place, np.add(content_of(k2_pixels.files[0]).place, (2, 0)), atol=1e-3)


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda file: file[: len(file) // 2], "truncated"),
        (lambda file: file[:-2880], "truncated"),
        (lambda file: file[:-5760], "no aperture image"),
        (lambda file: gzip.compress(file, 1)[:-100], "truncated"),
        (lambda file: gzip.compress(file, 1)[:-8] + bytes(8), "damaged"),
    ],
)
def test_a_damaged_file_is_rejected_with_its_cause(kepler_pixels, damage, cause, tmp_path):
    (path := tmp_path / "star.fits").write_bytes(damage(kepler_pixels.files[0].read_bytes()))
    assert cause in content_of(path).cause


def test_too_large_a_file_is_refused_from_its_header(kepler_pixels, folder, new, on):
    file = kepler_pixels.files[0].read_bytes()
    rows = fits.getval(kepler_pixels.files[0], "NAXIS2", 1)
    (folder / "huge.fits").write_bytes(file.replace(b"NAXIS2  = %20d" % rows, b"NAXIS2  = %20d" % 400_000, 1)[:50_000])
    summary = arc2lake.ingest([folder, kepler_pixels.files[1]], new, **on)
    assert "beyond the limit of 40,000,000" in summary.rejected[str(folder / "huge.fits")] and summary.added == 1


def test_the_memory_is_under_four_times_that_of_the_fluxes_and_their_errors(tess_pixels):
    """Those are two fifths of a real file, so one of 280 MB needs under 450 MB."""
    photometry.light_curve(photometry.Placed.of(content_of(tess_pixels.files[0])), Aperture.BEST)
    tracemalloc.start()
    file = content_of(tess_pixels.files[0])
    photometry.light_curve(photometry.Placed.of(file), Aperture.BEST)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 2 * file.columns["FLUX"].nbytes


def test_a_stamp_of_nothing_gets_a_status_and_one_with_no_aperture_a_message(k2_pixels, folder, new, on):
    edited(k2_pixels.files[0], folder / "blank.fits", lambda units: units[1].data["FLUX"].fill(np.nan))
    edited(k2_pixels.files[1], folder / "unchosen.fits", lambda units: units[2].data.fill(1))
    arc2lake.run(folder, new, settings=Settings(cbvs=False), **on)
    assert arc2lake.open_campaign(new)["status"].values.tolist() == [Status.ALL_NAN, Status.OK]
    summary = arc2lake.ingest(folder, new, aperture="mission", **on)
    assert "the mission chose no aperture" in summary.rejected[str(folder / "unchosen.fits")]


def test_short_cadence_is_skipped(kepler_pixels, tmp_path):
    short = edited(
        kepler_pixels.files[0], tmp_path / "a.fits", lambda units: units[0].header.update(OBSMODE="short cadence")
    )
    assert content_of(short).kind == "short-cadence pixel file"


def test_a_cutout_gets_cadence_numbers_across_its_gap_and_the_stars_own_times(cutouts, tmp_path):
    def round_times(units):
        units[1].data["TIME"] = units[1].data["TIME"].astype("float32")

    placed = photometry.Placed.of(content_of(edited(cutouts.files[0], tmp_path / "a.fits", round_times)))
    at_spacecraft = cutouts.truth["time"].sel(cadence=placed.cadence).values
    position = (fits.getval(cutouts.files[0], key) for key in ("RA_OBJ", "DEC_OBJ"))
    assert np.diff(placed.cadence).max() > 40
    assert_allclose(placed.time, at_spacecraft + light_time(2457000 + at_spacecraft, *position), rtol=0, atol=1 / 86400)


def test_a_cutout_with_no_sector_is_rejected(cutouts, folder, new, on):
    edited(cutouts.files[0], folder / "old.fits", lambda units: units[0].header.update(SECTOR=""))
    summary = arc2lake.ingest([folder, cutouts.files[1]], new, **on)
    assert summary.rejected == {str(folder / "old.fits"): "it names no SECTOR"}


@pytest.mark.parametrize("position", [(0.0, -90.0), (359.9999, 90.0), (65.4892052, 28.4432098), (180.0004, -0.0004)])
def test_a_number_from_a_position_is_no_tic_number_and_gives_the_position_back(position):
    number = number_at(*position)
    ra, dec = position_at(number)
    assert 10**12 <= number < 2 * 10**12 and tess.TIC.star_name(number) == f"Position {number}"
    assert abs((ra - position[0] + 180) % 360 - 180) <= 5e-4 and abs(dec - position[1]) <= 5e-4


def test_bytes_that_are_changed_at_random_never_raise(kepler_pixels):
    file = kepler_pixels.files[0].read_bytes()
    rng = np.random.default_rng(0)
    outcomes = set()
    for at in [*rng.integers(0, 8640, 150), *(len(file) - rng.integers(2880, 5760, 50))]:
        changed = file[:at] + bytes([rng.choice(list(b"019 -E"))]) + file[at + 1 :]
        outcomes.add(type(_read_pixels(changed, io.BytesIO(changed))))
    assert {pixels.PixelFile, Rejected} <= outcomes
