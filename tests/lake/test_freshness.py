"""A result is out of date because its inputs differ, whether or not anything has marked it."""

import itertools
import os
import shutil
from unittest import mock

import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import lease
from arc2lake.lake.store import Lake
from arc2lake.missions import span_at
from arc2lake.pipeline import outdated
from tests.helpers import SECTOR, assert_same_lake, edited, group
from tests.lake.histories import HERE, killing
from tests.servers import web_server

STAR = 900000001


@pytest.fixture(autouse=True)
def nothing_is_marked(monkeypatch):
    monkeypatch.setattr(outdated, "_mark", lambda group: None)


@pytest.fixture
def small(files, cbv, folder, new):
    """A corrected lake of three stars, whose files are in `folder`."""
    arc2lake.run([shutil.copy(path, folder) for path in (*files[:3], cbv)], new, shard_size=2, **HERE)
    return new


def doubled(path):
    return edited(path, path, lambda units: units[1].data["SAP_FLUX"].__imul__(2))


def restore(backup, lake, path):
    shutil.rmtree(lake / path)
    shutil.copytree(backup / path, lake / path)


def assert_out_of_date(lake, path="q01/arc2", star=STAR):
    name = path.split("/")[1]
    for read in (arc2lake.open_metrics, arc2lake.open_events, arc2lake.report):
        with pytest.raises(Arc2LakeError, match="out of date"):
            read(lake, name=name)
    with pytest.raises(Arc2LakeError, match="out of date"):
        arc2lake.open_star(lake, star, name=name)
    facts = arc2lake.status(lake)["groups"][path]
    assert not facts["complete"] and facts["outdated"]
    assert f"{path} is out of date" in arc2lake.verify(lake, **HERE)


def test_added_stars(small, files):
    assert "q01/arc2: it is out of date until" in str(arc2lake.ingest(files[3], small, **HERE))
    assert group(small).attrs["complete"]
    assert_out_of_date(small)
    with web_server(small, listings=False) as (url, _):
        assert_out_of_date(url)
    partial = arc2lake.open_quarter(small, allow_unfinished=True)
    assert partial["status"].values.tolist() == [0, 0, 0, 1] and not partial.attrs["complete"]
    assert arc2lake.correct(small, **HERE).corrected == 1 and arc2lake.verify(small, **HERE) == []


def test_the_digests_go_by_content_and_not_by_history(small, files, folder):
    arc2lake.ingest(doubled(folder / files[0].name), small, **HERE)
    assert_out_of_date(small)
    assert "out of date" not in str(arc2lake.ingest(shutil.copy(files[0], folder), small, **HERE))
    assert arc2lake.open_star(small, STAR)["flux"].count() and arc2lake.verify(small, **HERE) == []


def test_positions_alone(curves, folder, new):
    path = shutil.copy(curves[0], folder)
    for name, pointing in (("with", True), ("without", False)):
        arc2lake.run(path, new, name=name, settings=Settings(cbvs=False, pointing=pointing), **HERE)
    arc2lake.ingest(edited(path, path, lambda units: units[1].data["POS_CORR1"].__imul__(2)), new, **HERE)
    assert_out_of_date(new, f"{SECTOR}/with", 90000000001)
    assert arc2lake.open_sector(new, name="without")["flux"].count()


def test_vectors_that_are_ingested_beside_a_writer(small, cbv, tmp_path):
    later = edited(cbv, tmp_path / "later.fits", lambda units: units[1].data["VECTOR_1"].__imul__(-1))
    with lease.writing(Group(Lake.open(small), span_at("q01"), "arc2")):
        arc2lake.ingest(later, small, **HERE)
    assert_out_of_date(small)
    assert arc2lake.correct(small, **HERE).corrected == 2 and str(later) in group(small).attrs["cbv_files"]


def test_vectors_of_a_channel_that_the_run_lacks_change_nothing(files, cbv, new, tmp_path):
    arc2lake.run(files[0], new, cbv=cbv, **HERE)
    later = edited(cbv, tmp_path / "later.fits", lambda units: units[2].data["VECTOR_1"].__imul__(-1))
    assert "out of date" not in str(arc2lake.ingest(later, new, **HERE))
    assert arc2lake.open_quarter(new)["flux"].count() and str(later) in group(new, "cbv").attrs["inputs"]


@pytest.fixture
def flipped(cbv, tmp_path):
    """Two further files of vectors, which rank with the first."""

    def flip(name):
        return edited(
            cbv, tmp_path / f"{name}.fits", lambda units: [unit.data[name].__imul__(-1) for unit in units[1:]]
        )

    return flip("VECTOR_1"), flip("VECTOR_2")


@pytest.mark.parametrize("lost", ["cbv", "cbv/zarr.json"])
def test_a_lost_group_of_vectors_costs_no_run_its_own(files, cbv, flipped, new, lost):
    arc2lake.ingest([files[0], cbv], new, **HERE)
    given = dict(zip("abc", [cbv, *flipped], strict=True))
    for name, vectors in given.items():
        arc2lake.run(files[0], new, cbv=vectors, name=name, **HERE)
    path = new / "q01" / lost
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    arc2lake.run(files[0], new, cbv=given["c"], name="c", **HERE)
    for name, vectors in given.items():
        assert arc2lake.open_quarter(new, name=name).attrs["cbv_files"] == [str(vectors)]
        assert arc2lake.correct(new, name=name, **HERE).corrected == 0


def test_vectors_that_come_back_displace_those_that_a_run_took_meanwhile(files, cbv, flipped, folder, new):
    arc2lake.ingest([files[0], cbv], new, **HERE)
    arc2lake.run(files[0], new, cbv=flipped[0], **HERE)
    arc2lake.ingest(again := shutil.copy(cbv, folder), new, **HERE)
    assert arc2lake.correct(new, **HERE).corrected == 1 and group(new).attrs["cbv_files"] == [again]


def test_a_run_that_was_killed_before_it_had_attributes_takes_up_new_vectors(files, cbv, flipped, new, monkeypatch):
    arc2lake.ingest([files[0], cbv], new, **HERE)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("arc2lake.pipeline.correct.command._publish", mock.Mock(side_effect=KeyboardInterrupt))
        arc2lake.correct(new, **HERE)
    arc2lake.ingest(flipped[0], new, **HERE)
    arc2lake.correct(new, **HERE)
    assert group(new).attrs["cbv_files"] == [str(flipped[0])]


def test_stars_that_a_killed_ingest_was_adding_are_named_by_export(small, files, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("arc2lake.pipeline.ingest.raw.write_shard", mock.Mock(side_effect=KeyboardInterrupt))
        arc2lake.ingest(files[3], small, **HERE)
    with pytest.warns(UserWarning, match="left out: 1 star that q01/arc2 has yet to correct"):
        assert len(arc2lake.export(small, out=tmp_path / "out")) == 3


def test_short_cadence_that_learned_from_the_long(folder, new):
    arc2lake.simulate(folder / "short", stars=1, quarter=0, exptime=60)
    arc2lake.simulate(folder / "long", stars=3, quarter=0)
    *first, last = sorted(folder.glob("long/*_llc.fits"))
    arc2lake.ingest([folder / "short", *first], new, **HERE)
    arc2lake.correct(new, settings=Settings(prior="ensemble"), select=Selection(exptimes=[60]), **HERE)
    assert "q00-60s/arc2: it learned from the stars of channel 41" in str(arc2lake.ingest(last, new, **HERE))
    assert arc2lake.status(new)["groups"]["q00-60s/arc2"]["outdated_channels"] == [41]


@pytest.mark.parametrize("name", ["arc2", "raw"])
def test_a_group_from_a_backup(small, files, folder, tmp_path, name):
    backup = shutil.copytree(small, tmp_path / "backup")
    arc2lake.run(doubled(folder / files[0].name), small, **HERE)
    restore(backup, small, f"q01/{name}")
    assert_out_of_date(small)
    assert arc2lake.verify(small, repair=True, **HERE) == ["q01/arc2 is out of date"]
    assert arc2lake.correct(small, **HERE).corrected == 1 and arc2lake.verify(small, **HERE) == []


def test_a_bucket_whose_root_has_not_heard_of_a_restore_mixes_nothing(small, files, folder, tmp_path, s3):
    backup = shutil.copytree(small, tmp_path / "backup")
    arc2lake.run(doubled(folder / files[0].name), small, **HERE)
    restore(backup, small, "q01/raw")
    for _ in ("with the index", "without it"):
        s3.fs.put(f"{small}/", place := s3.place(), recursive=True)
        for read in (arc2lake.open_metrics, lambda *lake, **options: arc2lake.open_star(*lake, STAR, **options).load()):
            with pytest.raises(Arc2LakeError, match=r"out of date|changed while"):
                read(place, storage_options=s3.options)
        shutil.rmtree(small / "_ledger/index", ignore_errors=True)


@pytest.mark.parametrize("release", ["released", "second_release", "third_release"])
def test_a_released_run_is_out_of_date_only_where_its_stars_change(release, request, tmp_path):
    lake = request.getfixturevalue(release)
    backup = shutil.copytree(lake, tmp_path / "backup")
    first = sorted(lake.parent.glob("sky/*_llc.fits"))[0]
    before = arc2lake.open_star(lake, STAR).load()
    assert arc2lake.ingest(first, lake, **HERE).unchanged == 1  # from another place, so its row is written again
    arc2lake.correct(lake, name="later", select=Selection(quarters=[0]), **HERE)
    xr.testing.assert_identical(arc2lake.open_star(lake, STAR).load(), before)
    restore(backup, lake, "q00/raw")
    assert arc2lake.open_quarter(lake, 0, name="later")["flux"].count()
    assert arc2lake.verify(lake, repair=True, **HERE) == []

    arc2lake.ingest(first, lake, **HERE)
    assert arc2lake.ingest(doubled(first), lake, **HERE).replaced == 1
    for name in ("arc2", "later"):
        with pytest.raises(Arc2LakeError, match="out of date"):
            arc2lake.open_quarter(lake, 0, name=name)
    assert arc2lake.open_quarter(lake, 1)["flux"].count()


@pytest.mark.parametrize("release", ["released", "third_release"])
def test_verify_finds_a_run_that_a_release_left_beside_other_stars(release, request, monkeypatch):
    lake = request.getfixturevalue(release)
    arc2lake.correct(lake, name="later", select=Selection(quarters=[0]), **HERE)
    monkeypatch.setattr("arc2lake.lake.ledger.row_table.RowTable.digests", lambda *_: {})  # as it stated none
    arc2lake.ingest(first := min(lake.parent.glob("sky/*_llc.fits")), lake, **HERE)
    assert arc2lake.ingest(doubled(first), lake, **HERE).replaced == 1
    assert arc2lake.open_quarter(lake, 0)["flux"].count()
    assert arc2lake.verify(lake, repair=True, **HERE) == [
        f"q00/{name} is out of date" for name in ("arc2", "later", "own")
    ]
    with pytest.raises(Arc2LakeError, match="out of date"):
        arc2lake.open_quarter(lake, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "key",
    ["arc2/flux/c/0/0", "arc2/_ledger/plan.json", "raw/_ledger/catalog.jsonl.gz", "raw/ra/c/0", "cbv/vectors/c/0/0/0"],
)
def test_a_repair_that_is_killed_at_any_change_is_finished_by_the_next(small, tmp_path, monkeypatch, key):
    for allowed in itertools.count(0, int(os.environ.get("ARC2LAKE_FAULT_STRIDE", 5))):
        lake = shutil.copytree(small, tmp_path / str(allowed) / "lake")
        (lake / "q01" / key).write_bytes(b"damaged")
        with killing(monkeypatch, allowed) as deaths:
            arc2lake.verify(lake, repair=True, **HERE)
        assert arc2lake.verify(lake, repair=True, **HERE) == [], deaths
        assert_same_lake(lake, small)
        if not deaths:
            break
    assert allowed > 10
