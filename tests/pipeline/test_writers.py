"""Commands that follow or meet one another: other vectors, overwrites, kills, and writers that sleep and wake."""

import os
import random
import shutil
import threading
import time

import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, Settings, storage
from arc2lake.errors import StorageError
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import lease
from arc2lake.lake.store import Lake
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.pipeline.ingest import raw
from arc2lake.storage import fence
from tests.helpers import assert_same_lake, edited, group, wait_until


@pytest.fixture(scope="module")
def other_cbv(cbv, tmp_path_factory):
    def swap(units):
        units[0].header.update(DATA_REL=0)
        for unit in units[1:]:
            unit.data["VECTOR_1"], unit.data["VECTOR_2"] = unit.data["VECTOR_2"].copy(), unit.data["VECTOR_1"].copy()

    return edited(cbv, tmp_path_factory.mktemp("other") / "other.fits", swap)


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.slow
def test_each_run_uses_and_keeps_the_vectors_that_it_was_given(files, cbv, other_cbv, new, on, is_swapped):
    a, b = (other_cbv, cbv) if is_swapped else (cbv, other_cbv)
    for name, vectors in (("one", a), ("two", b), ("three", a)):
        arc2lake.run(files[:4], new, cbv=vectors, name=name, **on)
    one, two, three = (arc2lake.open_quarter(new, name=name).load() for name in ("one", "two", "three"))
    assert one["flux"].equals(three["flux"]) and not one["weights"].equals(two["weights"])
    assert (one.attrs["cbv_files"], two.attrs["cbv_files"]) == ([str(a)], [str(b)])
    for name, before in (("one", one), ("two", two)):
        assert arc2lake.correct(new, name=name, **on).corrected == 0
        for path in (new / f"q01/{name}/flux/c/0/0", *new.glob(f"q01/{name}/_ledger/channels/*")):
            path.unlink()
        assert arc2lake.verify(new, repair=True, **on) == []
        xr.testing.assert_identical(arc2lake.open_quarter(new, name=name).load(), before)


def test_vectors_that_are_ingested_are_taken_up_by_the_next_correction(own_lake, cbv, tmp_path, on):
    later = edited(cbv, tmp_path / "later.fits", lambda units: units[1].data["VECTOR_8"].__imul__(-1))
    assert "out of date" in str(arc2lake.ingest(later, own_lake, **on))
    assert arc2lake.correct(own_lake, **on).corrected == 25


def test_injections_and_derived_vectors_go_out_of_date_with_their_run(files, new, on):
    arc2lake.run(files[:46], new, settings=Settings(derive_cbvs=True), **on)
    arc2lake.inject(new, "steps", trials=2, **on)
    arc2lake.ingest(files, new, **on)
    companions = ("arc2.cbv", "arc2.inject.steps-n2-s0")
    assert [group(new, name).attrs["complete"] for name in companions] == [False, False]
    arc2lake.correct(new, settings=Settings(derive_cbvs=True), **on)
    assert [group(new, name).attrs["complete"] for name in companions] == [True, False]
    assert arc2lake.verify(new, **on) == []


def test_overwrite_deletes_only_what_the_run_made(own_lake, on):
    arc2lake.correct(own_lake, name="arc2.cbv4", **on)
    mine = [own_lake / "q01" / key for key in ("arc2/notes.txt", "arc2/plots/c/0", "arc2.cbv.bak/x", "mine/flux/c/0/0")]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("precious")
    arc2lake.correct(own_lake, overwrite=True, **on)
    with pytest.raises(Arc2LakeError, match="was not made by arc2lake"):
        arc2lake.correct(own_lake, name="mine", overwrite=True, **on)
    assert all(path.read_text() == "precious" for path in mine) and group(own_lake, "arc2.cbv4").attrs["complete"]


@pytest.mark.slow
def test_a_lakes_name_on_s3_is_no_pattern(s3, files, on):
    place = s3.place()
    arguments = {"settings": Settings(detrend=False), "storage_options": s3.options, **on}
    for name in ("lake1", "lake[1]", "lake[1]"):
        arc2lake.run(files[0], f"{place}/{name}", overwrite=True, **arguments)
    assert arc2lake.verify(f"{place}/lake1", storage_options=s3.options, **on) == []


def test_a_delete_that_the_store_refuses_is_an_error(s3, files):
    place = s3.upload(files[:1], "public")
    with pytest.raises(StorageError, match="cannot delete"):
        storage.Location(
            f"{place}/{files[0].name}", {"anon": True, "endpoint_url": s3.options["endpoint_url"]}
        ).remove()


def test_half_written_files_are_swept_whatever_their_clock_says(own_lake, on):
    (left := own_lake / "_ledger/scratch/.old.partial").touch()
    os.utime(left, (time.time() + 3600,) * 2)
    arc2lake.correct(own_lake, **on)
    assert not left.exists()


def test_results_outlive_a_killed_ingest_whose_sources_are_gone(files, cbv, lake, folder, new, threads, monkeypatch):
    arc2lake.run(files[:20], new, cbv=cbv, shard_size=16, **threads)
    before = arc2lake.open_quarter(new).load()
    write_shard = raw.write_shard

    def dying(task):
        if task.shard.index > 1:
            raise StorageError("killed")
        write_shard(task)

    with monkeypatch.context() as patch, pytest.raises(StorageError):
        patch.setattr(raw, "write_shard", dying)
        arc2lake.ingest([shutil.copy(path, folder) for path in files[20:]], new, **threads)
    shutil.rmtree(folder)
    xr.testing.assert_identical(arc2lake.open_quarter(new).load(), before)
    assert "was finished first" in str(arc2lake.correct(new, **threads))
    assert_same_lake(new, lake)
    assert arc2lake.verify(new, **threads) == [] and not arc2lake.status(new)["ingest_unfinished"]


def test_jobs_for_other_quarters_may_share_a_folder_of_vectors(files, cbv, folder, new, on, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.1)
    arc2lake.simulate(folder, stars=1, quarter=0)
    vectors = [cbv, *folder.glob("*_lcbv.fits")]
    with lease.writing(Group(Lake.open(new, create=True), KEPLER_LONG.span(0), "raw")):
        assert arc2lake.run(files[:2], new, cbv=vectors, **on).ok
    assert arc2lake.run(list(folder.glob("*_llc.fits")), new, **on).ok


@pytest.mark.parametrize("where", ["disk", "s3"])
@pytest.mark.parametrize("change", ["write", "remove", "heartbeat"])
def test_a_writer_that_sleeps_after_checking_its_lease_changes_nothing(where, change, new, request, monkeypatch):
    s3 = request.getfixturevalue("s3") if where == "s3" else None
    lake = Lake.open(s3.place(), s3.options, create=True) if s3 else Lake.open(new, create=True)
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 60)
    with lease.writing(Group(lake, KEPLER_LONG.span(1), "arc2")) as sleeper:
        own = sleeper.lake.fence
        check = fence.Fence.check
        sleeper.write("object", b"old")

        def check_and_be_replaced(self):
            check(self)
            own.take_down()
            lake.write("q01/arc2/object", b"the successor's")

        monkeypatch.setattr(fence.Fence, "check", check_and_be_replaced)
        changes = {
            "write": lambda: sleeper.write("object", b"late"),
            "remove": lambda: sleeper.remove(["object"]),
            "heartbeat": lambda: own.write(own.token, b"{}"),
        }
        with pytest.raises(Arc2LakeError, match="another writer took over"):
            changes[change]()
        assert lake.read("q01/arc2/object") == b"the successor's" and not (lake.root / "_ledger/leases/q01").names()


def test_a_file_that_another_writer_has_just_removed_counts_as_removed(new, monkeypatch):
    lake = Lake.open(new, create=True)
    rename = os.rename

    def lose_the_race(source, destination):
        os.remove(source)
        rename(source, destination)

    with lease.writing(Group(lake, KEPLER_LONG.span(1), "arc2")) as held, monkeypatch.context() as patch:
        held.lake.write("shared", b"merged by both")
        patch.setattr(os, "rename", lose_the_race)
        held.lake.remove(["shared"])
    assert lake.read("shared") is None


class Interference:
    """Stops the commands of the `threads` cluster at their nth change to the lake: for good, or until `wake`."""

    def __init__(self, monkeypatch):
        self.left = None
        self.is_fatal = False
        self.victim = None
        self.stopped = threading.Event()
        self.woken = threading.Event()
        check = fence.Fence.check

        def checked(own):
            check(own)
            if threading.current_thread().name.endswith("(beat)"):
                if own == self.victim:
                    self.woken.wait()
            elif self.left is not None and not self.stopped.is_set():
                self.left -= 1
                if self.left < 0 and (self.is_fatal or not threading.current_thread().name.startswith("Dask")):
                    self.victim = own
                    self.stopped.set()
                    if not self.is_fatal:
                        self.woken.wait()
            if self.is_fatal and self.stopped.is_set():
                raise StorageError("killed")

        monkeypatch.setattr(fence.Fence, "check", checked)

    def start(self, command, changes, is_fatal):
        self.left = changes
        self.is_fatal = is_fatal
        self.stopped.clear()
        self.woken.clear()
        self.thread = threading.Thread(target=tolerating, args=(command,))
        self.thread.start()
        wait_until(lambda: self.stopped.is_set() or not self.thread.is_alive())
        self.left = None

    def wake(self):
        self.woken.set()
        self.thread.join()
        self.victim = None
        self.is_fatal = False


def tolerating(command):
    try:
        command()
    except Arc2LakeError as error:
        assert any(cause in str(error) for cause in ("killed", "took over", "no star", "has no CBVs")), error


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("ARC2LAKE_SEQUENCES", 3))))
@pytest.mark.slow
def test_random_sequences_end_as_fresh_runs_would(seed, files, cbv, other_cbv, tmp_path, new, threads, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.5)
    rng = random.Random(seed)
    interference = Interference(monkeypatch)
    arc2lake.run(files[:3], new, cbv=cbv, shard_size=3, name="a", **threads)

    def any_command():
        stars = rng.sample(files[:9], 3)
        vectors = rng.choice([cbv, other_cbv])
        name = rng.choice("ab")
        arguments = {"name": name, "overwrite": rng.random() < 0.4, **threads}
        return rng.choice(
            [
                lambda: arc2lake.ingest(stars, new, **threads),
                lambda: arc2lake.correct(new, **arguments),
                lambda: arc2lake.run(stars, new, cbv=vectors, **arguments),
            ]
        )

    for fate in rng.choices(["finish", "kill", "suspend"], k=6):
        if fate != "finish":
            interference.start(any_command(), rng.randrange(150), is_fatal=fate == "kill")
        if fate != "kill":
            tolerating(any_command())
        if fate != "finish":
            interference.wake()
            wait_until(lambda: not any(threads["client"].processing().values()))
    arc2lake.correct(new, name="a", **threads)
    for path, facts in arc2lake.status(new)["groups"].items():
        if facts["complete"] and "settings" in facts:
            ours = arc2lake.open_quarter(new, name=path[4:]).load().sortby("target")
            stars = [files[target - 900000001] for target in ours["target"].values[ours["status"].values == 0]]
            arc2lake.run(stars, tmp_path / path[4:], cbv=facts["cbv_files"], **threads)
            fresh = arc2lake.open_quarter(tmp_path / path[4:]).load()
            xr.testing.assert_equal(ours.sel(target=fresh["target"]), fresh)
