"""Damaged lakes: `verify` names the damage, no reader returns other numbers, and repair gives the same bits."""

import json
import os
import random
import shutil

import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, Settings
from arc2lake.lake import legacy, vectors
from tests.helpers import SECTOR, assert_same_lake, damage_seed, group
from tests.lake.damage import Workbench


@pytest.mark.parametrize("where", ["disk", "s3"] if os.environ.get("ARC2LAKE_ALL_DAMAGE") else ["disk"])
@pytest.mark.slow
def test_each_kind_of_object_in_each_way(where, tmp_path, threads, request):
    s3 = request.getfixturevalue("s3") if where == "s3" else None
    bench = Workbench(tmp_path, s3.place() if s3 else str(tmp_path / "lake"), s3.options if s3 else {}, threads)
    cases = bench.cases()
    failures = []
    if not os.environ.get("ARC2LAKE_ALL_DAMAGE"):
        cases = random.Random(damage_seed()).sample(cases, 8)
    for key, way, content in cases:
        try:
            bench.survive(key, content)
        except Exception as error:
            failures.append(f"{key} {way}: {error!r:.300}")
            print(failures[-1], flush=True)
        bench.restore()
    print(f"{len(cases) - len(failures)} of {len(cases)} cases survived on {where}")
    assert not failures, f"to get the same cases again, set ARC2LAKE_DAMAGE_SEED={damage_seed()}"


def test_every_damage_is_reported_in_one_pass_and_no_good_object_is_removed(own_lake, lake, sky, cli):
    keys = ["q01/arc2/flux/c/3/0", "q01/arc2/cdpp/zarr.json", "q01/cbv/_ledger/channels.json", "q01/raw/time/c/1/0"]
    for key in keys:
        (own_lake / key).unlink()
    (own_lake / "zarr.json").write_text("")
    (own_lake / "q01/notes.txt").write_text("mine")
    before = set(own_lake.rglob("*"))
    done = cli("verify", own_lake)
    assert done.exit_code == 1 and all(key in done.stdout for key in keys) and "\nzarr.json is damaged" in done.stdout
    done = cli("verify", own_lake, "--repair")
    assert done.stdout.startswith("q01/raw/time/c/1/0 is missing\nThese need") and before <= set(own_lake.rglob("*"))
    assert cli("run", sky, "--lake", own_lake).exit_code == 0 and cli("verify", own_lake).exit_code == 0
    assert_same_lake(own_lake, lake)


def test_a_deleted_raw_group(own_lake, on):
    shutil.rmtree(own_lake / "q01/raw")
    assert "q01/raw is missing" in arc2lake.verify(own_lake, **on)
    with pytest.raises(Arc2LakeError, match=r"q01/raw/zarr\.json is damaged"):
        arc2lake.open_quarter(own_lake)


def test_a_swapped_raw_shard_is_never_corrected(own_lake, on):
    shutil.copy(own_lake / "q01/raw/sap_flux/c/0/0", own_lake / "q01/raw/sap_flux/c/1/0")
    with pytest.raises(Arc2LakeError, match=r"c/1/0 is damaged: KIC \d+ is not as it was ingested"):
        arc2lake.correct(own_lake, name="other", **on)


@pytest.mark.parametrize("fixture", ["own_lake", "released"])
def test_a_reader_never_mixes_a_run_with_its_replacement(fixture, on, request):
    lake = request.getfixturevalue(fixture)
    opened = arc2lake.open_quarter(lake, 1)
    arc2lake.correct(lake, settings=Settings(n_cbv=7), overwrite=True, **on)
    for name in ("flux", "cdpp"):
        with pytest.raises(Arc2LakeError, match="changed while it was being read"):
            opened[name].load()


def test_a_lake_of_the_first_release_is_checked_and_mended_as_far_as_it_can_be(released, on):
    sound = group(released, quarter=0)
    for key in ("zarr.json", "q00/raw/quality/zarr.json"):
        (released / key).write_text("")
    assert len(arc2lake.verify(released, **on)) == 2 and arc2lake.verify(released, repair=True, **on) == []
    (released / "q00/arc2/zarr.json").write_text("")
    assert arc2lake.verify(released, repair=True, **on) == []
    xr.testing.assert_identical(group(released, quarter=0), sound)
    (released / "q00/arc2/flux/c/0/0").unlink()
    with pytest.raises(Arc2LakeError, match="flux/c/0/0 is damaged: it is missing"):
        arc2lake.open_star(released, 900000001).load()
    assert arc2lake.verify(released, repair=True, **on) == ["q00/arc2/flux/c/0/0 is missing"]


def test_a_released_group_with_another_groups_manifest(third_release, on):
    shutil.copy(third_release / "q01/raw/_ledger/manifest.jsonl", third_release / "q00/raw/_ledger")
    assert arc2lake.verify(third_release, **on) == ["q00/raw/_ledger/manifest.jsonl is damaged: it belongs elsewhere"]
    assert arc2lake.verify(third_release, repair=True, **on) == []


def test_vectors_with_no_sound_copy_give_way_to_another_file(own_lake, tmp_path, on):
    arc2lake.simulate(tmp_path / "other", stars=1, quarter=1, channels=group(own_lake, "cbv")["channel"].values, seed=5)
    other = next((tmp_path / "other").glob("*cbv.fits"))
    for path in [*(own_lake / vectors.KEPT).iterdir(), *(own_lake / "q01/cbv/vectors/c").rglob("*")]:
        if path.is_file():
            path.write_bytes(b"damaged")
    arc2lake.ingest(other, own_lake, **on)
    arc2lake.ingest(other, tmp_path / "fresh", **on)
    xr.testing.assert_equal(group(own_lake, "cbv"), group(tmp_path / "fresh", "cbv"))


def test_the_first_releases_list_of_vectors_is_mended(released, on):
    sound = group(released, quarter=0)
    first = released / "q00/cbv" / legacy.FIRST_VECTORS
    (released / "q00/cbv/vectors/c/0/0/0").unlink()  # so that the ingest publishes the group anew
    arc2lake.ingest(released.parent / "sky", released, **on)
    first.write_bytes(first.read_bytes()[:-9])
    assert arc2lake.verify(released, **on) and arc2lake.verify(released, repair=True, **on) == []
    assert arc2lake.correct(released, select=arc2lake.Selection(quarters=[0]), **on).corrected == 0
    xr.testing.assert_equal(group(released, quarter=0), sound)


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_a_users_own_groups_stay_in_the_metadata(own_lake, on):
    mine = xr.Dataset({"period": ("target", [1.5, 2.5])})
    for path in ("mine/deep", "q01/periods"):
        mine.to_zarr(own_lake, group=path, mode="a")
    assert arc2lake.verify(own_lake, **on) == []
    arc2lake.correct(own_lake, name="other", **on)
    listed = json.loads((own_lake / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
    assert {"mine/deep/period", "q01/periods/period", "q01/other/flux"} <= set(listed)
    xr.testing.assert_equal(xr.open_datatree(own_lake, engine="zarr")["mine/deep"].to_dataset().load(), mine)


@pytest.mark.parametrize(
    "damage",
    [
        {"channels.json": b"[[5]]"},
        {"channels.json": None},
        {"manifest.jsonl": b"junk"},
        {"zarr.json": b""},
        {"channels.json": b"junk", "manifest.jsonl": None},
        {"channels.json": None, "manifest.jsonl": None, "zarr.json": None},
    ],
)
def test_running_again_mends_the_ledger_of_the_vectors(own_lake, lake, sky, on, damage):
    for name, content in damage.items():
        path = own_lake / "q01/cbv/_ledger" / name
        path.unlink() if content is None else path.write_bytes(content)
    assert arc2lake.verify(own_lake, **on)
    assert arc2lake.run(sky, own_lake, **on).corrected == 0 and arc2lake.verify(own_lake, **on) == []
    assert_same_lake(own_lake, lake)


def test_mending_that_ledger_keeps_the_vectors_of_other_files(sector, new, on):
    one, other = sorted(sector.glob("*cbv.fits"))
    arc2lake.ingest([one, other], new, **on)
    sound = group(new, "cbv", SECTOR)
    (new / SECTOR / "cbv/_ledger/channels.json").write_text("junk")
    arc2lake.ingest(one, new, **on)
    xr.testing.assert_identical(group(new, "cbv", SECTOR), sound)
    assert sound.sizes["channel"] == 2 and arc2lake.verify(new, **on) == []
