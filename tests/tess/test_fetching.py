"""Only the files that a selection needs are fetched, from wherever the archive keeps them."""

import gzip
import shutil
import tarfile

import numpy as np
import pytest

import arc2lake
from arc2lake import Selection
from tests.helpers import SECTOR, edited, group
from tests.servers import web_server

STAR = 90000000001


def names(requests):
    return sorted({path.rsplit("/", 1)[-1] for path in requests})


def test_a_script_fetches_only_the_chosen_stars(sector, curves, files, sky, folder, new, on):
    with web_server(sector) as (tess, fetched), web_server(sky) as (kepler, also_fetched):
        urls = [f"{tess}/{path.name}" for path in curves] + [f"{kepler}/{path.name}" for path in files]
        (folder / "all.sh").write_text("".join(f"curl -C - -L -o x {url}\n" for url in urls))
        summary = arc2lake.ingest(folder / "all.sh", new, select=Selection(targets=[STAR, "KIC 900000002", 5]), **on)
        assert (names(fetched), names(also_fetched)) == ([curves[0].name], [files[1].name])
        assert (summary.added, summary.unselected) == (2, 72) and "in no source: 1 (" in str(summary)
        assert arc2lake.ingest(folder / "all.sh", new, select=Selection(sectors=[27]), **on).added == 23
        assert names(also_fetched) == [files[1].name]


@pytest.fixture
def archive(sector, curves, folder, monkeypatch):
    """A mirror with two stars on different CCDs. Returns where TESS-SPOC's vectors go, and the web's requests."""
    for path in (curves[0], curves[-1]):
        digits = path.name.split("_")[4][:16]
        place = (
            folder / "bucket/mast/hlsp/tess-spoc/s0027/target" / "/".join(digits[at : at + 4] for at in (0, 4, 8, 12))
        )
        place.mkdir(parents=True)
        shutil.copy(path, place)
    (vectors := folder / "web/hlsps/tess-spoc/s0027").mkdir(parents=True)
    with web_server(folder / "web", listings=False) as (url, fetched):
        monkeypatch.setenv("ARC2LAKE_MAST_TESS_URL", str(folder / "bucket"))
        monkeypatch.setenv("ARC2LAKE_MAST_CBV_URL", f"{url}/missions/kepler/cbv")
        yield vectors, fetched


def from_mast(lake, on, *targets):
    return arc2lake.ingest("mast", lake, select=Selection(sectors=[27], exptimes=[600], targets=targets), **on)


def test_only_the_vectors_of_the_targets_ccds_are_fetched(archive, sector, new, on):
    place, fetched = archive
    (place / "cbv").mkdir()
    for path in sector.glob("*cbv.fits"):
        (place / "cbv" / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    assert from_mast(new, on, STAR, 5).ok and group(new, "cbv", SECTOR)["channel"].values.tolist() == [3]
    assert [name for name in names(fetched) if "cbv" in name] == [
        "hlsp_tess-spoc_tess_phot_1-3-s0027_tess_v1_cbv.fits.gz"
    ]
    assert from_mast(new, on, STAR, STAR + 23).ok and group(new, "cbv", SECTOR)["channel"].values.tolist() == [3, 14]


def test_the_vectors_may_be_in_a_tarball_or_nowhere(archive, sector, new, on):
    with pytest.warns(UserWarning, match="found no CBVs for sector 27 at 600 s under http"):
        from_mast(new, on, STAR)
    with tarfile.open(archive[0] / "hlsp_tess-spoc_tess_ffi_s0027_tess_v01_cbv-bulk-dl.tar.gz", "w:gz") as tarball:
        for path in sector.glob("*cbv.fits"):
            tarball.add(path, f"cbv/{path.name}")
    assert from_mast(new, on, STAR).ok and group(new, "cbv", SECTOR)["channel"].values.tolist() == [3, 14]


@pytest.mark.parametrize("together", [True, False])
def test_vectors_for_part_of_a_long_sector_do_not_replace_those_for_all_of_it(sector, folder, new, on, together):
    def later_but_cut(units):
        units[0].header["DATA_REL"] += 1
        for unit in units[1:]:
            unit.data = unit.data[: int(0.7 * len(unit.data))]

    whole = min(sector.glob("*cbv.fits"))
    cut = edited(whole, folder / "cut.fits", later_but_cut)
    for sources in [[whole, cut]] if together else [whole, cut]:
        arc2lake.ingest(sources, new, **on)
    shown = group(new, "cbv", SECTOR)
    assert shown.attrs["inputs"] == [str(whole)] and np.isfinite(shown["vectors"][0, 0, -1])


def test_a_script_of_vectors_is_fetched_only_for_the_targets_ccds(sector, curves, folder, new, on):
    with web_server(sector) as (url, fetched):
        script = folder / "cbv.sh"
        script.write_text("".join(f"curl -O {url}/{path.name}\n" for path in sector.glob("*cbv.fits")))
        assert arc2lake.run(curves, new, cbv=script, select=Selection(targets=[STAR]), **on).ok
    assert names(fetched) == ["hlsp_tess-spoc_tess_phot_1-3-s0027_tess_v1_cbv.fits"]


def test_a_star_that_the_bucket_lacks_comes_from_the_archives_own_host(archive, folder, new, on):
    shutil.move(folder / "bucket/mast/hlsp/tess-spoc/s0027/target", archive[0])
    with pytest.warns(UserWarning, match="found no CBVs"):
        assert from_mast(new, on, STAR, 5).added == 1
