"""Clusters that are slow to come, never come, or are interrupted while they start."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import arc2lake
from arc2lake import Arc2LakeError
from arc2lake.pipeline import dispatch
from tests.archive.test_inputs import tarball
from tests.helpers import command, start, wait_until
from tests.servers import free_ports


def test_a_cluster_with_no_workers_is_woken_if_it_adapts_and_refused_if_not(files, new):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(Arc2LakeError, match="has no workers"):
            arc2lake.ingest(files[0], new, client=client)
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert arc2lake.ingest(files[0], new, client=client).added == 1


def test_a_scheduler_file_that_never_comes(files, new, tmp_path):
    environment = {**os.environ, "ARC2LAKE_RETRY_SECONDS": "1"}
    done = command("run", files[0], "--lake", new, "--scheduler-file", tmp_path / "typo.json", env=environment)
    assert done.returncode == 1 and "Waiting up to 1 seconds" in done.stderr and "no scheduler file" in done.stderr


@pytest.fixture
def two_tasks(files, folder):
    """One would be done without a cluster."""
    for name, path in zip(("a.tgz", "b.tgz"), files, strict=False):
        (folder / name).write_bytes(tarball([path]))
    return folder


def test_ctrl_c_while_the_cluster_starts(two_tasks, new):
    process = start("ingest", two_tasks, "--lake", new, "--workers", 1)
    wait_until(lambda: len(psutil.Process(process.pid).children()) > 1)
    time.sleep(0.2)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate()[1]
    assert process.returncode == 130 and "Traceback" not in errors


@pytest.mark.skipif(
    tuple(map(int, version("distributed").split(".")[:2])) < (2026, 7),
    reason="an older Dask waits for ever for a worker that dies as it starts",
)
def test_a_script_without_a_main_guard_is_told_so(two_tasks, new, tmp_path):
    (tmp_path / "job.py").write_text(f"import arc2lake\narc2lake.ingest({str(two_tasks)!r}, {str(new)!r}, workers=1)")
    done = subprocess.run([sys.executable, tmp_path / "job.py"], capture_output=True, text=True, timeout=120)
    assert done.stderr.count("Traceback") == 1 and 'if __name__ == "__main__"' in done.stderr.splitlines()[-1]


def test_the_wait_for_a_scheduler_is_as_long_as_the_retries(monkeypatch):
    (port,) = free_ports(1)
    monkeypatch.setattr(dispatch, "HANDSHAKE_SECONDS", 0)
    monkeypatch.setenv("ARC2LAKE_RETRY_SECONDS", "0.5")
    with pytest.raises(Arc2LakeError, match=r"after 0\.5 s.*ARC2LAKE_RETRY_SECONDS"):
        dispatch.connect(f"127.0.0.1:{port}", None)
    monkeypatch.setenv("ARC2LAKE_RETRY_SECONDS", "60")
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}), ThreadPoolExecutor() as pool:
        waiting = pool.submit(dispatch.connect, f"127.0.0.1:{port}", None)
        time.sleep(1.5)
        late = LocalCluster(n_workers=0, host="127.0.0.1", scheduler_port=port, dashboard_address="127.0.0.1:0")
        with late, waiting.result() as client:
            assert client.status == "running"
