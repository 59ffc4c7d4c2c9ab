"""A whole quarter, sector or campaign on two workers: python -m tests.benchmarks.whole [KIND:STARS ...]

A kind is quarter, short (a quarter at 60 s), sector (120 s), fast (20 s), qlp (1800 s) or campaign. The input, 81 GB
for a quarter, is streamed from a file system that makes each file when it is read. The lake goes in the temporary
folder, which needs 25 GB.
"""

import io
import itertools
import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path

import dask
import fsspec
from astropy.io import fits

import arc2lake
from arc2lake.pipeline.local_cluster import LOCAL_CONFIG
from arc2lake.science import precompile
from tests.benchmarks.inputs import originals, simulated
from tests.benchmarks.scaling import cluster
from tests.benchmarks.stages import seconds

SIZES = "quarter:16000", "quarter:160000", "sector:2000", "sector:20000", "fast:1000", "campaign:30000"
SIZES += "short:512", "qlp:50000", "qlp:200000"
SIMULATED = {
    "fast": {"stars": 8, "sector": 27, "exptime": 20},
    "campaign": {"stars": 100, "campaign": 5},
    "short": {"stars": 8, "quarter": 9, "exptime": 60},
    "qlp": {"stars": 200, "sector": 1, "author": "QLP"},
}


def number_in(path):
    return int(path.split("/")[1][:7])


def register(given, channels):
    class Generated(fsspec.AbstractFileSystem):
        """generated://COUNT is a folder of COUNT light curves."""

        protocol = "generated"

        def info(self, path, **_):
            is_file = path.endswith(".fits")
            return {"type": "file", "size": given.size(number_in(path))} if is_file else {"type": "directory"}

        def find(self, path, **_):
            return {f"{path}/{number:07d}_lc.fits": {"size": given.size(number)} for number in range(int(path))}

        def cat_file(self, path, start=None, end=None, **_):
            number = number_in(path)
            channel = 1 + number // given.files_each // 32 % channels  # numbers sweep across channels, as on the sky
            return given.copy(number, channel)[start:end]

        def _open(self, path, **_):
            return io.BytesIO(self.cat_file(path))

    fsspec.register_implementation("generated", Generated)


def for_every_channel(given, path):
    with fits.open(given.cbv) as units:
        tables = []
        for channel, table in itertools.product(given.product.telescope.channels, units[1:]):
            place = {name.upper(): number for name, number in given.product.telescope.detector(channel).items()}
            tables.append(table.copy())
            tables[-1].header.update(place, CHANNEL=channel)
        fits.HDUList([units[0], *tables]).writeto(path)
    return path


def peak_mb():
    """Unlike ru_maxrss, this does not start from the peak of the parent process."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 10**6
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 // 10**6


def measure(kind, stars):
    with tempfile.TemporaryDirectory() as temporary, dask.config.set(LOCAL_CONFIG), cluster(2) as client:
        scratch = Path(temporary)
        if kind in SIMULATED:
            given = simulated(scratch / "made", **SIMULATED[kind])
        else:
            given = originals("field" if kind == "quarter" else "TESS", scratch)
        cbv = for_every_channel(given, scratch / "all_cbv.fits")
        options = {"cbv": cbv, "client": client, "progress": False}
        # A full sample for the prior takes most memory.
        channels = 2 if kind == "fast" else len(given.product.telescope.channels)
        register(given, channels)
        client.run(register, given, channels)
        client.run(precompile.all_kernels)
        lake = scratch / "lake"
        source = f"generated://{stars * given.files_each}"
        done = []
        took = seconds(lambda: done.append(arc2lake.run(source, lake, **options)))
        assert done[0].ok and done[0].corrected == stars, done[0]
        sizes = [path.stat().st_size for path in lake.rglob("*") if path.is_file()]
        print(f"{kind} of {stars:,} stars: {took:.0f} s, {len(sizes):,} objects, {sum(sizes) / 1e9:.2f} GB")
        of_run = sum(path.stat().st_size for path in lake.glob("*/arc2/**/*") if path.is_file())
        print(f"  the run's share of that: {of_run / sum(sizes):.0%}")
        print(f"  peak memory: worker {max(client.run(peak_mb).values())} MB, client with scheduler {peak_mb()} MB")
        again = seconds(lambda: arc2lake.run(source, lake, **options))
        print(f"  the same command again: {again:.1f} s, or {again / took:.3f} of that, with a peak of {peak_mb()} MB")
        lookup = min(seconds(lambda: arc2lake.open_star(lake, 20_000_100).load()) for _ in range(2))
        print(f"  one star, stitched: {lookup:.2f} s", flush=True)


if __name__ == "__main__":
    for kind, stars in (word.split(":") for word in sys.argv[1:] or SIZES):  # each in a process whose peak is its own
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(kind, int(stars)))
        process.start()
        process.join()
