"""Curves from pixels in a lake."""

import gzip
import shutil

import lightkurve
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.archive.tables import read_targets_and_positions
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import row_table
from arc2lake.lake.store import Lake
from arc2lake.missions import span_at
from arc2lake.missions.catalog import number_at
from arc2lake.missions.products.pixels import K2_PIXELS, KEPLER_PIXELS, TESS_PIXELS
from arc2lake.pipeline.ingest import raw
from tests.helpers import assert_same_lake, edited, group
from tests.joining.scoring import error, relative_error

pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")


@pytest.mark.parametrize("made", ["kepler_pixels", "k2_pixels", "tess_pixels"])
def test_each_mission_is_corrected_with_its_own_vectors(made, request, new, on):
    made = request.getfixturevalue(made)
    assert arc2lake.run(made.sky, new, settings=Settings(prior="ensemble"), **on).corrected == len(made.targets)
    stars = arc2lake.open_stars(new, made.targets).values()
    assert all(star.attrs["author"] == "pixels" and star["pdcsap_flux"].isnull().all() for star in stars)
    ours = [error(star, made.truth) for star in stars]
    before = [error(star.assign(flux=star["sap_flux"] + 0 * star["flux"]), made.truth) for star in stars]
    assert np.median(np.divide(ours, before)) < 0.2


def test_the_missions_aperture_gives_its_flux_and_another_replaces_it(kepler_pixels, new, on):
    assert arc2lake.ingest(kepler_pixels.files, new, aperture="mission", **on).added == 3
    star = group(new, "raw", "q01-pixels").isel(target=0)
    with fits.open(kepler_pixels.files[0]) as units:
        assert_allclose(star["sap_flux"], units[1].data["FLUX"][:, units[2].data == 3].sum(axis=1), rtol=1e-6)
        assert star["crowdsap"] == units[1].header["CROWDSAP"]
    assert arc2lake.ingest(kepler_pixels.files, new, aperture="mission", **on).unchanged == 3
    assert arc2lake.ingest(kepler_pixels.files, new, **on).replaced == 3
    assert group(new, "raw", "q01-pixels")["crowdsap"].isnull().all()
    with pytest.raises(Arc2LakeError, match="aperture must be 'best' or 'mission'"):
        arc2lake.ingest(kepler_pixels.files, new, aperture="large", **on)


def test_author_chooses_between_a_stars_two_curves(kepler_pixels, folder, new, on):
    arc2lake.simulate(folder, stars=2, quarter=1)
    assert arc2lake.run([folder, *kepler_pixels.files], new, **on).corrected == 5
    first, _, third = kepler_pixels.targets
    with pytest.warns(UserWarning, match="another pipeline's curves are used: Q1 from pixels"):
        assert arc2lake.open_star(new, first)["pdcsap_flux"].count() > 0
    assert arc2lake.open_star(new, first, author="Kepler")["pdcsap_flux"].count() > 0
    assert arc2lake.open_star(new, first, author="pixels").attrs["author"] == "pixels"
    assert arc2lake.open_star(new, third).attrs["author"] == "pixels"
    assert [arc2lake.open_quarter(new, author=one).sizes["target"] for one in ("kepler", "pixels")] == [2, 3]
    assert arc2lake.list_stars(new)["author"].value_counts().to_dict() == {"pixels": 3, "Kepler": 2}


def test_an_author_of_one_mission_says_nothing_of_another():
    chosen = Selection(quarters=[1], sectors=[1], authors=["SPOC"])
    nodes = "q01", "q01-pixels", "s0001-120s", "s0001-120s-pixels"
    assert [chosen.has_quarter(span_at(node)) for node in nodes] == [True, True, True, False]


def test_cutouts_are_joined_across_their_sectors(cutouts):
    joined, stitched = (
        arc2lake.open_stars(cutouts.lake, cutouts.targets, joined=one).values() for one in (True, False)
    )
    assert all(np.unique(star["sector"]).size == 4 for star in joined)
    ours, theirs = (np.median([relative_error(star, cutouts.truth) for star in stars]) for stars in (joined, stitched))
    assert ours < 0.75 * theirs


def test_a_cutout_is_known_by_its_position_until_a_list_names_it(cutouts, tmp_path, new, cli):
    target = cutouts.targets[0]
    ra, dec = cutouts.positions[target]
    files = [path for path in cutouts.files if f"{ra:.6f}" in path.name][:2]
    assert cli("run", *files, "--lake", new, "--cbv", "none").exit_code == 0
    assert arc2lake.list_stars(new)["target"].tolist() == [number := number_at(ra, dec)] * 2
    for path in (*arc2lake.export(new, out=tmp_path), *arc2lake.export(new, out=tmp_path, joined=True)):
        assert f"/position{number}-" in path and "TICID" not in fits.getheader(path)
    (table := tmp_path / "stars.csv").write_text(
        f"TIC ID,RA (deg),Dec (deg)\n7,{ra},{dec + 0.003}\n{target},{ra},{dec}\n8,,\n"
    )
    assert "2 added" in cli("ingest", *files, "--lake", new, "--targets", table).output
    assert set(arc2lake.list_stars(new)["target"]) == {target, number}
    assert "2 already there" in cli("ingest", *files, "--lake", new, "--targets", table).output
    table.write_text(f"tic,ra,dec\n9,{ra},{dec}\n")
    assert "2 added" in cli("ingest", *files, "--lake", new, "--targets", table).output


def test_only_a_near_star_names_a_cutout():
    chosen = Selection(targets={5: (0.001, 60.0), "TIC 6": (10.0, 0.0), 7: "no position", "KIC 8": (20.0, 0.0)})
    assert chosen.targets == {5, 6, 7, 8}
    places = (359.998, 60.0), (10.0, 0.003), (10.0, 0.005), (20.0, 0.0)
    numbers = [number_at(*place) for place in places]
    assert list(map(chosen.name_for, numbers)) == [5, 6, *numbers[2:]]


def test_the_other_commands_take_pixels(cutouts, tmp_path, on):
    lake = shutil.copytree(cutouts.lake, tmp_path / "lake.zarr")
    figure = arc2lake.plot(lake, cutouts.targets[0])
    assert sum(bool(axes.images) for axes in figure.axes) == 4
    arc2lake.report(lake, out=tmp_path / "report.html")
    assert "corrected for crowding only" in (tmp_path / "report.html").read_text()
    assert (
        arc2lake.inject(lake, "transits", trials=2, select=Selection(sectors=[1]), **on)["recovered_share"].min() > 0.9
    )
    (path,) = arc2lake.export(lake, out=tmp_path, select=Selection(sectors=[1], targets=cutouts.targets[:1]))
    assert np.isfinite(lightkurve.read(path).flux).any()
    arc2lake.ingest(path, again := tmp_path / "again.zarr", **on)
    assert arc2lake.list_stars(again)["author"].tolist() == ["pixels"]


def test_sources_are_verified_and_a_lost_row_table_is_rebuilt(kepler_pixels, folder, new, on):
    first, second = (shutil.copy(path, folder) for path in kepler_pixels.files[:2])
    arc2lake.ingest(folder, new, **on)
    cubes = Group(Lake.open(new), span_at("q01-pixels"), RAW)
    stamps = [row.stamp for row in row_table.load(cubes).rows]
    (new / "q01-pixels/raw" / row_table.KEY).unlink()
    assert arc2lake.verify(new, repair=True, sources=True, **on) == []
    assert [row.stamp for row in row_table.load(cubes).rows] == stamps
    edited(first, second, lambda units: None)
    assert arc2lake.verify(new, sources=True, **on) == [f"the source {second} differs from its row in the lake"]


@pytest.mark.parametrize("aperture", ["best", "mission"])
def test_an_interrupted_ingest_goes_on_with_the_aperture_that_is_asked_for(
    kepler_pixels, aperture, tmp_path, new, on, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(raw, "commit", lambda *_: 1 / 0)
        arc2lake.ingest(kepler_pixels.files, new, **on)
    for lake in (new, tmp_path / "whole.zarr"):
        arc2lake.ingest(kepler_pixels.files, lake, aperture=aperture, **on)
    assert_same_lake(new, lake, ["raw"], "q01-pixels")
    assert not list((new / "_ledger/staging").iterdir())


def test_a_doubt_about_the_pixels_makes_the_star_suspect(k2_pixels, folder, new, on):
    edited(k2_pixels.files[0], folder / "a.fits", lambda units: units[2].header.update(CRPIX2=900.0))
    arc2lake.run(folder, new, **on)
    with pytest.warns(UserWarning, match="no star stands out at the target's position; look at its image"):
        arc2lake.open_star(new, k2_pixels.targets[0])


def test_mast_fetches_pixels_from_a_mirror(kepler_pixels, k2_pixels, tess_pixels, tmp_path, new, cli, monkeypatch):
    monkeypatch.setenv("ARC2LAKE_MAST_URL", str(tmp_path / "kepler/public/lightcurves"))
    homes = {
        kepler_pixels.files[0]: "kepler/public/target_pixel_files/9000/900000001/{}.gz",
        k2_pixels.files[0]: "k2/public/target_pixel_files/c5/800000000/00000/{}.gz",
        tess_pixels.files[0]: "tess/public/tid/s0001/0000/0900/0000/0001/{}",
    }
    for path, home in homes.items():
        (copy := tmp_path / home.format(path.name)).parent.mkdir(parents=True)
        copy.write_bytes(gzip.compress(path.read_bytes(), 1) if home.endswith("gz") else path.read_bytes())
    copy.with_name(copy.name.replace("_tp", "_lc")).write_text("not to be fetched")
    flags = "run", "mast", "--pixels", "--quarters", 1, "--campaigns", 5, "--sectors", 1, "--no-detrend", "--lake"
    targets = "KIC900000001,EPIC800000001,TIC90000000001"
    for lake, more in ((new, ["--targets", targets]), (tmp_path / "listed.zarr", [])):
        assert cli(*flags, lake, *more).exit_code == 0
        assert {span.product for span in Lake.open(lake).spans()} == {KEPLER_PIXELS, K2_PIXELS, TESS_PIXELS}
    assert cli(*flags, new, "--authors", "QLP").exit_code == 2


def test_the_lake_keeps_each_stars_image_and_aperture(cutouts):
    sector = arc2lake.open_sector(cutouts.lake, 1).load()
    for target in cutouts.targets:
        own = (sector["pixel_target"] == target) & sector["pixel_summed"]
        assert float(sector["pixel_flux"][own].sum() / sector["sap_flux"].sel(target=target).median()) == pytest.approx(
            1, abs=0.05
        )
    assert_array_equal(sector["aperture"], 1)


@pytest.mark.parametrize(
    "place", ["68.96,-0.5", "04:35:50.4,-00:30:00", "04 35 50.4,-00 30 00", "4h35m50.4s,-0d30m00s"]
)
def test_a_list_gives_positions_in_degrees_or_in_three_parts(place, tmp_path):
    (table := tmp_path / "stars.csv").write_text(f"TIC ID,RA,Dec\n38846515,{place}\n284073126,,\n")
    targets, positions = read_targets_and_positions(table)
    assert len(targets) == 2 and positions == {targets[0]: pytest.approx((68.96, -0.5))}


def test_targets_without_positions_are_told_how_to_name_a_cutout(cutouts, new, on):
    with pytest.raises(Arc2LakeError, match="A cutout names no star"):
        arc2lake.ingest(cutouts.files[0], new, select=Selection(targets=cutouts.targets), **on)
