"""Start-up, a tarball, more workers, more cadences and S3: python -m tests.benchmarks.scaling [PART ...]"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
from distributed import Client

import arc2lake
from arc2lake.pipeline.local_cluster import LOCAL_CONFIG
from tests.benchmarks.inputs import originals, simulated
from tests.benchmarks.stages import run, seconds
from tests.servers import HOST, S3Server, program, proxy

STARS = 8192
REMOTE_STARS = 4096
REPEATS = 3
LATENCY = 0.03


def cluster(workers):
    return Client(
        n_workers=workers, threads_per_worker=1, host=HOST, dashboard_address=f"{HOST}:0", set_as_default=False
    )


def ingest_seconds(server, source, delay, client):
    with proxy(server.port, delay) as (port, requests):
        options = {"source_options": server.options_for(port), "storage_options": server.options_for(port)}
        took = seconds(lambda: arc2lake.ingest(source, server.place(), client=client, progress=False, **options))
    return took, sum(method == "GET" for method, _ in requests)


def best(repeats, *actions):
    """The least time of each, from interleaved rounds."""
    return map(min, zip(*([seconds(action) for action in actions] for _ in range(repeats)), strict=True))


def quietly(*words, **environment):
    subprocess.run(
        words, env=os.environ | environment, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def afresh(*words, lake, **environment):
    shutil.rmtree(lake, ignore_errors=True)
    quietly(program("arc2lake"), *words, "--lake", lake, **environment)


def start(scratch):
    ours, numpys = best(
        15, lambda: quietly(program("arc2lake"), "--help"), lambda: quietly(sys.executable, "-c", "import numpy")
    )
    print(f"--help {1e3 * ours:.0f} ms: {ours / numpys:.2f} times importing NumPy")
    given = originals("field", scratch)
    words = "run", given.write(11, scratch / "few"), "--cbv", given.cbv

    def small_run():
        afresh(*words, lake=scratch / "lake", NUMBA_CACHE_DIR=str(scratch / "kernels"), XDG_CACHE_HOME=str(scratch))

    def first_run():
        shutil.rmtree(scratch / "kernels", ignore_errors=True)
        small_run()

    cold, warm, imports = best(
        5, first_run, small_run, lambda: quietly(sys.executable, "-c", "import distributed, zarr, numba, xarray")
    )
    print(
        f"11 stars: {cold:.1f} s cold and {warm:.1f} s warm; "
        f"{cold / imports:.1f} and {warm / imports:.2f} times the imports"
    )


def tarball(scratch):
    folder = originals("field", scratch).write(REMOTE_STARS, scratch / "stars")
    path = scratch / "quarter.tgz"
    quietly("tar", "czf", path, "-C", folder, ".")
    shutil.rmtree(folder)
    os.sync()
    ours, gzips = best(
        REPEATS, lambda: afresh("ingest", path, lake=scratch / "lake"), lambda: quietly("gzip", "-dc", path)
    )
    print(f"one tarball {REMOTE_STARS / ours:.0f} stars/s, start-up included: {gzips / ours:.2f} times gzip -dc")


def workers(scratch):
    given = originals("field", scratch)
    folder = given.write(STARS, scratch / "stars")
    os.sync()
    with cluster(1) as one, cluster(2) as two:
        rounds = [
            [run(folder, given.cbv, scratch / "lake", client=client) for client in (one, two)] for _ in range(REPEATS)
        ]
    alone, together = map(min, zip(*rounds, strict=True))
    print(f"one worker {STARS / alone:.0f} stars/s, two {STARS / together:.0f}: {alone / together:.2f} times")


def cadences(scratch):
    sets = [simulated(scratch / f"made-{exptime}", sector=60, exptime=exptime) for exptime in (200, 20)]
    jobs = [(one.write(256, scratch / f"stars-{at}"), one.cbv, scratch / "lake") for at, one in enumerate(sets)]
    with cluster(2) as two:
        few, many = map(min, zip(*([run(*job, client=two) for job in jobs] for _ in range(REPEATS)), strict=True))
    print(f"256 stars: {few:.1f} s at 200 s, and {many:.1f} s at 20 s: {many / few:.1f} times")


def s3(scratch):
    folder = originals("field", scratch).write(REMOTE_STARS, scratch / "stars")
    (scratch / "s3").mkdir()
    with S3Server(scratch / "s3") as server, cluster(2) as two:
        source = server.upload(sorted(folder.iterdir()))
        rounds = [[ingest_seconds(server, source, delay, two) for delay in (0, LATENCY)] for _ in range(2)]
    (near, gets), (far, _) = map(min, zip(*rounds, strict=True))
    print(f"S3 ingest {REMOTE_STARS / near:.0f} stars/s; with 30 ms a request, {near / far:.2f} of that")
    print(f"GETs a file, those to the lake included: {gets / REMOTE_STARS:.2f}")


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    parts = {part.__name__: part for part in (start, tarball, workers, cadences, s3)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary, dask.config.set(LOCAL_CONFIG):
            parts[name](Path(temporary))
