"""Kills, full disks and second writers: the same command again ends with the same lake."""

import itertools
import json
import os
import resource
import shutil
import signal
import subprocess
import threading

import pytest
import zarr

import arc2lake
from arc2lake import Arc2LakeError, Settings, storage
from arc2lake.errors import StorageError
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import lease
from arc2lake.lake.store import Lake
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from tests.helpers import assert_same_lake, command, group, objects, start, wait_until


def assert_honest(path, finished):
    """Whatever claims to be complete is."""
    for name in ("raw", "cbv", "arc2"):
        if (
            json.loads((path / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
            .get(f"q01/{name}", {})
            .get("attributes", {})
            .get("complete")
        ):
            assert any(same(path, one, name) for one in finished), name


def same(one, other, name):
    return group(one, name).equals(group(other, name))


@pytest.mark.parametrize("scenario", ["first run", "addition", "overwrite"])
@pytest.mark.slow
def test_storage_that_dies_at_any_change_loses_nothing(files, cbv, tmp_path, threads, monkeypatch, scenario):
    before = tmp_path / "before"
    after = tmp_path / "after"
    arguments = {"cbv": cbv, "shard_size": 2, "overwrite": scenario == "overwrite", **threads}
    Lake.open(before, create=True)
    if scenario != "first run":
        arc2lake.run(files[1:4], before, **arguments, settings=Settings(jumps=scenario == "addition"))
    budget = [10**6]
    changes = []

    def mortal(original):
        def change(self, *args):
            url = (args[0] if isinstance(self, storage.Fence) else self).url
            # Leases are spared, as a killed process's are dropped at once; and an array's many files count as one.
            if "/leases/" not in url:
                if len(changes) >= budget[0] and not (changes and changes[-1] is None and is_small(url)):
                    budget[0] = -1
                if budget[0] < 0:
                    raise StorageError("the storage died")
                if not is_small(url) or not changes or changes[-1] is not None:
                    changes.append(None if is_small(url) else url)
            return original(self, *args)

        return change

    def is_small(url):
        parts = url.split("/q01/")[-1].split("/")
        return "/q01/" in url and len(parts) > 2 and parts[1] not in ("_ledger", "sap_flux", "flux")

    for kind, method in itertools.product((storage.Location, storage.Fence), ("write", "remove")):
        monkeypatch.setattr(kind, method, mortal(getattr(kind, method)))
    arc2lake.run(files[:5], shutil.copytree(before, after), **arguments)
    for allowed in range(0, len(changes), int(os.environ.get("ARC2LAKE_FAULT_STRIDE", 11))):
        path = shutil.copytree(before, tmp_path / str(allowed))
        budget[0] = allowed
        changes[:] = []
        with pytest.raises(StorageError):
            arc2lake.run(files[:5], path, **arguments)
        wait_until(
            lambda: not any(threads["client"].run(lambda dask_worker: dask_worker.state.executing_count).values())
        )
        assert_honest(path, [after] if scenario == "first run" else [before, after])
        budget[0] = 10**6
        if scenario == "addition" and arc2lake.status(path)["groups"]["q01/arc2"]["complete"]:
            assert arc2lake.open_quarter(path).load()["sap_flux"].notnull().any("cadence").all()
        arc2lake.run(files[:5], path, **arguments)
        assert_same_lake(path, after)
    assert allowed > 20 and not arc2lake.verify(path, **threads)


@pytest.mark.parametrize(
    ("moment", "how"),
    [
        ("_ledger/staging/*", signal.SIGKILL),
        ("q01/raw/_ledger/receipts/*", signal.SIGKILL),
        ("q01/arc2/_ledger/receipts/*", signal.SIGKILL),
        ("q01/arc2/_ledger/receipts/*", signal.SIGINT),
    ],
)
@pytest.mark.slow
def test_a_killed_run_resumes_and_redoes_only_unfinished_shards(sky, lake, new, on, moment, how):
    process = start("run", sky, "--lake", new, "--shard-size", 1, "--workers", 1)
    wait_until(lambda: any(new.glob(moment)))
    os.killpg(process.pid, how)
    _, errors = process.communicate()
    if how == signal.SIGINT:
        assert process.returncode == 130 and "Run the same command again" in errors and "Traceback" not in errors
    with pytest.raises(Arc2LakeError, match=r"unfinished|no run"):
        arc2lake.open_quarter(new)
    receipts = {(path.parts[-4], int(path.name[:6])) for path in new.glob("q01/*/_ledger/receipts/*")}
    finished = {path: time for path, time in objects(new).items() if (path.parts[-5], int(path.parts[-2])) in receipts}
    assert arc2lake.run(sky, new, shard_size=1, **on).ok
    assert finished.items() <= objects(new).items()
    assert_same_lake(new, lake)
    assert not list(new.glob("_ledger/s*/*"))


def test_a_kill_at_any_step_of_a_lease_leaves_only_what_the_next_writer_sweeps(new, tmp_path, monkeypatch):
    lake = Lake.open(new, create=True)
    left_behind = []

    def watched(change):
        def step(*arguments, **options):
            left_behind.append(tmp_path / str(len(left_behind)))
            subprocess.run(["cp", "-r", new, left_behind[-1]], check=True)  # shutil would come back here
            return change(*arguments, **options)

        return step

    with monkeypatch.context() as patch:
        for name in ("mkdir", "replace", "rename", "remove", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        with lease.writing(Group(lake, KEPLER_LONG.span(1), "raw")):
            pass
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0)
    assert len(left_behind) > 5
    for path in left_behind:
        lake = Lake.open(path)
        with lease.writing(Group(lake, KEPLER_LONG.span(1), "raw")):
            lake.remove(lake.half_written())
        assert not [*path.glob("_ledger/scratch/*"), *path.glob("_ledger/leases/*/*")]


@pytest.mark.parametrize("removals", [0, 1])
def test_a_kill_while_staged_arrays_are_discarded_leaves_none_for_good(files, new, threads, monkeypatch, removals):
    remove = storage.Location.remove
    allowed = iter(range(removals))

    def dying(file):
        if "/staging/" in file.url and next(allowed, None) is None:
            raise StorageError("killed")
        remove(file)

    with monkeypatch.context() as patch, pytest.raises(StorageError):
        patch.setattr(storage.Location, "remove", dying)
        arc2lake.ingest(files[:2], new, **threads)
    assert len(list(new.glob("_ledger/staging/*"))) == 2 - removals
    assert arc2lake.ingest(files[:2], new, **threads).unchanged == 2
    assert not list(new.glob("_ledger/staging/*"))


def test_a_killed_worker_is_survived(sky, lake, new, on, client):
    victim = next(iter(client.run(os.getpid).values()))

    def kill():
        wait_until(lambda: any(new.glob("q01/arc2/_ledger/receipts/*")))
        os.kill(victim, signal.SIGKILL)

    (killer := threading.Thread(target=kill)).start()
    assert arc2lake.run(sky, new, shard_size=1, **on).ok
    killer.join()
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()
    assert_same_lake(new, lake)


def test_a_refused_write_is_a_clear_error_and_no_file_is_blamed(sky, lake, new, on):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = command("run", sky, "--lake", new, "--workers", 1, preexec_fn=limit)
    assert done.returncode == 1 and "File too large" in done.stderr and "Traceback" not in done.stderr
    assert not arc2lake.status(new)["rejected"] and arc2lake.run(sky, new, **on).ok
    assert_same_lake(new, lake)


def test_a_full_disk(sky, lake, folder, on):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=500k", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        for refusals in itertools.count(1):
            try:
                arc2lake.run(sky, folder / "lake", shard_size=16, **on)
                break
            except Arc2LakeError as error:
                assert "No space left on device" in str(error) and refusals < 20
                subprocess.run(["mount", "-o", f"remount,size={500 + 500 * refusals}k", folder], check=True)
        assert refusals > 3
        assert_same_lake(folder / "lake", lake)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_second_writer_is_refused_but_other_groups_are_free(own_lake, files, on, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.1)
    with lease.writing(Group(Lake.open(own_lake), KEPLER_LONG.span(1), "arc2")):
        with pytest.raises(Arc2LakeError, match=f"another writer \\(process {os.getpid()}"):
            arc2lake.correct(own_lake, overwrite=True, **on)
        with pytest.raises(Arc2LakeError, match="another writer"):
            arc2lake.ingest(shutil.copy(files[0], own_lake.parent), own_lake, **on)
        assert arc2lake.correct(own_lake, name="other", **on).ok
    assert arc2lake.correct(own_lake, **on).reused == 50


def test_a_silent_lease_from_another_host_is_taken_over(own_lake, on, monkeypatch):
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.5)
    (stale := own_lake / "_ledger/leases/q01/old.json").write_text(
        json.dumps({"group": "arc2", "host": "node7", "pid": 1, "space": "node7"})
    )
    (empty := stale.with_name("empty.json")).touch()
    assert arc2lake.correct(own_lake, **on).ok and not stale.exists() and not empty.exists()


def test_runs_started_together_leave_one_sound_lake(sky, lake, tmp_path, new, on, client):
    arc2lake.simulate(tmp_path / "q17", stars=5, quarter=17)
    processes = [
        start("run", source, "--lake", new, "--scheduler", client.scheduler.address)
        for source in (sky, sky, tmp_path / "q17")
    ]
    errors = [process.communicate()[1] for process in processes]
    assert all(
        process.returncode == 0 or "another writer" in text for process, text in zip(processes, errors, strict=True)
    ), errors
    assert processes[2].returncode == 0 and group(new, quarter=17).attrs["complete"]
    arc2lake.run(sky, new, **on)
    assert_same_lake(new, lake)


def test_what_is_not_a_lake_is_never_written_to(sky, folder, tmp_path, cli):
    (folder / "thesis.tex").write_text("precious")
    zarr.create_group(tmp_path / "other.zarr")
    for path in (folder, folder / "thesis.tex", tmp_path / "other.zarr"):
        before = sorted(tmp_path.rglob("*"))
        done = cli("run", sky, "--lake", path, "--overwrite")
        assert done.exit_code == 1 and "is not a lake" in done.stderr and sorted(tmp_path.rglob("*")) == before


def test_a_newer_layout_gets_a_clear_message(own_lake, cli):
    root = own_lake / "zarr.json"
    root.write_text(root.read_text().replace('"arc2lake_layout":3', '"arc2lake_layout":4'))
    for word in ("status", "correct", "report"):
        assert "layout version 4, which is newer" in cli(word, own_lake).stderr


def test_a_lost_record_of_settings_is_named(own_lake, cli):
    (own_lake / "q01/arc2/_ledger/run.jsonl.gz").unlink()
    for word in ("verify", "inject"):
        done = cli(word, own_lake)
        assert done.exit_code == 1 and "run.jsonl.gz is damaged: it is missing" in done.output


@pytest.mark.parametrize("keep", [None, slice(0), slice(-1), slice(1, None)])
def test_no_prior_is_learned_from_a_damaged_cube(own_lake, on, keep):
    path = own_lake / "q01/raw/sap_flux/c/1/0"
    path.unlink() if keep is None else path.write_bytes(path.read_bytes()[keep])
    with pytest.raises(Arc2LakeError, match="sap_flux/c/1/0 is damaged"):
        arc2lake.correct(own_lake, name="other", settings=Settings(prior="ensemble"), **on)
    assert len(list(own_lake.glob("q01/other/_ledger/channels/*"))) < 2
