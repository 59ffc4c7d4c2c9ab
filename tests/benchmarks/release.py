"""Start-up and the core time of a star, beside a release: python -m tests.benchmarks.release [COMMIT]"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.inputs import originals, simulated
from tests.helpers import ROOT

RELEASE = "0330ba3"
WORKERS = 2
ROUNDS = 3
# Start-up and the channel's prior cost as much for the fewer stars as for the more, and so drop out of the difference.
STARS = {"field": (1024, 8192), "TESS": (640, 2176), "K2": (512, 1024)}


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


def core_milliseconds(jobs, folders, lake):
    """Of each job, for each further star, from FITS to finished Zarr. `folders` are by their number of stars.

    A job is a package and its vectors. The rounds are interleaved, and the best is kept: other load only adds time.
    """
    times = np.empty((ROUNDS, len(folders), len(jobs)))
    for place in np.ndindex(times.shape):
        folder = list(folders.values())[place[1]]
        package, cbv = jobs[place[2]]
        shutil.rmtree(lake, ignore_errors=True)
        os.sync()
        vectors = ("--cbv", cbv) if cbv else ()
        times[place] = seconds(package, "run", folder, *vectors, "--lake", lake, "--workers", WORKERS)
    for folder in folders.values():
        shutil.rmtree(folder)
    fewer, more = folders
    return 1e3 * WORKERS * np.diff(times.min(axis=0), axis=0)[0] / (more - fewer)


def start_up(package, given, scratch):
    """The seconds of a first run of a few stars, which compiles the kernels, and the least of some later ones."""
    kernels = scratch / "kernels"
    shutil.rmtree(kernels, ignore_errors=True)
    times = []
    for _ in range(3):
        shutil.rmtree(scratch / "lake", ignore_errors=True)
        words = "run", scratch / "few", "--cbv", given.cbv, "--lake", scratch / "lake"
        times.append(seconds(package, *words, NUMBA_CACHE_DIR=str(kernels), XDG_CACHE_HOME=str(kernels)))
    return times[0], min(times[1:])


def report(what, theirs, ours, others):
    print(f"{what}: {ours:.2f}, and {theirs:.2f} {others}. The ratio is {ours / theirs:.2f}", flush=True)


def main(commit, scratch):
    packages = checked_out(commit, scratch / "release"), ROOT
    for package in packages:
        seconds(package, "compile")
    given = originals("field", scratch)
    given.write(11, scratch / "few")
    first, later = np.min([[start_up(one, given, scratch) for one in packages] for _ in range(ROUNDS)], axis=0).T
    report("Seconds for a first run", *first, f"at {commit}")
    report("Seconds for a later run", *later, f"at {commit}")
    for kind, counts in STARS.items():
        given = simulated(scratch / "campaign", stars=64, campaign=5) if kind == "K2" else originals(kind, scratch)
        folders = {count: given.write(count, scratch / f"{kind}-{count}") for count in counts}
        other, label = ((ROOT, None), "without vectors") if kind == "K2" else ((packages[0], given.cbv), f"at {commit}")
        costs = core_milliseconds([other, (ROOT, given.cbv)], folders, scratch / "lake")
        report(f"Milliseconds a star, {kind}", *costs, label)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else RELEASE, Path(temporary))
