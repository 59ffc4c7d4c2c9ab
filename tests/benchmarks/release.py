"""Start-up and the core time of a star, beside a release: python -m tests.benchmarks.release [COMMIT]"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.inputs import originals, simulated
from tests.helpers import ROOT

RELEASE = "0330ba3"
WORKERS = 2
ROUNDS = 3
# Start-up and the channel's prior cost as much for the fewer stars as for the more, and so drop out of the difference.
STARS = {"field": (1024, 8192), "TESS": (640, 2176)}
K2_STARS = 512, 1024


def checked_out(commit, folder):
    """The release's package, to be run in this environment."""
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit, "arc2lake"], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def seconds(package, *words, **environment):
    began = time.perf_counter()
    command = [sys.executable, "-P", "-m", "arc2lake", *map(str, words)]
    environment["PYTHONPATH"] = str(package)
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - began


def core_milliseconds(package, folders, cbv, lake):
    """For each further star, from FITS to finished Zarr. `folders` are by their number of stars."""
    times = []
    for folder in folders.values():
        shutil.rmtree(lake, ignore_errors=True)
        times.append(
            seconds(package, "run", folder, *(("--cbv", cbv) if cbv else ()), "--lake", lake, "--workers", WORKERS)
        )
    fewer, more = folders
    return 1e3 * WORKERS * (times[1] - times[0]) / (more - fewer)


def start_up(package, given, scratch):
    """The seconds of a first run of a few stars, which compiles the kernels, and the least of some later ones."""
    kernels = scratch / "kernels"
    shutil.rmtree(kernels, ignore_errors=True)
    times = []
    for _ in range(6):
        shutil.rmtree(scratch / "lake", ignore_errors=True)
        words = "run", scratch / "few", "--cbv", given.cbv, "--lake", scratch / "lake"
        times.append(seconds(package, *words, NUMBA_CACHE_DIR=str(kernels), XDG_CACHE_HOME=str(kernels)))
    return times[0], min(times[1:])


def report(what, pairs, others):
    """A host's speed drifts, so only neighbouring runs are compared."""
    theirs, ours = map(statistics.median, zip(*pairs, strict=True))
    ratios = ", ".join(f"{now / then:.2f}" for then, now in pairs)
    print(f"{what}: {ours:.2f}, and {theirs:.2f} {others}. Ratio in each round: {ratios}", flush=True)


def main(commit, scratch):
    packages = checked_out(commit, scratch / "release"), ROOT
    for package in packages:
        seconds(package, "compile")
    given = originals("field", scratch)
    given.write(11, scratch / "few")
    rounds = [list(zip(*(start_up(one, given, scratch) for one in packages), strict=True)) for _ in range(ROUNDS)]
    report("Seconds for a first run", [first for first, _ in rounds], f"at {commit}")
    report("Seconds for a later run", [later for _, later in rounds], f"at {commit}")
    for kind, counts in STARS.items():
        given = originals(kind, scratch)
        folders = {count: given.write(count, scratch / f"{kind}-{count}") for count in counts}
        os.sync()
        pairs = [
            [core_milliseconds(one, folders, given.cbv, scratch / "lake") for one in packages] for _ in range(ROUNDS)
        ]
        report(f"Milliseconds a star, {kind}", pairs, f"at {commit}")
        for folder in folders.values():
            shutil.rmtree(folder)
    given = simulated(scratch / "campaign", stars=64, campaign=5)
    folders = {count: given.write(count, scratch / f"K2-{count}") for count in K2_STARS}
    pairs = [
        [core_milliseconds(ROOT, folders, cbv, scratch / "lake") for cbv in (None, given.cbv)] for _ in range(ROUNDS)
    ]
    report("Milliseconds a star, K2 with vectors", pairs, "without them")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else RELEASE, Path(temporary))
