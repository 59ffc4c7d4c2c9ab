"""Two workers against one, S3 with and without latency, and start-up: python -m tests.benchmarks.scaling"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
from distributed import Client

import arc2lake
from arc2lake.pipeline.local_cluster import LOCAL_CONFIG
from tests.benchmarks.inputs import originals, write_copies
from tests.benchmarks.stages import run, seconds
from tests.servers import HOST, S3Server, program, proxy

STARS, REMOTE_STARS, REPEATS, LATENCY = 8192, 4096, 3, 0.03


def cluster(workers):
    return Client(
        n_workers=workers, threads_per_worker=1, host=HOST, dashboard_address=f"{HOST}:0", set_as_default=False
    )


def ingest_seconds(server, source, delay, client):
    with proxy(server.port, delay) as (port, requests):
        options = {"source_options": server.options_for(port), "storage_options": server.options_for(port)}
        took = seconds(lambda: arc2lake.ingest(source, server.place(), client=client, progress=False, **options))
    return took, sum(method == "GET" for method, _ in requests)


def main(scratch):
    starts = [[program("arc2lake"), "--help"], [sys.executable, "-c", "import numpy"]]
    ours, numpys = (min(seconds(lambda w=words: subprocess.check_output(w)) for _ in range(15)) for words in starts)
    print(f"--help {1e3 * ours:.0f} ms: {ours / numpys:.2f} times importing NumPy")

    files, cbv = originals("field", scratch)
    folder = write_copies(files, STARS, scratch / "stars")
    os.sync()
    with cluster(1) as one, cluster(2) as two:
        rounds = [
            [run(folder, cbv, scratch / "lake", client=client) for client in (one, two)] for _ in range(REPEATS + 1)
        ]
    alone, together = map(min, zip(*rounds, strict=True))
    print(f"one worker {STARS / alone:.0f} stars/s, two {STARS / together:.0f}: {alone / together:.2f} times")

    (scratch / "s3").mkdir()
    with S3Server(scratch / "s3") as server, cluster(2) as two:
        source = server.upload(sorted(folder.iterdir())[:REMOTE_STARS])
        rounds = [[ingest_seconds(server, source, delay, two) for delay in (0, LATENCY)] for _ in range(2)]
    (near, gets), (far, _) = map(min, zip(*rounds, strict=True))
    print(f"S3 ingest {REMOTE_STARS / near:.0f} stars/s; with 30 ms a request, {near / far:.2f} of that")
    print(f"GETs a file, those to the lake included: {gets / REMOTE_STARS:.2f}")


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with tempfile.TemporaryDirectory() as temporary, dask.config.set(LOCAL_CONFIG):
        main(Path(temporary))
